//! When a connection can take its next request, and when it has to be replaced first.
//!
//! A device may hang up after a number of replies. A read that runs into that is simply sent again, but a write would be
//! lost. So the number is learnt, and the connection is then replaced in good time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use humantime::format_duration;

use super::lateness::Lateness;
use super::request_pause::RequestPause;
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

/// What is learnt of each unit behind the connection.
#[derive(Default)]
struct Unit {
    /// After its own reply, and after another unit's. A device may need either.
    pauses: [RequestPause; 2],
    lateness: Lateness,
    /// How long its late replies took, since its findings were last taken.
    late: Vec<Duration>,
    findings: Vec<Finding>,
}

/// The request that waits for its reply.
#[derive(Clone, Copy)]
struct Request {
    unit: u8,
    /// From the last reply on the connection.
    pause: Duration,
    follows_own_reply: bool,
}

impl Request {
    /// In the order of [`Unit::pauses`].
    fn pauses(self) -> [Option<Duration>; 2] {
        [self.follows_own_reply, !self.follows_own_reply].map(|is_of_kind| is_of_kind.then_some(self.pause))
    }
}

pub struct Pacing {
    units: BTreeMap<u8, Unit>,
    request: Option<Request>,
    /// On the present connection.
    replies: usize,
    /// What was added to `connect_pause` for it.
    added_pause: Duration,
    must_be_replaced: bool,
    ready_at: Option<Instant>,
    /// With its unit.
    last_reply: Option<(Instant, u8)>,
    /// After how many replies the device closed the last connection, until the next one shows that it still answers.
    closed_after: Option<usize>,
    /// After how many replies it has closed connections, and how many in a row.
    ends: (usize, u8),
    /// After how many replies it is known to hang up.
    lifetime: Option<usize>,
    warm_up: WarmUp,
    /// As it was configured while the warm-up was learnt.
    connect_pause: Duration,
    findings: Vec<Finding>,
}

impl Default for Pacing {
    fn default() -> Self {
        Self {
            units: BTreeMap::new(),
            request: None,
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
            WarmUp::Unknown(2) => Duration::from_millis(500),
            WarmUp::Unknown(3) => Duration::from_secs(2),
            WarmUp::Unknown(silent) if silent % 10 == 4 => Duration::from_secs(5),
            WarmUp::Needed(pause) => pause,
            _ => Duration::ZERO,
        };
        self.replies = 0;
        self.must_be_replaced = false;
        self.ready_at = self.ready_at.max(Some(now + timing.connect_pause + self.added_pause));
    }

    /// When a request may leave. On a shared connection, both the unit that spoke last and the next one get their pause.
    pub fn ready_at(&self, unit: u8, timing: &Timing) -> Option<Instant> {
        let pause = timing.request_pause.max(self.learnt_request_pause(unit));
        self.ready_at.max(self.last_reply.map(|(last, _)| last + pause))
    }

    /// A request to `unit` leaves.
    pub fn sent(&mut self, unit: u8, now: Instant) {
        self.request = self.last_reply.map(|(last, spoke)| Request {
            unit,
            pause: now.saturating_duration_since(last),
            follows_own_reply: spoke == unit,
        });
    }

    /// It has been met with silence.
    pub fn missed(&mut self) {
        if let Some(request) = self.request.take() {
            let pauses = self.units.entry(request.unit).or_default().pauses.iter_mut();
            pauses.zip(request.pauses()).for_each(|(learnt, pause)| learnt.missed(pause));
        }
    }

    /// The reply to a request that was missed has been heard after all.
    pub fn came_late(&mut self, unit: u8, took: Duration) {
        let unit = self.units.entry(unit).or_default();
        unit.late.push(took);
        unit.pauses.iter_mut().for_each(RequestPause::came_late);
    }

    /// What has been found of the connection and of this unit, since it was last asked.
    pub fn take_findings(&mut self, unit: u8, timing: &Timing, now: Instant) -> Vec<Finding> {
        if let Some(Unit { lateness, late, findings, .. }) = self.units.get_mut(&unit) {
            self.findings.append(findings);
            self.findings.extend(late.drain(..).filter_map(|took| lateness.note(took, timing, now)));
        }
        std::mem::take(&mut self.findings)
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
        self.last_reply = Some((now, unit));
        let own = self.units.entry(unit).or_default();
        own.lateness.has_been_in_time = true;
        if let Some(request) = self.request.take_if(|request| request.unit == unit) {
            let pauses = own.pauses.iter_mut().zip(request.pauses());
            own.findings.extend(pauses.filter_map(|(learnt, pause)| learnt.answered(pause)));
        }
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

    pub(super) fn is_shared(&self) -> bool {
        self.units.len() > 1
    }

    pub(super) fn learnt_request_pause(&self, unit: u8) -> Duration {
        self.units.get(&unit).map_or(Duration::ZERO, |unit| unit.pauses[0].learnt.max(unit.pauses[1].learnt))
    }

    /// Whether the unit's last miss may be for want of a pause, and so is no lost reply.
    pub(super) fn explains_miss(&self, unit: u8) -> bool {
        matches!(self.warm_up, WarmUp::Checking { .. })
            || self.units.get(&unit).is_some_and(|unit| unit.pauses.iter().any(RequestPause::explains_miss))
    }

    /// What a new connection costs beyond `connect_pause`.
    pub(super) fn learnt_connect_pause(&self) -> Duration {
        match self.warm_up {
            WarmUp::Checking { pause, .. } | WarmUp::Needed(pause) => pause,
            WarmUp::Unknown(_) | WarmUp::NotNeeded => Duration::ZERO,
        }
    }
}
