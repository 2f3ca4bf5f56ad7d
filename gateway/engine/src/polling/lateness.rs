//! Replies that were heard after their timeout. Only these call for a longer one: a lost reply does not.

use std::time::{Duration, Instant};

use humantime::format_duration;

use crate::{Finding, Timing};

/// So many within this time are a habit.
const TIMES_TO_BE_SURE: u8 = 3;
const HABIT_TIME: Duration = Duration::from_mins(1);

#[derive(Default)]
pub(super) struct Lateness {
    /// When the first of the recent ones came.
    since: Option<Instant>,
    count: u8,
    slowest: Duration,
    pub has_been_in_time: bool,
}

impl Lateness {
    pub(super) fn note(&mut self, took: Duration, timing: &Timing, now: Instant) -> Option<Finding> {
        if took <= timing.timeout || took > timing.latest_reply() {
            return None;
        }
        if self.since.is_none_or(|since| now > since + HABIT_TIME) {
            *self = Self { since: Some(now), has_been_in_time: self.has_been_in_time, ..Self::default() };
        }
        self.count = self.count.saturating_add(1);
        self.slowest = self.slowest.max(took);
        (self.count >= TIMES_TO_BE_SURE || !self.has_been_in_time).then(|| {
            let slowest = self.slowest.as_millis();
            let timeout = format_duration(timing.timeout);
            let evidence = format!("replies take longer than {timeout}: one came after {slowest} ms");
            Finding::new("timeouts", None, evidence, format!("timeout = \"{}s\"", (2 * slowest).div_ceil(1000)))
        })
    }
}

impl Timing {
    /// For how long after its request a late reply is listened for.
    pub fn latest_reply(&self) -> Duration {
        5 * self.timeout
    }
}
