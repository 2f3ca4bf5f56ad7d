//! Holds the production counter against the design speed.

use std::time::Duration;

use packgate_engine::Finding;

use super::production::Stepper;
use super::{Look, Verdict};

const KIND: &str = "design_speed_low";
/// The counter's rate over the design speed that is too much.
const TOO_FAST: f64 = 1.2;
/// A window has at least this length, and this many changes of the counter.
const SHORTEST: Duration = Duration::from_secs(4);
const FEWEST_CHANGES: u32 = 3;

/// A machine that keeps making more than its design speed allows.
#[derive(Default)]
pub(super) struct DesignSpeed {
    stepper: Stepper,
    /// From one change of the counter to a later one, so that a counter that moves in bursts is measured right.
    window: Option<Window>,
    /// How many windows in a row were too fast. One alone may hold a single burst, which two cannot.
    too_fast: u32,
    /// The design speed that the standing finding is about.
    doubted: Option<f64>,
}

#[derive(Default)]
struct Window {
    time: Duration,
    changes: u32,
    counted: f64,
    allowed: f64,
}

impl DesignSpeed {
    pub(super) fn check(&mut self, look: &Look) -> Option<Verdict> {
        let step = self.stepper.next(look);
        let design_speed = look.snapshot.status.design_speed.good().filter(|speed| *speed > 0.0);
        let (Ok(step), Some(design_speed)) = (step, design_speed) else {
            self.window = None;
            self.too_fast = 0;
            return None;
        };
        let step = step?;
        let moved = step.counted > 0.0;
        let Some(window) = &mut self.window else {
            self.window = moved.then(Window::default);
            return None;
        };
        window.time += step.time;
        window.changes += u32::from(moved);
        window.counted += step.counted;
        window.allowed += design_speed * step.time.as_secs_f64() / 60.0;
        if !moved || window.changes < FEWEST_CHANGES || window.time < SHORTEST {
            return None;
        }
        let window = std::mem::take(window);
        if window.counted <= TOO_FAST * window.allowed {
            self.too_fast = 0;
            // Running slowly for a while proves nothing, but a new design speed may have put it right.
            return self.doubted.take_if(|doubted| *doubted != design_speed).map(|_| Verdict::Disproved(KIND));
        }
        self.too_fast += 1;
        if self.too_fast < 2 || self.doubted.is_some() {
            return None;
        }
        self.doubted = Some(design_speed);
        let rate = window.counted * 60.0 / window.time.as_secs_f64();
        let evidence = format!(
            "it rises by {rate:.0} items a minute, but the design speed is {design_speed:.0}: \
             performance and OEE come out too high"
        );
        let fix = "check `design_speed`, its unit, and `items_per_count`";
        Some(Verdict::Found(Finding::new(KIND, Some(&look.spec.point(step.tag).name), evidence, fix)))
    }
}
