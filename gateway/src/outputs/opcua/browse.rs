//! Browse and TranslateBrowsePaths over the stored nodes and the machines' nodes alike.

use std::sync::Arc;

use opcua::nodes::{DefaultTypeTree, NodeType, ReferenceDirection, TypeTree};
use opcua::server::address_space::AddressSpace;
use opcua::server::node_manager::{AddReferenceResult, BrowseNode, BrowsePathItem, NodeMetadata};
use opcua::types::{
    BrowseDirection, NodeId, ObjectId, QualifiedName, ReferenceTypeId, RelativePathElement, StatusCode,
};

use super::instance::{Instance, MACHINES, PACKML_OBJECTS};
use crate::runtime::{Machine, Plant};

/// A node of either kind.
#[derive(Clone)]
pub(super) enum Node {
    Stored(NodeId),
    Instance(Instance),
}

/// A reference as seen from one of its ends.
pub(super) struct Link {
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

/// How many links of a node the earlier pages have covered.
struct Covered(usize);

/// Everything that one request can see.
pub(super) struct View<'a> {
    /// The library's base namespace. It answers for its own references; we only describe its nodes.
    pub base: &'a AddressSpace,
    pub stored: &'a AddressSpace,
    pub types: &'a DefaultTypeTree,
    pub plant: &'a Plant,
}

impl View<'_> {
    fn find(&self, id: &NodeId) -> Option<Node> {
        let stored = self.stored_node(id).map(|_| Node::Stored(id.clone()));
        stored.or_else(|| Instance::find(self.plant, id).map(Node::Instance))
    }

    fn space_of(&self, id: &NodeId) -> &AddressSpace {
        if id.namespace == 0 { self.base } else { self.stored }
    }

    fn stored_node(&self, id: &NodeId) -> Option<&NodeType> {
        self.space_of(id).find(id)
    }

    fn links(&self, node: &Node) -> Vec<Link> {
        let id = match node {
            Node::Instance(instance) => return instance.links(),
            Node::Stored(id) => id,
        };
        let references = self.stored.find_references(id, None::<(NodeId, bool)>, self.types, BrowseDirection::Both);
        let mut links: Vec<_> = references
            .map(|reference| Link {
                reference: reference.reference_type.clone(),
                forward: matches!(reference.direction, ReferenceDirection::Forward),
                target: Node::Stored(reference.target_node.clone()),
            })
            .collect();
        // The library keeps references in no order, and pages need one.
        links.sort_by_cached_key(|link| (link.target.id().namespace, link.target.id().as_u32()));

        let each_machine = |reference: ReferenceTypeId, root: fn(Arc<Machine>) -> Instance| {
            let machines = self.plant.machines();
            let link = |machine: &Arc<Machine>| Link::forward(reference, Node::Instance(root(machine.clone())));
            machines.all().iter().map(link).collect::<Vec<_>>()
        };
        if *id == *MACHINES {
            links.extend(each_machine(ReferenceTypeId::Organizes, Instance::ws_machine));
        } else if *id == *PACKML_OBJECTS {
            links.extend(each_machine(ReferenceTypeId::Organizes, Instance::packml_object));
        } else if *id == ObjectId::Server {
            links.extend(each_machine(ReferenceTypeId::HasNotifier, Instance::ws_machine));
        }
        links
    }

    fn describe(&self, node: &Node) -> Option<NodeMetadata> {
        let id = match node {
            Node::Instance(instance) => return Some(instance.describe()),
            Node::Stored(id) => id,
        };
        let node = self.stored_node(id)?.as_node();
        let filter = Some((ReferenceTypeId::HasTypeDefinition, false));
        let definition = self.space_of(id).find_references(id, filter, self.types, BrowseDirection::Forward).next();
        Some(NodeMetadata {
            node_id: id.into(),
            type_definition: definition.map(|reference| reference.target_node.into()).unwrap_or_default(),
            browse_name: node.browse_name().clone(),
            display_name: node.display_name().clone(),
            node_class: node.node_class(),
        })
    }

    fn is_named(&self, node: &Node, name: &QualifiedName) -> bool {
        match node {
            Node::Stored(id) => self.stored_node(id).is_some_and(|node| node.as_node().browse_name() == name),
            Node::Instance(instance) => instance.browse_name() == (name.namespace_index, name.name.as_ref()),
        }
    }

    /// Adds one page of references. A continuation point holds only a number, however many are left.
    pub(super) fn browse(&self, request: &mut BrowseNode) {
        let Some(node) = self.find(request.node_id()) else {
            return request.set_status(StatusCode::BadNodeIdUnknown);
        };
        request.set_status(StatusCode::Good);
        let covered = request.take_continuation_point::<Covered>().map_or(0, |covered| covered.0);
        for (index, link) in self.links(&node).into_iter().enumerate().skip(covered) {
            let direction = if link.forward { request.allows_forward() } else { request.allows_inverse() };
            if direction
                && request.allows_reference_type(&link.reference, self.types)
                && let Some(target) = self.describe(&link.target)
                && let AddReferenceResult::Full(_) =
                    request.add(self.types, target.into_ref_desc(link.forward, link.reference))
            {
                return request.set_next_continuation_point(Box::new(Covered(index)));
            }
        }
    }

    /// Follows a path as far as it goes, reporting every step so that the library can carry on from its own nodes.
    pub(super) fn translate(&self, request: &mut BrowsePathItem) {
        let Some(start) = self.find(request.node_id()) else {
            return request.set_status(StatusCode::BadNodeIdUnknown);
        };
        let mut reached = vec![start];
        for (depth, step) in (1..).zip(request.path()) {
            let links = reached.iter().flat_map(|node| self.links(node));
            reached = links.filter(|link| self.follows(step, link)).map(|link| link.target).collect();
            reached.dedup_by_key(|node| node.id());
            reached.iter().for_each(|node| request.add_element(node.id(), depth, None));
        }
    }

    fn follows(&self, step: &RelativePathElement, link: &Link) -> bool {
        let wanted = &step.reference_type_id;
        link.forward != step.is_inverse
            && self.is_named(&link.target, &step.target_name)
            && (wanted.is_null()
                || link.reference == *wanted
                || step.include_subtypes && self.types.is_subtype_of(&link.reference, wanted))
    }
}

impl Node {
    fn id(&self) -> NodeId {
        match self {
            Self::Stored(id) => id.clone(),
            Self::Instance(instance) => instance.id(),
        }
    }
}
