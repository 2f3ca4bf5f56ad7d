//! Everything the configuration and the description say about one machine.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use packgate_mappings::{Mapping, Width};
use packgate_protocols::packml::PackTag;
use packgate_protocols::{Number, Signal, SignalType, TagNumber};

use super::{Addressing, BatchTags, Extensions, MachineDescription, Place, Rights, Target};
use crate::no_such;

/// Throughout the gateway, a `tag: usize` is an index into `description.points`.
pub struct Spec {
    pub name: String,
    pub line: Option<String>,
    pub protocol: Protocol,
    pub endpoint: Endpoint,
    pub timing: Timing,
    pub description_file: Option<PathBuf>,
    /// With corrections, bound signals and derived data points. Machines with equal ones share it.
    pub description: Arc<MachineDescription>,
    pub index: Arc<TagIndex>,
    /// Whether only the machine can tell which of the data points it has; the others turn out absent.
    pub discovers: bool,
    /// The preferred language of texts.
    pub language: String,
    /// By tag.
    pub limits: BTreeMap<usize, Limits>,
    /// The tags that have a `poll` of their own.
    pub polls: BTreeMap<usize, Duration>,
    /// What the source reads.
    pub reads: Vec<Target>,
    /// The part of `reads` that makes up the state.
    pub state_reads: Vec<Target>,
    pub mapping: Mapping,
    pub counters: Vec<(usize, Width)>,
    /// The counters with `counter_bits`, which holds whatever type the machine gives them.
    pub stated_widths: Vec<usize>,
    /// Where the machine shows its current batch.
    pub batch: Option<BatchTags>,
    pub control: Rights,
    /// The tags whose values go into the history.
    pub recorded: Vec<usize>,
    pub addressing: Arc<dyn Addressing>,
    /// What the outputs and the history have made of their keys of this machine.
    pub extensions: Extensions,
}

impl Spec {
    pub fn point(&self, tag: usize) -> &Signal {
        &self.description.points[tag]
    }

    /// The tag that a person means by a name or a number.
    pub fn find_tag(&self, given: &str) -> Result<usize, String> {
        let found = self.index.name(given).or_else(|| self.index.number(TagNumber(given.parse().ok()?)));
        found.ok_or_else(|| no_such("tag", given, self.description.points.iter().map(|point| point.name.as_str())))
    }

    /// What a value of a tag means, such as the text of a fault code.
    pub fn text(&self, tag: usize, code: i64) -> Option<&str> {
        self.point(tag).values.get(&code)?.get(&self.language)
    }

    pub fn name_of(&self, target: Target) -> String {
        match target {
            Target::Point(tag) => self.point(tag).name.clone(),
            Target::Pack(tag) => tag.to_string(),
        }
    }

    pub fn type_of(&self, target: Target) -> SignalType {
        match target {
            Target::Point(tag) => self.point(tag).data_type,
            Target::Pack(PackTag::CommandMachSpeed) => SignalType::Real,
            Target::Pack(_) => SignalType::Signed32,
        }
    }

    /// The `poll` that is set for this tag alone.
    pub fn poll_of(&self, target: Target) -> Option<Duration> {
        let Target::Point(tag) = target else { return None };
        self.polls.get(&tag).copied()
    }

    /// Where a write to `target` lands; `None` if it cannot be written.
    pub fn place(&self, target: Target) -> Option<Place> {
        self.addressing.place(self, target)
    }

    /// Whether a target can be read back after a write. The Command group of a PackML machine is never polled.
    pub(crate) fn can_read_back(&self, target: Target) -> bool {
        matches!(target, Target::Pack(_)) || self.reads.contains(&target)
    }
}

/// What may be written to a tag.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Limits {
    pub min: Option<Number>,
    pub max: Option<Number>,
    /// The most UTF-16 units of a string.
    pub length: Option<u16>,
}

/// What the rest of the gateway may know of a machine's protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Protocol {
    /// As written in the configuration.
    pub name: &'static str,
    /// Whether the machine sends WS data points as they are, so that even implausible bits can be passed on.
    pub sends_data_points: bool,
}

/// Finds data points by name and by number.
#[derive(Debug, Clone, Default)]
pub struct TagIndex {
    names: HashMap<Box<str>, usize>,
    numbers: HashMap<TagNumber, usize>,
}

impl TagIndex {
    pub fn name(&self, name: &str) -> Option<usize> {
        self.names.get(name).copied()
    }

    pub fn number(&self, number: TagNumber) -> Option<usize> {
        self.numbers.get(&number).copied()
    }

    pub fn insert(&mut self, point: &Signal, tag: usize) {
        self.names.insert(point.name.as_str().into(), tag);
        self.numbers.extend(point.number.map(|number| (number, tag)));
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Endpoint {
    /// `host:port`, an `opc.tcp://` URL, or the path of a serial port.
    Address(String),
    /// The machine of the built-in line that has this name.
    Simulated(String),
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => f.pad(address),
            Self::Simulated(name) => f.pad(&format!("simulated {name}")),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timing {
    pub poll: Duration,
    /// Never longer than `poll`.
    pub state_poll: Duration,
    pub timeout: Duration,
    pub stale_after: Option<Duration>,
    pub heartbeat: Duration,
    pub reconnect: Duration,
    pub reconnect_max: Duration,
    /// Further tries of a read before it counts as failed. A write is never tried again.
    pub retries: u8,
    /// After each reply.
    pub request_pause: Duration,
    /// After connecting.
    pub connect_pause: Duration,
}

impl Timing {
    /// The age at which a value that is read once every `cycle` turns stale. One slow reply, which is
    /// still within the timeout, is not enough.
    pub fn stale_after(&self, cycle: Duration) -> Duration {
        self.stale_after.unwrap_or((3 * cycle).max(cycle + self.timeout))
    }

    /// For how long tries that fail at once go on, before a machine that was answering is down. A PLC may need a moment
    /// until it takes a new connection.
    pub fn patience(&self) -> Duration {
        u32::from(self.retries) * Duration::from_millis(400)
    }

    /// The pause before the next attempt to connect. It doubles with each failure, less up to a half by `random`
    /// (from 0 to 1), so that machines do not come back in step.
    pub fn back_off(&self, failures: u32, random: f64) -> Duration {
        let full = self.reconnect.saturating_mul(1 << failures.min(20)).min(self.reconnect_max);
        full.mul_f64(0.5 + random / 2.0)
    }
}
