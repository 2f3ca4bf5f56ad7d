//! The sources of PLC types and data blocks, in IEC 61131-3 or as Siemens writes them.
//!
//! A member is a data point if its name or its comment carries a tag number. Its place in the block says nothing.

mod declarations;
mod instances;
mod remarks;
mod tokens;

use std::collections::{HashMap, HashSet};

use self::declarations::{Block, Member, Type};
use self::remarks::Numbered;
use self::tokens::{Kind, Token, Tokens};
use super::carried;
use super::draft::Draft;
use super::outcome::{Error, Loaded, Note, Place, quote, some_of};
use super::record::{Record, tidy};
use super::scope::{Scope, modbus_heading};
use super::standard;
use super::vocabulary::{Layout, Role, Vocabulary};

/// How often one type may be another name for the next.
const MAX_ALIASES: usize = 8;

/// Whether the text seems to be the source of a PLC. A tag list may also start with the word "Type".
pub(super) fn is_source(text: &str) -> bool {
    const ENDS: [&str; 3] = ["END_TYPE", "END_VAR", "END_DATA_BLOCK"];
    let is_end = |line: &str| ENDS.iter().any(|end| line.trim().trim_end_matches(';').eq_ignore_ascii_case(end));
    let mut tokens = Tokens::new(text).filter(|token| !token.is_remark());
    let opens = match tokens.next() {
        Some(first) if first.is_any(&["DATA_BLOCK", "VAR_GLOBAL", "STRUCT"]) => true,
        Some(first) if first.is_any(&["TYPE", "VAR"]) => {
            tokens.take(1000).any(|token| token.is_any(&["STRUCT", "END_STRUCT", "END_VAR"]))
        }
        _ => false,
    };
    opens || text.lines().any(is_end)
}

pub(super) fn parse(text: &str, layout: &Layout) -> Result<Loaded, Error> {
    let found = declarations::read(text)?;
    let vocabulary = Vocabulary::new(layout);
    let mut reader = Reader {
        vocabulary: &vocabulary,
        types: &found.types,
        draft: Draft::default(),
        points: Vec::new(),
        scopes: HashMap::new(),
    };
    found.blocks.iter().try_for_each(|block| reader.read_block(block))?;
    let Reader { mut draft, mut points, scopes, .. } = reader;
    if points.is_empty() {
        let mut error = Error::general(
            "no data points found: this is the source of a PLC, but no member has a tag number \
             in its name (WS_Cur_State_00300) or its comment (Tag number: 00300) and can be a data point",
        );
        error.faults.extend(draft.warnings.finish().into_iter().take(10));
        return Err(error);
    }
    instances::repeated(&found, scopes.into_keys()).into_iter().for_each(|note| draft.warnings.push(note));
    points.sort_by_key(|(_, record)| record.place.line);
    qualify_equal_names(&mut points);
    points.into_iter().try_for_each(|(_, record)| draft.add_point(record))?;
    draft.finish(&vocabulary)
}

struct Reader<'a> {
    vocabulary: &'a Vocabulary<'a>,
    types: &'a HashMap<String, Type>,
    draft: Draft,
    /// Each with the path of its block.
    points: Vec<(&'a str, Record)>,
    /// The types and blocks that have data points, each with the index of its scope.
    scopes: HashMap<&'a str, usize>,
}

