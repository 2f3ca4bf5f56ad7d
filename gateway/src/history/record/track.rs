//! Follows one machine, and says which rows keep its history true.

use std::sync::Arc;

use packgate_engine::{Doubt, Event, EventKind, Ledger, Memory, Severity, Snapshot, Spec, Value};
use packgate_mappings::report::{Micros, SECOND};
use packgate_mappings::{Activity, Bad, Counts};

use super::meter::{Meter, Reading};
use crate::history::file::micros;
use crate::history::memory::{Base, Progress};
use crate::history::store::{Begun, Row};
use crate::runtime::Machine;

/// A state and its fault code are read one after the other, so they may change this far apart.
const SKEW: Micros = 2 * SECOND;

pub(in crate::history) type Rows = Vec<(Arc<Spec>, Row)>;

/// A machine, or in a test its engine on made-up time.
pub(in crate::history) trait Recorded {
    fn spec(&self) -> &Arc<Spec>;
    fn snapshot(&self) -> Arc<Snapshot>;
}

impl Recorded for Machine {
    fn spec(&self) -> &Arc<Spec> {
        &self.spec
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        Machine::snapshot(self)
    }
}

pub(in crate::history) struct Track<M = Machine> {
    pub machine: Arc<M>,
    /// The last one sampled; `None` after an interruption.
    snapshot: Option<Arc<Snapshot>>,
    /// When that was.
    sampled: Micros,
    open: Option<Begun>,
    /// The end of the last interval.
    closed: Micros,
    /// The fault that stands, and when it was raised.
    fault: Option<(i32, Micros)>,
    meter: Meter,
    /// The last row of each recorded tag.
    values: Vec<(Micros, Result<Value, Bad>)>,
    /// What the stored memory was made from, and the progress stored since.
    stored: Option<(Base, Option<Progress>)>,
    /// Those of the snapshot's doubts that have been stored.
    doubts: Vec<Doubt>,
}

impl<M: Recorded> Track<M> {
    /// `booked` are the totals that the history has already counted.
    pub(in crate::history) fn new(machine: Arc<M>, booked: Counts, now: Micros) -> Self {
        Self {
            machine,
            snapshot: None,
            sampled: now,
            open: None,
            closed: 0,
            fault: None,
            meter: Meter::new(booked),
            values: Vec::new(),
            stored: None,
            doubts: Vec::new(),
        }
    }

    pub(super) fn memory(&self) -> Memory {
        Memory::of(self.machine.spec(), &self.machine.snapshot())
    }

    fn add(&self, rows: &mut Rows, row: Row) {
        rows.push((self.machine.spec().clone(), row));
    }

    /// Goes on with the machine that a reload has put in its place.
    pub(super) fn replace(&mut self, machine: &Arc<M>, rows: &mut Rows) {
        if !Arc::ptr_eq(&self.machine, machine) {
            self.interrupt(rows);
            self.machine = machine.clone();
            self.stored = None;
            self.values.clear();
        }
    }

    pub(super) fn is_source_of(&self, event: &Event) -> bool {
        Arc::ptr_eq(self.machine.spec(), &event.machine)
    }

    /// Adds the last rows of a machine that has been retired, so that all it has counted is booked.
    pub(super) fn end(&mut self, rows: &mut Rows) {
        self.sample(super::now, rows);
        self.switch(micros(self.machine.snapshot().time), None, rows);
        self.interrupt(rows);
    }

    /// Nothing is known from the last sample until the next.
    pub(super) fn interrupt(&mut self, rows: &mut Rows) {
        self.finish_batch(rows);
        self.snapshot = None;
        self.switch(self.sampled, None, rows);
        self.meter.interrupt();
        for position in 0..self.values.len() {
            self.value(position, self.sampled, &Err(Bad::Down), rows);
        }
    }

