//! Browse, BrowseNext and TranslateBrowsePathsToNodeIds (OPC 10000-4, 5.9).

use std::collections::HashSet;

use opcua::types::{
    BrowseDescription, BrowseDirection, BrowseNextRequest, BrowseNextResponse, BrowsePath, BrowsePathResult,
    BrowsePathTarget, BrowseRequest, BrowseResponse, BrowseResult, BrowseResultMask as Mask, NodeClass, NodeId,
    ReferenceDescription, RelativePathElement, StatusCode, TranslateBrowsePathsToNodeIdsRequest,
    TranslateBrowsePathsToNodeIdsResponse,
};

use super::{Answer, Asker, operations};
use crate::outputs::opcua::limits;
use crate::outputs::opcua::nodes::{Link, Space};

/// About the memory of one reference in a reply, and the work of looking at one.
const REFERENCE_WEIGHT: usize = 400;
const LINK_EFFORT: usize = 16;
/// Beyond this weight of a reply, each further node gets one reference and a continuation point.
const FULL_REPLY: usize = 8 << 20;
const LONGEST_PATH: usize = 64;
const MOST_MATCHES: usize = 1000;

/// What is left of browsing one node.
pub(super) struct Browsing {
    wanted: BrowseDescription,
    page: usize,
    /// How many of the node's links the earlier pages have covered.
    covered: usize,
}

/// A null type stands for any.
fn is_of_type(space: &Space, link: &Link, wanted: &NodeId, with_subtypes: bool) -> bool {
    wanted.is_null() || link.reference == *wanted || with_subtypes && space.is_subtype(&link.reference, wanted)
}

fn failed(status_code: StatusCode) -> BrowseResult {
    BrowseResult { status_code, references: Some(Vec::new()), ..BrowseResult::default() }
}

pub(super) async fn browse(asker: &mut Asker, request: BrowseRequest) -> Answer {
    if !request.view.view_id.is_null() {
        return Err(StatusCode::BadViewIdUnknown);
    }
    let asked = request.requested_max_references_per_node as usize;
    let page = if asked == 0 { limits::REFERENCES_IN_PAGE } else { asked.min(limits::REFERENCES_IN_PAGE) };
    let mut results = Vec::new();
    for wanted in operations(request.nodes_to_browse, limits::FEW_OPERATIONS)? {
        results.push(next_page(asker, Browsing { wanted, page, covered: 0 }).await.unwrap_or_else(failed));
    }
    Ok(BrowseResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }.into())
}

pub(super) async fn browse_next(asker: &mut Asker, request: BrowseNextRequest) -> Answer {
    let points = operations(request.continuation_points, limits::FEW_OPERATIONS)?;
    // All are taken first, so that none gives way to a new one.
    let rests: Vec<_> = points.iter().map(|point| asker.session.continuations.lock().browse.take(point)).collect();
    let mut results = Vec::new();
    for rest in rests {
        results.push(match rest {
            Ok(_) if request.release_continuation_points => failed(StatusCode::Good),
            Ok(rest) => next_page(asker, rest).await.unwrap_or_else(failed),
            Err(status) => failed(status),
        });
    }
    Ok(BrowseNextResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }.into())
}

async fn next_page(asker: &mut Asker, rest: Browsing) -> Result<BrowseResult, StatusCode> {
    let server = &asker.server;
    let wanted = &rest.wanted;
    let kind = &wanted.reference_type_id;
    let node = server.find(&wanted.node_id).ok_or(StatusCode::BadNodeIdUnknown)?;
    if wanted.browse_direction == BrowseDirection::Invalid {
        return Err(StatusCode::BadBrowseDirectionInvalid);
    } else if !kind.is_null() && server.space.find(kind).is_none_or(|it| it.node_class() != NodeClass::ReferenceType) {
        return Err(StatusCode::BadReferenceTypeIdInvalid);
    }
    let links = server.links(&node);
    let effort = links.len() * LINK_EFFORT;
    let mut found = links.into_iter().enumerate().skip(rest.covered).filter_map(|(place, link)| {
        let other_way = if link.forward { BrowseDirection::Inverse } else { BrowseDirection::Forward };
        if wanted.browse_direction == other_way || !is_of_type(&server.space, &link, kind, wanted.include_subtypes) {
            return None;
        }
        let target = server.describe(&link.target)?;
        let is_of_class = wanted.node_class_mask == 0 || wanted.node_class_mask & target.node_class as u32 != 0;
        is_of_class.then(|| (place, masked(target, link, wanted.result_mask)))
    });
    let page = if asker.work.weight < FULL_REPLY { rest.page } else { 1 };
    let references: Vec<_> = found.by_ref().take(page).map(|(_, reference)| reference).collect();
    let next = found.next().map(|(place, _)| place);
    drop(found);
    asker.work.add(references.len() * REFERENCE_WEIGHT).await?;
    asker.work.spend(effort).await;
    let session = &asker.session;
    let keep = |covered| session.continuations.lock().browse.keep(Browsing { covered, ..rest }, 0, &session.account);
    let continuation_point = next.map(keep).transpose()?.unwrap_or_default();
    Ok(BrowseResult { status_code: StatusCode::Good, continuation_point, references: Some(references) })
}

