//! The model of a bottling line: six machines joined by conveyors.
//!
//! It knows no clock and no socket. The same seed and the same commands give the same run.

mod conveyor;
mod kind;
mod machine;
#[cfg(test)]
mod tests;

use std::time::Duration;

use conveyor::Conveyor;
pub(crate) use kind::Kind;
pub(crate) use machine::{EMERGENCY_STOP, Machine};

/// The simulated time that one [`Line::step`] covers.
pub(crate) const STEP: Duration = Duration::from_millis(100);

/// With faults on, the labeller fails early and for long enough to stop its neighbours, so that there is something to see.
const OPENING_FAULT_AT: Duration = Duration::from_secs(15);
const OPENING_FAULT_FOR: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Options {
    pub seed: u64,
    /// Whether machines fail by themselves.
    pub faults: bool,
    /// Whether machines begin in Execute, or else in Stopped.
    pub autostart: bool,
}

/// What a machine can wait for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    /// Bottles.
    Lack,
    /// Room for its bottles.
    Tailback,
}

/// Where a disturbance began.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cause {
    pub machine: Kind,
    /// Its fault code; 0 if it was stopped, held or slowed by command.
    pub code: u32,
}

/// A stretch of time that a machine spent in Lack or Tailback, with the true cause of its beginning.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Stop {
    pub machine: Kind,
    pub wait: Wait,
    pub start: Duration,
    pub end: Duration,
    pub cause: Option<Cause>,
}

#[derive(Debug)]
pub(crate) struct Line {
    now: Duration,
    opening_fault: bool,
    machines: [Machine; Kind::ALL.len()],
    /// Each follows the machine with the same index.
    conveyors: [Conveyor; Kind::ALL.len() - 1],
    open_stops: [Option<Stop>; Kind::ALL.len()],
}

impl Line {
    pub(crate) fn new(options: Options) -> Self {
        let mut random = fastrand::Rng::with_seed(options.seed);
        Self {
            now: Duration::ZERO,
            opening_fault: options.faults && options.autostart,
            machines: Kind::ALL.map(|kind| Machine::new(kind, &options, random.fork())),
            conveyors: std::array::from_fn(|index| Conveyor::new(Kind::ALL[index] < Kind::LEAD)),
            open_stops: Default::default(),
        }
    }

    /// The simulated time since the start.
    pub(crate) fn now(&self) -> Duration {
        self.now
    }

    pub(crate) fn machine(&self, kind: Kind) -> &Machine {
        &self.machines[kind as usize]
    }

    pub(crate) fn machine_mut(&mut self, kind: Kind) -> &mut Machine {
        &mut self.machines[kind as usize]
    }

    /// Advances by [`STEP`], and returns the stops that ended.
    pub(crate) fn step(&mut self) -> Vec<Stop> {
        self.now += STEP;
        if self.opening_fault && self.now == OPENING_FAULT_AT {
            self.machine_mut(Kind::Labeller).fail(Kind::Labeller.design().faults[0], OPENING_FAULT_FOR);
        }
        let pace = self.machine(Kind::LEAD).set_speed().min(Kind::LEAD.design().speed);
        for (index, machine) in self.machines.iter_mut().enumerate() {
            let (before, after) = self.conveyors.split_at_mut(index);
            let mut infeed = before.last_mut();
            let mut outfeed = after.first_mut();
            let bottles = infeed.as_mut().map(|conveyor| &mut conveyor.bottles);
            let moved = machine.step(bottles, outfeed.as_mut().map(|conveyor| &mut conveyor.places), pace);
            if let Some(infeed) = infeed {
                infeed.places.send(moved.taken, moved.shortfall);
            }
            if let Some(outfeed) = outfeed {
                outfeed.bottles.send(moved.delivered, moved.shortfall);
            }
        }
        self.record_stops()
    }

    fn record_stops(&mut self) -> Vec<Stop> {
        let now = self.now;
        let mut ended = Vec::new();
        for (machine, open) in self.machines.iter().zip(&mut self.open_stops) {
            if open.map(|stop| stop.wait) != machine.waiting() {
                ended.extend(open.map(|stop| Stop { end: now, ..stop }));
                let begin = |wait| Stop { machine: machine.kind, wait, start: now, end: now, cause: machine.cause() };
                *open = machine.waiting().map(begin);
            }
        }
        ended
    }
}
