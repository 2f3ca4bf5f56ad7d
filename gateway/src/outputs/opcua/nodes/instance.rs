//! The nodes of a machine. None is stored: each is a part of a template, seen with a machine and perhaps a tag.

use std::sync::{Arc, LazyLock};

use opcua::types::{
    AttributeId, DataTypeId, Identifier, LocalizedText, NodeClass, NodeId, ObjectId, QualifiedName,
    ReferenceDescription, ReferenceTypeId, Variant,
};
use opcua_nodes::AccessLevel;
use packgate_engine::Spec;
use packgate_mappings::catalogue;
use packgate_protocols::{Category, Signal, SignalType};

use super::attributes::notifier_bits;
use super::links::{Link, Node};
use super::model::template::{Part, Template};
use super::model::{Namespace, dimensions, named};
use super::values::ValueSource;
use crate::runtime::{Machine, Machines, Plant};

pub(crate) static MACHINES: LazyLock<NodeId> = LazyLock::new(|| named("Machines"));
pub(crate) static PACKML_OBJECTS: LazyLock<NodeId> = LazyLock::new(|| named("PackMLObjects"));
static MACHINE: LazyLock<Template> = LazyLock::new(|| Template::new("machine"));

/// Comes before the name of a tag that is called like one of the machine's other nodes, such as `Online`.
const CLASHING: &str = "Tags.";

#[derive(Clone)]
pub(crate) struct Instance {
    pub machine: Arc<Machine>,
    template: &'static Template,
    pub part: &'static Part,
    pub tag: Option<usize>,
}

/// The machine's name and the path below it, from a node id.
pub(crate) fn split(id: &NodeId) -> Option<(&str, &str)> {
    let Identifier::String(text) = &id.identifier else { return None };
    let text = Some(text.as_ref()).filter(|text| id.namespace == Namespace::Packgate as u16 && !text.ends_with('.'))?;
    Some(text.split_once('.').unwrap_or((text, "")))
}

fn point_template(spec: &Spec, tag: usize) -> &'static Template {
    static ALL: LazyLock<[Template; 7]> =
        LazyLock::new(|| ["plain", "analog", "state", "mode", "program", "alarm", "warning"].map(Template::new));
    let [plain, analog, state, mode, program, alarm, warning] = &*ALL;
    let point = spec.point(tag);
    let roles = &spec.mapping.roles;
    // The standard's enumerations and codes have 32 bits.
    let is_integer = matches!(point.data_type, SignalType::Unsigned32 | SignalType::Signed32 | SignalType::Hex32);
    // An enumeration would give a false name to the values of a machine that numbers them its own way.
    let modes = &spec.mapping.modes;
    match point.category {
        _ if roles.state == Some(tag) => state,
        _ if roles.mode == Some(tag) && is_integer && modes.modes.is_empty() => mode,
        _ if roles.program == Some(tag) && is_integer && modes.programs.is_empty() => program,
        Category::Alarms if is_integer => alarm,
        Category::Warnings if is_integer => warning,
        _ if matches!(point.data_type, SignalType::Hex32 | SignalType::String16 | SignalType::Boolean) => plain,
        Category::MeasuredValues | Category::Counters => analog,
        _ if point.unit.is_some() || is_speed(point) => analog,
        _ => plain,
    }
}

pub(crate) fn is_speed(point: &Signal) -> bool {
    point.name.starts_with("WS_")
        && point.number.is_some_and(|number| (catalogue::SPEED..=catalogue::DESIGN_SPEED).contains(&number))
}

/// The path of a data point's functional group.
fn group(point: &Signal) -> &'static str {
    match point.category {
        Category::Tracing => "BatchAndArticleTracing",
        Category::OperatingModes => "OperatingModes",
        Category::Programs => "Programs",
        Category::OperatingStates => "OperatingStates",
        Category::Alarms => "Alarms",
        Category::Warnings => "Warnings",
        Category::Counters => "Counters",
        Category::Parameters => "Parameters",
        Category::SpeedsAndMaterial if is_speed(point) && point.number != Some(catalogue::SPEED) => "Parameters",
        Category::SpeedsAndMaterial | Category::MeasuredValues => "MeasuredValues",
        Category::Communication | Category::Other => "OtherDataPoints",
    }
}

impl Instance {
    pub(crate) fn find(machines: &Machines, id: &NodeId) -> Option<Self> {
        let (name, path) = split(id)?;
        Self::at(machines.get(name)?.clone(), path)
    }

    pub(crate) fn at(machine: Arc<Machine>, path: &str) -> Option<Self> {
        if let Some(part) = MACHINE.find(path) {
            return Some(Self { machine, template: &MACHINE, part, tag: None });
        }
        let spec = &machine.spec;
        let tag_of = |name: &str| {
            let clashing = name.strip_prefix(CLASHING).filter(|name| MACHINE.find(name).is_some());
            clashing.or(Some(name).filter(|name| MACHINE.find(name).is_none())).and_then(|name| spec.index.name(name))
        };
        // A tag's own name may hold dots, so the longest name that fits is taken.
        let splits = path.rmatch_indices('.').map(|(dot, _)| (&path[..dot], &path[dot + 1..]));
        let (tag, template, part) = [(path, "")].into_iter().chain(splits.take(8)).find_map(|(name, below)| {
            let tag = tag_of(name)?;
            let template = point_template(spec, tag);
            Some((Some(tag), template, template.find(below)?))
        })?;
        Some(Self { machine, template, part, tag }).filter(Self::exists)
    }

