//! What a source has read since the last snapshot.

use std::time::{Duration, Instant};

use packgate_mappings::Bad;
use packgate_protocols::Number;

use crate::{Failure, LinkStats, Target, Timing, Value};

/// How long the source really takes to come round to each value.
#[derive(Debug, Clone, Copy)]
pub struct Pace {
    pub tags: Duration,
    pub state: Duration,
    /// Of a pass through any group of tags that are read together. It may be shorter than `poll`.
    pub longest_pass: Duration,
    /// How long the further tries of a read may take.
    pub grace: Duration,
}

impl Pace {
    pub(super) fn of(timing: &Timing) -> Self {
        Self { tags: timing.poll, state: timing.state_poll, longest_pass: Duration::ZERO, grace: Duration::ZERO }
    }

    /// The age at which a value that is read once every `cycle` turns stale.
    pub(super) fn stale_after(&self, timing: &Timing, cycle: Duration) -> Duration {
        Timing { timeout: timing.timeout + self.grace, ..*timing }.stale_after(cycle)
    }

    /// The same for a tag with a `poll` of its own. A `stale_after` that it could never meet is not meant for it.
    pub(super) fn own_stale_after(&self, timing: &Timing, poll: Duration) -> Duration {
        let stale_after = timing.stale_after.filter(|limit| *limit > poll);
        self.stale_after(&Timing { stale_after, ..*timing }, poll.max(self.longest_pass))
    }
}

pub(super) struct Reading {
    pub target: Target,
    pub value: Result<Value, Bad>,
    /// See [`Readings::set_counter`].
    pub count: Option<Number>,
    pub at: Instant,
}

/// Collects values until they are handed to the engine together, and keeps the figures of the link.
pub struct Readings {
    pub(super) values: Vec<Reading>,
    pub(super) counter_bits: Vec<(usize, u8)>,
    pub(super) confirmed: bool,
    /// When the last reply came.
    replied: Instant,
    pub stats: LinkStats,
    pub pace: Pace,
}

impl Readings {
    /// `stats` are the figures so far.
    pub fn new(timing: &Timing, stats: LinkStats, now: Instant) -> Self {
        Self {
            values: Vec::new(),
            counter_bits: Vec::new(),
            confirmed: false,
            replied: now,
            stats,
            pace: Pace::of(timing),
        }
    }

    /// Notes that the reply to a request has come. Values set after this have its time.
    pub fn replied(&mut self, sent: Instant, now: Instant) {
        self.replied = now;
        self.stats.latency.observe(now - sent);
    }

    /// Notes a value, which for a data point must be of its type, or why there is none.
    pub fn set(&mut self, target: Target, value: Result<Value, Bad>) {
        self.stats.values += 1;
        self.stats.failures[Failure::Refused as usize] += u64::from(value == Err(Bad::Refused));
        self.values.push(Reading { target, value, count: None, at: self.replied });
    }

    /// Notes a counter whose tag cannot hold `count` exactly. The tag shows `value`, and the total follows `count`.
    pub fn set_counter(&mut self, target: Target, value: Result<Value, Bad>, count: Number) {
        self.stats.values += 1;
        self.values.push(Reading { target, value, count: Some(count), at: self.replied });
    }

    /// Notes in how many bits the machine keeps a counter: 8, 16, 32, or 64 for one that never wraps.
    pub fn set_counter_bits(&mut self, tag: usize, bits: u8) {
        self.counter_bits.push((tag, bits));
    }

    /// For a source that is told only of changes: every value it has handed in still holds now.
    pub fn confirm(&mut self) {
        self.confirmed = true;
    }

    /// Notes that all tags have been read once more, which should take no longer than `poll`.
    pub fn cycle_done(&mut self, took: Duration, poll: Duration) {
        self.stats.cycles += 1;
        self.stats.cycle = Some(took);
        self.stats.overruns += u64::from(took > poll);
    }

    /// Drops what a failed link had read.
    pub fn fail(&mut self, failure: Failure) {
        self.values.clear();
        self.counter_bits.clear();
        self.stats.failures[failure as usize] += 1;
        self.stats.late_replies += u64::from(failure == Failure::Timeout);
        self.stats.last_failure = Some(failure);
    }
}
