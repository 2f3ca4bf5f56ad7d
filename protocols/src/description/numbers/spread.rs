//! How the numbers of a column are spread. Tag numbers come in clusters far apart; rows and addresses do not.

use std::ops::RangeInclusive;

use super::evidence::Doubt;
use crate::TagNumber;
use crate::description::standard;

/// Input and holding registers, as Modbus tools number them. WS has parameters and measured values there.
const REGISTERS: RangeInclusive<i64> = 30000..=49999;
/// No list has that many rows.
const FIRST_ALARM: i64 = 10000;

fn is_standard(value: i64) -> bool {
    u16::try_from(value).is_ok_and(|number| standard::by_number(TagNumber(number)).is_some())
}

pub(super) struct Spread {
    /// Each value once, in rising order.
    values: Vec<i64>,
    lowest: i64,
    highest: i64,
}

impl Spread {
    pub(super) fn of(values: &[i64]) -> Option<Self> {
        let mut values = values.to_vec();
        values.sort_unstable();
        values.dedup();
        Some(Self { lowest: *values.first()?, highest: *values.last()?, values })
    }

    /// The patterns that count even under the title "Tag Number".
    pub(super) fn beyond_doubt(&self) -> Option<Doubt> {
        if self.values.len() < 3 {
            None
        } else if self.lowest == 0 && self.goes_in_steps_of(4) {
            Some(Doubt::Offsets)
        } else if self.is_in_registers() && self.starts_at_first_register() && self.goes_in_steps_of(2) {
            Some(Doubt::Registers)
        } else {
            self.is_dense().then_some(Doubt::Rows)
        }
    }

    /// With `is_likely`, a title speaks of addresses or of Modbus.
    pub(super) fn is_like_registers(&self, is_likely: bool, is_vague: bool) -> bool {
        self.is_in_registers() && (is_likely || self.goes_in_steps_of(2) || is_vague && self.starts_at_first_register())
    }

    pub(super) fn is_like_offsets(&self, is_address: bool) -> bool {
        let has_neighbours = self.steps_of(2) + self.steps_of(4) > 0;
        let is_aligned = self.goes_in_steps_of(4) || is_address && (self.lowest == 0 || has_neighbours);
        self.goes_in_steps_of(2) || self.is_even() && is_aligned
    }

    pub(super) fn is_like_rows(&self, is_vague: bool) -> bool {
        let count = self.values.len();
        let is_low = self.highest < 100 && (count > 1 || self.highest == 1);
        let is_one_run = count > 2 && self.steps_of(1) == count - 1 && self.highest < 1000;
        let is_extract = is_one_run && !self.values.iter().all(|value| is_standard(*value));
        self.is_dense() || self.lowest == 10 && self.goes_in_steps_of(10) || is_vague && (is_low || is_extract)
    }

    /// Whether no list of rows, offsets or registers would have them. Rows stay low, and registers stay in their range.
    pub(super) fn is_typical_of_tags(&self) -> bool {
        let standard = self.values.iter().filter(|value| **value >= 100 && is_standard(**value)).count();
        let spans_ranges = self.lowest < FIRST_ALARM || self.highest > *REGISTERS.end();
        2 * standard > self.values.len() && !self.is_aligned_run()
            || self.highest >= FIRST_ALARM && (spans_ranges || self.has_adjacent())
    }

    /// Whether two of them are 1 apart, which leaves no room for 32 bits in bytes or registers.
    pub(super) fn has_adjacent(&self) -> bool {
        self.steps_of(1) > 0
    }

    /// Whether `value` is just one in a run of rows, offsets or registers.
    pub(super) fn runs_through(&self, value: i64) -> bool {
        const NEAR: u64 = 64;
        let count = self.values.len();
        let is_alike = self.values.iter().all(|other| other % 2 == value % 2);
        let is_crowded = self.highest < FIRST_ALARM && 2 * self.steps_of(1) >= count;
        count > 2
            && self.values.iter().any(|other| (1..=NEAR).contains(&other.abs_diff(value)))
            && (is_alike || is_crowded || self.is_aligned_run())
    }

    fn is_aligned_run(&self) -> bool {
        self.goes_in_steps_of(2) || self.goes_in_steps_of(4)
    }

    pub(super) fn is_even(&self) -> bool {
        self.values.iter().all(|value| value % 2 == 0)
    }

    /// Whether they start near 1 and leave few gaps.
    fn is_dense(&self) -> bool {
        let count = self.values.len() as i64;
        count > 1 && (0..=10).contains(&self.lowest) && self.highest - self.lowest < 3 * count
    }

    fn is_in_registers(&self) -> bool {
        REGISTERS.contains(&self.lowest) && REGISTERS.contains(&self.highest)
    }

    fn starts_at_first_register(&self) -> bool {
        self.lowest % 10000 == 1
    }

    /// Whether most neighbours are this far apart. Two values show that only if they start at 0.
    fn goes_in_steps_of(&self, step: i64) -> bool {
        2 * self.steps_of(step) >= self.values.len() && (self.values.len() > 2 || self.lowest == 0)
    }

    fn steps_of(&self, step: i64) -> usize {
        self.values.windows(2).filter(|pair| pair[0].checked_add(step) == Some(pair[1])).count()
    }
}
