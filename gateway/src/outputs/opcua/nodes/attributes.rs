//! Reads any attribute of any node.

use std::collections::HashMap;
use std::sync::Arc;

use opcua::types::{
    AttributeId, DataEncoding, DataTypeId, DataValue, DateTime, LocalizedText, NodeClass, NodeId, NumericRange,
    ObjectId, StatusCode, TimestampsToReturn, Variant,
};
use opcua_nodes::{AccessLevel, EventNotifier, NodeType};
use packgate_engine::Snapshot;

use super::instance::{self, Instance, MACHINES, Rights};
use super::range::Ranges;
use super::values::{Reading, ValueSource};
use super::{Space, server_object};
use crate::outputs::opcua::server::Server;
use crate::outputs::opcua::transport::decoding::NodeToRead;
use crate::runtime::{Machine, Machines};

/// What makes an attribute change.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Origin {
    Machine(String),
    /// The passing of time.
    Server,
}

/// An attribute, or a part of it, as one session sees it.
pub(crate) struct Target {
    pub id: NodeId,
    pub attribute: AttributeId,
    ranges: Ranges,
    is_operator: bool,
    /// Where it was last found, if it is a machine's.
    node: Option<Instance>,
}

impl Target {
    pub(crate) fn parse(wanted: NodeToRead, is_operator: bool) -> Result<Self, StatusCode> {
        let attribute = AttributeId::from_u32(wanted.attribute_id).map_err(|_| StatusCode::BadAttributeIdInvalid)?;
        let encoding = &wanted.data_encoding;
        if !encoding.name.is_empty() && attribute != AttributeId::Value {
            return Err(StatusCode::BadDataEncodingInvalid);
        } else if !encoding.name.is_empty() && *encoding != "Default Binary".into() {
            return Err(StatusCode::BadDataEncodingUnsupported);
        }
        let ranges = Ranges::parse(wanted.index_range.as_ref())?;
        Ok(Self { id: wanted.node_id, attribute, ranges, is_operator, node: None })
    }

    /// `None` if it never changes.
    pub(crate) fn origin(&self) -> Option<Origin> {
        match instance::split(&self.id) {
            Some((machine, _)) => Some(Origin::Machine(machine.to_owned())),
            None => {
                (self.attribute == AttributeId::Value && server_object::is_live(&self.id)).then_some(Origin::Server)
            }
        }
    }

    /// The tag, if nothing else changes this attribute.
    pub(crate) fn tag(&self) -> Option<usize> {
        let node = self.node.as_ref()?;
        // The state machines below a state tag also follow the other tags that make up the state.
        node.tag.filter(|tag| node.value_of().is_some() || node.machine.spec.mapping.roles.state != Some(*tag))
    }

    /// Whether it is a variable with an EURange.
    pub(crate) fn has_range(&self) -> bool {
        let source = self.node.as_ref().and_then(|node| node.part.source());
        self.attribute == AttributeId::Value
            && matches!(source, Some(ValueSource::MachSpeed | ValueSource::CurMachSpeed))
    }

    /// Whether its variable holds numbers. Here and below, it must have been read.
    pub(crate) fn is_numeric(&self, space: &Space) -> bool {
        let data_type = match (&self.node, space.find(&self.id)) {
            (Some(node), _) => node.data_type(),
            (None, Some(NodeType::Variable(variable))) => variable.data_type(),
            _ => return false,
        };
        space.is_subtype(&data_type, &DataTypeId::Number.into())
    }

    pub(crate) fn may_be_array(&self) -> bool {
        self.node.as_ref().is_none_or(|node| node.part.rank >= 0)
    }

    /// About the memory that it holds outside itself.
    pub(crate) fn weight(&self) -> usize {
        instance::split(&self.id).map_or(0, |(machine, path)| machine.len() + path.len()) + self.ranges.weight()
    }

    /// Only a value has a source time stamp.
    pub(crate) fn data_value(&self, reading: Reading) -> DataValue {
        let value = reading.into_data_value();
        DataValue { source_timestamp: value.source_timestamp.filter(|_| self.attribute == AttributeId::Value), ..value }
    }
}

/// Keeps the snapshot that each machine had when it was first asked for, so that one Read sees one moment.
pub(crate) struct Moment<'a> {
    server: &'a Server,
    machines: Arc<Machines>,
    /// By the address of the machine.
    snapshots: HashMap<usize, Arc<Snapshot>>,
    pub clock: DateTime,
}

impl<'a> Moment<'a> {
    pub(crate) fn now(server: &'a Server) -> Self {
        Self::with(server, server.plant.machines(), None)
    }

