//! What one XML element carries, however that is written down.

use std::collections::HashMap;
use std::rc::Rc;

use roxmltree::Node;

use crate::description::outcome::Place;
use crate::description::record::{self, Field, Record, ValueTable, integer};
use crate::description::title::{Meaning, Title};
use crate::description::vocabulary::{self, Origin, Role, Vocabulary, Word};

const TEXTS: [Role; 3] = [Role::DisplayName, Role::Description, Role::Name];
/// Elements that never merely group their parent's fields.
const APART: &[Role] =
    &[Role::Point, Role::List, Role::Member, Role::Table, Role::Entries, Role::Entry, Role::Machine, Role::Connection];
/// How many levels below an element its fields may stand. The bound keeps deep files from taking long.
const REACH: usize = 3;
const SCHEMA_INSTANCE: &str = "http://www.w3.org/2001/XMLSchema-instance";

pub(super) struct Fields<'a> {
    pub vocabulary: &'a Vocabulary<'a>,
    /// The offset of each line end; the parser would count from the top for every element.
    line_ends: Vec<u32>,
    /// How much of the file comes before the text that the parser was given.
    offset: usize,
}

impl<'a> Fields<'a> {
    pub(super) fn new(vocabulary: &'a Vocabulary<'a>, text: &str, offset: usize) -> Self {
        Self { vocabulary, line_ends: text.match_indices('\n').map(|(at, _)| at as u32).collect(), offset }
    }

    pub(super) fn place_at(&self, offset: usize) -> Place {
        Place::line(self.line_ends.partition_point(|end| (*end as usize) < self.offset + offset) + 1)
    }

    pub(super) fn word(&self, node: Node) -> Rc<Word> {
        self.vocabulary.word(node.tag_name().name())
    }

    /// The element's attributes and child elements as fields, with those of children that only group them.
    pub(super) fn record(&self, node: Node) -> Record {
        self.gather(node, REACH)
    }

    fn gather(&self, node: Node, reach: usize) -> Record {
        let mut record = Record::new(self.place_at(node.range().start));
        let is_tag = |name: String| ["tag", "point", "punkt", "dp"].iter().any(|it| name.ends_with(it));
        record.scope.is_tag = self.word(node).is(Role::Point) && is_tag(vocabulary::fold(node.tag_name().name()));
        for attribute in node.attributes() {
            let is_schema_type = attribute.namespace() == Some(SCHEMA_INSTANCE) && attribute.name() == "type";
            let name = if is_schema_type { "xsi:type" } else { attribute.name() };
            record.add(&self.vocabulary.word(name), attribute.value(), None);
        }
        let mut counts = HashMap::<_, usize>::new();
        elements(node).for_each(|child| *counts.entry(child.tag_name().name()).or_default() += 1);
        let mut wrappers = Vec::new();
        for child in elements(node) {
            if !self.add_child(child, &mut record) && counts[child.tag_name().name()] == 1 {
                wrappers.push(child);
            }
        }

        let is_container = |node| elements(node).any(|it| self.word(it).is_any(&[Role::Point, Role::Member]));
        wrappers.retain(|child| reach > 0 && !self.word(*child).is_any(APART) && !is_container(*child));
        for wrapper in wrappers.into_iter().take(16) {
            let inner = self.gather(wrapper, reach - 1);
            // With a number, name or type that its parent has too, the child is a thing of its own.
            let clashes = Role::ESSENTIAL.iter().any(|it| inner.first(*it).is_some() && record.first(*it).is_some());
            if !clashes && !inner.missing().is_empty() {
                for field in &inner.fields {
                    if let Some(word) = self.seen_from_outside(wrapper, field) {
                        record.add(&word, &field.value, field.language.as_deref());
                    }
                }
            }
        }
        record
    }

