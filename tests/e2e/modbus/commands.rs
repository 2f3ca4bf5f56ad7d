//! Writing to the Modbus server: the command block and pinned tags.

use serde_json::json;

use super::client::{Client, bytes};
use super::{OPEN_SERVER, SERVER, start_filler};
use crate::support::{Answer, COMMAND_LOG, Gateway, Machine, wait_eq};

const START: u32 = 2;
const STOP: u32 = 3;
const IDLE: u32 = 32768;

/// Latched, so that each command is exactly one write.
const KEYS: &str = r#"modbus_unit = 1
writable = ["WS_Set_Mach_Spd", "EX_Offset", "EX_Product", "WS_Bottle_Type"]
[machine.tags]
WS_Set_Mach_Spd = { register = 200, min = 0, max = 1000 }
EX_Offset = { register = 202 }
EX_Product = { register = 204, length = 4 }
WS_Tot_Rej = { register = 300 }
[machine.commands]
start = { tag = "EX_Start", value = 1, latch = true }
stop = { tag = "EX_Stop", value = 1, latch = true }
speed = { tag = "WS_Set_Mach_Spd" }
unit_mode = { tag = "EX_Mode", values = { 1 = 8, 3 = 2 } }
"#;

fn idle_filler() -> (Machine, Gateway, Client) {
    idle_filler_behind(OPEN_SERVER)
}

fn idle_filler_behind(server: &str) -> (Machine, Gateway, Client) {
    let (machine, gateway, mut client) = start_filler(server, KEYS);
    machine.set(300, IDLE);
    client.wait_value(6, 4);
    (machine, gateway, client)
}

#[track_caller]
fn assert_writes(machine: &Machine, expected: &[(u16, u32)]) {
    wait_eq(|| machine.writes().len() >= expected.len(), true);
    machine.wait_for_reads(300);
    assert_eq!(machine.writes(), expected);
}

#[test]
fn a_command_fires_once_on_1_after_0_and_is_done_when_the_machine_arrives() {
    let (machine, gateway, mut client) = idle_filler_behind(&format!("{COMMAND_LOG}{OPEN_SERVER}"));
    client.wait_result(0, 0);
    for level in [0, 0, 1, 1, 1] {
        assert_eq!(client.write(100, &[START, level]), Ok(()));
    }
    assert_writes(&machine, &[(5001, 1)]);
    assert_eq!(client.values(100, 8), Ok(vec![START, 1, 0, 0, 0, 0, 1, 1]));
    machine.set(300, 128);
    client.wait_result(2, 1);
    let attempt = json!({ "via": "modbus", "origin": "127.0.0.1", "what": "Start", "outcome": "done" });
    gateway.wait_for_attempt("filler", &attempt);
}

#[test]
fn a_1_that_stands_since_before_the_start_fires_nothing() {
    let (machine, _gateway, mut client) = idle_filler();
    (0..3).for_each(|_| assert_eq!(client.write(100, &[START, 1]), Ok(())));
    assert_writes(&machine, &[]);
    client.wait_result(0, 0);
}

#[test]
fn a_1_without_a_0_before_it_is_logged_once() {
    let (_machine, gateway, mut client) = idle_filler();
    (0..3).for_each(|_| assert_eq!(client.write(100, &[START, 1]), Ok(())));
    // Once the entry of a later command is there, all earlier entries are.
    client.request(100, STOP);
    gateway.wait_for_log("what=\"Stop\"");
    assert_eq!(gateway.log().matches("has not written 0").count(), 1);
}

#[test]
fn a_machine_lost_and_regained_between_two_requests_forgets_the_0() {
    let (machine, gateway, mut client) = idle_filler();
    let mut watcher = Client::of(&gateway, 1);
    for zero_while_down in [false, true] {
        assert_eq!(client.write(100, &[START, 0]), Ok(()));
        machine.power(false);
        watcher.wait_online(false);
        if zero_while_down {
            assert_eq!(client.write(100, &[START, 0]), Err(0x0b));
        }
        machine.power(true);
        watcher.wait_value(6, 4);
        assert_eq!(client.write(100, &[START, 1]), Ok(()));
        assert_writes(&machine, &[]);
    }
    client.request(100, START);
    assert_writes(&machine, &[(5001, 1)]);
}

#[test]
fn a_command_for_a_machine_that_is_down_is_refused_and_never_sent_later() {
    let (machine, _gateway, mut client) = idle_filler();
    assert_eq!(client.write(100, &[START, 0]), Ok(()));
    machine.power(false);
    client.wait_online(false);
    assert_eq!([client.write(100, &[START, 1]), client.write(202, &[5])], [Err(0x0b); 2]);
    machine.power(true);
    client.wait_result(7, 1);
    assert_eq!(client.write(100, &[START, 1]), Ok(()));
    assert_writes(&machine, &[]);
}

