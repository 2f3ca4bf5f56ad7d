//! What a reading that is borne out means, what it adds to the total, and whether that is certain.

use std::time::SystemTime;

use super::reach::{Habits, Reach};
use super::{Anchor, Context, Counter, Reading, Seen, seconds_between};
use crate::{DoubtKind, Elapsed};

/// Seconds of run time for which a counter may come back to where it was.
const RETURN_TIME: f64 = 600.0;
/// Junk is taken to last for up to this many seconds, or readings if those take longer.
const JUNK_TIME: f64 = 30.0;
const JUNK_READINGS: u32 = 6;
/// A reset and a change of batch belong together if they are no more seconds apart.
const BATCH_TIME: f64 = 30.0;
/// If a reset may have wiped out more seconds of work than this, that is said.
const NOTABLE_LOSS: f64 = 2.0;
/// A fall that leaves this share of the old value is more likely a stored value that was restored than a reset.
const RESTORED_SHARE: f64 = 0.9;
/// So many jumps in a row of about one size are production.
const JUMPS_TO_BELIEVE: usize = 3;
/// So many equal readings prove the very first value of a standing machine.
const READINGS_TO_PROVE: u8 = 3;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) struct Explained {
    /// In counts, as all numbers here.
    pub added: f64,
    pub is_reset: bool,
    /// With the counts that it is about.
    pub doubt: Option<(DoubtKind, f64)>,
    /// The doubts about what the counter showed after this time no longer hold.
    pub clears_since: Option<SystemTime>,
    /// It gave no true value from this time until now.
    pub blind_since: Option<SystemTime>,
    /// So much may lie on the wrong side of a gap.
    pub unplaced: f64,
    /// It shows no reset after a gap, but may have had one. Then so much is missing.
    pub missing_if_reset: f64,
}

impl Explained {
    fn adding(added: f64) -> Self {
        Self { added, ..Self::default() }
    }

    fn doubted(self, kind: DoubtKind, counts: f64) -> Self {
        Self { doubt: Some((kind, counts)), ..self }
    }

    fn clearing(self, since: SystemTime) -> Self {
        Self { clears_since: Some(since), ..self }
    }
}

#[derive(Clone, Copy)]
struct Rise {
    /// When the counter was seen before it.
    before: SystemTime,
    size: f64,
    /// As they were then.
    habits: Habits,
}

/// What the last changes were, as far as the next one depends on that.
#[derive(Default)]
enum LastChange {
    #[default]
    Other,
    /// A rise that was counted, and whether it was doubted.
    Counted(Rise, bool),
    /// One or more jumps of a running machine.
    Jumps(Vec<Rise>),
    /// The counter left its course in a gap, at this time.
    LeftUnseen(SystemTime),
}

/// What is remembered of a counter's last readings, within one run.
#[derive(Default)]
pub(super) struct Explainer {
    /// The machine's times at the last believed reading.
    pub elapsed: Option<Elapsed>,
    /// How often the very first value has been read, as long as it may be junk.
    first_readings: Option<u8>,
    last_change: LastChange,
    /// Readings since then.
    unchanged: u32,
    /// Recent rises that were counted, but are unlike this counter. They may yet be taken back.
    suspects: Vec<Rise>,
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
    /// The change before it was only a moment ago.
    is_soon: bool,
    reach: Reach,
    context: &'a Context,
}

impl Change<'_> {
    fn value(&self) -> f64 {
        self.seen.value.to_f64()
    }
}

impl Explainer {
    pub(super) fn was_reset_near(&self, time: SystemTime) -> bool {
        self.reset_at.is_some_and(|reset| seconds_between(reset, time) <= BATCH_TIME)
    }

    /// Whether what the counter has shown since a gap may still be junk, which would make the gap longer.
    pub(super) fn may_be_blind(&self, now: SystemTime) -> bool {
        matches!(self.last_change, LastChange::LeftUnseen(at) if seconds_between(at, now) <= JUNK_TIME)
    }

