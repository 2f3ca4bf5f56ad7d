//! Who gets a connection that several units share, when some of them may be silent.
//!
//! A silent unit holds the connection for a whole timeout. So a Stop and the end of a pulse go first, a unit that is
//! known to answer gets a turn after each timeout, and units that are known to be silent get half of the time at most.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use crate::Priority;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum LastRequest {
    /// With the number of timeouts that the bus had had by then.
    Answered(u64),
    Unanswered,
}

#[derive(Debug, PartialEq, Eq)]
pub enum BusChoice {
    /// The one at this place in the queue.
    Waiter(usize),
    /// Only silent units are waiting, and it is not their turn before this time.
    NotBefore(Instant),
    Nobody,
}

#[derive(Debug, Default)]
pub struct BusArbiter {
    units: HashMap<u8, LastRequest>,
    timeouts: u64,
    /// Until then the bus is kept for the units that answer.
    reserved_until: Option<Instant>,
}

impl BusArbiter {
    pub fn answered(&mut self, unit: u8) {
        self.units.insert(unit, LastRequest::Answered(self.timeouts));
    }

    /// A request to `unit` has held the bus for `took`, and got no answer from it.
    pub fn unanswered(&mut self, unit: u8, took: Duration, now: Instant) {
        self.units.insert(unit, LastRequest::Unanswered);
        self.timeouts += 1;
        let any_answers = self.units.values().any(|last| *last != LastRequest::Unanswered);
        self.reserved_until = any_answers.then(|| now + took);
    }

    /// `waiting` holds each waiter's unit and what it has to do, in the order of asking.
    pub fn choose(&self, waiting: impl IntoIterator<Item = (u8, Priority)>, now: Instant) -> BusChoice {
        let reserved_until = self.reserved_until.filter(|until| now < *until);
        let mut choice = BusChoice::Nobody;
        let mut best = None;
        for (position, (unit, priority)) in waiting.into_iter().enumerate() {
            let rank = match (self.units.get(&unit), reserved_until) {
                (Some(LastRequest::Unanswered), Some(until)) => {
                    if best.is_none() {
                        choice = BusChoice::NotBefore(until);
                    }
                    continue;
                }
                (Some(LastRequest::Unanswered), None) => (Priority::Normal, false),
                (Some(LastRequest::Answered(timeouts)), _) => (priority, timeouts + 1 == self.timeouts),
                (None, _) => (priority, false),
            };
            if Some(rank) > best {
                best = Some(rank);
                choice = BusChoice::Waiter(position);
            }
        }
        choice
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Priority::{Normal, PulseEnd, Stop};

    const TIMEOUT: Duration = Duration::from_secs(1);

    fn all_answering() -> BusArbiter {
        let mut arbiter = BusArbiter::default();
        (1..=4).for_each(|unit| arbiter.answered(unit));
        arbiter
    }

    #[test]
    fn a_stop_goes_first_then_the_end_of_a_pulse_then_the_order_of_asking() {
        let arbiter = all_answering();
        let now = Instant::now();
        assert_eq!(arbiter.choose([(1, Normal), (2, PulseEnd), (3, Stop), (4, Stop)], now), BusChoice::Waiter(2));
        assert_eq!(arbiter.choose([(1, Normal), (2, PulseEnd)], now), BusChoice::Waiter(1));
        assert_eq!(arbiter.choose([(4, Normal), (2, Normal)], now), BusChoice::Waiter(0));
        assert_eq!(arbiter.choose([], now), BusChoice::Nobody);
    }

    #[test]
    fn a_unit_that_has_answered_since_the_trouble_began_gets_a_turn_after_each_timeout() {
        let mut arbiter = all_answering();
        let now = Instant::now();
        arbiter.unanswered(2, TIMEOUT, now);
        arbiter.answered(1);
        assert_eq!(arbiter.choose([(3, Normal), (4, Normal), (1, Normal)], now), BusChoice::Waiter(0));
        arbiter.unanswered(3, TIMEOUT, now);
        assert_eq!(arbiter.choose([(4, Normal), (1, Normal)], now), BusChoice::Waiter(1));
    }

    #[test]
    fn silent_units_leave_half_of_the_time_to_the_others_whatever_they_owe() {
        let mut arbiter = all_answering();
        let now = Instant::now();
        arbiter.unanswered(2, TIMEOUT, now);
        assert_eq!(arbiter.choose([(2, PulseEnd)], now), BusChoice::NotBefore(now + TIMEOUT));
        assert_eq!(arbiter.choose([(2, PulseEnd), (1, Normal)], now), BusChoice::Waiter(1));
        arbiter.answered(1);
        assert_eq!(arbiter.choose([(2, Normal), (1, Normal)], now + TIMEOUT), BusChoice::Waiter(0));
    }

    #[test]
    fn a_silent_unit_does_not_wait_when_no_other_answers() {
        let mut arbiter = BusArbiter::default();
        let now = Instant::now();
        arbiter.unanswered(1, TIMEOUT, now);
        assert_eq!(arbiter.choose([(1, Normal)], now), BusChoice::Waiter(0));
    }
}
