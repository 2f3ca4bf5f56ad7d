//! What reading a description yields: the model and an account of how it was read, or an error.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use super::Description;

/// A description, and how it was understood.
#[derive(Debug, Clone, Default)]
pub struct Loaded {
    /// What the file describes.
    pub description: Description,
    /// The file that was read, whose letter case may differ from the one asked for.
    pub file: Option<PathBuf>,
    /// What may have been misread or lost.
    pub warnings: Vec<Note>,
    /// What was passed over because it is no data point, such as a title.
    pub skipped: Vec<Note>,
    /// Where each of the description's data points stands.
    pub places: Vec<Place>,
    /// Each field of the data points, such as `number`, with the name that the file has for it.
    pub fields: Vec<(String, String)>,
    /// The attributes, elements and columns of data points that were not used.
    pub unused_fields: BTreeSet<String>,
}

/// A line of a text file, or a row of a sheet.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    /// The sheet, in a workbook.
    pub sheet: Option<Arc<str>>,
    /// Counted from 1.
    pub line: usize,
}

impl Place {
    pub(super) fn line(line: usize) -> Self {
        Self { sheet: None, line }
    }

    pub(super) fn note(&self, text: impl Into<String>) -> Note {
        Note { place: Some(self.clone()), text: text.into() }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.sheet {
            Some(sheet) => write!(f, "sheet {sheet:?}, row {}", self.line),
            None => write!(f, "line {}", self.line),
        }
    }
}

/// A remark about a description.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Note {
    /// What it is about, unless that is the whole file.
    pub place: Option<Place>,
    /// The remark.
    pub text: String,
}

impl Note {
    pub(super) fn general(text: impl Into<String>) -> Self {
        Self { place: None, text: text.into() }
    }
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.place {
            Some(place) => write!(f, "{place}: {}", self.text),
            None => f.write_str(&self.text),
        }
    }
}

/// Notes of one kind. A file with a million faults keeps the first and counts the rest.
#[derive(Default)]
pub(super) struct Notes {
    kept: Vec<Note>,
    dropped: usize,
}

impl Notes {
    pub(super) fn push(&mut self, note: Note) {
        if self.kept.len() < 200 { self.kept.push(note) } else { self.dropped += 1 }
    }

    pub(super) fn finish(mut self) -> Vec<Note> {
        self.kept.sort_by(|a, b| a.place.cmp(&b.place));
        if self.dropped > 0 {
            self.kept.push(Note::general(format!("and {} more", self.dropped)));
        }
        self.kept
    }
}

/// Why a description cannot be used: one line for each fault, with file, line and cause.
#[derive(Debug, Clone, thiserror::Error)]
pub struct Error {
    pub(super) file: Option<PathBuf>,
    pub(super) faults: Vec<Note>,
}

impl Error {
    pub(super) fn general(text: impl ToString) -> Self {
        Note::general(text.to_string()).into()
    }
}

impl From<Note> for Error {
    fn from(fault: Note) -> Self {
        Self { file: None, faults: vec![fault] }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 20;
        let file = self.file.as_ref().map(|file| format!("{}: ", file.display())).unwrap_or_default();
        let lines: Vec<_> = self.faults.iter().take(SHOWN).map(|fault| format!("{file}{fault}")).collect();
        f.write_str(&lines.join("\n"))?;
        if self.faults.len() > SHOWN { write!(f, "\n{file}more faults follow") } else { Ok(()) }
    }
}

/// Text from a file, fit for a message: quoted, escaped and short.
pub(super) fn quote(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The first few of many things, for a message.
pub(super) fn some_of(things: impl IntoIterator<Item = String>) -> String {
    let mut things = things.into_iter();
    let shown = things.by_ref().take(12).collect::<Vec<_>>().join(", ");
    match things.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
