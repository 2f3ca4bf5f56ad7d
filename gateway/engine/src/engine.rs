//! One machine's tracker and gate, behind the calls that tell them what has happened.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use packgate_mappings::report::LossTable;

use crate::gate::Gate;
use crate::tracker::Tracker;
use crate::{
    Action, AttemptId, Demand, EventKind, Finding, Ledger, LinkStats, Memory, Now, Permission, PulseRecord, RELEASED,
    Readings, Reply, Request, Snapshot, Spec, Step, Target, Unrecorded, Verdict,
};

/// Something that the rest of the gateway has to be told.
#[derive(Debug)]
pub enum Effect {
    Event(SystemTime, EventKind),
    /// An attempt is in progress, or has ended. Each attempt ends exactly once.
    Outcome(AttemptId, Verdict),
    /// A finding that is new.
    Found(Finding),
}

pub struct Engine {
    tracker: Tracker,
    gate: Gate,
}

impl Engine {
    pub fn new(spec: Arc<Spec>, memory: Memory, now: Now) -> Self {
        Self { gate: Gate::new(spec.clone(), memory.gate, now.instant), tracker: Tracker::new(spec, memory, now) }
    }

    /// What is known now, whether or not it has been published.
    pub fn snapshot(&self) -> &Snapshot {
        &self.tracker.next
    }

    /// A new snapshot if there is one, and the effects since the last call. The snapshot has to be published first:
    /// whoever hears of an outcome or an event must find it there too.
    pub fn take_output(&mut self, now: Now) -> (Option<Arc<Snapshot>>, Vec<Effect>) {
        (self.tracker.publish(now), std::mem::take(&mut self.tracker.effects))
    }

    /// The user's rows of the loss table, by which time is booked from now on.
    pub fn set_losses(&mut self, losses: Arc<LossTable>) {
        self.tracker.set_losses(losses);
    }

    /// The ledger of an earlier snapshot is safe on the disk, and may be published.
    pub fn ledger_stored(&mut self, ledger: Arc<Ledger>) {
        self.tracker.show(ledger);
    }

    pub fn stats(&self) -> LinkStats {
        self.tracker.stats
    }

    pub fn count_restart(&mut self) {
        self.tracker.stats.restarts += 1;
    }

    pub fn findings(&self) -> &[Finding] {
        &self.tracker.findings
    }

    /// Keeps a finding, unless one of its kind has been given for its tag.
    pub fn report(&mut self, finding: Finding) {
        self.tracker.report(finding);
    }

    /// Takes back the findings of a kind that no longer holds.
    pub fn withdraw(&mut self, kind: &str) {
        self.tracker.findings.retain(|finding| finding.kind != kind);
    }

    /// Takes back one tag's finding.
    pub fn withdraw_for(&mut self, kind: &str, tag: &str) {
        self.tracker.findings.retain(|finding| finding.kind != kind || finding.tag.as_deref() != Some(tag));
    }

    /// Takes in what the source has read, as one snapshot.
    pub fn update(&mut self, readings: &mut Readings, now: Now) {
        if !self.gate.is_retired() {
            self.tracker.update(readings, now);
            self.gate.follow(&mut self.tracker, now);
        }
    }

    /// Lets time pass: values turn stale, and requests expire. Call it a few times a second.
    pub fn tick(&mut self, permission: Permission, now: Now) {
        if let Err(reason) = self.tracker.check_age(now) {
            self.lose_machine(&reason, now);
        }
        self.gate.check_again(permission, &mut self.tracker, now);
        if !self.gate.is_retired() {
            self.gate.follow(&mut self.tracker, now);
        }
    }

    pub fn link_made(&mut self) {
        self.gate.link_made();
    }

    /// A request has got no reply, but the link goes on. `stats` count that already.
    pub fn reply_missed(&mut self, stats: LinkStats) {
        self.tracker.take_stats(stats);
    }

    /// The link has ended, or could not be made. `stats` count that already.
    pub fn link_lost(&mut self, reason: &str, stats: LinkStats, now: Now) {
        self.tracker.take_stats(stats);
        self.gate.link_lost(reason, &mut self.tracker, now);
        if !self.gate.is_retired() {
            self.lose_machine(reason, now);
        }
    }

    fn lose_machine(&mut self, reason: &str, now: Now) {
        self.tracker.lose(reason, now.steady);
        self.gate.machine_lost(&mut self.tracker);
    }

    /// While others hold the wire, the machine's values turn stale as usual, but it is not lost and takes commands.
    pub fn set_waiting_for_wire(&mut self, waiting: bool, now: Instant) {
        self.tracker.set_waiting_for_wire(waiting, now);
    }

    /// Whether the gate would let an action through now, leaving aside who asks. Sends and logs nothing.
    pub fn check(&self, action: &Action, now: Instant) -> Result<(), Verdict> {
        self.gate.check(action, &self.tracker.next, now)
    }

    /// Checks a request whose caller has the right to make it. Its outcome comes as an [`Effect`].
    pub fn submit(&mut self, request: Request, now: Now) {
        self.gate.submit(request, &mut self.tracker, now);
    }

    /// When there is next a step to take; `None` if that depends on something else happening first.
    pub fn demand(&self, now: Instant) -> Option<Demand> {
        self.gate.demand(now)
    }

    /// The step to carry out at once. Ask only when the wire is free, since this is the last check of what is sent.
    pub fn next_step(&mut self, permission: Permission, now: Now) -> Option<Step> {
        self.gate.next_step(permission, &mut self.tracker, now)
    }

    pub fn reply(&mut self, reply: Reply, now: Now) {
        self.gate.reply(reply, &mut self.tracker, now);
    }

    /// Holds back all but Stop, Abort and the ends of pulses, while a reload that may withdraw rights is being read.
    pub fn hold(&mut self, held: bool) {
        self.gate.hold(held);
    }

    /// A reload has replaced the machine, or the gateway is stopping. The machine is down from now on. Its link is
    /// still needed for as long as there is a [`Self::demand`].
    ///
    /// Returns what the machine in its place carries on with.
    pub fn retire(&mut self, now: Now) -> Memory {
        let gate = self.gate.handover(now.instant);
        if !self.gate.is_retired() {
            self.gate.retire(&mut self.tracker, now);
            self.lose_machine(RELEASED, now);
        }
        Memory { gate, ..Memory::of(&self.tracker.spec, &self.tracker.next) }
    }

    #[cfg(test)]
    pub(crate) fn sending(&self) -> Vec<AttemptId> {
        self.gate.sending()
    }

    pub fn is_retired(&self) -> bool {
        self.gate.is_retired()
    }

    /// Takes over what earlier runs have recorded for the machine's address. Call it before the first link is made.
    pub fn inherit_pulses(&mut self, records: &[PulseRecord], unrecorded: Unrecorded, now: Instant) {
        self.gate.inherit(records, unrecorded, now);
    }

    /// What the next run at this address has to know.
    pub fn pulse_records(&self) -> Vec<PulseRecord> {
        self.gate.pulse_records()
    }

    /// The targets on which a pulse is yet to be taken back.
    pub fn standing_pulses(&self) -> Vec<Target> {
        self.gate.standing_pulses().collect()
    }
}
