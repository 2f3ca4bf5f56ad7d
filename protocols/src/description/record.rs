//! An XML element or a table row as a set of named fields, and the choice among fields that could mean the same.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::Texts;
use super::outcome::{Place, quote};
use super::scope::Scope;
use super::vocabulary::{Role, Vocabulary, Word, fold};
use crate::{DataType, TagNumber};

/// What the values of a data point mean.
pub(super) type ValueTable = BTreeMap<i64, Texts>;

#[derive(Debug, Clone)]
pub(super) struct Field {
    pub word: Rc<Word>,
    pub value: String,
    pub language: Option<String>,
}

impl Field {
    /// As messages show it.
    pub(super) fn shown(&self) -> String {
        format!("{} = {}", self.word.written.escape_debug(), quote(&self.value))
    }
}

#[derive(Debug, Clone)]
pub(super) struct Record {
    pub place: Place,
    pub fields: Vec<Field>,
    pub values: ValueTable,
    /// Records under equal headers share a section. XML elements have none.
    pub section: Option<usize>,
    pub scope: Scope,
}

impl Record {
    /// More fields than any data point has; it bounds the work on elements that are something else.
    const MAX_FIELDS: usize = 512;

    pub(super) fn new(place: Place) -> Self {
        Self { place, fields: Vec::new(), values: ValueTable::new(), section: None, scope: Scope::default() }
    }

    /// Adds a field, unless it is empty or holds a dash for "none", or a word for that in place of a number.
    pub(super) fn add(&mut self, word: &Rc<Word>, value: &str, language: Option<&str>) {
        let value = tidy(value);
        let is_none = matches!(value.as_str(), "" | "-" | "--" | "–" | "—")
            || word.is(Role::Number) && !word.is(Role::Name) && is_placeholder(&value);
        if !is_none && self.fields.len() < Self::MAX_FIELDS {
            let language = language.or(word.language).map(str::to_owned);
            self.fields.push(Field { word: word.clone(), value, language });
        }
    }

    /// The fields that could have `role`, the surest first.
    pub(super) fn all(&self, role: Role) -> Vec<&Field> {
        // "Tag" and "ID" head names in one file and numbers in the next, so the value decides.
        let fits = |field: &Field| match role {
            Role::Number => !field.word.is(Role::Name) || integer(&field.value).is_some(),
            Role::Name => !field.word.is(Role::Number) || integer(&field.value).is_none(),
            _ => true,
        };
        let mut fields: Vec<_> = self.fields.iter().filter(|field| field.word.is(role) && fits(field)).collect();
        // Where "Name" is for people and "Symbol" holds WS_Cur_State, the standard's name is the name.
        let is_label = |field: &Field| (!field.value.starts_with("WS_"), field.language.is_some());
        fields.sort_by_key(|field| ((role == Role::Name).then(|| is_label(field)), field.word.rank(role)));
        fields
    }

    pub(super) fn first(&self, role: Role) -> Option<&Field> {
        self.all(role).first().copied()
    }

    pub(super) fn text(&self, role: Role) -> Option<&str> {
        self.first(role).map(|field| field.value.as_str())
    }

    /// Which of number, name and type it lacks.
    pub(super) fn missing(&self) -> Vec<Role> {
        Role::ESSENTIAL.into_iter().filter(|role| self.first(*role).is_none()).collect()
    }

    /// The known types among the surest type fields. A less sure field never stands in for one that is unknown.
    pub(super) fn types(&self, vocabulary: &Vocabulary) -> Vec<(&Field, DataType)> {
        let fields = self.all(Role::Type);
        let surest = fields.first().and_then(|field| field.word.rank(Role::Type));
        let fields = fields.into_iter().filter(|field| field.word.rank(Role::Type) == surest);
        fields.filter_map(|field| Some((field, vocabulary.data_type(&field.value)?))).collect()
    }

    /// The surest number, for things that only refer to a data point.
    pub(super) fn number(&self) -> Option<TagNumber> {
        self.all(Role::Number).iter().find_map(|field| tag_number(&field.value))
    }
}

/// What people write where there is no number, or none yet: `n/a`, `tbd`, `?`.
fn is_placeholder(value: &str) -> bool {
    const WORDS: &str = "na nv ka tbd tba tbc todo none open unknown spare reserve reserved free unused notused \
                         notavailable kein keine offen unbekannt frei entfaellt folgt";
    if value.contains(|c: char| c.is_ascii_digit()) {
        return false;
    }
    let folded = fold(value);
    folded.chars().all(|letter| letter == 'x') || WORDS.split(' ').any(|word| word == folded)
}

/// The texts of `fields` by language; the first in each language wins.
pub(super) fn texts<'a>(fields: impl IntoIterator<Item = &'a Field>) -> Texts {
    let mut texts = Texts::default();
    for field in fields {
        add_text(&mut texts, field.language.as_deref().unwrap_or_default(), &field.value);
    }
    texts
}

/// Adds the languages that `texts` lacks.
pub(super) fn merge_texts(texts: &mut Texts, more: &Texts) {
    more.iter().for_each(|(language, text)| add_text(texts, language, text));
}

fn add_text(texts: &mut Texts, language: &str, text: &str) {
    const MAX_LANGUAGES: usize = 64;
    if texts.iter().count() < MAX_LANGUAGES && texts.iter().all(|(known, _)| known != language) {
        texts.set(language, text);
    }
}

/// One line with single spaces, without the invisible characters that pasting leaves behind.
pub(super) fn tidy(text: &str) -> String {
    let mut tidied = text.split_whitespace().collect::<Vec<_>>().join(" ");
    tidied.retain(|c| {
        !c.is_control() && !matches!(c, '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2060}' | '\u{feff}')
    });
    if tidied.starts_with(' ') || tidied.ends_with(' ') { tidied.trim().to_owned() } else { tidied }
}

/// A whole number as PLC tools and spreadsheets write it. Leading zeros never mean octal.
pub(super) fn integer(text: &str) -> Option<i64> {
    // The two ways of keeping leading zeros in a spreadsheet: '00300 and ="00300".
    let text = text.trim_start_matches(['\'', '=']).trim_matches('"');
    if let Some(hex) = ["0x", "0X", "16#", "#x"].iter().find_map(|prefix| text.strip_prefix(prefix)) {
        return i64::from_str_radix(hex, 16).ok();
    }
    if let Some((thousands, rest)) = grouped(text) {
        return Some(thousands * 1000 + rest);
    }
    match text.split_once(['.', ',']) {
        Some((whole, "0" | "00")) => whole.parse().ok(),
        _ => text.parse().ok(),
    }
}

/// The two parts of a number with a thousands separator, such as `50.005`.
pub(super) fn grouped(text: &str) -> Option<(i64, i64)> {
    let (thousands, rest) = text.split_once(['.', ',', ' ', '\'', '’'])?;
    let digits = |part: &str| part.parse::<u16>().ok().filter(|_| !part.starts_with('+')).map(i64::from);
    (thousands.len() <= 3 && rest.len() == 3).then_some((digits(thousands)?, digits(rest)?))
}

pub(super) fn tag_number(text: &str) -> Option<TagNumber> {
    integer(text)?.try_into().ok().map(TagNumber)
}
