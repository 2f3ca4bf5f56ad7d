//! Finds data points, lists and value tables in XML of any layout, by what the elements carry.

mod fields;
mod limits;

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use roxmltree::{Document, Node, ParsingOptions};

use self::fields::{Fields, elements, own_text};
use super::carried::has_vendor_prefix;
use super::draft::{Draft, ListDraft};
use super::outcome::{Error, Loaded, Note, Place, quote, some_of};
use super::record::{Record, integer, tag_number};
use super::scope::modbus_heading;
use super::vocabulary::{Layout, Role, Vocabulary, Word};
use super::{carried, kind, plc};
use crate::{DataType, TagNumber, text};

/// Lists are numbered from here, and data points below.
const FIRST_LIST: TagNumber = TagNumber(60000);

/// Reads a PDACONF.XML of any layout.
pub fn parse_xml(text: &str, layout: &Layout) -> Result<Loaded, Error> {
    if text.len() > text::MAX_BYTES {
        return Err(Error::general("is larger than the limit of 16 MiB"));
    }
    let vocabulary = Vocabulary::new(layout);
    // XML allows nothing before its declaration, but pasting leaves an empty line there.
    let body = text.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
    let fields = Fields::new(&vocabulary, text, text.len() - body.len());
    limits::check(body).map_err(|(offset, limit)| fields.place_at(offset).note(limit))?;
    let options = ParsingOptions { allow_dtd: true, nodes_limit: 2_000_000, ..ParsingOptions::default() };
    let document = Document::parse_with_options(body, options).map_err(|error| {
        use roxmltree::Error::{NodesLimitReached, UnclosedRootNode, UnexpectedEndOfStream};
        match error {
            NodesLimitReached => Error::general("has more than the limit of 2000000 XML nodes"),
            UnclosedRootNode | UnexpectedEndOfStream => {
                fields.place_at(body.trim_end().len()).note("not well-formed XML: the file ends too early").into()
            }
            _ => {
                let line = fields.place_at(0).line + error.pos().row as usize - 1;
                let cause = error.to_string().replace(&format!(" at {}", error.pos()), "");
                Place::line(line).note(format!("not well-formed XML: {cause} (column {})", error.pos().col)).into()
            }
        }
    })?;

    let root = document.root_element();
    if root.has_tag_name("TcPlcObject") {
        return plc::parse(&twincat_source(root, &fields), layout);
    }
    let draft = walk(root, fields);
    if let Some(kind) = kind::of_xml(root) {
        return match draft.and_then(|draft| draft.finish(&vocabulary)) {
            Ok(mut loaded) => {
                let text = format!("the file is {kind}, so check that its numbers are WS tag numbers");
                loaded.warnings.insert(0, Note::general(text));
                Ok(loaded)
            }
            Err(error) if *layout != Layout::default() => Err(error),
            Err(_) => Err(kind::refusal(kind)),
        };
    }
    let draft = draft?;
    // XML has many names that are no fields, so single words count only where whole names find nothing.
    if draft.is_empty() {
        let by_words = Vocabulary::reading_words(layout);
        let second = walk(root, Fields::new(&by_words, text, text.len() - body.len()))?;
        if !second.is_empty() {
            return second.finish(&by_words);
        }
    }
    draft.finish(&vocabulary)
}

fn walk<'a>(root: Node<'a, '_>, fields: Fields<'a>) -> Result<Draft, Error> {
    let mut walk = Walk {
        fields,
        draft: Draft::default(),
        point_names: HashSet::new(),
        groups: HashMap::new(),
        doubtful: Vec::new(),
    };
    walk.visit(root, Around::default())?;
    walk.settle_doubts()?;
    Ok(walk.draft)
}

/// The PLC source that TwinCAT wraps in XML, with each declaration on the line that it has in the file.
fn twincat_source(root: Node, fields: &Fields) -> String {
    let mut source = String::new();
    let mut line = 1;
    let declarations = root.descendants().filter(|node| node.has_tag_name("Declaration"));
    for node in declarations.filter_map(|node| node.first_child()) {
        let text = node.text().unwrap_or_default();
        let gap = fields.place_at(node.range().start).line.saturating_sub(line);
        source.push_str(&"\n".repeat(gap));
        source.push_str(text);
        source.push(' ');
        line += gap + text.matches('\n').count();
    }
    source
}

