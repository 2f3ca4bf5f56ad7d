//! Opens sessions, and closes each one that is given up. A PLC has few, and keeps an unused one until it times out.
//!
//! Each session has a task that outlives its [`Session`], so it is closed even if an attempt to connect is dropped. One
//! that was lost with its channel is closed from the next connection.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use chrono::{DateTime, TimeDelta, Utc};
use opcua::types::{
    CreateSessionResponse, EndpointDescription, Identifier, MessageSecurityMode, NodeId, RequestHeader, StatusCode,
};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use super::channel::{Application, Channel};
use super::fault::Fault;
use super::login::{self, Credentials, SESSION_TIMEOUT, SessionKeys};
use super::settings::Login;
use super::{connect_timeout, endpoint, findings};
use crate::runtime::certificates::Certificates;
use crate::runtime::{Connecting, LinkError};

/// How long the reply to a CreateSession is still awaited when nobody wants the session any more.
const LATE_SESSION_WAIT: Duration = Duration::from_secs(5);
/// A token of this many bytes is random, and is not given out again after a restart.
const RANDOM_TOKEN_LENGTH: usize = 16;

/// The sessions of one machine, one after the other.
#[derive(Default)]
pub(super) struct Sessions {
    tasks: TaskTracker,
    /// The newest session, until the server has confirmed that it is closed.
    unclosed: Arc<Mutex<Option<Unclosed>>>,
    /// Whether the server has listed its endpoints when it was last asked.
    has_answered: AtomicBool,
}

struct Unclosed {
    keys: SessionKeys,
    /// When the server drops it anyway; `None` while it is in use.
    expires: Option<Instant>,
    /// The server's StartTime.
    server_started: Option<DateTime<Utc>>,
}

impl Unclosed {
    /// Whether its token cannot lead to the session of another client, even if the server has restarted.
    fn is_unmistakable(&self, credentials: &Credentials) -> bool {
        match &self.keys.token.identifier {
            // Only its owner can sign its nonce.
            _ if credentials.endpoint.is_secure() => true,
            Identifier::Guid(_) => true,
            Identifier::ByteString(bytes) => bytes.as_ref().len() >= RANDOM_TOKEN_LENGTH,
            Identifier::Numeric(_) | Identifier::String(_) => false,
        }
    }

    /// Moves it to a channel of its own, and closes it there. One attempt is made.
    async fn close(mut self, credentials: &Credentials, timeout: Duration) {
        let close = async {
            let channel = Channel::open(&credentials.application, &credentials.endpoint).await.ok()?;
            if credentials.activate(&channel, &mut self.keys, timeout).await.is_ok() {
                login::close(&channel, &self.keys.token, timeout).await;
            }
            channel.close(timeout).await;
            Some(())
        };
        let _ = tokio::time::timeout(timeout, close).await;
    }
}

/// An active session. Dropping it closes it.
pub(super) struct Session {
    pub channel: Arc<Channel>,
    /// How long the server keeps it without a request.
    pub timeout: Duration,
    token: NodeId,
    credentials: Arc<Credentials>,
    given_up: CancellationToken,
    _give_up_on_drop: DropGuard,
    /// An earlier session that can be closed only if the server has not restarted since.
    earlier: Option<Unclosed>,
    unclosed: Arc<Mutex<Option<Unclosed>>>,
    tasks: TaskTracker,
}

impl Session {
    pub(super) fn header(&self, timeout: Duration) -> RequestHeader {
        self.channel.header(&self.token, timeout)
    }

    /// Notes the server's StartTime, and closes the earlier session if that is still the same.
    pub(super) async fn server_started(&mut self, decoded: DateTime<Utc>, timeout: Duration) {
        // A server that does not know the time gives the same early one after each restart.
        let time = decoded.checked_add_signed(self.channel.clock_offset());
        let Some(time) = time.filter(|time| *time > DateTime::UNIX_EPOCH + TimeDelta::days(1)) else { return };
        if let Some(own) = self.unclosed.lock().as_mut() {
            own.server_started = Some(time);
        }
        let is_same = |earlier: DateTime<Utc>| (earlier - time).abs() < TimeDelta::milliseconds(1);
        if let Some(earlier) = self.earlier.take().filter(|earlier| earlier.server_started.is_some_and(is_same)) {
            earlier.close(&self.credentials, timeout).await;
        }
    }

    pub(super) async fn close(&self) {
        self.given_up.cancel();
        self.tasks.wait().await;
    }
}

impl Sessions {
    /// Waits until each session that was given up is closed, or cannot be.
    pub(super) async fn closed(&self) {
        self.tasks.close();
        self.tasks.wait().await;
    }

    pub(super) fn has_answered(&self) -> bool {
        self.has_answered.load(Ordering::Relaxed)
    }

