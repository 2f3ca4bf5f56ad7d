//! The logins of the page, each known by the token in its cookie.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use axum::http::{HeaderMap, header};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use parking_lot::Mutex;

use crate::runtime::Config;
use crate::runtime::auth::{self, User};

/// For each user; a further login ends the session that was used least recently.
const MAX_SESSIONS: usize = 256;
const IDLE_SESSION: Duration = Duration::from_hours(12);
/// The token of no session. A browser cannot be made to forget a password, so its cookie says to ignore that.
pub(super) const LOGGED_OUT: &str = "logged-out";
/// Longer than a request waits.
const LOGOUT_KEPT: Duration = Duration::from_hours(1);

struct Session {
    /// As configured at the login: a new password ends the session.
    user: User,
    used: Instant,
}

pub(super) struct Sessions {
    open: Mutex<HashMap<String, Session>>,
    /// When a browser that sends HTTP Basic has last logged out, by its user and address.
    basic_logouts: Mutex<HashMap<(String, IpAddr), Instant>>,
    /// Holds the port, since browsers send a cookie to every port of a host.
    cookie: String,
    secure: bool,
}

impl Sessions {
    pub(super) fn new(port: u16, secure: bool) -> Self {
        Self { open: Mutex::default(), basic_logouts: Mutex::default(), cookie: format!("packgate-{port}"), secure }
    }

    pub(super) fn token<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        let lines = headers.get_all(header::COOKIE).into_iter().filter_map(|line| line.to_str().ok());
        lines
            .flat_map(|line| line.split(';'))
            .find_map(|pair| pair.trim().strip_prefix(&self.cookie)?.strip_prefix('='))
    }

    pub(super) fn set_cookie(&self, token: &str) -> [(header::HeaderName, String); 1] {
        let secure = if self.secure { "; Secure" } else { "" };
        [(header::SET_COOKIE, format!("{}={token}; Path=/; HttpOnly; SameSite=Strict{secure}", self.cookie))]
    }

    /// Returns the token.
    pub(super) fn begin(&self, user: User) -> String {
        let mut open = self.open.lock();
        open.retain(|_, session| session.used.elapsed() < IDLE_SESSION);
        let own = || open.iter().filter(|(_, session)| session.user.name == user.name);
        let oldest = own().min_by_key(|(_, session)| session.used).map(|(token, _)| token.clone());
        if let Some(oldest) = oldest.filter(|_| own().count() >= MAX_SESSIONS) {
            open.remove(&oldest);
        }
        let token = URL_SAFE_NO_PAD.encode(auth::random::<32>());
        open.insert(token.clone(), Session { user, used: Instant::now() });
        token
    }

    pub(super) fn resume(&self, token: &str, config: &Config) -> Option<User> {
        let mut open = self.open.lock();
        let session = open.get_mut(token).filter(|session| session.used.elapsed() < IDLE_SESSION)?;
        session.user.role_in(config)?;
        session.used = Instant::now();
        Some(session.user.clone())
    }

    pub(super) fn is_open(&self, token: &str) -> bool {
        self.open.lock().contains_key(token)
    }

    pub(super) fn end(&self, token: &str) {
        self.open.lock().remove(token);
    }

    pub(super) fn note_basic_logout(&self, user: &User, peer: IpAddr) {
        let mut logouts = self.basic_logouts.lock();
        logouts.retain(|_, time| time.elapsed() < LOGOUT_KEPT);
        logouts.insert((user.name.clone(), peer), Instant::now());
    }

    pub(super) fn has_basic_logout_since(&self, user: &User, peer: IpAddr, since: Instant) -> bool {
        self.basic_logouts.lock().get(&(user.name.clone(), peer)).is_some_and(|time| *time >= since)
    }
}
