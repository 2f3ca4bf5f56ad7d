//! Makes, changes and deletes monitored items, and feeds them with readings and events.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::types::{DateTime, MonitoringMode, StatusCode, TimestampsToReturn};
use tokio::sync::Notify;

use super::item::{Item, Watch};
use super::queue::Notice;
use super::sampler::{ChangeFilter, Sampled, Verdict};
use super::subscription::Subscription;
use super::{Subscriptions, next_free};
use crate::outputs::opcua::access::SessionId;
use crate::outputs::opcua::events::{Event, Filter, Scope};
use crate::outputs::opcua::limits;
use crate::outputs::opcua::nodes::{Origin, Target};

/// More than its memory, so that the budget also limits the work that changes set off.
const LINK_COST: usize = 256;
/// So that one change cannot set off work without end.
const MOST_LINKS: usize = 10_000;

/// A subscription's id and an item's id.
type Key = (u32, u32);

/// Gives the present value of a target.
pub(crate) type Read<'a> = &'a mut dyn FnMut(&mut Target) -> Sampled;

/// What the task that samples one machine, or the server's own values, needs to know.
pub(crate) struct Feed {
    pub origin: Origin,
    /// Told when its items have changed.
    pub wake: Arc<Notify>,
}

#[derive(Default)]
struct Fed {
    /// With the tag that each follows. One without is read at the next look in any case.
    items: BTreeMap<Key, Option<usize>>,
    wake: Arc<Notify>,
}

/// Finds the items that a reading or an event is for.
#[derive(Default)]
pub(super) struct Index {
    feeds: HashMap<Origin, Fed>,
    /// Those that no task has been started for yet.
    new_feeds: Vec<Feed>,
    listeners: BTreeMap<Key, Scope>,
}

impl Index {
    /// Also for an item that is known, whenever it has been sampled out of turn or its terms have changed.
    fn add(&mut self, key: Key, watch: &Watch) {
        let origin = match watch {
            Watch::Events(scope, _) => return drop(self.listeners.insert(key, scope.clone())),
            Watch::Attribute(sampler) => sampler.target.origin(),
        };
        let Some(origin) = origin else { return };
        let fed = self.feeds.entry(origin).or_insert_with_key(|origin| {
            let fed = Fed::default();
            self.new_feeds.push(Feed { origin: origin.clone(), wake: fed.wake.clone() });
            fed
        });
        fed.items.insert(key, None);
        fed.wake.notify_one();
    }

    pub(super) fn remove(&mut self, key: Key, watch: &Watch) {
        let Watch::Attribute(sampler) = watch else { return drop(self.listeners.remove(&key)) };
        if let Some(fed) = sampler.target.origin().and_then(|origin| self.feeds.get_mut(&origin)) {
            fed.items.remove(&key);
            if fed.items.is_empty() {
                fed.wake.notify_one();
            }
        }
    }
}

/// The filter that goes with the kind of an item.
pub(crate) enum Wish {
    Changes(ChangeFilter, Duration, TimestampsToReturn),
    Events(Box<Filter>),
}

/// What a client has been granted for an item.
pub(crate) struct Parameters {
    pub client_handle: u32,
    pub queue_size: usize,
    pub discards_oldest: bool,
    pub wish: Wish,
    /// The memory that its target and its filter hold.
    pub held: usize,
}

impl Subscription {
    fn item(&mut self, id: u32) -> Result<&mut Item, StatusCode> {
        self.items.get_mut(&id).ok_or(StatusCode::BadMonitoredItemIdInvalid)
    }