    /// The name of a field in a grouping element. The number in `<Modbus>` is not the data point's, and the one in an
    /// element of unknown meaning is judged apart from the others.
    fn seen_from_outside(&self, wrapper: Node, field: &Field) -> Option<Rc<Word>> {
        let is_open = field.word.rank(Role::Number).is_some_and(|rank| rank > 0) && integer(&field.value).is_some();
        if !is_open {
            return Some(field.word.clone());
        }
        let name = wrapper.tag_name().name();
        let title = Title::read(name);
        if title.is_plain() || title.has(Meaning::Standard) {
            return Some(field.word.clone());
        }
        let written = format!("{name}/{}", field.word.written);
        let word = Word { written, origin: Origin::Words, ..Word::clone(&field.word) };
        (!title.has_any(&Meaning::AGAINST_TAG_NUMBER)).then(|| Rc::new(word))
    }

    /// Adds `child` to the record if it is a field.
    fn add_child(&self, child: Node, record: &mut Record) -> bool {
        let word = self.word(child);
        let is_leaf = elements(child).next().is_none();
        let is_bare = is_leaf && child.attributes().len() == 0;
        if word.is(Role::Point) && !is_bare {
            return false;
        }
        if let Some((key, value)) = self.property(child, &word) {
            record.add(&key, &value, self.language(child).as_deref());
        } else if word.is_any(&TEXTS) && (is_leaf || !self.holds_fields(child)) {
            self.add_texts(child, &word, None, REACH, record);
        } else if is_bare {
            record.add(&word, &own_text(child), None);
        } else if let Some(value) = self.content(child).filter(|_| takes_content(&word)) {
            record.add(&word, &value, None);
        } else {
            return false;
        }
        true
    }

    /// `<Property name="Number" value="300"/>` or `<Item key="Number">300</Item>`.
    fn property(&self, node: Node, word: &Word) -> Option<(Rc<Word>, String)> {
        let key = self.vocabulary.word(self.attribute(node, Role::Key)?);
        if takes_content(word) || word.is_any(&TEXTS) || !(takes_content(&key) || key.is_any(&TEXTS)) {
            return None;
        }
        let value = node.attributes().find(|it| self.vocabulary.word(it.name()).rank(Role::Content) == Some(0));
        let value = value.map_or_else(|| own_text(node), |value| value.value().to_owned());
        (!value.is_empty()).then_some((key, value))
    }

    /// Whether a `<Description>` holds the data point's definition instead of its translations.
    fn holds_fields(&self, node: Node) -> bool {
        let is_field = |name: &str| self.vocabulary.word(name).is_any(&[Role::Type, Role::Point, Role::Unit]);
        elements(node)
            .any(|child| is_field(child.tag_name().name()) || child.attributes().any(|it| is_field(it.name())))
    }

    /// `<Name>…</Name>`, `<Name lang="en">…</Name>`, `<Name en="…"/>`, `<Name><en>…</en></Name>` and the like.
    fn add_texts(&self, node: Node, word: &Rc<Word>, inherited: Option<&str>, reach: usize, record: &mut Record) {
        let own = self.language(node);
        let language = own.as_deref().or(inherited);
        let text = own_text(node);
        record.add(word, self.attribute(node, Role::Content).filter(|_| text.is_empty()).unwrap_or(&text), language);
        for attribute in node.attributes() {
            if let Some(language) = vocabulary::language(attribute.name()) {
                record.add(word, attribute.value(), Some(language));
            }
        }
        for child in elements(node) {
            let inner = self.word(child);
            // <Texts><Name/><Description/></Texts> holds two kinds of text; <Name><Text/></Name> holds one.
            let is_specific = inner.is_any(&TEXTS) && inner.rank(Role::Description) != Some(1);
            if reach > 0 && !inner.is(Role::Language) {
                self.add_texts(child, if is_specific { &inner } else { word }, language, reach - 1, record);
            }
        }
    }

