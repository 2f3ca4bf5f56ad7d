//! Counters need more care than other numbers: they overflow, and must never be rounded up.

use packgate_engine::Value;
use packgate_mappings::Bad;
use packgate_mappings::registers::{SignalEncoding, SignalFormat};
use packgate_protocols::{Category, SignalType};

use crate::runtime::Preparation;

/// Whether a tag will get a total, by its category or by the configuration.
pub(crate) fn is_counter(machine: &Preparation, tag: usize) -> bool {
    let point = &machine.points.all()[tag];
    let stated = machine.tags.get(&point.name).and_then(|settings| settings.counter);
    stated.unwrap_or(point.category == Category::Counters) || machine.chosen_counters.contains(&point.name.as_str())
}

/// A PLC's signed counter goes on below zero when it overflows. Read without the sign, it simply counts on.
pub(crate) fn read_as_counter(encoding: &mut SignalEncoding, data_type: SignalType) {
    encoding.floor = true;
    encoding.format = match encoding.format {
        SignalFormat::I16 => SignalFormat::U16,
        SignalFormat::I32 if data_type != SignalType::Signed32 => SignalFormat::U32,
        format => format,
    };
}

/// The same for a counter whose values come with their own type, such as PackML's Int32.
pub(crate) fn count_past_overflow(value: Result<Value, Bad>, data_type: SignalType) -> Result<Value, Bad> {
    match value {
        Err(Bad::Implausible(bits)) if data_type == SignalType::Unsigned32 && bits >= 1 << 31 => {
            Ok(Value::Unsigned(bits))
        }
        value => value,
    }
}
