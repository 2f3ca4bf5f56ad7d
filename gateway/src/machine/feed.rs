//! How a source hands in what it has read.

use std::sync::Arc;
use std::time::{Duration, Instant};

use packgate_mappings::Bad;
use packgate_protocols::{DataType, Value};

use super::{Failure, Finding, LinkStats, Machine, Spec};
use crate::sources::Target;

/// How long the source really takes to come round to each value.
#[derive(Debug, Clone, Copy)]
pub struct Pace {
    pub tags: Duration,
    pub state: Duration,
}

pub(super) struct Reading {
    pub target: Target,
    pub value: Result<Value, Bad>,
    pub at: Instant,
}

/// Collects readings; nothing is seen by any output before [`Feed::commit`].
pub struct Feed {
    machine: Arc<Machine>,
    readings: Vec<Reading>,
    /// When the last reply came.
    replied: Instant,
    confirmed: bool,
    pub(super) stats: LinkStats,
    pub pace: Pace,
}

impl Feed {
    pub(super) fn new(machine: Arc<Machine>) -> Self {
        let pace = Pace { tags: machine.spec.timing.poll, state: machine.spec.timing.state_poll };
        Self { stats: machine.stats(), machine, readings: Vec::new(), replied: Instant::now(), confirmed: false, pace }
    }

    pub fn spec(&self) -> &Arc<Spec> {
        &self.machine.spec
    }

    /// Notes that the reply to a request sent at `sent` has come. Values set after this have its time.
    pub fn replied(&mut self, sent: Instant) {
        self.replied = Instant::now();
        self.stats.latency.observe(self.replied - sent);
    }

    /// Notes a value, which for a data point must be of its type, or why there is none.
    pub fn set(&mut self, target: Target, value: Result<Value, Bad>) {
        self.stats.values += 1;
        self.stats.failures[Failure::Refused as usize] += u64::from(value == Err(Bad::Refused));
        self.readings.push(Reading { target, value, at: self.replied });
    }

    /// Notes a number, converted to the target's type; one that the type cannot hold is bad.
    pub fn set_number(&mut self, target: Target, number: f64) {
        let data_type = match target {
            Target::Point(tag) => self.spec().point(tag).data_type,
            Target::Pack(_) => DataType::Signed32,
        };
        let bits = if data_type == DataType::Real { (number as f32).to_bits() } else { number as i64 as u32 };
        self.set(target, Value::from_number(data_type, number).map_err(|_| Bad::Implausible(bits)));
    }

    /// For a source that is told only of changes: every value it has handed in still holds now.
    pub fn confirm(&mut self) {
        self.confirmed = true;
    }

    /// Notes that all tags have been read once more.
    pub fn cycle_done(&mut self, took: Duration) {
        self.stats.cycles += 1;
        self.stats.cycle = Some(took);
        self.stats.overruns += u64::from(took > self.spec().timing.poll);
    }

    /// Translates and publishes what was noted, as one snapshot.
    pub fn commit(&mut self) {
        let confirmed = std::mem::take(&mut self.confirmed);
        self.machine.tracker.lock().update(self.readings.drain(..), confirmed, self.pace, self.stats);
    }

    /// Warns about the machine, once.
    pub fn report(&self, finding: Finding) {
        self.machine.report(finding);
    }

    /// Drops what a failed link had read, and marks the machine as down.
    pub(super) fn fail(&mut self, failure: Failure, reason: &str) {
        self.readings.clear();
        self.stats.failures[failure as usize] += 1;
        self.stats.last_failure = Some(failure);
        let mut tracker = self.machine.tracker.lock();
        tracker.stats = self.stats;
        tracker.lose(reason);
    }
}
