//! HistoryRead (OPC 10000-11): the period, the pages and their continuation points.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use opcua::types::{
    DateTime, ExtensionObject, HistoryReadRequest, HistoryReadResponse, HistoryReadResult, HistoryReadValueId, NodeId,
    ReadEventDetails, ReadRawModifiedDetails, StatusCode, TimestampsToReturn,
};

use super::{Answer, Asker, event_history, operations, raw_history, valid_timestamps};
use crate::history::Page;
use crate::outputs::opcua::events::{Filter, Scope};
use crate::outputs::opcua::limits;
use crate::outputs::opcua::nodes::{Node, Ranges};
use crate::runtime::logging::rationed;

/// The history's times are whole multiples of this.
pub(super) const TICK: Duration = Duration::from_micros(1);
/// Later than anything recorded: the year 2200.
pub(super) const FOR_EVER: Duration = Duration::from_hours(230 * 8766);
/// Beyond this weight of a reply, each further node gets one entry and a continuation point.
pub(super) const FULL_REPLY: usize = 8 << 20;

/// What is left of a request for one node.
pub(super) struct Cursor {
    node: NodeId,
    rest: Rest,
}

enum Rest {
    Values(raw_history::Rest),
    Events(event_history::Rest),
}

enum Details {
    Values(Box<ReadRawModifiedDetails>),
    Events(Page, Arc<Filter>),
    Other,
}

/// One page, and whether there are more.
pub(super) struct Found {
    pub data: ExtensionObject,
    pub is_empty: bool,
    pub has_more: bool,
}

/// A time that the client has given.
pub(super) fn given(time: DateTime) -> Option<SystemTime> {
    let first = SystemTime::UNIX_EPOCH;
    (!time.is_null()).then(|| SystemTime::from(time.as_chrono()).clamp(first, first + FOR_EVER))
}

/// The start is included and the end is not. An end before the start, or an end alone, reads backwards.
pub(super) fn period(start: DateTime, end: DateTime, wanted: u32, most: usize) -> Page {
    let first = SystemTime::UNIX_EPOCH;
    let (from, to, backward) = match (given(start), given(end)) {
        (None, Some(end)) => (first, end + TICK, true),
        (Some(start), Some(end)) if end < start => (end + TICK, start + TICK, true),
        (Some(start), Some(end)) if end == start => (start, start + TICK, false),
        (start, end) => (start.unwrap_or(first), end.unwrap_or(first + FOR_EVER), false),
    };
    Page { from, to, backward, limit: if wanted == 0 { most } else { most.min(wanted as usize) } }
}

pub(super) fn unavailable(error: anyhow::Error) -> StatusCode {
    rationed!(warn, "HistoryRead failed: {error:#}");
    StatusCode::BadResourceUnavailable
}

pub(super) async fn read(asker: &mut Asker, request: HistoryReadRequest) -> Answer {
    let timestamps = valid_timestamps(request.timestamps_to_return)?;
    let nodes = operations(request.nodes_to_read, limits::FEW_OPERATIONS)?;
    let given = request.history_read_details;
    let details = if let Some(events) = given.inner_as::<ReadEventDetails>() {
        let page = period(events.start_time, events.end_time, events.num_values_per_node, limits::EVENTS_IN_PAGE);
        Filter::parse(&events.filter, &asker.server.space).0.map(|filter| Details::Events(page, Arc::new(filter)))
    } else if given.is_null() {
        Err(StatusCode::BadHistoryOperationInvalid)
    } else {
        Ok(given.into_inner_as().map_or(Details::Other, Details::Values))
    };
    // The history can keep a request waiting for seconds, so these have turns of their own.
    let turns = asker.server.history_requests.clone();
    asker.work.change_to(&turns).await;

    let take = |node: &HistoryReadValueId| {
        let point = Some(&node.continuation_point).filter(|point| !point.is_null_or_empty())?;
        let cursor = asker.session.continuations.lock().history.take(point);
        Some(cursor.and_then(|it| {
            if it.node == node.node_id { Ok(it.rest) } else { Err(StatusCode::BadContinuationPointInvalid) }
        }))
    };
    let rests: Vec<_> = nodes.iter().map(take).collect();
    let mut results = Vec::new();
    for (node, rest) in nodes.iter().zip(rests) {
        let result = match rest.transpose() {
            Ok(_) if request.release_continuation_points => Ok(HistoryReadResult::default()),
            Ok(rest) => next_page(asker, node, rest.ok_or(&details), timestamps).await,
            Err(status) => Err(status),
        };
        results.push(result.unwrap_or_else(|status_code| HistoryReadResult { status_code, ..Default::default() }));
    }
    Ok(HistoryReadResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }.into())
}

/// `start` is what is left of an earlier request, or else the details of this one.
async fn next_page(
    asker: &mut Asker,
    wanted: &HistoryReadValueId,
    start: Result<Rest, &Result<Details, StatusCode>>,
    timestamps: TimestampsToReturn,
) -> Result<HistoryReadResult, StatusCode> {
    const UNSUPPORTED: StatusCode = StatusCode::BadHistoryOperationUnsupported;
    let server = asker.server.clone();
    let node = server.find(&wanted.node_id).ok_or(StatusCode::BadNodeIdUnknown)?;
    let history = server.history.as_ref().ok_or(UNSUPPORTED)?;
    let series = || match &node {
        Node::Instance(node) if node.is_recorded() => Ok(raw_history::Series { history, node }),
        _ => Err(UNSUPPORTED),
    };
    let mut rest = match start {
        Ok(rest) => rest,
        Err(Ok(Details::Values(details))) if !details.is_read_modified => Rest::Values(series()?.start(details).await?),
        Err(Ok(Details::Events(page, filter))) => Rest::Events(event_history::Rest::new(*page, filter.clone())),
        Err(Ok(_)) => return Err(UNSUPPORTED),
        Err(Err(status)) => return Err(*status),
    };
    let (found, held) = match &mut rest {
        Rest::Values(_) if timestamps == TimestampsToReturn::Neither => {
            return Err(StatusCode::BadTimestampsToReturnInvalid);
        }
        Rest::Values(rest) => {
            let ranges = Ranges::of(&wanted.index_range);
            (series()?.next_page(rest, &ranges, timestamps, &mut asker.work).await?, rest.weight())
        }
        Rest::Events(rest) => {
            let scope = Scope::of(&node).ok_or(UNSUPPORTED)?;
            let machines = server.plant.machines();
            let specs = machines.all().iter().map(|machine| machine.spec.clone());
            let specs: Vec<_> = specs.filter(|spec| scope.has_machine(&spec.name)).collect();
            (rest.next_page(history, &specs, &mut asker.work).await?, rest.weight())
        }
    };
    let session = &asker.session;
    let cursor = found.has_more.then(|| Cursor { node: wanted.node_id.clone(), rest });
    let keep = |cursor| session.continuations.lock().history.keep(cursor, held, &session.account);
    Ok(HistoryReadResult {
        status_code: if found.is_empty && !found.has_more { StatusCode::GoodNoData } else { StatusCode::Good },
        continuation_point: cursor.map(keep).transpose()?.unwrap_or_default(),
        history_data: found.data,
    })
}
