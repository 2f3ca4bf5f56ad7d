//! Whether the words before a number in a comment say that it is the tag number.

use super::comment::InComment;
use super::{Carrier, is_padded};
use crate::TagNumber;
use crate::description::record::tag_number;
use crate::description::title::Meaning::{self, *};
use crate::description::title::Title;
use crate::description::vocabulary::fold;

/// How many words before a number may say what it is.
const MAX_WORDS: usize = 4;
const OF_LABELS: [Meaning; 6] = [Number, Id, Address, Standard, Point, Filler];

/// Directly before a label, these deny the number or give it to another data point.
const DENYING: &str = "not never longer instead replaces replacing formerly previously obsolete same copy cf compare \
                       unlike nicht kein keine statt anstatt anstelle ersetzt ehemals ehem vorher bisher war kopie vgl";
/// These may point to another data point: "limit for WS 41005".
const RELATING: &str = "of for with than by fuer von zu mit bei";
/// These cite the standard, or give a unit: "nach WS 100".
const CITING: &str = "in to per acc according since nach gemaess gem laut lt seit";
/// Things that have tags of their own in a plant.
const TAGGED: &str = "pid ri instrument sensor transmitter valve equipment asset plant loop field rfid kks bmk msr \
                      emsr messstelle messstellen ventil geber";

fn is_in(list: &str, word: &str) -> bool {
    let word = fold(word);
    list.split(' ').any(|it| it == word)
}

/// The words directly before a number, back to the start of the clause.
pub(super) struct Label {
    pub words: Vec<Meaning>,
    /// The words at the end that a label can have, as written.
    own: Vec<String>,
    /// The word before those.
    before: Option<String>,
}

impl Label {
    pub(super) fn ending(text: &str) -> Self {
        let clause = text.rsplit([',', ';', '(', '[', '|', '\n']).next().unwrap_or_default();
        let clause = clause.rsplit(" - ").next().unwrap_or_default();
        let mut written: Vec<_> = clause.split_whitespace().rev().take(MAX_WORDS).map(str::to_owned).collect();
        written.reverse();
        let words = Title::read(&written.join(" ")).words;
        let is_own = |word: &&String| Title::read(word).words.iter().all(|it| OF_LABELS.contains(it));
        let own = written.split_off(written.len() - written.iter().rev().take_while(is_own).count());
        Self { words, own, before: written.pop() }
    }

    /// "Not WS 41007", "no tag 401".
    pub(super) fn rules_out(&self) -> bool {
        self.follows(DENYING) || self.own.len() > 1 && self.own[0] == "no"
    }

    fn follows(&self, list: &str) -> bool {
        self.before.as_ref().is_some_and(|word| is_in(list, word))
    }

    fn starts_with(&self, list: &str) -> bool {
        self.follows(list) || self.own.first().is_some_and(|word| is_in(list, word))
    }

    /// How far it marks `number` as the tag number. `usual` are the standard numbers of the name that it is about.
    pub(super) fn carrier(&self, number: &InComment, usual: &[TagNumber]) -> Option<Carrier> {
        let length = self.words.iter().rev().take_while(|word| OF_LABELS.contains(word)).count();
        let (before, label) = self.words.split_at(self.words.len() - length);
        if self.rules_out()
            || before.iter().any(|word| [Other, Modbus].contains(word))
            || before.last().is_some_and(|word| Meaning::AGAINST_TAG_NUMBER.contains(word))
        {
            return None;
        }
        let [says_ws, says_tag] = [Standard, Point].map(|word| label.contains(&word));
        let says_number = label.contains(&Number) || label.contains(&Id);
        let is_long = number.digits.len() >= 5;
        let is_padded = is_padded(&number.digits);
        // "Tag" is also a day, "Set point 80" is a value, and WS 2005 is an edition.
        let is_alone = before.is_empty() || is_padded || says_ws;
        let is_edition = label.last() != Some(&Point) && number.digits == "2005";
        let is_clear = is_long || number.ends_clause || says_tag;
        if !(says_ws || says_tag) || !(says_number || is_alone && is_clear && !is_edition) {
            return None;
        }
        let value = tag_number(&number.digits);
        if value.is_some_and(|it| usual.contains(&it)) {
            return Some(Carrier::Label);
        }
        // "WS 08" is an edition too, and Ws are watt seconds.
        let is_short_edition = value.is_some_and(|it| it.0 < 100) || self.starts_with(CITING);
        let is_energy = self.own.iter().any(|word| word.trim_matches(|c: char| !c.is_alphabetic()) == "Ws");
        if !says_tag && !says_number && (!is_long && is_short_edition || is_energy && !is_padded) {
            return None;
        }
        if !says_ws && !is_padded && self.follows(TAGGED) {
            return is_long.then_some(Carrier::LooseLabel);
        }
        // In "pump tag no. 4713", the word before the label may say whose tag it is.
        let is_set_off = |word: &String| word.ends_with([':', '=']);
        let is_qualified = self.before.as_ref().is_some_and(|word| !is_set_off(word) && !word.ends_with('.'))
            && !self.own.is_empty()
            && !self.own.iter().any(is_set_off);
        let is_related = self.before.is_some() && self.starts_with(RELATING);
        Some(if is_related || is_qualified && !says_ws && !is_long { Carrier::LooseLabel } else { Carrier::Label })
    }
}
