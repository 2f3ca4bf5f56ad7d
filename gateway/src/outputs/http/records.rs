//! The routes that read the history.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequestParts, Path, Query};
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use axum::{Extension, Router};
use packgate_engine::no_such;
use serde::{Deserialize, Serialize};

use super::App;
use super::error::ApiError;
use crate::history::csv::{self, Columns};
use crate::history::{List, Reader, Refusal, Scope, Selection, Table, When};
use crate::runtime::{Config, Line, clock};
use crate::settings::Interval;

type Reply = Result<Response, ApiError>;

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/v1/machines/{name}/states", list("states", |list, _| list.states()))
        .route("/api/v1/machines/{name}/alarms", list("alarms", |list, _| list.alarms()))
        .route("/api/v1/machines/{name}/orders", list("orders", |list, _| list.orders()))
        .route("/api/v1/machines/{name}/commands", list("commands", |list, _| list.commands()))
        .route("/api/v1/machines/{name}/counts", list("counts", |list, options| list.counts(options.step())))
        .route("/api/v1/machines/{name}/values/{tag}", get(values))
        .route("/api/v1/machines/{name}/report", get(machine_report))
        .route("/api/v1/lines/{name}/report", get(line_report))
        .route("/api/v1/lines/{name}/states", get(line_timelines))
        .route("/api/v1/report", get(async |request: Request| request.report(Scope::Plant).await))
        .route("/api/v1/states", get(timelines))
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Json,
    Csv,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Options {
    format: Format,
    table: Table,
    limit: Option<usize>,
    step: Option<Interval>,
    width: Option<u16>,
    machines: Option<String>,
}

impl Options {
    fn step(&self) -> Duration {
        Interval::or(self.step, Duration::from_hours(1))
    }
}

/// What every one of these routes is given.
struct Request {
    app: App,
    config: Arc<Config>,
    when: When,
    selection: Selection,
    options: Options,
}

impl FromRequestParts<App> for Request {
    type Rejection = ApiError;

    async fn from_request_parts(Parts { uri, .. }: &mut Parts, app: &App) -> Result<Self, ApiError> {
        Ok(Self {
            app: app.clone(),
            config: app.context.plant.config(),
            when: Query::try_from_uri(uri)?.0,
            selection: Query::try_from_uri(uri)?.0,
            options: Query::try_from_uri(uri)?.0,
        })
    }
}

impl Request {
    /// The reply is written out off the async threads too, since it may be large.
    async fn read(self, query: impl FnOnce(&Reader, &Self) -> anyhow::Result<Response> + Send + 'static) -> Reply {
        let history = self.app.context.history.clone();
        let history = history.ok_or_else(|| ApiError::not_found("there is no `data_dir`, so no history is kept"))?;
        let asked = clock::now();
        let turn = self.app.history_turns.wait().await?;
        let answer = move |reader: &Reader| Ok((Extension(turn), query(reader, &self)?).into_response());
        let result = history.read_until(asked, answer).await;
        result.map_err(|error| if error.is::<Refusal>() { ApiError::bad_request(error) } else { error.into() })
    }

    fn reply(
        &self,
        name: &str,
        json: &impl Serialize,
        csv: impl FnOnce() -> anyhow::Result<String>,
    ) -> anyhow::Result<Response> {
        Ok(match self.options.format {
            Format::Json => axum::Json(json).into_response(),
            Format::Csv => {
                let download = format!("attachment; filename=\"{name}.csv\"");
                ([(CONTENT_TYPE, "text/csv; charset=utf-8"), (CONTENT_DISPOSITION, &download)], csv()?).into_response()
            }
        })
    }

    async fn list<T: Columns>(
        self,
        machine: &str,
        name: &'static str,
        rows: impl FnOnce(&List, &Options) -> anyhow::Result<Vec<T>> + Send + 'static,
    ) -> Reply {
        let spec = self.app.machine(machine)?.spec.clone();
        self.read(move |reader, request| {
            let Self { config, when, options, .. } = request;
            let rows = rows(&reader.list(config, &spec, when, options.limit)?, options)?;
            request.reply(name, &rows, || csv::list(&rows))
        })
        .await
    }

    async fn report(self, scope: Scope) -> Reply {
        self.read(move |reader, request| {
            let report = reader.report(&request.config, &scope, &request.when, &request.selection)?;
            request.reply("report", &report, || report.csv(request.options.table))
        })
        .await
    }

    async fn timelines(self, machines: Vec<String>) -> Reply {
        self.read(move |reader, Self { config, when, options, .. }| {
            Ok(axum::Json(reader.timelines(config, &machines, when, options.width.unwrap_or(500).min(4000))?)
                .into_response())
        })
        .await
    }

    fn line(&self, name: &str) -> Result<&Line, ApiError> {
        let lines = &self.config.lines;
        let missing = || ApiError::not_found(no_such("line", name, lines.iter().map(|line| line.name.as_str())));
        lines.iter().find(|line| line.name == name).ok_or_else(missing)
    }
}

fn list<T: Columns + 'static>(
    name: &'static str,
    rows: fn(&List, &Options) -> anyhow::Result<Vec<T>>,
) -> MethodRouter<App> {
    get(move |Path(machine): Path<String>, request: Request| async move { request.list(&machine, name, rows).await })
}

async fn values(Path((machine, tag)): Path<(String, String)>, request: Request) -> Reply {
    let spec = request.app.machine(&machine)?.spec.clone();
    let recorded = spec.index.name(&tag).filter(|tag| spec.recorded.contains(tag));
    let missing = || no_such("recorded tag", &tag, spec.recorded.iter().map(|tag| spec.point(*tag).name.as_str()));
    let tag = recorded.ok_or_else(|| ApiError::not_found(missing()))?;
    request.list(&machine, "values", move |list, _| list.values(tag)).await
}

async fn machine_report(Path(name): Path<String>, request: Request) -> Reply {
    request.app.machine(&name)?;
    request.report(Scope::Machine(name)).await
}

async fn line_report(Path(name): Path<String>, request: Request) -> Reply {
    request.line(&name)?;
    request.report(Scope::Line(name)).await
}

async fn line_timelines(Path(name): Path<String>, request: Request) -> Reply {
    let machines = request.line(&name)?.machines.clone();
    request.timelines(machines).await
}

async fn timelines(request: Request) -> Reply {
    let machines = match &request.options.machines {
        Some(names) => {
            let mut seen = std::collections::HashSet::new();
            names
                .split(',')
                .filter(|name| seen.insert(*name))
                .map(|name| request.app.machine(name).map(|_| name.to_owned()))
                .collect::<Result<_, _>>()?
        }
        None => request.config.machines.iter().map(|spec| spec.name.clone()).collect(),
    };
    request.timelines(machines).await
}
