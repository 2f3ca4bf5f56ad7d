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
use packgate_engine::Caller;
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::App;
use super::error::ApiError;
use super::server::Arrived;
use crate::runtime::auth::{self, Role, User};
use crate::runtime::{Config, Requester};

/// For each user; a further login ends the session that was used least recently.
const MAX_SESSIONS: usize = 256;
const IDLE_SESSION: Duration = Duration::from_hours(12);
const WRONG_LOGIN: &str = "the user name or the password is wrong";

#[derive(Clone)]
pub(super) struct Visitor {
    peer: IpAddr,
    arrived: Instant,
    login: Option<Login>,
    pub user: Option<String>,
    pub role: Option<Role>,
    /// Why it may not look.
    view_refusal: Option<&'static str>,
}

impl Visitor {
    pub(super) fn may_view(&self) -> bool {
        self.view_refusal.is_none()
    }

    pub(super) fn require_view(&self) -> Result<(), ApiError> {
        self.view_refusal.map_or(Ok(()), |reason| Err(ApiError::new(StatusCode::UNAUTHORIZED, reason)))
    }

    /// It keeps its rights for as long as its login holds.
    pub(super) fn requester(&self, app: &App) -> Requester {
        let caller = Caller { via: "http", user: self.user.clone(), origin: self.peer.to_string() };
        let login = self.login.clone();
        let sessions = app.sessions.clone();
        let was_operator = self.role == Some(Role::Operator);
        Requester::by_login(caller, self.arrived, move |config| {
            let holds = |Login { user, session }: &Login| {
                let is_open = session.as_ref().is_none_or(|token| sessions.open.lock().contains_key(token));
                is_open && user.role_in(config) == Some(Role::Operator)
            };
            was_operator && login.as_ref().is_none_or(holds)
        })
    }
}

#[derive(Clone)]
struct Login {
    /// As configured when the password was checked.
    user: User,
    /// The cookie's token, unless the request itself held the password.
    session: Option<String>,
}

struct Session {
    /// As configured at the login: a new password ends the session.
    user: User,
    used: Instant,
}

pub(super) struct Sessions {
    open: Mutex<HashMap<String, Session>>,
    /// Holds the port, since browsers send a cookie to every port of a host.
    cookie: String,
    secure: bool,
}

impl Sessions {
    pub(super) fn new(port: u16, secure: bool) -> Self {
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

    fn resume(&self, headers: &HeaderMap, config: &Config) -> Option<Login> {
        let token = self.token(headers)?;
        let mut open = self.open.lock();
        let session = open.get_mut(token).filter(|session| session.used.elapsed() < IDLE_SESSION)?;
        session.user.role_in(config)?;
        session.used = Instant::now();
        Some(Login { user: session.user.clone(), session: Some(token.to_owned()) })
    }
}

/// Other schemes are not for the gateway: a proxy in front of it may pass its own token on.
fn basic_credentials(headers: &HeaderMap) -> Option<&str> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("basic").then_some(encoded.trim())
}

async fn basic_login(app: &App, encoded: &str, peer: IpAddr) -> Option<Login> {
    let decoded = STANDARD.decode(encoded).ok()?;
    // Some clients encode in ISO-8859-1.
    let decoded =
        String::from_utf8(decoded).unwrap_or_else(|error| error.into_bytes().into_iter().map(char::from).collect());
    let (name, password) = decoded.split_once(':')?;
    Some(Login { user: app.context.plant.login(name, password, Some(peer)).await?, session: None })
}

/// Gives each request its [`Visitor`].
pub(super) async fn identify(
    State(app): State<App>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Extension(Arrived(arrived)): Extension<Arrived>,
    mut request: Request,
    next: Next,
) -> Response {
    let peer = peer.ip();
    let headers = request.headers();
    let login = match basic_credentials(headers) {
        Some(encoded) => basic_login(&app, encoded, peer).await.ok_or(Some(WRONG_LOGIN)),
        None => app.sessions.resume(headers, &app.context.plant.config()).ok_or(None),
    };
    let config = app.context.plant.config();
    let stranger = Visitor { peer, arrived, login: None, user: None, role: None, view_refusal: None };
    let visitor = match login.and_then(|login| Ok((login.user.role_in(&config).ok_or(Some(WRONG_LOGIN))?, login))) {
        Ok((role, login)) => {
            Visitor { user: Some(login.user.name.clone()), role: Some(role), login: Some(login), ..stranger }
        }
        Err(None) if config.demo => Visitor { role: Some(Role::Operator), ..stranger },
        Err(wrong) => {
            Visitor { view_refusal: wrong.or(app.settings.login_to_view.then_some("this needs a login")), ..stranger }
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

pub(super) async fn require_view(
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

pub(super) async fn log_in(
    State(app): State<App>,
    Extension(visitor): Extension<Visitor>,
    body: Bytes,
) -> Result<impl IntoResponse, ApiError> {
    let given: Credentials = serde_json::from_slice(&body).map_err(ApiError::bad_request)?;
    let user = app.context.plant.login(&given.user, &given.password, Some(visitor.peer)).await;
    let user = user.ok_or_else(|| ApiError::new(StatusCode::UNAUTHORIZED, WRONG_LOGIN))?;
    let role = user.role;
    Ok((app.sessions.set_cookie(&app.sessions.begin(user)), Json(json!({ "user": given.user, "role": role }))))
}

pub(super) async fn log_out(State(app): State<App>, headers: HeaderMap) -> impl IntoResponse {
    if let Some(token) = app.sessions.token(&headers) {
        app.sessions.open.lock().remove(token);
    }
    (StatusCode::NO_CONTENT, app.sessions.set_cookie(""))
}
