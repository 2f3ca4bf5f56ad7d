//! HistoryRead of raw values, for a machine's state and its recorded tags.

use std::time::SystemTime;

use opcua::types::{ExtensionObject, HistoryData, ReadRawModifiedDetails, StatusCode, TimestampsToReturn, Variant};
use packgate_mappings::Bad;

use super::Workload;
use super::history::{FOR_EVER, FULL_REPLY, Found, TICK, given, period, unavailable};
use crate::history::{History, Page, StateChange};
use crate::outputs::opcua::nodes::{Instance, Ranges, Reading, date_time, stamped, status};
use crate::outputs::opcua::{budget, limits};

type Row = (SystemTime, Result<Variant, StatusCode>);

/// What is left of a request.
pub(super) struct Rest {
    page: Page,
    /// The value last returned.
    last: Option<Result<Variant, StatusCode>>,
}

impl Rest {
    pub(super) fn weight(&self) -> usize {
        self.last.iter().flatten().map(budget::weight).sum()
    }
}

pub(super) struct Series<'a> {
    pub history: &'a History,
    pub node: &'a Instance,
}

impl Series<'_> {
    pub(super) async fn start(&self, details: &ReadRawModifiedDetails) -> Result<Rest, StatusCode> {
        let page = period(details.start_time, details.end_time, details.num_values_per_node, limits::VALUES_IN_PAGE);
        Ok(Rest { page: if details.return_bounds { self.with_bounds(page, details).await? } else { page }, last: None })
    }

    pub(super) async fn next_page(
        &self,
        rest: &mut Rest,
        ranges: &Ranges,
        timestamps: TimestampsToReturn,
        work: &mut Workload,
    ) -> Result<Found, StatusCode> {
        let limit = if work.weight < FULL_REPLY { rest.page.limit } else { 1 };
        let (rows, has_more) = self.next_rows(rest, limit).await?;
        let mut values = Vec::new();
        for (time, value) in rows {
            let time = date_time(time);
            let reading = Reading { value: value.and_then(|value| ranges.apply(value)), time };
            let value = stamped(reading.into_data_value(), timestamps, time);
            work.add(size_of_val(&value) + value.value.as_ref().map_or(0, budget::weight)).await?;
            values.push(value);
        }
        let is_empty = values.is_empty();
        Ok(Found { data: ExtensionObject::from_message(HistoryData { data_values: Some(values) }), is_empty, has_more })
    }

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
        rows.map_err(unavailable)
    }

    /// The period, widened to the nearest value at or outside each time that the client gave.
    async fn with_bounds(&self, mut page: Page, details: &ReadRawModifiedDetails) -> Result<Page, StatusCode> {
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
    async fn next_rows(&self, cursor: &mut Rest, limit: usize) -> Result<(Vec<Row>, bool), StatusCode> {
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
