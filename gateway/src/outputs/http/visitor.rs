//! Who is asking: programs say so with HTTP Basic, the page with a session cookie.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use axum::body::Bytes;
use axum::extract::{ConnectInfo, Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use packgate_engine::Caller;
use serde::Deserialize;
use serde_json::json;

use super::App;
use super::error::ApiError;
use super::server::Arrival;
use super::sessions::LOGGED_OUT;
use crate::runtime::auth::{Role, User};
use crate::runtime::{Origin, Requester};

const WRONG_LOGIN: &str = "the user name or the password is wrong";
/// A browser sends at least one of these, whether the page asks, a link is followed or an address is typed.
const BROWSER_HEADERS: [&str; 5] =
    ["x-requested-with", "sec-fetch-site", "origin", "referer", "upgrade-insecure-requests"];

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
        let Self { peer, arrived, .. } = *self;
        Requester::by_login(caller, arrived, move |config| {
            let holds = |Login { user, proof }: &Login| {
                let is_open = match proof {
                    Proof::Session(token) => sessions.is_open(token),
                    Proof::BasicFromBrowser => !sessions.has_basic_logout_since(user, peer, arrived),
                    Proof::Basic => true,
                };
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
    proof: Proof,
}

#[derive(Clone)]
enum Proof {
    /// The cookie's token.
    Session(String),
    Basic,
    /// What was once typed into the browser's own login box.
    BasicFromBrowser,
}

/// Other schemes are not for the gateway: a proxy in front of it may pass its own token on.
fn basic_credentials(headers: &HeaderMap) -> Option<&str> {
    let (scheme, encoded) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("basic").then_some(encoded.trim())
}

async fn basic_login(app: &App, encoded: &str, origin: Origin) -> Option<User> {
    let decoded = STANDARD.decode(encoded).ok()?;
    // Some clients encode in ISO-8859-1.
    let decoded =
        String::from_utf8(decoded).unwrap_or_else(|error| error.into_bytes().into_iter().map(char::from).collect());
    let (name, password) = decoded.split_once(':')?;
    app.context.plant.login(name, password, origin).await
}

fn session_login(app: &App, token: &str) -> Option<Login> {
    let user = app.sessions.resume(token, &app.context.plant.config())?;
    Some(Login { user, proof: Proof::Session(token.to_owned()) })
}

/// Gives each request its [`Visitor`].
pub(super) async fn identify(
    State(app): State<App>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Extension(Arrival { time: arrived, is_stop }): Extension<Arrival>,
    mut request: Request,
    next: Next,
) -> Response {
    let peer = peer.ip();
    let headers = request.headers();
    let token = app.sessions.token(headers);
    let is_browser = BROWSER_HEADERS.iter().any(|name| headers.contains_key(*name));
    // Once a browser has logged in or out on the page, a password that it still sends by itself counts for nothing.
    let takes_basic = !is_browser || token.is_none();
    let login = match basic_credentials(headers).filter(|_| takes_basic) {
        Some(encoded) => {
            let origin = if is_stop { Origin::StopFrom(peer) } else { Origin::Address(peer) };
            let proof = if is_browser { Proof::BasicFromBrowser } else { Proof::Basic };
            basic_login(&app, encoded, origin).await.map(|user| Login { user, proof }).ok_or(Some(WRONG_LOGIN))
        }
        None => token.and_then(|token| session_login(&app, token)).ok_or(None),
    };
    let config = app.context.plant.config();
    let stranger = Visitor { peer, arrived, login: None, user: None, role: None, view_refusal: None };
    let visitor = match login.and_then(|login| Ok((login.user.role_in(&config).ok_or(Some(WRONG_LOGIN))?, login))) {
        Ok((role, login)) => {
            Visitor { user: Some(login.user.name.clone()), role: Some(role), login: Some(login), ..stranger }
        }
        Err(None) if config.demo => Visitor { role: Some(Role::Operator), ..stranger },
        Err(wrong) => {
            let missing = if takes_basic { "this needs a login" } else { "this needs a login on the gateway's page" };
            Visitor { view_refusal: wrong.or(app.settings.login_to_view.then_some(missing)), ..stranger }
        }
    };
    // The page has its own login form, and a challenge would make the browser open another.
    let challenge = takes_basic && !headers.contains_key("x-requested-with");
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
    let user = app.context.plant.login(&given.user, &given.password, Origin::Address(visitor.peer)).await;
    let user = user.ok_or_else(|| ApiError::new(StatusCode::UNAUTHORIZED, WRONG_LOGIN))?;
    let role = user.role;
    Ok((app.sessions.set_cookie(&app.sessions.begin(user)), Json(json!({ "user": given.user, "role": role }))))
}

pub(super) async fn log_out(
    State(app): State<App>,
    Extension(visitor): Extension<Visitor>,
    headers: HeaderMap,
) -> impl IntoResponse {
    if let Some(token) = app.sessions.token(&headers) {
        app.sessions.end(token);
    }
    if let Some(Login { user, proof: Proof::BasicFromBrowser }) = &visitor.login {
        app.sessions.note_basic_logout(user, visitor.peer);
    }
    (StatusCode::NO_CONTENT, app.sessions.set_cookie(LOGGED_OUT))
}
