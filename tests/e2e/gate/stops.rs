//! Nothing that the gateway writes undoes a Stop or an Abort.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{COMMAND_TAG, STATE, WS_LACK, WS_STOPPED, start};
use crate::modbus::device::{Answer, Device, HOLDING};
use crate::support::{Gateway, Machine, wait_eq, wait_until};

const ONE_TAG: &str = r#"command_timeout = "1h"
[machine.commands]
stop = { tag = "EX_Command", value = 3, latch = true }
unsuspend = { tag = "EX_Command", value = 7, latch = true }
abort = { tag = "EX_Command", value = 8, latch = true }
"#;

/// Its state changes only when the test says so, as if its next scan had not come yet.
fn suspended_filler() -> (Machine, Gateway) {
    let machine = Machine::filler();
    machine.set(STATE, WS_LACK);
    let gateway = start(&(machine.section("filler") + ONE_TAG), "filler");
    (machine, gateway)
}

#[test]
fn no_state_command_is_sent_until_a_stop_has_arrived() {
    let (machine, gateway) = suspended_filler();
    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    assert_eq!(gateway.command("filler", "unsuspend"), "wrong_state");
    machine.wait_for_reads(STATE);
    assert_eq!(machine.writes(), [(COMMAND_TAG, 3)]);

    machine.set(STATE, WS_STOPPED);
    wait_eq(|| gateway.outcome_count("done"), 1);
    machine.set(STATE, WS_LACK);
    wait_eq(|| gateway.metrics().of("filler", "packml_state_code"), Some(5.0));
    assert_eq!(gateway.command("filler", "unsuspend"), "in_progress");
}

#[test]
fn an_abort_may_follow_a_stop_but_no_stop_an_abort_that_is_under_way() {
    let (machine, gateway) = suspended_filler();
    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    assert_eq!(gateway.command("filler", "abort"), "in_progress");
    assert_eq!(gateway.command("filler", "stop"), "wrong_state");
    machine.wait_for_reads(STATE);
    assert_eq!(machine.writes(), [(COMMAND_TAG, 3), (COMMAND_TAG, 8)]);
}

/// Makes a device confirm a write of one register at once, and show it only a scan later.
fn show_writes_after(device: &Device, scan: Duration) {
    let plc = device.clone();
    let mut unseen = VecDeque::<(Instant, u16, u16)>::new();
    device.script(move |request| {
        while let Some((_, address, word)) = unseen.pop_front_if(|(written, ..)| written.elapsed() >= scan) {
            plc.set(HOLDING, address, &[word]);
        }
        if request.function != 6 {
            return Answer::Normal;
        }
        unseen.push_back((Instant::now(), request.address, request.count));
        Answer::Pdu(request.pdu.clone())
    });
}

#[test]
fn taking_back_a_start_bit_leaves_the_stop_bit_of_the_same_register() {
    const START_BIT: u16 = 0b01;
    const STOP_BIT: u16 = 0b10;
    let keys = r#"
registers.StateCurrent = { address = 0 }
registers.start_bit = { address = 1, bit = 0, write_function = 6 }
registers.stop_bit = { address = 1, bit = 1, write_function = 6 }
commands.start = { tag = "start_bit", value = 1, pulse = "60s" }
commands.stop = { tag = "stop_bit", value = 1, pulse = "60s" }
"#;
    let device = Device::new(&[4, 0]);
    show_writes_after(&device, Duration::from_millis(50));
    let gateway = start(&(device.section("packer", 1, "10s") + keys), "packer");
    assert_eq!(gateway.command("packer", "start"), "in_progress");
    wait_eq(|| device.get(HOLDING, 1), START_BIT);

    assert_eq!(gateway.command("packer", "stop"), "in_progress");
    let last_written = || device.requests().iter().rfind(|request| request.function == 6).unwrap().count;
    wait_until("the Start to be taken back", || last_written() & START_BIT == 0);
    assert_eq!(last_written(), STOP_BIT, "{:?}", device.writes());
    wait_eq(|| device.get(HOLDING, 1), STOP_BIT);
}

#[test]
fn two_machines_with_bits_in_one_register_leave_each_others_stop() {
    let device = Device::new(&[6, 0]);
    show_writes_after(&device, Duration::from_millis(100));
    let section = |name: &str, bit: u8| {
        let halt = format!("registers.halt = {{ address = 1, bit = {bit}, write_function = 6 }}\n");
        let stop = "commands.stop = { tag = \"halt\", value = 1, pulse = \"60s\" }\n";
        let section = device.section(name, 1, "10s").replace("modbus_unit = 1", &format!("modbus_unit = {}", bit + 1));
        section + "registers.StateCurrent.address = 0\n" + &halt + stop
    };
    let gateway = start(&(section("packer", 0) + &section("wrapper", 1)), "packer");
    gateway.wait_up("wrapper", true);
    assert_eq!(gateway.command("packer", "stop"), "in_progress");
    assert_eq!(gateway.command("wrapper", "stop"), "in_progress");
    assert_eq!(device.writes(), [[6, 0, 1, 0, 0b01], [6, 0, 1, 0, 0b11]]);
}
