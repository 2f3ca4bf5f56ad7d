//! Reads and writes a machine that speaks Modbus: over TCP, as RTU over TCP, or as RTU on a serial port.
//!
//! `link` makes one machine's requests, and `bus` lets the machines behind an address take turns. `line` makes one exchange
//! on a `port`, and finds its reply by `frames` and `echo`. Without transaction ids, `replies` says which one to believe,
//! by the `open_requests` of each unit.

mod bus;
mod codec;
mod echo;
mod frames;
mod line;
mod link;
mod markers;
mod open_requests;
mod port;
mod registers;
mod replies;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

use async_trait::async_trait;
use packgate_engine::{Addressing, Place, Protocol, Spec, Target, Value};
use packgate_mappings::registers::ByteOrder;
use packgate_protocols::modbus::MAX_READ_REGISTERS;
use serde::Deserialize;

use self::line::Wiring;
use self::link::{Learnt, ModbusLink};
use self::port::{Serial, Transport};
use self::registers::{Register, RegisterSettings, Registers, Table};
use super::common::{Kept, ReadLimit, command_tags};
use crate::runtime::{Advice, Connecting, Link, LinkError, Preparation, Prepared, Source, SourceKind, WrongProtocol};
use crate::settings::{Problem, Section, host_and_port, keys_of};

pub(crate) const KIND: SourceKind = SourceKind {
    protocol: Protocol { name: "modbus", sends_data_points: false },
    keys: keys_of::<Settings>,
    address: |address| if is_path(address) { Ok(address.to_owned()) } else { host_and_port(address) },
    takes_one_connection: false,
    prepare,
};

const BAUD_RATES: RangeInclusive<u32> = 300..=4_000_000;

/// `fix` is for an address that never answers in Modbus.
const fn advice(fix: &'static str) -> Advice {
    Advice {
        refused_tags: "check its `address` in [machine.registers]",
        wrong_type: Some(|_, _| "check its `type`, `byte_order` and `address` in [machine.registers]".to_owned()),
        wrong_protocol: Some(WrongProtocol { kind: "not_modbus", name: "Modbus", fix }),
    }
}

const TCP_ADVICE: Advice =
    advice("check `address` and `unit`; a converter that passes serial frames as they are needs framing = \"rtu\"");
const RTU_OVER_TCP_ADVICE: Advice =
    advice("check `unit` and the converter's serial settings; one that speaks Modbus TCP needs framing = \"tcp\"");
const SERIAL_ADVICE: Advice = advice("check `unit`, the `baud`, `parity` and `stop_bits` in `serial`, and the wiring");

