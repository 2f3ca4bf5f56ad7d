//! The configuration file as written. docs/configuration.md explains each key.

use std::collections::BTreeMap;
use std::path::PathBuf;

use packgate_mappings::{Coding, Condition, Profile, Program, UnitModeMeaning, WsMode, WsState};
use packgate_protocols::description::Layout;
use packgate_protocols::packml::{Edition, State};
use packgate_protocols::{Access, DataType};
use serde::{Deserialize, Serialize};

use super::{Interval, NumberOrText};
use crate::auth::User;
use crate::{history, outputs, simulator, sources};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub data_dir: Option<PathBuf>,
    #[serde(default)]
    pub read_only: bool,
    pub language: Option<String>,
    pub http: Option<outputs::http::Settings>,
    pub opcua: Option<outputs::opcua::Settings>,
    pub modbus: Option<outputs::modbus::Settings>,
    #[serde(default)]
    pub history: history::Settings,
    #[serde(default)]
    pub report: history::ReportSettings,
    #[serde(default)]
    pub simulation: simulator::Settings,
    #[serde(default)]
    pub user: Vec<User>,
    #[serde(default)]
    pub line: Vec<LineSection>,
    #[serde(default)]
    pub recipe: Vec<RecipeSection>,
    #[serde(default)]
    pub machine: Vec<MachineSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LineSection {
    pub name: String,
    pub machines: Option<Vec<String>>,
    pub lead: Option<String>,
    pub buffer_delay: Option<Interval>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RecipeSection {
    pub name: String,
    pub product: Option<u32>,
    #[serde(default)]
    pub parameters: BTreeMap<String, NumberOrText>,
    /// Parameters for one machine only, by its name.
    #[serde(default)]
    pub machines: BTreeMap<String, BTreeMap<String, NumberOrText>>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Ws,
    Modbus,
    Opcua,
}

impl Protocol {
    /// As written in the configuration.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ws => "ws",
            Self::Modbus => "modbus",
            Self::Opcua => "opcua",
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct MachineSection {
    pub name: String,
    pub line: Option<String>,
    pub protocol: Protocol,
    pub address: Option<String>,
    pub simulate: Option<String>,
    pub description: Option<PathBuf>,
    pub layout: Layout,
    pub tags: BTreeMap<String, TagSettings>,

    pub poll: Option<Interval>,
    pub state_poll: Option<Interval>,
    pub timeout: Option<Interval>,
    pub stale_after: Option<Interval>,
    pub heartbeat: Option<Interval>,
    pub reconnect: Option<Interval>,
    pub reconnect_max: Option<Interval>,

    pub pipeline: Option<usize>,
    pub lists: Option<bool>,
    pub unit: Option<u8>,
    pub byte_order: Option<sources::modbus::ByteOrder>,
    pub max_gap: Option<u16>,
    pub registers: BTreeMap<String, sources::modbus::Register>,
    pub opcua: Option<sources::opcua::Settings>,

    pub profile: Profile,
    pub state_tag: Option<String>,
    pub mode_tag: Option<String>,
    pub program_tag: Option<String>,
    pub fault_tag: Option<String>,
    pub warning_tag: Option<String>,
    pub speed_tag: Option<String>,
    pub set_speed_tag: Option<String>,
    pub design_speed: Option<NumberOrText>,
    pub processed: Option<String>,
    pub defective: Option<String>,
    pub good: Option<String>,
    pub items_per_count: Option<NumberOrText>,
    pub emergency_stop: Option<String>,
    pub emergency_stop_reasons: Vec<i64>,
    pub state_coding: Option<Coding>,
    pub states: BTreeMap<String, WsState>,
    pub modes: BTreeMap<String, WsMode>,
    pub programs: BTreeMap<String, Program>,
    pub unit_modes: BTreeMap<String, UnitModeMeaning>,
    pub rules: Vec<RuleSection>,

    pub read_only: bool,
    pub edition: Edition,
    pub writable: Vec<String>,
    pub commands: CommandsSection,
    pub command_timeout: Option<Interval>,
    pub handshake: Option<Interval>,
    pub mode_change_in: Option<Vec<State>>,
    pub orders: Option<OrdersSection>,

    pub modbus_unit: Option<u8>,
    pub ws_server: Option<outputs::ws::Settings>,
    pub record: Vec<String>,
}

/// An entry of `[machine.tags]`: corrections to a data point, or a further one.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct TagSettings {
    pub number: Option<u16>,
    pub r#type: Option<DataType>,
    pub access: Option<Access>,
    pub unit: Option<String>,
    /// Texts for the tag's values, such as fault codes.
    pub values: BTreeMap<String, String>,
    /// Limits on what is written.
    pub min: Option<f64>,
    pub max: Option<f64>,
    /// Whether the tag gets a total, where its category says otherwise.
    pub counter: Option<bool>,
    /// 16 for a counter that wraps after 65,535.
    pub counter_bits: Option<u8>,
    /// Its pinned address on the Modbus server.
    pub register: Option<u16>,
    /// The most UTF-16 units of a string.
    pub length: Option<u16>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RuleSection {
    #[serde(default)]
    pub when: BTreeMap<String, Condition>,
    pub state: WsState,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct CommandsSection {
    pub reset: Option<CommandSection>,
    pub start: Option<CommandSection>,
    pub stop: Option<CommandSection>,
    pub hold: Option<CommandSection>,
    pub unhold: Option<CommandSection>,
    pub suspend: Option<CommandSection>,
    pub unsuspend: Option<CommandSection>,
    pub abort: Option<CommandSection>,
    pub clear: Option<CommandSection>,
    pub complete: Option<CommandSection>,
    pub unit_mode: Option<UnitModeSection>,
    pub speed: Option<SpeedSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CommandSection {
    pub tag: String,
    pub value: f64,
    pub pulse: Option<Interval>,
    pub rest: Option<f64>,
    #[serde(default)]
    pub latch: bool,
    pub from: Option<Vec<State>>,
    pub until: Option<Vec<State>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UnitModeSection {
    pub tag: String,
    /// What to write for each unit mode, by its number.
    pub values: BTreeMap<String, f64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SpeedSection {
    pub tag: String,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct OrdersSection {
    pub set_batch: Option<Vec<String>>,
    pub current_batch: Option<Vec<String>>,
    pub product: Option<String>,
    pub quantity: Option<String>,
    pub parameters: Vec<String>,
    pub timeout: Option<Interval>,
}
