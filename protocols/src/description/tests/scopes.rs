//! Each table, block or group of elements is judged by itself.

use super::*;

const GOOD: &str = "Nr;Name;Type\n300;WS_Cur_State;DWORD\n401;WS_Cur_Mach_Spd;REAL\n";

fn rows(values: &str) -> String {
    values.split(' ').map(|value| format!("{value};V{value}x;REAL\n")).collect()
}

#[track_caller]
fn assert_one_warning(loaded: &Loaded, place: &str, part: &str) {
    let warnings = warnings(loaded);
    assert!(warnings.len() == 1 && warnings[0].starts_with(place) && warnings[0].contains(part), "{warnings:?}");
}

#[test]
fn a_good_table_does_not_vouch_for_the_next() {
    for (values, expected) in [("1 2 3", "row numbers"), ("0 4 8", "offsets"), ("40001 40003 40005", "Modbus")] {
        assert_one_warning(&read(&format!("{GOOD}Nr;Name;Type\n{}", rows(values))), "line 5", expected);
        assert_has(&warnings(&read(&format!("{GOOD}{}", rows(values)))).concat(), expected);
    }
    assert_eq!(read(&format!("{GOOD}Vendor\nNr;Name;Type\n{}", rows("41001 41002 41003"))).warnings, []);
}

#[test]
fn each_sheet_gets_its_own_warning() {
    let good: Vec<_> = GOOD.lines().map(|row| ("", row)).collect();
    let book = sheets(&[
        ("Standard", &good),
        ("Modbus", &[good[0], ("", "41001;A;Real"), ("", "41002;B;Real")]),
        ("Infeed", &[good[0], ("", "1;C;Real"), ("", "2;D;Real")]),
        ("Outfeed", &[good[0], ("", "3;E;Real"), ("", "4;F;Real")]),
    ]);
    let loaded = parse(&book, &Layout::default()).unwrap();
    let sheets: Vec<_> = loaded.warnings.iter().filter_map(|note| note.place.as_ref()?.sheet.as_deref()).collect();
    assert_eq!(sheets, ["Infeed", "Modbus", "Outfeed"]);
}

#[test]
fn a_heading_about_modbus_puts_its_numbers_in_doubt() {
    let table = format!("No.;Name;Type\n{}", rows("41001 41002"));
    assert_one_warning(&read(&format!("Modbus TCP map\n{table}")), "line 3", r#"under "Modbus TCP map""#);
    assert_one_warning(&read(&format!("{GOOD}Holding registers\n{}", rows("41001 41002"))), "line 5", "Modbus");
    assert_eq!(read(&format!("Modbus and WS interface\n{table}")).warnings, []);
    assert_eq!(read(&format!("Also on Modbus\nTag number;Name;Type\n{}", rows("41001 41002"))).warnings, []);
}

#[test]
fn a_table_that_leaves_the_tag_numbers_empty_does_not_get_its_row_numbers() {
    let header = "No.;Name;Type;Tag Number\n";
    let loaded = read(&format!("{header}1;A;Real;301\n{header}{}", rows("2 3")));
    assert_eq!((numbers(&loaded), loaded.warnings.len()), (vec![301], 2));
}

#[test]
fn a_further_table_without_tag_numbers_is_left_out() {
    for table in ["Register;Name;Type\n40001;A;REAL", "Lfd. Nr.;Name;Type\n1;A;REAL", "Name;Type;Offset\nA;REAL;4"] {
        let loaded = read(&format!("{GOOD}{table}\n"));
        assert_eq!(numbers(&loaded), [300, 401], "{table}");
        assert_has(&warnings(&loaded)[0], "line 4: the table under this header is skipped");
    }
}

#[test]
fn a_plc_block_is_judged_by_itself() {
    let source =
        in_type("WS_Cur_State_00300 : DWORD;") + "TYPE ModbusMap : STRUCT\nAA_X_41001 : REAL;\nEND_STRUCT END_TYPE";
    assert_one_warning(&read(&source), "line 6", r#"under "ModbusMap""#);
}

#[test]
fn xml_elements_are_judged_by_what_they_stand_in() {
    let beside_state = |xml: &str| read(&format!("<R><Tag number='300' name='WS_Cur_State' type='Hex32'/>\n{xml}</R>"));
    for (xml, expected) in [
        ("<Tag name='A' type='Real'><Modbus number='120'/></Tag>", "it has no number"),
        ("<Tag name='A' type='Real'><Plc><Number>120</Number></Plc></Tag>", "it has no number"),
        ("<Tag name='A' type='Real'><Profibus number='120'/></Tag>", r#""Profibus/number", which may"#),
        ("<Map><Register number='51000' name='A' type='Real'/></Map>", r#"under "Register""#),
        ("<Group name='Modbus'><Tag number='120' name='A' type='Real'/></Group>", "Modbus registers"),
        ("<Rows><Row number='120' name='A' type='Real'/></Rows>", "row numbers"),
    ] {
        assert_one_warning(&beside_state(xml), "line 2", expected);
    }
    assert_eq!(beside_state("<Tag name='A' type='Real'><Modbus number='7'/><WS number='120'/></Tag>").warnings, []);
    assert_eq!(read("<R><Tag number='5001' name='A' type='Real'/></R>").warnings, []);
}
