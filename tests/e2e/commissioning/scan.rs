use std::fs;
use std::time::Instant;

use super::assert_has;
use crate::support::{Answer, Folder, Machine};

fn scan(machine: &Machine, folder: &Folder, options: &[&str]) -> crate::support::Output {
    folder.run(&[&["scan", &machine.address.to_string(), "--rate", "10000", "--timeout", "20s"], options].concat())
}

fn written(folder: &Folder) -> String {
    fs::read_to_string(folder.path().join("PDACONF.XML")).unwrap()
}

#[test]
fn a_scan_only_reads_and_prints_a_configuration_that_works() {
    let machine = Machine::filler();
    let folder = Folder::new();
    machine.set(401, 990);
    folder.write("packgate.toml", scan(&machine, &folder, &[]).success());
    assert_has(
        &written(&folder),
        &[
            r#"<Tag number="00300" name="WS_Cur_State" type="Hex32" access="R">"#,
            r#"name="WS_Cur_Mach_Spd" type="Unsigned32" typeGuessed="true" access="R">"#,
            r#"name="WS_Set_Mach_Spd" type="Real" access="R">"#,
        ],
    );
    assert_eq!(written(&folder).matches("<Tag ").count(), 16);
    assert_has(&folder.run(&["check", "packgate.toml"]).success(), &["16 from PDACONF.XML"]);
    assert!(machine.requests().iter().all(|request| [1, 2, 8].contains(&request.command)));
    assert_eq!(machine.connections(), 1);
}

#[test]
fn a_range_finds_vendor_tags_and_marks_their_types_as_guessed() {
    let machine = Machine::filler();
    let folder = Folder::new();
    machine.set(5030, 2.75f32.to_bits());
    scan(&machine, &folder, &["--range", "5005-5040"]).success();
    assert_has(
        &written(&folder),
        &[
            r#"name="Tag_05010" type="Signed32" typeGuessed="true""#,
            r#"name="Tag_05020" type="String16" access"#,
            r#"name="Tag_05030" type="Real" typeGuessed="true""#,
        ],
    );
    assert!(!written(&folder).contains("05004"));
    assert_has(&folder.run(&["check", "PDACONF.XML"]).success(), &["Real (guessed)", "warning: guessed types: 2"]);
}

#[test]
fn every_number_is_asked_for_on_request() {
    let machine = Machine::new([(65535, 1)]);
    let folder = Folder::new();
    folder
        .run(&["scan", &machine.address.to_string(), "--all", "--no-strings", "--rate", "1000000", "--timeout", "20s"])
        .success();
    assert_has(&written(&folder), &["Tag_65535"]);
    assert_eq!(machine.requests().iter().filter(|request| request.command == 2).count(), 65536);
}

#[test]
fn a_scan_is_gentle_by_default() {
    let machine = Machine::filler();
    let began = Instant::now();
    Folder::new().run(&["scan", &machine.address.to_string(), "--timeout", "20s"]).success();
    assert!(machine.requests().len() as f64 <= 50.0 * began.elapsed().as_secs_f64() + 2.0);
}

#[test]
fn a_machine_that_is_busy_or_hangs_up_is_still_scanned() {
    let machine = Machine::filler();
    let folder = Folder::new();
    let mut busy = true;
    machine.script(move |request| match (request.command, request.tag) {
        (8, _) | (2, 210) => Answer::Close,
        (2, 300) if std::mem::take(&mut busy) => Answer::Status(0xcccc),
        (2, 402) => Answer::Status(0xbbbb),
        _ => Answer::Normal,
    });
    let output = scan(&machine, &folder, &[]);
    assert_has(&output.stderr, &["no reply: 210", "BBBB): 402", "READ_STRING"]);
    assert_has(&output.success(), &["WS_Cur_State", "15 tags"]);
    assert_eq!(machine.requests().iter().filter(|request| request.command == 8).count(), 2);
}

#[test]
fn what_was_found_before_the_machine_was_lost_is_kept() {
    let machine = Machine::filler();
    let folder = Folder::new();
    let mut lost = false;
    machine.script(move |request| {
        lost |= request.tag == 10000;
        if lost { Answer::Close } else { Answer::Normal }
    });
    scan(&machine, &folder, &[]).fails_with(&["the scan ended after", "no longer answers"]);
    assert_has(&written(&folder), &["WS_Mach_Design_Spd"]);
}

#[test]
fn a_scan_never_replaces_a_file_unasked() {
    let machine = Machine::filler();
    let folder = Folder::new();
    folder.write("PDACONF.XML", "the vendor's");
    scan(&machine, &folder, &["--output", "PDACONF.XML"]).fails_with(&["--force"]);
    assert_has(&scan(&machine, &folder, &[]).success(), &["description = \"PDACONF-2.XML\""]);
    assert_eq!(written(&folder), "the vendor's");
}

#[test]
fn a_string_that_also_reads_as_0_is_found_as_a_string() {
    let machine = Machine::new([20, 30, 31, 32, 33, 34, 300].map(|tag| (tag, 0)));
    let folder = Folder::new();
    for (tag, text) in [(20, "F-100"), (30, "V1.2"), (31, ""), (32, "0"), (34, "Pils"), (300, "junk")] {
        machine.set_text(tag, text);
    }
    machine.script(|request| if (request.command, request.tag) == (8, 33) { Answer::Close } else { Answer::Normal });
    assert_has(
        &scan(&machine, &folder, &["--range", "30-34"]).success(),
        &[
            "WS_Test_Hex32_1 String16",
            "Tag_00030 String16",
            "V1.2",
            "Tag_00031 Unsigned32 (guessed)",
            "Tag_00032 Unsigned32 (guessed)",
            "Tag_00033 Unsigned32 (guessed)",
            "Tag_00034 String16",
            "WS_Cur_State Hex32",
        ],
    );
}

#[test]
fn scan_and_read_know_the_standard_data_points_whose_types_are_inferred() {
    let machine = Machine::new([(50257, 812), (40132, 0.75f32.to_bits())]);
    let folder = Folder::new();
    let shown = scan(&machine, &folder, &[]).success();
    assert_has(&shown, &["WS_Good_Products Unsigned32 (guessed)", "WS_Fill_Factor_40132 Real (guessed)"]);
    for tag in ["WS_Good_Products", "50257"] {
        assert_has(&folder.run(&["read", &machine.address.to_string(), tag]).success(), &["WS_Good_Products", "812"]);
    }
}
