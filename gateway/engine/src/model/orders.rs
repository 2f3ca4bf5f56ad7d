//! A machine's requested, active and previous order, kept in line with the batch that it reports.

use std::time::{Duration, SystemTime};

use packgate_mappings::{Counts, SignalSample};
use serde::{Deserialize, Serialize};

use super::Tags;

/// An id that nobody requested must be read this often, and over this long, as a counter that is off its course.
const READINGS_TO_BELIEVE: u32 = 3;
const TIME_TO_BELIEVE: Duration = Duration::from_millis(800);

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
    fn read(self, tags: &Tags) -> Option<(Option<String>, SystemTime, SystemTime)> {
        let id = match self {
            Self::Text(tag) => tags[tag].value.as_ref().ok()?.as_text()?.trim().to_owned(),
            Self::Number { low, high } => {
                let id = match high.map(|high| &tags[high]).filter(|high| !high.is_absent()) {
                    Some(high) => half(high)? << 32 | half(&tags[low])?,
                    None => id_part(&tags[low])?,
                };
                if id == 0 { String::new() } else { id.to_string() }
            }
        };
        let times = || self.tags().filter(|tag| !tags[*tag].is_absent()).map(|tag| tags[tag].time);
        Some((Some(id).filter(|id| !id.is_empty()), times().min()?, times().max()?))
    }
}

/// What one tag holds of a numeric id: a 32-bit tag its bits whatever their sign, and a 64-bit tag its number.
fn id_part(sample: &SignalSample) -> Option<u64> {
    let value = sample.value.as_ref().ok()?;
    if value.data_type().is_64_bit() {
        return value.number()?.to_integer();
    }
    sample.to_i64().good().map(|bits| u64::from(bits as u32))
}

