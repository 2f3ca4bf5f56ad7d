//! What a bad configuration or command line gets.

use std::net::TcpListener;

use super::HTTP;
use crate::support::{Folder, Gateway, Machine, packgate};

/// Takes four lines.
const MACHINE: &str = "[[machine]]\nname = \"filler\"\naddress = \"127.0.0.1:1\"\ndescription = \"filler.xml\"\n";

#[test]
fn each_mistake_is_named_with_file_line_and_cause() {
    for (more, line, cause) in [
        ("adress = \"x\"", 5, "unknown key `adress`; the nearest valid key is `address`"),
        ("poll = 1", 5, "write it with a unit"),
        ("poll = \"0s\"", 5, "between 1ms"),
        ("poll = ", 5, ""),
        ("poll = “1s”", 5, "typographic quotes"),
        ("design_speed = \"900\"", 5, "without quotes"),
        ("profile = \"ws\"", 5, "ws2005"),
        ("modbus_unit = 248", 5, "1 to 247"),
        ("unit = 1", 5, "needs `protocol = \"modbus\"`"),
        ("stale_after = \"1s\"", 5, "longer than `poll`"),
        ("design_speed = -1", 5, "above 0"),
        ("processed = \"WS_Tot_Bottle\"", 5, "did you mean \"WS_Tot_Bottles\""),
        ("processed = \"EX_Product\"", 5, "is a string"),
        ("writable = [\"WS_Cur_State\"]", 5, "read-only"),
        ("\n[machine.states]\n3 = \"Running\"", 7, "Operating"),
        ("[machine.states]\nthree = \"Operating\"", 6, "not a number"),
        ("[machine.tags]\nEX_New = { number = 300, type = \"Real\" }", 6, "which is WS_Cur_State"),
        ("[machine.tags]\nEX_Offset = { min = 2, max = 1 }", 6, "above `max`"),
        ("[machine.commands]\nstart = { tag = \"EX_Start\", value = 1 }", 6, "either `pulse"),
        ("[machine.commands]\nstart = { tag = \"EX_Start\", value = 0, pulse = \"1s\" }", 6, "never end"),
        ("[machine.commands]\nstart = { tag = \"EX_Start\", value = -1, latch = true }", 6, "Unsigned32"),
        ("[machine.commands]\nstrat = { tag = \"EX_Start\", value = 1, latch = true }", 6, "`start`"),
        ("[[machine]]\nname = \"filler\"", 6, "already a machine"),
        ("[[machine]]\nname = \"a.b\"", 6, "letters, digits"),
        ("[[machine]]\nname = \"b\"", 5, "`address` is missing"),
        ("[[machine]]\nname = \"b\"\naddress = \"plc\"", 7, "host and port"),
        ("[[machine]]\nname = \"b\"\ndescription = \"none.xml\"", 7, "none.xml"),
        ("[[user]]\nname = \"u\"\nrole = \"viewer\"\npassword_hash = \"secret\"", 8, "hash-password"),
        ("[[recipe]]\nname = \"r\"\nparameters = { WS_Bottle_Type = 2 }", 7, "not among the `parameters`"),
        ("line = \"l\"\n[[line]]\nname = \"l\"\nlead = \"filer\"", 8, "did you mean \"filler\""),
    ] {
        let folder = Folder::with_config(&format!("{MACHINE}{more}\n"));
        folder.run(&["run", "packgate.toml"]).fails_with(&[&format!("packgate.toml:{line}: "), cause]);
    }
}

#[test]
fn a_bad_description_is_named_with_its_own_line() {
    let folder = Folder::with_config(MACHINE);
    folder.write("filler.xml", "<PDAConf>\n<Tag number=\"1\" name=\"WS_A\" type=\"Quaternion\"/>\n</PDAConf>");
    folder.run(&["run", "packgate.toml"]).fails_with(&["packgate.toml:4", "filler.xml", "line 2", "Quaternion"]);
}

#[test]
fn a_port_in_use_is_named_with_its_key_and_no_machine_is_touched() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let machine = Machine::filler();
    let address = taken.local_addr().unwrap().to_string();
    for output in ["http", "opcua", "modbus"] {
        let folder = Folder::with_config(&format!("[{output}]\nlisten = \"{address}\"\n{}", machine.section("filler")));
        folder.run(&["run", "packgate.toml"]).fails_with(&[&address, &format!("{output}.listen")]);
    }
    assert_eq!(machine.connections(), 0);
}

#[test]
fn a_second_gateway_on_the_same_folder_is_refused() {
    let gateway = Gateway::start(&format!("data_dir = \"data\"\n{MACHINE}"));
    gateway.folder.run(&["run", "packgate.toml"]).fails_with(&["data_dir", "another gateway"]);
    assert_eq!(gateway.end("INT").code, Some(0));
}

#[test]
fn wrong_usage_exits_with_2() {
    for args in [&[][..], &["run"], &["frobnicate"], &["export", "pdaconf", "x.toml"]] {
        assert_eq!(packgate(args).code, Some(2), "{args:?}");
    }
}

#[test]
fn a_hashed_password_logs_in() {
    let hash = Folder::new().run_with_input(&["hash-password"], "pä ss\r\n").success();
    let user = format!("[[user]]\nname = \"u\"\nrole = \"viewer\"\npassword_hash = {:?}\n", hash.trim());
    let gateway = Gateway::start(&format!("{HTTP}login_to_view = true\n{user}{MACHINE}"));
    assert_eq!(gateway.http().login("u", "pä ss").get("/api/v1/machines").status, 200);
    assert_eq!(gateway.http().login("u", "pä").get("/api/v1/machines").status, 401);
    packgate(&["hash-password"]).fails_with(&["1 to 1024 bytes"]);
}

#[test]
fn a_configuration_with_the_released_keys_loads() {
    let shown = packgate(&["check", crate::support::fixture("test-keys.toml").to_str().unwrap()]).success();
    assert!(["filler", "packer", "WS_Tot_Rej"].iter().all(|part| shown.contains(part)), "{shown}");
}
