//! When a connection can take its next request, and when it has to be replaced first.
//!
//! A device may hang up after a number of replies. A read that runs into that is simply sent again, but a write would be
//! lost. So the number is learnt, and the connection is then replaced in good time.

use std::time::{Duration, Instant};

use humantime::format_duration;

use crate::{Finding, Timing};

/// So many connections in a row must end after the same number of replies.
const ENDS_TO_BE_SURE: u8 = 3;
/// So many requests must be missed straight after connecting, once one has been answered after a pause.
const MISSES_TO_BE_SURE: u8 = 2;

/// Whether a device needs more time after connecting than `connect_pause` gives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum WarmUp {
    /// It has never answered, on this many connections.
    Unknown(u32),
    /// This unit has answered after a longer pause. That may be chance, so it is asked without one again.
    Checking {
        pause: Duration,
        unit: u8,
        misses: u8,
    },
    Needed(Duration),
    NotNeeded,
}

pub struct Pacing {
    /// On the present connection.
    replies: usize,
    /// What was added to `connect_pause` for it.
    added_pause: Duration,
    must_be_replaced: bool,
    ready_at: Option<Instant>,
    last_reply: Option<Instant>,
    /// After how many replies the device closed the last connection, until the next one shows that it still answers.
    closed_after: Option<usize>,
    /// After how many replies it has closed connections, and how many in a row.
    ends: (usize, u8),
    /// After how many replies it is known to hang up.
    lifetime: Option<usize>,
    warm_up: WarmUp,
    /// As it was configured while the warm-up was learnt.
    connect_pause: Duration,
    pub findings: Vec<Finding>,
}

impl Default for Pacing {
    fn default() -> Self {
        Self {
            replies: 0,
            added_pause: Duration::ZERO,
            must_be_replaced: false,
            ready_at: None,
            last_reply: None,
            closed_after: None,
            ends: (0, 0),
            lifetime: None,
            warm_up: WarmUp::Unknown(0),
            connect_pause: Duration::ZERO,
            findings: Vec::new(),
        }
    }
}

impl Pacing {
    pub fn connected(&mut self, timing: &Timing, now: Instant) {
        if matches!(self.warm_up, WarmUp::Needed(_)) && timing.connect_pause > self.connect_pause {
            self.warm_up = WarmUp::NotNeeded;
        }
        self.added_pause = match self.warm_up {
            WarmUp::Unknown(2) => Duration::from_secs(2),
            WarmUp::Unknown(silent) if silent % 10 == 5 => Duration::from_secs(5),
            WarmUp::Needed(pause) => pause,
            _ => Duration::ZERO,
        };
        self.replies = 0;
        self.must_be_replaced = false;
        self.ready_at = self.ready_at.max(Some(now + timing.connect_pause + self.added_pause));
    }

    /// When a request may leave. On a shared connection, both the unit that spoke last and the next one get their pause.
    pub fn ready_at(&self, timing: &Timing) -> Option<Instant> {
        self.ready_at.max(self.last_reply.map(|last| last + timing.request_pause))
    }

    /// How many more requests the connection takes.
    pub fn room(&self) -> usize {
        match self.lifetime {
            _ if self.must_be_replaced => 0,
            Some(lifetime) => lifetime.saturating_sub(self.replies),
            None => usize::MAX,
        }
    }

    /// `count` replies have come from `unit`.
    pub fn replied(&mut self, unit: u8, count: usize, timing: &Timing, now: Instant) {
        self.replies = self.replies.saturating_add(count);
        self.last_reply = Some(now);
        self.ready_at = Some(now + timing.request_pause);
        if let Some(replies) = self.closed_after.take() {
            self.note_end(replies);
        }
        self.warm_up = match self.warm_up {
            WarmUp::Unknown(_) if !self.added_pause.is_zero() => {
                self.must_be_replaced = true;
                WarmUp::Checking { pause: self.added_pause, unit, misses: 0 }
            }
            WarmUp::Needed(pause) => WarmUp::Needed(pause),
            _ => WarmUp::NotNeeded,
        };
    }

    fn note_end(&mut self, replies: usize) {
        self.ends = (replies, if self.ends.0 == replies { self.ends.1.saturating_add(1) } else { 1 });
        if self.ends.1 == ENDS_TO_BE_SURE {
            self.lifetime = Some(replies);
            let after = if replies == 1 { "each reply".to_owned() } else { format!("{replies} replies") };
            let evidence = format!("the machine hangs up after {after}, so the gateway connects anew each time");
            let advice = "if it has a setting that keeps the connection open, reading gets faster";
            self.findings.push(Finding::note("hangs_up", evidence, advice));
        }
    }

    /// The device has closed the connection. Returns whether that may be its way, and no fault of the last request.
    pub fn closed(&mut self) -> bool {
        self.closed_after = Some(self.replies).filter(|replies| *replies > 0);
        if self.closed_after.is_none() {
            self.ends = (0, 0);
        }
        self.closed_after.is_some()
    }

    /// A request to `unit` has got no reply, and the connection is given up.
    pub fn timed_out(&mut self, unit: u8, timing: &Timing) {
        self.warm_up = match self.warm_up {
            WarmUp::Unknown(silent) => WarmUp::Unknown(silent.saturating_add(1)),
            WarmUp::Checking { unit: answered, .. } if answered != unit => self.warm_up,
            WarmUp::Checking { pause, misses, .. } if misses + 1 < MISSES_TO_BE_SURE => {
                WarmUp::Checking { pause, unit, misses: misses + 1 }
            }
            WarmUp::Checking { pause, .. } => {
                self.connect_pause = timing.connect_pause;
                let evidence =
                    "the machine misses a request that comes straight after connecting, and answers a later one";
                let fix = format!("connect_pause = \"{}\"", format_duration(timing.connect_pause + pause));
                self.findings.push(Finding::new("needs_connect_pause", None, evidence, fix));
                WarmUp::Needed(pause)
            }
            settled => settled,
        };
    }

    /// What a new connection costs beyond `connect_pause`.
    pub fn learnt_pause(&self) -> Duration {
        match self.warm_up {
            WarmUp::Checking { pause, .. } | WarmUp::Needed(pause) => pause,
            WarmUp::Unknown(_) | WarmUp::NotNeeded => Duration::ZERO,
        }
    }
}
