//! The routes that act on a machine, through the control gate.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::routing::post;
use axum::{Extension, Json, Router};
use packgate_engine::{Action, Endpoint, Outcome, Spec, Verdict};
use packgate_protocols::packml::{Command, ResetScope};
use serde::Deserialize;

use super::App;
use super::error::ApiError;
use super::visitor::Visitor;
use crate::runtime::auth::Role;
use crate::runtime::logging::rationed;
use crate::runtime::{Machine, control};
use crate::settings::ValueToWrite;

type Answer = Result<(StatusCode, Json<Verdict>), ApiError>;
type Parse = fn(&Spec, &[u8]) -> Result<Action, String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Options {
    /// Answer when the machine has arrived, not when it has taken the command.
    #[serde(default)]
    wait: bool,
}

/// The body of `POST …/commands`, less the state commands, whose names the PackML library knows.
#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
enum Other {
    UnitMode { value: i64 },
    Speed { value: f64 },
    Write { tag: String, value: ValueToWrite },
    Acknowledge { code: Option<i32> },
    ResetTimes { scope: Option<ResetScope> },
}

const OTHERS: [&str; 5] = ["unit_mode", "speed", "write", "acknowledge", "reset_times"];

fn parse_command(spec: &Spec, body: &[u8]) -> Result<Action, String> {
    #[derive(Deserialize)]
    struct Named {
        command: String,
        #[serde(flatten)]
        rest: serde_json::Map<String, serde_json::Value>,
    }
    let Named { command, rest } = serde_json::from_slice(body)
        .map_err(|error| format!("expected JSON like {{\"command\": \"stop\"}}: {error}"))?;
    if !OTHERS.contains(&command.as_str()) {
        let command = command.parse().map_err(|error| format!("{error}, `{}`", OTHERS.join("`, `")))?;
        return rest.keys().next().map_or(Ok(Action::Command(command)), |key| Err(format!("unknown field {key:?}")));
    }
    Ok(match serde_json::from_slice(body).map_err(|error| error.to_string())? {
        Other::UnitMode { value } => Action::UnitMode(value),
        Other::Speed { value } => Action::Speed(value),
        Other::Write { tag, value } => {
            let tag = spec.find_tag(&tag)?;
            Action::Write { tag, value: value.for_type(spec.point(tag).data_type) }
        }
        Other::Acknowledge { code } => Action::Acknowledge(code),
        Other::ResetTimes { scope } => Action::ResetTimes(scope.unwrap_or(ResetScope::All)),
    })
}

fn parse_order(_: &Spec, body: &[u8]) -> Result<Action, String> {
    serde_json::from_slice(body).map(Action::Order).map_err(|error| error.to_string())
}

/// Whether a request asks for a Stop or an Abort. It is known before the login, and gives no rights.
pub(super) fn is_stop(head: &Parts, body: &[u8]) -> bool {
    #[derive(Deserialize)]
    struct Named {
        command: String,
    }
    let stops = |named: Named| matches!(named.command.parse(), Ok(Command::Stop | Command::Abort));
    head.method == Method::POST
        && head.uri.path().ends_with("/commands")
        && serde_json::from_slice(body).is_ok_and(stops)
}

/// These leave the question of rights to the control gate, which logs its refusals.
pub(super) fn routes() -> Router<App> {
    let route = |parse| post(move |app, visitor, name, options, body| act(app, visitor, name, options, body, parse));
    Router::new()
        .route("/api/v1/machines/{name}/commands", route(parse_command as Parse))
        .route("/api/v1/machines/{name}/orders", route(parse_order))
        .route("/api/v1/machines/{name}/fault", post(fault))
}

async fn act(
    State(app): State<App>,
    Extension(visitor): Extension<Visitor>,
    Path(name): Path<String>,
    options: Result<Query<Options>, QueryRejection>,
    body: Bytes,
    parse: Parse,
) -> Answer {
    let machine = addressed(&app, &visitor, &name)?;
    let Query(options) = options?;
    let plant = &app.context.plant;
    let (verdict, malformed) = match parse(&machine.spec, &body) {
        Ok(action) => {
            let mut ticket = control::submit(plant, &machine, visitor.requester(&app), action);
            (if options.wait { ticket.finished().await } else { ticket.taken().await }, false)
        }
        Err(reason) => {
            let what = String::from_utf8_lossy(&body).into();
            let verdict = Verdict::new(Outcome::OutOfRange, reason);
            (control::refuse(plant, &machine, visitor.requester(&app), what, verdict), true)
        }
    };
    Ok(match respond(&visitor, verdict) {
        (StatusCode::UNPROCESSABLE_ENTITY, verdict) if malformed => (StatusCode::BAD_REQUEST, verdict),
        response => response,
    })
}

/// Makes a simulated machine fail. No real machine can be reached this way, so it is no matter for the gate.
async fn fault(State(app): State<App>, Extension(visitor): Extension<Visitor>, Path(name): Path<String>) -> Answer {
    let machine = addressed(&app, &visitor, &name)?;
    let verdict = match (&machine.spec.endpoint, &app.context.simulation) {
        _ if visitor.role != Some(Role::Operator) => Verdict::new(Outcome::NotAllowed, "this needs an operator"),
        (Endpoint::Simulated(name), Some(simulator)) if simulator.cause_fault(name) => Verdict::done(),
        (Endpoint::Simulated(_), _) => Verdict::new(Outcome::WrongState, "only a running machine can fail"),
        (Endpoint::Address(_), _) => Verdict::new(Outcome::NotSupported, "this machine is not simulated"),
    };
    let outcome = verdict.outcome.name();
    if verdict.outcome == Outcome::Done {
        tracing::info!(machine = name, user = visitor.user, outcome, "simulated fault");
    } else {
        rationed!(info, machine = name, user = visitor.user, outcome, "simulated fault");
    }
    Ok(respond(&visitor, verdict))
}

/// Whoever may not look learns no names from the difference between 401 and 404.
fn addressed(app: &App, visitor: &Visitor, name: &str) -> Result<Arc<Machine>, ApiError> {
    app.machine(name).map_err(|unknown| visitor.require_view().err().unwrap_or(unknown))
}

fn respond(visitor: &Visitor, verdict: Verdict) -> (StatusCode, Json<Verdict>) {
    let status = match verdict.outcome {
        Outcome::Done => StatusCode::OK,
        Outcome::InProgress => StatusCode::ACCEPTED,
        Outcome::NotAllowed if visitor.role.is_none() => StatusCode::UNAUTHORIZED,
        Outcome::NotAllowed => StatusCode::FORBIDDEN,
        Outcome::WrongState => StatusCode::CONFLICT,
        Outcome::OutOfRange | Outcome::NotSupported => StatusCode::UNPROCESSABLE_ENTITY,
        Outcome::MachineDown => StatusCode::SERVICE_UNAVAILABLE,
        Outcome::Busy => StatusCode::TOO_MANY_REQUESTS,
        Outcome::Refused => StatusCode::BAD_GATEWAY,
        Outcome::Unknown | Outcome::TimedOut => StatusCode::GATEWAY_TIMEOUT,
    };
    (status, Json(verdict))
}
