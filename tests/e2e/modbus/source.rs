//! Reading a Modbus machine.

use std::collections::BTreeSet;
use std::time::Duration;

use super::client::Client;
use super::device::{Answer, COILS, DISCRETE, Device, HOLDING, INPUT};
use super::{SERVER, start};
use crate::support::{Folder, Gateway, wait_eq, wait_until};
use crate::ws_server::{Pda, WS_SERVER};

const STATE: &str = "registers.StateCurrent = { address = 0 }\n";

/// Reads unit 1 of a device, and presents it as a WS machine.
fn present(device: &Device, registers: &str) -> (Gateway, Pda) {
    let section = device.section("packer", 1, "10s");
    let (gateway, _) = start(&format!("{SERVER}{section}{WS_SERVER}[machine.registers]\n{registers}"));
    let pda = Pda::of(&gateway, "packer");
    (gateway, pda)
}

/// The function, address and count of each different request from the `from`th on.
fn reads(device: &Device, from: usize) -> Vec<(u8, u16, u16)> {
    let reads = device.requests().into_iter().skip(from).map(|it| (it.function, it.address, it.count));
    reads.collect::<BTreeSet<_>>().into_iter().collect()
}

#[test]
fn every_table_type_byte_order_bit_and_scale_is_read() {
    let device = Device::new(&[5, 0b10, 0x0102, 0x0304, 0xfff9, 445, 0x5069, 0x6c73]);
    device.set(INPUT, 0, &[0x4454, 0x8000]);
    device.set(COILS, 3, &[1]);
    device.set(DISCRETE, 7, &[0, 1]);
    let (_gateway, mut pda) = present(
        &device,
        r#"StateCurrent = { address = 0, type = "u16" }
        Starved = { address = 1, type = "u16", bit = 1 }
        Blocked = { address = 1, type = "u16", bit = 0 }
        abcd = { address = 2, type = "u32", number = 1001 }
        ProdProcessedCount = { address = 2, type = "u32", byte_order = "CDAB" }
        badc = { address = 2, type = "u32", byte_order = "BADC", number = 1002 }
        dcba = { address = 2, type = "i32", byte_order = "DCBA", number = 1003 }
        signed = { address = 4, type = "i16", number = 1004 }
        WS_Temp_Product = { address = 5, scale = 0.1, offset = -40 }
        product = { address = 6, type = "string", length = 2, number = 1005 }
        CurMachSpeed = { address = 0, table = "input", type = "f32" }
        lamp = { address = 3, table = "coil", number = 1006 }
        door = { address = 7, table = "discrete", number = 1007 }
        guard = { address = 8, table = "discrete", number = 1008 }"#,
    );
    let integers = [(300, 8), (1001, 0x0102_0304), (50220, 0x0304_0102), (1002, 0x0201_0403), (1003, 0x0403_0201)];
    let others =
        [(1004, 0xffff_fff9), (40081, 4.5f32.to_bits()), (401, 850f32.to_bits()), (1006, 1), (1007, 0), (1008, 1)];
    integers.into_iter().chain(others).for_each(|(tag, bits)| pda.wait_value(tag, Ok(bits)));
    assert_eq!(pda.text(1005).as_deref(), Ok("Pils"));
    assert_eq!(reads(&device, 0), [(1, 3, 1), (2, 7, 2), (3, 0, 2), (3, 2, 6), (4, 0, 2)]);
}

#[test]
fn a_long_read_is_never_split_inside_a_value() {
    let device = Device::new(&(0..261).collect::<Vec<_>>());
    let value = |index: u16| format!("v{index} = {{ address = {}, type = \"u32\" }}\n", 1 + 2 * index);
    let values: String = (0..130).map(value).collect();
    let (_gateway, mut pda) = present(&device, &format!("StateCurrent.address = 0\n{values}"));
    pda.wait_value(9129, Ok(259 << 16 | 260));
    assert_eq!(reads(&device, 0), [(3, 0, 1), (3, 1, 124), (3, 125, 124), (3, 249, 12)]);
}

#[test]
fn one_refused_register_is_bad_alone_and_comes_back_by_itself() {
    let device = Device::new(&[6, 11, 12, 13]);
    device.set(HOLDING, 5, &[15, 16]);
    device.set(HOLDING, 10, &[20]);
    let values = [1, 2, 3, 4, 5, 6, 10].map(|at| format!("v{at} = {{ address = {at}, number = {} }}\n", 1000 + at));
    let (gateway, mut pda) = present(&device, &format!("StateCurrent.address = 0\n{}", values.concat()));
    for at in [1, 2, 3, 5, 6, 10] {
        pda.wait_value(1000 + at, Ok(10 + u32::from(at)));
    }
    assert_eq!(pda.value(1004), Err(0xdddd));
    gateway.wait_for_log("v4: reading address 4 gives exception 2");

    let searched = device.requests().len();
    device.set(HOLDING, 4, &[14]);
    pda.wait_value(1004, Ok(14));
    device.wait_for_requests(1, 10);
    assert_eq!(reads(&device, searched), [(3, 0, 1), (3, 1, 3), (3, 4, 1), (3, 5, 1), (3, 6, 1), (3, 10, 1)]);
    assert_eq!(device.connections().0, 1);
}

