//! One machine's engine behind its lock. Whatever the engine puts out is published from here.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use packgate_engine::{
    Action, AttemptId, Demand, Effect, Engine, EventKind, Finding, Ledger, LinkStats, Memory, Now, Outcome, Permission,
    Priority, RELEASED, Request, Snapshot, Spec, Verdict,
};
use packgate_mappings::report::LossTable;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::attempt::Attempt;
use super::clock;
use super::logging::Plain;
use super::plant::Shared;

struct State {
    engine: Engine,
    /// Those that have not ended.
    attempts: HashMap<AttemptId, Attempt>,
    last_attempt: u64,
}

/// A reload that changes a machine's configuration replaces it with a new `Machine`.
pub(crate) struct Machine {
    pub spec: Arc<Spec>,
    shared: Arc<Shared>,
    state: Mutex<State>,
    snapshots: watch::Sender<Arc<Snapshot>>,
    /// Tells the machine's task that the engine may want the wire.
    pub(super) wake: Notify,
}

impl Machine {
    pub(super) fn new(spec: Arc<Spec>, memory: Memory, shared: Arc<Shared>) -> Self {
        let engine = Engine::new(spec.clone(), memory, clock::read());
        Self {
            spec,
            shared,
            snapshots: watch::Sender::new(Arc::new(engine.snapshot().clone())),
            state: Mutex::new(State { engine, attempts: HashMap::new(), last_attempt: 0 }),
            wake: Notify::new(),
        }
    }

    /// The newest snapshot. Cheap.
    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.borrow().clone()
    }

    /// Wakes for each new snapshot, which is about every `state_poll`. A slow watcher skips some.
    pub(crate) fn watch(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.snapshots.subscribe()
    }

    pub(crate) fn stats(&self) -> LinkStats {
        self.inspect(Engine::stats)
    }

    pub(crate) fn findings(&self) -> Vec<Finding> {
        self.inspect(|engine| engine.findings().to_vec())
    }

    /// Keeps and logs a finding, unless one of its kind has been given for its tag.
    pub(crate) fn report(&self, finding: Finding) {
        self.tell(|engine, _| engine.report(finding));
    }

    /// Takes back the findings of a kind that no longer holds.
    pub(crate) fn withdraw(&self, kind: &str) {
        self.tell(|engine, _| engine.withdraw(kind));
    }

    /// Takes back one tag's finding.
    pub(crate) fn withdraw_for(&self, kind: &str, tag: &str) {
        self.tell(|engine, _| engine.withdraw_for(kind, tag));
    }

    /// Like [`Self::report`], but takes the place of an earlier finding that says something else.
    pub(crate) fn revise(&self, finding: Finding) {
        self.tell(|engine, _| {
            match &finding.tag {
                _ if engine.findings().contains(&finding) => {}
                Some(tag) => engine.withdraw_for(&finding.kind, tag),
                None => engine.withdraw(&finding.kind),
            }
            engine.report(finding);
        });
    }

    /// The user's rows of the loss table, by which its time is booked from now on.
    pub(crate) fn set_losses(&self, losses: Arc<LossTable>) {
        self.tell(|engine, _| engine.set_losses(losses));
    }

    /// Lets the outputs show the totals of an earlier snapshot, which the history has stored.
    pub(crate) fn publish_ledger(&self, ledger: Arc<Ledger>) {
        self.tell(|engine, _| engine.ledger_stored(ledger));
    }

    /// Its task has panicked, and is started again.
    pub(crate) fn count_restart(&self) {
        self.tell(|engine, now| {
            engine.count_restart();
            engine.link_lost("its task failed and is started again", engine.stats(), now);
        });
    }

    /// Whether the gate would let an action through now, leaving aside who asks. Sends and logs nothing.
    pub(crate) fn check(&self, action: &Action) -> Result<(), Verdict> {
        self.inspect(|engine| engine.check(action, Instant::now()))
    }

    /// How pressing the step is that waits for the wire now.
    pub(crate) fn priority(&self) -> Priority {
        let now = Instant::now();
        self.demand(now).filter(|demand| demand.at <= now).map_or(Priority::Normal, |demand| demand.priority)
    }

    /// Holds back all but Stop, Abort and the ends of pulses, or lets them go again.
    pub(crate) fn hold(&self, held: bool) {
        self.tell(|engine, _| engine.hold(held));
        self.wake.notify_one();
    }

    /// Marks it as down for good, and returns what the machine in its place carries on with.
    pub(crate) fn retire(&self) -> Memory {
        let memory = self.tell(Engine::retire);
        self.wake.notify_one();
        memory
    }

    pub(super) fn demand(&self, now: Instant) -> Option<Demand> {
        self.inspect(|engine| engine.demand(now))
    }

    pub(super) fn inspect<T>(&self, look: impl FnOnce(&Engine) -> T) -> T {
        look(&self.state.lock().engine)
    }

    /// Tells the engine of something that has happened.
    pub(super) fn tell<T>(&self, call: impl FnOnce(&mut Engine, Now) -> T) -> T {
        self.with_state(|state, now| call(&mut state.engine, now))
    }

    /// Likewise, for a call in which it may ask whether callers still have their rights.
    pub(super) fn tell_with_rights<T>(&self, call: impl FnOnce(&mut Engine, Permission, Now) -> T) -> T {
        self.with_state(|State { engine, attempts, .. }, now| {
            call(engine, &|id| attempts[&id].check_rights(&self.shared.config()), now)
        })
    }

    pub(super) fn submit(&self, attempt: Attempt, action: Action) {
        self.with_state(|state, now| {
            state.last_attempt += 1;
            let request = Request { id: AttemptId(state.last_attempt), action, arrived: attempt.arrived() };
            state.attempts.insert(request.id, attempt);
            state.engine.submit(request, now);
        });
        self.wake.notify_one();
    }

    /// The clock is read, and the results are published, under the lock; so their times and their order agree.
    fn with_state<T>(&self, call: impl FnOnce(&mut State, Now) -> T) -> T {
        let mut state = self.state.lock();
        let now = clock::read();
        let result = call(&mut state, now);
        let (snapshot, effects) = state.engine.take_output(now);
        if let Some(snapshot) = snapshot {
            self.snapshots.send_replace(snapshot);
        }
        for effect in effects {
            self.carry_out(effect, &mut state.attempts);
        }
        result
    }

    fn carry_out(&self, effect: Effect, attempts: &mut HashMap<AttemptId, Attempt>) {
        let machine = &self.spec.name;
        match effect {
            Effect::Event(time, kind) => {
                match &kind {
                    EventKind::Online => tracing::info!(machine, "online"),
                    EventKind::Lost(reason) if **reason != *RELEASED => {
                        tracing::warn!(machine, reason = &**reason, "down")
                    }
                    _ => {}
                }
                self.shared.events.send(&self.spec, time, kind);
            }
            Effect::Outcome(id, verdict) => {
                let has_ended = verdict.outcome != Outcome::InProgress;
                if let Some(attempt) = attempts.get(&id) {
                    attempt.announce(verdict);
                }
                if has_ended {
                    attempts.remove(&id);
                }
            }
            Effect::Found(finding) => tracing::warn!(machine, "{}", Plain(finding)),
        }
    }
}
