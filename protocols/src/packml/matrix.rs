//! The transition tables of the 2015 and 2022 editions.

use serde::{Deserialize, Serialize};

use super::{Command, State};

/// An edition of ISA-TR88.00.02, named by year because "V3" means different ones to different makers.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Edition {
    /// Execute ends by itself, and only Execute can be held.
    #[serde(rename = "2015")]
    E2015,
    /// Adds the Complete command, and Hold from Suspended.
    #[default]
    #[serde(rename = "2022")]
    E2022,
}

impl Edition {
    /// The state that `command` enters from `state`; `None` if the edition refuses the pair.
    pub fn next(self, state: State, command: Command) -> Option<State> {
        use State::*;
        let modern = self == Self::E2022;
        let allowed = match command {
            Command::Reset => matches!(state, Stopped | Complete),
            Command::Start => state == Idle,
            Command::Stop => !matches!(state, Undefined | Stopping | Stopped | Aborting | Aborted | Clearing),
            Command::Hold => state == Execute || (modern && state == Suspended),
            Command::Unhold => state == Held,
            Command::Suspend => state == Execute,
            Command::Unsuspend => state == Suspended,
            Command::Abort => !matches!(state, Undefined | Aborting | Aborted),
            Command::Clear => state == Aborted,
            Command::Complete => modern && matches!(state, Execute | Held | Suspended),
        };
        allowed.then(|| command.acting_state())
    }

    /// The state that follows "state complete"; `None` if `state` only waits for commands.
    pub fn after_state_complete(self, state: State) -> Option<State> {
        match (self, state) {
            (Self::E2015, State::Execute) => Some(State::Completing),
            _ => state.leads_to(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rows(edition: Edition) -> Vec<String> {
        let mut rows = Vec::new();
        for &state in State::ALL {
            for &command in Command::ALL {
                rows.extend(edition.next(state, command).map(|to| format!("{state} {command} {to}")));
            }
            rows.extend(edition.after_state_complete(state).map(|to| format!("{state} SC {to}")));
        }
        rows
    }

    #[test]
    fn the_editions_differ_in_five_rows() {
        let old = rows(Edition::E2015);
        let new = rows(Edition::E2022);
        assert_eq!((old.len(), new.len()), (46, 49));
        let only =
            |a: &[String], b: &[String]| -> Vec<String> { a.iter().filter(|row| !b.contains(row)).cloned().collect() };
        assert_eq!(only(&old, &new), ["Execute SC Completing"]);
        assert_eq!(
            only(&new, &old),
            [
                "Suspended Hold Holding",
                "Suspended Complete Completing",
                "Execute Complete Completing",
                "Held Complete Completing"
            ]
        );
    }
}
