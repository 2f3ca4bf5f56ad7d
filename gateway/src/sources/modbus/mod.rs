//! Reads and writes a machine that speaks Modbus TCP.

mod bus;
mod link;
mod registers;

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use packgate_engine::{Addressing, Place, Protocol, Spec, Target, Value};
use packgate_mappings::registers::ByteOrder;
use serde::Deserialize;

use self::registers::{Register, RegisterSettings};
use super::common::{Bindings, command_tags};
use crate::runtime::{Advice, Connecting, Link, LinkError, Preparation, Prepared, Source, SourceKind};
use crate::settings::{Problem, Section, host_and_port, keys_of};

pub(crate) const KIND: SourceKind = SourceKind {
    protocol: Protocol { name: "modbus", sends_data_points: false },
    keys: keys_of::<Settings>,
    address: host_and_port,
    takes_one_connection: false,
    prepare,
};

const ADVICE: Advice = Advice {
    refused_tags: "check its `address` in [machine.registers]",
    wrong_type: Some(|_, _| "check its `type`, `byte_order` and `address` in [machine.registers]".to_owned()),
    wrong_protocol: None,
};

/// Its keys of a `[[machine]]`.
#[derive(Deserialize)]
#[serde(default)]
struct Settings {
    unit: u8,
    byte_order: ByteOrder,
    max_gap: u16,
    registers: BTreeMap<String, RegisterSettings>,
}

impl Default for Settings {
    fn default() -> Self {
        // A few unwanted registers cost less than another request.
        Self { unit: 1, byte_order: ByteOrder::default(), max_gap: 10, registers: BTreeMap::new() }
    }
}

struct ModbusSource {
    unit: u8,
    max_gap: u16,
    bindings: Arc<Bindings<Register>>,
}

fn prepare(keys: Section, mut machine: Preparation) -> Result<Prepared, Problem> {
    let Settings { unit, byte_order, max_gap, registers } = keys.finish()?;
    let bindings = Arc::new(registers::resolve(&registers, byte_order, &mut machine)?);
    let reads = bindings.targets();
    let commands = command_tags(&reads, false);
    if commands.tags.len() == reads.len() {
        return Err(Problem::at(&["protocol"], "a Modbus machine needs something to read in [machine.registers]"));
    }
    let narrow = bindings.narrow();
    Ok(Prepared {
        source: Arc::new(ModbusSource { unit, max_gap, bindings }),
        reads,
        commands,
        narrow,
        discovers: false,
    })
}

#[async_trait]
impl Source for ModbusSource {
    async fn connect(&self, context: &Connecting) -> Result<Box<dyn Link>, LinkError> {
        let station = bus::Station::join(context, self.unit).await?;
        Ok(Box::new(link::ModbusLink::new(station, context.machine.spec.clone(), self)))
    }

    fn station(&self) -> Option<String> {
        Some(format!("unit {}", self.unit))
    }

    fn encoding(&self, target: Target) -> Option<String> {
        self.bindings.written(target).map(|register| format!("{:?}", register.encoding))
    }

    fn advice(&self) -> &'static Advice {
        &ADVICE
    }
}

impl Addressing for ModbusSource {
    fn place(&self, _: &Spec, target: Target) -> Option<Place> {
        self.bindings.written(target).map(Register::place)
    }

    fn fit(&self, target: Target, value: Value) -> Result<Value, String> {
        let register = self.bindings.written(target).ok_or("it is not bound to anything that can be written")?;
        let words = register.encoding.encode(&value, register.span.count)?;
        register.encoding.decode(&words, value.data_type()).map_err(|_| format!("{value} does not fit its register"))
    }
}
