//! Which time counts as planned, and which as a loss.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use packgate_protocols::packml::{State, UnitMode};
use serde::{Deserialize, Serialize};

use crate::{Activity, Program, WsMode, WsState};

/// What a time counts as.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Category {
    /// Production time.
    Running,
    /// A loss that also counts for MTBF and MTTR.
    Failure,
    /// Waiting for input.
    Starved,
    /// Waiting for room.
    Blocked,
    /// Any other loss.
    Stopped,
    /// Left out of planned time.
    Unplanned,
    /// In a row for a mode or a program: the state decides.
    Planned,
}

impl Category {
    pub(super) fn is_loss(self) -> bool {
        !matches!(self, Self::Running | Self::Unplanned)
    }
}

/// Rows that take precedence over `data/losses.toml`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LossTable {
    /// By PackML unit mode.
    pub unit_modes: BTreeMap<UnitMode, Category>,
    /// By WS operating mode.
    pub modes: BTreeMap<WsMode, Category>,
    /// By WS program.
    pub programs: BTreeMap<Program, Category>,
    /// By WS state.
    pub ws_states: BTreeMap<WsState, Category>,
    /// By PackML state.
    pub states: BTreeMap<State, Category>,
}

static STANDARD: LazyLock<LossTable> =
    LazyLock::new(|| toml::from_str(include_str!("../../data/losses.toml")).expect("the built-in loss table is valid"));

impl LossTable {
    /// The rows that are built in.
    pub fn standard() -> &'static Self {
        &STANDARD
    }

    /// What an activity counts as; never [`Category::Planned`].
    pub fn category(&self, activity: &Activity) -> Category {
        let tables = [self, Self::standard()];
        let row = |find: &dyn Fn(&Self) -> Option<&Category>| {
            tables.into_iter().find_map(find).copied().filter(|category| *category != Category::Planned)
        };
        let by_mode = || {
            row(&|table| table.unit_modes.get(&activity.unit_mode?))
                .or_else(|| row(&|table| table.modes.get(&activity.ws_mode?)))
                .or_else(|| row(&|table| table.programs.get(&activity.program?)))
        };
        let by_state = || {
            row(&|table| {
                let refined = activity.ws_state.and_then(|state| table.ws_states.get(&state));
                refined.or_else(|| table.states.get(&activity.state))
            })
        };
        has_mode(activity).then(by_mode).flatten().or_else(by_state).unwrap_or(Category::Stopped)
    }
}

/// Without a mode, all time with data counts as planned.
pub(super) fn has_mode(activity: &Activity) -> bool {
    activity.unit_mode.is_some() || activity.ws_mode.is_some()
}
