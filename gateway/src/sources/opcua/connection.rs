//! Requests in a session: within the server's limits, with the configured pauses, and asked again while connecting.

use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::core::{RequestMessage, ResponseMessage};
use opcua::types::{DataValue, NodeId, ReadRequest, ReadValueId, StatusCode, TimestampsToReturn, VariableId, Variant};
use packgate_engine::{Finding, Timing};
use parking_lot::Mutex;

use super::fault::{Fault, busy_pause, one_each};
use super::limits::{Limits, NODES_PER_REQUEST, Service};
use super::namespaces::Namespaces;
use super::session::Session;
use super::{connect_timeout, findings};
use crate::runtime::Machine;

pub(super) struct Connection {
    pub session: Session,
    pub timing: Timing,
    pub machine: Arc<Machine>,
    limits: Mutex<Limits>,
    /// No request leaves before this.
    paused_until: Mutex<Instant>,
}

impl Connection {
    /// Reads the server's limits.
    pub(super) async fn start(session: Session, machine: Arc<Machine>) -> Result<Self, Fault> {
        let timing = machine.spec.timing;
        let paused_until = Mutex::new(Instant::now() + timing.connect_pause);
        let mut connection = Self { session, timing, machine, limits: Mutex::default(), paused_until };
        // One at a time, since the limit of a Read is not known yet.
        for service in Service::ALL {
            let stated = connection.read_optional(service.limit_node()).await?;
            let stated = stated.and_then(|limit| limit.try_cast_to::<u32>().ok());
            connection.lower_limit(service, stated.unwrap_or(0) as usize);
        }
        if let Some(Variant::DateTime(time)) =
            connection.read_optional(VariableId::Server_ServerStatus_StartTime).await?
        {
            connection.session.server_started(time.as_chrono(), connect_timeout(&timing)).await;
        }
        Ok(connection)
    }

    /// A value of the Server object that a small server may lack or refuse.
    async fn read_optional(&self, node: VariableId) -> Result<Option<Variant>, Fault> {
        match self.read_values(vec![node.into()]).await {
            Ok(mut values) => Ok(values.pop().filter(|read| read.status().is_good()).and_then(|read| read.value)),
            Err(Fault::Refused(_)) => Ok(None),
            Err(fault) => Err(fault),
        }
    }

    pub(super) async fn namespaces(&self) -> Result<Namespaces, Fault> {
        let array = self.read_optional(VariableId::Server_NamespaceArray).await?;
        Ok(array.as_ref().map(Namespaces::of).unwrap_or_default())
    }

    pub(super) fn connect_timeout(&self) -> Duration {
        connect_timeout(&self.timing)
    }

    pub(super) fn report(&self, finding: Finding) {
        self.machine.report(finding);
    }

    pub(super) fn limit(&self, service: Service) -> usize {
        self.limits.lock().of(service)
    }

    pub(super) fn lower_limit(&self, service: Service, limit: usize) {
        self.limits.lock().lower(service, limit);
    }

    /// The server has not taken a request for this many nodes.
    pub(super) fn halve_limit(&self, service: Service, refused: usize, fault: &Fault) {
        self.lower_limit(service, refused / 2);
        self.report(findings::unstated_limit(service, refused, fault));
    }

    /// Tells the user if a request for `wanted` nodes has to be split only because of the server.
    pub(super) fn report_limit(&self, service: Service, wanted: usize) {
        let limit = self.limit(service);
        if limit < wanted.min(NODES_PER_REQUEST) {
            self.report(findings::stated_limit(service, limit));
        }
    }

    /// Waits out `connect_pause` or `request_pause`. Cancel-safe.
    pub(super) async fn pause(&self) {
        let until = *self.paused_until.lock();
        if until > Instant::now() {
            tokio::time::sleep_until(until.into()).await;
        }
    }

    /// Sends a request once.
    pub(super) async fn request(&self, request: impl Into<RequestMessage>) -> Result<ResponseMessage, Fault> {
        self.pause().await;
        let reply = self.session.channel.send(request).await;
        *self.paused_until.lock() = Instant::now() + self.timing.request_pause;
        reply
    }

    /// One Read.
    pub(super) async fn read(&self, nodes: Vec<ReadValueId>, timeout: Duration) -> Result<Vec<DataValue>, Fault> {
        let asked = nodes.len();
        let request = ReadRequest {
            request_header: self.session.header(timeout),
            max_age: 0.0,
            timestamps_to_return: TimestampsToReturn::Neither,
            nodes_to_read: Some(nodes),
        };
        let ResponseMessage::Read(reply) = self.request(request).await? else { return Err(Fault::other_service()) };
        let values = one_each(reply.results, asked)?;
        // Some servers say this of each node beyond their limit, and not of the request.
        if asked > 1 && values.iter().any(|value| value.status() == StatusCode::BadTooManyOperations) {
            return Err(Fault::TooLarge(StatusCode::BadTooManyOperations));
        }
        Ok(values)
    }

    /// The value of each node, in as many requests as that takes. Only for use while connecting.
    pub(super) async fn read_values(&self, nodes: Vec<NodeId>) -> Result<Vec<DataValue>, Fault> {
        self.read_all(&nodes.into_iter().map(ReadValueId::from).collect::<Vec<_>>()).await
    }

    pub(super) async fn read_all(&self, nodes: &[ReadValueId]) -> Result<Vec<DataValue>, Fault> {
        let mut values = Vec::new();
        while values.len() < nodes.len() {
            let rest = &nodes[values.len()..];
            values.extend(self.first_part(Service::Read, rest, |part, timeout| self.read(part, timeout)).await?);
        }
        Ok(values)
    }

    /// Asks for as many of `wanted` as the server takes at once, with retries. Only for use while connecting.
    pub(super) async fn first_part<Asked: Clone, Answer, Reply: Future<Output = Result<Answer, Fault>>>(
        &self,
        service: Service,
        wanted: &[Asked],
        ask: impl Fn(Vec<Asked>, Duration) -> Reply,
    ) -> Result<Answer, Fault> {
        self.report_limit(service, wanted.len());
        loop {
            let part = &wanted[..wanted.len().min(self.limit(service))];
            match self.retrying(|timeout| ask(part.to_vec(), timeout)).await {
                Err(fault @ Fault::TooLarge(_)) if part.len() > 1 => self.halve_limit(service, part.len(), &fault),
                answer => return answer,
            }
        }
    }

    /// Asks again after a lost or busy reply. Each try gets more time than the one before, for a server that is slow.
    pub(super) async fn retrying<Answer, Reply: Future<Output = Result<Answer, Fault>>>(
        &self,
        ask: impl Fn(Duration) -> Reply,
    ) -> Result<Answer, Fault> {
        for tries in 1..=u32::from(self.timing.retries) {
            match ask((self.timing.timeout * tries).min(self.connect_timeout())).await {
                Err(Fault::Silent(_)) => {}
                Err(Fault::Busy(_)) => tokio::time::sleep(busy_pause(self.timing.timeout, tries)).await,
                answer => return answer,
            }
        }
        ask(self.connect_timeout()).await
    }
}
