//! Follows alarms and orders.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use packgate_mappings::Counts;
use packgate_protocols::packml::Alarm;

use super::Tracker;
use crate::{DoubtKind, Effect, EventKind, Order, OrderStatus, Severity};

/// If a batch id is back within this time, what the machine showed in between was probably junk.
const RETURN_TIME: Duration = Duration::from_secs(60);

impl Tracker {
    /// A machine shows one fault code and one warning code at a time, so a new code ends the old one.
    pub(super) fn follow_alarms(&mut self, time: SystemTime) {
        let spec = &self.spec;
        let next = &mut self.next;
        let kinds = [
            (Severity::Fault, next.status.stop_reason, spec.mapping.roles.fault, &mut next.alarms),
            (Severity::Warning, next.status.warning, spec.mapping.roles.warning, &mut next.warnings),
        ];
        for (severity, code, tag, alarms) in kinds {
            let (Some(code), Some(tag)) = (code.good(), tag) else { continue };
            let id = code as i32;
            let active = alarms.active().first().map_or(0, |alarm| alarm.id);
            if id == active {
                continue;
            }
            let alarms = Arc::make_mut(alarms);
            if let Some(alarm) = alarms.clear(active) {
                self.effects.push(Effect::Event(time, EventKind::Cleared(severity, alarm.clone())));
            }
            if id != 0 {
                let alarm = Alarm::new(id, spec.text(tag, code).unwrap_or_default(), time);
                alarms.raise(alarm.clone());
                self.effects.push(Effect::Event(time, EventKind::Raised(severity, alarm)));
            }
        }
    }

    pub(super) fn follow_batch(&mut self, time: SystemTime) {
        // A booting PLC shows 0 everywhere, which ends no order.
        if self.next.status.ws_state_code.good() == Some(0) {
            self.batch = None;
            return;
        }
        let Some(batch) = self.spec.batch else { return };
        let totals = self.next.ledger.totals.production;
        let was_in_doubt = self.batch.is_some();
        let change = self.next.orders.change(batch, &self.next.tags, totals, &mut self.batch);
        let seen = change.as_ref().or(self.batch.as_ref()).map(|candidate| candidate.seen);
        if let Some(seen) = seen.filter(|seen| Some(*seen) != self.batch_changed) {
            self.note_batch_change(seen);
        }
        if change.is_some() || was_in_doubt && self.batch.is_none() {
            self.decide_batch_change(change.is_none());
        }
        let Some(change) = change else { return };
        let counters = self.spec.mapping.roles.production_in(&self.next.tags);
        if let Some(end) = self.next.orders.end_of_same(&change).filter(|end| change.seen <= *end + RETURN_TIME)
            && let Some(tag) = counters.processed.or(counters.good)
        {
            self.add_doubt(tag, end, DoubtKind::BatchReturn, 0.0);
        }
        let changed = Arc::make_mut(&mut self.next.orders).switch(change);
        self.count_order();
        self.next.changes += 1;
        for order in changed {
            self.emit(time, EventKind::Order(order));
        }
    }

    /// Brings the counts of the active order up to the published totals.
    pub(super) fn count_order(&mut self) {
        let mut orders = self.next.orders.clone();
        let totals = self.next.published().totals.production;
        if orders.active.as_ref().is_some_and(|active| active.counts != active.counts_at(totals)) {
            Arc::make_mut(&mut orders).count(totals);
            self.next.orders = orders;
        }
    }

    /// A reading is believed only a moment after it was taken, and the batch may have changed in between.
    pub(super) fn credit_earlier_order(&mut self, items: Counts, read: SystemTime, is_reset: bool, was_unseen: bool) {
        if self.batch_changed.is_none_or(|changed| changed < read) {
            return;
        }
        match self.batch.as_mut() {
            Some(candidate) if !(is_reset || was_unseen && candidate.has_id()) => candidate.totals.add(items, 1.0),
            Some(_) => {}
            None if is_reset => {}
            None => Arc::make_mut(&mut self.edit().orders).credit_earlier(items, read, was_unseen),
        }
    }

    /// Acknowledges the open alarms and warnings with this code, or all of them. Returns how many there were.
    pub(crate) fn acknowledge(&mut self, only: Option<Severity>, id: Option<i32>, time: SystemTime) -> usize {
        let next = self.edit();
        let mut events = Vec::new();
        for (severity, alarms) in [(Severity::Fault, &mut next.alarms), (Severity::Warning, &mut next.warnings)] {
            if only.is_some_and(|only| only != severity) {
                continue;
            }
            for alarm in Arc::make_mut(alarms).acknowledge(id, time) {
                events.push(Effect::Event(time, EventKind::Acknowledged(severity, alarm)));
            }
        }
        let count = events.len();
        self.effects.extend(events);
        count
    }

    /// Notes an order that is about to be written.
    pub(crate) fn request_order(&mut self, order: Order) {
        self.emit(order.created, EventKind::Order(order.clone()));
        Arc::make_mut(&mut self.edit().orders).requested = Some(order);
    }

    /// Ends the requested order without success.
    pub(crate) fn fail_order(&mut self, status: OrderStatus, time: SystemTime) {
        if let Some(order) = Arc::make_mut(&mut self.edit().orders).fail(status, time) {
            self.emit(time, EventKind::Order(order));
        }
    }
}
