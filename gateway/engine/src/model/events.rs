//! Things that happen to machines.

use std::sync::Arc;
use std::time::SystemTime;

use packgate_protocols::packml::Alarm;

use super::{Activity, Order, Record, Spec};

#[derive(Clone)]
pub struct Event {
    pub machine: Arc<Spec>,
    pub time: SystemTime,
    pub kind: EventKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
