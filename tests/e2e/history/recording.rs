//! What is recorded, and that it outlives the gateway.

use super::*;
use crate::support::{wait_for, wait_until};

#[test]
fn states_are_an_unbroken_row_with_no_data_while_the_machine_is_down() {
    let rig = Rig::start("");
    rig.enter(8, 0, "Suspended");
    rig.machine.power(false);
    wait_eq(|| rig.states(), json!(["Execute", "Suspended", "NoData"]));
    rig.machine.set(STATE, 1);
    rig.machine.power(true);
    wait_eq(|| rig.states(), json!(["Execute", "Suspended", "NoData", "Stopped"]));

    let states = rig.get("/states");
    let states = states.as_array().unwrap();
    assert!(states.windows(2).all(|pair| pair[0]["end"] == pair[1]["start"]), "{states:?}");
    let lack = states.iter().find(|row| row["ws_state"] == "Lack").unwrap();
    let [from, to] = ["start", "end"].map(|key| lack[key].as_str().unwrap());
    assert_eq!(rig.get(&format!("/states?from={from}&to={to}")), json!([lack]));
}

#[test]
fn alarms_and_warnings_keep_their_texts_and_acknowledgements_over_a_crash() {
    let rig = Rig::start("");
    rig.enter(1024, 17, "Held");
    assert_eq!(rig.command(&json!({ "command": "acknowledge", "code": 17 })), 200);
    rig.machine.set(FAULT, 18);
    rig.settle();
    rig.machine.set(20000, 3);
    rig.settle();
    let before = rig.get("/alarms");
    assert_eq!(column(&before, "severity"), json!(["warning", "fault", "fault"]));
    assert_eq!(column(&before, "text"), json!(["Caps low", "=Door <b>\"open\"</b>, left", "Cap feed empty"]));
    assert!(before[2]["acknowledged"].is_string() && before[2]["end"] == before[1]["start"], "{before}");

    let rig = rig.restart("KILL", |machine| machine.set(20000, 0));
    let after = rig.get("/alarms");
    assert_eq!(after.as_array().unwrap()[1..], before.as_array().unwrap()[1..], "the fault still stands, once");
    assert!(after[0]["end"].is_string(), "{after}");
    let csv = rig.gateway.http().get("/api/v1/machines/filler/alarms?format=csv");
    assert_eq!(csv.header("content-type"), Some("text/csv; charset=utf-8"));
    assert!(csv.body.starts_with("start,end,severity,code,text,acknowledged\r\n"), "{csv:?}");
    assert!(csv.body.contains(r#",,fault,18,"'=Door <b>""open""</b>, left","#), "{csv:?}");
}

#[test]
fn after_kill_9_totals_and_times_carry_on_and_what_was_made_meanwhile_is_added_once() {
    let mut rig = Rig::start("");
    let executed =
        |rig: &Rig| rig.gateway.metrics().get("packml_state_seconds_total", &[("state", "Execute")]).unwrap();
    wait_until("some time in Execute", || executed(&rig) > 3.0);
    for round in 1..=3 {
        rig.count(BOTTLES, 10);
        rig.settle();
        let before = executed(&rig);
        // A query is answered only once everything before it is committed.
        rig.get("/states");
        rig = rig.restart("KILL", |machine| machine.set(BOTTLES, machine.get(BOTTLES) + 500));
        assert_eq!(rig.total(), Some(510.0 * f64::from(round)));
        assert!(executed(&rig) > before - 1.0);
        let report = rig.get("/report");
        assert_eq!([&report["processed"], &report["processed_without_data"]], [510 * round, 500 * round]);
        let running = report["seconds"]["running"].as_f64().unwrap();
        let ideal = f64::from(10 * round) / 15.0;
        assert!(report["performance"].as_f64().unwrap() * running < 5.0 * ideal, "{report}");
    }
    assert_eq!(rig.states(), json!(["Execute", "NoData", "Execute", "NoData", "Execute", "NoData", "Execute"]));
    assert_eq!(
        open_file(&rig.gateway.folder).query_row("PRAGMA integrity_check", [], |row| row.get(0)),
        Ok("ok".to_owned())
    );
}

#[test]
fn a_kill_at_any_moment_neither_loses_nor_doubles_a_count() {
    let mut rig = Rig::start("");
    let first = rig.machine.get(BOTTLES);
    let counting = rig.machine.clone();
    rig.machine.script(move |request| {
        counting.set(BOTTLES, counting.get(BOTTLES) + u32::from(request.tag == BOTTLES));
        crate::support::Answer::Normal
    });
    for reads in 0..5 {
        (0..reads).for_each(|_| rig.machine.wait_for_reads(BOTTLES));
        rig = rig.restart("KILL", |_| ());
    }
    rig.machine.script(|_| crate::support::Answer::Normal);
    rig.settle();
    let made = rig.machine.get(BOTTLES) - first;
    assert_eq!((rig.total(), &rig.get("/report")["processed"]), (Some(made.into()), &json!(made)));
}

#[test]
fn counts_reach_the_file_without_anybody_asking_and_survive_a_counter_reset() {
    let rig = Rig::start("");
    rig.count(BOTTLES, 20);
    (0..2).for_each(|_| rig.machine.wait_for_reads(BOTTLES));
    rig.machine.set(BOTTLES, 5);
    let report = || rig.gateway.folder.run(&["report", "packgate.toml", "--machine", "filler", "--json"]).success();
    wait_eq(|| report().parse::<Value>().unwrap()["processed"].clone(), json!(25));
    let rig = rig.restart("KILL", |machine| machine.set(BOTTLES, 12));
    assert_eq!(rig.total(), Some(32.0));
}

#[test]
fn a_reset_of_the_times_survives_a_crash() {
    let rig = Rig::start("");
    rig.enter(1, 0, "Stopped");
    let has_execute = |rig: &Rig| rig.get("")["times"].to_string().contains("Execute");
    assert!(has_execute(&rig));
    assert_eq!(rig.command(&json!({ "command": "reset_times" })), 200);
    rig.settle();
    assert!(!has_execute(&rig.restart("KILL", |_| ())));
}

#[test]
fn a_pulse_that_a_crash_left_standing_is_taken_back() {
    let rig = Rig::start("[machine.commands]\nstop = { tag = 'EX_Stop', value = 1, pulse = '5s' }");
    assert_eq!(rig.command(&json!({ "command": "stop" })), 202);
    rig.get("/states");
    let rig = rig.restart("KILL", |_| ());
    wait_eq(|| rig.machine.get(5002), 0);
    assert_eq!(column(&rig.get("/commands"), "outcome"), json!(["unknown"]));
}

#[test]
fn a_machine_that_is_changed_or_removed_and_put_back_counts_on() {
    let rig = Rig::start("");
    let whole = config(&rig.machine, "");
    rig.count(BOTTLES, 10);
    rig.gateway.reload(&format!("{whole}state_poll = '50ms'"));
    rig.settle();
    rig.gateway.reload(whole.split("[[machine]]").next().unwrap());
    rig.count(BOTTLES, 30);
    rig.gateway.reload(&whole);
    rig.settle();
    assert_eq!((rig.total(), &rig.get("/report")["processed"]), (Some(40.0), &json!(40)));
    assert_eq!(rig.states(), json!(["Execute", "NoData", "Execute", "NoData", "Execute"]));
}

#[test]
fn chosen_tags_are_recorded_with_each_change_of_value_or_quality() {
    let rig = Rig::start("record = ['WS_Temp_Product', 'EX_Product', 'EX_Offset']");
    rig.machine.set(40081, 0.1f32.to_bits());
    rig.settle();
    rig.machine.set(40081, f32::NAN.to_bits());
    rig.settle();
    let rig = rig.restart("KILL", |machine| machine.set_text(5020, "Weiß'); --"));
    let temperature = rig.get("/values/WS_Temp_Product");
    assert_eq!(column(&temperature, "value"), json!([4.5, 0.1, null, null, null]));
    assert_eq!(column(&temperature, "quality"), json!(["good", "good", "implausible", "down", "implausible"]));
    assert_eq!(column(&rig.get("/values/EX_Product"), "value"), json!(["Pils", null, "Weiß'); --"]));
    assert_eq!(column(&rig.get("/values/EX_Offset?limit=1"), "value"), json!([-7]));
    assert_eq!(rig.gateway.http().get("/api/v1/machines/filler/values/WS_Tot_Rej").status, 404);
}

#[test]
fn every_attempt_is_in_the_command_log_and_a_repeated_refusal_is_one_row() {
    let rig = Rig::start("writable = ['EX_Offset']");
    assert_eq!(rig.command(&json!({ "command": "write", "tag": "EX_Offset", "value": 3 })), 200);
    let viewer = rig.gateway.http().login("viewer", "secret");
    (0..5).for_each(|_| drop(viewer.post("/api/v1/machines/filler/commands", &json!({ "command": "stop" }))));
    let log = rig.restart("TERM", |_| ()).get("/commands");
    let rows = ["user", "via", "what", "outcome", "repeats"].map(|key| column(&log, key));
    let expected = json!([
        ["viewer", "operator"],
        ["http", "http"],
        ["Stop", "write EX_Offset = 3"],
        ["not_allowed", "done"],
        [4, 0]
    ]);
    assert_eq!(json!(rows), expected);
}

#[test]
fn the_running_gateway_deletes_what_is_past_the_retention() {
    let rig = Rig::start("[history]\nretention = '3s'");
    rig.machine.set(STATE, 1);
    let file = open_file(&rig.gateway.folder);
    let kept = || file.query_row("SELECT group_concat(state) FROM states", [], |row| row.get::<_, String>(0)).ok();
    wait_for("only Stopped to be left", || kept().filter(|states| states == "2"));
}

#[test]
fn tag_values_have_a_retention_of_their_own() {
    let rig = Rig::start("record = ['EX_Offset']\n[history]\ntag_retention = '3s'");
    rig.machine.set(5010, 1);
    rig.enter(1, 0, "Stopped");
    wait_eq(|| column(&rig.get("/values/EX_Offset"), "value"), json!([1]));
    assert_eq!(rig.states(), json!(["Execute", "Stopped"]));
}

#[test]
fn a_booting_plc_ends_no_order_and_the_lists_download_as_csv() {
    let rig = Rig::start("");
    rig.machine.set(63, 4711);
    wait_eq(|| column(&rig.get("/orders"), "status"), json!(["active"]));
    rig.enter(0, 0, "Undefined");
    rig.machine.set(63, 0);
    rig.settle();
    rig.machine.set(63, 4711);
    rig.machine.wait_for_reads(63);
    rig.enter(128, 0, "Execute");
    assert_eq!(column(&rig.get("/orders"), "status"), json!(["active"]));
    for (list, cell) in [("orders", "4711,active"), ("states", ",Undefined,")] {
        let csv = rig.gateway.http().get(&format!("/api/v1/machines/filler/{list}?format=csv")).body;
        assert!(csv.contains(cell), "{csv}");
    }
}
