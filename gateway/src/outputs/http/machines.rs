//! The routes that show machines as they are now. What is not known is null.

use std::time::{Duration, Instant, SystemTime};

use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use packgate_engine::{Action, Endpoint, Failure, ModeRoute, Order, Snapshot, Spec};
use packgate_mappings::{Program, StatusField, WsMode, WsState};
use packgate_protocols::packml::{self, Alarm, AlarmManager, Command, TimeManager, Timer, UnitMode};
use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};

use super::App;
use super::error::ApiError;
use super::tags::{self, Selection, Tag};
use crate::runtime::{Machine, clock};

/// An answer with more tags than this waits for its turn.
const FEW_TAGS: usize = 200;

/// The clock time of a moment in steady time.
pub(super) fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(clock::label(time)).to_string()
}

pub(super) fn seconds(time: Duration) -> f64 {
    time.as_millis() as f64 / 1000.0
}

/// The value of a status field.
struct Field(Option<packgate_engine::Value>);

impl Serialize for Field {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        tags::plain(&self.0.as_ref(), serializer)
    }
}

#[derive(Serialize)]
struct Summary<'a> {
    name: &'a str,
    line: Option<&'a str>,
    simulated: bool,
    online: bool,
    since: String,
    why_down: Option<&'a str>,
    data_age: Option<f64>,
    state: Option<packml::State>,
    state_code: Field,
    state_since: Option<String>,
    state_requested: Option<packml::State>,
    ws_state: Option<WsState>,
    ws_state_code: Field,
    unit_mode: Option<String>,
    unit_mode_code: Field,
    ws_mode: Option<WsMode>,
    program: Option<Program>,
    blocked: Field,
    starved: Field,
    stop_reason: Field,
    stop_reason_text: Option<&'a str>,
    warning: Field,
    warning_text: Option<&'a str>,
    current_speed: Field,
    set_speed: Field,
    design_speed: Field,
    processed: Option<f64>,
    defective: Option<f64>,
    good: Option<f64>,
    order: Option<&'a str>,
}

fn summary<'a>(spec: &'a Spec, now: &'a Snapshot) -> Summary<'a> {
    let status = &now.status;
    let field = |field: StatusField| Field(field.read(status).value.ok());
    let counts = now.published().totals.production;
    let text = |alarms: &'a AlarmManager, code: Option<i64>| {
        let alarm = alarms.active().iter().find(|alarm| code.map(|code| code as i32) == Some(alarm.id))?;
        Some(alarm.message.as_str()).filter(|message| !message.is_empty())
    };
    Summary {
        name: &spec.name,
        line: spec.line.as_deref(),
        simulated: matches!(spec.endpoint, Endpoint::Simulated(_)),
        online: now.online,
        since: timestamp(now.since),
        why_down: now.why_down.as_deref(),
        data_age: now.age(Instant::now()).map(seconds),
        state: status.state.good(),
        state_code: field(StatusField::State),
        state_since: status.state.good().map(|_| timestamp(now.state_since)),
        state_requested: now.state_requested,
        ws_state: status.ws_state.good(),
        ws_state_code: field(StatusField::WsState),
        unit_mode: status.unit_mode.good().map(|mode| spec.mapping.modes.name(mode)),
        unit_mode_code: field(StatusField::UnitMode),
        ws_mode: status.ws_mode.good(),
        program: status.program.good(),
        blocked: field(StatusField::Blocked),
        starved: field(StatusField::Starved),
        stop_reason: field(StatusField::StopReason),
        stop_reason_text: text(&now.alarms, status.stop_reason.good()),
        warning: field(StatusField::Warning),
        warning_text: text(&now.warnings, status.warning.good()),
        current_speed: field(StatusField::CurrentSpeed),
        set_speed: field(StatusField::SetSpeed),
        design_speed: field(StatusField::DesignSpeed),
        processed: counts.processed,
        defective: counts.defective,
        good: counts.good,
        order: now.orders.active.as_ref().filter(|_| now.online).map(|order| order.id.as_str()),
    }
}

#[derive(Deserialize)]
pub(super) struct Filter {
    line: Option<String>,
}

pub(super) async fn list(
    State(app): State<App>,
    filter: Result<Query<Filter>, QueryRejection>,
) -> Result<Response, ApiError> {
    let Query(Filter { line }) = filter?;
    let machines = app.context.plant.machines();
    let chosen = machines.all().iter().filter(|machine| line.is_none() || machine.spec.line == line);
    let snapshots: Vec<_> = chosen.map(|machine| (&machine.spec, machine.snapshot())).collect();
    Ok(Json(snapshots.iter().map(|(spec, now)| summary(spec, now)).collect::<Vec<_>>()).into_response())
}

#[derive(Serialize)]
struct Detail<'a> {
    #[serde(flatten)]
    summary: Summary<'a>,
    #[serde(flatten)]
    rest: Value,
    tag_count: usize,
    tags: Vec<Tag<'a>>,
}

