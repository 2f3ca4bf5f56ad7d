//! `packgate demo`.

use std::path::PathBuf;

use serde_json::json;

use super::*;

fn demo(flags: &[&str]) -> Gateway {
    start(Folder::new(), &[&["demo", "--free-ports"], flags].concat())
}

#[test]
fn the_demo_serves_a_running_line_on_every_output_and_leaves_nothing_behind() {
    let demo = demo(&["--no-faults"]);
    assert!(demo.stdout().starts_with("web "));
    wait_eq(|| MACHINES.map(|machine| state(&demo, machine)), [Some(6.0); 6]);
    for name in ["sim:filler", "ws:filler", "ws:wrapper"] {
        wait_eq(|| ask_state(&mut connect(&demo.address(name))), Some(OPERATING));
    }
    let mut modbus = connect(&demo.address("modbus"));
    let mut reply = [0; 13];
    modbus.write_all(&[0, 1, 0, 0, 0, 6, 6, 3, 0, 6, 0, 2]).unwrap();
    modbus.read_exact(&mut reply).unwrap();
    assert_eq!(reply, [0, 1, 0, 0, 0, 7, 6, 3, 4, 0, 0, 0, 6], "StateCurrent of unit 6");
    assert!(demo.address("opcua").starts_with("opc.tcp://127.0.0.1:"));

    let config = PathBuf::from(demo.address("config"));
    let folder = demo.folder.clone();
    assert!(config.exists());
    assert_eq!(demo.end("INT").code, Some(0));
    assert!(!config.parent().unwrap().exists());
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn the_demo_takes_commands_and_orders_with_no_login() {
    let demo = demo(&["--no-faults", "--stopped"]);
    wait_eq(|| state(&demo, "filler"), Some(2.0));
    for (route, body) in
        [("orders", json!({ "id": "4711", "recipe": "Pils 0.33 l" })), ("commands", json!({ "command": "start" }))]
    {
        let response = demo.http().post(&format!("/api/v1/machines/filler/{route}?wait=true"), &body);
        assert_eq!(response.status, 200, "{}", response.body);
    }
}

#[test]
fn in_the_demo_a_fault_stops_the_line_by_itself() {
    let demo = demo(&["--time-scale", "10"]);
    wait_until("the filler to be blocked", || {
        demo.metrics().get("ws_state_seconds_total", &[("machine", "filler"), ("state", "Tailback")]) > Some(0.0)
    });
}
