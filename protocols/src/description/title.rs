//! Reads the title of a column word by word: "Weihenstephan Tag Number", "Datenpunktnummer", "plcVarName".

use serde::Deserialize;

use super::vocabulary::{self, Role, fold};

/// Longer texts are sentences.
pub(super) const MAX_TITLE: usize = 100;
/// The longest word of the vocabulary fits in this.
const MAX_WORD: usize = 20;

/// The ranks of a name or a type that comes after all that the vocabulary has as whole phrases.
const AFTER_PHRASES: usize = 4;
/// The rank of a number whose title does not say what it numbers.
pub(super) const UNCLEAR_NUMBER: usize = 3;

/// What one word says. The data file explains each.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Meaning {
    Number,
    Id,
    Address,
    Name,
    Type,
    Access,
    Unit,
    Scale,
    Category,
    Description,
    Standard,
    Point,
    Variable,
    Display,
    Filler,
    Row,
    Memory,
    Plc,
    Modbus,
    Hex,
    OtherSystem,
    Other,
    /// The vocabulary lacks the word.
    Unknown,
}

impl Meaning {
    /// Beside one of these, a number is no tag number.
    pub(super) const AGAINST_TAG_NUMBER: [Self; 7] =
        [Self::Row, Self::Memory, Self::Plc, Self::Modbus, Self::Hex, Self::OtherSystem, Self::Other];