struct Walk<'a, 'input> {
    fields: Fields<'a>,
    draft: Draft,
    /// What this file calls the elements that turned out to be data points.
    point_names: HashSet<&'a str>,
    /// The names of the elements that hold data points, each with the index of its scope.
    groups: HashMap<&'a str, usize>,
    /// Elements with nothing of use in them. Whether that matters shows once the data points are known.
    doubtful: Vec<(Node<'a, 'input>, Likeness)>,
}

/// What the elements around one say about it.
#[derive(Clone, Default)]
struct Around {
    /// A type given for the whole group.
    data_type: Option<DataType>,
    /// Whether it is in a list that has a name or a low number, which may be a section of the file or a selection.
    is_list: bool,
    modbus_heading: Option<Rc<str>>,
}

/// How much an element is like a data point.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Likeness {
    is_named_so: bool,
    /// How many of number, name and type it has.
    fields: usize,
}

impl<'a, 'input> Walk<'a, 'input> {
    /// Returns whether anything in or below `node` was of use.
    fn visit(&mut self, node: Node<'a, 'input>, around: Around) -> Result<bool, Error> {
        let word = self.fields.word(node);
        // <Values tag="10000"> explains a data point, where <Values> alone may hold data points.
        let refers = || node.attributes().any(|it| self.fields.vocabulary.word(it.name()).is(Role::Point));
        if word.is(Role::Table) || word.is(Role::Entries) && refers() {
            return Ok(self.read_tables(node));
        }
        let mut record = self.fields.record(node);
        if let Some(number) = self.list_number(node, &word, &record) {
            let mut members = Vec::new();
            self.add_members(node, &record, true, &mut members);
            let position = |member: &Record| integer(member.text(Role::Position)?);
            if members.iter().all(|member| position(member).is_some()) {
                members.sort_by_cached_key(position);
            }
            self.draft.lists.push(ListDraft { place: record.place, number, members });
            return Ok(true);
        }
        let vocabulary = self.fields.vocabulary;
        let own_type = record.types(vocabulary).first().map(|(_, data_type)| *data_type);
        if self.may_be_point(&word) {
            self.complete(node, &word, &mut record, around.data_type);
            if self.is_point(&record) && !self.is_typed_group(node, &word) {
                self.read_point(node, record, around)?;
                return Ok(true);
            }
            if around.is_list && word.is(Role::Point) && elements(node).all(is_bare) {
                self.draft.listed.push(record);
                return Ok(true);
            }
        }

        let doubts_before = self.doubtful.len();
        let inside = Around {
            data_type: own_type.or_else(|| vocabulary.data_type(&word.written)),
            is_list: around.is_list || word.is(Role::List) && record.missing().len() < 3,
            modbus_heading: modbus_heading(
                &format!("{} {}", word.written, record.text(Role::Name).unwrap_or_default()),
                around.modbus_heading,
            ),
        };
        let mut useful = self.draft.nameplate.read(&word, &record);
        for child in elements(node) {
            useful |= self.visit(child, inside.clone())?;
        }
        let likeness =
            Likeness { is_named_so: word.is(Role::Point) && !is_bare(node), fields: 3 - record.missing().len() };
        let is_likely = likeness.is_named_so || likeness.fields >= 2;
        if useful {
            self.doubtful.extend((likeness.fields == 3 && likeness.is_named_so).then_some((node, likeness)));
        } else if is_likely && self.doubtful[doubts_before..].iter().all(|(_, inner)| *inner < likeness) {
            // Its children are its fields, not things of their own.
            self.doubtful.truncate(doubts_before);
            self.doubtful.push((node, likeness));
        } else if !is_bare(node) && elements(node).all(is_bare) {
            self.doubtful.push((node, likeness));
        }
        Ok(useful)
    }

    fn may_be_point(&self, word: &Word) -> bool {
        word.is(Role::Point) || self.fields.vocabulary.layout.element.is_none() && !word.is(Role::Member)
    }

    fn is_point(&self, record: &Record) -> bool {
        record.missing().is_empty() && !record.types(self.fields.vocabulary).is_empty()
    }

    /// `<Group id="1" name="Speeds" type="Real">` around data points looks like a data point itself.
    fn is_typed_group(&self, node: Node, word: &Word) -> bool {
        let is_member = |inner: Node| self.fields.word(inner).is(Role::Point) && !is_bare(inner);
        !word.is(Role::Point) && node.descendants().skip(1).filter(Node::is_element).any(is_member)
    }

