use serde_json::{Value, json};

use super::{COMMANDS, FILLER, start};
use crate::support::{Answer, Gateway, Http, wait_eq};

fn operator(gateway: &Gateway) -> Http {
    gateway.http().login("operator", "secret")
}

fn shown(gateway: &Gateway, pointer: &str) -> Value {
    gateway.http().get(FILLER).json().pointer(pointer).cloned().unwrap_or_default()
}

#[track_caller]
fn assert_ends(response: crate::support::Response, status: u16, outcome: &str) {
    assert_eq!((response.status, response.json()["outcome"].as_str()), (status, Some(outcome)), "{response:?}");
}

#[test]
fn a_machine_is_shown_in_both_vocabularies_and_with_nulls_once_it_is_down() {
    let (machine, gateway) = start("");
    let summary = |keys: [&str; 5]| {
        let list = gateway.http().get("/api/v1/machines").json();
        Value::from_iter(keys.map(|key| list[0][key].clone()))
    };
    let keys = ["state", "ws_state", "stop_reason_text", "current_speed", "processed"];
    machine.set(300, 1024);
    machine.set(10000, 17);
    machine.set(50005, 41179);
    wait_eq(|| summary(keys), json!(["Held", "EquipmentFailure", "Cap feed empty", 850.0, 10.0]));
    assert_eq!(shown(&gateway, "/alarms/0/active"), true);

    machine.power(false);
    wait_eq(|| summary(keys), json!([null, null, null, null, 10.0]));
    let detail = gateway.http().get(FILLER).json();
    assert!(detail["why_down"].is_string() && detail["online"] == false, "{detail}");
    assert_eq!(detail["alarms"][0]["active"], Value::Null, "nobody knows whether it still stands");
    assert!(detail["tags"].as_array().unwrap().iter().all(|tag| tag["value"].is_null() && tag["quality"] == "down"));
    let health = gateway.http().get("/healthz");
    assert_eq!(
        (health.status, health.json()),
        (200, json!({"status": "ok", "machines": 1, "online": 0, "faults": {}}))
    );
}

#[test]
fn tags_are_searched_and_paged() {
    let (_machine, gateway) = start("");
    let found = |query: &str| {
        let detail = gateway.http().get(&format!("{FILLER}?{query}")).json();
        let tags = detail["tags"].as_array().unwrap().iter();
        json!([detail["tag_count"], Value::from_iter(tags.map(|tag| json!([tag["name"], tag["value"]])))])
    };
    assert_eq!(found("search=CURRENT+speed"), json!([1, [["WS_Cur_Mach_Spd", 850.0]]]));
    assert_eq!(found("search=40081"), json!([1, [["WS_Temp_Product", 4.5]]]));
    assert_eq!(found("search=ex_&offset=4&limit=5"), json!([6, [["EX_Offset", -7], ["EX_Product", "Pils"]]]));
    assert_eq!(gateway.http().get(&format!("{FILLER}?limit=-1")).status, 400);
}

#[test]
fn what_does_not_exist_is_a_json_error() {
    let (_machine, gateway) = start("");
    let missing = gateway.http().get("/api/v1/machines/filer");
    assert_eq!(missing.status, 404);
    assert_eq!(missing.json()["error"], "there is no machine \"filer\"; did you mean \"filler\"?");
    for (method, path, status) in [("GET", "/nothing", 404), ("GET", "/assets/x.js", 404), ("PUT", FILLER, 405)] {
        let response = gateway.http().request(method, path, "");
        assert_eq!((response.status, response.json()["error"].is_string()), (status, true), "{path}");
    }
}

