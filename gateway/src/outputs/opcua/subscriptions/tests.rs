//! Subscriptions on made-up time, with made-up readings.

use std::time::Duration;

use opcua::core::ResponseMessage;
use opcua::types::MonitoringMode::{self, Disabled, Reporting, Sampling};
use opcua::types::{
    AttributeId, DataChangeNotification, DataChangeTrigger, DateTime, NodeId, PublishResponse, QualifiedName,
    StatusChangeNotification, SubscriptionAcknowledgement, TimestampsToReturn, Variant,
};
use tokio::sync::mpsc;

use super::*;
use crate::outputs::opcua::budget::Budget;
use crate::outputs::opcua::nodes::{Origin, Reading, Target};
use crate::outputs::opcua::transport::decoding::NodeToRead;
use crate::outputs::opcua::transport::{Reply, Responder};

const SESSION: SessionId = 1;
const CYCLE: Duration = Duration::from_millis(100);
const TERMS: Terms =
    Terms { interval: CYCLE, lifetime_count: 9, keep_alive_count: 3, most_notifications: 0, priority: 0 };

fn user(name: &str) -> Owner {
    Owner { login: Login::User(name.to_owned(), [0; 32]), client: Some([1; 32]) }
}

/// What a Publish request is answered with.
#[derive(Debug, PartialEq)]
enum Told {
    /// The sequence number, and each client handle, value and status.
    Values(u32, Vec<(u32, i32, u32)>),
    KeepAlive(u32),
    Status(StatusCode),
    Fault(StatusCode),
}
use Told::{Fault, KeepAlive, Status, Values};

struct Bench {
    all: Subscriptions,
    account: Arc<Account>,
    now: Instant,
    /// By the number in the node's id.
    values: HashMap<u32, Result<Variant, StatusCode>>,
    span: Option<f64>,
    outbox: mpsc::UnboundedSender<Reply>,
    replies: mpsc::UnboundedReceiver<Reply>,
    last_reply: PublishResponse,
}

impl Bench {
    fn with_memory(bytes: usize) -> Self {
        let (outbox, replies) = mpsc::unbounded_channel();
        let mut all = Subscriptions::new(0);
        all.open_session(SESSION, user("ann"), &outbox, Instant::now());
        let account = Budget::new((bytes, bytes)).account(None);
        let (now, values, last_reply) = (Instant::now(), HashMap::new(), PublishResponse::default());
        Self { all, account, now, values, span: None, outbox, replies, last_reply }
    }

    /// With the subscription 1.
    fn new(terms: Terms) -> Self {
        let mut bench = Self::with_memory(1 << 20);
        bench.subscribe(terms);
        bench
    }

    fn subscribe(&mut self, terms: Terms) -> u32 {
        self.all.create(SESSION, &self.account, terms, true, self.now).unwrap()
    }

    fn with_reader<T>(&mut self, step: impl FnOnce(&mut Subscriptions, Read, Instant) -> T) -> T {
        let mut read = |target: &mut Target| {
            let number = target.id.identifier.to_string().rsplit('.').next().unwrap().parse().unwrap();
            let value = self.values.get(&number).cloned().unwrap_or(Ok(0.into()));
            Sampled { reading: Reading { value, time: DateTime::null() }, span: self.span }
        };
        step(&mut self.all, &mut read, self.now)
    }

    /// The item's id, its client handle and its node all have the same number.
    fn try_monitor(
        &mut self,
        id: u32,
        mode: MonitoringMode,
        change: impl FnOnce(&mut Parameters),
    ) -> Result<u32, StatusCode> {
        let number = self.all.all[&id].last_item + 1;
        let wanted = NodeToRead {
            node_id: NodeId::new(2, format!("m.{number}")),
            attribute_id: AttributeId::Value as u32,
            index_range: "".into(),
            data_encoding: QualifiedName::null(),
        };
        let watch = Watch::Attribute(Sampler::new(Target::parse(wanted, false).unwrap(), self.now));
        let wish = Wish::Changes(ChangeFilter::default(), Duration::ZERO, TimestampsToReturn::Both);
        let mut parameters = Parameters { client_handle: number, queue_size: 1, discards_oldest: true, wish, held: 0 };
        change(&mut parameters);
        let session = self.all.all[&id].session;
        self.with_reader(|all, read, now| all.create_item((session, id), (watch, parameters), mode, read, now))
    }

