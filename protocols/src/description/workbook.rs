//! Tag lists as xlsx workbooks.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, Cursor, Read};
use std::sync::Arc;

use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};

use super::draft::Draft;
use super::hidden_rows::{HiddenRows, Sheets};
use super::outcome::{Error, Loaded, Note, Place, quote};
use super::table::{Cells, Table};
use super::vocabulary::{Layout, Vocabulary, fold};
use crate::text;

const MAX_UNPACKED: u64 = 64 << 20;
const MAX_SHEETS: usize = 256;

pub(super) fn parse(bytes: &[u8], layout: &Layout) -> Result<Loaded, Error> {
    check_unpacked_size(bytes)?;
    let mut hidden = HiddenRows::default();
    let outcome = read_sheets(bytes, layout, &mut hidden);
    hidden.name_in(outcome)
}

fn read_sheets(bytes: &[u8], layout: &Layout, hidden: &mut HiddenRows) -> Result<Loaded, Error> {
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut sheets = workbook.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    if sheets.len() > MAX_SHEETS {
        return Err(Error::general(format!("has more than the limit of {MAX_SHEETS} sheets")));
    }
    if let Some(wanted) = &layout.sheet {
        let names: Vec<_> = sheets.iter().map(|sheet| quote(&sheet.name)).collect();
        sheets.retain(|sheet| fold(&sheet.name) == fold(wanted));
        if sheets.is_empty() {
            return Err(Error::general(format!("has no sheet {wanted:?}, only {}", names.join(", "))));
        }
    }

    let mut parts = Sheets::open(bytes).map_err(damaged)?;
    let vocabulary = Vocabulary::new(layout);
    let mut draft = Draft::default();
    // Cells can share one long text, so a small workbook may still hold more than fits in memory.
    let mut held = 0;
    let mut spend = |bytes: usize, place: Place| {
        held += bytes;
        if held > text::MAX_BYTES { Err(place.note("the cells hold more than the limit of 16 MiB")) } else { Ok(()) }
    };
    for sheet in sheets {
        let name = quote(&sheet.name);
        if sheet.visible != SheetVisible::Visible && layout.sheet.is_none() {
            draft.warnings.push(Note::general(format!("sheet {name} is skipped: it is hidden")));
            continue;
        }
        let hidden_lines = parts.hidden_lines(&sheet.name).map_err(damaged)?;
        let merged = workbook.merge_cells_by_sheet_name(&sheet.name).map_err(damaged)?;
        let last_rows: HashMap<_, _> = merged.iter().map(|area| (area.start, area.end.0)).collect();
        // By column, the text of a cell that is merged downwards, and the last row that it holds for.
        let mut carried = BTreeMap::<usize, (String, u32)>::new();
        let mut table = Table::new(&vocabulary, &mut draft, &sheet.name);
        let sheet_name = Arc::<str>::from(sheet.name.as_str());
        let place = |row: u32| Place { sheet: Some(sheet_name.clone()), line: row as usize + 1 };
        // Cell by cell: as a rectangle, two cells far apart would take gigabytes.
        let mut reader = workbook.worksheet_cells_reader(&sheet.name).map_err(damaged)?;
        let mut current = 0;
        let mut cells = Cells::new();
        loop {
            let cell = reader.next_cell().map_err(damaged)?;
            if cell.as_ref().is_none_or(|cell| cell.get_position().0 != current) && !cells.is_empty() {
                carried.retain(|_, (_, last_row)| *last_row >= current);
                let mut row: BTreeMap<_, _> =
                    carried.iter().map(|(column, (text, _))| (*column, text.clone())).collect();
                spend(row.values().map(|text| text.len() + 4).sum(), place(current))?;
                row.extend(cells.drain(..));
                if hidden_lines.contains(&place(current).line) {
                    hidden.add(place(current));
                }
                table.add_row(place(current), row.into_iter().collect())?;
            }
            let Some(cell) = cell else { break };
            let ((row, column), text) = (cell.get_position(), cell_text(cell.get_value()));
            current = row;
            if !text.is_empty() {
                spend(text.len() + 4, place(row))?;
                carried
                    .extend(last_rows.get(&(row, column)).map(|last_row| (column as usize, (text.clone(), *last_row))));
                cells.push((column as usize, text));
            }
        }
        if !table.finish()? {
            draft.skipped.push(Note::general(format!("sheet {name} has no header with number, name and type")));
        }
    }
    draft.finish(&vocabulary)
}

fn cell_text(cell: &DataRef) -> String {
    match cell {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => number.to_string(),
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => text.clone(),
        // The day count behind a date would pass for a tag number.
        DataRef::DateTime(_) => "(a date)".to_owned(),
        DataRef::Error(error) => format!("({error})"),
    }
}

/// Unpacks everything once, because the sizes that an archive states may be false.
fn check_unpacked_size(bytes: &[u8]) -> Result<(), Error> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let mut total = 0;
    for index in 0..archive.len() {
        let part = archive.by_index(index).map_err(damaged)?;
        total += match part.size() {
            stated if stated > MAX_UNPACKED => MAX_UNPACKED + 1,
            _ => io::copy(&mut part.take(MAX_UNPACKED + 1 - total), &mut io::sink()).map_err(damaged)?,
        };
        if total > MAX_UNPACKED {
            return Err(Error::general("unpacks to more than the limit of 64 MiB"));
        }
    }
    Ok(())
}

fn damaged(cause: impl std::fmt::Display) -> Error {
    Error::general(format!("is not a readable xlsx workbook: {cause}"))
}
