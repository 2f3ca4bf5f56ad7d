//! The mode manager: which unit modes exist, and in which states they may be changed.

use std::collections::BTreeMap;

use super::{MandatoryState, State, StateManager, StateSet, UnitMode};

/// Why a mode change was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ModeError {
    /// The machine does not have that mode.
    #[error("the machine has no mode {0}")]
    Unsupported(UnitMode),
    /// One of the two modes allows no change in this state.
    #[error("the mode cannot change in {0}")]
    WrongState(State),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Rules {
    change_in: StateSet,
    disabled: StateSet,
}

/// Keeps `UnitModeCurrent`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ModeManager {
    modes: BTreeMap<UnitMode, Rules>,
    current: UnitMode,
}

/// Production, Maintenance and Manual with all states, changeable in the usual states.
impl Default for ModeManager {
    fn default() -> Self {
        let rules = Rules { change_in: Self::usual_change_states(), disabled: StateSet::default() };
        let modes = [UnitMode::PRODUCTION, UnitMode::MAINTENANCE, UnitMode::MANUAL];
        Self { modes: modes.map(|mode| (mode, rules)).into(), current: UnitMode::PRODUCTION }
    }
}

impl ModeManager {
    /// Stopped, Idle and Aborted.
    pub fn usual_change_states() -> StateSet {
        StateSet::from_iter([State::Stopped, State::Idle, State::Aborted])
    }

    /// Adds or redefines a mode.
    pub fn define(&mut self, mode: UnitMode, change_in: StateSet, disabled: StateSet) -> Result<(), MandatoryState> {
        StateManager::check_disabled(disabled)?;
        self.modes.insert(mode, Rules { change_in, disabled });
        Ok(())
    }

    /// The current mode.
    pub fn current(&self) -> UnitMode {
        self.current
    }

    /// The states that the current mode disables.
    pub fn disabled(&self) -> StateSet {
        self.modes[&self.current].disabled
    }

    /// Changes the mode if both modes allow it in `state`.
    pub fn change(&mut self, mode: UnitMode, state: State) -> Result<(), ModeError> {
        let to = self.modes.get(&mode).ok_or(ModeError::Unsupported(mode))?;
        let from = self.modes[&self.current];
        let allowed = from.change_in.contains(state) && to.change_in.contains(state) && !to.disabled.contains(state);
        if mode != self.current && !allowed {
            return Err(ModeError::WrongState(state));
        }
        self.current = mode;
        Ok(())
    }
}
