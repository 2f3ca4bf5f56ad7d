//! Who stopped the line: follows each wait of the lead machine through its neighbours to where it began.

use packgate_protocols::packml::State;
use serde::{Deserialize, Serialize};

use super::stops::{Reason, Stop, stops};
use super::{Interval, LossTable, Micros, Pareto, Period, SECOND};
use crate::WsState;

/// Machines are read one after the other, so a cause may be seen this much later than its effect.
const SKEW: Micros = SECOND;
/// No conveyor passes a stop on at once, so the last moments before an effect weigh about the same.
const TRANSIT: Micros = 5 * SECOND;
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

impl<E, F: Fn(usize, Period) -> Result<Vec<Interval>, E>> Flow<F> {
    /// The time that the lead machine lost in `period`, by where each stop began; `None` for unknown.
    pub fn causes(&self, lead: usize, period: Period, table: &LossTable) -> Result<Pareto<Option<Origin>>, E> {
        let mut causes = Pareto::default();
        for stop in stops(&(self.intervals)(lead, period)?) {
            if let Some((count, time)) = stop.loss(period, table) {
                // A wave may turn round once, when a machine that was held up starves its neighbour on restarting.
                causes.add(self.origin(lead, &stop, (2 * self.machines).min(MAX_STEPS))?, count, time);
            }
        }
        Ok(causes)
    }

    fn origin(&self, machine: usize, stop: &Stop, steps: usize) -> Result<Option<Origin>, E> {
        let standstill = stop.standstill().activity;
        let neighbour = match (stop.reason, standstill.ws_state) {
            (Reason::Own, _) => {
                let state = stop.fault.is_none().then_some(standstill.state);
                return Ok(Some(Origin { machine, fault: stop.fault, state }));
            }
            // A branch is not part of the line's order.
            (_, Some(WsState::LackBranchLine | WsState::TailbackBranchLine)) => None,
            (Reason::Starved, _) => machine.checked_sub(1),
            (Reason::Blocked, _) => Some(machine + 1),
        };
        let Some(neighbour) = neighbour.filter(|place| *place < self.machines && steps > 0) else { return Ok(None) };
        let time = stop.period.start;
        let window = Period::new(time - self.buffer_delay, time + SKEW);
        let intervals = (self.intervals)(neighbour, window)?;
        let candidates = stops(&intervals).into_iter().filter(|stop| !stop.period.within(window).is_empty());
        let Some(felt) = candidates.max_by(|a, b| weight(a, time).total_cmp(&weight(b, time))) else { return Ok(None) };
        // Where the neighbour has no data, anything may have happened.
        let since = Period::new(felt.period.end, time);
        let seen: Micros = intervals.iter().map(|it| it.period.within(since).length()).sum();
        if since.length() - seen > SKEW { Ok(None) } else { self.origin(neighbour, &felt, steps - 1) }
    }
}

/// A stop is the likelier cause the longer it had lasted by `time`, and the more recently.
fn weight(stop: &Stop, time: Micros) -> f64 {
    let fading = |moment: Micros| ((TRANSIT + (time - moment).max(0)) as f64).powi(-2);
    fading(stop.period.end) - fading(stop.period.start)
}
