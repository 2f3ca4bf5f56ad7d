//! Publishes what happens to machines as OPC UA events.

use std::sync::Arc;

use opcua::nodes::{BaseEventType, DefaultTypeTree, Event as UaEvent, TypeTree};
use opcua::server::{EventField, ServerHandle};
use opcua::types::{
    AttributeId, ByteString, DateTime, NodeClass, NodeId, NumericRange, ObjectId, QualifiedName, Variant,
};
use packgate_engine::{Activity, Event, EventKind, Outcome, Severity};
use packgate_protocols::packml::{Alarm, State};
use tokio::sync::mpsc;

use super::model::{self, Namespace, named};
use super::monitor::Monitor;
use super::values::timestamp;

/// An event's type, severity, message and own fields.
type Details = (&'static str, u16, String, Vec<(&'static str, Variant)>);

struct Notification {
    base: BaseEventType,
    fields: Vec<(&'static str, Variant)>,
}

impl EventField for Notification {
    fn get_value(&self, attribute: AttributeId, range: &NumericRange, path: &[QualifiedName]) -> Variant {
        let own = self.fields.iter().find(|(field, _)| matches!(path, [name] if name.name == *field));
        own.map_or_else(|| self.base.get_value(attribute, range, path), |(_, value)| value.clone())
    }
}

impl UaEvent for Notification {
    fn get_field(&self, _: &NodeId, attribute: AttributeId, range: &NumericRange, path: &[QualifiedName]) -> Variant {
        self.get_value(attribute, range, path)
    }

    fn time(&self) -> &DateTime {
        &self.base.time
    }

    fn event_type_id(&self) -> &NodeId {
        &self.base.event_type
    }
}

/// Lets clients select an inherited field through any of our event types. The library would drop such a select
/// clause, and every later field would arrive in the wrong place.
pub(super) fn declare_inherited_fields(types: &mut DefaultTypeTree) {
    let base = ["EventId", "EventType", "SourceNode", "SourceName", "Time", "ReceiveTime", "LocalTime", "Message"];
    let more = ["Severity", "ConditionClassId", "ConditionClassName", "ConditionSubClassId", "ConditionSubClassName"];
    let base_fields = base.into_iter().chain(more).map(QualifiedName::from).filter_map(|name| {
        let field = types.find_type_prop_by_browse_path(&named("BaseEventType"), std::slice::from_ref(&name))?;
        Some((field.node_id.clone(), name))
    });
    let base_fields: Vec<_> = base_fields.collect();
    for event_type in model::event_types() {
        let own =
            model::members(event_type).into_iter().filter_map(|field| Some((field.node_id()?, field.browse_name())));
        for (id, name) in base_fields.iter().cloned().chain(own) {
            types.add_type_property(&id, &named(event_type), &[&name], NodeClass::Variable);
        }
    }
}

fn details(kind: &EventKind) -> Option<Details> {
    let coded = |event_type, severity, what: &str, alarm: &Alarm| {
        let separator = if alarm.message.is_empty() { "" } else { ": " };
        let message = format!("{what} {}{separator}{}", alarm.id, alarm.message);
        (event_type, severity, message, vec![("Code", alarm.id.into()), ("Text", alarm.message.as_str().into())])
    };
    Some(match kind {
        EventKind::Online => ("MachineOnlineEventType", 200, "Online".to_owned(), Vec::new()),
        EventKind::Lost(reason) => ("MachineLostEventType", 800, format!("Lost: {reason}"), Vec::new()),
        EventKind::Activity { from, to } => return state_change(from.as_ref(), to.as_ref()?),
        EventKind::Raised(Severity::Fault, alarm) => coded("FaultRaisedEventType", 700, "Fault", alarm),
        EventKind::Cleared(Severity::Fault, alarm) => coded("FaultClearedEventType", 200, "Cleared fault", alarm),
        EventKind::Raised(Severity::Warning, alarm) => coded("WarningRaisedEventType", 400, "Warning", alarm),
        EventKind::Cleared(Severity::Warning, alarm) => coded("WarningClearedEventType", 200, "Cleared warning", alarm),
        EventKind::Acknowledged(_, alarm) => coded("AcknowledgedEventType", 100, "Acknowledged", alarm),
        EventKind::Command(record) if record.verdict.outcome == Outcome::TimedOut => {
            let message = format!("{} {}", record.what, record.verdict);
            ("CommandTimedOutEventType", 600, message, vec![("Command", record.what.as_str().into())])
        }
        EventKind::Command(_) => return None,
        EventKind::Order(order) => {
            let fields = vec![("OrderId", order.id.as_str().into()), ("OrderStatus", order.status.name().into())];
            ("OrderEventType", 100, format!("Order {}: {}", order.id, order.status.name()), fields)
        }
    })
}

fn state_change(from: Option<&Activity>, to: &Activity) -> Option<Details> {
    if from.is_some_and(|from| (from.state, from.ws_state) == (to.state, to.ws_state)) {
        return None;
    }
    let ws_state = to.ws_state.map(|state| state.to_string());
    let cause = ws_state.as_ref().filter(|name| *name != to.state.name()).map(|name| format!(" ({name})"));
    let fields = vec![
        ("FromStateNumber", from.map(|from| from.state.code().into()).unwrap_or_default()),
        ("ToStateNumber", to.state.code().into()),
        ("WSState", ws_state.map(Variant::from).unwrap_or_default()),
    ];
    let severity = if matches!(to.state, State::Held | State::Aborted) { 500 } else { 100 };
    Some(("StateChangedEventType", severity, format!("{}{}", to.state, cause.unwrap_or_default()), fields))
}

/// Hands each event to those who listen on the Server object, on the Machines folder or on the machine.
pub(super) async fn publish(mut events: mpsc::Receiver<Event>, server: ServerHandle, monitor: Arc<Monitor>) {
    let server_object = ObjectId::Server.into();
    while let Some(event) = events.recv().await {
        let Some((event_type, severity, message, fields)) = details(&event.kind) else { continue };
        let name = event.machine.name.as_str();
        let base = BaseEventType {
            event_id: ByteString::from(fastrand::u128(..).to_le_bytes().to_vec()),
            event_type: named(event_type),
            source_node: NodeId::new(Namespace::Packgate as u16, name.to_owned()),
            source_name: name.into(),
            time: timestamp(event.time),
            receive_time: DateTime::now(),
            message: message.into(),
            severity,
            ..BaseEventType::default()
        };
        let notification = Notification { base, fields };
        // The library copies an event of any node to the Server object, once for each node that it is given.
        server.subscriptions().notify_events(std::iter::once((&notification as &dyn UaEvent, &server_object)));
        for (subscription, item) in monitor.listeners(name) {
            monitor.sessions.with_subscription(subscription, |subscription| {
                subscription.notify_event(&item, &notification, &*server.type_tree().read());
            });
        }
    }
}
