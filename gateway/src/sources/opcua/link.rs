//! Follows the nodes of one machine, and writes and calls them.
//!
//! Most values are taken from a subscription. The nodes that make up the state are sampled one by one by a server, and
//! could combine into a state that never was; so a change in any of them only prompts one Read of all of them. The same
//! Read, repeated on a quiet link, is the heartbeat.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use opcua::client::{MonitoredItem, OnSubscriptionNotification};
use opcua::types::{
    Array, CallMethodRequest, DataValue, MonitoredItemCreateRequest, MonitoringMode, MonitoringParameters, StatusCode,
    TimestampsToReturn, VariableId, Variant, VariantScalarTypeId, WriteValue,
};
use packgate_engine::{Failure, Finding, Method, Spec, Target, Value};
use packgate_mappings::{Bad, Decoded};
use packgate_protocols::packml::{Command, PackTag, State};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::discover::{Found, RESET_FROM_COMPLETE, Role};
use super::session::{Connection, NODES_PER_REQUEST, one_each};
use super::{state, values};
use crate::runtime::{Feed, Link, LinkError, WriteError};
use crate::sources::common::count_past_overflow;

/// State machines that contradict each other get this long to finish their transition.
const SETTLING: Duration = Duration::from_millis(50);

/// The newest unseen value of each item, which bounds it.
#[derive(Default)]
struct Changes {
    values: Mutex<BTreeMap<usize, DataValue>>,
    arrived: Notify,
}

struct Subscriber(Arc<Changes>);

impl OnSubscriptionNotification for Subscriber {
    fn on_data_value(&mut self, value: DataValue, item: &MonitoredItem) {
        self.0.values.lock().insert(item.client_handle() as usize - 1, value);
        self.0.arrived.notify_one();
    }
}

pub(super) struct OpcUaLink {
    connection: Arc<Connection>,
    spec: Arc<Spec>,
    found: Found,
    /// The latest value of each item.
    values: Vec<DataValue>,
    /// The items whose values come from Read and not from the subscription.
    polled: BTreeSet<usize>,
    changes: Arc<Changes>,
    subscribed_at: Instant,
    /// The longest that a sound subscription says nothing.
    longest_silence: Duration,
    next_read: Instant,
    /// When this link last vouched for its values.
    confirmed_at: Option<Instant>,
    /// The state at the last Read, if the state machines agreed on one.
    state: Option<State>,
}

fn heartbeat(spec: &Spec) -> Duration {
    spec.timing.poll.min(spec.timing.heartbeat)
}

impl OpcUaLink {
    pub(super) async fn start(connection: Arc<Connection>, found: Found, spec: Arc<Spec>) -> Result<Self, LinkError> {
        // Read before subscribing, so that no notification is older than the value it replaces.
        let values = connection.read(found.items.iter().map(|item| item.node.clone()).collect()).await?;
        let in_state = |role: Role| role.target().is_none_or(|target| spec.state_reads.contains(&target));
        let polled = (0..values.len()).filter(|item| in_state(found.items[*item].role)).collect();
        let now = Instant::now();
        let mut link = Self {
            connection,
            spec,
            found,
            values,
            polled,
            changes: Arc::default(),
            subscribed_at: now,
            longest_silence: Duration::ZERO,
            next_read: now,
            confirmed_at: None,
            state: None,
        };
        link.subscribe().await?;
        Ok(link)
    }

