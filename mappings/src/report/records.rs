//! What reports are made from.

use crate::{Activity, Counts};

/// A length of time in microseconds, or a moment as the time since 1970 (UTC).
pub type Micros = i64;

/// A second.
pub const SECOND: Micros = 1_000_000;
/// A minute.
pub const MINUTE: Micros = 60 * SECOND;
/// An hour.
pub const HOUR: Micros = 60 * MINUTE;

/// From `start` up to, but not including, `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Period {
    /// Its first moment.
    pub start: Micros,
    /// The first moment after it.
    pub end: Micros,
}

impl Period {
    /// It is empty unless `end` is after `start`.
    pub fn new(start: Micros, end: Micros) -> Self {
        Self { start, end }
    }

    /// Never negative.
    pub fn length(self) -> Micros {
        (self.end - self.start).max(0)
    }

    /// Whether it holds no moment.
    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }

    /// Whether it holds this moment.
    pub fn contains(self, time: Micros) -> bool {
        (self.start..self.end).contains(&time)
    }

    /// The part of it that lies in `other`.
    pub fn within(self, other: Self) -> Self {
        Self::new(self.start.max(other.start), self.end.min(other.end))
    }
}

/// A time in which a machine did one thing. In a list they are in order, and time between them has no data.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Interval {
    /// When.
    pub period: Period,
    /// What.
    pub activity: Activity,
    /// The first fault code shown in it.
    pub fault: Option<i32>,
}

/// What was counted between two readings. A count is `None` if its counter was not being read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct CountSpan {
    /// When.
    pub period: Period,
    /// Items.
    pub counts: Counts,
    /// Items a minute.
    pub design_speed: Option<f64>,
    /// The items were made while there was no data, and are booked at the moment when it came back.
    pub gap: bool,
}

impl CountSpan {
    /// Whether nothing was counted.
    pub fn is_idle(&self) -> bool {
        self.counts.each().into_iter().flatten().all(|count| count == 0.0)
    }

    /// Takes in the span that follows, if nothing but the time of each item is lost by that.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let known = |span: &Self| span.counts.each().map(|count| count.is_some());
        let alike = self.period.end == next.period.start
            && !(self.gap || next.gap)
            && self.design_speed == next.design_speed
            && known(self) == known(next);
        if alike {
            self.period.end = next.period.end;
            self.counts.add(next.counts, 1.0);
        }
        alike
    }
}

impl Counts {
    /// Processed, defective and good.
    pub fn each(self) -> [Option<f64>; 3] {
        [self.processed, self.defective, self.good]
    }

    /// The reverse of [`Self::each`].
    pub fn from_each([processed, defective, good]: [Option<f64>; 3]) -> Self {
        Self { processed, defective, good }
    }

    /// Processed: as counted, or else good and defective together.
    pub fn total(self) -> Option<f64> {
        self.processed.or_else(|| Some(self.good? + self.defective?))
    }

    /// What was processed and is not good. A good counter decides, since items can be lost without being rejected.
    /// It is negative where more items left the machine than went in.
    pub fn not_good(self) -> Option<f64> {
        let by_good_counter = || Some(self.total()? - self.good?);
        by_good_counter().or(self.defective)
    }

    /// Processed, defective and good in whole items, each worked out from the others where need be.
    pub fn items(self) -> [Option<u64>; 3] {
        let whole = Self::from_each(self.each().map(|count| count.map(f64::round)));
        let good = whole.good.or_else(|| Some(whole.processed? - whole.defective?));
        [whole.total(), whole.rejects().map(|(count, _)| count), good].map(|count| count.map(|count| count as u64))
    }

    /// Adds a share of `other`. What either of them knows is known.
    pub fn add(&mut self, other: Self, share: f64) {
        for (sum, count) in [&mut self.processed, &mut self.defective, &mut self.good].into_iter().zip(other.each()) {
            if let Some(count) = count {
                *sum.get_or_insert(0.0) += count * share;
            }
        }
    }
}
