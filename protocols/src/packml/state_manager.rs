//! The state manager: follows the matrix, and leaves out the states that a mode disables.

use super::{Command, Edition, State};

/// A set of states.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct StateSet(u32);

impl StateSet {
    /// Whether `state` is in the set.
    pub fn contains(self, state: State) -> bool {
        self.0 & (1 << state.code()) != 0
    }
}

impl FromIterator<State> for StateSet {
    fn from_iter<I: IntoIterator<Item = State>>(states: I) -> Self {
        Self(states.into_iter().fold(0, |bits, state| bits | 1 << state.code()))
    }
}

/// A state that every mode must have was to be disabled.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0} cannot be disabled")]
pub struct MandatoryState(pub State);

/// Why a command was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    /// The matrix has no such row.
    #[error("{0} is not allowed in {1}")]
    WrongState(Command, State),
    /// The current mode disables the state that the command leads to.
    #[error("{0} leads to {1}, which this mode disables")]
    Disabled(Command, State),
}

/// Keeps `StateCurrent`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StateManager {
    edition: Edition,
    current: State,
    disabled: StateSet,
}

impl StateManager {
    /// A machine in Stopped with every state enabled.
    pub fn new(edition: Edition) -> Self {
        Self { edition, current: State::Stopped, disabled: StateSet::default() }
    }

    /// Refuses a set of disabled states that holds Stopped, Idle, Execute or Aborted.
    pub fn check_disabled(states: StateSet) -> Result<(), MandatoryState> {
        let mandatory = [State::Stopped, State::Idle, State::Execute, State::Aborted];
        match mandatory.into_iter().find(|state| states.contains(*state)) {
            Some(state) => Err(MandatoryState(state)),
            None => Ok(()),
        }
    }

    /// Replaces the disabled states.
    pub fn disable(&mut self, states: StateSet) -> Result<(), MandatoryState> {
        Self::check_disabled(states)?;
        self.disabled = states;
        Ok(())
    }

    /// The current state.
    pub fn current(&self) -> State {
        self.current
    }

    /// Carries out a command and returns the new state.
    pub fn command(&mut self, command: Command) -> Result<State, CommandError> {
        let acting = self.edition.next(self.current, command);
        let acting = acting.ok_or(CommandError::WrongState(command, self.current))?;
        if self.disabled.contains(command.target()) {
            return Err(CommandError::Disabled(command, command.target()));
        }
        Ok(self.enter(acting))
    }

    /// Signals that the current state's work is done. Returns the new state, if that ends it.
    pub fn state_complete(&mut self) -> Option<State> {
        let next = self.edition.after_state_complete(self.current)?;
        let rest = next.leads_to().unwrap_or(next);
        (!self.disabled.contains(rest)).then(|| self.enter(next))
    }

    fn enter(&mut self, state: State) -> State {
        let skipped = state.leads_to().filter(|_| self.disabled.contains(state));
        self.current = skipped.unwrap_or(state);
        self.current
    }
}
