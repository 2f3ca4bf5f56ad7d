//! One subscription: creates it with its monitored items, and collects what it publishes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use opcua::core::ResponseMessage;
use opcua::types::{
    CreateMonitoredItemsRequest, CreateSubscriptionRequest, DataChangeNotification, DataValue,
    DeleteSubscriptionsRequest, MonitoredItemCreateRequest, MonitoringMode, MonitoringParameters, NodeId,
    NotificationMessage, PublishRequest, RepublishRequest, StatusChangeNotification, StatusCode,
    SubscriptionAcknowledgement, TimestampsToReturn,
};
use packgate_engine::Failure;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep_until;
use tokio_util::task::AbortOnDropHandle;

use super::connection::Connection;
use super::fault::{Fault, busy_pause, one_each};
use super::limits::Service;
use super::{findings, heartbeat};
use crate::runtime::LinkError;

/// Keeps a server that answers each Publish at once from using up the processor.
const SHORTEST_PUBLISH_INTERVAL: Duration = Duration::from_millis(10);
/// The most messages that are fetched again after a gap.
const MAX_REPUBLISHED: u32 = 16;

/// Many PLCs sample no faster than this, which is no reason to poll them.
const USUAL_SAMPLING: Duration = Duration::from_secs(1);

/// A node to monitor, by its position among the link's nodes.
#[derive(Clone)]
pub(super) struct Monitored {
    pub node: usize,
    pub id: NodeId,
    pub sampling_interval: Duration,
}

/// Why a subscription has ended.
pub(super) enum End {
    /// The server cannot keep one, so the nodes have to be polled.
    Unusable(String),
    /// It has worked, so a new session is likely to get another.
    Lost(LinkError),
}

#[derive(Default)]
struct Inbox {
    /// The newest unseen value of each node, which bounds it.
    changes: Mutex<BTreeMap<usize, DataValue>>,
    end: Mutex<Option<End>>,
    arrived: Notify,
}

pub(super) struct Subscription {
    /// The nodes that the server has agreed to monitor.
    pub nodes: Vec<usize>,
    /// By then each of them should have had its first notification.
    pub first_values_due: Instant,
    /// How long a notification may take, if one reply is lost.
    pub longest_silence: Duration,
    inbox: Arc<Inbox>,
    _publisher: AbortOnDropHandle<()>,
}

impl Subscription {
    /// `None` if the server monitors none of the nodes.
    pub(super) async fn create(connection: &Arc<Connection>, wanted: &[Monitored]) -> Result<Option<Self>, Fault> {
        let Created { id, publishing_interval, keep_alive } = match create_empty(connection).await {
            Ok(created) => created,
            Err(fault @ Fault::Ended(_)) => return Err(fault),
            Err(fault) => {
                connection.report(findings::no_subscription(&fault.to_string()));
                return Ok(None);
            }
        };
        let nodes = monitor(connection, id, publishing_interval, wanted).await?;
        let Some(&last_node) = nodes.iter().max() else {
            delete(connection, id).await;
            return Ok(None);
        };
        let inbox = Arc::<Inbox>::default();
        let publisher = Publisher {
            connection: connection.clone(),
            inbox: inbox.clone(),
            id,
            last_node,
            keep_alive,
            expected: None,
            acknowledgements: Vec::new(),
        };
        let first_values_due = Instant::now() + publisher.longest_silence() + connection.timing.timeout;
        Ok(Some(Self {
            nodes,
            first_values_due,
            longest_silence: publisher.longest_silence(),
            inbox,
            _publisher: AbortOnDropHandle::new(tokio::spawn(publisher.run())),
        }))
    }

    /// Waits for changes, or for the end. Cancel-safe.
    pub(super) async fn arrived(&self) {
        self.inbox.arrived.notified().await;
    }

    pub(super) fn take_changes(&self) -> BTreeMap<usize, DataValue> {
        std::mem::take(&mut self.inbox.changes.lock())
    }

    pub(super) fn take_end(&self) -> Option<End> {
        self.inbox.end.lock().take()
    }
}

/// A subscription as the server has granted it.
struct Created {
    id: u32,
    publishing_interval: Duration,
    /// The longest time between two of its messages.
    keep_alive: Duration,
}

/// An interval that the server has revised.
fn revised(milliseconds: f64) -> Duration {
    Duration::from_millis(milliseconds as u64)
}

