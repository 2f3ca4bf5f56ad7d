//! Turns the declarations of types into stored nodes.

use opcua::types::{
    ByteString, DataTypeDefinition, DataValue, DateTime, EnumDefinition, EnumField, EnumValueType, ExtensionObject,
    IdType, LocalizedText, NodeClass, NodeId, ObjectId, QualifiedName, StructureDefinition, StructureField,
    StructureType, Variant,
};
use opcua_nodes::{
    AccessLevel, Base, DataType, EventNotifier, Method, NodeType, Object, ObjectType, ReferenceType, Variable,
    VariableType,
};

use super::{Line, Namespace, Space, dictionary, dimensions, named};

/// Adds the nodes of all files.
pub(super) fn declare(space: &mut Space, lines: &[Line]) {
    let mut builder = Builder(space);
    for line in lines {
        match line.kind {
            "namespace" => builder.metadata(line),
            "dictionary" => builder.dictionaries(line, lines),
            _ => builder.node(line, folder(line).as_ref(), lines),
        }
    }
}

/// The folder of a node that no other line holds. Only the topmost types are in one.
fn folder(line: &Line) -> Option<NodeId> {
    match line.option("in") {
        Some("none") => None,
        Some(_) => ids(line, "in").pop(),
        None => (line.class() == Some(NodeClass::Object)).then(|| ObjectId::ObjectsFolder.into()),
    }
}

/// The node ids that an option lists.
fn ids(line: &Line, key: &str) -> Vec<NodeId> {
    line.list(key).map(|number| line.namespace.id(number.parse().expect("a numeric id"))).collect()
}

fn base(id: &NodeId, class: NodeClass, name: QualifiedName) -> Base {
    let display_name = name.name.as_ref().into();
    Base::new_full(id.clone(), class, name, display_name, None, Some(0), Some(0))
}

fn variable(base: Base, data_type: &str, rank: i32, value: Option<Variant>) -> NodeType {
    let sizes = match &value {
        Some(Variant::Array(array)) if !matches!(data_type, "IdType" | "NumericRange") => {
            Some(vec![array.values.len() as u32])
        }
        _ => dimensions(rank),
    };
    let value = DataValue::new_now(value.unwrap_or_default());
    let read = AccessLevel::CURRENT_READ.bits();
    Variable::new_full(base, named(data_type), false, rank, value, read, read, sizes, None).into()
}

fn enum_fields(line: &Line) -> impl Iterator<Item = (&'static str, i64)> {
    line.children.iter().map(|field| (field.name(), field.value.and_then(|n| n.parse().ok()).expect("a number")))
}

fn definition(line: &Line) -> DataTypeDefinition {
    if line.kind == "enumeration" {
        let field = |(name, value): (&str, _)| EnumField {
            value,
            display_name: name.into(),
            name: name.into(),
            ..Default::default()
        };
        return DataTypeDefinition::Enum(EnumDefinition { fields: Some(enum_fields(line).map(field).collect()) });
    }
    let field = |field: &Line| StructureField {
        name: field.name().into(),
        data_type: named(field.type_name()),
        value_rank: field.rank(),
        array_dimensions: dimensions(field.rank()),
        ..Default::default()
    };
    DataTypeDefinition::Structure(StructureDefinition {
        default_encoding_id: ids(line, "binary").remove(0),
        base_data_type: named("Structure"),
        structure_type: StructureType::Structure,
        fields: Some(line.children.iter().map(field).collect()),
    })
}

/// The node that a line declares, without its references.
fn attributes(line: &Line, id: &NodeId) -> NodeType {
    let class = line.class().unwrap_or_else(|| panic!("`{}` is not a kind of node", line.kind));
    let base = base(id, class, line.browse_name());
    let is_abstract = line.flag("abstract");
    match class {
        NodeClass::ObjectType => ObjectType::new_full(base, is_abstract).into(),
        NodeClass::VariableType => VariableType::new_full(
            base,
            named(line.option("data").unwrap_or("BaseDataType")),
            is_abstract,
            line.rank(),
            None,
            None,
        )
        .into(),
        NodeClass::ReferenceType => {
            ReferenceType::new_full(base, line.flag("symmetric"), is_abstract, line.option("inverse").map(Into::into))
                .into()
        }
        NodeClass::DataType => {
            DataType::new_full(base, is_abstract, (line.kind != "datatype").then(|| definition(line))).into()
        }
        NodeClass::Variable => variable(base, line.type_name(), line.rank(), line.literal()),
        NodeClass::Method => Method::new_full(base, true, true).into(),
        _ => Object::new_full(base, EventNotifier::empty()).into(),
    }
}

struct Builder<'a>(&'a mut Space);

