//! Follows a machine's counter into a total that never falls. docs/counters.md states the rules for users.
//!
//! `screen` holds each reading back until later ones bear it out or contradict it. `explain` says what a reading
//! that is borne out means, by what `reach` says the machine can have made. `dispute` looks back when a reset leaves no
//! later readings to ask.

mod dispute;
mod explain;
mod reach;
mod screen;
#[cfg(test)]
mod tests;

use std::time::SystemTime;

use packgate_mappings::Width;
use packgate_protocols::Number;
use serde::{Deserialize, Serialize};

use self::reach::Habits;
pub(crate) use self::screen::{Gap, Screen, Settled};
use crate::Elapsed;

/// A reading, before it is believed.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Seen {
    pub value: Number,
    pub at: SystemTime,
    pub elapsed: Elapsed,
    /// The counter could not be read for some time before it.
    pub after_gap: bool,
    /// The counter had given junk not long before it.
    pub after_junk: bool,
}

/// What else is known while a reading is judged.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Context {
    /// Whether it counts the machine's items. Others, such as an energy meter, also count while the machine stands.
    pub is_production: bool,
    /// In counts a second.
    pub design_speed: Option<f64>,
    /// When the machine last showed a new batch.
    pub batch_changed: Option<SystemTime>,
}

/// The last value that was believed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Reading {
    value: Number,
    changed: SystemTime,
    seen: SystemTime,
    /// The machine's [`Elapsed::run_time`] when it changed.
    #[serde(default)]
    run_time: f64,
}

/// Where the counter stood before it left its course, in case it comes back.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Anchor {
    reading: Reading,
    total: f64,
    /// The machine's run time when it left.
    #[serde(default)]
    left: f64,
    /// It left in a gap.
    #[serde(default)]
    was_unseen: bool,
    /// As in its habits until then.
    #[serde(default)]
    resets_with_batch: bool,
}

/// One counter's total, and what is needed to judge its next reading. It is stored as part of a [`crate::Memory`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Counter {
    width: Width,
    total: f64,
    last: Option<Reading>,
    anchor: Option<Anchor>,
    /// What was counted and has turned out not to be made. Later rises pay it off, since the total cannot fall.
    #[serde(default)]
    excess: f64,
    #[serde(default)]
    habits: Habits,
    /// It has been read without a break since its last believed reading.
    #[serde(skip)]
    is_followed: bool,
    /// From the configuration, for a counter in BCD.
    #[serde(skip)]
    pub(crate) decimal_digits: Option<u8>,
    /// From a machine that tells the type of each value. It goes before `width`.
    #[serde(skip)]
    pub(crate) own_bits: Option<u8>,
}

/// How far a counter has counted on, in a form that is shorter to store than all of it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct CounterProgress(Number, f64, f64);

impl Counter {
    /// A counter not yet read.
    pub fn new(width: Width) -> Self {
        Self {
            width,
            total: 0.0,
            last: None,
            anchor: None,
            excess: 0.0,
            habits: Habits::default(),
            is_followed: false,
            decimal_digits: None,
            own_bits: None,
        }
    }

    /// Carries on from an earlier run. If the counter's width has changed, only the total does.
    pub(crate) fn resume(&mut self, earlier: Self) {
        let total = earlier.total;
        *self = if earlier.width == self.width { earlier } else { Self { total, ..Self::new(self.width) } };
        self.is_followed = false;
    }

    /// What was counted since the first reading; `None` before that.
    pub fn total(&self) -> Option<f64> {
        (self.last.is_some() || self.total > 0.0).then_some(self.total)
    }

    /// The last reading that was believed and its time, if the counter has been read without a break since then.
    pub fn followed(&self) -> Option<(Number, SystemTime)> {
        self.last.filter(|_| self.is_followed).map(|last| (last.value, last.seen))
    }

    /// For what it has counted under another machine's name.
    pub(crate) fn add_to_total(&mut self, counts: f64) {
        self.total += counts;
        self.anchor.iter_mut().for_each(|anchor| anchor.total += counts);
    }

    pub(crate) fn interrupt(&mut self) {
        self.is_followed = false;
    }

    /// Whether nothing but [`Self::progress`] is needed to get here from `earlier`.
    pub fn follows_from(&self, earlier: &Self) -> bool {
        (self.width, self.anchor, self.excess) == (earlier.width, earlier.anchor, earlier.excess)
            && self.last.is_some() == earlier.last.is_some()
            && self.habits.is_like(&earlier.habits)
    }

    pub fn progress(&self) -> Option<CounterProgress> {
        self.last.map(|last| CounterProgress(last.value, self.total, last.run_time))
    }

    /// Repeats what [`Self::progress`] gave at the time `seen`.
    pub fn advance(&mut self, CounterProgress(value, total, run_time): CounterProgress, seen: SystemTime) {
        self.last = Some(Reading { value, changed: seen, seen, run_time });
        self.total = total;
    }

    /// Likewise for a history of format 1, which stored a plain rise.
    pub fn rise(&mut self, by: f64, seen: SystemTime) {
        if let Some(last) = self.last {
            self.advance(CounterProgress(last.value.plus(by), self.total + by, last.run_time), seen);
        }
    }

    /// Read as unsigned, a signed overflow is a plain rise.
    fn unsigned(&self, value: Number) -> Number {
        if value < Number::from(0) { value.plus(self.tops().first().copied().unwrap_or(0.0)) } else { value }
    }

    /// Where it may wrap: as an unsigned number, or as a signed one that is kept positive.
    fn tops(&self) -> &'static [f64] {
        match (self.own_bits, self.width) {
            _ if self.decimal_digits == Some(4) => &[10_000.0],
            _ if self.decimal_digits == Some(8) => &[100_000_000.0],
            (Some(8), _) => &[256.0, 128.0],
            (Some(16), _) | (None, Width::Bits16) => &[65_536.0, 32_768.0],
            (Some(32), _) | (None, Width::Bits32) => &[4_294_967_296.0, 2_147_483_648.0],
            (Some(_), _) | (None, Width::Unbounded) => &[],
        }
    }

    /// The way from one value to a lower one over the top, if that is no longer than `limit`.
    fn way_over_top(&self, from: Number, to: Number, limit: impl Fn(f64) -> f64) -> Option<f64> {
        let from = from.to_f64();
        let way = |top: &f64| Some(top - from + to.to_f64()).filter(|way| from < *top && *way <= limit(*top));
        self.tops().iter().find_map(way)
    }
}

fn seconds_between(earlier: SystemTime, later: SystemTime) -> f64 {
    later.duration_since(earlier).unwrap_or_default().as_secs_f64()
}