    fn monitor(&mut self, mode: MonitoringMode, change: impl FnOnce(&mut Parameters)) {
        self.try_monitor(1, mode, change).unwrap();
    }

    fn set_mode(&mut self, item: u32, mode: MonitoringMode) {
        self.with_reader(|all, read, now| all.set_mode((SESSION, 1), item, mode, read, now)).unwrap();
    }

    fn show(&mut self, node: u32, value: Result<Variant, StatusCode>) -> Option<Instant> {
        self.values.insert(node, value);
        self.with_reader(|all, read, now| all.sample(&Origin::Machine("m".to_owned()), None, read, now))
    }

    fn set(&mut self, node: u32, values: impl IntoIterator<Item = i32>) {
        for value in values {
            self.show(node, Ok(value.into()));
        }
    }

    fn ask(&mut self, session: SessionId, acknowledged: &[u32], patience: Option<Duration>) {
        let acknowledgement =
            |number: &u32| SubscriptionAcknowledgement { subscription_id: 1, sequence_number: *number };
        let request = Publish {
            responder: Responder { outbox: self.outbox.clone(), request_id: 0, handle: 0, limit: usize::MAX },
            acknowledgements: acknowledged.iter().map(acknowledgement).collect(),
            deadline: patience.map(|patience| self.now + patience),
            charge: self.account.charge(),
        };
        self.all.publish(session, request, self.now);
    }

    fn wait(&mut self, cycles: u32) -> Vec<Told> {
        for _ in 0..cycles {
            self.now += CYCLE;
            while self.all.end_next_cycle(self.now) {}
        }
        let replies: Vec<_> = std::iter::from_fn(|| self.replies.try_recv().ok()).collect();
        replies.into_iter().map(|reply| self.told(reply.message)).collect()
    }

    /// One request, and one cycle.
    fn publish(&mut self) -> Vec<Told> {
        self.ask(SESSION, &[], None);
        self.wait(1)
    }

    fn told(&mut self, reply: ResponseMessage) -> Told {
        let ResponseMessage::Publish(reply) = reply else { return Fault(reply.response_header().service_result) };
        self.last_reply = *reply;
        let message = &self.last_reply.notification_message;
        let Some(data) = message.notification_data.iter().flatten().next() else {
            return KeepAlive(message.sequence_number);
        };
        if let Some(change) = data.inner_as::<StatusChangeNotification>() {
            return Status(change.status);
        }
        let items = data.inner_as::<DataChangeNotification>().unwrap().monitored_items.iter().flatten();
        let number = |value: &Option<Variant>| value.as_ref().and_then(Variant::as_f64).unwrap_or(-1.0) as i32;
        let values = items.map(|item| (item.client_handle, number(&item.value.value), item.value.status().bits()));
        Values(message.sequence_number, values.collect())
    }
}

#[test]
fn the_first_cycle_speaks_and_keep_alives_take_no_sequence_number() {
    let mut bench = Bench::new(TERMS);
    assert_eq!(bench.publish(), [KeepAlive(1)]);
    assert_eq!((bench.publish(), bench.wait(1), bench.wait(1)), (vec![], vec![], vec![KeepAlive(1)]));
    bench.monitor(Reporting, |_| {});
    assert_eq!(bench.publish(), [Values(1, vec![(1, 0, 0)])]);
    bench.ask(SESSION, &[1, 1], None);
    assert_eq!(bench.wait(3), [KeepAlive(2)]);
    assert_eq!(bench.last_reply.results, Some(vec![StatusCode::Good, StatusCode::BadSequenceNumberUnknown]));
}

