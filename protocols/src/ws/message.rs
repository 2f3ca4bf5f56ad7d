//! What a client can ask and what a server can answer.

use std::fmt;

use crate::{DataType, TagNumber};

/// A request that reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Read {
    /// `READ_SVALUE`: the 32 bits of one data point.
    Value(TagNumber),
    /// `READ_STRING`.
    Text(TagNumber),
    /// `READ_LIST`: a list predefined in the machine. The layout of its reply is inferred.
    List(TagNumber),
}

impl Read {
    /// The request that reads a data point of this type.
    pub fn of(tag: TagNumber, data_type: DataType) -> Self {
        if data_type == DataType::String16 { Self::Text(tag) } else { Self::Value(tag) }
    }

    /// The data point or list asked for.
    pub fn tag(self) -> TagNumber {
        let (Self::Value(tag) | Self::Text(tag) | Self::List(tag)) = self;
        tag
    }
}

/// A request whose layout is known. No other can be sent.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Request {
    /// `NOOP`, the sign of life.
    Noop,
    /// One of the three reads.
    Read(Read),
    /// `WRITE_SVALUE`.
    WriteValue(TagNumber, u32),
    /// `WRITE_STRING`.
    WriteText(TagNumber, String),
}

impl Request {
    /// The tag number in its frame; 0 for `Noop`.
    pub fn tag(&self) -> TagNumber {
        match self {
            Self::Noop => TagNumber(0),
            Self::Read(read) => read.tag(),
            Self::WriteValue(tag, _) | Self::WriteText(tag, _) => *tag,
        }
    }
}

/// The answer to a [`Request`]. On the wire it does not say which kind it is; only the request does.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reply {
    /// Answers `Noop`.
    Alive,
    /// Answers [`Read::Value`].
    Value(u32),
    /// Answers [`Read::Text`]. Half of a surrogate pair reads as U+FFFD.
    Text(String),
    /// Answers [`Read::List`].
    List(Vec<u32>),
    /// Answers either write.
    Written,
    /// Answers anything.
    Refused(Status),
}

/// A status with which a server refuses a request.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Status {
    /// 8888.
    WriteFailed = 0x8888,
    /// 9999.
    MemoryOverflow = 0x9999,
    /// AAAA.
    UnknownCommand = 0xaaaa,
    /// BBBB.
    AccessNotAllowed = 0xbbbb,
    /// CCCC.
    Overloaded = 0xcccc,
    /// DDDD, usually "no such tag".
    ImplausibleArgument = 0xdddd,
    /// EEEE.
    ImplausibleList = 0xeeee,
}

impl Status {
    pub(super) const ALL: [Self; 7] = [
        Self::WriteFailed,
        Self::MemoryOverflow,
        Self::UnknownCommand,
        Self::AccessNotAllowed,
        Self::Overloaded,
        Self::ImplausibleArgument,
        Self::ImplausibleList,
    ];

    /// Its number on the wire.
    pub fn code(self) -> u16 {
        self as u16
    }

    /// The status with this number.
    pub fn from_code(code: u16) -> Option<Self> {
        Self::ALL.into_iter().find(|status| status.code() == code)
    }

    /// What it means, in a few words.
    pub fn meaning(self) -> &'static str {
        match self {
            Self::WriteFailed => "write failed",
            Self::MemoryOverflow => "memory overflow",
            Self::UnknownCommand => "unknown command",
            Self::AccessNotAllowed => "access not allowed",
            Self::Overloaded => "server overloaded",
            Self::ImplausibleArgument => "implausible argument or no such tag",
            Self::ImplausibleList => "implausible list",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (status {:04X})", self.meaning(), self.code())
    }
}
