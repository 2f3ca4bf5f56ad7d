//! What the outputs see of the running gateway: its machines, events, users and health.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::{mpsc, watch};

use crate::auth::{Logins, Role};
use crate::config::Config;
use crate::health::Health;
use crate::machine::{Event, Events, Machine};

/// The machines of one configuration.
#[derive(Default)]
pub struct Machines {
    list: Vec<Arc<Machine>>,
    by_name: HashMap<String, usize>,
}

impl Machines {
    /// In the order of the file.
    pub fn all(&self) -> &[Arc<Machine>] {
        &self.list
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Machine>> {
        self.by_name.get(name).map(|position| &self.list[*position])
    }
}

pub struct Plant {
    config: RwLock<Arc<Config>>,
    machines: watch::Sender<Arc<Machines>>,
    events: Events,
    logins: Logins,
    pub health: Health,
}

impl Plant {
    /// A plant whose machines are yet to be put in.
    pub fn new(config: Arc<Config>) -> Self {
        Self {
            config: RwLock::new(config),
            machines: watch::Sender::default(),
            events: Events::default(),
            logins: Logins::default(),
            health: Health::default(),
        }
    }

    /// The configuration last loaded. Sections that need a restart may differ from what is running.
    pub fn config(&self) -> Arc<Config> {
        self.config.read().clone()
    }

    pub fn machines(&self) -> Arc<Machines> {
        self.machines.borrow().clone()
    }

    /// Wakes after each reload. Untouched machines are the same `Arc<Machine>` as before.
    pub fn watch_machines(&self) -> watch::Receiver<Arc<Machines>> {
        self.machines.subscribe()
    }

    pub fn replace(&self, config: Arc<Config>, list: Vec<Arc<Machine>>) {
        let by_name =
            list.iter().enumerate().map(|(position, machine)| (machine.spec.name.clone(), position)).collect();
        *self.config.write() = config;
        self.machines.send_replace(Arc::new(Machines { list, by_name }));
    }

    pub fn events(&self) -> &Events {
        &self.events
    }

    /// The events of all machines from now on. What does not fit in `capacity` is counted under `queue`.
    pub fn subscribe(&self, queue: &'static str, capacity: usize) -> mpsc::Receiver<Event> {
        self.events.subscribe(capacity, self.health.dropped.counter(queue))
    }

    /// The user's role if the password is right. Failures are logged and slowed.
    pub async fn login(&self, name: &str, password: &str, peer: Option<IpAddr>) -> Option<Role> {
        self.logins.verify(&self.config().users, name, password, peer).await
    }

    /// The role that a user has now. Ask at each action: a reload may have changed or removed it.
    pub fn role(&self, name: &str) -> Option<Role> {
        self.config().users.iter().find(|user| user.name == name).map(|user| user.role)
    }
}