pub(super) async fn one(
    State(app): State<App>,
    Path(name): Path<String>,
    selection: Result<Query<Selection>, QueryRejection>,
) -> Result<Response, ApiError> {
    let machine = app.machine(&name)?;
    let Query(selection) = selection?;
    let most_tags = machine.spec.description.points.len().min(selection.limit.unwrap_or(usize::MAX));
    let turn = if most_tags > FEW_TAGS { Some(app.tag_list_turns.wait().await?) } else { None };
    // A description may hold tens of thousands of tags, which is too much work for a thread that serves other clients.
    let answer = tokio::task::spawn_blocking(move || {
        let spec = &machine.spec;
        let now = machine.snapshot();
        let identity = &spec.description.identity;
        let config = app.context.plant.config();
        let locations: Vec<_> = app.context.outputs.iter().filter_map(|output| output.locate(&config, spec)).collect();
        let mut rest = json!({
            "identity": { "name": identity.name, "manufacturer": identity.manufacturer, "serial": identity.serial },
            "control": rights(&app, &machine),
            "times": times(spec, &now.ledger.times.packml),
            "alarms": alarms(&now),
            "orders": {
                "requested": now.orders.requested.as_ref().map(order),
                "active": now.orders.active.as_ref().map(order),
                "previous": now.orders.previous.as_ref().map(order),
            },
            "link": link(&machine),
            "findings": machine.findings(),
        });
        for (field, value) in locations.iter().filter_map(|location| location.machine.clone()) {
            rest[field] = value;
        }
        let (tag_count, tags) = tags::select(&locations, spec, &now, &selection);
        let detail = Detail { summary: summary(spec, &now), rest, tag_count, tags };
        (turn.map(Extension), Json(detail)).into_response()
    });
    Ok(answer.await.map_err(anyhow::Error::from)?)
}

/// What is bound, and which of it the gate would let through now.
fn rights(app: &App, machine: &Machine) -> Value {
    let spec = &machine.spec;
    let read_only = app.context.plant.config().is_read_only(&machine.spec);
    let allowed = |action| !read_only && machine.check(&action).is_ok();
    let command = |command: &Command| json!({ "command": command.name().to_lowercase(), "allowed": allowed(Action::Command(*command)) });
    let modes: Vec<_> = match &spec.control.unit_mode {
        None => Vec::new(),
        Some(ModeRoute::Tag(_, values)) => values.keys().copied().collect(),
        Some(_) => spec.mapping.modes.known().filter(|mode| *mode != UnitMode::INVALID).collect(),
    };
    let mode = |mode: UnitMode| {
        let allowed = allowed(Action::UnitMode(mode.code().into()));
        json!({ "value": mode.code(), "name": spec.mapping.modes.name(mode), "allowed": allowed })
    };
    let recipes = spec.control.orders.iter().flat_map(|route| &route.recipes);
    json!({
        "read_only": read_only,
        "commands": spec.control.commands.keys().map(command).collect::<Value>(),
        "unit_modes": modes.into_iter().map(mode).collect::<Value>(),
        "speed": spec.control.speed.is_some(),
        "orders": spec.control.orders.is_some(),
        "recipes": recipes.map(|recipe| json!({ "name": recipe.name, "product": recipe.product })).collect::<Value>(),
    })
}

fn times(spec: &Spec, times: &TimeManager) -> Value {
    let row = |mode: Option<UnitMode>, state: Option<packml::State>, timer: Timer| {
        json!({
            "mode": mode.map(|mode| spec.mapping.modes.name(mode)),
            "state": state,
            "current": seconds(timer.current),
            "cumulative": seconds(timer.cumulative),
        })
    };
    json!({
        "since_reset": seconds(times.since_reset()),
        "modes": times.modes().map(|(mode, timer)| row(mode, None, timer)).collect::<Value>(),
        "states": times.states().map(|(mode, state, timer)| row(mode, Some(state), timer)).collect::<Value>(),
    })
}

/// Active ones first, then the newest first.
fn alarms(now: &Snapshot) -> Value {
    let kinds = [("fault", &now.alarms, &now.status.stop_reason), ("warning", &now.warnings, &now.status.warning)];
    let mut all: Vec<(&str, bool, &Alarm)> = Vec::new();
    for (severity, alarms, code) in kinds {
        all.extend(alarms.active().iter().chain(alarms.history()).map(|alarm| (severity, code.value.is_ok(), alarm)));
    }
    all.sort_by_key(|(.., alarm)| std::cmp::Reverse((alarm.active, alarm.time)));
    let row = |(severity, known, alarm): (&str, bool, &Alarm)| {
        json!({
            "severity": severity,
            "code": alarm.id,
            "text": alarm.message,
            "raised": timestamp(alarm.time),
            "active": (known || !alarm.active).then_some(alarm.active),
            "acknowledged": alarm.acknowledged.map(timestamp),
        })
    };
    all.into_iter().map(row).collect()
}

fn order(order: &Order) -> Value {
    json!({
        "id": order.id,
        "product": order.product,
        "recipe": order.recipe,
        "target": order.target,
        "status": order.status,
        "start": order.start.map(timestamp),
        "end": order.end.map(timestamp),
        "produced": order.counts.total(),
        "good": order.good(),
        "rejected": order.counts.rejects().map(|(rejected, _)| rejected),
    })
}

fn link(machine: &Machine) -> Value {
    let spec = &machine.spec;
    let stats = machine.stats();
    let errors = Failure::ALL.into_iter().zip(stats.failures).map(|(cause, count)| (cause.name(), count));
    json!({
        "protocol": spec.protocol.name,
        "address": spec.endpoint.to_string(),
        "poll": seconds(spec.timing.poll),
        "cycle": stats.cycle.map(|cycle| cycle.as_secs_f64()),
        "mean_latency": (stats.latency.count > 0).then(|| stats.latency.sum.as_secs_f64() / stats.latency.count as f64),
        "values": stats.values,
        "overruns": stats.overruns,
        "reconnects": stats.connections.saturating_sub(1),
        "errors": errors.collect::<Value>(),
    })
}
