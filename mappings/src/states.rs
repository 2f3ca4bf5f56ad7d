//! WS operating states to PackML states and back.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::LazyLock;

use packgate_protocols::packml::State;
use serde::{Deserialize, Serialize};

/// A WS operating state.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names are the standard's")]
pub enum WsState {
    /// No known bit is set, as while a PLC boots.
    Undefined,
    Stopped,
    Starting,
    Prepared,
    Lack,
    Tailback,
    LackBranchLine,
    TailbackBranchLine,
    Operating,
    Stopping,
    Aborting,
    EquipmentFailure,
    ExternalFailure,
    EmergencyStop,
    Holding,
    Held,
    Idle,
    Unholding,
    Suspending,
    Unsuspending,
    Resetting,
    Clearing,
}

/// Which source says where failures belong.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Profile {
    /// Under Held, as OPC 40600 has it.
    #[default]
    Opc40600,
    /// Under Aborted, as WS 2005 has it.
    Ws2005,
}

#[derive(Deserialize)]
struct Row {
    name: WsState,
    value: u32,
    packml: State,
    ws2005: Option<State>,
    #[serde(default)]
    starved: bool,
    #[serde(default)]
    blocked: bool,
    #[serde(default)]
    back: Vec<State>,
}

static ROWS: LazyLock<Vec<Row>> = LazyLock::new(|| {
    #[derive(Deserialize)]
    struct File {
        states: Vec<Row>,
    }
    toml::from_str::<File>(include_str!("../data/states.toml")).expect("the built-in state table is valid").states
});

/// What a PackML machine says about why it is not producing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Cause {
    /// Downstream takes nothing.
    pub blocked: bool,
    /// Upstream gives nothing.
    pub starved: bool,
    /// It has a stop reason.
    pub fault: bool,
    /// An emergency stop is signalled.
    pub emergency: bool,
}

impl WsState {
    /// Every state, the one that wins among several first.
    pub fn all() -> impl Iterator<Item = Self> {
        ROWS.iter().map(|row| row.name)
    }

    fn rank(self) -> usize {
        ROWS.iter().position(|row| row.name == self).expect("the table has every state")
    }

    fn row(self) -> &'static Row {
        &ROWS[self.rank()]
    }

    /// Its standard value in `WS_Cur_State`.
    pub fn value(self) -> u32 {
        self.row().value
    }

    /// Its PackML state.
    pub fn packml(self, profile: Profile) -> State {
        let row = self.row();
        row.ws2005.filter(|_| profile == Profile::Ws2005).unwrap_or(row.packml)
    }

    /// Whether it is a lack of input.
    pub fn starved(self) -> bool {
        self.row().starved
    }

    /// Whether it is a tailback.
    pub fn blocked(self) -> bool {
        self.row().blocked
    }

    /// The WS state of a PackML machine.
    pub(crate) fn from_packml(state: State, cause: Cause, profile: Profile) -> Self {
        match state {
            State::Suspended if cause.blocked => Self::Tailback,
            State::Suspended if cause.starved => Self::Lack,
            State::Held if cause.fault && profile == Profile::Opc40600 => Self::EquipmentFailure,
            State::Aborted if cause.emergency => Self::EmergencyStop,
            _ => ROWS.iter().find(|row| row.back.contains(&state)).map_or(Self::Undefined, |row| row.name),
        }
    }
}

impl fmt::Display for WsState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

/// How a machine codes its state.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Coding {
    /// A bit for each state, as the standard has it.
    Bits,
    /// 1, 2, 3 and so on: only the corrections count.
    Numbers,
}

/// What a value of `WS_Cur_State` means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Decoded {
    /// The state that wins.
    pub state: WsState,
    /// Whether any of the states is a lack.
    pub starved: bool,
    /// Whether any of the states is a tailback.
    pub blocked: bool,
    /// The part of the value that no table explains.
    pub unknown: u32,
}

impl From<WsState> for Decoded {
    fn from(state: WsState) -> Self {
        Self { state, starved: state.starved(), blocked: state.blocked(), unknown: 0 }
    }
}

/// The standard state values with one machine's corrections.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StateTable {
    values: BTreeMap<u32, WsState>,
    combines_bits: bool,
}

impl Default for StateTable {
    fn default() -> Self {
        Self::new(BTreeMap::new(), None)
    }
}

impl StateTable {
    /// Without a stated `coding`, a correction for 3, 5, 6 or 7 shows a machine that counts, so an
    /// unlisted value is not taken apart into bits.
    pub fn new(corrections: BTreeMap<u32, WsState>, coding: Option<Coding>) -> Self {
        let counts = [3, 5, 6, 7].iter().any(|value| corrections.contains_key(value));
        let standard = ROWS.iter().filter(|_| coding != Some(Coding::Numbers)).map(|row| (row.value, row.name));
        Self {
            values: standard.chain(corrections).collect(),
            combines_bits: coding.map_or(!counts, |coding| coding == Coding::Bits),
        }
    }