    pub(super) async fn open(&self, login: &Login, context: &Connecting) -> Result<Session, LinkError> {
        self.closed().await;
        let failed = |reason: String| LinkError::connect(&context.address, reason);
        let timeout = connect_timeout(&context.machine.spec.timing);

        let folder = (login.mode != MessageSecurityMode::None).then(|| context.certificate_dir.clone());
        let application = tokio::task::spawn_blocking(move || Application::new(folder.as_deref(), timeout)).await;
        let application = application.map_err(anyhow::Error::from).flatten();
        let application = application.map_err(|error| failed(format!("{error:#}")))?;
        let endpoints = application.client.get_server_endpoints_from_url(context.address.as_str());
        let endpoints = match tokio::time::timeout(timeout, endpoints).await {
            Ok(reply) => reply.map_err(|error| error.status().to_string()),
            Err(_) => Err(format!("no session within {timeout:?}")),
        };
        self.has_answered.store(endpoints.is_ok(), Ordering::Relaxed);
        let credentials = endpoints.and_then(|endpoints| credentials(application, &endpoints, login, context));
        let credentials = Arc::new(credentials.map_err(failed)?);

        let mut earlier = self.unclosed.lock().take();
        earlier.take_if(|earlier| earlier.expires.is_none_or(|expires| expires < Instant::now()));
        if let Some(earlier) = earlier.take_if(|earlier| earlier.is_unmistakable(&credentials)) {
            earlier.close(&credentials, timeout).await;
        }

        let session = tokio::time::timeout(timeout, self.log_in(credentials.clone(), context)).await;
        let mut session = session.unwrap_or(Err(Fault::Silent(timeout))).map_err(|fault| {
            if fault.status() == StatusCode::BadTooManySessions {
                context.machine.report(findings::too_many_sessions());
            }
            failed(explain(&fault, credentials.endpoint.is_secure(), &context.certificate_dir))
        })?;
        context.machine.withdraw(findings::TOO_MANY_SESSIONS);
        session.earlier = earlier;
        Ok(session)
    }

    async fn log_in(&self, credentials: Arc<Credentials>, context: &Connecting) -> Result<Session, Fault> {
        let timing = context.machine.spec.timing;
        let channel = Channel::open(&credentials.application, &credentials.endpoint).await;
        let channel = Arc::new(channel.map_err(|error| Fault::Refused(error.status()))?);
        let given_up = CancellationToken::new();
        let give_up_on_drop = given_up.clone().drop_guard();
        let (created, creation) = oneshot::channel();
        let keeper = Keeper {
            channel: channel.clone(),
            credentials: credentials.clone(),
            given_up: given_up.clone(),
            unclosed: self.unclosed.clone(),
            create_timeout: connect_timeout(&timing),
            close_timeout: timing.timeout,
        };
        self.tasks.spawn(keeper.run(created));

        let (mut keys, timeout) = creation.await.unwrap_or(Err(Fault::Ended(StatusCode::BadUnexpectedError)))?;
        if credentials.lacks_certificate(&keys) && credentials.endpoint.plain_login_policy.is_some() {
            context.machine.revise(findings::no_certificate());
        }
        credentials.activate(&channel, &mut keys, connect_timeout(&timing)).await?;
        let token = keys.token.clone();
        *self.unclosed.lock() = Some(Unclosed { keys, expires: None, server_started: None });
        Ok(Session {
            channel,
            timeout,
            token,
            credentials,
            given_up,
            _give_up_on_drop: give_up_on_drop,
            earlier: None,
            unclosed: self.unclosed.clone(),
            tasks: self.tasks.clone(),
        })
    }
}

/// The task that creates a session, and closes it once it is given up.
struct Keeper {
    channel: Arc<Channel>,
    credentials: Arc<Credentials>,
    given_up: CancellationToken,
    unclosed: Arc<Mutex<Option<Unclosed>>>,
    create_timeout: Duration,
    close_timeout: Duration,
}

impl Keeper {
    async fn run(self, created: oneshot::Sender<Result<(SessionKeys, Duration), Fault>>) {
        let too_late = async {
            self.given_up.cancelled().await;
            tokio::time::sleep(LATE_SESSION_WAIT).await;
        };
        let creation = tokio::select! {
            creation = self.credentials.create(&self.channel, self.create_timeout + LATE_SESSION_WAIT) => creation,
            () = too_late => return,
        };
        match creation {
            Ok((reply, client_nonce)) => {
                let timeout = session_timeout(&reply);
                let _ = created.send(self.credentials.verify(&reply, &client_nonce).map(|keys| (keys, timeout)));
                self.given_up.cancelled().await;
                if let Some(unclosed) = self.unclosed.lock().as_mut() {
                    unclosed.expires = Some(Instant::now() + timeout);
                }
                if login::close(&self.channel, &reply.authentication_token, self.close_timeout).await {
                    self.unclosed.lock().take();
                }
            }
            Err(fault) => drop(created.send(Err(fault))),
        }
        self.channel.close(self.close_timeout).await;
    }
}

fn session_timeout(created: &CreateSessionResponse) -> Duration {
    let granted = Duration::try_from_secs_f64(created.revised_session_timeout / 1000.0);
    granted.ok().filter(|granted| !granted.is_zero()).unwrap_or(SESSION_TIMEOUT).min(Duration::from_hours(24))
}

/// Chooses one of the server's endpoints.
fn credentials(
    application: Application,
    endpoints: &[EndpointDescription],
    login: &Login,
    context: &Connecting,
) -> Result<Credentials, String> {
    let mut endpoint = endpoint::choose(endpoints, login)?;
    // Servers advertise names that only they can resolve, and no server may send us elsewhere.
    endpoint.description.endpoint_url = context.address.as_str().into();
    endpoint.findings.drain(..).for_each(|finding| context.machine.report(finding));
    Ok(Credentials { application, endpoint, user: login.user.clone() })
}

fn explain(fault: &Fault, is_secure: bool, certificate_dir: &Path) -> String {
    match (fault, fault.status()) {
        (Fault::Silent(timeout), _) => format!("no session within {timeout:?}"),
        (Fault::Garbage(what), _) => what.clone(),
        (
            _,
            status @ (StatusCode::BadUserAccessDenied
            | StatusCode::BadIdentityTokenRejected
            | StatusCode::BadIdentityTokenInvalid),
        ) => format!("the server refused the login with {status}; check `user` and `password`"),
        (_, status) if is_secure && status != StatusCode::BadTooManySessions => {
            let own = Certificates::new(certificate_dir).own_certificate();
            format!("the server refused the session with {status}; does it trust {}?", own.display())
        }
        (_, status) => format!("the server refused the session with {status}"),
    }
}