impl<'a> Reader<'a> {
    fn read_block(&mut self, block: &'a Block) -> Result<(), Note> {
        let points_before = self.points.len();
        let mut unnumbered = Vec::new();
        let warnings = &mut self.draft.warnings;
        let members: Vec<_> = block.members.iter().map(|it| Numbered::new(it, self.vocabulary, warnings)).collect();
        if let Some(kind) = block.holds_no_points {
            for Numbered { member, .. } in members.iter().filter(|it| it.has_number()) {
                warnings
                    .push(Place::line(member.line).note(format!("{} is skipped: it is {kind}", quote(member.name))));
            }
            return Ok(());
        }
        remarks::check_sides(block, &members, warnings)?;
        let modbus_heading = block.path.split('.').fold(None, |earlier, name| modbus_heading(name, earlier));
        for Numbered { member, mut record, .. } in members {
            let is_numbered = record.first(Role::Number).is_some();
            let skip =
                |reason: &str| Place::line(member.line).note(format!("{} is skipped: {reason}", quote(member.name)));
            match self.resolve(&member.data_type) {
                Type::Structure if !is_numbered => {}
                _ if !is_numbered => unnumbered.push(member),
                Type::Structure => {
                    self.draft.warnings.push(skip("it is a structure, and a tag number holds one value"))
                }
                Type::Array(_) => self.draft.warnings.push(skip("it is an array, and a tag number holds one value")),
                Type::Named(name) => {
                    let name = if name.is_empty() { "(an enumeration)" } else { name };
                    record.add(&self.vocabulary.implied(Role::Type, "(the declaration)"), name, None);
                    let is_text = |it: &&Token| it.kind == Kind::Comment && carried::has_text(it.text);
                    if let Some(comment) = member.beside.iter().find(is_text) {
                        record.add(&self.vocabulary.implied(Role::Description, "(the comment)"), comment.text, None);
                    }
                    let next = self.scopes.len();
                    let index = *self.scopes.entry(block.outermost()).or_insert(next);
                    record.section = Some(0);
                    record.scope = Scope { index, is_tag: false, modbus_heading: modbus_heading.clone() };
                    self.points.push((&block.path, record));
                }
            }
        }
        self.tell_of(block, &unnumbered, self.points.len() > points_before);
        Ok(())
    }

    /// A block that has nothing to do with WS gets one warning for all its members.
    fn tell_of(&mut self, block: &Block, unnumbered: &[&Member], has_points: bool) {
        if has_points || unnumbered.len() == 1 {
            for member in unnumbered {
                let text = format!("{} is skipped: it has no number in its name or comment", quote(member.name));
                self.draft.warnings.push(Place::line(member.line).note(text));
            }
        } else if let Some(first) = unnumbered.first() {
            let names = some_of(unnumbered.iter().map(|member| quote(member.name)));
            let text = format!("{names} in {} are skipped: they have no number in name or comment", quote(&block.path));
            self.draft.warnings.push(Place::line(first.line).note(text));
        }
    }

    /// Follows the types that the file declares, unless the layout or the vocabulary has the name.
    fn resolve(&self, mut data_type: &'a Type) -> &'a Type {
        for _ in 0..MAX_ALIASES {
            match data_type {
                Type::Named(name) if self.vocabulary.data_type(name).is_none() => {
                    let Some(declared) = self.types.get(&name.to_lowercase()) else { break };
                    // An enumeration that does not give its base type keeps its name, which the layout can declare.
                    if *declared == Type::Named(String::new()) {
                        break;
                    }
                    data_type = declared;
                }
                _ => break,
            }
        }
        data_type
    }
}

/// `Infeed.Count` and `Outfeed.Count` are two data points. One name with one number stays a repeat.
fn qualify_equal_names(points: &mut [(&str, Record)]) {
    let mut numbers = HashMap::<String, HashSet<_>>::new();
    for (_, record) in &*points {
        numbers.entry(record.text(Role::Name).unwrap_or_default().to_owned()).or_default().insert(record.number());
    }
    for (path, record) in points {
        // A standard name at two numbers is a contradiction, and must show as one.
        let is_shared = |name: &str| numbers[name].len() > 1 && standard::numbers_of(name).len() != 1;
        if let Some(name) = record.fields.iter_mut().find(|it| it.word.is(Role::Name) && is_shared(&it.value)) {
            let inner_path = path.split_once('.').map_or(*path, |(_, inner)| inner);
            name.value = tidy(&format!("{inner_path}.{}", name.value));
        }
    }
}
