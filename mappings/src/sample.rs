//! A value with its quality and time.

use std::time::SystemTime;

use packgate_protocols::Value;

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
    /// the data point's type cannot hold.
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
        match value {
            Ok(Value::Real(real)) if !real.is_normal() && real != 0.0 => {
                Self { value: Err(Bad::Implausible(real.to_bits())), time }
            }
            value => Self { value, time },
        }
    }

    /// The value as a number; a string is [`Bad::Unmapped`].
    pub fn number(&self) -> Sample<f64> {
        self.and_then(|value| value.number().ok_or(Bad::Unmapped))
    }

    /// The value as a whole number: a code, a state or a bit mask.
    pub fn integer(&self) -> Sample<i64> {
        self.number().and_then(|number| if number.fract() == 0.0 { Ok(*number as i64) } else { Err(Bad::Unmapped) })
    }
}
