//! WS operating modes and programs to PackML unit modes and back.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use packgate_protocols::packml::UnitMode;
use serde::{Deserialize, Serialize};

/// A value of `WS_Cur_Mode`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names are the standard's")]
pub enum WsMode {
    Off = 1,
    Manual = 2,
    #[serde(alias = "Semi-automatic")]
    SemiAutomatic = 4,
    Automatic = 8,
}

impl WsMode {
    /// All modes.
    pub const ALL: [Self; 4] = [Self::Off, Self::Manual, Self::SemiAutomatic, Self::Automatic];
}

/// A value of `WS_Cur_Prog`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names are the standard's")]
pub enum Program {
    Undefined = 0,
    Production = 1,
    StartUp = 2,
    RunDown = 4,
    Clean = 8,
    Changeover = 16,
    Maintenance = 32,
    Break = 64,
}

impl Program {
    /// All programs, the one that wins among several bits first.
    pub const ALL: [Self; 8] = [
        Self::Maintenance,
        Self::Clean,
        Self::Changeover,
        Self::Break,
        Self::RunDown,
        Self::StartUp,
        Self::Production,
        Self::Undefined,
    ];
}

/// What a unit mode means in WS terms.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UnitModeMeaning {
    /// A name for a user mode.
    pub name: Option<String>,
    /// The WS operating mode.
    pub mode: WsMode,
    /// The WS program.
    pub program: Program,
}

#[derive(Deserialize)]
struct Row {
    mode: Option<WsMode>,
    program: Option<Program>,
    unit_mode: UnitMode,
}

#[derive(Deserialize)]
struct File {
    to_packml: Vec<Row>,
    unit_modes: BTreeMap<i32, UnitModeMeaning>,
}

static FILE: LazyLock<File> =
    LazyLock::new(|| toml::from_str(include_str!("../data/modes.toml")).expect("the built-in mode table is valid"));

/// The standard modes and programs with one machine's corrections.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ModeTable {
    /// Values of `WS_Cur_Mode` with another meaning.
    pub modes: BTreeMap<u32, WsMode>,
    /// Values of `WS_Cur_Prog` with another meaning.
    pub programs: BTreeMap<u32, Program>,
    /// The meaning of the machine's own unit modes.
    pub unit_modes: BTreeMap<UnitMode, UnitModeMeaning>,
    /// Whether the machine reports PackML unit modes itself, so that 4 and 5 are its maker's and not ours.
    pub foreign: bool,
}

impl ModeTable {
    /// What a value of `WS_Cur_Mode` means.
    pub fn mode(&self, value: u32) -> Option<WsMode> {
        self.modes.get(&value).copied().or_else(|| WsMode::ALL.into_iter().find(|mode| *mode as u32 == value))
    }

    /// What a value of `WS_Cur_Prog` means.
    pub fn program(&self, value: u32) -> Option<Program> {
        let standard =
            || Program::ALL.into_iter().find(|program| value & *program as u32 != 0 || value == *program as u32);
        self.programs.get(&value).copied().or_else(standard)
    }

    /// The unit mode of a WS machine.
    pub(crate) fn to_packml(mode: WsMode, program: Option<Program>) -> Option<UnitMode> {
        let fits = |row: &&Row| {
            row.mode.is_none_or(|wanted| wanted == mode) && row.program.is_none_or(|wanted| Some(wanted) == program)
        };
        FILE.to_packml.iter().find(fits).map(|row| row.unit_mode)
    }

    /// What a unit mode means on this machine.
    pub fn meaning(&self, unit_mode: UnitMode) -> Option<&UnitModeMeaning> {
        let ours = FILE.unit_modes.get(&unit_mode.code()).filter(|_| !self.foreign || unit_mode.name().is_some());
        self.unit_modes.get(&unit_mode).or(ours)
    }

    /// The name of a unit mode on this machine.
    pub fn name(&self, unit_mode: UnitMode) -> String {
        self.meaning(unit_mode).and_then(|meaning| meaning.name.clone()).unwrap_or_else(|| unit_mode.to_string())
    }

    /// The unit modes that have a meaning on this machine.
    pub fn known(&self) -> impl Iterator<Item = UnitMode> {
        (0..32).filter_map(UnitMode::from_code).filter(|mode| self.meaning(*mode).is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unit_mode(mode: u32, program: u32) -> Option<i32> {
        let table = ModeTable::default();
        ModeTable::to_packml(table.mode(mode)?, table.program(program)).map(UnitMode::code)
    }

    #[test]
    fn the_first_match_wins_and_an_unknown_mode_stays_unknown() {
        for (mode, program, expected) in
            [(1, 32, 0), (8, 32, 2), (2, 8, 4), (8, 16, 5), (2, 1, 3), (4, 64, 1), (8, 0, 1), (8, 9, 4)]
        {
            assert_eq!(unit_mode(mode, program), Some(expected), "mode {mode}, program {program}");
        }
        for mode in [0, 3, 16] {
            assert_eq!(unit_mode(mode, 32), None);
        }
    }

    #[test]
    fn unit_modes_survive_the_round_trip() {
        let table = ModeTable::default();
        let back: Vec<_> = table
            .known()
            .map(|mode| table.meaning(mode).unwrap())
            .map(|it| (it.mode as u32, it.program as u32))
            .collect();
        assert_eq!(back, [(1, 0), (8, 1), (2, 32), (2, 1), (8, 8), (8, 16)]);
        for (code, (mode, program)) in (0..).zip(back) {
            assert_eq!(unit_mode(mode, program), Some(code));
        }
    }

    #[test]
    fn another_makers_user_mode_is_not_taken_for_cleaning() {
        let table = ModeTable { foreign: true, ..ModeTable::default() };
        let four = UnitMode::from_code(4).unwrap();
        assert_eq!((table.meaning(four), table.name(four).as_str()), (None, "User4"));
    }
}
