//! The Weihenstephan Standards (WS) protocol, machine descriptions and the PackML model.

pub mod description;
pub mod modbus;
pub mod net;
pub mod packml;
mod point;
pub mod text;
pub mod ws;

pub use point::{Access, Category, DataType, TagNumber, Value, ValueError};