#[test]
fn one_clients_0_and_value_do_not_go_with_anothers_1() {
    let (machine, gateway, mut resting) = idle_filler();
    let mut holding = Client::of(&gateway, 1);
    for _ in 0..3 {
        assert_eq!([resting.write(100, &[STOP, 0]), holding.write(100, &[START, 1])], [Ok(()); 2]);
    }
    assert_writes(&machine, &[]);
    assert_eq!(resting.write(102, &[1]), Ok(()));
    assert_writes(&machine, &[(5002, 1)]);
}

/// Closes a connection, and waits until the server has closed its end.
fn hang_up(mut client: Client) {
    client.stream.shutdown(std::net::Shutdown::Write).unwrap();
    assert!(client.is_closed());
}

#[test]
fn a_client_may_connect_anew_for_each_request() {
    let (machine, gateway, _client) = idle_filler();
    for (address, value) in [(100, START), (102, 0), (102, 1), (102, 1)] {
        let mut client = Client::of(&gateway, 1);
        assert_eq!(client.write(address, &[value]), Ok(()));
        hang_up(client);
    }
    assert_writes(&machine, &[(5001, 1)]);
}

#[test]
fn the_0_of_an_abandoned_connection_does_not_fire_a_command_again() {
    let (machine, gateway, mut abandoned) = idle_filler();
    assert_eq!(abandoned.write(100, &[START, 0]), Ok(()));
    let mut second = Client::of(&gateway, 1);
    second.request(100, START);
    hang_up(abandoned);
    assert_eq!(Client::of(&gateway, 1).write(100, &[START, 1]), Ok(()));
    assert_writes(&machine, &[(5001, 1)]);
}

#[test]
fn a_reload_keeps_the_0_for_an_untouched_machine_and_forgets_it_for_a_replaced_one() {
    let (machine, gateway, mut client) = idle_filler();
    let config = |more: &str| format!("{OPEN_SERVER}{}{more}{KEYS}", machine.section("filler"));
    assert_eq!(client.write(100, &[START, 0]), Ok(()));
    gateway.reload(&(config("") + &Machine::filler().section("capper")));
    assert_eq!(client.write(102, &[1]), Ok(()));
    assert_writes(&machine, &[(5001, 1)]);

    assert_eq!(client.write(102, &[0]), Ok(()));
    gateway.reload(&config("design_speed = 500\n"));
    client.wait_value(20, 500f32.to_bits());
    assert_eq!(client.write(100, &[START, 1]), Ok(()));
    assert_writes(&machine, &[(5001, 1)]);
}

#[test]
fn each_refused_command_has_its_result_and_sends_nothing() {
    let (machine, _gateway, mut client) = start_filler(OPEN_SERVER, KEYS);
    assert_eq!([0, 1].map(|level| client.write(110, &[level])), [Ok(()); 2]);
    client.wait_result(6, 1);
    let speed = |speed: f32| (108, speed.to_bits(), 6);
    let refusals = [(100, START, 4), (100, 4, 5), (100, 0, 6), (100, 99, 6), (104, 3, 4), (104, 2, 6), (108, 900, 6)];
    let speeds = [speed(1001.0), speed(-1.0), speed(f32::NAN)];
    for ((address, value, result), count) in refusals.into_iter().chain(speeds).zip(2..) {
        client.request(address, value);
        assert_eq!(client.values(112, 2), Ok(vec![result, count]), "{value} at {address}");
    }
    assert_writes(&machine, &[]);
}

#[test]
fn what_the_machine_refuses_loses_or_never_does_shows_in_the_result() {
    let (machine, _gateway, mut client) = start_filler(OPEN_SERVER, &format!("command_timeout = \"200ms\"\n{KEYS}"));
    let mut answers = [Answer::Status(0x8888), Answer::Close, Answer::Normal].into_iter();
    machine.script(move |request| if request.command == 3 { answers.next().unwrap() } else { Answer::Normal });
    for (result, count) in [(8, 1), (9, 2), (10, 3)] {
        client.request(100, STOP);
        client.wait_result(result, count);
        machine.wait_for_reads(50011);
    }
    assert_writes(&machine, &[(5002, 1); 3]);
}

#[test]
fn mode_and_speed_in_one_request_go_before_the_command_and_a_failure_shows_first() {
    let (machine, _gateway, mut client) = idle_filler();
    let mut request = |mode, speed: f32| {
        for level in [0, 1] {
            assert_eq!(client.write(100, &[START, level, mode, level, speed.to_bits(), level]), Ok(()));
        }
        client.values(112, 2)
    };
    assert_eq!(request(3, 700.0), Ok(vec![1, 3]));
    assert_writes(&machine, &[(5004, 2), (402, 700f32.to_bits()), (5001, 1)]);
    assert_eq!(request(2, 700.0), Ok(vec![6, 6]));
}

#[test]
fn function_23_writes_and_then_reads() {
    let (machine, _gateway, mut client) = idle_filler();
    let mut exchange =
        |read, level| client.call(&[&[23], &bytes(&[read, 4, 100, 4])[..], &[8], &bytes(&[0, 2, 0, level])].concat());
    assert_eq!(exchange(112, 0), Ok(vec![8, 0, 0, 0, 0, 0, 0, 0, 0]));
    assert_eq!(exchange(114, 1), Err(2));
    assert_writes(&machine, &[]);
    assert_eq!(exchange(112, 1), Ok(vec![8, 0, 0, 0, 1, 0, 0, 0, 1]));
}

