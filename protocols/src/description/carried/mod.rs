//! Tag numbers that stand inside a name or a comment: `WS_Cur_State_00300`, `(* Tag number: 00300 *)`.

mod comment;
mod label;

use std::rc::Rc;

use self::label::Label;
use super::record::Record;
use super::standard;
use super::title::{Meaning, Title};
use super::vocabulary::{Origin, Role, Vocabulary, Word, fold};
use crate::TagNumber;

/// Where a number stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Carrier {
    Name,
    /// In a comment, after words such as "Tag number".
    Label,
    /// After such words in a sentence that may be about another tag.
    LooseLabel,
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
            Self::LooseLabel => ("(a sentence in the comment)", 5),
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
    let numbers = comment::numbers_in(comment);
    let labelled: Vec<_> = numbers.iter().filter_map(|it| Some((it.label.carrier(it, usual)?, it))).collect();
    for (carrier, number) in &labelled {
        record.add(&carrier.word(), &number.digits, None);
    }
    let found = numbers.iter().find(|number| number.is_bare_tag_number(usual, numbers.len() == 1));
    if let Some(number) = found.filter(|_| labelled.is_empty()) {
        record.add(&bare.word(), &number.digits, None);
    }
}

/// Whether a label after this word is about another tag: "see", "not", "old".
pub(super) fn turns_label_away(word: &str) -> bool {
    let label = Label::ending(word);
    label.rules_out() || label.words.last().is_some_and(|word| Meaning::AGAINST_TAG_NUMBER.contains(word))
}

/// Whether a name says that its number is a register, an address or a row: `HR_40001`, `Offset_00012`.
pub(super) fn names_an_address(name: &str) -> bool {
    use Meaning::*;
    let words: Vec<_> = name.split(|c: char| !c.is_alphabetic()).filter(|it| !it.is_empty()).map(fold).collect();
    let is_register = |word: &String| ["hr", "mb"].contains(&word.as_str());
    let is_address = |word: &String| {
        ["ir", "input", "mw", "md"].contains(&word.as_str())
            || Title::read(word).words.iter().all(|it| [Modbus, Memory, Address, Row].contains(it))
    };
    words.iter().any(|word| word.contains("modbus") || word.ends_with("register"))
        || words.first().is_some_and(is_register)
        || !words.is_empty() && words.iter().all(is_address)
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