    /// Adds all that is open, as from `time`. The whole memory follows with the next batch.
    pub(super) fn write_again(&mut self, time: Micros, rows: &mut Rows) {
        self.stored = None;
        self.doubts.clear();
        self.closed = self.closed.max(time);
        self.open = self.open.map(|open| Begun { start: open.start.max(time), ..open });
        self.open.into_iter().for_each(|open| self.add(rows, Row::State(open, None)));
        for (&tag, (changed, value)) in self.machine.spec().recorded.iter().zip(&mut self.values) {
            *changed = time.max(*changed);
            rows.push((self.machine.spec().clone(), Row::Sample { tag, time: *changed, value: value.clone() }));
        }
        if let Some(snapshot) = self.snapshot.clone() {
            self.reconcile(&snapshot, self.sampled, rows);
        }
    }

    pub(in crate::history) fn take(&mut self, Event { time, kind, .. }: Event, rows: &mut Rows) {
        let time = micros(time);
        match kind {
            EventKind::Activity { to, .. } => self.switch(time, to, rows),
            EventKind::Online | EventKind::Lost(_) => {}
            EventKind::Raised(severity, alarm)
            | EventKind::Cleared(severity, alarm)
            | EventKind::Acknowledged(severity, alarm) => {
                let fault = (alarm.id, micros(alarm.time));
                if severity == Severity::Fault && (alarm.active || self.fault == Some(fault)) {
                    self.show_fault(alarm.active.then_some(fault), time, rows);
                }
                let end = (!alarm.active).then_some(time);
                self.add(rows, Row::Alarm(severity, Box::new(alarm), end));
            }
            EventKind::Command(record) => self.add(rows, Row::Command(Box::new(record))),
            EventKind::Order(order) => self.add(rows, Row::Order(Box::new(order))),
        }
    }

    fn switch(&mut self, time: Micros, to: Option<Activity>, rows: &mut Rows) {
        if self.open.map(|open| open.activity) == to {
            return;
        }
        // A state that was read only once before a gap, such as an emergency stop before a power cut, gets a microsecond.
        let time = time.max(self.open.map_or(self.closed, |open| open.start + Micros::from(to.is_none())));
        if let Some(open) = self.open {
            self.closed = time;
            self.add(rows, Row::State(open, Some(time)));
        }
        self.open = to.map(|activity| Begun { start: time, activity, fault: self.fault.map(|(code, _)| code) });
        self.open.into_iter().for_each(|open| self.add(rows, Row::State(open, None)));
    }

    /// An interval has the first fault shown in it, unless that was only left over from the one before.
    fn show_fault(&mut self, fault: Option<(i32, Micros)>, time: Micros, rows: &mut Rows) {
        let before = std::mem::replace(&mut self.fault, fault);
        let Some(open) = self.open else { return };
        let left_over = before.is_some_and(|(_, raised)| raised < open.start) && time - open.start < SKEW;
        let changed = Begun { fault: open.fault.filter(|_| !left_over).or(fault.map(|(code, _)| code)), ..open };
        if changed.fault != open.fault {
            self.open = Some(changed);
            self.add(rows, Row::State(changed, None));
        }
    }

    pub(in crate::history) fn sample(&mut self, now: impl FnOnce() -> Micros, rows: &mut Rows) {
        // A snapshot is published before its events, so it is no older than any event taken so far.
        let snapshot = self.machine.snapshot();
        let now = now();
        let before = self.snapshot.replace(snapshot.clone());
        if before.is_none() {
            self.reconcile(&snapshot, now, rows);
        }
        self.sampled = now;
        if before.as_ref().is_some_and(|before| Arc::ptr_eq(before, &snapshot)) {
            return;
        }
        if snapshot.online && before.as_ref().is_some_and(|before| before.since != snapshot.since) {
            self.meter.interrupt();
        }
        let spec = self.machine.spec().clone();
        self.meter.take(reading(&spec, &snapshot));
        let doubts = &snapshot.ledger.totals.doubts;
        if *doubts != self.doubts {
            let new = doubts.iter().filter(|doubt| !self.doubts.contains(doubt));
            rows.extend(new.map(|doubt| (spec.clone(), Row::Doubt(*doubt))));
            self.doubts = doubts.clone().into();
        }
        self.values.resize(spec.recorded.len(), (0, Err(Bad::Down)));
        let changes = before.as_ref().map(|before| snapshot.changes_since(before));
        for (position, &tag) in spec.recorded.iter().enumerate() {
            if changes.is_some_and(|changes| !changes.has_tag(tag)) {
                continue;
            }
            let sample = &snapshot.tags[tag];
            let time = if before.is_some() && !sample.is_absent() { micros(sample.time) } else { now };
            self.value(position, time, &sample.value, rows);
        }
    }

