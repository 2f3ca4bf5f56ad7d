//! Idle, broken and too many clients.

use std::io::Write;

use opcua::types::StatusCode;

use super::{Client, Raw, config};
use crate::support::{Gateway, Machine, wait_eq, wait_for, wait_until};

#[test]
fn clients_beyond_the_limit_are_turned_away_and_cost_the_others_nothing() {
    let machine = Machine::filler();
    let gateway = Gateway::start(&config("max_connections = 3", &machine));
    let client = Client::connect(&gateway);
    let admitted = || Some(Raw::connect(&gateway)).and_then(|mut raw| raw.hello().then_some(raw));
    let others = [wait_for("a place", admitted), wait_for("a place", admitted)];
    assert!(admitted().is_none());
    gateway.wait_for_log("the limit is 3 connections");
    wait_eq(|| client.read("filler.Online"), Ok(true.into()));
    drop(others);
    wait_until("a free place", || admitted().is_some());
}

#[test]
fn a_silent_client_is_disconnected() {
    let gateway = Gateway::start(&config("idle_timeout = \"1s\"", &Machine::filler()));
    assert_eq!(Raw::connect(&gateway).error(), StatusCode::BadTimeout);
}

#[test]
fn garbage_costs_only_its_own_connection() {
    let machine = Machine::filler();
    let gateway = Gateway::start(&config("", &machine));
    let client = Client::connect(&gateway);
    for (bytes, status) in [
        (b"GET / HTTP/1.1\r\n\r\n".as_slice(), StatusCode::BadTcpMessageTooLarge),
        (b"HELF\0\0\0\0", StatusCode::BadTcpMessageTooLarge),
        (b"MSGF\x0c\0\0\0\0\0\0\0", StatusCode::BadTcpMessageTypeInvalid),
        (b"OPNF\x10\0\0\0\0\0\0\0\xff\xff\xff\x7f", StatusCode::BadDecodingError),
    ] {
        let mut raw = Raw::connect(&gateway);
        raw.0.write_all(bytes).unwrap();
        assert_eq!(raw.error(), status);
    }
    wait_eq(|| client.read("filler.Online"), Ok(true.into()));
    assert!(!gateway.log().contains("panicked"));
}