#[test]
fn only_a_whole_lifetime_without_a_request_ends_a_subscription() {
    let mut bench = Bench::new(TERMS);
    for _ in 0..20 {
        bench.ask(SESSION, &[], None);
        assert_eq!(bench.wait(TERMS.lifetime_count), [KeepAlive(1)]);
    }
    bench.wait(1);
    assert_eq!(bench.publish(), [Status(StatusCode::BadTimeout)]);
    assert_eq!(bench.publish(), [Fault(StatusCode::BadNoSubscription)]);
}

#[test]
fn terms_are_revised_so_that_keep_alives_keep_the_session() {
    let asked = Terms { interval: Duration::ZERO, keep_alive_count: u32::MAX, lifetime_count: 1, ..TERMS };
    let granted = asked.revised(Duration::from_secs(10));
    assert_eq!((granted.interval.as_millis(), granted.keep_alive_count, granted.lifetime_count), (50, 150, 450));
}

#[test]
fn a_full_queue_marks_the_value_beside_the_gap_unless_it_holds_only_one() {
    for (size, discards_oldest, told) in [
        (1, true, vec![(1, 4, 0)]),
        (1, false, vec![(1, 4, 0)]),
        (3, true, vec![(1, 2, 0x480), (1, 3, 0), (1, 4, 0)]),
        (3, false, vec![(1, 0, 0), (1, 1, 0), (1, 4, 0x480)]),
        (5, true, (0..5).map(|value| (1, value, 0)).collect()),
    ] {
        let mut bench = Bench::new(TERMS);
        bench.monitor(Reporting, |it| (it.queue_size, it.discards_oldest) = (size, discards_oldest));
        bench.set(1, 1..=4);
        assert_eq!(bench.publish(), [Values(1, told)], "{size} {discards_oldest}");
    }
}

#[test]
fn an_item_tells_its_value_when_it_is_enabled_and_its_queue_when_it_begins_to_report() {
    let mut bench = Bench::new(TERMS);
    bench.monitor(Disabled, |it| it.queue_size = 5);
    bench.set(1, [1, 2]);
    bench.set_mode(1, Sampling);
    bench.set(1, [3]);
    assert_eq!(bench.publish(), [KeepAlive(1)]);
    bench.set_mode(1, Reporting);
    assert_eq!(bench.publish(), [Values(1, vec![(1, 2, 0), (1, 3, 0)])]);
    bench.set(1, [4, 3]);
    [Disabled, Reporting].into_iter().for_each(|mode| bench.set_mode(1, mode));
    assert_eq!(bench.publish(), [Values(2, vec![(1, 3, 0)])]);
}

#[test]
fn a_trigger_sends_what_its_linked_items_have_sampled_by_then() {
    let mut bench = Bench::new(TERMS);
    [Sampling, Sampling, Disabled].into_iter().for_each(|mode| bench.monitor(mode, |it| it.queue_size = 5));
    [2, 3].into_iter().for_each(|linked| bench.all.set_link((SESSION, 1), 1, linked, true).unwrap());
    bench.set(2, [7]);
    assert_eq!(bench.publish(), [KeepAlive(1)]);
    bench.set(1, [1]);
    bench.set(2, [8]);
    assert_eq!(bench.publish(), [Values(1, vec![(2, 0, 0), (2, 7, 0)])]);
    bench.all.set_link((SESSION, 1), 1, 2, false).unwrap();
    assert_eq!(bench.all.set_link((SESSION, 1), 1, 2, false), Err(StatusCode::BadMonitoredItemIdInvalid));
    bench.set(1, [2]);
    assert_eq!(bench.publish(), []);
}

