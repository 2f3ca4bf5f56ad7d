//! How a Modbus machine keeps a value in its registers.

use packgate_protocols::{DataType, Number, SignalType, SignalValue, Value};

use super::{ByteOrder, Format, SignalFormat};
use crate::Bad;

/// Turns registers into a value and back. A coil or a discrete input counts as a register of 0 or 1.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct SignalEncoding {
    /// What the registers hold.
    pub format: SignalFormat,
    /// The order of the bytes.
    pub order: ByteOrder,
    /// The one bit of an integer that is meant; 0 is the least significant.
    pub bit: Option<u8>,
    /// What the machine's number is multiplied by.
    pub scale: f64,
    /// What is then added.
    pub offset: f64,
    /// Whether an integer signal takes a fraction, rounded down, as a counter does.
    pub floor: bool,
}

impl SignalEncoding {
    /// The machine's value as it stands.
    pub fn new(format: SignalFormat, order: ByteOrder) -> Self {
        Self { format, order, bit: None, scale: 1.0, offset: 0.0, floor: false }
    }

    /// Whether the value is the machine's number as it stands.
    pub fn is_unscaled(&self) -> bool {
        self.scale == 1.0 && self.offset == 0.0
    }

    /// Whether a whole number may arrive a little off. A 64-bit float that is not scaled is exact.
    fn is_rounded(&self) -> bool {
        self.format != SignalFormat::F64 || self.scales_by_fractions()
    }

    fn scales_by_fractions(&self) -> bool {
        self.scale.fract() != 0.0 || self.offset.fract() != 0.0
    }

    /// The type that holds all its values. A scaled number is a float as wide as its registers.
    pub fn data_type(&self) -> SignalType {
        match self.format.data_type() {
            own @ (SignalType::String16 | SignalType::Real | SignalType::Double) => own,
            own if !self.is_unscaled() && own.is_64_bit() => SignalType::Double,
            _ if !self.is_unscaled() => SignalType::Real,
            _ if self.bit.is_some() => SignalType::Unsigned32,
            own => own,
        }
    }

    /// The value of `words`, which are all of its registers, as a signal of `data_type`.
    pub fn decode(&self, words: &[u16], data_type: SignalType) -> Result<SignalValue, Bad> {
        if self.format.registers().is_none() {
            return Ok(SignalValue::text(self.decode_text(words)));
        }
        let bits = self.order.bits(words);
        let implausible = Bad::Implausible(bits as u32);
        let raw = self.raw_number(bits).ok_or(implausible)?;
        let number = match raw.times(self.scale).plus(self.offset) {
            number if data_type.is_float() => number,
            _ if self.scales_by_fractions() && !survives_f64(raw) => return Err(implausible),
            Number::Float(float) if is_whole(float) && self.is_rounded() => float.round().into(),
            Number::Float(float) if self.floor => float.floor().into(),
            number => number,
        };
        SignalValue::from_number(data_type, number).map_err(|_| implausible)
    }

    /// The machine's number, before scale and offset; `None` for a float that no sensor gives, or a digit above 9.
    fn raw_number(&self, bits: u64) -> Option<Number> {
        match (self.bit, self.format) {
            (Some(bit), _) => Some((bits >> bit & 1).into()),
            (_, SignalFormat::Bool) => Some((bits != 0).into()),
            (_, SignalFormat::I16) => Some((bits as i16).into()),
            (_, SignalFormat::Bcd16 | SignalFormat::Bcd32) => from_bcd(bits).map(Number::from),
            // Scaled or rounded, an integer read as a float would pass for 0.
            (_, format) => SignalValue::from_bits(format.data_type(), bits).filter(SignalValue::is_plausible)?.number(),
        }
    }

    /// The `count` registers of a value, or why they cannot hold it. A float goes to the nearest step of an integer.
    /// With `bit`, all other bits are 0.
    pub fn encode(&self, value: &SignalValue, count: u16) -> Result<Vec<u16>, String> {
        let Some(number) = value.number() else {
            return self.encode_text(value.as_text().unwrap_or_default(), count.into());
        };
        let bits = self.raw_bits(number, value.data_type());
        let bits = bits.ok_or_else(|| format!("{value} does not fit its register"))? << self.bit.unwrap_or(0);
        if self.format == SignalFormat::Bool {
            return Ok(vec![bits as u16]);
        }
        let mut words = vec![0; count.into()];
        self.order.fill(&mut words, bits);
        Ok(words)
    }

