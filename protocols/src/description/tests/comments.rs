//! Numbers in the comments of a PLC source: which are tag numbers, and whose.

use super::*;

fn beside_state(comment: &str) -> Loaded {
    read(&in_type(&format!("WS_Cur_State : DWORD; // Tag 300\nB : REAL; // {comment}")))
}

#[test]
fn numbers_below_their_members_are_refused() {
    for members in [
        "A : REAL;\n// Tag 41001\nB : REAL;\n// Tag 41003\nSpare : REAL;",
        "S : DWORD; // Tag 301\nA : REAL; // Heat\n(* Tag 41001 *)\nSpare : REAL;",
        "// Tag 41000\nA : REAL;\nWS_Cur_State : DWORD;\n// Tag 300\nSpare : REAL;",
        "AA_00301 : DWORD;\n// Tag 301\nSpare : REAL;",
    ] {
        assert_has(&refusal(in_type(members)), "above it or to \"");
    }
}

#[test]
fn numbers_above_their_members_are_read_where_something_shows_that() {
    for members in [
        "// Tag 300\nA : DWORD;\nSpare : REAL;\n// Tag 41001\nB : REAL;",
        "Spare : REAL;\n\n// Tag 300\nA : DWORD;\n// Tag 41001\nB : REAL;",
        "Spare : REAL;\n// Tag 300\nWS_Cur_State : DWORD;\n// Tag 41001\nB : REAL;",
        "Spare : REAL;\n{attribute 'ws_tag' := '300'}\nA : DWORD;\n{attribute 'ws_tag' := '41001'}\nB : REAL;",
        "A : DWORD; // Tag 300\n// Tag 41001\nB : REAL;",
    ] {
        let loaded = read(&in_type(members));
        assert_eq!(numbers(&loaded), [300, 41001], "{members}");
        assert!(loaded.description.points.iter().all(|point| point.name != "Spare"), "{members}");
    }
}

#[test]
fn a_wrapped_comment_stays_with_its_member() {
    for members in [
        "A : REAL; // Heat of the machine\n          // Tag number: 41001\nSpare : REAL; // internal",
        "\tA : REAL;\t(* Heat *)\n\t\t\t\t(* in the tank, *)\n\t\t\t\t(* WS 41001 *)\n\tSpare : REAL;",
        "A : REAL; // Tag 41001, replaces the old\n          // tag 41000\nSpare : REAL;",
        "A : REAL; // Tag 41001\n          // Tag 41000\nSpare : REAL;",
        "A : REAL; // Tag 41001\nB : REAL; // Limit, see\n          // tag 41000\nSpare : REAL;",
        "Spare : REAL;\nA : REAL; // Heat\n          // Tag 41001",
    ] {
        assert_eq!(summary(&read(&in_type(members))), ["41001 A Real R"], "{members}");
    }
}

#[test]
fn a_number_is_read_whole_or_not_at_all() {
    for written in ["16#A02A", "16#0000_a02a", "0xA02A", "41_002"] {
        let loaded = beside_state(&format!("Tag number: {written}"));
        assert_eq!((numbers(&loaded), warnings(&loaded)), (vec![300, 41002], vec![]), "{written}");
    }
    for separator in [" ", "\u{a0}", "\u{202f}", ".", ",", "'", "’"] {
        let loaded = beside_state(&format!("Tag number: 41{separator}002"));
        assert_eq!(numbers(&loaded), [300, 41002], "{separator}");
        assert_has(&warnings(&loaded).concat(), "thousands separator");
    }
    for written in ["8#120052", "2#1010", "41???", "41000+n", "41.001-41.005"] {
        assert_eq!(numbers(&beside_state(&format!("Tag number: {written}"))), [300], "{written}");
    }
    for length in 980..1000 {
        let found = numbers(&beside_state(&format!("{}, Tag 41002", "x".repeat(length))));
        assert!(found == [300] || found == [300, 41002], "{found:?}");
    }
    assert_eq!(numbers(&beside_state("Tag 401 100 ms")), [300, 401]);
}

#[test]
fn prose_gives_no_tag_number() {
    for comment in [
        "Druck nach WS 10",
        "Level (WS 08)",
        "Heat, P&ID tag 4711",
        "Level, instrument tag no. 4713",
        "Energie in Ws 3600",
        "Energie in Ws 36000",
        "not WS 41007",
        "no WS tag 00407",
        "ersetzt WS 41007",
        "copy of WS 401",
        "00500 bottles/h",
        "00500 ms",
    ] {
        let loaded = beside_state(comment);
        assert_eq!(numbers(&loaded), [300], "{comment}");
        assert_has(&warnings(&loaded).concat(), r#""B" is skipped"#);
    }
    let loaded = read(&in_type("A : DWORD; // 00301\nB : REAL; // 1200\nC : REAL; // 41001"));
    assert_eq!(numbers(&loaded), [301, 41001]);
    assert_has(&warnings(&loaded).concat(), r#""B" is skipped"#);
}

#[test]
fn a_label_in_a_sentence_that_may_be_about_another_tag_gives_a_warning() {
    for comment in ["pump tag no. 4713", "limit for WS 41005", "sensor tag no. 41005"] {
        let loaded = beside_state(comment);
        assert_eq!(numbers(&loaded).len(), 2, "{comment}");
        assert_has(&warnings(&loaded).concat(), "may speak of another data point");
    }
    for comment in ["Motor not ready WS 5001", "Heat: tag no. 5001", "Heat tag number: 5001", "Druck nach WS 41001"] {
        let loaded = beside_state(comment);
        assert_eq!((numbers(&loaded).len(), warnings(&loaded)), (2, vec![]), "{comment}");
    }
}
