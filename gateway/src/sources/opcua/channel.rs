//! One secure channel, on which every request ends in time. Replies are matched by the id of their request, so a late
//! one is dropped.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use chrono::TimeDelta;
use opcua::client::transport::{StreamConnector, TransportPollResult};
use opcua::client::{AsyncSecureChannel, Client, ClientBuilder};
use opcua::core::{RequestMessage, ResponseMessage};
use opcua::crypto::{PrivateKey, X509};
use opcua::types::{DateTime, Error, NodeId, RequestHeader, StatusCode};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::endpoint::Endpoint;
use super::fault::Fault;
use super::socket;
use crate::runtime::certificates::{Certificates, ChannelOpener};

pub(super) const MAX_ARRAY_LENGTH: usize = 100_000;
const MAX_MESSAGE_SIZE: usize = 16 << 20;

/// The gateway as a client.
pub(super) struct Application {
    pub client: Client,
    pub uri: String,
    /// Only with security.
    pub keys: Option<(X509, PrivateKey)>,
}

impl Application {
    /// With the gateway's certificate from `certificate_dir`, which is made if need be, or else with none. Blocks.
    pub(super) fn new(certificate_dir: Option<&Path>, connect_timeout: Duration) -> anyhow::Result<Self> {
        let mut uri = "urn:packgate".to_owned();
        let mut builder = ClientBuilder::new()
            .application_name("packgate")
            // Nothing can be made under this path, which keeps the library from making folders that nobody needs.
            .pki_dir("/dev/null")
            // The clocks of machines are often wrong.
            .ignore_clock_skew(true)
            .session_retry_limit(0)
            .channel_lifetime(3_600_000)
            .request_timeout(connect_timeout)
            .max_array_length(MAX_ARRAY_LENGTH)
            // A value that cannot be decoded ends the channel, so a long one is left to be refused alone.
            .max_string_length(MAX_MESSAGE_SIZE)
            .max_byte_string_length(MAX_MESSAGE_SIZE)
            .max_message_size(MAX_MESSAGE_SIZE)
            .max_chunk_count(2048);
        if let Some(folder) = certificate_dir {
            let own = Certificates::new(&std::path::absolute(folder)?);
            uri = own.prepare(&[])?;
            builder = builder
                .certificate_path(own.own_leaf()?)
                .private_key_path(own.own_key())
                // Apart from the certificates of clients: a machine is not thereby trusted as a client.
                .pki_dir(own.folder.join("machines"));
        }
        let client = builder.application_uri(&uri).client().map_err(|faults| anyhow::anyhow!(faults.join("; ")))?;
        let mut keys = None;
        if certificate_dir.is_some() {
            let store = client.certificate_store().read();
            let certificate = store.read_own_cert().map_err(anyhow::Error::msg)?;
            keys = Some((certificate, store.read_own_pkey().map_err(anyhow::Error::msg)?));
        }
        Ok(Self { client, uri, keys })
    }
}

pub(super) struct Channel {
    inner: AsyncSecureChannel,
    /// Why it has ended.
    end: watch::Receiver<Option<StatusCode>>,
    _transport: AbortOnDropHandle<()>,
}

impl Channel {
    /// Does not limit its own time.
    pub(super) async fn open(application: &Application, endpoint: &Endpoint) -> Result<Self, Error> {
        let client = &application.client;
        let builder = client.session_builder().connect_to_endpoint_directly(endpoint.description.clone())?;
        let inner = builder.build_channel(client.certificate_store().clone())?;
        let opener = match (&application.keys, &endpoint.certificate) {
            (Some((_, own_key)), Some(certificate)) => Some(Arc::new(ChannelOpener {
                policy: endpoint.policy,
                peer_certificate: certificate.clone(),
                own_key: own_key.clone(),
            })),
            _ => None,
        };
        let connect = move |url, options| socket::connect(url, options, opener.clone());
        let connector = StreamConnector::new(connect, endpoint.description.endpoint_url.to_string());
        let mut transport = inner.connect_no_retry(&connector).await?;
        let (ended, end) = watch::channel(None);
        let run = async move {
            loop {
                if let TransportPollResult::Closed(status) = transport.poll().await {
                    ended.send_replace(Some(status));
                    return;
                }
            }
        };
        Ok(Self { inner, end, _transport: AbortOnDropHandle::new(tokio::spawn(run)) })
    }

    /// How far the server's clock is ahead. The library takes this off each time that it decodes.
    pub(super) fn clock_offset(&self) -> TimeDelta {
        self.inner.encoding_context().read().options().client_offset
    }

    /// For a request in the session with this `token`, whose reply may take `timeout`.
    pub(super) fn header(&self, token: &NodeId, timeout: Duration) -> RequestHeader {
        RequestHeader {
            authentication_token: token.clone(),
            timestamp: DateTime::now_with_offset(self.clock_offset()),
            request_handle: self.inner.request_handle(),
            timeout_hint: timeout.as_millis().try_into().unwrap_or(u32::MAX),
            ..Default::default()
        }
    }

    /// Sends a request once, and waits for as long as its header says.
    pub(super) async fn send(&self, request: impl Into<RequestMessage>) -> Result<ResponseMessage, Fault> {
        let request = request.into();
        let timeout = Duration::from_millis(request.request_header().timeout_hint.into());
        let reply = tokio::select! {
            biased;
            reply = self.inner.send(request, timeout) => reply,
            fault = self.lost() => return Err(fault),
            () = tokio::time::sleep(timeout) => return Err(Fault::Silent(timeout)),
        };
        let reply = reply.map_err(|error| match (self.has_ended(), error.status()) {
            (Some(fault), _) => fault,
            (None, StatusCode::BadTimeout) => Fault::Silent(timeout),
            (None, status) => Fault::of(status),
        })?;
        let status = reply.response_header().service_result;
        if status.is_bad() { Err(Fault::of(status)) } else { Ok(reply) }
    }

    pub(super) fn has_ended(&self) -> Option<Fault> {
        self.end.borrow().map(Fault::Ended)
    }

    /// Ends when the channel does. Cancel-safe.
    pub(super) async fn lost(&self) -> Fault {
        let mut end = self.end.clone();
        let status = end.wait_for(Option::is_some).await.ok().and_then(|status| *status);
        Fault::Ended(status.unwrap_or(StatusCode::BadUnexpectedError))
    }

    pub(super) async fn close(&self, timeout: Duration) {
        let close = async {
            self.inner.close_channel().await;
            self.lost().await
        };
        let _ = tokio::time::timeout(timeout, close).await;
    }
}
