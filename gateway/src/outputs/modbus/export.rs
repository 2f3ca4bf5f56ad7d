//! `export modbus-map`: the register map as CSV.

use std::sync::Arc;

use anyhow::{bail, ensure};
use packgate_engine::Spec;
use packgate_mappings::registers::{COMMAND_BLOCK, Field, Map, RESULT, Slot};
use packgate_protocols::SignalType;

use super::Settings;
use super::units::{is_pinned, pinned_unit, tag_map, units};
use crate::history::csv::defuse;
use crate::runtime::Config;
use crate::settings::AllowList;

const HEADER: [&str; 13] = [
    "machine",
    "unit",
    "address",
    "one_based",
    "modicon",
    "registers",
    "name",
    "type",
    "byte_order",
    "access",
    "engineering_unit",
    "ws_number",
    "note",
];

/// The map of every machine that has a unit id, or of the one that is named.
pub(crate) fn export(config: &Config, only: Option<&str>) -> anyhow::Result<String> {
    let Some(settings) = config.sections.get::<Settings>() else {
        bail!("{}: there is no [modbus] section", config.path.display())
    };
    let mut csv = csv::Writer::from_writer(Vec::new());
    csv.write_record(HEADER)?;
    let machines = config.machines.iter().zip(units(config.machines.iter().map(Arc::as_ref)));
    for (spec, id) in machines.filter(|(spec, _)| only.is_none_or(|name| name == spec.name)) {
        let Some(id) = id else {
            ensure!(only.is_none(), "the machine {:?} has no unit id; give it a `modbus_unit`", spec.name);
            continue;
        };
        let read_only = config.is_read_only(spec) || settings.write_from == AllowList::default();
        let map = tag_map(spec);
        for &slot in map.slots() {
            let row = Row::of(spec, &map, slot);
            let one_based = u32::from(slot.span.address) + 1;
            let is_text = slot.data_type() == SignalType::String16;
            let order = if is_text { String::new() } else { settings.byte_order.to_string() };
            csv.write_record([
                &*defuse(&spec.name),
                &id.to_string(),
                &slot.span.address.to_string(),
                &one_based.to_string(),
                &format!("4{one_based:04}"),
                &slot.span.count.to_string(),
                &defuse(row.name),
                type_name(slot.data_type()),
                &order,
                if row.writable && !read_only && pinned_unit(spec).is_some() { "RW" } else { "R" },
                &defuse(row.unit),
                &slot.tag().and_then(|tag| spec.point(tag).number).map(|number| number.to_string()).unwrap_or_default(),
                &defuse(&row.note),
            ])?;
        }
    }
    Ok(String::from_utf8(csv.into_inner()?)?)
}

fn type_name(data_type: SignalType) -> &'static str {
    match data_type {
        SignalType::Signed32 => "i32",
        SignalType::Real => "f32",
        SignalType::Unsigned64 => "u64",
        SignalType::Signed64 => "i64",
        SignalType::Double => "f64",
        SignalType::String16 => "utf16",
        _ => "u32",
    }
}

/// What differs between a tag and a fixed field.
struct Row<'a> {
    name: &'a str,
    unit: &'a str,
    writable: bool,
    note: String,
}

impl<'a> Row<'a> {
    fn of(spec: &'a Spec, map: &Map, slot: Slot) -> Self {
        if let Some(tag) = slot.tag() {
            let point = spec.point(tag);
            let note = point.display_name.get(&spec.language).or(point.description.get(&spec.language));
            return Self {
                name: &point.name,
                unit: point.unit.as_deref().unwrap_or_default(),
                writable: is_pinned(spec, tag) && spec.control.writable.contains(&tag),
                note: note.unwrap_or_default().to_owned(),
            };
        }
        let field = Field::at(slot.span.address);
        let note = match field.address {
            0 => "always 0x01020304 (16909060)".to_owned(),
            address @ 6..=26 => format!("validity bit {}", (address - 6) / 2),
            28 => format!("0x{0:08X} ({0}) for this map", map.checksum()),
            _ => String::new(),
        };
        let writable = (COMMAND_BLOCK..RESULT).contains(&field.address);
        Self { name: field.name, unit: field.unit, writable, note }
    }
}
