//! Turns a machine's totals into spans of counts, and tells what was made in a gap from what was seen being made.

use packgate_mappings::Counts;
use packgate_mappings::report::{CountSpan, MINUTE, Micros, Period};

/// Readings further apart than this have a gap between them.
pub(crate) const LONGEST_SPAN: Micros = 5 * MINUTE;
/// No span starts longer ago than this. A reading is believed only some readings after it was taken.
pub(crate) const LONGEST_DELAY: Micros = 4 * LONGEST_SPAN;

/// What a snapshot says about production.
pub(super) struct Reading {
    pub time: Micros,
    pub totals: Counts,
    /// Up to when each of the three counters is believed; `None` unless it has been read without a break.
    pub read_at: [Option<Micros>; 3],
    pub design_speed: Option<f64>,
}

pub(super) struct Meter {
    /// The totals that the spans so far add up to.
    booked: Counts,
    /// The end of the last span.
    reached: Micros,
    /// Which counters have been good without a break.
    followed: [bool; 3],
    spans: Vec<CountSpan>,
}

impl Meter {
    pub(super) fn new(booked: Counts) -> Self {
        Self { booked, reached: 0, followed: [false; 3], spans: Vec::new() }
    }

    /// What is counted from now until the next reading was made in a gap.
    pub(super) fn interrupt(&mut self) {
        self.followed = [false; 3];
    }

    pub(super) fn take(&mut self, Reading { time, totals, read_at, design_speed }: Reading) {
        let added = totals.since(std::mem::replace(&mut self.booked, totals)).each();
        // Performance is of the processed items, so a span must not reach beyond what is known of them.
        let read = read_at[0].or(read_at.into_iter().flatten().max());
        let earliest = time - LONGEST_DELAY;
        let end = read.unwrap_or(time).max(self.reached).max(earliest);
        let followed = std::mem::replace(&mut self.followed, read_at.map(|time| time.is_some()));
        let is_unbroken = end - self.reached <= LONGEST_SPAN && self.reached >= earliest;
        let followed = followed.map(|followed| followed && is_unbroken);
        let span = |start, end: Micros, gap: bool| CountSpan {
            period: Period::new(start, end.max(start + 1)),
            counts: Counts::from_each(std::array::from_fn(|index| added[index].filter(|_| followed[index] != gap))),
            design_speed,
            gap,
        };
        let seen = span(self.reached, end, false);
        if !seen.is_idle() || followed.contains(&true) && read > Some(self.reached) {
            self.push(seen);
        } else if read.is_some() {
            self.reached = end;
        }
        let missed = span(self.reached.max(end), end, true);
        if !missed.is_idle() {
            self.push(missed);
        }
    }

    /// A start or a stop of the counting is kept apart, so that short periods come out right.
    fn push(&mut self, span: CountSpan) {
        self.reached = span.period.end;
        if !self.spans.last_mut().is_some_and(|last| last.is_idle() == span.is_idle() && last.absorb(&span)) {
            self.spans.push(span);
        }
    }

    pub(super) fn drain(&mut self) -> impl Iterator<Item = CountSpan> {
        self.spans.drain(..)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each reading is a time, the totals of processed and defective, and whether each is good.
    fn spans(readings: &[(Micros, [f64; 2], [bool; 2])]) -> Vec<(Micros, [Option<f64>; 2], bool)> {
        let mut meter = Meter::new(Counts::from_each([Some(100.0), Some(10.0), None]));
        for &(time, [processed, defective], good) in readings {
            let read_at = [good[0], good[1], false].map(|good| good.then_some(time));
            let totals = Counts::from_each([Some(processed), Some(defective), None]);
            meter.take(Reading { time, totals, read_at, design_speed: None });
        }
        meter.drain().map(|it| (it.period.start, [it.counts.processed, it.counts.defective], it.gap)).collect()
    }

    #[test]
    fn each_counter_catches_up_on_a_gap_by_itself() {
        let spans = spans(&[
            (10, [100.0, 10.0], [false, false]),
            (20, [600.0, 10.0], [true, false]),
            (30, [605.0, 15.0], [true, true]),
            (40, [610.0, 16.0], [true, true]),
            (50, [615.0, 16.0], [true, true]),
            (60, [615.0, 16.0], [true, true]),
        ]);
        let expected = [
            (20, [Some(500.0), Some(0.0)], true),
            (21, [Some(5.0), None], false),
            (30, [None, Some(5.0)], true),
            (31, [Some(10.0), Some(1.0)], false),
            (50, [Some(0.0), Some(0.0)], false),
        ];
        assert_eq!(spans, expected);
    }

    #[test]
    fn a_span_ends_where_the_processed_counter_is_believed() {
        let mut meter = Meter::new(Counts::from_each([Some(0.0), Some(0.0), None]));
        for (time, processed, believed) in [(10, 0.0, 10), (30, 5.0, 20)] {
            let totals = Counts::from_each([Some(processed), Some(0.0), None]);
            meter.take(Reading { time, totals, read_at: [Some(believed), Some(time), None], design_speed: None });
        }
        assert_eq!(meter.drain().map(|it| it.period).collect::<Vec<_>>(), [Period::new(10, 20)]);
    }

    #[test]
    fn the_last_reading_before_a_loss_is_no_part_of_the_gap() {
        let spans =
            spans(&[(10, [100.0, 10.0], [true; 2]), (20, [105.0, 10.0], [false; 2]), (30, [105.0, 10.0], [false; 2])]);
        assert_eq!(spans, [(10, [Some(5.0), Some(0.0)], false)]);
    }
}
