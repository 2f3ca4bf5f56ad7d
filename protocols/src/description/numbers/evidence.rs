//! What the title and the values of a column say about whether it holds tag numbers.

use std::collections::BTreeSet;
use std::fmt;
use std::rc::Rc;

use super::spread::Spread;
use crate::TagNumber;
use crate::description::carried::{Carrier, has_vendor_prefix, is_padded};
use crate::description::outcome::quote;
use crate::description::record::{Field, integer};
use crate::description::scope::Scope;
use crate::description::standard;
use crate::description::title::{Meaning, Title, UNCLEAR_NUMBER};
use crate::description::vocabulary::{Origin, Role, Word};

/// Row numbers and offsets meet the standard numbers 0 and 1 by chance.
const FIRST_TELLING_NUMBER: u16 = 2;

/// Under a vague title, "Address" may as well hold DB10.DBD4, and "Plant tag number" TT-101.
pub(super) fn may_hold_text(word: &Word) -> bool {
    word.origin == Origin::Words || word.rank(Role::Number).is_none_or(|rank| rank > 1)
}

/// What else the numbers of a column may be.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Doubt {
    Rows,
    Offsets,
    Registers,
    /// With the heading or name that speaks of Modbus.
    UnderModbus(Rc<str>),
    /// They stand in a sentence that may be about another tag.
    InSentence,
    /// A standard name, and the number that the standard has for it.
    NotStandard(String, TagNumber),
    NotInNames,
    /// Nothing speaks against them, but the title does not say enough.
    Unproven,
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rows => f.write_str("may only count the entries, as row numbers do"),
            Self::Offsets => f.write_str("may hold byte offsets in the PLC or Modbus registers"),
            Self::Registers => f.write_str("may hold Modbus registers"),
            Self::UnderModbus(heading) => {
                write!(f, "may hold Modbus registers, since it stands under {}", quote(heading))
            }
            Self::InSentence => f.write_str("may speak of another data point, or of a tag in the plant"),
            Self::NotStandard(name, number) => write!(
                f,
                "may hold row numbers, byte offsets or Modbus registers: the standard number of {} is {number}",
                quote(name)
            ),
            Self::NotInNames => f.write_str("differs from the numbers in the names"),
            Self::Unproven => {
                f.write_str("may hold other numbers, such as row numbers, byte offsets or Modbus registers")
            }
        }
    }
}

/// How far a column is trusted, the best first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Trust {
    /// Its title says that it is the tag number.
    Explicit,
    /// The standard names in it have their standard numbers.
    Confirmed,
    Plausible,
    /// Numbers in names or comments.
    Carried,
    Doubted,
    /// It goes 1, 2, 3…
    Counting,
    /// A number in a few of the names or comments, or text in place of numbers.
    Stray,
}

#[derive(Debug)]
pub(super) struct Verdict {
    pub trust: Trust,
    pub doubt: Option<Doubt>,
    /// Whether it writes its numbers with five digits.
    pub is_padded: bool,
}

/// How often the numbers of a column are the expected ones.
#[derive(Default)]
struct Tally {
    equal: usize,
    different: usize,
}

impl Tally {
    fn add(&mut self, is_equal: bool) {
        if is_equal { self.equal += 1 } else { self.different += 1 }
    }
}

pub(super) struct Evidence<'a> {
    pub word: &'a Word,
    values: Vec<i64>,
    with_standard: Tally,
    /// The values that are the standard numbers of their names.
    borne_out: BTreeSet<i64>,
    first_not_standard: Option<Doubt>,
    with_names: Tally,
    has_padded: bool,
    /// Whether a number is written as byte and bit: 4.0.
    has_bit_part: bool,
    has_vendor_name: bool,
}

impl<'a> Evidence<'a> {
    pub(super) fn new(word: &'a Word) -> Self {
        Self {
            word,
            values: Vec::new(),
            with_standard: Tally::default(),
            borne_out: BTreeSet::new(),
            first_not_standard: None,
            with_names: Tally::default(),
            has_padded: false,
            has_bit_part: false,
            has_vendor_name: false,
        }
    }

