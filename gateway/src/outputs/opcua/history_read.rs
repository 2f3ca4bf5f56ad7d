//! HistoryRead of raw values, for a machine's state and its recorded tags.

use std::time::{Duration, SystemTime};

use opcua::server::ContinuationPoint;
use opcua::server::node_manager::HistoryNode;
use opcua::types::{DateTime, HistoryData, NodeId, ReadRawModifiedDetails, StatusCode, TimestampsToReturn, Variant};
use packgate_mappings::Bad;

use super::instance::Instance;
use super::values::{Reading, date_time, stamped, status};
use crate::history::{History, Page, StateChange};
use crate::runtime::logging::rationed;

/// The most values in one reply for one node.
const PAGE: usize = 1000;
/// The history's times are whole multiples of this.
const TICK: Duration = Duration::from_micros(1);
/// Later than anything recorded: the year 2200.
const FOR_EVER: Duration = Duration::from_hours(230 * 8766);

type Row = (SystemTime, Result<Variant, StatusCode>);

/// What is left of a request.
#[derive(Clone)]
struct Cursor {
    node: NodeId,
    page: Page,
    /// The value last returned.
    last: Option<Result<Variant, StatusCode>>,
}

struct Series<'a> {
    history: &'a History,
    node: &'a Instance,
}

/// Answers one node of a request, or says why not.
pub(super) async fn read(
    history: &History,
    node: &Instance,
    details: &ReadRawModifiedDetails,
    timestamps: TimestampsToReturn,
    request: &mut HistoryNode,
) -> Result<StatusCode, StatusCode> {
    if details.is_read_modified || !node.is_recorded() {
        return Err(StatusCode::BadHistoryOperationUnsupported);
    }
    if timestamps == TimestampsToReturn::Neither {
        return Err(StatusCode::BadTimestampsToReturnInvalid);
    }
    let series = Series { history, node };
    let mut cursor = match request.continuation_point() {
        Some(point) => {
            let cursor = point.get::<Cursor>().filter(|cursor| cursor.node == *request.node_id());
            cursor.ok_or(StatusCode::BadContinuationPointInvalid)?.clone()
        }
        None => {
            let page = if details.return_bounds { series.with_bounds(details).await? } else { period(details) };
            Cursor { node: request.node_id().clone(), page, last: None }
        }
    };
    let (rows, more) = series.next_page(&mut cursor).await?;
    let status = if rows.is_empty() { StatusCode::GoodNoData } else { StatusCode::Good };
    let value = |(time, value): Row| {
        let time = date_time(time);
        stamped(Reading { value, time }.into_data_value(), timestamps, time)
    };
    request.set_result(HistoryData { data_values: Some(rows.into_iter().map(value).collect()) });
    request.set_next_continuation_point(more.then(|| ContinuationPoint::new(Box::new(cursor))));
    Ok(status)
}

/// A time that the client has given.
fn given(time: DateTime) -> Option<SystemTime> {
    let first = SystemTime::UNIX_EPOCH;
    let last = SystemTime::UNIX_EPOCH + FOR_EVER;
    (!time.is_null()).then(|| SystemTime::from(time.as_chrono()).clamp(first, last))
}

/// The start is included and the end is not. An end before the start, or an end alone, reads backwards.
fn period(details: &ReadRawModifiedDetails) -> Page {
    let first = SystemTime::UNIX_EPOCH;
    let last = SystemTime::UNIX_EPOCH + FOR_EVER;
    let (from, to, backward) = match (given(details.start_time), given(details.end_time)) {
        (None, Some(end)) => (first, end + TICK, true),
        (Some(start), Some(end)) if end < start => (end + TICK, start + TICK, true),
        (Some(start), Some(end)) if end == start => (start, start + TICK, false),
        (start, end) => (start.unwrap_or(first), end.unwrap_or(last), false),
    };
    let wanted = details.num_values_per_node as usize;
    Page { from, to, backward, limit: if wanted == 0 { PAGE } else { wanted.min(PAGE) } }
}

impl Series<'_> {
    async fn rows(&self, page: Page) -> Result<Vec<Row>, StatusCode> {
        let spec = &self.node.machine.spec;
        let rows = match self.node.value_of() {
            Some(tag) => self.history.values(spec, tag, page).await.map(|samples| {
                let convert = |value: Result<_, _>| value.map_err(status).and_then(|value| self.node.convert(&value));
                samples.into_iter().map(|sample| (sample.time, convert(sample.value))).collect()
            }),
            None => self.history.state_changes(spec, page).await.map(|changes| {
                let row = |change: &StateChange| {
                    (change.time, change.activity.map(|it| it.state.code().into()).ok_or(status(Bad::Down)))
                };
                changes.iter().map(row).collect()
            }),
        };
        rows.map_err(|error| {
            rationed!(warn, "HistoryRead failed: {error:#}");
            StatusCode::BadResourceUnavailable
        })
    }

    /// The period, widened to the nearest value at or outside each time that the client gave.
    async fn with_bounds(&self, details: &ReadRawModifiedDetails) -> Result<Page, StatusCode> {
        let mut page = period(details);
        let start = given(details.start_time);
        let end = given(details.end_time);
        let (early, late) = match (page.backward, start) {
            (false, _) => (start, end),
            (true, None) => (None, end),
            (true, Some(_)) => (end, start),
        };
        if let Some(early) = early {
            let before = Page { from: SystemTime::UNIX_EPOCH, to: early + TICK, limit: 1, backward: true };
            page.from = self.rows(before).await?.first().map_or(page.from, |(time, _)| *time);
        }
        if let Some(late) = late {
            let after = Page { from: late, to: SystemTime::UNIX_EPOCH + FOR_EVER, limit: 1, backward: false };
            page.to = self.rows(after).await?.first().map_or(page.to, |(time, _)| *time + TICK);
        }
        Ok(page)
    }

    /// The next values, and whether there are more.
    ///
    /// The history also notes a change of mode or WS state. Such a row repeats the state before it and is left out.
    async fn next_page(&self, cursor: &mut Cursor) -> Result<(Vec<Row>, bool), StatusCode> {
        let limit = cursor.page.limit;
        let backward = cursor.page.backward;
        let mut found: Vec<Row> = Vec::new();
        loop {
            let rows = self.rows(Page { limit: limit + 1, ..cursor.page }).await?;
            let is_last = rows.len() <= limit;
            for (time, value) in rows {
                if cursor.last.as_ref() != Some(&value) {
                    if found.len() == limit {
                        return Ok((found, true));
                    }
                    cursor.last = Some(value.clone());
                    found.push((time, value));
                } else if let Some((began, _)) = found.last_mut().filter(|_| backward) {
                    *began = time;
                }
                if backward {
                    cursor.page.to = time;
                } else {
                    cursor.page.from = time + TICK;
                }
            }
            if is_last {
                return Ok((found, false));
            }
        }
    }
}
