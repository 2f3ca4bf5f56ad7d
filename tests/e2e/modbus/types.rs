//! Booleans, 64-bit values and signals without a WS number, from a Modbus machine to every output and back.

use std::sync::Arc;

use serde_json::{Value, json};

use super::client::Client;
use super::device::{COILS, Device, HOLDING};
use super::{OPEN_SERVER, SERVER};
use crate::support::{Folder, Gateway, Machine, USERS, frame, wait_eq};
use crate::ws_server::{OPEN_WS_SERVER, Pda};

const METER: &str = r#"writable = ["energy", "offset", "ratio", "lamp"]
record = ["energy", "offset", "ratio", "lamp"]
[machine.registers]
StateCurrent = { address = 0 }
energy = { address = 1, type = "u64" }
offset = { address = 5, type = "i64", byte_order = "CDAB", number = 1001 }
ratio = { address = 9, type = "f64", byte_order = "DCBA", number = 1002 }
WS_Tot_Bottles = { address = 13, type = "u64" }
WS_Not_Of_Fail_Code = { address = 17, type = "u64" }
lamp = { address = 0, table = "coil" }
[machine.tags]
energy = { register = 200, max = 18446744073709551613 }
offset = { register = 204, min = -9007199254740993 }
ratio = { register = 208 }
lamp = { register = 212, type = "Boolean" }
"#;

const BOTTLES: u16 = 13;
const FAULT: u16 = 17;
/// The first integer that no `f64` holds.
const ODD: i64 = (1 << 53) + 1;

struct Meter {
    device: Device,
    gateway: Gateway,
}

impl Meter {
    /// It shows `u64::MAX`, `-ODD`, 0.1, 7 bottles, no fault and a lamp that is on.
    fn start(more: &str) -> Self {
        let device = Device::new(&[6]);
        device.set(HOLDING, 1, &[0xffff; 4]);
        device.set(HOLDING, 5, &[0xffff, 0xffff, 0xffff, 0xffdf]);
        device.set(HOLDING, 9, &[0x9a99, 0x9999, 0x9999, 0xb93f]);
        device.set(HOLDING, BOTTLES, &[0, 0, 0, 7]);
        device.set(HOLDING, FAULT, &[0; 4]);
        device.set(COILS, 0, &[1]);
        let outputs = format!("data_dir = 'data'\n[http]\nlisten = '127.0.0.1:0'\n{OPEN_SERVER}{USERS}\n");
        let machine = device.section("meter", 1, "10s");
        let folder = Arc::new(Folder::with_config(&format!("{outputs}{machine}{OPEN_WS_SERVER}{METER}{more}")));
        Self::around(device, folder)
    }

    fn around(device: Device, folder: Arc<Folder>) -> Self {
        let meter = Self { device, gateway: Gateway::start_in(folder) };
        wait_eq(|| meter.tag("lamp")["quality"].clone(), json!("good"));
        meter
    }

    fn tag(&self, name: &str) -> Value {
        self.gateway.http().get(&format!("/api/v1/machines/meter?search={name}")).json()["tags"][0].take()
    }

