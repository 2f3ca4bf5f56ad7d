//! What the names in a description mean: `data/vocabulary.toml`, and a machine's own [`Layout`] on top of it.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::LazyLock;

use serde::Deserialize;

use super::carried::Carrier;
use super::title::{Meaning, Title};
use crate::{Access, Category, DataType};

/// The names that a description uses, where the vocabulary misses them or finds more than one.
///
/// Each is an attribute, a child element or a column, and replaces the vocabulary's names for that field.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Layout {
    /// The XML element that is a data point; no other is then taken for one.
    pub element: Option<String>,
    /// The one sheet of a workbook to read.
    pub sheet: Option<String>,
    /// Holds the tag number.
    pub number: Option<String>,
    /// Holds the name.
    pub name: Option<String>,
    /// Holds the data type.
    #[serde(rename = "type")]
    pub data_type: Option<String>,
    /// Holds the access level.
    pub access: Option<String>,
    /// Holds the unit.
    pub unit: Option<String>,
    /// Holds the display name.
    pub display_name: Option<String>,
    /// Holds the description.
    pub description: Option<String>,
    /// Further spellings of data types.
    pub types: BTreeMap<String, DataType>,
    /// Further spellings of access levels.
    pub access_levels: BTreeMap<String, Access>,
}

impl Layout {
    /// The fields that are named.
    pub(super) fn fields(&self) -> impl Iterator<Item = (Role, &str)> {
        [
            (Role::Number, &self.number),
            (Role::Name, &self.name),
            (Role::Type, &self.data_type),
            (Role::Access, &self.access),
            (Role::Unit, &self.unit),
            (Role::DisplayName, &self.display_name),
            (Role::Description, &self.description),
        ]
        .into_iter()
        .filter_map(|(role, name)| Some((role, name.as_deref()?)))
    }
}

/// What a name can stand for. The data file explains each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Role {
    Number,
    Name,
    Type,
    Access,
    Writable,
    ReadOnly,
    Guessed,
    Unit,
    Scale,
    Category,
    DisplayName,
    Description,
    Language,
    Key,
    Content,
    Table,
    Entries,
    Entry,
    Code,
    Bit,
    List,
    ListNumber,
    Member,
    Position,
    Point,
    Machine,
    MachineName,
    Manufacturer,
    Serial,
    Profile,
    WsVersion,
    Connection,
    Host,
    Address,
    Port,
}

impl Role {
    /// What makes a data point.
    pub(super) const ESSENTIAL: [Self; 3] = [Self::Number, Self::Name, Self::Type];

    /// What a column of a tag list can be.
    const OF_COLUMNS: [Self; 12] = [
        Self::Number,
        Self::Name,
        Self::Type,
        Self::Access,
        Self::Writable,
        Self::ReadOnly,
        Self::Guessed,
        Self::Unit,
        Self::Scale,
        Self::Category,
        Self::DisplayName,
        Self::Description,
    ];

    /// As messages and [`Layout`] spell it.
    pub(super) fn label(self) -> String {
        match self {
            Self::DisplayName => "display_name".to_owned(),
            Self::ReadOnly => "read_only".to_owned(),
            _ => format!("{self:?}").to_lowercase(),
        }
    }
}

/// How the roles of a name were found.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    /// The vocabulary or the layout has the whole name.
    Phrase,
    /// From the single words in it.
    Words,
    /// It stands for a number inside another field.
    Carried(Carrier),
}

/// The name of an attribute, element or column, looked up.
#[derive(Debug, Clone)]
pub(super) struct Word {
    pub written: String,
    /// The language that the name itself gives, as in `Description_EN`.
    pub language: Option<&'static str>,
    pub origin: Origin,
    /// With a rank each: 0 is the surest.
    pub roles: Vec<(Role, usize)>,
}

impl Word {
    pub(super) fn is_carried(&self) -> bool {
        matches!(self.origin, Origin::Carried(_))
    }

    pub(super) fn rank(&self, role: Role) -> Option<usize> {
        self.roles.iter().find(|(known, _)| *known == role).map(|(_, rank)| *rank)
    }

    pub(super) fn is(&self, role: Role) -> bool {
        self.rank(role).is_some()
    }

