//! Checks a client's certificate before the private key decrypts anything, and logs whom it refuses.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use opcua::core::comms::security_header::AsymmetricSecurityHeader;
use opcua::crypto::{SecurityPolicy, X509};
use opcua::types::StatusCode;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use crate::outputs::opcua::server::Server;
use crate::outputs::opcua::transport::End;
use crate::runtime::certificates::{self, Certificates, Chain, ChannelOpener, Distrust, Trust};
use crate::runtime::logging::{rationed, shortened};

/// A refused client usually tries again every few seconds; it is logged once in this time.
const LOG_AGAIN: Duration = Duration::from_secs(60);
/// So many certificates are checked at once.
const CHECKS_AT_ONCE: usize = 2;

pub(crate) struct Clients {
    certificates: Certificates,
    /// The command that trusts a certificate, up to its thumbprint.
    trust_command: String,
    turns: Arc<Semaphore>,
    logged: Mutex<HashMap<String, Instant>>,
}

impl Clients {
    pub(crate) fn new(certificates: Certificates, config: &Path) -> Self {
        let path = std::path::absolute(config).unwrap_or_else(|_| config.to_owned()).display().to_string();
        let is_plain = path.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
        let path = if is_plain { path } else { format!("'{}'", path.replace('\'', r"'\''")) };
        let turns = Arc::new(Semaphore::new(CHECKS_AT_ONCE));
        Self { certificates, trust_command: format!("packgate trust {path}"), turns, logged: Mutex::default() }
    }

    /// Blocks.
    pub(super) fn check(&self, chain: &Chain, policy: SecurityPolicy, peer: SocketAddr) -> Result<Trust, End> {
        let leaf = &chain.leaf;
        if !leaf.key_length().is_ok_and(|bits| policy.is_valid_keylength(bits)) {
            return Err(self.refuse(
                peer,
                StatusCode::BadSecurityChecksFailed,
                "its key is not RSA of 2048 to 4096 bits",
            ));
        }
        let now = SystemTime::now();
        if leaf.is_time_valid(&now.into()).is_err() {
            let reason = "its certificate is not valid at this time";
            return Err(self.refuse(peer, StatusCode::BadCertificateTimeInvalid, reason));
        }
        let trust = self.certificates.judge(chain, now).map_err(|distrust| self.distrusted(leaf, distrust, peer))?;
        if trust == Trust::ByAuthority {
            // It is kept only to be listed, so a full disk must not keep the client out.
            let _ = self.certificates.note_admitted(leaf);
        }
        Ok(trust)
    }

    fn distrusted(&self, leaf: &X509, distrust: Distrust, peer: SocketAddr) -> End {
        let thumbprint = leaf.thumbprint().as_hex_string();
        let offer = || match self.certificates.note_refused(leaf) {
            Ok(()) => format!("to trust it, run `{} {thumbprint}`", self.trust_command),
            Err(error) => format!("it cannot be kept: {:?}", format!("{error:#}")),
        };
        let (status, what, advice) = match distrust {
            Distrust::Unknown => (StatusCode::BadCertificateUntrusted, "an unknown", offer()),
            Distrust::BrokenPath(fault) => {
                let advice =
                    format!("its authority is trusted, but the path to that has the fault {fault:?}; {}", offer());
                (StatusCode::BadCertificateUntrusted, "an unknown", advice)
            }
            Distrust::Revoked => (StatusCode::BadCertificateRevoked, "a revoked", "the client needs a new one".into()),
            Distrust::IssuerRevoked => {
                (StatusCode::BadCertificateIssuerRevoked, "an", "the authority that issued it is revoked".into())
            }
            Distrust::IssuerExpired => {
                (StatusCode::BadCertificateIssuerTimeInvalid, "an", "its authority is not valid at this time".into())
            }
            Distrust::ListUnreadable(fault) => {
                (StatusCode::BadCertificateRevocationUnknown, "an", format!("it may be revoked, since {fault:?}"))
            }
        };
        self.log_once(format!("{thumbprint} {status}"), || {
            let subject = leaf.subject_name();
            let names = certificates::alternative_names(leaf).join(", ");
            let (subject, names) = (shortened(&subject), shortened(&names));
            rationed!(warn, %peer, subject, names, "refused {what} OPC UA client certificate; {advice}")
        });
        End::Refused(status, "the certificate is not trusted; see the gateway's log")
    }

    pub(crate) fn refuse(&self, peer: SocketAddr, status: StatusCode, reason: &'static str) -> End {
        self.log_refusal(peer, reason);
        End::Refused(status, reason)
    }

    pub(super) fn log_refusal(&self, peer: SocketAddr, reason: &'static str) {
        self.log_once(
            format!("{} {reason}", peer.ip()),
            || rationed!(warn, %peer, "refused an OPC UA client: {reason}"),
        );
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

impl Server {
    /// Runs work with files or with the private key, off the threads that serve other clients.
    pub(super) async fn in_turn<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> Option<T> {
        let server = self.clone();
        // It waits in a task of its own, since a turn that is given to a request which nobody polls would be lost to all.
        let task = tokio::spawn(async move {
            let turn = server.clients.turns.clone().acquire_owned().await.ok()?;
            let held = move || {
                let _turn = turn;
                work(&server)
            };
            tokio::task::spawn_blocking(held).await.ok()
        });
        AbortOnDropHandle::new(task).await.ok()?
    }

    /// Checks the sender of a frame that opens or renews a secure channel, and returns it without its security.
    pub(crate) async fn open_secured(
        self: &Arc<Self>,
        frame: Bytes,
        header: AsymmetricSecurityHeader,
        chain: Option<Chain>,
        peer: SocketAddr,
    ) -> Result<Bytes, End> {
        let open = move |server: &Self| {
            let refuse = |status, reason| server.clients.refuse(peer, status, reason);
            let policy = SecurityPolicy::from_uri(header.security_policy_uri.as_ref());
            if !server.offers(policy) {
                return Err(refuse(StatusCode::BadSecurityPolicyRejected, "its security policy is not offered"));
            }
            let chain =
                chain.ok_or_else(|| refuse(StatusCode::BadCertificateInvalid, "it has no X.509 certificate"))?;
            server.clients.check(&chain, policy, peer)?;
            if header.receiver_certificate_thumbprint != server.identity.chain.leaf.thumbprint().as_byte_string() {
                return Err(refuse(
                    StatusCode::BadSecurityChecksFailed,
                    "it expects another certificate of this server",
                ));
            }
            let opener = ChannelOpener { policy, peer_certificate: chain.leaf, own_key: server.identity.key.clone() };
            // One reason for every fault, so that it tells nothing about the decrypted bytes.
            let plain = opener.open(&frame);
            plain.map(Bytes::from).map_err(|_| refuse(StatusCode::BadSecurityChecksFailed, "its signature is wrong"))
        };
        self.in_turn(open).await.unwrap_or(Err(End::Closed))
    }
}
