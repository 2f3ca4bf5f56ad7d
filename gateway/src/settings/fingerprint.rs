//! Tells whether a section has changed between two readings of the file, without keeping the section.

use std::hash::{DefaultHasher, Hash, Hasher};

use toml::de::{DeTable, DeValue};

/// Equal for sections that differ only in layout, comments or the order of their keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fingerprint(u64);

impl Fingerprint {
    pub(super) fn of_table(table: &DeTable) -> Self {
        let mut hasher = DefaultHasher::new();
        table.iter().for_each(|(key, item)| (key.get_ref(), Self::of(item.get_ref()).0).hash(&mut hasher));
        Self(hasher.finish())
    }

    pub(super) fn of(value: &DeValue) -> Self {
        let mut hasher = DefaultHasher::new();
        value.type_str().hash(&mut hasher);
        match value {
            DeValue::String(text) => text.hash(&mut hasher),
            DeValue::Integer(number) => (number.radix(), number.as_str()).hash(&mut hasher),
            DeValue::Float(number) => number.as_str().hash(&mut hasher),
            DeValue::Boolean(flag) => flag.hash(&mut hasher),
            DeValue::Datetime(time) => time.to_string().hash(&mut hasher),
            DeValue::Array(items) => items.iter().for_each(|item| Self::of(item.get_ref()).0.hash(&mut hasher)),
            DeValue::Table(table) => Self::of_table(table).0.hash(&mut hasher),
        }
        Self(hasher.finish())
    }
}