    /// The one value of `<Type>Real</Type>`, `<Type value="Real"/>`, `<Type><Name>Real</Name></Type>` or
    /// `<Type><Real/></Type>`.
    fn content(&self, node: Node) -> Option<String> {
        let text = Some(own_text(node)).filter(|text| !text.is_empty());
        text.or_else(|| self.attribute(node, Role::Content).map(str::to_owned)).or_else(|| {
            let only = elements(node).next().filter(|_| elements(node).nth(1).is_none())?;
            let is_empty = !only.has_children() && only.attributes().len() == 0;
            if is_empty {
                Some(only.tag_name().name().to_owned())
            } else {
                self.content(only).filter(|_| self.word(only).is(Role::Content))
            }
        })
    }

    fn attribute<'n>(&self, node: Node<'n, '_>, role: Role) -> Option<&'n str> {
        let ranked = node.attributes().filter_map(|it| Some((self.vocabulary.word(it.name()).rank(role)?, it.value())));
        ranked.min_by_key(|(rank, _)| *rank).map(|(_, value)| value)
    }

    fn language(&self, node: Node) -> Option<String> {
        let child = || elements(node).find(|child| self.word(*child).is(Role::Language))?.text();
        match self.attribute(node, Role::Language).or_else(child).map(str::trim) {
            Some(written) => Some(match vocabulary::language(written) {
                Some(code) => code.to_owned(),
                None => written.chars().take(35).collect::<String>().to_lowercase().replace('_', "-"),
            }),
            None => vocabulary::language(node.tag_name().name()).map(str::to_owned),
        }
    }

    /// Adds the entries of the value tables below `node`, which is a data point or a table.
    pub(super) fn add_values(&self, node: Node, values: &mut ValueTable) {
        let in_table = self.word(node).is_any(&[Role::Table, Role::Entries]);
        for child in elements(node) {
            let word = self.word(child);
            let entry = (in_table || word.is_any(&[Role::Entry, Role::Table])).then(|| self.entry(child, &word));
            match entry.flatten() {
                Some((code, texts)) => record::merge_texts(values.entry(code).or_default(), &texts),
                None if word.is(Role::Point) => {}
                None => self.add_values(child, values),
            }
        }
    }

    fn entry(&self, node: Node, word: &Word) -> Option<(i64, crate::description::Texts)> {
        let mut record = self.record(node);
        let number = |role| record::integer(record.text(role)?);
        let bit = number(Role::Bit).or_else(|| number(Role::Number).filter(|_| word.is(Role::Bit)));
        let mask = bit.filter(|bit| (0..32).contains(bit)).map(|bit| 1 << bit);
        let code = number(Role::Code).or(mask).or_else(|| number(Role::Number))?;
        let description = self.vocabulary.implied(Role::Description, "(the text)");
        record.add(&description, &own_text(node), None);
        for child in elements(node).filter(|child| vocabulary::language(child.tag_name().name()).is_some()) {
            self.add_texts(child, &description, None, REACH, &mut record);
        }
        let language = self.language(node);
        for field in &mut record.fields {
            let by_name = vocabulary::language(&field.word.written).map(str::to_owned);
            if by_name.is_some() {
                field.word = description.clone();
            }
            field.language = field.language.take().or(by_name).or_else(|| language.clone());
        }
        let mut fields = record.all(Role::Description);
        if fields.is_empty() {
            fields = [Role::DisplayName, Role::Name].into_iter().flat_map(|role| record.all(role)).collect();
        }
        (!fields.is_empty()).then(|| (code, record::texts(fields)))
    }
}

/// Whether an element of this name stands for one value, whatever else it carries.
fn takes_content(word: &Word) -> bool {
    use Role::*;
    word.is_any(&[Number, Type, Access, Writable, ReadOnly, Unit, Scale, Category, ListNumber, Host, Port])
        || word.is_any(&[Manufacturer, Serial, Profile, WsVersion])
}

pub(super) fn elements<'a, 'input>(node: Node<'a, 'input>) -> impl Iterator<Item = Node<'a, 'input>> {
    node.children().filter(Node::is_element)
}

/// The element's own text, which comments may have cut into pieces.
pub(super) fn own_text(node: Node) -> String {
    let pieces = node.children().filter(Node::is_text).filter_map(|piece| piece.text());
    record::tidy(&pieces.collect::<String>())
}
