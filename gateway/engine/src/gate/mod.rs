//! The one gate for every write and command. docs/control.md states its rules.
//!
//! `plan` turns an action into a job, and `queue` holds it. `choose` decides on the next step, and `replies` takes
//! in its result. `pulses` and `recent` know what the gateway has left in the machine, and `progress` follows a
//! command until the machine arrives.

mod choose;
#[cfg(test)]
mod explorer;
mod plan;
mod progress;
mod pulses;
mod queue;
mod recent;
mod record;
mod replies;
mod step;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use packgate_protocols::packml::Command;

use self::choose::Task;
use self::plan::Plan;
pub use self::plan::checked_value;
use self::progress::{Goal, Progress};
use self::pulses::Pulses;
use self::queue::Entry;
use self::recent::Recent;
pub use self::record::{PulseRecord, PulseStatus, Unrecorded};
pub use self::step::{Demand, Permission, Priority, Reply, Request, Step, WriteFailure};
use crate::tracker::Tracker;
use crate::{Action, AttemptId, Effect, Now, Outcome, Place, Snapshot, Spec, Target, Urgency, Verdict};

/// What a gate tells the one that a reload puts in its place.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Handover {
    /// When an Abort was last accepted, so that an older Stop does not follow it.
    abort_accepted: Option<Instant>,
    /// The Stop or Abort that is under way, and until when the machine is waited for.
    stopping: Option<(Command, Instant)>,
}

/// The step that is on the wire.
struct InFlight {
    task: Task,
    /// It only reads the register that the task is going to write.
    reads_word: bool,
}

pub(crate) struct Gate {
    spec: Arc<Spec>,
    /// See [`crate::Rights::scan`].
    scan: Duration,
    /// An earlier run may have written to the machine until this time.
    started: Instant,
    connected: bool,
    /// While a reload is being read, it is not known who will keep their rights.
    held: bool,
    /// After a reload or at shutdown: only an accepted Stop or Abort, and the ends of pulses, are still sent.
    retired: bool,
    /// The most urgent first, and else in the order of asking.
    queue: VecDeque<Entry>,
    /// The number of the last entry.
    last_number: u64,
    stop_accepted: Option<Instant>,
    abort_accepted: Option<Instant>,
    in_flight: Option<InFlight>,
    /// A register that the last step has read, for the next step to write.
    word: Option<(Place, u16)>,
    /// The entry whose next step should follow its last one directly.
    continuing: Option<u64>,
    /// Tags that a command has changed, to be read ahead of their turn.
    refresh: VecDeque<Target>,
    pulses: Pulses,
    recent: Recent,
    progress: Progress,
}

impl Gate {
    pub(crate) fn new(spec: Arc<Spec>, handover: Handover, now: Instant) -> Self {
        let scan = spec.control.scan();
        let mut progress = Progress::default();
        if let Some((command, deadline)) = handover.stopping
            && let Some(binding) = spec.control.commands.get(&command)
        {
            progress.carry_on(Goal::State(command, binding.until), deadline, now);
        }
        Self {
            pulses: Pulses::new(&spec, scan, now),
            recent: Recent::new(scan),
            progress,
            spec,
            scan,
            started: now,
            connected: false,
            held: false,
            retired: false,
            queue: VecDeque::new(),
            last_number: 0,
            stop_accepted: None,
            abort_accepted: handover.abort_accepted,
            in_flight: None,
            word: None,
            continuing: None,
            refresh: VecDeque::new(),
        }
    }

