//! The control gate, judged by the bytes that reach the machine.

use serde_json::json;

use super::{config, wait_metric};
use crate::support::{Answer, COMMAND_LOG, Folder, Gateway, Machine, Output, Pending, USERS, wait_eq};

const WRITABLE: &str = r#"
writable = ["WS_Set_Mach_Spd", "EX_Offset", "EX_Product", "EX_Mode"]
[machine.tags]
WS_Set_Mach_Spd = { min = 0, max = 1000 }
EX_Product = { length = 8 }
EX_Mode = { access = "W" }
"#;

fn commands(pulse: &str) -> String {
    format!(
        r#"
[machine.commands]
start = {{ tag = "EX_Start", value = 1, pulse = "{pulse}", from = ["Stopped", "Idle"] }}
stop = {{ tag = "EX_Stop", value = 1, pulse = "50ms" }}
hold = {{ tag = "EX_Command", value = 4, latch = true }}
"#
    )
}

fn write(folder: &Folder, tag: &str, value: &str) -> Output {
    folder.run(&["write", "packgate.toml", "filler", tag, value, "--yes"])
}

/// Runs a configuration, and waits until `filler` is up.
fn run(config: &str) -> Gateway {
    let gateway = Gateway::start(config);
    gateway.wait_up("filler", true);
    gateway
}

fn start(machine: &Machine, more: &str) -> Gateway {
    run(&config(machine, more))
}

fn command(gateway: &Gateway, name: &str) -> String {
    gateway.command("filler", name)
}

/// Asks for a command once more often than the queue has places.
fn overfill_queue(gateway: &Gateway, name: &str) -> Vec<Pending> {
    let mut waiting: Vec<_> = (0..65).map(|_| gateway.ask_command("filler", name)).collect();
    assert_eq!(Pending::first_answered(&mut waiting).outcome(), "busy");
    waiting
}

fn outcomes(requests: Vec<Pending>) -> Vec<String> {
    requests.into_iter().map(Pending::outcome).collect()
}

fn stopped_filler(more: &str) -> (Machine, Gateway) {
    let machine = Machine::filler();
    machine.set(300, 1);
    let gateway = start(&machine, more);
    (machine, gateway)
}

#[test]
fn a_write_goes_over_the_gateways_connection_once_and_is_read_back() {
    let machine = Machine::filler();
    let gateway = run(&format!("{COMMAND_LOG}{}{WRITABLE}", machine.section("filler")));
    assert!(write(&gateway.folder, "WS_Set_Mach_Spd", "750.5").success().contains("done"));
    write(&gateway.folder, "5010", "-3").success();
    write(&gateway.folder, "EX_Product", "Bräu🍺").success();
    write(&gateway.folder, "EX_Mode", "0x10").success();
    assert_eq!(machine.writes(), [(402, 750.5f32.to_bits()), (5010, (-3i32).cast_unsigned()), (5020, 6), (5004, 16)]);
    let requests = machine.requests();
    let after = requests.iter().position(|request| request.command == 3).unwrap() + 1;
    assert_eq!((requests[after].command, requests[after].tag, machine.connections()), (2, 402, 1));
    assert!(
        !requests.iter().any(|request| (request.command, request.tag) == (2, 5004)),
        "a write-only tag is never read"
    );
    let attempt = gateway.wait_for_attempt("filler", &json!({ "via": "command line", "outcome": "done" }));
    assert!(attempt["user"].as_str().unwrap().starts_with("uid "), "{attempt}");
}

#[test]
fn with_no_gateway_running_a_write_passes_the_same_gate_after_confirmation() {
    let machine = Machine::filler();
    let folder = Folder::with_config(&config(&machine, WRITABLE));
    let args = ["write", "packgate.toml", "filler", "EX_Offset", "5"];
    for answer in ["", "n\n", "\n"] {
        folder.run_with_input(&args, answer).fails_with(&["nothing was written"]);
    }
    assert_eq!(machine.connections(), 0);
    write(&folder, "WS_Bottle_Type", "2").fails_with(&["not in `writable`"]);
    folder.run_with_input(&args, "y\n").success();
    assert_eq!(machine.writes(), [(5010, 5)]);
}

