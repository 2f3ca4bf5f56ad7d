//! The form in which the `.nodes` files declare nodes.
//!
//! One node a line, with its children indented by two spaces:
//!
//! ```text
//! KIND [NUMERIC-ID] NAME [TYPE] [FLAG | KEY=VALUE]… [= VALUE]
//! ```
//!
//! A name is in the file's namespace unless it has a prefix, as in `di:Manufacturer`. Types are named without one.
//! TYPE is the supertype of a type, the type definition of an object and the data type of a variable, with `[]` for
//! each dimension. A type with no supertype has `-`. `in=` gives the folder of a line that is not indented, or `none`;
//! an object is in Objects otherwise. The files are built into the program, so a mistake in one panics at the first start.

use std::iter::Peekable;

use opcua::types::{NodeClass, QualifiedName};

use super::Namespace;

/// One declaration and those indented below it.
#[derive(Debug)]
pub(crate) struct Line {
    pub namespace: Namespace,
    pub kind: &'static str,
    pub id: Option<u32>,
    words: Vec<&'static str>,
    /// What follows ` = `.
    pub value: Option<&'static str>,
    pub children: Vec<Line>,
}

/// Reads a file whose names are in `namespace`.
pub(super) fn parse(namespace: Namespace, text: &'static str) -> Vec<Line> {
    let declares = |line: &&str| !line.trim().is_empty() && !line.trim_start().starts_with('#');
    block(namespace, &mut text.lines().filter(declares).peekable(), 0)
}

fn block(namespace: Namespace, lines: &mut Peekable<impl Iterator<Item = &'static str>>, indent: usize) -> Vec<Line> {
    let mut siblings = Vec::new();
    while let Some(text) = lines.next_if(|line| line.len() - line.trim_start().len() >= indent) {
        let (head, value) = text.split_once(" = ").map_or((text, None), |(head, value)| (head, Some(value)));
        // Every second piece between quotation marks is one word.
        let pieces = head.split('"').enumerate();
        let mut words = pieces
            .flat_map(|(n, piece)| if n % 2 == 1 { vec![piece] } else { piece.split_whitespace().collect() })
            .peekable();
        let kind = words.next().unwrap_or_default();
        let id = words.next_if(|word| word.parse::<u32>().is_ok()).and_then(|word| word.parse().ok());
        let words = words.collect();
        siblings.push(Line { namespace, kind, id, words, value, children: block(namespace, lines, indent + 2) });
    }
    siblings
}

/// A browse name written with or without a prefix.
pub(super) fn qualify(default: Namespace, name: &str) -> QualifiedName {
    match name.split_once(':') {
        Some((prefix, name)) => Namespace::from_prefix(prefix).name(name),
        None => default.name(name),
    }
}

impl Line {
    /// The name without its prefix.
    pub(crate) fn name(&self) -> &'static str {
        self.words[0].rsplit(':').next().unwrap_or_default()
    }

    pub(crate) fn browse_name(&self) -> QualifiedName {
        qualify(self.namespace, self.words[0])
    }

    /// The TYPE word without its brackets.
    pub(crate) fn type_name(&self) -> &'static str {
        self.words[1].trim_end_matches("[]")
    }

    /// The value rank: -1 for a scalar, -2 for any, or the number of dimensions.
    pub(crate) fn rank(&self) -> i32 {
        match self.words[1].matches("[]").count() {
            0 if self.flag("any-rank") => -2,
            0 => self.option("rank").map_or(-1, |rank| rank.parse().expect("a number")),
            dimensions => dimensions as i32,
        }
    }

    pub(crate) fn flag(&self, flag: &str) -> bool {
        self.words.contains(&flag)
    }

    pub(crate) fn option(&self, key: &str) -> Option<&'static str> {
        self.words.iter().find_map(|word| word.strip_prefix(key)?.strip_prefix('='))
    }

    /// The items of an option that is a list with commas.
    pub(crate) fn list(&self, key: &str) -> impl Iterator<Item = &'static str> + use<> {
        self.option(key).into_iter().flat_map(|list| list.split(','))
    }

    pub(crate) fn children_of_kind(&self, kind: &'static str) -> impl Iterator<Item = &Line> {
        self.children.iter().filter(move |child| child.kind == kind)
    }

    /// The class of the node, if the line declares exactly one.
    pub(crate) fn class(&self) -> Option<NodeClass> {
        Some(match self.kind {
            "objecttype" => NodeClass::ObjectType,
            "variabletype" => NodeClass::VariableType,
            "referencetype" => NodeClass::ReferenceType,
            "datatype" | "enumeration" | "structure" => NodeClass::DataType,
            "object" | "folder" | "state" | "transition" => NodeClass::Object,
            "variable" | "property" => NodeClass::Variable,
            "method" => NodeClass::Method,
            _ => return None,
        })
    }

    /// The name of the type definition of an object or a variable.
    pub(crate) fn type_definition(&self) -> Option<&'static str> {
        Some(match self.kind {
            "object" => self.type_name(),
            "folder" => "FolderType",
            "state" => "StateType",
            "transition" => "TransitionType",
            "variable" => self.option("type").unwrap_or("BaseDataVariableType"),
            "property" => "PropertyType",
            _ => return None,
        })
    }

    /// The name of the reference type by which the parent holds this node.
    pub(crate) fn reference(&self) -> &'static str {
        self.option("via").unwrap_or(match self.kind {
            "property" => "HasProperty",
            "folder" => "Organizes",
            _ => "HasComponent",
        })
    }
}
