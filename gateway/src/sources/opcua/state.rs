//! Works out one state from the nested state machines of OPC 30050, and the substates that OPC 40600 adds.

use opcua::types::{DataValue, Variant};
use packgate_mappings::WsState;
use packgate_protocols::packml::State;

use super::namespaces::{Namespaces, PACKML, WEIHENSTEPHAN};

/// One of the nested state machines.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Level {
    Base,
    Machine,
    Execute,
    Held,
    Suspended,
}

impl Level {
    /// The state machines inside this one, with their browse names.
    pub(super) fn inner(self) -> &'static [(&'static str, Self)] {
        match self {
            Self::Base => &[("MachineState", Self::Machine)],
            Self::Machine => &[("ExecuteState", Self::Execute)],
            Self::Execute => &[("HeldState", Self::Held), ("SuspendedState", Self::Suspended)],
            Self::Held | Self::Suspended => &[],
        }
    }
}

const PACKML_STATES: [(u32, &str); 19] = [
    (27, "Resetting"),
    (28, "Idle"),
    (29, "Starting"),
    (30, "Suspending"),
    (31, "Suspended"),
    (32, "Unsuspending"),
    (33, "Holding"),
    (34, "Held"),
    (35, "Unholding"),
    (36, "Execute"),
    (37, "Completing"),
    (38, "Complete"),
    (53, "Stopped"),
    (54, "Stopping"),
    (55, "Clearing"),
    (61, "Aborting"),
    (62, "Aborted"),
    (71, "Cleared"),
    (75, "Running"),
];
const WS_STATES: [(u32, &str); 9] = [
    (5012, "EquipmentFailure"),
    (5014, "ExternalFailure"),
    (5016, "Lack"),
    (5018, "LackBranchLine"),
    (5020, "Prepared"),
    (5022, "Tailback"),
    (5024, "TailbackBranchLine"),
    (5028, "Held"),
    (5029, "Suspended"),
];

/// The name of a state machine's current state, if it is active.
///
/// The id decides, since the text may be translated. The text serves where a server has state nodes of its own.
pub(super) fn name<'a>(
    id: Option<&DataValue>,
    text: Option<&'a DataValue>,
    namespaces: &Namespaces,
) -> Option<&'a str> {
    if text.is_some_and(|text| !text.status().is_good()) {
        return None;
    }
    let by_id = || {
        let Some(Variant::NodeId(id)) = &id.filter(|id| id.status().is_good())?.value else { return None };
        let (uri, number) = namespaces.standard(id)?;
        let states = [(PACKML, &PACKML_STATES[..]), (WEIHENSTEPHAN, &WS_STATES)].into_iter().find(|it| it.0 == uri)?.1;
        states.iter().find(|state| state.0 == number).map(|state| state.1)
    };
    by_id().or_else(|| match text?.value.as_ref()? {
        Variant::LocalizedText(text) => Some(text.text.as_ref()),
        _ => None,
    })
}

/// The state and its WS substate. An inner machine counts only while the outer one is in the state that holds it,
/// because servers leave old values in it.
pub(super) fn resolve<'a>(current: impl Fn(Level) -> Option<&'a str>) -> Option<(State, Option<WsState>)> {
    let mut name = current(Level::Base)?;
    for (holder, inner) in [("Cleared", Level::Machine), ("Running", Level::Execute)] {
        if name == holder {
            name = current(inner)?;
        }
    }
    let state = name.parse().ok()?;
    let substate = match state {
        State::Held => current(Level::Held),
        State::Suspended => current(Level::Suspended),
        _ => None,
    };
    let substate = match (state, substate) {
        (State::Held, Some("EquipmentFailure")) => Some(WsState::EquipmentFailure),
        (State::Held, Some("ExternalFailure")) => Some(WsState::ExternalFailure),
        (State::Suspended, Some("Lack")) => Some(WsState::Lack),
        (State::Suspended, Some("LackBranchLine")) => Some(WsState::LackBranchLine),
        (State::Suspended, Some("Tailback")) => Some(WsState::Tailback),
        (State::Suspended, Some("TailbackBranchLine")) => Some(WsState::TailbackBranchLine),
        _ => None,
    };
    Some((state, substate))
}
