//! Tag lists in rows and columns, from CSV or from a sheet: finds the header and reads the rows under it.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::draft::Draft;
use super::outcome::{Error, Place, quote};
use super::record::{Record, integer, tidy};
use super::vocabulary::{Role, Vocabulary, Word};

/// The cells of a row that are not empty, by column.
pub(super) type Cells = Vec<(usize, String)>;

/// Reads the rows of one sheet or file, top to bottom.
pub(super) struct Table<'a> {
    vocabulary: &'a Vocabulary<'a>,
    draft: &'a mut Draft,
    /// Empty until a header is found.
    columns: BTreeMap<usize, Rc<Word>>,
}

impl<'a> Table<'a> {
    pub(super) fn new(vocabulary: &'a Vocabulary<'a>, draft: &'a mut Draft) -> Self {
        Self { vocabulary, draft, columns: BTreeMap::new() }
    }

    pub(super) fn has_header(&self) -> bool {
        !self.columns.is_empty()
    }

    pub(super) fn add_row(&mut self, place: Place, mut cells: Cells) -> Result<(), Error> {
        cells.retain(|(_, text)| !text.trim().is_empty());
        if cells.is_empty() {
            return Ok(());
        }
        // A list may have several sections, each with a header and columns of its own.
        if is_header(self.vocabulary, &cells) {
            self.columns = cells.iter().map(|(column, text)| (*column, self.vocabulary.word(text.trim()))).collect();
            return self.refuse_tables_side_by_side(&place);
        }
        let mut record = Record::new(place);
        for (column, text) in &cells {
            if let Some(word) = self.columns.get(column) {
                record.add(word, text, None);
            }
        }
        let is_typed = || cells.iter().any(|(_, text)| self.vocabulary.data_type(text.trim()).is_some());
        let is_numbered = || cells.iter().any(|(_, text)| integer(text.trim()).is_some());
        let looks_like_point = || cells.len() > 2 && is_typed() && is_numbered();
        let has_other_separator = || cells.len() == 1 && is_row(self.vocabulary, &cells[0].1);
        let start = || quote(&tidy(&cells.iter().take(6).map(|(_, it)| it.as_str()).collect::<Vec<_>>().join(" | ")));
        // #N/A and #REF! are a spreadsheet's errors, not comments.
        let first = cells[0].1.trim();
        if first.starts_with('#') && integer(first).is_none() && !first.ends_with(['!', '?']) && first != "#N/A" {
            self.draft.skipped.push(record.place.note(format!("a comment: {}", start())));
        } else if record.missing().len() < 2 {
            if self.columns.last_key_value().map(|(column, _)| column) < cells.last().map(|(column, _)| column) {
                let text = "the row has more cells than the header; check that its columns have not slipped";
                self.draft.warnings.push(record.place.note(text));
            }
            self.draft.add_point(record)?;
        } else if looks_like_point() || has_other_separator() {
            let text = format!("{} is skipped: it does not fit a header with number, name and type", start());
            self.draft.warnings.push(record.place.note(text));
        } else {
            self.draft.skipped.push(record.place.note(start()));
        }
        Ok(())
    }

    fn refuse_tables_side_by_side(&self, place: &Place) -> Result<(), Error> {
        let is_doubled = |role| {
            let mut names: Vec<_> = self.columns.values().filter(|it| it.is(role)).map(|it| &it.written).collect();
            names.sort();
            names.windows(2).any(|pair| pair[0] == pair[1])
        };
        match Role::ESSENTIAL.into_iter().find(|role| is_doubled(*role)) {
            Some(role) => Err(place.note(format!("the header has the same {} column twice", role.label())).into()),
            None => Ok(()),
        }
    }
}

/// Whether a row has a column each for number, name and type.
pub(super) fn is_header(vocabulary: &Vocabulary, cells: &Cells) -> bool {
    let titles = cells.iter().map(|(_, text)| text.trim()).filter(|text| text.len() < 100 && integer(text).is_none());
    let words: Vec<_> = titles.map(|text| vocabulary.word(text)).filter(|it| it.is_any(&Role::ESSENTIAL)).collect();
    words.len() >= 3 && Role::ESSENTIAL.iter().all(|role| words.iter().any(|word| word.is(*role)))
}

/// Whether one piece of text is in truth a whole row of a tag list.
pub(super) fn is_row(vocabulary: &Vocabulary, text: &str) -> bool {
    let cells = || text.split([',', ';', '\t', '|']).map(|cell| cell.trim_matches([' ', '"']));
    cells().any(|cell| integer(cell).is_some()) && cells().any(|cell| vocabulary.data_type(cell).is_some())
}