fn masked(target: ReferenceDescription, link: Link, mask: u32) -> ReferenceDescription {
    fn only<T: Default>(value: T, is_wanted: bool) -> T {
        if is_wanted { value } else { T::default() }
    }
    let has = |field: Mask| mask & field as u32 != 0;
    ReferenceDescription {
        node_id: target.node_id,
        reference_type_id: only(link.reference, has(Mask::ReferenceTypeId)),
        is_forward: only(link.forward, has(Mask::IsForward)),
        node_class: only(target.node_class, has(Mask::NodeClass)),
        browse_name: only(target.browse_name, has(Mask::BrowseName)),
        display_name: only(target.display_name, has(Mask::DisplayName)),
        type_definition: only(target.type_definition, has(Mask::TypeDefinition)),
    }
}

pub(super) async fn translate(asker: &mut Asker, request: TranslateBrowsePathsToNodeIdsRequest) -> Answer {
    let mut results = Vec::new();
    for path in operations(request.browse_paths, limits::FEW_OPERATIONS)? {
        let target = |id: NodeId| BrowsePathTarget { target_id: id.into(), remaining_path_index: u32::MAX };
        let reached = follow(asker, &path).await;
        let status_code = super::status_of(&reached);
        let targets: Vec<_> = reached.into_iter().flatten().map(target).collect();
        asker.work.add(targets.len() * REFERENCE_WEIGHT).await?;
        results.push(BrowsePathResult { status_code, targets: Some(targets) });
    }
    let response_header = asker.header();
    Ok(TranslateBrowsePathsToNodeIdsResponse { response_header, results: Some(results), diagnostic_infos: None }.into())
}

async fn follow(asker: &mut Asker, path: &BrowsePath) -> Result<Vec<NodeId>, StatusCode> {
    let server = &asker.server;
    let steps = path.relative_path.elements.as_deref().unwrap_or_default();
    let mut reached = vec![server.find(&path.starting_node).ok_or(StatusCode::BadNodeIdUnknown)?];
    if steps.is_empty() {
        return Err(StatusCode::BadNothingToDo);
    } else if steps.iter().any(|step| step.target_name.name.is_empty()) {
        return Err(StatusCode::BadBrowseNameInvalid);
    } else if steps.len() > LONGEST_PATH {
        return Err(StatusCode::BadQueryTooComplex);
    }
    for RelativePathElement { reference_type_id, is_inverse, include_subtypes, target_name } in steps {
        let mut seen = HashSet::new();
        for node in std::mem::take(&mut reached) {
            let links = server.links(&node);
            let effort = links.len() * LINK_EFFORT;
            let leads_on = |link: &Link| {
                link.forward != *is_inverse
                    && server.is_named(&link.target, target_name)
                    && is_of_type(&server.space, link, reference_type_id, *include_subtypes)
            };
            reached
                .extend(links.into_iter().filter(leads_on).map(|link| link.target).filter(|it| seen.insert(it.id())));
            asker.work.spend(effort).await;
        }
        match reached.len() {
            0 => return Err(StatusCode::BadNoMatch),
            1..=MOST_MATCHES => {}
            _ => return Err(StatusCode::BadTooManyMatches),
        }
    }
    Ok(reached.iter().map(|node| node.id()).collect())
}
