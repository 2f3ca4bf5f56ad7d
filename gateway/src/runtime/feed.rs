//! How a source hands in what it has read.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Instant;

use packgate_engine::{Down, Finding, Poller, Priority, Readings, Spec, Target};
use packgate_mappings::value_from_number;
use packgate_protocols::Number;

use super::logging::Plain;
use super::{LinkError, Machine};

/// Collects [`Readings`]; nothing is seen by any output before [`Feed::commit`].
pub(crate) struct Feed {
    machine: Arc<Machine>,
    readings: Readings,
    /// Why the last read was missed.
    pub last_miss: String,
}

impl Feed {
    pub(crate) fn new(machine: Arc<Machine>) -> Self {
        Self {
            readings: Readings::new(&machine.spec.timing, machine.stats(), Instant::now()),
            machine,
            last_miss: String::new(),
        }
    }

    pub(crate) fn spec(&self) -> &Arc<Spec> {
        &self.machine.spec
    }

    /// Notes that the reply to a request sent at `sent` has come. Values set after this have its time.
    pub(crate) fn replied(&mut self, sent: Instant) {
        self.readings.replied(sent, Instant::now());
    }

    /// Notes a number, converted to the target's type; one that the type cannot hold is bad.
    pub(crate) fn set_number(&mut self, target: Target, number: Number) {
        let value = value_from_number(self.spec().type_of(target), number);
        self.set(target, value);
    }

    /// Tells a poller that a read has got no usable reply. The link ends if the poller takes the machine for down.
    pub(crate) fn missed(&mut self, poller: &mut Poller, miss: LinkError) -> Result<(), LinkError> {
        if poller.missed(miss.failure, Instant::now()) == Err(Down) {
            return Err(miss);
        }
        let count = &mut self.readings.stats.failures[miss.failure as usize];
        *count += 1;
        // So that a lossy line costs only a few lines.
        if count.is_power_of_two() {
            tracing::info!(machine = self.machine.spec.name, count, "a reply was missed: {}", Plain(&miss.reason));
        }
        self.last_miss = miss.reason;
        self.machine.tell(|engine, _| engine.reply_missed(self.readings.stats));
        Ok(())
    }

    /// Ends a poller's turn, and commits when that is due. Returns whether a cycle through all tags has ended.
    pub(crate) fn end_turn(&mut self, poller: &mut Poller, now: Instant) -> bool {
        let end = poller.end_turn(now, &mut self.readings);
        end.findings.into_iter().for_each(|finding| self.report(finding));
        if end.publish {
            self.commit();
        }
        end.cycle_ended
    }

    /// Translates and publishes what was noted, as one snapshot.
    pub(crate) fn commit(&mut self) {
        self.machine.tell(|engine, now| engine.update(&mut self.readings, now));
    }

    /// Warns about the machine, once.
    pub(crate) fn report(&self, finding: Finding) {
        self.machine.report(finding);
    }

    /// Takes back the findings of a kind.
    pub(crate) fn withdraw(&self, kind: &str) {
        self.machine.withdraw(kind);
    }

    /// Takes back what was reported about a tag.
    pub(crate) fn withdraw_for(&self, kind: &str, tag: &str) {
        self.machine.withdraw_for(kind, tag);
    }

    /// Whether a Stop or the end of a pulse waits for the wire. Reading that takes several exchanges must then break off.
    pub(crate) fn must_yield(&self) -> bool {
        self.machine.priority() > Priority::Normal
    }

    /// Drops what a failed link had read, and marks the machine as down.
    pub(super) fn fail(&mut self, error: &LinkError) {
        self.readings.fail(error.failure);
        self.machine.tell(|engine, now| engine.link_lost(&error.reason, self.readings.stats, now));
    }
}

impl Deref for Feed {
    type Target = Readings;

    fn deref(&self) -> &Readings {
        &self.readings
    }
}

impl DerefMut for Feed {
    fn deref_mut(&mut self) -> &mut Readings {
        &mut self.readings
    }
}
