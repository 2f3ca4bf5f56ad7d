//! Clients that ask for large answers and do not read them cost bounded memory, and the others are served.

use std::sync::Arc;

use serde_json::json;

use super::COMMANDS;
use crate::support::{COMMAND_LOG, Folder, Gateway, Machine, Pending, USERS, wait_until};

const READERS: usize = 200;

/// A machine with so many long names that its detail and its metrics take about a megabyte or more.
fn large_machine() -> (Machine, Gateway) {
    let numbers = 30_000..36_000;
    let machine = Machine::new(numbers.clone().map(|number| (number, 1)));
    let rows: String = numbers.map(|number| format!("{number},EX_{number:0>100},Unsigned32\n")).collect();
    let folder = Folder::new();
    folder.write("large.csv", format!("Tag Number,Tag Name,Data Type\n{rows}"));
    let keys = "description = \"large.csv\"\npoll = \"10m\"\nstale_after = \"1h\"\ntimeout = \"1m\"\npipeline = 64";
    let section = format!("[[machine]]\nname = \"filler\"\naddress = \"{}\"\n{keys}", machine.address);
    folder.write("packgate.toml", format!("{COMMAND_LOG}{USERS}{section}"));
    let gateway = Gateway::start_in(Arc::new(folder));
    wait_until("the last tag", || gateway.metrics().0.contains("035999\"} 1"));
    (machine, gateway)
}

/// Leaves more than the limit unread, and returns what a client gets that reads meanwhile.
fn read_among_stuck(gateway: &Gateway, path: &str) -> String {
    let size = gateway.http().get(path).body.len();
    let before = gateway.peak_mebibytes();
    let count = READERS.min((200 << 20) / size);
    let mut stuck: Vec<_> = (0..count).map(|_| gateway.http().send("GET", path, "")).collect();
    let answered: Vec<_> = (0..count).map(|_| Pending::first_answered(&mut stuck)).collect();
    gateway.wait_for_log("closing a client that reads too slowly");

    let response = gateway.http().get(path);
    assert_eq!(response.status, 200);
    assert!(gateway.dropped("unread_answers") > 0);
    let peak = gateway.peak_mebibytes();
    assert!(peak < before + 150, "{before} MiB, then {peak} with {} answers of {size} bytes", answered.len());
    response.body
}

#[test]
fn a_machine_in_full() {
    let (_machine, gateway) = large_machine();
    let body = read_among_stuck(&gateway, "/api/v1/machines/filler");
    let detail: serde_json::Value = serde_json::from_str(&body).unwrap();
    assert_eq!(detail["tags"].as_array().unwrap().len(), 6000);
}

#[test]
fn the_metrics() {
    let (_machine, gateway) = large_machine();
    assert!(read_among_stuck(&gateway, "/metrics").contains("035999\"} 1"));
}

#[test]
fn a_list_of_the_history_as_csv() {
    let gateway = Gateway::start(&format!("{COMMAND_LOG}{USERS}{}", Machine::filler().section("filler")));
    for number in 0..800 {
        let malformed = json!({ "command": format!("{number:x<500}") });
        assert_eq!(gateway.ask("filler/commands", &malformed).outcome(), "out_of_range");
    }
    assert_eq!(read_among_stuck(&gateway, &format!("{COMMANDS}?format=csv")).lines().count(), 801);
}
