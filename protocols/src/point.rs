//! What a WS data point is made of: number, type, access level, category and value.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Number, SignalType, SignalValue};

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
    data_type: SignalType,
}

impl ValueError {
    pub(crate) fn new(given: impl ToString, data_type: SignalType) -> Self {
        Self { given: given.to_string(), data_type }
    }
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
        SignalValue::from_bits(data_type.into(), bits.into())?.to_ws()
    }

    /// Converts a number, refusing fractions for integers and anything the type cannot hold.
    pub fn from_number(data_type: DataType, number: f64) -> Result<Self, ValueError> {
        let value = SignalValue::from_number(data_type.into(), number)?;
        value.to_ws().ok_or_else(|| ValueError::new(number, data_type.into()))
    }

    /// Parses what a person typed: a decimal number, `0x…` for an integer, or any text for a string.
    pub fn parse(data_type: DataType, text: &str) -> Result<Self, ValueError> {
        let value = SignalValue::parse(data_type.into(), text)?;
        value.to_ws().ok_or_else(|| ValueError::new(text, data_type.into()))
    }

    /// The 32 bits that go into a frame; `None` for strings.
    pub fn bits(&self) -> Option<u32> {
        SignalValue::from(self.clone()).bits()?.try_into().ok()
    }

    /// The value as a number; `None` for strings.
    pub fn number(&self) -> Option<f64> {
        SignalValue::from(self.clone()).number().map(Number::to_f64)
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
        SignalValue::from(self.clone()).fmt(f)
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
