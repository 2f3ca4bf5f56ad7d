//! How the numbers of a column are spread. Tag numbers come in clusters far apart; rows and addresses do not.

use std::ops::RangeInclusive;

use super::evidence::Doubt;
use crate::TagNumber;
use crate::description::standard;

/// Input and holding registers, as Modbus tools number them. WS has parameters and measured values there.
const REGISTERS: RangeInclusive<i64> = 30000..=49999;

pub(super) fn is_standard(value: i64) -> bool {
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