    /// What a column with this word holds.
    fn role(self) -> Option<Role> {
        match self {
            Self::Number | Self::Id | Self::Address => Some(Role::Number),
            Self::Name => Some(Role::Name),
            Self::Type => Some(Role::Type),
            Self::Access => Some(Role::Access),
            Self::Unit => Some(Role::Unit),
            Self::Scale => Some(Role::Scale),
            Self::Category => Some(Role::Category),
            Self::Description => Some(Role::Description),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(super) struct Title {
    pub words: Vec<Meaning>,
    pub language: Option<&'static str>,
}

impl Title {
    pub(super) fn read(written: &str) -> Self {
        let mut title = Self::default();
        if written.len() >= MAX_TITLE {
            return title;
        }
        for word in split(written) {
            match (vocabulary::meaning(&word), vocabulary::language(&word)) {
                (Some(meaning), _) => title.words.push(meaning),
                (None, Some(language)) => title.language = Some(language),
                (None, None) => title.words.extend(compound(&word)),
            }
        }
        title
    }

    pub(super) fn has(&self, meaning: Meaning) -> bool {
        self.words.contains(&meaning)
    }

    pub(super) fn has_any(&self, meanings: &[Meaning]) -> bool {
        meanings.iter().any(|meaning| self.has(*meaning))
    }

    /// Whether each word is known and is about a data point.
    pub(super) fn is_plain(&self) -> bool {
        !self.has(Meaning::Unknown) && !self.has_any(&Meaning::AGAINST_TAG_NUMBER)
    }

    /// What the column may hold, with ranks as the vocabulary gives them.
    pub(super) fn roles(&self) -> Vec<(Role, usize)> {
        let mut held: Vec<_> = self.words.iter().filter_map(|word| word.role()).collect();
        held.sort();
        held.dedup();
        let is_point = self.has_any(&[Meaning::Point, Meaning::Variable]);
        let roles = match held[..] {
            // "Machine name" is about something else, but "Machine tag name" may not be.
            _ if self.has(Meaning::Other) && (!self.has(Meaning::Point) || held.is_empty()) => vec![],
            // Under "Variable ID" or "WS Datenpunkt", the values tell whether it is the number or the name.
            [Role::Number] if self.has(Meaning::Id) && is_point => vec![Role::Number, Role::Name],
            [] if is_point && !self.has(Meaning::Unknown) => vec![Role::Number, Role::Name],
            [] if self.has(Meaning::Standard) && self.is_plain() => vec![Role::Number],
            [Role::Name] if self.has(Meaning::Display) => vec![Role::DisplayName],
            [role] => vec![role],
            [Role::Name, Role::Type] => vec![Role::Type],
            [Role::Type, Role::Access] => vec![Role::Access],
            _ => vec![],
        };
        roles.into_iter().filter_map(|role| Some((role, self.rank(role)?))).collect()
    }

    fn rank(&self, role: Role) -> Option<usize> {
        match role {
            Role::Number => self.number_rank(),
            Role::Name | Role::Type if self.has(Meaning::Row) && !self.has(Meaning::Point) => None,
            Role::Name | Role::Type if self.has(Meaning::Display) => None,
            Role::Name | Role::Type => {
                let says_so = self.has_any(&[Meaning::Name, Meaning::Type]);
                let is_standard = says_so && self.has(Meaning::Standard) && self.is_plain();
                let doubts = usize::from(!says_so) + 2 * usize::from(!self.is_plain());
                Some(if is_standard { 0 } else { AFTER_PHRASES + doubts })
            }
            // "HMI access" and "Filling unit" are not about the data point as WS has it.
            _ => self.is_plain().then_some(AFTER_PHRASES),
        }
    }

    fn number_rank(&self) -> Option<usize> {
        let is_standard = self.has(Meaning::Standard);
        if self.has_any(&Meaning::AGAINST_TAG_NUMBER) {
            // "PLC tag number" and "WS tag number, line 1" may be right if there is nothing better.
            let is_address = self.has_any(&[Meaning::Memory, Meaning::Modbus, Meaning::Hex]);
            let may_be_right = self.has(Meaning::Point) && self.has(Meaning::Number) && !is_address;
            return may_be_right.then_some(if is_standard { 2 } else { UNCLEAR_NUMBER });
        }
        let is_tag_number = self.has(Meaning::Number) && (is_standard || self.has(Meaning::Point));
        Some(if is_tag_number && (is_standard || self.is_plain()) {
            0
        } else if is_standard && self.has_any(&[Meaning::Id, Meaning::Address, Meaning::Point]) {
            1
        } else if is_tag_number || is_standard || self.is_plain() && self.has_any(&[Meaning::Point, Meaning::Variable])
        {
            2
        } else {
            UNCLEAR_NUMBER
        })
    }
}

/// The [folded](fold) words of a text, also those of camel case: `WSTagNr` has three. Bare digits are left out.
fn split(text: &str) -> Vec<String> {
    let letters: Vec<char> = text.chars().collect();
    let mut spaced = String::new();
    for (index, &letter) in letters.iter().enumerate() {
        let before = index.checked_sub(1).map(|before| letters[before]);
        let after = letters.get(index + 1);
        let follows_lower = before.is_some_and(char::is_lowercase);
        let starts_word = letter.is_uppercase() && (follows_lower || after.is_some_and(|it| it.is_lowercase()));
        match letter {
            '#' | '№' => spaced.push_str(" no "),
            _ if starts_word => spaced.extend([' ', letter]),
            _ if letter.is_alphanumeric() || letter == '\u{308}' => spaced.push(letter),
            _ => spaced.push(' '),
        }
    }
    spaced.split_whitespace().filter(|word| word.contains(char::is_alphabetic)).map(fold).collect()
}

/// The parts of a word such as "zugriffsrecht". Of "ventilnummer" only the last part is known.
fn compound(word: &str) -> Vec<Meaning> {
    // The fewest known words that make up each start of the word.
    let mut starts: Vec<Option<Vec<Meaning>>> = vec![None; word.len() + 1];
    starts[0] = Some(Vec::new());
    for start in 0..word.len() {
        let Some(before) = starts[start].clone() else { continue };
        for end in start + 2..=word.len().min(start + MAX_WORD) {
            let Some(meaning) = word.get(start..end).and_then(vocabulary::meaning) else { continue };
            // German joins words with these letters.
            let joints = ["", "s", "n", "en", "es"].into_iter().filter(|joint| joint.is_empty() || end - start > 3);
            for joint in joints.filter(|joint| word[end..].starts_with(joint)) {
                let parts = &mut starts[end + joint.len()];
                if parts.as_ref().is_none_or(|parts| parts.len() > before.len() + 1) {
                    *parts = Some([&before[..], &[meaning]].concat());
                }
            }
        }
    }
    starts.pop().flatten().unwrap_or_else(|| {
        let endings = (word.len().saturating_sub(MAX_WORD)..word.len()).filter_map(|start| word.get(start..));
        let last = endings.filter(|it| it.len() > 3 || ["nr", "typ"].contains(it)).find_map(vocabulary::meaning);
        [Meaning::Unknown].into_iter().chain(last).collect()
    })
}
