//! The HTTP output: the web page, the API and `/metrics`.

mod clients;
mod commands;
mod delivery;
mod error;
mod guard;
mod machines;
mod page;
mod prometheus;
mod records;
mod server;
mod sessions;
mod status;
mod tags;
mod tls;
mod visitor;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
use axum::Router;
use axum::http::StatusCode;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{get, post};
use packgate_engine::{Extensions, no_such};
use serde::Deserialize;

use self::delivery::Turns;
use self::error::ApiError;
use self::guard::Hosts;
use self::prometheus::Exporter;
use self::sessions::Sessions;
use super::Context;
use crate::history::History;
use crate::runtime::{Address, Config, Machine, Output};
use crate::settings::{Listen, Problem, Section, default_max_connections};

/// `[http]`.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Settings {
    listen: Listen,
    login_to_view: bool,
    /// Host names by which the gateway is reached, beside those that need no setting.
    hosts: Vec<String>,
    /// PEM files; with them the port speaks HTTPS.
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
    max_connections: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: Listen::loopback(9850),
            login_to_view: false,
            hosts: Vec::new(),
            certificate: None,
            key: None,
            max_connections: default_max_connections(),
        }
    }
}

pub(crate) struct Http;

#[async_trait]
impl Output<History> for Http {
    fn name(&self) -> &'static str {
        "http"
    }

    fn read_settings(&self, file: &mut Section, into: &mut Extensions) -> Result<(), Problem> {
        file.take_into::<Settings>(self.name(), into)
    }

    fn check(&self, config: &Config, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
        config.sections.get().map_or(Ok(()), |settings| check(settings, config, warnings))
    }

    fn is_on(&self, config: &Config) -> bool {
        config.sections.get::<Settings>().is_some()
    }

    async fn start(&self, context: &Context) -> anyhow::Result<Vec<Address>> {
        match context.plant.config().sections.get() {
            Some(settings) => start(settings, context).await,
            None => Ok(Vec::new()),
        }
    }
}

fn check(settings: &Settings, config: &Config, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
    let at = |key, message: &str| Problem::at(&["http", key], message);
    if settings.max_connections == 0 {
        return Err(at("max_connections", "`max_connections` is at least 1"));
    } else if settings.login_to_view && config.users.is_empty() {
        return Err(at("login_to_view", "`login_to_view` needs a [[user]], or nobody could look"));
    }
    Hosts::new(&settings.hosts).map_err(|message| at("hosts", &message))?;
    let encrypted = tls::check(settings, config)?;
    if !encrypted && !settings.listen.0.ip().is_loopback() && !config.users.is_empty() {
        warnings.push(at("listen", "passwords will cross the network unencrypted; set `certificate` and `key`"));
    }
    Ok(())
}

/// What every handler can reach.
#[derive(Clone)]
struct App {
    context: Context,
    settings: Arc<Settings>,
    sessions: Arc<Sessions>,
    exporter: Arc<Exporter>,
    history_turns: Turns,
    tag_list_turns: Turns,
    started: SystemTime,
}

impl App {
    /// The machine that a path names, or 404.
    fn machine(&self, name: &str) -> Result<Arc<Machine>, ApiError> {
        let machines = self.context.plant.machines();
        let names = machines.all().iter().map(|machine| machine.spec.name.as_str());
        machines.get(name).cloned().ok_or_else(|| ApiError::not_found(no_such("machine", name, names)))
    }
}

async fn start(settings: &Settings, context: &Context) -> anyhow::Result<Vec<Address>> {
    let tls = tls::Identity::follow(settings, context)?;
    // The server keeps the limit itself, since it can make room by closing an idle connection.
    let listener = context.listen("http", "http.listen", settings.listen, usize::MAX).await?;
    let address = listener.local_addr()?;
    let app = App {
        context: context.clone(),
        settings: Arc::new(settings.clone()),
        sessions: Arc::new(Sessions::new(address.port(), tls.is_some())),
        exporter: Arc::new(Exporter::start(context)?),
        history_turns: Turns::new(4),
        tag_list_turns: Turns::new(2),
        started: crate::runtime::clock::now(),
    };
    let root = format!("{}://{address}/", if tls.is_some() { "https" } else { "http" });
    let hosts = Hosts::new(&settings.hosts).map_err(anyhow::Error::msg)?;
    context.spawn(server::serve(listener, tls, routes(app, hosts), settings.max_connections, context.clone()));
    Ok(vec![Address::new("web", &root), Address::new("metrics", format!("{root}metrics"))])
}

fn routes(app: App, hosts: Hosts) -> Router {
    let viewing = Router::new()
        .route("/metrics", get(status::metrics))
        .route("/api/v1/gateway", get(status::gateway))
        .route("/api/v1/machines", get(machines::list))
        .route("/api/v1/machines/{name}", get(machines::one))
        .merge(records::routes())
        .route_layer(from_fn(visitor::require_view));
    Router::new()
        .route("/", get(page::index))
        .route("/assets/{name}", get(page::asset))
        .route("/healthz", get(status::health))
        .route("/api/v1/session", post(visitor::log_in).delete(visitor::log_out))
        .merge(viewing)
        .merge(commands::routes())
        .fallback(async || ApiError::not_found("there is no such route"))
        .method_not_allowed_fallback(async || {
            ApiError::new(StatusCode::METHOD_NOT_ALLOWED, "this route does not take this method")
        })
        .layer(from_fn_with_state(app.clone(), visitor::identify))
        .layer(from_fn_with_state(Arc::new(hosts), guard::protect))
        .with_state(app)
}
