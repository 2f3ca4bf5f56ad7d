//! Every command gives the PLC an edge, and a pulse is taken back where it was given.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{START, START_TAG, STATE, STOP, config, start, stopped_filler};
use crate::modbus::device::{Answer, Device, HOLDING};
use crate::support::{Gateway, Machine, wait_eq};

const CNTRL_CMD: u16 = 1;
const CHANGE_REQUEST: u16 = 2;
/// The request stands for longer than a test lasts.
const HANDSHAKE: &str = r#"handshake = "60s"
registers.StateCurrent = { address = 0 }
registers.CntrlCmd = { address = 1 }
registers.CmdChangeRequest = { address = 2 }
"#;

/// A PackML machine in Idle that takes a command only when its change request goes from 0 to 1.
struct EdgePlc {
    device: Device,
    taken: Arc<Mutex<Vec<u16>>>,
}

impl EdgePlc {
    fn new() -> Self {
        let plc = Self { device: Device::new(&[4, 0, 0]), taken: Arc::default() };
        let device = plc.device.clone();
        let taken = plc.taken.clone();
        plc.device.script(move |request| {
            let sets_request = request.function == 6 && request.address == CHANGE_REQUEST && request.count == 1;
            if sets_request && device.get(HOLDING, CHANGE_REQUEST) == 0 {
                taken.lock().push(device.get(HOLDING, CNTRL_CMD));
            }
            Answer::Normal
        });
        plc
    }

    fn start_gateway(&self) -> Gateway {
        start(&(self.device.section("packer", 1, "10s") + HANDSHAKE), "packer")
    }

    /// Kills a gateway while the request of its Start stands, and starts another.
    fn start_gateway_after_kill(&self) -> Gateway {
        let killed = self.start_gateway();
        assert_eq!(killed.command("packer", "start"), "in_progress");
        killed.end("KILL");
        assert_eq!(self.device.get(HOLDING, CHANGE_REQUEST), 1);
        self.start_gateway()
    }

    fn commands_taken(&self) -> Vec<u16> {
        self.taken.lock().clone()
    }
}

#[test]
fn a_pulse_that_a_kill_left_standing_is_taken_back_at_the_next_start() {
    let plc = EdgePlc::new();
    let _gateway = plc.start_gateway_after_kill();
    wait_eq(|| plc.device.get(HOLDING, CHANGE_REQUEST), 0);
    assert_eq!(plc.commands_taken(), [START]);
}

#[test]
fn the_first_stop_after_a_kill_gives_an_edge() {
    let plc = EdgePlc::new();
    let gateway = plc.start_gateway_after_kill();
    assert_eq!(gateway.command("packer", "stop"), "in_progress");
    assert_eq!(plc.commands_taken(), [START, STOP]);
}

#[test]
fn a_stop_gives_an_edge_even_if_somebody_else_has_set_the_request() {
    let plc = EdgePlc::new();
    let gateway = plc.start_gateway();
    plc.device.wait_for_requests(1, 4);
    plc.device.set(HOLDING, CHANGE_REQUEST, &[1]);
    assert_eq!(gateway.command("packer", "stop"), "in_progress");
    assert_eq!(plc.commands_taken(), [STOP]);
}

const LONG_START: &str = "commands.start = { tag = \"EX_Start\", value = 1, pulse = \"60s\", from = [\"Stopped\"] }\n";

/// Switches a machine off while its Start pulse stands.
fn owe_pulse(machine: &Machine, keys: &str) -> Gateway {
    let gateway = start(&(machine.section("filler") + keys), "filler");
    assert_eq!(gateway.command("filler", "start"), "in_progress");
    machine.power(false);
    gateway.wait_up("filler", false);
    gateway
}

#[test]
fn an_owed_pulse_is_not_written_to_another_plc_that_gets_the_machines_name() {
    let old = stopped_filler();
    let new = stopped_filler();
    let gateway = owe_pulse(&old, LONG_START);
    gateway.reload(&config(&(new.section("filler") + LONG_START)));
    gateway.wait_up("filler", true);
    new.wait_for_reads(STATE);
    assert_eq!(new.writes(), []);
}

