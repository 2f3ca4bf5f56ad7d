//! PackTags: their names, and the Command and Status groups.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{State, UnitMode};

/// A PackTag that holds one number, as a machine exposes it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum PackTag {
    /// `Status.StateCurrent`.
    StateCurrent,
    /// `Status.UnitModeCurrent`.
    UnitModeCurrent,
    /// `Status.EquipmentInterlock.Blocked`.
    Blocked,
    /// `Status.EquipmentInterlock.Starved`.
    Starved,
    /// `Status.CurMachSpeed`.
    CurMachSpeed,
    /// `Status.MachSpeed`, the set speed in force.
    MachSpeed,
    /// `Admin.MachDesignSpeed`.
    MachDesignSpeed,
    /// `Admin.ProdProcessedCount[0].Count`.
    ProdProcessedCount,
    /// `Admin.ProdDefectiveCount[0].Count`.
    ProdDefectiveCount,
    /// `Admin.StopReason.ID`.
    StopReason,
    /// `Admin.Warning[0].ID`.
    Warning,
    /// `Command.CntrlCmd`.
    CntrlCmd,
    /// `Command.CmdChangeRequest`.
    CmdChangeRequest,
    /// `Command.UnitMode`.
    UnitMode,
    /// `Command.UnitModeChangeRequest`.
    UnitModeChangeRequest,
    /// `Command.MachSpeed`.
    CommandMachSpeed,
}

impl PackTag {
    /// All of them: those that a machine reports, then those of the Command group.
    pub const ALL: [Self; 16] = [
        Self::StateCurrent,
        Self::UnitModeCurrent,
        Self::Blocked,
        Self::Starved,
        Self::CurMachSpeed,
        Self::MachSpeed,
        Self::MachDesignSpeed,
        Self::ProdProcessedCount,
        Self::ProdDefectiveCount,
        Self::StopReason,
        Self::Warning,
        Self::CntrlCmd,
        Self::CmdChangeRequest,
        Self::UnitMode,
        Self::UnitModeChangeRequest,
        Self::CommandMachSpeed,
    ];

    /// The tag with this name: its own, or a dotted path such as `StopReason.ID`.
    pub fn from_name(name: &str) -> Option<Self> {
        match name {
            "StopReason.ID" => Some(Self::StopReason),
            "Warning.ID" => Some(Self::Warning),
            "Command.MachSpeed" => Some(Self::CommandMachSpeed),
            "EquipmentInterlock.Blocked" => Some(Self::Blocked),
            "EquipmentInterlock.Starved" => Some(Self::Starved),
            _ => Self::ALL.into_iter().find(|tag| tag.to_string() == name),
        }
    }

    /// Whether it belongs to the Command group, which is written and not read.
    pub fn is_command(self) -> bool {
        self >= Self::CntrlCmd
    }
}

impl fmt::Display for PackTag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

/// A count as a PackTag holds it: back to 0 after 2,147,483,647.
pub fn wrap_count(count: u64) -> i32 {
    (count % (1 << 31)) as i32
}

/// The Command group (PMLc), as a line controller writes it.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct CommandTags {
    /// The number of the wanted unit mode.
    pub unit_mode: i32,
    /// Its rising edge changes the mode.
    pub unit_mode_change_request: bool,
    /// The wanted speed in items a minute.
    pub mach_speed: f32,
    /// The number of a state command.
    pub cntrl_cmd: i32,
    /// Its rising edge carries out the command.
    pub cmd_change_request: bool,
}

/// The part of the Status group (PMLs) that the managers keep.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct StatusTags {
    /// The current mode.
    pub unit_mode_current: UnitMode,
    /// The current state.
    pub state_current: State,
    /// The state that the machine is in or on its way to.
    pub state_requested: State,
    /// Whether it is on its way.
    pub state_change_in_process: bool,
    /// The set speed in force, in items a minute.
    pub mach_speed: f32,
}
