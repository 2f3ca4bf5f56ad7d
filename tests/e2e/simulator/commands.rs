//! Simulated machines obey the gateway: one over WS vendor tags, one over the PackML handshake on Modbus.

use serde_json::{Value, json};

use super::*;
use crate::support::USERS;

fn obeys(machine: &str) {
    let simulation = "[simulation]\nfaults = false\ntime_scale = 10\n";
    let recipe = "[[recipe]]\nname = 'small'\nparameters = { WS_Bottle_Type = 33 }\n";
    let gateway = Gateway::start(&format!("{HTTP}{USERS}\n{simulation}{recipe}{}", simulated(machine)));
    wait_eq(|| state(&gateway, machine), Some(6.0));
    let http = gateway.http().login("operator", "secret");
    let post = |route: &str, body: Value| {
        let response = http.post(&format!("/api/v1/machines/{machine}/{route}?wait=true"), &body);
        assert_eq!(response.status, 200, "{body}: {}", response.body);
    };
    let command = |name: &str, then: f64| {
        post("commands", json!({ "command": name }));
        wait_eq(|| state(&gateway, machine), Some(then));
    };
    let tag = |name| gateway.metrics().get("ws_tag_value", &[("tag", name)]);

    command("hold", 11.0);
    command("unhold", 6.0);
    command("abort", 9.0);
    command("clear", 2.0);
    post("commands", json!({ "command": "unit_mode", "value": 2 }));
    assert_eq!(gateway.metrics().of(machine, "packml_unit_mode_code"), Some(2.0));
    post("commands", json!({ "command": "speed", "value": 300 }));
    post("orders", json!({ "id": ((7u64 << 32) + 4711).to_string(), "recipe": "small" }));
    wait_eq(
        || [tag("WS_Cur_Batch_ID_L"), tag("WS_Cur_Batch_ID_H"), tag("WS_Bottle_Type")],
        [4711.0, 7.0, 33.0].map(Some),
    );
    command("reset", 4.0);
    command("start", 6.0);
    wait_eq(|| gateway.metrics().of(machine, "packml_current_speed"), Some(300.0));
    command("stop", 2.0);
}

#[test]
fn a_ws_machine_takes_commands_mode_speed_and_orders() {
    obeys("filler");
}

#[test]
fn the_modbus_machine_takes_commands_mode_speed_and_orders() {
    obeys("wrapper");
}