    pub(super) fn take(&mut self, counter: &mut Counter, seen: &Seen, context: &Context) -> Explained {
        let before = self.elapsed.replace(seen.elapsed);
        let reading = Reading { value: seen.value, changed: seen.at, seen: seen.at, run_time: seen.elapsed.run_time };
        let first_readings = std::mem::replace(&mut self.first_readings, counter.last.is_none().then_some(1));
        let Some(last) = counter.last.replace(reading) else { return Explained::default() };
        let is_running = seen.after_gap || before.is_none_or(|before| before.run_time < seen.elapsed.run_time);
        let batch_time = if seen.after_gap { 0.0 } else { BATCH_TIME };
        let change = Change {
            last,
            seen,
            rise: seen.value.minus(last.value).to_f64(),
            is_running,
            has_new_batch: context.batch_changed.is_some_and(|at| seconds_between(at, last.seen) <= batch_time),
            is_soon: self.unchanged <= JUNK_READINGS || seconds_between(last.changed, seen.at) <= JUNK_TIME,
            reach: Reach::between(&last, seen, is_running, &counter.habits, context),
            context,
        };
        let explained = if change.rise == 0.0 && !is_hidden_reset(counter, &change) {
            counter.last = Some(Reading { seen: seen.at, ..last });
            self.unchanged = self.unchanged.saturating_add(1);
            self.first_readings =
                first_readings.map(|count| count + 1).filter(|count| *count < READINGS_TO_PROVE && !is_running);
            Explained::default()
        } else if first_readings.is_some_and(|count| count == 1 || !is_running)
            && shows_first_was_junk(counter, &change)
        {
            Explained::default()
        } else {
            self.unchanged = 0;
            let mut explained = self.explain(counter, &change);
            if first_readings.is_some() && !is_running && context.is_production && explained.added > 0.0 {
                explained.doubt = explained.doubt.or(Some((DoubtKind::Unproven, explained.added)));
            }
            self.pay_excess(counter, explained, seen.at)
        };
        counter.total += explained.added;
        if !seen.after_gap {
            return explained;
        }
        let step = if change.reach.moves_in_steps { counter.habits.step } else { 0.0 };
        let may_be_reset = change.rise >= 0.0 && change.value() <= change.reach.possible;
        let is_plain = explained.doubt.is_none() && explained.blind_since.is_none();
        Explained {
            blind_since: explained.blind_since.or(Some(last.seen)),
            unplaced: step,
            missing_if_reset: if may_be_reset && is_plain { last.value.to_f64() } else { 0.0 },
            ..explained
        }
    }

    fn pay_excess(&mut self, counter: &mut Counter, mut explained: Explained, now: SystemTime) -> Explained {
        let paid = explained.added.min(counter.excess);
        counter.excess -= paid;
        explained.added -= paid;
        if let Some((DoubtKind::Excess, _)) = explained.doubt {
            self.excess_since = self.excess_since.or(explained.clears_since);
        } else if let Some(since) = self.excess_since.take_if(|_| counter.excess == 0.0)
            && explained.doubt.is_none()
        {
            // One doubt now covers all the time in which the total was too high, if that was more than a moment.
            explained.clears_since = Some(since);
            explained.doubt = (seconds_between(since, now) > JUNK_TIME).then_some((DoubtKind::Early, paid));
        }
        explained
    }

    fn explain(&mut self, counter: &mut Counter, change: &Change) -> Explained {
        let last_change = std::mem::take(&mut self.last_change);
        let is_recent = |rise: &Rise| seconds_between(rise.before, change.seen.at) <= JUNK_TIME;
        self.suspects.retain(|rise| is_recent(rise) && !change.seen.after_gap);
        counter.anchor.take_if(|anchor| change.last.run_time - anchor.left > RETURN_TIME);
        if let Some(explained) = come_back(counter, change) {
            self.reset_at = None;
            explained
        } else if is_hidden_reset(counter, change) {
            self.reset(counter, change)
        } else if change.rise > 0.0 {
            self.rise(counter, change, last_change)
        } else {
            self.take_back(counter, change, &last_change).unwrap_or_else(|| self.fall(counter, change))
        }
    }

