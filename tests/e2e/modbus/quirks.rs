//! Modbus devices that lose replies, hang up, ignore some reads, or keep their values in their own ways.

use serde_json::{Value, json};

use super::device::{Answer, Device, HOLDING};
use crate::support::{Folder, Gateway, USERS, wait_eq, wait_until};

fn run(device: &Device, keys: &str) -> Gateway {
    let section = device.section("packer", 1, "700ms");
    let state = "registers.StateCurrent.address = 0\n";
    Gateway::start(&format!("[http]\nlisten = '127.0.0.1:0'\n{USERS}{section}{state}{keys}\n"))
}

fn tag(gateway: &Gateway, name: &str) -> Option<f64> {
    gateway.metrics().get("ws_tag_value", &[("tag", name)])
}

fn write(gateway: &Gateway, name: &str, value: Value) -> String {
    gateway.ask("packer/commands", &json!({ "command": "write", "tag": name, "value": value })).outcome()
}

/// Waits for a condition, and fails if the machine ever leaves Execute meanwhile.
#[track_caller]
fn executes_until(gateway: &Gateway, what: &str, mut holds: impl FnMut() -> bool) {
    let state = || gateway.metrics().of("packer", "packml_state_code");
    wait_eq(state, Some(6.0));
    wait_until(what, || {
        assert_eq!(state(), Some(6.0));
        holds()
    });
    assert!(!gateway.log().contains("down machine"), "{}", gateway.log());
}

/// `v1` and so on, each at that address.
fn values(addresses: impl IntoIterator<Item = u16>) -> String {
    addresses.into_iter().map(|at| format!("registers.v{at}.address = {at}\n")).collect()
}

/// In Execute, and each further register holds its address.
fn counting_device() -> Device {
    Device::new(&(0..130).map(|address| if address == 0 { 6 } else { address }).collect::<Vec<_>>())
}

#[test]
fn a_lost_busy_or_garbled_reply_is_asked_for_again() {
    let device = Device::new(&[6]);
    let gateway = run(&device, "");
    device.wait_for_requests(1, 2);
    let exceptions = [4, 5, 6, 0x0a, 0x0b].map(Answer::Exception);
    for fault in [Answer::Silence, Answer::Close, Answer::Pdu(vec![3, 0])].into_iter().chain(exceptions) {
        let mut once = Some(fault);
        device.script(move |_| once.take().unwrap_or(Answer::Normal));
        let before = device.requests().len();
        executes_until(&gateway, "further reads", || device.requests().len() >= before + 4);
    }
}

#[test]
fn a_device_that_hangs_up_after_each_reply_is_read_and_takes_each_write_once() {
    let device = counting_device();
    device.script(|_| Answer::HangUp);
    let gateway = run(&device, &(values([50]) + "writable = ['v50']"));
    executes_until(&gateway, "the finding", || gateway.log().contains("hangs up after each reply"));
    (0..5).for_each(|value| assert_eq!(write(&gateway, "v50", json!(value)), "done"));
    assert_eq!(device.writes().len(), 5);
}

#[test]
fn an_address_that_is_ignored_or_breaks_the_link_is_bad_alone_and_comes_back() {
    for is_silent in [true, false] {
        let device = counting_device();
        device.script(move |request| match (request.address..request.address + request.count).contains(&23) {
            true if is_silent => Answer::Silence,
            true => Answer::Close,
            false => Answer::Normal,
        });
        let gateway = run(&device, &values(1..=40));
        let others_are_read = || (1..=40).filter(|at| *at != 23).all(|at| tag(&gateway, &format!("v{at}")).is_some());
        executes_until(&gateway, "the search", || gateway.log().contains("v23: reading it") && others_are_read());
        assert_eq!(tag(&gateway, "v23"), None);
        device.script(|_| Answer::Normal);
        executes_until(&gateway, "the register", || tag(&gateway, "v23") == Some(23.0));
    }
}

#[test]
fn a_long_read_that_is_ignored_is_made_in_parts_and_the_suggested_key_spares_the_search() {
    let device = counting_device();
    device.script(|request| if request.count > 40 { Answer::Silence } else { Answer::Normal });
    let gateway = run(&device, &values(1..=120));
    executes_until(&gateway, "the finding", || gateway.log().contains("Fix: max_read = 30"));
    wait_eq(|| tag(&gateway, "v120"), Some(120.0));

    let device = counting_device();
    let gateway = run(&device, &(values(1..=120) + "max_read = 30"));
    wait_eq(|| tag(&gateway, "v120"), Some(120.0));
    assert_eq!(device.requests().iter().map(|request| request.count).max(), Some(30));
}

#[test]
fn counter_and_speed_are_read_by_themselves_before_a_silent_register_is_searched_for() {
    let device = counting_device();
    device.script(|request| if request.address == 1 { Answer::Silence } else { Answer::Normal });
    let production = "registers.ProdProcessedCount.address = 61\nregisters.CurMachSpeed.address = 62";
    let gateway = run(&device, &(values(1..=60) + production));
    executes_until(&gateway, "the speed", || gateway.metrics().of("packer", "packml_current_speed").is_some());
    let requests = device.requests();
    let before = requests.iter().position(|request| (request.address, request.count) == (61, 2)).unwrap();
    assert!(requests[..before].iter().all(|request| request.address == 0 || request.count >= 60), "{requests:?}");
}

