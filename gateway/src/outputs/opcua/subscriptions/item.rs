//! One monitored item.

use opcua::types::{EventFieldList, MonitoredItemNotification, MonitoringMode};

use super::queue::{self, Notice, Queue};
use super::sampler::Sampler;
use crate::outputs::opcua::budget::Charge;
use crate::outputs::opcua::events::{Event, Filter, Scope};
use crate::outputs::opcua::limits;

/// Its entries in the tables that find it, with their spare room.
const INDEX_COST: usize = 200;

pub(crate) enum Watch {
    Attribute(Sampler),
    Events(Scope, Box<Filter>),
}

pub(crate) struct Item {
    pub(super) client_handle: u32,
    pub(super) mode: MonitoringMode,
    pub(crate) watch: Watch,
    pub(super) queue: Queue,
    /// The items that it triggers.
    pub(super) links: Vec<u32>,
    /// While it only samples: so many of its notifications go out all the same, since it was triggered.
    pub(super) triggered: usize,
    /// What it has been charged for, apart from its queue and links.
    pub(super) cost: usize,
}

/// What is collected for one message.
pub(super) struct Batch {
    pub values: Vec<MonitoredItemNotification>,
    pub events: Vec<EventFieldList>,
    pub weight: usize,
    most: usize,
    heaviest: usize,
}

impl Batch {
    pub(super) fn new(most: usize, heaviest: usize) -> Self {
        let most =
            if most == 0 { limits::NOTIFICATIONS_IN_MESSAGE } else { most.min(limits::NOTIFICATIONS_IN_MESSAGE) };
        Self { values: Vec::new(), events: Vec::new(), weight: 0, most, heaviest }
    }

    pub(super) fn is_full(&self) -> bool {
        self.values.len() + self.events.len() >= self.most || self.weight >= self.heaviest
    }

    fn add(&mut self, client_handle: u32, notice: Notice) {
        self.weight += notice.weight();
        match notice {
            Notice::Value(value) => self.values.push(MonitoredItemNotification { client_handle, value }),
            Notice::Event(fields) => self.events.push(EventFieldList { client_handle, event_fields: Some(fields) }),
        }
    }
}

impl Item {
    /// It is disabled, and has a queue of one.
    pub(crate) fn new(watch: Watch) -> Self {
        let queue = Queue::new(1, true);
        Self {
            client_handle: 0,
            mode: MonitoringMode::Disabled,
            watch,
            queue,
            links: Vec::new(),
            triggered: 0,
            cost: 0,
        }
    }

    /// The memory of an item whose target and filter take `held` bytes.
    pub(super) fn cost_with(held: usize) -> usize {
        size_of::<Self>() + queue::PREPAID + INDEX_COST + held
    }

    pub(super) fn has_report(&self) -> bool {
        !self.queue.is_empty() && (self.mode == MonitoringMode::Reporting || self.triggered > 0)
    }

    /// Moves its notifications into the batch, as far as they fit.
    pub(super) fn report(&mut self, batch: &mut Batch, charge: &mut Charge) {
        while self.has_report() && !batch.is_full() {
            if self.queue.take_loss() {
                if let Watch::Events(_, filter) = &self.watch {
                    batch.add(self.client_handle, Notice::Event(filter.select(&Event::queue_overflow())));
                }
            } else if let Some(notice) = self.queue.pop(charge) {
                batch.add(self.client_handle, notice);
                self.triggered = self.triggered.saturating_sub(1);
            }
        }
        if self.queue.is_empty() {
            self.triggered = 0;
        }
    }
}
