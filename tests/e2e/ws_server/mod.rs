//! The WS server, seen from the wire.

mod pda;
mod socket;

use std::io::Write;
use std::net::TcpListener;

use serde_json::json;

pub(crate) use self::pda::Pda;
pub(crate) use self::socket::{connect, is_closed, stall};
use crate::support::{Answer, COMMAND_LOG, Folder, Gateway, Machine, frame, wait_eq};

pub(crate) const WS_SERVER: &str = "ws_server = { listen = \"127.0.0.1:0\" }\n";
pub(crate) const OPEN_WS_SERVER: &str = "ws_server = { listen = \"127.0.0.1:0\", write_from = [\"127.0.0.1\"] }\n";
const WRITABLE: &str = "writable = [\"WS_Set_Mach_Spd\", \"EX_Product\"]\ntags.WS_Set_Mach_Spd.max = 1000\n";

fn present_filler(keys: &str) -> (Machine, Gateway, Pda) {
    present_filler_with("", keys)
}

/// `top` holds the keys at the top of the file.
fn present_filler_with(top: &str, keys: &str) -> (Machine, Gateway, Pda) {
    let machine = Machine::filler();
    let gateway = Gateway::start(&format!("{top}{}{keys}", machine.section("filler")));
    let mut pda = Pda::of(&gateway, "filler");
    pda.wait_value(50011, Ok(12));
    (machine, gateway, pda)
}

#[test]
fn replies_are_the_bytes_of_the_recorded_exchanges() {
    let (_machine, _gateway, mut pda) = present_filler(WS_SERVER);
    assert_eq!(pda.exchange(&[1, 0, 0, 0, 0, 0, 0, 0], 8), [0xff, 0xff, 0, 0, 0, 0, 0, 0]);
    assert_eq!(pda.exchange(&[2, 0, 0x2c, 1, 0, 0, 0, 0], 8), [0, 0, 0x2c, 1, 0x80, 0, 0, 0]);
    assert_eq!(pda.exchange(&[2, 0, 0x55, 0xc3, 0, 0, 0, 0], 8), [0, 0, 0x55, 0xc3, 0xd1, 0xa0, 0, 0]);
    assert_eq!(pda.exchange(&[2, 0, 0xe7, 3, 0, 0, 0, 0], 8), [0xdd, 0xdd, 0, 0, 0, 0, 0, 0]);
    assert_eq!(pda.exchange(&[3, 0, 0x2c, 1, 1, 0, 0, 0], 8), [0xbb, 0xbb, 0, 0, 0, 0, 0, 0]);
    assert_eq!(pda.exchange(&frame(8, 5020, 0), 16), [&frame(0, 5020, 4)[..], b"P\0i\0l\0s\0"].concat());
}

#[test]
fn a_ws_machine_passes_through_bit_for_bit() {
    let (machine, _gateway, mut pda) = present_filler(WS_SERVER);
    let odd = [(401, 990), (40081, 0x7fc0_1234), (403, 0x8000_0000), (300, 0x8000_0018), (100, 77), (50005, 3)];
    for (tag, bits) in odd {
        machine.set(tag, bits);
        pda.wait_value(tag, Ok(bits));
    }
    machine.set_text(5020, "Kölsch 🍺");
    wait_eq(|| pda.text(5020), Ok("Kölsch 🍺".to_owned()));
}

#[test]
fn a_refused_tag_or_a_read_of_the_wrong_kind_is_an_error_alone() {
    let (machine, _gateway, mut pda) = present_filler(&format!("{WS_SERVER}tags.EX_Start.access = \"W\"\n"));
    machine.script(|request| if request.tag == 50005 { Answer::Status(0xdddd) } else { Answer::Normal });
    pda.wait_value(50005, Err(0xdddd));
    assert_eq!([5020, 5001, 300].map(|tag| pda.value(tag)), [Err(0xdddd), Err(0xbbbb), Ok(128)]);
    assert_eq!(pda.text(300), Err(0xdddd));
    assert_eq!(pda.ask(&frame(4, 60001, 0)), Err(0xeeee));
}

#[test]
fn lists_are_served_even_if_the_machine_has_none() {
    let (_machine, _gateway, mut pda) = present_filler(WS_SERVER);
    let values = [850f32.to_bits(), 4.5f32.to_bits(), 41169, 0].map(u32::to_le_bytes).concat();
    assert_eq!(pda.exchange(&frame(4, 60001, 0), 24), [frame(0, 60001, 3), values].concat());
    assert_eq!(pda.ask(&frame(4, 60002, 0)), Err(0xeeee));
}

