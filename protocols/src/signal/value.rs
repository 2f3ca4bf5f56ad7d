//! The value of a signal, and its conversions from and to numbers, text and bits.

use std::fmt;
use std::sync::Arc;

use super::{Number, SignalType};
use crate::{Value, ValueError};

/// The value of a signal. It takes 16 bytes, and keeps the exact bits that the machine sent.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum SignalValue {
    /// An `Unsigned32` or a `Hex32`.
    Unsigned(u32),
    /// A `Signed32`.
    Signed(i32),
    /// A `Real`.
    Real(f32),
    /// A `String16`.
    Text(Arc<String>),
    /// A `Boolean`.
    Boolean(bool),
    /// An `Unsigned64`.
    Unsigned64(u64),
    /// A `Signed64`.
    Signed64(i64),
    /// A `Double`.
    Double(f64),
}

impl SignalValue {
    /// The longest string, in UTF-16 units.
    pub const MAX_TEXT_UNITS: usize = Value::MAX_TEXT_UNITS;

    /// A string value.
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text(Arc::new(text.into()))
    }

    /// Reads bits as `data_type`. `None` for strings, and if a bit is set that the type does not have.
    pub fn from_bits(data_type: SignalType, bits: u64) -> Option<Self> {
        let low_half = u32::try_from(bits).ok();
        Some(match data_type {
            SignalType::Unsigned32 | SignalType::Hex32 => Self::Unsigned(low_half?),
            SignalType::Signed32 => Self::Signed(low_half?.cast_signed()),
            SignalType::Real => Self::Real(f32::from_bits(low_half?)),
            SignalType::Boolean if bits <= 1 => Self::Boolean(bits == 1),
            SignalType::Unsigned64 => Self::Unsigned64(bits),
            SignalType::Signed64 => Self::Signed64(bits.cast_signed()),
            SignalType::Double => Self::Double(f64::from_bits(bits)),
            SignalType::Boolean | SignalType::String16 => return None,
        })
    }

    /// Converts a number. A float type takes the nearest finite value; any other takes only what it holds exactly.
    pub fn from_number(data_type: SignalType, number: impl Into<Number>) -> Result<Self, ValueError> {
        let number = number.into();
        let float = number.to_f64();
        let value = match data_type {
            SignalType::Unsigned32 | SignalType::Hex32 => number.to_integer().map(Self::Unsigned),
            SignalType::Signed32 => number.to_integer().map(Self::Signed),
            SignalType::Real => Some(float as f32).filter(|real| real.is_finite()).map(Self::Real),
            SignalType::Boolean => number.to_integer().and_then(|bits| Self::from_bits(data_type, bits)),
            SignalType::Unsigned64 => number.to_integer().map(Self::Unsigned64),
            SignalType::Signed64 => number.to_integer().map(Self::Signed64),
            SignalType::Double => float.is_finite().then_some(Self::Double(float)),
            SignalType::String16 => None,
        };
        value.ok_or_else(|| ValueError::new(number, data_type))
    }

    /// Parses what a person typed: a decimal number, `0x…` for an integer, `true` or `false` for a boolean, or any
    /// text for a string.
    pub fn parse(data_type: SignalType, text: &str) -> Result<Self, ValueError> {
        let number = match (data_type, text.trim()) {
            (SignalType::String16, _) => return Ok(Self::text(text)),
            (SignalType::Boolean, "true") => return Ok(Self::Boolean(true)),
            (SignalType::Boolean, "false") => return Ok(Self::Boolean(false)),
            (SignalType::Real | SignalType::Double, digits) => digits.parse().ok().map(Number::Float),
            (_, digits) => match digits.strip_prefix("0x") {
                Some(hex) => u64::from_str_radix(hex, 16).ok().map(Number::from),
                None => digits.parse().ok(),
            },
        };
        let value = number.and_then(|number| Self::from_number(data_type, number).ok());
        value.ok_or_else(|| ValueError::new(text, data_type))
    }

    /// Its type; `Unsigned32` also for the value of a `Hex32`.
    pub fn data_type(&self) -> SignalType {
        match self {
            Self::Unsigned(_) => SignalType::Unsigned32,
            Self::Signed(_) => SignalType::Signed32,
            Self::Real(_) => SignalType::Real,
            Self::Text(_) => SignalType::String16,
            Self::Boolean(_) => SignalType::Boolean,
            Self::Unsigned64(_) => SignalType::Unsigned64,
            Self::Signed64(_) => SignalType::Signed64,
            Self::Double(_) => SignalType::Double,
        }
    }

    /// Its bits, of which the upper 32 are 0 unless its type has 64; `None` for strings.
    pub fn bits(&self) -> Option<u64> {
        Some(match *self {
            Self::Unsigned(value) => value.into(),
            Self::Signed(value) => value.cast_unsigned().into(),
            Self::Real(value) => value.to_bits().into(),
            Self::Boolean(value) => value.into(),
            Self::Unsigned64(value) => value,
            Self::Signed64(value) => value.cast_unsigned(),
            Self::Double(value) => value.to_bits(),
            Self::Text(_) => return None,
        })
    }

    /// The value as a number, exactly; `None` for strings.
    pub fn number(&self) -> Option<Number> {
        Some(match *self {
            Self::Unsigned(value) => value.into(),
            Self::Signed(value) => value.into(),
            Self::Real(value) => value.into(),
            Self::Boolean(value) => value.into(),
            Self::Unsigned64(value) => value.into(),
            Self::Signed64(value) => value.into(),
            Self::Double(value) => value.into(),
            Self::Text(_) => return None,
        })
    }

    /// The text of a string.
    pub fn as_text(&self) -> Option<&str> {
        match self {
            Self::Text(text) => Some(text),
            _ => None,
        }
    }

    /// False for a NaN and an infinite or subnormal float. No sensor gives these: they are nearly always an integer
    /// read as a float, or a value with its words swapped.
    pub fn is_plausible(&self) -> bool {
        match *self {
            Self::Real(value) => value.is_normal() || value == 0.0,
            Self::Double(value) => value.is_normal() || value == 0.0,
            _ => true,
        }
    }

    /// The value in its [`SignalType::ws_type`]; `None` unless that holds it exactly.
    pub fn to_ws(&self) -> Option<Value> {
        match *self {
            Self::Unsigned(value) => Some(Value::Unsigned(value)),
            Self::Signed(value) => Some(Value::Signed(value)),
            Self::Real(value) => Some(Value::Real(value)),
            Self::Text(ref text) => Some(Value::Text(text.clone())),
            Self::Boolean(value) => Some(Value::Unsigned(value.into())),
            Self::Unsigned64(value) => value.try_into().ok().map(Value::Unsigned),
            Self::Signed64(value) => value.try_into().ok().map(Value::Signed),
            Self::Double(value) => Some(value as f32).filter(|real| f64::from(*real) == value).map(Value::Real),
        }
    }
}

