use super::*;

/// A list with one column of numbers under this title.
fn list(title: &str, values: &str, names: &[&str]) -> String {
    let rows = values.split(' ').zip(names).map(|(value, name)| format!("{value};{name};UDINT\n"));
    format!("{title};Name;Type\n{}", rows.collect::<String>())
}

const OWN: [&str; 4] = ["A", "B", "C", "D"];
const STANDARD: [&str; 3] = ["WS_Cur_Mode", "WS_Cur_Prog", "WS_Cur_State"];
const NUMBERED: [&str; 3] = ["WS_Cur_Mode_00100", "WS_Cur_Prog_00200", "AAA_Count_51000"];

#[test]
fn row_numbers_offsets_and_registers_are_never_taken_without_a_warning() {
    for (title, values, expected) in [
        ("No.", "1", "row numbers"),
        ("No.", "1 2", "row numbers"),
        ("Nr", "1 2 4 7", "row numbers"),
        ("Number", "3 1 4 2", "row numbers"),
        ("Nummer", "10 20 30", "row numbers"),
        ("ID", "17 23 42", "row numbers"),
        ("#", "2 3 4", "row numbers"),
        ("Index", "0 1 2", "row numbers"),
        ("Tag No.", "1 2 3", "row numbers"),
        ("No. (row)", "117 131", "row numbers"),
        ("Address", "0.0 4.0 8.0", "offsets"),
        ("Adresse", "200 204 208 296", "offsets"),
        ("Address", "0", "offsets"),
        ("Address", "1200 1290", "offsets"),
        ("Nr", "1000 1004 1008", "offsets"),
        ("Tag Number", "0 4 8 12", "offsets"),
        ("Address (DB)", "300 401", "offsets"),
        ("Address", "40001 40051", "Modbus"),
        ("Tag address", "30001", "Modbus"),
        ("Address", "101 103 105", "Modbus"),
        ("Number", "40001 40003 40005", "Modbus"),
        ("Address (Modbus)", "300 401", "Modbus"),
        ("Valve no.", "300 401", "other numbers"),
        ("PLC tag number", "300 401", "other numbers"),
        ("Address", "100 110", "offsets"),
        ("Address", "100 104 200 300", "offsets"),
        ("Address", "100.0 200.0", "offsets"),
        ("No.", "101 102 103", "row numbers"),
        ("Nr.", "1001 1002 1003", "row numbers"),
        ("Nummer", "17 18 19 20", "row numbers"),
        ("No.", "117 118 123 124", "row numbers"),
        ("ID", "200 204 220 300", "offsets"),
        ("Tag ID", "812 977", "row numbers"),
        ("No.", "40010 40020 40033", "Modbus"),
        ("Tag Number", "1 2 4 5", "row numbers"),
        ("Tag Number", "40001 40003 40005", "Modbus"),
    ] {
        let warnings = warnings(&read(&list(title, values, &OWN)));
        assert!(warnings.len() == 1 && warnings[0].contains(expected), "{title} {values}: {warnings:?}");
    }
    assert_has(&refusal(list("Address", "400001", &OWN)), "looks like a Modbus register");
    assert_has(&refusal(list("Address", "%MD4", &OWN)), "byte offset in the PLC");
}

