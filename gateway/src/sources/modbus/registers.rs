//! `[machine.registers]`: which addresses hold which PackTag or data point.

use std::collections::{BTreeMap, HashMap};

use packgate_engine::{Place, Spec, Target, Value};
use packgate_mappings::registers::{ByteOrder, SignalEncoding, SignalFormat, Span};
use packgate_mappings::{Bad, Width};
use packgate_protocols::modbus::MAX_WRITE_REGISTERS;
use packgate_protocols::{Access, Number, SignalType};
use serde::Deserialize;

use super::markers::marker_bits;
use crate::runtime::Preparation;
use crate::settings::Problem;
use crate::sources::common::{Binding, Bindings, Location, is_counter, read_as_counter};

/// An entry of `[machine.registers]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table such as { address = 100 }")]
pub(super) struct RegisterSettings {
    address: u16,
    #[serde(default)]
    table: Table,
    r#type: Option<SignalFormat>,
    byte_order: Option<ByteOrder>,
    bit: Option<u8>,
    scale: Option<f64>,
    offset: Option<f64>,
    /// The registers of a text.
    length: Option<u16>,
    /// The WS number of a signal of the machine's own.
    number: Option<u16>,
    write_function: Option<u8>,
    /// Raw values that mean "no reading".
    invalid: Option<Vec<Number>>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Table {
    #[default]
    Holding,
    Input,
    Coil,
    #[serde(alias = "discrete_input")]
    Discrete,
}

impl Table {
    pub(super) fn holds_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }
}

/// The functions that write. The numbers are their codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum WriteFunction {
    Coil = 5,
    Register = 6,
    Coils = 15,
    Registers = 16,
    Mask = 22,
}

/// Where a value lies, and how it is read and written.
#[derive(Debug, Clone, Copy)]
pub(super) struct Register {
    pub table: Table,
    pub span: Span,
    pub encoding: SignalEncoding,
    /// `None` in a table that cannot be written.
    pub write: Option<WriteFunction>,
}

impl Register {
    /// For a single bit: the one register that holds it, and its mask there as it is on the wire.
    pub(super) fn bit(&self) -> Option<(u16, u16)> {
        self.encoding.bit?;
        let masks = self.encoding.encode(&Value::Unsigned(1), self.span.count).ok()?;
        let index = masks.iter().position(|mask| *mask != 0)?;
        Some((self.span.address + index as u16, masks[index]))
    }

    pub(super) fn place(&self) -> Place {
        let area = if self.table.holds_bits() { "coils" } else { "holding registers" }.to_owned();
        let first_bit = |address: u16| 16 * u32::from(address);
        match self.bit() {
            Some((address, mask)) => {
                let bit = first_bit(address) + mask.trailing_zeros();
                Place { area, bits: bit..bit + 1, needs_word: self.write != Some(WriteFunction::Mask) }
            }
            None => Place { area, bits: first_bit(self.span.address)..16 * self.span.end(), needs_word: false },
        }
    }
}

impl Location for Register {
    type Area = Table;

    fn area(&self) -> Table {
        self.table
    }

    fn span(&self) -> Span {
        self.span
    }

    fn is_bit(&self) -> bool {
        self.encoding.bit.is_some()
    }

    fn is_writable(&self) -> bool {
        self.write.is_some()
    }

    fn width(&self) -> Option<Width> {
        match self.encoding.format {
            _ if self.is_bit() || !self.encoding.is_unscaled() => None,
            SignalFormat::U16 | SignalFormat::I16 => Some(Width::Bits16),
            SignalFormat::U32 | SignalFormat::I32 => Some(Width::Bits32),
            _ => None,
        }
    }
}

pub(super) struct Registers {
    pub bindings: Bindings<Register>,
    /// The bits that mean "no reading", for the bindings that have `invalid`.
    markers: HashMap<Target, Vec<u64>>,
}

impl Registers {
    pub(super) fn has_markers(&self, target: Target) -> bool {
        self.markers.contains_key(&target)
    }

    pub(super) fn decode(
        &self,
        target: Target,
        encoding: &SignalEncoding,
        words: &[u16],
        spec: &Spec,
    ) -> Result<Value, Bad> {
        if self.markers.get(&target).is_some_and(|markers| markers.contains(&encoding.order.bits(words))) {
            // Bits of 0 say nothing about the type, so the doctor draws no conclusion from a marker.
            return Err(Bad::Implausible(0));
        }
        encoding.decode(words, spec.type_of(target))
    }
}

pub(super) fn resolve(
    registers: &BTreeMap<String, RegisterSettings>,
    byte_order: ByteOrder,
    max_read: u16,
    machine: &mut Preparation,
) -> Result<Registers, Problem> {
    let mut entries: Vec<_> = registers.iter().collect();
    // Those with a number come first, so that it is not handed out to another.
    entries.sort_by_key(|(_, register)| (register.number.is_none(), register.table, register.address));
    let mut markers = HashMap::new();
    let bind = |name: &str, register: &RegisterSettings, machine: &mut Preparation| {
        let binding = register.bind(name, byte_order, machine)?;
        let Register { span, encoding, .. } = binding.location;
        if span.count > max_read {
            return Err(format!(
                "it has {} registers, and a value is never split, so `max_read` is too low",
                span.count
            ));
        }
        if let Some(invalid) = &register.invalid {
            if register.table.holds_bits() || encoding.format.registers().is_none() {
                return Err("only a number in registers takes `invalid`".to_owned());
            }
            let bits: Result<Vec<_>, _> = invalid.iter().map(|marker| marker_bits(*marker, encoding.format)).collect();
            markers.insert(binding.target, bits?.concat());
        }
        Ok(binding)
    };
    let bindings = Bindings::resolve("registers", entries, machine, bind)?;
    let is_modicon = |register: &RegisterSettings| (30001..=49999).contains(&register.address);
    let first = registers.iter().min_by_key(|(_, register)| (register.table, register.address));
    if let Some((name, _)) = first.filter(|_| registers.values().all(is_modicon)) {
        let message = "addresses count from 0: a manual's 40001 is holding register 0, its 30001 input register 0";
        machine.warnings.push(Problem::at(&["registers", name], message));
    }
    Ok(Registers { bindings, markers })
}

