//! Which member the number in a comment or an attribute belongs to.

use super::declarations::{Block, Member, Type};
use super::tokens::{Kind, Token, Tokens};
use crate::TagNumber;
use crate::description::carried::{self, Carrier};
use crate::description::outcome::{Note, Notes, Place, quote};
use crate::description::record::Record;
use crate::description::standard;
use crate::description::vocabulary::{Origin, Role, Vocabulary};

/// A member with its name and its numbers.
pub(super) struct Numbered<'a> {
    pub member: &'a Member<'a>,
    pub record: Record,
    /// The remark above it that gave the number.
    from_above: Option<&'a Token<'a>>,
}

impl<'a> Numbered<'a> {
    /// The number comes from the member's own line, or else from where its comment goes on, or else from above.
    pub(super) fn new(member: &'a Member<'a>, vocabulary: &Vocabulary, warnings: &mut Notes) -> Self {
        let mut record = Record::new(Place::line(member.line));
        record.add(&vocabulary.implied(Role::Name, "(the declaration)"), member.name, None);
        carried::add_from_name(&mut record, vocabulary);
        for remark in &member.beside {
            add_numbers(&mut record, remark, Carrier::Comment);
        }
        let lines_before = member.beside.last().into_iter().chain(&member.wrapped);
        for (before, remark) in lines_before.zip(&member.wrapped).filter(|(_, remark)| !is_disabled_code(remark)) {
            // "Replaces the old" and "tag 41000" are one sentence, but "Tag number: 41000" starts anew.
            let last_word = before.text.split_whitespace().last().filter(|_| !remark.text.contains([':', '=']));
            let starts_with_word = remark.text.trim_start().starts_with(char::is_alphabetic);
            let last_word = last_word.filter(|word| starts_with_word && carried::turns_label_away(word));
            let text = format!("{} {}", last_word.unwrap_or_default(), remark.text);
            let remark = Token { text: &text, ..*remark };
            if record.first(Role::Number).is_none() {
                add_numbers(&mut record, &remark, Carrier::Comment);
            } else if let Some(other) = number_in(&remark).filter(|it| Some(*it) != record.number()) {
                let text = format!("the comment of {} goes on with {other}, which is not taken", quote(member.name));
                warnings.push(Place::line(remark.line).note(text));
            }
        }
        let mut from_above = None;
        for remark in member.above.iter().rev().take_while(|remark| !is_disabled_code(remark)) {
            if record.first(Role::Number).is_none() {
                add_numbers(&mut record, remark, Carrier::CommentAbove);
                from_above = record.first(Role::Number).map(|_| remark);
            }
        }
        Self { member, record, from_above }
    }

    pub(super) fn has_number(&self) -> bool {
        self.record.first(Role::Number).is_some()
    }

    fn has_own_number(&self) -> bool {
        self.has_number() && self.from_above.is_none()
    }

    fn is_standard_at(&self, number: Option<TagNumber>) -> bool {
        number.is_some_and(|number| standard::numbers_of(self.member.name).contains(&number))
    }

    /// Whether its number stands in a comment that also lies directly below `previous`.
    fn shares_comment_with(&self, previous: &Self) -> bool {
        let is_below = |remark: &Token| remark.kind == Kind::Comment && remark.line <= previous.member.last_line_below;
        previous.member.data_type != Type::Structure && self.from_above.is_some_and(is_below)
    }
}

/// Where each number stands below its member, all would go to the next one. So a number between two members needs a
/// sign that the block has its numbers above.
pub(super) fn check_sides(block: &Block, members: &[Numbered], warnings: &mut Notes) -> Result<(), Note> {
    if let Some((remark, number)) = block.left_over.iter().find_map(|it| Some((it, number_in(it)?))) {
        let note = Place::line(remark.line).note(format!(
            "the number {number} belongs to no member; a comment counts beside its member or above it, not below"
        ));
        if members.first().is_some_and(|it| !it.has_number()) && members.iter().any(|it| it.from_above.is_some()) {
            return Err(note);
        }
        warnings.push(note);
    }
    let mut has_numbers_above = members.first().is_some_and(|first| first.from_above.is_some());
    let mut unclear = None;
    for (previous, next) in members.iter().zip(members.iter().skip(1)).filter(|(_, next)| next.from_above.is_some()) {
        let number = next.record.number();
        if !next.shares_comment_with(previous) || next.is_standard_at(number) {
            has_numbers_above = true;
        } else if previous.is_standard_at(number) || previous.has_own_number() && previous.record.number() == number {
            return Err(between(previous, next));
        } else if previous.has_own_number() {
            has_numbers_above = true;
        } else if !previous.has_number() {
            unclear.get_or_insert((previous, next));
        }
    }
    unclear.filter(|_| !has_numbers_above).map_or(Ok(()), |(previous, next)| Err(between(previous, next)))
}

fn between(previous: &Numbered, next: &Numbered) -> Note {
    Place::line(next.from_above.map_or(next.member.line, |remark| remark.line)).note(format!(
        "the number {} may belong to {} above it or to {} below it; write each number on the line of its member, \
         or above it after an empty line",
        next.record.text(Role::Number).unwrap_or_default(),
        quote(previous.member.name),
        quote(next.member.name)
    ))
}

fn add_numbers(record: &mut Record, remark: &Token, bare: Carrier) {
    if remark.kind == Kind::Comment {
        return carried::add_from_comment(record, remark.text, bare);
    }
    // {attribute 'ws_tag' := '300'}. A number without such a label is a setting of the PLC.
    let mut labelled = Record::new(record.place.clone());
    carried::add_from_comment(&mut labelled, remark.text.trim_start().trim_start_matches("attribute"), bare);
    let has_label = |origin| matches!(origin, Origin::Carried(Carrier::Label | Carrier::LooseLabel));
    record.fields.extend(labelled.fields.into_iter().filter(|it| has_label(it.word.origin)));
}

fn number_in(remark: &Token) -> Option<TagNumber> {
    let mut record = Record::new(Place::line(remark.line));
    add_numbers(&mut record, remark, Carrier::CommentAbove);
    record.number().filter(|_| !is_disabled_code(remark))
}

/// A declaration that is commented out keeps its number to itself.
fn is_disabled_code(remark: &Token) -> bool {
    let start: Vec<_> = Tokens::new(remark.text).filter(|token| !token.is_remark()).take(32).collect();
    let is_type = |token: &Token| token.is_name() && !token.text.starts_with(|c: char| c.is_ascii_digit());
    let declares = start.windows(2).any(|pair| pair[0].is(":") && is_type(&pair[1]));
    remark.kind == Kind::Comment && declares && start.iter().any(|token| token.is(";"))
}
