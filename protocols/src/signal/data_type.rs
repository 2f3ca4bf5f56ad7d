//! The types of signals.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Number;
use crate::DataType;

/// Which values a signal can hold. The first five are the WS types.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum SignalType {
    /// 0 to 4,294,967,295.
    Unsigned32,
    /// A 32-bit integer in two's complement.
    Signed32,
    /// An IEEE 754 single.
    Real,
    /// A mask of 32 bits.
    Hex32,
    /// UTF-16 text.
    String16,
    /// True or false; as a number, 1 or 0.
    Boolean,
    /// 0 to 18,446,744,073,709,551,615.
    #[serde(alias = "UInt64")]
    Unsigned64,
    /// A 64-bit integer in two's complement.
    #[serde(alias = "Int64")]
    Signed64,
    /// An IEEE 754 double.
    #[serde(alias = "LReal")]
    Double,
}

impl SignalType {
    /// Whether its values have 64 bits.
    pub fn is_64_bit(self) -> bool {
        matches!(self, Self::Unsigned64 | Self::Signed64 | Self::Double)
    }

    /// Whether it holds fractions.
    pub fn is_float(self) -> bool {
        matches!(self, Self::Real | Self::Double)
    }

    /// The WS type that stands for it. That of a 64-bit type holds only some of its values.
    pub fn ws_type(self) -> DataType {
        match self {
            Self::Unsigned32 | Self::Unsigned64 | Self::Boolean => DataType::Unsigned32,
            Self::Signed32 | Self::Signed64 => DataType::Signed32,
            Self::Real | Self::Double => DataType::Real,
            Self::Hex32 => DataType::Hex32,
            Self::String16 => DataType::String16,
        }
    }

    /// The 32 bits that a PLC gets when it casts `number` to [`Self::ws_type`]: a float is rounded, and an integer
    /// loses its fraction and rolls over. [`SignalValue::from_number`](super::SignalValue::from_number) refuses instead.
    pub fn cast_to_bits(self, number: impl Into<Number>) -> u32 {
        match number.into() {
            number if self.is_float() => (number.to_f64() as f32).to_bits(),
            Number::Integer(integer) => integer as u32,
            Number::Float(float) => float as i64 as u32,
        }
    }
}

impl From<DataType> for SignalType {
    fn from(data_type: DataType) -> Self {
        match data_type {
            DataType::Unsigned32 => Self::Unsigned32,
            DataType::Signed32 => Self::Signed32,
            DataType::Real => Self::Real,
            DataType::Hex32 => Self::Hex32,
            DataType::String16 => Self::String16,
        }
    }
}

impl fmt::Display for SignalType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}"))
    }
}

#[cfg(test)]
mod tests {
    use super::SignalType::*;
    use super::*;

    #[test]
    fn the_names_of_opc_ua_and_of_plcs_are_read_too() {
        for (name, expected) in [("UInt64", Unsigned64), ("Int64", Signed64), ("LReal", Double), ("Double", Double)] {
            assert_eq!(toml::Value::from(name).try_into::<SignalType>().unwrap(), expected);
        }
    }

    #[test]
    fn a_cast_rounds_a_float_and_rolls_an_integer_over() {
        assert_eq!(Real.cast_to_bits(900), 0x4461_0000);
        assert_eq!(Signed32.cast_to_bits(-7.9), 0xffff_fff9);
        assert_eq!(Unsigned32.cast_to_bits((1u64 << 60) + 5), 5);
    }
}
