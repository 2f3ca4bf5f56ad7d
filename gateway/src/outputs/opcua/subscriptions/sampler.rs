//! Decides which readings of an attribute a client is told (OPC 10000-4, 5.13.1.2 and 7.22.2).

use std::time::{Duration, Instant};

use opcua::types::{DataChangeFilter, DataChangeTrigger, DataValue, DateTime, StatusCode, TimestampsToReturn, Variant};

use crate::outputs::opcua::budget;
use crate::outputs::opcua::nodes::{Reading, Target, stamped};

/// A reading, with the width of its variable's EURange if that is known.
pub(crate) struct Sampled {
    pub reading: Reading,
    pub span: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Deadband {
    None,
    Absolute(f64),
    Percent(f64),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct ChangeFilter {
    pub trigger: DataChangeTrigger,
    pub deadband: Deadband,
}

impl Default for ChangeFilter {
    fn default() -> Self {
        Self { trigger: DataChangeTrigger::StatusValue, deadband: Deadband::None }
    }
}

impl ChangeFilter {
    pub(crate) fn parse(filter: &DataChangeFilter) -> Result<Self, StatusCode> {
        let value = filter.deadband_value;
        let deadband = match filter.deadband_type {
            0 => Deadband::None,
            1 if value >= 0.0 => Deadband::Absolute(value),
            2 if (0.0..=100.0).contains(&value) => Deadband::Percent(value),
            _ => return Err(StatusCode::BadDeadbandFilterInvalid),
        };
        Ok(Self { trigger: filter.trigger, deadband })
    }
}

/// What is kept of the last value that was queued.
#[derive(Debug, PartialEq)]
enum Kept {
    Bad(StatusCode),
    Whole(Variant),
    Fingerprint(u64),
}

struct Last {
    value: Kept,
    time: DateTime,
    /// The last EURange that was known.
    span: Option<f64>,
}

pub(crate) struct Sampler {
    pub target: Target,
    pub interval: Duration,
    pub filter: ChangeFilter,
    pub timestamps: TimestampsToReturn,
    /// `None` if the next reading is told whatever it is.
    last: Option<Last>,
    /// When the last sample was due.
    sampled: Instant,
    /// A change waits for the interval to pass.
    is_held: bool,
}

pub(super) enum Verdict {
    Unchanged,
    WaitUntil(Instant),
    Tell(DataValue),
}

impl Sampler {
    pub(crate) fn new(target: Target, now: Instant) -> Self {
        let (filter, timestamps) = (ChangeFilter::default(), TimestampsToReturn::Both);
        Self { target, interval: Duration::ZERO, filter, timestamps, last: None, sampled: now, is_held: false }
    }

    pub(super) fn forget(&mut self) {
        self.last = None;
        self.is_held = false;
    }

    /// A change is told at once, unless the last one was less than an interval ago.
    pub(super) fn judge(&mut self, Sampled { reading, span }: Sampled, now: Instant, clock: DateTime) -> Verdict {
        let kept = match &reading.value {
            Err(status) => Kept::Bad(*status),
            Ok(value) if self.filter.deadband != Deadband::None || budget::weight(value) == 0 => {
                Kept::Whole(value.clone())
            }
            Ok(value) => Kept::Fingerprint(budget::fingerprint(value)),
        };
        let known_span = self.last.as_ref().and_then(|last| last.span);
        let has_new_meaning = known_span.zip(span).is_some_and(|(old, new)| old != new);
        if let Some(last) = &mut self.last {
            last.span = last.span.or(span);
            if !has_new_meaning && !self.filter.passes(last, &kept, reading.time, span) {
                self.is_held = false;
                return Verdict::Unchanged;
            }
            if now < self.sampled + self.interval {
                self.is_held = true;
                return Verdict::WaitUntil(self.sampled + self.interval);
            }
        }
        // Counting on from when it was due keeps a late timer from adding up to a lost sample.
        self.sampled = if std::mem::take(&mut self.is_held) { self.sampled + self.interval } else { now };
        self.last = Some(Last { value: kept, time: reading.time, span: span.or(known_span) });
        let mut value = stamped(self.target.data_value(reading), self.timestamps, clock);
        if has_new_meaning {
            value.status = Some(value.status().set_semantics_changed(true));
        }
        Verdict::Tell(value)
    }
}

impl ChangeFilter {
    fn passes(&self, last: &Last, new: &Kept, time: DateTime, span: Option<f64>) -> bool {
        let band = match self.deadband {
            Deadband::None => None,
            Deadband::Absolute(band) => Some(band),
            // Without a range, no change is small.
            Deadband::Percent(percent) => Some(span.map_or(0.0, |span| span * percent / 100.0)),
        };
        match (&last.value, new, band) {
            (old @ Kept::Bad(_), new, _) | (old, new @ Kept::Bad(_), _) => old != new,
            _ if self.trigger == DataChangeTrigger::Status => false,
            (Kept::Whole(old), Kept::Whole(new), Some(band)) => leaves_band(old, new, band),
            (old, new, _) => old != new || self.trigger == DataChangeTrigger::StatusValueTimestamp && last.time != time,
        }
    }
}

fn leaves_band(old: &Variant, new: &Variant, band: f64) -> bool {
    let distance = match (old, new) {
        (Variant::Array(old), Variant::Array(new)) if old.values.len() == new.values.len() => {
            return old.values.iter().zip(&new.values).any(|(old, new)| leaves_band(old, new, band));
        }
        // A float cannot tell large integers apart.
        (Variant::Int64(old), Variant::Int64(new)) => Some(old.abs_diff(*new) as f64),
        (Variant::UInt64(old), Variant::UInt64(new)) => Some(old.abs_diff(*new) as f64),
        _ => old.as_f64().zip(new.as_f64()).map(|(old, new)| (old - new).abs()),
    };
    distance.map_or(old != new, |distance| distance > band)
}
