//! Turns what is wrong with a configuration into a message with file, line and cause.

use std::fmt::Display;
use std::path::Path;

use packgate_engine::nearest;
use toml::de::{DeTable, DeValue};

/// Something wrong or doubtful in a configuration, and the key where it stands.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Problem {
    path: Vec<String>,
    message: String,
    /// Where it is in the text, for one that was found while the text was being read. It then needs no path.
    offset: Option<usize>,
}

impl From<toml::de::Error> for Problem {
    fn from(error: toml::de::Error) -> Self {
        Self::at_offset(error.span().map_or(0, |span| span.start), error.message())
    }
}

impl Problem {
    /// `path` leads to the key from the table being checked; an array entry is named by its index.
    pub(crate) fn at(path: &[&str], message: impl Display) -> Self {
        Self { path: path.iter().map(|key| (*key).to_owned()).collect(), message: message.to_string(), offset: None }
    }

    pub(super) fn at_offset(offset: usize, message: impl Display) -> Self {
        Self { offset: Some(offset), ..Self::at(&[], message) }
    }

    /// The same problem as seen from an enclosing table.
    pub(crate) fn under(mut self, path: &[&str]) -> Self {
        self.path.splice(0..0, path.iter().map(|key| (*key).to_owned()));
        self
    }

    /// The same problem as seen from the top of the file, for the machine at `position`.
    pub(crate) fn of_machine(mut self, position: usize, name: &str) -> Self {
        if self.offset.is_none() {
            self.message = format!("machine {name:?}: {}", self.message);
        }
        self.under(&["machine", &position.to_string()])
    }
}

/// A configuration's text, for finding the line of a key.
pub(crate) struct Document<'a> {
    file: &'a Path,
    text: &'a str,
    line_ends: Vec<usize>,
    root: DeValue<'a>,
}

impl<'a> Document<'a> {
    pub(crate) fn new(file: &'a Path, text: &'a str) -> Self {
        let root = DeValue::Table(DeTable::parse_recoverable(text).0.into_inner());
        Self { file, text, line_ends: text.match_indices('\n').map(|(offset, _)| offset).collect(), root }
    }

    fn message(&self, offset: usize, message: &str) -> String {
        let line = self.line_ends.partition_point(|end| *end < offset) + 1;
        format!("{}:{line}: {message}", self.file.display())
    }

    /// Names the line of the deepest part of the problem's path that is in the file.
    pub(crate) fn describe(&self, problem: &Problem) -> String {
        if let Some(offset) = problem.offset {
            return self.describe_syntax(&problem.message, offset);
        }
        let mut value = &self.root;
        let mut offset = 0;
        for key in &problem.path {
            let child = match value {
                DeValue::Table(table) => table.get(key.as_str()),
                DeValue::Array(array) => key.parse().ok().and_then(|index: usize| array.get(index)),
                _ => None,
            };
            let Some(child) = child else { break };
            value = child.get_ref();
            offset = child.span().start;
        }
        self.message(offset, &problem.message)
    }

    /// Describes bad syntax, a value of the wrong type, or an unknown key.
    fn describe_syntax(&self, message: &str, offset: usize) -> String {
        let line = self.text.split('\n').nth(self.line_ends.partition_point(|end| *end < offset)).unwrap_or_default();
        let mut quoted = message.split('`').skip(1).step_by(2);
        let message = match quoted.next() {
            Some(given) if message.starts_with("unknown field") => match nearest(given, quoted, 0.0) {
                Some(key) => format!("unknown key `{given}`; the nearest valid key is `{key}`"),
                None => format!("unknown key `{given}`"),
            },
            Some(key) if message.starts_with("missing field") => format!("the key `{key}` is missing"),
            _ if message.contains("escape") || message.contains("unicode value") => {
                format!("{message}; write Windows paths with / or in 'single quotes'")
            }
            _ if line.contains(['\u{a0}', '“', '”', '„']) => {
                format!("{message}; the line holds a no-break space or typographic quotes, as pasted text often does")
            }
            _ => message.to_owned(),
        };
        self.message(offset, &message)
    }
}