impl From<Value> for SignalValue {
    fn from(value: Value) -> Self {
        match value {
            Value::Unsigned(value) => Self::Unsigned(value),
            Value::Signed(value) => Self::Signed(value),
            Value::Real(value) => Self::Real(value),
            Value::Text(text) => Self::Text(text),
        }
    }
}

impl fmt::Display for SignalValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unsigned(value) => value.fmt(f),
            Self::Signed(value) => value.fmt(f),
            Self::Real(value) => value.fmt(f),
            Self::Text(text) => text.fmt(f),
            Self::Boolean(value) => value.fmt(f),
            Self::Unsigned64(value) => value.fmt(f),
            Self::Signed64(value) => value.fmt(f),
            Self::Double(value) => value.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::SignalType::*;
    use super::*;

    #[test]
    fn a_value_takes_16_bytes() {
        assert_eq!(size_of::<SignalValue>(), 16);
    }

    #[test]
    fn text_number_and_bits_keep_every_digit() {
        for (data_type, text, bits) in [
            (Unsigned64, "18446744073709551615", u64::MAX),
            (Unsigned64, "9007199254740993", (1 << 53) + 1),
            (Signed64, "-9223372036854775807", (1 << 63) + 1),
            (Double, "0.1", 0x3fb9_9999_9999_999a),
            (Boolean, "true", 1),
            (Signed32, "-1", 0xffff_ffff),
        ] {
            let value = SignalValue::parse(data_type, text).unwrap();
            assert_eq!(value.to_string(), text);
            assert_eq!(value.data_type(), data_type);
            assert_eq!(value.bits(), Some(bits));
            assert_eq!(SignalValue::from_bits(data_type, bits).as_ref(), Some(&value));
            assert_eq!(SignalValue::from_number(data_type, value.number().unwrap()), Ok(value));
        }
        assert_eq!(SignalValue::parse(Unsigned64, "0xffffffffffffffff"), Ok(SignalValue::Unsigned64(u64::MAX)));
        assert_eq!(SignalValue::parse(Boolean, "0"), Ok(SignalValue::Boolean(false)));
    }

    #[test]
    fn what_a_type_cannot_hold_is_refused() {
        for (data_type, text) in [
            (Unsigned64, "18446744073709551616"),
            (Unsigned64, "-1"),
            (Unsigned64, "9007199254740993.0"),
            (Signed64, "9223372036854775808"),
            (Signed64, "-9223372036854775809"),
            (Signed64, "0.5"),
            (Double, "1e309"),
            (Boolean, "2"),
            (Unsigned32, "true"),
            (Hex32, "0x100000000"),
        ] {
            assert!(SignalValue::parse(data_type, text).is_err(), "{text} as {data_type}");
        }
        assert_eq!(SignalValue::from_bits(Unsigned32, 1 << 32), None);
        assert_eq!(SignalValue::from_bits(Boolean, 2), None);
    }

    #[test]
    fn ws_gets_a_value_only_if_it_fits_exactly() {
        for (value, expected) in [
            (SignalValue::Boolean(true), Some(Value::Unsigned(1))),
            (SignalValue::Unsigned64(u32::MAX.into()), Some(Value::Unsigned(u32::MAX))),
            (SignalValue::Unsigned64(1 << 32), None),
            (SignalValue::Signed64(-7), Some(Value::Signed(-7))),
            (SignalValue::Signed64(1 << 31), None),
            (SignalValue::Double(1.5), Some(Value::Real(1.5))),
            (SignalValue::Double(0.1), None),
        ] {
            assert_eq!(value.to_ws(), expected, "{value:?}");
        }
    }
}
