//! Keeps other web sites from using a visitor's browser against the gateway.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::error::ApiError;
use crate::runtime::logging::{rationed, shortened};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

const PROTECTION: [(HeaderName, &str); 5] = [
    (header::CONTENT_SECURITY_POLICY, POLICY),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::X_FRAME_OPTIONS, "DENY"),
    (header::REFERRER_POLICY, "same-origin"),
    (header::CACHE_CONTROL, "no-store"),
];

/// The names that the gateway answers to. A site that points its own name at the gateway's address
/// (DNS rebinding) would otherwise count as the gateway's own page.
pub(super) struct Hosts {
    /// In lower case; `*` at the start stands for anything.
    names: Vec<String>,
}

impl Hosts {
    pub(super) fn new(configured: &[String]) -> Result<Self, String> {
        let own = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let mut names = vec!["localhost".to_owned()];
        names.extend(host_of(own.trim()));
        for name in configured {
            let bad = || format!("{name:?} is not a host name like \"gateway.example.com\" or \"*.example.com\"");
            let host = host_of(name).filter(|host| host == "*" || !host.trim_start_matches("*.").contains('*'));
            names.push(host.ok_or_else(bad)?);
        }
        Ok(Self { names })
    }

    fn check(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        // Every browser sends it.
        let Some(given) = headers.get(header::HOST) else { return Ok(()) };
        let host = given.to_str().ok().and_then(host_of);
        let host = host.ok_or_else(|| ApiError::bad_request("the Host header is not a host name"))?;
        let matches = |name: &String| name.strip_prefix('*').map_or(*name == host, |ending| host.ends_with(ending));
        if host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok() || self.names.iter().any(matches) {
            return Ok(());
        }
        let host = shortened(&host);
        let reason = format!(
            "the gateway does not know itself as '{host}'. Use its IP address, or add hosts = ['{host}'] under \
             [http] in its configuration and restart it"
        );
        // Prometheus shows only the status, so the way out is logged as well.
        rationed!(warn, "refused a request: {reason}");
        Err(ApiError::new(StatusCode::MISDIRECTED_REQUEST, reason))
    }
}

/// The host of `host` or `host:port`, as names are compared.
fn host_of(text: &str) -> Option<String> {
    let authority: Authority = text.parse().ok().filter(|_| text.len() <= 260 && !text.contains('@'))?;
    Some(authority.host().trim_end_matches('.').to_ascii_lowercase())
}

/// Browsers say where a request that changes something comes from. Other clients say nothing, and pass.
fn check_origin(request: &Request) -> Result<(), ApiError> {
    let text = |name| request.headers().get(name).map(|value: &HeaderValue| value.to_str().unwrap_or_default());
    let own = match (text("sec-fetch-site"), text("origin")) {
        // Unlike Origin, this holds behind a proxy that changes Host; but browsers send it only over HTTPS or loopback.
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => {
            origin.split_once("://").zip(text("host")).is_some_and(|((_, from), to)| from.eq_ignore_ascii_case(to))
        }
        (None, None) => true,
    };
    if own || request.method().is_safe() {
        return Ok(());
    }
    let origin = text("origin").map(shortened);
    rationed!(warn, origin, path = shortened(request.uri().path()), "refused a request from another site");
    Err(ApiError::new(StatusCode::FORBIDDEN, "a page of another site may not act on the gateway"))
}

pub(super) async fn protect(State(hosts): State<Arc<Hosts>>, request: Request, next: Next) -> Response {
    let mut response = match hosts.check(request.headers()).and_then(|()| check_origin(&request)) {
        Ok(()) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    for (name, value) in PROTECTION {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