    /// The bits of the machine's number for a value of the type `given`; `None` if the registers cannot hold it.
    fn raw_bits(&self, number: Number, given: SignalType) -> Option<u64> {
        let is_flag = self.bit.is_some() || self.format == SignalFormat::Bool;
        let own = if is_flag { SignalType::Boolean } else { self.format.data_type() };
        let raw = number.minus(self.offset).divided_by(self.scale);
        let used_floats = self.scales_by_fractions() || matches!(raw, Number::Float(_));
        let raw = match raw {
            _ if used_floats && !survives_f64(number) => return None,
            raw if own.is_float() => raw,
            Number::Float(float) if is_whole(float) || given.is_float() && !is_flag => float.round().into(),
            raw => raw,
        };
        let stored = SignalValue::from_number(own, raw).ok()?;
        if let Some(digits) = self.format.decimal_digits().filter(|_| !is_flag) {
            return to_bcd(stored.bits()?, digits);
        }
        let fits = match self.format {
            SignalFormat::U16 => raw.to_integer::<u16>().is_some(),
            SignalFormat::I16 => raw.to_integer::<i16>().is_some(),
            // A float register must not round a 64-bit integer to its neighbour.
            _ if given.is_64_bit() && !given.is_float() && matches!(raw, Number::Integer(_)) => {
                stored.number() == Some(raw)
            }
            _ => true,
        };
        stored.bits().filter(|_| fits)
    }

    fn decode_text(&self, words: &[u16]) -> String {
        let words = words.iter().map(|word| self.order.word(*word));
        if self.format == SignalFormat::Utf16 {
            return String::from_utf16_lossy(&words.take_while(|unit| *unit != 0).collect::<Vec<_>>());
        }
        words.flat_map(u16::to_be_bytes).take_while(|byte| *byte != 0).map(char::from).collect()
    }

