//! What the Modbus server's registers hold at one moment. Only those that are asked for are worked out.

use std::time::Duration;

use packgate_protocols::description::DataPoint;
use packgate_protocols::{SignalType, SignalValue};

use super::{ByteOrder, COMMAND_BLOCK, Map, Span};
use crate::{Sample, Status, StatusField, TagStore};

const TEST_PATTERN: u32 = 0x0102_0304;
/// The registers before this one are the gateway's own, and answer while the machine is down.
const FIRST_STATUS: u16 = 6;
const LAST_STATUS: u16 = 26;

/// Why registers cannot be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unreadable {
    /// The machine is down.
    Down,
    /// An address holds nothing.
    Unmapped,
}

/// One snapshot of a machine, seen through its map.
pub struct Image<'a> {
    /// Where the values are.
    pub map: &'a Map,
    /// The order of the bytes of a number.
    pub order: ByteOrder,
    /// The machine's data points.
    pub points: &'a [DataPoint],
    /// Their values.
    pub tags: &'a [Sample],
    /// The machine's PackTags.
    pub status: &'a Status,
    /// Whether its data is fresh.
    pub online: bool,
    /// The age of its data; `None` before first contact.
    pub age: Option<Duration>,
    /// The values of the command block.
    pub commands: [u32; 8],
}

impl Image<'_> {
    /// Each register of `span`, and whether the value that it belongs to is valid.
    pub fn read(&self, span: Span) -> Result<Vec<(u16, bool)>, Unreadable> {
        let Self { map, order, tags, status, online, age, commands, .. } = *self;
        SignalImage { map, order, tags, status, online, age, commands }.read(span)
    }
}

/// Like [`Image`], for signals in any store.
pub struct SignalImage<'a, T: ?Sized> {
    /// Where the values are.
    pub map: &'a Map,
    /// The order of the bytes of a number.
    pub order: ByteOrder,
    /// The values of the map's signals.
    pub tags: &'a T,
    /// The machine's PackTags.
    pub status: &'a Status,
    /// Whether its data is fresh.
    pub online: bool,
    /// The age of its data; `None` before first contact.
    pub age: Option<Duration>,
    /// The values of the command block.
    pub commands: [u32; 8],
}

impl<T: TagStore + ?Sized> SignalImage<'_, T> {
    /// Each register of `span`, and whether the value that it belongs to is valid.
    pub fn read(&self, span: Span) -> Result<Vec<(u16, bool)>, Unreadable> {
        if !self.online && span.end() > FIRST_STATUS.into() {
            return Err(Unreadable::Down);
        }
        let slots = self.map.covering(span).ok_or(Unreadable::Unmapped)?;
        let mut registers = Vec::with_capacity(usize::from(span.count) + 6);
        for slot in slots {
            let count = usize::from(slot.span.count);
            let bits = match slot.tag().map(|tag| self.tags.sample(tag).value.ok()) {
                Some(value) if slot.data_type() == SignalType::String16 => {
                    put_text(value.as_ref().and_then(SignalValue::as_text), count, &mut registers);
                    continue;
                }
                Some(value) => value.and_then(|value| value.bits()),
                None => self.field(slot.span.address).map(u64::from),
            };
            let words = &mut [0; 4][..count];
            self.order.fill(words, bits.unwrap_or(missing(slot.data_type())));
            registers.extend(words.iter().map(|word| (*word, bits.is_some())));
        }
        let wanted = span.within(slots[0].span.address);
        registers.truncate(wanted.end);
        registers.drain(..wanted.start);
        Ok(registers)
    }

    fn field(&self, address: u16) -> Option<u32> {
        match address {
            0 => Some(TEST_PATTERN),
            2 => Some(self.online.into()),
            // An age of 0 would pass for fresh data.
            4 => Some(self.age.and_then(|age| age.as_millis().try_into().ok()).unwrap_or(u32::MAX)),
            FIRST_STATUS..=LAST_STATUS => {
                let field = StatusField::ALL[usize::from(address - FIRST_STATUS) / 2];
                field.read_32_bits(self.status).value.ok()?.bits()?.try_into().ok()
            }
            28 => Some(self.map.checksum()),
            30 => {
                let valid = (FIRST_STATUS..=LAST_STATUS).step_by(2).map(|address| self.field(address).is_some());
                Some(valid.enumerate().map(|(bit, valid)| u32::from(valid) << bit).sum())
            }
            _ => Some(self.commands[usize::from(address - COMMAND_BLOCK) / 2]),
        }
    }
}

/// What the registers of a value that is not valid hold.
fn missing(data_type: SignalType) -> u64 {
    match data_type {
        SignalType::Real => f32::NAN.to_bits().into(),
        SignalType::Double => f64::NAN.to_bits(),
        _ => 0,
    }
}

/// A text that is too long is cut between two characters, and is not valid: half of a batch id is another batch id.
fn put_text(text: Option<&str>, length: usize, registers: &mut Vec<(u16, bool)>) {
    let mut units: Vec<u16> = text.unwrap_or_default().encode_utf16().take(length + 1).collect();
    let valid = text.is_some() && units.len() <= length;
    units.resize(length, 0);
    if let Some(high_surrogate @ 0xd800..0xdc00) = units.last_mut() {
        *high_surrogate = 0;
    }
    registers.extend(units.into_iter().map(|unit| (unit, valid)));
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use packgate_protocols::{Access, Signal};

    use super::*;
    use crate::registers::Placement;
    use crate::{Bad, Mapping};

    #[test]
    fn a_text_is_padded_and_one_that_is_cut_is_not_valid() {
        let registers = |text| {
            let mut registers = Vec::new();
            put_text(text, 3, &mut registers);
            (registers.iter().map(|register| register.0).collect::<Vec<_>>(), registers[0].1)
        };
        assert_eq!(registers(Some("ä")), (vec![0xe4, 0, 0], true));
        assert_eq!(registers(Some("a🍺")), (vec![0x61, 0xd83c, 0xdf7a], true));
        assert_eq!(registers(Some("ab🍺")), (vec![0x61, 0x62, 0], false));
        assert_eq!(registers(None), (vec![0; 3], false));
    }

    #[test]
    fn a_boolean_has_two_registers_and_a_64_bit_value_four() {
        let now = SystemTime::UNIX_EPOCH;
        let types = [SignalType::Boolean, SignalType::Unsigned64, SignalType::Double];
        let signals = types.map(|data_type| Signal::new(None, data_type.to_string(), data_type, Access::R));
        let values =
            [Ok(SignalValue::Boolean(true)), Ok(SignalValue::Unsigned64(0xf001_0002_0003_0004)), Err(Bad::Stale)];
        let mut tags = values.map(|value| Sample::received(value, now));
        let status = Mapping::default().translate_signals(&[Sample::ABSENT; 4], tags.as_mut_slice(), now);
        let image = SignalImage {
            map: &Map::of_signals(&signals, |_| Placement::default()).unwrap(),
            order: ByteOrder::Abcd,
            tags: tags.as_slice(),
            status: &status,
            online: true,
            age: None,
            commands: [0; 8],
        };
        let read = |address, count| image.read(Span { address, count }).unwrap();
        assert_eq!(read(1000, 6), [0, 1, 0xf001, 2, 3, 4].map(|word| (word, true)));
        assert_eq!(read(1006, 4), [0x7ff8, 0, 0, 0].map(|word| (word, false)));
        assert_eq!(read(1005, 2), [(4, true), (0x7ff8, false)]);
    }
}
