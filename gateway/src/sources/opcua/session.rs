//! One OPC UA session: the choice of endpoint, trust in the server, and requests that end in time.
//!
//! The library's own reconnection is off. The machine's task reconnects, so that a lost machine shows as lost.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use opcua::client::transport::TcpConnector;
use opcua::client::{
    Client, ClientBuilder, IdentityToken, Session, SessionActivity, SessionEventLoop, SessionPollResult,
    SubscriptionActivity,
};
use opcua::crypto::{SecurityPolicy, X509};
use opcua::types::{
    DataValue, EndpointDescription, MessageSecurityMode, NodeId, ReadValueId, StatusCode, TimestampsToReturn,
    UserTokenType, VariableId, Variant,
};
use packgate_engine::Failure;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::browse::Namespaces;
use super::settings::Login;
use crate::runtime::certificates::Certificates;
use crate::runtime::{Connecting, LinkError};

/// Few enough for the limits of a small PLC.
pub(super) const NODES_PER_REQUEST: usize = 100;
/// The best first. The two older policies are deprecated, and never used.
const POLICIES: [SecurityPolicy; 4] = [
    SecurityPolicy::Aes256Sha256RsaPss,
    SecurityPolicy::Aes128Sha256RsaOaep,
    SecurityPolicy::Basic256Sha256,
    SecurityPolicy::None,
];

#[derive(Debug, Default)]
struct Health {
    connected: bool,
    lost: Option<StatusCode>,
    /// When the subscription last delivered changes, or said that there are none.
    published: Option<Instant>,
}

pub(super) struct Connection {
    pub session: Arc<Session>,
    health: watch::Receiver<Health>,
    _events: AbortOnDropHandle<()>,
}

impl From<opcua::types::Error> for LinkError {
    fn from(error: opcua::types::Error) -> Self {
        let failure = if error.status() == StatusCode::BadTimeout { Failure::Timeout } else { Failure::Closed };
        Self::new(failure, format!("a request failed with {}", error.status()))
    }
}

impl Connection {
    pub(super) async fn open(
        login: &Login,
        context: &Connecting,
        connect_timeout: Duration,
    ) -> Result<Self, LinkError> {
        let address = context.address.as_str();
        let failed = |reason: String| LinkError::connect(address, reason);
        let secure = login.mode != MessageSecurityMode::None;
        let folder = context.certificate_dir.clone();
        let client = tokio::task::spawn_blocking(move || client(secure.then_some(&*folder), connect_timeout)).await;
        let mut client = client.map_err(anyhow::Error::from).flatten().map_err(|error| failed(format!("{error:#}")))?;

        let open = async {
            let endpoints = client.get_server_endpoints_from_url(address).await;
            let mut endpoint = choose(endpoints.map_err(|error| error.status().to_string())?, login)?;
            // Servers advertise names that only they can resolve, and no server may send us elsewhere.
            endpoint.endpoint_url = address.into();
            let identity = match &login.user {
                Some((name, password)) => IdentityToken::new_user_name(name, password),
                None => IdentityToken::Anonymous,
            };
            let (session, events) =
                client.connect_to_endpoint_directly(endpoint, identity).map_err(|error| error.to_string())?;
            session.disable_reconnects();
            let (report, mut health) = watch::channel(Health::default());
            let events = AbortOnDropHandle::new(tokio::spawn(drive(events, report)));
            let _ = health.wait_for(|health| health.connected || health.lost.is_some()).await;
            let lost = health.borrow().lost;
            match lost {
                None => Ok(Self { session, health, _events: events }),
                Some(status) => Err(explain(status, secure, &context.certificate_dir)),
            }
        };
        let opened = tokio::time::timeout(connect_timeout, open).await;
        opened.unwrap_or_else(|_| Err(format!("no session within {connect_timeout:?}"))).map_err(failed)
    }

