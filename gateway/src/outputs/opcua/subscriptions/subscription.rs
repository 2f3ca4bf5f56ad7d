//! One subscription: its cycle, its messages, and those of them that wait to be acknowledged (OPC 10000-4, 5.14.1).

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use opcua::types::{
    DataChangeNotification, DateTime, EventNotificationList, ExtensionObject, MonitoringMode, NotificationMessage,
    StatusChangeNotification, StatusCode,
};

use super::Owner;
use super::item::{Batch, Item};
use super::queue::Notice;
use crate::outputs::opcua::access::SessionId;
use crate::outputs::opcua::budget::Charge;
use crate::outputs::opcua::limits;

/// Twice the Publish requests that may wait, as the standard asks.
const KEPT_MESSAGES: usize = 2 * limits::WAITING_PUBLISH_REQUESTS;
const KEPT_WEIGHT: usize = 16 << 20;
/// A subscription without a client is kept for this long at most, unless three keep-alives take longer.
const LONGEST_LIFETIME: Duration = Duration::from_hours(24);
/// See [`Subscription::resume`].
const CATCH_UP: Duration = Duration::from_secs(1);
const DEFAULT_KEEP_ALIVE: u32 = 10;

/// What a client asks for, or is granted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Terms {
    pub interval: Duration,
    pub lifetime_count: u32,
    pub keep_alive_count: u32,
    /// In one message; 0 for any number.
    pub most_notifications: u32,
    pub priority: u8,
}

impl Terms {
    /// Keep-alives come often enough for the Publish requests that follow them to keep the session.
    pub(crate) fn revised(self, session_timeout: Duration) -> Self {
        let interval = self.interval.clamp(limits::SHORTEST_PUBLISHING_INTERVAL, limits::LONGEST_INTERVAL);
        let cycles_in = |time: Duration| (time.div_duration_f64(interval) as u32).max(1);
        let asked = if self.keep_alive_count == 0 { DEFAULT_KEEP_ALIVE } else { self.keep_alive_count };
        let keep_alive_count = asked.min(cycles_in(session_timeout * 3 / 4));
        let lifetime_count =
            self.lifetime_count.min(cycles_in(LONGEST_LIFETIME)).max(keep_alive_count.saturating_mul(3));
        Self { interval, keep_alive_count, lifetime_count, ..self }
    }
}

pub(super) struct Subscription {
    /// The session may have ended.
    pub session: SessionId,
    pub owner: Owner,
    pub terms: Terms,
    pub is_publishing: bool,
    pub next_cycle: Instant,
    /// Its place among those that wait for a Publish request, if it has something to send.
    pub turn: Option<u64>,
    /// In a row: cycles without a sign of the client, and cycles without a message.
    pub unattended_cycles: u32,
    quiet_cycles: u32,
    /// How many Publish requests its session had sent by the last cycle.
    pub requests_seen: u64,
    /// The first cycle ends with a message, to show that the subscription works.
    must_speak: bool,
    /// No new message goes out before this, while the client may be fetching older ones.
    held_until: Option<Instant>,
    next_number: u32,
    /// With their weights, the oldest first.
    unacknowledged: VecDeque<(NotificationMessage, usize)>,
    pub items: BTreeMap<u32, Item>,
    pub last_item: u32,
    /// The items that have something to report.
    reporting: BTreeSet<u32>,
    /// Where the next message goes on, so that no item is left waiting behind those that keep changing.
    resume_at: u32,
    pub charge: Charge,
}

impl Subscription {
    pub(super) fn new(session: SessionId, owner: Owner, terms: Terms, charge: Charge, now: Instant) -> Self {
        Self {
            session,
            owner,
            terms,
            is_publishing: true,
            next_cycle: now + terms.interval,
            turn: None,
            unattended_cycles: 0,
            quiet_cycles: 0,
            requests_seen: 0,
            must_speak: true,
            held_until: None,
            next_number: 1,
            unacknowledged: VecDeque::new(),
            items: BTreeMap::new(),
            last_item: 0,
            reporting: BTreeSet::new(),
            resume_at: 0,
            charge,
        }
    }

    pub(super) fn has_notifications(&self) -> bool {
        self.is_publishing && !self.reporting.is_empty()
    }

    /// Ends a cycle, and returns whether a message or a keep-alive is due.
    pub(super) fn end_cycle(&mut self, is_attended: bool, now: Instant) -> bool {
        // Cycles that the gateway itself has missed are not held against the client.
        self.next_cycle =
            Some(self.next_cycle + self.terms.interval).filter(|next| *next > now).unwrap_or(now + self.terms.interval);
        self.unattended_cycles = if is_attended { 0 } else { self.unattended_cycles + 1 };
        self.quiet_cycles = self.quiet_cycles.saturating_add(1);
        while self.charge.account.is_short() && self.forget_oldest() {}
        self.held_until = self.held_until.filter(|until| now < *until);
        let is_due = self.must_speak || self.has_notifications() || self.quiet_cycles >= self.terms.keep_alive_count;
        is_due && self.held_until.is_none()
    }

