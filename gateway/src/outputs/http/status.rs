//! The routes about the gateway as a whole.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use futures::{StreamExt, stream};
use serde_json::{Map, Value, json};

use super::delivery::KeptBytes;
use super::error::ApiError;
use super::machines::timestamp;
use super::visitor::Visitor;
use super::{App, prometheus};
use crate::runtime::Line;

pub(super) async fn metrics(State(app): State<App>) -> Result<impl IntoResponse, ApiError> {
    let scrape = app.exporter.scrape()?;
    let kept = KeptBytes(scrape.kept_bytes());
    let chunks = stream::iter(scrape).then(async |chunk| {
        // Other clients are served on the same threads, and get their turn between chunks.
        tokio::task::yield_now().await;
        Ok::<_, Infallible>(chunk)
    });
    Ok(([(header::CONTENT_TYPE, prometheus::CONTENT_TYPE)], Extension(kept), Body::from_stream(chunks)))
}

fn faults(app: &App) -> Map<String, Value> {
    let parts = app.context.plant.health.faults().into_iter();
    parts.filter_map(|(part, fault)| Some((part.to_owned(), fault?.into()))).collect()
}

pub(super) async fn gateway(State(app): State<App>, Extension(visitor): Extension<Visitor>) -> Json<Value> {
    let config = app.context.plant.config();
    let line = |line: &Line| json!({ "name": line.name, "lead": line.lead, "machines": line.machines });
    Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "started": timestamp(app.started),
        "time": timestamp(crate::runtime::clock::now()),
        "demo": config.demo,
        "history": app.context.history.is_some(),
        "user": visitor.user,
        "role": visitor.role,
        "lines": config.lines.iter().map(line).collect::<Value>(),
        "faults": faults(&app),
    }))
}

/// Always 200: a supervisor that restarted the gateway for a full disk or a bad reload would make things worse.
pub(super) async fn health(State(app): State<App>, Extension(visitor): Extension<Visitor>) -> Json<Value> {
    let faults = faults(&app);
    let status = if faults.is_empty() { "ok" } else { "degraded" };
    if !visitor.may_view() {
        return Json(json!({ "status": status }));
    }
    let machines = app.context.plant.machines();
    let online = machines.all().iter().filter(|machine| machine.snapshot().online).count();
    Json(json!({ "status": status, "machines": machines.all().len(), "online": online, "faults": faults }))
}
