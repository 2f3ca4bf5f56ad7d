//! Tag lists in rows and columns, from CSV or from a sheet: finds the header and reads the rows under it.

use std::rc::Rc;

use super::draft::Draft;
use super::header::{Header, is_certain};
use super::outcome::{Error, Place, quote};
use super::record::{integer, tidy};
use super::scope::{Scope, modbus_heading};
use super::vocabulary::{Role, Vocabulary};

/// How many rows may stand between a header that is not certain and its first data point.
const MAX_WAITING_ROWS: usize = 1000;
/// After this many rows without a data point, only a certain header is still looked for.
const MAX_ROWS_BY_WORDS: usize = 10_000;

/// The cells of a row that are not empty, by column.
pub(super) type Cells = Vec<(usize, String)>;

/// Reads the rows of one sheet or file, top to bottom.
pub(super) struct Table<'a> {
    vocabulary: &'a Vocabulary<'a>,
    draft: &'a mut Draft,
    /// Without columns until a header is found.
    header: Header,
    section: Option<usize>,
    scope: Scope,
    /// What the name of the sheet and the rows above its first header say about Modbus.
    title: Option<Rc<str>>,
    /// Likewise for the next data point, if there were headings since the last one.
    heading: Option<Option<Rc<str>>>,
    candidate: Option<Candidate>,
    /// How many rows were read word by word since the last data point.
    rows_by_words: usize,
}

/// A row that has the words of a header. A title block may have them too, so it counts once a data point fits it.
struct Candidate {
    header: Header,
    place: Place,
    cells: Cells,
    rows_below: Vec<(Place, Cells)>,
}

impl<'a> Table<'a> {
    pub(super) fn new(vocabulary: &'a Vocabulary<'a>, draft: &'a mut Draft, sheet: &str) -> Self {
        Self {
            vocabulary,
            draft,
            header: Header::default(),
            section: None,
            scope: Scope::default(),
            title: modbus_heading(sheet, None),
            heading: None,
            candidate: None,
            rows_by_words: 0,
        }
    }

    pub(super) fn may_have_header(&self) -> bool {
        self.section.is_some() || self.candidate.is_some()
    }

    /// Returns whether there was a header.
    pub(super) fn finish(mut self) -> Result<bool, Error> {
        self.reject_candidate()?;
        Ok(self.section.is_some())
    }

    pub(super) fn add_row(&mut self, place: Place, mut cells: Cells) -> Result<(), Error> {
        cells.retain(|(_, text)| !text.trim().is_empty());
        if cells.is_empty() {
            return Ok(());
        }
        // A list may have several sections, each with a header and columns of its own.
        if is_certain(self.vocabulary, &cells) {
            self.reject_candidate()?;
            let header = self.as_header(&place, &cells);
            return self.start_section(header, &place);
        }
        let fits = |candidate: &mut Candidate| {
            let record = || candidate.header.record(self.vocabulary, place.clone(), &cells);
            candidate.header.has_type_in(self.vocabulary, &cells) && record().missing().is_empty()
        };
        if let Some(candidate) = self.candidate.take_if(fits) {
            self.start_section(candidate.header, &candidate.place)?;
            self.read_rows(candidate.rows_below)?;
        } else if self.header.has_type_in(self.vocabulary, &cells) {
            self.rows_by_words = 0;
        } else if self.rows_by_words < MAX_ROWS_BY_WORDS {
            self.rows_by_words += 1;
            let header = self.as_header(&place, &cells);
            if header.is_possible() {
                self.reject_candidate()?;
                self.candidate = Some(Candidate { header, place, cells, rows_below: Vec::new() });
                return Ok(());
            }
        }
        let Some(candidate) = &mut self.candidate else { return self.read_row(place, &cells) };
        candidate.rows_below.push((place, cells));
        if candidate.rows_below.len() > MAX_WAITING_ROWS { self.reject_candidate() } else { Ok(()) }
    }

    fn as_header(&mut self, place: &Place, cells: &Cells) -> Header {
        let header = Header::read(self.vocabulary, cells);
        self.draft.came_near(header.score(), || header.explain(place));
        header
    }

    fn start_section(&mut self, header: Header, place: &Place) -> Result<(), Error> {
        if let Some(role) = header.doubled() {
            return Err(place.note(format!("the header has the same {} column twice", role.label())).into());
        }
        let titles = header.columns.values().map(|word| word.written.clone()).collect();
        let next = self.draft.sections.len();
        let section = *self.draft.sections.entry(titles).or_insert(next);
        if header.missing().contains(&Role::Number) {
            self.draft.unnumbered_sections.entry(section).or_insert_with(|| place.clone());
        }
        self.section = Some(section);
        self.header = header;
        let heading = self.heading.take().unwrap_or_else(|| self.title.clone());
        self.start_scope(heading);
        Ok(())
    }