    fn encode_text(&self, text: &str, count: usize) -> Result<Vec<u16>, String> {
        let mut words: Vec<u16> = if self.format == SignalFormat::Utf16 {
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

/// A [`SignalEncoding`] for WS values.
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
        SignalEncoding::from(*self).is_unscaled()
    }

    /// The WS type that holds all its values.
    pub fn data_type(&self) -> DataType {
        SignalEncoding::from(*self).data_type().ws_type()
    }

    /// The value of `words`, which are all of its registers, as a data point of `data_type`.
    pub fn decode(&self, words: &[u16], data_type: DataType) -> Result<Value, Bad> {
        SignalEncoding::from(*self).decode(words, data_type.into())?.to_ws().ok_or(Bad::Unmapped)
    }

    /// The `count` registers of a value, or why they cannot hold it. A Real goes to the nearest step of an integer.
    /// With `bit`, all other bits are 0.
    pub fn encode(&self, value: &Value, count: u16) -> Result<Vec<u16>, String> {
        SignalEncoding::from(*self).encode(&value.clone().into(), count)
    }
}

impl From<Encoding> for SignalEncoding {
    fn from(Encoding { format, order, bit, scale, offset, floor }: Encoding) -> Self {
        Self { format: format.into(), order, bit, scale, offset, floor }
    }
}

fn from_bcd(bits: u64) -> Option<u64> {
    let mut digits = (0..8).rev().map(|place| bits >> (4 * place) & 0xf);
    digits.try_fold(0, |number, digit| (digit < 10).then_some(10 * number + digit))
}

fn to_bcd(number: u64, digits: u8) -> Option<u64> {
    let bits = (0..u32::from(digits)).map(|place| (number / 10u64.pow(place) % 10) << (4 * place)).sum();
    (number < 10u64.pow(digits.into())).then_some(bits)
}

/// Whether arithmetic with floats starts from the number itself, and not from a neighbour.
fn survives_f64(number: Number) -> bool {
    Number::from(number.to_f64()) == number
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

    fn signal(format: SignalFormat) -> SignalEncoding {
        SignalEncoding::new(format, ByteOrder::Abcd)
    }

    #[test]
    fn four_registers_are_read_and_written_whole_in_every_order() {
        use SignalFormat::{F64, I64, U64};
        let cases = [
            (U64, [0xfedc, 0xba98, 0x7654, 0x3211], SignalValue::Unsigned64(0xfedc_ba98_7654_3211)),
            (I64, [0x8000, 0, 0, 1], SignalValue::Signed64(i64::MIN + 1)),
            (F64, [0x3fb9, 0x9999, 0x9999, 0x999a], SignalValue::Double(0.1)),
        ];
        for (format, [a, b, c, d], value) in cases {
            for (order, words) in [
                (ByteOrder::Abcd, [a, b, c, d]),
                (ByteOrder::Cdab, [d, c, b, a]),
                (ByteOrder::Badc, [a, b, c, d].map(u16::swap_bytes)),
                (ByteOrder::Dcba, [d, c, b, a].map(u16::swap_bytes)),
            ] {
                let encoding = SignalEncoding::new(format, order);
                assert_eq!(encoding.decode(&words, encoding.data_type()), Ok(value.clone()), "{encoding:?}");
                assert_eq!(encoding.encode(&value, 4), Ok(words.to_vec()), "{encoding:?}");
            }
        }
    }

    #[test]
    fn a_64_bit_integer_is_scaled_exactly_or_not_at_all() {
        let scaled = |scale| SignalEncoding { scale, ..signal(SignalFormat::U64) };
        let odd = [0x20, 0, 0, 1];
        let tenfold = SignalValue::Unsigned64(90_071_992_547_409_930);
        assert_eq!(scaled(10.0).decode(&odd, SignalType::Unsigned64), Ok(tenfold.clone()));
        assert_eq!(scaled(10.0).encode(&tenfold, 4), Ok(odd.to_vec()));
        assert!(scaled(0.5).decode(&odd, SignalType::Unsigned64).is_err());
        assert!(scaled(10.0).encode(&SignalValue::Unsigned64(90_071_992_547_409_931), 4).is_err());
        assert_eq!(
            scaled(0.5).decode(&[0, 1, 0, 1], scaled(0.5).data_type()),
            Ok(SignalValue::Double(2_147_483_648.5))
        );
    }

    #[test]
    fn nothing_is_cut_short_between_32_and_64_bits() {
        assert!(signal(SignalFormat::U64).decode(&[0, 1, 0, 5], SignalType::Unsigned32).is_err());
        assert!(signal(SignalFormat::F64).decode(&[0, 0, 0, 990], SignalType::Double).is_err());
        for (format, value) in [
            (SignalFormat::U32, SignalValue::Unsigned64(1 << 32)),
            (SignalFormat::I64, SignalValue::Unsigned64(1 << 63)),
            (SignalFormat::U64, SignalValue::Signed64(-1)),
            (SignalFormat::F64, SignalValue::Signed64((1 << 53) + 1)),
            (SignalFormat::F32, SignalValue::Double(1e39)),
        ] {
            assert!(signal(format).encode(&value, format.registers().unwrap()).is_err(), "{value} as {format:?}");
        }
    }

    #[test]
    fn a_boolean_is_a_bit_or_a_register_of_0_or_1() {
        let top_bit = SignalEncoding { bit: Some(63), ..signal(SignalFormat::U64) };
        assert_eq!(top_bit.decode(&[0x8000, 0, 0, 0], SignalType::Boolean), Ok(SignalValue::Boolean(true)));
        assert_eq!(top_bit.encode(&SignalValue::Boolean(true), 4), Ok(vec![0x8000, 0, 0, 0]));
        assert_eq!(signal(SignalFormat::Bool).decode(&[2], SignalType::Boolean), Ok(SignalValue::Boolean(true)));
        assert_eq!(signal(SignalFormat::U16).decode(&[2], SignalType::Boolean), Err(Bad::Implausible(2)));
    }
}