    /// Fills in a name or type that is not written as a field.
    fn complete(&self, node: Node, word: &Word, record: &mut Record, group_type: Option<DataType>) {
        let vocabulary = self.fields.vocabulary;
        let missing = record.missing();
        if missing == [Role::Type] && !word.is(Role::Description) {
            if let Some(data_type) =
                vocabulary.data_type(&word.written).or(group_type.filter(|_| !word.is(Role::Entry)))
            {
                record.add(&vocabulary.implied(Role::Type, "(the element or its group)"), &data_type.to_string(), None);
            }
        } else if missing == [Role::Name] {
            // <WS_Cur_State number="300" type="Hex32"/>, or <Tag number="300" type="Hex32">WS_Cur_State</Tag>.
            if has_vendor_prefix(&word.written) && !word.is(Role::Point) {
                record.add(&vocabulary.implied(Role::Name, "(the element's name)"), &word.written, None);
            } else if integer(&own_text(node)).is_none() {
                record.add(&vocabulary.implied(Role::Name, "(the element's text)"), &own_text(node), None);
            }
        }
    }

    fn read_point(&mut self, node: Node<'a, 'input>, mut record: Record, around: Around) -> Result<(), Error> {
        self.point_names.insert(node.tag_name().name());
        // <Tag access="RW"><Definition number=… name=… type=…/></Tag>
        let is_wrapper = |outer: &Node| self.fields.word(*outer).is(Role::Point);
        let outer = node.parent_element().filter(|outer| !is_wrapper(&node) && is_wrapper(outer));
        let outer = outer.filter(|outer| elements(*outer).nth(16).is_none());
        if let Some(outer) = outer {
            let around = self.fields.record(outer).fields;
            record.fields.extend(around.into_iter().filter(|field| !field.word.is_any(&Role::ESSENTIAL)));
        }
        record.scope.is_tag |= outer.is_some_and(|outer| self.fields.record(outer).scope.is_tag);
        record.scope.modbus_heading = modbus_heading(node.tag_name().name(), around.modbus_heading);
        if let Some(group) = node.parent_element().filter(|_| !record.scope.is_tag) {
            let next = self.groups.len() + 1;
            record.scope.index = *self.groups.entry(group.tag_name().name()).or_insert(next);
        }
        carried::add_from_name(&mut record, self.fields.vocabulary);
        self.fields.add_values(outer.unwrap_or(node), &mut record.values);
        if around.is_list {
            self.draft.listed.push(record)
        } else {
            self.draft.add_point(record)?
        }
        self.visit_nested(node, node)
    }

    /// Looks inside a data point for further ones, such as the parts of a structure.
    fn visit_nested(&mut self, point: Node<'a, 'input>, node: Node<'a, 'input>) -> Result<(), Error> {
        for child in elements(node).filter(|child| !is_bare(*child)) {
            let word = self.fields.word(child);
            if word.is(Role::Point) || child.tag_name() == point.tag_name() {
                self.visit(child, Around::default())?;
            } else if !word.is_any(&[Role::Table, Role::Entries, Role::Entry]) {
                let record = self.fields.record(child);
                if self.is_point(&record) {
                    let text = format!("<{}> is skipped: it stands inside another data point", word.written);
                    self.draft.warnings.push(record.place.note(text));
                }
                self.visit_nested(point, child)?;
            }
        }
        Ok(())
    }

    fn list_number(&self, node: Node, word: &Word, record: &Record) -> Option<TagNumber> {
        let number = record.text(Role::ListNumber).and_then(tag_number).or_else(|| record.number())?;
        if word.is(Role::List) {
            // A low number on a list full of definitions only numbers a section of the file.
            let defines = || {
                node.descendants().skip(1).take(256).any(|it| it.is_element() && self.is_point(&self.fields.record(it)))
            };
            (number >= FIRST_LIST || !defines()).then_some(number)
        } else {
            let has_members = elements(node).any(|it| self.fields.word(it).is_any(&[Role::Member, Role::Point]));
            let is_typed = !record.types(self.fields.vocabulary).is_empty();
            (number >= FIRST_LIST && has_members && !is_typed).then_some(number)
        }
    }

