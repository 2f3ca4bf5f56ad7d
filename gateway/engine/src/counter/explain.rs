//! What a reading that is borne out means, what it adds to the total, and whether that is certain.

use std::time::SystemTime;

use super::reach::Reach;
use super::{Anchor, Context, Counter, Reading, Seen, seconds_between};
use crate::{DoubtKind, Elapsed};

/// Seconds of run time for which a counter may come back to where it was.
const RETURN_TIME: f64 = 600.0;
/// A rise that was counted can be taken back for this many seconds, or readings if those take longer.
const TAKE_BACK_TIME: f64 = 30.0;
const TAKE_BACK_READINGS: u32 = 6;
/// A reset and a change of batch belong together if they are no more seconds apart.
const BATCH_TIME: f64 = 30.0;
/// If a reset may have wiped out more seconds of work than this, that is said.
const NOTABLE_LOSS: f64 = 2.0;
/// A fall that leaves this share of the old value is more likely a stored value that was restored than a reset.
const RESTORED_SHARE: f64 = 0.9;
/// So many jumps in a row of about one size are production.
const JUMPS_TO_BELIEVE: usize = 3;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Explained {
    /// In counts.
    pub added: f64,
    pub is_reset: bool,
    /// With the counts that it is about.
    pub doubt: Option<(DoubtKind, f64)>,
    /// The doubts about what the counter showed after this time no longer hold.
    pub clears_since: Option<SystemTime>,
}

impl Explained {
    fn adding(added: f64) -> Self {
        Self { added, ..Self::default() }
    }

    fn doubted(self, kind: DoubtKind, counts: f64) -> Self {
        Self { doubt: Some((kind, counts)), ..self }
    }
}

/// What is remembered of a counter's last readings, within one run.
#[derive(Default)]
pub(super) struct Explainer {
    /// The machine's times at the last believed reading.
    pub elapsed: Option<Elapsed>,
    /// The very first reading stands alone so far, and may be junk.
    is_first_unproven: bool,
    /// The last change, if it was a rise that was counted, and when the counter was seen before it.
    last_rise: Option<(f64, SystemTime)>,
    /// Readings since the last change.
    unchanged: u32,
    /// The last changes, if they were jumps of a running machine: when the counter was seen before each, and its size.
    jumps: Vec<(SystemTime, f64)>,
    reset_at: Option<SystemTime>,
    /// When the counter was last seen before it took back what is still being paid off.
    excess_since: Option<SystemTime>,
}

/// One change of a counter.
struct Change<'a> {
    last: Reading,
    seen: &'a Seen,
    /// Negative for a fall.
    rise: f64,
    /// The machine ran, or was unseen, since the reading before.
    is_running: bool,
    has_new_batch: bool,
    reach: Reach,
    context: &'a Context,
}

impl Change<'_> {
    fn value(&self) -> f64 {
        self.seen.value.to_f64()
    }

    fn anchor(&self, total: f64, was_counted: bool) -> Anchor {
        Anchor { reading: self.last, total, left: self.seen.elapsed.run_time, was_counted }
    }
}

impl Explainer {
    pub(super) fn was_reset_near(&self, time: SystemTime) -> bool {
        self.reset_at.is_some_and(|reset| seconds_between(reset, time) <= BATCH_TIME)
    }

    pub(super) fn take(&mut self, counter: &mut Counter, seen: &Seen, context: &Context) -> Explained {
        let before = self.elapsed.replace(seen.elapsed);
        let reading = Reading { value: seen.value, changed: seen.at, seen: seen.at, run_time: seen.elapsed.run_time };
        let is_first_unproven = std::mem::replace(&mut self.is_first_unproven, counter.last.is_none());
        let Some(last) = counter.last.replace(reading) else { return Explained::default() };
        let is_running = seen.after_gap || before.is_none_or(|before| before.run_time < seen.elapsed.run_time);
        let batch_time = if seen.after_gap { 0.0 } else { BATCH_TIME };
        let change = Change {
            last,
            seen,
            rise: seen.value.minus(last.value).to_f64(),
            is_running,
            has_new_batch: context.batch_changed.is_some_and(|at| seconds_between(at, last.seen) <= batch_time),
            reach: Reach::between(&last, seen, is_running, &counter.habits, context),
            context,
        };
        if change.rise == 0.0 {
            counter.last = Some(Reading { seen: seen.at, ..last });
            self.unchanged = self.unchanged.saturating_add(1);
            return Explained::default();
        }
        let is_start_junk = match change.rise > 0.0 {
            true => change.rise > change.reach.usual && last.value == 0.into() || change.rise > change.reach.utmost,
            false => change.value() > 0.0 && counter.way_over_top(last.value, seen.value, |top| top / 4.0).is_none(),
        };
        if is_first_unproven && is_start_junk && !seen.after_gap {
            return Explained::default();
        }
        let mut explained = self.explain(counter, &change);
        let paid = explained.added.min(counter.excess);
        counter.excess -= paid;
        explained.added -= paid;
        counter.total += explained.added;
        if let Some((DoubtKind::Excess, _)) = explained.doubt {
            self.excess_since = explained.clears_since;
        } else if let Some(since) = self.excess_since.take_if(|_| counter.excess == 0.0 && explained.doubt.is_none()) {
            // One doubt now covers all the time in which the total was too high, if that was more than a moment.
            explained.clears_since = Some(since);
            explained.doubt = (seconds_between(since, seen.at) > TAKE_BACK_TIME).then_some((DoubtKind::Excess, paid));
        }
        explained
    }

