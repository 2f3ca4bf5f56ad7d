//! What sources share: bindings to addresses, merged reads, a shared bus, and polling.

mod bindings;
mod blocks;
mod bus;
mod counters;
mod late_replies;
mod polling;

pub(super) use self::bindings::{Binding, Bindings, Location, command_tags};
pub(super) use self::blocks::{Blocks, Ignored, ReadLimit, SplitCause};
pub(super) use self::bus::{BusTurn, SharedBus};
pub(super) use self::counters::{count_past_overflow, is_counter, read_as_counter};
pub(super) use self::late_replies::LateReplies;
pub(super) use self::polling::{
    HANG_UP_TIME, Kept, connect_again, fingerprint, report_busy, report_left_out, report_pacing, wait_until,
    withdraw_busy,
};
