//! The Weihenstephan Standards (WS) protocol, machine descriptions, signals and the PackML model.

pub mod description;
pub mod modbus;
pub mod net;
pub mod packml;
mod point;
mod signal;
pub mod text;
pub mod ws;

pub use point::{Access, Category, DataType, TagNumber, Value, ValueError};
pub use signal::{Number, Signal, SignalType, SignalValue};
