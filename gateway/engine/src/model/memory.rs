//! What a machine carries over a reload or a restart of the gateway.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use packgate_mappings::{Counter, Counts};
use packgate_protocols::packml::AlarmManager;
use serde::{Deserialize, Serialize};

use super::{Orders, Rename, Snapshot, Spec, Times};
use crate::Handover;

/// The history stores this as JSON, so every later version must read what this one writes: add fields
/// with defaults, and rename none, here or in the types that it holds.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    pub production: Counts,
    /// By the tag's name.
    pub counters: BTreeMap<String, Counter>,
    pub times: Times,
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
}

impl Memory {
    pub fn of(spec: &Spec, snapshot: &Snapshot) -> Self {
        let read = snapshot.totals.counters.iter().filter(|(_, counter)| counter.total().is_some());
        Self {
            production: snapshot.totals.production,
            counters: read.map(|(tag, counter)| (spec.point(*tag).name.clone(), counter.clone())).collect(),
            times: snapshot.times.clone(),
            alarms: AlarmManager::clone(&snapshot.alarms),
            warnings: AlarmManager::clone(&snapshot.warnings),
            orders: Orders::clone(&snapshot.orders),
            time: Some(snapshot.time),
            swapped_with: spec.extensions.get::<Rename>().and_then(|rename| rename.swapped_with.clone()),
            ..Self::default()
        }
    }

    /// Puts back whatever still fits the machine's configuration.
    pub(crate) fn restore(mut self, spec: &Spec, snapshot: &mut Snapshot) {
        let totals = Arc::make_mut(&mut snapshot.totals);
        let has = |role: fn(&packgate_mappings::Production) -> Option<usize>| {
            spec.mapping.roles.production.iter().any(|it| role(it).is_some())
        };
        totals.production = Counts {
            processed: self.production.processed.filter(|_| has(|it| it.processed)),
            defective: self.production.defective.filter(|_| has(|it| it.defective)),
            good: self.production.good.filter(|_| has(|it| it.good)),
        };
        for (tag, counter) in &mut totals.counters {
            if let Some(earlier) = self.counters.remove(&spec.point(*tag).name) {
                counter.resume(earlier);
            }
        }
        snapshot.times = self.times;
        snapshot.alarms = Arc::new(self.alarms);
        snapshot.warnings = Arc::new(self.warnings);
        snapshot.orders = Arc::new(self.orders);
    }
}
