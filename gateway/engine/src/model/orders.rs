//! A machine's requested, active and previous order, kept in line with the batch that it reports.

use std::time::SystemTime;

use packgate_mappings::{Bad, Counts, Sample};
use serde::{Deserialize, Serialize};

/// The tags that hold a batch id.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BatchTags {
    Number { low: usize, high: Option<usize> },
    Text(usize),
}

impl BatchTags {
    pub fn tags(self) -> impl Iterator<Item = usize> {
        match self {
            Self::Number { low, high } => [Some(low), high],
            Self::Text(tag) => [Some(tag), None],
        }
        .into_iter()
        .flatten()
    }

    /// The batch id (none for 0 or no text), with the times when its first and last part were read.
    fn read(self, tags: &[Sample]) -> Option<(Option<String>, SystemTime, SystemTime)> {
        let id = match self {
            Self::Text(tag) => tags[tag].value.as_ref().ok()?.as_text()?.trim().to_owned(),
            Self::Number { low, high } => {
                let half = |tag: usize| tags[tag].integer().value.map(|half| u64::from(half as u32));
                let high = match high.map(half) {
                    None | Some(Err(Bad::Absent)) => 0,
                    Some(high) => high.ok()?,
                };
                Some(high << 32 | half(low).ok()?).filter(|id| *id != 0).map(|id| id.to_string()).unwrap_or_default()
            }
        };
        let times = || self.tags().filter(|tag| !tags[*tag].is_absent()).map(|tag| tags[tag].time);
        Some((Some(id).filter(|id| !id.is_empty()), times().min()?, times().max()?))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OrderStatus {
    Requested,
    Active,
    Finished,
    Refused,
    TimedOut,
}

impl OrderStatus {
    pub fn name(self) -> &'static str {
        match self {
            Self::Requested => "requested",
            Self::Active => "active",
            Self::Finished => "finished",
            Self::Refused => "refused",
            Self::TimedOut => "timed_out",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub id: String,
    pub product: Option<u32>,
    pub recipe: Option<String>,
    /// Items wanted.
    pub target: Option<u32>,
    pub status: OrderStatus,
    /// When it was requested, or first seen on the machine.
    pub created: SystemTime,
    pub start: Option<SystemTime>,
    pub end: Option<SystemTime>,
    /// Counted from `start` on. See [`Self::good`] and [`Counts::rejects`].
    pub counts: Counts,
    /// The machine's totals at `start`.
    baseline: Counts,
}

impl Order {
    /// A requested order with no details.
    pub fn new(id: String, created: SystemTime) -> Self {
        let counts = Counts::default();
        Self {
            id,
            product: None,
            recipe: None,
            target: None,
            status: OrderStatus::Requested,
            created,
            start: None,
            end: None,
            counts,
            baseline: counts,
        }
    }

    /// Good items: as counted, or else processed less defective.
    pub fn good(&self) -> Option<f64> {
        self.counts.good.or_else(|| Some((self.counts.processed? - self.counts.defective?).max(0.0)))
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Orders {
    /// The last request, until it becomes active. One that was refused or timed out stays, to be seen.
    pub requested: Option<Order>,
    pub active: Option<Order>,
    pub previous: Option<Order>,
}

/// A batch id that differs from the active order's, and has been seen once.
#[derive(Debug)]
pub(crate) struct Candidate {
    id: Option<String>,
    seen: SystemTime,
    totals: Counts,
}

impl Orders {
    /// The request that still waits for the machine.
    pub fn waiting(&self) -> Option<&Order> {
        self.requested.as_ref().filter(|order| order.status == OrderStatus::Requested)
    }

    /// Ends the waiting request without success, and returns it.
    pub(crate) fn fail(&mut self, status: OrderStatus, now: SystemTime) -> Option<Order> {
        let order = self.requested.as_mut().filter(|order| order.status == OrderStatus::Requested)?;
        order.status = status;
        order.end = Some(now);
        Some(order.clone())
    }

    /// Brings the counts of the active order up to date.
    pub(crate) fn count(&mut self, totals: Counts) {
        if let Some(active) = &mut self.active {
            active.counts = totals.since(active.baseline);
        }
    }

    /// The change of batch that the tags show, if any.
    ///
    /// The halves of an id are written and read one after the other, so an id that nobody requested
    /// counts only once it has been read twice. It then counts from the first time.
    pub(crate) fn change(
        &self,
        batch: BatchTags,
        tags: &[Sample],
        totals: Counts,
        candidate: &mut Option<Candidate>,
    ) -> Option<Candidate> {
        let (id, first_read, last_read) = batch.read(tags)?;
        if id.as_ref() == self.active.as_ref().map(|order| &order.id) {
            *candidate = None;
            return None;
        }
        let awaited = self.waiting().is_some_and(|order| Some(&order.id) == id.as_ref());
        let seen = candidate.take().filter(|seen| seen.id == id).unwrap_or(Candidate { id, seen: last_read, totals });
        if awaited || first_read > seen.seen {
            return Some(seen);
        }
        *candidate = Some(seen);
        None
    }

    /// Follows a change of batch, and returns the orders whose status changed.
    pub(crate) fn switch(&mut self, Candidate { id, seen, totals }: Candidate) -> Vec<Order> {
        self.count(totals);
        let finished =
            self.active.take().map(|order| Order { status: OrderStatus::Finished, end: Some(seen), ..order });
        self.previous = finished.clone().or(self.previous.take());
        self.active = id.map(|id| {
            // A machine may take up an order long after the gateway has stopped waiting for it.
            let requested = self.requested.take_if(|order| order.id == id && order.status != OrderStatus::Refused);
            let order = requested.unwrap_or_else(|| Order::new(id, seen));
            Order {
                status: OrderStatus::Active,
                start: Some(seen),
                end: None,
                counts: totals.since(totals),
                baseline: totals,
                ..order
            }
        });
        finished.into_iter().chain(self.active.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use packgate_protocols::Value;

    use super::*;

    #[test]
    fn an_id_torn_between_its_halves_starts_no_order_and_counts_go_to_the_right_one() {
        let mut orders = Orders::default();
        let mut candidate = None;
        let mut changes = Vec::new();
        for (second, halves) in (0..).zip([[7, 0], [7, 0], [7, 1], [8, 1], [8, 1]]) {
            let tags = halves.map(|half| {
                Sample::read(Ok(Value::Unsigned(half)), SystemTime::UNIX_EPOCH + Duration::from_secs(second))
            });
            let totals = Counts { processed: Some(10.0 * second as f64), ..Counts::default() };
            if let Some(change) =
                orders.change(BatchTags::Number { low: 0, high: Some(1) }, &tags, totals, &mut candidate)
            {
                changes.extend(orders.switch(change).into_iter().map(|order| (order.id, order.status)));
            }
            orders.count(totals);
        }
        let expected = [("7", OrderStatus::Active), ("7", OrderStatus::Finished), ("4294967304", OrderStatus::Active)];
        assert_eq!(changes, expected.map(|(id, status)| (id.to_owned(), status)));
        assert_eq!(orders.previous.unwrap().counts.processed, Some(30.0));
        assert_eq!(orders.active.unwrap().counts.processed, Some(10.0));
    }
}
