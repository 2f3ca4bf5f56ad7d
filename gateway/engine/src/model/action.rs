//! What can be asked at the gate, by whom, and how it can end.

use std::fmt;
use std::time::SystemTime;

use packgate_protocols::Number;
use packgate_protocols::packml::{Command, ResetScope};
use serde::{Deserialize, Serialize};

use super::{Severity, Spec, Value};

#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    Command(Command),
    /// The number of a unit mode, not yet checked.
    UnitMode(i64),
    /// Items a minute.
    Speed(f64),
    Write {
        tag: usize,
        value: Given,
    },
    Order(OrderRequest),
    /// The alarms and warnings with this code, or all.
    Acknowledge(Option<i32>),
    /// One fault or warning alone, unless it has been raised again since this time.
    AcknowledgeAlarm(Severity, i32, SystemTime),
    ResetTimes(ResetScope),
}

impl Action {
    /// For the log.
    pub fn describe(&self, spec: &Spec) -> String {
        match self {
            Self::Command(command) => command.to_string(),
            Self::UnitMode(mode) => format!("unit mode {mode}"),
            Self::Speed(speed) => format!("speed {speed}"),
            Self::Write { tag, value } => {
                let point = spec.point(*tag);
                let value = match value {
                    Given::Number(number) => number.to_string(),
                    Given::Text(text) | Given::Typed(text) => format!("{text:?}"),
                    Given::Boolean(flag) => flag.to_string(),
                    Given::Bits(bits) => {
                        let value = Value::from_bits(point.data_type.ws_type().into(), (*bits).into());
                        value.unwrap_or(Value::Unsigned(*bits)).to_string()
                    }
                    Given::Bits64(bits) => {
                        Value::from_bits(point.data_type, *bits).unwrap_or(Value::Unsigned64(*bits)).to_string()
                    }
                };
                format!("write {} = {value}", point.name)
            }
            Self::Order(order) => {
                let product = order.product.map(|product| format!(", product {product}"));
                let recipe = order.recipe.as_ref().map(|recipe| format!(", recipe {recipe:?}"));
                let target = order.target.map(|target| format!(", target {target}"));
                format!("order {:?}{}", order.id, [product, recipe, target].into_iter().flatten().collect::<String>())
            }
            Self::Acknowledge(Some(code)) => format!("acknowledge {code}"),
            Self::AcknowledgeAlarm(Severity::Fault, code, _) => format!("acknowledge fault {code}"),
            Self::AcknowledgeAlarm(Severity::Warning, code, _) => format!("acknowledge warning {code}"),
            Self::Acknowledge(None) => "acknowledge all".to_owned(),
            Self::ResetTimes(ResetScope::All) => "reset all times".to_owned(),
            Self::ResetTimes(ResetScope::CurrentMode) => "reset the times of the current mode".to_owned(),
        }
    }
}

/// A value as a client gives it, before its type and range are checked.
#[derive(Debug, Clone, PartialEq)]
pub enum Given {
    /// Fits any numeric type that can hold it.
    Number(Number),
    /// Fits only a Boolean.
    Boolean(bool),
    /// Fits only a string.
    Text(String),
    /// The 32 bits of a frame or of two registers, taken as the WS type that stands for the tag's numeric type.
    Bits(u32),
    /// The 64 bits of four registers, taken as the tag's own 64-bit type.
    Bits64(u64),
    /// What a person typed, read as the tag's type.
    Typed(String),
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct OrderRequest {
    pub id: String,
    /// Selects the recipe with this product, if there is one.
    pub product: Option<u32>,
    pub recipe: Option<String>,
    /// Items wanted.
    pub target: Option<u32>,
}

/// Tells the attempts at one machine apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct AttemptId(pub u64);

/// Who asked, for the command log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Caller {
    /// The output's name, or `command line`.
    pub via: &'static str,
    pub user: Option<String>,
    /// Where from: an address, or whatever else the protocol tells of the client.
    pub origin: String,
}

/// An entry of the command log.
#[derive(Debug, Clone)]
pub struct Record {
    /// When it was asked. No two attempts of one gateway have the same time, to the microsecond.
    pub time: SystemTime,
    pub caller: Caller,
    pub what: String,
    pub verdict: Verdict,
}

/// The numbers are the result codes of the Modbus command block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The machine has taken it, but has not arrived yet.
    InProgress = 1,
    Done = 2,
    NotAllowed = 3,
    WrongState = 4,
    NotSupported = 5,
    /// Of the wrong type, too.
    OutOfRange = 6,
    /// Nothing was sent.
    MachineDown = 7,
    /// By the machine.
    Refused = 8,
    /// It may or may not have taken effect.
    Unknown = 9,
    TimedOut = 10,
    /// Too many requests are waiting. Nothing was sent.
    Busy = 11,
}

impl Outcome {
    /// All in which an attempt can end.
    pub const FINAL: [Self; 10] = [
        Self::Done,
        Self::NotAllowed,
        Self::WrongState,
        Self::NotSupported,
        Self::OutOfRange,
        Self::MachineDown,
        Self::Refused,
        Self::Unknown,
        Self::TimedOut,
        Self::Busy,
    ];

    /// Whether the gate has turned it down, so that no byte has left.
    pub fn is_refusal_by_gate(self) -> bool {
        use Outcome::{Busy, MachineDown, NotAllowed, NotSupported, OutOfRange, WrongState};
        matches!(self, NotAllowed | WrongState | NotSupported | OutOfRange | MachineDown | Busy)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::InProgress => "in_progress",
            Self::Done => "done",
            Self::NotAllowed => "not_allowed",
            Self::WrongState => "wrong_state",
            Self::NotSupported => "not_supported",
            Self::OutOfRange => "out_of_range",
            Self::MachineDown => "machine_down",
            Self::Refused => "refused",
            Self::Unknown => "unknown",
            Self::TimedOut => "timed_out",
            Self::Busy => "busy",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub outcome: Outcome,
    /// For people; empty if all went well.
    pub reason: String,
}

impl Verdict {
    pub fn new(outcome: Outcome, reason: impl Into<String>) -> Self {
        Self { outcome, reason: reason.into() }
    }

    pub fn done() -> Self {
        Self::new(Outcome::Done, "")
    }

    pub fn in_progress() -> Self {
        Self::new(Outcome::InProgress, "")
    }

    pub fn machine_down() -> Self {
        Self::new(Outcome::MachineDown, "the machine is down, so nothing was sent")
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let separator = if self.reason.is_empty() { "" } else { ": " };
        write!(f, "{}{separator}{}", self.outcome.name().replace('_', " "), self.reason)
    }
}
