//! SIGHUP.

use super::{config, start, wait_metric};
use crate::support::{FILLER, Machine, wait_eq};

#[test]
fn a_reload_keeps_totals_and_untouched_connections() {
    let machine = Machine::filler();
    let changed = Machine::filler();
    let removed = Machine::filler();
    let added = Machine::filler();
    let gateway = start(&machine, &(changed.section("changed") + &removed.section("removed")));
    wait_eq(|| gateway.metrics().all("packml_processed_total", &[]), vec![0.0; 3]);
    machine.set(50005, 41170);
    changed.set(50005, 41171);
    wait_eq(|| gateway.metrics().all("packml_processed_total", &[]).iter().sum(), 3.0);

    gateway.reload(&config(
        &machine,
        &format!("{}{}profile = \"ws2005\"", added.section("added"), changed.section("changed")),
    ));
    changed.set(300, 1024);
    changed.set(50005, 41175);
    wait_eq(|| gateway.metrics().of("changed", "packml_state_code"), Some(9.0));
    wait_eq(|| gateway.metrics().of("changed", "packml_processed_total"), Some(6.0));
    wait_eq(|| gateway.metrics().of("added", "packgate_machine_up"), Some(1.0));
    wait_eq(|| removed.open_connections(), 0);
    let metrics = gateway.metrics();
    assert_eq!(
        (metrics.of("filler", "packml_processed_total"), metrics.of("removed", "packgate_machine_up")),
        (Some(1.0), None)
    );
    assert_eq!((machine.connections(), changed.connections()), (1, 2));
}

#[test]
fn a_bad_file_leaves_the_running_configuration_in_place() {
    let machine = Machine::filler();
    let gateway = start(&machine, "");
    gateway.reload(&config(&machine, "pol = \"1s\""));
    gateway.wait_for_log("the nearest valid key is `poll`");
    machine.set(300, 1);
    wait_metric(&gateway, "packml_state_code", 2.0);
    gateway.reload(&config(&machine, ""));
    gateway.wait_for_log("the fault has cleared");
    assert_eq!(machine.connections(), 1);
}

#[test]
fn what_needs_a_restart_is_named_and_rights_change_at_once() {
    let machine = Machine::filler();
    let gateway = start(&machine, "writable = [\"EX_Offset\"]");
    gateway.reload(&format!(
        "read_only = true\n[modbus]\nlisten = \"127.0.0.1:0\"\n{}",
        config(&machine, "writable = [\"EX_Offset\"]")
    ));
    gateway.wait_for_log("the change to `modbus` needs a restart");
    gateway.folder.run(&["write", "packgate.toml", "filler", "EX_Offset", "1", "--yes"]).fails_with(&["read_only"]);
    assert_eq!(machine.connections(), 1);
}

#[test]
fn a_changed_description_is_a_changed_machine() {
    let machine = Machine::filler();
    let gateway = start(&machine, "");
    gateway.folder.write("filler.xml", FILLER.replace("1/min", "1/h"));
    gateway.reload(&config(&machine, ""));
    wait_metric(&gateway, "packml_design_speed", 15.0);
}
