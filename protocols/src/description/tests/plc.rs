use super::*;

#[test]
fn the_samples_are_read_and_what_has_no_number_is_told_of() {
    let types = load(&fixture("types.typ"), &Layout::default()).unwrap();
    let expected = [
        "300 WS_Cur_State Hex32 R",
        "401 WS_Cur_Mach_Spd Real R",
        "5020 EXA_Recipe String16 R",
        "50005 WS_Tot_Bottles Unsigned32 R",
    ];
    assert_eq!(summary(&types), expected);
    let told = r#"line 17: "On", "Period" in "Lamp_Type" are skipped: they have no number in name or comment"#;
    assert_eq!(warnings(&types), [told]);
    assert_eq!(types.description.points[0].description, Texts::default());

    let block = load(&fixture("block.db"), &Layout::default()).unwrap();
    assert_eq!(numbers(&block), numbers(&types));
    assert_eq!(warnings(&block), [r#"line 20: "Spare" is skipped: it has no number in its name or comment"#]);
    assert_eq!(block.description.points[1].description.get("en"), Some("Current speed"));
}

#[test]
fn each_tool_s_way_of_declaring_is_read() {
    for source in [
        "TYPE Line :\nSTRUCT\n A : DWORD; // Tag 301\n B : REAL; // Tag 41000\nEND_STRUCT\nEND_TYPE",
        "{attribute 'pack_mode' := '1'}\ntype Line extends Base : struct A : dword; (* Tag 301 *) end_struct end_type\n\
         type More : struct B : real (* Tag 41000 *) end_struct end_type",
        "{attribute 'qualified_only'}\nVAR_GLOBAL RETAIN PERSISTENT\n A AT %MD4 : DWORD := 16#FF; // Tag 301\n\
         B AT %Q* : REAL := -1.5E3; // Tag 41000\nEND_VAR",
        "// Name; Type; Number\nVAR\n A : DWORD; (* Tag 301 *)\nEND_VAR\nVAR RETAIN\n B : REAL; (* Tag 41000 *)\nEND_VAR",
        "VAR_GLOBAL\n {attribute 'ws_tag' := '301'}\n A : DWORD;\n {attribute 'displaymode' := '10000'}\n\
         {attribute 'TagNumber' := '41000'}\n B : REAL;\nEND_VAR",
        "TYPE \"Line\"\nVERSION : 0.1\n STRUCT\n \"A\" { S7_SetPoint := 'True'} : DWord; // Tag 301\n\
         B : Real; (/* Tag 41000 */)\n END_STRUCT;\n\nEND_TYPE",
        "TYPE UDT 10\nTITLE = Line's (* data\nAUTHOR : Ex\nFAMILY : PDA\nNAME : WS\nVERSION : 0.1\n\n STRUCT\n\
         A : DWORD := DW#16#0;\t//Tag 301\n B : REAL := 0.000000e+000;\t//Tag 41000\n END_STRUCT ;\nEND_TYPE",
        "DATA_BLOCK DB 10\nTITLE =\nVERSION : 0.1\n STRUCT\n A : DWORD ; /* Tag 301 */\n B : REAL ; //Tag 41000\n\
         END_STRUCT ;\nBEGIN\n A := DW#16#0; //Tag 7\nEND_DATA_BLOCK",
        "TYPE \"Line\"\n STRUCT\n A : DWord; // Tag 301\n END_STRUCT;\nEND_TYPE\nDATA_BLOCK \"WS\"\n VAR RETAIN\n\
         Data : \"Line\" := (16#1, (), [2(0)]);\n B : Real; // Tag 41000\n END_VAR\nBEGIN\nEND_DATA_BLOCK",
        "TYPE\n Bits : DWORD;\n State : (Off := 0, On := 1) Bits;\n Line : STRUCT\n A : State := Off; (*Tag 301*)\n\
         B : REAL(0..9); (*Tag 41000*)\n END_STRUCT;\nEND_TYPE",
        "FUNCTION_BLOCK Pda\nVAR_OUTPUT\n A : DWORD; // Tag 301\n B : REAL; // Tag 41000\nEND_VAR\nB := 1;\nEND_FUNCTION_BLOCK",
        "TYPE L : STRUCT\n (* a (* nested *) X : REAL; // Tag 7\n *)\n\n A : DWORD; // Tag 301\n B : REAL; // Tag 41000\nEND_STRUCT END_TYPE",
        "TYPE L : STRUCT\n (* a (* not nested *)\n A : DWORD; (* Tag 301 *)\n B : REAL; (* Tag 41000 *)\nEND_STRUCT END_TYPE",
        "<?xml version='1.0'?>\n<TcPlcObject><GVL Name='WS'><Declaration><![CDATA[VAR_GLOBAL\n A : DWORD; // Tag 301\n\
         B : REAL; // Tag 41000\nEND_VAR\n]]></Declaration></GVL></TcPlcObject>",
    ] {
        let loaded = read(source);
        assert_eq!(summary(&loaded), ["301 A Hex32 R", "41000 B Real R"], "{source}");
        assert_eq!(loaded.warnings, [], "{source}");
        let line = source.lines().position(|line| line.contains("B :") || line.contains("B AT")).unwrap() + 1;
        assert_eq!(loaded.places[1].line, line, "{source}");
    }
}

#[test]
fn a_number_is_found_in_a_name_or_a_comment() {
    for member in [
        "AAA_Speed_00401 : REAL;",
        "Speed00401 : REAL;",
        "\"00401_Speed\" : REAL;",
        "WS_00401_Speed : REAL;",
        "WS_Cur_Mach_Spd_401 : REAL;",
        "WS_Cur_Mach_Spd : REAL; // 401",
        "WS_Cur_Mach_Spd : REAL; // 401 speed",
        "WS_Cur_Mach_Spd : REAL; // Nr. 401",
        "WS_Cur_Mach_Spd : REAL; // speed [401]",
        "A : REAL; // 00401 - speed, at most 60000",
        "A : REAL; // speed (00401)",
        "A : REAL; (*Tag-Number: 00401*)",
        "A : REAL; // TagNr=401",
        "A : REAL; // speed in 1/min, WS 401",
        "A : REAL; // Speed WS-Tag #401",
        "A : REAL; // Datenpunktnummer 401: Leistung",
        "A : REAL; // byte 12, tag no. 401, was tag 17",
        "A : REAL; // Tag 401 - 0..900",
        "A : REAL; (*Speed*) (*Weihenstephan tag number 401*)",
        "A (* Tag 401 *) : REAL;",
        "(* Tag 401 *) A : REAL;",
        "// Tag 401\n// The speed\nA : REAL;",
        "(* The speed.\n   Tag number: 401 *)\nA : REAL; // per minute",
        "// Speeds, tag 400\nA : REAL; // Tag 401",
    ] {
        let loaded = read(&in_type(member));
        assert_eq!((numbers(&loaded), warnings(&loaded)), (vec![401], vec![]), "{member}");
    }
}

#[test]
fn other_numbers_are_not_taken_for_tag_numbers() {
    for member in [
        "B : REAL := 401;",
        "B : REAL; // at most 60000 bottles",
        "B : REAL; // 60000 bottles an hour",
        "B : REAL; // 900",
        "B : REAL; // 0 = off, 1 = on",
        "B : REAL; // 12.0",
        "B : REAL; // Offset 00012",
        "B : REAL; // Modbus 40001",
        "B : REAL; // alarm no. 17",
        "B : REAL; // valve no. 17",
        "B : REAL; // set point 80",
        "B : REAL; // see tag 401",
        "B : REAL; // Flaschen pro Tag 20000",
        "B : REAL; // new in WS 2005",
        "B : REAL; // V4.10000",
        "// Tags 50000-59999\nB : REAL;",
        "// Tag 50000 - 59999\nB : REAL;",
        "// Tag 401\n\nB : REAL;",
        "// Old : REAL; (* Tag 401 *)\nB : REAL;",
        "B, C : REAL; // Tag 401",
    ] {
        let loaded = read(&in_type(&format!("A : DWORD; // Tag 301\n{member}")));
        assert_eq!(numbers(&loaded), [301], "{member}");
        assert_has(&warnings(&loaded).concat(), r#""B" is skipped: it has no number"#);
    }
}

#[test]
fn what_may_be_lost_or_misread_is_a_warning() {
    for (members, expected) in [
        ("AA_00301 : DWORD;\nBB_05000 : ARRAY[1..4] OF REAL;", r#"line 3: "BB_05000" is skipped: it is an array"#),
        ("AA_00301 : DWORD;\nBB_05000 : STRUCT x : REAL; END_STRUCT;", "it is a structure"),
        ("A : DWORD; // Tag 301\n// Tag 41000 is free", "line 3: the number 41000 belongs to no member"),
        ("A : DWORD; // 5001", "may hold other numbers"),
        ("A : REAL; // Tag 1\nB : REAL; // Tag 2\nC : REAL; // Tag 3", "may only count the entries"),
    ] {
        assert_has(&warnings(&read(&in_type(members))).concat(), expected);
    }
}

#[test]
fn equal_names_in_two_structures_get_the_names_of_those() {
    let members = "In : STRUCT Count : UDINT; (* Tag 51000 *)\nEND_STRUCT;\nOut : STRUCT Count : UDINT; (* Tag 51001 *)\nEND_STRUCT;";
    assert_eq!(summary(&read(&in_type(members))), ["51000 In.Count Unsigned32 R", "51001 Out.Count Unsigned32 R"]);
}

#[test]
fn a_source_that_would_be_misread_is_refused_with_the_line() {
    for (members, expected) in [
        ("A : DWORD\nB : REAL; // Tag 401", "line 2: the declaration lacks its semicolon"),
        ("A : DWORD := 1\nB : REAL; // Tag 401", "line 2: the declaration lacks its semicolon"),
        ("A DWORD; // Tag 301", r#"line 2: expected a colon after "A", but found "DWORD""#),
        ("A : DWORD; (* Tag 301", "line 2: a comment or an attribute is never closed"),
        ("A : DWORD;\n// Tag 301\nB : REAL;\n// Tag 41000", "line 5: the number 41000 belongs to no member"),
        ("A : INT; // Tag 301", r#"line 2: "A" has the unknown type "INT""#),
        ("AA_00301 : DWORD; // Tag 302", r#"line 2: "AA_00301" has two numbers"#),
        ("A : DWORD; // Tag 301\nB : REAL; // Tag 301", "line 3: number 301 has two meanings"),
        ("A : DWORD; // Tag number 70000", "not a tag number"),
        ("WS_Cur_State : DWORD;", "this is the source of a PLC, but no member has a tag number"),
    ] {
        assert_has(&refusal(in_type(members)), expected);
    }
    assert_has(
        &refusal("DATA_BLOCK \"WS\"\nSTRUCT\nAA_00301 : DWord;\n"),
        "line 3: expected a name, END_STRUCT or END_VAR, but the file ends",
    );
}

#[test]
fn constants_and_temporary_variables_are_no_data_points() {
    for (list, kind) in [
        ("VAR_TEMP", "a temporary variable"),
        ("VAR CONSTANT", "a constant"),
        ("VAR_GLOBAL CONSTANT INTERNAL", "a constant"),
    ] {
        let others = format!("{list}\n i : INT;\n B : UDINT := 401; // Tag 401\nEND_VAR\n");
        let loaded = read(&format!("{others}VAR\n AA_00301 : DWORD;\nEND_VAR"));
        let told = format!(r#"line 3: "B" is skipped: it is {kind}"#);
        assert_has(&refusal(others), &told);
        assert_eq!((numbers(&loaded), warnings(&loaded)), (vec![301], vec![told]));
    }
}

#[test]
fn a_numbered_type_that_is_used_more_than_once_is_told_of() {
    let lane = "TYPE \"Lane\"\nSTRUCT\n Count : UDInt; // WS 51001\nEND_STRUCT;\nEND_TYPE\n";
    let block = |name| format!("DATA_BLOCK \"{name}\"\nNON_RETAIN\n\"Lane\"\nBEGIN\nEND_DATA_BLOCK\n");
    for uses in [
        in_type("Left : \"Lane\";\nRight : lane;"),
        in_type("All : ARRAY[1..4] OF Lane;"),
        in_type("Only : Lane;") + "VAR_GLOBAL\n A, B : Line;\nEND_VAR",
        block("Left") + &block("Right"),
    ] {
        assert_has(&warnings(&read(&format!("{lane}{uses}"))).concat(), "is used more than once");
    }
    for uses in [in_type("Only : Lane;"), block("Only")] {
        assert_eq!(read(&format!("{lane}{uses}")).warnings, [], "{uses}");
    }
}

#[test]
fn a_tag_list_that_starts_with_the_word_type_is_no_source() {
    for start in [
        "Type;Name;Number",
        "TYPE\tName\tNumber",
        "Type;Name;Number\nStruct",
        "Type: Filler;;\nType;Name;Number",
        "Type F-100\nMade by: Example;;\nType;Name;Number",
    ] {
        let separator = if start.contains('\t') { "\t" } else { ";" };
        assert_eq!(numbers(&read(&format!("{start}\n{}\n", ["Real", "A", "401"].join(separator)))), [401], "{start}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_remark_is_survived_and_changes_no_other_member(
        remark in "(Tag|WS|Nr|ä|[0-9]{1,6}|[ :;.,'\"#–…(*/{=-]|\\.\\.| - |\\[){0,12}",
        name in "(WS|ä|_|[0-9]{1,5}| |\u{ad}){1,5}",
    ) {
        let source = in_type(&format!("AA_65001 : DWORD;\n\n// {remark}\n\"{name}\" : REAL; // {remark}"));
        match parse(source.as_bytes(), &Layout::default()) {
            Ok(loaded) => {
                prop_assert_eq!(&summary(&loaded)[0], "65001 AA_65001 Hex32 R");
                prop_assert_eq!(summary(&read(&to_xml(&loaded.description))), summary(&loaded));
            }
            Err(error) => prop_assert!(error.to_string().starts_with("line 5: "), "{error}"),
        }
    }
}
