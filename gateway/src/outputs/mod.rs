//! Outputs publish snapshots and pass writes to the gate. They know no source and no other output.

pub(crate) mod http;
pub(crate) mod modbus;
pub(crate) mod opcua;
pub(crate) mod ws;

use crate::history::History;
use crate::runtime::{Output, OutputContext};

pub(crate) type AnyOutput = dyn Output<History>;
pub(crate) type Context = OutputContext<History>;
