//! The link to one machine: hands reading to the [`Reader`], and sends each write and call once.

use std::collections::HashSet;
use std::sync::Arc;

use async_trait::async_trait;
use opcua::core::{RequestMessage, ResponseMessage};
use opcua::types::{
    Array, CallMethodRequest, CallRequest, NumericRange, StatusCode, Variant, VariantScalarTypeId, WriteRequest,
    WriteValue,
};
use packgate_engine::{Failure, Method, Target, Value};
use packgate_mappings::Bad;
use packgate_protocols::packml::{Command, State};
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::connection::Connection;
use super::discover::{RESET_FROM_COMPLETE, Role};
use super::elements::ElementWrites;
use super::fault::{Fault, one_each};
use super::reader::Reader;
use super::values::{self, Unusable};
use crate::runtime::{Feed, Link, LinkError, WriteError};

/// With these a server refuses a whole request before it does anything.
const NOT_CARRIED_OUT: [StatusCode; 12] = [
    StatusCode::BadUserAccessDenied,
    StatusCode::BadSecurityModeInsufficient,
    StatusCode::BadServiceUnsupported,
    StatusCode::BadServerTooBusy,
    StatusCode::BadTcpServerTooBusy,
    StatusCode::BadResourceUnavailable,
    StatusCode::BadTcpNotEnoughResources,
    StatusCode::BadTooManyOperations,
    StatusCode::BadRequestTooLarge,
    StatusCode::BadRequestHeaderInvalid,
    StatusCode::BadInvalidTimestamp,
    StatusCode::BadNothingToDo,
];
/// Likewise, but the session is of no use after these.
const NO_SESSION: [StatusCode; 2] = [StatusCode::BadSessionIdInvalid, StatusCode::BadSessionNotActivated];
/// A server in front of a PLC says these when it has passed the request on and heard nothing.
const PASSED_ON: [StatusCode; 2] = [StatusCode::BadTimeout, StatusCode::BadCommunicationError];

pub(super) struct OpcUaLink {
    pub connection: Arc<Connection>,
    pub reader: Reader,
    /// The elements of arrays that the server can write alone.
    pub writable_elements: HashSet<Target>,
    pub element_writes: Arc<Mutex<ElementWrites>>,
    /// Ends when the server shows a part of the machine that it has held back.
    pub gap_closed: Option<AbortOnDropHandle<()>>,
}

impl OpcUaLink {
    /// What to send so that exactly this tag gets exactly this value, or why that cannot be done.
    fn write_value(&self, target: Target, value: &Value) -> Result<WriteValue, String> {
        let nodes = &self.reader.nodes;
        let item = nodes.item(Role::Value(target)).ok_or("is not on this machine")?;
        let mut barred = nodes.found.withheld.iter().chain(&nodes.found.unwritten);
        if let Some((_, finding)) = barred.find(|(barred, _)| *barred == target) {
            return Err(format!("is withheld: {}. Fix: {}", finding.evidence, finding.fix));
        }
        let node = &nodes.all[nodes.node_of(item)];
        let index = nodes.found.items[item].index;
        let variant = values::written(value, node.own_type).ok_or("has a type that cannot hold the value");
        let Some(index) = index else {
            if node.is_array {
                return Err("is an array, and needs an `index` in `nodes`".to_owned());
            }
            return Ok(WriteValue::value_attr(node.id.clone(), variant?));
        };
        if let Some(damage) = &self.element_writes.lock().damage {
            return Err(format!("is an element of an array: {}. Fix: {}", damage.evidence, damage.fix));
        }
        let element = node.value.as_ref().map(|read| values::select(read, Some(index)));
        if !matches!(element, None | Some(Ok(_) | Err(Unusable::Status(_)))) {
            return Err(format!("is not on this machine: {} has no element {index}", node.id));
        }
        let (Some(own_type), true) = (node.own_type, self.writable_elements.contains(&target)) else {
            return Err(
                "is an element of an array, and the server does not show that it can write one alone".to_owned()
            );
        };
        let array = Array::new(own_type, vec![variant?]).map_err(|_| "has a type that cannot hold the value")?;
        let whole = WriteValue::value_attr(node.id.clone(), array.into());
        Ok(WriteValue { index_range: NumericRange::Index(index), ..whole })
    }

    /// Has the array watched, if this write was to an element.
    fn watch_array(&self, target: Target, write: &WriteValue) {
        let nodes = &self.reader.nodes;
        let (NumericRange::Index(index), Some(item)) = (&write.index_range, nodes.item(Role::Value(target))) else {
            return;
        };
        let Ok(value) = values::select(&write.value, Some(0)) else { return };
        let node = nodes.node_of(item);
        self.element_writes.lock().note(target, *index, value.into_owned(), nodes.all[node].value.as_ref());
    }

    fn judge_element_writes(&self) {
        let damage = self.element_writes.lock().judge(&self.reader.nodes, &self.connection.machine.spec);
        damage.into_iter().for_each(|finding| self.connection.report(finding));
    }