#[test]
fn tag_numbers_are_taken_without_a_warning() {
    for (title, values, names) in [
        ("Tag number", "5001 5002 5003", &OWN[..]),
        ("Tag number", "30001 30002 30003 30004", &OWN),
        ("Tag-Nr.", "41001 41002 41003 41004", &OWN),
        ("Nr", "41001 41002 41003", &OWN),
        ("Nr", "05001 05002 05003", &OWN),
        ("Nr", "300 5001 5002 5003", &["WS_Cur_State", "B", "C", "D"]),
        ("Nr", "30001 30002 30003 30004", &["WS_Pallet_Type", "B", "C", "D"]),
        ("Number", "40001 40002 40051", &OWN),
        ("Tag Number", "40081 40083 40085", &OWN),
        ("WS address", "40001 40002", &OWN),
        ("Nr", "401 402 403", &OWN),
        ("WS Tag Number (Line 1)", "301", &OWN),
        ("Line 1 WS tag number", "301", &OWN),
        ("PLC tag number", "100 200 300", &STANDARD),
        ("Address", "300 5001 41000", &OWN),
        ("Address", "100 200 300", &STANDARD),
        ("Index", "100 200 300", &STANDARD),
        ("Number", "100 200 7", &STANDARD),
        ("Address", "40051 40052", &["WS_Press_Bottling", "WS_Temp_Bottling"]),
        ("Address", "40132 40134", &["WS_Fill_Factor", "WS_Fill_Factor_40134"]),
        ("No.", "0 1 11", &["WS_Error", "WS_PDACONF_Length", "WS_Test_Unsigned32_1"]),
        ("Number", "51001", &["Motor_10001"]),
    ] {
        assert_eq!(read(&list(title, values, names)).warnings, [], "{title} {values}");
    }
}

