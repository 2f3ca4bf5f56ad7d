//! What passes between the gate and whoever works the wire.

use std::time::Instant;

use packgate_mappings::Bad;

use crate::{Action, AttemptId, Method, Target, Value, Verdict};

pub struct Request {
    pub id: AttemptId,
    pub action: Action,
    /// When it reached the gateway, which may be long before it reaches the gate.
    pub arrived: Instant,
}

/// Says whether the caller of an attempt may still write to the machine.
pub type Permission<'a> = &'a dyn Fn(AttemptId) -> Result<(), Verdict>;

/// One exchange with the machine. It has to leave at once, and is answered with a [`Reply`] or with the loss of the link.
#[derive(Debug, Clone, PartialEq)]
pub enum Step {
    Read(Target),
    /// Read the register that holds this bit.
    ReadWord(Target),
    Write(Target, Value),
    /// Write the register that holds this bit.
    WriteWord(Target, u16),
    Call(Method),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Reply {
    /// `Bad::Absent` if the target cannot be read at all.
    Value(Result<Value, Bad>),
    /// The register, or why the machine refused to give it.
    Word(Result<u16, String>),
    Written(Result<(), WriteFailure>),
    /// A read has got no reply, but the link goes on.
    Missed,
}

#[derive(Debug, Clone, PartialEq)]
pub enum WriteFailure {
    /// The machine said no, and why.
    Refused(String),
    /// The machine turns out not to have this; no byte has left.
    NotSupported(String),
    /// The link failed before a byte had left.
    NotSent,
    /// It may have reached the machine; with what became of the reply.
    Unknown(String),
    /// The machine has answered, but not whether it has carried it out; with what it has answered.
    Unclear(String),
}

/// Who gets a shared connection first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Normal,
    PulseEnd,
    /// A Stop or an Abort.
    Stop,
}

/// When the gate next needs the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Demand {
    /// Now or earlier if a step is ready.
    pub at: Instant,
    pub priority: Priority,
    /// Whether the step belongs to the one before it, so that no poll should come between them.
    pub continues: bool,
    /// Whether a shared connection should be kept until then, and not be offered to other units.
    pub keeps_wire: bool,
    /// Whether the step is a write or a call that somebody has asked for.
    pub sends: bool,
}
