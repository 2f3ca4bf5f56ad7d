//! A number of no particular type, which keeps every digit of a 64-bit integer.

use std::cmp::Ordering;
use std::fmt;
use std::num::ParseFloatError;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// From 2^53 on, one `f64` stands for several integers.
const FLOAT_DIGITS_END: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// An integer or a float. Numbers are compared exactly and by what they are worth, so 1 equals 1.0.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Number {
    /// Wide enough for every signed and unsigned 64-bit integer.
    Integer(i128),
    /// An IEEE 754 double.
    Float(f64),
}

impl Number {
    /// The nearest float.
    pub fn to_f64(self) -> f64 {
        match self {
            Self::Integer(integer) => integer as f64,
            Self::Float(float) => float,
        }
    }

    /// The number as an integer of the type `T`. `None` for a fraction, for what `T` cannot hold, and for a float
    /// from 2^53 on, whose last digits may have been lost already.
    pub fn to_integer<T: TryFrom<i128>>(self) -> Option<T> {
        let integer = match self {
            Self::Integer(integer) => integer,
            Self::Float(float) if float.fract() == 0.0 && float.abs() < FLOAT_DIGITS_END => float as i128,
            Self::Float(_) => return None,
        };
        integer.try_into().ok()
    }

    /// The sum, which is exact if both are whole.
    pub fn plus(self, other: impl Into<Self>) -> Self {
        self.combine(other.into(), i128::checked_add, |a, b| a + b)
    }

    /// The difference, which is exact if both are whole.
    pub fn minus(self, other: impl Into<Self>) -> Self {
        self.combine(other.into(), i128::checked_sub, |a, b| a - b)
    }

    /// The product, which is exact if both are whole.
    pub fn times(self, other: impl Into<Self>) -> Self {
        self.combine(other.into(), i128::checked_mul, |a, b| a * b)
    }

    /// The quotient, which is exact if it and both numbers are whole.
    pub fn divided_by(self, other: impl Into<Self>) -> Self {
        let without_remainder = |a: i128, b| a.checked_div(b).filter(|_| a % b == 0);
        self.combine(other.into(), without_remainder, |a, b| a / b)
    }

    fn combine(self, other: Self, exact: fn(i128, i128) -> Option<i128>, rounded: fn(f64, f64) -> f64) -> Self {
        let integers = self.to_integer().zip(other.to_integer());
        match integers.and_then(|(a, b)| exact(a, b)) {
            Some(integer) => Self::Integer(integer),
            None => Self::Float(rounded(self.to_f64(), other.to_f64())),
        }
    }
}

macro_rules! number_from {
    ($variant:ident: $($source:ty),+) => {$(
        impl From<$source> for Number {
            fn from(number: $source) -> Self {
                Self::$variant(number.into())
            }
        }
    )+};
}

number_from!(Integer: bool, u8, i8, u16, i16, u32, i32, u64, i64, i128);
number_from!(Float: f32, f64);

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        self.partial_cmp(other) == Some(Ordering::Equal)
    }
}

impl PartialOrd for Number {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        match (*self, *other) {
            (Self::Integer(a), Self::Integer(b)) => Some(a.cmp(&b)),
            (Self::Float(a), Self::Float(b)) => a.partial_cmp(&b),
            // Rounding keeps the order, except that it can make the two equal. The float is whole then.
            (Self::Integer(a), Self::Float(b)) => Some((a as f64).partial_cmp(&b)?.then(a.cmp(&(b as i128)))),
            (Self::Float(_), Self::Integer(_)) => other.partial_cmp(self).map(Ordering::reverse),
        }
    }
}

impl FromStr for Number {
    type Err = ParseFloatError;

    fn from_str(text: &str) -> Result<Self, ParseFloatError> {
        text.parse().map(Self::Integer).or_else(|_| text.parse().map(Self::Float))
    }
}

impl fmt::Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Integer(integer) => integer.fmt(f),
            Self::Float(float) => float.fmt(f),
        }
    }
}

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if let Self::Integer(integer) = *self {
            if let Ok(signed) = i64::try_from(integer) {
                return serializer.serialize_i64(signed);
            }
            if let Ok(unsigned) = u64::try_from(integer) {
                return serializer.serialize_u64(unsigned);
            }
        }
        serializer.serialize_f64(self.to_f64())
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NumberVisitor)
    }
}

struct NumberVisitor;

impl de::Visitor<'_> for NumberVisitor {
    type Value = Number;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number")
    }

    fn visit_i64<E>(self, number: i64) -> Result<Number, E> {
        Ok(number.into())
    }

    fn visit_u64<E>(self, number: u64) -> Result<Number, E> {
        Ok(number.into())
    }

    fn visit_i128<E>(self, number: i128) -> Result<Number, E> {
        Ok(number.into())
    }

    fn visit_f64<E>(self, number: f64) -> Result<Number, E> {
        Ok(number.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first integer that no `f64` holds.
    const ODD: i64 = (1 << 53) + 1;

    #[test]
    fn an_integer_and_a_float_are_compared_exactly() {
        assert_eq!(Number::from(1), Number::from(1.0));
        assert!(Number::from(ODD) > Number::from(ODD as f64));
        assert!(Number::from(u64::MAX as f64) > Number::from(u64::MAX));
        assert!(Number::from(-1) < Number::from(-0.5));
        assert!(Number::from(u64::MAX) < Number::from(f64::INFINITY));
        assert_eq!(Number::from(0).partial_cmp(&f64::NAN.into()), None);
    }

    #[test]
    fn a_float_that_may_have_lost_digits_is_no_integer() {
        assert_eq!(Number::from(9_007_199_254_740_991.0).to_integer(), Some(ODD - 2));
        assert_eq!(Number::from(ODD as f64).to_integer::<i64>(), None);
        assert_eq!(Number::from(1.5).to_integer::<i64>(), None);
        assert_eq!(Number::from(-1).to_integer::<u64>(), None);
    }

    #[test]
    fn arithmetic_on_whole_numbers_keeps_every_digit() {
        assert_eq!(Number::from(u64::MAX).minus(u64::MAX - 3), 3.into());
        assert_eq!(Number::from(ODD).times(10.0).plus(1.0), (ODD * 10 + 1).into());
        assert_eq!(Number::from(ODD * 10).divided_by(10.0), ODD.into());
        assert_eq!(Number::from(15).divided_by(10), 1.5.into());
        assert_eq!(Number::from(1).divided_by(0), f64::INFINITY.into());
    }

    #[test]
    fn text_keeps_every_digit() {
        for text in ["18446744073709551615", "-9223372036854775808", "0.1"] {
            assert_eq!(text.parse::<Number>().unwrap().to_string(), text);
        }
        assert_eq!(toml::Value::from(ODD).try_into::<Number>().unwrap(), ODD.into());
    }
}