#[test]
fn the_standard_numbers_are_the_cross_check() {
    for title in ["Tag Number", "Number", "ID"] {
        let loaded = read(&list(title, "5117 5131 5150", &STANDARD));
        assert_has(&warnings(&loaded)[0], r#"the standard number of "WS_Cur_Mode" is 100"#);
    }
    for titles in ["Number;ID", "ID;Address", "No.;Index", "Nr;Kennung", "Address;Register"] {
        let loaded = read(&list(titles, "5117;100 5131;200 5150;300", &STANDARD));
        assert_eq!(numbers(&loaded), [100, 200, 300], "{titles}");
    }
    let loaded = read(&list("Nr;Kennung", "1;100 2;200 3;300", &STANDARD));
    assert_has(&warnings(&loaded)[0], r#"taken from "Kennung", not from "Nr""#);
}

#[test]
fn one_standard_number_in_a_run_may_be_chance() {
    for values in ["100 104 108 112", "100 101 102 103", "100 104 120 160", "100 101 102 107"] {
        for title in ["Adresse", "Nr", "Number"] {
            let loaded = read(&list(title, values, &["WS_Cur_Mode", "B", "C", "D"]));
            assert_eq!(loaded.warnings.len(), 1, "{title} {values}");
        }
    }
}

#[test]
fn names_that_carry_registers_or_offsets_are_doubted() {
    for names in [
        "HR_40001",
        "WS_Cur_State_00300 MB_Speed_40010",
        "WS_Cur_State_00300 Offset_00012",
        "AA_X_40001 AA_Y_40003 AA_Z_40005",
        "WS_Cur_State_00300 X_40001 Y_40003 Z_40005",
    ] {
        let rows: String = names.split(' ').map(|name| format!("{name};Real\n")).collect();
        assert_has(&warnings(&read(&format!("Name;Type\n{rows}"))).concat(), "Modbus registers");
    }
    assert_eq!(read("Name;Type\nAA_Holding_Time_30001;Real\nAA_Offset_30002;Real\nIR_Lamp_30003;Real\n").warnings, []);
}

#[test]
fn a_word_for_no_number_leaves_out_its_row_only() {
    for word in ["n/a", "N.A.", "tbd", "?", "xxx", "entfällt", "---"] {
        let loaded = read(&list("No.;Tag-Nr.", &format!("1;301 2;{word} 3;41000"), &OWN));
        assert_eq!(numbers(&loaded), [301, 41000], "{word}");
        assert_has(&warnings(&loaded).concat(), r#"line 3: "B" is skipped: it has no number"#);
    }
    assert_has(&refusal(list("Tag-Nr.", "301 41O01", &OWN)), "not a tag number");
}

#[test]
fn numbers_in_names_win_over_offsets() {
    for (title, values) in [
        ("Address", "0.0 4.0 8.0"),
        ("Address", "812 900 1444"),
        ("Adresse", "DB10.DBD0 DB10.DBD4 DB10.DBD8"),
        ("Offset", "0 4 8"),
        ("Logical Address", "%MD0 %MD4 %MD8"),
        ("No.", "1 2 3"),
        ("Tag No.", "1 2 3"),
        ("Address", "40001 40003 40005"),
        ("Unit", "- - -"),
    ] {
        let loaded = read(&list(title, values, &NUMBERED));
        assert_eq!((numbers(&loaded), warnings(&loaded)), (vec![100, 200, 51000], vec![]), "{title} {values}");
    }
    let xml = NUMBERED.iter().zip([0, 4, 8]).map(|(name, at)| format!("<V name='{name}' type='DINT' address='{at}'/>"));
    assert_eq!(numbers(&read(&format!("<R>{}</R>", xml.collect::<String>()))), [100, 200, 51000]);
}

#[test]
fn a_number_in_a_name_is_checked_too() {
    let loaded = read(&list("Tag Number", "100 201 51000", &NUMBERED));
    assert_eq!(numbers(&loaded), [100, 201, 51000]);
    assert_has(&warnings(&loaded)[0], r#"line 3: "WS_Cur_Prog_00200" has two numbers"#);
    assert_has(&warnings(&read("Name;Type\nSpeed_40001;Real\n"))[0], "Modbus registers");
}

#[test]
fn a_list_may_carry_its_numbers_in_the_comments() {
    let loaded =
        read("Name;Data type;Offset;Comment\nSpare;DInt;0.0;\nA;DWord;4.0;WS tag 301\nB;Real;8.0;Tag-Nr. 41000\n");
    assert_eq!(numbers(&loaded), [301, 41000]);
    assert_eq!(warnings(&loaded), [r#"line 2: "Spare" is skipped: it has no number"#]);
}

#[test]
fn a_row_without_a_tag_number_does_not_get_its_row_number_or_offset() {
    for text in [
        "No.;Name;Type;Weihenstephan Tag Number\n1;A;Real;301\n2;B;Real;\n3;C;Real;51000\n",
        "ID;Name;Type;Tag Number\n812;A;Real;301\n977;B;Real;-\n1444;C;Real;51000\n",
        "Address;Name;Type\n0.0;AA_00301;Real\n4.0;B;Real\n8.0;CC_51000;Real\n",
    ] {
        let loaded = read(text);
        assert_eq!(numbers(&loaded), [301, 51000], "{text}");
        assert_has(&warnings(&loaded).concat(), r#"line 3: "B" is skipped: it has no number"#);
    }
}

#[test]
fn a_column_that_the_layout_names_is_not_doubted() {
    let layout = Layout { number: Some("Offset".into()), ..Layout::default() };
    let loaded = parse(list("Offset", "0 4 8", &NUMBERED).as_bytes(), &layout).unwrap();
    assert_eq!((numbers(&loaded), warnings(&loaded)), (vec![0, 4, 8], vec![]));
}

#[test]
fn a_table_with_a_column_of_numbers_wins_over_one_without() {
    let loaded = read("Offset;Name;Type\n0.0;WS_Cur_State_00300;DWord\nNumber;Name;Type\n300;WS_Cur_State;Hex32\n");
    assert_eq!(summary(&loaded), ["300 WS_Cur_State Hex32 R"]);
    assert_has(&warnings(&loaded)[0], "line 1: the table under this header is skipped");
}

#[test]
fn of_two_doubtful_columns_one_is_taken_for_all_rows() {
    let loaded = read(&list("No.;Address", "1;0 2;4 4;8", &OWN));
    assert_eq!(numbers(&loaded), [0, 4, 8]);
    assert_has(&warnings(&loaded)[0], "byte offsets");
    assert_eq!(numbers(&read(&list("Function code;Address", "3;40001 3;40051", &OWN))), [40001, 40051]);
}

#[test]
fn a_list_whose_tag_numbers_are_all_unreadable_is_refused() {
    let text = list("No.;Weihenstephan Tag Number", "1;3E+02 2;4.1E+04", &OWN);
    assert_has(&refusal(text), r#"line 2: "A" is skipped: it has no number in "Weihenstephan Tag Number""#);
}
