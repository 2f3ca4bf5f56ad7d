//! How much a machine can have made since its counter last changed. The thresholds are ours.

use serde::{Deserialize, Serialize};

use super::{Context, Reading, Seen, seconds_between};

/// Counts a second that are assumed without a design speed: a fast can line.
const TYPICAL_SPEED: f64 = 2_000.0 / 60.0;
/// Beyond any machine, but short of junk.
const GENEROUS_SPEED: f64 = 100_000.0 / 60.0;
/// A machine may run this much above its design speed.
const OVERSPEED: f64 = 1.25;
/// Seconds by which a counter and the state may be out of step.
const LAG: f64 = 2.0;
/// The longest time between two readings in which a machine that says it stands is believed to count on.
const LONGEST_RUN_OUT: f64 = 30.0;
/// A counter that has not been seen to move in steps is doubted if it shows more seconds of work at once.
const BURST_TIME: f64 = 10.0;
/// After this many rises, it is known how the counter moves.
const RISES_TO_KNOW: u8 = 20;
/// After this many, it is known that it counts evenly, if it does.
const RISES_TO_BE_EVEN: u8 = 5;
/// The speed is measured over at least this many seconds of running, and this many rises.
const SPEED_WINDOW: f64 = 10.0;
const SPEED_RISES: u32 = 4;
/// What remains of the largest step or speed with each smaller one.
const FADING: f64 = 0.98;

/// How a counter has been seen to move.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Habits {
    /// Counted up to [`RISES_TO_KNOW`].
    rises: u8,
    /// Its largest recent rise from one reading to the next.
    pub step: f64,
    /// Its highest recent speed, in counts a second.
    pub speed: f64,
    /// It was reset at the last change of batch.
    pub resets_with_batch: bool,
    #[serde(skip)]
    window: Window,
    /// By how much its last rise fell short of what the machine can make. It may have been junk that was too low.
    #[serde(skip)]
    pub shortfall: f64,
}

/// The speed that is being measured.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
struct Window {
    rises: u32,
    counts: f64,
    seconds: f64,
}

impl Habits {
    pub(super) fn is_known(&self) -> bool {
        self.rises >= RISES_TO_KNOW
    }

    pub(super) fn learn(&mut self, rise: f64, run_time: f64) {
        self.rises = (self.rises + 1).min(RISES_TO_KNOW);
        self.step = rise.max(FADING * self.step);
        // The first rise holds what was made before first contact.
        if self.rises > 1 && run_time > 0.0 {
            self.window.rises += 1;
            self.window.counts += rise;
            self.window.seconds += run_time;
        }
        if self.window.seconds >= SPEED_WINDOW && self.window.rises >= SPEED_RISES {
            let Window { counts, seconds, .. } = std::mem::take(&mut self.window);
            self.speed = (counts / seconds).max(FADING * self.speed);
        }
    }

    /// Whether `earlier` would judge about as well.
    pub(super) fn is_like(&self, earlier: &Self) -> bool {
        (self.is_known(), self.resets_with_batch) == (earlier.is_known(), earlier.resets_with_batch)
            && self.step <= 2.0 * earlier.step
            && self.speed <= OVERSPEED * earlier.speed
    }
}

/// Limits for a rise, in counts.
#[derive(Debug, Clone, Copy)]
pub(super) struct Reach {
    /// Seconds in which the machine ran or was unseen.
    pub run_time: f64,
    /// What it makes in a second.
    pub speed: f64,
    /// What it makes since the reading before.
    pub run_out: f64,
    /// On course: what it makes in that run time, and one of the counter's steps.
    pub steady: f64,
    /// Counted without a word.
    pub usual: f64,
    /// For a reset or a wrap. A counter that is not known yet may be a minute ahead.
    pub possible: f64,
    /// Counted, but as doubtful.
    pub utmost: f64,
    /// Counted if it keeps happening.
    pub conceivable: f64,
    /// A rise from one reading to the next, however long the counter stood: as this counter moves, and without doubt.
    pub own: f64,
    pub at_once: f64,
    /// Whether it is updated once a minute or once a pallet.
    pub moves_in_steps: bool,
}

impl Reach {
    /// `is_running` tells whether the machine ran, or was unseen, since the reading before `to`.
    pub(super) fn between(from: &Reading, to: &Seen, is_running: bool, habits: &Habits, context: &Context) -> Self {
        let run_time = match context.is_production {
            true => (to.elapsed.run_time - from.run_time).max(0.0),
            false => seconds_between(from.changed, to.at),
        };
        let speed = context.design_speed.unwrap_or(TYPICAL_SPEED).max(habits.speed);
        let made_in = |seconds: f64| OVERSPEED * speed * seconds;
        let since_reading = seconds_between(from.seen, to.at).min(LONGEST_RUN_OUT);
        // A counter of pallets may rise by one at any time.
        let run_out = made_in(since_reading + LAG).max(1.0);
        let steady = if run_time > 0.0 { run_out.max(made_in(run_time + LAG) + habits.step) } else { run_out };
        let minute = made_in(60.0);
        let burst = |speed: f64| (10.0 * speed * (run_time + 60.0)).max(steady + minute);
        let moves_in_steps = habits.step > run_out;
        let usual = match () {
            () if is_running => steady + run_out.min(minute) + habits.shortfall,
            () if moves_in_steps => steady + habits.shortfall,
            () => steady,
        };
        // A counter that has just been counting evenly has nothing to catch up on.
        let is_counting_on = habits.rises >= RISES_TO_BE_EVEN && !to.after_gap && from.changed == from.seen;
        let (possible, utmost) = match () {
            () if !context.is_production => (steady + minute, burst(GENEROUS_SPEED.max(speed))),
            () if !is_running && habits.rises == 0 && run_time > 0.0 => (usual, usual + minute),
            () if !is_running || is_counting_on => (usual, usual),
            () if habits.is_known() => (usual, usual.max(steady + minute)),
            () => (usual.max(steady + minute), burst(context.design_speed.map_or(GENEROUS_SPEED, |_| speed))),
        };
        Self {
            run_time,
            speed,
            run_out,
            steady,
            usual,
            possible,
            utmost,
            conceivable: GENEROUS_SPEED.max(200.0 * speed) * (run_time + LAG) + steady,
            own: 1.5 * habits.step + OVERSPEED * habits.speed * since_reading,
            at_once: (run_out + made_in(BURST_TIME)).max(4.0 * habits.step) + habits.shortfall,
            moves_in_steps,
        }
    }

    /// What it makes in this many seconds.
    pub(super) fn made_in(&self, seconds: f64) -> f64 {
        OVERSPEED * self.speed * seconds
    }
}
