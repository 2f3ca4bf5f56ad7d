//! A Stop over HTTP gets past other clients, whether they take every connection or send wrong passwords.

use serde_json::json;

use super::{STOP_TAG, config};
use crate::support::{Gateway, Machine, Pending, wait_eq};

const COMMANDS: &str = "/api/v1/machines/filler/commands";
const STOP_BODY: &str = r#"{"command": "stop"}"#;
const BINDINGS: &str = r#"command_timeout = "10m"
commands.hold = { tag = "EX_Start", value = 1, latch = true }
commands.stop = { tag = "EX_Stop", value = 1, latch = true }
"#;

fn running_filler(max_connections: usize) -> (Machine, Gateway) {
    let machine = Machine::filler();
    let config = config(&(machine.section("filler") + BINDINGS));
    let gateway = Gateway::start(&config.replace("[http]", &format!("[http]\nmax_connections = {max_connections}")));
    gateway.wait_online("filler");
    machine.wait_for_reads(super::STATE);
    (machine, gateway)
}

#[test]
fn a_stop_passes_while_every_connection_waits_for_an_outcome() {
    let (machine, gateway) = running_filler(1);
    let _waiting = gateway.ask("filler/commands?wait=true", &json!({ "command": "hold" }));
    wait_eq(|| machine.writes().len(), 1);
    assert_eq!(gateway.http().get("/healthz").status, 503);
    assert_eq!(gateway.ask_command("filler", "start").response().status, 503);
    assert_eq!(gateway.http().request("POST", COMMANDS, STOP_BODY).status, 401);

    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    assert_eq!(machine.get(STOP_TAG), 1);
}

#[test]
fn a_stop_that_is_still_being_sent_is_not_lost_to_newer_connections() {
    let (machine, gateway) = running_filler(1);
    let mut stop = gateway.http().login("operator", "secret").send_headers("POST", COMMANDS, STOP_BODY.len());
    assert_eq!(gateway.http().get("/healthz").status, 200);
    stop.send_body(STOP_BODY);
    assert_eq!(stop.outcome(), "in_progress");
    assert_eq!(machine.get(STOP_TAG), 1);
}

/// Behind 30 turns of a second each, a login would fail.
#[test]
fn a_stop_passes_while_every_connection_waits_with_a_guessed_password() {
    let (machine, gateway) = running_filler(30);
    let guess = |number| gateway.http().login("operator", &format!("guess {number}")).send("GET", "/metrics", "");
    let mut guesses: Vec<_> = (0..30).map(guess).collect();
    assert_eq!(Pending::first_answered(&mut guesses).response().status, 401);
    guesses.extend((30..40).map(guess));

    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    assert_eq!(machine.get(STOP_TAG), 1);
}

#[test]
fn a_client_that_repeats_an_old_password_keeps_nobody_out() {
    let (machine, gateway) = running_filler(256);
    let outdated = gateway.http().login("operator", "an old password");
    let repeats: Vec<_> = (0..30)
        .flat_map(|_| [outdated.send("POST", COMMANDS, STOP_BODY), outdated.send("GET", "/metrics", "")])
        .collect();

    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    assert_eq!(gateway.http().session("operator").get("/api/v1/gateway").json()["role"], "operator");
    assert!(repeats.into_iter().all(|repeat| repeat.response().status == 401));
    assert_eq!(machine.writes(), [(STOP_TAG, 1)]);
}
