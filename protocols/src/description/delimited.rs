//! Tag lists as CSV, with whichever separator the spreadsheet's language uses.

use std::cmp::Reverse;

use super::draft::Draft;
use super::header::{Header, is_certain};
use super::outcome::{Error, Loaded, Place};
use super::table::{Cells, Table, is_row};
use super::vocabulary::{Layout, Vocabulary};

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How far down the header is looked for.
const MAX_TITLE_ROWS: usize = 1000;
const MAX_LINE: usize = 64 << 10;

pub(super) fn parse(text: &str, layout: &Layout) -> Result<Loaded, Error> {
    if let Some(index) = text.lines().position(|line| line.len() > MAX_LINE) {
        return Err(Place::line(index + 1).note("longer than the limit of 64 KiB for a line of CSV").into());
    }
    let vocabulary = Vocabulary::new(layout);
    let separator = separator(text, &vocabulary);

    let mut draft = Draft::default();
    let mut table = Table::new(&vocabulary, &mut draft, "");
    for (index, (line, cells)) in rows(text, separator).enumerate() {
        if cells.iter().any(|(_, cell)| cell.lines().skip(1).any(|inner| is_row(&vocabulary, inner))) {
            return Err(Place::line(line)
                .note("a quotation mark is not closed, and swallows the rows after it")
                .into());
        }
        table.add_row(Place::line(line), cells)?;
        if index >= MAX_TITLE_ROWS && !table.may_have_header() {
            break;
        }
    }
    table.finish()?;
    draft.finish(&vocabulary)
}

/// Counting separators would be misled by a title or by commas in the texts. The right one yields a header, or else
/// the row that is most like one.
fn separator(text: &str, vocabulary: &Vocabulary) -> u8 {
    let top = |separator| rows(text, separator).take(MAX_TITLE_ROWS);
    let header_line = |separator| Some((top(separator).find(|(_, cells)| is_certain(vocabulary, cells))?.0, separator));
    if let Some((_, separator)) = SEPARATORS.into_iter().filter_map(header_line).min_by_key(|(line, _)| *line) {
        return separator;
    }
    let likeness = |separator: &u8| {
        let best = top(*separator).map(|(line, cells)| (Header::read(vocabulary, &cells).score(), Reverse(line))).max();
        Reverse(best)
    };
    SEPARATORS.into_iter().min_by_key(likeness).unwrap_or(b',')
}

/// Each row with the line on which it starts.
fn rows(text: &str, separator: u8) -> impl Iterator<Item = (usize, Cells)> {
    let mut builder = csv::ReaderBuilder::new();
    let reader = builder.has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes());
    // Reading valid UTF-8 from memory, with rows of any length, cannot fail.
    reader.into_records().flatten().map(move |row| {
        // The reader's position is that of the empty lines before a row.
        let line = row.position().map_or(1, |at| {
            let empty = text.as_bytes()[at.byte() as usize..].iter().take_while(|byte| **byte == b'\n');
            at.line() as usize + empty.count()
        });
        let cells = row.iter().enumerate().filter(|(_, cell)| !cell.is_empty());
        (line, cells.map(|(column, cell)| (column, unquote(cell).to_owned())).collect())
    })
}

/// After a separator and a space, the reader leaves the quotation marks on.
fn unquote(cell: &str) -> &str {
    let quoted = cell.strip_prefix(' ').and_then(|cell| cell.trim().strip_prefix('"')?.strip_suffix('"'));
    quoted.unwrap_or(cell)
}
