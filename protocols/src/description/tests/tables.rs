use super::*;

#[test]
fn a_tag_list_is_read_as_spreadsheets_save_it() {
    for csv in [
        "Tag Number,Tag Name,Data Type\n300,A,DWORD\n50005,B,DINT",
        "sep=;\r\nFiller, line 1, rev. 4;;\r\n;;\r\n\r\nDatentyp;Tag-Nr.;Name\r\nDWORD;00300;A\r\n;;\r\nDINT;50005;B\r\n",
        "\tTag\tTag No. (dec)\tDatentyp / Data type\n\tA\t300.0\tdword\n\tB\u{a0}\t 50005 \tdint\n",
        "Name, Type, Number\n\"A\", \"DWORD\", \"300\"\n# C, DINT, 7\nB, DINT, '50005\n",
        "Name|Type|Number\nStates\nA|DWORD|=\"00300\"\nNumber|Name|Type\n50005|B|DINT\nTotal: 2",
        "Number,Name,Type,Comment\n300,A,DWORD,\"two\nlines\"\n50005,B,DINT,5\" pipe\n",
    ] {
        let loaded = read(csv);
        assert_eq!(summary(&loaded), ["300 A Hex32 R", "50005 B Signed32 R"], "{csv}");
        assert_eq!(loaded.warnings, [], "{csv}");
    }
}

#[test]
fn a_column_that_counts_the_rows_is_not_taken_for_the_tag_number() {
    let loaded = read("Number;Address;Name;Type\n1;100;A;Real\n2;200;B;Real\n3;300;C;Real\n");
    assert_eq!((summary(&loaded)[2].as_str(), warnings(&loaded)), ("300 C Real R", vec![]));
    let loaded = read("No.;Kennung;Name;Type\n1;100;A;Real\n2;200;B;Real\n3;300;C;Real\n");
    assert_has(&warnings(&loaded)[0], r#"taken from "No.", which may only count the entries"#);
    assert!(loaded.unused_fields.contains("Kennung"));
}

#[test]
fn a_thousands_separator_is_read_and_reported() {
    let loaded = read("Number;Name;Type\n10.000;A;Real\n50.005;B;Real\n");
    assert_eq!(summary(&loaded), ["10000 A Real R", "50005 B Real R"]);
    assert_eq!(warnings(&loaded), [r#"line 2: numbers in "Number" are read as having a thousands separator"#]);
}

#[test]
fn rows_that_are_lost_are_reported_with_their_lines() {
    let loaded = read("1,X,Real\r\n\r\nTag Number,Name,Type\r\n\r\n\r\n2,A,\r\n3,B,Real,oops\r\n4;C;Real\r\n");
    let lines: Vec<_> = loaded.warnings.iter().map(|note| note.place.as_ref().unwrap().line).collect();
    assert_eq!(lines, [1, 6, 7, 8], "{:?}", loaded.warnings);
}

#[test]
fn tag_lists_that_would_be_misread_are_refused() {
    for (csv, expected) in [
        ("Number,Name,Type,Text\n1,A,Real,\"open\n2,B,Real,x\n", "line 2: a quotation mark is not closed"),
        ("Number,Name,Type,,Number,Name,Type\n1,A,Real,,2,B,Real\n", "line 1: the header has the same number column"),
        ("Number,Name,Type\n\n1.5,A,Real\n", "line 3: \"A\" has Number = \"1.5\""),
        ("Number,Name,Type\n1,A,BOOL\n2,B,INT\n", "line 3: \"B\" has the unknown type"),
        ("Number,Name\n1,A\n", "no data points found"),
        ("Name,Type,Number (hex)\nA,Real,0100\n", "no data points found"),
        ("", "is empty"),
    ] {
        assert_has(&refusal(csv), expected);
    }
}

#[test]
fn a_workbook_reports_sheet_and_row_and_can_be_limited_to_one_sheet() {
    let sheet = |name: &str| load(&fixture("tags.xlsx"), &Layout { sheet: Some(name.into()), ..Layout::default() });
    let loaded = sheet("zähler").unwrap();
    assert_eq!((loaded.places.len(), loaded.places[1].to_string()), (2, r#"sheet "Zähler", row 3"#.to_owned()));
    assert_has(&sheet("Tags").unwrap_err().to_string(), r#"has no sheet "Tags", only "Cover", "Operation""#);
}

#[test]
fn text_in_another_code_page_is_reported() {
    let list =
        |text: &[u8]| parse(&[b"Number,Name,Type,Text\n401,A,Real,", text].concat(), &Layout::default()).unwrap();
    assert_has(&warnings(&list(b"\xd1\xea\xee\xf0\xee\xf1\xf2\xfc"))[0], "line 2: the file is read as Windows-1252");
    // Füllhöhe, Zähler, Öl and °C, from DOS and from a Mac.
    for text in [&b"F\x81llh\x94he"[..], b"Z\x84hler", b"\x99l", b"\xf8C", b"F\x9fllh\x9ahe", b"Z\x8ahler", b"\xa1C"] {
        assert_has(&warnings(&list(text)).concat(), "line 2: the file is read as Windows-1252");
    }
    for text in [&b"Gr\xf6\xdfe in \xb0C"[..], b"\x84Voll\x93 \xf8 20 \x80/h Brand\x99 d\x92eau", "Plošina".as_bytes()]
    {
        assert_eq!(list(text).warnings, []);
    }
}

#[test]
fn a_merged_cell_holds_for_all_its_rows_and_a_hidden_sheet_is_left_out() {
    let loaded = load(&fixture("merged.xlsx"), &Layout::default()).unwrap();
    let units: Vec<_> = loaded.description.points.iter().map(|point| point.unit.as_deref()).collect();
    assert_eq!(units, [Some("1/h"), Some("1/h"), None]);
    assert_eq!(warnings(&loaded), [r#"sheet "Old" is skipped: it is hidden"#]);
}