/// Its keys of a `[[machine]]`.
#[derive(Deserialize)]
#[serde(default)]
struct Settings {
    unit: u8,
    serial: Option<Serial>,
    framing: Option<Framing>,
    check_echo: bool,
    byte_order: ByteOrder,
    max_gap: u16,
    max_read: u16,
    registers: BTreeMap<String, RegisterSettings>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            unit: 1,
            serial: None,
            framing: None,
            check_echo: true,
            byte_order: ByteOrder::default(),
            // A few unwanted registers cost less than another request.
            max_gap: 10,
            max_read: MAX_READ_REGISTERS,
            registers: BTreeMap::new(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Framing {
    Tcp,
    Rtu,
}

struct ModbusSource {
    wiring: Wiring,
    max_gap: u16,
    max_read: u16,
    registers: Arc<Registers>,
    learnt: Kept<Learnt>,
}

fn is_path(address: &str) -> bool {
    address.starts_with('/')
}

/// A register is as long as 16 bits.
fn read_limit(table: Table, max_gap: u16, max_read: u16) -> ReadLimit {
    let factor = if table.holds_bits() { 16 } else { 1 };
    ReadLimit { gap: max_gap.saturating_mul(factor), length: max_read * factor }
}

fn prepare(keys: Section, mut machine: Preparation) -> Result<Prepared, Problem> {
    let settings: Settings = keys.finish()?;
    let Settings { unit, check_echo, byte_order, max_gap, max_read, .. } = settings;
    let wiring = Wiring { transport: transport(&settings, machine.address)?, unit, check_echo };
    if !(1..=MAX_READ_REGISTERS).contains(&max_read) {
        return Err(Problem::at(&["max_read"], format!("`max_read` is from 1 to {MAX_READ_REGISTERS}")));
    }
    let registers = Arc::new(registers::resolve(&settings.registers, byte_order, max_read, &mut machine)?);
    let reads = registers.bindings.targets();
    let commands = command_tags(&reads, false);
    if commands.tags.len() == reads.len() {
        return Err(Problem::at(&["protocol"], "a Modbus machine needs something to read in [machine.registers]"));
    }
    let narrow = registers.bindings.narrow();
    Ok(Prepared {
        source: Arc::new(ModbusSource { wiring, max_gap, max_read, registers, learnt: Kept::default() }),
        reads,
        commands,
        narrow,
        discovers: false,
    })
}

fn transport(settings: &Settings, address: Option<&str>) -> Result<Transport, Problem> {
    let problem = |key: &str, message: &str| Err(Problem::at(&[key], message));
    let transport = match (settings.serial, address.is_some_and(is_path), settings.framing) {
        (None, true, _) => {
            return problem("address", "a serial port needs `serial`, such as { baud = 19200, parity = \"even\" }");
        }
        (Some(_), false, _) => {
            return problem("serial", "`serial` needs the full path of a port in `address`, such as \"/dev/ttyUSB0\"");
        }
        (Some(_), true, Some(Framing::Tcp)) => return problem("framing", "a serial port has RTU framing"),
        (Some(serial), true, _) if !BAUD_RATES.contains(&serial.baud) => {
            return problem("serial", &format!("`baud` is from {} to {}", BAUD_RATES.start(), BAUD_RATES.end()));
        }
        (Some(serial), true, _) if !(1..=2).contains(&serial.stop_bits) => {
            return problem("serial", "`stop_bits` is 1 or 2");
        }
        (Some(serial), true, _) => Transport::Serial(serial),
        (None, false, Some(Framing::Rtu)) => Transport::RtuOverTcp,
        (None, false, _) => Transport::Tcp,
    };
    if transport != Transport::Tcp && settings.unit == 0 {
        return problem("unit", "in RTU, unit 0 is the broadcast: no device answers it, and all take its writes");
    }
    Ok(transport)
}

#[async_trait]
impl Source for ModbusSource {
    async fn connect(&self, context: &Connecting) -> Result<Box<dyn Link>, LinkError> {
        Ok(Box::new(ModbusLink::open(context, self).await?))
    }

    fn shared_settings(&self) -> Option<(&'static str, String)> {
        let key = if matches!(self.wiring.transport, Transport::Serial(_)) { "serial" } else { "framing" };
        Some((key, self.wiring.transport.to_string()))
    }

    fn hears_late_replies(&self) -> bool {
        true
    }

    fn station(&self) -> Option<String> {
        Some(format!("unit {}", self.wiring.unit))
    }

    fn encoding(&self, target: Target) -> Option<String> {
        self.registers.bindings.written(target).map(|register| format!("{:?}", register.encoding))
    }

    fn advice(&self) -> &'static Advice {
        match self.wiring.transport {
            Transport::Tcp => &TCP_ADVICE,
            Transport::RtuOverTcp => &RTU_OVER_TCP_ADVICE,
            Transport::Serial(_) => &SERIAL_ADVICE,
        }
    }
}

impl Addressing for ModbusSource {
    fn place(&self, _: &Spec, target: Target) -> Option<Place> {
        self.registers.bindings.written(target).map(Register::place)
    }

    fn fit(&self, target: Target, value: Value) -> Result<Value, String> {
        let register =
            self.registers.bindings.written(target).ok_or("it is not bound to anything that can be written")?;
        let words = register.encoding.encode(&value, register.span.count)?;
        register.encoding.decode(&words, value.data_type()).map_err(|_| format!("{value} does not fit its register"))
    }

    fn decimal_digits(&self, target: Target) -> Option<u8> {
        let encoding = self.registers.bindings.get(target)?.encoding;
        encoding.format.decimal_digits().filter(|_| encoding.is_unscaled())
    }
}
