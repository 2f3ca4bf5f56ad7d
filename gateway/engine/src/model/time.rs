//! The time, as the engine is told it.

use std::time::{Instant, SystemTime};

#[derive(Debug, Clone, Copy)]
pub struct Now {
    /// For durations and deadlines.
    pub instant: Instant,
    /// For time stamps. It runs with `instant`, and carries on over a restart; [`crate::WallClock`] labels it.
    pub steady: SystemTime,
}