#[test]
fn a_device_that_takes_only_short_reads_is_read_in_parts() {
    let device = Device::new(&(0..41).collect::<Vec<_>>());
    device.script(|request| if request.count > 16 { Answer::Exception(3) } else { Answer::Normal });
    let values: String = (1..=40).map(|at| format!("v{at}.address = {at}\n")).collect();
    let (_gateway, mut pda) = present(&device, &format!("StateCurrent.address = 0\n{values}"));
    (1..=40).for_each(|at| pda.wait_value(8999 + at, Ok(at.into())));
}

#[test]
fn a_busy_device_makes_its_values_bad_but_is_not_searched_for_a_culprit() {
    let device = Device::new(&[6, 11, 12]);
    let (_gateway, mut pda) = present(&device, "StateCurrent.address = 0\na.address = 1\nb.address = 2\n");
    device.script(|request| if request.address > 0 { Answer::Exception(6) } else { Answer::Normal });
    pda.wait_value(9001, Err(0xdddd));
    device.script(|_| Answer::Normal);
    pda.wait_value(9001, Ok(12));
    assert_eq!(reads(&device, 0), [(3, 0, 1), (3, 1, 2)]);
}

#[test]
fn max_gap_0_reads_no_register_that_is_not_bound() {
    for (max_gap, expected) in
        [("", &[(3, 0, 1), (3, 1, 3)][..]), ("max_gap = 0\n", &[(3, 0, 1), (3, 1, 1), (3, 3, 1)])]
    {
        let device = Device::new(&[6, 11, 12, 13]);
        let keys = format!("{max_gap}{STATE}registers.a.address = 1\nregisters.b.address = 3\n");
        let (_gateway, mut client) = start(&format!("{SERVER}{}{keys}", device.section("packer", 1, "10s")));
        client.wait_value(1002, 13);
        assert_eq!(reads(&device, 0), expected);
    }
}

#[test]
fn a_late_reply_is_never_credited_to_a_later_request() {
    let device = Device::new(&[6, 11]);
    device.set(HOLDING, 50, &[22]);
    let registers = "registers.a.address = 1\nregisters.b.address = 50\n";
    let (_gateway, mut client) = start(&format!("{SERVER}{}{STATE}{registers}", device.section("packer", 1, "300ms")));
    device
        .script(|request| if request.address == 1 { Answer::Late(Duration::from_millis(400)) } else { Answer::Normal });
    let before = device.connections().0;
    wait_until("three timeouts", || {
        if let Ok(values) = client.values(1000, 3) {
            assert!([0, 11].contains(&values[0]) && [0, 22].contains(&values[1]) && [0, 128].contains(&values[2]));
        }
        device.connections().0 >= before + 3
    });
    device.script(|_| Answer::Normal);
    wait_eq(|| client.values(1000, 3), Ok(vec![11, 22, 128]));
}

#[test]
fn a_silent_closing_or_garbling_device_is_down_until_it_answers_again() {
    let device = Device::new(&[6]);
    let (_gateway, mut client) = start(&format!("{SERVER}{}{STATE}", device.section("packer", 1, "500ms")));
    let faults: [fn() -> Answer; 6] = [
        || Answer::Silence,
        || Answer::Close,
        || Answer::Pdu(vec![3, 0]),
        || Answer::Pdu(vec![3, 4, 0, 6, 0, 6]),
        || Answer::Pdu(vec![4, 2, 0, 6]),
        || Answer::Exception(0x0b),
    ];
    for fault in faults {
        device.script(move |_| fault());
        wait_eq(|| client.value(6), Err(0x0b));
        device.script(|_| Answer::Normal);
        client.wait_value(6, 6);
    }
    wait_eq(|| device.connections().1, 1);
}

#[test]
fn no_connection_is_left_open_over_1000_reconnects() {
    let device = Device::new(&[6]);
    device.script(|_| Answer::Pdu(vec![3, 0]));
    let eager = "reconnect = \"1ms\"\nreconnect_max = \"1ms\"\n";
    let section = device.section("packer", 1, "10s");
    let gateway = Gateway::start(&format!("{SERVER}{section}{STATE}{eager}"));
    (0..10).for_each(|_| device.wait_for_requests(1, 100));
    device.script(|_| Answer::Normal);
    Client::of(&gateway, 1).wait_value(6, 6);
    assert!(device.connections().0 >= 1000);
    wait_eq(|| device.connections().1, 1);
}

/// Two machines behind one address, and a client of each.
fn neighbours(timeout: &str) -> (Device, Gateway, [Client; 2]) {
    let device = Device::new(&[6]);
    device.set_in(2, HOLDING, 0, &[2]);
    let sections = [("packer", 1), ("wrapper", 2)].map(|(name, unit)| device.section(name, unit, timeout) + STATE);
    let gateway = Gateway::start(&format!("{SERVER}{}", sections.concat()));
    let mut clients = [1, 2].map(|unit| Client::of(&gateway, unit));
    clients.iter_mut().zip([6, 2]).for_each(|(client, state)| client.wait_value(6, state));
    (device, gateway, clients)
}

