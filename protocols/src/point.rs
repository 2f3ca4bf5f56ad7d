//! What a WS data point is made of: number, type, access level, category and value.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// The 16-bit number by which a data point is addressed on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct TagNumber(pub u16);

impl TagNumber {
    /// The category that this number's range suggests. The ranges are inferred.
    pub fn category(self) -> Category {
        match self.0 {
            0..=29 => Category::Communication,
            30..=99 => Category::Tracing,
            100..=199 => Category::OperatingModes,
            200..=299 => Category::Programs,
            300..=399 => Category::OperatingStates,
            400..=999 => Category::SpeedsAndMaterial,
            10000..=19999 => Category::Alarms,
            20000..=29999 => Category::Warnings,
            30000..=39999 => Category::Parameters,
            40000..=49999 => Category::MeasuredValues,
            50000..=59999 => Category::Counters,
            _ => Category::Other,
        }
    }
}

impl fmt::Display for TagNumber {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a data point is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the names are the standard's")]
pub enum Category {
    Communication,
    Tracing,
    OperatingModes,
    Programs,
    OperatingStates,
    SpeedsAndMaterial,
    Alarms,
    Warnings,
    Parameters,
    MeasuredValues,
    Counters,
    Other,
}

/// The five WS data types.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum DataType {
    /// 0 to 4,294,967,295.
    Unsigned32,
    /// A two's complement integer.
    Signed32,
    /// An IEEE 754 single.
    Real,
    /// A bit mask.
    Hex32,
    /// UTF-16 text.
    String16,
}

impl fmt::Display for DataType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

/// What a client may do with a data point.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Access {
    /// Read only.
    R,
    /// Write only.
    W,
    /// Read and write.
    RW,
}

impl Access {
    /// Whether it may be read.
    pub fn readable(self) -> bool {
        self != Self::W
    }

    /// Whether it may be written.
    pub fn writable(self) -> bool {
        self != Self::R
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

/// The value of a data point. It keeps the exact bits that were on the wire.
#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    /// An `Unsigned32` or a `Hex32`.
    Unsigned(u32),
    /// A `Signed32`.
    Signed(i32),
    /// A `Real`.
    Real(f32),
    /// A `String16`, behind a thin pointer so that a value takes 16 bytes.
    Text(Arc<String>),
}

/// Why a number or text cannot be a value of some type.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{given:?} is not a valid {data_type}")]
pub struct ValueError {
    given: String,
    data_type: DataType,
}

impl Value {
    /// The longest string, in UTF-16 units.
    pub const MAX_TEXT_UNITS: usize = 4096;

    /// A string value.
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text(Arc::new(text.into()))
    }

    /// Reads the 32 bits of a frame as `data_type`; `None` for strings.
    pub fn from_bits(data_type: DataType, bits: u32) -> Option<Self> {
        match data_type {
            DataType::Unsigned32 | DataType::Hex32 => Some(Self::Unsigned(bits)),
            DataType::Signed32 => Some(Self::Signed(bits.cast_signed())),
            DataType::Real => Some(Self::Real(f32::from_bits(bits))),
            DataType::String16 => None,
        }
    }

    /// Converts a number, refusing fractions for integers and anything the type cannot hold.
    pub fn from_number(data_type: DataType, number: f64) -> Result<Self, ValueError> {
        let whole = |min: f64, max: f64| number.fract() == 0.0 && (min..=max).contains(&number);
        match data_type {
            DataType::Unsigned32 | DataType::Hex32 if whole(0.0, u32::MAX.into()) => Ok(Self::Unsigned(number as u32)),
            DataType::Signed32 if whole(i32::MIN.into(), i32::MAX.into()) => Ok(Self::Signed(number as i32)),
            DataType::Real if (number as f32).is_finite() => Ok(Self::Real(number as f32)),
            _ => Err(ValueError { given: number.to_string(), data_type }),
        }
    }

    /// Parses what a person typed: a decimal number, `0x…` for an integer, or any text for a string.
    pub fn parse(data_type: DataType, text: &str) -> Result<Self, ValueError> {
        if data_type == DataType::String16 {
            return Ok(Self::text(text));
        }
        let number = match text.trim().strip_prefix("0x") {
            Some(hex) if data_type != DataType::Real => u32::from_str_radix(hex, 16).ok().map(f64::from),
            _ => text.trim().parse().ok(),
        };
        number
            .and_then(|number| Self::from_number(data_type, number).ok())
            .ok_or_else(|| ValueError { given: text.to_owned(), data_type })
    }

    /// The 32 bits that go into a frame; `None` for strings.
    pub fn bits(&self) -> Option<u32> {
        match self {
            Self::Unsigned(value) => Some(*value),
            Self::Signed(value) => Some(value.cast_unsigned()),
            Self::Real(value) => Some(value.to_bits()),
            Self::Text(_) => None,
        }
    }

    /// The value as a number; `None` for strings.
    pub fn number(&self) -> Option<f64> {
        match self {
            Self::Unsigned(value) => Some((*value).into()),
            Self::Signed(value) => Some((*value).into()),
            Self::Real(value) => Some((*value).into()),
            Self::Text(_) => None,
        }
    }

    /// The text of a string.
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unsigned(value) => value.fmt(f),
            Self::Signed(value) => value.fmt(f),
            Self::Real(value) => value.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_that_a_type_cannot_hold_are_refused() {
        use DataType::*;
        for (data_type, text) in [
            (Unsigned32, "-1"),
            (Unsigned32, "1.5"),
            (Unsigned32, "4294967296"),
            (Signed32, "2147483648"),
            (Real, "1e39"),
            (Real, "NaN"),
            (Real, "1,5"),
        ] {
            assert!(Value::parse(data_type, text).is_err(), "{text} as {data_type}");
        }
        assert_eq!(Value::parse(Hex32, "0x80"), Ok(Value::Unsigned(128)));
        assert_eq!(Value::parse(Signed32, " -7 "), Ok(Value::Signed(-7)));
    }

    #[test]
    fn a_nan_keeps_its_bits() {
        let value = Value::from_bits(DataType::Real, 0x7fc0_1234).unwrap();
        assert_eq!(value.bits(), Some(0x7fc0_1234));
    }
}
