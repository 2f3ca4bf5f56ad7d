use serde_json::{Value, json};

use super::assert_has;
use crate::support::{Folder, fixture, packgate};

fn sample(name: &str) -> String {
    fixture("descriptions").join(name).to_str().unwrap().to_owned()
}

fn tags(folder: &Folder, args: &[&str]) -> Vec<Value> {
    let report: Value = serde_json::from_str(&folder.run(&[&["check", "--json"], args].concat()).success()).unwrap();
    assert_eq!(report["warnings"], json!([]));
    report["tags"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["number"], it["name"], it["type"], it["access"]]))
        .collect()
}

#[test]
fn a_description_is_shown_with_lines_sources_and_what_was_skipped() {
    let shown = packgate(&["check", &sample("tags.xlsx")]).success();
    assert_has(
        &shown,
        &[
            "6 data points",
            r#"number from "Tag Number""#,
            r#"not used "No.""#,
            r#"sheet "Operation", row 7 401 WS_Cur_Mach_Spd Real R 1/min Current speed"#,
            "state WS_Cur_State (300)",
            "processed WS_Tot_Bottles (50005)",
            r#"sheet "Cover", row 1: "Filler F-100""#,
        ],
    );
}

#[test]
fn any_description_is_written_out_as_a_pdaconf_that_holds_the_same_tags() {
    let folder = Folder::new();
    let expected = tags(&folder, &[&sample("PDACONF.XML")]);
    assert_eq!(expected[0], json!([24, "WS_Test_String16_2", "String16", "RW"]));
    for name in ["german.xml", "tags.csv", "tags.xlsx"] {
        assert_eq!(tags(&folder, &[&sample(name), "--output", "out.xml", "--force"]), expected, "{name}");
        assert_eq!(tags(&folder, &["OUT.XML"]), expected, "{name}");
    }
    folder.run(&["check", &sample("tags.csv"), "--output", "out.xml"]).fails_with(&["out.xml exists", "--force"]);
}

#[test]
fn a_bad_description_gives_file_line_and_cause() {
    let folder = Folder::with_config("[[machine]]\nname = 'a'\naddress = '127.0.0.1:1'\ndescription = 'bad.csv'");
    folder.write("bad.csv", "Number,Name,Type\n300,A,Real\n300,B,Real\n301,C,LREAL\n");
    for file in ["bad.csv", "packgate.toml"] {
        let parts = ["bad.csv: line 3: number 300 has two meanings", "at line 2", "bad.csv: line 4", "LREAL"];
        folder.run(&["check", file]).fails_with(&parts);
    }
}

#[test]
fn a_standard_name_at_another_number_is_a_warning() {
    let folder = Folder::new();
    folder.write("tags.csv", "No.,Name,Type\n1,WS_Cur_State,DWORD\n");
    let shown = folder.run(&["check", "tags.csv"]).success();
    assert_has(&shown, &["warning: line 2: WS_Cur_State has the number 1; its standard number is 300"]);
}

#[test]
fn an_unknown_layout_is_named_on_the_command_line_or_in_the_configuration() {
    let machine = "[[machine]]\nname = 'a'\naddress = '127.0.0.1:1'\ndescription = 'odd.xml'\n";
    let folder =
        Folder::with_config(&format!("{machine}layout = {{ number = 'Kennung', types = {{ INT = 'Signed32' }} }}"));
    folder.write("odd.xml", r#"<A><B Kennung="300" Name="WS_Cur_State" Typ="INT"/></A>"#);
    folder.run(&["check", "odd.xml"]).fails_with(&["no data points", "[machine.layout]"]);
    let found = tags(&folder, &["odd.xml", "--layout", "number=Kennung", "--layout", "types.INT=Signed32"]);
    assert_eq!(found, [json!([300, "WS_Cur_State", "Signed32", "R"])]);
    assert_has(&folder.run(&["check", "packgate.toml"]).success(), &["state WS_Cur_State (300)"]);
}

#[test]
fn a_configuration_shows_where_state_speed_and_counts_come_from() {
    let config = "[[machine]]\r\nname = 'Füller'\r\naddress = '127.0.0.1:1'\r\ndescription = 'FILLER.XML'\r\n\
                  design_speed = 900\r\nwritable = ['WS_Set_Mach_Spd']\r\n\
                  [[machine]]\r\nname = 'bare'\r\naddress = '127.0.0.1:2'\r\n";
    let folder = Folder::with_config("");
    let as_notepad_saves = format!("\u{feff}{config}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    folder.write("packgate.toml.txt", as_notepad_saves);
    assert_has(
        &folder.run(&["check", "packgate.toml.txt"]).success(),
        &[
            "Füller (ws, 127.0.0.1:1)",
            "writable WS_Set_Mach_Spd",
            "speed WS_Cur_Mach_Spd (401), in 1/min",
            "design speed 900 items a minute",
            "defective WS_Tot_Rej (50011) good none",
            "processed WS_Tot_Bottles (50005), or else WS_Tot_Packages (50220)",
        ],
    );
    let report: Value = serde_json::from_str(&folder.run(&["check", "packgate.toml.txt", "--json"]).success()).unwrap();
    assert_eq!(report["machines"][0]["sources"]["state"], "WS_Cur_State (300)");
}

#[test]
fn the_source_of_a_plc_describes_a_machine() {
    let machine = format!("[[machine]]\nname = 'a'\naddress = '127.0.0.1:1'\ndescription = {:?}", sample("block.db"));
    assert_has(
        &Folder::with_config(&machine).run(&["check", "packgate.toml"]).success(),
        &[
            "state WS_Cur_State_00300 (300)",
            "processed WS_Tot_Bottles_50005 (50005)",
            r#"block.db: line 20: "Spare" is skipped: it has no number"#,
        ],
    );
}

#[test]
fn a_configuration_is_warned_of_a_description_with_row_numbers_for_tag_numbers() {
    let folder = Folder::with_config("[[machine]]\nname = 'a'\naddress = '127.0.0.1:1'\ndescription = 'tags.csv'");
    folder.write("tags.csv", "Nr;Name;Typ\n117;WS_Cur_State;DWORD\n131;WS_Tot_Bottles;UDINT\n");
    let parts = ["tags.csv: line 2", "row numbers", r#"the standard number of "WS_Cur_State" is 300"#];
    assert_has(&folder.run(&["check", "packgate.toml"]).success(), &parts);
}

#[test]
fn a_configuration_that_is_not_in_utf8_is_warned_of() {
    let folder = Folder::new();
    let config = |name: &[u8]| [b"[[machine]]\r\nname = '", name, b"'\r\naddress = '127.0.0.1:1'\r\n"].concat();
    let warning = "packgate.toml: line 2: the file is not in UTF-8 and is read as Windows-1252";
    folder.write("packgate.toml", config(b"Plni\xe8ka"));
    assert_has(&folder.run(&["check", "packgate.toml"]).success(), &[warning]);
    folder.write("packgate.toml", config(b"\xb9\xe0\xd7\xb0"));
    folder.run(&["check", "packgate.toml"]).fails_with(&["a name has up to 64 letters", warning]);
    folder.write("packgate.toml", config("Plnička".as_bytes()));
    assert!(!folder.run(&["check", "packgate.toml"]).success().contains("warning"));
}
