//! Writes and commands down to a Modbus machine.

use serde_json::json;

use super::client::Client;
use super::device::{Answer, COILS, Device, HOLDING};
use super::{OPEN_SERVER, start};
use crate::support::{COMMAND_LOG, Folder, Gateway, wait_eq};
use crate::ws_server::{OPEN_WS_SERVER, Pda};

const PACKML: &str = r#"writable = ["WS_Set_Mach_Spd"]
[machine.registers]
StateCurrent = { address = 0 }
UnitModeCurrent = { address = 1 }
MachSpeed = { address = 2, scale = 0.1 }
CntrlCmd = { address = 3 }
CmdChangeRequest = { address = 4, bit = 0 }
UnitMode = { address = 5 }
UnitModeChangeRequest = { address = 4, bit = 1 }
"Command.MachSpeed" = { address = 6, scale = 0.1 }
"#;

const SIGNALS: &str = r#"writable = ["masked", "high", "merged", "lamp", "horn", "level", "wide", "label"]
[machine.registers]
StateCurrent = { address = 0 }
masked = { address = 1, bit = 3, number = 1001 }
high = { address = 2, type = "u32", byte_order = "DCBA", bit = 31, number = 1002 }
merged = { address = 4, bit = 0, write_function = 16, number = 1003 }
lamp = { address = 0, table = "coil", number = 1004 }
horn = { address = 1, table = "coil", write_function = 15, number = 1005 }
level = { address = 5, type = "i16", scale = 0.5, number = 1006 }
wide = { address = 6, type = "u32", byte_order = "CDAB", number = 1007 }
label = { address = 8, type = "string", length = 2, number = 1008 }
"#;

fn control(holding: &[u16], keys: &str) -> (Device, Gateway, Client, Pda) {
    let device = Device::new(holding);
    device.set(COILS, 0, &[0, 0]);
    let (gateway, client) =
        start(&format!("{COMMAND_LOG}{OPEN_SERVER}{}{OPEN_WS_SERVER}{keys}", device.section("packer", 1, "10s")));
    let pda = Pda::of(&gateway, "packer");
    (device, gateway, client, pda)
}

fn signals() -> (Device, Gateway, Client, Pda) {
    control(&[6, 0xff00, 0x1111, 0x2200, 0xabc0, 0, 0, 0, 0, 0], SIGNALS)
}

#[track_caller]
fn assert_refused_because(gateway: &Gateway, reason: &str) {
    let attempt = gateway.wait_for_attempt("packer", &json!({ "outcome": "refused" }));
    assert!(attempt["reason"].as_str().unwrap().contains(reason), "{attempt}");
}

#[test]
fn a_command_goes_by_the_machines_handshake_and_the_request_is_taken_back() {
    let (device, _gateway, mut client, _) = control(&[4, 1, 0, 0, 0x8000, 0, 0], PACKML);
    client.request(100, 2);
    let handshake = [vec![6, 0, 3, 0, 2], vec![22, 0, 4, 0xff, 0xfe, 0, 1], vec![22, 0, 4, 0xff, 0xfe, 0, 0]];
    wait_eq(|| device.writes(), handshake.into());
    client.wait_result(1, 1);
    device.set(HOLDING, 0, &[6]);
    client.wait_result(2, 1);
    assert_eq!(device.get(HOLDING, 4), 0x8000);
}

#[test]
fn a_change_request_whose_reply_is_lost_is_taken_back_and_not_sent_again() {
    let (device, _gateway, mut client, _) = control(&[4, 1, 0, 0, 0, 0, 0], PACKML);
    device.script(|request| if request.pdu.ends_with(&[0xfe, 0, 1]) { Answer::Close } else { Answer::Normal });
    client.request(100, 2);
    client.wait_result(9, 1);
    wait_eq(|| device.get(HOLDING, 4), 0);
    device.wait_for_requests(1, 6);
    assert_eq!(device.writes().len(), 3);
}

#[test]
fn the_set_speed_of_a_packml_machine_is_written_to_its_command_group() {
    let (device, _gateway, mut client, mut pda) = control(&[6, 1, 0, 0, 0, 0, 0], PACKML);
    let plc = device.clone();
    device.script(move |_| {
        plc.set(HOLDING, 2, &[plc.get(HOLDING, 6)]);
        Answer::Normal
    });
    assert_eq!(pda.write(402, 25.6f32.to_bits()), Ok(()));
    client.request(108, 51.23f32.to_bits());
    client.wait_result(2, 1);
    client.request(108, 7000f32.to_bits());
    client.wait_result(6, 2);
    assert_eq!(device.writes(), [[6, 0, 6, 1, 0], [6, 0, 6, 2, 0]]);
}

