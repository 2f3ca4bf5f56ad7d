//! Machine descriptions: PDACONF.XML files, tag lists and PLC sources.
//!
//! The schema of PDACONF.XML is not public, so nothing here depends on one layout. Each format's reader turns elements
//! or rows into records of named fields, the vocabulary says what the names mean, and a draft makes one consistent
//! [`Description`] of them.

mod carried;
mod code_page;
mod delimited;
mod draft;
mod header;
mod hidden_rows;
mod kind;
mod model;
mod nameplate;
mod numbers;
mod outcome;
mod plc;
mod points;
mod record;
mod scope;
pub mod standard;
mod table;
#[cfg(test)]
mod tests;
mod title;
mod vocabulary;
mod workbook;
mod write;
mod xml;

use std::path::{Path, PathBuf};

pub use model::{Connection, DataPoint, Description, Identity, List, Texts};
pub use outcome::{Error, Loaded, Note, Place};
pub use vocabulary::Layout;
pub use write::to_xml;
pub use xml::parse_xml;

use crate::text;

/// Reads a description from an XML, CSV, xlsx or PLC source file, whose path may be written in another letter case.
pub fn load(path: &Path, layout: &Layout) -> Result<Loaded, Error> {
    let file = locate(path).unwrap_or_else(|| path.to_owned());
    match text::read_bytes(&file).map_err(Error::general).and_then(|bytes| parse(&bytes, layout)) {
        Ok(loaded) => Ok(Loaded { file: Some(file), ..loaded }),
        Err(error) => Err(Error { file: Some(file), ..error }),
    }
}

/// Reads a description in any format. The content tells which, since file names often mislead.
pub fn parse(bytes: &[u8], layout: &Layout) -> Result<Loaded, Error> {
    parse_by_format(bytes, layout).map_err(|error| kind::of(bytes).map_or(error, |kind| kind::refusal(&kind)))
}

fn parse_by_format(bytes: &[u8], layout: &Layout) -> Result<Loaded, Error> {
    if bytes.len() > text::MAX_BYTES {
        return Err(Error::general("is larger than the limit of 16 MiB"));
    }
    if bytes.starts_with(b"PK\x03\x04") {
        return workbook::parse(bytes, layout);
    }
    if bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(Error::general("is an old (.xls) or password-protected workbook; save it as plain xlsx or CSV"));
    }
    let text = text::decode(bytes).map_err(Error::general)?;
    let mut loaded = match text.trim_start().chars().next() {
        None => return Err(Error::general("is empty, so it has no data points")),
        Some('<') => parse_xml(&text, layout)?,
        Some(_) if plc::is_source(&text) => {
            // A tag list that was copied from a PLC may have the keywords too.
            plc::parse(&text, layout).or_else(|error| delimited::parse(&text, layout).map_err(|_| error))?
        }
        Some(_) => delimited::parse(&text, layout)?,
    };
    let garbled = "the file is read as Windows-1252, but this text seems to be in another code page; save it as UTF-8";
    let line = code_page::garbled_line(bytes, &text).or_else(|| text::foreign_line(bytes));
    loaded.warnings.extend(line.map(|line| Place::line(line).note(garbled)));
    Ok(loaded)
}

/// The path as it is on disk: memory cards and Windows shares do not keep letter case. Of two matches neither is taken.
fn locate(path: &Path) -> Option<PathBuf> {
    if path.as_os_str().is_empty() || path.exists() {
        return Some(path.to_owned());
    }
    let folder = locate(path.parent()?)?;
    let wanted = path.file_name()?.to_string_lossy().to_lowercase();
    let entries = Path::new(".").join(&folder).read_dir().ok()?.flatten().map(|entry| entry.file_name());
    let mut matches = entries.filter(|name| name.to_string_lossy().to_lowercase() == wanted);
    matches.next().filter(|_| matches.next().is_none()).map(|name| folder.join(name))
}