    /// `in_name` is the number that the name carries.
    pub(super) fn add(&mut self, field: &Field, name: &str, in_name: Option<&Field>) {
        let Some(value) = integer(&field.value) else { return };
        self.values.push(value);
        self.has_padded |= is_padded(&field.value);
        self.has_bit_part |= field.value.ends_with(".0") || field.value.ends_with(",0");
        self.has_vendor_name |= has_vendor_prefix(name);
        let usual = standard::numbers_of(name);
        let is_usual = usual.iter().any(|number| i64::from(number.0) == value);
        self.borne_out.extend(is_usual.then_some(value));
        if let Some(first) = usual.first().filter(|first| first.0 >= FIRST_TELLING_NUMBER) {
            self.with_standard.add(is_usual);
            if !is_usual && self.first_not_standard.is_none() {
                self.first_not_standard = Some(Doubt::NotStandard(name.to_owned(), *first));
            }
        }
        if let Some(in_name) = in_name.filter(|it| is_padded(&it.value) || has_vendor_prefix(name)) {
            self.with_names.add(integer(&in_name.value) == Some(value));
        }
    }

    /// A run of rows or offsets may meet one standard number by chance.
    pub(super) fn is_confirmed(&self) -> bool {
        let telling: Vec<_> = self.borne_out.range(i64::from(FIRST_TELLING_NUMBER)..).take(2).collect();
        let is_chance =
            || matches!(telling[..], [only] if Spread::of(&self.values).is_some_and(|it| it.runs_through(*only)));
        self.with_standard.equal > self.with_standard.different && !is_chance()
    }

    /// `rows` is how many records the scope has. `is_for_modbus` says that another of its titles is about Modbus.
    pub(super) fn judge(&self, scope: &Scope, rows: usize, is_for_modbus: bool) -> Verdict {
        let (trust, doubt) = match self.word.origin {
            Origin::Carried(carrier) => self.judge_carried(carrier, scope, rows),
            _ => self.judge_column(scope, rows, is_for_modbus),
        };
        Verdict { trust, doubt, is_padded: self.has_padded }
    }

    fn judge_column(&self, scope: &Scope, rows: usize, is_for_modbus: bool) -> (Trust, Option<Doubt>) {
        let rank = self.word.rank(Role::Number).unwrap_or(UNCLEAR_NUMBER);
        if self.values.is_empty() && may_hold_text(self.word) && rank > 0 {
            return (Trust::Stray, None);
        }
        let title = Title::read(&self.word.written);
        let is_tag_s_number = scope.is_tag && self.word.origin == Origin::Phrase && title.has(Meaning::Number);
        let is_tag_alone = title.has(Meaning::Point) && !title.has_any(&[Meaning::Id, Meaning::Address]);
        let says_so = rank == 0 || title.has(Meaning::Standard) || is_tag_s_number || is_tag_alone;
        if self.is_confirmed() {
            let trust = if rank == 0 { Trust::Explicit } else { Trust::Confirmed };
            return (trust, self.pattern_of_the_rest().filter(|_| !says_so));
        }
        let has_adjacent = Spread::of(&self.values).is_some_and(|it| it.has_adjacent());
        let outweighs_heading = title.has(Meaning::Standard) || says_so && has_adjacent;
        let heading = scope.modbus_heading.clone().filter(|_| !outweighs_heading).map(Doubt::UnderModbus);
        let pattern = self.pattern(rank, &title, is_for_modbus).or(heading);
        let names_differ = self.with_names.different > self.with_names.equal && 2 * self.with_names.different >= rows;
        let not_standard = self.not_standard(if rank > 1 { 1 } else { 2 });
        let unproven = self.is_unproven(rank, says_so).then_some(Doubt::Unproven);
        let trust = match (rank, &pattern) {
            (0, None) => Trust::Explicit,
            (0, Some(_)) if !names_differ => Trust::Plausible,
            (UNCLEAR_NUMBER, _) if self.is_constant() => Trust::Stray,
            (_, Some(Doubt::Rows)) if self.counts_up() => Trust::Counting,
            (_, Some(_)) => Trust::Doubted,
            (1, None) if names_differ && not_standard.is_some() => Trust::Doubted,
            (2.., None) if names_differ || not_standard.is_some() => Trust::Doubted,
            (UNCLEAR_NUMBER, None) if unproven.is_some() => Trust::Doubted,
            _ => Trust::Plausible,
        };
        let not_in_names = (names_differ && trust == Trust::Doubted).then_some(Doubt::NotInNames);

        (trust, pattern.or(not_standard).or(not_in_names).or(unproven))
    }