#[test]
fn an_owed_pulse_is_taken_back_after_its_machine_is_renamed() {
    // A write-only tag cannot be found standing, so there the gateway has to remember.
    for access in ["RW", "W"] {
        let keys = format!("{LONG_START}tags.EX_Start.access = {access:?}\n");
        let machine = stopped_filler();
        let gateway = owe_pulse(&machine, &keys);
        gateway.reload(&config(&(machine.section("renamed") + &keys)));
        machine.power(true);
        gateway.wait_up("renamed", true);
        machine.wait_for_reads(STATE);
        assert_eq!(machine.writes(), [(START_TAG, 1), (START_TAG, 0)], "{access}");
    }
}

#[test]
fn a_stop_gets_its_edge_from_a_plc_that_is_busy_for_a_moment() {
    let plc = EdgePlc::new();
    let gateway = plc.start_gateway();
    assert_eq!(gateway.command("packer", "start"), "in_progress");
    let mut refusals = 5;
    plc.device.script(move |request| match (request.function, request.address, request.count) {
        (6, CHANGE_REQUEST, 0) if refusals > 0 => {
            refusals -= 1;
            Answer::Exception(6)
        }
        _ => Answer::Normal,
    });
    assert_eq!(gateway.command("packer", "stop"), "in_progress");
    let requests = plc.device.writes().into_iter().filter(|write| write[2] == CHANGE_REQUEST as u8);
    assert_eq!(requests.map(|write| write[4]).collect::<Vec<_>>(), [1, 0, 0, 0, 0, 0, 0, 1]);
}

/// A machine whose Start is a pulse of a minute on this register.
fn pulsed_at(device: &Device, address: u16) -> String {
    let registers = format!("registers.StateCurrent.address = 0\nregisters.go.address = {address}\n");
    let start = "commands.start = { tag = \"go\", value = 1, pulse = \"60s\" }\n";
    device.section("packer", 1, "10s") + &registers + start
}

#[test]
fn a_pulse_that_a_kill_left_standing_is_taken_back_where_the_configuration_no_longer_looks() {
    for is_same_device in [true, false] {
        let old = Device::new(&[4, 0, 0]);
        let new = if is_same_device { old.clone() } else { Device::new(&[4, 0, 0]) };
        let killed = start(&pulsed_at(&old, 1), "packer");
        assert_eq!(killed.command("packer", "start"), "in_progress");
        let folder = killed.folder.clone();
        killed.end("KILL");

        folder.write("packgate.toml", config(&pulsed_at(&new, 2)));
        let gateway = Gateway::start_in(folder);
        wait_eq(|| old.get(HOLDING, 1), 0);
        wait_eq(|| gateway.metrics().get("packgate_fault", &[("part", "pulses")]), Some(0.0));
        assert_eq!(old.writes(), [[6, 0, 1, 0, 1], [6, 0, 1, 0, 0]]);
        assert!(is_same_device || new.writes().is_empty());
    }
}

#[test]
fn a_pulse_is_taken_back_when_a_plc_returns_after_its_command_was_moved_to_another_register() {
    let device = Device::new(&[4, 0, 0]);
    let gateway = start(&pulsed_at(&device, 1), "packer");
    assert_eq!(gateway.command("packer", "start"), "in_progress");
    device.script(|_| Answer::Exception(11));
    gateway.wait_up("packer", false);
    gateway.reload(&config(&pulsed_at(&device, 2)));
    wait_eq(|| gateway.metrics().get("packgate_fault", &[("part", "pulses")]), Some(1.0));

    device.script(|_| Answer::Normal);
    wait_eq(|| device.get(HOLDING, 1), 0);
    wait_eq(|| gateway.metrics().get("packgate_fault", &[("part", "pulses")]), Some(0.0));
}
