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

use self::choose::Task;
use self::plan::Plan;
pub use self::plan::checked_value;
use self::progress::Progress;
use self::pulses::Pulses;
use self::queue::Entry;
use self::recent::Recent;
pub use self::record::{PulseRecord, PulseStatus, Unrecorded};
pub use self::step::{Demand, Permission, Priority, Reply, Request, Step, WriteFailure};
use crate::tracker::Tracker;
use crate::{Action, AttemptId, Effect, Now, Outcome, Place, Snapshot, Spec, Target, Verdict};

/// The bounds of [`Gate::scan`].
const SHORTEST_SCAN: Duration = Duration::from_millis(100);
const LONGEST_SCAN: Duration = Duration::from_millis(500);

/// The step that is on the wire.
struct InFlight {
    task: Task,
    /// It only reads the register that the task is going to write.
    reads_word: bool,
}

pub(crate) struct Gate {
    spec: Arc<Spec>,
    /// How long the machine may take to see a written value, and to show it. The shortest pulse that the
    /// configuration trusts it to see says that.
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
    pub abort_accepted: Option<Instant>,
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
    pub(crate) fn new(spec: Arc<Spec>, abort_accepted: Option<Instant>, now: Instant) -> Self {
        let pulses = spec.control.pulses();
        let shortest = pulses.iter().filter_map(|(_, write)| write.pulse.as_ref()).map(|pulse| pulse.length).min();
        let scan = shortest.unwrap_or_default().clamp(SHORTEST_SCAN, LONGEST_SCAN);
        Self {
            pulses: Pulses::new(&spec, scan, now),
            recent: Recent::new(scan),
            progress: Progress::default(),
            spec,
            scan,
            started: now,
            connected: false,
            held: false,
            retired: false,
            queue: VecDeque::new(),
            last_number: 0,
            stop_accepted: None,
            abort_accepted,
            in_flight: None,
            word: None,
            continuing: None,
            refresh: VecDeque::new(),
        }
    }

    pub(crate) fn submit(&mut self, request: Request, tracker: &mut Tracker, now: Now) {
        let verdict = match plan::plan(&self.spec, &tracker.next, &request.action, now.wall) {
            _ if self.retired => Verdict::machine_down(),
            Err(verdict) => verdict,
            Ok(Plan::Job(job)) => match self.accept(*job, &request, &tracker.next.status, now.instant) {
                Ok(()) => return self.end_unwanted(tracker, now),
                Err(verdict) => verdict,
            },
            Ok(Plan::Acknowledge(code)) => match tracker.acknowledge(code, now.wall) {
                0 if code.is_some() => Verdict::new(Outcome::OutOfRange, "no such alarm waits to be acknowledged"),
                _ => Verdict::done(),
            },
            Ok(Plan::ResetTimes(scope)) => {
                tracker.edit().times.packml.reset(scope);
                Verdict::done()
            }
        };
        announce(tracker, &[request.id], &verdict);
    }

    pub(crate) fn check(&self, action: &Action, snapshot: &Snapshot, now: Instant) -> Result<(), Verdict> {
        match plan::plan(&self.spec, snapshot, action, snapshot.time)? {
            Plan::Job(job) => self.admit(&job, now).map(drop),
            Plan::Acknowledge(_) | Plan::ResetTimes(_) => Ok(()),
        }
    }

    /// Follows what was sent, after new readings or as time passes.
    pub(crate) fn follow(&mut self, tracker: &mut Tracker, now: Now) {
        self.progress.follow(tracker, now);
    }

    pub(crate) fn machine_lost(&mut self, tracker: &mut Tracker) {
        self.progress.abandon(tracker);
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