    pub(super) fn is_any(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| self.is(*role))
    }
}

/// A table of the data file, turned round: from each spelling to its meaning.
#[derive(Deserialize)]
#[serde(from = "HashMap<T, Vec<String>>", bound = "T: Deserialize<'de> + Clone + Eq + std::hash::Hash")]
struct Spellings<T>(HashMap<String, T>);

impl<T: Clone> From<HashMap<T, Vec<String>>> for Spellings<T> {
    fn from(table: HashMap<T, Vec<String>>) -> Self {
        Self(table.iter().flat_map(|(meaning, words)| words.iter().map(|word| (fold(word), meaning.clone()))).collect())
    }
}

impl<T> Spellings<T> {
    fn get(&self, text: &str) -> Option<&T> {
        self.0.get(&fold(text))
    }
}

#[derive(Deserialize)]
#[serde(from = "BTreeMap<Role, Vec<Vec<String>>>")]
struct Names(HashMap<String, Vec<(Role, usize)>>);

impl From<BTreeMap<Role, Vec<Vec<String>>>> for Names {
    fn from(table: BTreeMap<Role, Vec<Vec<String>>>) -> Self {
        let mut names = HashMap::<_, Vec<_>>::new();
        for (role, groups) in table {
            for (rank, group) in groups.iter().enumerate() {
                group.iter().for_each(|name| names.entry(fold(name)).or_default().push((role, rank)));
            }
        }
        Self(names)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Tables {
    other_types: Vec<String>,
    names: Names,
    words: Spellings<Meaning>,
    types: Spellings<DataType>,
    access: Spellings<Access>,
    flags: Spellings<String>,
    categories: Spellings<Category>,
    languages: Spellings<String>,
}

static TABLES: LazyLock<Tables> =
    LazyLock::new(|| toml::from_str(include_str!("../../data/vocabulary.toml")).expect("the vocabulary is valid"));

/// Drops what does not count in a name: letter case, spaces, punctuation and the spelling of umlauts.
pub(super) fn fold(text: &str) -> String {
    let mut folded = String::with_capacity(text.len());
    for letter in text.chars().flat_map(char::to_lowercase) {
        match letter {
            'ä' => folded.push_str("ae"),
            'ö' => folded.push_str("oe"),
            'ü' => folded.push_str("ue"),
            'ß' => folded.push_str("ss"),
            // macOS writes an umlaut as a letter and a mark.
            '\u{308}' => folded.push('e'),
            '#' => folded.push_str("no"),
            _ if letter.is_alphanumeric() => folded.push(letter),
            _ => {}
        }
    }
    folded
}

/// The code of a language that the vocabulary knows.
pub(super) fn language(text: &str) -> Option<&'static str> {
    TABLES.languages.get(text).map(String::as_str)
}

/// What a single [folded](fold) word of a title says.
pub(super) fn meaning(word: &str) -> Option<Meaning> {
    TABLES.words.0.get(word).copied()
}

pub(super) fn category(text: &str) -> Option<Category> {
    TABLES.categories.get(text).copied()
}

pub(super) fn flag(text: &str) -> Option<bool> {
    TABLES.flags.get(text).map(|meaning| meaning == "yes")
}

/// The vocabulary as it applies to one description.
pub(super) struct Vocabulary<'a> {
    pub layout: &'a Layout,
    /// Whether [`Self::word`] also takes a name of which it knows every single word.
    reads_words: bool,
    /// A description uses few names many times over.
    seen: RefCell<HashMap<String, Rc<Word>>>,
}

impl<'a> Vocabulary<'a> {
    pub(super) fn new(layout: &'a Layout) -> Self {
        Self { layout, reads_words: false, seen: RefCell::default() }
    }

    pub(super) fn reading_words(layout: &'a Layout) -> Self {
        Self { reads_words: true, ..Self::new(layout) }
    }

    /// Like [`Self::word`], but a title that the vocabulary lacks is read word by word.
    pub(super) fn column(&self, written: &str) -> Word {
        let mut word = Word::clone(&self.word(written));
        if !word.is_any(&Role::OF_COLUMNS) {
            self.add_roles(&mut word, &Title::read(written));
        }
        word
    }