    fn value(&mut self, position: usize, time: Micros, value: &Result<Value, Bad>, rows: &mut Rows) {
        let (last_time, last) = &mut self.values[position];
        if value != last && *value != Err(Bad::Waiting) {
            *last_time = time.max(*last_time + 1);
            *last = value.clone();
            let row =
                Row::Sample { tag: self.machine.spec().recorded[position], time: *last_time, value: value.clone() };
            self.add(rows, row);
        }
    }

    /// Takes from a snapshot what events may have failed to tell.
    fn reconcile(&mut self, snapshot: &Snapshot, now: Micros, rows: &mut Rows) {
        self.fault = snapshot.alarms.active().first().map(|alarm| (alarm.id, micros(alarm.time)));
        self.switch(now, Activity::of(&snapshot.status), rows);
        for (severity, alarms) in [(Severity::Fault, &snapshot.alarms), (Severity::Warning, &snapshot.warnings)] {
            // A machine shows one code at a time, so each had ended when the next was raised.
            let mut end = now;
            for alarm in alarms.active().iter().chain(alarms.history()) {
                if alarm.active || micros(alarm.acknowledged.unwrap_or(alarm.time)) >= self.sampled {
                    self.add(rows, Row::Alarm(severity, Box::new(alarm.clone()), (!alarm.active).then_some(end)));
                }
                end = micros(alarm.time);
            }
            self.add(rows, Row::EndAlarms(severity, alarms.active().iter().map(|alarm| micros(alarm.time)).collect()));
        }
        let orders = &snapshot.orders;
        for order in [&orders.previous, &orders.active, &orders.requested].into_iter().flatten() {
            self.add(rows, Row::Order(Box::new(order.clone())));
        }
    }

    /// Adds the counts, and the memory that goes with them. Returns the ledger that these rows store, if it is new.
    pub(in crate::history) fn finish_batch(&mut self, rows: &mut Rows) -> Option<Arc<Ledger>> {
        let spec = self.machine.spec();
        let snapshot = self.snapshot.as_ref()?;
        rows.extend(self.meter.drain().map(|span| (spec.clone(), Row::Counts(span))));
        let time = micros(snapshot.ledger.time);
        if let Some((base, stored)) = &mut self.stored
            && let Some(progress) = base.progress(snapshot)
        {
            if stored.as_ref() == Some(&progress) {
                return None;
            }
            rows.push((spec.clone(), Row::Progress(time, Box::new(stored.insert(progress).clone()))));
        } else {
            rows.push((
                spec.clone(),
                Row::Memory(time, Box::new(Memory { stored: None, ..Memory::of(spec, snapshot) })),
            ));
            // Its last items are believed only a moment after it has ended.
            rows.extend(snapshot.orders.previous.clone().map(|order| (spec.clone(), Row::Order(Box::new(order)))));
            let base = Base::new(spec, snapshot);
            let progress = base.progress(snapshot);
            self.stored = Some((base, progress));
        }
        Some(Arc::new(snapshot.ledger.clone()))
    }
}

fn reading(spec: &Spec, snapshot: &Snapshot) -> Reading {
    let totals = &snapshot.ledger.totals;
    let counters = spec.mapping.roles.production_in(&snapshot.tags);
    let read_at = |tag: Option<usize>| totals.counters.get(&tag?)?.followed().map(|(_, time)| micros(time));
    // Until the processed counter is believed again, the others must not take the spans past its readings.
    let is_held = |tag: usize| snapshot.tags[tag].value.is_ok() && read_at(Some(tag)).is_none();
    let is_waiting = counters.processed.is_some_and(is_held);
    Reading {
        time: micros(snapshot.time),
        totals: totals.production,
        read_at: [counters.processed, counters.defective, counters.good]
            .map(|tag| read_at(tag).filter(|_| !is_waiting)),
        design_speed: snapshot.status.design_speed.good(),
    }
}
