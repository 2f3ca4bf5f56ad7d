//! Chooses the tag number among the fields that could be one, and says so wherever that is in doubt.

mod evidence;
mod spread;

use std::collections::{BTreeMap, HashMap, HashSet};

use self::evidence::{Doubt, Evidence, Trust, Verdict, may_hold_text};
use super::carried::{Carrier, is_padded, names_an_address};
use super::outcome::quote;
use super::record::{self, Field, Record};
use super::scope::Scope;
use super::standard;
use super::title::{Meaning, Title, UNCLEAR_NUMBER};
use super::vocabulary::{Origin, Role, Vocabulary, Word};
use crate::TagNumber;

const FIX: &str = "name the right one with `number` under [machine.layout]";

pub(super) struct Numbers<'a> {
    /// Of each column that could hold the numbers, by scope and title.
    verdicts: HashMap<(&'a Scope, &'a str), Verdict>,
    /// In each table, the column that is trusted most.
    best: HashMap<&'a Scope, &'a Word>,
    /// By section, the column that one of its tables has its numbers in, beyond doubt.
    proven: HashMap<usize, &'a Word>,
    /// The columns of a section that somewhere have another number than the best one.
    differing: HashSet<(Option<usize>, &'a str)>,
}

impl<'a> Numbers<'a> {
    pub(super) fn new(vocabulary: &Vocabulary, records: &'a [Record]) -> Self {
        let mut numbers =
            Self { verdicts: HashMap::new(), best: HashMap::new(), proven: HashMap::new(), differing: HashSet::new() };
        let mut scopes = BTreeMap::<_, Vec<_>>::new();
        records.iter().for_each(|record| scopes.entry(&record.scope).or_default().push(record));
        for (scope, records) in scopes {
            numbers.judge(scope, &records, vocabulary.is_replaced(Role::Number));
        }
        numbers
    }

    /// With `is_named`, the layout has named the column, which ends all doubt.
    fn judge(&mut self, scope: &'a Scope, records: &[&'a Record], is_named: bool) {
        let section = records[0].section;
        let mut columns = BTreeMap::new();
        let mut titles = HashSet::new();
        for &record in records {
            let name = record.text(Role::Name).unwrap_or_default();
            let in_name = record.fields.iter().find(|field| field.word.origin == Origin::Carried(Carrier::Name));
            // A column with an unknown title may turn out to hold the standard numbers.
            let untitled = record.fields.iter().filter(|it| it.word.roles.is_empty() && section.is_some() && !is_named);
            for field in record.all(Role::Number).into_iter().chain(untitled) {
                let evidence = columns.entry(field.word.written.as_str()).or_insert_with(|| Evidence::new(&field.word));
                evidence.add(field, name, in_name);
            }
            titles.extend(record.fields.iter().map(|field| field.word.written.as_str()));
        }
        let is_for_modbus = titles.iter().any(|title| Title::read(title).has(Meaning::Modbus));
        let judge = |evidence: &Evidence| {
            if is_named {
                Verdict { trust: Trust::Explicit, doubt: None, is_padded: false }
            } else {
                evidence.judge(scope, records.len(), is_for_modbus)
            }
        };
        let (titled, untitled): (Vec<_>, Vec<_>) = columns.into_values().partition(|it| it.word.is(Role::Number));
        let mut judged: Vec<_> = titled.iter().map(|evidence| (evidence.word, judge(evidence))).collect();
        if judged.iter().all(|(_, verdict)| verdict.doubt.is_some() || verdict.trust == Trust::Stray) {
            judged.extend(untitled.iter().filter(|it| it.is_confirmed()).map(|it| (it.word, judge(it))));
        }
        let best = judged
            .iter()
            .min_by_key(|(word, verdict)| order(word, verdict))
            .map(|(word, verdict)| (*word, verdict.doubt.is_none() && verdict.trust < Trust::Doubted));
        self.verdicts.extend(judged.into_iter().map(|(word, verdict)| ((scope, word.written.as_str()), verdict)));

        let Some((section, (best, is_proven))) = section.zip(best) else { return };
        self.best.insert(scope, best);
        if is_proven {
            self.proven.entry(section).or_insert(best);
        }
        for &record in records {
            let Some(number) = number_in(record, best) else { continue };
            let others = record.fields.iter().filter(|it| record::integer(&it.value).is_some_and(|it| it != number));
            self.differing.extend(others.map(|field| (Some(section), field.word.written.as_str())));
        }
    }

    /// The fields that could be the number, the likeliest first.
    fn candidates(&self, record: &'a Record) -> Vec<(&'a Field, &Verdict)> {
        let untitled = record.fields.iter().filter(|field| field.word.roles.is_empty());
        let fields = record.all(Role::Number).into_iter().chain(untitled);
        let mut candidates: Vec<_> = fields
            .filter_map(|field| Some((field, self.verdicts.get(&(&record.scope, field.word.written.as_str()))?)))
            .collect();
        let best = self.best.get(&record.scope);
        let is_best = |field: &Field| best.is_some_and(|best| best.written == field.word.written);
        let is_text = |field: &Field| may_hold_text(&field.word) && record::integer(&field.value).is_none();
        candidates.sort_by_key(|(field, verdict)| (is_text(field), order(&field.word, verdict), !is_best(field)));
        candidates
    }

    /// Where a row has no tag number, its row number or offset must not stand in. Returns the reason.
    pub(super) fn lacks_tag_number(&self, record: &'a Record) -> Option<String> {
        let section = record.section?;
        let (field, verdict) = *self.candidates(record).first()?;
        // A table may leave the column empty in which another under the same header has its numbers.
        let is_empty = |column: &&&Word| !self.verdicts.contains_key(&(&record.scope, column.written.as_str()));
        let elsewhere = self.proven.get(&section).filter(is_empty).filter(|_| verdict.trust > Trust::Confirmed);
        let best = elsewhere.or(self.best.get(&record.scope))?;
        match field.word.origin {
            Origin::Carried(Carrier::LooseLabel) if best.is_carried() => return None,
            Origin::Carried(Carrier::Comment | Carrier::CommentAbove)
                if verdict.is_padded && field.value.len() < 5 && !has_standard_number(record, field) =>
            {
                return Some(format!("{} in its comment has no label, nor five digits like the others", field.value));
            }
            _ => {}
        }
        let may_stand_in = match field.word.origin {
            Origin::Carried(carrier) => carrier == Carrier::Name || best.is_carried(),
            _ => {
                !self.differing.contains(&(record.section, field.word.written.as_str()))
                    && verdict.trust != Trust::Stray
            }
        };
        if field.word.written == best.written || may_stand_in && verdict.doubt.is_none() {
            return None;
        }
        Some(format!("it has no number in {}, and {} is not taken for one", quote(&best.written), field.shown()))
    }

    /// `remarks` gets what holds for the whole table.
    pub(super) fn choose(
        &self,
        record: &'a Record,
        remarks: &mut Vec<String>,
    ) -> Result<(&'a Field, TagNumber), String> {
        let candidates = self.candidates(record);
        let (&(chosen, verdict), others) = candidates.split_first().ok_or("has no number")?;
        let number = record::tag_number(&chosen.value).ok_or_else(|| not_a_number(chosen))?;
        let title = quote(&chosen.word.written);
        let rivals = others.iter().filter(|(other, _)| record::tag_number(&other.value).is_some_and(|it| it != number));
        for &(rival, rival_verdict) in rivals {
            let both = || format!("has two numbers, {} and {}", chosen.shown(), rival.shown());
            if chosen.word.is_carried() {
                if rank(&rival.word) == rank(&chosen.word) && rival_verdict.doubt.is_none() {
                    return Err(format!("{}; correct one of them", both()));
                }
            } else if rival.word.origin == Origin::Carried(Carrier::Name) {
                let name = record.text(Role::Name).unwrap_or_default();
                if is_padded(&rival.value) || name.starts_with("WS_") {
                    remarks.push(format!("{} {}; the first is taken", quote(name), both()));
                }
            } else if order(&rival.word, rival_verdict) == order(&chosen.word, verdict)
                && verdict.trust < Trust::Doubted
            {
                return Err(format!("{}; {FIX}", both()));
            } else if is_worth_naming(&rival.word, rival_verdict, verdict) || !chosen.word.is(Role::Number) {
                let rival = quote(&rival.word.written);
                remarks.push(format!("tag numbers are taken from {title}, not from {rival}; if that is wrong, {FIX}"));
            }
        }
        let is_in_name = chosen.word.origin == Origin::Carried(Carrier::Name);
        let is_address = is_in_name && record.text(Role::Name).is_some_and(names_an_address);
        if let Some(doubt) = verdict.doubt.as_ref().or(is_address.then_some(&Doubt::Offsets)) {
            let fix = if chosen.word.is_carried() { "compare them with `packgate scan`" } else { FIX };
            remarks.insert(0, format!("tag numbers are taken from {title}, which {doubt}; {fix}"));
        }
        if record::grouped(&chosen.value).is_some() {
            remarks.push(format!("numbers in {title} are read as having a thousands separator"));
        }
        Ok((chosen, number))
    }
}

