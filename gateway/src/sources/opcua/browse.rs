//! Walks a server's address space. A list of children is whole, or says that it is not, or is an error.

use std::collections::HashSet;
use std::time::Duration;

use opcua::core::ResponseMessage;
use opcua::types::{
    BrowseDescription, BrowseDirection, BrowseNextRequest, BrowseRequest, BrowseResult, BrowseResultMask, ByteString,
    NodeClass, NodeId, ReferenceDescription, ReferenceTypeId, StatusCode,
};
use packgate_engine::Failure;

use super::connection::Connection;
use super::fault::{Fault, one_each};
use super::findings;
use super::limits::Service;
use crate::runtime::LinkError;

const MAX_CHILDREN: usize = 100_000;
/// A list that goes on for more pages in a row without a new node is taken for endless.
const MAX_IDLE_PAGES: usize = 20;
/// With these a server says that it does not show a node's children to this user.
const NOTHING_TO_SEE: [StatusCode; 5] = [
    StatusCode::BadNodeIdUnknown,
    StatusCode::BadNodeIdInvalid,
    StatusCode::BadUserAccessDenied,
    StatusCode::BadSecurityModeInsufficient,
    StatusCode::BadNotReadable,
];

#[derive(Debug, Clone)]
pub(super) struct Child {
    pub id: NodeId,
    /// The browse name. Servers differ on its namespace, so that is left out.
    pub name: String,
    pub class: NodeClass,
    pub type_id: NodeId,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Children {
    pub all: Vec<Child>,
    /// The status with which the server has held back all of them (bad), or perhaps some (uncertain).
    pub held_back: Option<StatusCode>,
}

impl Children {
    pub(super) fn get(&self, name: &str) -> Option<&NodeId> {
        self.named(name).map(|child| &child.id)
    }

    pub(super) fn named(&self, name: &str) -> Option<&Child> {
        self.all.iter().find(|child| child.name == name)
    }
}

/// `None` for a node of another server, and for a source of events, which is not a part of its parent.
fn child(reference: ReferenceDescription) -> Option<Child> {
    let events = [ReferenceTypeId::HasNotifier, ReferenceTypeId::HasEventSource];
    if reference.node_id.server_index != 0 || events.iter().any(|kind| reference.reference_type_id == *kind) {
        return None;
    }
    Some(Child {
        id: reference.node_id.node_id,
        name: reference.browse_name.name.as_ref().to_owned(),
        class: reference.node_class,
        type_id: reference.type_definition.node_id,
    })
}

impl Connection {
    /// The children of each of `parents`.
    pub(super) async fn children_of_each(&self, parents: &[NodeId]) -> Result<Vec<Children>, LinkError> {
        let mut all = Vec::new();
        let mut count = 0;
        while all.len() < parents.len() {
            let rest = &parents[all.len()..];
            let results = self.first_part(Service::Browse, rest, |part, timeout| self.browse(part, timeout)).await?;
            let mut lists = Vec::new();
            for result in results {
                lists.push(self.whole_list(result, &mut count).await?);
            }
            // The server may only have run out of continuation points for so many nodes. All are free again now.
            for (list, parent) in lists.into_iter().zip(rest) {
                match list {
                    Ok(children) => all.push(children),
                    Err(_) => all.push(self.browse_alone(parent, &mut count).await?),
                }
            }
        }
        Ok(all)
    }

    async fn browse_alone(&self, parent: &NodeId, count: &mut usize) -> Result<Children, LinkError> {
        let mut results = self.retrying(|timeout| self.browse(vec![parent.clone()], timeout)).await?;
        match self.whole_list(results.remove(0), count).await? {
            Ok(children) => Ok(children),
            Err(BrowseFault::First(Fault::Refused(status))) if NOTHING_TO_SEE.contains(&status) => {
                Ok(Children { all: Vec::new(), held_back: Some(status) })
            }
            Err(BrowseFault::First(fault)) => Err(self.browse_failed("Browse", parent, &fault)),
            Err(BrowseFault::Next(fault)) => Err(self.browse_failed("BrowseNext", parent, &fault)),
        }
    }

