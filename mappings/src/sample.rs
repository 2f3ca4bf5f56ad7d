//! A value with its quality and time.

use std::time::SystemTime;

use packgate_protocols::{Number, SignalType, SignalValue, Value};

/// Why there is no value to publish.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bad {
    /// Not read yet on this connection.
    Waiting,
    /// The machine has no such value, or it is write-only.
    Absent,
    /// The machine answered with an error.
    Refused,
    /// These 32 bits cannot be a real reading: a NaN, an infinite or subnormal Real, or a number that
    /// the data point's type cannot hold. Of a 64-bit value they are only a part.
    Implausible(u32),
    /// The machine reports something that no table translates.
    Unmapped,
    /// Last read too long ago.
    Stale,
    /// The machine is down.
    Down,
}

impl Bad {
    /// One lower-case word for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Absent => "absent",
            Self::Refused => "refused",
            Self::Implausible(_) => "implausible",
            Self::Unmapped => "unmapped",
            Self::Stale => "stale",
            Self::Down => "down",
        }
    }
}

/// A value, or why there is none. A bad sample holds no old value that could be published by mistake.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Sample<T = Value> {
    /// The value if it is good.
    pub value: Result<T, Bad>,
    /// When it was read, or when it turned bad.
    pub time: SystemTime,
}

/// The sample of a signal of any type.
pub type SignalSample = Sample<SignalValue>;

impl<T> Sample<T> {
    /// A value that the machine does not have.
    pub const ABSENT: Self = Self { value: Err(Bad::Absent), time: SystemTime::UNIX_EPOCH };

    /// Whether the machine does not have this value.
    pub fn is_absent(&self) -> bool {
        matches!(self.value, Err(Bad::Absent))
    }

    /// `good`, or the name of what is wrong.
    pub fn quality(&self) -> &'static str {
        self.value.as_ref().map_or_else(|bad| bad.name(), |_| "good")
    }

    /// Converts a good value, keeping quality and time.
    pub fn map<U>(&self, convert: impl FnOnce(&T) -> U) -> Sample<U> {
        self.and_then(|value| Ok(convert(value)))
    }

    /// Converts a good value in a way that may fail.
    pub fn and_then<U>(&self, convert: impl FnOnce(&T) -> Result<U, Bad>) -> Sample<U> {
        Sample { value: self.value.as_ref().map_err(|bad| *bad).and_then(convert), time: self.time }
    }
}

impl<T: Copy> Sample<T> {
    /// The value if it is good.
    pub fn good(&self) -> Option<T> {
        self.value.ok()
    }
}

impl Sample {
    /// A fresh reading. A Real that no sensor gives, typically an integer read as one, is bad.
    pub fn read(value: Result<Value, Bad>, time: SystemTime) -> Self {
        let checked = value.and_then(|value| plausible(value.clone().into()).map(|_| value));
        Self { value: checked, time }
    }

    /// The value as a number; a string is [`Bad::Unmapped`].
    pub fn number(&self) -> Sample<f64> {
        self.to_signal().to_f64()
    }

    /// The value as a whole number: a code, a state or a bit mask.
    pub fn integer(&self) -> Sample<i64> {
        self.to_signal().to_i64()
    }

    /// The same, as the sample of a signal.
    pub fn to_signal(&self) -> SignalSample {
        self.map(|value| value.clone().into())
    }
}

impl SignalSample {
    /// A fresh reading. A float that no sensor gives, typically an integer read as one, is bad.
    pub fn received(value: Result<SignalValue, Bad>, time: SystemTime) -> Self {
        Self { value: value.and_then(plausible), time }
    }

    /// The value as a number, exactly; a string is [`Bad::Unmapped`].
    pub fn to_number(&self) -> Sample<Number> {
        self.and_then(|value| value.number().ok_or(Bad::Unmapped))
    }

    /// The nearest float, for arithmetic on measured values.
    pub fn to_f64(&self) -> Sample<f64> {
        self.to_number().map(|number| number.to_f64())
    }

    /// The value as a whole number: a code, a state or a bit mask. Any other is [`Bad::Unmapped`].
    pub fn to_i64(&self) -> Sample<i64> {
        self.to_number().and_then(|number| number.to_integer().ok_or(Bad::Unmapped))
    }
}

fn plausible(value: SignalValue) -> Result<SignalValue, Bad> {
    if value.is_plausible() { Ok(value) } else { Err(Bad::Implausible(value.bits().unwrap_or_default() as u32)) }
}

/// A number that a machine has sent, as a value of `data_type`. One that the type cannot hold is bad.
pub fn value_from_number(data_type: SignalType, number: impl Into<Number>) -> Result<SignalValue, Bad> {
    let number = number.into();
    SignalValue::from_number(data_type, number).map_err(|_| Bad::Implausible(data_type.cast_to_bits(number)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn received(value: SignalValue) -> SignalSample {
        Sample::received(Ok(value), SystemTime::UNIX_EPOCH)
    }

    #[test]
    fn a_signal_takes_no_more_memory_than_a_ws_data_point() {
        assert_eq!(size_of::<SignalSample>(), size_of::<Sample>());
    }

    #[test]
    fn a_double_that_no_sensor_gives_is_bad() {
        for double in [f64::NAN, f64::INFINITY, f64::from_bits(990)] {
            assert_eq!(received(SignalValue::Double(double)).quality(), "implausible");
        }
        for double in [0.0, 1e-300, -1e300] {
            assert_eq!(received(SignalValue::Double(double)).quality(), "good");
        }
    }

    #[test]
    fn a_code_is_exact_or_bad() {
        assert_eq!(received(SignalValue::Signed64(i64::MAX - 1)).to_i64().value, Ok(i64::MAX - 1));
        assert_eq!(received(SignalValue::Unsigned64(u64::MAX)).to_i64().value, Err(Bad::Unmapped));
        assert_eq!(received(SignalValue::Boolean(true)).to_i64().value, Ok(1));
    }

    #[test]
    fn a_number_that_the_type_cannot_hold_is_bad() {
        assert_eq!(value_from_number(SignalType::Unsigned32, -1), Err(Bad::Implausible(u32::MAX)));
        assert_eq!(value_from_number(SignalType::Unsigned64, u64::MAX), Ok(SignalValue::Unsigned64(u64::MAX)));
    }
}