    async fn subscribe(&mut self) -> Result<(), LinkError> {
        let session = &self.connection.session;
        let timing = self.spec.timing;
        let keep_alive = heartbeat(&self.spec).div_duration_f64(timing.state_poll).ceil() as u32;
        let subscriber = Subscriber(self.changes.clone());
        let id =
            session.create_subscription(timing.state_poll, 30 * keep_alive, keep_alive, 0, 0, true, subscriber).await?;
        let granted = session.subscription_state().lock().get(id).map(|subscription| {
            subscription.publishing_interval().saturating_mul(subscription.max_keep_alive_count().saturating_add(1))
        });
        self.longest_silence = granted.unwrap_or(timing.poll).saturating_mul(2).saturating_add(timing.timeout);

        let read: HashSet<_> = self.spec.reads.iter().collect();
        let wanted = |item: &usize| self.found.items[*item].role.target().is_none_or(|target| read.contains(&target));
        let items: Vec<_> = (0..self.values.len()).filter(wanted).collect();
        for chunk in items.chunks(NODES_PER_REQUEST) {
            let request = |&item: &usize| {
                let interval = if self.polled.contains(&item) { timing.state_poll } else { timing.poll };
                let parameters = MonitoringParameters {
                    client_handle: item as u32 + 1,
                    sampling_interval: interval.as_secs_f64() * 1000.0,
                    queue_size: 1,
                    discard_oldest: true,
                    ..Default::default()
                };
                let node = self.found.items[item].node.clone().into();
                MonitoredItemCreateRequest::new(node, MonitoringMode::Reporting, parameters)
            };
            let created =
                session.create_monitored_items(id, TimestampsToReturn::Neither, chunk.iter().map(request).collect());
            let created = one_each(created.await?, chunk.len())?;
            // What the server will not monitor is polled, which also picks up a node that appears later.
            let refused = chunk.iter().zip(created).filter(|(_, created)| created.result.status_code.is_bad());
            self.polled.extend(refused.map(|(item, _)| item));
        }
        self.subscribed_at = Instant::now();
        Ok(())
    }

    fn item(&self, role: Role) -> Option<usize> {
        self.found.items.iter().position(|item| item.role == role)
    }

    fn value(&self, target: Target, read: &DataValue) -> Result<Value, Bad> {
        let roles = &self.spec.mapping.roles;
        if self.found.withheld.iter().any(|(withheld, _)| *withheld == target) {
            return Err(Bad::Unmapped);
        }
        let data_type = self.spec.type_of(target);
        let is_code = [roles.fault, roles.warning].into_iter().flatten().any(|tag| Target::Point(tag) == target);
        let is_counter = || self.spec.counters.iter().any(|(tag, _)| Target::Point(*tag) == target);
        match values::read(read, data_type, is_code, &self.found.namespaces) {
            bad @ Err(_) if is_counter() && !values::has_64_bits(read) => count_past_overflow(bad, data_type),
            value => value,
        }
    }

    fn hand_in(&self, items: impl IntoIterator<Item = usize>, feed: &mut Feed) {
        for item in items {
            if let Role::Value(target) = self.found.items[item].role {
                feed.set(target, self.value(target, &self.values[item]));
            }
        }
    }

    /// Hands in every subscribed value, changed or not, and marks what the machine turns out not to have.
    fn announce(&self, feed: &mut Feed) {
        feed.pace.state = heartbeat(&self.spec);
        self.found.withheld.iter().for_each(|(_, finding)| feed.report(finding.clone()));
        // Write-only nodes and the Command group are known to this link, but are not among these.
        let mut missing: HashSet<_> = self.spec.reads.iter().copied().collect();
        for (item, (found, value)) in self.found.items.iter().zip(&self.values).enumerate() {
            let Some(target) = found.role.target() else { continue };
            if value.status() == StatusCode::BadNodeIdUnknown {
                let name = self.spec.name_of(target);
                let evidence = format!("the server has no node {}", found.node);
                feed.report(Finding::new("unknown_node", Some(&name), evidence, "check its entry in `nodes`"));
            }
            if missing.remove(&target) && !self.polled.contains(&item) {
                self.hand_in([item], feed);
            }
        }
        missing.into_iter().for_each(|target| feed.set(target, Err(Bad::Absent)));
    }

    /// Reads the polled items, and the server's own state as a sign of life.
    async fn read_polled(&mut self) -> Result<(), LinkError> {
        let mut nodes: Vec<_> = self.polled.iter().map(|item| self.found.items[*item].node.clone()).collect();
        nodes.push(VariableId::Server_ServerStatus_State.into());
        let timeout = self.spec.timing.timeout * nodes.len().div_ceil(NODES_PER_REQUEST) as u32;
        let mut values = self.connection.within(timeout, self.connection.read(nodes)).await?;
        if let Some(Variant::Int32(state @ 1..)) = values.pop().and_then(|state| state.value) {
            return Err(LinkError::new(Failure::Closed, format!("the server is not running, but in state {state}")));
        }
        self.polled.iter().zip(values).for_each(|(item, value)| self.values[*item] = value);
        Ok(())
    }

