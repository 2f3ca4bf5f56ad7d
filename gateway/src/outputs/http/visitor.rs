//! Who is asking: programs say so with HTTP Basic, the page with a session cookie.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::App;
use super::error::ApiError;
use crate::auth::{self, Role, User};
use crate::control::{Caller, Via};

/// For each user; a further login ends the session that was used least recently.
const MAX_SESSIONS: usize = 256;
const IDLE_SESSION: Duration = Duration::from_hours(12);
const WRONG_LOGIN: &str = "the user name or the password is wrong";

#[derive(Clone)]
pub struct Visitor {
    peer: IpAddr,
    pub user: Option<String>,
    pub role: Option<Role>,
    /// Why it may not look.
    unwelcome: Option<&'static str>,
}

impl Visitor {
    pub fn may_view(&self) -> bool {
        self.unwelcome.is_none()
    }

    pub fn require_view(&self) -> Result<(), ApiError> {
        self.unwelcome.map_or(Ok(()), |reason| Err(ApiError::new(StatusCode::UNAUTHORIZED, reason)))
    }

    pub fn caller(&self) -> Caller {
        let permitted = self.role == Some(Role::Operator);
        Caller { via: Via::Http, user: self.user.clone(), origin: self.peer.to_string(), permitted }
    }
}

struct Session {
    /// As configured at the login: a new password ends the session.
    user: User,
    used: Instant,
}

pub struct Sessions {
    open: Mutex<HashMap<String, Session>>,
    /// Holds the port, since browsers send a cookie to every port of a host.
    cookie: String,
    secure: bool,
}

impl Sessions {
    pub fn new(port: u16, secure: bool) -> Self {
        Self { open: Mutex::default(), cookie: format!("packgate-{port}"), secure }
    }

    fn token<'a>(&self, headers: &'a HeaderMap) -> Option<&'a str> {
        let lines = headers.get_all(header::COOKIE).into_iter().filter_map(|line| line.to_str().ok());
        lines
            .flat_map(|line| line.split(';'))
            .find_map(|pair| pair.trim().strip_prefix(&self.cookie)?.strip_prefix('='))
    }

    fn set_cookie(&self, token: &str) -> [(header::HeaderName, String); 1] {
        let secure = if self.secure { "; Secure" } else { "" };
        let expiry = if token.is_empty() { "; Max-Age=0" } else { "" };
        [(header::SET_COOKIE, format!("{}={token}; Path=/; HttpOnly; SameSite=Strict{secure}{expiry}", self.cookie))]
    }

    fn begin(&self, user: User) -> String {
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

    /// The session's user, with the role that `users` gives it now.
    fn resume(&self, headers: &HeaderMap, users: &[User]) -> Option<(String, Role)> {
        let mut open = self.open.lock();
        let session = open.get_mut(self.token(headers)?).filter(|session| session.used.elapsed() < IDLE_SESSION)?;
        let same = |user: &&User| user.name == session.user.name && user.password_hash == session.user.password_hash;
        let user = users.iter().find(same)?;
        session.used = Instant::now();
        Some((user.name.clone(), user.role))
    }
}

/// Other schemes are not for the gateway: a proxy in front of it may pass its own token on.
fn basic_credentials(headers: &HeaderMap) -> Option<&str> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("basic").then_some(encoded.trim())
}

async fn basic_login(app: &App, encoded: &str, peer: IpAddr) -> Option<(String, Role)> {
    let decoded = STANDARD.decode(encoded).ok()?;
    // Some clients encode in ISO-8859-1.
    let decoded =
        String::from_utf8(decoded).unwrap_or_else(|error| error.into_bytes().into_iter().map(char::from).collect());
    let (name, password) = decoded.split_once(':')?;
    Some((name.to_owned(), app.context.plant.login(name, password, Some(peer)).await?))
}

/// Gives each request its [`Visitor`].
pub async fn identify(
    State(app): State<App>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    mut request: Request,
    next: Next,
) -> Response {
    let (peer, config, headers) = (peer.ip(), app.context.plant.config(), request.headers());
    let login = match basic_credentials(headers) {
        Some(encoded) => basic_login(&app, encoded, peer).await.ok_or(Some(WRONG_LOGIN)),
        None => app.sessions.resume(headers, &config.users).ok_or(None),
    };
    let visitor = match login {
        Ok((user, role)) => Visitor { peer, user: Some(user), role: Some(role), unwelcome: None },
        Err(None) if config.demo => Visitor { peer, user: None, role: Some(Role::Operator), unwelcome: None },
        Err(wrong) => {
            let unwelcome = wrong.or(app.settings.login_to_view.then_some("this needs a login"));
            Visitor { peer, user: None, role: None, unwelcome }
        }
    };
    // The page has its own login form, and a challenge would make the browser open another.
    let challenge = !headers.contains_key("x-requested-with");
    request.extensions_mut().insert(visitor);
    let mut response = next.run(request).await;
    if challenge && response.status() == StatusCode::UNAUTHORIZED {
        let basic = HeaderValue::from_static("Basic realm=\"packgate\", charset=\"UTF-8\"");
        response.headers_mut().insert(header::WWW_AUTHENTICATE, basic);
    }
    response
}

pub async fn require_view(
    Extension(visitor): Extension<Visitor>,
    request: Request,
    next: Next,
) -> Result<Response, ApiError> {
    visitor.require_view()?;
    Ok(next.run(request).await)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Credentials {
    user: String,
    password: String,
}

pub async fn log_in(
    State(app): State<App>,
    Extension(visitor): Extension<Visitor>,
    body: Bytes,
) -> Result<impl IntoResponse, ApiError> {
    let given: Credentials = serde_json::from_slice(&body).map_err(ApiError::bad_request)?;
    let plant = &app.context.plant;
    let user = plant.config().users.iter().find(|user| user.name == given.user).cloned();
    let role = plant.login(&given.user, &given.password, Some(visitor.peer)).await;
    let user = role.and(user).ok_or_else(|| ApiError::new(StatusCode::UNAUTHORIZED, WRONG_LOGIN))?;
    Ok((app.sessions.set_cookie(&app.sessions.begin(user)), Json(json!({ "user": given.user, "role": role }))))
}

pub async fn log_out(State(app): State<App>, headers: HeaderMap) -> impl IntoResponse {
    if let Some(token) = app.sessions.token(&headers) {
        app.sessions.open.lock().remove(token);
    }
    (StatusCode::NO_CONTENT, app.sessions.set_cookie(""))
}
