//! The information model: namespaces, the standards' types, and the template that every machine shares.

mod dictionary;
mod import;
mod syntax;
pub(crate) mod template;
mod types;

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::LazyLock;

use opcua::types::{Argument, ExtensionObject, NamespaceMap, NodeClass, NodeId, QualifiedName, Variant};
pub(crate) use syntax::Line;

use super::Space;

/// The namespaces that are always served. The discriminant is the index, so that it never changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Namespace {
    Ua = 0,
    // Index 1 is the server's application URI.
    Packgate = 2,
    Di,
    Machinery,
    PackMl,
    Weihenstephan,
    StandardPoints,
    VendorPoints,
}

impl Namespace {
    /// Each with its prefix in the `.nodes` files and its URI, in the order of their indexes.
    const ALL: [(Self, &str, &str); 8] = [
        (Self::Ua, "ua", "http://opcfoundation.org/UA/"),
        (Self::Packgate, "packgate", "urn:packgate"),
        (Self::Di, "di", "http://opcfoundation.org/UA/DI/"),
        (Self::Machinery, "machinery", "http://opcfoundation.org/UA/Machinery/"),
        (Self::PackMl, "packml", "http://opcfoundation.org/UA/PackML/"),
        (Self::Weihenstephan, "ws", "http://opcfoundation.org/UA/Weihenstephan/"),
        (Self::StandardPoints, "points", "http://weihenstephan-standards.com/WS/"),
        (Self::VendorPoints, "vendor", "urn:packgate:vendor"),
    ];

    fn from_prefix(prefix: &str) -> Self {
        Self::ALL.iter().find(|(_, known, _)| *known == prefix).expect("a known namespace prefix").0
    }

    pub(crate) fn uri(self) -> &'static str {
        Self::ALL.iter().find(|(known, ..)| *known == self).map_or("", |(.., uri)| uri)
    }

    pub(crate) fn id(self, number: u32) -> NodeId {
        NodeId::new(self as u16, number)
    }

    pub(crate) fn name(self, name: &str) -> QualifiedName {
        QualifiedName::new(self as u16, name)
    }
}

static DECLARATIONS: LazyLock<Vec<Line>> = LazyLock::new(|| {
    let files = [
        (Namespace::Ua, include_str!("standard.nodes")),
        (Namespace::Di, include_str!("di.nodes")),
        (Namespace::Machinery, include_str!("machinery.nodes")),
        (Namespace::PackMl, include_str!("packml.nodes")),
        (Namespace::Weihenstephan, include_str!("weihenstephan.nodes")),
        (Namespace::Packgate, include_str!("packgate.nodes")),
    ];
    files.into_iter().flat_map(|(namespace, text)| syntax::parse(namespace, text)).collect()
});

/// The line of a type, a folder or an object that no other line holds.
pub(crate) fn declaration(name: &str) -> Option<&'static Line> {
    static LINES: LazyLock<HashMap<&str, &Line>> = LazyLock::new(|| {
        DECLARATIONS.iter().filter(|line| line.id.is_some()).map(|line| (line.name(), line)).collect()
    });
    LINES.get(name).copied()
}

/// The id of such a node.
pub(crate) fn named(name: &str) -> NodeId {
    declaration(name).and_then(Line::node_id).unwrap_or_else(|| panic!("the type {name} is not declared"))
}

/// The ids of an object type and of its supertypes.
pub(crate) fn lineage(type_name: &str) -> Vec<NodeId> {
    std::iter::successors(declaration(type_name), |line| declaration(line.type_name()))
        .filter_map(Line::node_id)
        .collect()
}

/// The children that a declared type has, inherited ones included unless it overrides them.
pub(crate) fn members(type_name: &str) -> Vec<&'static Line> {
    let is_type = |line: &&Line| line.class() == Some(NodeClass::ObjectType);
    let Some(line) = declaration(type_name).filter(is_type) else { return Vec::new() };
    let mut all = members(line.type_name());
    all.retain(|inherited| line.children.iter().all(|own| own.name() != inherited.name()));
    all.extend(&line.children);
    all
}

impl Line {
    pub(crate) fn node_id(&self) -> Option<NodeId> {
        self.id.map(|number| self.namespace.id(number))
    }

    /// The declared value of a variable, or the number of a state.
    fn literal(&self) -> Option<Variant> {
        let text = self.value?;
        let number = "a number after the equals sign";
        Some(match if self.kind == "state" { "UInt32" } else { self.type_name() } {
            "UInt32" => text.parse::<u32>().expect(number).into(),
            "Int32" => text.parse::<i32>().expect(number).into(),
            "QualifiedName" => syntax::qualify(self.namespace, text).into(),
            _ => text.into(),
        })
    }

    /// The value of a method's InputArguments or OutputArguments.
    fn arguments(&self, kind: &'static str) -> Vec<ExtensionObject> {
        let argument = |line: &Line| Argument {
            name: line.name().into(),
            data_type: named(line.type_name()),
            value_rank: line.rank(),
            array_dimensions: dimensions(line.rank()),
            description: line.value.unwrap_or_default().into(),
        };
        self.children_of_kind(kind).map(argument).map(ExtensionObject::from_message).collect()
    }
}

/// The ArrayDimensions of an array of any length.
pub(crate) fn dimensions(rank: i32) -> Option<Vec<u32>> {
    usize::try_from(rank).ok().map(|rank| vec![0; rank])
}

/// The nodes that are stored: our declarations, and then the NodeSet2 files of the configuration.
pub(crate) fn load(application_uri: &str, nodesets: &[PathBuf]) -> anyhow::Result<Space> {
    let mut space = Space::default();
    let mut namespaces = NamespaceMap::new();
    for uri in std::iter::once(application_uri).chain(Namespace::ALL[1..].iter().map(|(.., uri)| *uri)) {
        namespaces.add_namespace(uri);
    }
    let distinct = namespaces.known_namespaces().len() == Namespace::ALL.len() + 1;
    anyhow::ensure!(distinct, "the application URI {application_uri:?} is already the name of a namespace");
    types::declare(&mut space, &DECLARATIONS);
    for path in nodesets {
        import::nodeset(&mut space, &mut namespaces, path)?;
    }
    let by_index: BTreeMap<_, _> =
        namespaces.known_namespaces().iter().map(|(uri, index)| (*index, uri.clone())).collect();
    space.namespaces = by_index.into_values().collect();
    space.shrink();
    Ok(space)
}