#[test]
fn a_packml_machine_gets_its_speed_in_the_unit_and_within_the_limits_of_its_set_speed() {
    let keys = format!("tags.WS_Set_Mach_Spd = {{ unit = \"1/h\", max = 4000 }}\n{PACKML}");
    let (device, _gateway, mut client, _) = control(&[6, 1, 0, 0, 0, 0, 0], &keys);
    client.request(108, 50f32.to_bits());
    client.wait_result(2, 1);
    assert_eq!(device.get(HOLDING, 6), 30_000, "50 a minute are 3,000 an hour, in steps of 0.1");
    client.request(108, 70f32.to_bits());
    client.wait_result(6, 2);
    assert_eq!(device.writes().len(), 1, "70 a minute are above 4,000 an hour");
}

#[test]
fn each_kind_of_value_is_written_with_one_request_that_leaves_its_neighbours_alone() {
    let (device, _gateway, _, mut pda) = signals();
    for (tag, bits) in
        [(1001, 1), (1002, 1), (1003, 1), (1004, 1), (1005, 1), (1006, (-3.4f32).to_bits()), (1007, 0x1_0002)]
    {
        assert_eq!(pda.write(tag, bits), Ok(()), "{tag}");
    }
    assert_eq!(pda.write_text(1008, "Ale"), Ok(()));
    let expected: [&[u8]; 8] = [
        &[22, 0, 1, 0xff, 0xf7, 0, 8],
        &[22, 0, 3, 0xff, 0x7f, 0, 0x80],
        &[16, 0, 4, 0, 1, 2, 0xab, 0xc1],
        &[5, 0, 0, 0xff, 0],
        &[15, 0, 1, 0, 1, 1, 1],
        &[6, 0, 5, 0xff, 0xf9],
        &[16, 0, 6, 0, 2, 4, 0, 2, 0, 1],
        &[16, 0, 8, 0, 2, 4, b'A', b'l', b'e', 0],
    ];
    assert_eq!(device.writes(), expected);
    assert_eq!([1, 2, 3].map(|address| device.get(HOLDING, address)), [0xff08, 0x1111, 0x2280]);
    assert_eq!(pda.value(1006), Ok((-3.5f32).to_bits()));
}

#[test]
fn a_value_that_does_not_fit_its_registers_is_never_sent() {
    let (device, _gateway, _, mut pda) = signals();
    for (tag, bits) in [(1001, 2), (1004, 2), (1006, 16384f32.to_bits())] {
        assert_eq!(pda.write(tag, bits), Err(0xdddd));
    }
    assert_eq!(pda.write_text(1008, "Lager"), Err(0xdddd));
    device.wait_for_requests(1, 6);
    assert!(device.writes().is_empty());
}

#[test]
fn a_machine_without_the_mask_function_does_not_get_the_whole_register_instead() {
    let (device, gateway, _, mut pda) = signals();
    device.script(|request| if request.function == 22 { Answer::Exception(1) } else { Answer::Normal });
    assert_eq!(pda.write(1001, 1), Err(0x8888));
    assert_refused_because(&gateway, "does not take function 22; see `write_function`");
    assert_eq!((device.writes().len(), device.get(HOLDING, 1)), (1, 0xff00));
}

#[test]
fn a_write_that_is_confirmed_but_does_not_hold_has_failed() {
    let (device, gateway, _, mut pda) = signals();
    device.script(|request| if request.function == 6 { Answer::Pdu(request.pdu.clone()) } else { Answer::Normal });
    assert_eq!(pda.write(1006, 2f32.to_bits()), Err(0x8888));
    assert_refused_because(&gateway, "reads back");
    assert_eq!(device.writes().len(), 1);
}

#[test]
fn an_input_cannot_be_made_writable() {
    let keys = "writable = [\"WS_Bottle_Type\"]\nregisters.WS_Bottle_Type = { address = 0, table = \"input\" }\n";
    let folder = Folder::with_config(&(Device::new(&[]).section("packer", 1, "1s") + keys));
    folder
        .run(&["run", "packgate.toml"])
        .fails_with(&["packgate.toml:9:", "not bound to anything that can be written"]);
}
