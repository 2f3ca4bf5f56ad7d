//! Who stopped the line: follows each wait of the lead machine through its neighbours to the stops behind it.

use packgate_protocols::packml::State;
use serde::{Deserialize, Serialize};

use super::stops::{Reason, Stop, stops};
use super::wait::Wait;
use super::{Interval, LossTable, Micros, Pareto, Period};
use crate::WsState;

/// No stop is followed through more machines than this.
const MAX_STEPS: usize = 100;

/// Where a stop began.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    /// The machine's place in the line.
    pub machine: usize,
    /// Its fault code.
    pub fault: Option<i32>,
    /// Its state, if it showed no code.
    pub state: Option<State>,
}

/// A line, as far as tracing needs it.
pub struct Flow<F> {
    /// How many machines it has.
    pub machines: usize,
    /// The longest that a stop takes to reach a neighbour.
    pub buffer_delay: Micros,
    /// Gives the intervals of the machine at a place in the line: those of a period, and a few on either side.
    pub intervals: F,
}

/// A cause, and the time from which it holds. It holds until the next one in its list.
type Share = (Micros, Option<Origin>);

impl<E, F: Fn(usize, Period) -> Result<Vec<Interval>, E>> Flow<F> {
    /// The time that the lead machine lost in `period`, by the stops that began it or kept it going; `None` for unknown.
    pub fn causes(&self, lead: usize, period: Period, table: &LossTable) -> Result<Pareto<Option<Origin>>, E> {
        // A wave may turn round once, when a machine that was held up starves its neighbour on restarting.
        let steps = (2 * self.machines).min(MAX_STEPS);
        let mut causes = Pareto::default();
        for stop in stops(&(self.intervals)(lead, period)?) {
            if stop.loss(period, table).is_none() {
                continue;
            }
            // From a moment earlier, to see a cause that takes over just as the period begins.
            let part = stop.period.within(Period::new(period.start.saturating_sub(1), period.end));
            let mut shares = self.shares(lead, &stop, part, steps)?;
            shares.dedup_by_key(|(_, origin)| *origin);
            for (index, &(start, origin)) in shares.iter().enumerate() {
                let end = shares.get(index + 1).map_or(part.end, |next| next.0);
                if let Some((began, time)) = stop.loss(Period::new(start, end).within(period), table) {
                    causes.add(origin, if index == 0 { began } else { 1 }, time);
                }
            }
        }
        Ok(causes)
    }

    /// The causes of a part of a stop, in order. The first holds from the start of that part.
    fn shares(&self, machine: usize, stop: &Stop, part: Period, steps: usize) -> Result<Vec<Share>, E> {
        let standstill = stop.standstill().activity;
        let neighbour = match (stop.reason, standstill.ws_state) {
            (Reason::Own, _) => {
                let state = stop.fault.is_none().then_some(standstill.state);
                return Ok(vec![(part.start, Some(Origin { machine, fault: stop.fault, state }))]);
            }
            // A branch is not part of the line's order.
            (_, Some(WsState::LackBranchLine | WsState::TailbackBranchLine)) => None,
            (Reason::Starved, _) => machine.checked_sub(1),
            (Reason::Blocked, _) => Some(machine + 1),
        };
        let Some(neighbour) = neighbour.filter(|place| *place < self.machines && steps > 0) else {
            return Ok(vec![(part.start, None)]);
        };
        let wait = Wait { stop, buffer_delay: self.buffer_delay };
        let intervals = (self.intervals)(neighbour, wait.reach(part.end))?;
        let mut shares = Vec::new();
        for turn in wait.turns(&intervals) {
            let here = turn.period.within(part);
            if here.is_empty() {
                continue;
            }
            let Some(cause) = turn.cause else {
                shares.push((here.start, None));
                continue;
            };
            let there = nearest_part(cause.period, Period::new(here.start - turn.delay, here.end - turn.delay));
            let found = self.shares(neighbour, &cause, there, steps - 1)?;
            shares.push((here.start, found[0].1));
            shares.extend(found[1..].iter().map(|&(start, origin)| (start + turn.delay, origin)));
        }
        Ok(shares)
    }
}

/// The part of `whole` that lies in `wanted`, or else its first or last moment.
fn nearest_part(whole: Period, wanted: Period) -> Period {
    let start = wanted.start.min(whole.end - 1).max(whole.start);
    Period::new(start, wanted.end.min(whole.end).max(start + 1))
}