    /// Ends when the connection does. Cancel-safe.
    pub(super) async fn lost(&self) -> LinkError {
        let mut health = self.health.clone();
        let status = health.wait_for(|health| health.lost.is_some()).await.ok().and_then(|health| health.lost);
        LinkError::new(
            Failure::Closed,
            format!("the session ended with {}", status.unwrap_or(StatusCode::BadUnexpectedError)),
        )
    }

    pub(super) fn published(&self) -> Option<Instant> {
        self.health.borrow().published
    }

    /// Gives up on `work` after `timeout`, or when the connection ends.
    pub(super) async fn within<T>(
        &self,
        timeout: Duration,
        work: impl Future<Output = Result<T, LinkError>>,
    ) -> Result<T, LinkError> {
        tokio::select! {
            biased;
            done = work => done,
            error = self.lost() => Err(error),
            () = tokio::time::sleep(timeout) => Err(LinkError::new(Failure::Timeout, format!("no reply within {timeout:?}"))),
        }
    }

    /// The value of each node.
    pub(super) async fn read(&self, nodes: Vec<NodeId>) -> Result<Vec<DataValue>, LinkError> {
        let (nodes, mut values): (Vec<_>, _) = (nodes.into_iter().map(ReadValueId::from).collect(), Vec::new());
        for chunk in nodes.chunks(NODES_PER_REQUEST) {
            values.extend(one_each(self.session.read(chunk, TimestampsToReturn::Neither, 0.0).await?, chunk.len())?);
        }
        Ok(values)
    }

    pub(super) async fn namespaces(&self) -> Result<Namespaces, LinkError> {
        let value = self.read(vec![VariableId::Server_NamespaceArray.into()]).await?.remove(0).value;
        let uris = value.as_ref().and_then(Variant::as_array).into_iter().flatten();
        Ok(Namespaces(uris.map(|uri| if let Variant::String(uri) = uri { uri.as_ref() } else { "" }.into()).collect()))
    }

    pub(super) async fn close(&self, timeout: Duration) {
        let _ = self.within(timeout, async { Ok(self.session.disconnect().await?) }).await;
    }
}

/// Results are matched to requests by position alone, so a wrong number of them makes all of them worthless.
pub(super) fn one_each<T>(results: Vec<T>, asked: usize) -> Result<Vec<T>, LinkError> {
    if results.len() != asked {
        return Err(LinkError::new(Failure::Garbage, format!("{} results came for {asked} requests", results.len())));
    }
    Ok(results)
}

/// A client with the gateway's certificate from `certificate_dir`, which is made if need be, or else with none.
fn client(certificate_dir: Option<&Path>, connect_timeout: Duration) -> anyhow::Result<Client> {
    let mut builder = ClientBuilder::new()
        .application_name("packgate")
        .application_uri("urn:packgate")
        .product_uri("urn:packgate")
        .session_name("packgate")
        // Nothing can be made under this path, which keeps the library from making folders that nobody needs.
        .pki_dir("/dev/null")
        // `choose` has compared the certificate with the configured one, so its names and dates add nothing.
        .trust_server_certs(true)
        .verify_server_certs(false)
        // The clocks of machines are often wrong.
        .ignore_clock_skew(true)
        .session_retry_limit(0)
        .session_timeout(30_000)
        .channel_lifetime(3_600_000)
        .keep_alive_interval(Duration::from_secs(10))
        .request_timeout(connect_timeout)
        .publish_timeout(Duration::from_hours(1))
        .min_publish_interval(Duration::from_millis(10))
        .max_array_length(100_000)
        .max_message_size(16 << 20)
        .max_chunk_count(2048);
    if let Some(folder) = certificate_dir {
        let own = Certificates::new(&std::path::absolute(folder)?);
        builder = builder
            .application_uri(own.prepare(&[])?)
            .certificate_path(own.own_certificate())
            .private_key_path(own.own_key())
            // Apart from the certificates of clients: a machine is not thereby trusted as a client.
            .pki_dir(own.folder.join("machines"));
    }
    builder.client().map_err(|faults| anyhow::anyhow!(faults.join("; ")))
}

