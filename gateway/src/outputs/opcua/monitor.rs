//! Feeds monitored items from the snapshots: one task for each machine that somebody monitors, none for the others.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;
use opcua::server::{MonitoredItemHandle, Subscription};
use opcua::types::{DataValue, DateTime, MonitoringMode, NodeId, StatusCode, Variant};
use packgate_engine::{Changes, Snapshot};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use super::instance::{self, Instance};
use super::sessions::Sessions;
use super::values::Reading;
use crate::runtime::{Machine, Plant};

/// The least time between two looks at one machine's items.
const REST: Duration = Duration::from_millis(10);
/// When to try again if the library does not have the item yet.
const RETRY: Duration = Duration::from_millis(50);
/// A time stamp that goes back by more than this means that the clock was set back.
const CLOCK_STEP: TimeDelta = TimeDelta::seconds(5);
const SWEEP: Duration = Duration::from_secs(10);

/// A subscription's id and an item's id.
type Key = (u32, u32);

fn key(handle: MonitoredItemHandle) -> Key {
    (handle.subscription_id, handle.monitored_item_id)
}

struct Item {
    id: NodeId,
    /// `None` while a reload has taken the node away.
    node: Option<Instance>,
    /// What the library has last been given.
    last: Result<Variant, StatusCode>,
    /// Whether that was a null value and not an absent one.
    last_was_null: bool,
    stamp: DateTime,
    /// When the last sample was due.
    sampled: Instant,
    /// Whether a change is waiting for the sampling interval to pass.
    held: bool,
}

#[derive(Default)]
struct Feed {
    items: Mutex<BTreeMap<Key, Item>>,
    wake: Notify,
}

pub(super) struct Monitor {
    plant: Arc<Plant>,
    pub sessions: Sessions,
    /// By machine name.
    feeds: Mutex<HashMap<String, Arc<Feed>>>,
    /// Items that want events, with the name of their machine unless they want those of all.
    listeners: Mutex<BTreeMap<Key, Option<String>>>,
}

impl Monitor {
    pub(super) fn new(plant: Arc<Plant>, sessions: Sessions) -> Self {
        Self { plant, sessions, feeds: Mutex::default(), listeners: Mutex::default() }
    }

    /// Starts feeding an item, and returns its first value.
    pub(super) fn add(self: &Arc<Self>, handle: MonitoredItemHandle, node: Instance, interval_ms: f64) -> DataValue {
        let name = node.machine.spec.name.clone();
        let reading = node.read(&node.machine.snapshot());
        let id = node.id();
        let last = reading.value.clone();
        let sampled = Instant::now();
        let mut item =
            Item { id, node: Some(node), last, last_was_null: false, stamp: reading.time, sampled, held: false };
        let first = item.record(reading, interval_ms, TimeDelta::zero());

        let mut feeds = self.feeds.lock();
        let feed = feeds.entry(name).or_insert_with_key(|name| {
            let feed = Arc::<Feed>::default();
            tokio::spawn(self.clone().follow(name.clone(), feed.clone()));
            feed
        });
        feed.items.lock().insert(key(handle), item);
        feed.wake.notify_one();
        first
    }

    pub(super) fn add_listener(&self, handle: MonitoredItemHandle, machine: Option<String>) {
        self.listeners.lock().insert(key(handle), machine);
    }

    /// The subscription and item ids of those who want a machine's events.
    pub(super) fn listeners(&self, machine: &str) -> Vec<Key> {
        let listeners = self.listeners.lock();
        listeners
            .iter()
            .filter(|(_, name)| name.as_ref().is_none_or(|name| name == machine))
            .map(|(key, _)| *key)
            .collect()
    }

    /// Takes another look at a node's items, after a client has changed one.
    pub(super) fn wake(&self, id: &NodeId) {
        if let Some(feed) = self.feed(id) {
            feed.wake.notify_one();
        }
    }

    pub(super) fn remove(&self, id: &NodeId, handle: MonitoredItemHandle) {
        self.listeners.lock().remove(&key(handle));
        if let Some(feed) = self.feed(id) {
            feed.items.lock().remove(&key(handle));
            feed.wake.notify_one();
        }
    }

    fn feed(&self, id: &NodeId) -> Option<Arc<Feed>> {
        self.feeds.lock().get(instance::split(id)?.0).cloned()
    }

    /// Drops the items of subscriptions that have timed out, of which the library says nothing.
    pub(super) async fn sweep(&self) {
        let mut missing_before = HashSet::new();
        loop {
            sleep(SWEEP).await;
            let living = self.sessions.living_subscriptions();
            let mut missing = HashSet::new();
            // One that is new or being transferred can be missed once.
            let mut keep = |(subscription, _): &Key| {
                living.contains(subscription) || {
                    missing.insert(*subscription);
                    !missing_before.contains(subscription)
                }
            };
            self.listeners.lock().retain(|key, _| keep(key));
            let feeds: Vec<_> = self.feeds.lock().values().cloned().collect();
            for feed in feeds {
                feed.items.lock().retain(|key, _| keep(key));
                feed.wake.notify_one();
            }
            missing_before = missing;
        }
    }

