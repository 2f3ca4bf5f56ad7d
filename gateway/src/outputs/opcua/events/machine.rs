//! What happens to a machine, as plain events: live, or as the history has it.

use std::time::SystemTime;

use opcua::types::{DateTime, Variant};
use packgate_engine::{Activity, EventKind, Outcome, Severity};
use packgate_protocols::packml::{Alarm, State};

use super::{Event, Head, conditions, stable_id};
use crate::history::{AlarmStep, Happening, PastEvent};
use crate::outputs::opcua::nodes::{date_time, timestamp};

/// Where and when something has happened.
#[derive(Clone, Copy)]
struct Scene<'a> {
    machine: &'a str,
    steady: SystemTime,
    time: DateTime,
}

impl Scene<'_> {
    /// `detail` tells it from other events of its type and time.
    fn event(self, kind: &'static str, detail: &str, severity: u16, message: &str) -> Event {
        let id = stable_id(self.machine, &format!("{kind} {detail}"), self.steady);
        Event::new(Head { kind, id, machine: Some(self.machine), time: self.time, severity, message })
    }

    fn online(self) -> Event {
        self.event("MachineOnlineEventType", "", 200, "Online")
    }

    fn lost(self, reason: &str) -> Event {
        self.event("MachineLostEventType", "", 800, &format!("Lost: {reason}"))
    }

    fn state_change(self, from: Option<&Activity>, to: &Activity) -> Option<Event> {
        if from.is_some_and(|from| (from.state, from.ws_state) == (to.state, to.ws_state)) {
            return None;
        }
        let ws_state = to.ws_state.map(|state| state.to_string());
        let cause = ws_state.as_ref().filter(|name| *name != to.state.name()).map(|name| format!(" ({name})"));
        let message = format!("{}{}", to.state, cause.unwrap_or_default());
        let severity = if matches!(to.state, State::Held | State::Aborted) { 500 } else { 100 };
        Some(self.event("StateChangedEventType", &message, severity, &message).with([
            ("FromStateNumber", from.map(|from| from.state.code().into()).unwrap_or_default()),
            ("ToStateNumber", to.state.code().into()),
            ("WSState", ws_state.map(Variant::from).unwrap_or_default()),
        ]))
    }

    fn alarm(self, step: AlarmStep, of: Severity, alarm: &Alarm) -> Event {
        let (kind, severity, what) = match (step, of) {
            (AlarmStep::Raised, Severity::Fault) => ("FaultRaisedEventType", 700, "Fault"),
            (AlarmStep::Cleared, Severity::Fault) => ("FaultClearedEventType", 200, "Cleared fault"),
            (AlarmStep::Raised, Severity::Warning) => ("WarningRaisedEventType", 400, "Warning"),
            (AlarmStep::Cleared, Severity::Warning) => ("WarningClearedEventType", 200, "Cleared warning"),
            (AlarmStep::Acknowledged, _) => ("AcknowledgedEventType", 100, "Acknowledged"),
        };
        let separator = if alarm.message.is_empty() { "" } else { ": " };
        let message = format!("{what} {}{separator}{}", alarm.id, alarm.message);
        let detail = format!("{of:?} {} {}", alarm.id, crate::runtime::clock::micros(alarm.time));
        self.event(kind, &detail, severity, &message)
            .with([("Code", alarm.id.into()), ("Text", alarm.message.as_str().into())])
    }

    /// The history does not have the moment of each step, so the id goes by when the order was `created`.
    fn order(self, id: &str, created: SystemTime, status: &str) -> Event {
        let message = format!("Order {id}: {status}");
        let event = Self { steady: created, ..self }.event("OrderEventType", &message, 100, &message);
        event.with([("OrderId", id.into()), ("OrderStatus", status.into())])
    }

    /// Likewise by when the command was `asked` for.
    fn timed_out(self, what: &str, asked: SystemTime, reason: &str) -> Event {
        let message = format!("{what} timed out{}{reason}", if reason.is_empty() { "" } else { ": " });
        let event = Self { steady: asked, ..self }.event("CommandTimedOutEventType", "", 600, &message);
        event.with([("Command", what.into())])
    }
}

pub(super) fn from_engine(event: &packgate_engine::Event) -> Option<Event> {
    let scene = Scene { machine: &event.machine.name, steady: event.time, time: timestamp(event.time) };
    Some(match &event.kind {
        EventKind::Online => scene.online(),
        EventKind::Lost(reason) => scene.lost(reason),
        EventKind::Activity { from, to } => scene.state_change(from.as_ref(), to.as_ref()?)?,
        EventKind::Raised(severity, alarm) => scene.alarm(AlarmStep::Raised, *severity, alarm),
        EventKind::Cleared(severity, alarm) => scene.alarm(AlarmStep::Cleared, *severity, alarm),
        EventKind::Acknowledged(severity, alarm) => scene.alarm(AlarmStep::Acknowledged, *severity, alarm),
        EventKind::Command(record) if record.verdict.outcome == Outcome::TimedOut => {
            scene.timed_out(&record.what, record.time, &record.verdict.reason)
        }
        EventKind::Command(_) => return None,
        EventKind::Order(order) => scene.order(&order.id, order.created, order.status.name()),
    })
}

/// The events that were told, or would have been, in their order.
pub(crate) fn from_history(past: &PastEvent) -> Vec<Event> {
    let scene = Scene { machine: &past.machine, steady: past.steady, time: date_time(past.time) };
    match &past.what {
        Happening::State { to: None, .. } => vec![scene.lost("no state was recorded from here on")],
        Happening::State { from, to: Some(to) } => {
            from.is_none().then(|| scene.online()).into_iter().chain(scene.state_change(from.as_ref(), to)).collect()
        }
        Happening::Alarm { step, severity, alarm, cleared, is_superseded } => {
            let condition = || conditions::as_it_was(&past.machine, *severity, alarm, *cleared, past.steady);
            [scene.alarm(*step, *severity, alarm)].into_iter().chain((!is_superseded).then(condition)).collect()
        }
        Happening::Order { id, created, status } => vec![scene.order(id, *created, status)],
        Happening::TimedOut { what, reason } => vec![scene.timed_out(what, past.steady, reason)],
    }
}