    /// Hands in the state of the nested state machines. False if they disagree, and get a moment to settle.
    fn hand_in_state(&mut self, feed: &mut Feed) -> bool {
        let of = |role| self.item(role).map(|item| &self.values[item]);
        let resolved = state::resolve(|level| {
            state::name(of(Role::StateId(level)), of(Role::StateText(level)), &self.found.namespaces)
        });
        let before = std::mem::replace(&mut self.state, resolved.map(|(state, _)| state));
        if resolved.is_none() && before.is_some() {
            return false;
        }
        let known = resolved.ok_or(Bad::Unmapped);
        let mut packml = known.map(|(state, _)| Value::Signed(state.code()));
        // A substate says more than PackML can, so then the machine counts as one that reports a WS state.
        if let (Ok((_, Some(substate))), Some(tag)) = (known, self.spec.mapping.roles.state) {
            feed.set_number(Target::Point(tag), substate.value().into());
            packml = Err(Bad::Absent);
        }
        feed.set(Target::Pack(PackTag::StateCurrent), packml);
        if self.item(Role::StateText(state::Level::Suspended)).is_some() {
            let waits = known.map(|(_, substate)| substate.map(Decoded::from));
            let flag = |of: fn(Decoded) -> bool| waits.map(|waits| Value::Signed(waits.is_some_and(of).into()));
            feed.set(Target::Pack(PackTag::Blocked), flag(|it| it.blocked));
            feed.set(Target::Pack(PackTag::Starved), flag(|it| it.starved));
        }
        true
    }

    /// Sends a write or a call once, and sorts its outcome.
    async fn send(
        &self,
        request: impl Future<Output = Result<Vec<StatusCode>, opcua::types::Error>>,
    ) -> Result<(), WriteError> {
        if let Some(error) = futures::FutureExt::now_or_never(self.connection.lost()) {
            return Err(WriteError::NotSent(error));
        }
        let status = self.connection.within(self.spec.timing.timeout, async {
            match request.await {
                Ok(statuses) => Ok(one_each(statuses, 1)?[0]),
                Err(error) => match error.status() {
                    StatusCode::BadUserAccessDenied
                    | StatusCode::BadSecurityModeInsufficient
                    | StatusCode::BadServiceUnsupported => Ok(error.status()),
                    _ => Err(error.into()),
                },
            }
        });
        match status.await.map_err(WriteError::Unknown)? {
            status if status.is_good() => Ok(()),
            // A server in front of a PLC says this when it has passed the request on and heard nothing.
            status
                if !status.is_bad()
                    || [StatusCode::BadTimeout, StatusCode::BadCommunicationError].contains(&status) =>
            {
                Err(WriteError::Unknown(LinkError::new(Failure::Closed, format!("the server answered {status}"))))
            }
            status => Err(WriteError::Refused(format!("the machine answered {status}"), None)),
        }
    }
}

#[async_trait]
impl Link for OpcUaLink {
    async fn ready(&mut self) -> Result<(), LinkError> {
        if self.next_read <= Instant::now() {
            return Ok(());
        }
        tokio::select! {
            error = self.connection.lost() => Err(error),
            () = self.changes.arrived.notified() => Ok(()),
            () = tokio::time::sleep_until(self.next_read.into()) => Ok(()),
        }
    }

