//! The control gate under hard conditions: slow PLCs, shared connections, reloads and kills.

mod crowds;
mod late_requests;
mod outcomes;
mod pulses;
mod reloads;
mod shared_connection;
mod stalled_log;
mod stops;
mod texts;

use serde_json::json;

use crate::modbus::OPEN_SERVER;
use crate::support::{Gateway, Machine, Pending, USERS};

/// Tags of the filler.
const STATE: u16 = 300;
const START_TAG: u16 = 5001;
const STOP_TAG: u16 = 5002;
const COMMAND_TAG: u16 = 5003;
const OFFSET_TAG: u16 = 5010;

/// Values of [`STATE`].
const WS_STOPPED: u32 = 1;
const WS_LACK: u32 = 8;

/// Where the Modbus server takes a command. It answers as soon as the gate has accepted or refused it.
const COMMAND_REGISTER: u16 = 100;

/// PackML's numbers of commands.
const START: u16 = 2;
const STOP: u16 = 3;

/// Latched, so that each command is exactly one write.
const LATCHES: &str = r#"modbus_unit = 1
writable = ["EX_Offset", "EX_Product"]
commands.start = { tag = "EX_Start", value = 1, latch = true, from = ["Stopped"] }
commands.stop = { tag = "EX_Stop", value = 1, latch = true }
"#;

/// A configuration with HTTP, users and a Modbus server around these sections.
fn config(machines: &str) -> String {
    format!("[http]\nlisten = \"127.0.0.1:0\"\n{OPEN_SERVER}{USERS}{machines}\n")
}

/// Runs [`config`], and waits until the machine with this name is up.
fn start(machines: &str, name: &str) -> Gateway {
    let gateway = Gateway::start(&config(machines));
    gateway.wait_up(name, true);
    gateway
}

/// A section for a machine that may keep the gateway waiting for as long as a test lasts.
fn section_without_timeout(machine: &Machine, name: &str) -> String {
    machine.section(name).replace("timeout = \"5s\"", "timeout = \"1h\"")
}

fn stopped_filler() -> Machine {
    let machine = Machine::filler();
    machine.set(STATE, WS_STOPPED);
    machine
}

fn ask_write(gateway: &Gateway, tag: &str, value: impl Into<serde_json::Value>) -> Pending {
    gateway.ask("filler/commands", &json!({ "command": "write", "tag": tag, "value": value.into() }))
}
