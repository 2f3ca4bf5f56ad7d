//! What sources share whose signals are bound to addresses in the configuration.

mod bindings;
mod blocks;
mod bus;
mod counters;

pub(super) use self::bindings::{Binding, Bindings, Location, command_tags};
pub(super) use self::blocks::{Block, ReadLimit, plan_blocks};
pub(super) use self::bus::{BusTurn, SharedBus};
pub(super) use self::counters::{count_past_overflow, is_counter, read_as_counter};
