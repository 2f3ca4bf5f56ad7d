//! Everything the configuration and the description say about one machine.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use packgate_mappings::{Mapping, Width};
use packgate_protocols::TagNumber;
use packgate_protocols::description::{DataPoint, Description};

use super::BatchTags;
use crate::config::{Fingerprint, Protocol, TagIndex, TagSettings, no_such};
use crate::control::Rights;
use crate::outputs;
use crate::sources::{Source, Target};

/// Throughout the gateway, a `tag: usize` is an index into `description.points`.
pub struct Spec {
    pub name: String,
    pub line: Option<String>,
    pub protocol: Protocol,
    pub endpoint: Endpoint,
    pub timing: Timing,
    pub description_file: Option<PathBuf>,
    /// With corrections, bound signals and derived data points. Machines with equal ones share it.
    pub description: Arc<Description>,
    pub index: Arc<TagIndex>,
    /// Whether only the machine can tell which of the data points it has; the others turn out absent.
    pub discovers: bool,
    /// The preferred language of texts.
    pub language: String,
    /// The entries of `[machine.tags]`.
    pub tags: BTreeMap<usize, TagSettings>,
    /// What the source reads.
    pub reads: Vec<Target>,
    /// The part of `reads` that makes up the state.
    pub state_reads: Vec<Target>,
    pub mapping: Mapping,
    pub counters: Vec<(usize, Width)>,
    /// Where the machine shows its current batch.
    pub batch: Option<BatchTags>,
    pub control: Rights,
    /// As pinned in the configuration.
    pub modbus_unit: Option<u8>,
    pub ws_server: Option<outputs::ws::Settings>,
    /// The tags whose values go into the history.
    pub recorded: Vec<usize>,
    pub source: Box<dyn Source>,
    /// Of its section.
    pub written: Fingerprint,
}

impl Spec {
    pub fn point(&self, tag: usize) -> &DataPoint {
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

    /// Whether a reload leaves the machine untouched.
    pub fn same_as(&self, other: &Self) -> bool {
        self.written == other.written
            && self.language == other.language
            && self.control == other.control
            && self.description == other.description
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Endpoint {
    /// `host:port`, or an `opc.tcp://` URL.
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
}

impl Timing {
    /// The age at which a value that is read once every `cycle` turns stale. One slow reply, which is
    /// still within the timeout, is not enough.
    pub fn stale_after(&self, cycle: Duration) -> Duration {
        self.stale_after.unwrap_or((3 * cycle).max(cycle + self.timeout))
    }
}