    fn configure(&mut self, id: u32, parameters: Parameters) -> Result<(), StatusCode> {
        let item = self.items.get_mut(&id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
        let cost = Item::cost_with(parameters.held);
        if cost > item.cost && !self.charge.try_add(cost - item.cost) {
            return Err(StatusCode::BadTooManyMonitoredItems);
        }
        self.charge.release(std::mem::replace(&mut item.cost, cost).saturating_sub(cost));
        item.client_handle = parameters.client_handle;
        item.queue.resize(parameters.queue_size, parameters.discards_oldest, &mut self.charge);
        match (&mut item.watch, parameters.wish) {
            (Watch::Attribute(sampler), Wish::Changes(filter, interval, timestamps)) => {
                (sampler.filter, sampler.interval, sampler.timestamps) = (filter, interval, timestamps);
            }
            (Watch::Events(_, old), Wish::Events(filter)) => {
                // The client would take the fields of a waiting event for those that it selects now.
                if !filter.selects_like(old) && !item.queue.is_empty() {
                    item.queue.clear(&mut self.charge);
                    item.queue.has_lost_event = true;
                }
                *old = filter;
            }
            _ => return Err(StatusCode::BadFilterNotAllowed),
        }
        Ok(())
    }

    /// Returns when to look again, if a change has to wait.
    fn sample(&mut self, id: u32, read: Read, now: Instant, clock: DateTime) -> Option<Instant> {
        let item = self.items.get_mut(&id)?;
        let Watch::Attribute(sampler) = &mut item.watch else { return None };
        // A disabled item is read too, so that it lets go of a machine that a reload has replaced.
        let sampled = read(&mut sampler.target);
        if item.mode == MonitoringMode::Disabled {
            return None;
        }
        match sampler.judge(sampled, now, clock) {
            Verdict::Unchanged => {}
            Verdict::WaitUntil(due) => return Some(due),
            Verdict::Tell(value) => self.notify(id, Notice::Value(value)),
        }
        None
    }

    /// Queues an item's present value, whatever it has told before.
    fn sample_anew(&mut self, id: u32, read: Read, now: Instant) {
        if let Some(Item { watch: Watch::Attribute(sampler), .. }) = self.items.get_mut(&id) {
            sampler.forget();
            self.sample(id, read, now, DateTime::now());
        }
    }

    fn set_mode(&mut self, id: u32, mode: MonitoringMode, read: Read, now: Instant) -> Result<(), StatusCode> {
        let item = self.items.get_mut(&id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
        item.triggered = 0;
        if mode == MonitoringMode::Disabled {
            item.queue.clear(&mut self.charge);
        }
        if std::mem::replace(&mut item.mode, mode) == MonitoringMode::Disabled {
            self.sample_anew(id, read, now);
        }
        self.refresh(id);
        Ok(())
    }

    /// An event that is `for_all` passes every where clause.
    fn tell(&mut self, id: u32, event: &Event, for_all: bool) {
        if let Some(Item { watch: Watch::Events(_, filter), mode, .. }) = self.items.get(&id)
            && *mode != MonitoringMode::Disabled
            && (for_all || filter.passes(event))
        {
            self.notify(id, Notice::Event(filter.select(event)));
        }
    }
}

impl Subscriptions {
    pub(crate) fn create_item(
        &mut self,
        (session, id): (SessionId, u32),
        (watch, parameters): (Watch, Parameters),
        mode: MonitoringMode,
        read: Read,
        now: Instant,
    ) -> Result<u32, StatusCode> {
        let subscription = self.own(session, id)?;
        if subscription.items.len() >= limits::ITEMS_IN_SUBSCRIPTION {
            return Err(StatusCode::BadTooManyMonitoredItems);
        }
        let item = next_free(&mut subscription.last_item, |id| subscription.items.contains_key(&id));
        subscription.items.insert(item, Item::new(watch));
        subscription.configure(item, parameters).inspect_err(|_| drop(subscription.items.remove(&item)))?;
        subscription.set_mode(item, mode, read, now)?;
        self.index_item((id, item));
        Ok(item)
    }

    fn index_item(&mut self, key: Key) {
        if let Some(item) = self.all.get(&key.0).and_then(|subscription| subscription.items.get(&key.1)) {
            self.index.add(key, &item.watch);
        }
    }

    /// The feeds that need a task since this was last asked.
    pub(crate) fn take_new_feeds(&mut self) -> Vec<Feed> {
        std::mem::take(&mut self.index.new_feeds)
    }

    pub(crate) fn watch_of(&mut self, (session, id): (SessionId, u32), item: u32) -> Result<&Watch, StatusCode> {
        Ok(&self.own(session, id)?.item(item)?.watch)
    }

    pub(crate) fn modify_item(
        &mut self,
        (session, id): (SessionId, u32),
        item: u32,
        parameters: Parameters,
    ) -> Result<(), StatusCode> {
        self.own(session, id)?.configure(item, parameters)?;
        self.index_item((id, item));
        Ok(())
    }

    pub(crate) fn set_mode(
        &mut self,
        (session, id): (SessionId, u32),
        item: u32,
        mode: MonitoringMode,
        read: Read,
        now: Instant,
    ) -> Result<(), StatusCode> {
        self.own(session, id)?.set_mode(item, mode, read, now)?;
        self.index_item((id, item));
        Ok(())
    }

    /// Links to it stay, and lead nowhere.
    pub(crate) fn delete_item(&mut self, (session, id): (SessionId, u32), item_id: u32) -> Result<(), StatusCode> {
        let subscription = self.own(session, id)?;
        let mut item = subscription.items.remove(&item_id).ok_or(StatusCode::BadMonitoredItemIdInvalid)?;
        item.queue.clear(&mut subscription.charge);
        subscription.charge.release(item.cost + item.links.len() * LINK_COST);
        subscription.refresh(item_id);
        self.index.remove((id, item_id), &item.watch);
        Ok(())
    }

    /// Makes `trigger` set off `linked`, or no longer.
    pub(crate) fn set_link(
        &mut self,
        (session, id): (SessionId, u32),
        trigger: u32,
        linked: u32,
        is_wanted: bool,
    ) -> Result<(), StatusCode> {
        let subscription = self.own(session, id)?;
        subscription.item(linked)?;
        let links = &mut subscription.items.get_mut(&trigger).ok_or(StatusCode::BadMonitoredItemIdInvalid)?.links;
        match (links.binary_search(&linked), is_wanted) {
            (Ok(_), true) => {}
            (Ok(place), false) => {
                links.remove(place);
                links.shrink_to(2 * links.len());
                subscription.charge.release(LINK_COST);
            }
            (Err(place), true) if links.len() < MOST_LINKS && subscription.charge.try_add(LINK_COST) => {
                links.insert(place, linked);
            }
            (Err(_), true) => return Err(StatusCode::BadTooManyOperations),
            (Err(_), false) => return Err(StatusCode::BadMonitoredItemIdInvalid),
        }
        Ok(())
    }

    /// Each item's id and client handle.
    pub(crate) fn handles(&mut self, (session, id): (SessionId, u32)) -> Result<Vec<(u32, u32)>, StatusCode> {
        Ok(self.own_for_method(session, id)?.items.iter().map(|(id, item)| (*id, item.client_handle)).collect())
    }

    /// Has a reporting item tell its present value, unless a value waits in it.
    pub(crate) fn resend(&mut self, (session, id): (SessionId, u32), item: u32, read: Read, now: Instant) {
        let Ok(subscription) = self.own(session, id) else { return };
        if subscription.item(item).is_ok_and(|item| item.mode == MonitoringMode::Reporting && item.queue.is_empty()) {
            subscription.sample_anew(item, read, now);
            self.index_item((id, item));
        }
    }

    /// Ends a feed that has no items left, and returns whether it has.
    pub(crate) fn retire(&mut self, origin: &Origin) -> bool {
        let has_items = self.index.feeds.get(origin).is_some_and(|fed| !fed.items.is_empty());
        if !has_items {
            self.index.feeds.remove(origin);
        }
        !has_items
    }

    /// Looks at the items of a feed, and returns when a change that has to wait is due.
    ///
    /// `may_have_changed` says it of a tag since the last look. Without it, every item is read.
    pub(crate) fn sample(
        &mut self,
        origin: &Origin,
        may_have_changed: Option<&dyn Fn(usize) -> bool>,
        read: Read,
        now: Instant,
    ) -> Option<Instant> {
        let fed = self.index.feeds.get_mut(origin)?;
        let clock = DateTime::now();
        let mut first_due = None;
        for (&(id, item), tag) in &mut fed.items {
            if tag.zip(may_have_changed).is_some_and(|(tag, may_have_changed)| !may_have_changed(tag)) {
                continue;
            }
            let Some(subscription) = self.all.get_mut(&id) else { continue };
            let mut read_and_note = |target: &mut Target| {
                let sampled = read(target);
                *tag = target.tag();
                sampled
            };
            if let Some(due) = subscription.sample(item, &mut read_and_note, now, clock) {
                // It is looked at until it has been told, whether its tag changes again or not.
                *tag = None;
                first_due = Some(first_due.map_or(due, |first: Instant| first.min(due)));
            }
        }
        first_due
    }

    pub(crate) fn tell(&mut self, event: &Event) {
        for ((id, item), _) in self.index.listeners.iter().filter(|(_, scope)| scope.covers(event)) {
            self.all.entry(*id).and_modify(|subscription| subscription.tell(*item, event, false));
        }
    }

    /// ConditionRefresh, for all event items of a subscription or for one (OPC 10000-9, 5.5.7).
    pub(crate) fn refresh_conditions(
        &mut self,
        (session, id): (SessionId, u32),
        only: Option<u32>,
        retained: &[Event],
    ) -> Result<(), StatusCode> {
        self.own_for_method(session, id)?;
        let listeners = self.index.listeners.range((id, only.unwrap_or(0))..=(id, only.unwrap_or(u32::MAX)));
        let mut result =
            Err(if only.is_some() { StatusCode::BadMonitoredItemIdInvalid } else { StatusCode::BadNothingToDo });
        let Some(subscription) = self.all.get_mut(&id) else { return result };
        let [start, end] = Event::refresh_bounds();
        for (&(_, item), scope) in listeners {
            let events = || retained.iter().filter(|event| scope.covers(event));
            subscription.item(item)?.queue.add_room(events().count() + 2);
            subscription.tell(item, &start, true);
            events().for_each(|event| subscription.tell(item, event, false));
            subscription.tell(item, &end, true);
            result = Ok(());
        }
        result
    }
}