#[test]
fn while_the_machine_is_down_noop_answers_and_no_old_value_is_served() {
    let (machine, _gateway, mut pda) = present_filler(&format!("{OPEN_WS_SERVER}{WRITABLE}"));
    machine.power(false);
    pda.wait_value(300, Err(0xcccc));
    assert!(pda.is_alive());
    assert_eq!([(2, 50005), (8, 5020), (4, 60001)].map(|(code, tag)| pda.ask(&frame(code, tag, 0))), [Err(0xcccc); 3]);
    assert_eq!(pda.write(402, 0), Err(0xcccc));
    machine.power(true);
    pda.wait_value(50005, Ok(41169));
    assert_eq!(machine.writes(), []);
}

#[test]
fn any_number_of_clients_share_the_one_connection() {
    let (machine, gateway, _pda) = present_filler(WS_SERVER);
    let mut clients: Vec<_> = (0..50).map(|_| Pda::of(&gateway, "filler")).collect();
    machine.set(300, 1);
    clients.iter_mut().for_each(|pda| pda.wait_value(300, Ok(1)));
    assert_eq!(machine.connections(), 1);
}

#[test]
fn the_payload_of_an_unknown_command_is_never_taken_for_a_write() {
    let (machine, gateway, mut pda) = present_filler(&format!("{OPEN_WS_SERVER}{WRITABLE}"));
    for code in [5, 6, 7, 11, 12, 0, 99] {
        let mut client = Pda::of(&gateway, "filler");
        assert_eq!(client.ask(&[frame(code, 60001, 1), frame(3, 402, 0)].concat()), Err(0xaaaa));
        assert!(is_closed(&mut client.0), "{code}");
    }
    assert_eq!(pda.ask(&frame(10, 60001, 0)), Err(0xaaaa));
    assert!(pda.is_alive());
    machine.wait_for_reads(300);
    assert_eq!(machine.writes(), []);
}

#[test]
fn a_write_reaches_the_machine_once_and_reads_back_at_once() {
    let (machine, gateway, mut pda) = present_filler_with(COMMAND_LOG, &format!("{OPEN_WS_SERVER}{WRITABLE}"));
    assert_eq!((pda.write(402, 750f32.to_bits()), pda.value(402)), (Ok(()), Ok(750f32.to_bits())));
    assert_eq!((pda.write_text(5020, "Pils!"), pda.text(5020)), (Ok(()), Ok("Pils!".to_owned())));
    assert_eq!(machine.writes(), [(402, 750f32.to_bits()), (5020, 5)]);
    let what = "write WS_Set_Mach_Spd = 750";
    gateway.wait_for_attempt("filler", &json!({ "via": "ws", "origin": "127.0.0.1", "what": what, "outcome": "done" }));
}

#[test]
fn each_refused_write_has_its_status_and_sends_nothing() {
    let (machine, _gateway, mut pda) = present_filler(&format!("{OPEN_WS_SERVER}{WRITABLE}"));
    let too_fast = 1001f32.to_bits();
    for (tag, bits, status) in [
        (300, 1, 0xbbbb),
        (5001, 1, 0xbbbb),
        (999, 1, 0xdddd),
        (402, too_fast, 0xdddd),
        (402, 900, 0xdddd),
        (5020, 1, 0xdddd),
    ] {
        assert_eq!(pda.write(tag, bits), Err(status), "{tag}");
    }
    // These four UTF-16 units are the frame of a valid write.
    assert_eq!([402, 300].map(|tag| pda.write_text(tag, "\u{3}\u{192}\0\0")), [Err(0xdddd), Err(0xbbbb)]);
    assert!(pda.is_alive());
    machine.wait_for_reads(300);
    assert_eq!(machine.writes(), []);
}

#[test]
fn nothing_is_written_without_write_from_or_when_read_only() {
    let (machine, gateway, mut pda) = present_filler(&format!("{WS_SERVER}{WRITABLE}"));
    let section = machine.section("filler") + WRITABLE;
    let elsewhere = format!("{section}{}", OPEN_WS_SERVER.replace("[\"127.0.0.1", "[\"127.0.0.2"));
    for config in [format!("{section}{WS_SERVER}"), elsewhere, format!("read_only = true\n{section}{OPEN_WS_SERVER}")] {
        gateway.reload(&config);
        pda.wait_value(50011, Ok(12));
        assert_eq!([pda.write(402, 0), pda.write(999, 0), pda.write_text(5020, "Ale")], [Err(0xbbbb); 3]);
    }
    machine.wait_for_reads(300);
    assert_eq!(machine.writes(), []);
}

