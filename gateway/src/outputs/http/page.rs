//! The files of the web page, built into the binary from gateway/web.

use axum::extract::Path;
use axum::http::header;
use axum::response::{Html, IntoResponse};

use super::error::ApiError;

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../web/", $name)))),*]
    };
}

const ASSETS: &[(&str, &str)] = files![
    "actions.js",
    "api.js",
    "app.js",
    "base.css",
    "controls.css",
    "diagram.js",
    "dom.js",
    "format.js",
    "icon.svg",
    "line.css",
    "line.js",
    "machine.css",
    "machine.js",
    "panels.js",
    "parts.js",
    "reports.css",
    "reports.js",
    "state.js",
    "states.css",
    "tags.js",
    "timeline.js",
];

pub(super) async fn index() -> Html<&'static str> {
    Html(include_str!("../../../web/index.html"))
}

pub(super) async fn asset(Path(name): Path<String>) -> Result<impl IntoResponse, ApiError> {
    let found = ASSETS.iter().find(|(known, _)| *known == name);
    let (_, content) = found.ok_or_else(|| ApiError::not_found("there is no such file"))?;
    let kind = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        _ => "image/svg+xml",
    };
    Ok(([(header::CONTENT_TYPE, kind)], *content))
}