#[test]
fn an_unbound_address_that_is_ignored_calls_for_max_gap() {
    let device = counting_device();
    device.script(|request| if request.address < 12 && request.count > 2 { Answer::Silence } else { Answer::Normal });
    let gateway = run(&device, &values([10, 14]));
    executes_until(&gateway, "the finding", || gateway.log().contains("Fix: max_gap = 0"));
    wait_eq(|| [tag(&gateway, "v10"), tag(&gateway, "v14")], [Some(10.0), Some(14.0)]);
}

#[test]
fn replies_with_wrong_ids_are_named_and_taken_only_with_check_echo_off() {
    for ids in [(Some(0), None), (None, Some(9))] {
        let device = counting_device();
        device.script(move |_| Answer::WithIds(ids.0, ids.1));
        let gateway = run(&device, "");
        gateway.wait_for_log("Fix: check_echo = false");
        assert!(!gateway.log().contains("online machine"));
        let gateway = run(&device, &(values([50, 70]) + "check_echo = false"));
        executes_until(&gateway, "values", || [tag(&gateway, "v50"), tag(&gateway, "v70")] == [Some(50.0), Some(70.0)]);
    }
}

#[test]
fn a_marker_is_no_value_and_is_pointed_out_where_it_is_not_configured() {
    let device = Device::new(&[6, 0x8000, 0xffff, 0xc479, 0xc000, 0x8000]);
    let gateway = run(
        &device,
        "registers.heat = { address = 1, type = 'i16', scale = 0.1, invalid = [0x8000, 0x7fff] }
         registers.level = { address = 2, invalid = [-1] }
         registers.flow = { address = 3, type = 'f32', invalid = [-999] }
         registers.plain = { address = 5, type = 'i16' }",
    );
    gateway.wait_for_log("plain: it stands at 0x8000");
    let all = || ["heat", "level", "flow"].map(|name| tag(&gateway, name));
    assert_eq!(all(), [None; 3]);
    device.set(HOLDING, 1, &[45, 7, 0x4020, 0]);
    wait_eq(all, [4.5, 7.0, 2.5].map(Some));
    assert_eq!(gateway.log().matches("Fix:").count(), 1, "{}", gateway.log());
}

#[test]
fn bcd_is_read_written_and_counted_over_its_top() {
    let device = Device::new(&[6, 0x9995, 0x5678, 0x1234, 0x12a4, 0x9999]);
    let gateway = run(
        &device,
        "writable = ['wide']
         registers.ProdProcessedCount = { address = 1, type = 'bcd16' }
         registers.wide = { address = 2, type = 'bcd32', byte_order = 'CDAB' }
         registers.marked = { address = 5, type = 'bcd16', invalid = [9999] }
         registers.broken = { address = 4, type = 'bcd16' }",
    );
    wait_eq(|| tag(&gateway, "wide"), Some(12_345_678.0));
    assert_eq!([tag(&gateway, "broken"), tag(&gateway, "marked")], [None; 2]);
    assert_eq!(write(&gateway, "wide", json!(100_000_000)), "out_of_range");
    assert_eq!(write(&gateway, "wide", json!(90_001)), "done");
    assert_eq!(device.writes(), [[16, 0, 2, 0, 2, 4, 0, 1, 0, 9]]);
    device.set(HOLDING, 1, &[0x0007]);
    wait_eq(|| gateway.metrics().of("packer", "packml_processed_total"), Some(12.0));
}

#[test]
fn bad_keys_of_the_line_are_refused_with_their_line_and_cause() {
    let other = "[[machine]]\nname = 'other'\nprotocol = 'modbus'\nregisters.a.address = 0\naddress = '/dev/none'";
    for (keys, line, cause) in [
        ("address = '/dev/none'", 5, "needs `serial`"),
        ("address = '127.0.0.1:1'\nserial = { baud = 9600 }", 6, "the full path of a port"),
        ("address = '/dev/none'\nserial = { baud = 9600 }\nunit = 0", 7, "broadcast"),
        ("address = '/dev/none'\nserial = { parity = 'mark' }", 6, "`none`, `even`, `odd`"),
        ("address = '/dev/none'\nserial = { stop_bits = 3 }", 6, "1 or 2"),
        ("address = '/dev/none'\nserial = {}\nframing = 'tcp'", 7, "RTU framing"),
        (&format!("address = '/dev/none'\nserial = {{}}\n{other}\nserial.baud = 9600"), 12, "19200 baud"),
        ("address = '127.0.0.1:1'\nmax_read = 126", 6, "from 1 to 125"),
        ("address = '127.0.0.1:1'\nmax_read = 1\nregisters.b = { address = 1, type = 'u32' }", 7, "never split"),
        ("address = '127.0.0.1:1'\nregisters.b = { address = 1, invalid = [0x10000] }", 6, "no value of 16 bits"),
        ("address = '127.0.0.1:1'\nregisters.b = { address = 1, type = 'bcd16', bit = 1 }", 6, "no `bit`"),
    ] {
        let config = format!("[[machine]]\nname = 'm'\nprotocol = 'modbus'\nregisters.a.address = 0\n{keys}\n");
        let place = format!("packgate.toml:{line}:");
        Folder::with_config(&config).run(&["check", "packgate.toml"]).fails_with(&[&place, cause]);
    }
}
