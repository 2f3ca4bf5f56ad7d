//! A wrong value is usually made good by the next reading. The last value before a reset has no next reading, so the
//! readings that led up to it have to agree.

use std::collections::VecDeque;

use super::Seen;

/// So many readings are looked at.
const KEPT_READINGS: usize = 16;

/// The last readings of a counter, whether believed or dropped, oldest first.
#[derive(Default)]
pub(super) struct Shown(VecDeque<Seen>);

impl Shown {
    pub(super) fn add(&mut self, seen: Seen) {
        if self.0.len() == KEPT_READINGS {
            self.0.pop_front();
        }
        self.0.push_back(seen);
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    /// By how much the last value before a reset to `new` may differ from `believed`, if the readings speak as much
    /// for another value. One that is more than `limit` away is junk.
    pub(super) fn dispute(&self, believed: f64, new: f64, limit: f64) -> Option<f64> {
        let values = || self.0.iter().map(|seen| seen.value.to_f64()).filter(|value| *value > new);
        let is_rival = |seen: &&Seen| {
            let rival = seen.value.to_f64();
            // A counter rises, so lower values say nothing until the higher one has been shown.
            let higher = rival.max(believed);
            let since = || values().skip_while(move |value| *value != higher);
            let votes = since().filter(|value| *value == rival).count();
            let against = since().filter(|value| *value != rival && *value <= higher).count();
            let needed = if seen.after_junk { 2 } else { 1 };
            rival != believed && votes >= needed.max(against)
        };
        let differences = self.0.iter().filter(is_rival).map(|seen| (seen.value.to_f64() - believed).abs());
        differences.filter(|difference| *difference <= limit).reduce(f64::max)
    }
}