    fn start_scope(&mut self, modbus_heading: Option<Rc<str>>) {
        self.draft.scopes += 1;
        self.scope = Scope { index: self.draft.scopes, is_tag: false, modbus_heading };
    }

    fn note_heading(&mut self, cells: &Cells) {
        let text = cells.iter().take(4).map(|(_, text)| text.trim()).collect::<Vec<_>>().join(" ");
        if self.section.is_none() {
            self.title = modbus_heading(&text, self.title.take());
        } else {
            let earlier = self.heading.take().unwrap_or_else(|| self.title.clone());
            self.heading = Some(modbus_heading(&text, earlier));
        }
    }

    /// Whether a candidate heads a further table that has no tag numbers, so that the last header no longer holds.
    fn starts_other_table(&self, candidate: &Candidate) -> bool {
        let has_typed_row =
            |header: &Header| candidate.rows_below.iter().any(|(_, cells)| header.has_type_in(self.vocabulary, cells));
        let is_for_numbers = |column| self.header.columns.get(column).is_some_and(|word| word.is(Role::Number));
        let renames_numbers = candidate.cells.iter().any(|(column, _)| is_for_numbers(column));
        self.section.is_some()
            && candidate.cells.iter().all(|(_, text)| integer(text.trim()).is_none())
            && has_typed_row(&candidate.header)
            && (renames_numbers || !has_typed_row(&self.header))
    }

    fn reject_candidate(&mut self) -> Result<(), Error> {
        let Some(candidate) = self.candidate.take() else { return Ok(()) };
        if self.starts_other_table(&candidate) {
            self.start_section(candidate.header, &candidate.place)?;
        } else {
            self.read_row(candidate.place, &candidate.cells)?;
        }
        self.read_rows(candidate.rows_below)
    }

    fn read_rows(&mut self, rows: Vec<(Place, Cells)>) -> Result<(), Error> {
        rows.into_iter().try_for_each(|(place, cells)| self.read_row(place, &cells))
    }

    fn read_row(&mut self, place: Place, cells: &Cells) -> Result<(), Error> {
        let mut record = self.header.record(self.vocabulary, place, cells);
        record.section = self.section;
        let is_typed = || cells.iter().any(|(_, text)| self.vocabulary.data_type(text.trim()).is_some());
        let is_numbered = || cells.iter().any(|(_, text)| integer(text.trim()).is_some());
        let looks_like_point = || cells.len() > 2 && is_typed() && is_numbered();
        let has_other_separator = || cells.len() == 1 && is_row(self.vocabulary, &cells[0].1);
        let start = || quote(&tidy(&cells.iter().take(6).map(|(_, it)| it.as_str()).collect::<Vec<_>>().join(" | ")));
        // #N/A and #REF! are a spreadsheet's errors, not comments.
        let first = cells[0].1.trim();
        if first.starts_with('#') && integer(first).is_none() && !first.ends_with(['!', '?']) && first != "#N/A" {
            self.draft.skipped.push(record.place.note(format!("a comment: {}", start())));
            if cells.len() == 1 {
                self.note_heading(cells);
            }
        } else if record.missing().len() < 2 {
            // A heading about Modbus sets its rows apart even without a header of their own.
            if let Some(heading) = self.heading.take().filter(|it| it.is_some() != self.scope.modbus_heading.is_some())
            {
                self.start_scope(heading);
            }
            record.scope = self.scope.clone();
            if self.header.columns.last_key_value().map(|(column, _)| column) < cells.last().map(|(column, _)| column) {
                let text = "the row has more cells than the header; check that its columns have not slipped";
                self.draft.warnings.push(record.place.note(text));
            }
            self.draft.add_point(record)?;
        } else if looks_like_point() || has_other_separator() {
            let text = format!("{} is skipped: it does not fit a header with number, name and type", start());
            self.draft.warnings.push(record.place.note(text));
        } else {
            self.draft.skipped.push(record.place.note(start()));
            self.note_heading(cells);
        }
        Ok(())
    }
}

/// Whether one piece of text is in truth a whole row of a tag list.
pub(super) fn is_row(vocabulary: &Vocabulary, text: &str) -> bool {
    let cells = || text.split([',', ';', '\t', '|']).map(|cell| cell.trim_matches([' ', '"']));
    cells().any(|cell| integer(cell).is_some()) && cells().any(|cell| vocabulary.data_type(cell).is_some())
}