    async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError> {
        let changes = std::mem::take(&mut *self.changes.values.lock());
        let sent = Instant::now();
        let read = self.next_read <= sent || changes.keys().any(|item| self.polled.contains(item));
        if read {
            self.read_polled().await?;
            feed.replied(sent);
            feed.cycle_done(sent.elapsed(), self.spec.timing.poll);
            self.next_read = sent + heartbeat(&self.spec);
        }
        // A server that answers reads may still have dropped the subscription, and the values with it.
        let silence = self.connection.published().map_or(self.subscribed_at, |at| at.max(self.subscribed_at)).elapsed();
        if silence > self.longest_silence {
            return Err(LinkError::new(Failure::Timeout, "the subscription has fallen silent"));
        }
        // After a pause, the values may have been declared stale, and one that never changes would stay so.
        let short_pause = self.spec.timing.stale_after(heartbeat(&self.spec)).mul_f64(0.9);
        if self.confirmed_at.replace(Instant::now()).is_none_or(|before| before.elapsed() > short_pause) && read {
            self.announce(feed);
            self.state = None;
        }
        for (item, value) in changes.into_iter().filter(|(item, _)| !self.polled.contains(item)) {
            self.values[item] = value;
            self.hand_in([item], feed);
        }
        if read {
            if !self.found.has_state_machine() || self.hand_in_state(feed) {
                self.hand_in(self.polled.iter().copied(), feed);
            } else {
                self.next_read = Instant::now() + SETTLING;
            }
        }
        feed.confirm();
        feed.commit();
        Ok(())
    }

    async fn read(&mut self, target: Target) -> Result<Result<Value, Bad>, LinkError> {
        let Some(item) = self.item(Role::Value(target)) else { return Ok(Err(Bad::Absent)) };
        // The machine may undo a write between two samples, and then no notification would correct this value.
        self.polled.insert(item);
        let read = self.connection.read(vec![self.found.items[item].node.clone()]);
        Ok(self.value(target, &self.connection.within(self.spec.timing.timeout, read).await?[0]))
    }

    async fn write(&mut self, target: Target, value: &Value) -> Result<(), WriteError> {
        let name = self.spec.name_of(target);
        let unsupported = |why: &str| WriteError::NotSupported(format!("{name} {why}"));
        let item = self.item(Role::Value(target)).ok_or_else(|| unsupported("is not on this machine"))?;
        if self.found.withheld.iter().any(|(withheld, _)| *withheld == target) {
            return Err(unsupported("needs its `unit` in [machine.tags]"));
        }
        let own_type = self.values[item].value.as_ref().and_then(Variant::scalar_type_id);
        let variant =
            values::written(value, own_type).ok_or_else(|| unsupported("has a type that cannot hold the value"))?;
        let write = [WriteValue::value_attr(self.found.items[item].node.clone(), variant)];
        self.send(self.connection.session.write(&write)).await
    }

    async fn call(&mut self, method: Method) -> Result<(), WriteError> {
        let (names, mut arguments): (&[&str], Vec<Variant>) = match method {
            Method::Command(Command::Reset) if self.state == Some(State::Complete) => {
                (&[RESET_FROM_COMPLETE, "Reset"], vec![])
            }
            Method::Command(Command::Reset) => (&["Reset", RESET_FROM_COMPLETE], vec![]),
            Method::Command(Command::Complete) => (&["ToComplete"], vec![]),
            Method::Command(command) => (&[command.name()], vec![]),
            Method::UnitMode(mode) => (&["SetUnitMode"], vec![mode.code().into()]),
            Method::Speed(speed) => (&["SetMachSpeed"], vec![speed.into()]),
        };
        let callable = names.iter().find_map(|name| self.found.methods.get(*name));
        let callable =
            callable.ok_or_else(|| WriteError::NotSupported(format!("the machine has no method {}", names[0])))?;
        if callable.takes_arguments {
            // Start takes a list of parameters, which may be empty.
            arguments.extend(Array::new(VariantScalarTypeId::ExtensionObject, Vec::new()).map(Variant::from));
        }
        let object_id = callable.object.clone();
        let method_id = callable.method.clone();
        let call = vec![CallMethodRequest { object_id, method_id, input_arguments: Some(arguments) }];
        let session = &self.connection.session;
        self.send(async { Ok(session.call(call).await?.into_iter().map(|result| result.status_code).collect()) }).await
    }

    async fn close(&mut self) {
        self.connection.close(self.spec.timing.timeout).await;
    }
}