fn half(sample: &SignalSample) -> Option<u64> {
    id_part(sample).filter(|half| *half <= u32::MAX.into())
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

    /// The same order, ended at this time.
    pub fn finished(self, end: Option<SystemTime>) -> Self {
        Self { status: OrderStatus::Finished, end: end.max(self.start), ..self }
    }

    /// Its counts when the machine has these totals.
    pub(crate) fn counts_at(&self, totals: Counts) -> Counts {
        totals.since(self.baseline)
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

/// A batch id that differs from the active order's, and is not believed yet.
#[derive(Debug)]
pub(crate) struct Candidate {
    id: Option<String>,
    pub seen: SystemTime,
    /// The machine's totals at that time.
    pub totals: Counts,
    /// How often all its parts have been read, and when last.
    readings: u32,
    last_read: SystemTime,
}

impl Candidate {
    pub(crate) fn has_id(&self) -> bool {
        self.id.is_some()
    }
}

impl Orders {
    /// The request that still waits for the machine.
    pub fn waiting(&self) -> Option<&Order> {
        self.requested.as_ref().filter(|order| order.status == OrderStatus::Requested)
    }

    /// Takes in the orders that the machine had until `end` under another name, whose `totals` are added to its own.
    pub(crate) fn add_earlier(&mut self, mut earlier: Self, totals: Counts, end: Option<SystemTime>) {
        if let Some(active) = &mut self.active {
            match earlier.active.take_if(|order| order.id == active.id && self.previous.is_none()) {
                Some(mut begun) => {
                    begun.counts.add(active.counts, 1.0);
                    begun.baseline.add(active.baseline, 1.0);
                    *active = begun;
                }
                None => active.baseline.add(totals, 1.0),
            }
        }
        let left = earlier.active.map(|order| order.finished(end));
        self.previous = self.previous.take().or(left).or(earlier.previous);
        self.requested = self.requested.take().or(earlier.requested);
    }

    /// Ends the waiting request without success, and returns it.
    pub(crate) fn fail(&mut self, status: OrderStatus, now: SystemTime) -> Option<Order> {
        let order = self.requested.as_mut().filter(|order| order.status == OrderStatus::Requested)?;
        order.status = status;
        order.end = Some(now);
        Some(order.clone())
    }

    /// Brings the counts of the active order up to date.
    pub fn count(&mut self, totals: Counts) {
        if let Some(active) = &mut self.active {
            active.counts = active.counts_at(totals);
        }
    }

    /// Books items that were read at the time `read` and have only now been believed. If the order has changed since
    /// then, they were not made for the active one. But if it changed unseen, the new order gets them.
    pub(crate) fn credit_earlier(&mut self, items: Counts, read: SystemTime, was_unseen: bool) {
        let active = self.active.as_mut().filter(|order| order.start >= Some(read));
        match active {
            Some(_) if was_unseen => return,
            Some(active) => active.baseline.add(items, 1.0),
            None => {}
        }
        if let Some(previous) = self.previous.as_mut().filter(|order| order.end >= Some(read)) {
            previous.counts.add(items, 1.0);
        }
    }

    /// Whether they differ from `earlier` only in what the active order has counted.
    pub fn follow_from(&self, earlier: &Self) -> bool {
        let fixed = |order: &Order| (order.created, order.status, order.baseline);
        self.requested == earlier.requested
            && self.previous == earlier.previous
            && self.active.as_ref().map(fixed) == earlier.active.as_ref().map(fixed)
    }

    /// The change of batch that the tags show, if any.
    ///
    /// The halves of an id are written and read one after the other, and a reading may be junk. So an id that nobody
    /// requested counts only once later readings bear it out. It then counts from the first time.
    pub(crate) fn change(
        &self,
        batch: BatchTags,
        tags: &Tags,
        totals: Counts,
        candidate: &mut Option<Candidate>,
    ) -> Option<Candidate> {
        let (id, first_read, last_read) = batch.read(tags)?;
        if id.as_ref() == self.active.as_ref().map(|order| &order.id) {
            *candidate = None;
            return None;
        }
        let awaited = self.waiting().is_some_and(|order| Some(&order.id) == id.as_ref());
        let known = candidate.take().filter(|seen| seen.id == id);
        let mut seen = known.unwrap_or(Candidate { id, seen: last_read, totals, readings: 1, last_read });
        if first_read > seen.last_read {
            seen.readings += 1;
            seen.last_read = last_read;
        }
        if awaited || seen.readings >= READINGS_TO_BELIEVE && first_read >= seen.seen + TIME_TO_BELIEVE {
            return Some(seen);
        }
        *candidate = Some(seen);
        None
    }

    /// When the previous order ended, if this change brings its id back.
    pub(crate) fn end_of_same(&self, change: &Candidate) -> Option<SystemTime> {
        self.previous.as_ref().filter(|order| Some(&order.id) == change.id.as_ref())?.end
    }

    /// Follows a change of batch, and returns the orders whose status changed.
    pub(crate) fn switch(&mut self, Candidate { id, seen, totals, .. }: Candidate) -> Vec<Order> {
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

    use packgate_mappings::Sample;

    use super::*;
    use crate::Value;

    #[test]
    fn an_id_torn_between_its_halves_starts_no_order_and_counts_go_to_the_right_one() {
        let mut orders = Orders::default();
        let mut candidate = None;
        let mut changes = Vec::new();
        for (second, halves) in (0..).zip([[7, 0], [7, 0], [7, 0], [7, 1], [8, 1], [8, 1], [8, 1]]) {
            let tags = halves.map(|half| {
                Sample::received(Ok(Value::Unsigned(half)), SystemTime::UNIX_EPOCH + Duration::from_secs(second))
            });
            let tags = Tags::from(tags.to_vec());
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
        assert_eq!(orders.previous.unwrap().counts.processed, Some(40.0));
        assert_eq!(orders.active.unwrap().counts.processed, Some(20.0));
    }

    #[test]
    fn a_64_bit_tag_holds_a_whole_id_but_no_oversized_half() {
        let id = |batch: BatchTags, values: [Value; 2]| {
            let samples = values.map(|value| Sample::received(Ok(value), SystemTime::UNIX_EPOCH));
            batch.read(&samples.to_vec().into()).and_then(|(id, ..)| id)
        };
        let large = [Value::Unsigned64(u64::MAX), Value::Unsigned64(1)];
        let one_tag = BatchTags::Number { low: 0, high: None };
        assert_eq!(id(one_tag, large.clone()).as_deref(), Some("18446744073709551615"));
        assert_eq!(id(BatchTags::Number { low: 0, high: Some(1) }, large), None);
        assert_eq!(id(one_tag, [Value::Signed64(-1), Value::Unsigned(0)]), None);
    }
}