async fn create_empty(connection: &Connection) -> Result<Created, Fault> {
    let timing = connection.timing;
    let keep_alive_count = heartbeat(&timing).div_duration_f64(timing.state_poll).ceil() as u32;
    let mut tries = 0;
    let reply = loop {
        let request = CreateSubscriptionRequest {
            request_header: connection.session.header(timing.timeout * 3),
            requested_publishing_interval: timing.state_poll.as_secs_f64() * 1000.0,
            requested_lifetime_count: keep_alive_count.saturating_mul(30),
            requested_max_keep_alive_count: keep_alive_count,
            publishing_enabled: true,
            ..Default::default()
        };
        tries += 1;
        // After a lost reply the subscription may exist, so only a busy server is asked again.
        match connection.request(request).await {
            Err(Fault::Busy(_)) if tries <= u32::from(timing.retries) => {
                tokio::time::sleep(busy_pause(timing.timeout, tries)).await;
            }
            reply => break reply?,
        }
    };
    let ResponseMessage::CreateSubscription(reply) = reply else { return Err(Fault::other_service()) };
    let seconds = reply.revised_publishing_interval / 1000.0 * (f64::from(reply.revised_max_keep_alive_count) + 1.0);
    let keep_alive = Duration::try_from_secs_f64(seconds).unwrap_or(timing.poll);
    Ok(Created {
        id: reply.subscription_id,
        publishing_interval: revised(reply.revised_publishing_interval),
        keep_alive: keep_alive.min(Duration::from_hours(1)),
    })
}

/// Returns the nodes that the server has agreed to monitor, and often enough.
async fn monitor(
    connection: &Connection,
    id: u32,
    publishing_interval: Duration,
    wanted: &[Monitored],
) -> Result<Vec<usize>, Fault> {
    let mut results = Vec::new();
    let mut failure = None;
    while results.len() < wanted.len() && failure.is_none() {
        let rest = &wanted[results.len()..];
        let create = |part, _| create_items(connection, id, part);
        match connection.first_part(Service::CreateMonitoredItems, rest, create).await {
            Ok(created) => results.extend(created),
            Err(fault @ Fault::Ended(_)) => return Err(fault),
            Err(fault) => failure = Some(fault.status()),
        }
    }
    results.resize(wanted.len(), (failure.unwrap_or_default(), Duration::ZERO));

    let (mut nodes, mut refusals, mut too_slow) = (Vec::new(), Vec::new(), Vec::new());
    for (item, (status, sampling_interval)) in wanted.iter().zip(results) {
        let interval = sampling_interval.max(publishing_interval);
        let allowed = (item.sampling_interval.max(connection.timing.state_poll) * 2).max(USUAL_SAMPLING);
        match status {
            // A node that the server does not have is no quirk of its subscriptions.
            StatusCode::BadNodeIdUnknown | StatusCode::BadNodeIdInvalid => {}
            _ if status.is_bad() => refusals.push(status),
            _ if interval > allowed => too_slow.push(interval),
            _ => nodes.push(item.node),
        }
    }
    let machine = &connection.machine;
    machine.withdraw(findings::NO_SUBSCRIPTION);
    match refusals.first() {
        Some(first) => machine.revise(findings::not_monitored(refusals.len(), &first.to_string())),
        None => machine.withdraw(findings::NOT_MONITORED),
    }
    match too_slow.iter().max() {
        Some(longest) => machine.revise(findings::slow_sampling(too_slow.len(), *longest)),
        None => machine.withdraw(findings::SLOW_SAMPLING),
    }
    Ok(nodes)
}

/// The status and the sampling interval of each.
async fn create_items(
    connection: &Connection,
    id: u32,
    items: Vec<Monitored>,
) -> Result<Vec<(StatusCode, Duration)>, Fault> {
    let asked = items.len();
    let describe = |item: Monitored| {
        let parameters = MonitoringParameters {
            client_handle: item.node as u32 + 1,
            sampling_interval: item.sampling_interval.as_secs_f64() * 1000.0,
            queue_size: 1,
            discard_oldest: true,
            ..Default::default()
        };
        MonitoredItemCreateRequest::new(item.id.into(), MonitoringMode::Reporting, parameters)
    };
    let request = CreateMonitoredItemsRequest {
        request_header: connection.session.header(connection.connect_timeout()),
        subscription_id: id,
        timestamps_to_return: TimestampsToReturn::Neither,
        items_to_create: Some(items.into_iter().map(describe).collect()),
    };
    let reply = match connection.request(request).await {
        // The items may exist, so they are not asked for again.
        Err(Fault::Silent(_)) => return Err(Fault::Refused(StatusCode::BadTimeout)),
        reply => reply?,
    };
    let ResponseMessage::CreateMonitoredItems(reply) = reply else { return Err(Fault::other_service()) };
    Ok(one_each(reply.results, asked)?
        .into_iter()
        .map(|it| (it.status_code, revised(it.revised_sampling_interval)))
        .collect())
}

/// If this fails, the subscription ends with its lifetime or with the session.
async fn delete(connection: &Connection, id: u32) {
    let request_header = connection.session.header(connection.timing.timeout);
    let _ = connection.request(DeleteSubscriptionsRequest { request_header, subscription_ids: Some(vec![id]) }).await;
}

/// The task that keeps a Publish request waiting in the server.
struct Publisher {
    connection: Arc<Connection>,
    inbox: Arc<Inbox>,
    id: u32,
    last_node: usize,
    keep_alive: Duration,
    /// The sequence number of the next message; `None` before the first.
    expected: Option<u32>,
    acknowledgements: Vec<SubscriptionAcknowledgement>,
}

impl Publisher {
    /// Long enough for one lost reply.
    fn longest_silence(&self) -> Duration {
        self.keep_alive * 2 + self.connection.timing.timeout
    }

