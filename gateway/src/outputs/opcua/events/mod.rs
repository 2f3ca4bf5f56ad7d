//! Events, and who gets them.

mod conditions;
mod filter;
mod machine;
mod model_change;
mod operators;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use opcua::types::{ByteString, DateTime, LocalizedText, NodeId, ObjectId, QualifiedName, Variant};
use packgate_engine::EventKind;
use sha2::{Digest, Sha256};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};

pub(super) use self::conditions::{Comment, ConditionKey, Conditions};
pub(super) use self::filter::Filter;
pub(super) use self::machine::from_history;
use super::nodes::model::{Namespace, lineage, named};
use super::nodes::{MACHINES, Node};
use super::server::Server;
use crate::runtime::clock;

/// How often the conditions are compared with the machines' alarms.
const COMPARE: Duration = Duration::from_millis(500);
const ID_LENGTH: usize = 16;

#[derive(Debug, Clone)]
pub(super) struct Event {
    /// The name of its type.
    kind: &'static str,
    /// `None` for an event of the server itself.
    machine: Option<String>,
    condition: Option<NodeId>,
    /// By their browse names. A slash leads to a property.
    fields: Vec<(&'static str, Variant)>,
}

/// What every event has.
struct Head<'a> {
    kind: &'static str,
    id: [u8; ID_LENGTH],
    machine: Option<&'a str>,
    time: DateTime,
    severity: u16,
    message: &'a str,
}

/// The same for the same parts, so that an event has one id whether it comes live or from the history.
fn stable_id(machine: &str, what: &str, time: SystemTime) -> [u8; ID_LENGTH] {
    let digest = Sha256::digest(format!("{machine}\n{what}\n{}", clock::micros(time)));
    std::array::from_fn(|place| digest[place])
}

fn machine_id(name: &str) -> NodeId {
    NodeId::new(Namespace::Packgate as u16, name.to_owned())
}

impl Event {
    fn new(Head { kind, id, machine, time, severity, message }: Head) -> Self {
        let fields = vec![
            ("EventId", ByteString::from(&id).into()),
            ("EventType", named(kind).into()),
            ("SourceNode", machine.map_or(ObjectId::Server.into(), machine_id).into()),
            ("SourceName", machine.unwrap_or("Server").into()),
            ("Time", time.into()),
            ("ReceiveTime", time.into()),
            ("Message", LocalizedText::from(message).into()),
            ("Severity", severity.into()),
        ];
        Self { kind, machine: machine.map(str::to_owned), condition: None, fields }
    }

    fn of_server(kind: &'static str, severity: u16, message: &str) -> Self {
        let id = fastrand::u128(..).to_le_bytes();
        Self::new(Head { kind, id, machine: None, time: DateTime::now(), severity, message })
    }

    pub(super) fn queue_overflow() -> Self {
        Self::of_server("EventQueueOverflowEventType", 500, "Events are lost, since the queue was full")
    }

    pub(super) fn refresh_bounds() -> [Self; 2] {
        [("RefreshStartEventType", "Refresh begins"), ("RefreshEndEventType", "Refresh ends")]
            .map(|(kind, message)| Self::of_server(kind, 1, message))
    }

    fn with(mut self, fields: impl IntoIterator<Item = (&'static str, Variant)>) -> Self {
        self.fields.extend(fields);
        self
    }

    fn is_of_type(&self, wanted: &NodeId) -> bool {
        lineage(self.kind).contains(wanted)
    }

    /// The namespaces of the names are not compared, since no two fields differ only in that.
    fn field(&self, path: &[QualifiedName]) -> Option<&Variant> {
        let is_wanted = |own: &str| own.split('/').eq(path.iter().map(|name| name.name.as_ref()));
        self.fields.iter().find(|(own, _)| is_wanted(own)).map(|(_, value)| value)
    }
}

/// The events that a notifier gives.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Scope {
    Server,
    AllMachines,
    Machine(String),
}

impl Scope {
    /// `None` if the node is no notifier.
    pub(super) fn of(node: &Node) -> Option<Self> {
        match node {
            Node::Stored(id) if *id == ObjectId::Server => Some(Self::Server),
            Node::Stored(id) => (*id == *MACHINES).then_some(Self::AllMachines),
            Node::Instance(node) => node.is_notifier().then(|| Self::Machine(node.machine.spec.name.clone())),
        }
    }

    pub(super) fn has_machine(&self, machine: &str) -> bool {
        !matches!(self, Self::Machine(own) if own != machine)
    }

    pub(super) fn covers(&self, event: &Event) -> bool {
        event.machine.as_deref().map_or(*self == Self::Server, |machine| self.has_machine(machine))
    }
}

/// Tells what happens to the machines, and to the plant in a reload.
pub(super) async fn publish(server: Arc<Server>, mut events: mpsc::Receiver<packgate_engine::Event>) {
    let mut reloads = server.plant.watch_machines();
    let mut machines = reloads.borrow_and_update().clone();
    let mut ticks = interval(COMPARE);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            Some(event) = events.recv() => server.pass_on(&event),
            Ok(()) = reloads.changed() => {
                let before = std::mem::replace(&mut machines, reloads.borrow_and_update().clone());
                server.stamps.keep_only(&machines);
                server.tell(model_change::between(&before, &machines));
            }
            _ = ticks.tick() => {
                let listed = clock::now();
                let present = server.plant.machines();
                let snapshots: Vec<_> = present.all().iter().map(|it| (it.spec.name.as_str(), it.snapshot())).collect();
                // The events that led to these snapshots come first, so that no step of an alarm is skipped.
                (0..events.len()).map_while(|_| events.try_recv().ok()).for_each(|event| server.pass_on(&event));
                let mut conditions = server.conditions.lock();
                server.tell(conditions.compare(&snapshots, listed));
            }
        }
    }
}

impl Server {
    pub(super) fn tell(&self, events: impl IntoIterator<Item = Event>) {
        events.into_iter().for_each(|event| self.subscriptions.lock().tell(&event));
    }

    fn pass_on(&self, event: &packgate_engine::Event) {
        self.tell(machine::from_engine(event));
        if let EventKind::Raised(severity, alarm)
        | EventKind::Cleared(severity, alarm)
        | EventKind::Acknowledged(severity, alarm) = &event.kind
        {
            // The lock is held until it is told, so that a refresh comes wholly before or after it.
            let mut conditions = self.conditions.lock();
            self.tell(conditions.follow(&event.machine.name, *severity, alarm, event.time));
        }
    }
}