    pub(crate) fn with(
        server: &'a Server,
        machines: Arc<Machines>,
        known: Option<(&Arc<Machine>, Arc<Snapshot>)>,
    ) -> Self {
        let snapshots = known.into_iter().map(|(machine, snapshot)| (Arc::as_ptr(machine).addr(), snapshot)).collect();
        Self { server, machines, snapshots, clock: DateTime::now() }
    }

    fn snapshot(&mut self, machine: &Arc<Machine>) -> &Snapshot {
        self.snapshots.entry(Arc::as_ptr(machine).addr()).or_insert_with(|| machine.snapshot())
    }

    pub(crate) fn bad(&self, status: StatusCode) -> Reading {
        Reading { value: Err(status), time: self.clock }
    }

    /// The error is for a node or an attribute that does not exist.
    pub(crate) fn read(&mut self, target: &mut Target) -> Result<Reading, StatusCode> {
        let Reading { value, time } = self.whole(target)?;
        Ok(Reading { value: value.and_then(|value| target.ranges.apply(value)), time })
    }

    fn whole(&mut self, target: &mut Target) -> Result<Reading, StatusCode> {
        let server = self.server;
        let is_current = |node: &Instance| {
            self.machines.get(&node.machine.spec.name).is_some_and(|machine| Arc::ptr_eq(machine, &node.machine))
        };
        if !target.node.as_ref().is_some_and(is_current) {
            target.node = Instance::find(&self.machines, &target.id);
        }
        let value = match &target.node {
            Some(node) if target.attribute == AttributeId::Value && node.part.class == NodeClass::Variable => {
                return Ok(server.stamps.read(node, self.snapshot(&node.machine)));
            }
            Some(node) => {
                let rights = Rights { operator: target.is_operator, history: server.history.is_some() };
                node.attribute(target.attribute, &server.plant, rights)
            }
            None => self.stored(server.space.find(&target.id).ok_or(StatusCode::BadNodeIdUnknown)?, target),
        };
        let time = if server_object::is_live(&target.id) { self.clock } else { server.started };
        Ok(Reading { value: Ok(value.ok_or(StatusCode::BadAttributeIdInvalid)?), time })
    }

    /// A stored node is never written and never called, whatever its NodeSet says.
    fn stored(&self, node: &NodeType, target: &Target) -> Option<Variant> {
        let given = || {
            let attribute = target.attribute;
            let value = node.as_node().get_attribute(
                TimestampsToReturn::Neither,
                attribute,
                &NumericRange::None,
                &DataEncoding::Binary,
            );
            value.map(|value| value.value.unwrap_or_default())
        };
        match (target.attribute, node) {
            (AttributeId::Value, NodeType::Variable(_)) => {
                server_object::value(self.server, &target.id, self.clock).or_else(given)
            }
            (AttributeId::Description, _) => given().or(Some(LocalizedText::null().into())),
            (AttributeId::WriteMask | AttributeId::UserWriteMask, _) => Some(0_u32.into()),
            (AttributeId::UserAccessLevel, NodeType::Variable(_)) => Some(AccessLevel::CURRENT_READ.bits().into()),
            (AttributeId::ArrayDimensions, NodeType::Variable(_) | NodeType::VariableType(_)) => {
                Some(given().unwrap_or_default())
            }
            (AttributeId::MinimumSamplingInterval, NodeType::Variable(_)) => {
                let period =
                    server_object::is_live(&target.id).then_some(crate::outputs::opcua::sampling::SERVER_PERIOD);
                Some((period.unwrap_or_default().as_secs_f64() * 1000.0).into())
            }
            (AttributeId::EventNotifier, NodeType::Object(_)) => {
                let is_notifier = target.id == ObjectId::Server || target.id == *MACHINES;
                Some(notifier_bits(is_notifier, self.server.history.is_some()))
            }
            _ => given(),
        }
    }

    /// The width of a target's EURange, if it has one and that is known.
    pub(crate) fn span(&mut self, target: &Target) -> Option<f64> {
        let node = target.node.as_ref().filter(|_| target.has_range())?;
        self.snapshot(&node.machine).status.design_speed.good()
    }
}

/// The value of an object's EventNotifier.
pub(super) fn notifier_bits(is_notifier: bool, has_history: bool) -> Variant {
    let mut bits = EventNotifier::empty();
    bits.set(EventNotifier::SUBSCRIBE_TO_EVENTS, is_notifier);
    bits.set(EventNotifier::HISTORY_READ, is_notifier && has_history);
    bits.bits().into()
}
