//! What a machine is, what is known of it, and what can be asked of it.

mod action;
mod change_times;
mod changes;
mod description;
mod events;
mod extensions;
mod ledger;
mod memory;
mod orders;
mod rename;
mod rights;
mod snapshot;
mod spec;
mod stats;
mod tags;
mod target;
mod time;

pub use packgate_mappings::Activity;

pub use self::action::{Action, AttemptId, Caller, Given, OrderRequest, Outcome, Record, Verdict};
pub use self::change_times::ChangeTimes;
pub use self::changes::Changes;
pub use self::description::MachineDescription;
pub use self::events::{Event, EventKind, Severity};
pub use self::extensions::Extensions;
pub(crate) use self::ledger::Elapsed;
pub use self::ledger::{Doubt, DoubtKind, Ledger, Terms, Times, Totals};
pub use self::memory::Memory;
pub(crate) use self::orders::Candidate;
pub use self::orders::{BatchTags, Order, OrderStatus, Orders};
pub use self::rename::Rename;
pub use self::rights::{Binding, ModeRoute, OrderRoute, Pulse, Recipe, Rights, Route, SpeedRoute, Urgency, Write};
pub use self::snapshot::Snapshot;
pub use self::spec::{Endpoint, Limits, Protocol, Spec, TagIndex, Timing};
pub use self::stats::{Failure, Finding, Latency, LinkStats};
pub use self::tags::Tags;
pub use self::target::{Addressing, Method, Place, Target};
pub use self::time::Now;

/// The value of a tag or PackTag, of any type. `packgate_protocols::Value` has only the WS types.
pub type Value = packgate_protocols::SignalValue;
