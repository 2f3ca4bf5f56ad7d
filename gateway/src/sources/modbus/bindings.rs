//! `[machine.registers]`: which addresses hold which PackTag or data point.

use std::collections::HashMap;

use packgate_mappings::catalogue;
use packgate_mappings::registers::{ByteOrder, Encoding, Format, Span};
use packgate_protocols::modbus::MAX_WRITE_REGISTERS;
use packgate_protocols::packml::PackTag;
use packgate_protocols::{Access, Category, DataType};
use serde::Deserialize;

use crate::config::{MachineSection, Points, Problem};
use crate::sources::Target;

/// An entry of `[machine.registers]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Register {
    address: u16,
    #[serde(default)]
    table: Table,
    r#type: Option<Format>,
    byte_order: Option<ByteOrder>,
    bit: Option<u8>,
    scale: Option<f64>,
    offset: Option<f64>,
    /// The registers of a text.
    length: Option<u16>,
    /// The WS number of a signal of the machine's own.
    number: Option<u16>,
    write_function: Option<u8>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Table {
    #[default]
    Holding,
    Input,
    Coil,
    #[serde(alias = "discrete_input")]
    Discrete,
}

impl Table {
    pub fn holds_bits(self) -> bool {
        matches!(self, Self::Coil | Self::Discrete)
    }
}

/// The functions that write. The numbers are their codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WriteFunction {
    Coil = 5,
    Register = 6,
    Coils = 15,
    Registers = 16,
    Mask = 22,
}

#[derive(Debug, Clone, Copy)]
pub struct Binding {
    pub target: Target,
    pub table: Table,
    pub span: Span,
    pub encoding: Encoding,
    /// `None` in a table that cannot be written.
    pub write: Option<WriteFunction>,
}

impl Binding {
    /// Whether it wraps after 65,535.
    pub fn is_narrow(&self) -> bool {
        let Encoding { format, bit, .. } = self.encoding;
        matches!(format, Format::U16 | Format::I16) && bit.is_none() && self.encoding.is_unscaled()
    }
}

pub struct Bindings {
    /// In the order of table and address.
    all: Vec<Binding>,
    by_target: HashMap<Target, usize>,
    /// The data point of the set speed, if the machine takes a new one in `Command.MachSpeed`.
    set_speed: Option<Target>,
}

impl Bindings {
    pub fn resolve(
        section: &MachineSection,
        points: &mut Points,
        warnings: &mut Vec<Problem>,
    ) -> Result<Self, Problem> {
        let mut registers: Vec<_> = section.registers.iter().collect();
        // Those with a number come first, so that it is not handed out to another.
        registers.sort_by_key(|(_, register)| (register.number.is_none(), register.table, register.address));
        let (mut named, mut names) = (Vec::new(), HashMap::new());
        for (name, register) in registers {
            let problem = |message| Problem::at(&["registers", name], format!("{name}: {message}"));
            let binding = register.bind(name, section, points).map_err(problem)?;
            if let Some(other) = names.insert(binding.target, name) {
                return Err(problem(format!("it is the same value as {other}, which is bound too")));
            }
            named.push((name.as_str(), binding));
        }
        named.sort_by_key(|(_, binding)| (binding.table, binding.span));
        warn_of_slips(&named, warnings);

        let all: Vec<_> = named.into_iter().map(|(_, binding)| binding).collect();
        let by_target: HashMap<_, _> = all.iter().enumerate().map(|(index, it)| (it.target, index)).collect();
        let set_speed = catalogue::locate(points.all(), catalogue::SET_SPEED).map(Target::Point);
        let commanded = by_target.contains_key(&Target::Pack(PackTag::CommandMachSpeed));
        Ok(Self { all, by_target, set_speed: set_speed.filter(|_| commanded) })
    }

    pub fn all(&self) -> &[Binding] {
        &self.all
    }

    pub fn get(&self, target: Target) -> Option<&Binding> {
        self.by_target.get(&target).map(|index| &self.all[*index])
    }

    /// Where a write to `target` goes.
    pub fn written(&self, target: Target) -> Option<&Binding> {
        let target = if Some(target) == self.set_speed { Target::Pack(PackTag::CommandMachSpeed) } else { target };
        self.get(target).filter(|binding| binding.write.is_some())
    }
}

