//! Books time and counts in the ledger.

use std::sync::Arc;
use std::time::SystemTime;

use packgate_mappings::report::LossTable;
use packgate_mappings::{Counts, Production};
use packgate_protocols::Number;
use packgate_protocols::packml::State;

use super::{Tracker, has_data};
use crate::counter::{Context, Screen, Settled};
use crate::{Activity, Counter, Ledger, Now, Target};

const STANDING: [State; 6] =
    [State::Stopped, State::Idle, State::Held, State::Suspended, State::Aborted, State::Complete];

/// Which of the three production counters a tag is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Processed,
    Defective,
    Good,
}

impl Role {
    fn of(tag: usize, counters: Production) -> Option<Self> {
        let roles =
            [(counters.processed, Self::Processed), (counters.defective, Self::Defective), (counters.good, Self::Good)];
        roles.into_iter().find(|(own, _)| *own == Some(tag)).map(|(_, role)| role)
    }

    /// Counts in which only this one is known.
    fn counts(self, items: f64) -> Counts {
        Counts::from_each([Self::Processed, Self::Defective, Self::Good].map(|role| (role == self).then_some(items)))
    }
}

impl Tracker {
    pub(crate) fn set_losses(&mut self, losses: Arc<LossTable>) {
        self.losses = losses;
        self.category = None;
    }

    /// Lets the outputs show a ledger, which is now safe on the disk.
    pub(crate) fn show(&mut self, ledger: Arc<Ledger>) {
        if self.next.stored.as_ref().is_some_and(|shown| shown.time <= ledger.time) {
            self.next.stored = Some(ledger);
            self.unpublished = true;
            self.show_first_readings();
            self.count_order();
        }
    }

    /// A total of 0 cannot fall, so it need not wait for the disk.
    fn show_first_readings(&mut self) {
        let Some(stored) = &mut self.next.stored else { return };
        let totals = &self.next.ledger.totals;
        if stored.totals.production.each().map(|it| it.is_some()) != totals.production.each().map(|it| it.is_some()) {
            Arc::make_mut(&mut Arc::make_mut(stored).totals).production.add(totals.production, 0.0);
        }
    }

    pub(super) fn book_times(&mut self, now: Now) {
        let elapsed = now.instant - std::mem::replace(&mut self.booked_at, now.instant);
        let ledger = &mut self.next.ledger;
        ledger.time = now.steady;
        let activity = Activity::of(&self.next.status);
        if !activity.is_some_and(|activity| STANDING.contains(&activity.state)) {
            ledger.run_time += elapsed.as_secs_f64();
        }
        if let Some(activity) = activity {
            let known = self.category.filter(|(known, _)| *known == activity);
            let (_, category) =
                *self.category.insert(known.unwrap_or_else(|| (activity, self.losses.category(&activity))));
            ledger.times.book(activity, elapsed);
            ledger.terms.book(category, elapsed);
        }
    }

    /// Notes the counters that cannot be read any more.
    pub(super) fn interrupt_bad_counters(&mut self) {
        for (tag, screen) in &mut self.screens {
            let sample = &self.next.tags[*tag];
            let is_readable = sample.value.is_ok() || has_data(sample) && self.exact_counts.contains_key(tag);
            if !is_readable && screen.interrupt() {
                Arc::make_mut(&mut self.next.ledger.totals).counters.entry(*tag).and_modify(|it| it.interrupt());
            }
        }
    }

    pub(super) fn note_batch_change(&mut self, at: SystemTime) {
        self.batch_changed = Some(at);
        for (tag, counter) in &mut Arc::make_mut(&mut self.next.ledger.totals).counters {
            self.screens.entry(*tag).and_modify(|screen| screen.batch_changed(counter, at));
        }
    }

    /// Keeps or forgets the change of batch that was noted last.
    pub(super) fn decide_batch_change(&mut self, was_junk: bool) {
        match was_junk {
            true => self.batch_changed = self.batch_change_believed,
            false => self.batch_change_believed = self.batch_changed,
        }
        for (tag, counter) in &mut Arc::make_mut(&mut self.next.ledger.totals).counters {
            self.screens.entry(*tag).and_modify(|screen| screen.batch_decided(counter, was_junk));
        }
    }

