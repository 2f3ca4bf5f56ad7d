use super::*;

fn workbook(rows: &[(&str, &str)]) -> Vec<u8> {
    sheets(&[("A &amp; B", rows)])
}

const HEADER: (&str, &str) = ("", "Tag Number;Name;Type");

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
