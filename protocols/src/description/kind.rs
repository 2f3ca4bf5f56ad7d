//! Says what a file is that cannot be read as a description.

use std::io::Cursor;

use roxmltree::Node;

use super::outcome::{Error, quote, some_of};
use crate::text;

const PDF: &str = "a PDF document";
const WORD: &str = "a Word document";
const IMAGE: &str = "an image";
const ARCHIVE: &str = "an archive";
const WEB_PAGE: &str = "a web page (HTML)";

/// The bytes that a file has at an offset, and what it then is.
const SIGNATURES: [(usize, &[u8], &str); 22] = [
    (0, b"%PDF-", PDF),
    (0, b"{\\rtf", "a Word document (RTF)"),
    (0, b"\x89PNG", "an image (PNG)"),
    (0, b"\xff\xd8\xff", "an image (JPEG)"),
    (0, b"GIF87a", "an image (GIF)"),
    (0, b"GIF89a", "an image (GIF)"),
    (0, b"II*\0", "an image (TIFF)"),
    (0, b"MM\0*", "an image (TIFF)"),
    (8, b"WEBPVP8", IMAGE),
    (4, b"ftypheic", IMAGE),
    (0, b"\x1f\x8b", "an archive (gzip)"),
    (0, b"7z\xbc\xaf\x27\x1c", "an archive (7-Zip)"),
    (0, b"Rar!\x1a\x07", "an archive (RAR)"),
    (0, b"\xfd7zXZ\0", "an archive (xz)"),
    (4, b"1AY&SY", "an archive (bzip2)"),
    (257, b"ustar", "an archive (tar)"),
    (0, b"PK\x05\x06", "an archive (ZIP) that is empty"),
    (0, b"SQLite format 3\0", "an SQLite database"),
    (0, b"\x7fELF", "a program"),
    (0, b"MZ\x90\0", "a Windows program"),
    (0, b"\xd4\xc3\xb2\xa1", "a network capture"),
    (0, b"\n\r\r\n", "a network capture"),
];

/// The root elements of XML files that are made for something else.
const ROOTS: [(&str, &str); 14] = [
    ("UANodeSet", "an OPC UA NodeSet"),
    ("RSLogix5000Content", "a Rockwell Studio 5000 export (L5X)"),
    ("Tagtable", "a TIA Portal export in XML"),
    ("CAEXFile", "an AutomationML export"),
    ("Symbolconfiguration", "a CODESYS symbol configuration"),
    ("TcModuleClass", "a TwinCAT module description"),
    ("TcSmProject", "a TwinCAT project"),
    ("ISO15745Profile", "a fieldbus device description (GSDML)"),
    ("EtherCATInfo", "a fieldbus device description (ESI)"),
    ("IODevice", "an IO-Link device description (IODD)"),
    ("Workbook", "an Excel 2003 XML spreadsheet"),
    ("wordDocument", WORD),
    ("schema", "an XML schema"),
    ("svg", "an image (SVG)"),
];

pub(super) fn refusal(kind: &str) -> Error {
    let advice = if kind.starts_with(ARCHIVE) {
        "unpack it and name the file that describes the machine"
    } else if kind.contains("spreadsheet") {
        "save it as xlsx or CSV"
    } else if kind.starts_with("a TIA") {
        "in TIA Portal, use \"Generate source from blocks\" on the data block"
    } else {
        "packgate reads a PDACONF.XML, a tag list as CSV or xlsx, or the source of a PLC type or data block"
    };
    Error::general(format!("is {kind}, which cannot be read as a description; {advice}"))
}

/// What the file is, if it is known to be no description. XML is told by [`of_xml`].
pub(super) fn of(bytes: &[u8]) -> Option<String> {
    let has = |offset: usize, part: &[u8]| bytes.get(offset..).is_some_and(|rest| rest.starts_with(part));
    if let Some((.., kind)) = SIGNATURES.iter().find(|(offset, part, _)| has(*offset, part)) {
        Some((*kind).to_owned())
    } else if has(0, b"BM") && has(6, &[0; 4]) {
        Some("an image (BMP)".to_owned())
    } else if has(0, b"PK\x03\x04") {
        of_zip(bytes)
    } else if has(0, b"\xd0\xcf\x11\xe0") {
        of_compound_file(bytes).map(str::to_owned)
    } else {
        of_text(&text::decode(bytes).ok()?).map(str::to_owned)
    }
}

pub(super) fn of_xml(root: Node) -> Option<&'static str> {
    let name = root.tag_name().name();
    let has_child = |wanted: fn(&str) -> bool| root.children().any(|child| wanted(child.tag_name().name()));
    if name == "Document" && has_child(|name| name == "Engineering" || name.starts_with("SW.")) {
        Some("a TIA Portal export in XML")
    } else if name == "project" && has_child(|name| name == "fileHeader" || name == "types") {
        Some("a PLCopen XML export")
    } else {
        ROOTS.iter().find(|(root, _)| *root == name).map(|(_, kind)| *kind)
    }
}

fn of_zip(bytes: &[u8]) -> Option<String> {
    let archive = zip::ZipArchive::new(Cursor::new(bytes)).ok()?;
    let names = || archive.file_names().flatten();
    let has = |start: &str| names().any(|name| name.to_ascii_lowercase().starts_with(start));
    // OpenDocument puts its media type first, and does not pack it.
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(128)]);
    let kind = if has("xl/workbook.bin") {
        "a binary Excel spreadsheet (xlsb)"
    } else if has("xl/") {
        return None;
    } else if has("word/") {
        WORD
    } else if has("ppt/") {
        "a PowerPoint presentation"
    } else if head.contains("opendocument.spreadsheet") {
        "an OpenDocument spreadsheet (ods)"
    } else if has("mimetype") && has("content.xml") {
        "an OpenDocument file"
    } else {
        return Some(format!("{ARCHIVE} (ZIP) with {}", some_of(names().map(|name| quote(&name)))));
    };
    Some(kind.to_owned())
}

/// Old Office files have one format, and name their parts in UTF-16.
fn of_compound_file(bytes: &[u8]) -> Option<&'static str> {
    let has_part = |name: &str| {
        let name: Vec<u8> = name.encode_utf16().flat_map(u16::to_le_bytes).collect();
        bytes.windows(name.len()).any(|window| window == name)
    };
    let kinds = [("__substg1.0_", "an Outlook message"), ("WordDocument", WORD)];
    kinds.into_iter().find(|(part, _)| has_part(part)).map(|(_, kind)| kind)
}

fn of_text(text: &str) -> Option<&'static str> {
    let start: String = text.chars().filter(|c| !c.is_whitespace()).take(16).flat_map(char::to_lowercase).collect();
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| start.starts_with(prefix));
    let has_line =
        |prefixes: &[&str]| text.lines().any(|line| prefixes.iter().any(|it| line.trim_start().starts_with(it)));
    if starts(&["<!doctypehtml", "<html", "<table"]) {
        Some(WEB_PAGE)
    } else if starts(&["<"]) {
        None
    } else if starts(&["{\"", "[{"]) {
        Some("a JSON file")
    } else if has_line(&["[[machine]]", "[http]", "[opcua]", "[modbus]"]) {
        Some("a packgate configuration")
    } else if has_line(&["IE_VER :=", "END_CONTROLLER"]) {
        Some("a Rockwell Studio 5000 export (L5K)")
    } else if starts(&["versionhttps://g"]) {
        Some("a Git LFS pointer in place of the file")
    } else {
        None
    }
}