#[test]
fn a_command_as_curl_sends_it_is_answered_when_taken_or_on_request_when_done() {
    let (machine, gateway) = start("");
    let curl = operator(&gateway).header("Content-Type", "application/x-www-form-urlencoded");
    assert_ends(curl.request("POST", COMMANDS, r#"{"command":"stop"}"#), 202, "in_progress");
    assert_eq!(machine.writes(), [(5002, 1)]);
    assert_eq!(shown(&gateway, "/state"), "Execute", "the state is what the machine reports");

    machine.set(300, 1);
    wait_eq(|| shown(&gateway, "/state"), json!("Stopped"));
    machine.set(300, 32768);
    wait_eq(|| shown(&gateway, "/control/commands/0"), json!({"command": "start", "allowed": true}));
    let obedient = machine.clone();
    machine.script(move |request| {
        if (request.command, request.tag) == (3, 5001) {
            obedient.set(300, 128);
        }
        Answer::Normal
    });
    assert_ends(curl.post(&format!("{COMMANDS}?wait=true"), &json!({"command": "Start"})), 200, "done");
    wait_eq(|| shown(&gateway, "/control/commands/0/allowed"), json!(false));
}

#[test]
fn speed_tags_unit_mode_and_orders_reach_the_machine() {
    let (machine, gateway) = start("");
    let send = |body| operator(&gateway).post(COMMANDS, &body);
    assert_ends(send(json!({"command": "speed", "value": 600})), 200, "done");
    assert_ends(send(json!({"command": "write", "tag": "5010", "value": 3})), 200, "done");
    assert_ends(send(json!({"command": "write", "tag": "EX_Product", "value": "Ale"})), 200, "done");
    machine.set(300, 1);
    wait_eq(|| shown(&gateway, "/control/unit_modes/1"), json!({"value": 3, "name": "Manual", "allowed": true}));
    assert_ends(send(json!({"command": "unit_mode", "value": 3})), 202, "in_progress");
    assert_ends(operator(&gateway).post(&format!("{FILLER}/orders"), &json!({"id": "42"})), 202, "in_progress");
    assert_eq!(machine.writes(), [(402, 600f32.to_bits()), (5010, 3), (5020, 3), (5004, 30), (62, 0), (61, 42)]);
    machine.set(63, 42);
    wait_eq(|| shown(&gateway, "/orders/active/id"), json!("42"));
}

#[test]
fn alarms_are_acknowledged_and_times_reset_without_a_write() {
    let (machine, gateway) = start("");
    let send = |body| operator(&gateway).post(COMMANDS, &body);
    machine.set(10000, 17);
    machine.set(300, 1024);
    wait_eq(|| (shown(&gateway, "/state"), shown(&gateway, "/alarms/0/code")), (json!("Held"), json!(17)));
    assert_ends(send(json!({"command": "acknowledge", "code": 17})), 200, "done");
    wait_eq(|| shown(&gateway, "/alarms/0/acknowledged").is_string(), true);
    assert_eq!(shown(&gateway, "/times/states/0/state"), "Execute");
    assert_ends(send(json!({"command": "reset_times"})), 200, "done");
    wait_eq(|| shown(&gateway, "/times/states/0/state"), json!("Held"));
    assert_eq!(machine.writes(), []);
}

#[test]
fn each_refusal_has_its_status_and_reason_is_logged_and_sends_nothing() {
    let (machine, gateway) = start("");
    let refusals = [
        (r#"{"command": "start"}"#, 409, "wrong_state", "Execute"),
        (r#"{"command": "hold"}"#, 422, "not_supported", "not bound"),
        (r#"{"command": "speed", "value": 1001}"#, 422, "out_of_range", "maximum of 1000"),
        (r#"{"command": "write", "tag": "EX_Offset", "value": "3"}"#, 422, "out_of_range", "not a string"),
        (r#"{"command": "write", "tag": "EX_Start", "value": 1}"#, 403, "not_allowed", "writable"),
        (r#"{"command": "write", "tag": "EX_Ofset", "value": 1}"#, 400, "out_of_range", "EX_Offset"),
        (r#"{"command": "dance"}"#, 400, "out_of_range", "`Stop`"),
        (r#"{"command": "stop", "after": 5}"#, 400, "out_of_range", "after"),
        (r#"{"command": "stop", "command": "start"}"#, 400, "out_of_range", "duplicate"),
        (r#"{"command": "speed"}"#, 400, "out_of_range", "value"),
        ("stop", 400, "out_of_range", "expected JSON"),
    ];
    for (body, status, outcome, reason) in refusals {
        let response = operator(&gateway).request("POST", COMMANDS, body);
        assert!(response.json()["reason"].as_str().unwrap().contains(reason), "{response:?}");
        assert_ends(response, status, outcome);
    }
    wait_eq(|| gateway.log().matches("via=\"http\" user=\"operator\" from=\"127.0.0.1\"").count(), refusals.len());
    assert_ends(operator(&gateway).post(&format!("{FILLER}/fault"), &json!({})), 422, "not_supported");

    machine.power(false);
    wait_eq(|| shown(&gateway, "/online"), json!(false));
    assert_ends(operator(&gateway).post(COMMANDS, &json!({"command": "stop"})), 503, "machine_down");
    assert_eq!(machine.writes(), []);
}

#[test]
fn a_write_that_the_machine_refuses_or_never_answers_is_a_gateway_error() {
    let (machine, gateway) = start("");
    machine.script(|request| match (request.command, request.value) {
        (3, 1) => Answer::Status(0xDDDD),
        (3, _) => Answer::Close,
        _ => Answer::Normal,
    });
    let write =
        |value| operator(&gateway).post(COMMANDS, &json!({"command": "write", "tag": "EX_Offset", "value": value}));
    assert_ends(write(1), 502, "refused");
    assert_ends(write(2), 504, "unknown");
}