/// The two usual mistakes in copying addresses from a manual, which both give believable numbers.
fn warn_of_slips(named: &[(&str, Binding)], warnings: &mut Vec<Problem>) {
    let mut warn = |name: &str, message| warnings.push(Problem::at(&["registers", name], message));
    for [(first, a), (second, b)] in named.array_windows() {
        let whole = a.encoding.bit.is_none() && b.encoding.bit.is_none();
        if whole && a.table == b.table && a.span != b.span && a.span.overlaps(b.span) {
            warn(second, format!("{second} lies partly in the registers of {first}"));
        }
    }
    let modicon = |(_, binding): &(&str, Binding)| (30001..=49999).contains(&binding.span.address);
    if let Some((name, _)) = named.first().filter(|_| named.iter().all(modicon)) {
        warn(name, "addresses count from 0: a manual's 40001 is holding register 0, its 30001 input register 0".into());
    }
}

impl Register {
    fn bind(&self, name: &str, section: &MachineSection, points: &mut Points) -> Result<Binding, String> {
        let mut encoding = self.encoding(section.byte_order.unwrap_or_default())?;
        let span = Span { address: self.address, count: self.count(encoding.format)? };
        let write = self.write_function(span.count)?;
        let access = if write.is_some() { Access::RW } else { Access::R };
        let target = points.bind(name, self.number, encoding.data_type(), access)?;
        let data_type = match target {
            Target::Pack(tag) if tag.is_command() && write.is_none() => {
                return Err("it is written, so it must be a holding register or a coil".to_owned());
            }
            Target::Pack(_) => DataType::Signed32,
            Target::Point(tag) => {
                let point = &points.all()[tag];
                let corrections = section.tags.get(&point.name);
                let data_type = corrections.and_then(|it| it.r#type).unwrap_or(point.data_type);
                let chosen = [&section.processed, &section.defective, &section.good];
                let counts = corrections.and_then(|it| it.counter).unwrap_or(point.category == Category::Counters);
                if counts || chosen.iter().any(|chosen| chosen.as_ref() == Some(&point.name)) {
                    read_as_counter(&mut encoding, data_type);
                }
                data_type
            }
        };
        if (data_type == DataType::String16) != (encoding.data_type() == DataType::String16) {
            return Err(format!("it is a {data_type}, which its `type` does not fit"));
        }
        Ok(Binding { target, table: self.table, span, encoding, write })
    }

    fn encoding(&self, order: ByteOrder) -> Result<Encoding, &'static str> {
        let format = self.r#type.unwrap_or(if self.table.holds_bits() { Format::Bool } else { Format::U16 });
        let (scale, offset) = (self.scale.unwrap_or(1.0), self.offset.unwrap_or(0.0));
        let order = self.byte_order.unwrap_or(order);
        // One bit of a register is a bool, however the user puts it.
        let format = if format == Format::Bool && self.bit.is_some() { Format::U16 } else { format };
        let encoding = Encoding { format, order, bit: self.bit, scale, offset, floor: false };
        let bits = format.registers().filter(|_| format != Format::F32).map_or(0, |registers| 16 * registers);
        let is_number = format.registers().is_some() && format != Format::Bool && self.bit.is_none();
        if self.table.holds_bits() && format != Format::Bool {
            Err("a coil or a discrete input has the type \"bool\", and no `bit`")
        } else if self.bit.is_some_and(|bit| u16::from(bit) >= bits) {
            Err("`bit` is from 0 to 15 in a 16-bit integer, and from 0 to 31 in a 32-bit one")
        } else if !scale.is_normal() || !offset.is_finite() {
            Err("`scale` and `offset` are finite numbers, and `scale` is not 0")
        } else if !is_number && !encoding.is_unscaled() {
            Err("a bit or a text takes no `scale` or `offset`")
        } else {
            Ok(encoding)
        }
    }

    fn count(&self, format: Format) -> Result<u16, String> {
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

/// A PLC's signed counter goes on below zero when it overflows. Read without the sign, it simply counts on.
fn read_as_counter(encoding: &mut Encoding, data_type: DataType) {
    encoding.floor = true;
    encoding.format = match encoding.format {
        Format::I16 => Format::U16,
        Format::I32 if data_type != DataType::Signed32 => Format::U32,
        format => format,
    };
}
