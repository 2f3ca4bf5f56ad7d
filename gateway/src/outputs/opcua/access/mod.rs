//! Who gets in. A certificate opens a channel, and a login activates a session on it.

mod activation;
mod clients;
mod endpoints;
mod logins;
mod sessions;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub(super) use self::activation::{activate_session, close_session, create_session};
pub(super) use self::clients::Clients;
pub(super) use self::endpoints::{Identity, PRODUCT_URI, find_servers, get_endpoints};
pub(super) use self::logins::Login;
pub(super) use self::sessions::{Session, SessionId, Sessions};
use super::server::Server;

const SWEEP: Duration = Duration::from_secs(1);

/// The subscriptions of a session that has timed out live on, for another session to take over.
pub(super) async fn end_idle_sessions(server: Arc<Server>) {
    loop {
        tokio::time::sleep(SWEEP).await;
        let mut sessions = server.sessions.lock();
        for session in sessions.remove_ended(Instant::now()) {
            server.subscriptions.lock().close_session(session, false);
        }
    }
}
