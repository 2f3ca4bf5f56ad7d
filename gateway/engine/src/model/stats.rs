//! The health of a machine's link, and what looks wrong with its values.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Why a request or a link failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Failure {
    /// No connection could be made.
    Connect,
    Timeout,
    /// The connection was closed or broke.
    Closed,
    /// What came was not the protocol.
    Garbage,
    /// The machine answered with an error; the link stays.
    Refused,
}

impl Failure {
    pub const ALL: [Self; 5] = [Self::Connect, Self::Timeout, Self::Closed, Self::Garbage, Self::Refused];

    pub fn name(self) -> &'static str {
        match self {
            Self::Connect => "connect",
            Self::Timeout => "timeout",
            Self::Closed => "closed",
            Self::Garbage => "garbage",
            Self::Refused => "refused",
        }
    }
}

/// A histogram of the time from request to reply. Pipelined requests count as one.
#[derive(Debug, Clone, Copy, Default)]
pub struct Latency {
    /// For each of `BOUNDS`, the exchanges above the bound before it and up to it. Not cumulative.
    pub buckets: [u64; Self::BOUNDS.len()],
    pub count: u64,
    pub sum: Duration,
}

impl Latency {
    /// In seconds.
    pub const BOUNDS: [f64; 8] = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0];

    pub(crate) fn observe(&mut self, latency: Duration) {
        if let Some(bucket) = Self::BOUNDS.iter().position(|bound| latency.as_secs_f64() <= *bound) {
            self.buckets[bucket] += 1;
        }
        self.count += 1;
        self.sum += latency;
    }
}

/// Counted since the machine was configured.
#[derive(Debug, Clone, Copy, Default)]
pub struct LinkStats {
    pub latency: Latency,
    /// Values received, good or bad.
    pub values: u64,
    /// Finished cycles through all tags.
    pub cycles: u64,
    /// How long the last one took.
    pub cycle: Option<Duration>,
    /// Cycles that took longer than `poll`.
    pub overruns: u64,
    /// In the order of [`Failure::ALL`].
    pub failures: [u64; Failure::ALL.len()],
    /// What ended the last link, or the last attempt at one.
    pub last_failure: Option<Failure>,
    /// Timeouts that a longer `timeout` might have spared. Those of a read that is never answered are not among them.
    pub late_replies: u64,
    /// Connections made; all but the first are reconnects.
    pub connections: u64,
    /// Times that the machine's task panicked and was started again.
    pub restarts: u64,
    /// Rises of a counter that were too large to count.
    pub counter_jumps: u64,
}

const NO_FIX: &str = "none is needed";

/// A warning about a machine's values or link. It is given once for each kind and tag.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    /// A fixed word such as `unknown_state`.
    pub kind: String,
    pub tag: Option<String>,
    /// What was seen.
    pub evidence: String,
    /// The configuration that mends it, or what else to do.
    pub fix: String,
}

impl Finding {
    pub fn new(kind: &str, tag: Option<&str>, evidence: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { kind: kind.to_owned(), tag: tag.map(str::to_owned), evidence: evidence.into(), fix: fix.into() }
    }

    /// A quirk that the gateway copes with by itself.
    pub fn note(kind: &str, evidence: impl Into<String>, advice: &str) -> Self {
        Self::new(kind, None, evidence, format!("{NO_FIX}; {advice}"))
    }

    pub fn needs_fix(&self) -> bool {
        !self.fix.starts_with(NO_FIX)
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(tag) = &self.tag {
            write!(f, "{tag}: ")?;
        }
        write!(f, "{}. Fix: {}", self.evidence, self.fix)
    }
}