    /// Its client is back on another channel or session. The next message shows it which ones it has missed.
    ///
    /// It first gets a moment to fetch those: node-opcua lets a Publish overtake its Republish, and would then skip them
    /// or take the new message twice. Only after a transfer does a client know beforehand that there are none.
    pub(super) fn resume(&mut self, is_transfer: bool, now: Instant) {
        self.must_speak = true;
        self.held_until = (!is_transfer || !self.unacknowledged.is_empty()).then_some(now + CATCH_UP);
    }

    pub(super) fn republish(&mut self, number: u32, now: Instant) -> Option<NotificationMessage> {
        let message = self.kept().find(|message| message.sequence_number == number).cloned();
        // A client asks on until it is refused.
        self.held_until = self.held_until.and(message.as_ref()).map(|_| now + CATCH_UP);
        message
    }

    pub(super) fn has_expired(&self) -> bool {
        self.unattended_cycles >= self.terms.lifetime_count
    }

    /// Queues a notification for an item, and sets off the items that it triggers.
    pub(super) fn notify(&mut self, id: u32, notice: Notice) {
        let Some(item) = self.items.get_mut(&id) else { return };
        item.queue.push(notice, &mut self.charge);
        let links = item.links.clone();
        self.refresh(id);
        for link in links {
            if let Some(linked) = self.items.get_mut(&link).filter(|linked| linked.mode == MonitoringMode::Sampling) {
                linked.triggered = linked.queue.len();
                self.refresh(link);
            }
        }
    }

    /// Call it after any change to an item's mode or queue, and after removing it.
    pub(super) fn refresh(&mut self, id: u32) {
        match self.items.get(&id).is_some_and(Item::has_report) {
            true => self.reporting.insert(id),
            false => self.reporting.remove(&id),
        };
    }

    /// The next message, of about `heaviest` bytes at most, or else a keep-alive.
    pub(super) fn message(&mut self, heaviest: usize) -> NotificationMessage {
        self.quiet_cycles = 0;
        self.unattended_cycles = 0;
        self.must_speak = false;
        if !self.has_notifications() {
            let notification_data = Some(Vec::new());
            return NotificationMessage {
                sequence_number: self.next_number,
                publish_time: DateTime::now(),
                notification_data,
            };
        }
        let mut batch = Batch::new(self.terms.most_notifications as usize, heaviest);
        while !batch.is_full()
            && let Some(&id) = self.reporting.range(self.resume_at..).next().or(self.reporting.first())
        {
            self.items.entry(id).and_modify(|item| item.report(&mut batch, &mut self.charge));
            self.refresh(id);
            self.resume_at = id.wrapping_add(1);
        }
        if self.reporting.is_empty() {
            self.resume_at = 0;
        }
        let Batch { values, events, weight, .. } = batch;
        let values = (!values.is_empty()).then_some(values).map(|values| {
            ExtensionObject::from_message(DataChangeNotification {
                monitored_items: Some(values),
                diagnostic_infos: None,
            })
        });
        let events = (!events.is_empty())
            .then_some(events)
            .map(|events| ExtensionObject::from_message(EventNotificationList { events: Some(events) }));
        let message = self.numbered(values.into_iter().chain(events).collect());
        self.keep(&message, weight);
        message
    }

    fn numbered(&mut self, data: Vec<ExtensionObject>) -> NotificationMessage {
        let sequence_number = self.next_number;
        self.next_number = sequence_number.wrapping_add(1).max(1);
        NotificationMessage { sequence_number, publish_time: DateTime::now(), notification_data: Some(data) }
    }

    /// Tells its session that it has lost this subscription. That takes no sequence number from the next session.
    pub(super) fn farewell(&self, status: StatusCode) -> NotificationMessage {
        let change = ExtensionObject::from_message(StatusChangeNotification { status, ..Default::default() });
        let notification_data = Some(vec![change]);
        NotificationMessage { sequence_number: self.next_number, publish_time: DateTime::now(), notification_data }
    }

    fn keep(&mut self, message: &NotificationMessage, weight: usize) {
        let mut kept: usize = self.unacknowledged.iter().map(|(_, weight)| weight).sum();
        while self.unacknowledged.len() >= KEPT_MESSAGES || kept + weight > KEPT_WEIGHT {
            let Some((_, oldest)) = self.unacknowledged.front() else { break };
            kept -= oldest;
            self.forget_oldest();
        }
        if self.charge.try_add(weight) {
            self.unacknowledged.push_back((message.clone(), weight));
        }
    }

    fn forget_oldest(&mut self) -> bool {
        self.unacknowledged.pop_front().map(|(_, weight)| self.charge.release(weight)).is_some()
    }

    pub(super) fn acknowledge(&mut self, number: u32) -> StatusCode {
        let place = self.unacknowledged.iter().position(|(message, _)| message.sequence_number == number);
        let Some((_, weight)) = place.and_then(|place| self.unacknowledged.remove(place)) else {
            return StatusCode::BadSequenceNumberUnknown;
        };
        self.charge.release(weight);
        StatusCode::Good
    }

    fn kept(&self) -> impl Iterator<Item = &NotificationMessage> {
        self.unacknowledged.iter().map(|(message, _)| message)
    }

    pub(super) fn kept_numbers(&self) -> Vec<u32> {
        self.kept().map(|message| message.sequence_number).collect()
    }
}