    /// Explains a value.
    pub fn decode(&self, value: u32) -> Decoded {
        if let Some(&state) = self.values.get(&value) {
            return state.into();
        }
        let mut decoded = Decoded { unknown: value, ..WsState::Undefined.into() };
        let set = |bit: u32| self.combines_bits && bit.is_power_of_two() && value & bit != 0;
        for (bit, &state) in self.values.iter().filter(|(bit, _)| set(**bit)) {
            decoded.unknown &= !bit;
            decoded.starved |= state.starved();
            decoded.blocked |= state.blocked();
            if state.rank() < decoded.state.rank() {
                decoded.state = state;
            }
        }
        decoded
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::seeded;

    #[test]
    fn every_standard_value_has_its_packml_number_under_both_profiles() {
        let expected = [2, 3, 5, 5, 5, 5, 5, 6, 7, 8, 11, 11, 9, 10, 11, 4, 12, 13, 14, 15, 1];
        for (bit, code) in expected.into_iter().enumerate() {
            let decoded = StateTable::default().decode(1 << bit);
            assert_eq!(decoded.state.packml(Profile::Opc40600).code(), code, "bit {bit}");
            let old = if bit == 10 || bit == 11 { 9 } else { code };
            assert_eq!(decoded.state.packml(Profile::Ws2005).code(), old, "bit {bit}");
            assert_eq!((decoded.starved, decoded.blocked), (bit == 3 || bit == 5, bit == 4 || bit == 6));
        }
    }

    #[test]
    fn among_several_bits_the_gravest_wins_and_unknown_ones_are_reported() {
        let decode = |value| StateTable::default().decode(value);
        assert_eq!(decode(4096 | 1024 | 128).state, WsState::EmergencyStop);
        assert_eq!(decode(2048 | 1024).state, WsState::EquipmentFailure);
        assert_eq!(decode(16384 | 16).state, WsState::Held);
        assert_eq!(decode(8 | 16), Decoded { state: WsState::Tailback, starved: true, blocked: true, unknown: 0 });
        assert_eq!(decode(128 | 1 << 25), Decoded { unknown: 1 << 25, ..WsState::Operating.into() });
        assert_eq!(decode(1 << 25), Decoded { unknown: 1 << 25, ..WsState::Undefined.into() });
    }

    #[test]
    fn corrections_redefine_a_bit_or_describe_a_machine_that_counts() {
        let bits = StateTable::new([(32768, WsState::EquipmentFailure)].into(), None);
        assert_eq!(bits.decode(32768 | 8).state, WsState::EquipmentFailure);
        let counting = StateTable::new([(3, WsState::Operating)].into(), None);
        assert_eq!(counting.decode(3).state, WsState::Operating);
        assert_eq!(counting.decode(5).state, WsState::Undefined);
        let only = StateTable::new([(3, WsState::Operating)].into(), Some(Coding::Numbers));
        assert_eq!(only.decode(4), Decoded { unknown: 4, ..WsState::Undefined.into() });
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn packml_survives_the_round_trip_but_for_the_documented_losses(
            code in 0..=17, (blocked, starved, fault, emergency) in any::<(bool, bool, bool, bool)>(), old: bool,
        ) {
            let profile = if old { Profile::Ws2005 } else { Profile::Opc40600 };
            let state = State::from_code(code).unwrap();
            let ws = WsState::from_packml(state, Cause { blocked, starved, fault, emergency }, profile);
            let expected = match state {
                State::Completing => State::Stopping,
                State::Complete => State::Stopped,
                State::Aborted if !old && !emergency => State::Held,
                same => same,
            };
            prop_assert_eq!(StateTable::default().decode(ws.value()).state.packml(profile), expected);
            prop_assert_eq!(ws == WsState::EmergencyStop, state == State::Aborted && emergency);
        }

        #[test]
        fn ws_survives_the_round_trip_but_for_the_documented_losses(bit in 0..21u32, old: bool) {
            let profile = if old { Profile::Ws2005 } else { Profile::Opc40600 };
            let Decoded { state, starved, blocked, .. } = StateTable::default().decode(1 << bit);
            let fault = matches!(state, WsState::EquipmentFailure | WsState::ExternalFailure);
            let cause = Cause { blocked, starved, fault, emergency: state == WsState::EmergencyStop };
            let expected = match state {
                WsState::LackBranchLine => WsState::Lack,
                WsState::TailbackBranchLine => WsState::Tailback,
                WsState::ExternalFailure => WsState::EquipmentFailure,
                same => same,
            };
            prop_assert_eq!(WsState::from_packml(state.packml(profile), cause, profile), expected);
        }

        #[test]
        fn operating_loses_to_every_other_known_bit(value: u32) {
            let decoded = StateTable::default().decode(value | 128);
            prop_assert_eq!(decoded.state == WsState::Operating, value & 0x1f_ff7f == 0);
            prop_assert_eq!(decoded.unknown, value & !0x1f_ffff);
        }
    }
}