impl Builder<'_> {
    fn link(&mut self, source: &NodeId, reference: &str, target: &NodeId) {
        self.0.link(source, &named(reference), target);
    }

    fn insert(&mut self, node: NodeType) {
        assert!(self.0.insert(node), "a node id is declared twice");
    }

    /// Adds a node that a line implies, below `parent`.
    fn child(&mut self, parent: &NodeId, reference: &str, node: NodeType, type_definition: &str) {
        let id = node.as_node().node_id().clone();
        self.insert(node);
        self.link(parent, reference, &id);
        self.link(&id, "HasTypeDefinition", &named(type_definition));
    }

    /// Adds a property that the base specification defines. `[]` after the data type makes it an array.
    fn property(&mut self, parent: &NodeId, id: &NodeId, name: &str, data_type: &str, value: Option<Variant>) {
        let (data_type, rank) = data_type.strip_suffix("[]").map_or((data_type, -1), |element| (element, 1));
        let node = variable(base(id, NodeClass::Variable, name.into()), data_type, rank, value);
        self.child(parent, "HasProperty", node, "PropertyType");
    }

    fn mandatory(&mut self, id: &NodeId) {
        self.link(id, "HasModellingRule", &ObjectId::ModellingRule_Mandatory.into());
    }

    fn node(&mut self, line: &Line, parent: Option<&NodeId>, siblings: &[Line]) {
        let id = line.node_id().expect("a numeric id");
        if let Some(parent) = parent.filter(|_| line.kind == "statevariables") {
            return self.state_variables(line, &id, parent);
        }
        self.insert(attributes(line, &id));
        match line.kind {
            "enumeration" => return self.enumeration(line, &id),
            "structure" => return self.structure(line, &id),
            "objecttype" | "variabletype" | "referencetype" | "datatype" => {
                parent.into_iter().for_each(|folder| self.link(folder, "Organizes", &id));
                if line.type_name() != "-" {
                    self.link(&named(line.type_name()), "HasSubtype", &id);
                }
            }
            _ => parent.into_iter().for_each(|parent| self.link(parent, line.reference(), &id)),
        }
        if let Some(type_definition) = line.type_definition() {
            self.link(&id, "HasTypeDefinition", &named(type_definition));
        }
        for (reference, target) in line.list("references").filter_map(|entry| entry.split_once(':')) {
            self.link(&id, reference, &line.namespace.id(target.parse().expect("a numeric id")));
        }
        for interface in line.list("interfaces") {
            self.link(&id, "HasInterface", &named(interface));
        }
        for (flag, rule) in [
            ("mandatory", ObjectId::ModellingRule_Mandatory),
            ("optional", ObjectId::ModellingRule_Optional),
            ("placeholder", ObjectId::ModellingRule_OptionalPlaceholder),
        ] {
            if line.flag(flag) {
                self.link(&id, "HasModellingRule", &rule.into());
            }
        }
        match line.kind {
            "state" | "transition" => self.state_or_transition(line, &id, siblings),
            "method" => {
                self.arguments(line, &id, ["arguments", "argument", "InputArguments"]);
                self.arguments(line, &id, ["outputs", "output", "OutputArguments"]);
            }
            _ => line.children.iter().for_each(|child| self.node(child, Some(&id), &line.children)),
        }
    }

    /// The option that gives the property's id, the kind of the lines that it lists, and its name.
    fn arguments(&mut self, line: &Line, method: &NodeId, [key, kind, name]: [&'static str; 3]) {
        for id in ids(line, key) {
            self.property(method, &id, name, "Argument[]", Some(line.arguments(kind).into()));
            if !matches!(line.name(), "GetMonitoredItems" | "ResendData") {
                self.mandatory(&id);
            }
        }
    }

    /// Every client knows the structures of the standard namespace, so only the others are in a dictionary.
    fn structure(&mut self, line: &Line, id: &NodeId) {
        self.link(&named("Structure"), "HasSubtype", id);
        if line.namespace == Namespace::Ua {
            self.encoding(id, &ids(line, "binary")[0], "Default Binary");
        }
    }

    fn encoding(&mut self, structure: &NodeId, id: &NodeId, name: &str) {
        let encoding = Object::new_full(base(id, NodeClass::Object, Namespace::Ua.name(name)), EventNotifier::empty());
        self.child(structure, "HasEncoding", encoding.into(), "DataTypeEncodingType");
    }

    fn state_or_transition(&mut self, line: &Line, id: &NodeId, siblings: &[Line]) {
        for number in ids(line, "number") {
            let name = if line.kind == "state" { "StateNumber" } else { "TransitionNumber" };
            self.property(id, &number, name, "UInt32", line.literal());
            self.mandatory(&number);
        }
        let (from, to) = line.name().split_once("To").filter(|_| line.kind == "transition").unzip();
        let cause = line.option("cause");
        let inner = line.option("inner");
        for (reference, name) in
            [("FromState", from), ("ToState", to), ("HasCause", cause), ("HasSubStateMachine", inner)]
        {
            if let Some(name) = name {
                let sibling = siblings.iter().find(|sibling| sibling.name() == name).and_then(Line::node_id);
                self.link(id, reference, &sibling.expect("a sibling of that name"));
            }
        }
    }

    /// The mandatory variables of a state machine that is part of another type.
    fn state_variables(&mut self, line: &Line, current: &NodeId, parent: &NodeId) {
        let [id, states, transitions] = ["id", "states", "transitions"].map(|key| ids(line, key).remove(0));
        for (id, name, data_type, rank, type_definition) in [
            (current, "CurrentState", "LocalizedText", -1, "FiniteStateVariableType"),
            (&states, "AvailableStates", "NodeId", 1, "BaseDataVariableType"),
            (&transitions, "AvailableTransitions", "NodeId", 1, "BaseDataVariableType"),
        ] {
            let node = variable(base(id, NodeClass::Variable, name.into()), data_type, rank, None);
            self.child(parent, "HasComponent", node, type_definition);
            self.mandatory(id);
        }
        self.property(current, &id, "Id", "NodeId", None);
        self.mandatory(&id);
    }

    fn enumeration(&mut self, line: &Line, id: &NodeId) {
        self.link(&named("Enumeration"), "HasSubtype", id);
        if let Some(property) = ids(line, "strings").pop() {
            let names: Vec<_> = enum_fields(line).map(|(name, _)| LocalizedText::from(name)).collect();
            return self.property(id, &property, "EnumStrings", "LocalizedText[]", Some(names.into()));
        }
        let value = |(name, value): (&str, _)| EnumValueType { value, display_name: name.into(), ..Default::default() };
        let values: Vec<_> = enum_fields(line).map(value).map(ExtensionObject::from_message).collect();
        let property = ids(line, "values").remove(0);
        self.property(id, &property, "EnumValues", "EnumValueType[]", Some(values.into()));
        if line.flag("mandatory") {
            self.mandatory(&property);
        }
    }

    /// The object below `Server/Namespaces`.
    fn metadata(&mut self, line: &Line) {
        let namespace = line.namespace;
        let uri = line.namespace.uri();
        let id = ids(line, "object").remove(0);
        let object = Object::new_full(base(&id, NodeClass::Object, namespace.name(uri)), EventNotifier::empty());
        self.child(&ObjectId::Server_Namespaces.into(), "HasComponent", object.into(), "NamespaceMetadataType");
        let date = line.option("date").and_then(|date| date.parse::<DateTime>().ok()).expect("a date");
        let properties = [
            ("NamespaceUri", "String", uri.into()),
            ("NamespaceVersion", "String", line.option("version").unwrap_or_default().into()),
            ("NamespacePublicationDate", "DateTime", date.into()),
            ("IsNamespaceSubset", "Boolean", line.flag("subset").into()),
            ("StaticNodeIdTypes", "IdType[]", vec![IdType::Numeric as i32].into()),
            ("StaticNumericNodeIdRange", "NumericRange[]", vec!["1:2147483647".to_owned()].into()),
            ("StaticStringNodeIdPattern", "String", "".into()),
        ];
        for (property, (name, data_type, value)) in ids(line, "properties").iter().zip(properties) {
            self.property(&id, property, name, data_type, Some(value));
        }
    }

    /// The encodings of a namespace's structures, and the dictionaries from which older clients learn them.
    fn dictionaries(&mut self, line: &Line, all: &[Line]) {
        let namespace = line.namespace;
        let structures: Vec<_> = all.iter().filter(|l| l.kind == "structure" && l.namespace == namespace).collect();
        let binary = dictionary::binary(namespace, &structures);
        let xml = dictionary::xml(namespace, &structures);
        for (key, system, encoding_name, uri, schema) in [
            ("binary", ObjectId::OPCBinarySchema_TypeSystem, "Default Binary", namespace.uri().to_owned(), binary),
            ("xml", ObjectId::XmlSchema_TypeSystem, "Default XML", dictionary::xml_namespace(namespace), xml),
        ] {
            let own = ids(line, key);
            let schema = Some(ByteString::from(schema.into_bytes()).into());
            let node = variable(base(&own[0], NodeClass::Variable, line.browse_name()), "ByteString", -1, schema);
            self.child(&system.into(), "HasComponent", node, "DataTypeDictionaryType");
            self.property(&own[0], &own[1], "NamespaceUri", "String", Some(uri.into()));
            for structure in &structures {
                let name = structure.name();
                let pair = ids(structure, key);
                self.encoding(&named(name), &pair[0], encoding_name);
                let entry = if key == "xml" { format!("//xs:element[@name='{name}']") } else { name.to_owned() };
                let description = base(&pair[1], NodeClass::Variable, structure.browse_name());
                let description = variable(description, "String", -1, Some(entry.into()));
                self.child(&own[0], "HasComponent", description, "DataTypeDescriptionType");
                self.link(&pair[0], "HasDescription", &pair[1]);
            }
        }
    }
}
