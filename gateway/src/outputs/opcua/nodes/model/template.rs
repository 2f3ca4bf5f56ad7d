//! The nodes that every machine and every data point has, held once for all of them.

use std::collections::HashMap;
use std::sync::LazyLock;

use opcua::types::{NodeClass, NodeId, QualifiedName, Variant};
use serde::Deserialize;
use serde::de::value::{Error, StrDeserializer};

use super::{Line, Namespace, members, named, syntax};
use crate::outputs::opcua::nodes::values::ValueSource;

/// One node of a template.
#[derive(Debug)]
pub(crate) struct Part {
    /// What its id has after the name of the machine or the data point.
    pub path: String,
    parent: Option<usize>,
    children: Vec<usize>,
    pub class: NodeClass,
    /// A root is named after its machine or data point instead.
    pub name: QualifiedName,
    /// The reference by which its parent holds it.
    pub reference: NodeId,
    pub type_definition: Option<NodeId>,
    pub interfaces: Vec<NodeId>,
    pub data_type: NodeId,
    pub rank: i32,
    pub content: Content,
    /// The name of the nearest object above it.
    pub owner: &'static str,
    /// The states of that object, if it is a state machine.
    pub states: Vec<(&'static str, NodeId)>,
}

/// What a node has beside its attributes.
#[derive(Debug)]
pub(crate) enum Content {
    Nothing,
    Fixed(Variant),
    Live(ValueSource),
    /// A method, with the line that declares its arguments.
    Method(&'static Line),
}

/// A tree of parts.
#[derive(Debug, Default)]
pub(crate) struct Template {
    parts: Vec<Part>,
    by_path: HashMap<String, usize>,
}

static LINES: LazyLock<Vec<Line>> = LazyLock::new(|| syntax::parse(Namespace::Packgate, include_str!("machine.nodes")));

fn lines(template: &str) -> &'static [Line] {
    &LINES.iter().find(|line| line.name() == template).expect("a template of that name").children
}

impl Template {
    /// Builds the template of that name in `machine.nodes`.
    pub(crate) fn new(name: &str) -> Self {
        let mut template = Self::default();
        template.add_all(lines(name), None, None);
        template
    }

    pub(crate) fn find(&self, path: &str) -> Option<&Part> {
        self.by_path.get(path).map(|index| &self.parts[*index])
    }

    /// The first part, which for a data point is the one in its functional group.
    pub(crate) fn root(&self) -> &Part {
        &self.parts[0]
    }

    pub(crate) fn parent(&self, part: &Part) -> Option<&Part> {
        part.parent.map(|index| &self.parts[index])
    }

    pub(crate) fn children<'a>(&'a self, part: &'a Part) -> impl Iterator<Item = &'a Part> {
        part.children.iter().map(|index| &self.parts[*index])
    }

    /// `owner` is the nearest object above the lines.
    fn add_all(&mut self, all: &'static [Line], parent: Option<usize>, owner: Option<&'static Line>) {
        for line in all {
            match line.kind {
                "use" => self.add_all(lines(line.name()), parent, owner),
                "argument" => {}
                _ => self.add(line, parent, owner),
            }
        }
    }

    fn add(&mut self, line: &'static Line, parent: Option<usize>, owner: Option<&'static Line>) {
        let class = line.class().expect("a kind of node");
        let declared = owner.map(|owner| members(owner.type_name())).unwrap_or_default();
        let of_kind = |kind| declared.iter().filter(move |member| member.kind == kind);
        let ids = |kind| of_kind(kind).filter_map(|member| member.node_id()).collect::<Vec<_>>();
        let content = match (class, line.name()) {
            (NodeClass::Method, name) => Content::Method(of_kind("method").find(|m| m.name() == name).unwrap_or(&line)),
            (NodeClass::Variable, "AvailableStates") => Content::Fixed(ids("state").into()),
            (NodeClass::Variable, "AvailableTransitions") => Content::Fixed(ids("transition").into()),
            (NodeClass::Variable, name) => line.literal().map(Content::Fixed).unwrap_or_else(|| {
                let source = StrDeserializer::<Error>::new(line.option("from").unwrap_or(name));
                Content::Live(ValueSource::deserialize(source).expect("a known source of values"))
            }),
            _ => Content::Nothing,
        };
        let arguments = match content {
            Content::Method(declaration) => declaration.arguments("argument"),
            _ => Vec::new(),
        };
        let is_variable = class == NodeClass::Variable;
        let index = self.push(Part {
            path: line.option("id").map_or_else(|| self.path_below(parent, line.name()), str::to_owned),
            parent,
            children: Vec::new(),
            class,
            name: line.browse_name(),
            reference: named(line.reference()),
            type_definition: line.type_definition().map(named),
            interfaces: line.list("interfaces").map(named).collect(),
            data_type: if is_variable { named(line.type_name()) } else { NodeId::null() },
            rank: if is_variable { line.rank() } else { -1 },
            content,
            owner: owner.map_or("", Line::name),
            states: of_kind("state").map(|state| state.name()).zip(ids("state")).collect(),
        });
        if !arguments.is_empty() {
            self.push(Part {
                path: self.path_below(Some(index), "InputArguments"),
                parent: Some(index),
                children: Vec::new(),
                class: NodeClass::Variable,
                name: "InputArguments".into(),
                reference: named("HasProperty"),
                type_definition: Some(named("PropertyType")),
                interfaces: Vec::new(),
                data_type: named("Argument"),
                rank: 1,
                content: Content::Fixed(arguments.into()),
                owner: "",
                states: Vec::new(),
            });
        }
        self.add_all(&line.children, Some(index), if line.kind == "object" { Some(line) } else { owner });
    }

    fn path_below(&self, parent: Option<usize>, name: &str) -> String {
        match parent.map(|parent| self.parts[parent].path.as_str()) {
            None => String::new(),
            Some("") => name.to_owned(),
            Some(path) => format!("{path}.{name}"),
        }
    }

    fn push(&mut self, part: Part) -> usize {
        let index = self.parts.len();
        assert!(self.by_path.insert(part.path.clone(), index).is_none(), "{} is declared twice", part.path);
        if let Some(parent) = part.parent {
            self.parts[parent].children.push(index);
        }
        self.parts.push(part);
        index
    }
}

impl Part {
    pub(crate) fn is_root(&self) -> bool {
        self.parent.is_none()
    }

    pub(crate) fn source(&self) -> Option<ValueSource> {
        match self.content {
            Content::Live(source) => Some(source),
            _ => None,
        }
    }
}
