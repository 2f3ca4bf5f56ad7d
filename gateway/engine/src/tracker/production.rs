//! What is followed over time: state times, totals, alarms and orders.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use packgate_mappings::Step;
use packgate_protocols::packml::Alarm;

use super::Tracker;
use crate::{Activity, Effect, EventKind, Finding, Order, OrderStatus, Severity};

impl Tracker {
    pub(super) fn book_times(&mut self, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.booked_at, now);
        if let Some(activity) = Activity::of(&self.next.status) {
            self.next.times.book(activity, elapsed);
        }
    }

    pub(super) fn count(&mut self, counted: &[usize]) {
        let before = self.next.totals.production;
        let design_speed = self.next.status.design_speed.good();
        for &tag in counted {
            let step = Arc::make_mut(&mut self.next.totals).observe_in(
                tag,
                &self.next.tags,
                &self.spec.mapping.roles,
                design_speed,
            );
            let Some(step) = step.filter(|step| *step != Step::Normal) else { continue };
            let name = &self.spec.point(tag).name;
            let value = self.next.tags[tag].to_number().good().unwrap_or(0.into());
            self.effects.push(Effect::CounterStep { tag, value, step });
            if step == Step::Implausible {
                self.stats.counter_jumps += 1;
                let evidence =
                    format!("it jumped to {value}, by more than the machine can have made; the jump is not counted");
                let fix = "check `design_speed` and `items_per_count`, or choose another counter with `processed` or `defective`";
                self.report(Finding::new("counter_jump", Some(name), evidence, fix));
            }
        }
        if self.next.totals.production != before && self.next.orders.active.is_some() {
            Arc::make_mut(&mut self.next.orders).count(self.next.totals.production);
        }
    }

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
        let (Some(batch), totals) = (self.spec.batch, self.next.totals.production) else { return };
        let Some(change) = self.next.orders.change(batch, &self.next.tags, totals, &mut self.batch) else { return };
        let orders = Arc::make_mut(&mut self.next.orders);
        let changed = orders.switch(change);
        orders.count(totals);
        self.next.changes += 1;
        for order in changed {
            self.emit(time, EventKind::Order(order));
        }
    }

    /// Acknowledges the open alarms and warnings with this code, or all of them. Returns how many there were.
    pub(crate) fn acknowledge(&mut self, id: Option<i32>, time: SystemTime) -> usize {
        let next = self.edit();
        let mut events = Vec::new();
        for (severity, alarms) in [(Severity::Fault, &mut next.alarms), (Severity::Warning, &mut next.warnings)] {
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