    fn explain(&mut self, counter: &mut Counter, change: &Change) -> Explained {
        let last_rise = self.last_rise.take();
        let jumps = std::mem::take(&mut self.jumps);
        let is_next_reading = std::mem::take(&mut self.unchanged) <= TAKE_BACK_READINGS;
        let may_take_back = |seen_before: SystemTime| {
            let is_last_rise = last_rise.is_some_and(|(_, before)| before == seen_before);
            let is_recent = seconds_between(seen_before, change.seen.at) <= TAKE_BACK_TIME;
            !change.seen.after_gap && (is_recent || is_last_rise && is_next_reading)
        };
        let is_in_time = |anchor: &Anchor| match anchor.was_counted {
            true => may_take_back(anchor.reading.seen),
            false => change.last.run_time - anchor.left <= RETURN_TIME,
        };
        counter.anchor = counter.anchor.filter(is_in_time);
        if let Some(explained) = come_back(counter, change) {
            return explained;
        }
        let is_hidden_reset = change.seen.after_gap
            && change.has_new_batch
            && counter.habits.resets_with_batch
            && change.value() <= change.reach.usual;
        if is_hidden_reset {
            return self.reset(counter, change);
        } else if change.rise > 0.0 {
            return self.rise(counter, change, jumps);
        }
        let is_taken_back = |(rise, before): &(f64, SystemTime)| -change.rise <= *rise && may_take_back(*before);
        if let Some((_, before)) = last_rise.filter(is_taken_back).filter(|_| change.value() > change.reach.run_out) {
            counter.excess -= change.rise;
            return Explained { clears_since: Some(before), ..Explained::default() }
                .doubted(DoubtKind::Excess, -change.rise);
        }
        self.fall(counter, change)
    }

    fn rise(&mut self, counter: &mut Counter, change: &Change, mut jumps: Vec<(SystemTime, f64)>) -> Explained {
        let Change { rise, reach, seen, .. } = *change;
        let is_seen_running = change.is_running && !seen.after_gap;
        let is_repeat = |(_, earlier): &(SystemTime, f64)| (0.5..=2.0).contains(&(rise / earlier));
        if !jumps.iter().all(is_repeat) || !is_seen_running {
            jumps.clear();
        }
        // A pallet that was begun before first contact, or a design speed that is far too low.
        let needed = if rise <= reach.steady { 1 } else { JUMPS_TO_BELIEVE - 1 };
        if jumps.len() >= needed {
            let late: f64 = jumps.iter().map(|(_, size)| size).sum();
            counter.anchor = None;
            counter.habits.learn(rise, reach.run_time);
            let explained = Explained { clears_since: Some(jumps[0].0), ..Explained::adding(late + rise) };
            return explained.doubted(DoubtKind::Burst, late);
        }
        if rise > reach.utmost {
            jumps.extend(is_seen_running.then_some((change.last.seen, rise)));
            self.jumps = jumps;
            leave_course(counter, change);
            return Explained::default().doubted(DoubtKind::Jump, rise);
        }
        let is_out_of_habit = counter.habits.is_known() && rise > reach.made_in(60.0).max(4.0 * counter.habits.step);
        let is_doubtful = rise > reach.usual || is_out_of_habit && !seen.after_gap;
        if is_doubtful || rise > reach.run_out + counter.habits.step && !seen.after_gap {
            counter.anchor = Some(change.anchor(counter.total - counter.excess, true));
        }
        if !seen.after_gap && !is_out_of_habit {
            counter.habits.learn(rise, reach.run_time);
        }
        self.last_rise = Some((rise, change.last.seen));
        let explained = Explained::adding(rise);
        match counter.tops().first() {
            Some(top) if seen.after_gap && reach.steady >= rise + top => explained.doubted(DoubtKind::Wrap, *top),
            _ if is_doubtful => explained.doubted(DoubtKind::Burst, rise),
            _ => explained,
        }
    }