#[test]
fn pinned_tags_are_written_once_and_read_back_before_the_reply() {
    let (machine, _gateway, mut client) = start_filler(OPEN_SERVER, KEYS);
    let values = [750f32.to_bits(), (-3i32).cast_unsigned()];
    assert_eq!(client.write(200, &values), Ok(()));
    assert_eq!(client.values(200, 2), Ok(values.into()));
    assert_eq!(client.write_registers(204, &[0xc4, 0x6c, 0, 0x5a]), Ok(()));
    assert_writes(&machine, &[(402, values[0]), (5010, values[1]), (5020, 2)]);
    assert_eq!(client.registers(204, 4), Ok(vec![0xc4, 0x6c, 0, 0]));
}

#[test]
fn half_of_a_32_bit_value_is_refused() {
    let (machine, gateway, mut client) = idle_filler_behind(&format!("{COMMAND_LOG}{OPEN_SERVER}"));
    for address in [100, 101, 103, 202, 203] {
        assert_eq!(client.ask(6, &[address, 1]), Err(2));
    }
    for (address, count) in [(100, 3), (101, 2), (200, 3), (201, 2), (204, 2)] {
        assert_eq!(client.write_registers(address, &vec![0; count]), Err(2));
    }
    let attempt = gateway.wait_for_attempt("filler", &json!({ "outcome": "out_of_range" }));
    assert!(attempt["reason"].as_str().unwrap().contains("only a part of a value"), "{attempt}");
    assert_writes(&machine, &[]);
}

#[test]
fn each_refused_write_has_its_exception_and_sends_nothing() {
    let (machine, _gateway, mut client) = idle_filler();
    let unpinned_bottle_type = 1030;
    assert_eq!(client.value(unpinned_bottle_type), Ok(1));
    for address in [6, 50, 112, 300, unpinned_bottle_type] {
        assert_eq!(client.write(address, &[1]), Err(2), "{address}");
    }
    assert_eq!(client.write(200, &[1001f32.to_bits(), 5]), Err(3));
    assert_eq!(client.write(200, &[f32::NAN.to_bits()]), Err(3));
    assert_eq!(client.write(202, &[5, 0xd800_0000, 0]), Err(3));
    assert_eq!(client.write(100, &[START, 0x1_0000]), Err(3));
    assert_writes(&machine, &[]);
}

#[test]
fn a_tag_write_that_the_machine_refuses_or_loses_is_told_apart_and_not_repeated() {
    let (machine, _gateway, mut client) = start_filler(OPEN_SERVER, KEYS);
    let mut answers = [Answer::Status(0xbbbb), Answer::Close].into_iter();
    machine.script(move |request| if request.command == 3 { answers.next().unwrap() } else { Answer::Normal });
    assert_eq!([1, 2].map(|value| client.write(202, &[value])), [Err(4), Err(5)]);
    assert_writes(&machine, &[(5010, 1), (5010, 2)]);
}

#[test]
fn a_request_of_several_tags_gives_exception_5_if_only_some_were_written() {
    let speed = 750f32.to_bits();
    let both = [(402, speed), (5010, 3)];
    for (refused_tag, exception, sent) in [(402, 4, 1), (5010, 5, 2)] {
        let (machine, _gateway, mut client) = start_filler(OPEN_SERVER, KEYS);
        machine.script(move |request| {
            if request.command == 3 && request.tag == refused_tag { Answer::Status(0xbbbb) } else { Answer::Normal }
        });
        // The speed, the offset and an empty product name.
        assert_eq!(client.write(200, &[speed, 3, 0, 0]), Err(exception));
        assert_writes(&machine, &both[..sent]);
    }
}

#[test]
fn nothing_is_written_without_write_from_without_a_pinned_unit_or_when_read_only() {
    let elsewhere = format!("{SERVER}write_from = [\"127.0.0.2\"]\n");
    let read_only = format!("read_only = true\n{OPEN_SERVER}");
    for (server, keys, reason, result) in [
        (SERVER, KEYS, "not in write_from", 0),
        (&elsewhere, KEYS, "not in write_from", 0),
        (OPEN_SERVER, KEYS.trim_start_matches("modbus_unit = 1"), "without `modbus_unit`", 0),
        (&read_only, KEYS, "says read_only", 3),
    ] {
        let (machine, gateway, mut client) = start_filler(&format!("{COMMAND_LOG}{server}"), keys);
        assert_eq!([client.write(100, &[STOP, 0]), client.write(102, &[1]), client.write(202, &[5])], [Err(1); 3]);
        assert_eq!(client.value(112), Ok(result));
        let attempt = gateway.wait_for_attempt("filler", &json!({ "outcome": "not_allowed" }));
        assert!(attempt["reason"].as_str().unwrap().contains(reason), "{attempt}");
        assert_writes(&machine, &[]);
    }
}
