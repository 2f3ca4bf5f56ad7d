//! Tag numbers that stand inside a name or a comment: `WS_Cur_State_00300`, `(* Tag number: 00300 *)`.

use std::rc::Rc;

use super::record::Record;
use super::standard;
use super::title::{Meaning, Title};
use super::vocabulary::{Origin, Role, Vocabulary, Word};
use crate::TagNumber;

/// How many bytes of a comment are searched.
const MAX_COMMENT: usize = 1000;
/// How many words before a number may say what it is.
const MAX_LABEL_WORDS: usize = 4;

/// Where a number stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Carrier {
    Name,
    /// In a comment, after words such as "Tag number".
    Label,
    /// In a comment that does not say what the number is.
    Comment,
    /// Likewise, on the line above a declaration, where it may belong to a heading.
    CommentAbove,
}

impl Carrier {
    fn word(self) -> Rc<Word> {
        let (written, rank) = match self {
            Self::Name => ("(the name)", 4),
            Self::Label => ("(the comment)", 4),
            Self::Comment => ("(a bare number in the comment)", 5),
            Self::CommentAbove => ("(a bare number in the comment above)", 5),
        };
        let roles = vec![(Role::Number, rank)];
        Rc::new(Word { written: written.to_owned(), language: None, origin: Origin::Carried(self), roles })
    }
}

pub(super) fn add_from_name(record: &mut Record, vocabulary: &Vocabulary) {
    let digits = record.text(Role::Name).and_then(in_name).map(str::to_owned);
    if let Some(digits) = digits.filter(|_| !vocabulary.is_replaced(Role::Number)) {
        record.add(&Carrier::Name.word(), &digits, None);
    }
}

pub(super) fn add_from_descriptions(record: &mut Record, vocabulary: &Vocabulary) {
    if !vocabulary.is_replaced(Role::Number) {
        let comments: Vec<_> = record.all(Role::Description).iter().take(4).map(|it| it.value.clone()).collect();
        comments.iter().for_each(|comment| add_from_comment(record, comment, Carrier::Comment));
    }
}

/// A number without a label is added as `bare`.
pub(super) fn add_from_comment(record: &mut Record, comment: &str, bare: Carrier) {
    let usual = record.text(Role::Name).map_or(&[][..], standard::numbers_of);
    let comment = &comment[..comment.floor_char_boundary(MAX_COMMENT)];
    let numbers = numbers_in(comment);
    let labelled: Vec<_> = numbers.iter().filter(|number| number.has_tag_label()).collect();
    for number in &labelled {
        record.add(&Carrier::Label.word(), number.digits, None);
    }
    let is_bare = |number: &&InComment| number.is_bare_tag_number(usual, numbers.len() == 1);
    if let Some(number) = numbers.iter().find(is_bare).filter(|_| labelled.is_empty()) {
        record.add(&bare.word(), number.digits, None);
    }
}

/// Whether a comment says more than a tag number.
pub(super) fn has_text(comment: &str) -> bool {
    use Meaning::*;
    let is_label = |word: &Meaning| [Number, Id, Standard, Point, Filler].contains(word);
    comment.len() > 40 || !Title::read(comment).words.iter().all(is_label)
}

/// `WS_…`, `KHS_…` and the like.
pub(super) fn has_vendor_prefix(name: &str) -> bool {
    let is_prefix = |prefix: &str| (2..=4).contains(&prefix.len()) && prefix.bytes().all(|c| c.is_ascii_uppercase());
    name.split_once('_').is_some_and(|(prefix, _)| is_prefix(prefix))
}

/// Five digits with zeros in front are how WS numbers are written, and hardly any other number.
pub(super) fn is_padded(digits: &str) -> bool {
    digits.len() == 5 && digits.starts_with('0')
}

/// Five digits at the end of a name or at its start. Fewer count only if they are the standard number of the name.
fn in_name(name: &str) -> Option<&str> {
    let is_number = |digits: &&str| digits.len() == 5 && digits.parse::<u16>().is_ok();
    let last = &name[name.trim_end_matches(|c: char| c.is_ascii_digit()).len()..];
    let is_usual = || last.parse().is_ok_and(|number| standard::numbers_of(name).contains(&TagNumber(number)));
    if last.len() < name.len() && (is_number(&last) || is_usual()) {
        return Some(last);
    }
    // 00300_State, T00300_State and WS_00300_State.
    let (prefix, rest) = name.split_at(name.find(|c: char| c.is_ascii_digit())?);
    let (first, _) = rest.split_once(['_', ' '])?;
    Some(first).filter(|digits| prefix.len() <= 5 && is_number(digits))
}

