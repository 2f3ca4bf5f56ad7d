//! Reads monitored nodes now and then, since a subscription that is alive may still have stopped reporting one.
//!
//! A Read that differs from the last notification proves nothing, as the next one may be on its way. A node is polled
//! once a second Read still differs, after the subscription has had time to report it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use opcua::types::DataValue;
use packgate_engine::Timing;

use crate::sources::opcua::fault::Fault;
use crate::sources::opcua::recheck_period;

/// How often a node is read that is monitored at `period`.
pub(super) fn period(timing: &Timing, period: Duration) -> Duration {
    recheck_period(timing).max(period * 2)
}

#[derive(Default)]
pub(super) struct Audit {
    /// By node.
    notified: HashMap<usize, DataValue>,
    /// The nodes of which a Read has shown something else, and by when that should have been reported.
    owed: HashMap<usize, Instant>,
}

impl Audit {
    pub(super) fn notified(&mut self, node: usize, value: DataValue) {
        self.notified.insert(node, value);
        self.owed.remove(&node);
    }

    /// Whether this Read, sent at `sent`, proves that the subscription has missed a change.
    pub(super) fn is_missed(&mut self, node: usize, read: &DataValue, sent: Instant, patience: Duration) -> bool {
        let is_busy = matches!(Fault::of(read.status()), Fault::Busy(_));
        if is_busy || self.notified.get(&node).is_none_or(|notified| agree(notified, read)) {
            self.forget(node);
            return false;
        }
        sent >= *self.owed.entry(node).or_insert_with(|| Instant::now() + patience)
    }

    /// Leaves the node until its next turn.
    pub(super) fn forget(&mut self, node: usize) {
        self.owed.remove(&node);
    }

    /// The nodes that are due for their second Read.
    pub(super) fn overdue(&self, now: Instant) -> impl Iterator<Item = usize> {
        self.owed.iter().filter(move |(_, due)| **due <= now).map(|(node, _)| *node)
    }
}

fn agree(one: &DataValue, other: &DataValue) -> bool {
    match (one.status().is_good(), other.status().is_good()) {
        // As a number, a NaN differs from itself.
        (true, true) => one.value == other.value || format!("{:?}", one.value) == format!("{:?}", other.value),
        (one, other) => one == other,
    }
}
