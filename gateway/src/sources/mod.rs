//! Sources read machines and write to them. Each yields WS data points or PackTags, and knows no output.

pub mod modbus;
pub mod opcua;
mod schedule;
pub mod ws;

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use packgate_mappings::Bad;
use packgate_protocols::Value;
use packgate_protocols::packml::{Command, PackTag, UnitMode};

pub use self::schedule::{Schedule, Turn};
use crate::machine::{Failure, Feed, Spec};

/// Something that a source reads or writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Target {
    /// A data point, by its index in the description. Its values are of its type.
    Point(usize),
    /// A PackTag with no data point of the same meaning. Its values are `Signed`, but a speed is `Real`.
    Pack(PackTag),
}

/// What a source makes of a machine's configuration.
pub struct Prepared {
    pub source: Box<dyn Source>,
    /// All it has bound. Write-only data points and the Command group are dropped from this for `Spec::reads`.
    pub reads: Vec<Target>,
    pub commands: Commands,
    /// Data points that come from 16 bits, and so wrap there.
    pub narrow: Vec<usize>,
    /// Whether only the machine can tell which of `reads` it has; the source then marks the others absent.
    pub discovers: bool,
}

/// A PackML machine's own ways of taking commands, as far as the configuration allows them.
#[derive(Default)]
pub struct Commands {
    /// The bound PackTags of the Command group.
    pub tags: Vec<PackTag>,
    /// Whether [`Link::call`] may be used.
    pub methods: bool,
}

/// What a source needs to know beyond the machine's configuration.
pub struct Context {
    /// Where the machine is; for a simulated one, where it was started.
    pub address: String,
    pub certificate_dir: PathBuf,
}

/// Lasts as long as the machine's configuration, over many links.
#[async_trait]
pub trait Source: Send + Sync {
    /// Must end within a few times the machine's `timeout`, and may be dropped at any point.
    async fn connect(&self, spec: &Arc<Spec>, context: &Context) -> Result<Box<dyn Link>, LinkError>;

    fn can_write(&self, _target: Target) -> bool {
        true
    }

    /// The value as it would read back once written, or why it cannot be written.
    fn fit(&self, _target: Target, value: Value) -> Result<Value, String> {
        Ok(value)
    }
}

/// One connection. Every method but `ready` runs to its end, and limits its own time.
#[async_trait]
pub trait Link: Send {
    /// Waits until `poll` has something to do, or the link is lost. Must be cancel-safe.
    async fn ready(&mut self) -> Result<(), LinkError>;

    /// Does a short piece of reading, about one exchange: a Stop has to wait for it.
    async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError>;

    /// Reads one target from the machine now. `Bad::Absent` if it cannot be read.
    async fn read(&mut self, target: Target) -> Result<Result<Value, Bad>, LinkError>;

    /// Sends one write, once.
    async fn write(&mut self, target: Target, value: &Value) -> Result<(), WriteError>;

    /// Calls one of a PackML machine's methods, once.
    async fn call(&mut self, _method: Method) -> Result<(), WriteError> {
        Err(WriteError::NotSupported("this protocol has no methods".to_owned()))
    }

    async fn close(&mut self) {}
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Method {
    Command(Command),
    UnitMode(UnitMode),
    /// In the unit of the machine's set speed.
    Speed(f32),
}

impl From<Command> for Method {
    fn from(command: Command) -> Self {
        Self::Command(command)
    }
}

/// Ends a link: the machine is down until a new one is made.
#[derive(Debug, Clone)]
pub struct LinkError {
    pub failure: Failure,
    pub reason: String,
}

impl LinkError {
    pub fn new(failure: Failure, reason: impl ToString) -> Self {
        Self { failure, reason: reason.to_string() }
    }

    pub fn connect(address: &str, error: impl std::fmt::Display) -> Self {
        Self::new(Failure::Connect, format!("cannot connect to {address}: {error}"))
    }
}

#[derive(Debug)]
pub enum WriteError {
    /// The machine said no, and why. With a `LinkError` if the link cannot be used after that.
    Refused(String, Option<LinkError>),
    /// The machine turns out not to have this; nothing was sent.
    NotSupported(String),
    /// The link failed before a byte had left.
    NotSent(LinkError),
    /// It may have reached the machine.
    Unknown(LinkError),
}
