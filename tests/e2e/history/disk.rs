//! Files and disks that are not as they should be.

use std::process::Command;

use super::*;
use crate::support::{Answer, wait_until};

pub(super) fn health(gateway: &Gateway) -> String {
    gateway.http().get("/healthz").body
}

/// Starts a gateway whose files cannot grow beyond a size. Writes past it fail, as they do on a full disk.
pub(super) fn start_with_room(folder: Arc<Folder>, bytes: &str) -> Gateway {
    let mut command = Command::new("sh");
    let script = format!("trap '' XFSZ; exec prlimit --fsize={bytes}: \"$0\" run packgate.toml");
    command.args(["-c", &script, env!("CARGO_BIN_EXE_packgate")]).current_dir(folder.path());
    Gateway::spawn(command, folder)
}

pub(super) fn set_room(gateway: &Gateway, bytes: &str) {
    let arguments = [format!("--pid={}", gateway.pid()), format!("--fsize={bytes}:")];
    assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
}

/// Translation goes on while the history has its fault, and after `mend` nothing is missing from it.
fn ride_out(rig: &Rig, mend: impl FnOnce()) {
    wait_until("the fault", || health(&rig.gateway).contains("history"));
    let total = rig.total().unwrap();
    rig.count(BOTTLES, 40);
    rig.machine.set(STATE, 1);
    wait_eq(|| (rig.total(), rig.gateway.metrics().of("filler", "packml_state_code")), (Some(total + 40.0), Some(2.0)));
    mend();
    wait_until("the fault to clear", || !health(&rig.gateway).contains("history"));
    wait_eq(|| rig.get("/report")["processed"].as_f64(), Some(total + 40.0));
}

#[test]
fn a_full_disk_raises_a_fault_stops_nothing_and_heals() {
    let machine = Machine::filler();
    let rig = Rig::around(start_with_room(Arc::new(Folder::with_config(&config(&machine, ""))), "unlimited"), machine);
    set_room(&rig.gateway, "1");
    ride_out(&rig, || set_room(&rig.gateway, "unlimited"));
    assert_eq!(rig.states(), json!(["Execute", "Stopped"]));
}

#[test]
fn a_gateway_starts_on_a_full_disk_with_its_totals() {
    for signal in ["TERM", "KILL"] {
        let rig = Rig::start("");
        rig.count(BOTTLES, 7);
        rig.settle();
        let folder = rig.gateway.folder.clone();
        let machine = rig.machine;
        rig.gateway.end(signal);
        let rig = Rig::around(start_with_room(folder, "1"), machine);
        assert_eq!(rig.total(), Some(7.0));
        ride_out(&rig, || set_room(&rig.gateway, "unlimited"));
        assert_eq!(rig.states(), json!(["Execute", "NoData", "Execute", "Stopped"]));
    }
}

#[test]
fn a_file_that_keeps_the_writer_waiting_raises_a_fault_stops_nothing_and_heals() {
    let rig = Rig::start("");
    let file = open_file(&rig.gateway.folder);
    file.execute_batch("BEGIN IMMEDIATE").unwrap();
    ride_out(&rig, || drop(file));
    assert_eq!(rig.states(), json!(["Execute", "Stopped"]));
}

#[test]
fn a_backlog_that_is_full_leaves_a_gap_and_loses_no_count() {
    // Long texts that change with each reading fill it quickly.
    let chatty = Machine::filler();
    let texts = chatty.clone();
    let mut readings = 0;
    chatty.script(move |request| {
        if request.tag == 5020 {
            readings += 1;
            texts.set_text(5020, &format!("{readings}{}", "€".repeat(4000)));
        }
        Answer::Normal
    });
    let others: String = (0..20).map(|n| chatty.section(&format!("m{n}")) + "record = ['EX_Product']\n").collect();
    let rig = Rig::start(&others);
    let file = open_file(&rig.gateway.folder);
    file.execute_batch("BEGIN IMMEDIATE").unwrap();
    wait_until("recording to pause", || health(&rig.gateway).contains("nothing is being recorded"));
    chatty.power(false);
    ride_out(&rig, || drop(file));
    assert_eq!(rig.states(), json!(["Execute", "NoData", "Stopped"]));
    assert_eq!(rig.get("/report")["processed_without_data"], 40);
}

#[test]
fn a_second_gateway_on_the_same_folder_is_refused() {
    let rig = Rig::start("");
    rig.gateway.folder.run(&["run", "packgate.toml"]).fails_with(&["data_dir", "in use by another gateway"]);
}

#[test]
fn a_newer_or_foreign_file_is_refused_and_left_as_it_is() {
    for (sql, cause) in [
        ("PRAGMA user_version = 999", "format 999, from a newer packgate"),
        ("CREATE TABLE recipes (name)", "another program's database"),
    ] {
        let folder = Folder::with_config("data_dir = 'data'");
        let path = folder.write("data/history.sqlite", "");
        open_file(&folder).execute_batch(sql).unwrap();
        let before = std::fs::read(&path).unwrap();
        ["run", "report"]
            .into_iter()
            .for_each(|it| folder.run(&[it, "packgate.toml"]).fails_with(&["history.sqlite", cause]));
        assert_eq!(std::fs::read(&path).unwrap(), before);
    }
}

#[test]
fn a_clock_that_is_behind_the_history_raises_a_fault_and_recording_goes_on() {
    let rig = Rig::start("");
    let folder = rig.gateway.folder.clone();
    let machine = rig.machine;
    rig.gateway.end("TERM");
    open_file(&folder).execute("UPDATE marks SET recorded = recorded + 3600000000", []).unwrap();
    machine.set(STATE, 1);
    let rig = Rig::around(Gateway::start_in(folder), machine);
    assert!(health(&rig.gateway).contains("behind that of the last run"), "{}", health(&rig.gateway));
    assert_eq!(rig.states(), json!(["Execute", "NoData", "Stopped"]));
}
