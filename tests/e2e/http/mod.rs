//! The HTTP output: its API, its guards, its limits and the metrics.

mod access;
mod api;
mod limits;
mod metrics;
mod refusal_log;
mod stuck_readers;

use crate::support::{Gateway, Machine, USERS};

const FILLER: &str = "/api/v1/machines/filler";
const COMMANDS: &str = "/api/v1/machines/filler/commands";
const BINDINGS: &str = r#"
writable = ["EX_Offset", "EX_Product"]
tags.WS_Set_Mach_Spd = { min = 0, max = 1000 }
orders = {}
[machine.commands]
start = { tag = "EX_Start", value = 1, latch = true }
stop = { tag = "EX_Stop", value = 1, latch = true }
speed = { tag = "WS_Set_Mach_Spd" }
unit_mode = { tag = "EX_Mode", values = { 1 = 10, 3 = 30 } }
"#;

/// `http` holds further keys of `[http]`.
fn config(machine: &Machine, http: &str) -> String {
    format!("[http]\nlisten = \"127.0.0.1:0\"\n{http}\n{USERS}\n{}{BINDINGS}", machine.section("filler"))
}

/// A filler with commands bound, whose every tag has been read.
fn start(http: &str) -> (Machine, Gateway) {
    let machine = Machine::filler();
    let gateway = Gateway::start(&config(&machine, http));
    gateway.wait_online("filler");
    machine.wait_for_reads(50011);
    (machine, gateway)
}
