use std::io::{Cursor, Write};

use super::*;

const TAG: &str = r#"<Tag number="1" name="A" type="Real"/>"#;

fn nested(levels: usize) -> String {
    format!("{}{TAG}{}", "<a b='>'>".repeat(levels - 1), "</a>".repeat(levels - 1))
}

#[test]
fn nesting_is_limited_to_64_levels() {
    assert_eq!(read(&nested(64)).description.points.len(), 1);
    for levels in [65, 500_000] {
        assert_eq!(refusal(nested(levels)), "line 1: more than the limit of 64 levels of nesting");
    }
}

#[test]
fn a_doctype_is_allowed_but_entities_are_not() {
    read(&format!("<!DOCTYPE a [<!ELEMENT a ANY><!-- <!ENTITY it's not> -->]><a>{TAG}</a>"));
    for entity in [r#"<!ENTITY x "y">"#, r#"<!ENTITY x SYSTEM "other.xml">"#] {
        assert_eq!(refusal(format!("<!DOCTYPE a [\n{entity}]><a>{TAG}</a>")), "line 2: DTD entities are not allowed");
    }
}

#[test]
fn what_would_slow_the_parser_is_refused() {
    let attributes = |prefix: &str, count| (0..count).map(|n| format!(" {prefix}{n}='u'")).collect::<String>();
    assert_has(&refusal(format!("<a{}/>", attributes("x", 60_000))), "limit of 256 attributes");
    assert_has(&refusal(format!("<a{}/>", attributes("xmlns:x", 100))), "limit of 32 namespace prefixes");
    assert_has(&refusal(format!("<a>{}</a>", " ".repeat(16 << 20))), "limit of 16 MiB");
    assert_has(&refusal(",".repeat(70_000)), "limit of 64 KiB");
    let list = format!("<a>{TAG}<List number='60001'>{}</List></a>", "<Member number='1'/>".repeat(4097));
    assert_has(&refusal(list), "limit of 4096 values");
}

#[test]
fn a_workbook_that_unpacks_to_too_much_is_refused() {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    let options = zip::write::SimpleFileOptions::default().compression_level(Some(1));
    archive.start_file("xl/sharedStrings.xml", options).unwrap();
    archive.write_all(&vec![b' '; 65 << 20]).unwrap();
    assert_eq!(refusal(archive.finish().unwrap().into_inner()), "unpacks to more than the limit of 64 MiB");
    assert_has(&refusal(b"PK\x03\x04 cut short"), "not a readable xlsx workbook");
}

#[test]
fn a_flood_of_warnings_is_counted_instead_of_kept() {
    let loaded = read(&format!("<a>{}</a>", TAG.repeat(1001)));
    assert_eq!((loaded.warnings.len(), loaded.warnings[200].text.as_str()), (201, "and 800 more"));
}

#[test]
fn the_source_of_a_plc_has_limits_too() {
    let source = |members: &str| format!("TYPE T : STRUCT\n{members}\nEND_STRUCT\nEND_TYPE");
    let nested = |levels: usize| {
        source(&("a : STRUCT ".repeat(levels - 1) + "AB_00001 : REAL;" + &" END_STRUCT;".repeat(levels - 1)))
    };
    assert_eq!(numbers(&read(&nested(64))), [1]);
    for levels in [65, 100_000] {
        assert_eq!(refusal(nested(levels)), "line 2: more than the limit of 64 levels of nesting");
    }
    assert_eq!(refusal(source(&"a:b;".repeat(140_000))), "line 2: more than the limit of 131072 entries");
    assert_eq!(refusal(source(&"a,".repeat(140_000))), "line 2: more than the limit of 131072 entries");
    assert_has(&refusal(source(&format!("{} : REAL;", "a".repeat(513)))), "limit of 512 bytes in a name");
    assert_has(&refusal(source(&" ".repeat(16 << 20))), "limit of 16 MiB");
    assert_eq!(refusal(source(&"(* ".repeat(100_000))), "line 2: a comment or an attribute is never closed");
}
