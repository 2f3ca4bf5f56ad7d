//! The references between the stored nodes and the machines' nodes alike.

use std::sync::Arc;

use opcua::types::{NodeId, ObjectId, QualifiedName, ReferenceDescription, ReferenceTypeId};

use super::instance::{Instance, MACHINES, PACKML_OBJECTS};
use crate::outputs::opcua::server::Server;
use crate::runtime::Machine;

/// A node of either kind.
#[derive(Clone)]
pub(crate) enum Node {
    Stored(NodeId),
    Instance(Instance),
}

impl Node {
    pub(crate) fn id(&self) -> NodeId {
        match self {
            Self::Stored(id) => id.clone(),
            Self::Instance(instance) => instance.id(),
        }
    }
}

/// A reference as seen from one of its ends.
pub(crate) struct Link {
    pub reference: NodeId,
    pub forward: bool,
    pub target: Node,
}

impl Link {
    pub(super) fn forward(reference: impl Into<NodeId>, target: Node) -> Self {
        Self { reference: reference.into(), forward: true, target }
    }

    pub(super) fn inverse(reference: impl Into<NodeId>, target: Node) -> Self {
        Self { forward: false, ..Self::forward(reference, target) }
    }
}

impl Server {
    pub(crate) fn find(&self, id: &NodeId) -> Option<Node> {
        let instance = Instance::find(&self.plant.machines(), id).map(Node::Instance);
        instance.or_else(|| self.space.find(id).map(|_| Node::Stored(id.clone())))
    }

    /// In an order that stays the same.
    pub(crate) fn links(&self, node: &Node) -> Vec<Link> {
        let id = match node {
            Node::Instance(instance) => return instance.links(),
            Node::Stored(id) => id,
        };
        let stored = self.space.references(id).iter().filter(|reference| self.space.find(&reference.other).is_some());
        let mut links: Vec<_> = stored
            .map(|it| Link { reference: it.kind.clone(), forward: it.forward, target: Node::Stored(it.other.clone()) })
            .collect();
        let mut add_each_machine = |reference: ReferenceTypeId, root: fn(Arc<Machine>) -> Instance| {
            let link = |machine: &Arc<Machine>| Link::forward(reference, Node::Instance(root(machine.clone())));
            links.extend(self.plant.machines().all().iter().map(link));
        };
        if *id == *MACHINES {
            add_each_machine(ReferenceTypeId::Organizes, Instance::ws_machine);
        } else if *id == *PACKML_OBJECTS {
            add_each_machine(ReferenceTypeId::Organizes, Instance::packml_object);
        } else if *id == ObjectId::Server {
            add_each_machine(ReferenceTypeId::HasNotifier, Instance::ws_machine);
        }
        links
    }

    /// All of a description but the reference that leads to the node.
    pub(crate) fn describe(&self, node: &Node) -> Option<ReferenceDescription> {
        let id = match node {
            Node::Instance(instance) => return Some(instance.describe()),
            Node::Stored(id) => id,
        };
        let node = self.space.find(id)?.as_node();
        let definition = self.space.targets(id, ReferenceTypeId::HasTypeDefinition).next();
        Some(ReferenceDescription {
            node_id: id.into(),
            type_definition: definition.map(Into::into).unwrap_or_default(),
            browse_name: node.browse_name().clone(),
            display_name: node.display_name().clone(),
            node_class: node.node_class(),
            ..ReferenceDescription::default()
        })
    }

    pub(crate) fn is_named(&self, node: &Node, name: &QualifiedName) -> bool {
        match node {
            Node::Stored(id) => self.space.find(id).is_some_and(|node| node.as_node().browse_name() == name),
            Node::Instance(instance) => instance.browse_name() == (name.namespace_index, name.name.as_ref()),
        }
    }
}
