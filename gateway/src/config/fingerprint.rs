//! Tells whether a section has changed between two readings of the file, without keeping the section.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use toml::de::{DeTable, DeValue};

/// Equal for sections that differ only in layout, comments or the order of their keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Fingerprint(u64);

/// The fingerprints of the file's top-level keys, and of each machine.
pub fn of_file(file: &DeTable) -> (BTreeMap<String, Fingerprint>, Vec<Fingerprint>) {
    let sections = file.iter().filter(|(key, _)| key.get_ref() != "machine");
    let machines = file.get("machine").and_then(|machines| machines.get_ref().as_array());
    (
        sections.map(|(key, value)| (key.get_ref().to_string(), of(value.get_ref()))).collect(),
        machines.iter().flat_map(|machines| machines.iter()).map(|machine| of(machine.get_ref())).collect(),
    )
}

fn of(value: &DeValue) -> Fingerprint {
    let mut hasher = DefaultHasher::new();
    value.type_str().hash(&mut hasher);
    match value {
        DeValue::String(text) => text.hash(&mut hasher),
        DeValue::Integer(number) => (number.radix(), number.as_str()).hash(&mut hasher),
        DeValue::Float(number) => number.as_str().hash(&mut hasher),
        DeValue::Boolean(flag) => flag.hash(&mut hasher),
        DeValue::Datetime(time) => time.to_string().hash(&mut hasher),
        DeValue::Array(items) => items.iter().for_each(|item| of(item.get_ref()).0.hash(&mut hasher)),
        DeValue::Table(table) => {
            table.iter().for_each(|(key, item)| (key.get_ref(), of(item.get_ref()).0).hash(&mut hasher))
        }
    }
    Fingerprint(hasher.finish())
}
