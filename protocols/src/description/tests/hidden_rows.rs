use super::*;

/// A workbook with one sheet. Each row has the attributes of its element, and cells with a semicolon between them.
fn workbook(rows: &[(&str, &str)]) -> Vec<u8> {
    const RELATIONS: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let cell = |text| format!("<c t='inlineStr'><is><t>{text}</t></is></c>");
    let row = |(attributes, cells): &(&str, &str)| {
        format!("<row {attributes}>{}</row>", cells.split(';').map(|it| cell(it.to_owned())).collect::<String>())
    };
    let relation = |kind: &str, target: &str| {
        format!("<Relationships><Relationship Id='r1' Type='{RELATIONS}/{kind}' Target='{target}'/></Relationships>")
    };
    let sheets = "<sheets><sheet name='A &amp; B' sheetId='1' r:id='r1'/></sheets>";
    let rows: String = rows.iter().map(row).collect();
    zipped(&[
        ("_rels/.rels", &relation("officeDocument", "xl/workbook.xml")),
        ("xl/workbook.xml", &format!("<workbook xmlns:r='{RELATIONS}'>{sheets}</workbook>")),
        ("xl/_rels/workbook.xml.rels", &relation("worksheet", "worksheets/tags.xml")),
        ("xl/worksheets/tags.xml", &format!("<worksheet><sheetData>{rows}</sheetData></worksheet>")),
    ])
}

const HEADER: (&str, &str) = ("", "Number;Name;Type");

#[test]
fn hidden_rows_are_read_and_named() {
    let rows = [
        ("hidden='1'", "A title"),
        HEADER,
        ("hidden='0'", "401;A;Real"),
        ("hidden='true'", "5001;B;Real"),
        ("r='9' ht='0'", "5002;C;Real"),
    ];
    let loaded = parse(&workbook(&rows), &Layout::default()).unwrap();
    assert_eq!(numbers(&loaded), [401, 5001, 5002]);
    assert_eq!(loaded.warnings.len(), 1);
    assert_has(&warnings(&loaded)[0], r#"sheet "A & B", row 4: rows 4, 9 are hidden or filtered out, but are read"#);
}

#[test]
fn an_error_says_which_of_its_rows_is_hidden() {
    let second = refusal(workbook(&[HEADER, ("", "401;A;Real"), ("hidden='1'", "401;B;Real")]));
    assert_has(second.lines().next().unwrap(), "row 2 (this row is hidden)");
    let first = refusal(workbook(&[HEADER, ("hidden='1'", "401;A;Real"), ("", "401;B;Real")]));
    assert_has(&first, "row 2: the row is hidden");
}
