//! The front relay: admits clients, screens their frames, and relays them to the library's listener on loopback.
//!
//! The library has no connection limit, idle timeout or keep-alive, does not tell who a client is, and works
//! through RSA before it looks at the trust list. Frame headers travel in the clear, so all that can be done here.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use opcua::core::comms::security_header::AsymmetricSecurityHeader;
use opcua::crypto::{SecurityPolicy, X509};
use opcua::types::{
    BinaryDecodable, ContextOwned, DecodingOptions, NodeId, ObjectId, SimpleBinaryDecodable, StatusCode,
};
use packgate_protocols::net::{self, Connection, Listener};
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::replies::{Replies, STALL};
use crate::runtime::UnreadAnswers;
use crate::runtime::certificates::{self, Certificates};
use crate::runtime::logging::{rationed, shortened};

/// The security policies on offer, weakest first.
pub(super) const POLICIES: [SecurityPolicy; 3] =
    [SecurityPolicy::Basic256Sha256, SecurityPolicy::Aes128Sha256RsaOaep, SecurityPolicy::Aes256Sha256RsaPss];
/// How long a connection may last if it opens no channel, or only one for discovery.
pub(super) const HANDSHAKE: Duration = Duration::from_secs(20);
/// The largest frame, which is the receive buffer that the server announces.
pub(super) const MAX_FRAME: usize = 65_535;
/// A refused client usually tries again every few seconds; it is logged once in this time.
const LOG_AGAIN: Duration = Duration::from_secs(60);

/// The address of the client behind each secure channel.
pub(super) type Peers = Arc<Mutex<HashMap<u32, SocketAddr>>>;

pub(super) struct Relay {
    /// Where the library listens.
    pub inner: SocketAddr,
    pub certificates: Certificates,
    /// The command that trusts a certificate, up to its thumbprint.
    pub trust_command: String,
    pub allow_insecure: bool,
    pub idle_timeout: Duration,
    pub peers: Peers,
    pub unread: Arc<UnreadAnswers>,
    pub logged: Mutex<HashMap<String, Instant>>,
}

