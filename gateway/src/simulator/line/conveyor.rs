//! The buffer between two machines.
//!
//! Bottles travel down it and free places travel up it, both with a delay. A machine that stands
//! still sends a gap each way, and the gap carries the cause. That is how the simulator knows why a
//! machine far away has to wait, without looking at anybody's states.

use std::collections::VecDeque;

use super::Cause;

/// Steps that a bottle, or a free place, takes from one end to the other.
const TRANSIT_STEPS: usize = 50;

/// One direction of a conveyor: of bottles towards their consumer, or of places towards their supplier.
#[derive(Debug)]
pub(super) struct Flow {
    travelling: VecDeque<(u32, Option<Cause>)>,
    /// What has arrived and can be used.
    pub ready: u32,
    /// The cause of the last gap to arrive.
    pub last_gap: Option<Cause>,
}

impl Flow {
    /// As it is while the line runs steadily, at one bottle a step.
    fn steady(ready: u32) -> Self {
        Self { travelling: vec![(1, None); TRANSIT_STEPS].into(), ready, last_gap: None }
    }

    /// Moves on by one step: `count` sets off, with the reason why it is not more.
    pub(super) fn send(&mut self, count: u32, shortfall: Option<Cause>) {
        self.travelling.push_back((count, shortfall));
        if let Some((count, shortfall)) = self.travelling.pop_front() {
            self.ready += count;
            self.last_gap = shortfall.or(self.last_gap);
        }
    }

    #[cfg(test)]
    pub(super) fn total(&self) -> u32 {
        self.ready + self.travelling.iter().map(|(count, _)| count).sum::<u32>()
    }
}

#[derive(Debug)]
pub(super) struct Conveyor {
    pub bottles: Flow,
    pub places: Flow,
}

impl Conveyor {
    /// Conveyors before the lead machine run nearly full and those after it nearly empty, which shields it both ways.
    pub(super) fn new(before_lead: bool) -> Self {
        let (bottles, places) = if before_lead { (150, 70) } else { (60, 160) };
        Self { bottles: Flow::steady(bottles), places: Flow::steady(places) }
    }
}
