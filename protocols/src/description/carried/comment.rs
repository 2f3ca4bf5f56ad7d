//! Finds the whole numbers in a comment, however they are written.

use super::is_padded;
use super::label::Label;
use crate::TagNumber;
use crate::description::title::Meaning;

/// How many bytes of a comment are searched.
const MAX_COMMENT: usize = 1000;
const THOUSANDS_SEPARATORS: [char; 8] = ['.', ',', '\'', '’', ' ', '\u{a0}', '\u{2009}', '\u{202f}'];
const UNITS: &str = "ms s sec sek min h mm cm m ml l hl g kg bar mbar pa hz rpm bph cph w kw wh kwh";
const PER: &str = "per pro an a je";
const TIMES: &str = "s sec sek second sekunde min minute h hr std hour stunde d day";

/// A whole number in a comment.
pub(super) struct InComment {
    /// In a form that a cell of a tag list could have.
    pub digits: String,
    pub label: Label,
    /// Whether the comment or its clause ends after it.
    pub ends_clause: bool,
    /// Whether it is written with digits alone.
    is_plain: bool,
    /// Whether no word and no number comes before it.
    is_first: bool,
    has_unit: bool,
}

impl InComment {
    /// `usual` are the standard numbers of the name that the comment is about.
    pub(super) fn is_bare_tag_number(&self, usual: &[TagNumber], is_only_number: bool) -> bool {
        let Ok(number) = self.digits.parse::<u16>() else { return false };
        let label = &self.label.words;
        if !self.is_plain || self.label.rules_out() || label.iter().any(|it| Meaning::AGAINST_TAG_NUMBER.contains(it)) {
            return false;
        }
        let is_numbered = !label.is_empty() && label.iter().all(|it| [Meaning::Number, Meaning::Id].contains(it));
        let stands_apart = label.is_empty() && self.ends_clause;
        let has_the_form = is_padded(&self.digits)
            || self.digits.len() == 5 && (self.is_first || stands_apart)
            || number >= 100 && self.is_first && self.ends_clause && is_only_number;
        is_numbered || number >= 100 && usual.contains(&TagNumber(number)) || has_the_form && !self.has_unit
    }
}

/// Leaves out the parts of 4.0, 100-199, DB10 and 500ms.
pub(super) fn numbers_in(comment: &str) -> Vec<InComment> {
    let comment = searched_part(comment);
    let mut numbers = Vec::new();
    let mut end = 0;
    while let Some(start) = comment[end..].find(|c: char| c.is_ascii_digit()).map(|found| end + found) {
        let since_last = &comment[end..start];
        let before = &comment[..end];
        let is_first = end == 0 && !since_last.contains(char::is_alphabetic);
        let (digits, rest) = read_number(&comment[start..]);
        end = comment.len() - rest.len();
        if are_joined(before, since_last, &digits) {
            // The number before it is one end of a range, or the whole part of a fraction.
            numbers.pop_if(|(number_end, _)| *number_end == before.len());
        } else if !goes_on(rest) && (digits.len() == 5 || !since_last.ends_with(char::is_alphabetic)) {
            let rest = rest.trim_start_matches([' ', '\t']);
            let ends_clause =
                rest.is_empty() || rest.starts_with([',', ';', ':', ')', ']', '|', '-', '–', '\'', '"', '\n', '*']);
            let is_plain = comment[start..end].bytes().all(|byte| byte.is_ascii_digit());
            let label = Label::ending(since_last);
            numbers.push((end, InComment { digits, label, ends_clause, is_plain, is_first, has_unit: is_unit(rest) }));
        }
    }
    numbers.into_iter().map(|(_, number)| number).collect()
}

/// A long comment is cut after a word, so that no part of a number is left at its end.
fn searched_part(comment: &str) -> &str {
    if comment.len() <= MAX_COMMENT {
        return comment;
    }
    let start = comment[..comment.floor_char_boundary(MAX_COMMENT)].trim_end_matches(|c: char| !c.is_whitespace());
    start.trim_end_matches(|c: char| !c.is_alphabetic())
}

/// Takes `41002`, `41_002`, `41 002`, `16#A02A` or `0xA02A` from the start of a text. Returns it and the rest.
fn read_number(text: &str) -> (String, &str) {
    let prefix = ["16#", "0x", "0X"].into_iter().find(|it| text.starts_with(it)).unwrap_or_default();
    let is_digit = |c: char| c.is_digit(if prefix.is_empty() { 10 } else { 16 });
    let length = text[prefix.len()..].find(|c| !is_digit(c) && c != '_').map_or(text.len(), |at| prefix.len() + at);
    let (written, rest) = text.split_at(text[..length].trim_end_matches('_').len());
    if let Some(after) = rest.strip_prefix(THOUSANDS_SEPARATORS).filter(|_| prefix.is_empty()) {
        let (group, rest) = after.split_at(after.find(|c| !is_digit(c)).unwrap_or(after.len()));
        // "Tag 401 100 ms" has two numbers.
        if group.len() == 3 && (written.len() <= 2 || written.len() == 3 && group.starts_with('0')) {
            return (format!("{written}.{group}"), rest);
        }
    }
    (written.replace('_', ""), rest)
}

/// Whether the digits before `rest` are only the start of something: `500ms`, `8#77`, `41???`, `41000+n`.
fn goes_on(rest: &str) -> bool {
    let is_sum = rest.trim_start().strip_prefix('+').is_some_and(|term| {
        let term = term.trim_start().split(|c: char| !c.is_alphanumeric()).next().unwrap_or_default();
        term.len() == 1 || term.parse::<u32>().is_ok()
    });
    rest.starts_with(|c: char| c.is_alphabetic() || c == '#') || rest.starts_with("??") || is_sum
}

/// Whether the text starts with `ms`, `°C`, `bottles/h`, `bottles per hour` or the like.
fn is_unit(text: &str) -> bool {
    let is_in = |list: &str, word: &str| list.split(' ').any(|it| it.eq_ignore_ascii_case(word));
    let mut words = text.split_whitespace().map(|word| word.trim_end_matches([',', ';', '.', ')']));
    let [first, second, third] = [(); 3].map(|()| words.next().unwrap_or_default());
    first.starts_with(['%', '°'])
        || is_in(UNITS, first) && (second.is_empty() || !first.contains(char::is_uppercase))
        || first.rsplit_once('/').is_some_and(|(_, time)| is_in(TIMES, time))
        || is_in(PER, second) && is_in(TIMES, third)
}

/// Whether `digits` and the number that `before` ends with are one thing: a fraction, a time or a range.
fn are_joined(before: &str, between: &str, digits: &str) -> bool {
    let first = &before[before.trim_end_matches(|c: char| c.is_ascii_digit()).len()..];
    let Ok(first) = first.parse::<u64>() else { return false };
    let is_range = ["-", "–", "..", "...", "…", "to", "bis"].contains(&between.trim());
    [".", ",", "/", "#", ":", "'", "’", "-", ".."].contains(&between)
        || is_range && digits.replace('.', "").parse().is_ok_and(|it: u64| it > first)
}