#[test]
fn a_deadband_counts_from_the_last_value_told_and_never_hides_a_status() {
    let down = StatusCode::BadNoCommunication;
    for (trigger, deadband, span, told) in [
        (DataChangeTrigger::StatusValue, Deadband::Absolute(5.0), None, vec![0, 6, -1, 6]),
        (DataChangeTrigger::StatusValue, Deadband::Percent(2.0), Some(200.0), vec![0, 5, -1, 6]),
        (DataChangeTrigger::StatusValue, Deadband::Percent(2.0), None, vec![0, 3, 5, 6, -1, 6]),
        (DataChangeTrigger::Status, Deadband::None, None, vec![0, -1, 6]),
    ] {
        let mut bench = Bench::new(TERMS);
        bench.span = span;
        let wish = Wish::Changes(ChangeFilter { trigger, deadband }, Duration::ZERO, TimestampsToReturn::Both);
        bench.monitor(Reporting, |it| (it.queue_size, it.wish) = (10, wish));
        bench.set(1, [3, 5, 6]);
        bench.show(1, Err(down));
        bench.set(1, [6]);
        let told = told.into_iter().map(|value| (1, value, if value < 0 { down.bits() } else { 0 }));
        assert_eq!(bench.publish(), [Values(1, told.collect())], "{deadband:?} {span:?}");
    }
}

#[test]
fn a_change_within_the_sampling_interval_waits_and_is_not_lost() {
    let mut bench = Bench::new(TERMS);
    let wish = Wish::Changes(ChangeFilter::default(), 2 * CYCLE, TimestampsToReturn::Both);
    bench.monitor(Reporting, |it| (it.queue_size, it.wish) = (10, wish));
    assert_eq!(bench.show(1, Ok(1.into())), Some(bench.now + 2 * CYCLE));
    bench.wait(2);
    assert_eq!(bench.show(1, Ok(2.into())), None);
    assert_eq!(bench.publish(), [Values(1, vec![(1, 0, 0), (1, 2, 0)])]);
}

#[test]
fn small_messages_follow_each_other_at_once_and_leave_no_item_behind() {
    let mut bench = Bench::new(Terms { most_notifications: 2, ..TERMS });
    (0..3).for_each(|_| bench.monitor(Reporting, |_| {}));
    assert_eq!(bench.publish(), [Values(1, vec![(1, 0, 0), (2, 0, 0)])]);
    assert!(bench.last_reply.more_notifications);
    [1, 2].into_iter().for_each(|node| bench.set(node, [1]));
    bench.ask(SESSION, &[], None);
    assert_eq!(bench.wait(0), [Values(2, vec![(3, 0, 0), (1, 1, 0)])]);
}

#[test]
fn a_higher_priority_goes_first_and_equals_take_turns() {
    let mut bench = Bench::new(TERMS);
    assert_eq!([0, 9].map(|priority| bench.subscribe(Terms { priority, ..TERMS })), [2, 3]);
    bench.wait(1);
    let mut next = || (bench.ask(SESSION, &[], None), bench.wait(0), bench.last_reply.subscription_id).2;
    assert_eq!([next(), next(), next()], [3, 1, 2]);
}

#[test]
fn no_message_goes_to_a_request_that_nobody_waits_for() {
    let mut bench = Bench::new(TERMS);
    bench.monitor(Reporting, |_| {});
    bench.ask(SESSION, &[], None);
    (bench.outbox, bench.replies) = mpsc::unbounded_channel();
    bench.ask(SESSION, &[], Some(CYCLE / 2));
    assert_eq!(bench.publish(), [Fault(StatusCode::BadTimeout), Values(1, vec![(1, 0, 0)])]);
    (0..=limits::WAITING_PUBLISH_REQUESTS).for_each(|_| bench.ask(SESSION, &[], None));
    assert_eq!(bench.wait(0), [Fault(StatusCode::BadTooManyPublishRequests)]);
}

