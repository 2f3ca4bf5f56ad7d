//! Lists as CSV that a spreadsheet opens safely.

use serde::Serialize;
use serde_json::Value;

/// A row of a list.
pub(crate) trait Columns: Serialize {
    /// The keys of its JSON, in the order in which they are written, separated by spaces.
    const COLUMNS: &'static str;
}

pub(crate) fn list<T: Columns>(rows: &[T]) -> anyhow::Result<String> {
    table(T::COLUMNS, rows.iter().map(serde_json::to_value))
}

/// A column `a/b` is the key `b` inside the key `a`, and is headed `a_b`. A list of sentences is one cell.
pub(super) fn table(columns: &str, rows: impl Iterator<Item = serde_json::Result<Value>>) -> anyhow::Result<String> {
    let mut writer = csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer(Vec::new());
    writer.write_record(columns.split_whitespace().map(|column| column.replace('/', "_")))?;
    let pointers: Vec<_> = columns.split_whitespace().map(|column| format!("/{column}")).collect();
    for row in rows {
        let row = row?;
        writer.write_record(pointers.iter().map(|pointer| match row.pointer(pointer) {
            None | Some(Value::Null) => String::new(),
            Some(Value::String(text)) => defuse(text),
            Some(Value::Array(texts)) => defuse(&texts.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" ")),
            Some(other) => other.to_string(),
        }))?;
    }
    let text = String::from_utf8(writer.into_inner()?)?;
    // Without the mark, Excel reads UTF-8 as Windows-1252.
    Ok(if text.is_ascii() { text } else { format!("\u{feff}{text}") })
}

/// Puts an apostrophe before whatever could start a formula, also where a spreadsheet that splits at
/// semicolons or tabs would start a cell.
pub(crate) fn defuse(text: &str) -> String {
    let mut safe = String::new();
    let mut at_start = true;
    for character in text.chars() {
        if at_start && "=+-@＝＋－＠".contains(character) {
            safe.push('\'');
        }
        safe.push(character);
        at_start = ";\t\r\n".contains(character) || at_start && (character.is_whitespace() || character == '"');
    }
    safe
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn text_never_becomes_a_formula_and_numbers_stay_numbers() {
        let cells = [json!("=1+1"), json!(" @x"), json!("a;-b, \"c\""), json!("2026-03-01"), json!(-7), json!("Tür")];
        let text = table("a/b c", cells.into_iter().map(|cell| Ok(json!({ "a": { "b": cell } })))).unwrap();
        let expected = ["\u{feff}a_b,c", "'=1+1,", " '@x,", r#""a;'-b, ""c""","#, "2026-03-01,", "-7,", "Tür,"];
        assert_eq!(text.lines().collect::<Vec<_>>(), expected);
    }
}
