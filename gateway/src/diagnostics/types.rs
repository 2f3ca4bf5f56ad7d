//! An integer under a Real tag, and the reverse.

use std::time::{Duration, SystemTime};

use packgate_engine::Finding;
use packgate_mappings::{Bad, SignalSample, catalogue};
use packgate_protocols::packml::State;
use packgate_protocols::{Category, DataType, Signal, SignalType};

use super::{Look, bits};
use crate::runtime::source_of;

/// Tags that still read 0 after the first minute are looked at this rarely.
const LATER: Duration = Duration::from_secs(10);
/// Up to here, one Real in two or fewer is a whole number.
const WHOLE_IS_RARE: f32 = 4_194_304.0;

/// A tag is watched until one value fits its type. So a filtered Real that decays to nothing raises no warning, nor
/// does a counter that grows through the bit patterns of Reals.
#[derive(Default)]
pub(super) struct Types {
    /// `None` before the first look.
    undecided: Option<Vec<Undecided>>,
    due: Duration,
}

struct Undecided {
    tag: usize,
    /// Whether a value has fitted. Only the speed is watched beyond that, and only in Execute, when it does not decay.
    fitted: bool,
    /// The last odd reading, and how many different ones there have been.
    odd: Option<(SystemTime, u32, u8)>,
}

enum Reading {
    /// It says nothing about the type.
    Blank,
    Fits,
    /// It does not fit. So many different values like it are needed to be sure.
    Odd {
        bits: u32,
        needed: u8,
    },
}

impl Types {
    pub(super) fn check(&mut self, look: &Look) -> Vec<Finding> {
        let spec = look.spec;
        let mut found = Vec::new();
        let Some(fix) = source_of(spec).advice().wrong_type else { return found };
        if !look.snapshot.online || look.elapsed < self.due {
            return found;
        }
        let all =
            || (0..spec.description.points.len()).map(|tag| Undecided { tag, fitted: false, odd: None }).collect();
        let undecided = self.undecided.get_or_insert_with(all);
        let speed = spec.mapping.roles.speed.map(|speed| speed.tag);
        let executes = look.snapshot.status.state.good() == Some(State::Execute);
        undecided.retain_mut(|it| {
            let point = spec.point(it.tag);
            let sample = &look.snapshot.tags[it.tag];
            let (bits, needed) = match judge(point, sample) {
                Reading::Blank => return true,
                Reading::Odd { .. } if it.fitted && !executes => return true,
                Reading::Fits => {
                    it.fitted = true;
                    it.odd = None;
                    return speed == Some(it.tag);
                }
                Reading::Odd { bits, needed } => (bits, needed),
            };
            let distinct = it.odd.map_or(1, |(_, last, distinct)| distinct + u8::from(last != bits));
            let read_again =
                it.odd.replace((sample.time, bits, distinct)).is_some_and(|(time, ..)| time != sample.time);
            let is_sure = read_again && distinct >= needed;
            found.extend(is_sure.then(|| finding(point, bits, fix)));
            !is_sure
        });
        undecided.shrink_to_fit();
        if look.elapsed > Duration::from_mins(1) {
            self.due = look.elapsed + LATER;
        }
        found
    }
}

fn judge(point: &Signal, sample: &SignalSample) -> Reading {
    // The rules below know only what the 32 bits of a WS type look like.
    if SignalType::from(point.data_type.ws_type()) != point.data_type {
        return Reading::Fits;
    }
    let bits = match &sample.value {
        Ok(value) => value.to_ws().and_then(|value| value.bits()),
        Err(Bad::Implausible(bits)) => Some(*bits).filter(|_| point.data_type == SignalType::Real),
        Err(_) => Some(0),
    };
    let Some(bits) = bits else { return Reading::Fits };
    if bits == 0 {
        return Reading::Blank;
    }
    let odd = |needed| Reading::Odd { bits, needed };
    if point.data_type == SignalType::Real {
        return if sample.value.is_err() || bits::integer_type(bits).is_some() { odd(1) } else { Reading::Fits };
    }
    let Some(real) = bits::as_real(bits) else { return Reading::Fits };
    let is_standard_real = catalogue::by_name(&point.name).is_some_and(|it| it.data_type == DataType::Real);
    match point.category {
        _ if is_standard_real => odd(1),
        _ if point.data_type == SignalType::Hex32 => Reading::Fits,
        _ if point.number.is_some_and(bits::is_measurement) || bits::is_round(real) => odd(1),
        Category::Counters if real.fract() == 0.0 && real < WHOLE_IS_RARE => odd(4),
        _ => Reading::Fits,
    }
}

fn finding(point: &Signal, bits: u32, fix: fn(&str, DataType) -> String) -> Finding {
    let name = point.name.as_str();
    let real = f32::from_bits(bits);
    let declared = point.data_type.ws_type();
    let retype = |data_type| fix(name, data_type);
    if declared != DataType::Real {
        let integer = if declared == DataType::Signed32 { bits.cast_signed().into() } else { i64::from(bits) };
        let evidence = format!("as {declared} it reads {integer}, which is the Real {real}");
        return Finding::new("real_under_integer", Some(name), evidence, retype(DataType::Real));
    }
    if let Some(data_type) = bits::integer_type(bits) {
        let evidence = format!("as Real it reads {real:e}, which is the integer {}", bits.cast_signed());
        return Finding::new("integer_under_real", Some(name), evidence, retype(data_type));
    }
    let evidence = format!("it reads {real:e} (0x{bits:08x}), which is no measurement and is published as bad");
    Finding::new("not_a_number", Some(name), evidence, "check the sensor, and whether the machine fills this tag")
}
