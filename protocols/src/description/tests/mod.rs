//! Descriptions as vendors might write them. All samples are made up: no vendor's file is public.

mod comments;
mod headers;
mod hidden_rows;
mod kinds;
mod limits;
mod numbers;
mod plc;
mod scopes;
mod tables;
mod xml;

use proptest::prelude::*;

use super::*;
use crate::{Access, Category, DataType, TagNumber};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/descriptions").join(name)
}

fn read(text: &str) -> Loaded {
    parse(text.as_bytes(), &Layout::default()).unwrap_or_else(|error| panic!("{error}\n{text}"))
}

fn refusal(text: impl AsRef<[u8]>) -> String {
    parse(text.as_ref(), &Layout::default()).map(|loaded| summary(&loaded)).unwrap_err().to_string()
}

fn summary(loaded: &Loaded) -> Vec<String> {
    let line = |point: &DataPoint| format!("{} {} {} {}", point.number, point.name, point.data_type, point.access);
    loaded.description.points.iter().map(line).collect()
}

fn numbers(loaded: &Loaded) -> Vec<u16> {
    loaded.description.points.iter().map(|point| point.number.0).collect()
}

fn zipped(parts: &[(&str, &str)]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, text) in parts {
        let options = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
        archive.start_file(*name, options).unwrap();
        std::io::Write::write_all(&mut archive, text.as_bytes()).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// A workbook. Each row has the attributes of its element, and cells with a semicolon between them.
fn sheets(sheets: &[(&str, &[(&str, &str)])]) -> Vec<u8> {
    const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let cell = |text: &str| format!("<c t='inlineStr'><is><t>{text}</t></is></c>");
    let row = |(attributes, cells): &(&str, &str)| {
        format!("<row {attributes}>{}</row>", cells.split(';').map(cell).collect::<String>())
    };
    let relation = |id, kind: &str, target: &str| {
        format!("<Relationship Id='r{id}' Type='{RELATIONS}/{kind}' Target='{target}'/>")
    };
    let (mut names, mut relations, mut parts) = (String::new(), String::new(), Vec::new());
    for (id, (name, rows)) in (1..).zip(sheets) {
        names += &format!("<sheet name='{name}' sheetId='{id}' r:id='r{id}'/>");
        relations += &relation(id, "worksheet", &format!("worksheets/{id}.xml"));
        let rows: String = rows.iter().map(row).collect();
        parts
            .push((format!("xl/worksheets/{id}.xml"), format!("<worksheet><sheetData>{rows}</sheetData></worksheet>")));
    }
    let root = relation(1, "officeDocument", "xl/workbook.xml");
    parts.extend([
        ("_rels/.rels".into(), format!("<Relationships>{root}</Relationships>")),
        ("xl/workbook.xml".into(), format!("<workbook xmlns:r='{RELATIONS}'><sheets>{names}</sheets></workbook>")),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{relations}</Relationships>")),
    ]);
    zipped(&parts.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect::<Vec<_>>())
}

fn in_type(members: &str) -> String {
    format!("TYPE Line : STRUCT\n{members}\nEND_STRUCT;\nEND_TYPE\n")
}

fn warnings(loaded: &Loaded) -> Vec<String> {
    loaded.warnings.iter().map(Note::to_string).collect()
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in {text:?}");
}

#[test]
fn every_sample_holds_the_same_data_points() {
    for name in ["PDACONF.XML", "german.xml", "tags.csv", "tags.xlsx"] {
        let loaded = load(&fixture(name), &Layout::default()).unwrap();
        let expected = [
            "24 WS_Test_String16_2 String16 RW",
            "300 WS_Cur_State Hex32 R",
            "401 WS_Cur_Mach_Spd Real R",
            "10000 WS_Not_Of_Fail_Code Unsigned32 R",
            "40052 WS_Temp_Bottling Real R",
            "50005 WS_Tot_Bottles Signed32 R",
        ];
        assert_eq!(summary(&loaded), expected, "{name}");
        assert_eq!(loaded.warnings, [], "{name}");
        let points = &loaded.description.points;
        assert_eq!(points[2].description.get("en"), Some("Current speed"), "{name}");
        assert_eq!((points[4].unit.as_deref(), points[5].unit.as_deref()), (Some("°C"), None), "{name}");
    }
}

#[test]
fn identity_connection_lists_and_value_tables_are_read() {
    for name in ["PDACONF.XML", "german.xml"] {
        let description = load(&fixture(name), &Layout::default()).unwrap().description;
        assert_eq!(description.identity.name.as_deref(), Some("Füller"), "{name}");
        assert_eq!(description.identity.manufacturer.as_deref(), Some("Example"), "{name}");
        assert_eq!(description.connection.unwrap().address(), "127.0.0.1:50000", "{name}");
        let members = vec![TagNumber(300), TagNumber(401)];
        assert_eq!(description.lists, [List { number: TagNumber(60001), members }], "{name}");
        assert_eq!(description.points[3].values[&17].get("en"), Some("Cap feed empty"), "{name}");
    }
}

#[test]
fn our_own_layout_is_written_back_byte_for_byte() {
    let text = text::read(&fixture("PDACONF.XML")).unwrap();
    let loaded = read(&text);
    assert_eq!(to_xml(&loaded.description), text);
    assert_eq!((loaded.skipped, loaded.unused_fields.len()), (vec![], 0));
}

#[test]
fn a_file_is_found_in_another_letter_case() {
    let loaded = load(&fixture("../Descriptions/pdaconf.xml"), &Layout::default()).unwrap();
    assert!(loaded.file.unwrap().ends_with("descriptions/PDACONF.XML"));
    assert_has(
        &load(&fixture("absent.xml"), &Layout::default()).unwrap_err().to_string(),
        "absent.xml: cannot be read",
    );
}

fn any_point() -> impl Strategy<Value = DataPoint> {
    use DataType::*;
    let text = "[a-zA-Zä<>&\"'°]{1,8}( [a-z0-9]{1,5})?";
    let data_type = prop::sample::select(vec![Unsigned32, Signed32, Real, Hex32, String16]);
    let access = prop::sample::select(vec![Access::R, Access::W, Access::RW]);
    (data_type, access, any::<bool>(), text, text, any::<i32>()).prop_map(|(data_type, access, guessed, a, b, code)| {
        let mut point = DataPoint::new(TagNumber(0), &a, data_type, access);
        (point.type_guessed, point.unit, point.category) = (guessed, Some(b.clone()), Category::MeasuredValues);
        point.display_name.set("", &a);
        point.description.set("de", &b);
        point.values.entry(code.into()).or_default().set("en-us", a);
        point
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn what_is_written_reads_back_the_same(points in prop::collection::btree_map(any::<u16>(), any_point(), 1..6)) {
        let points = points.into_iter().map(|(number, point)| {
            DataPoint { number: TagNumber(number), name: format!("{}_{number}", point.name), ..point }
        });
        let description = Description { points: points.collect(), ..Description::default() };
        prop_assert_eq!(read(&to_xml(&description)).description, description);
    }

    #[test]
    fn a_damaged_file_never_panics(
        name in prop::sample::select(vec!["PDACONF.XML", "german.xml", "tags.csv", "tags.xlsx", "types.typ", "block.db"]),
        edits in prop::collection::vec((any::<prop::sample::Index>(), any::<prop::sample::Index>(), 0..40_usize), 1..4),
    ) {
        let mut bytes = std::fs::read(fixture(name)).unwrap();
        for (from, to, length) in edits {
            let piece: Vec<_> = bytes.iter().copied().skip(from.index(bytes.len())).take(length).collect();
            let at = to.index(bytes.len());
            bytes.splice(at..=at, piece);
        }
        match parse(&bytes, &Layout::default()) {
            Ok(loaded) => prop_assert_eq!(summary(&read(&to_xml(&loaded.description))), summary(&loaded)),
            Err(error) => prop_assert!(!error.to_string().is_empty()),
        }
    }
}