#[test]
fn no_byte_of_a_refused_write_reaches_the_machine() {
    let machine = Machine::filler();
    let gateway = start(&machine, &format!("{WRITABLE}{}", commands("50ms")));
    for (tag, value, reason) in [
        ("WS_Bottle_Type", "2", "not allowed"),
        ("EX_Start", "1", "not allowed"),
        ("WS_Set_Mach_Spd", "1000.1", "above the maximum of 1000"),
        ("WS_Set_Mach_Spd", "-1", "below the minimum"),
        ("WS_Set_Mach_Spd", "NaN", "not a valid Real"),
        ("WS_Set_Mach_Spd", "1e-42", "no plausible Real"),
        ("EX_Offset", "1.5", "not a valid Signed32"),
        ("EX_Product", "123456789", "limit of 8"),
    ] {
        write(&gateway.folder, tag, value).fails_with(&[reason]);
    }
    assert_eq!(command(&gateway, "start"), "wrong_state");
    assert_eq!(command(&gateway, "abort"), "not_supported");

    machine.power(false);
    wait_metric(&gateway, "packgate_machine_up", 0.0);
    write(&gateway.folder, "EX_Offset", "1").fails_with(&["machine down"]);
    assert_eq!(command(&gateway, "stop"), "machine_down");
    machine.power(true);
    wait_metric(&gateway, "packgate_machine_up", 1.0);
    machine.wait_for_reads(5010);
    assert_eq!(machine.writes(), []);
}

#[test]
fn read_only_shuts_everything_even_stop() {
    let machine = Machine::filler();
    let rights = format!("{WRITABLE}{}", commands("50ms"));
    for config in [
        format!("read_only = true\n{}", config(&machine, &rights)),
        config(&machine, &format!("read_only = true\n{rights}")),
    ] {
        let gateway = run(&config);
        write(&gateway.folder, "EX_Offset", "1").fails_with(&["read_only"]);
        assert_eq!(command(&gateway, "stop"), "not_allowed");
    }
    assert_eq!(machine.writes(), []);
}

#[test]
fn a_write_whose_reply_is_lost_is_unknown_and_never_sent_again() {
    let machine = Machine::filler();
    let gateway = start(&machine, WRITABLE);
    machine.script(|request| if request.command == 3 { Answer::Close } else { Answer::Normal });
    write(&gateway.folder, "EX_Offset", "1").fails_with(&["unknown", "reply was lost"]);
    machine.wait_for_reads(5010);
    assert_eq!(machine.writes(), [(5010, 1)]);
}

#[test]
fn a_write_that_the_machine_refuses_or_ignores_is_not_called_done() {
    let machine = Machine::filler();
    let gateway = start(&machine, WRITABLE);
    machine.script(|request| match (request.command, request.tag) {
        (3, 402) => Answer::Bytes(crate::support::frame(0, 402, 0)),
        (3 | 9, _) => Answer::Status(0xbbbb),
        _ => Answer::Normal,
    });
    write(&gateway.folder, "WS_Set_Mach_Spd", "10").fails_with(&["refused", "reads back \"900\""]);
    write(&gateway.folder, "EX_Offset", "1").fails_with(&["refused", "BBBB"]);
    assert_eq!(machine.connections(), 1);
    write(&gateway.folder, "EX_Product", "Hell").fails_with(&["refused"]);
    wait_eq(|| machine.connections(), 2);
    assert_eq!(machine.writes().len(), 3);
}

#[test]
fn a_command_is_done_only_when_the_machine_reports_it_and_times_out_otherwise() {
    let (machine, gateway) = stopped_filler(&format!("command_timeout = \"1h\"{}", commands("50ms")));
    assert_eq!(command(&gateway, "start"), "in_progress");
    wait_eq(|| machine.writes(), vec![(5001, 1), (5001, 0)]);
    assert_eq!(gateway.metrics().of("filler", "packml_state_code"), Some(2.0));
    assert_eq!(gateway.outcome_count("done"), 0);
    machine.set(300, 128);
    wait_eq(|| gateway.outcome_count("done"), 1);

    let gateway = start(&machine, &format!("command_timeout = \"300ms\"{}", commands("50ms")));
    let reply = gateway.ask("filler/commands?wait=true", &json!({ "command": "hold" })).response().json();
    assert_eq!(reply["outcome"], "timed_out");
    let reason = reply["reason"].as_str().unwrap();
    assert!(reason.contains("did not reach Held within 300ms; it reports Execute"), "{reason}");
    assert_eq!(machine.writes()[2..], [(5003, 4)], "a latch stays");
}

#[test]
fn a_pulse_is_taken_back_on_shutdown_and_on_reload() {
    let (machine, gateway) = stopped_filler(&commands("60s"));
    assert_eq!(command(&gateway, "start"), "in_progress");
    gateway.reload(&config(&machine, &commands("59s")));
    assert_eq!(machine.writes(), [(5001, 1), (5001, 0)]);
    wait_metric(&gateway, "packgate_machine_up", 1.0);
    assert_eq!(command(&gateway, "start"), "in_progress");
    assert_eq!(machine.get(5001), 1);
    assert_eq!(gateway.end("TERM").code, Some(0));
    assert_eq!(machine.writes()[2..], [(5001, 1), (5001, 0)]);
}

