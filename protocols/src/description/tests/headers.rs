use super::*;

/// Each title is tried beside plain titles for the other columns, and beside a column of row numbers.
fn list(titles: [&str; 4]) -> String {
    format!("No.;{}\n1;301;AAA_State;DWORD;R\n2;41000;AAA_Speed;REAL;RW\n4;51000;AAA_Count;DINT;R\n", titles.join(";"))
}

const PLAIN: [&str; 4] = ["Tag Number", "Name", "Type", "Access"];
const POINTS: [&str; 3] = ["301 AAA_State Hex32 R", "41000 AAA_Speed Real RW", "51000 AAA_Count Signed32 R"];

#[test]
fn a_title_is_recognised_by_its_words() {
    let titles = [
        "Weihenstephan Tag Number|WS TagNumber|wsTagNo|Weihenstephan-Nr.|Weihenstephaner Nummer|Datenpunktnummer|\
         WS-Datenpunktnummer|WSDATENPUNKTNUMMER|Nummer des Datenpunkts|Number of the data point|Tag #|WS Tag-ID|\
         Tag number according to WS|Tag-Nr. nach Weihenstephaner Standard|PDA tag no.|Example Tag Number|\
         Variablennummer|Signal No.|Weihenstephan ID|Weihenstephan Tag|WS_TAG_NUMBER_DEC|Weihenstephan address|\
         \"Weihenstephan\nTag Number\"|Weihenstephan-Nummer / Weihenstephan number|BDE-Nr|Weihenstephan",
        "WS BrowseName|Variablenname|Name der Variablen|Name of the tag|PLC tag name|SPS-Symbolname|plcVarName|\
         Weihenstephan Tag Name|Signalbezeichnung|Symbolischer Name|PLC Tag|Parameter name|OPC UA BrowseName|\
         Datenpunktbezeichner|Item Name|WS-Variable|Technischer Name",
        "WS Protocol data type|Datentyp|Type of data|Variablendatentyp|SPS-Variablentyp|S7 Datentyp|IEC type|\
         DataTypeName|Weihenstephan Datentyp|Datenpunkttyp|Signal type|Zahlenformat|PLCDataType|Typ der Variable",
        "Access permission|Zugriffsrecht|Zugriffsberechtigung|Client Access|Read/write access|WS AccessLevel|\
         Lese-/Schreibrechte|Type of access|Zugriffstyp|Art des Zugriffs",
    ];
    for (column, titles) in titles.into_iter().enumerate() {
        for title in titles.split('|') {
            let mut header = PLAIN;
            header[column] = title;
            let loaded = read(&list(header));
            assert_eq!(summary(&loaded), POINTS, "{title}");
            assert_eq!(loaded.warnings, [], "{title}");
        }
    }
}

#[test]
fn a_header_of_unusual_titles_is_found_under_a_title_block_with_any_separator() {
    let header = ["WS-Datenpunktnummer", "Name der Variablen", "SPS-Variablentyp", "Zugriffsberechtigung"];
    let block = "Datenpunktliste Füller\nPlant name;Example;Filler type;F-100;Job number;A17\nHall;2;Built;2019\n\n";
    for separator in [";", ",", "\t", "|"] {
        let loaded = read(&format!("{block}{}", list(header)).replace(';', separator));
        assert_eq!(summary(&loaded), POINTS, "{separator}");
        assert_eq!((loaded.warnings.len(), loaded.skipped.len()), (0, 3), "{separator}");
    }
}

#[test]
fn units_and_texts_are_found_by_their_words() {
    let loaded = read("Nr;Name;Typ;Phys. Einheit;WS DisplayName;Signal description EN\n401;A;Real;1/h;Speed;Now\n");
    let point = &loaded.description.points[0];
    assert_eq!(point.unit.as_deref(), Some("1/h"));
    assert_eq!(point.display_name.get("en"), Some("Speed"));
    assert_eq!(point.description.iter().collect::<Vec<_>>(), [("en", "Now")]);
}

#[test]
fn a_similar_title_does_not_displace_a_plain_one() {
    for (title, value) in [
        ("Old tag number", "77"),
        ("PLC tag number", "77"),
        ("Alarm number", "77"),
        ("Valve no.", "77"),
        ("Plant tag number", "TT-101"),
        ("Weihenstephan Tag", "yes"),
        ("Number of decimals", "2"),
        ("Modbus address", "40001"),
        ("Unit ID", "1"),
        ("OPC name", "WS_Other"),
        ("Signal type", "DINT"),
        ("Respect Data Type", "1"),
        ("HMI access", "RW"),
        ("Writable from HMI/OPC UA", "True"),
        ("Filling unit", "2"),
        ("Comment", "replaces tag 77"),
    ] {
        let loaded = read(&format!("{title};Number;Name;Type\n{value};51001;A;Real\n"));
        assert_eq!((summary(&loaded), warnings(&loaded)), (vec!["51001 A Real R".to_owned()], vec![]), "{title}");
        assert_eq!(loaded.description.points[0].unit, None, "{title}");
    }
}

#[test]
fn a_data_point_with_the_words_of_a_header_is_still_a_data_point() {
    let loaded = read("Name;Type;Number;Text;Note\nWS_Bottle_Type;UDINT;30003;Bottle name;Tag number\nB;Real;5001\n");
    assert_eq!(numbers(&loaded), [30003, 5001]);
}

#[test]
fn xml_is_read_by_words_where_whole_names_find_nothing() {
    let loaded = read(r#"<R><Item WeihenstephanTagNumber="401" NameOfVariable="A" ProtocolDataType="Real"/></R>"#);
    assert_eq!(summary(&loaded), ["401 A Real R"]);
}

#[test]
fn a_refusal_shows_the_header_and_what_it_lacks() {
    for (text, expected) in [
        (
            "Filler\n\nNummer;Name;Einheit\n300;A;-\n",
            r#"line 3: the header is "Nummer", "Name", "Einheit": it has no column for the type"#,
        ),
        ("Tag Number,Data Type\n300,Real\n", "it has no column for the name"),
        ("Name\tDatentyp\nWS_Cur_State\tDWORD\n", r#""Name", "Datentyp": it has no column for the number"#),
        ("Number Name Type\n300 A Real\n", r#"there is no header: the first row is "Number Name Type""#),
        ("Tag;Type\nA;Real\n", "it has no column for the number"),
        ("Numéro;Nom;Genre\n300;A;Real\n", r#""Genre": it has no column for the number or the name or the type"#),
        ("Name;Type;Offset\nA;Real;0.0\n", r#""Offset" is not taken, because byte offsets"#),
        ("Name;Type;Modbus Register\nA;Real;40001\n", "because Modbus registers are no tag numbers"),
        ("Lfd. Nr.;Name;Typ\n1;A;Real\n", "because row numbers are no tag numbers"),
        ("300;A;Real\n401;B;Real\n", r#"line 1: "300", "A", "Real" has no header above it"#),
        ("Number;Name;Type\n", "no row under it has a number, a name and a known type"),
        ("<R>\n<Item name='A' kind='Real' nr='1'/></R>", r#"line 2: <Item> has "name", "kind", "nr", but no type"#),
    ] {
        assert_has(&refusal(text), expected);
    }
    assert_has(&refusal("WS-Datenpunktnummer;Signalbezeichnung;S7 Typ\n300;A;INT\n"), r#"unknown type "INT""#);
}
