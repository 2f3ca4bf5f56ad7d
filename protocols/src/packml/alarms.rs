//! The alarm manager: active alarms and their history, newest first.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// An alarm, a warning or a stop reason.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Alarm {
    /// The fault code.
    pub id: i32,
    /// Further detail of the machine maker's choosing.
    pub value: i32,
    /// Its text; empty if there is none.
    pub message: String,
    /// A class of the machine maker's choosing.
    pub category: i32,
    /// When it was raised.
    pub time: SystemTime,
    /// When an operator acknowledged it.
    pub acknowledged: Option<SystemTime>,
    /// Whether its cause still stands (`Trigger`).
    pub active: bool,
}

impl Alarm {
    /// An active alarm with no value or category.
    pub fn new(id: i32, message: impl Into<String>, time: SystemTime) -> Self {
        Self { id, value: 0, message: message.into(), category: 0, time, acknowledged: None, active: true }
    }
}

/// Keeps `Alarm[]` and `AlarmHistory[]`; a second one keeps `Warning[]`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AlarmManager {
    active: Vec<Alarm>,
    history: Vec<Alarm>,
}

impl AlarmManager {
    /// How many entries each list keeps; the oldest give way.
    pub const CAPACITY: usize = 50;

    /// Raises an alarm. Returns false, and changes nothing, if one with its id is active.
    pub fn raise(&mut self, alarm: Alarm) -> bool {
        if self.active.iter().any(|known| known.id == alarm.id) {
            return false;
        }
        self.active.insert(0, alarm);
        if let Some(oldest) = self.active.get(Self::CAPACITY) {
            self.clear(oldest.id);
        }
        true
    }

    /// Moves an active alarm into the history and returns it.
    pub fn clear(&mut self, id: i32) -> Option<&Alarm> {
        let index = self.active.iter().position(|alarm| alarm.id == id)?;
        self.history.insert(0, Alarm { active: false, ..self.active.remove(index) });
        self.history.truncate(Self::CAPACITY);
        self.history.first()
    }

    /// Acknowledges every open alarm, active or past, with this id (or any, for `None`), and returns them.
    pub fn acknowledge(&mut self, id: Option<i32>, time: SystemTime) -> Vec<Alarm> {
        let alarms = self.active.iter_mut().chain(&mut self.history);
        alarms
            .filter(|alarm| alarm.acknowledged.is_none() && id.is_none_or(|id| id == alarm.id))
            .map(|alarm| {
                alarm.acknowledged = Some(time);
                alarm.clone()
            })
            .collect()
    }

    /// The active alarms, newest first.
    pub fn active(&self) -> &[Alarm] {
        &self.active
    }

    /// Alarms that have ended, newest first.
    pub fn history(&self) -> &[Alarm] {
        &self.history
    }
}