    fn add_roles(&self, word: &mut Word, title: &Title) {
        word.roles.extend(title.roles().into_iter().filter(|(role, _)| !self.is_replaced(*role)));
        word.language = title.language;
        word.origin = Origin::Words;
    }

    /// Whether the layout names the one field that has this role.
    pub(super) fn is_replaced(&self, role: Role) -> bool {
        match role {
            Role::Point => self.layout.element.is_some(),
            _ => self.layout.fields().any(|(named, _)| named == role),
        }
    }

    pub(super) fn word(&self, written: &str) -> Rc<Word> {
        if let Some(word) = self.seen.borrow().get(written) {
            return word.clone();
        }
        let word = Rc::new(self.look_up(written));
        let mut seen = self.seen.borrow_mut();
        if seen.len() < 1024 {
            seen.insert(written.to_owned(), word.clone());
        }
        word
    }

    /// A name for a field that the file implies without naming it.
    pub(super) fn implied(&self, role: Role, how: &str) -> Rc<Word> {
        Rc::new(Word { written: how.to_owned(), language: None, origin: Origin::Phrase, roles: vec![(role, 0)] })
    }

    fn look_up(&self, written: &str) -> Word {
        let folded = fold(written);
        let named = |name: &str| fold(name.rsplit(':').next().unwrap_or(name)) == folded || fold(name) == folded;
        let mut word = Word { written: written.to_owned(), language: None, origin: Origin::Phrase, roles: Vec::new() };
        word.roles.extend(self.layout.fields().filter(|(_, name)| named(name)).map(|(role, _)| (role, 0)));
        if self.layout.element.as_deref().is_some_and(named) {
            word.roles.push((Role::Point, 0));
        }
        if word.roles.is_empty() {
            let names = &TABLES.names.0;
            let in_language = || {
                (folded.len().saturating_sub(12)..folded.len()).find_map(|at| {
                    let (stem, ending) = folded.split_at_checked(at)?;
                    let texts = [Role::Name, Role::DisplayName, Role::Description];
                    let roles = names.get(stem).filter(|roles| roles.iter().any(|(role, _)| texts.contains(role)))?;
                    Some((roles, Some(language(ending)?)))
                })
            };
            // Headers such as "Tag No. (dec)" and "Datentyp / Data type".
            let parts = written.split(['(', '[', '/', '\n']).take(2);
            // Under "Tag No. (hex)", 0100 would be misread as decimal.
            let in_part = || parts.filter(|_| !folded.contains("hex")).find_map(|part| names.get(&fold(part)));
            let found = names.get(&folded).map(|roles| (roles, None));
            if let Some((roles, language)) = found.or_else(in_language).or_else(|| Some((in_part()?, None))) {
                word.roles.extend(roles.iter().filter(|(role, _)| !self.is_replaced(*role)));
                word.language = language;
            } else if self.reads_words {
                let title = Title::read(written);
                if title.is_plain() {
                    self.add_roles(&mut word, &title);
                }
            }
        }
        word
    }

    pub(super) fn data_type(&self, text: &str) -> Option<DataType> {
        let known = |text: &str| own(&self.layout.types, text).or_else(|| TABLES.types.get(text).copied());
        let text = text.strip_prefix("xs:").or_else(|| text.strip_prefix("xsd:")).unwrap_or(text);
        match text.split_once(['[', '(']) {
            // WString[20] gives a length, but REAL[20] is an array.
            Some((stem, _)) => own(&self.layout.types, text).or(known(stem).filter(|it| *it == DataType::String16)),
            None => known(text),
        }
    }

    /// Whether the text names a type, even one that WS does not have.
    pub(super) fn is_type(&self, text: &str) -> bool {
        self.data_type(text).is_some() || TABLES.other_types.contains(&fold(text))
    }

    pub(super) fn access(&self, text: &str) -> Option<Access> {
        own(&self.layout.access_levels, text).or_else(|| TABLES.access.get(text).copied())
    }
}

fn own<T: Copy>(spellings: &BTreeMap<String, T>, text: &str) -> Option<T> {
    spellings.iter().find(|(spelling, _)| fold(spelling) == fold(text)).map(|(_, meaning)| *meaning)
}
