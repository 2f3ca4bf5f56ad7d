//! The notifications that wait for one monitored item (OPC 10000-4, 5.13.1.5).

use std::collections::VecDeque;

use opcua::types::{DataValue, StatusCode, Variant};

use crate::outputs::opcua::budget::{self, Charge};

/// InfoType DataValue, and Overflow.
const OVERFLOW_BITS: u32 = 0x480;
/// What an item has paid for in advance, so that it can always keep its newest value if that is small.
pub(super) const PREPAID: usize = 256;
/// With the spare room of a queue that grows.
const PLACE: usize = 2 * size_of::<Entry>();

#[derive(Debug)]
pub(super) enum Notice {
    Value(DataValue),
    /// The selected fields.
    Event(Vec<Variant>),
}

impl Notice {
    /// No less than it takes in memory or in a message.
    pub(super) fn weight(&self) -> usize {
        PLACE
            + match self {
                Self::Value(value) => value.value.as_ref().map_or(0, budget::weight),
                Self::Event(fields) => budget::weight_of_all(fields),
            }
    }

    fn mark_overflow(&mut self) {
        if let Self::Value(value) = self {
            value.status = Some((value.status().bits() | OVERFLOW_BITS).into());
        }
    }
}

struct Entry {
    notice: Notice,
    charged: usize,
}

pub(super) struct Queue {
    entries: VecDeque<Entry>,
    size: usize,
    discards_oldest: bool,
    /// Room for the events of a ConditionRefresh, until the queue is next empty.
    extra_room: usize,
    /// An event has been lost, and the client has not been told yet.
    pub has_lost_event: bool,
}

impl Queue {
    pub(super) fn new(size: usize, discards_oldest: bool) -> Self {
        Self { entries: VecDeque::with_capacity(1), size, discards_oldest, extra_room: 0, has_lost_event: false }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && !self.has_lost_event
    }

    pub(super) fn add_room(&mut self, count: usize) {
        self.extra_room += count;
    }

    /// A queue is also full when its client has no memory left.
    pub(super) fn push(&mut self, mut notice: Notice, charge: &mut Charge) {
        let weight = notice.weight();
        let pay = |charge: &mut Charge, is_alone: bool| {
            let due = if is_alone { weight.saturating_sub(PREPAID) } else { weight };
            (due == 0 || charge.try_add(due)).then_some(due)
        };
        let has_room = self.entries.len() < self.size + self.extra_room;
        if has_room && let Some(charged) = pay(charge, self.entries.is_empty()) {
            return self.entries.push_back(Entry { notice, charged });
        }
        self.discard(charge);
        let is_event = matches!(notice, Notice::Event(_));
        self.has_lost_event |= is_event;
        let charged = match (pay(charge, self.entries.is_empty()), &mut notice) {
            (Some(charged), _) => charged,
            (None, Notice::Event(_)) => return,
            // The client must not be left with an old value. This takes the place of the one that was discarded.
            (None, Notice::Value(value)) => {
                if weight > PREPAID {
                    value.value = None;
                    value.status = Some(StatusCode::BadOutOfMemory);
                }
                0
            }
        };
        self.entries.push_back(Entry { notice, charged });
        self.mark_overflow();
    }

    fn discard(&mut self, charge: &mut Charge) {
        let entry = if self.discards_oldest { self.entries.pop_front() } else { self.entries.pop_back() };
        charge.release(entry.map_or(0, |entry| entry.charged));
    }

    /// A queue of one only ever holds the newest value, which is no overflow.
    fn mark_overflow(&mut self) {
        let beside_gap = if self.discards_oldest { self.entries.front_mut() } else { self.entries.back_mut() };
        beside_gap.into_iter().filter(|_| self.size > 1).for_each(|entry| entry.notice.mark_overflow());
    }

    /// The newest entry always stays.
    pub(super) fn resize(&mut self, size: usize, discards_oldest: bool, charge: &mut Charge) {
        (self.size, self.discards_oldest) = (size, discards_oldest);
        let Some(newest) = self.entries.pop_back() else { return };
        let overflows = self.entries.len() >= size + self.extra_room;
        while self.entries.len() >= size + self.extra_room {
            self.discard(charge);
        }
        self.has_lost_event |= overflows && matches!(newest.notice, Notice::Event(_));
        self.entries.push_back(newest);
        self.entries.shrink_to_fit();
        if overflows {
            self.mark_overflow();
        }
    }

    /// Whether the event that tells of a loss comes next. It stands where the loss was.
    pub(super) fn take_loss(&mut self) -> bool {
        (self.discards_oldest || self.entries.is_empty()) && std::mem::take(&mut self.has_lost_event)
    }

    pub(super) fn pop(&mut self, charge: &mut Charge) -> Option<Notice> {
        let Entry { notice, charged } = self.entries.pop_front()?;
        charge.release(charged);
        if self.entries.is_empty() {
            self.extra_room = 0;
        }
        if self.entries.capacity() > 2 * self.entries.len().max(1) {
            self.entries.shrink_to((3 * self.entries.len() / 2).max(1));
        }
        Some(notice)
    }

    pub(super) fn clear(&mut self, charge: &mut Charge) {
        while self.pop(charge).is_some() {}
        self.has_lost_event = false;
    }
}