    /// Runs until the machine of that name has no items left, through reloads that replace or remove it.
    async fn follow(self: Arc<Self>, name: String, feed: Arc<Feed>) {
        let mut reloads = self.plant.watch_machines();
        loop {
            let machine = reloads.borrow_and_update().get(&name).cloned();
            let mut snapshots = machine.as_ref().map(|machine| machine.watch());
            // The last snapshot with which every item was up to date.
            let mut settled: Option<Arc<Snapshot>> = None;
            loop {
                let snapshot = snapshots.as_mut().map(|snapshots| snapshots.borrow_and_update().clone());
                let changes = snapshot.as_ref().zip(settled.as_ref()).map(|(now, before)| now.changes_since(before));
                let quiet = changes.is_some_and(Changes::is_empty);
                let due = self.sample(&feed, machine.as_ref().zip(snapshot.as_deref()), changes);
                settled = snapshot.filter(|_| due.is_none());
                if self.retire(&name, &feed) {
                    return;
                }
                if !quiet {
                    sleep(REST).await;
                }
                tokio::select! {
                    biased;
                    reloaded = reloads.changed() => if reloaded.is_ok() { break } else { return },
                    () = feed.wake.notified() => settled = None,
                    Some(()) = async { snapshots.as_mut()?.changed().await.ok() } => {}
                    Some(()) = async { sleep_until(due?).await; Some(()) } => {}

                }
            }
        }
    }

    fn retire(&self, name: &str, feed: &Feed) -> bool {
        let mut feeds = self.feeds.lock();
        feed.items.lock().is_empty() && feeds.remove(name).is_some()
    }

    /// Hands every change to the library, and returns when one that has to wait is due.
    /// If the `changes` are known, the tags that are not among them need no look.
    fn sample(
        &self,
        feed: &Feed,
        current: Option<(&Arc<Machine>, &Snapshot)>,
        changes: Option<Changes>,
    ) -> Option<Instant> {
        let now = Instant::now();
        let clock = DateTime::now();
        let mut items = feed.items.lock();
        let mut changed: BTreeMap<u32, Vec<_>> = BTreeMap::new();
        for (&(subscription, id), item) in items.iter_mut() {
            let tag = item.node.as_ref().and_then(|node| node.tag);
            if changes.zip(tag).is_some_and(|(changes, tag)| !changes.has_tag(tag)) {
                continue;
            }
            let gone = Reading { value: Err(StatusCode::BadNodeIdUnknown), time: clock };
            match item.read(current).unwrap_or(gone) {
                reading if reading.value == item.last => item.held = false,
                reading => changed.entry(subscription).or_default().push((id, item, reading)),
            }
        }
        let waits = changed.into_iter().filter_map(|(id, changes)| {
            let mut due = Some(now + RETRY);
            self.sessions.with_subscription(id, |subscription| {
                let deliver =
                    |(id, item, reading): (_, &mut Item, _)| item.deliver(subscription, id, reading, now, clock);
                due = changes.into_iter().filter_map(deliver).min();
            });
            due
        });
        waits.min()
    }
}

impl Item {
    fn read(&mut self, current: Option<(&Arc<Machine>, &Snapshot)>) -> Option<Reading> {
        if !self.node.as_ref().zip(current).is_some_and(|(node, (machine, _))| Arc::ptr_eq(&node.machine, machine)) {
            self.node = current.and_then(|(machine, _)| Instance::at(machine.clone(), instance::split(&self.id)?.1));
        }
        Some(self.node.as_ref()?.read(current?.1))
    }

    /// Passes a change on, or returns when to try again.
    ///
    /// The library can lose a change that comes within the sampling interval, and takes time from source timestamps.
    /// So changes wait here, and their timestamps are always an interval apart.
    fn deliver(
        &mut self,
        to: &mut Subscription,
        id: u32,
        reading: Reading,
        now: Instant,
        clock: DateTime,
    ) -> Option<Instant> {
        let Some(monitored) = to.get(&id) else { return Some(now + RETRY) };
        if monitored.monitoring_mode() == MonitoringMode::Disabled {
            return None;
        }
        let interval = monitored.sampling_interval_as_time_delta().min(TimeDelta::days(365));
        let due = self.sampled + interval.to_std().unwrap_or_default();
        if now < due {
            self.held = true;
            return Some(due);
        }
        // Counting on from when it was due keeps a late timer from adding up to a lost sample.
        self.sampled = if std::mem::take(&mut self.held) { due } else { now };
        let value = self.record(reading, monitored.sampling_interval(), interval);
        to.notify_data_value(&id, DataValue { server_timestamp: Some(clock), ..value }, &clock);
        None
    }

    fn record(&mut self, reading: Reading, interval_ms: f64, gap: TimeDelta) -> DataValue {
        self.last = reading.value.clone();
        let is_clock_set_back = reading.time + gap + CLOCK_STEP < self.stamp;
        self.stamp = if is_clock_set_back { reading.time } else { reading.time.max(self.stamp + gap) };
        let mut value = Reading { time: self.stamp, ..reading }.into_data_value();
        // The library compares values and not statuses, so one bad status after another has to differ in its value.
        self.last_was_null = value.value.is_none() && !self.last_was_null;
        if self.last_was_null {
            value.value = Some(Variant::Empty);
        }
        // With a negative interval the library would repeat the first timestamp for ever; none is better.
        // And only a value without one makes it take timestamps that are older than the last.
        value.source_timestamp = value.source_timestamp.filter(|_| interval_ms >= 0.0 && !is_clock_set_back);
        value
    }
}
