//! The information model: namespaces, the standards' types, and the template that every machine shares.

mod dictionary;
mod import;
mod syntax;
pub(super) mod template;
mod types;

use std::collections::HashMap;
use std::fmt::Debug;
use std::path::PathBuf;
use std::sync::LazyLock;

use opcua::server::address_space::AddressSpace;
use opcua::types::{
    Argument, DataTypeId, ExtensionObject, NamespaceMap, NodeClass, NodeId, ObjectTypeId, QualifiedName,
    ReferenceTypeId, VariableTypeId, Variant,
};
pub(super) use syntax::Line;

/// The namespaces that are always served. The discriminant is the index, so that it never changes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Namespace {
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

    pub(super) fn uri(self) -> &'static str {
        Self::ALL.iter().find(|(known, ..)| *known == self).map_or("", |(.., uri)| uri)
    }

    pub(super) fn id(self, number: u32) -> NodeId {
        NodeId::new(self as u16, number)
    }

    pub(super) fn name(self, name: &str) -> QualifiedName {
        QualifiedName::new(self as u16, name)
    }
}

static DECLARATIONS: LazyLock<Vec<Line>> = LazyLock::new(|| {
    let files = [
        (Namespace::Di, include_str!("di.nodes")),
        (Namespace::Machinery, include_str!("machinery.nodes")),
        (Namespace::PackMl, include_str!("packml.nodes")),
        (Namespace::Weihenstephan, include_str!("weihenstephan.nodes")),
        (Namespace::Packgate, include_str!("packgate.nodes")),
    ];
    files.into_iter().flat_map(|(namespace, text)| syntax::parse(namespace, text)).collect()
});

/// The id of a type or a folder, declared here or in the base namespace.
pub(super) fn named(name: &str) -> NodeId {
    /// The library's enumerations spell each id as its browse name.
    fn base<T: TryFrom<u32> + Debug>() -> impl Iterator<Item = (String, NodeId)> {
        (1..20_000).filter_map(|number| Some((format!("{:?}", T::try_from(number).ok()?), Namespace::Ua.id(number))))
    }
    static IDS: LazyLock<HashMap<String, NodeId>> = LazyLock::new(|| {
        let ours = DECLARATIONS.iter().filter_map(|line| Some((line.name().to_owned(), line.node_id()?)));
        let types = base::<ObjectTypeId>().chain(base::<VariableTypeId>());
        types.chain(base::<DataTypeId>()).chain(base::<ReferenceTypeId>()).chain(ours).collect()
    });
    IDS.get(name).unwrap_or_else(|| panic!("the type {name} is not declared")).clone()
}

/// The children that a declared type has, inherited ones included unless it overrides them.
pub(super) fn members(type_name: &str) -> Vec<&'static Line> {
    let is_type = |line: &&Line| line.class() == Some(NodeClass::ObjectType) && line.name() == type_name;
    let Some(line) = DECLARATIONS.iter().find(is_type) else { return Vec::new() };
    let mut all = members(line.type_name());
    all.retain(|inherited| line.children.iter().all(|own| own.name() != inherited.name()));
    all.extend(&line.children);
    all
}

/// The names of our event types.
pub(super) fn event_types() -> impl Iterator<Item = &'static str> {
    DECLARATIONS.iter().filter(|line| line.kind == "objecttype").map(Line::name).filter(|n| n.ends_with("EventType"))
}

impl Line {
    pub(super) fn node_id(&self) -> Option<NodeId> {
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

    /// The value of a method's InputArguments.
    fn arguments(&self) -> Vec<ExtensionObject> {
        let argument = |line: &Line| Argument {
            name: line.name().into(),
            data_type: named(line.type_name()),
            value_rank: line.rank(),
            array_dimensions: dimensions(line.rank()),
            description: line.value.unwrap_or_default().into(),
        };
        self.children_of_kind("argument").map(argument).map(ExtensionObject::from_message).collect()
    }
}

/// The ArrayDimensions of an array of any length.
pub(super) fn dimensions(rank: i32) -> Option<Vec<u32>> {
    usize::try_from(rank).ok().map(|rank| vec![0; rank])
}

/// The nodes that are stored: our declarations, and then the NodeSet2 files of the configuration.
pub(super) fn load(application_uri: &str, nodesets: &[PathBuf]) -> anyhow::Result<AddressSpace> {
    let mut space = AddressSpace::new();
    let mut namespaces = NamespaceMap::new();
    for uri in std::iter::once(application_uri).chain(Namespace::ALL[1..].iter().map(|(.., uri)| *uri)) {
        space.add_namespace(uri, namespaces.add_namespace(uri));
    }
    let distinct = space.namespaces().len() == Namespace::ALL.len();
    anyhow::ensure!(distinct, "the application URI {application_uri:?} is already the name of a namespace");
    types::declare(&mut space, &DECLARATIONS);
    for path in nodesets {
        import::nodeset(&mut space, &mut namespaces, path)?;
    }
    Ok(space)
}
