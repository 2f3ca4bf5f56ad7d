//! The header of a tag list: what each column holds, and what a row lacks to be a header.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::carried;
use super::outcome::{Note, Place, quote, some_of};
use super::record::{Record, integer, tidy};
use super::table::Cells;
use super::title::{MAX_TITLE, Meaning, Title};
use super::vocabulary::{Origin, Role, Vocabulary, Word};

/// How many titles of a row are read word by word.
const MAX_TITLES: usize = 128;

/// Whether a row has a column each for number, name and type, under titles that the vocabulary has as whole phrases.
pub(super) fn is_certain(vocabulary: &Vocabulary, cells: &Cells) -> bool {
    let titles = cells.iter().map(|(_, text)| text.trim()).filter(|it| it.len() < MAX_TITLE && integer(it).is_none());
    let words: Vec<_> = titles.map(|text| vocabulary.word(text)).filter(|it| it.is_any(&Role::ESSENTIAL)).collect();
    words.len() >= 3 && Role::ESSENTIAL.iter().all(|role| words.iter().any(|word| word.is(*role)))
}

/// A row, taken as a header.
#[derive(Default)]
pub(super) struct Header {
    pub columns: BTreeMap<usize, Rc<Word>>,
    /// Whether the row has a type and a number in it, as a data point has.
    is_like_data: bool,
}

impl Header {
    pub(super) fn read(vocabulary: &Vocabulary, cells: &Cells) -> Self {
        let titles = || cells.iter().map(|(column, text)| (*column, text.trim()));
        let word = |(index, (column, text))| match index {
            0..MAX_TITLES => (column, vocabulary.column(text)),
            _ => (column, Word::clone(&vocabulary.word(text))),
        };
        let mut words: Vec<_> = titles().enumerate().map(word).collect();

        // Beside "Data Type", "Signal type" is something else. Which column has the numbers is left to the values.
        let mut by_phrase = BTreeMap::new();
        for (_, word) in words.iter().filter(|(_, word)| word.origin == Origin::Phrase && !word.is(Role::Number)) {
            for &(role, rank) in &word.roles {
                by_phrase.entry(role).and_modify(|best| *best = rank.min(*best)).or_insert(rank);
            }
        }
        for (_, word) in words.iter_mut().filter(|(_, word)| word.origin == Origin::Words) {
            word.roles.retain(|(role, rank)| by_phrase.get(role).is_none_or(|best| rank < best));
        }
        Self {
            columns: words.into_iter().map(|(column, word)| (column, Rc::new(word))).collect(),
            is_like_data: titles().any(|(_, it)| integer(it).is_some())
                && titles().any(|(_, it)| vocabulary.is_type(it)),
        }
    }

    /// Which of number, name and type have no column of their own.
    pub(super) fn missing(&self) -> Vec<Role> {
        let count = |roles: &[Role]| self.columns.values().filter(|word| word.is_any(roles)).count();
        let mut missing: Vec<_> = Role::ESSENTIAL.into_iter().filter(|role| count(&[*role]) == 0).collect();
        // "Tag" can be either, but not both.
        if count(&[Role::Number, Role::Name]) == 1 && !missing.contains(&Role::Number) && !missing.contains(&Role::Name)
        {
            missing.insert(0, Role::Number);
        }
        missing
    }

    /// Whether it is a header if the rows under it fit. The numbers may stand in the names or the comments.
    pub(super) fn is_possible(&self) -> bool {
        !self.is_like_data && self.missing().iter().all(|role| *role == Role::Number)
    }

    /// The higher, the more the row is like a header.
    pub(super) fn score(&self) -> usize {
        let found = if self.is_like_data || self.columns.len() < 2 { 0 } else { 3 - self.missing().len() };
        4 * found + self.columns.len().min(3)
    }

    /// The fields of a row under this header.
    pub(super) fn record(&self, vocabulary: &Vocabulary, place: Place, cells: &Cells) -> Record {
        let mut record = Record::new(place);
        for (column, text) in cells {
            if let Some(word) = self.columns.get(column) {
                record.add(word, text, None);
            }
        }
        if record.first(Role::Type).is_some() {
            carried::add_from_name(&mut record, vocabulary);
            if self.columns.values().all(|word| word.rank(Role::Number) != Some(0)) {
                carried::add_from_descriptions(&mut record, vocabulary);
            }
        }
        record
    }

    /// Whether the row has a type in the column for types.
    pub(super) fn has_type_in(&self, vocabulary: &Vocabulary, cells: &Cells) -> bool {
        let is_for_types = |column| self.columns.get(column).is_some_and(|word| word.is(Role::Type));
        cells.iter().any(|(column, text)| is_for_types(column) && vocabulary.is_type(text.trim()))
    }

    /// The role that two columns with one title have, as in two tables side by side.
    pub(super) fn doubled(&self) -> Option<Role> {
        Role::ESSENTIAL.into_iter().find(|role| {
            let words = || self.columns.values().filter(|word| word.is(*role));
            let best = words().filter_map(|word| word.rank(*role)).min();
            let counted = words().filter(|word| word.origin == Origin::Phrase || word.rank(*role) == best);
            let mut titles: Vec<_> = counted.map(|word| &word.written).collect();
            titles.sort();
            titles.windows(2).any(|pair| pair[0] == pair[1])
        })
    }

    /// Why no data point came of it.
    pub(super) fn explain(&self, place: &Place) -> Note {
        let titles = some_of(self.columns.values().map(|word| quote(&tidy(&word.written))));
        let missing = self.missing();
        if self.is_like_data {
            return place.note(format!("{titles} has no header above it; add a row such as Number, Name, Type"));
        }
        if self.columns.len() == 1 {
            let lacks = "no columns for number, name and type, with a comma, semicolon, tab or | between them";
            return place.note(format!("there is no header: the first row is {titles}, and has {lacks}"));
        }
        if missing.is_empty() {
            return place
                .note(format!("the header is {titles}, but no row under it has a number, a name and a known type"));
        }
        let labels: Vec<_> = missing.iter().map(|role| role.label()).collect();
        let mut text = format!("the header is {titles}: it has no column for the {}", labels.join(" or the "));
        if missing.contains(&Role::Number) {
            text.extend(self.columns.values().filter_map(|word| other_numbers(&word.written)).take(3));
        }
        place.note(text)
    }
}

/// Says why a column that may hold numbers was not taken.
fn other_numbers(written: &str) -> Option<String> {
    use Meaning::*;
    let title = Title::read(written);
    if title.has_any(&[Name, Type, Description]) {
        return None;
    }
    let reason = title.words.iter().find_map(|word| match word {
        Modbus => Some("Modbus registers are no tag numbers"),
        Memory => Some("byte offsets in the PLC are no tag numbers"),
        Plc if title.has(Address) => Some("byte offsets in the PLC are no tag numbers"),
        Row => Some("row numbers are no tag numbers"),
        Hex => Some("a hexadecimal number could be misread as decimal"),
        _ => None,
    })?;
    Some(format!("; {} is not taken, because {reason}", quote(&tidy(written))))
}
