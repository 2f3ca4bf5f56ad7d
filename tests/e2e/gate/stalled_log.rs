//! Nothing waits for whoever reads standard error or standard output.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use serde_json::json;

use super::{START_TAG, STATE, STOP_TAG, config, stopped_filler};
use crate::support::{Folder, Gateway, Machine, WAIT_LIMIT, wait_eq, wait_until};

const COMMANDS: &str = r#"commands.start = { tag = "EX_Start", value = 1, pulse = "200ms", from = ["Stopped"] }
commands.stop = { tag = "EX_Stop", value = 1, latch = true }
"#;

/// A stream that takes no further byte, and the end from which it can be read.
fn full_stream() -> (Stdio, UnixStream) {
    let (mut writer, reader) = UnixStream::pair().unwrap();
    writer.set_nonblocking(true).unwrap();
    assert!((0..100_000).any(|_| writer.write(&[b'\n'; 1024]).is_err()));
    writer.set_nonblocking(false).unwrap();
    reader.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    (OwnedFd::from(writer).into(), reader)
}

fn start_with_stalled_log(machine: &Machine) -> (Gateway, UnixStream) {
    let (log, reader) = full_stream();
    let folder = Folder::with_config(&config(&(machine.section("filler") + COMMANDS)));
    let gateway = Gateway::start_with_streams(folder, Stdio::piped(), log);
    wait_until("packgate to be ready", || gateway.stdout().ends_with("ready\n"));
    gateway.wait_up("filler", true);
    (gateway, reader)
}

#[test]
fn pulses_polling_and_a_stop_go_on_while_the_log_is_not_read() {
    let machine = stopped_filler();
    let (gateway, _reader) = start_with_stalled_log(&machine);
    assert_eq!(gateway.command("filler", "start"), "in_progress");
    wait_eq(|| machine.writes(), vec![(START_TAG, 1), (START_TAG, 0)]);
    machine.set(STATE, 1024);
    wait_eq(|| gateway.metrics().of("filler", "packml_state_code"), Some(11.0));
    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    assert_eq!(machine.get(STOP_TAG), 1);
    assert_eq!(gateway.end("TERM").code, Some(0));
}

#[test]
fn lines_that_do_not_fit_are_counted_and_told_of_when_the_log_flows_again() {
    let (gateway, reader) = start_with_stalled_log(&stopped_filler());
    // The log escapes each of these characters, which makes the lines long.
    let malformed = json!({ "command": "\u{7f}".repeat(500) });
    for _ in 0..600 {
        assert_eq!(gateway.ask("filler/commands", &malformed).outcome(), "out_of_range");
    }
    let dropped = gateway.dropped("log");
    assert!(dropped > 0);
    let mut lines = BufReader::new(reader).lines().map(Result::unwrap);
    let notice = lines.find(|line| line.contains("were dropped")).unwrap();
    assert!(notice.ends_with(&format!("lines={dropped}")), "{notice}");
}

#[test]
fn the_start_a_reload_and_the_end_wait_for_neither_stream() {
    let first = Machine::filler();
    let second = Machine::filler();
    let (stdout, _stdout_reader) = full_stream();
    let (stderr, _stderr_reader) = full_stream();
    let gateway = Gateway::start_with_streams(Folder::with_config(&config(&first.section("filler"))), stdout, stderr);
    first.wait_for_reads(STATE);
    gateway.folder.write("packgate.toml", config(&second.section("filler")));
    gateway.signal("HUP");
    second.wait_for_reads(STATE);
    assert_eq!(gateway.end("TERM").code, Some(0));
}

#[test]
fn a_start_that_fails_ends_although_its_error_is_not_read() {
    let (stderr, _reader) = full_stream();
    let gateway = Gateway::start_with_streams(Folder::with_config("no_such_key = 1"), Stdio::piped(), stderr);
    // This signal changes nothing.
    assert_eq!(gateway.end("CONT").code, Some(1));
}
