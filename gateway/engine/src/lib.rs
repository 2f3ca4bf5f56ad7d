//! The gateway's model, and every decision that it makes about a machine.
//!
//! An [`Engine`] is told the time and what has happened: readings, a request, a reply, a lost link, a reload. It
//! answers with the next [`Step`] for the wire, and with [`Effect`]s for the rest of the gateway. Nothing here reads
//! a clock, waits, locks or does I/O, so all of it can be tested with simulated time.

#![expect(missing_docs, reason = "an internal crate: a comment stands where a name does not say enough")]

mod bus;
mod counter;
mod engine;
mod gate;
mod model;
mod polling;
mod ration;
mod safeguard;
mod suggest;
#[cfg(test)]
mod testing;
mod tracker;
mod wall_clock;

pub use self::bus::{BusArbiter, BusChoice};
pub use self::counter::{Counter, CounterProgress};
pub use self::engine::{Effect, Engine};
pub use self::gate::*;
pub use self::model::*;
pub use self::polling::{Down, Pacing, Poller, ReadKind, ReadTurn, TurnEnd, Unanswered};
pub use self::ration::Ration;
pub use self::suggest::{nearest, no_such};
pub use self::tracker::{Pace, RELEASED, Readings};
pub use self::wall_clock::{ClockDoubt, ClockFault, ClockSetting, Labelling, Piece, RunStart, WallClock};
