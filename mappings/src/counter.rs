//! Follows a machine's counter into a total that never falls.
//!
//! The thresholds are ours; docs/mapping.md states them for users.

use std::time::SystemTime;

use packgate_protocols::Number;
use serde::{Deserialize, Serialize};

/// Counts a minute assumed when judging a fall on a machine with no design speed: a fast can line.
const TYPICAL_SPEED: f64 = 2_000.0;
/// The design speed assumed when judging a rise without one: beyond any machine, but short of junk.
const GENEROUS_SPEED: f64 = 100_000.0;

/// Where a counter wraps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Width {
    /// After 65,535 or 32,767.
    Bits16,
    /// After 4,294,967,295 or 2,147,483,647.
    Bits32,
    /// Never: the counter is a float, or has 64 bits.
    Unbounded,
}

impl Width {
    fn modulus(self) -> Option<f64> {
        match self {
            Self::Bits16 => Some(65_536.0),
            Self::Bits32 => Some(4_294_967_296.0),
            Self::Unbounded => None,
        }
    }
}

/// What a reading turned out to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// The first reading, or no change, or a plausible rise.
    Normal,
    /// It passed the top of its width.
    Wrap,
    /// It was set to zero.
    Reset,
    /// It came back to about where it was before a reset or a jump: a restarting PLC or a glitch.
    Return,
    /// It fell by some other step.
    Lower,
    /// It rose by more than the machine can have made.
    Implausible,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Reading {
    value: Number,
    changed: SystemTime,
    seen: SystemTime,
}

/// Where the counter stood before a break in its course, in case it comes back.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Anchor {
    reading: Reading,
    total: f64,
}

/// One counter's total, and what is needed to judge its next reading.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Counter {
    width: Width,
    total: f64,
    last: Option<Reading>,
    anchor: Option<Anchor>,
}

/// How much a machine can make between an earlier time and now.
struct Pace {
    design_speed: Option<f64>,
    now: SystemTime,
}

impl Pace {
    fn minutes_since(&self, then: SystemTime) -> f64 {
        self.now.duration_since(then).unwrap_or_default().as_secs_f64() / 60.0
    }

    /// Running a quarter above its design speed, with a second's grace.
    fn steady(&self, since: SystemTime) -> f64 {
        1.25 * self.design_speed.unwrap_or(TYPICAL_SPEED) * (self.minutes_since(since) + 1.0 / 60.0)
    }

    /// Allowing for a PLC that updates its counter in bursts.
    fn burst(&self, since: SystemTime, assumed_speed: f64) -> f64 {
        10.0 * self.design_speed.unwrap_or(assumed_speed) * (self.minutes_since(since) + 1.0)
    }
}

impl Counter {
    /// A counter not yet read.
    pub fn new(width: Width) -> Self {
        Self { width, total: 0.0, last: None, anchor: None }
    }

    /// Carries on from an earlier run. If the counter's width has changed, only the total does.
    pub fn resume(&mut self, earlier: Self) {
        *self =
            if earlier.width == self.width { earlier } else { Self { total: earlier.total, ..Self::new(self.width) } };
    }

    /// What was counted since the first reading; `None` before that.
    pub fn total(&self) -> Option<f64> {
        self.last.map(|_| self.total)
    }

    /// By how much it has risen since `earlier`; `None` if anything but a plain rise lies between them.
    pub fn rise_since(&self, earlier: &Self) -> Option<f64> {
        let value = |counter: &Self| counter.last.map_or(Number::from(0), |last| last.value);
        let rise = value(self).minus(value(earlier)).to_f64();
        let added = self.total - earlier.total;
        let alike =
            (self.width, self.anchor, self.last.is_some()) == (earlier.width, earlier.anchor, earlier.last.is_some());
        (alike && (rise - added).abs() < 1e-6).then_some(rise)
    }

    /// Repeats what [`Self::rise_since`] found. `seen` is when the counter was last read.
    pub fn rise(&mut self, by: f64, seen: SystemTime) {
        if let Some(last) = &mut self.last {
            *last = Reading { value: last.value.plus(by), changed: if by > 0.0 { seen } else { last.changed }, seen };
            self.total += by;
        }
    }

    /// Takes a reading and returns what it was and how much it adds. `design_speed` is in counts a minute.
    pub fn observe(&mut self, value: f64, now: SystemTime, design_speed: Option<f64>) -> (Step, f64) {
        self.observe_number(value.into(), now, design_speed)
    }

