//! Shares one wait of a machine among the stops of the neighbour that it waits for.

use super::stops::{Reason, Stop, stops};
use super::{Interval, Micros, Period, SECOND};

/// Machines are read one after the other, so a cause may be seen this much later than its effect.
const SKEW: Micros = SECOND;
/// No conveyor passes a stop on at once, so the last moments before an effect weigh about the same.
const TRANSIT: Micros = 5 * SECOND;
/// For this long after the neighbour has stopped again, what it had sent may still end the wait.
const UNDER_WAY: Micros = 30 * SECOND;

/// A stop for Lack or Tailback.
pub(super) struct Wait<'a> {
    pub stop: &'a Stop<'a>,
    pub buffer_delay: Micros,
}

/// A part of a wait, and the neighbour's stop that it is put down to.
pub(super) struct Turn<'a> {
    pub period: Period,
    pub cause: Option<Stop<'a>>,
    /// How much later the waiting machine feels what happens at its neighbour.
    pub delay: Micros,
}

impl Wait<'_> {
    /// The time in which the neighbour's stops bear on the wait up to `end`.
    pub(super) fn reach(&self, end: Micros) -> Period {
        Period::new(self.stop.period.start - self.buffer_delay, end + SKEW)
    }

    /// The parts of the wait, in order and without holes. `intervals` are the neighbour's.
    pub(super) fn turns<'a>(&self, intervals: &'a [Interval]) -> Vec<Turn<'a>> {
        let Period { start, end } = self.stop.period;
        let stops = stops(intervals);
        let first = self.first_cause(&stops);
        // A later stop finds the conveyor drained or filled, so it arrives no slower than the first one did.
        let delay = first.map_or(0, |first| (start - first.period.start).clamp(0, TRANSIT));
        let after = first.map_or(start, |first| first.period.start);
        let later = stops.iter().filter(|stop| stop.period.start > after && self.is_kept_going_by(stop));

        let mut starts = vec![(start, first)];
        starts.extend(later.map(|stop| ((stop.period.start + delay).max(start), Some(*stop))));
        let mut turns = Vec::new();
        for (index, &(from, cause)) in starts.iter().enumerate() {
            let to = starts.get(index + 1).map_or(end, |next| next.0);
            let known = cause.map_or(from, |cause| self.explained_until(&cause, intervals)).min(to).max(from);
            turns.push(Turn { period: Period::new(from, known), cause, delay });
            turns.push(Turn { period: Period::new(known, to), cause: None, delay });
        }
        turns
    }

    fn first_cause<'a>(&self, stops: &[Stop<'a>]) -> Option<Stop<'a>> {
        let time = self.stop.period.start;
        let candidates = stops.iter().filter(|stop| !stop.period.within(self.reach(time)).is_empty());
        candidates.max_by(|a, b| weight(a, time).total_cmp(&weight(b, time))).copied()
    }

    fn is_kept_going_by(&self, other: &Stop) -> bool {
        let wait = self.stop.period;
        let shared = other.period.within(wait);
        // A neighbour that waits for this machine does not hold it up.
        let waits_for_us = other.reason != Reason::Own && other.reason != self.stop.reason;
        let ran_in_spite_of_it = self.stop.resumed && other.period.end > wait.end + SKEW;
        let came_too_late = ran_in_spite_of_it && shared.length() <= UNDER_WAY.min(self.buffer_delay);
        !(shared.is_empty() || waits_for_us || came_too_late)
    }

    /// A stop that is over explains the wait for `buffer_delay` more. Without data, anything may have happened.
    fn explained_until(&self, cause: &Stop, intervals: &[Interval]) -> Micros {
        let limit = cause.period.end.max(self.stop.period.start) + self.buffer_delay;
        let mut seen = cause.period.end;
        let next = intervals.partition_point(|it| it.period.end <= cause.period.end);
        for interval in &intervals[next..] {
            if seen >= limit || interval.period.start > seen + SKEW {
                break;
            }
            seen = interval.period.end;
        }
        limit.min(seen + SKEW)
    }
}

/// A stop is the likelier cause the longer it had lasted by `time`, and the more recently.
fn weight(stop: &Stop, time: Micros) -> f64 {
    let fading = |moment: Micros| ((TRANSIT + (time - moment).max(0)) as f64).powi(-2);
    fading(stop.period.end) - fading(stop.period.start)
}
