//! The routes about the gateway as a whole.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use futures::{StreamExt, stream};
use serde_json::{Map, Value, json};

use super::App;
use super::error::ApiError;
use super::visitor::Visitor;
use crate::outputs::prometheus;

pub async fn metrics(State(app): State<App>) -> Result<impl IntoResponse, ApiError> {
    let chunks = stream::iter(app.exporter.scrape()?).then(async |chunk| {
        // Machines are polled on the same threads, and get their turn between chunks.
        tokio::task::yield_now().await;
        Ok::<_, Infallible>(chunk)
    });
    Ok(([(header::CONTENT_TYPE, prometheus::CONTENT_TYPE)], Body::from_stream(chunks)))
}

/// Always 200: a supervisor that restarted the gateway for a full disk or a bad reload would make things worse.
pub async fn health(State(app): State<App>, Extension(visitor): Extension<Visitor>) -> Json<Value> {
    let plant = &app.context.plant;
    let faults = plant.health.faults().into_iter().filter_map(|(part, fault)| Some((part.to_owned(), fault?.into())));
    let faults: Map<_, _> = faults.collect();
    let status = if faults.is_empty() { "ok" } else { "degraded" };
    if !visitor.may_view() {
        return Json(json!({ "status": status }));
    }
    let machines = plant.machines();
    let online = machines.all().iter().filter(|machine| machine.snapshot().online).count();
    Json(json!({ "status": status, "machines": machines.all().len(), "online": online, "faults": faults }))
}
