//! Text files as people really save them.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The size of the largest file that is read.
pub(crate) const MAX_BYTES: usize = 16 << 20;

/// Why a file cannot be read as text.
#[derive(Debug, thiserror::Error)]
#[error("{}{cause}", file.as_ref().map(|file| format!("{}: ", file.display())).unwrap_or_default())]
pub struct Error {
    file: Option<PathBuf>,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is larger than the limit of 16 MiB")]
    TooLarge,
    #[error("line {line}: not valid {encoding}; the file is damaged or mixes encodings")]
    Damaged { line: usize, encoding: &'static str },
    #[error("line {line}: holds a zero byte, so this is not text in UTF-8, UTF-16 or Windows-1252")]
    Binary { line: usize },
}

impl From<Cause> for Error {
    fn from(cause: Cause) -> Self {
        Self { file: None, cause }
    }
}

/// Reads and [decodes](decode) a file of at most 16 MiB.
pub fn read(path: &Path) -> Result<String, Error> {
    read_noting_code_page(path).map(|(text, _)| text)
}

/// Like [`read`], and also gives the first line that is not in UTF-8 or UTF-16, so that its code page was assumed.
pub fn read_noting_code_page(path: &Path) -> Result<(String, Option<usize>), Error> {
    let read = read_bytes(path).and_then(|bytes| Ok((decode(&bytes)?, code_page_line(&bytes))));
    read.map_err(|error| Error { file: Some(path.to_owned()), ..error })
}

fn code_page_line(bytes: &[u8]) -> Option<usize> {
    if Encoding::for_bom(bytes).is_some() || [UTF_16LE, UTF_16BE].contains(&detect(bytes)) {
        return None;
    }
    let valid = &bytes[..str::from_utf8(bytes).err()?.valid_up_to()];
    Some(unify_line_ends(&String::from_utf8_lossy(valid)).matches('\n').count() + 1)
}

fn unify_line_ends(text: &str) -> String {
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

pub(crate) fn read_bytes(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    // A pipe has no size to ask for, so the limit is on what is read.
    File::open(path).and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)).map_err(Cause::Io)?;
    if bytes.len() > MAX_BYTES { Err(Cause::TooLarge.into()) } else { Ok(bytes) }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark. Anything else is read in the code page that an XML
/// declaration names, or else in Windows-1252. Every kind of line end becomes `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (detect(bytes), 0));
    let (text, damaged) = if encoding == UTF_8 && mark == 0 {
        (
            bytes
                .utf8_chunks()
                .flat_map(|chunk| [chunk.valid().into(), WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0])
                .collect::<String>()
                .into(),
            false,
        )
    } else {
        encoding.decode_without_bom_handling(&bytes[mark..])
    };
    // Tools that convert a file leave a second mark; PLC memory cards and DOS tools pad its end.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\0', '\x1a']);
    let text = unify_line_ends(text);
    let line_of = |wanted: char| text.find(wanted).map(|at| text[..at].matches('\n').count() + 1);
    if let Some(line) = line_of('\0') {
        return Err(Cause::Binary { line }.into());
    }
    if damaged {
        let line = line_of(char::REPLACEMENT_CHARACTER).unwrap_or(1);
        return Err(Cause::Damaged { line, encoding: encoding.name() }.into());
    }
    Ok(text)
}

/// The bytes count for more than a declaration, which editors leave as it is when they save in another encoding.
fn detect(bytes: &[u8]) -> &'static Encoding {
    let head = &bytes[..bytes.len().min(256)];
    let mostly = |unit: fn(&[u8]) -> bool| head.chunks_exact(2).filter(|pair| unit(pair)).count() * 8 > head.len();
    if mostly(|pair| pair[0] != 0 && pair[1] == 0) {
        UTF_16LE
    } else if mostly(|pair| pair[0] == 0 && pair[1] != 0) {
        UTF_16BE
    } else if is_mostly_utf8(bytes) {
        UTF_8
    } else {
        declared_code_page(head).unwrap_or(WINDOWS_1252)
    }
}

/// A UTF-8 file that an older editor has touched has a few stray bytes, which must not garble the rest.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let mut letters = 0;
    let mut strays = 0;
    for chunk in bytes.utf8_chunks() {
        letters += chunk.valid().chars().filter(|letter| !letter.is_ascii()).count();
        strays += chunk.invalid().len();
    }
    letters >= strays
}

/// The first line that suggests a code page other than the Windows-1252 that was assumed: western words never have
/// five accented letters in a row.
pub(crate) fn foreign_line(bytes: &[u8]) -> Option<usize> {
    let is_assumed = Encoding::for_bom(bytes).is_none() && detect(bytes) == WINDOWS_1252;
    let is_foreign =
        |line: &[u8]| line.split(u8::is_ascii).any(|run| run.len() >= 5 && run.iter().any(|it| *it != run[0]));
    is_assumed.then(|| bytes.split(|byte| *byte == b'\n').position(is_foreign))?.map(|index| index + 1)
}

fn declared_code_page(head: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(head);
    let (declaration, _) = head.trim_start().strip_prefix("<?xml")?.split_once("?>")?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    Encoding::for_label(label.as_bytes()).filter(|encoding| encoding.output_encoding() != UTF_8)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "name = \"Füller\"\nunit = \"°C €\"\n";

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let marked = format!("\u{feff}{TEXT}");
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for bytes in [
            TEXT.into(),
            marked.clone().into(),
            format!("\u{feff}{marked}\0\0").into(),
            TEXT.replace('\n', "\r\n").into(),
            TEXT.replace('\n', "\r").into(),
            utf16(TEXT, u16::to_le_bytes),
            utf16(TEXT, u16::to_be_bytes),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            WINDOWS_1252.encode(TEXT).0.into(),
            [b"name = \"F\xfcller\"\n", "unit = \"°C €\"\n".as_bytes()].concat(),
        ] {
            assert_eq!(decode(&bytes).unwrap(), TEXT, "{bytes:x?}");
        }
    }

    #[test]
    fn a_declared_code_page_is_used_unless_the_bytes_contradict_it() {
        assert!(decode(b"<?xml version='1.0' encoding='ISO-8859-2'?>\xb3").unwrap().ends_with('ł'));
        assert!(decode(b"<?xml version='1.0' encoding='UTF-8'?>\xfc").unwrap().ends_with('ü'));
        assert!(decode("<?xml version='1.0' encoding='ISO-8859-1'?>ü".as_bytes()).unwrap().ends_with(">ü"));
    }

    #[test]
    fn the_first_line_in_a_code_page_is_found() {
        assert_eq!(code_page_line(b"a\r\nb\rPlni\xe8ka\n\xfc"), Some(3));
        assert_eq!(code_page_line(TEXT.as_bytes()), None);
        assert_eq!(code_page_line(&TEXT.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), None);
    }

    #[test]
    fn damaged_and_binary_files_are_refused_with_the_line() {
        assert!(decode(b"\xef\xbb\xbfa\nb\xfc").unwrap_err().to_string().starts_with("line 2: not valid UTF-8"));
        assert!(decode(b"\x7fELF\x02\x01\x01\0\0\0\0\0\x03\x01").unwrap_err().to_string().contains("not text"));
    }

    #[test]
    fn an_endless_file_is_refused_by_name() {
        let error = read(Path::new("/dev/zero")).unwrap_err();
        assert_eq!(error.to_string(), "/dev/zero: is larger than the limit of 16 MiB");
    }
}
