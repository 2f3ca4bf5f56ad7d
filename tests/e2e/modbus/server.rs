//! Reading from the Modbus server.

use std::io::Write;

use super::client::{Client, adu, receive};
use super::{SERVER, start, start_filler};
use crate::support::{Answer, Folder, Gateway, Machine, wait_eq, wait_until};
use crate::ws_server::stall;

const NAN: u32 = 0x7fc0_0000;

#[test]
fn the_status_block_holds_the_packtags_under_functions_3_and_4() {
    let (machine, _gateway, mut client) = start_filler(SERVER, "");
    let speeds = [850f32, 900.0, 900.0].map(f32::to_bits);
    assert_eq!(client.values(0, 2), Ok(vec![0x0102_0304, 1]));
    assert_eq!(client.values(6, 11), Ok([&[6, 1, 128, 0, 0][..], &speeds, &[41169, 12, 0]].concat()));
    assert_eq!(client.value(30), Ok(0x7ff));
    assert_eq!(client.ask(4, &[6, 26]), client.ask(3, &[6, 26]));
    assert_eq!(client.registers(7, 1), Ok(vec![6]));

    machine.set(300, 8);
    machine.set(10000, 17);
    wait_eq(|| client.values(6, 5), Ok(vec![5, 1, 8, 0, 1]));
    client.wait_value(26, 17);
}

#[test]
fn all_four_byte_orders_show_in_the_test_pattern_and_in_every_number() {
    for (order, places) in
        [("ABCD", [0, 1, 2, 3]), ("CDAB", [2, 3, 0, 1]), ("BADC", [1, 0, 3, 2]), ("DCBA", [3, 2, 1, 0])]
    {
        let (_machine, _gateway, mut client) = start_filler(&format!("{SERVER}byte_order = {order:?}\n"), "");
        for (address, bits) in [(0, 0x0102_0304), (16, 850f32.to_bits()), (1014, 850f32.to_bits())] {
            assert_eq!(client.ask(3, &[address, 2]).unwrap()[1..], places.map(|place| bits.to_be_bytes()[place]));
        }
    }
}

#[test]
fn tags_follow_from_1000_unless_pinned_and_strings_are_padded() {
    let tags = "[machine.tags]\nWS_Cur_Mode = { register = 200 }\nEX_Product = { length = 6 }\n";
    let (_machine, _gateway, mut client) = start_filler(SERVER, tags);
    assert_eq!(client.value(200), Ok(8));
    assert_eq!(client.values(1008, 3), Ok(vec![1, 128, 850f32.to_bits()]));
    assert_eq!(client.registers(1026, 8), Ok(vec![0xffff, 0xfff9, 0x50, 0x69, 0x6c, 0x73, 0, 0]));
    assert_eq!(client.values(1042, 2), Ok(vec![41169, 12]));
    assert_eq!(client.registers(1045, 2), Err(2));
}

#[test]
fn a_refused_or_implausible_value_reads_nan_or_0_and_is_not_valid() {
    let (machine, _gateway, mut client) = start_filler(SERVER, "");
    machine.set(401, 990);
    machine.script(|request| if request.tag == 50005 { Answer::Status(0xdddd) } else { Answer::Normal });
    client.wait_value(30, 0x7ff & !(1 << 5) & !(1 << 8));
    assert_eq!([16, 22, 1014, 1078].map(|address| client.value(address)), [NAN, 0, NAN, 0].map(Ok));
    assert_eq!(client.ask(2, &[1012, 10]), Ok(vec![2, 0b1111_0011, 0b11]));
    assert_eq!([22, 1078, 1080].map(|address| client.is_valid(address)), [false, false, true].map(Ok));
}

#[test]
fn a_dead_machines_last_values_are_not_served() {
    let (machine, _gateway, mut client) = start_filler(SERVER, "");
    machine.power(false);
    client.wait_online(false);
    assert_eq!(client.value(0), Ok(0x0102_0304));
    let age = client.value(4).unwrap();
    wait_until("the age to rise", || client.value(4).unwrap() > age);
    for (address, count) in [(0, 7), (6, 2), (112, 2), (1000, 2)] {
        assert_eq!([2, 3, 4].map(|function| client.ask(function, &[address, count])), [const { Err(0x0b) }; 3]);
    }
    machine.power(true);
    client.wait_value(6, 6);
}

#[test]
fn a_machine_that_is_off_at_the_start_has_no_age() {
    let machine = Machine::filler();
    machine.power(false);
    let gateway = Gateway::start(&format!("{SERVER}{}", machine.section("filler")));
    assert_eq!(Client::of(&gateway, 1).values(0, 3), Ok(vec![0x0102_0304, 0, u32::MAX]));
}

#[test]
fn bad_requests_get_their_exception_and_the_connection_goes_on() {
    let (_machine, _gateway, mut client) = start_filler(SERVER, "");
    for (address, count, code) in [(0, 0, 3), (1000, 126, 3), (30, 3, 2), (98, 4, 2), (116, 1, 2), (65535, 125, 2)] {
        assert_eq!(client.registers(address, count), Err(code), "{count} at {address}");
    }
    for pdu in [&[1, 0, 0, 0, 1][..], &[15, 0, 0, 0, 100, 1, 0xff], &[43, 14, 1, 0], &[0x83]] {
        assert_eq!(client.call(pdu), Err(1));
    }
    assert_eq!(client.call(&[16, 0, 100, 0x80, 0, 0]), Err(3));
    for (unit, answer) in [(0, Err(0x0a)), (2, Err(0x0a)), (255, Err(0x0a)), (1, Ok(1))] {
        client.unit = unit;
        assert_eq!(client.value(2), answer);
    }
}