    /// Takes in the new readings of these counters.
    pub(super) fn count(&mut self, tags: &[usize], time: SystemTime) {
        if tags.is_empty() {
            return;
        }
        let spec = self.spec.clone();
        let counters = spec.mapping.roles.production_in(&self.next.tags);
        let items_per_count = spec.mapping.roles.items_per_count_in(&self.next.tags).ok();
        let is_booting = self.next.status.ws_state_code.good() == Some(0);
        for &tag in tags {
            let role = Role::of(tag, counters);
            let value = self.count_shown(tag).filter(|value| !(is_booting && *value == 0.into()));
            let elapsed = self.next.ledger.times_so_far();
            let own_bits = self.own_bits.get(&tag).copied().filter(|_| !spec.stated_widths.contains(&tag));
            let (counter, screen) = self.counter(tag);
            counter.own_bits = own_bits;
            counter.decimal_digits = spec.addressing.decimal_digits(Target::Point(tag));
            // Until it is known what a count is worth, the items wait in the machine's counter.
            let Some((value, items)) = value.zip(role.map_or(Some(1.0), |_| items_per_count)) else {
                screen.interrupt();
                counter.interrupt();
                continue;
            };
            screen.add(counter, value, time, elapsed);
            let design_speed = role.and(self.next.status.design_speed.good()).map(|speed| speed / items / 60.0);
            let context = Context { is_production: role.is_some(), design_speed, batch_changed: self.batch_changed };
            while let (counter, screen) = self.counter(tag)
                && let Some(settled) = screen.settle(counter, &context)
            {
                self.note_doubts(tag, role.map(|_| items), counters.processed.or(counters.good) == Some(tag), &settled);
                if let Some(role) = role {
                    self.book_items(role, counters, settled.explained.added * items, &settled);
                }
            }
        }
        self.show_first_readings();
        self.count_order();
    }

    /// What the machine's counter shows, if it can be read.
    fn count_shown(&self, tag: usize) -> Option<Number> {
        let sample = &self.next.tags[tag];
        let exact = self.exact_counts.get(&tag).filter(|_| has_data(sample));
        exact.copied().or_else(|| sample.to_number().good())
    }

    fn counter(&mut self, tag: usize) -> (&mut Counter, &mut Screen) {
        let counter = Arc::make_mut(&mut self.next.ledger.totals).counters.get_mut(&tag);
        counter.zip(self.screens.get_mut(&tag)).expect("each counter of the spec has both")
    }

    fn book_items(&mut self, role: Role, counters: Production, items: f64, settled: &Settled) {
        let Settled { seen, since, explained, .. } = settled;
        let ledger = &mut self.next.ledger;
        Arc::make_mut(&mut ledger.totals).production.add(role.counts(items), 1.0);
        if let Some(since) = since {
            let is_followed =
                |tag: Option<usize>| tag.and_then(|tag| ledger.totals.counters.get(&tag)?.followed()).is_some();
            let [processed, defective, good] = [counters.processed, counters.defective, counters.good].map(is_followed);
            let running = seen.elapsed.running - since.running;
            let data = seen.elapsed.data - since.data;
            // As in a report, items belong to the running time between two readings if there is any.
            let planned = match () {
                () if running > 0.0 => items,
                () if data > 0.0 => items * ((seen.elapsed.planned - since.planned) / data).clamp(0.0, 1.0),
                () => 0.0,
            };
            let terms = &mut ledger.terms;
            let adds_up = !processed && defective && good;
            if role == Role::Processed || adds_up {
                if let Some(speed) = self.next.status.design_speed.good() {
                    terms.ideal += planned / speed * 60.0;
                    terms.rated += if role == Role::Defective { 0.0 } else { running };
                }
                // Quality goes by the good count wherever one is published, so rejects cannot stand in for it.
                let is_inspected = if ledger.totals.production.good.is_some() { good } else { defective };
                terms.inspected += if is_inspected { planned } else { 0.0 };
            }
            match role {
                Role::Defective if processed || adds_up => terms.defective += planned,
                Role::Good if processed || adds_up => terms.good += planned,
                _ => {}
            }
        }
        if items > 0.0 {
            self.credit_earlier_order(role.counts(items), seen.at, explained.is_reset, seen.after_gap);
        }
    }
}