    fn rise(&mut self, counter: &mut Counter, change: &Change, last_change: LastChange) -> Explained {
        let Change { rise: size, reach, seen, .. } = *change;
        let rise = Rise { before: change.last.seen, size, habits: counter.habits };
        let is_seen_running = change.is_running && !seen.after_gap;
        let is_like = |earlier: &Rise, factor: f64| (1.0 / factor..=factor).contains(&(size / earlier.size));
        let (mut jumps, repeated_burst) = match last_change {
            LastChange::Jumps(jumps) if is_seen_running && jumps.iter().all(|it| is_like(it, 2.0)) => (jumps, None),
            LastChange::Counted(burst, true) if !seen.after_gap && is_like(&burst, 4.0) => (Vec::new(), Some(burst)),
            _ => (Vec::new(), None),
        };
        // A pallet that was begun before first contact, or a design speed that is far too low.
        let needed = if size <= reach.steady { 1 } else { JUMPS_TO_BELIEVE - 1 };
        if jumps.len() >= needed && size <= reach.conceivable {
            let all = Rise { size: size + jumps.iter().map(|jump| jump.size).sum::<f64>(), ..jumps[0] };
            counter.anchor = None;
            counter.habits.learn(size, reach.run_time);
            self.suspects.push(all);
            return Explained::adding(all.size).clearing(all.before).doubted(DoubtKind::Burst, all.size);
        } else if size > reach.utmost {
            self.leave_course(counter, change);
            if is_seen_running {
                jumps.truncate(JUMPS_TO_BELIEVE);
                jumps.push(rise);
                self.last_change = LastChange::Jumps(jumps);
            }
            return Explained::default().doubted(DoubtKind::Jump, size);
        }
        let is_large = size > reach.usual || size > reach.at_once && !seen.after_gap;
        let is_doubted = is_large && repeated_burst.is_none();
        counter.habits.shortfall =
            (reach.made_in(reach.run_time) - size).clamp(0.0, counter.habits.step.max(2.0 * reach.run_out));
        if !seen.after_gap {
            self.last_change = LastChange::Counted(rise, is_doubted);
            self.suspects.extend((size > reach.own).then_some(rise));
            if !is_doubted {
                counter.habits.learn(size, reach.run_time);
            }
        }
        let explained = Explained { clears_since: repeated_burst.map(|burst| burst.before), ..Explained::adding(size) };
        match counter.tops().first() {
            Some(top) if seen.after_gap && reach.steady >= size + top => explained.doubted(DoubtKind::Wrap, *top),
            _ if is_doubted => explained.doubted(DoubtKind::Burst, size),
            _ => explained,
        }
    }

    /// A fall that only undoes the last rise, or recent ones that were unlike the counter, shows that they were junk.
    fn take_back(&mut self, counter: &mut Counter, change: &Change, last_change: &LastChange) -> Option<Explained> {
        if let LastChange::Counted(rise, _) = last_change
            && change.is_soon
            && !change.seen.after_gap
            && self.suspects.last().is_none_or(|suspect| suspect.before != rise.before)
        {
            self.suspects.push(*rise);
        }
        let suspects = std::mem::take(&mut self.suspects);
        let mut left = -change.rise;
        let first = suspects.iter().rev().find(|rise| {
            left -= rise.size;
            left <= 0.0
        })?;
        let was_at_zero = change.value() + left <= 0.0;
        if change.has_new_batch && change.value() <= change.reach.run_out {
            return None;
        } else if was_at_zero && change.value() <= change.reach.run_out {
            // It may as well have been reset.
            return Some(self.reset(counter, change).doubted(DoubtKind::Burst, -change.rise));
        }
        counter.excess -= change.rise;
        counter.habits = first.habits;
        Some(Explained::default().clearing(first.before).doubted(DoubtKind::Excess, -change.rise))
    }

    fn fall(&mut self, counter: &mut Counter, change: &Change) -> Explained {
        let Change { last, seen, reach, .. } = *change;
        let value = change.value();
        let longest_way = |top: f64| match () {
            // A step over the top hardly ever lands on 0, and a reset nearly always does.
            () if value == 0.0 && change.is_running => reach.run_out,
            () if value == 0.0 || change.has_new_batch && seen.after_gap => 0.0,
            () if seen.after_gap => reach.possible,
            () => reach.possible.min(top / 4.0),
        };
        if let Some(way) = counter.way_over_top(last.value, seen.value, longest_way) {
            if value == 0.0 {
                self.leave_course(counter, change);
            }
            // In a gap, a reset leads to the same value.
            let is_doubted = seen.after_gap || way > reach.usual;
            let explained = Explained::adding(way);
            return if is_doubted { explained.doubted(DoubtKind::Wrap, way) } else { explained };
        }
        let highest = match () {
            () if change.has_new_batch => last.value.to_f64(),
            () if seen.after_gap => last.value.to_f64() * RESTORED_SHARE,
            () => last.value.to_f64() / 2.0,
        };
        if (0.0..=reach.possible.min(highest)).contains(&value) {
            return self.reset(counter, change);
        }
        self.leave_course(counter, change);
        Explained::default().doubted(DoubtKind::Restored, -change.rise)
    }

