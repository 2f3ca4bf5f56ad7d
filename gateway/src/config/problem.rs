//! Turns what is wrong with a configuration into a message with file, line and cause.

use std::fmt::Display;
use std::path::Path;

use toml::de::{DeTable, DeValue};

/// Something wrong or doubtful in a configuration, and the key where it stands.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Problem {
    path: Vec<String>,
    message: String,
}

impl Problem {
    /// `path` leads to the key from the table being checked; an array entry is named by its index.
    pub fn at(path: &[&str], message: impl Display) -> Self {
        Self { path: path.iter().map(|key| (*key).to_owned()).collect(), message: message.to_string() }
    }

    /// The same problem as seen from an enclosing table.
    pub fn under(mut self, path: &[&str]) -> Self {
        self.path.splice(0..0, path.iter().map(|key| (*key).to_owned()));
        self
    }

    /// The same problem as seen from the top of the file, for the machine at `position`.
    pub fn of_machine(mut self, position: usize, name: &str) -> Self {
        self.message = format!("machine {name:?}: {}", self.message);
        self.under(&["machine", &position.to_string()])
    }
}

/// A configuration's text, for finding the line of a key.
pub struct Document<'a> {
    file: &'a Path,
    text: &'a str,
    line_ends: Vec<usize>,
    root: DeValue<'a>,
}

impl<'a> Document<'a> {
    pub fn new(file: &'a Path, text: &'a str) -> Self {
        let root = DeValue::Table(DeTable::parse_recoverable(text).0.into_inner());
        Self { file, text, line_ends: text.match_indices('\n').map(|(offset, _)| offset).collect(), root }
    }

    fn message(&self, offset: usize, message: &str) -> String {
        let line = self.line_ends.partition_point(|end| *end < offset) + 1;
        format!("{}:{line}: {message}", self.file.display())
    }

    /// Names the line of the deepest part of the problem's path that is in the file.
    pub fn describe(&self, problem: &Problem) -> String {
        let (mut value, mut offset) = (&self.root, 0);
        for key in &problem.path {
            let child = match value {
                DeValue::Table(table) => table.get(key.as_str()),
                DeValue::Array(array) => key.parse().ok().and_then(|index: usize| array.get(index)),
                _ => None,
            };
            let Some(child) = child else { break };
            (value, offset) = (child.get_ref(), child.span().start);
        }
        self.message(offset, &problem.message)
    }

    /// Describes bad syntax, a value of the wrong type, or an unknown key.
    pub fn describe_syntax(&self, error: &toml::de::Error) -> String {
        let (message, offset) = (error.message(), error.span().map_or(0, |span| span.start));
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

fn nearest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>, at_least: f64) -> Option<&'a str> {
    let given = given.to_lowercase();
    let scored =
        known.into_iter().map(|name| (strsim::normalized_damerau_levenshtein(&given, &name.to_lowercase()), name));
    scored.filter(|(score, _)| *score >= at_least).min_by(|a, b| b.0.total_cmp(&a.0)).map(|(_, name)| name)
}

/// Says that there is no such thing, and suggests a similar name if there is one.
pub fn no_such<'a>(kind: &str, given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    // Comparing is slow and a client chooses the name, so those that cannot be similar are left out first.
    let comparable = |name: &&str| name.len().max(given.len()) <= 2 * name.len().min(given.len()).min(64);
    let similar = nearest(given, known.into_iter().filter(comparable), 0.5);
    match similar {
        Some(name) => format!("there is no {kind} {given:?}; did you mean {name:?}?"),
        None if kind == "tag" && given.parse::<f64>().is_ok() => {
            format!("there is no tag {given:?}; give a tag by its name, and a number without quotes")
        }
        None => format!("there is no {kind} {given:?}"),
    }
}