    async fn run(mut self) {
        let end = self.publish().await;
        let is_unusable = matches!(end, End::Unusable(_));
        *self.inbox.end.lock() = Some(end);
        self.inbox.arrived.notify_one();
        if is_unusable {
            delete(&self.connection, self.id).await;
        }
    }

    async fn publish(&mut self) -> End {
        let connection = self.connection.clone();
        let session = &connection.session;
        let timeout = connection.timing.timeout;
        let mut waiting = FuturesUnordered::new();
        let mut sent = 0u64;
        let mut sent_at = Instant::now();
        let mut send_at = Instant::now();
        let mut deadline = Instant::now() + self.longest_silence();
        loop {
            tokio::select! {
                biased;
                Some((number, reply)) = waiting.next() => match reply {
                    Ok(ResponseMessage::Publish(reply)) if reply.subscription_id == self.id => {
                        if let Err(end) = self.receive(reply.notification_message).await {
                            return end;
                        }
                        deadline = Instant::now() + self.longest_silence();
                        if number == sent || waiting.is_empty() {
                            send_at = sent_at + SHORTEST_PUBLISH_INTERVAL;
                        }
                    }
                    Ok(_) | Err(Fault::Busy(_) | Fault::Silent(_)) => {
                        if waiting.is_empty() {
                            send_at = Instant::now() + busy_pause(timeout, 1);
                        }
                    }
                    Err(fault @ Fault::Ended(_)) => return End::Lost(fault.into()),
                    Err(fault) => return self.failed(Failure::Closed, format!("Publish failed: {fault}")),
                },
                () = sleep_until(deadline.into()) => {
                    return self.failed(Failure::Timeout, "the subscription has fallen silent".to_owned());
                }
                // If no reply comes in time, the request or its reply may be lost, so another is sent beside it.
                () = sleep_until(send_at.into()) => {
                    let request = PublishRequest {
                        request_header: session.header(self.longest_silence() * 3),
                        subscription_acknowledgements: Some(std::mem::take(&mut self.acknowledgements)),
                    };
                    sent += 1;
                    waiting.push(async move { (sent, session.channel.send(request).await) });
                    sent_at = Instant::now();
                    send_at = sent_at + self.keep_alive + timeout / 2;
                }
            }
        }
    }

    fn failed(&self, failure: Failure, reason: String) -> End {
        if self.expected.is_some() { End::Lost(LinkError::new(failure, reason)) } else { End::Unusable(reason) }
    }

    /// A change that is missed would leave an old value standing, so the messages of a gap are fetched first.
    async fn receive(&mut self, message: NotificationMessage) -> Result<(), End> {
        let number = message.sequence_number;
        let missing = self.expected.unwrap_or(1)..number;
        if missing.len() <= MAX_REPUBLISHED as usize {
            for missed in missing {
                let again = self.connection.retrying(|_| self.republish(missed)).await;
                self.take(
                    again.map_err(|fault| End::Unusable(format!("Republish of a lost message failed: {fault}")))?,
                )?;
            }
        } else if self.expected.is_some() {
            return Err(End::Unusable(format!("{} messages were lost", missing.len())));
        }
        self.take(message)
    }

    async fn republish(&self, number: u32) -> Result<NotificationMessage, Fault> {
        let session = &self.connection.session;
        let request = RepublishRequest {
            request_header: session.header(self.connection.timing.timeout),
            subscription_id: self.id,
            retransmit_sequence_number: number,
        };
        match session.channel.send(request).await? {
            ResponseMessage::Republish(reply) if has_data(&reply.notification_message) => {
                Ok(reply.notification_message)
            }
            _ => Err(Fault::Refused(StatusCode::BadMessageNotAvailable)),
        }
    }

    fn take(&mut self, message: NotificationMessage) -> Result<(), End> {
        let sequence_number = message.sequence_number;
        // A keep-alive has the number that the next message will have.
        if !has_data(&message) {
            self.expected = Some(sequence_number.max(1));
            return Ok(());
        }
        self.expected = Some(sequence_number.checked_add(1).unwrap_or(1));
        self.acknowledgements.push(SubscriptionAcknowledgement { subscription_id: self.id, sequence_number });
        for notification in message.notification_data.into_iter().flatten() {
            if let Some(change) = notification.inner_as::<StatusChangeNotification>() {
                return Err(self.failed(Failure::Closed, format!("the subscription ended with {}", change.status)));
            }
            let Some(changes) = notification.into_inner_as::<DataChangeNotification>() else { continue };
            for change in changes.monitored_items.into_iter().flatten() {
                let node = (change.client_handle as usize).checked_sub(1).filter(|node| *node <= self.last_node);
                self.inbox.changes.lock().extend(node.map(|node| (node, change.value)));
            }
        }
        self.inbox.arrived.notify_one();
        Ok(())
    }
}

fn has_data(message: &NotificationMessage) -> bool {
    message.notification_data.as_ref().is_some_and(|data| !data.is_empty())
}