    /// Sends a write or a call once, and sorts its outcome.
    async fn send(&self, request: impl Into<RequestMessage>) -> Result<(), WriteError> {
        if let Some(fault) = self.connection.session.channel.has_ended() {
            return Err(WriteError::NotSent(fault.into()));
        }
        let status = match self.connection.request(request).await {
            Ok(ResponseMessage::Write(reply)) => one_each(reply.results, 1).map(|results| results[0]),
            Ok(ResponseMessage::Call(reply)) => one_each(reply.results, 1).map(|results| results[0].status_code),
            Ok(_) => Err(Fault::other_service()),
            Err(fault) if NOT_CARRIED_OUT.contains(&fault.status()) && !matches!(fault, Fault::Ended(_)) => {
                Ok(fault.status())
            }
            Err(fault) => Err(fault),
        };
        let answered = |status| format!("the machine answered {status}");
        match status {
            Ok(status) if status.is_good() => Ok(()),
            Ok(status) if !status.is_bad() || PASSED_ON.contains(&status) => Err(WriteError::Unclear(answered(status))),
            Ok(status) => Err(WriteError::Refused(answered(status), None)),
            Err(fault @ Fault::Ended(status))
                if NO_SESSION.contains(&status) && self.connection.session.channel.has_ended().is_none() =>
            {
                Err(WriteError::Refused(answered(status), Some(fault.into())))
            }
            Err(fault @ (Fault::Silent(_) | Fault::Ended(_))) => Err(WriteError::Unknown(fault.into())),
            Err(fault) => Err(WriteError::Unclear(fault.to_string())),
        }
    }
}

#[async_trait]
impl Link for OpcUaLink {
    async fn ready(&mut self) -> Result<(), LinkError> {
        let gap_closed = async { self.gap_closed.as_mut()?.await.ok() };
        tokio::select! {
            biased;
            Some(()) = gap_closed => Err(LinkError::new(Failure::Closed, "the server now shows more of the machine")),
            ready = self.reader.ready() => ready,
        }
    }

    async fn reserve(&mut self) -> Result<(), LinkError> {
        self.connection.pause().await;
        Ok(())
    }

    fn is_in_doubt(&self) -> bool {
        self.reader.is_in_doubt()
    }

    fn checks_before_write(&self) -> bool {
        !self.reader.nodes.found.namespaces.is_empty() || self.element_writes.lock().unread().is_some()
    }

    async fn check_before_write(&mut self) -> Result<bool, LinkError> {
        let unread = self.element_writes.lock().unread();
        match unread {
            Some(element) => self.read(element).await.map(|_| false),
            None => self.reader.confirm_namespaces().await,
        }
    }

    async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError> {
        let overdue = self.element_writes.lock().overdue();
        if let Some(element) = overdue {
            let _ = self.read(element).await?;
            return self.reader.poll_without_request(feed);
        }
        self.reader.poll(feed).await?;
        self.judge_element_writes();
        Ok(())
    }

    async fn read(&mut self, target: Target) -> Result<Result<Value, Bad>, LinkError> {
        let Some(item) = self.reader.nodes.item(Role::Value(target)) else { return Ok(Err(Bad::Absent)) };
        self.reader.read_now(self.reader.nodes.node_of(item)).await?;
        self.element_writes.lock().was_read(target);
        self.judge_element_writes();
        Ok(self.reader.nodes.value(item, target).map_err(Bad::from).and_then(|(value, _)| value))
    }

    async fn write(&mut self, target: Target, value: &Value) -> Result<(), WriteError> {
        let name = self.connection.machine.spec.name_of(target);
        let write = self.write_value(target, value).map_err(|why| WriteError::NotSupported(format!("{name} {why}")))?;
        let request_header = self.connection.session.header(self.connection.timing.timeout);
        let result = self.send(WriteRequest { request_header, nodes_to_write: Some(vec![write.clone()]) }).await;
        if matches!(result, Ok(()) | Err(WriteError::Unknown(_) | WriteError::Unclear(_))) {
            self.watch_array(target, &write);
        }
        result
    }

    async fn call(&mut self, method: Method) -> Result<(), WriteError> {
        let nodes = &self.reader.nodes;
        let (names, mut arguments): (&[&str], Vec<Variant>) = match method {
            Method::Command(Command::Reset) if nodes.state == Some(State::Complete) => {
                (&[RESET_FROM_COMPLETE, "Reset"], vec![])
            }
            Method::Command(Command::Reset) => (&["Reset", RESET_FROM_COMPLETE], vec![]),
            Method::Command(Command::Complete) => (&["ToComplete"], vec![]),
            Method::Command(command) => (&[command.name()], vec![]),
            Method::UnitMode(mode) => (&["SetUnitMode"], vec![mode.code().into()]),
            Method::Speed(speed) => (&["SetMachSpeed"], vec![speed.into()]),
        };
        let callable = names.iter().find_map(|name| nodes.found.methods.get(*name));
        let callable =
            callable.ok_or_else(|| WriteError::NotSupported(format!("the machine has no method {}", names[0])))?;
        if callable.takes_arguments {
            // Start takes a list of parameters, which may be empty.
            arguments.extend(Array::new(VariantScalarTypeId::ExtensionObject, Vec::new()).map(Variant::from));
        }
        let object_id = callable.object.clone();
        let method_id = callable.method.clone();
        let call = CallMethodRequest { object_id, method_id, input_arguments: Some(arguments) };
        let request_header = self.connection.session.header(self.connection.timing.timeout);
        self.send(CallRequest { request_header, methods_to_call: Some(vec![call]) }).await
    }

    async fn close(&mut self) {
        self.gap_closed = None;
        self.reader.stop();
        self.connection.session.close().await;
    }
}
