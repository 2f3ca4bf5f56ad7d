//! What a protocol has to provide for its machines to be read and written. docs/contributing.md shows how.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use packgate_engine::{Addressing, Failure, Method, Protocol, Spec, Target, Value, WriteFailure};
use packgate_mappings::{Bad, Width};
use packgate_protocols::packml::PackTag;
use packgate_protocols::{Access, DataType, SignalType};

use super::{Feed, Machine};
use crate::settings::{Points, Problem, Section, TagSettings};

/// A protocol's entry in the table of sources.
pub(crate) struct SourceKind {
    pub protocol: Protocol,
    /// Its own keys of a `[[machine]]`.
    pub keys: fn() -> &'static [&'static str],
    /// Checks `address`, and returns it in full.
    pub address: fn(&str) -> Result<String, String>,
    /// Whether a machine may take no second connection, so that no two machines should share an address.
    pub takes_one_connection: bool,
    /// Reads its own keys, and binds the machine's signals.
    pub prepare: fn(Section, Preparation) -> Result<Prepared, Problem>,
}

/// What a source is told of the rest of its machine's section.
pub(crate) struct Preparation<'a> {
    pub points: &'a mut Points,
    /// As it stands in the file.
    pub address: Option<&'a str>,
    /// Whether they come from a description of this machine.
    pub is_described: bool,
    /// `[machine.tags]`, which is applied to the points afterwards.
    pub tags: &'a BTreeMap<String, TagSettings>,
    /// The tags that `processed`, `defective` and `good` name.
    pub chosen_counters: Vec<&'a str>,
    /// Relative paths start here.
    pub folder: &'a Path,
    pub warnings: &'a mut Vec<Problem>,
}

impl Preparation<'_> {
    /// Like [`Points::bind`], for values that the machine keeps as `data_type`. A 64-bit type also widens a standard
    /// or described number, unless `[machine.tags]` gives that a type.
    pub(crate) fn bind(
        &mut self,
        name: &str,
        number: Option<u16>,
        data_type: SignalType,
        access: Access,
    ) -> Result<Target, String> {
        // Whether a signal gets a free number depends on the type that it ends up with.
        let stated = self.tags.get(name).and_then(|settings| settings.r#type);
        let target = self.points.bind(name, number, stated.unwrap_or(data_type), access)?;
        if let Target::Point(tag) = target
            && data_type.is_64_bit()
            && self.points.all()[tag].data_type != SignalType::String16
        {
            self.points.edit(tag).data_type = data_type;
        }
        Ok(target)
    }
}

/// What a source makes of a machine's configuration.
pub(crate) struct Prepared {
    pub source: Arc<dyn Source>,
    /// All it has bound. Write-only data points and the Command group are dropped from this for `Spec::reads`.
    pub reads: Vec<Target>,
    pub commands: Commands,
    /// Data points that come from fewer bits than their type may have, and where they wrap.
    pub narrow: Vec<(usize, Width)>,
    /// Whether only the machine can tell which of `reads` it has; the source then marks the others absent.
    pub discovers: bool,
}

/// A PackML machine's own ways of taking commands, as far as the configuration allows them.
#[derive(Default)]
pub(crate) struct Commands {
    /// The bound PackTags of the Command group.
    pub tags: Vec<PackTag>,
    /// Whether [`Link::call`] may be used.
    pub methods: bool,
}

/// What the doctor tells the user of this protocol to do.
pub(crate) struct Advice {
    pub refused_tags: &'static str,
    /// For a tag, by its name, whose values look like another type. `None` if each value comes with its type.
    pub wrong_type: Option<fn(&str, DataType) -> String>,
    /// For an address that takes the connection but never answers in this protocol.
    pub wrong_protocol: Option<WrongProtocol>,
}

pub(crate) struct WrongProtocol {
    /// The kind of the finding.
    pub kind: &'static str,
    /// What people call the protocol.
    pub name: &'static str,
    pub fix: &'static str,
}

/// What a source needs to make a link.
pub(crate) struct Connecting {
    pub machine: Arc<Machine>,
    /// Where the machine is; for a simulated one, where it was started.
    pub address: String,
    pub certificate_dir: PathBuf,
}

/// Lasts as long as the machine's configuration, over many links.
#[async_trait]
pub(crate) trait Source: Addressing {
    /// Must end within a few times the machine's `timeout`, and may be dropped at any point.
    async fn connect(&self, context: &Connecting) -> Result<Box<dyn Link>, LinkError>;

    /// Waits until what its links and attempts have left open in the machine is closed. Must end within a few seconds,
    /// or a few times the machine's `timeout`.
    async fn finish(&self) {}

    /// Whether the machine has answered at the last attempt to connect, even if no link came of it.
    fn has_answered(&self) -> bool {
        false
    }

    /// Tells the machine from others behind the same address. It is stored on disk, so its spelling must not change.
    fn station(&self) -> Option<String> {
        None
    }

    /// The settings that all machines behind one address must agree on: the first key of them, and their values.
    fn shared_settings(&self) -> Option<(&'static str, String)> {
        None
    }

