//! The rows that a workbook hides or filters out. They are read like any other, so whoever looks for them is told.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io::{self, BufReader, Cursor};

use quick_xml::XmlVersion;
use quick_xml::events::{BytesStart, Event};
use zip::ZipArchive;

use super::outcome::{Error, Loaded, Note, Place, some_of};

/// The parts of a workbook that hold its sheets. The crate that reads the cells does not tell which rows are hidden.
pub(super) struct Sheets<'a> {
    archive: ZipArchive<Cursor<&'a [u8]>>,
    /// By the name of the sheet.
    parts: HashMap<String, String>,
}

impl<'a> Sheets<'a> {
    pub(super) fn open(bytes: &'a [u8]) -> io::Result<Self> {
        let mut sheets = Self { archive: ZipArchive::new(Cursor::new(bytes))?, parts: HashMap::new() };
        let mut targets = HashMap::new();
        sheets.visit("_rels/workbook.xml.rels", "Relationship", |it| {
            targets.extend(attribute(it, "Id").zip(attribute(it, "Target")));
        })?;
        let mut parts = HashMap::new();
        sheets.visit("workbook.xml", "sheet", |it| {
            parts.extend(attribute(it, "name").zip(attribute(it, "id").and_then(|id| targets.remove(&id))));
        })?;
        Ok(Self { parts, ..sheets })
    }

    /// Counted from 1.
    pub(super) fn hidden_lines(&mut self, sheet: &str) -> io::Result<HashSet<usize>> {
        let mut lines = HashSet::new();
        let Some(part) = self.parts.get(sheet).cloned() else { return Ok(lines) };
        let mut line = 0_usize;
        self.visit(&part, "row", |row| {
            line = attribute(row, "r").and_then(|number| number.parse().ok()).unwrap_or(line.saturating_add(1));
            let is_hidden = attribute(row, "hidden").is_some_and(|flag| flag == "1" || flag == "true");
            let has_no_height = attribute(row, "ht").is_some_and(|height| height.parse() == Ok(0.0));
            if is_hidden || has_no_height {
                lines.insert(line);
            }
        })?;
        Ok(lines)
    }

    /// Calls `found` for each element of this name in a part, whose path starts at the root or the workbook's folder.
    fn visit(&mut self, path: &str, element: &str, mut found: impl FnMut(&BytesStart)) -> io::Result<()> {
        let path = path.strip_prefix('/').map_or_else(|| format!("xl/{path}"), str::to_owned);
        let is_wanted = |name: &str| name.replace('\\', "/").eq_ignore_ascii_case(&path);
        let index = self.archive.file_names().position(|name| name.is_ok_and(|name| is_wanted(&name)));
        let Some(index) = index else { return Ok(()) };
        let mut reader = quick_xml::Reader::from_reader(BufReader::new(self.archive.by_index(index)?));
        let mut buffer = Vec::new();
        loop {
            match reader.read_event_into(&mut buffer) {
                Ok(Event::Start(start) | Event::Empty(start)) if start.local_name().as_ref() == element => {
                    found(&start)
                }
                // Whether the part is damaged is for the reader of the cells to say.
                Ok(Event::Eof) | Err(_) => return Ok(()),
                Ok(_) => {}
            }
            buffer.clear();
        }
    }
}

fn attribute(element: &BytesStart, name: &str) -> Option<String> {
    let found = element.attributes().with_checks(false).flatten().find(|it| it.key.local_name().as_ref() == name)?;
    Some(found.normalized_value(XmlVersion::Implicit1_0).ok()?.into_owned())
}

/// The hidden rows that are not empty.
#[derive(Default)]
pub(super) struct HiddenRows(BTreeSet<Place>);

impl HiddenRows {
    pub(super) fn add(&mut self, place: Place) {
        self.0.insert(place);
    }

    /// Adds to what reading the workbook gave which of its rows are hidden.
    pub(super) fn name_in(&self, mut outcome: Result<Loaded, Error>) -> Result<Loaded, Error> {
        match &mut outcome {
            Ok(loaded) => {
                self.mark(&mut loaded.warnings);
                loaded.warnings.extend(by_sheet(loaded.places.iter().filter(|place| self.0.contains(place))));
            }
            Err(error) => {
                self.mark(&mut error.faults);
                // A fault may be about two rows, of which the other one is hidden.
                error.faults.extend(by_sheet(self.0.iter()));
            }
        }
        outcome
    }

    fn mark(&self, notes: &mut [Note]) {
        for note in notes.iter_mut().filter(|note| note.place.as_ref().is_some_and(|place| self.0.contains(place))) {
            note.text.push_str(" (this row is hidden)");
        }
    }
}

fn by_sheet<'a>(places: impl Iterator<Item = &'a Place>) -> Vec<Note> {
    let places: Vec<_> = places.collect();
    let note = |rows: &[&Place]| match rows {
        [row] => row.note("the row is hidden or filtered out, but is read; delete it if it does not apply"),
        _ => {
            let lines = some_of(rows.iter().map(|row| row.line.to_string()));
            rows[0]
                .note(format!("rows {lines} are hidden or filtered out, but are read; delete those that do not apply"))
        }
    };
    places.chunk_by(|a, b| a.sheet == b.sheet).map(note).collect()
}