    /// Members are elements with a number or name, or numbers and names in a text.
    fn add_members(&self, node: Node, record: &Record, is_list: bool, members: &mut Vec<Record>) {
        let attributes = node.attributes().filter(|it| self.fields.vocabulary.word(it.name()).is(Role::Member));
        let texts: Vec<_> = attributes.map(|it| it.value().to_owned()).chain([own_text(node)]).collect();
        let references = texts.iter().flat_map(|text| text.split([',', ';', ' '])).filter(|it| !it.is_empty());
        for reference in references.take(super::draft::MAX_LIST_MEMBERS + 1) {
            let mut member = Record::new(record.place.clone());
            let role = if integer(reference).is_some() { Role::Number } else { Role::Name };
            member.add(&self.fields.vocabulary.implied(role, "(a reference)"), reference, None);
            member.fields.extend(record.first(Role::Position).filter(|_| !is_list).cloned());
            members.push(member);
        }
        for child in elements(node) {
            let word = self.fields.word(child);
            let is_member = word.is_any(&[Role::Member, Role::Point, Role::Entry]);
            let is_own_field =
                !is_member && (is_bare(child) || word.is_any(&[Role::Description, Role::DisplayName, Role::Name]));
            if is_list && is_own_field || members.len() > super::draft::MAX_LIST_MEMBERS {
                continue;
            }
            let inner = self.fields.record(child);
            // <Members><Tag>300</Tag><Tag>401</Tag></Members> has several numbers, and is no member itself.
            let is_single = elements(child).filter(|it| self.fields.word(*it).is(Role::Point)).count() <= 1;
            let refers = inner.fields.iter().any(|field| field.word.is_any(&[Role::Number, Role::Name]));
            // A member that cannot be read must still count, or the ones after it would move up.
            let is_unreadable = is_member && elements(child).next().is_none() && own_text(child).is_empty();
            if is_single && refers || is_unreadable {
                members.push(inner);
            } else {
                self.add_members(child, &inner, false, members);
            }
        }
    }

    /// Reads a value table that stands apart from its data point, or each of a group of them.
    fn read_tables(&mut self, node: Node) -> bool {
        let mut table = self.fields.record(node);
        if table.fields.iter().any(|field| field.word.is_any(&[Role::Number, Role::Name])) {
            self.fields.add_values(node, &mut table.values);
            self.draft.tables.extend(Some(table).filter(|table| !table.values.is_empty()));
            return true;
        }
        elements(node).fold(false, |found, child| self.read_tables(child) | found)
    }

    /// What is meant as a data point becomes a warning or an error; the rest is listed as skipped, once for each name.
    fn settle_doubts(&mut self) -> Result<(), Error> {
        let mut listed = HashSet::new();
        for (node, likeness) in std::mem::take(&mut self.doubtful) {
            let word = self.fields.word(node);
            let mut record = self.fields.record(node);
            self.complete(node, &word, &mut record, None);
            let missing = record.missing();
            if (1..3).contains(&missing.len()) {
                self.draft.came_near(3 - missing.len(), || {
                    let names = some_of(record.fields.iter().map(|field| quote(&field.word.written)));
                    let missing: Vec<_> = missing.iter().map(|role| role.label()).collect();
                    record.place.note(format!("<{}> has {names}, but no {}", word.written, missing.join(" or ")))
                });
            }
            let is_meant = likeness.is_named_so
                || self.point_names.contains(node.tag_name().name())
                || missing.is_empty() && self.point_names.is_empty()
                || missing.len() < 2 && record.text(Role::Name).is_some_and(has_vendor_prefix)
                || missing.len() < 2 && !record.types(self.fields.vocabulary).is_empty();
            if is_meant && self.may_be_point(&word) {
                self.draft.add_point(record)?;
            } else if missing.is_empty() && self.may_be_point(&word) {
                let element = &word.written;
                let data_type = quote(record.text(Role::Type).unwrap_or_default());
                let text =
                    format!("<{element}> is skipped: it has a number and a name, but {data_type} is no data type");
                self.draft.warnings.push(record.place.note(text));
            } else if listed.insert(node.tag_name().name()) {
                let names: Vec<_> = record.fields.iter().take(8).map(|field| field.word.written.as_str()).collect();
                let with = if names.is_empty() { String::new() } else { format!(" with {}", names.join(", ")) };
                self.draft.skipped.push(record.place.note(format!("<{}>{with}, and any like it", word.written)));
            }
        }
        Ok(())
    }
}

/// Whether the element holds a text at most.
fn is_bare(node: Node) -> bool {
    node.attributes().len() == 0 && elements(node).next().is_none()
}