    /// `value` is JSON as it goes on the wire.
    fn write(&self, tag: &str, value: &str) -> u16 {
        let body = format!(r#"{{"command": "write", "tag": "{tag}", "value": {value}}}"#);
        let http = self.gateway.http().login("operator", "secret");
        http.request("POST", "/api/v1/machines/meter/commands?wait=true", &body).status
    }

    fn show(&self, address: u16, value: u64) {
        self.device.set(HOLDING, address, &[48, 32, 16, 0].map(|shift| (value >> shift) as u16));
    }

    #[track_caller]
    fn wait_tag(&self, name: &str, value: impl Into<Value>) {
        wait_eq(|| self.tag(name)["value"].take(), value.into());
    }

    fn bottles_counted(&self) -> Option<f64> {
        self.gateway.metrics().of("meter", "packml_processed_total")
    }
}

#[test]
fn http_shows_every_digit_and_prometheus_the_nearest_float() {
    let meter = Meter::start("");
    for (name, expected) in [
        ("energy", json!([null, "Unsigned64", u64::MAX])),
        ("offset", json!([1001, "Signed64", -ODD])),
        ("ratio", json!([1002, "Double", 0.1])),
        ("WS_Tot_Bottles", json!([50005, "Unsigned64", 7])),
        ("lamp", json!([9000, "Boolean", true])),
    ] {
        let tag = meter.tag(name);
        assert_eq!(json!([tag["number"], tag["type"], tag["value"]]), expected);
    }
    // The web page looks for just this form.
    assert!(meter.gateway.http().get("/api/v1/machines/meter").body.contains(r#""value":18446744073709551615,"#));
    let metrics = meter.gateway.metrics();
    let shown = ["energy", "ratio", "lamp"].map(|tag| metrics.get("ws_tag_value", &[("tag", tag)]));
    assert_eq!(shown, [u64::MAX as f64, 0.1, 1.0].map(Some));
}

#[test]
fn the_modbus_server_reads_and_writes_four_registers_whole() {
    let meter = Meter::start("");
    let mut client = Client::of(&meter.gateway, 1);
    assert_eq!(client.registers(200, 8).unwrap(), [0xffff, 0xffff, 0xffff, 0xffff, 0xffdf, 0xffff, 0xffff, 0xffff]);
    assert_eq!(client.registers(208, 6).unwrap(), [0x3fb9, 0x9999, 0x9999, 0x999a, 0, 1]);

    assert_eq!(client.write_registers(200, &[0, 1]), Err(2));
    assert_eq!(client.write_registers(212, &[0, 2]), Err(3));
    assert_eq!(client.write_registers(208, &[0, 0, 0, 990]), Err(3));
    assert_eq!(client.write_registers(204, &[0x20, 0, 0, 1]), Ok(()));
    assert_eq!(client.write_registers(212, &[0, 0]), Ok(()));
    assert_eq!(meter.device.writes(), [vec![16, 0, 5, 0, 4, 8, 0, 1, 0, 0, 0, 0, 0, 0x20], vec![5, 0, 0, 0, 0]]);

    let map = meter.gateway.folder.run(&["export", "modbus-map", "packgate.toml"]).success();
    for row in [",4,energy,u64,ABCD,RW,,,", ",4,offset,i64,ABCD,RW,,1001,", ",4,ratio,f64,", ",2,lamp,u32,"] {
        assert!(map.contains(row), "{row} is not in {map}");
    }
}

#[test]
fn the_status_block_marks_what_it_cannot_hold_as_not_valid() {
    let meter = Meter::start("");
    let mut client = Client::of(&meter.gateway, 1);
    assert_eq!(client.value(22), Ok(7));
    assert_eq!([22, 26].map(|address| client.is_valid(address)), [Ok(true); 2]);
    meter.show(BOTTLES, (1 << 32) + 9);
    meter.show(FAULT, (1 << 32) + 17);
    wait_eq(|| [22, 26].map(|address| client.is_valid(address)), [Ok(false); 2]);
    assert_eq!([22, 26].map(|address| client.value(address)), [Ok(0); 2]);
    assert_eq!(meter.tag("WS_Not_Of_Fail_Code")["value"], (1u64 << 32) + 17);
}

#[test]
fn the_ws_server_answers_only_what_32_bits_hold_exactly() {
    let meter = Meter::start("");
    let mut pda = Pda::of(&meter.gateway, "meter");
    assert_eq!(pda.exchange(&frame(2, 9000, 0), 8), [0, 0, 0x28, 0x23, 1, 0, 0, 0]);
    assert_eq!(pda.exchange(&frame(2, 1001, 0), 8), [0xcc, 0xcc, 0, 0, 0, 0, 0, 0]);
    assert_eq!([1002, 50005, 9001].map(|tag| pda.value(tag)), [Err(0xcccc), Ok(7), Err(0xdddd)]);

    assert_eq!(pda.write(1001, (-7i32).cast_unsigned()), Ok(()));
    assert_eq!(pda.write(1002, 1.5f32.to_bits()), Ok(()));
    assert_eq!(pda.write(9000, 2), Err(0xdddd));
    meter.wait_tag("offset", -7);
    meter.wait_tag("ratio", 1.5);
    assert_eq!([1001, 1002].map(|tag| pda.value(tag)), [Ok(0xffff_fff9), Ok(0x3fc0_0000)]);

    let description = meter.gateway.folder.run(&["export", "pdaconf", "packgate.toml", "meter"]).success();
    assert!(description.contains("offset"), "{description}");
    assert!(!description.contains("energy") && !description.contains("Signed64"), "{description}");
}

#[test]
fn a_write_and_its_limits_keep_every_digit() {
    let meter = Meter::start("");
    for (tag, value) in [
        ("energy", "18446744073709551614"),
        ("energy", "18446744073709551616"),
        ("energy", "9007199254740993.0"),
        ("energy", "true"),
        ("offset", "-9007199254740994"),
        ("lamp", "2"),
        ("ratio", "\"1\""),
    ] {
        assert_eq!(meter.write(tag, value), 422, "{tag} = {value}");
    }
    assert_eq!(meter.write("energy", "18446744073709551613"), 200);
    assert_eq!(meter.write("offset", "\"-9007199254740993\""), 200);
    assert_eq!(meter.write("lamp", "false"), 200);
    meter.gateway.folder.run(&["write", "packgate.toml", "meter", "energy", "9007199254740993", "--yes"]).success();
    meter.gateway.folder.run(&["write", "packgate.toml", "meter", "lamp", "true", "--yes"]).success();
    let expected = [
        vec![16, 0, 1, 0, 4, 8, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xfd],
        vec![16, 0, 5, 0, 4, 8, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xdf],
        vec![5, 0, 0, 0, 0],
        vec![16, 0, 1, 0, 4, 8, 0, 0x20, 0, 0, 0, 0, 0, 1],
        vec![5, 0, 0, 0xff, 0],
    ];
    assert_eq!(meter.device.writes(), expected);
}

#[test]
fn an_order_has_a_64_bit_id_and_a_recipe_of_any_type() {
    let orders = "[machine.orders]\nset_batch = ['energy']\ncurrent_batch = ['energy']\n\
                  [[recipe]]\nname = 'pils'\nparameters = { lamp = false, offset = 9007199254740993 }\n";
    let meter = Meter::start(orders);
    let http = meter.gateway.http().login("operator", "secret");
    let order = json!({ "id": "18446744073709551601", "recipe": "pils" });
    assert_eq!(http.post("/api/v1/machines/meter/orders?wait=true", &order).status, 200);
    assert_eq!(http.get("/api/v1/machines/meter").json()["orders"]["active"]["id"], order["id"]);
    let expected = [
        vec![5, 0, 0, 0, 0],
        vec![16, 0, 5, 0, 4, 8, 0, 1, 0, 0, 0, 0, 0, 0x20],
        vec![16, 0, 1, 0, 4, 8, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xf1],
    ];
    assert_eq!(meter.device.writes(), expected);
}

#[test]
fn the_history_and_a_counter_keep_every_digit_over_a_restart() {
    let meter = Meter::start("");
    let high = u64::MAX - 100;
    for bottles in [high, high + 1, high + 3] {
        meter.show(BOTTLES, bottles);
        meter.wait_tag("WS_Tot_Bottles", bottles);
    }
    wait_eq(|| meter.bottles_counted(), Some(3.0));
    let first_recorded = |meter: &Meter| {
        let path = |tag| format!("/api/v1/machines/meter/values/{tag}");
        json!(
            ["energy", "offset", "ratio", "lamp"]
                .map(|tag| meter.gateway.http().get(&path(tag)).json()[0]["value"].take())
        )
    };
    let expected = json!([u64::MAX, -ODD, 0.1, true]);
    wait_eq(|| first_recorded(&meter), expected.clone());

    let folder = meter.gateway.folder.clone();
    meter.gateway.end("TERM").success();
    meter.device.set(HOLDING, BOTTLES + 3, &[(high + 8) as u16]);
    let meter = Meter::around(meter.device, folder);
    wait_eq(|| meter.bottles_counted(), Some(8.0));
    assert_eq!(first_recorded(&meter), expected);
}

/// A Modbus machine that is only checked, never connected to.
fn configured(keys: &str) -> Folder {
    let machine = "[[machine]]\nname = 'meter'\nprotocol = 'modbus'\naddress = '127.0.0.1:1'\n";
    Folder::with_config(&format!("{SERVER}{machine}{keys}"))
}

/// For each tag its address, name, type and WS number.
fn tag_rows(folder: &Folder) -> Vec<String> {
    let map = folder.run(&["export", "modbus-map", "packgate.toml"]).success();
    let rows = map.lines().skip(1).map(|row| row.split(',').collect::<Vec<_>>());
    let tags = rows.filter(|row| row[2].parse::<u16>().unwrap() >= 1000);
    tags.map(|row| [row[2], row[6], row[7], row[11]].join(" ")).collect()
}

#[test]
fn a_new_64_bit_signal_moves_no_number_and_no_register() {
    let old = "[machine.registers]\nStateCurrent = { address = 0 }\na = { address = 1 }\nb = { address = 20 }\n";
    let before = tag_rows(&configured(old));
    assert_eq!(before, ["1000 a u32 9000", "1002 b u32 9001", "1004 WS_Cur_State u32 300"]);
    let after = tag_rows(&configured(&format!("{old}energy = {{ address = 10, type = 'u64' }}\n")));
    assert_eq!(after[..3], before);
    assert_eq!(after[3..], ["1006 energy u64 "]);
}

#[test]
fn the_type_in_the_tags_wins_over_that_of_the_binding() {
    let keys = "[machine.registers]\nWS_Tot_Bottles = { address = 0, type = 'u64' }\nflow = { address = 4 }\n\
                [machine.tags]\nWS_Tot_Bottles.type = 'Unsigned32'\nflow.type = 'LReal'\n";
    assert_eq!(tag_rows(&configured(keys)), ["1000 WS_Tot_Bottles u32 50005", "1002 flow f64 "]);
}

#[test]
fn signals_beyond_the_free_numbers_have_none() {
    let signals: String = (0..13_540).map(|address| format!("s{address} = {{ address = {address} }}\n")).collect();
    let rows = tag_rows(&configured(&format!("[machine.registers]\n{signals}")));
    assert_eq!(rows[13_534..13_536], ["28068 s13534 u32 65534", "28070 s13535 u32 "]);
}

#[test]
fn a_32_bit_counter_under_a_64_bit_type_still_wraps() {
    let device = Device::new(&[6, 0xffff, 0xfffe]);
    let keys = "[machine.registers]\nStateCurrent = { address = 0 }\nWS_Tot_Bottles = { address = 1, type = 'u32' }\n\
                [machine.tags]\nWS_Tot_Bottles.type = 'Unsigned64'\n";
    let section = device.section("meter", 1, "10s");
    let gateway = Gateway::start(&format!("[http]\nlisten = '127.0.0.1:0'\n{section}{keys}"));
    let counted = || gateway.metrics().of("meter", "packml_processed_total");
    wait_eq(counted, Some(0.0));
    device.set(HOLDING, 1, &[0, 3]);
    wait_eq(counted, Some(5.0));
}

#[test]
fn a_type_that_cannot_work_is_refused_with_file_and_line() {
    let check = |folder: Folder| folder.run(&["check", "packgate.toml"]);
    let ws =
        "[[machine]]\nname = 'filler'\naddress = '127.0.0.1:1'\n[machine.tags]\nWS_Tot_Bottles = { type = 'UInt64' }\n";
    check(Folder::with_config(ws)).fails_with(&["packgate.toml:5", "a WS value has 32 bits"]);
    let derived =
        "[machine.registers]\nStateCurrent = { address = 0 }\n[machine.tags]\nWS_Cur_State = { type = 'Double' }\n";
    check(configured(derived)).fails_with(&["packgate.toml:10", "WS_Cur_State is worked out"]);
    let rule = "rules = [{ when = { step = 9007199254740993 }, state = 'Operating' }]\n\
                [machine.registers]\nstep = { address = 0, type = 'u64' }\n";
    check(configured(rule)).fails_with(&["packgate.toml:7", "a rule compares"]);
}

#[test]
fn a_ws_machine_may_have_a_boolean() {
    let machine = Machine::filler();
    let keys = "writable = ['EX_Start']\ntags.EX_Start.type = 'Boolean'\n";
    let http = format!("[http]\nlisten = '127.0.0.1:0'\n{USERS}\n");
    let gateway = Gateway::start(&format!("{http}{}{keys}", machine.section("filler")));
    let shown = || {
        let detail = gateway.http().get("/api/v1/machines/filler?search=EX_Start").json();
        json!([detail["tags"][0]["value"], detail["tags"][0]["quality"]])
    };
    wait_eq(shown, json!([false, "good"]));
    gateway.folder.run(&["write", "packgate.toml", "filler", "EX_Start", "true", "--yes"]).success();
    assert_eq!(machine.writes(), [(5001, 1)]);
    machine.set(5001, 2);
    wait_eq(shown, json!([null, "implausible"]));
}

#[test]
fn a_command_pulses_a_boolean_and_takes_it_back() {
    let device = Device::new(&[6]);
    device.set(COILS, 0, &[0]);
    let keys = "commands.stop = { tag = 'button', value = 1, pulse = '100ms' }\ntags.button.type = 'Boolean'\n\
                [machine.registers]\nStateCurrent = { address = 0 }\nbutton = { address = 0, table = 'coil' }\n";
    let (_gateway, mut client) = super::start(&format!("{OPEN_SERVER}{}{keys}", device.section("meter", 1, "10s")));
    client.request(100, 3);
    wait_eq(|| device.writes(), vec![vec![5, 0, 0, 0xff, 0], vec![5, 0, 0, 0, 0]]);
}
