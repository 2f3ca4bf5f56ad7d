//! Reads and writes a machine that speaks Modbus TCP.

mod bindings;
mod blocks;
mod bus;
mod link;

use std::sync::Arc;

use async_trait::async_trait;
pub use packgate_mappings::registers::ByteOrder;
use packgate_protocols::{DataType, Value};

use self::bindings::Bindings;
pub use self::bindings::Register;
use super::{Commands, Context, Link, LinkError, Prepared, Source, Target};
use crate::config::{MachineSection, Points, Problem};
use crate::machine::Spec;

const DEFAULT_UNIT: u8 = 1;
/// A few unwanted registers cost less than another request.
const DEFAULT_MAX_GAP: u16 = 10;

#[derive(Clone)]
struct ModbusSource {
    unit: u8,
    max_gap: u16,
    bindings: Arc<Bindings>,
}

pub fn prepare(
    section: &MachineSection,
    points: &mut Points,
    warnings: &mut Vec<Problem>,
) -> Result<Prepared, Problem> {
    let bindings = Arc::new(Bindings::resolve(section, points, warnings)?);
    let reads: Vec<Target> = bindings.all().iter().map(|binding| binding.target).collect();
    let command =
        |target: &Target| if let Target::Pack(tag) = target { tag.is_command().then_some(*tag) } else { None };
    let commands = Commands { tags: reads.iter().filter_map(command).collect(), methods: false };
    if commands.tags.len() == reads.len() {
        return Err(Problem::at(&["protocol"], "a Modbus machine needs something to read in [machine.registers]"));
    }
    let narrow = bindings.all().iter().filter_map(|binding| match binding.target {
        Target::Point(tag) if binding.is_narrow() => Some(tag),
        _ => None,
    });
    let narrow = narrow.collect();
    let (unit, max_gap) = (section.unit.unwrap_or(DEFAULT_UNIT), section.max_gap.unwrap_or(DEFAULT_MAX_GAP));
    Ok(Prepared {
        source: Box::new(ModbusSource { unit, max_gap, bindings }),
        reads,
        commands,
        narrow,
        discovers: false,
    })
}

#[async_trait]
impl Source for ModbusSource {
    async fn connect(&self, spec: &Arc<Spec>, context: &Context) -> Result<Box<dyn Link>, LinkError> {
        let station = bus::Station::join(&context.address, self.unit, spec.timing.timeout).await?;
        Ok(Box::new(link::ModbusLink::new(station, spec.clone(), self)))
    }

    fn can_write(&self, target: Target) -> bool {
        self.bindings.written(target).is_some()
    }

    fn fit(&self, target: Target, value: Value) -> Result<Value, String> {
        let binding = self.bindings.written(target).ok_or("it is not bound to anything that can be written")?;
        let data_type = match value {
            Value::Unsigned(_) => DataType::Unsigned32,
            Value::Signed(_) => DataType::Signed32,
            Value::Real(_) => DataType::Real,
            Value::Text(_) => DataType::String16,
        };
        let words = binding.encoding.encode(&value, binding.span.count)?;
        binding.encoding.decode(&words, data_type).map_err(|_| format!("{value} does not fit its register"))
    }
}
