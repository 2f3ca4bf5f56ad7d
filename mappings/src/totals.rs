//! A machine's totals: one for each counter, and production in items.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Counter, Roles, Sample, Step, TagStore, Width};

/// Production in items. `None` where the machine has no such counter, or it has not been read yet.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    /// Everything that went through, defective items included.
    pub processed: Option<f64>,
    /// From a counter of rejects, never derived.
    pub defective: Option<f64>,
    /// From a counter of good items, never derived.
    pub good: Option<f64>,
}

impl Counts {
    /// What was added after `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        let added = |now: Option<f64>, then: Option<f64>| now.map(|now| (now - then.unwrap_or(0.0)).max(0.0));
        Self {
            processed: added(self.processed, earlier.processed),
            defective: added(self.defective, earlier.defective),
            good: added(self.good, earlier.good),
        }
    }

    /// The rejects of an order or a period, and whether they are approximate: processed minus good
    /// includes items that are still inside the machine.
    pub fn rejects(self) -> Option<(f64, bool)> {
        let derived = || Some(((self.processed? - self.good?).max(0.0), true));
        self.defective.map(|defective| (defective, false)).or_else(derived)
    }
}

/// What the gateway has seen counted since first contact. Nothing in it ever falls.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Totals {
    /// Production in items.
    pub production: Counts,
    /// Each counter, by its index in the description, in the counter's own unit.
    pub counters: BTreeMap<usize, Counter>,
}

impl Totals {
    /// Totals for these counters, none read yet.
    pub fn new(counters: impl IntoIterator<Item = (usize, Width)>) -> Self {
        let counters = counters.into_iter().map(|(tag, width)| (tag, Counter::new(width))).collect();
        Self { production: Counts::default(), counters }
    }

    /// Takes the reading of the counter `tag` from `tags`. `design_speed` is in items a minute.
    pub fn observe(&mut self, tag: usize, tags: &[Sample], roles: &Roles, design_speed: Option<f64>) -> Option<Step> {
        self.observe_in(tag, tags, roles, design_speed)
    }

    /// Like [`Self::observe`], for signals in any store.
    pub fn observe_in(
        &mut self,
        tag: usize,
        tags: &(impl TagStore + ?Sized),
        roles: &Roles,
        design_speed: Option<f64>,
    ) -> Option<Step> {
        let counter = self.counters.get_mut(&tag)?;
        let reading = tags.sample(tag).to_number();
        let value = reading.good()?;
        let role = roles.production_in(tags);
        let counts = &mut self.production;
        let totals = [
            (role.processed, &mut counts.processed),
            (role.defective, &mut counts.defective),
            (role.good, &mut counts.good),
        ];
        let Some((_, total)) = totals.into_iter().find(|(role, _)| *role == Some(tag)) else {
            return Some(counter.observe_number(value, reading.time, None).0);
        };
        // Until it is known what a count is worth, the reading waits in the machine's counter.
        let items = roles.items_per_count_in(tags).ok()?;
        let (step, added) = counter.observe_number(value, reading.time, design_speed.map(|speed| speed / items));
        *total.get_or_insert(0.0) += added * items;
        Some(step)
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use packgate_protocols::Value;

    use super::*;
    use crate::{Production, Quantity};

    #[test]
    fn packs_count_with_the_ratio_of_their_time_and_wait_while_it_is_unknown() {
        let production = vec![Production { processed: Some(0), ..Production::default() }];
        let roles = Roles { production, items_per_count: Some(Quantity::Tag(1)), ..Roles::default() };
        let mut totals = Totals::new([(0, Width::Bits32)]);
        for (packs, ratio, expected) in [(100, 6, 0.0), (110, 6, 60.0), (111, 0, 60.0), (112, 24, 108.0)] {
            let tags = [packs, ratio].map(|value| Sample::read(Ok(Value::Unsigned(value)), SystemTime::UNIX_EPOCH));
            totals.observe(0, &tags, &roles, Some(900.0));
            assert_eq!(totals.production, Counts { processed: Some(expected), defective: None, good: None });
        }
        assert_eq!(totals.counters[&0].total(), Some(12.0));
    }

    #[test]
    fn rejects_from_a_good_counter_are_approximate() {
        let counts = Counts { processed: Some(100.0), defective: None, good: Some(97.0) };
        assert_eq!(counts.rejects(), Some((3.0, true)));
        assert_eq!(Counts { defective: Some(2.0), ..counts }.rejects(), Some((2.0, false)));
        assert_eq!(Counts { good: None, ..counts }.rejects(), None);
    }
}