    /// A signal without a WS number has no `WSTagNumber`.
    fn exists(&self) -> bool {
        self.part.source() != Some(ValueSource::Number) || self.point().is_some_and(|point| point.number.is_some())
    }

    pub(crate) fn ws_machine(machine: Arc<Machine>) -> Self {
        Self { machine, template: &MACHINE, part: MACHINE.root(), tag: None }
    }

    pub(crate) fn packml_object(machine: Arc<Machine>) -> Self {
        Self { part: MACHINE.find("PackML").expect("it is in the template"), ..Self::ws_machine(machine) }
    }

    pub(crate) fn point(&self) -> Option<&Signal> {
        self.tag.map(|tag| self.machine.spec.point(tag))
    }

    pub(crate) fn id(&self) -> NodeId {
        let mut id = self.machine.spec.name.clone();
        if let Some(point) = self.point() {
            id.extend([".", if MACHINE.find(&point.name).is_some() { CLASHING } else { "" }, &point.name]);
        }
        if !self.part.path.is_empty() {
            id.extend([".", &self.part.path]);
        }
        NodeId::new(Namespace::Packgate as u16, id)
    }

    /// The namespace index and the name.
    pub(crate) fn browse_name(&self) -> (u16, &str) {
        match self.point() {
            _ if !self.part.is_root() => (self.part.name.namespace_index, self.part.name.name.as_ref()),
            None => (Namespace::Packgate as u16, &self.machine.spec.name),
            Some(point) if point.name.starts_with("WS_") => (Namespace::StandardPoints as u16, &point.name),
            Some(point) => (Namespace::VendorPoints as u16, &point.name),
        }
    }

    /// The data point, if this is the node that stands for it in its group.
    fn heads(&self) -> Option<&Signal> {
        self.point().filter(|_| self.part.is_root())
    }

    pub(crate) fn describe(&self) -> ReferenceDescription {
        let (namespace, name) = self.browse_name();
        let display_name = self.heads().and_then(|point| point.display_name.get(&self.machine.spec.language));
        ReferenceDescription {
            node_id: self.id().into(),
            type_definition: self.part.type_definition.clone().unwrap_or_default().into(),
            browse_name: QualifiedName::new(namespace, name),
            display_name: display_name.unwrap_or(name).into(),
            node_class: self.part.class,
            ..ReferenceDescription::default()
        }
    }

    pub(crate) fn children(&self) -> impl Iterator<Item = Self> {
        self.template.children(self.part).map(|part| Self { part, ..self.clone() }).filter(Self::exists)
    }

    pub(crate) fn is_notifier(&self) -> bool {
        self.tag.is_none() && self.part.is_root()
    }

    pub(crate) fn links(&self) -> Vec<Link> {
        let part = self.part;
        let stored = |id: &NodeId| Node::Stored(id.clone());
        let mut links = Vec::new();
        links.extend(
            part.type_definition.iter().map(|id| Link::forward(ReferenceTypeId::HasTypeDefinition, stored(id))),
        );
        links.extend(part.interfaces.iter().map(|id| Link::forward(ReferenceTypeId::HasInterface, stored(id))));
        links.extend(self.children().map(|child| Link::forward(child.part.reference.clone(), Node::Instance(child))));
        match (self.template.parent(part), self.point()) {
            (Some(parent), _) => {
                links
                    .push(Link::inverse(part.reference.clone(), Node::Instance(Self { part: parent, ..self.clone() })));
            }
            (None, Some(point)) => {
                let group = Self::at(self.machine.clone(), group(point));
                links.extend(group.map(|group| Link::inverse(part.reference.clone(), Node::Instance(group))));
            }
            (None, None) if part.path.is_empty() => {
                links.push(Link::inverse(ReferenceTypeId::Organizes, stored(&MACHINES)));
                links.push(Link::inverse(ReferenceTypeId::HasNotifier, stored(&ObjectId::Server.into())));
            }
            (None, None) => links.push(Link::inverse(ReferenceTypeId::Organizes, stored(&PACKML_OBJECTS))),
        }
        if self.is_notifier() {
            let kinds = ["MachineEventType", "MachineConditionType"];
            links.extend(kinds.map(|kind| Link::forward(ReferenceTypeId::GeneratesEvent, stored(&named(kind)))));
        } else if self.tag.is_none() && part.class == NodeClass::Object {
            links.extend(
                self.members().map(|point| Link::forward(ReferenceTypeId::HasComponent, Node::Instance(point))),
            );
        }
        links
    }

