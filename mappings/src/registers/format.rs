//! What a Modbus machine's registers hold.

use packgate_protocols::SignalType;
use serde::Deserialize;

/// What the registers of a signal hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SignalFormat {
    /// A coil, a discrete input, or a register that is 0 or not.
    Bool,
    /// One register.
    U16,
    /// One register, in two's complement.
    I16,
    /// Two registers.
    U32,
    /// Two registers, in two's complement.
    I32,
    /// Two registers, an IEEE 754 single.
    F32,
    /// Four registers.
    U64,
    /// Four registers, in two's complement.
    I64,
    /// Four registers, an IEEE 754 double.
    F64,
    /// One register of four decimal digits, each in four bits.
    Bcd16,
    /// Two registers of eight such digits.
    Bcd32,
    /// Two ISO-8859-1 characters in each register.
    String,
    /// One UTF-16 unit in each register.
    Utf16,
}

impl SignalFormat {
    /// The registers of a number; `None` for text, whose length is configured.
    pub fn registers(self) -> Option<u16> {
        match self {
            Self::Bool | Self::U16 | Self::I16 | Self::Bcd16 => Some(1),
            Self::U32 | Self::I32 | Self::F32 | Self::Bcd32 => Some(2),
            Self::U64 | Self::I64 | Self::F64 => Some(4),
            Self::String | Self::Utf16 => None,
        }
    }

    /// The digits of a number in BCD; `None` for any other format.
    pub fn decimal_digits(self) -> Option<u8> {
        match self {
            Self::Bcd16 => Some(4),
            Self::Bcd32 => Some(8),
            _ => None,
        }
    }

    /// The type that holds all its values, before any scale. For `Bool` that is `Unsigned32`, as in WS.
    pub fn data_type(self) -> SignalType {
        match self {
            Self::Bool | Self::U16 | Self::U32 | Self::Bcd16 | Self::Bcd32 => SignalType::Unsigned32,
            Self::I16 | Self::I32 => SignalType::Signed32,
            Self::F32 => SignalType::Real,
            Self::U64 => SignalType::Unsigned64,
            Self::I64 => SignalType::Signed64,
            Self::F64 => SignalType::Double,
            Self::String | Self::Utf16 => SignalType::String16,
        }
    }
}

/// The formats whose values WS can carry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    /// A coil, a discrete input, or a register that is 0 or not.
    Bool,
    /// One register.
    U16,
    /// One register, in two's complement.
    I16,
    /// Two registers.
    U32,
    /// Two registers, in two's complement.
    I32,
    /// Two registers, an IEEE 754 single.
    F32,
    /// Two ISO-8859-1 characters in each register.
    String,
    /// One UTF-16 unit in each register.
    Utf16,
}

impl Format {
    /// The registers of a number; `None` for text, whose length is configured.
    pub fn registers(self) -> Option<u16> {
        SignalFormat::from(self).registers()
    }
}

impl From<Format> for SignalFormat {
    fn from(format: Format) -> Self {
        match format {
            Format::Bool => Self::Bool,
            Format::U16 => Self::U16,
            Format::I16 => Self::I16,
            Format::U32 => Self::U32,
            Format::I32 => Self::I32,
            Format::F32 => Self::F32,
            Format::String => Self::String,
            Format::Utf16 => Self::Utf16,
        }
    }
}
