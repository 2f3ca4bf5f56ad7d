//! One attempt at the gate: its entry in the log, and the caller's view of its progress.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant, SystemTime};

use packgate_engine::{EventKind, Outcome, Ration, Record, Spec, Verdict};
use packgate_protocols::packml::Command;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::control::successor;
use super::plant::Shared;
use super::{Config, Plant, Requester, clock};

/// A client chooses how long its texts are, so the log keeps only their start.
const LOGGED_BYTES: usize = 500;

/// How many attempts of which nothing was sent are logged, for all machines together. They cost the sender nothing,
/// and must not fill the disk or crowd out other events.
pub(super) struct LogRations {
    /// Anybody who reaches a port can make these.
    without_rights: Mutex<Ration>,
    /// Such as those of a PLC that writes a wrong value in each scan.
    with_rights: Mutex<Ration>,
}

impl Default for LogRations {
    fn default() -> Self {
        Self {
            without_rights: Mutex::new(Ration::new(100, Duration::from_secs(10))),
            with_rights: Mutex::new(Ration::new(1000, Duration::from_secs(1))),
        }
    }
}

/// One that is dropped unfinished ends as unknown.
pub(super) struct Attempt {
    machine: Arc<Spec>,
    shared: Arc<Shared>,
    time: SystemTime,
    requester: Requester,
    had_rights: bool,
    what: String,
    /// If it is a state command.
    command: Option<Command>,
    verdict: watch::Sender<Option<Verdict>>,
}

impl Attempt {
    pub(super) fn begin(
        plant: &Plant,
        machine: &Arc<Spec>,
        requester: Requester,
        mut what: String,
        command: Option<Command>,
    ) -> (Self, Ticket) {
        what.truncate(what.floor_char_boundary(LOGGED_BYTES));
        what.shrink_to_fit();
        let (verdict, ticket) = watch::channel(None);
        let attempt = Self {
            machine: machine.clone(),
            shared: plant.shared.clone(),
            time: clock::now(),
            had_rights: requester.has_rights(&plant.config()),
            requester,
            what,
            command,
            verdict,
        };
        (attempt, Ticket { verdict: ticket, command })
    }

    pub(super) fn arrived(&self) -> Instant {
        self.requester.arrived
    }

    pub(super) fn check_rights(&self, config: &Config) -> Result<(), Verdict> {
        self.requester.admit(config, &self.machine)?;
        let is_bound = |spec: &Spec| self.command.is_some_and(|command| spec.control.commands.contains_key(&command));
        if is_bound(&self.machine) && successor(config, &self.machine).is_some_and(|spec| !is_bound(spec)) {
            return Err(Verdict::new(Outcome::NotSupported, "a reload has taken this command away"));
        }
        Ok(())
    }

    /// Tells the caller and the log how it stands.
    pub(super) fn announce(&self, mut verdict: Verdict) {
        verdict.reason.truncate(verdict.reason.floor_char_boundary(LOGGED_BYTES));
        if self.is_logged(verdict.outcome) {
            self.log(&verdict);
        } else {
            self.shared.health.dropped.counter("command_log").fetch_add(1, Ordering::Relaxed);
        }
        self.verdict.send_replace(Some(verdict));
    }

    fn is_logged(&self, outcome: Outcome) -> bool {
        let rations = &self.shared.log_rations;
        let ration = if self.had_rights { &rations.with_rights } else { &rations.without_rights };
        !outcome.is_refusal_by_gate() || ration.lock().spend(Instant::now())
    }

    fn log(&self, verdict: &Verdict) {
        let Self { machine, requester: Requester { caller, .. }, what, .. } = self;
        tracing::info!(
            target: "packgate::control",
            machine = machine.name,
            via = caller.via,
            user = caller.user,
            from = caller.origin,
            what,
            outcome = verdict.outcome.name(),
            reason = Some(&verdict.reason).filter(|reason| !reason.is_empty()),
            "command",
        );
        let record = Record { time: self.time, caller: caller.clone(), what: what.clone(), verdict: verdict.clone() };
        self.shared.events.send(machine, clock::now(), EventKind::Command(record));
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
pub(crate) struct Ticket {
    verdict: watch::Receiver<Option<Verdict>>,
    command: Option<Command>,
}

impl Ticket {
    /// Whether it is a Stop or an Abort.
    pub(crate) fn is_stop(&self) -> bool {
        matches!(self.command, Some(Command::Stop | Command::Abort))
    }

    /// How it stands now; in progress while it is queued. A refusal by the gate is known at once.
    pub(crate) fn now(&self) -> Verdict {
        self.verdict.borrow().clone().unwrap_or_else(Verdict::in_progress)
    }

    /// Waits until the machine has taken it (in progress) or it has ended. A tag write ends at that point.
    pub(crate) async fn taken(&mut self) -> Verdict {
        let _ = self.verdict.wait_for(Option::is_some).await;
        self.now()
    }

    /// Waits for the outcome, which for a command means until the machine has arrived.
    pub(crate) async fn finished(&mut self) -> Verdict {
        let _ = self.verdict.wait_for(is_final).await;
        self.now()
    }
}
