//! A table of the file, from which each part of the gateway takes its own keys. Every key keeps its line.

use std::collections::BTreeMap;
use std::ops::Range;

use packgate_engine::{Extensions, nearest};
use serde::de::{self, DeserializeOwned, Visitor};
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, ValueDeserializer};

use super::{Fingerprint, Problem};

pub(crate) struct Section<'a> {
    table: DeTable<'a>,
    span: Range<usize>,
    /// The keys that have been asked for. One of them may be what an unknown key was meant to be.
    offered: Vec<&'static str>,
}

/// A `[[machine]]`, with the entries of its `[machine.tags]` by name.
pub(crate) struct MachineKeys<'a> {
    pub section: Section<'a>,
    pub tags: BTreeMap<String, Section<'a>>,
}

impl<'a> Section<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, Problem> {
        let table = DeTable::parse(text)?;
        Ok(Self { span: table.span(), table: table.into_inner(), offered: Vec::new() })
    }

    fn of(value: Spanned<DeValue<'a>>) -> Result<Self, Problem> {
        let span = value.span();
        match value.into_inner() {
            DeValue::Table(table) => Ok(Self { table, span, offered: Vec::new() }),
            other => {
                Err(Problem::at_offset(span.start, format!("invalid type: {}, expected a table", other.type_str())))
            }
        }
    }

    /// Whether the key is there, and is more than an empty table.
    pub(crate) fn has(&self, key: &str) -> bool {
        self.table.get(key).is_some_and(|value| value.get_ref().as_table().is_none_or(|table| !table.is_empty()))
    }

    /// A key's text, which stays in the section.
    pub(crate) fn text(&self, key: &str) -> Option<&str> {
        self.table.get(key)?.get_ref().as_str()
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of_table(&self.table)
    }

    pub(crate) fn fingerprints(&self) -> BTreeMap<String, Fingerprint> {
        self.table.iter().map(|(key, value)| (key.get_ref().to_string(), Fingerprint::of(value.get_ref()))).collect()
    }

    fn remove(&mut self, key: &'static str) -> Option<Spanned<DeValue<'a>>> {
        self.offered.push(key);
        self.table.remove(key)
    }

    /// Takes one key out, and reads its value.
    pub(crate) fn take<T: DeserializeOwned>(&mut self, key: &'static str) -> Result<Option<T>, Problem> {
        Ok(self.remove(key).map(|value| T::deserialize(ValueDeserializer::from(value))).transpose()?)
    }

    /// Takes one key out, and keeps its value, if it is there, among the settings of its owner.
    pub(crate) fn take_into<T>(&mut self, key: &'static str, into: &mut Extensions) -> Result<(), Problem>
    where
        T: DeserializeOwned + Send + Sync + 'static,
    {
        if let Some(settings) = self.take::<T>(key)? {
            into.insert(settings);
        }
        Ok(())
    }

    /// Takes these keys out, as a section of their own.
    pub(crate) fn split_off(&mut self, keys: &[&'static str]) -> Self {
        self.offered.extend(keys);
        let table = keys.iter().filter_map(|key| self.table.remove_entry(*key)).collect();
        Self { table, span: self.span.clone(), offered: Vec::new() }
    }

    /// Takes out the sections written as `[[key]]`.
    pub(crate) fn take_list(&mut self, key: &'static str) -> Result<Vec<Self>, Problem> {
        let Some(value) = self.remove(key) else { return Ok(Vec::new()) };
        let span = value.span();
        match value.into_inner() {
            DeValue::Array(items) => items.into_iter().map(Self::of).collect(),
            other => {
                let message = format!("invalid type: {}, expected a sequence; write [[{key}]]", other.type_str());
                Err(Problem::at_offset(span.start, message))
            }
        }
    }

    /// Takes out a table of tables, by their names.
    pub(crate) fn take_tables(&mut self, key: &'static str) -> Result<BTreeMap<String, Self>, Problem> {
        let Some(value) = self.remove(key) else { return Ok(BTreeMap::new()) };
        let entries = Self::of(value)?.table.into_iter();
        entries.map(|(name, value)| Ok((name.into_inner().into_owned(), Self::of(value)?))).collect()
    }

    /// Puts in the value that `other` has for a key.
    pub(crate) fn replace(&mut self, key: &str, other: &mut Self) {
        if let Some((key, value)) = other.table.remove_entry(key) {
            self.table.insert(key, value);
        }
    }

    /// Adds the keys of `defaults` that it lacks. Of the table `merged`, it adds the entries that it lacks.
    pub(crate) fn fill_in(&mut self, defaults: Self, merged: &str) {
        for (key, default) in defaults.table {
            if !self.has(key.get_ref()) {
                self.table.insert(key, default);
            } else if key.get_ref() == merged
                && let (Some(DeValue::Table(own)), DeValue::Table(entries)) =
                    (self.table.get_mut(merged).map(Spanned::get_mut), default.into_inner())
            {
                for (name, entry) in entries {
                    own.entry(name).or_insert(entry);
                }
            }
        }
    }

    /// Reads the keys that are left. One that the struct `T` does not have is a mistake.
    pub(crate) fn finish<T: DeserializeOwned>(self) -> Result<T, Problem> {
        let own = keys_of::<T>();
        let unknown = self.table.keys().filter(|key| !own.contains(&key.get_ref().as_ref()));
        if let Some(key) = unknown.min_by_key(|key| key.span().start) {
            let given = key.get_ref();
            let message = match nearest(given, own.iter().chain(&self.offered).copied(), 0.0) {
                Some(meant) => format!("unknown key `{given}`; the nearest valid key is `{meant}`"),
                None => format!("unknown key `{given}`"),
            };
            return Err(Problem::at_offset(key.span().start, message));
        }
        Ok(T::deserialize(Deserializer::from(Spanned::new(self.span, self.table)))?)
    }
}

/// The keys of a struct that derives `Deserialize`.
pub(crate) fn keys_of<T: DeserializeOwned>() -> &'static [&'static str] {
    let mut keys: &[&str] = &[];
    // It fails once it has been told the keys.
    let _ = T::deserialize(KeyListener(&mut keys));
    keys
}

struct KeyListener<'a>(&'a mut &'static [&'static str]);

impl<'de> de::Deserializer<'de> for KeyListener<'_> {
    type Error = de::value::Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(de::Error::custom("there is no value"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        *self.0 = keys;
        self.deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}
