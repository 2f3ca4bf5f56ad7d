//! Collects what a reader finds in any format, then checks that it makes one consistent description.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::nameplate::Nameplate;
use super::outcome::{Error, Loaded, Note, Notes, Place, quote};
use super::points::PointReader;
use super::record::{Record, ValueTable, merge_texts};
use super::vocabulary::{Role, Vocabulary, fold};
use super::{DataPoint, List};
use crate::TagNumber;

/// Twice as many as there are tag numbers, which leaves room for repeats.
pub(super) const MAX_RECORDS: usize = 1 << 17;
pub(super) const MAX_LIST_MEMBERS: usize = 4096;

/// A list whose members are not yet looked up.
pub(super) struct ListDraft {
    pub place: Place,
    pub number: TagNumber,
    pub members: Vec<Record>,
}

#[derive(Default)]
pub(super) struct Draft {
    points: Vec<Record>,
    /// Records that either define a data point or repeat one as a member.
    pub listed: Vec<Record>,
    pub lists: Vec<ListDraft>,
    /// Value tables that stand apart from their data points.
    pub tables: Vec<Record>,
    pub nameplate: Nameplate,
    pub warnings: Notes,
    pub skipped: Notes,
    /// Each different header, with the number of its section.
    pub sections: HashMap<Vec<String>, usize>,
    /// How many tables have begun. Each is judged by itself.
    pub scopes: usize,
    /// The sections that have no column for the number, each with the place of its header.
    pub unnumbered_sections: BTreeMap<usize, Place>,
    /// What came nearest to a header or a data point, and what it lacks. The higher the score, the nearer.
    nearest: Option<(usize, Note)>,
}

impl Draft {
    /// Takes a record that is meant as a data point. One that lacks something is left out with a warning.
    pub(super) fn add_point(&mut self, record: Record) -> Result<(), Error> {
        let missing: Vec<_> = record.missing().into_iter().map(Role::label).collect();
        if !missing.is_empty() {
            let known = record.text(Role::Name).or(record.text(Role::Number));
            let subject = known.map_or("an entry".to_owned(), quote);
            self.warnings.push(record.place.note(format!("{subject} is skipped: it has no {}", missing.join(" or "))));
        } else if self.points.len() == MAX_RECORDS {
            return Err(record.place.note(format!("more than the limit of {MAX_RECORDS} entries")).into());
        } else {
            self.points.push(record);
        }
        Ok(())
    }

    /// Keeps an explanation for the case that the file has no data points.
    pub(super) fn came_near(&mut self, score: usize, explain: impl FnOnce() -> Note) {
        if self.nearest.as_ref().is_none_or(|(best, _)| score > *best) {
            self.nearest = Some((score, explain()));
        }
    }

    /// Whether nothing was found that may be a data point.
    pub(super) fn is_empty(&self) -> bool {
        self.points.is_empty() && self.listed.is_empty() && self.lists.is_empty()
    }

