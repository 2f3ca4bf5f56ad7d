//! Walks a server's address space.

use opcua::types::{
    BrowseDescription, BrowseDirection, BrowseResultMask, Identifier, NodeClass, NodeId, ReferenceTypeId,
};
use packgate_engine::Failure;

use super::session::{Connection, NODES_PER_REQUEST, one_each};
use crate::runtime::LinkError;

pub(super) const PACKML: &str = "http://opcfoundation.org/UA/PackML/";
pub(super) const WEIHENSTEPHAN: &str = "http://opcfoundation.org/UA/Weihenstephan/";

const MAX_CHILDREN: usize = 100_000;

/// A server's namespace URIs, by index.
#[derive(Debug, Default)]
pub(super) struct Namespaces(pub Vec<String>);

impl Namespaces {
    pub(super) fn index(&self, uri: &str) -> Option<u16> {
        self.0.iter().position(|known| known == uri)?.try_into().ok()
    }

    /// The URI and number of a numeric node id, which is how the standards name their nodes.
    pub(super) fn standard(&self, node: &NodeId) -> Option<(&str, u32)> {
        let Identifier::Numeric(number) = node.identifier else { return None };
        Some((self.0.get(usize::from(node.namespace))?, number))
    }
}

#[derive(Debug, Clone)]
pub(super) struct Child {
    pub id: NodeId,
    /// The browse name. Servers differ on its namespace, so that is left out.
    pub name: String,
    pub class: NodeClass,
    pub type_id: NodeId,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Children(pub Vec<Child>);

impl Children {
    pub(super) fn get(&self, name: &str) -> Option<&NodeId> {
        self.0.iter().find(|child| child.name == name).map(|child| &child.id)
    }
}

impl Connection {
    /// The children of each of `parents`.
    pub(super) async fn children_of_each(&self, parents: &[NodeId]) -> Result<Vec<Children>, LinkError> {
        let describe = |parent: &NodeId| BrowseDescription {
            node_id: parent.clone(),
            browse_direction: BrowseDirection::Forward,
            reference_type_id: ReferenceTypeId::HierarchicalReferences.into(),
            include_subtypes: true,
            node_class_mask: 0,
            result_mask: BrowseResultMask::All as u32,
        };
        let mut all = Vec::new();
        let mut count = 0;
        for chunk in parents.chunks(NODES_PER_REQUEST) {
            let results = self.session.browse(&chunk.iter().map(describe).collect::<Vec<_>>(), 0, None).await?;
            for (mut result, parent) in one_each(results, chunk.len())?.into_iter().zip(chunk) {
                let mut children = Vec::new();
                if result.status_code.is_bad() {
                    // The server may only have run out of continuation points for so many nodes at once.
                    result = one_each(self.session.browse(&[describe(parent)], 0, None).await?, 1)?.remove(0);
                }
                loop {
                    count += result.references.as_ref().map_or(0, Vec::len);
                    if count > MAX_CHILDREN {
                        let reason =
                            format!("browsing finds more than the limit of {MAX_CHILDREN} nodes; list `nodes`");
                        return Err(LinkError::new(Failure::Connect, reason));
                    }
                    // The sources of a node's events are not its parts.
                    let events = [ReferenceTypeId::HasNotifier, ReferenceTypeId::HasEventSource];
                    let parts = result.references.into_iter().flatten().filter(|reference| {
                        reference.node_id.server_index == 0
                            && events.iter().all(|kind| reference.reference_type_id != *kind)
                    });
                    children.extend(parts.map(|reference| Child {
                        id: reference.node_id.node_id,
                        name: reference.browse_name.name.as_ref().to_owned(),
                        class: reference.node_class,
                        type_id: reference.type_definition.node_id,
                    }));
                    if result.continuation_point.is_null_or_empty() {
                        break;
                    }
                    result =
                        one_each(self.session.browse_next(false, &[result.continuation_point]).await?, 1)?.remove(0);
                }
                all.push(Children(children));
            }
        }
        Ok(all)
    }

    /// The children of one node; none if the node is not there.
    pub(super) async fn children(&self, parent: Option<&NodeId>) -> Result<Children, LinkError> {
        Ok(self.children_of_each(parent.cloned().as_slice()).await?.pop().unwrap_or_default())
    }

    /// A standard type and its subtypes; none if the server lacks its namespace.
    pub(super) async fn family(&self, namespace: Option<u16>, number: u32) -> Result<Vec<NodeId>, LinkError> {
        let mut family: Vec<_> = namespace.map(|namespace| NodeId::new(namespace, number)).into_iter().collect();
        let mut seen = 0;
        while seen < family.len() {
            let generation = self.children_of_each(&family[seen..]).await?;
            seen = family.len();
            for child in generation.into_iter().flat_map(|children| children.0) {
                if child.class == NodeClass::ObjectType && !family.contains(&child.id) {
                    family.push(child.id);
                }
            }
        }
        Ok(family)
    }
}
