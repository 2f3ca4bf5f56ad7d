//! A request is judged again after it has waited: for its login, or for the machine.

use serde_json::json;

use super::{
    COMMAND_REGISTER, LATCHES, START, STATE, STOP, STOP_TAG, ask_write, config, section_without_timeout, start,
    stopped_filler,
};
use crate::modbus::client::Client;
use crate::support::{Gateway, Machine, Pending, wait_eq};

/// How many writes the gate lets wait.
const QUEUE_LENGTH: usize = 64;

fn filler() -> (Machine, Gateway) {
    let machine = stopped_filler();
    let gateway = start(&(machine.section("filler") + LATCHES), "filler");
    (machine, gateway)
}

/// Makes the next login, unless it is for a Stop, wait behind this many wrong passwords, which take a second each. Returns their requests.
fn delay_logins(gateway: &Gateway, count: usize) -> Vec<Pending> {
    let guess = |number| gateway.http().login("viewer", &format!("guess {number}")).send("GET", "/api/v1/gateway", "");
    let mut waiting: Vec<_> = (0..=count).map(guess).collect();
    // By the time that one has been answered, the others have arrived.
    Pending::first_answered(&mut waiting);
    waiting
}

#[test]
fn a_start_that_was_asked_before_a_stop_is_not_sent_after_it() {
    let (machine, gateway) = filler();
    let mut modbus = Client::of(&gateway, 1);
    let mut logins = delay_logins(&gateway, 3);
    let late_start = gateway.ask_command("filler", "start");
    // The Start has arrived by then, and still waits behind the other two.
    Pending::first_answered(&mut logins);
    modbus.request(COMMAND_REGISTER, STOP.into());
    modbus.wait_result(2, 1);

    assert_eq!(late_start.outcome(), "wrong_state");
    machine.wait_for_reads(STATE);
    assert_eq!(machine.writes(), [(STOP_TAG, 1)]);
}

#[test]
fn a_user_who_is_removed_while_the_login_waits_cannot_act() {
    let (machine, gateway) = filler();
    let _logins = delay_logins(&gateway, 3);
    let late_start = gateway.ask_command("filler", "start");
    let before = config(&(machine.section("filler") + LATCHES));
    gateway.reload(&before.replace("name = \"operator\"", "name = \"successor\""));

    assert_eq!(late_start.outcome(), "not_allowed");
    machine.wait_for_reads(STATE);
    assert_eq!(machine.writes(), []);
}

#[test]
fn a_write_expires_5_s_after_its_arrival_but_a_stop_does_not() {
    let (machine, gateway) = filler();
    let stop = json!({ "command": "stop" }).to_string();
    let operator = gateway.http().login("operator", "secret");
    let mut late_stop = operator.send_headers("POST", "/api/v1/machines/filler/commands?wait=true", stop.len());
    let _logins = delay_logins(&gateway, 7);

    assert_eq!(ask_write(&gateway, "EX_Offset", 1).outcome(), "timed_out");
    late_stop.send_body(&stop);
    assert_eq!(late_stop.outcome(), "done");
    assert_eq!(machine.writes(), [(STOP_TAG, 1)]);
}

#[test]
fn a_logout_ends_a_command_of_the_page_that_already_waits_for_the_machine() {
    for has_session in [true, false] {
        let machine = stopped_filler();
        let gateway = start(&(section_without_timeout(&machine, "filler") + LATCHES), "filler");
        let page = gateway.http().header("X-Requested-With", "packgate");
        let page = if has_session { page.session("operator") } else { page.login("operator", "secret") };
        let hold = machine.hold_next_reply();
        let ask = |_| page.send("POST", "/api/v1/machines/filler/commands", r#"{"command": "start"}"#);
        let mut starts: Vec<_> = (0..=QUEUE_LENGTH).map(ask).collect();
        // One is turned down because all the others wait.
        assert_eq!(Pending::first_answered(&mut starts).outcome(), "busy");

        assert_eq!(page.request("DELETE", "/api/v1/session", "").status, 204);
        hold.release();
        starts.into_iter().for_each(|start| assert_eq!(start.outcome(), "not_allowed"));
        machine.wait_for_reads(STATE);
        assert_eq!(machine.writes(), []);
    }
}

#[test]
fn read_only_ends_a_command_that_already_waits_for_the_machine() {
    let machine = stopped_filler();
    let section = section_without_timeout(&machine, "filler") + LATCHES;
    let gateway = start(&section, "filler");
    let mut modbus = Client::of(&gateway, 1);
    let hold = machine.hold_next_reply();
    modbus.request(COMMAND_REGISTER, START.into());
    modbus.wait_result(1, 1);

    gateway.reload(&format!("read_only = true\n{}", config(&section)));
    hold.release();
    machine.wait_for_reads(STATE);
    assert_eq!(machine.writes(), []);
    wait_eq(|| gateway.outcome_count("not_allowed"), 1);
    modbus.wait_result(3, 1);
}