    /// How a value is turned into what is written there, in any words that differ when that does.
    fn encoding(&self, _target: Target) -> Option<String> {
        None
    }

    /// Whether it tells a late reply from a lost one, and so says by itself when `timeout` is too short.
    fn hears_late_replies(&self) -> bool {
        false
    }

    fn advice(&self) -> &'static Advice;
}

pub(crate) fn source_of(spec: &Spec) -> &dyn Source {
    spec.extensions.get::<Arc<dyn Source>>().expect("each machine is given its source when it is loaded").as_ref()
}

/// Names the device that a machine's writes go to, whatever the machine is called.
pub(crate) fn device_of(spec: &Spec) -> String {
    let station = source_of(spec).station().map(|station| format!(" {station}")).unwrap_or_default();
    format!("{} {}{station}", spec.protocol.name, spec.endpoint.to_string().to_lowercase())
}

/// One connection. Each method limits its own time. All but `ready` and `reserve` run to their end.
///
/// `poll` and the methods after it are called only while the wire is reserved. They must send at once, without
/// waiting for anything, because the gate has just made its last check.
#[async_trait]
pub(crate) trait Link: Send {
    /// Waits until `poll` has something to do, or the link is lost. Must be cancel-safe.
    async fn ready(&mut self) -> Result<(), LinkError>;

    /// Waits until a request can leave at once: for a turn on a shared connection, or for a planned reconnect.
    async fn reserve(&mut self) -> Result<(), LinkError> {
        Ok(())
    }

    /// Ends the turn on a shared connection.
    fn release(&mut self) {}

    /// Whether a read has been missed and the state has not been read since. Only a Stop, an Abort and the end of a
    /// pulse are sent then.
    fn is_in_doubt(&self) -> bool {
        false
    }

    /// Whether [`Self::check_before_write`] has anything to do.
    fn checks_before_write(&self) -> bool {
        false
    }

    /// Makes sure, in one exchange, that an ordinary write or call would land where it is meant to. It is called again
    /// until it returns true. A Stop, an Abort and the end of a pulse go without it.
    async fn check_before_write(&mut self) -> Result<bool, LinkError> {
        Ok(true)
    }

    /// Does a short piece of reading, about one exchange: a Stop has to wait for it.
    async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError>;

    /// Reads one target from the machine now. `Bad::Absent` if it cannot be read.
    async fn read(&mut self, target: Target) -> Result<Result<Value, Bad>, LinkError>;

    /// Called when a read for the gate has failed, or a write's outcome is unknown. A link that can go on after a lost
    /// reply takes the error back.
    fn recover(&mut self, error: LinkError, _feed: &mut Feed) -> Result<(), LinkError> {
        Err(error)
    }

    /// Sends one write, once.
    async fn write(&mut self, target: Target, value: &Value) -> Result<(), WriteError>;

    /// Reads the register of a bit whose place `needs_word`, or says why the machine refuses to.
    async fn read_word(&mut self, _target: Target) -> Result<Result<u16, String>, LinkError> {
        Ok(Err("this protocol has no registers".to_owned()))
    }

    /// Writes that register, once.
    async fn write_word(&mut self, _target: Target, _word: u16) -> Result<(), WriteError> {
        Err(WriteError::NotSupported("this protocol has no registers".to_owned()))
    }

    /// Calls one of a PackML machine's methods, once.
    async fn call(&mut self, _method: Method) -> Result<(), WriteError> {
        Err(WriteError::NotSupported("this protocol has no methods".to_owned()))
    }

    async fn close(&mut self) {}
}

/// Ends a link, unless that recovers from it: the machine is down until a new one is made.
#[derive(Debug, Clone)]
pub(crate) struct LinkError {
    pub failure: Failure,
    pub reason: String,
}

impl LinkError {
    pub(crate) fn new(failure: Failure, reason: impl ToString) -> Self {
        Self { failure, reason: reason.to_string() }
    }

    pub(crate) fn connect(address: &str, error: impl std::fmt::Display) -> Self {
        Self::new(Failure::Connect, format!("cannot connect to {address}: {error}"))
    }
}

#[derive(Debug)]
pub(crate) enum WriteError {
    /// The machine said no, and why. With a `LinkError` if the link cannot be used after that.
    Refused(String, Option<LinkError>),
    /// The machine turns out not to have this; nothing was sent.
    NotSupported(String),
    /// The link failed before a byte had left.
    NotSent(LinkError),
    /// It may have reached the machine.
    Unknown(LinkError),
    /// The machine's answer leaves open whether it has carried it out. The link stays.
    Unclear(String),
}

impl WriteError {
    /// What it means for the write, and for the link.
    pub(super) fn split(self) -> (WriteFailure, Option<LinkError>) {
        match self {
            Self::Refused(reason, link) => (WriteFailure::Refused(reason), link),
            Self::NotSupported(reason) => (WriteFailure::NotSupported(reason), None),
            Self::NotSent(link) => (WriteFailure::NotSent, Some(link)),
            Self::Unknown(link) => (WriteFailure::Unknown(link.reason.clone()), Some(link)),
            Self::Unclear(reason) => (WriteFailure::Unclear(reason), None),
        }
    }
}
