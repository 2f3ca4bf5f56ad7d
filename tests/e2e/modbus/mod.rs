//! The Modbus server and the Modbus source, seen from the wire.

pub(crate) mod client;
mod commands;
pub(crate) mod device;
mod export;
mod quirks;
mod screen;
mod server;
mod source;
mod source_writes;
mod types;

use self::client::Client;
use crate::support::{Gateway, Machine};

const SERVER: &str = "[modbus]\nlisten = \"127.0.0.1:0\"\n";
pub(crate) const OPEN_SERVER: &str = "[modbus]\nlisten = \"127.0.0.1:0\"\nwrite_from = [\"127.0.0.1\"]\n";

/// Runs a configuration, and returns a client of unit 1 once that is up.
fn start(config: &str) -> (Gateway, Client) {
    let gateway = Gateway::start(config);
    let mut client = Client::of(&gateway, 1);
    client.wait_online(true);
    (gateway, client)
}

/// A filler behind `server`, with `keys` added to its section and all of its tags read.
fn start_filler(server: &str, keys: &str) -> (Machine, Gateway, Client) {
    let machine = Machine::filler();
    let (gateway, client) = start(&format!("{server}{}{keys}", machine.section("filler")));
    machine.wait_for_reads(50011);
    (machine, gateway, client)
}
