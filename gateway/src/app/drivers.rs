//! The one table of sources and outputs. A new protocol is one folder, and one line here.

use std::sync::Arc;

use crate::outputs::{self, AnyOutput};
use crate::runtime::SourceKind;
use crate::sources;

/// The first is the default `protocol`.
pub(super) const SOURCES: &[SourceKind] = &[
    sources::ws::KIND, //
    sources::modbus::KIND,
    sources::opcua::KIND,
];

/// They are started, and print their addresses, in this order.
pub(super) fn outputs() -> Arc<[Box<AnyOutput>]> {
    Arc::new([
        Box::new(outputs::http::Http) as Box<AnyOutput>,
        Box::new(outputs::opcua::OpcUaServer),
        Box::new(outputs::modbus::ModbusServer),
        Box::new(outputs::ws::WsServers::default()),
    ])
}
