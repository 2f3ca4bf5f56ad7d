//! Delivers events to consumers that may be slow.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use packgate_engine::{Event, EventKind, Spec};
use parking_lot::RwLock;
use tokio::sync::mpsc;

struct Subscriber {
    queue: mpsc::Sender<Event>,
    dropped: Arc<AtomicU64>,
}

/// Hands every event to every subscriber without ever waiting for one.
#[derive(Clone, Default)]
pub(super) struct Events(Arc<RwLock<Vec<Subscriber>>>);

impl Events {
    /// Events that find the queue full are lost, and counted in `dropped`.
    pub(super) fn subscribe(&self, capacity: usize, dropped: Arc<AtomicU64>) -> mpsc::Receiver<Event> {
        let (queue, receiver) = mpsc::channel(capacity);
        let mut subscribers = self.0.write();
        subscribers.retain(|subscriber| !subscriber.queue.is_closed());
        subscribers.push(Subscriber { queue, dropped });
        receiver
    }

    pub(super) fn send(&self, machine: &Arc<Spec>, time: SystemTime, kind: EventKind) {
        let event = Event { machine: machine.clone(), time, kind };
        for subscriber in self.0.read().iter() {
            if let Err(mpsc::error::TrySendError::Full(_)) = subscriber.queue.try_send(event.clone()) {
                subscriber.dropped.fetch_add(1, Ordering::Relaxed);
            }
        }
    }
}
