//! One machine: its task reads it, and publishes snapshots and events.

mod events;
mod feed;
mod memory;
mod orders;
mod progress;
mod snapshot;
mod spec;
mod stats;
mod task;
mod tracker;

use std::sync::Arc;

pub use packgate_mappings::Activity;
use parking_lot::Mutex;
use tokio::sync::watch;

pub use self::events::{Event, EventKind, Events, Severity};
pub use self::feed::Feed;
pub use self::memory::Memory;
pub use self::orders::{BatchTags, Order, OrderStatus, Orders};
pub use self::progress::Goal;
pub use self::snapshot::{Snapshot, Times};
pub use self::spec::{Endpoint, Spec, Timing};
pub use self::stats::{Failure, Finding, Latency, LinkStats};
pub use self::task::{Acquisition, Task};
pub use self::tracker::Tracker;
use crate::control::{Inbox, LogAllowance};

/// A reload that changes a machine's configuration replaces it with a new `Machine`.
pub struct Machine {
    pub spec: Arc<Spec>,
    snapshots: watch::Receiver<Arc<Snapshot>>,
    /// For the machine's task and the control gate; outputs read snapshots.
    pub tracker: Mutex<Tracker>,
    /// Writes that have passed the control gate.
    pub inbox: Inbox,
    pub log_allowance: LogAllowance,
}

impl Machine {
    pub fn new(spec: Arc<Spec>, events: Events, memory: Memory) -> Arc<Self> {
        let tracker = Tracker::new(spec.clone(), events, memory);
        Arc::new(Self {
            spec,
            snapshots: tracker.watch(),
            tracker: Mutex::new(tracker),
            inbox: Inbox::default(),
            log_allowance: LogAllowance::default(),
        })
    }

    /// The newest snapshot. Cheap.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.borrow().clone()
    }

    /// Wakes for each new snapshot, which is about every `state_poll`. A slow watcher skips some.
    pub fn watch(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.snapshots.clone()
    }

    pub fn stats(&self) -> LinkStats {
        self.tracker.lock().stats
    }

    pub fn findings(&self) -> Vec<Finding> {
        self.tracker.lock().findings.clone()
    }

    /// Keeps and logs a finding, unless one of its kind has been given for its tag.
    pub fn report(&self, finding: Finding) {
        self.tracker.lock().report(finding);
    }

    /// Takes back the findings of a kind that no longer holds.
    pub fn withdraw(&self, kind: &str) {
        self.tracker.lock().findings.retain(|finding| finding.kind != kind);
    }
}