fn choose(endpoints: Vec<EndpointDescription>, login: &Login) -> Result<EndpointDescription, String> {
    let policy = |endpoint: &EndpointDescription| SecurityPolicy::from_uri(endpoint.security_policy_uri.as_ref());
    let offered: Vec<_> = endpoints.iter().map(|it| format!("{:?} with {}", it.security_mode, policy(it))).collect();
    let secure = login.mode != MessageSecurityMode::None;
    let rank = |endpoint: &EndpointDescription| {
        let fits = endpoint.security_mode == login.mode && secure == (policy(endpoint) != SecurityPolicy::None);
        POLICIES.iter().position(|known| fits && *known == policy(endpoint))
    };
    let mut fitting: Vec<_> = endpoints.into_iter().filter(|endpoint| rank(endpoint).is_some()).collect();
    if fitting.is_empty() {
        return Err(format!(
            "no endpoint fits `security` in [machine.opcua]; the server offers {}",
            offered.join(", ")
        ));
    }
    fitting.sort_by_key(rank);
    let (token, refusal) = match login.user {
        Some(_) => (UserTokenType::UserName, "the server takes no user name and password"),
        None => (UserTokenType::Anonymous, "the server needs a `user` and `password` in [machine.opcua]"),
    };
    let endpoint = fitting.into_iter().find(|endpoint| endpoint.find_policy(token).is_some()).ok_or(refusal)?;
    if secure {
        let certificate = X509::from_byte_string(&endpoint.server_certificate);
        let shown = certificate.map_err(|_| "the server's certificate is unreadable")?.thumbprint().as_hex_string();
        if login.thumbprint.as_ref() != Some(&shown) {
            let why = if login.thumbprint.is_some() { "is not the configured one" } else { "is not trusted yet" };
            return Err(format!(
                "the server's certificate {why}; if the machine shows this thumbprint too, \
                 set server_certificate = '{shown}' in [machine.opcua]"
            ));
        }
    }
    Ok(endpoint)
}

fn explain(status: StatusCode, secure: bool, certificate_dir: &Path) -> String {
    match status {
        StatusCode::BadUserAccessDenied
        | StatusCode::BadIdentityTokenRejected
        | StatusCode::BadIdentityTokenInvalid => {
            format!("the server refused the login with {status}; check `user` and `password`")
        }
        _ if secure => {
            let own = Certificates::new(certificate_dir).own_certificate();
            format!("the server refused the session with {status}; does it trust {}?", own.display())
        }
        _ => format!("the server refused the session with {status}"),
    }
}

/// Runs the library's event loop until anything happens after which a change may have been missed.
async fn drive(events: SessionEventLoop<TcpConnector>, health: watch::Sender<Health>) {
    let mut events = std::pin::pin!(events.enter());
    let status = loop {
        let event = match events.next().await {
            Some(Ok(event)) => event,
            Some(Err(status)) => break status,
            None => break StatusCode::BadConnectionClosed,
        };
        match event {
            SessionPollResult::Reconnected(_) => health.send_modify(|health| health.connected = true),
            SessionPollResult::Subscription(SubscriptionActivity::Publish) => {
                // Nobody waits for this, so nobody is woken.
                health.send_if_modified(|health| {
                    health.published = Some(Instant::now());
                    false
                });
            }
            SessionPollResult::Subscription(SubscriptionActivity::PublishFailed(
                StatusCode::BadTooManyPublishRequests | StatusCode::BadNoSubscription,
            )) => {}
            SessionPollResult::ConnectionLost(status)
            | SessionPollResult::ReconnectFailed(status)
            | SessionPollResult::SessionActivity(SessionActivity::KeepAliveFailed(status))
            | SessionPollResult::Subscription(
                SubscriptionActivity::PublishFailed(status) | SubscriptionActivity::FatalFailure(status),
            ) => break status,
            _ => {}
        }
    };
    health.send_modify(|health| health.lost = Some(status));
}
