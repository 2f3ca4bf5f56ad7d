//! HistoryRead of events.

use std::sync::Arc;

use opcua::types::{ExtensionObject, HistoryEvent, HistoryEventFieldList, StatusCode};
use packgate_engine::Spec;

use super::Workload;
use super::history::{FULL_REPLY, Found, TICK, unavailable};
use crate::history::{History, Page};
use crate::outputs::opcua::budget;
use crate::outputs::opcua::events::{self, Filter};

/// So many entries of the history are read at once.
const BATCH: usize = 2000;
/// After so many batches a page ends, however few events have passed the filter.
const MOST_BATCHES: usize = 100;

/// What is left of a request.
pub(super) struct Rest {
    page: Page,
    /// So many events at the very start of the period have been returned.
    returned: usize,
    filter: Arc<Filter>,
}

impl Rest {
    pub(super) fn new(page: Page, filter: Arc<Filter>) -> Self {
        Self { page, returned: 0, filter }
    }

    pub(super) fn weight(&self) -> usize {
        self.filter.weight()
    }

    pub(super) async fn next_page(
        &mut self,
        history: &History,
        machines: &[Arc<Spec>],
        work: &mut Workload,
    ) -> Result<Found, StatusCode> {
        let mut found = Vec::new();
        let has_more = self.fill(&mut found, history, machines, work).await?;
        Ok(Found {
            is_empty: found.is_empty(),
            data: ExtensionObject::from_message(HistoryEvent { events: Some(found) }),
            has_more,
        })
    }

    /// Returns whether there may be more.
    async fn fill(
        &mut self,
        found: &mut Vec<HistoryEventFieldList>,
        history: &History,
        machines: &[Arc<Spec>],
        work: &mut Workload,
    ) -> Result<bool, StatusCode> {
        for _ in 0..MOST_BATCHES {
            let batch =
                history.events(machines.to_vec(), Page { limit: BATCH, ..self.page }).await.map_err(unavailable)?;
            for same_time in batch.chunk_by(|first, next| first.time == next.time) {
                let time = same_time[0].time;
                let mut events: Vec<_> = same_time.iter().flat_map(events::from_history).collect();
                events.retain(|event| self.filter.passes(event));
                if self.page.backward {
                    events.reverse();
                }
                work.spend(size_of_val(same_time) * 8).await;
                let skipped = std::mem::take(&mut self.returned);
                for (place, event) in events.iter().enumerate().skip(skipped) {
                    if found.len() == self.page.limit || !found.is_empty() && work.weight >= FULL_REPLY {
                        self.go_on_at(time, true);
                        self.returned = place;
                        return Ok(true);
                    }
                    let fields = self.filter.select(event);
                    work.add(budget::weight_of_all(&fields)).await?;
                    found.push(HistoryEventFieldList { event_fields: Some(fields) });
                }
                self.go_on_at(time, false);
            }
            if batch.len() < BATCH {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn go_on_at(&mut self, time: std::time::SystemTime, is_included: bool) {
        match self.page.backward {
            true => self.page.to = if is_included { time + TICK } else { time },
            false => self.page.from = if is_included { time } else { time + TICK },
        }
    }
}