#[test]
fn only_its_own_user_takes_a_subscription_over_with_all_that_it_has_kept() {
    let mut bench = Bench::new(TERMS);
    bench.monitor(Reporting, |it| it.queue_size = 5);
    bench.publish();
    bench.set(1, [1, 2]);
    let anonymous = Owner { login: Login::Anonymous, ..user("") };
    [(2, user("bob")), (3, anonymous), (4, user("ann"))]
        .into_iter()
        .for_each(|(id, owner)| bench.all.open_session(id, owner, &bench.outbox, bench.now));
    for other in [2, 3] {
        assert_eq!(bench.all.transfer(other, &bench.account, 1, bench.now), Err(StatusCode::BadUserAccessDenied));
        assert_eq!(bench.all.republish(other, 1, 1, bench.now), Err(StatusCode::BadSubscriptionIdInvalid));
    }
    assert_eq!(bench.all.transfer(4, &bench.account, 1, bench.now), Ok(vec![1]));
    assert_eq!(bench.all.republish(4, 1, 1, bench.now).map(|message| message.sequence_number), Ok(1));
    assert_eq!(bench.all.republish(4, 1, 2, bench.now), Err(StatusCode::BadMessageNotAvailable));
    assert_eq!(bench.publish(), [Status(StatusCode::GoodSubscriptionTransferred)]);

    bench.all.close_session(4, false);
    assert_eq!(bench.all.transfer(SESSION, &bench.account, 1, bench.now), Ok(vec![1]));
    assert_eq!(bench.publish(), [], "the client may want the first message again");
    assert_eq!(bench.wait(9), [Values(2, vec![(1, 1, 0), (1, 2, 0)])]);
}

#[test]
fn after_a_reconnect_new_messages_wait_until_the_missed_ones_have_been_fetched() {
    let mut bench = Bench::new(TERMS);
    bench.monitor(Reporting, |_| {});
    bench.publish();
    bench.set(1, [1]);
    bench.wait(1);
    (bench.outbox, bench.replies) = mpsc::unbounded_channel();
    bench.all.open_session(SESSION, user("ann"), &bench.outbox, bench.now);
    assert_eq!(bench.publish(), []);
    assert!(bench.all.republish(SESSION, 1, 1, bench.now).is_ok());
    assert_eq!(bench.wait(9), []);
    assert!(bench.all.republish(SESSION, 1, 2, bench.now).is_err());
    assert_eq!(bench.wait(1), [Values(2, vec![(1, 1, 0)])]);
}

#[test]
fn without_memory_no_item_is_made_but_each_keeps_its_newest_value() {
    const MEMORY: usize = 64 << 10;
    let mut bench = Bench::with_memory(MEMORY);
    bench.subscribe(TERMS);
    let refusal = (0..1000).find_map(|_| bench.try_monitor(1, Reporting, |it| it.queue_size = 1000).err());
    assert_eq!(refusal, Some(StatusCode::BadTooManyMonitoredItems));
    bench.set(1, 1..=100);
    bench.show(2, Ok("long".repeat(1000).into()));
    let [Values(_, told)] = &bench.publish()[..] else { panic!("no values") };
    let of = |handle| told.iter().filter(|it| it.0 == handle).map(|it| (it.1, it.2)).collect::<Vec<_>>();
    assert_eq!((of(1)[0].1, of(1).last().map(|it| it.0)), (0x480, Some(100)));
    assert_eq!(of(2), [(-1, StatusCode::BadOutOfMemory.bits() | 0x480)]);

    // What a client has left behind gives way to what it asks for now.
    (bench.outbox, bench.replies) = mpsc::unbounded_channel();
    bench.all.open_session(SESSION + 1, user("ann"), &bench.outbox, bench.now);
    let new = bench.all.create(SESSION + 1, &bench.account, TERMS, true, bench.now).unwrap();
    assert_eq!(bench.all.all.keys().collect::<Vec<_>>(), [&new]);
    bench.all.close_session(SESSION + 1, true);
    assert!(bench.account.charge().try_add(MEMORY) && bench.all.retire(&Origin::Machine("m".to_owned())));
}