    /// The data points of a functional group, but for those that a machine without a description turned out to lack.
    fn members(&self) -> impl Iterator<Item = Self> {
        let spec = &self.machine.spec;
        let snapshot = self.machine.snapshot();
        let points = spec.description.points.iter().enumerate();
        let lacks = move |tag: usize, point: &Signal| {
            spec.discovers && point.access.readable() && snapshot.tags[tag].is_absent()
        };
        points.filter(move |(tag, point)| group(point) == self.part.path && !lacks(*tag, point)).map(|(tag, _)| {
            let template = point_template(spec, tag);
            Self { machine: self.machine.clone(), template, part: template.root(), tag: Some(tag) }
        })
    }

    /// The tag, if this variable holds its value.
    pub(crate) fn value_of(&self) -> Option<usize> {
        self.tag.filter(|_| {
            matches!(
                self.part.source(),
                Some(ValueSource::Point | ValueSource::Mode | ValueSource::Program | ValueSource::Code)
            )
        })
    }

    pub(crate) fn data_type(&self) -> NodeId {
        match (self.part.source(), self.point()) {
            (Some(ValueSource::UnitModeCurrent), _) => self.unit_modes(),
            (Some(ValueSource::Point), Some(point)) => match point.data_type {
                SignalType::Unsigned32 | SignalType::Hex32 => DataTypeId::UInt32.into(),
                SignalType::Signed32 => DataTypeId::Int32.into(),
                SignalType::Real => DataTypeId::Float.into(),
                SignalType::String16 => DataTypeId::String.into(),
                SignalType::Boolean => DataTypeId::Boolean.into(),
                SignalType::Unsigned64 => DataTypeId::UInt64.into(),
                SignalType::Signed64 => DataTypeId::Int64.into(),
                SignalType::Double => DataTypeId::Double.into(),
                _ => DataTypeId::BaseDataType.into(),
            },
            _ => self.part.data_type.clone(),
        }
    }

    /// The enumeration of the machine's unit modes.
    pub(crate) fn unit_modes(&self) -> NodeId {
        named(if self.machine.spec.mapping.modes.foreign { "UnitModeEnum" } else { "WSUnitModeEnum" })
    }

    /// Whether the history keeps this variable, provided that there is a history.
    pub(crate) fn is_recorded(&self) -> bool {
        let recorded = |tag| self.machine.spec.recorded.contains(&tag);
        self.part.source() == Some(ValueSource::StateCurrent) || self.value_of().is_some_and(recorded)
    }

    /// Any attribute but the value; `None` if the node has no such attribute.
    pub(crate) fn attribute(&self, attribute: AttributeId, plant: &Plant, rights: Rights) -> Option<Variant> {
        let spec = &self.machine.spec;
        let open = || !plant.config().is_read_only(spec);
        let historizing = || rights.history && self.is_recorded();
        let access = |may_write: bool| {
            let tag = self.value_of();
            let mut level = AccessLevel::empty();
            level.set(AccessLevel::CURRENT_READ, tag.is_none_or(|tag| spec.point(tag).access.readable()));
            level.set(
                AccessLevel::CURRENT_WRITE,
                may_write && tag.is_some_and(|tag| spec.control.writable.contains(&tag)),
            );
            level.set(AccessLevel::HISTORY_READ, historizing());
            level.bits().into()
        };
        Some(match (attribute, self.part.class) {
            (AttributeId::NodeId, _) => self.id().into(),
            (AttributeId::NodeClass, class) => (class as i32).into(),
            (AttributeId::BrowseName, _) => self.describe().browse_name.into(),
            (AttributeId::DisplayName, _) => self.describe().display_name.into(),
            (AttributeId::Description, _) => {
                let text = self.heads().and_then(|point| point.description.get(&spec.language));
                text.map(LocalizedText::from).unwrap_or_default().into()
            }
            (AttributeId::WriteMask | AttributeId::UserWriteMask, _) => 0_u32.into(),
            (AttributeId::EventNotifier, NodeClass::Object) => notifier_bits(self.is_notifier(), rights.history),
            (AttributeId::Executable, NodeClass::Method) => open().into(),
            (AttributeId::UserExecutable, NodeClass::Method) => (open() && rights.operator).into(),
            (AttributeId::DataType, NodeClass::Variable) => self.data_type().into(),
            (AttributeId::ValueRank, NodeClass::Variable) => self.part.rank.into(),
            (AttributeId::ArrayDimensions, NodeClass::Variable) => {
                dimensions(self.part.rank).map(Variant::from).unwrap_or_default()
            }
            (AttributeId::AccessLevel, NodeClass::Variable) => access(open()),
            (AttributeId::UserAccessLevel, NodeClass::Variable) => access(open() && rights.operator),
            (AttributeId::MinimumSamplingInterval, NodeClass::Variable) => 0.0_f64.into(),
            (AttributeId::Historizing, NodeClass::Variable) => historizing().into(),
            _ => return None,
        })
    }
}

/// What a session can do beyond reading current values.
#[derive(Clone, Copy)]
pub(crate) struct Rights {
    pub operator: bool,
    pub history: bool,
}