    pub(super) fn finish(mut self, vocabulary: &Vocabulary) -> Result<Loaded, Error> {
        self.adopt_listed()?;
        self.adopt_members(vocabulary)?;
        self.prefer_numbered_sections();
        if self.points.is_empty() {
            let mut error = Error::general(
                "no data points found: each needs a number, a name and a type; \
                 if the file has other words for them, give those under [machine.layout]",
            );
            error.faults.extend(self.nearest.map(|(_, note)| note));
            error.faults.extend(self.warnings.finish().into_iter().chain(self.skipped.finish()).take(10));
            return Err(error);
        }
        self.attach_tables()?;

        let mut reader = PointReader::new(vocabulary, &self.points);
        let mut points = Points::default();
        let mut faults = Notes::default();
        for record in &self.points {
            let read = reader.read(record, &mut self.warnings);
            let add = |point| points.add(point, &record.place, &mut self.warnings);
            if let Err(fault) = read.and_then(|point| point.map_or(Ok(()), add)) {
                faults.push(fault);
            }
        }
        let faults = faults.finish();
        if !faults.is_empty() {
            return Err(Error { file: None, faults });
        }
        if points.all.is_empty() {
            return Err(Error { file: None, faults: self.warnings.finish() });
        }
        for (role, name) in vocabulary.layout.fields().filter(|(role, _)| reader.used.iter().all(|it| it.0 != *role)) {
            let text = format!("no data point has {name:?}, which the layout gives as `{}`", role.label());
            self.warnings.push(Note::general(text));
        }

        let mut loaded = Loaded::default();
        let mut list_numbers = HashSet::new();
        for list in &self.lists {
            if list.members.len() > MAX_LIST_MEMBERS {
                let text = format!("list {} has more than the limit of {MAX_LIST_MEMBERS} values", list.number);
                return Err(list.place.note(text).into());
            }
            let unique = list_numbers.insert(list.number);
            match if unique { points.members(list) } else { Err("its number is used twice".to_owned()) } {
                Ok(members) => loaded.description.lists.push(List { number: list.number, members }),
                Err(reason) => {
                    // Which of two lists the machine has is unknown, so neither is used.
                    loaded.description.lists.retain(|earlier| unique || earlier.number != list.number);
                    self.warnings.push(list.place.note(format!("list {} is skipped: {reason}", list.number)));
                }
            }
        }
        let used: HashSet<_> = reader.used.iter().map(|(_, name)| *name).collect();
        let fields = self.points.iter().flat_map(|record| &record.fields).filter(|field| !field.word.is_carried());
        let names = fields.map(|field| field.word.written.as_str());
        loaded.unused_fields = names.filter(|name| !used.contains(name)).map(str::to_owned).collect();
        loaded.fields = reader.used.iter().map(|(role, name)| (role.label(), (*name).to_owned())).collect();
        (loaded.description.identity, loaded.description.connection) = self.nameplate.finish(&mut self.warnings);
        points.all.shrink_to_fit();
        (loaded.description.points, loaded.places) = (points.all, points.places);
        (loaded.warnings, loaded.skipped) = (self.warnings.finish(), self.skipped.finish());
        Ok(loaded)
    }

    /// Takes the listed records that are not just references to a data point defined elsewhere.
    fn adopt_listed(&mut self) -> Result<(), Error> {
        if self.listed.is_empty() {
            return Ok(());
        }
        let key = |record: &Record, role| record.text(role).map(fold);
        let definition = |record: &Record| Some((record.number()?, [key(record, Role::Name), key(record, Role::Type)]));
        let mut defined: HashMap<_, _> = self.points.iter().filter_map(definition).collect();
        for record in std::mem::take(&mut self.listed) {
            let agrees = |(number, given): (_, [Option<String>; 2])| {
                defined.get(&number).is_some_and(|known| {
                    given.iter().zip(known).all(|(given, known)| given.is_none() || given == known)
                })
            };
            if !definition(&record).is_some_and(agrees) {
                defined.extend(definition(&record).filter(|_| record.missing().is_empty()));
                self.add_point(record)?;
            }
        }
        self.points.sort_by_key(|record| record.place.line);
        Ok(())
    }

    /// In a file that has its data points only inside lists, the members are the data points.
    fn adopt_members(&mut self, vocabulary: &Vocabulary) -> Result<(), Error> {
        if !self.points.is_empty() {
            return Ok(());
        }
        let members = self.lists.iter().flat_map(|list| &list.members);
        let typed: Vec<_> = members.filter(|member| !member.types(vocabulary).is_empty()).cloned().collect();
        typed.into_iter().try_for_each(|member| self.add_point(member))
    }

    /// Beside a list with a column of numbers, one without is rather the PLC's own view of the same data points.
    fn prefer_numbered_sections(&mut self) {
        let is_numbered = |record: &Record| record.section.is_none_or(|it| !self.unnumbered_sections.contains_key(&it));
        if self.points.iter().any(is_numbered) {
            self.points.retain(is_numbered);
            for place in self.unnumbered_sections.values() {
                let text =
                    "the table under this header is skipped: unlike another one, it has no column for the number";
                self.warnings.push(place.note(text));
            }
        }
    }