    pub(crate) fn submit(&mut self, request: Request, tracker: &mut Tracker, now: Now) {
        let verdict = match plan::plan(&self.spec, &tracker.next, &request.action, now.steady) {
            _ if self.retired => Verdict::machine_down(),
            Err(verdict) => verdict,
            Ok(Plan::Job(job)) => match self.accept(*job, &request, &tracker.next.status, now.instant) {
                Ok(()) => return self.end_unwanted(tracker, now),
                Err(verdict) => verdict,
            },
            Ok(Plan::Acknowledge(severity, code)) => match tracker.acknowledge(severity, code, now.steady) {
                0 if code.is_some() => Verdict::new(Outcome::OutOfRange, "no such alarm waits to be acknowledged"),
                _ => Verdict::done(),
            },
            Ok(Plan::ResetTimes(scope)) => {
                tracker.edit().ledger.times.packml.reset(scope);
                Verdict::done()
            }
        };
        announce(tracker, &[request.id], &verdict);
    }

    pub(crate) fn check(&self, action: &Action, snapshot: &Snapshot, now: Instant) -> Result<(), Verdict> {
        match plan::plan(&self.spec, snapshot, action, snapshot.time)? {
            Plan::Job(job) => self.admit(&job, now).map(drop),
            Plan::Acknowledge(..) | Plan::ResetTimes(_) => Ok(()),
        }
    }

    /// Follows what was sent, after new readings or as time passes.
    pub(crate) fn follow(&mut self, tracker: &mut Tracker, now: Now) {
        self.progress.follow(tracker, now);
    }

    pub(crate) fn machine_lost(&mut self, tracker: &mut Tracker) {
        self.progress.abandon(self.retired, tracker);
    }

    pub(crate) fn link_made(&mut self) {
        self.connected = true;
    }

    pub(crate) fn link_lost(&mut self, reason: &str, tracker: &mut Tracker, now: Now) {
        self.connected = false;
        self.reply_lost(reason, tracker, now);
        while let Some(entry) = self.queue.pop_front() {
            entry.end(Verdict::machine_down(), tracker, now);
        }
        self.word = None;
        self.refresh.clear();
        self.pulses.end_lesser(now.instant);
    }

    pub(crate) fn hold(&mut self, held: bool) {
        self.held = held;
    }

    pub(crate) fn handover(&self, now: Instant) -> Handover {
        let accepted = match self.under_way() {
            Urgency::Abort => Some((Command::Abort, self.abort_accepted)),
            Urgency::Stop => Some((Command::Stop, self.stop_accepted)),
            Urgency::Normal => None,
        };
        let stopping = accepted.map(|(command, at)| (command, at.unwrap_or(now) + self.spec.control.timeout));
        Handover { abort_accepted: self.abort_accepted, stopping }
    }

    pub(crate) fn retire(&mut self, tracker: &mut Tracker, now: Now) {
        self.retired = true;
        self.refresh.clear();
        self.pulses.end_soon(now.instant);
        self.end_unwanted(tracker, now);
    }

    /// The attempts for which the step on the wire writes.
    #[cfg(test)]
    pub(crate) fn sending(&self) -> Vec<AttemptId> {
        let is_sending =
            |entry: &&Entry| self.in_flight.as_ref().is_some_and(|flight| flight.task == Task::Send(entry.number));
        self.queue.iter().filter(is_sending).flat_map(|entry| entry.attempts.clone()).collect()
    }

    pub(crate) fn is_retired(&self) -> bool {
        self.retired
    }

    pub(crate) fn inherit(&mut self, records: &[PulseRecord], unrecorded: Unrecorded, now: Instant) {
        self.started = now;
        self.pulses.inherit(&self.spec, records, unrecorded, now);
    }

    pub(crate) fn pulse_records(&self) -> Vec<PulseRecord> {
        self.pulses.records()
    }

    pub(crate) fn standing_pulses(&self) -> impl Iterator<Item = Target> {
        self.pulses.standing().map(|(tag, _)| tag.target)
    }
}

/// Tells the callers how their attempts stand.
fn announce(tracker: &mut Tracker, attempts: &[AttemptId], verdict: &Verdict) {
    tracker.effects.extend(attempts.iter().map(|id| Effect::Outcome(*id, verdict.clone())));
}
