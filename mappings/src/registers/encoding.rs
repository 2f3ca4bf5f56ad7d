//! How a Modbus machine keeps a value in its registers.

use packgate_protocols::{DataType, Value};
use serde::Deserialize;

use super::ByteOrder;
use crate::Bad;

/// What the registers hold.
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
        match self {
            Self::Bool | Self::U16 | Self::I16 => Some(1),
            Self::U32 | Self::I32 | Self::F32 => Some(2),
            Self::String | Self::Utf16 => None,
        }
    }
}

/// Turns registers into a value and back. A coil or a discrete input counts as a register of 0 or 1.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Encoding {
    /// What the registers hold.
    pub format: Format,
    /// The order of the bytes.
    pub order: ByteOrder,
    /// The one bit of an integer that is meant; 0 is the least significant.
    pub bit: Option<u8>,
    /// What the machine's number is multiplied by.
    pub scale: f64,
    /// What is then added.
    pub offset: f64,
    /// Whether an integer data point takes a fraction, rounded down, as a counter does.
    pub floor: bool,
}

impl Encoding {
    /// Whether the value is the machine's number as it stands.
    pub fn is_unscaled(&self) -> bool {
        self.scale == 1.0 && self.offset == 0.0
    }

    /// The WS type that holds all its values.
    pub fn data_type(&self) -> DataType {
        match self.format {
            Format::String | Format::Utf16 => DataType::String16,
            Format::F32 => DataType::Real,
            _ if !self.is_unscaled() => DataType::Real,
            Format::I16 | Format::I32 if self.bit.is_none() => DataType::Signed32,
            _ => DataType::Unsigned32,
        }
    }

    /// The value of `words`, which are all of its registers, as a data point of `data_type`.
    pub fn decode(&self, words: &[u16], data_type: DataType) -> Result<Value, Bad> {
        let bits = match (self.format.registers(), words) {
            (None, _) => return Ok(Value::text(self.decode_text(words))),
            (_, [first, second]) => self.order.join([*first, *second]),
            _ => self.order.word(words[0]).into(),
        };
        let raw = match (self.bit, self.format) {
            (Some(bit), _) => f64::from(bits >> bit & 1),
            (_, Format::Bool) => f64::from(bits != 0),
            (_, Format::I16) => f64::from(bits as i16),
            (_, Format::I32) => f64::from(bits.cast_signed()),
            // Scaled or rounded, an integer read as a float would pass for 0.
            (_, Format::F32) if f32::from_bits(bits).is_subnormal() => return Err(Bad::Implausible(bits)),
            (_, Format::F32) => f32::from_bits(bits).into(),
            _ => bits.into(),
        };
        let number = match raw * self.scale + self.offset {
            number if data_type == DataType::Real || self.is_unscaled() && self.format != Format::F32 => number,
            number if is_whole(number) => number.round(),
            number if self.floor => number.floor(),
            number => number,
        };
        Value::from_number(data_type, number).map_err(|_| Bad::Implausible(bits))
    }

    fn decode_text(&self, words: &[u16]) -> String {
        let words = words.iter().map(|word| self.order.word(*word));
        if self.format == Format::Utf16 {
            return String::from_utf16_lossy(&words.take_while(|unit| *unit != 0).collect::<Vec<_>>());
        }
        words.flat_map(u16::to_be_bytes).take_while(|byte| *byte != 0).map(char::from).collect()
    }

    /// The `count` registers of a value, or why they cannot hold it. A Real goes to the nearest step of an integer.
    /// With `bit`, all other bits are 0.
    pub fn encode(&self, value: &Value, count: u16) -> Result<Vec<u16>, String> {
        let Some(number) = value.number() else {
            return self.encode_text(value.as_text().unwrap_or_default(), count.into());
        };
        let raw = (number - self.offset) / self.scale;
        let flag = self.bit.is_some() || self.format == Format::Bool;
        let (min, max) = match self.format {
            _ if flag => (0.0, 1.0),
            Format::I16 => (i16::MIN.into(), i16::MAX.into()),
            Format::I32 => (i32::MIN.into(), i32::MAX.into()),
            Format::U32 => (0.0, u32::MAX.into()),
            Format::F32 => (f32::MIN.into(), f32::MAX.into()),
            _ => (0.0, u16::MAX.into()),
        };
        let on_a_step = self.format == Format::F32 || is_whole(raw) || matches!(value, Value::Real(_)) && !flag;
        if !on_a_step || !(min..=max).contains(&raw.round()) {
            return Err(format!("{value} does not fit its register"));
        }
        let bits = if self.format == Format::F32 { (raw as f32).to_bits() } else { raw.round() as i64 as u32 };
        let bits = bits << self.bit.unwrap_or(0);
        Ok(match self.format {
            Format::Bool => vec![bits as u16],
            _ if count == 2 => self.order.split(bits).into(),
            _ => vec![self.order.word(bits as u16)],
        })
    }

