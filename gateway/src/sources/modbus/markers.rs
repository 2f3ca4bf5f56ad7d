//! Raw values by which a device says that it has no reading, and raw values that look like another type.

use std::collections::HashMap;

use packgate_engine::{Finding, Spec, Target};
use packgate_mappings::registers::{SignalEncoding, SignalFormat};
use packgate_protocols::{Number, SignalType};

/// A usual marker is told of once it has been read this many times in a row.
const MARKER_READINGS: u8 = 3;
/// A counter is taken for BCD after this many changes without a digit above 9, and this many different last digits.
const BCD_CHANGES: u8 = 10;
const BCD_LAST_DIGITS: u32 = 3;

/// The bits that an entry of `invalid` stands for. An integer is the register's bits, or its value: with a
/// sign, or in BCD.
pub(super) fn marker_bits(marker: Number, format: SignalFormat) -> Result<Vec<u64>, String> {
    let width = 16 * u32::from(format.registers().ok_or("a text takes no `invalid`")?);
    let mut bits = match format {
        SignalFormat::F32 => vec![(marker.to_f64() as f32).to_bits().into()],
        SignalFormat::F64 => vec![marker.to_f64().to_bits()],
        _ => Vec::new(),
    };
    if let Number::Integer(integer) = marker
        && (-(1 << (width - 1))..1 << width).contains(&integer)
    {
        bits.push(integer.rem_euclid(1 << width) as u64);
    }
    if let (Number::Integer(integer), Some(digits)) = (marker, format.decimal_digits())
        && (0..10_i128.pow(digits.into())).contains(&integer)
    {
        bits.extend(u64::from_str_radix(&integer.to_string(), 16));
    }
    if bits.is_empty() { Err(format!("{marker} in `invalid` is no value of {width} bits")) } else { Ok(bits) }
}

enum Suspicion {
    /// With its readings in a row.
    Marker(u8),
    Bcd {
        last: u64,
        changes: u8,
        last_digits: u16,
    },
    NotBcd,
}

/// Watches the raw values of bindings for signs that they lack `invalid`, or are BCD.
#[derive(Default)]
pub(super) struct Lookout(HashMap<Target, Suspicion>);

impl Lookout {
    pub(super) fn check(
        &mut self,
        target: Target,
        encoding: &SignalEncoding,
        bits: u64,
        spec: &Spec,
    ) -> Option<Finding> {
        let (kind, evidence, setting) = match target {
            Target::Point(_) if encoding.bit.is_some() => return None,
            Target::Point(_) if encoding.floor => self.check_counter(target, encoding.format, bits)?,
            Target::Point(tag) if spec.point(tag).data_type != SignalType::Hex32 => {
                self.check_marker(target, encoding.format, bits)?
            }
            _ => return None,
        };
        let fix = format!("add {setting} to its binding in [machine.registers]");
        Some(Finding::new(kind, Some(&spec.name_of(target)), evidence, fix))
    }

    fn check_marker(
        &mut self,
        target: Target,
        format: SignalFormat,
        bits: u64,
    ) -> Option<(&'static str, String, String)> {
        let usual: &[u64] = match format {
            SignalFormat::U16 => &[0xffff],
            SignalFormat::I16 => &[0x8000, 0x7fff],
            SignalFormat::U32 => &[0xffff_ffff],
            SignalFormat::I32 => &[0x8000_0000, 0x7fff_ffff],
            _ => &[],
        };
        if !usual.contains(&bits) {
            self.0.remove(&target);
            return None;
        }
        let Suspicion::Marker(readings) = self.0.entry(target).or_insert(Suspicion::Marker(0)) else { return None };
        *readings = readings.saturating_add(1);
        let evidence = format!("it stands at 0x{bits:X}, by which many devices say that they have no reading");
        let setting = format!("`invalid = [0x{bits:X}]`, or `invalid = []` if that is a true value,");
        (*readings == MARKER_READINGS).then_some(("no_reading_marker", evidence, setting))
    }

    fn check_counter(
        &mut self,
        target: Target,
        format: SignalFormat,
        bits: u64,
    ) -> Option<(&'static str, String, String)> {
        let bcd_type = match format {
            SignalFormat::U16 => "bcd16",
            SignalFormat::U32 => "bcd32",
            _ => return None,
        };
        let suspicion = self.0.entry(target).or_insert(Suspicion::Bcd { last: bits, changes: 0, last_digits: 0 });
        if (0..8).any(|place| bits >> (4 * place) & 0xf > 9) {
            *suspicion = Suspicion::NotBcd;
        }
        let Suspicion::Bcd { last, changes, last_digits } = suspicion else { return None };
        // Only a rise that carries into the next digit shows that A to F are skipped.
        *changes = changes.saturating_add(u8::from(bits >> 4 > *last >> 4));
        *last = bits;
        *last_digits |= 1 << (bits & 0xf);
        if *changes < BCD_CHANGES || last_digits.count_ones() < BCD_LAST_DIGITS {
            return None;
        }
        *suspicion = Suspicion::NotBcd;
        let evidence =
            format!("it counts without ever showing the hexadecimal digits A to F, and is now at 0x{bits:X}");
        Some(("bcd_counter", evidence, format!("`type = \"{bcd_type}\"`")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const COUNTER: Target = Target::Point(0);

    #[test]
    fn a_marker_is_given_by_its_bits_or_by_its_value() {
        let bits = |marker: Number, format| marker_bits(marker, format);
        assert_eq!(bits(0x8000.into(), SignalFormat::I16), Ok(vec![0x8000]));
        assert_eq!(bits((-32768).into(), SignalFormat::I16), Ok(vec![0x8000]));
        assert_eq!(bits((-1).into(), SignalFormat::U64), Ok(vec![u64::MAX]));
        assert_eq!(bits((-999.9).into(), SignalFormat::F32), Ok(vec![(-999.9f32).to_bits().into()]));
        assert!(bits((-9999).into(), SignalFormat::F32).unwrap().contains(&(-9999f32).to_bits().into()));
        assert!(bits(9999.into(), SignalFormat::Bcd16).unwrap().contains(&0x9999));
        assert!(bits(99_999_999.into(), SignalFormat::Bcd32).unwrap().contains(&0x9999_9999));
        assert_eq!(bits(0x9999.into(), SignalFormat::Bcd16), Ok(vec![0x9999]));
        assert!(bits(0x1_0000.into(), SignalFormat::U16).is_err() && bits(0.5.into(), SignalFormat::U16).is_err());
    }

    #[test]
    fn a_counter_in_bcd_is_told_from_a_binary_one_at_any_speed() {
        let is_told = |readings: &mut dyn Iterator<Item = u64>| {
            let mut lookout = Lookout::default();
            readings.take(150).any(|bits| lookout.check_counter(COUNTER, SignalFormat::U32, bits).is_some())
        };
        for step in 1..300 {
            assert!(!is_told(&mut (0..).step_by(step)), "binary, in steps of {step}");
        }
        for step in [1, 3, 7, 14, 33] {
            let mut in_bcd = (0..).step_by(step).map(|count: u64| u64::from_str_radix(&count.to_string(), 16).unwrap());
            assert!(is_told(&mut in_bcd), "BCD, in steps of {step}");
        }
    }
}