    fn fall(&mut self, counter: &mut Counter, change: &Change) -> Explained {
        let Change { last, seen, reach, .. } = *change;
        let value = change.value();
        let longest_way = |top: f64| match () {
            // A step over the top hardly ever lands on 0, and a reset nearly always does.
            () if value == 0.0 && change.is_running => reach.run_out,
            () if value == 0.0 || change.has_new_batch && seen.after_gap => 0.0,
            () if seen.after_gap => reach.usual,
            () => reach.usual.min(top / 4.0),
        };
        if let Some(way) = counter.way_over_top(last.value, seen.value, longest_way) {
            if value == 0.0 {
                leave_course(counter, change);
            }
            let is_far = seen.after_gap && reach.steady > counter.tops()[0] / 4.0;
            let explained = Explained::adding(way);
            return if is_far { explained.doubted(DoubtKind::Wrap, way) } else { explained };
        }
        let highest = match () {
            () if change.has_new_batch => last.value.to_f64(),
            () if seen.after_gap => last.value.to_f64() * RESTORED_SHARE,
            () => last.value.to_f64() / 2.0,
        };
        if (0.0..=reach.usual.min(highest)).contains(&value) {
            return self.reset(counter, change);
        }
        leave_course(counter, change);
        Explained::default().doubted(DoubtKind::Restored, -change.rise)
    }

    fn reset(&mut self, counter: &mut Counter, change: &Change) -> Explained {
        leave_course(counter, change);
        self.reset_at = Some(change.seen.at);
        counter.habits.resets_with_batch |= change.has_new_batch;
        let explained = Explained { is_reset: true, ..Explained::adding(change.value()) };
        let unread = change.reach.made_in(change.reach.run_time).min(counter.habits.step);
        let may_lose_items = change.seen.after_gap || change.is_running && unread > change.reach.made_in(NOTABLE_LOSS);
        if may_lose_items { explained.doubted(DoubtKind::Reset, change.value()) } else { explained }
    }
}

/// Notes where the counter stood, before a change that is not production.
fn leave_course(counter: &mut Counter, change: &Change) {
    // A booting PLC may show junk and then 0: it is the value before both that comes back.
    let is_still_away = |anchor: &Anchor| !anchor.was_counted && anchor.left == change.last.run_time;
    let anchor = counter.anchor.filter(is_still_away).filter(|anchor| anchor.total == counter.total - counter.excess);
    counter.anchor = anchor.or(Some(change.anchor(counter.total - counter.excess, false)));
}

/// If the counter is back on the course that it left, all that it showed in between was wrong.
fn come_back(counter: &mut Counter, change: &Change) -> Option<Explained> {
    let anchor = counter.anchor?;
    let old = anchor.reading;
    let above = change.seen.value.minus(old.value).to_f64();
    let is_on_old_course =
        (0.0..=Reach::between(&old, change.seen, true, &counter.habits, change.context).steady).contains(&above);
    let run_out = if change.seen.after_gap { 0.0 } else { change.reach.run_out };
    let is_at_old_value = above == 0.0 || (0.0..=run_out).contains(&above) && change.rise > run_out;
    let is_back = match change.rise > 0.0 {
        true if anchor.was_counted => false,
        true if change.last.value > old.value => false,
        // However long it has stood at 0, production does not land on just the old value in one step.
        true if is_at_old_value && change.last.run_time == anchor.left && change.rise != counter.habits.step => true,
        true => {
            let is_a_little_lower = above < 0.0 && change.value() >= RESTORED_SHARE * old.value.to_f64();
            let limit = if counter.habits.step > change.reach.run_out || change.seen.after_gap {
                change.reach.steady
            } else {
                change.reach.run_out + counter.habits.step
            };
            (is_on_old_course || is_a_little_lower) && change.rise > limit
        }
        false if change.has_new_batch || anchor.was_counted && old.value == 0.into() => false,
        false => is_on_old_course && change.last.value > old.value,
    };
    if !is_back {
        return None;
    }
    counter.anchor = None;
    let overcounted = counter.total - anchor.total;
    counter.excess = overcounted;
    let explained = Explained { clears_since: Some(old.seen), ..Explained::adding(above.max(0.0)) };
    Some(match overcounted - above {
        _ if above < 0.0 => explained.doubted(DoubtKind::Restored, -above),
        excess if excess > 0.0 => explained.doubted(DoubtKind::Excess, excess),
        _ => explained,
    })
}