#[test]
fn a_write_that_the_machine_refuses_fails_and_one_whose_reply_is_lost_gets_none() {
    let (machine, gateway, mut pda) = present_filler_with(COMMAND_LOG, &format!("{OPEN_WS_SERVER}{WRITABLE}"));
    let mut answers = [Answer::Status(0xbbbb), Answer::Close].into_iter();
    machine.script(move |request| if request.command == 3 { answers.next().unwrap() } else { Answer::Normal });
    assert_eq!(pda.write(402, 0), Err(0x8888));
    pda.0.write_all(&frame(3, 402, 0)).unwrap();
    assert!(is_closed(&mut pda.0));
    wait_eq(|| gateway.outcome_count("unknown"), 1);
    machine.wait_for_reads(300);
    assert_eq!(machine.writes(), [(402, 0); 2]);
}

#[test]
fn a_reload_keeps_clients_connected_unless_their_port_goes() {
    let machines = [(); 3].map(|()| Machine::filler());
    let [untouched, changed, removed] =
        [0, 1, 2].map(|index| machines[index].section(&format!("m{index}")) + WS_SERVER);
    let gateway = Gateway::start(&format!("{untouched}{changed}{removed}"));
    let mut clients = ["m0", "m1", "m2"].map(|name| Pda::of(&gateway, name));
    clients.iter_mut().for_each(|pda| pda.wait_value(300, Ok(128)));

    let freed = gateway.address("ws:m2");
    machines[2].set(300, 1);
    let added = machines[2].section("added") + &format!("ws_server.listen = {freed:?}\n");
    gateway.reload(&format!("{untouched}{changed}design_speed = 500\n{added}"));
    assert_eq!(clients[0].value(300), Ok(128));
    clients[1].wait_value(300, Ok(128));
    assert!(is_closed(&mut clients[2].0));
    Pda::of(&gateway, "m2").wait_value(300, Ok(1));
    assert_eq!(machines.map(|machine| machine.connections()), [1, 2, 2]);
}

#[test]
fn idle_slow_and_too_many_clients_cost_the_others_nothing() {
    let (machine, gateway, mut pda) = present_filler("ws_server = { listen = \"127.0.0.1:0\", max_connections = 4 }\n");
    let [_idle, mut halfway, mut deaf, mut surplus] = [(); 4].map(|()| Pda::of(&gateway, "filler"));
    assert!(is_closed(&mut surplus.0));
    halfway.0.write_all(&frame(9, 5020, 4000)).unwrap();
    stall(&mut deaf.0, &frame(4, 60001, 0));
    machine.set(300, 1);
    pda.wait_value(300, Ok(1));
}

#[test]
fn an_idle_client_is_dropped() {
    let keys = "ws_server = { listen = \"127.0.0.1:0\", idle_timeout = \"100ms\" }\n";
    let gateway = Gateway::start(&(Machine::filler().section("filler") + keys));
    assert!(is_closed(&mut Pda::of(&gateway, "filler").0));
}

#[test]
fn a_port_that_is_in_use_or_given_twice_is_named_with_its_key() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let [a, b] = ["a", "b"].map(|name| Machine::filler().section(name) + &format!("ws_server.listen = {address:?}\n"));
    Folder::with_config(&a).run(&["run", "packgate.toml"]).fails_with(&[&address, "ws_server.listen"]);
    Folder::with_config(&(a + &b)).run(&["run", "packgate.toml"]).fails_with(&["packgate.toml:14:", "its own port"]);
}

#[test]
fn the_exported_description_says_what_the_server_does() {
    let server =
        "ws_server = { listen = \"0.0.0.0:50001\", advertise = \"gw.example\", write_from = [\"127.0.0.1\"] }\n";
    let corrections = "tags.EX_Start.access = \"W\"\ntags.WS_Cur_Mach_Spd.type = \"Unsigned32\"\n";
    let config = format!("{}{server}{WRITABLE}{corrections}", Machine::filler().section("filler"));
    let export =
        |config: &str| Folder::with_config(config).run(&["export", "pdaconf", "packgate.toml", "filler"]).success();
    let xml = export(&config);
    for part in [
        "<Connection host=\"gw.example\" port=\"50001\"/>",
        "name=\"WS_Cur_Mach_Spd\" type=\"Unsigned32\" access=\"R\"",
        "name=\"WS_Set_Mach_Spd\" type=\"Real\" access=\"RW\"",
        "name=\"EX_Stop\" type=\"Unsigned32\" access=\"R\"",
        "Cap feed empty",
        "<List number=\"60001\">",
    ] {
        assert!(xml.contains(part), "{part} is not in {xml}");
    }
    assert!(!xml.contains("EX_Start"));
    assert!(!export(&format!("read_only = true\n{config}")).contains("RW"));
}
