//! Holds readings back until later ones bear them out. Dropping a true reading loses nothing: the next holds its items.

use std::collections::VecDeque;
use std::time::SystemTime;

use packgate_protocols::Number;

use super::dispute::Shown;
use super::explain::{Explained, Explainer};
use super::reach::Reach;
use super::{Context, Counter, Reading, Seen, seconds_between};
use crate::{DoubtKind, Elapsed};

/// How many later readings a reading needs, and over how many seconds: on course, and off it.
const ON_COURSE: (usize, f64) = (1, 0.5);
const OFF_COURSE: (usize, f64) = (2, 0.8);
/// For this many readings after junk, twice as many are needed: junk often comes several times in a row.
const WARY_READINGS: u32 = 300;
/// A reading on course is believed if this many later ones say nothing about it, as after a reset.
const UNCONTRADICTED: usize = 3;

/// A reading that is now believed.
pub(crate) struct Settled {
    pub seen: Seen,
    /// The machine's times at the reading before it, if the counter has been followed since then.
    pub since: Option<Elapsed>,
    /// When the reading before it was taken.
    pub previous: SystemTime,
    pub explained: Explained,
}

/// A time in which a counter could not be read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Gap {
    pub start: SystemTime,
    pub end: SystemTime,
    pub was_reset: bool,
    /// In items, if it was reset without showing it.
    pub missing_if_reset: f64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Witness {
    For,
    Against,
    Neither,
}

/// What one counter has shown since its last believed reading.
#[derive(Default)]
pub(crate) struct Screen {
    waiting: VecDeque<Seen>,
    /// It could be read at the last attempt.
    is_readable: bool,
    /// See [`WARY_READINGS`].
    wary_for: u32,
    shown: Shown,
    explainer: Explainer,
    /// Whether it was reset with its batch, before a change of batch that may still turn out to be junk.
    reset_with_batch_before: Option<bool>,
    /// How it came out of its last gap, until that has been compared with the machine's other counters.
    pub last_gap: Option<Gap>,
}

impl Screen {
    /// The counter cannot be read. Returns whether that is new.
    pub(crate) fn interrupt(&mut self) -> bool {
        std::mem::take(&mut self.is_readable)
    }

    pub(crate) fn add(&mut self, counter: &Counter, value: Number, at: SystemTime, elapsed: Elapsed) {
        let after_gap = !std::mem::replace(&mut self.is_readable, true);
        let after_junk = self.wary_for > 0;
        self.waiting.push_back(Seen { value: counter.unsigned(value), at, elapsed, after_gap, after_junk });
    }

    pub(crate) fn batch_changed(&mut self, counter: &mut Counter, at: SystemTime) {
        self.reset_with_batch_before.get_or_insert(counter.habits.resets_with_batch);
        if counter.is_followed {
            counter.habits.resets_with_batch = self.explainer.was_reset_near(at);
        }
    }

    /// A change of batch that was junk says nothing about the counter.
    pub(crate) fn batch_decided(&mut self, counter: &mut Counter, was_junk: bool) {
        if let Some(before) = self.reset_with_batch_before.take().filter(|_| was_junk) {
            counter.habits.resets_with_batch = before;
        }
    }

    /// Takes the next reading that is borne out into the counter's total.
    pub(crate) fn settle(&mut self, counter: &mut Counter, context: &Context) -> Option<Settled> {
        loop {
            let seen = *self.waiting.front()?;
            let is_believed = match counter.last {
                Some(last) if last.value != seen.value => self.weigh(counter, &last, context)?,
                // The batch may have changed as well, and be read only after the counter.
                Some(_) if seen.after_gap && self.waiting.len() < 2 => return None,
                _ => true,
            };
            self.waiting.pop_front();
            self.wary_for = if is_believed { self.wary_for.saturating_sub(1) } else { WARY_READINGS };
            if !is_believed {
                self.shown.add(seen);
                self.waiting.front_mut().into_iter().for_each(|next| next.after_gap |= seen.after_gap);
                continue;
            }
            let since = self.explainer.elapsed.filter(|_| counter.is_followed && !seen.after_gap);
            let previous = counter.last.map_or(seen.at, |last| last.seen);
            let explained = self.take(counter, &seen, context);
            let has_gap = self.waiting.iter().any(|later| later.after_gap) || self.explainer.may_be_blind(seen.at);
            counter.is_followed = self.is_readable && !has_gap;
            return Some(Settled { seen, since, previous, explained });
        }
    }

