//! What the outputs see of the running gateway: its machines, events, users and health.

use std::collections::HashMap;
use std::sync::Arc;

use packgate_engine::{Event, Memory, Spec};
use parking_lot::RwLock;
use tokio::sync::{mpsc, watch};

use super::attempt::LogRations;
use super::auth::User;
use super::events::Events;
use super::health::Health;
use super::logins::{Logins, Origin};
use super::{Config, Machine, UnreadAnswers, logging};

/// The machines of one configuration.
#[derive(Default)]
pub(crate) struct Machines {
    list: Vec<Arc<Machine>>,
    by_name: HashMap<String, usize>,
    config: Option<Arc<Config>>,
}

impl Machines {
    /// In the order of the file.
    pub(crate) fn all(&self) -> &[Arc<Machine>] {
        &self.list
    }

    /// The configuration that they come from; `None` until the first machines are put in.
    pub(crate) fn config(&self) -> Option<&Arc<Config>> {
        self.config.as_ref()
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Arc<Machine>> {
        self.by_name.get(name).map(|position| &self.list[*position])
    }
}

/// The part of the plant that its machines and attempts need.
pub(super) struct Shared {
    config: RwLock<Arc<Config>>,
    pub events: Events,
    pub health: Arc<Health>,
    pub log_rations: LogRations,
}

impl Shared {
    pub(super) fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }
}

pub(crate) struct Plant {
    pub(super) shared: Arc<Shared>,
    machines: watch::Sender<Arc<Machines>>,
    logins: Logins,
    pub unread: Arc<UnreadAnswers>,
    pub health: Arc<Health>,
}

impl Plant {
    /// A plant whose machines are yet to be put in.
    pub(crate) fn new(config: Arc<Config>) -> Self {
        let health = Arc::<Health>::default();
        logging::count_losses_in(&health.dropped);
        let shared = Shared {
            config: RwLock::new(config),
            events: Events::default(),
            health: health.clone(),
            log_rations: LogRations::default(),
        };
        let unread = Arc::new(UnreadAnswers::new(health.dropped.counter("unread_answers")));
        Self { shared: Arc::new(shared), machines: watch::Sender::default(), logins: Logins::default(), unread, health }
    }

    /// The configuration last loaded. Sections that need a restart may differ from what is running.
    pub(crate) fn config(&self) -> Arc<Config> {
        self.shared.config()
    }

    /// A machine for [`Self::replace`] to put in.
    pub(crate) fn new_machine(&self, spec: Arc<Spec>, memory: Memory) -> Arc<Machine> {
        Arc::new(Machine::new(spec, memory, self.shared.clone()))
    }

    pub(crate) fn machines(&self) -> Arc<Machines> {
        self.machines.borrow().clone()
    }

    /// Wakes after each reload. Untouched machines are the same `Arc<Machine>` as before.
    pub(crate) fn watch_machines(&self) -> watch::Receiver<Arc<Machines>> {
        self.machines.subscribe()
    }

    pub(crate) fn replace(&self, config: Arc<Config>, list: Vec<Arc<Machine>>) {
        let by_name =
            list.iter().enumerate().map(|(position, machine)| (machine.spec.name.clone(), position)).collect();
        *self.shared.config.write() = config.clone();
        self.machines.send_replace(Arc::new(Machines { list, by_name, config: Some(config) }));
    }

    /// The events of all machines from now on. What does not fit in `capacity` is counted under `queue`.
    pub(crate) fn subscribe(&self, queue: &'static str, capacity: usize) -> mpsc::Receiver<Event> {
        self.shared.events.subscribe(capacity, self.health.dropped.counter(queue))
    }

    /// The user, as configured when the password was found right. Failures are logged and slowed.
    pub(crate) async fn login(&self, name: &str, password: &str, origin: Origin) -> Option<User> {
        let config = self.config();
        let user = config.user(name);
        self.logins.verify(user, name, password, origin).await.then(|| user.cloned())?
    }
}