#[test]
fn a_pulse_is_taken_back_first_thing_after_a_reconnect_even_if_its_reply_was_lost() {
    for lose_reply in [false, true] {
        let (machine, gateway) = stopped_filler(&commands("60s"));
        machine.script(move |request| {
            if lose_reply && (request.command, request.value) == (3, 1) { Answer::Close } else { Answer::Normal }
        });
        assert_eq!(command(&gateway, "start"), if lose_reply { "unknown" } else { "in_progress" });
        if !lose_reply {
            machine.power(false);
            wait_metric(&gateway, "packgate_machine_up", 0.0);
            machine.power(true);
        }
        wait_eq(|| gateway.outcome_count("unknown"), 1);
        // The patience of the test ends before the pulse would.
        wait_eq(|| machine.writes(), vec![(5001, 1), (5001, 0)]);
    }
}

#[test]
fn a_pulse_that_could_not_be_taken_back_is_owed_after_a_restart() {
    let machine = Machine::filler();
    machine.set(300, 1);
    let gateway = run(&format!("{COMMAND_LOG}{USERS}{}{}", machine.section("filler"), commands("60s")));
    assert_eq!(command(&gateway, "start"), "in_progress");
    machine.power(false);
    let folder = gateway.folder.clone();
    gateway.end("TERM");
    assert_eq!(machine.writes(), [(5001, 1)]);
    machine.power(true);
    let _gateway = Gateway::start_in(folder);
    wait_eq(|| machine.writes(), vec![(5001, 1), (5001, 0)]);
}

#[test]
fn stop_ignores_the_matrix_and_ends_a_standing_start() {
    let (machine, gateway) = stopped_filler(&commands("60s"));
    assert_eq!(command(&gateway, "start"), "in_progress");
    assert_eq!(gateway.command_to_end("filler", "stop"), "done");
    wait_eq(|| machine.writes(), vec![(5001, 1), (5002, 1), (5001, 0), (5002, 0)]);
}

#[test]
fn stop_goes_ahead_of_queued_work_and_cancels_a_queued_start() {
    let machine = Machine::filler();
    machine.set(300, 1);
    let gateway =
        run(&config(&machine, &format!("stale_after = \"1h\"{WRITABLE}{}", commands("50ms")))
            .replace("\"5s\"", "\"1h\""));
    // The machine keeps the gateway waiting for one reply, while Starts fill the queue to its limit.
    let hold = machine.hold_next_reply();
    let starts = overfill_queue(&gateway, "start");
    let stop = gateway.ask("filler/commands?wait=true", &json!({ "command": "stop" }));
    assert_eq!(outcomes(starts), ["wrong_state"; 64]);
    hold.release();
    assert_eq!(stop.outcome(), "done");
    wait_eq(|| machine.writes(), vec![(5002, 1), (5002, 0)]);
}

#[test]
fn hold_from_suspended_passes_only_the_2022_matrix() {
    let machine = Machine::filler();
    machine.set(300, 8);
    for (edition, outcome) in [("2015", "wrong_state"), ("2022", "in_progress")] {
        assert_eq!(machine.writes(), []);
        let gateway = start(&machine, &format!("edition = {edition:?}{}", commands("50ms")));
        assert_eq!(command(&gateway, "hold"), outcome);
    }
    assert_eq!(machine.writes(), [(5003, 4)]);
}

#[test]
fn stops_that_wait_together_are_sent_as_one() {
    let (machine, gateway) = stopped_filler("commands.stop = { tag = \"EX_Stop\", value = 1, pulse = \"60s\" }");
    assert_eq!(gateway.command_to_end("filler", "stop"), "done");
    let stops = overfill_queue(&gateway, "stop");
    // A lost link ends the one job that waits behind the pulse, and with it all who share it.
    machine.power(false);
    assert_eq!(outcomes(stops), ["machine_down"; 64]);
    assert_eq!(machine.writes(), [(5002, 1)]);
}

#[test]
fn a_flood_from_a_caller_with_no_rights_is_counted_and_crowds_no_operator_out_of_the_log() {
    let (_machine, gateway) = stopped_filler(&commands("50ms"));
    for _ in 0..150 {
        assert_eq!(gateway.http().post("/api/v1/machines/filler/commands", &json!({ "command": "start" })).status, 401);
    }
    assert_eq!(gateway.command_to_end("filler", "stop"), "done");
    gateway.wait_for_log("what=\"Stop\" outcome=\"done\"");
    let dropped = gateway.metrics().get("packgate_dropped_total", &[("queue", "command_log")]).unwrap();
    let logged = gateway.log().matches("outcome=\"not_allowed\"").count();
    assert!(logged >= 100 && dropped > 0.0 && logged + dropped as usize == 150, "{logged} and {dropped}");
}

#[test]
fn the_log_tells_who_asked_for_what_and_warns_of_a_pulse_that_may_still_stand() {
    let (machine, gateway) = stopped_filler(&commands("60s"));
    assert_eq!(command(&gateway, "start"), "in_progress");
    gateway.wait_for_log(r#"via="http" user="operator" from="127.0.0.1" what="Start" outcome="in_progress""#);
    machine.power(false);
    assert!(gateway.end("TERM").stderr.contains("may still stand"));
}