/// A status for the client and the reason in words.
type Refusal = (StatusCode, &'static str);

/// What is known of one connection.
#[derive(Default)]
struct Channel {
    /// The policy and certificate with which it was opened.
    opened: Option<(SecurityPolicy, Vec<u8>)>,
    /// The start of what the server has sent, up to the channel's id.
    replies: Vec<u8>,
}

impl Channel {
    /// An acknowledgement of 28 bytes comes first, and then the id in the header of the opening reply.
    const ID: std::ops::Range<usize> = 36..40;

    fn id(&self) -> Option<u32> {
        Some(u32::from_le_bytes(self.replies.get(Self::ID)?.try_into().ok()?))
    }
}

impl Relay {
    /// Serves until it is dropped, which closes every connection.
    pub(super) async fn serve(self, listener: Listener) {
        let relay = Arc::new(self);
        let mut clients = JoinSet::new();
        loop {
            tokio::select! {
                connection = listener.accept() => drop(clients.spawn(relay.clone().attend(connection))),
                Some(_) = clients.join_next() => {}
            }
        }
    }

    async fn attend(self: Arc<Self>, Connection { mut stream, peer, place: _place }: Connection) {
        let mut channel = Channel::default();
        let close = CancellationToken::new();
        let mut replies = Replies::new(self.unread.share(close.clone()));
        let relayed = async {
            let refusal = self.relay(&mut stream, peer, &mut channel, &mut replies).await?;
            replies.send_all(&mut stream).await?;
            io::Result::Ok(refusal)
        };
        let outcome = close.run_until_cancelled(relayed).await;
        drop(replies);
        if let Some(id) = channel.id() {
            self.peers.lock().remove(&id);
        }
        tracing::debug!(%peer, ?outcome, "an OPC UA connection ended");
        if let Some(Ok(Some((status, reason)))) = outcome {
            let mut frame = b"ERRF".to_vec();
            [16 + reason.len() as u32, status.bits(), reason.len() as u32].iter().for_each(|n| frame.put_u32_le(*n));
            frame.extend(reason.as_bytes());
            let _ = timeout(STALL, stream.write_all(&frame)).await;
        }
    }

    /// No further requests are read while a reply waits for the client.
    async fn relay(
        &self,
        client: &mut TcpStream,
        peer: SocketAddr,
        channel: &mut Channel,
        replies: &mut Replies,
    ) -> io::Result<Option<Refusal>> {
        let mut server = net::connect(&self.inner.to_string(), HANDSHAKE).await?;
        let mut requests = BytesMut::new();
        let mut received = BytesMut::new();
        let (mut from_client, mut to_client) = client.split();
        let mut deadline = Instant::now() + HANDSHAKE.min(self.idle_timeout);
        loop {
            requests.reserve(4096);
            if received.capacity() < 4096 {
                received.reserve(32 * 1024);
            }
            tokio::select! {
                read = timeout_at(deadline, from_client.read_buf(&mut requests)), if replies.is_empty() => {
                    let Ok(read) = read else { return Ok(Some((StatusCode::BadTimeout, "idle for too long"))) };
                    if read? == 0 {
                        return Ok(None);
                    }
                }
                sent = replies.send_some(&mut to_client), if !replies.is_empty() => sent?,
                read = server.read_buf(&mut received) => {
                    if read? == 0 {
                        return Ok(None);
                    }
                    if channel.id().is_none() {
                        channel.replies.extend(received.iter().take(Channel::ID.end));
                        self.peers.lock().extend(channel.id().map(|id| (id, peer)));
                    }
                    replies.push(received.split().freeze())?;
                }
            }
            while let Some(&[.., a, b, c, d]) = requests.first_chunk::<8>() {
                let length = u32::from_le_bytes([a, b, c, d]) as usize;
                if !(12..=MAX_FRAME).contains(&length) {
                    return Ok(Some((StatusCode::BadTcpMessageTooLarge, "a frame holds 12 to 65535 bytes")));
                }
                if requests.len() < length {
                    break;
                }
                let frame = requests.split_to(length);
                if let Err(refusal) = self.screen(&frame, peer, channel).await {
                    return Ok(Some(refusal));
                }
                if channel.opened.as_ref().is_some_and(|(policy, _)| self.may_hold_sessions(*policy)) {
                    deadline = Instant::now() + self.idle_timeout;
                }
                timeout(STALL, server.write_all(&frame)).await??;
            }
        }
    }

    fn may_hold_sessions(&self, policy: SecurityPolicy) -> bool {
        self.allow_insecure || policy != SecurityPolicy::None
    }

    async fn screen(&self, frame: &[u8], peer: SocketAddr, channel: &mut Channel) -> Result<(), Refusal> {
        match (&frame[..3], &channel.opened) {
            (b"HEL" | b"CLO", _) => Ok(()),
            (b"OPN", opened) => {
                let header = <AsymmetricSecurityHeader as SimpleBinaryDecodable>::decode(
                    &mut &frame[12..],
                    &DecodingOptions::default(),
                )
                .map_err(|_| (StatusCode::BadDecodingError, "unreadable security header"))?;
                let policy = SecurityPolicy::from_uri(header.security_policy_uri.as_ref());
                let security = (policy, header.sender_certificate.value.unwrap_or_default());
                if opened.as_ref().is_some_and(|first| *first != security) {
                    return Err((StatusCode::BadSecurityChecksFailed, "a channel keeps its policy and certificate"));
                }
                if policy != SecurityPolicy::None {
                    self.check_certificate(policy, &security.1, peer).await?;
                }
                channel.opened = Some(security);
                Ok(())
            }
            (b"MSG", Some((policy, _))) if self.may_hold_sessions(*policy) || is_discovery(frame) => Ok(()),
            (b"MSG", Some(_)) => {
                let reason = "only encrypted sessions are offered (opcua.allow_insecure)";
                Err(self.refuse(peer, StatusCode::BadSecurityPolicyRejected, reason))
            }
            _ => Err((StatusCode::BadTcpMessageTypeInvalid, "this is an OPC UA server")),
        }
    }

    async fn check_certificate(&self, policy: SecurityPolicy, der: &[u8], peer: SocketAddr) -> Result<(), Refusal> {
        let refuse = |status, reason| self.refuse(peer, status, reason);
        if !POLICIES.contains(&policy) {
            return Err(refuse(StatusCode::BadSecurityPolicyRejected, "its security policy is not offered"));
        }
        let certificate = X509::from_der(der)
            .map_err(|_| refuse(StatusCode::BadCertificateInvalid, "its certificate is not one X.509 certificate"))?;
        if !certificate.key_length().is_ok_and(|bits| policy.is_valid_keylength(bits)) {
            return Err(refuse(StatusCode::BadSecurityChecksFailed, "its key is not RSA of 2048 to 4096 bits"));
        }
        if certificate.is_time_valid(&chrono::Utc::now()).is_err() {
            return Err(refuse(StatusCode::BadCertificateTimeInvalid, "its certificate is not valid at this time"));
        }

        let store = self.certificates.clone();
        let presented = certificate.clone();
        let trusted = tokio::task::spawn_blocking(move || match store.is_trusted(&presented) {
            true => Ok(true),
            false => store.refuse(&presented).map(|()| false),
        });
        let trusted = trusted.await.map_err(anyhow::Error::from).flatten();
        if matches!(trusted, Ok(true)) {
            return Ok(());
        }
        let thumbprint = certificate.thumbprint().as_hex_string();
        self.log_once(thumbprint.clone(), || {
            let subject = certificate.subject_name();
            let names = certificates::alternative_names(&certificate).join(", ");
            let advice = match trusted {
                Ok(_) => format!("to trust it, run `{} {thumbprint}`", self.trust_command),
                Err(error) => format!("it cannot be kept: {:?}", format!("{error:#}")),
            };
            let subject = shortened(&subject);
            let names = shortened(&names);
            rationed!(warn, %peer, subject, names, "refused an unknown OPC UA client certificate; {advice}")
        });
        Err((StatusCode::BadCertificateUntrusted, "the certificate is not trusted; see the gateway's log"))
    }

    fn refuse(&self, peer: SocketAddr, status: StatusCode, reason: &'static str) -> Refusal {
        self.log_once(
            format!("{} {reason}", peer.ip()),
            || rationed!(warn, %peer, "refused an OPC UA client: {reason}"),
        );
        (status, reason)
    }

    /// `log` gives whether its line was within the ration, which so limits the keys too.
    fn log_once(&self, key: String, log: impl FnOnce() -> bool) {
        let mut logged = self.logged.lock();
        logged.retain(|_, when| when.elapsed() < LOG_AGAIN);
        if !logged.contains_key(&key) && log() {
            logged.insert(key, Instant::now());
        }
    }
}

/// Whether an unencrypted message asks for endpoints or servers, which every client may do.
fn is_discovery(frame: &[u8]) -> bool {
    // The request's type follows the message, token and sequence headers.
    let mut body = frame.get(24..).unwrap_or_default();
    NodeId::decode(&mut body, &ContextOwned::default().context()).is_ok_and(|request| {
        request == ObjectId::GetEndpointsRequest_Encoding_DefaultBinary
            || request == ObjectId::FindServersRequest_Encoding_DefaultBinary
            || request == ObjectId::FindServersOnNetworkRequest_Encoding_DefaultBinary
    })
}