/// A whole number in a comment.
struct InComment<'a> {
    digits: &'a str,
    /// The words directly before it, back to the start of the clause.
    label: Vec<Meaning>,
    /// Whether no word and no number comes before it.
    is_first: bool,
    /// Whether the comment or its clause ends after it.
    ends_clause: bool,
}

impl InComment<'_> {
    fn has_tag_label(&self) -> bool {
        use Meaning::*;
        let is_label = |word: &&Meaning| [Number, Id, Address, Standard, Point, Filler].contains(word);
        let length = self.label.iter().rev().take_while(is_label).count();
        let (before, label) = self.label.split_at(self.label.len() - length);
        if before.iter().any(|word| [Other, Modbus].contains(word))
            || before.last().is_some_and(|word| Meaning::AGAINST_TAG_NUMBER.contains(word))
        {
            return false;
        }
        let names_point = label.contains(&Standard) || label.contains(&Point);
        let names_number = label.contains(&Number) || label.contains(&Id);
        let is_clear = self.digits.len() == 5 || self.ends_clause;
        // "Tag" is also a day, "Set point 80" is a value, and WS 2005 is an edition.
        let is_alone = before.is_empty() || is_padded(self.digits) || label.contains(&Standard);
        let is_edition = label.last() != Some(&Point) && self.digits == "2005";
        names_point && (names_number || is_alone && (is_clear || label.contains(&Point)) && !is_edition)
    }

    /// `usual` are the standard numbers of the name that the comment is about.
    fn is_bare_tag_number(&self, usual: &[TagNumber], is_only_number: bool) -> bool {
        let Ok(number) = self.digits.parse::<u16>() else { return false };
        if self.label.iter().any(|word| Meaning::AGAINST_TAG_NUMBER.contains(word)) {
            return false;
        }
        let is_numbered =
            !self.label.is_empty() && self.label.iter().all(|it| [Meaning::Number, Meaning::Id].contains(it));
        let stands_apart = self.label.is_empty() && self.ends_clause;
        is_padded(self.digits)
            || is_numbered
            || number >= 100 && usual.contains(&TagNumber(number))
            || self.digits.len() == 5 && (self.is_first || stands_apart)
            || number >= 100 && self.is_first && self.ends_clause && is_only_number
    }
}

/// Leaves out the parts of 4.0, 100-199, DB10 and 500ms.
fn numbers_in(comment: &str) -> Vec<InComment<'_>> {
    let is_digit = |c: char| c.is_ascii_digit();
    let mut numbers = Vec::new();
    let mut end = 0;
    while let Some(start) = comment[end..].find(is_digit).map(|found| end + found) {
        let since_last = &comment[end..start];
        let is_first = end == 0 && !since_last.contains(char::is_alphabetic);
        end = comment[start..].find(|c| !is_digit(c)).map_or(comment.len(), |found| start + found);
        let digits = &comment[start..end];
        let rest = &comment[end..];
        let before = &comment[..start - since_last.len()];
        if are_joined(before, since_last, digits) {
            // The number before it is one end of a range, or the whole part of a fraction.
            numbers.pop_if(|(number_end, _)| *number_end + since_last.len() == start);
        } else if !rest.starts_with(char::is_alphabetic)
            && (digits.len() == 5 || !since_last.ends_with(char::is_alphabetic))
        {
            let clause = since_last.rsplit([',', ';', '(', '[', '|', '\n']).next().unwrap_or_default();
            let clause = clause.rsplit(" - ").next().unwrap_or_default();
            let mut words: Vec<_> = clause.split_whitespace().rev().take(MAX_LABEL_WORDS).collect();
            words.reverse();
            let rest = rest.trim_start_matches([' ', '\t']);
            let ends_clause =
                rest.is_empty() || rest.starts_with([',', ';', ':', ')', ']', '|', '-', '–', '\'', '"', '\n', '*']);
            numbers
                .push((end, InComment { digits, label: Title::read(&words.join(" ")).words, is_first, ends_clause }));
        }
    }
    numbers.into_iter().map(|(_, number)| number).collect()
}

/// Whether `digits` and the number that `before` ends with are one thing: a fraction, a time or a range.
fn are_joined(before: &str, between: &str, digits: &str) -> bool {
    let first = &before[before.trim_end_matches(|c: char| c.is_ascii_digit()).len()..];
    let Ok(first) = first.parse::<u64>() else { return false };
    let is_range = ["-", "–", "..", "...", "…", "to", "bis"].contains(&between.trim());
    [".", ",", "/", "#", ":", "'", "-", ".."].contains(&between)
        || is_range && digits.parse().is_ok_and(|it: u64| it > first)
}
