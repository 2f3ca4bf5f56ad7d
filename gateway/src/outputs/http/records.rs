//! The routes that read the history.

use axum::Router;

use super::App;

pub fn routes() -> Router<App> {
    Router::new()
}
