//! The time manager: current and cumulative time per mode, and per mode and state.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{State, UnitMode};

/// The two times that PackML keeps for a mode or a state.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timer {
    /// The length of the present visit, or of the last one.
    pub current: Duration,
    /// All visits since the last reset.
    pub cumulative: Duration,
}

/// Which times a reset clears.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ResetScope {
    /// Every mode, and the time since reset.
    All,
    /// Only the current mode and its states.
    CurrentMode,
}

/// Keeps `ModeCurrentTime`, `ModeCumulativeTime`, `StateCurrentTime`, `StateCumulativeTime` and
/// `AccTimeSinceReset`. A mode of `None` is one that the machine does not report.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TimeManager {
    modes: Vec<(Option<UnitMode>, Timer)>,
    states: Vec<((Option<UnitMode>, State), Timer)>,
    last: Option<(Option<UnitMode>, State)>,
    since_reset: Duration,
}

fn add<K: Ord + Copy>(timers: &mut Vec<(K, Timer)>, key: K, entered: bool, elapsed: Duration) {
    let index = timers.binary_search_by_key(&key, |(key, _)| *key).unwrap_or_else(|index| {
        timers.insert(index, (key, Timer::default()));
        index
    });
    let timer = &mut timers[index].1;
    timer.current = if entered { elapsed } else { timer.current + elapsed };
    timer.cumulative += elapsed;
}

fn add_cumulative<K: Ord + Copy>(timers: &mut Vec<(K, Timer)>, earlier: &[(K, Timer)]) {
    for &(key, timer) in earlier {
        match timers.binary_search_by_key(&key, |(key, _)| *key) {
            Ok(index) => timers[index].1.cumulative += timer.cumulative,
            Err(index) => timers.insert(index, (key, timer)),
        }
    }
}

impl TimeManager {
    /// Books `elapsed` as spent in this mode and state.
    pub fn advance(&mut self, mode: Option<UnitMode>, state: State, elapsed: Duration) {
        let last = self.last.replace((mode, state));
        add(&mut self.modes, mode, last.map(|(mode, _)| mode) != Some(mode), elapsed);
        add(&mut self.states, (mode, state), last != Some((mode, state)), elapsed);
        self.since_reset += elapsed;
    }

    /// Adds the cumulative times that another manager booked before this one began.
    pub fn add_earlier(&mut self, earlier: &Self) {
        add_cumulative(&mut self.modes, &earlier.modes);
        add_cumulative(&mut self.states, &earlier.states);
        self.since_reset += earlier.since_reset;
    }

    /// Sets times to zero.
    pub fn reset(&mut self, scope: ResetScope) {
        match (scope, self.last) {
            (ResetScope::All, last) => *self = Self { last, ..Self::default() },
            (ResetScope::CurrentMode, Some((current, _))) => {
                self.modes.retain(|(mode, _)| *mode != current);
                self.states.retain(|((mode, _), _)| *mode != current);
            }
            (ResetScope::CurrentMode, None) => {}
        }
    }

    /// The times of one mode.
    pub fn mode(&self, mode: Option<UnitMode>) -> Timer {
        self.modes().find(|(known, _)| *known == mode).map(|(_, timer)| timer).unwrap_or_default()
    }

    /// The times of one state in one mode.
    pub fn state(&self, mode: Option<UnitMode>, state: State) -> Timer {
        let found = self.states.iter().find(|(key, _)| *key == (mode, state));
        found.map(|(_, timer)| *timer).unwrap_or_default()
    }

    /// Every mode visited since the last reset, in order.
    pub fn modes(&self) -> impl Iterator<Item = (Option<UnitMode>, Timer)> {
        self.modes.iter().copied()
    }

    /// Every mode and state visited since the last reset, in order.
    pub fn states(&self) -> impl Iterator<Item = (Option<UnitMode>, State, Timer)> {
        self.states.iter().map(|&((mode, state), timer)| (mode, state, timer))
    }

    /// All time booked since the last reset of all modes.
    pub fn since_reset(&self) -> Duration {
        self.since_reset
    }
}
