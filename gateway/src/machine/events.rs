//! Things that happen to machines, and their delivery to consumers that may be slow.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use packgate_protocols::packml::Alarm;
use parking_lot::RwLock;
use tokio::sync::mpsc;

use super::{Activity, Order, Spec};
use crate::control::Record;

#[derive(Clone)]
pub struct Event {
    pub machine: Arc<Spec>,
    pub time: SystemTime,
    pub kind: EventKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Severity {
    Fault,
    Warning,
}

#[derive(Debug, Clone)]
pub enum EventKind {
    Online,
    /// The machine is down, and why. Also sent for one that is off at the start.
    Lost(Arc<str>),
    /// `None` is no data; a change to it has the time of the last data.
    Activity {
        from: Option<Activity>,
        to: Option<Activity>,
    },
    /// An alarm is known by its `id` together with the `time` when it was raised.
    Raised(Severity, Alarm),
    Cleared(Severity, Alarm),
    Acknowledged(Severity, Alarm),
    /// An attempt at the control gate: in progress, then once more with its outcome. A machine that did
    /// not arrive in time has the outcome `TimedOut`.
    Command(Record),
    /// An order has a new status. It is known by its `id` together with `created`.
    Order(Order),
}

struct Subscriber {
    queue: mpsc::Sender<Event>,
    dropped: Arc<AtomicU64>,
}

/// Hands every event to every subscriber without ever waiting for one.
#[derive(Clone, Default)]
pub struct Events(Arc<RwLock<Vec<Subscriber>>>);

impl Events {
    /// Events that find the queue full are lost, and counted in `dropped`.
    pub fn subscribe(&self, capacity: usize, dropped: Arc<AtomicU64>) -> mpsc::Receiver<Event> {
        let (queue, receiver) = mpsc::channel(capacity);
        let mut subscribers = self.0.write();
        subscribers.retain(|subscriber| !subscriber.queue.is_closed());
        subscribers.push(Subscriber { queue, dropped });
        receiver
    }

    pub fn send(&self, machine: &Arc<Spec>, time: SystemTime, kind: EventKind) {
        let event = Event { machine: machine.clone(), time, kind };
        for subscriber in self.0.read().iter() {
            if let Err(mpsc::error::TrySendError::Full(_)) = subscriber.queue.try_send(event.clone()) {
                subscriber.dropped.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}
