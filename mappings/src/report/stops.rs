//! Groups a machine's intervals into stops: one reason, from slowing down to running again.

use packgate_protocols::packml::State;

use super::{Interval, LossTable, Micros, Period, SECOND};

/// A state this short is a step on the way into or out of a stop.
const PASSING: Micros = 10 * SECOND;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Reason {
    Starved,
    Blocked,
    /// The machine itself, or whoever commands it.
    Own,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Stop<'a> {
    pub reason: Reason,
    /// The first fault code shown.
    pub fault: Option<i32>,
    pub period: Period,
    /// Whether the machine was seen to run again at its end.
    pub resumed: bool,
    /// Never empty.
    pub intervals: &'a [Interval],
}

impl Stop<'_> {
    /// The first interval in which the machine stood, and was not on its way there.
    pub(super) fn standstill(&self) -> &Interval {
        self.intervals.iter().find(|it| it.activity.state.leads_to().is_none()).unwrap_or(&self.intervals[0])
    }

    /// The time that it lost within `period`, if any, after 1 if its loss began there or else 0.
    pub(super) fn loss(&self, period: Period, table: &LossTable) -> Option<(u64, Micros)> {
        let mut losses = self.intervals.iter().filter(|it| table.category(&it.activity).is_loss()).peekable();
        let began = period.contains(losses.peek()?.period.start);
        let time = losses.map(|it| it.period.within(period).length()).sum();
        (time > 0).then_some((began.into(), time))
    }

    fn goes_on_with(&self, next: &Interval, reason: Reason) -> bool {
        let last = &self.intervals[self.intervals.len() - 1];
        if last.period.end != next.period.start {
            // A stop that looks the same on both sides of a gap is not counted twice.
            return (last.activity, last.fault) == (next.activity, next.fault);
        }
        let passing = next.activity.state.leads_to().is_some() || next.period.length() <= PASSING;
        self.reason == reason
            && match (reason, self.fault, next.fault) {
                (Reason::Own, None, Some(_)) => self.period.length() <= PASSING,
                (Reason::Own, Some(_), None) => passing,
                (Reason::Own, fault, next) => fault == next,
                _ => true,
            }
    }
}

fn waiting(interval: &Interval) -> Option<Reason> {
    let activity = &interval.activity;
    let suspended = matches!(activity.state, State::Suspending | State::Suspended | State::Unsuspending);
    let reason = activity.blocked.then_some(Reason::Blocked).or(activity.starved.then_some(Reason::Starved));
    reason.filter(|_| suspended)
}

pub(super) fn stops(intervals: &[Interval]) -> Vec<Stop<'_>> {
    let mut stops = Vec::<Stop>::new();
    let mut first = None;
    for (index, interval) in intervals.iter().enumerate() {
        let beside = match interval.activity.state {
            State::Execute => {
                if let Some(stop) = stops.last_mut().filter(|stop| stop.period.end == interval.period.start) {
                    stop.resumed = true;
                }
                first = None;
                continue;
            }
            State::Suspending => intervals.get(index + 1),
            State::Unsuspending => intervals[..index].last(),
            _ => None,
        };
        let reason = waiting(interval).or_else(|| waiting(beside?)).unwrap_or(Reason::Own);
        match (first, stops.last_mut()) {
            (Some(first), Some(stop)) if stop.goes_on_with(interval, reason) => {
                stop.intervals = &intervals[first..=index];
                stop.period.end = interval.period.end;
                stop.fault = stop.fault.or(interval.fault);
            }
            _ => {
                first = Some(index);
                let fault = interval.fault;
                let period = interval.period;
                stops.push(Stop { reason, fault, period, resumed: false, intervals: &intervals[index..=index] });
            }
        }
    }
    stops
}
