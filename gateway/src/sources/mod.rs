//! Sources read machines and write to them. They know no output and no other source, and share only `common`.

mod common;
pub(crate) mod modbus;
pub(crate) mod opcua;
pub(crate) mod ws;
