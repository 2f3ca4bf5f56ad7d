//! The keys of the configuration file that belong to no source or output.
//! docs/configuration.md explains each key.

use std::collections::BTreeMap;
use std::path::PathBuf;

use packgate_mappings::{Coding, Condition, Profile, Program, UnitModeMeaning, WsMode, WsState};
use packgate_protocols::Number;
use packgate_protocols::description::Layout;
use packgate_protocols::packml::{Edition, State};
use serde::Deserialize;

use crate::runtime::auth::User;
use crate::settings::{Interval, NumberOrText, Pause, ValueToWrite};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub data_dir: Option<PathBuf>,
    #[serde(default)]
    pub read_only: bool,
    pub language: Option<String>,
    #[serde(default)]
    pub user: Vec<User>,
    #[serde(default)]
    pub line: Vec<LineSection>,
    #[serde(default)]
    pub recipe: Vec<RecipeSection>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct LineSection {
    pub name: String,
    pub machines: Option<Vec<String>>,
    pub lead: Option<String>,
    pub buffer_delay: Option<Interval>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RecipeSection {
    pub name: String,
    pub product: Option<u32>,
    #[serde(default)]
    pub parameters: BTreeMap<String, ValueToWrite>,
    /// Parameters for one machine only, by its name.
    #[serde(default)]
    pub machines: BTreeMap<String, BTreeMap<String, ValueToWrite>>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct MachineSection {
    pub name: String,
    pub formerly: Vec<String>,
    pub line: Option<String>,
    pub protocol: Option<String>,
    pub address: Option<String>,
    pub simulate: Option<String>,
    pub description: Option<PathBuf>,
    pub layout: Layout,

    pub poll: Option<Interval>,
    pub state_poll: Option<Interval>,
    pub timeout: Option<Interval>,
    pub stale_after: Option<Interval>,
    pub heartbeat: Option<Interval>,
    pub reconnect: Option<Interval>,
    pub reconnect_max: Option<Interval>,
    pub retries: Option<u8>,
    pub request_pause: Option<Pause>,
    pub connect_pause: Option<Pause>,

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

    pub record: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct RuleSection {
    #[serde(default)]
    pub when: BTreeMap<String, Condition>,
    pub state: WsState,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct CommandsSection {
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
pub(super) struct CommandSection {
    pub tag: String,
    pub value: Number,
    pub pulse: Option<Interval>,
    pub rest: Option<Number>,
    #[serde(default)]
    pub latch: bool,
    pub from: Option<Vec<State>>,
    pub until: Option<Vec<State>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct UnitModeSection {
    pub tag: String,
    /// What to write for each unit mode, by its number.
    pub values: BTreeMap<String, Number>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct SpeedSection {
    pub tag: String,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct OrdersSection {
    pub set_batch: Option<Vec<String>>,
    pub current_batch: Option<Vec<String>>,
    pub product: Option<String>,
    pub quantity: Option<String>,
    pub parameters: Vec<String>,
    pub timeout: Option<Interval>,
}
