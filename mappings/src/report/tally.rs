//! The sums of one machine over one period.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use packgate_protocols::packml::State;
use serde::{Deserialize, Serialize};

use super::bursts::burst;
use super::losses::has_mode;
use super::stops::{Reason, stops};
use super::{Category, CountSpan, Interval, LossTable, MINUTE, Micros, Period};
use crate::{Counts, WsState};

/// The number of stops and the time lost, for each cause.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pareto<K>(pub(super) Vec<(K, u64, Micros)>);

impl<K> Default for Pareto<K> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: PartialEq> Pareto<K> {
    pub(super) fn add(&mut self, cause: K, count: u64, time: Micros) {
        match self.0.iter_mut().find(|row| row.0 == cause) {
            Some(row) => (row.1, row.2) = (row.1 + count, row.2 + time),
            None => self.0.push((cause, count, time)),
        }
    }
}

impl<K> Pareto<K> {
    /// The same rows under other causes. Those that come out equal are added up.
    pub fn map<C: PartialEq>(self, convert: impl Fn(K) -> C) -> Pareto<C> {
        let mut converted = Pareto::default();
        self.0.into_iter().for_each(|(cause, count, time)| converted.add(convert(cause), count, time));
        converted
    }
}

impl<K: PartialEq> AddAssign for Pareto<K> {
    fn add_assign(&mut self, other: Self) {
        other.0.into_iter().for_each(|(cause, count, time)| self.add(cause, count, time));
    }
}

/// Everything that a report needs of a period, in a form that adds up.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub(super) time: BTreeMap<Category, Micros>,
    pub(super) states: BTreeMap<State, Micros>,
    pub(super) ws_states: BTreeMap<WsState, Micros>,
    pub(super) time_without_mode: Micros,
    pub(super) failures: u64,
    pub(super) faults: Pareto<Option<i32>>,
    /// All items, also those of unplanned time and of gaps.
    pub counts: Counts,
    pub(super) processed_without_data: f64,
    /// The time that the items of planned time would have taken at the design speed.
    pub(super) ideal_time: f64,
    /// The largest part of `ideal_time` that may come from one step of the counter.
    #[serde(default)]
    pub(super) largest_burst: f64,
    /// The running time for which counts and design speed are known.
    pub(super) rated_time: Option<Micros>,
    /// The items of planned time whose quality is known, and those of them that are not good.
    pub(super) inspected: Option<(f64, f64)>,
}

/// How much of a period has data, is planned, and is running.
#[derive(Default)]
struct Cover {
    data: Micros,
    planned: Micros,
    running: Micros,
}

impl Cover {
    fn of(timeline: &[(Period, Category)], period: Period) -> Self {
        let first = timeline.partition_point(|(it, _)| it.end <= period.start);
        let mut cover = Self::default();
        for (interval, category) in timeline[first..].iter().take_while(|(it, _)| it.start < period.end) {
            let length = interval.within(period).length();
            cover.data += length;
            cover.planned += if *category == Category::Unplanned { 0 } else { length };
            cover.running += if *category == Category::Running { length } else { 0 };
        }
        cover
    }
}

impl Tally {
    /// The sums over `period`. The lists may reach beyond it, and should by a few intervals: a stop that
    /// began earlier is then not counted again.
    pub fn of(period: Period, intervals: &[Interval], spans: &[CountSpan], table: &LossTable) -> Self {
        let mut tally = Self::default();
        let timeline: Vec<_> = intervals.iter().map(|it| (it.period, table.category(&it.activity))).collect();
        for (Interval { activity, .. }, (interval, category)) in intervals.iter().zip(&timeline) {
            let length = interval.within(period).length();
            if length > 0 {
                *tally.time.entry(*category).or_default() += length;
                *tally.states.entry(activity.state).or_default() += length;
                activity.ws_state.into_iter().for_each(|state| *tally.ws_states.entry(state).or_default() += length);
                tally.time_without_mode += if has_mode(activity) { 0 } else { length };
            }
        }
        for stop in stops(intervals) {
            let failure = stop.intervals.iter().find(|it| table.category(&it.activity) == Category::Failure);
            tally.failures += u64::from(failure.is_some_and(|it| period.contains(it.period.start)));
            let faulty = failure.is_some() || stop.reason == Reason::Own && stop.fault.is_some();
            if faulty && let Some((count, time)) = stop.loss(period, table) {
                tally.faults.add(stop.fault, count, time);
            }
        }
        for (index, span) in spans.iter().enumerate().filter(|(_, span)| !span.period.within(period).is_empty()) {
            tally.count(span, burst(spans, index), period, &timeline);
        }
        tally
    }

    /// Puts exact counts, such as an order's own, in place of those that were shared out by time.
    /// Quality follows them, unless it has to leave some of the items out.
    pub fn correct_counts(&mut self, exact: Counts) {
        let is_all = |(items, _): (f64, f64)| self.counts.processed.is_some_and(|all| (all - items).abs() < 0.5);
        if self.inspected.is_some_and(is_all) {
            self.inspected = exact.total().zip(exact.not_good()).or(self.inspected);
        }
        self.counts = exact;
    }

    /// A span's items are spread over its running time, or evenly if it has none.
    fn count(&mut self, span: &CountSpan, burst: f64, period: Period, timeline: &[(Period, Category)]) {
        let inside = span.period.within(period);
        let whole = Cover::of(timeline, span.period);
        let part = Cover::of(timeline, inside);
        let share = |part: Micros, whole: Micros| part as f64 / whole as f64;
        let mut counts = span.counts;
        counts.processed = counts.total();
        if span.gap || whole.data == 0 {
            let all = share(inside.length(), span.period.length());
            self.counts.add(counts, all);
            self.processed_without_data += all * counts.processed.unwrap_or(0.0);
            return;
        }
        let (all, planned) = match whole.running {
            0 => (share(part.data, whole.data), share(part.planned, whole.data)),
            running => (share(part.running, running), share(part.running, running)),
        };
        self.counts.add(counts, all);
        let Some(processed) = counts.processed else { return };
        if let Some(speed) = span.design_speed {
            self.ideal_time += planned * processed / speed * MINUTE as f64;
            self.largest_burst = self.largest_burst.max(planned * burst / speed * MINUTE as f64);
            *self.rated_time.get_or_insert(0) += part.running;
        }
        // Not cut off at 0 here: items inside the machine come out in the next span.
        if let Some(rejects) = counts.not_good() {
            self.inspect((planned * processed, planned * rejects));
        }
    }

    fn inspect(&mut self, (items, rejects): (f64, f64)) {
        let sums = self.inspected.get_or_insert_default();
        *sums = (sums.0 + items, sums.1 + rejects);
    }
}

fn add_times<K: Ord>(sums: &mut BTreeMap<K, Micros>, times: BTreeMap<K, Micros>) {
    times.into_iter().for_each(|(key, time)| *sums.entry(key).or_default() += time);
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        add_times(&mut self.time, other.time);
        add_times(&mut self.states, other.states);
        add_times(&mut self.ws_states, other.ws_states);
        self.time_without_mode += other.time_without_mode;
        self.failures += other.failures;
        self.faults += other.faults;
        self.counts.add(other.counts, 1.0);
        self.processed_without_data += other.processed_without_data;
        self.ideal_time += other.ideal_time;
        self.largest_burst = self.largest_burst.max(other.largest_burst);
        other.rated_time.into_iter().for_each(|time| *self.rated_time.get_or_insert(0) += time);
        other.inspected.into_iter().for_each(|inspected| self.inspect(inspected));
    }
}
