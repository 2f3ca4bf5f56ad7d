//! State and mode values that the tables explain wrongly or not at all. Unknown state bits are reported in translation.

use std::time::Duration;

use packgate_engine::Finding;
use packgate_mappings::{Bad, StateTable};

use super::Look;

/// Stopped, Starting and Prepared exclude each other, so these are no combinations of bits.
const COUNTED: [u32; 4] = [3, 5, 6, 7];
/// A PLC may show two states at once while it passes from one to the other.
const LASTING: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Codes {
    counted_since: Option<Duration>,
    unknown_mode_since: Option<Duration>,
}

impl Codes {
    pub(super) fn check(&mut self, look: &Look) -> Vec<Finding> {
        let spec = look.spec;
        let status = &look.snapshot.status;
        let roles = &look.spec.mapping.roles;
        let name = |role: Option<usize>| role.map(|tag| spec.point(tag).name.as_str());
        let lasts = |since: &mut Option<Duration>, holds: bool| {
            *since = holds.then(|| since.unwrap_or(look.elapsed));
            since.is_some_and(|since| look.elapsed - since >= LASTING)
        };
        let mut found = Vec::new();

        let counted = status.ws_state_code.good().filter(|code| COUNTED.contains(code));
        let counted = counted.filter(|_| spec.mapping.states == StateTable::default());
        if let (true, Some(code), Some(state)) =
            (lasts(&mut self.counted_since, counted.is_some()), counted, status.ws_state.good())
        {
            let evidence = format!(
                "the state value {code} fits no table: its bits exclude each other and are taken for {state}. \
                 The machine seems to count its states 1, 2, 3…, so list them all"
            );
            let fix = format!("[machine.states] {code} = \"<the WS state it means>\"");
            found.push(Finding::new("counted_state", name(roles.state), evidence, fix));
        }

        let mode = roles.mode.and_then(|tag| look.snapshot.tags[tag].to_i64().good());
        let unknown = mode.filter(|mode| *mode != 0 && status.ws_mode.value == Err(Bad::Unmapped));
        if let (true, Some(mode)) = (lasts(&mut self.unknown_mode_since, unknown.is_some()), unknown) {
            let evidence = format!("the mode value {mode} fits no table, so the unit mode is unknown");
            let fix = format!("[machine.modes] {mode} = \"<Off, Manual, SemiAutomatic or Automatic>\"");
            found.push(Finding::new("unknown_mode", name(roles.mode), evidence, fix));
        }
        found
    }
}
