//! A configuration that is being reloaded, or that has been edited and not reloaded yet.

use super::{COMMAND_REGISTER, LATCHES, STOP, STOP_TAG, ask_write, config, section_without_timeout, start};
use crate::modbus::client::Client;
use crate::modbus::device::Device;
use crate::support::{Gateway, Machine, wait_eq};

/// Any change to a section makes its machine connect anew.
const CHANGE: &str = "design_speed = 500\n";

/// Sends SIGHUP, and does not wait for the reload to end.
fn begin_reload(gateway: &Gateway, config: &str) {
    gateway.folder.write("packgate.toml", config);
    gateway.signal("HUP");
}

#[test]
fn read_only_holds_at_once_while_the_same_reload_waits_for_a_silent_machine() {
    let filler = Machine::filler();
    let silent = Machine::filler();
    let sections = filler.section("filler") + LATCHES + &section_without_timeout(&silent, "silent");
    let gateway = start(&sections, "filler");
    let _hold = silent.hold_next_reply();

    begin_reload(&gateway, &format!("read_only = true\n{}", config(&(sections + CHANGE))));
    wait_eq(|| ask_write(&gateway, "EX_Offset", 1).outcome(), "not_allowed".to_owned());
    assert_eq!(gateway.command("filler", "stop"), "not_allowed");
    assert_eq!(filler.get(STOP_TAG), 0);
}

#[test]
fn a_changed_machine_takes_a_stop_while_the_same_reload_waits_for_a_silent_machine() {
    let filler = Machine::filler();
    let silent = Machine::filler();
    let sections = |change: &str| {
        format!("{}{LATCHES}{change}{}{change}", filler.section("filler"), section_without_timeout(&silent, "silent"))
    };
    let gateway = start(&sections(""), "filler");
    let _hold = silent.hold_next_reply();

    begin_reload(&gateway, &config(&sections(CHANGE)));
    wait_eq(|| gateway.metrics().of("filler", "packml_design_speed"), Some(500.0));
    gateway.wait_up("filler", true);
    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    assert_eq!(filler.writes(), [(STOP_TAG, 1)]);
}

#[test]
fn packgate_write_writes_nothing_if_the_gateway_has_the_machine_at_another_address() {
    let running = Machine::filler();
    let edited = Machine::filler();
    let gateway = start(&(running.section("filler") + LATCHES), "filler");
    let moved = config(&(edited.section("filler") + LATCHES));
    gateway.folder.write("packgate.toml", &moved);

    let write = || gateway.folder.run(&["write", "packgate.toml", "filler", "EX_Offset", "7", "--yes"]);
    let refused = write();
    assert_eq!(running.writes(), []);
    assert_eq!(edited.writes(), []);
    assert_eq!(refused.code, Some(1), "{refused:?}");

    gateway.reload(&moved);
    gateway.wait_up("filler", true);
    write().success();
    assert_eq!(edited.writes().len(), 1);
}

#[test]
fn packgate_write_writes_nothing_if_the_gateway_has_the_tag_at_another_address() {
    let device = Device::new(&[6, 0, 0]);
    let section = |address: u16| {
        let registers = format!("registers.StateCurrent.address = 0\nregisters.level.address = {address}");
        format!("{}writable = [\"level\"]\n{registers}", device.section("packer", 1, "10s"))
    };
    let gateway = start(&section(1), "packer");
    gateway.folder.write("packgate.toml", config(&section(2)));

    let write = || gateway.folder.run(&["write", "packgate.toml", "packer", "level", "7", "--yes"]);
    let refused = write();
    assert!(device.writes().is_empty(), "{:?}", device.writes());
    assert_eq!(refused.code, Some(1), "{refused:?}");

    gateway.reload(&config(&section(2)));
    gateway.wait_up("packer", true);
    write().success();
    assert_eq!(device.writes(), [[6, 0, 2, 0, 7]]);
}

#[test]
fn a_stop_that_waits_for_the_wire_is_sent_although_a_reload_renames_or_removes_its_machine() {
    for is_renamed in [true, false] {
        let filler = Machine::filler();
        let section = |name| section_without_timeout(&filler, name) + LATCHES;
        let gateway = start(&section("filler"), "filler");
        let hold = filler.hold_next_reply();
        Client::of(&gateway, 1).request(COMMAND_REGISTER, STOP.into());

        begin_reload(&gateway, &config(&if is_renamed { section("filler 1") } else { String::new() }));
        wait_eq(|| gateway.metrics().of("filler", "packgate_machine_up"), None);
        hold.release();
        wait_eq(|| filler.writes(), vec![(STOP_TAG, 1)]);
    }
}

#[test]
fn a_stop_keeps_other_commands_out_after_a_reload() {
    let filler = Machine::filler();
    let section =
        filler.section("filler") + LATCHES + "commands.hold = { tag = \"EX_Command\", value = 4, latch = true }\n";
    let gateway = start(&section, "filler");
    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    gateway.reload(&config(&(section + CHANGE)));
    gateway.wait_up("filler", true);
    assert_eq!(gateway.command("filler", "hold"), "wrong_state");
    assert_eq!(filler.writes(), [(STOP_TAG, 1)]);
}
