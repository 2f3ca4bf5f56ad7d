//! The time, as the engine is told it.

use std::time::{Instant, SystemTime};

#[derive(Debug, Clone, Copy)]
pub struct Now {
    /// For durations and deadlines.
    pub instant: Instant,
    /// For time stamps. It never steps back.
    pub wall: SystemTime,
}