    fn take(&mut self, counter: &mut Counter, seen: &Seen, context: &Context) -> Explained {
        let last = counter.last;
        let mut explained = self.explainer.take(counter, seen, context);
        if let Some(last) = last.filter(|_| explained.is_reset && explained.doubt.is_none()) {
            let limit = Reach::between(&last, seen, true, &counter.habits, context).usual;
            let dispute = self.shown.dispute(last.value.to_f64(), seen.value.to_f64(), limit);
            explained.doubt = dispute.map(|counts| (DoubtKind::Disputed, counts));
        }
        if seen.after_gap || last.is_some_and(|last| seen.value < last.value) {
            self.shown.clear();
        }
        self.shown.add(*seen);
        explained
    }

    /// Whether the oldest reading is borne out; `None` while it is too early to say.
    fn weigh(&self, counter: &Counter, last: &Reading, context: &Context) -> Option<bool> {
        let seen = self.waiting.front()?;
        let newest = self.waiting.back()?;
        let reach = |from: &Reading, to: &Seen| Reach::between(from, to, true, &counter.habits, context);
        let way_within = |from: &Reading, to: &Seen, limit: f64| match to.value.minus(from.value).to_f64() {
            rise if rise >= 0.0 => Some(rise),
            _ => counter.way_over_top(from.value, to.value, |top| limit.min(top / 4.0)),
        };
        let way = |from: &Reading, to: &Seen| way_within(from, to, reach(from, to).possible);
        let rise = way(last, seen);
        let own_reach = reach(last, seen);
        let has_run = self.explainer.elapsed.is_none_or(|before| before.run_time < seen.elapsed.run_time);
        let is_on_course = has_run && rise.is_some_and(|rise| rise <= own_reach.steady);
        // Between the steps of a counter that moves once a pallet, much junk would fit its course.
        let (readings, seconds) = if is_on_course && !own_reach.moves_in_steps { ON_COURSE } else { OFF_COURSE };
        let may_be_reset = seen.value.to_f64() <= own_reach.run_out;
        let readings = if self.wary_for > 0 { 2 * readings } else { readings };
        let later = self.waiting.len() - 1;
        if later < readings || seconds_between(seen.at, newest.at) < seconds {
            return None;
        }
        let doubted = Reading { value: seen.value, changed: seen.at, seen: seen.at, run_time: seen.elapsed.run_time };
        let hear = |witness: &Seen| {
            let from_last = way(last, witness);
            // With a design speed that is far too low, each reading is as far off as the one before.
            let pace = rise.or_else(|| from_last.is_none().then(|| self.least_rise())).unwrap_or(0.0);
            let limit = reach(&doubted, witness).possible.max(4.0 * later as f64 * pace);
            let may_be_reset_now = witness.value == 0.into() && seen.value != 0.into();
            let from_doubted = way_within(&doubted, witness, limit).filter(|way| *way <= limit && !may_be_reset_now);
            let miss = |way: f64, from: &Reading| (way - counter.habits.speed * reach(from, witness).run_time).abs();
            match (rise, from_last, from_doubted) {
                (Some(rise), Some(less), _) if less < rise => Witness::Against,
                // A 0 just below the top is more often junk than a step that lands on it.
                (Some(_), Some(_), _) if seen.value == 0.into() && witness.value != 0.into() => Witness::Against,
                (None, Some(old), new) if old <= reach(last, witness).possible => match new {
                    // Soon after a reset, the counter may be past a low value that it had before.
                    Some(new) if may_be_reset && old > 0.0 && miss(new, &doubted) < miss(old, last) => Witness::For,
                    _ => Witness::Against,
                },
                (_, _, Some(_)) => Witness::For,
                (_, _, None) => Witness::Neither,
            }
        };
        let count = |kind| self.waiting.iter().skip(1).filter(|witness| hear(witness) == kind).count();
        let against = count(Witness::Against);
        match hear(newest) {
            Witness::For => Some(is_on_course && against == 0 || count(Witness::For) * 2 > later),
            Witness::Neither if is_on_course && against == 0 => (later >= UNCONTRADICTED).then_some(true),
            Witness::Neither if against == 0 && later < 2 * readings && count(Witness::For) > 0 => None,
            Witness::Against | Witness::Neither => Some(false),
        }
    }

    /// From one waiting reading to the next.
    fn least_rise(&self) -> f64 {
        let pairs = self.waiting.iter().zip(self.waiting.iter().skip(1));
        pairs.map(|(earlier, later)| later.value.minus(earlier.value).to_f64()).reduce(f64::min).unwrap_or(0.0)
    }
}