#[test]
fn machines_behind_one_address_share_its_connection_across_reloads() {
    let (device, gateway, [mut packer, _]) = neighbours("10s");
    gateway.reload(&format!("{SERVER}{}{STATE}", device.section("packer", 1, "10s")));
    device.set(HOLDING, 0, &[4]);
    packer.wait_value(6, 4);
    assert_eq!(device.connections(), (1, 1));
    gateway.reload(SERVER);
    wait_eq(|| device.connections(), (1, 0));
}

#[test]
fn a_dead_unit_does_not_take_down_the_others_behind_its_address() {
    for silent in [false, true] {
        let fault = move || if silent { Answer::Silence } else { Answer::Exception(0x0b) };
        let (device, gateway, [mut packer, mut wrapper]) = neighbours("2s");
        device.script(move |request| if request.unit == 2 { fault() } else { Answer::Normal });
        let tries = || device.requests().iter().filter(|request| request.unit == 2).count();
        wrapper.wait_online(false);
        let before = tries();
        wait_until("two more tries", || {
            assert_eq!(packer.value(6), Ok(6));
            tries() >= before + 2
        });
        device.script(|_| Answer::Normal);
        wrapper.wait_value(6, 2);
        assert!(!gateway.log().contains("down machine=\"packer\""));
        assert_eq!(device.connections().0 > 1, silent, "only a timeout costs the connection");
    }
}

#[test]
fn a_connection_that_keeps_breaking_is_the_loss_of_every_machine_behind_it() {
    let (device, gateway, mut clients) = neighbours("10s");
    device.script(|_| Answer::Close);
    gateway.wait_for_log("down machine=\"packer\"");
    gateway.wait_for_log("down machine=\"wrapper\"");
    device.script(|_| Answer::Normal);
    clients.iter_mut().for_each(|client| client.wait_online(true));
    wait_eq(|| device.connections().1, 1);
}

#[test]
fn a_16_bit_counter_wraps_without_losing_a_count_whether_signed_or_not() {
    for (format, before, after) in [("u16", 65530, 4), ("i16", 32763, 32773), ("i16", 65530, 4)] {
        let device = Device::new(&[6, before]);
        let counter = format!("registers.ProdProcessedCount = {{ address = 1, type = {format:?} }}\n");
        let http = "[http]\nlisten = \"127.0.0.1:0\"\n";
        let (gateway, mut client) =
            start(&format!("{http}{SERVER}{}{STATE}{counter}", device.section("packer", 1, "10s")));
        client.wait_value(22, before.into());
        device.set(HOLDING, 1, &[after]);
        wait_eq(|| gateway.metrics().of("packer", "packml_processed_total"), Some(10.0));
    }
}

#[test]
fn a_bad_binding_is_an_error_with_its_line() {
    let section = Device::new(&[]).section("packer", 1, "1s");
    for (binding, cause) in [
        ("a = { address = 1, bit = 16 }", "`bit` is from 0 to 15"),
        ("a = { address = 1, type = \"f32\", bit = 0 }", "`bit` is from 0 to 15"),
        ("a = { address = 1, table = \"coil\", type = \"u32\" }", "has the type \"bool\""),
        ("a = { address = 65535, type = \"u32\" }", "past the last address"),
        ("a = { address = 1, scale = 0 }", "`scale` is not 0"),
        ("a = { address = 1, type = \"string\" }", "needs a `length`"),
        ("a = { address = 1, type = \"u32\", write_function = 6 }", "those that can are [16]"),
        ("a = { adress = 1 }", "nearest valid key is `address`"),
        ("StateCurent = { address = 1 }", "StateCurrent misspelt"),
        ("CntrlCmd = { address = 1, table = \"input\" }", "holding register or a coil"),
        ("CurMachSpeed = { address = 1, type = \"string\", length = 2 }", "it is a Real"),
        ("WS_Tot_Packages = { address = 1 }", "same value as ProdProcessedCount"),
    ] {
        let config = format!("{section}[machine.registers]\nProdProcessedCount = {{ address = 0 }}\n{binding}\n");
        Folder::with_config(&config).run(&["run", "packgate.toml"]).fails_with(&["packgate.toml:11:", cause]);
    }
    Folder::with_config(&section).run(&["run", "packgate.toml"]).fails_with(&["[machine.registers]"]);
}

#[test]
fn addresses_copied_from_a_manual_are_warned_of() {
    let registers = "registers.StateCurrent = { address = 40001, type = \"u32\" }\nregisters.a.address = 40002\n";
    let gateway = Gateway::start(&(Device::new(&[]).section("packer", 1, "1s") + registers));
    gateway.wait_for_log("a manual's 40001 is holding register 0");
    gateway.wait_for_log("a lies partly in the registers of StateCurrent");
}