    /// Like [`Self::observe`], and exact for a 64-bit integer too.
    pub fn observe_number(&mut self, value: Number, now: SystemTime, design_speed: Option<f64>) -> (Step, f64) {
        // Read as unsigned, a signed overflow is a plain rise.
        let value = if value < Number::from(0) { value.plus(self.width.modulus().unwrap_or(0.0)) } else { value };
        let last = match self.last.replace(Reading { value, changed: now, seen: now }) {
            Some(last) if last.value != value => last,
            unchanged => {
                self.last = unchanged.map(|last| Reading { seen: now, ..last }).or(self.last);
                return (Step::Normal, 0.0);
            }
        };
        let (step, added) = self.judge(last, value, &Pace { design_speed, now });
        let anchor =
            self.anchor.filter(|anchor| self.total + added - anchor.total <= anchor.reading.value.to_f64() / 10.0);
        self.anchor = match step {
            Step::Normal | Step::Lower => anchor,
            Step::Return => None,
            // A booting PLC may show junk and then 0: it is the value before both that comes back.
            Step::Reset | Step::Implausible if self.anchor.is_some_and(|anchor| anchor.total == self.total) => {
                self.anchor
            }
            Step::Wrap | Step::Reset | Step::Implausible => Some(Anchor { reading: last, total: self.total }),
        };
        self.total += added;
        (step, added)
    }