impl RegisterSettings {
    fn bind(&self, name: &str, byte_order: ByteOrder, machine: &mut Preparation) -> Result<Binding<Register>, String> {
        let mut encoding = self.encoding(byte_order)?;
        let span = Span { address: self.address, count: self.count(encoding.format)? };
        let write = self.write_function(span.count)?;
        let access = if write.is_some() { Access::RW } else { Access::R };
        let target = machine.bind(name, self.number, encoding.data_type(), access)?;
        let data_type = match target {
            Target::Pack(tag) if tag.is_command() && write.is_none() => {
                return Err("it is written, so it must be a holding register or a coil".to_owned());
            }
            Target::Pack(_) => SignalType::Signed32,
            Target::Point(tag) => {
                let point = &machine.points.all()[tag];
                let data_type = machine.tags.get(&point.name).and_then(|it| it.r#type).unwrap_or(point.data_type);
                if is_counter(machine, tag) {
                    read_as_counter(&mut encoding, data_type);
                }
                data_type
            }
        };
        if (data_type == SignalType::String16) != (encoding.data_type() == SignalType::String16) {
            return Err(format!("it is a {data_type}, which its `type` does not fit"));
        }
        Ok(Binding { target, location: Register { table: self.table, span, encoding, write } })
    }

    fn encoding(&self, order: ByteOrder) -> Result<SignalEncoding, &'static str> {
        let format =
            self.r#type.unwrap_or(if self.table.holds_bits() { SignalFormat::Bool } else { SignalFormat::U16 });
        let scale = self.scale.unwrap_or(1.0);
        let offset = self.offset.unwrap_or(0.0);
        let order = self.byte_order.unwrap_or(order);
        // One bit of a register is a bool, however the user puts it.
        let format = if format == SignalFormat::Bool && self.bit.is_some() { SignalFormat::U16 } else { format };
        let mut encoding = SignalEncoding::new(format, order);
        encoding.bit = self.bit;
        encoding.scale = scale;
        encoding.offset = offset;
        let bits = format.registers().filter(|_| !format.data_type().is_float()).map_or(0, |registers| 16 * registers);
        let is_number = format.registers().is_some() && format != SignalFormat::Bool && self.bit.is_none();
        if self.table.holds_bits() && format != SignalFormat::Bool {
            Err("a coil or a discrete input has the type \"bool\", and no `bit`")
        } else if self.bit.is_some() && format.decimal_digits().is_some() {
            Err("a number in BCD takes no `bit`")
        } else if self.bit.is_some_and(|bit| u16::from(bit) >= bits) {
            Err(
                "`bit` is from 0 to 15 in a 16-bit integer, from 0 to 31 in a 32-bit one, and from 0 to 63 in a 64-bit one",
            )
        } else if !scale.is_normal() || !offset.is_finite() {
            Err("`scale` and `offset` are finite numbers, and `scale` is not 0")
        } else if !is_number && !encoding.is_unscaled() {
            Err("a bit or a text takes no `scale` or `offset`")
        } else {
            Ok(encoding)
        }
    }

    fn count(&self, format: SignalFormat) -> Result<u16, String> {
        let count = match (format.registers(), self.length) {
            (Some(count), None) | (None, Some(count @ 1..=MAX_WRITE_REGISTERS)) => count,
            (Some(_), Some(_)) => return Err("only a text has a `length`".to_owned()),
            (None, _) => return Err(format!("a text needs a `length` of 1 to {MAX_WRITE_REGISTERS} registers")),
        };
        let fits = Span { address: self.address, count }.end() <= Span::LIMIT;
        if fits { Ok(count) } else { Err("it goes past the last address, 65535".to_owned()) }
    }

    fn write_function(&self, count: u16) -> Result<Option<WriteFunction>, String> {
        use WriteFunction::{Coil, Coils, Mask, Register, Registers};
        let possible: &[WriteFunction] = match self.table {
            Table::Input | Table::Discrete => &[],
            Table::Coil => &[Coil, Coils],
            Table::Holding if self.bit.is_some() => &[Mask, Register, Registers],
            Table::Holding if count == 1 => &[Register, Registers],
            Table::Holding => &[Registers],
        };
        let Some(code) = self.write_function else { return Ok(possible.first().copied()) };
        let codes: Vec<u8> = possible.iter().map(|function| *function as u8).collect();
        let chosen = possible.iter().copied().find(|function| *function as u8 == code);
        chosen.map(Some).ok_or_else(|| format!("function {code} cannot write it; those that can are {codes:?}"))
    }
}
