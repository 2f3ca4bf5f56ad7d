//! The part of a machine's status that the history follows.

use packgate_protocols::packml::{State, UnitMode};

use crate::{Program, Status, WsMode, WsState};

/// What a machine is doing: a state interval of the history ends when any of this changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Activity {
    /// The PackML state.
    pub state: State,
    /// The WS state.
    pub ws_state: Option<WsState>,
    /// The unit mode, if known.
    pub unit_mode: Option<UnitMode>,
    /// The WS mode, if known.
    pub ws_mode: Option<WsMode>,
    /// The WS program, if known.
    pub program: Option<Program>,
    /// Whether it is known to be blocked.
    pub blocked: bool,
    /// Whether it is known to be starved.
    pub starved: bool,
}

impl Activity {
    /// `None` while the state is unknown.
    pub fn of(status: &Status) -> Option<Self> {
        Some(Self {
            state: status.state.good()?,
            ws_state: status.ws_state.good(),
            unit_mode: status.unit_mode.good(),
            ws_mode: status.ws_mode.good(),
            program: status.program.good(),
            blocked: status.blocked.good() == Some(true),
            starved: status.starved.good() == Some(true),
        })
    }
}
