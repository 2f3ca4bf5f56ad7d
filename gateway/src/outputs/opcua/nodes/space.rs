//! The nodes that are stored, and their references.

use std::collections::HashMap;

use opcua::types::{NodeId, ReferenceTypeId};
use opcua_nodes::{HasNodeId, NodeType};

/// A NodeSet may have a circle among its types, so no more supertypes than this are followed.
const DEEPEST_TYPE: usize = 64;

/// A reference as seen from one of its ends.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Reference {
    pub kind: NodeId,
    pub forward: bool,
    pub other: NodeId,
}

#[derive(Default)]
pub(crate) struct Space {
    nodes: HashMap<NodeId, NodeType>,
    /// In the order in which they were added. Either end may be a node that is not stored.
    references: HashMap<NodeId, Vec<Reference>>,
    supertypes: HashMap<NodeId, NodeId>,
    /// In the order of their indexes.
    pub namespaces: Vec<String>,
}

impl Space {
    /// Returns false, and changes nothing, if there is a node with its id.
    pub(super) fn insert(&mut self, node: NodeType) -> bool {
        let is_new = !self.nodes.contains_key(node.node_id());
        if is_new {
            self.nodes.insert(node.node_id().clone(), node);
        }
        is_new
    }

    pub(super) fn link(&mut self, source: &NodeId, kind: &NodeId, target: &NodeId) {
        let forward = Reference { kind: kind.clone(), forward: true, other: target.clone() };
        let inverse = Reference { kind: kind.clone(), forward: false, other: source.clone() };
        let (from_source, from_target) = (self.references(source), self.references(target));
        let is_known = match from_source.len() < from_target.len() {
            true => from_source.contains(&forward),
            false => from_target.contains(&inverse),
        };
        if is_known {
            return;
        }
        self.references.entry(source.clone()).or_default().push(forward);
        self.references.entry(target.clone()).or_default().push(inverse);
        if *kind == ReferenceTypeId::HasSubtype {
            self.supertypes.entry(target.clone()).or_insert_with(|| source.clone());
        }
    }

    pub(super) fn shrink(&mut self) {
        self.references.values_mut().for_each(Vec::shrink_to_fit);
    }

    pub(crate) fn find(&self, id: &NodeId) -> Option<&NodeType> {
        self.nodes.get(id)
    }

    pub(super) fn find_mut(&mut self, id: &NodeId) -> Option<&mut NodeType> {
        self.nodes.get_mut(id)
    }

    pub(crate) fn references(&self, id: &NodeId) -> &[Reference] {
        self.references.get(id).map_or(&[], Vec::as_slice)
    }

    /// The targets of a node's references of exactly this type.
    pub(crate) fn targets(&self, id: &NodeId, kind: ReferenceTypeId) -> impl Iterator<Item = &NodeId> {
        self.references(id).iter().filter(move |it| it.forward && it.kind == kind).map(|it| &it.other)
    }

    /// A type and then its supertypes.
    pub(crate) fn lineage<'a>(&'a self, id: &'a NodeId) -> impl Iterator<Item = &'a NodeId> {
        std::iter::successors(Some(id), |id| self.supertypes.get(id)).take(DEEPEST_TYPE)
    }

    /// All types below a type.
    pub(crate) fn subtypes<'a>(&'a self, id: &'a NodeId) -> Vec<&'a NodeId> {
        let mut found = vec![id];
        let mut next = 0;
        while let Some(&parent) = found.get(next) {
            // A type counts only below its first supertype, which leaves no circle but one through `id`.
            let is_own = |child: &&NodeId| *child != id && self.supertypes.get(child) == Some(parent);
            found.extend(self.targets(parent, ReferenceTypeId::HasSubtype).filter(is_own));
            next += 1;
        }
        found.split_off(1)
    }

    /// A type is also a subtype of itself.
    pub(crate) fn is_subtype(&self, id: &NodeId, of: &NodeId) -> bool {
        self.lineage(id).any(|id| id == of)
    }
}
