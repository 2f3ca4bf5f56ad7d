//! The gateway's own faults and losses, as shown by the metrics, `/healthz` and the web page.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

/// Counters by name, which exist from their first use.
#[derive(Default)]
pub(crate) struct Tally(Mutex<BTreeMap<&'static str, Arc<AtomicU64>>>);

impl Tally {
    pub(crate) fn counter(&self, name: &'static str) -> Arc<AtomicU64> {
        self.0.lock().entry(name).or_default().clone()
    }

    /// Takes in a counter that is older than this tally.
    pub(super) fn include(&self, name: &'static str, counter: Arc<AtomicU64>) {
        self.0.lock().insert(name, counter);
    }

    pub(crate) fn read(&self) -> Vec<(&'static str, u64)> {
        self.0.lock().iter().map(|(name, count)| (*name, count.load(Ordering::Relaxed))).collect()
    }
}

#[derive(Default)]
pub(crate) struct Health {
    faults: Mutex<BTreeMap<&'static str, Option<String>>>,
    /// What each bounded queue has dropped.
    pub dropped: Tally,
    /// Connections that each listener has turned away.
    pub refused: Tally,
}

impl Health {
    /// Raises or clears the fault of a part such as `history`, and logs the change.
    pub(crate) fn set(&self, part: &'static str, fault: Option<String>) {
        match (self.faults.lock().insert(part, fault.clone()).flatten(), fault) {
            (None, Some(fault)) => tracing::error!(part, "{}", crate::runtime::logging::Plain(fault)),
            (Some(_), None) => tracing::info!(part, "the fault has cleared"),
            _ => {}
        }
    }

    /// Every part that has reported, with its fault if it has one.
    pub(crate) fn faults(&self) -> Vec<(&'static str, Option<String>)> {
        self.faults.lock().iter().map(|(part, fault)| (*part, fault.clone())).collect()
    }
}
