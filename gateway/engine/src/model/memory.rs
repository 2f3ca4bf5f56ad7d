//! What a machine carries over a reload or a restart of the gateway.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use packgate_mappings::{Counts, Production};
use packgate_protocols::packml::AlarmManager;
use serde::{Deserialize, Serialize};

use super::{Ledger, Orders, Rename, Snapshot, Spec, Terms, Times, Totals};
use crate::{Counter, Handover};

/// The history stores this as JSON, so every later version must read what this one writes: add fields
/// with defaults, and rename none, here or in the types that it holds.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    pub production: Counts,
    /// By the tag's name.
    pub counters: BTreeMap<String, Counter>,
    pub times: Times,
    pub terms: Terms,
    /// See [`Ledger::run_time`]. All time after `time` adds to it, since the machine was unseen.
    pub run_time: f64,
    /// Up to when all this is booked; `None` in data of format 1.
    pub time: Option<SystemTime>,
    pub alarms: AlarmManager,
    pub warnings: AlarmManager,
    pub orders: Orders,
    /// The machine with which it has exchanged names, for as long as the configuration says so.
    pub swapped_with: Option<String>,
    /// Only read: the names of the tags on which a pulse stood, in data from before pulses were kept by address.
    pub pulses: Vec<String>,
    /// Only over a reload.
    #[serde(skip)]
    pub gate: Handover,
    /// Only with a history: as much of this as is safe on the disk.
    #[serde(skip)]
    pub stored: Option<Box<Memory>>,
}

impl Memory {
    pub fn of(spec: &Spec, snapshot: &Snapshot) -> Self {
        let mut orders = Orders::clone(&snapshot.orders);
        orders.count(snapshot.ledger.totals.production);
        Self {
            alarms: AlarmManager::clone(&snapshot.alarms),
            warnings: AlarmManager::clone(&snapshot.warnings),
            orders,
            swapped_with: spec.extensions.get::<Rename>().and_then(|rename| rename.swapped_with.clone()),
            stored: snapshot.stored.as_ref().map(|stored| Box::new(Self::of_ledger(spec, stored))),
            ..Self::of_ledger(spec, &snapshot.ledger)
        }
    }

    fn of_ledger(spec: &Spec, ledger: &Ledger) -> Self {
        let read = ledger.totals.counters.iter().filter(|(_, counter)| counter.total().is_some());
        Self {
            production: ledger.totals.production,
            counters: read.map(|(tag, counter)| (spec.point(*tag).name.clone(), counter.clone())).collect(),
            times: ledger.times.clone(),
            terms: ledger.terms,
            run_time: ledger.run_time,
            time: Some(ledger.time),
            ..Self::default()
        }
    }

    /// Makes a machine publish its totals only as the history stores them.
    pub fn with_history(mut self) -> Self {
        self.stored = self.stored.take().or_else(|| Some(Box::new(self.clone())));
        self
    }

    /// Whatever still fits the machine's configuration.
    pub(crate) fn ledger(&self, spec: &Spec, now: SystemTime) -> Ledger {
        let has = |role: fn(&Production) -> Option<usize>| {
            spec.mapping.roles.production.iter().any(|choice| role(choice).is_some())
        };
        let production = Counts {
            processed: self.production.processed.filter(|_| has(|it| it.processed)),
            defective: self.production.defective.filter(|_| has(|it| it.defective)),
            good: self.production.good.filter(|_| has(|it| it.good)),
        };
        let counter = |&(tag, width): &(usize, _)| {
            let mut counter = Counter::new(width);
            self.counters.get(&spec.point(tag).name).into_iter().for_each(|earlier| counter.resume(earlier.clone()));
            (tag, counter)
        };
        let counters = spec.counters.iter().map(counter).collect();
        let unseen = self.time.and_then(|time| now.duration_since(time).ok()).unwrap_or_default();
        Ledger {
            time: now,
            run_time: self.run_time + unseen.as_secs_f64(),
            totals: Arc::new(Totals { production, counters, ..Totals::default() }),
            times: self.times.clone(),
            terms: self.terms,
        }
    }
}