    /// What is added is worked out from exact differences. Only the thresholds use rounded values.
    fn judge(&self, last: Reading, exact_value: Number, pace: &Pace) -> (Step, f64) {
        let value = exact_value.to_f64();
        let last_value = last.value.to_f64();
        let rise = exact_value.minus(last.value).to_f64();
        if let Some(Anchor { reading: old, total }) = self.anchor {
            let old_value = old.value.to_f64();
            let above_old = exact_value.minus(old.value).to_f64();
            let margin = (old_value / 10.0).min(pace.burst(old.changed, TYPICAL_SPEED)).max(pace.steady(old.changed));
            let about_old = value >= 0.9 * old_value && above_old <= margin;
            // However long it has stood at 0, no burst lands on just the old value from one reading to the next.
            let exact = (0.0..=pace.steady(last.seen)).contains(&above_old);
            let since = if exact { last.seen } else { last.changed };
            if about_old && (rise < 0.0 || rise > pace.steady(since)) {
                return (Step::Return, (above_old - (self.total - total)).max(0.0));
            }
        }
        if rise > 0.0 {
            return if rise > pace.burst(last.changed, GENEROUS_SPEED) {
                (Step::Implausible, 0.0)
            } else {
                (Step::Normal, rise)
            };
        }
        let steady = pace.steady(last.seen);
        let burst = pace.burst(last.seen, TYPICAL_SPEED);
        for top in self.width.modulus().into_iter().flat_map(|modulus| [modulus, modulus / 2.0]) {
            let distance = top - last_value + value;
            // A burst over the top hardly ever lands on 0, and a reset nearly always does.
            let near = if value == 0.0 { steady } else { burst.min(top / 32.0).max(steady) };
            if last_value < top && distance <= near.min(top / 4.0) {
                return (Step::Wrap, distance);
            }
        }
        let near_zero = burst.min(last_value / 10.0).max(steady).min(last_value / 2.0);
        if (0.0..=near_zero).contains(&value) { (Step::Reset, value) } else { (Step::Lower, 0.0) }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;
    use crate::seeded;

    fn at(second: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(second)
    }

    /// Readings a second apart on a machine of 900 a minute: the total, and the last step.
    fn follow(width: Width, readings: &[i64]) -> (f64, Step) {
        let mut counter = Counter::new(width);
        let steps =
            (0..).zip(readings).map(|(second, value)| counter.observe(*value as f64, at(second), Some(900.0)).0);
        let step = steps.fold(Step::Normal, |_, step| step);
        (counter.total().unwrap(), step)
    }

    #[test]
    fn reset_wrap_and_glitch_are_told_apart() {
        use Width::*;
        assert_eq!(follow(Bits16, &[65_530, 4]), (10.0, Step::Wrap));
        assert_eq!(follow(Bits32, &[4_294_967_290, 4]), (10.0, Step::Wrap));
        assert_eq!(follow(Bits32, &[2_147_483_642, 4]), (10.0, Step::Wrap));
        assert_eq!(follow(Bits32, &[2_147_483_642, -2_147_483_644]), (10.0, Step::Normal));
        assert_eq!(follow(Bits32, &[65_530, 4]), (4.0, Step::Reset), "65,535 is not the top of 32 bits");
        assert_eq!(follow(Bits16, &[60_000, 4]), (4.0, Step::Reset));
        assert_eq!(follow(Bits16, &[31_900, 0]), (0.0, Step::Reset));
        assert_eq!(follow(Bits16, &[65_530, 0]), (6.0, Step::Wrap));
        assert_eq!(follow(Bits32, &[-2_000_000_000, 4]), (4.0, Step::Reset));
        assert_eq!(follow(Bits32, &[5_000, 33_558_528, 5_020]), (20.0, Step::Return));
        assert_eq!(follow(Bits32, &[5, 33_558_528, 25]), (20.0, Step::Return));
    }

    #[test]
    fn a_restarting_plc_adds_only_the_rise_above_the_old_value() {
        assert_eq!(follow(Width::Bits32, &[5_000, 0, 0, 5_007]), (7.0, Step::Return));
        assert_eq!(follow(Width::Bits32, &[5_000, 0, 3, 5_007]), (7.0, Step::Return));
        assert_eq!(follow(Width::Bits32, &[&[300][..], &[0; 600], &[300]].concat()), (0.0, Step::Return));
        assert_eq!(follow(Width::Bits32, &[5_000, 0, 4_990, 5_000]), (10.0, Step::Normal));
        assert_eq!(follow(Width::Bits32, &[5_000, 33_558_528, 0, 5_007]), (7.0, Step::Return));
    }

    #[test]
    fn a_retained_value_restored_lower_is_the_new_baseline() {
        assert_eq!(follow(Width::Bits32, &[5_000, 4_900]), (0.0, Step::Lower));
        assert_eq!(follow(Width::Bits32, &[5_000, 4_900, 5_000]), (100.0, Step::Normal));
    }

    #[test]
    fn bursts_count_up_to_ten_times_the_design_speed() {
        assert_eq!(follow(Width::Bits32, &[100, 9_100]), (9_000.0, Step::Normal));
        assert_eq!(follow(Width::Bits32, &[100, 9_400]), (0.0, Step::Implausible));
        assert_eq!(follow(Width::Bits32, &[100, 900_000, 900_015]), (15.0, Step::Normal));
    }

    #[test]
    fn what_was_made_during_a_gap_counts_once() {
        let mut counter = Counter::new(Width::Bits32);
        counter.observe(1_000.0, at(0), Some(900.0));
        assert_eq!(counter.observe(55_000.0, at(3600), Some(900.0)), (Step::Normal, 54_000.0));
        assert_eq!(counter.observe(20_000.0, at(7200), Some(900.0)), (Step::Reset, 20_000.0));
    }

    #[test]
    fn a_64_bit_counter_counts_each_item_at_any_height() {
        for start in [u64::from(u32::MAX) - 1, (1 << 53) - 1, u64::MAX - 10] {
            let mut counter = Counter::new(Width::Unbounded);
            let readings = [start, start + 1, start + 4, 0, start + 7];
            for (second, value) in (0..).zip(readings) {
                counter.observe_number(value.into(), at(second), Some(900.0));
            }
            assert_eq!(counter.total(), Some(7.0), "from {start}");

            let earlier = counter.clone();
            counter.rise(1.0, at(5));
            assert_eq!(counter.observe_number((start + 9).into(), at(6), Some(900.0)), (Step::Normal, 1.0));
            assert_eq!(counter.rise_since(&earlier), Some(2.0));
        }
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn no_readings_make_a_total_fall(readings: Vec<(i32, u8)>, speed in proptest::option::of(1.0..5_000.0)) {
            let mut counter = Counter::new(Width::Bits32);
            let mut second = 0;
            let mut before = 0.0;
            for (value, pause) in readings {
                second += u64::from(pause);
                counter.observe((value >> (pause % 32)).into(), at(second), speed);
                prop_assert!(counter.total().unwrap() >= before);
                before = counter.total().unwrap();
            }
        }

        #[test]
        fn the_total_is_what_was_made_through_wraps_resets_and_restarts(
            narrow: bool, below_top in 1..3_000u64, seconds in prop::collection::vec((1..=15u64, 0..40), 1..300),
        ) {
            let (width, top) = if narrow { (Width::Bits16, 1 << 16) } else { (Width::Bits32, 1 << 32) };
            let mut counter = Counter::new(width);
            let mut value = top - below_top;
            let mut made = 0;
            let mut second = 0;
            let mut show = |value: u64| {
                second += 1;
                counter.observe(value as f64, at(second), Some(900.0));
            };
            show(value);
            for (items, event) in seconds {
                // Close to the top a reset looks just like a wrap, and close to 0 a restart like production.
                let clear_of_both_ends = (100..top - 20_000).contains(&value);
                match event {
                    0 if clear_of_both_ends => value = 0,
                    1 if clear_of_both_ends => show(0),
                    _ => {}
                }
                value = (value + items) % top;
                made += items;
                show(value);
            }
            prop_assert_eq!(counter.total(), Some(made as f64));
        }
    }
}