    /// A table belongs to the data points that name it, or else to the one that it names.
    fn attach_tables(&mut self) -> Result<(), Error> {
        const MAX_TEXT: usize = crate::text::MAX_BYTES;
        if self.tables.is_empty() {
            return Ok(());
        }
        let mut owners = HashMap::<(Role, String), Vec<usize>>::new();
        for (index, point) in self.points.iter().enumerate() {
            let keys = [Role::Table, Role::Name].map(|role| Some((role, point.text(role)?.to_owned())));
            let number = point.number().map(|number| (Role::Number, number.to_string()));
            keys.into_iter().chain([number]).flatten().for_each(|key| owners.entry(key).or_default().push(index));
        }
        let mut copied = 0;
        for table in std::mem::take(&mut self.tables) {
            let names = table.fields.iter().filter(|field| field.word.is_any(&[Role::Name, Role::Number]));
            let by_name = |role| names.clone().find_map(|field| owners.get(&(role, field.value.clone())));
            // A table's own id is no tag number.
            let reference = names.clone().find(|it| it.word.rank(Role::Number) == Some(0) || it.word.is(Role::Point));
            let by_number = || owners.get(&(Role::Number, super::record::tag_number(&reference?.value)?.to_string()));
            let Some(owners) = by_name(Role::Table).or_else(|| by_name(Role::Name)).or_else(by_number) else {
                self.skipped.push(table.place.note("a value table that belongs to no data point"));
                continue;
            };
            copied += owners.len() * size(&table.values);
            if copied > MAX_TEXT {
                return Err(table.place.note("shared value tables add up to more than the limit of 16 MiB").into());
            }
            owners.iter().for_each(|owner| merge_values(&mut self.points[*owner].values, &table.values));
        }
        Ok(())
    }
}

/// Roughly the bytes that a copy takes.
fn size(values: &ValueTable) -> usize {
    values.values().flat_map(|texts| texts.iter()).map(|(language, text)| 64 + language.len() + text.len()).sum()
}

fn merge_values(values: &mut ValueTable, more: &ValueTable) {
    more.iter().for_each(|(code, texts)| merge_texts(values.entry(*code).or_default(), texts));
}

/// Data points with unique numbers and names.
#[derive(Default)]
struct Points {
    all: Vec<DataPoint>,
    places: Vec<Place>,
    by_number: HashMap<TagNumber, usize>,
    by_name: HashMap<String, usize>,
}

impl Points {
    fn add(&mut self, point: DataPoint, place: &Place, warnings: &mut Notes) -> Result<(), Note> {
        let name = quote(&point.name);
        if let Some(&index) = self.by_number.get(&point.number) {
            let first = &mut self.all[index];
            let first_place = &self.places[index];
            let here = meaning(&point);
            let there = meaning(first);
            if here != there || point.name != first.name {
                let number = point.number;
                let text = format!("number {number} has two meanings: {here} here, and {there} at {first_place}");
                return Err(place.note(text));
            }
            // A workbook may have a sheet for each language.
            merge_texts(&mut first.display_name, &point.display_name);
            merge_texts(&mut first.description, &point.description);
            merge_values(&mut first.values, &point.values);
            warnings.push(place.note(format!("{name} ({}) repeats {first_place}", point.number)));
        } else if let Some(&index) = self.by_name.get(&point.name) {
            let here = point.number;
            let there = self.all[index].number;
            let first_place = &self.places[index];
            return Err(place.note(format!("{name} has two numbers: {here} here, and {there} at {first_place}")));
        } else {
            self.by_number.insert(point.number, self.all.len());
            self.by_name.insert(point.name.clone(), self.all.len());
            self.places.push(place.clone());
            self.all.push(point);
        }
        Ok(())
    }

    /// All or nothing: with one member missing, every value after it would land on the wrong tag.
    fn members(&self, list: &ListDraft) -> Result<Vec<TagNumber>, String> {
        if self.by_number.contains_key(&list.number) {
            return Err("a data point has the same number".to_owned());
        }
        if list.members.is_empty() {
            return Err("it has no members".to_owned());
        }
        let look_up = |member: &Record| {
            let named = member.text(Role::Name).and_then(|name| self.by_name.get(name)).map(|at| self.all[*at].number);
            match (member.number(), named) {
                (Some(number), Some(named)) if number != named => {
                    Err(format!("the member at {} has the number {number} but the name of {named}", member.place))
                }
                (Some(number), _) | (None, Some(number)) if self.by_number.contains_key(&number) => Ok(number),
                _ => Err(format!("the member at {} is not among the data points", member.place)),
            }
        };
        list.members.iter().map(look_up).collect()
    }
}

fn meaning(point: &DataPoint) -> String {
    let unit = point.unit.as_ref().map(|unit| format!(", {}", quote(unit))).unwrap_or_default();
    format!("{} ({}, {}{unit})", quote(&point.name), point.data_type, point.access)
}