    /// Whether the server now shows all children of a node.
    pub(super) async fn shows_all_children(&self, parent: &NodeId) -> bool {
        let Ok(mut results) = self.browse(vec![parent.clone()], self.connect_timeout()).await else { return false };
        matches!(self.whole_list(results.remove(0), &mut 0).await, Ok(Ok(Children { held_back: None, .. })))
    }

    fn browse_failed(&self, service: &str, parent: &NodeId, fault: &Fault) -> LinkError {
        let reason = format!("{service} of the node {parent} failed, so its children are not all known: {fault}");
        self.machine.revise(findings::browse_failed(&reason));
        LinkError::new(Failure::Connect, reason)
    }

    /// Follows a result's continuation points to the end. `count` is how many nodes have been seen.
    async fn whole_list(
        &self,
        mut result: BrowseResult,
        count: &mut usize,
    ) -> Result<Result<Children, BrowseFault>, LinkError> {
        if result.status_code.is_bad() {
            return Ok(Err(BrowseFault::First(Fault::of(result.status_code))));
        }
        let mut children = Children::default();
        let mut seen = HashSet::new();
        let mut idle_pages = 0;
        loop {
            children.held_back = children.held_back.or(Some(result.status_code).filter(|status| !status.is_good()));
            let references = result.references.unwrap_or_default();
            let is_last = result.continuation_point.is_null_or_empty();
            let known = seen.len();
            seen.extend(references.iter().map(|reference| reference.node_id.node_id.clone()));
            idle_pages = if seen.len() > known { 0 } else { idle_pages + 1 };
            *count += references.len();
            if *count > MAX_CHILDREN {
                let reason = format!("browsing finds more than the limit of {MAX_CHILDREN} nodes; list `nodes`");
                return Err(LinkError::new(Failure::Connect, reason));
            }
            children.all.extend(references.into_iter().filter_map(child));
            if is_last {
                return Ok(Ok(children));
            }
            if idle_pages >= MAX_IDLE_PAGES {
                let endless = format!("the list does not end, and its last {idle_pages} pages had no new node");
                return Ok(Err(BrowseFault::Next(Fault::Garbage(endless))));
            }
            result = match self.browse_next(result.continuation_point).await {
                Ok(next) => next,
                Err(fault @ Fault::Ended(_)) => return Err(fault.into()),
                Err(fault) => return Ok(Err(BrowseFault::Next(fault))),
            };
        }
    }

    async fn browse(&self, parents: Vec<NodeId>, timeout: Duration) -> Result<Vec<BrowseResult>, Fault> {
        let asked = parents.len();
        let describe = |node_id| BrowseDescription {
            node_id,
            browse_direction: BrowseDirection::Forward,
            reference_type_id: ReferenceTypeId::HierarchicalReferences.into(),
            include_subtypes: true,
            node_class_mask: 0,
            result_mask: BrowseResultMask::All as u32,
        };
        let request = BrowseRequest {
            request_header: self.session.header(timeout),
            nodes_to_browse: Some(parents.into_iter().map(describe).collect()),
            ..Default::default()
        };
        let ResponseMessage::Browse(reply) = self.request(request).await? else { return Err(Fault::other_service()) };
        one_each(reply.results, asked)
    }

    /// Sent only once: if the reply is lost, the server may have moved on by a page.
    async fn browse_next(&self, point: ByteString) -> Result<BrowseResult, Fault> {
        let request = BrowseNextRequest {
            request_header: self.session.header(self.connect_timeout()),
            release_continuation_points: false,
            continuation_points: Some(vec![point]),
        };
        let ResponseMessage::BrowseNext(reply) = self.request(request).await? else {
            return Err(Fault::other_service());
        };
        let result = one_each(reply.results, 1)?.remove(0);
        if result.status_code.is_bad() { Err(Fault::of(result.status_code)) } else { Ok(result) }
    }
}

/// Where a list of children has broken off.
enum BrowseFault {
    First(Fault),
    Next(Fault),
}
