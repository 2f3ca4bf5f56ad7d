//! One attempt at the gate: its entry in the log, and the caller's view of its progress.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::{Caller, Outcome, Verdict};
use crate::clock;
use crate::machine::{EventKind, Events, Spec};

/// A client chooses how long its texts are, so the log keeps only their start.
const LOGGED_BYTES: usize = 500;

/// How many attempts by callers with no rights are logged for one machine. Anybody who reaches a port can make
/// them, and must not be able to fill the disk or crowd out other events.
#[derive(Default)]
pub struct LogAllowance(Mutex<Option<Instant>>);

impl LogAllowance {
    const AT_ONCE: u32 = 100;
    const THEN_EVERY: Duration = Duration::from_secs(10);

    pub(super) fn spend(&self) -> bool {
        let (now, mut restored) = (Instant::now(), self.0.lock());
        let later = restored.map_or(now, |restored| restored.max(now)) + Self::THEN_EVERY;
        let allowed = later - now <= Self::AT_ONCE * Self::THEN_EVERY;
        if allowed {
            *restored = Some(later);
        }
        allowed
    }
}

/// An entry of the command log.
#[derive(Debug, Clone)]
pub struct Record {
    /// When it was asked. No two attempts of one gateway have the same time, to the microsecond.
    pub time: SystemTime,
    pub caller: Caller,
    pub what: String,
    pub verdict: Verdict,
}

/// Always ends in the log: one that is dropped unfinished ends as unknown.
pub struct Attempt {
    machine: Arc<Spec>,
    events: Events,
    time: SystemTime,
    caller: Caller,
    what: String,
    verdict: watch::Sender<Option<Verdict>>,
    /// Later attempts at the same thing, which end as this one does.
    sharers: Vec<Attempt>,
    logged: bool,
}

impl Attempt {
    pub(super) fn begin(events: &Events, machine: &Arc<Spec>, caller: Caller, mut what: String) -> (Self, Ticket) {
        what.truncate(what.floor_char_boundary(LOGGED_BYTES));
        let (verdict, ticket) = watch::channel(None);
        (
            Self {
                machine: machine.clone(),
                events: events.clone(),
                time: clock::now(),
                caller,
                what,
                verdict,
                sharers: Vec::new(),
                logged: true,
            },
            Ticket(ticket),
        )
    }

    pub(super) fn share_with(&mut self, later: Self) {
        self.sharers.push(later);
    }

    pub(super) fn callers(&self) -> usize {
        1 + self.sharers.len()
    }

    /// Leaves it out of the log.
    pub(super) fn hush(&mut self) {
        self.logged = false;
    }

    /// The machine has taken it; its effect is still awaited.
    pub fn sent(&self) {
        self.announce(Verdict::new(Outcome::InProgress, ""));
    }

    pub fn finish(self, verdict: Verdict) {
        self.announce(verdict);
    }

    fn announce(&self, mut verdict: Verdict) {
        verdict.reason.truncate(verdict.reason.floor_char_boundary(LOGGED_BYTES));
        if self.logged {
            self.log(&verdict);
        }
        self.sharers.iter().for_each(|sharer| sharer.announce(verdict.clone()));
        self.verdict.send_replace(Some(verdict));
    }

    fn log(&self, verdict: &Verdict) {
        let Self { machine, caller, what, .. } = self;
        tracing::info!(
            target: "packgate::control",
            machine = machine.name,
            via = caller.via.name(),
            user = caller.user,
            from = caller.origin,
            what,
            outcome = verdict.outcome.name(),
            reason = Some(&verdict.reason).filter(|reason| !reason.is_empty()),
            "command",
        );
        let record = Record { time: self.time, caller: caller.clone(), what: what.clone(), verdict: verdict.clone() };
        self.events.send(machine, clock::now(), EventKind::Command(record));
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        let finished = is_final(&self.verdict.borrow());
        if !finished {
            self.announce(Verdict::new(Outcome::Unknown, "the machine's task ended meanwhile"));
        }
    }
}

fn is_final(verdict: &Option<Verdict>) -> bool {
    verdict.as_ref().is_some_and(|verdict| verdict.outcome != Outcome::InProgress)
}

/// The caller's view of an attempt. Dropping it cancels nothing.
#[derive(Clone)]
pub struct Ticket(watch::Receiver<Option<Verdict>>);

impl Ticket {
    /// How it stands now; in progress while it is queued. A refusal by the gate is known at once.
    pub fn now(&self) -> Verdict {
        self.0.borrow().clone().unwrap_or_else(|| Verdict::new(Outcome::InProgress, ""))
    }

    /// Waits until the machine has taken it (in progress) or it has ended. A tag write ends at that point.
    pub async fn taken(&mut self) -> Verdict {
        let _ = self.0.wait_for(Option::is_some).await;
        self.now()
    }

    /// Waits for the outcome, which for a command means until the machine has arrived.
    pub async fn finished(&mut self) -> Verdict {
        let _ = self.0.wait_for(is_final).await;
        self.now()
    }
}
