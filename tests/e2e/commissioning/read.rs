use std::fs::{self, File};

use super::{assert_has, not_ws};
use crate::support::{Folder, Gateway, Machine, packgate, wait_until};

#[test]
fn tags_are_read_by_name_or_number_and_spelt_out() {
    let machine = Machine::filler();
    machine.set(402, 990);
    let address = machine.address.to_string();
    let shown =
        packgate(&["read", &address, "ws_cur_state", "00100", "401", "402", "WS_Tot_Containers", "5010:signed32"]);
    assert_has(
        &shown.success(),
        &[
            "WS_Cur_State (300) 128 (Operating, PackML Execute)",
            "WS_Cur_Mode (100) 8 (Automatic)",
            "WS_Cur_Mach_Spd (401) 850",
            "1.387e-42 (probably the integer 990)",
            "WS_Tot_Bottles (50005) 41169",
            "5010 -7",
        ],
    );
    assert_eq!(machine.writes(), []);
}

#[test]
fn a_description_gives_vendor_names_units_and_texts() {
    let machine = Machine::filler();
    machine.set(10000, 17);
    machine.set_text(5020, "Pils\x1b[2J");
    let address = machine.address.to_string();
    let folder = Folder::with_config("");
    let shown =
        folder.run(&["read", &address, "--description", "filler.xml", "EX_Product", "10000", "40081"]).success();
    assert_has(&shown, &[r#""Pils\u{1b}[2J""#, "17 (Cap feed empty)", "4.5 °C"]);
    folder.run(&["read", &address, "EX_Product"]).fails_with(&["no tag \"EX_Product\"", "--description"]);
}

#[test]
fn a_refused_tag_fails_but_the_others_are_shown() {
    let output = packgate(&["read", &Machine::filler().address.to_string(), "999", "50005"]);
    output.fails_with(&["999", "DDDD"]);
    assert_has(&output.stdout, &["41169"]);
}

#[test]
fn an_address_that_is_not_ws_is_named_so() {
    packgate(&["read", &not_ws(), "300"]).fails_with(&["not WS"]);
    packgate(&["scan", &not_ws()]).fails_with(&["not WS"]);
}

#[test]
fn watching_follows_changes_and_outlasts_a_lost_link() {
    struct Watcher(std::process::Child);
    impl Drop for Watcher {
        fn drop(&mut self) {
            let _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }
    let machine = Machine::filler();
    let folder = Folder::new();
    let log = folder.path().join("log");
    let mut command = folder.command(&["read", "--watch", "--timeout", "30s", &machine.address.to_string(), "300"]);
    let _watcher = Watcher(command.stdout(File::create(&log).unwrap()).spawn().unwrap());
    let shows =
        |part: &str, times| wait_until(part, || fs::read_to_string(&log).unwrap().matches(part).count() == times);
    shows("Execute", 1);
    machine.wait_for_reads(300);
    machine.set(300, 8);
    shows("Lack, PackML Suspended", 1);
    machine.power(false);
    shows("link lost", 1);
    machine.power(true);
    shows("Lack, PackML Suspended", 2);
    shows("Execute", 1);
}

#[test]
fn rust_log_traces_the_frames_of_one_machine() {
    let traced = Machine::filler();
    let other = Machine::filler();
    other.set(300, 0x4000);
    let folder = std::sync::Arc::new(Folder::with_config(&(traced.section("filler") + &other.section("filler2"))));
    let mut command = folder.command(&["run", "packgate.toml"]);
    command.env("RUST_LOG", "[machine{name=filler}]=trace");
    let gateway = Gateway::spawn(command, folder);
    gateway.wait_online("filler2");
    gateway.wait_for_log("sent 02 00 2c 01 00 00 00 00");
    gateway.wait_for_log("received 00 00 2c 01 80 00 00 00");
    assert!(!gateway.log().contains("2c 01 00 40"));
}