    fn judge_carried(&self, carrier: Carrier, scope: &Scope, rows: usize) -> (Trust, Option<Doubt>) {
        let is_confirmed = self.is_confirmed();
        let is_usual = is_confirmed || self.has_padded || 2 * self.values.len() >= rows;
        let trust = if is_usual { Trust::Carried } else { Trust::Stray };
        let counts = self.counts_up().then_some(Doubt::Rows);
        let doubt = match carrier {
            Carrier::LooseLabel => Some(Doubt::InSentence),
            Carrier::Label => counts.or(self.not_standard(2)).filter(|_| !is_confirmed),
            _ if is_confirmed => self.pattern_of_the_rest(),
            _ => {
                let is_proven = self.has_padded || carrier == Carrier::Name && self.has_vendor_name;
                let heading = scope.modbus_heading.clone().map(Doubt::UnderModbus);
                let pattern = counts.or(self.pattern_of_the_rest()).or(heading);
                pattern.or(self.not_standard(2)).or((!is_proven).then_some(Doubt::Unproven))
            }
        };
        (trust, doubt)
    }

    /// Standard data points do not vouch for rows, offsets or registers that follow them in the same column.
    fn pattern_of_the_rest(&self) -> Option<Doubt> {
        let rest: Vec<_> = self.values.iter().copied().filter(|value| !self.borne_out.contains(value)).collect();
        Spread::of(&rest)?.beyond_doubt()
    }

    /// A vendor may move one standard data point, but hardly most of them.
    fn not_standard(&self, at_least: usize) -> Option<Doubt> {
        let Tally { equal, different } = self.with_standard;
        self.first_not_standard.clone().filter(|_| different > equal && different >= at_least)
    }

    /// What the numbers look like, if not like tag numbers.
    fn pattern(&self, rank: usize, title: &Title, is_for_modbus: bool) -> Option<Doubt> {
        let spread = Spread::of(&self.values)?;
        let is_address = is_address(title);
        let is_vague = rank > 1 && !title.has(Meaning::Standard);
        if title.has(Meaning::Modbus) {
            Some(Doubt::Registers)
        } else if self.counts_up() {
            Some(Doubt::Rows)
        } else if rank == 0 {
            spread.beyond_doubt()
        } else if title.has(Meaning::Memory) || is_address && title.has(Meaning::Plc) {
            Some(Doubt::Offsets)
        } else if title.has(Meaning::Row) && !title.has(Meaning::Point) {
            Some(Doubt::Rows)
        } else if is_address && is_for_modbus || spread.is_like_registers(is_address || is_for_modbus, is_vague) {
            Some(Doubt::Registers)
        } else if spread.is_like_offsets(is_address) || is_address && self.has_bit_part && spread.is_even() {
            Some(Doubt::Offsets)
        } else if spread.is_like_rows(rank > 1) {
            Some(if is_address { Doubt::Offsets } else { Doubt::Rows })
        } else {
            None
        }
    }

    fn is_constant(&self) -> bool {
        self.values.len() > 1 && self.values.iter().all(|value| *value == self.values[0])
    }

    /// Whether the values go 1, 2, 3…, perhaps starting again in each group or sheet.
    fn counts_up(&self) -> bool {
        let starts = |value: i64| value == 0 || value == 1;
        self.values.contains(&3)
            && starts(self.values[0])
            && self.values.windows(2).all(|pair| starts(pair[1]) || pair[0].checked_add(1) == Some(pair[1]))
    }

    /// "No." and "Address" need values that are typical of WS. "Valve no." needs names that bear its values out.
    fn is_unproven(&self, rank: usize, says_tag_number: bool) -> bool {
        let is_typical = self.has_padded || Spread::of(&self.values).is_none_or(|it| it.is_typical_of_tags());
        let agrees_with_names = self.with_names.equal > self.with_names.different;
        !agrees_with_names && (rank == UNCLEAR_NUMBER || !says_tag_number && !is_typical)
    }
}

fn is_address(title: &Title) -> bool {
    title.has(Meaning::Address) && !title.has(Meaning::Standard)
}
