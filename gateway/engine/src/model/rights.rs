//! What the configuration lets through to a machine, and by which route.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use packgate_mappings::Speed;
use packgate_protocols::packml::{Command, PackTag, StateSet, UnitMode};

use super::{BatchTags, Method, Target, Value};

/// By default, nothing.
#[derive(Debug, Default, PartialEq)]
pub struct Rights {
    pub read_only: bool,
    pub writable: BTreeSet<usize>,
    /// The bound state commands.
    pub commands: BTreeMap<Command, Binding>,
    pub unit_mode: Option<ModeRoute>,
    pub mode_change_in: StateSet,
    pub speed: Option<SpeedRoute>,
    pub orders: Option<OrderRoute>,
    /// How long the change request of a PackML handshake stands.
    pub handshake: Duration,
    /// How long a machine may take to arrive.
    pub timeout: Duration,
}

impl Rights {
    /// Each write that gives a state command, with the command's urgency.
    pub(crate) fn command_writes(&self) -> impl Iterator<Item = (Urgency, &Write)> {
        self.commands
            .iter()
            .flat_map(|(command, binding)| binding.route.writes().iter().map(|write| (Urgency::of(*command), write)))
    }

    /// How long the machine may take to see a written value, and to show it. The shortest pulse that the
    /// configuration trusts it to see says that.
    pub fn scan(&self) -> Duration {
        let shortest = self.pulses().into_iter().filter_map(|(_, write)| write.pulse).map(|pulse| pulse.length).min();
        shortest.unwrap_or_default().clamp(Duration::from_millis(100), Duration::from_millis(500))
    }

    /// Each write that is a pulse.
    pub fn pulses(&self) -> Vec<(Urgency, Write)> {
        let mut writes: Vec<_> = self.command_writes().map(|(urgency, write)| (urgency, write.clone())).collect();
        if self.unit_mode == Some(ModeRoute::Handshake) {
            let handshake = self.mode_handshake(UnitMode::INVALID);
            writes.extend(handshake.writes().iter().map(|write| (Urgency::Normal, write.clone())));
        }
        writes.retain(|(_, write)| write.pulse.is_some());
        writes
    }

    pub(crate) fn mode_handshake(&self, mode: UnitMode) -> Route {
        Route::handshake(PackTag::UnitMode, Value::Signed(mode.code()), PackTag::UnitModeChangeRequest, self.handshake)
    }
}

/// Who goes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    Normal,
    Stop,
    Abort,
}

impl Urgency {
    pub fn of(command: Command) -> Self {
        match command {
            Command::Stop => Self::Stop,
            Command::Abort => Self::Abort,
            _ => Self::Normal,
        }
    }

    /// Whether it is a Stop or an Abort.
    pub fn is_urgent(self) -> bool {
        self > Self::Normal
    }
}

#[derive(Debug, PartialEq)]
pub struct Binding {
    pub route: Route,
    /// The states in which the command is let through. Stop and Abort are in all.
    pub from: StateSet,
    /// The states in which it counts as done.
    pub until: StateSet,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Route {
    /// In this order; the first that fails ends it.
    Writes(Vec<Write>),
    Method(Method),
}

impl Route {
    /// PackML's handshake: the value, then a pulse on its change request.
    pub fn handshake(tag: PackTag, value: Value, request: PackTag, length: Duration) -> Self {
        let pulse = Some(Pulse { length, rest: Value::Signed(0) });
        Self::Writes(vec![
            Write { target: Target::Pack(tag), value, pulse: None, verify: false },
            Write { target: Target::Pack(request), value: Value::Signed(1), pulse, verify: false },
        ])
    }

    pub(crate) fn writes(&self) -> &[Write] {
        match self {
            Self::Writes(writes) => writes,
            Self::Method(_) => &[],
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Write {
    pub target: Target,
    pub value: Value,
    pub pulse: Option<Pulse>,
    /// Whether another value read back means failure. A PLC may clear a command tag as it takes the command.
    pub verify: bool,
}

impl Write {
    /// A value that is meant to stay.
    pub(crate) fn setting(target: Target, value: Value) -> Self {
        Self { target, value, pulse: None, verify: true }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Pulse {
    pub length: Duration,
    pub rest: Value,
}

#[derive(Debug, PartialEq)]
pub enum ModeRoute {
    /// A tag, and its value for each mode.
    Tag(usize, BTreeMap<UnitMode, Value>),
    Handshake,
    Method,
}

#[derive(Debug, PartialEq)]
pub enum SpeedRoute {
    Tag(Speed),
    /// `Command.MachSpeed`.
    PackTag,
    Method,
}

#[derive(Debug, PartialEq)]
pub struct OrderRoute {
    pub batch: BatchTags,
    pub product: Option<usize>,
    pub quantity: Option<usize>,
    /// The tags that recipes may set, beside the writable ones.
    pub parameters: BTreeSet<usize>,
    pub recipes: Vec<Recipe>,
    pub timeout: Duration,
}

/// One machine's share of a recipe.
#[derive(Debug, PartialEq)]
pub struct Recipe {
    pub name: String,
    pub product: Option<u32>,
    pub values: Vec<(usize, Value)>,
}