    fn reset(&mut self, counter: &mut Counter, change: &Change) -> Explained {
        self.leave_course(counter, change);
        self.reset_at = Some(change.seen.at);
        counter.habits.resets_with_batch |= change.has_new_batch;
        let Change { reach, seen, .. } = *change;
        let explained = Explained { is_reset: true, ..Explained::adding(change.value()) };
        if !seen.after_gap {
            let rise = Rise { before: change.last.seen, size: change.value(), habits: counter.habits };
            self.last_change = LastChange::Counted(rise, false);
        }
        let unread = reach.made_in(reach.run_time).min(counter.habits.step);
        if seen.after_gap || change.is_running && unread > reach.made_in(NOTABLE_LOSS) {
            explained.doubted(DoubtKind::Reset, change.value())
        } else if change.value() > reach.usual.min(reach.at_once) {
            explained.doubted(DoubtKind::Burst, change.value())
        } else {
            explained
        }
    }

    /// Notes where the counter stood, before a change that is not production.
    fn leave_course(&mut self, counter: &mut Counter, change: &Change) {
        let total = counter.total - counter.excess;
        let left = change.seen.elapsed.run_time;
        let resets_with_batch = counter.habits.resets_with_batch;
        let anchor = Anchor { reading: change.last, total, left, was_unseen: change.seen.after_gap, resets_with_batch };
        // A booting PLC may show junk and then 0: it is the value before both that comes back.
        let earlier = counter.anchor.filter(|earlier| earlier.total == total);
        counter.anchor = Some(earlier.map_or(anchor, |earlier| Anchor { left, ..earlier }));
        if change.seen.after_gap {
            self.last_change = LastChange::LeftUnseen(change.seen.at);
        }
    }
}

/// Whether a new batch has reset the counter in a gap, whatever it shows now.
fn is_hidden_reset(counter: &Counter, change: &Change) -> bool {
    let has_counted = change.value() > 0.0 && change.value() <= change.reach.possible;
    change.seen.after_gap && change.has_new_batch && counter.habits.resets_with_batch && has_counted
}

fn shows_first_was_junk(counter: &Counter, Change { last, seen, rise, reach, .. }: &Change) -> bool {
    let is_wrap = || counter.way_over_top(last.value, seen.value, |top| top / 4.0).is_some();
    match *rise > 0.0 {
        _ if seen.after_gap => false,
        true => *rise > reach.possible && last.value == 0.into() || *rise > reach.utmost,
        false => seen.value > 0.into() && !is_wrap(),
    }
}

/// If the counter is back on the course that it left, all that it showed in between was wrong.
fn come_back(counter: &mut Counter, change: &Change) -> Option<Explained> {
    let anchor = counter.anchor?;
    let Change { rise, reach, seen, last, .. } = *change;
    let old = anchor.reading;
    let above = seen.value.minus(old.value).to_f64();
    let is_on_old_course =
        (0.0..=Reach::between(&old, seen, true, &counter.habits, change.context).steady).contains(&above);
    let has_not_moved = last.run_time == anchor.left;
    let has_new_batch = change.context.batch_changed.is_some_and(|at| seconds_between(at, old.seen) <= BATCH_TIME);
    let is_low = rise <= reach.run_out.max(reach.own);
    let is_back = match (rise > 0.0, last.value > old.value) {
        (false, true) => is_on_old_course && !(change.has_new_batch && change.value() <= reach.run_out),
        (false, false) | (true, true) => false,
        // A low counter that is reset with its batch may soon show the same again.
        (true, false) if is_low && (has_new_batch || !change.is_soon && reach.run_time > 0.0) => false,
        // However long it has stood at 0, production does not land on just the old value in one step.
        (true, false) if has_not_moved && above == 0.0 && rise != counter.habits.step => true,
        (true, false) if seen.after_gap => is_on_old_course && rise > reach.steady,
        (true, false) if has_not_moved && (0.0..=reach.run_out).contains(&above) && rise > reach.run_out => true,
        // A reject counter may be so low that the machine could have made all of it in a moment.
        (true, false) if rise <= reach.run_out => is_on_old_course && has_not_moved && rise > reach.own,
        (true, false) => {
            let is_a_little_lower = above < 0.0 && change.value() >= RESTORED_SHARE * old.value.to_f64();
            (is_on_old_course || is_a_little_lower) && rise > reach.own
        }
    };
    if !is_back {
        return None;
    }
    counter.anchor = None;
    counter.habits.resets_with_batch = anchor.resets_with_batch;
    counter.excess = counter.total - anchor.total;
    let explained = Explained {
        blind_since: Some(old.seen),
        unplaced: if anchor.was_unseen && counter.is_followed { above - counter.excess } else { 0.0 },
        ..Explained::adding(above.max(0.0)).clearing(old.seen)
    };
    Some(match counter.excess - above {
        _ if above < 0.0 => explained.doubted(DoubtKind::Restored, -above),
        excess if excess > 0.0 => explained.doubted(DoubtKind::Excess, excess),
        _ => explained,
    })
}