fn rank(word: &Word) -> usize {
    word.rank(Role::Number).unwrap_or(UNCLEAR_NUMBER)
}

/// The lowest is the likeliest.
fn order(word: &Word, verdict: &Verdict) -> (Trust, usize, Origin) {
    (verdict.trust, rank(word), word.origin)
}

fn has_standard_number(record: &Record, field: &Field) -> bool {
    let usual = standard::numbers_of(record.text(Role::Name).unwrap_or_default());
    record::tag_number(&field.value).is_some_and(|number| usual.contains(&number))
}

fn number_in(record: &Record, column: &Word) -> Option<i64> {
    record::integer(&record.fields.iter().find(|field| field.word.written == column.written)?.value)
}

/// Whether a column that was not chosen could still be the right one.
fn is_worth_naming(rival: &Word, verdict: &Verdict, chosen: &Verdict) -> bool {
    let is_ruled_out = match verdict.doubt {
        Some(Doubt::Rows | Doubt::Offsets) => chosen.doubt.is_none(),
        Some(Doubt::Unproven) if !Title::read(&rival.written).has(Meaning::Address) => false,
        Some(_) => chosen.trust == Trust::Confirmed,
        None => false,
    };
    let is_as_explicit =
        chosen.trust != Trust::Explicit || verdict.trust == Trust::Explicit && rival.origin == Origin::Words;
    is_as_explicit && rank(rival) < UNCLEAR_NUMBER && !is_ruled_out
}

fn not_a_number(field: &Field) -> String {
    let value = field.value.to_ascii_uppercase();
    let has_bit = value.split_once('.').is_some_and(|(byte, bit)| byte.parse::<u16>().is_ok() && bit.len() == 1);
    let is_in_plc = value.starts_with('%') || ["DB", "MD", "MW"].iter().any(|area| value.starts_with(area));
    let is_register = matches!(record::integer(&value), Some(300_000..=465_536)) || value.starts_with("4X");
    let hint = if is_register {
        "; it looks like a Modbus register"
    } else if is_in_plc || has_bit {
        "; it looks like an address or byte offset in the PLC"
    } else {
        ""
    };
    format!("has {}, which is not a tag number from 0 to 65535{hint}", field.shown())
}