    fn encode_text(&self, text: &str, count: usize) -> Result<Vec<u16>, String> {
        let mut words: Vec<u16> = if self.format == Format::Utf16 {
            text.encode_utf16().collect()
        } else {
            let bytes: Result<Vec<u8>, _> = text.chars().map(u8::try_from).collect();
            let bytes = bytes.map_err(|_| "the text has a character that ISO-8859-1 lacks")?;
            bytes.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)])).collect()
        };
        if words.len() > count || text.contains('\0') {
            return Err(format!("the text does not fit its {count} registers"));
        }
        words.resize(count, 0);
        Ok(words.into_iter().map(|word| self.order.word(word)).collect())
    }
}

/// A scale such as 0.1 has no exact binary form, so its products are a little off.
fn is_whole(number: f64) -> bool {
    (number - number.round()).abs() < 1e-6
}

#[cfg(test)]
mod tests {
    use packgate_protocols::Value::{Real, Signed, Unsigned};

    use super::*;

    fn plain(format: Format) -> Encoding {
        Encoding { format, order: ByteOrder::Abcd, bit: None, scale: 1.0, offset: 0.0, floor: false }
    }

    #[test]
    fn every_format_reads_and_writes_the_same_registers() {
        let ordered = |format, order| Encoding { order, ..plain(format) };
        let cases: [(Encoding, &[u16], Value); 11] = [
            (ordered(Format::Bool, ByteOrder::Dcba), &[1], Unsigned(1)),
            (plain(Format::U16), &[65535], Unsigned(65535)),
            (ordered(Format::U16, ByteOrder::Badc), &[0x0600], Unsigned(6)),
            (plain(Format::I16), &[0xfff9], Signed(-7)),
            (ordered(Format::U32, ByteOrder::Cdab), &[2, 1], Unsigned(0x1_0002)),
            (plain(Format::I32), &[0xffff, 0xfff9], Signed(-7)),
            (ordered(Format::F32, ByteOrder::Dcba), &[0, 0x6144], Real(900.0)),
            (Encoding { bit: Some(17), ..ordered(Format::U32, ByteOrder::Cdab) }, &[0, 2], Unsigned(1)),
            (Encoding { scale: 0.1, offset: -40.0, ..plain(Format::U16) }, &[445], Real(4.5)),
            (plain(Format::String), &[0x4bf6, 0x6c00, 0], Value::text("Köl")),
            (plain(Format::Utf16), &[0x20ac, 0], Value::text("€")),
        ];
        for (encoding, words, value) in cases {
            assert_eq!(encoding.decode(words, encoding.data_type()), Ok(value.clone()), "{encoding:?}");
            assert_eq!(encoding.encode(&value, words.len() as u16).as_deref(), Ok(words), "{encoding:?}");
        }
    }

    #[test]
    fn what_the_data_point_cannot_hold_is_bad_and_not_bent_to_fit() {
        let unsigned = |encoding: Encoding, words: &[u16]| encoding.decode(words, DataType::Unsigned32).ok();
        assert_eq!(unsigned(plain(Format::I16), &[0xffff]), None);
        assert_eq!(unsigned(plain(Format::F32), &[0, 990]), None);
        assert_eq!(unsigned(plain(Format::F32), &[0x7fc0, 0]), None);
        assert_eq!(unsigned(plain(Format::F32), &[0x4060, 0]), None);
        assert_eq!(unsigned(Encoding { floor: true, ..plain(Format::F32) }, &[0x4060, 0]), Some(Unsigned(3)));
        assert_eq!(unsigned(Encoding { scale: 0.1, ..plain(Format::U16) }, &[30]), Some(Unsigned(3)));
    }

    #[test]
    fn what_the_registers_cannot_hold_is_refused() {
        for (encoding, value) in [
            (plain(Format::U16), Unsigned(65536)),
            (plain(Format::U16), Signed(-1)),
            (plain(Format::I16), Real(32768.0)),
            (plain(Format::Bool), Real(0.6)),
            (Encoding { bit: Some(3), ..plain(Format::U16) }, Unsigned(2)),
            (Encoding { scale: 10.0, ..plain(Format::U16) }, Unsigned(15)),
            (plain(Format::String), Value::text("abc")),
            (plain(Format::String), Value::text("€")),
        ] {
            assert!(encoding.encode(&value, 1).is_err(), "{value} as {encoding:?}");
        }
    }
}
