//! Turns records into data points, and says so wherever that took a decision.

use std::collections::{BTreeSet, HashSet};

use super::DataPoint;
use super::numbers::Numbers;
use super::outcome::{Note, Notes, quote};
use super::record::{self, Field, Record};
use super::scope::Scope;
use super::vocabulary::{self, Role, Vocabulary};
use crate::{Access, DataType};

pub(super) struct PointReader<'a> {
    vocabulary: &'a Vocabulary<'a>,
    numbers: Numbers<'a>,
    /// A remark is made once for the file, or once for each table if it is about the numbers.
    said: HashSet<(Option<&'a Scope>, String)>,
    pub used: BTreeSet<(Role, &'a str)>,
}

impl<'a> PointReader<'a> {
    pub(super) fn new(vocabulary: &'a Vocabulary<'a>, records: &'a [Record]) -> Self {
        Self { vocabulary, numbers: Numbers::new(vocabulary, records), said: HashSet::new(), used: BTreeSet::new() }
    }

    /// Reads a record that has a number, a name and a type. It is left out if that number is no tag number.
    pub(super) fn read(&mut self, record: &'a Record, warnings: &mut Notes) -> Result<Option<DataPoint>, Note> {
        let name = self.take(record, Role::Name).ok_or_else(|| record.place.note("a data point has no name"))?;
        let mut remarks = Vec::new();
        let fault = |text: String| record.place.note(format!("{} {text}", quote(&name.value)));
        if let Some(reason) = self.numbers.lacks_tag_number(record) {
            warnings.push(fault(format!("is skipped: {reason}")));
            return Ok(None);
        }
        let (field, number) = self.numbers.choose(record, &mut remarks).map_err(fault)?;
        self.mark(Role::Number, field);
        let about_numbers = remarks.len();
        let data_type = self.data_type(record).map_err(fault)?;
        let access = self.access(record, &mut remarks);
        let mut point = DataPoint::new(number, &name.value, data_type, access);
        point.type_guessed = self.flag(record, Role::Guessed) == Some(true);
        point.unit = self.take(record, Role::Unit).map(|unit| unit.value.clone());
        if let Some(category) = self.take(record, Role::Category).and_then(|it| vocabulary::category(&it.value)) {
            point.category = category;
        }
        let translated = record.all(Role::Name).into_iter().filter(|field| field.language.is_some());
        let labels = record.all(Role::DisplayName).into_iter().chain(translated);
        point.display_name = self.texts(Role::DisplayName, labels.filter(|field| !std::ptr::eq(*field, name)));
        point.description = self.texts(Role::Description, record.all(Role::Description));
        point.values = record.values.clone();
        if let Some(scale) = record.first(Role::Scale).filter(|it| it.value.replace(',', ".").parse() != Ok(1.0)) {
            warnings.push(fault(format!("has {}, which is not applied: values stay as sent", scale.shown())));
        }
        for (index, remark) in remarks.into_iter().enumerate() {
            if self.said.insert(((index < about_numbers).then_some(&record.scope), remark.clone())) {
                warnings.push(record.place.note(remark));
            }
        }
        Ok(Some(point))
    }

    fn take(&mut self, record: &'a Record, role: Role) -> Option<&'a Field> {
        record.first(role).inspect(|field| self.mark(role, field))
    }

    fn mark(&mut self, role: Role, field: &'a Field) {
        self.used.insert((role, &field.word.written));
    }

    fn flag(&mut self, record: &'a Record, role: Role) -> Option<bool> {
        vocabulary::flag(&self.take(record, role)?.value)
    }

    fn texts(&mut self, role: Role, fields: impl IntoIterator<Item = &'a Field>) -> super::Texts {
        record::texts(fields.into_iter().inspect(|field| self.mark(role, field)))
    }

    fn data_type(&mut self, record: &'a Record) -> Result<DataType, String> {
        let types = record.types(self.vocabulary);
        let Some(&(chosen, data_type)) = types.first() else {
            let written = quote(record.text(Role::Type).unwrap_or_default());
            return Err(format!(
                "has the unknown type {written}; the types are Unsigned32, Signed32, Real, Hex32 and String16, \
                 and `types` under [machine.layout] adds spellings"
            ));
        };
        if let Some((rival, _)) = types.iter().find(|(_, other)| *other != data_type) {
            let chosen = chosen.shown();
            let rival = rival.shown();
            return Err(format!("has two types, {chosen} and {rival}; name one with `type` under [machine.layout]"));
        }
        self.mark(Role::Type, chosen);
        Ok(data_type)
    }

    /// Whatever is in doubt is read-only.
    fn access(&mut self, record: &'a Record, remarks: &mut Vec<String>) -> Access {
        let writable = self.flag(record, Role::Writable);
        let read_only = self.flag(record, Role::ReadOnly);
        let by_flag = match (writable, read_only) {
            (Some(false), _) | (_, Some(true)) => Some(Access::R),
            (Some(true), _) | (_, Some(false)) => Some(Access::RW),
            (None, None) => None,
        };
        let Some(field) = self.take(record, Role::Access) else { return by_flag.unwrap_or(Access::R) };
        let Some(access) = self.vocabulary.access(&field.value) else {
            let written = quote(&field.value);
            remarks.push(format!(
                "the access level {written} is unknown and read as R; `access_levels` under [machine.layout] adds spellings"
            ));
            return Access::R;
        };
        let mut levels = record.all(Role::Access).into_iter().filter_map(|it| self.vocabulary.access(&it.value));
        if access.writable() && (by_flag == Some(Access::R) || levels.any(|other| other != access)) {
            remarks.push("access levels that contradict each other are read as R".to_owned());
            return Access::R;
        }
        access
    }
}