#[test]
fn requests_may_be_split_or_joined_anywhere() {
    let (_machine, _gateway, mut client) = start_filler(SERVER, "");
    let requests: Vec<u8> = (0..50).flat_map(|transaction| adu(transaction, 1, &[3, 0, 0, 0, 2])).collect();
    requests[..20].chunks(1).chain([&requests[20..]]).for_each(|piece| client.stream.write_all(piece).unwrap());
    for transaction in 0..50 {
        assert_eq!(receive(&mut client.stream).unwrap(), (transaction, 1, vec![3, 4, 1, 2, 3, 4]));
    }
}

#[test]
fn a_32_bit_value_comes_from_one_snapshot() {
    let (machine, _gateway, mut client) = start_filler(SERVER, "");
    let steered = machine.clone();
    let mut step = 0;
    machine.script(move |_| {
        step += 1;
        steered.set(61, step * 0x1_0001);
        Answer::Normal
    });
    let mut seen = std::collections::HashSet::new();
    wait_until("ten different values", || {
        let words = client.registers(1000, 2).unwrap();
        assert_eq!(words[0], words[1]);
        seen.insert(words[0]) && seen.len() > 10
    });
}

#[test]
fn idle_slow_and_garbling_clients_cost_the_others_nothing() {
    let (machine, gateway, mut client) = start_filler(SERVER, "");
    let [_idle, mut halfway, mut deaf, mut garbling] = [1; 4].map(|unit| Client::of(&gateway, unit));
    halfway.stream.write_all(&[0, 1, 0, 0, 0, 6, 1]).unwrap();
    stall(&mut deaf.stream, &adu(1, 1, &[3, 3, 0xe8, 0, 80]));
    garbling.stream.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert!(garbling.is_closed());

    machine.set(300, 1);
    client.wait_value(6, 2);
    assert_eq!(machine.connections(), 1);
}

#[test]
fn a_client_past_the_limit_is_turned_away_until_a_place_is_free() {
    let (_machine, gateway, mut first) = start_filler(&format!("{SERVER}max_connections = 1\n"), "");
    assert!(Client::of(&gateway, 1).is_closed());
    gateway.wait_for_log("max_connections");
    assert_eq!(first.value(2), Ok(1));
    drop(first);
    wait_until("a free place", || {
        let mut next = Client::of(&gateway, 1);
        next.stream.write_all(&adu(1, 1, &[3, 0, 0, 0, 2])).is_ok() && !next.is_closed()
    });
}

#[test]
fn an_idle_client_is_dropped() {
    let gateway = Gateway::start(&format!("{SERVER}idle_timeout = \"100ms\"\n"));
    assert!(Client::of(&gateway, 1).is_closed());
}

#[test]
fn units_follow_a_reload_under_a_connected_client() {
    let filler = Machine::filler();
    let capper = Machine::filler();
    capper.set(300, 1);
    let (gateway, mut client) = start(&format!("{SERVER}{}", filler.section("filler")));
    gateway.reload(&format!("{SERVER}{}{}modbus_unit = 9\n", capper.section("capper"), filler.section("filler")));
    for (unit, state) in [(1, Ok(2)), (9, Ok(6)), (2, Err(0x0a))] {
        client.unit = unit;
        wait_eq(|| client.value(6), state);
    }
}

#[test]
fn machines_past_247_are_left_out_with_a_warning() {
    let machine = Machine::filler();
    let sections: String = (1..=250).map(|position| machine.section(&format!("m{position}"))).collect();
    let folder = Folder::with_config(&format!("{SERVER}{sections}"));
    let checked = folder.run(&["check", "packgate.toml"]);
    assert!(format!("{checked:?}").contains("it and 2 more are left out"), "{checked:?}");
    assert!(folder.run(&["export", "modbus-map", "packgate.toml", "m247"]).success().contains("m247,247,0,"));
    folder.run(&["export", "modbus-map", "packgate.toml", "m248"]).fails_with(&["modbus_unit"]);
}

#[test]
fn a_unit_or_a_register_that_is_given_twice_is_an_error_with_its_line() {
    let a = Machine::filler().section("a");
    let b = Machine::filler().section("b");
    let pins = "[machine.tags]\nEX_Start = { register = 200 }\nEX_Stop = { register = 201 }\n";
    for (machines, parts) in [
        (format!("{a}modbus_unit = 5\n{b}modbus_unit = 5\n"), ["packgate.toml:16:", "unit 5 is taken by \"a\""]),
        (format!("{a}{b}modbus_unit = 1\n"), ["packgate.toml:3:", "unit 1 is taken by \"b\""]),
        (format!("{a}{pins}"), ["packgate.toml:10:", "EX_Start, 200 to 201, overlap those of EX_Stop"]),
    ] {
        Folder::with_config(&format!("{SERVER}{machines}")).run(&["run", "packgate.toml"]).fails_with(&parts);
    }
}
