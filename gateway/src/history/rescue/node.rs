//! Takes one page of a table or index apart, trusting none of its bytes.
//!
//! The layout is that of <https://sqlite.org/fileformat2.html#b_tree_pages>.

use rusqlite::types::Value;

use super::pages::{Pages, number};

/// No row of the history comes near this many bytes.
const LONGEST_ROW: usize = 16 << 20;

pub(super) struct Record {
    /// Only in a table that has them.
    pub rowid: Option<i64>,
    pub values: Vec<Value>,
    /// It is from an earlier version of its page, so it may have changed and had others added beside it.
    pub is_outdated: bool,
}

/// What a page holds, in the order of the keys.
pub(super) enum Entry {
    Child(u32),
    Record(Record),
    Damaged,
}

pub(super) struct Node {
    bytes: Vec<u8>,
    /// Where its header is.
    start: usize,
    pub has_rowids: bool,
    pub is_leaf: bool,
    is_outdated: bool,
}

impl Node {
    pub(super) fn read(pages: &Pages, page: u32) -> Option<Self> {
        let bytes = pages.last_whole(page)?;
        let start = if page == 1 { 100 } else { 0 };
        let (has_rowids, is_leaf) = match bytes[start] {
            2 => (false, false),
            5 => (true, false),
            10 => (false, true),
            13 => (true, true),
            _ => return None,
        };
        let is_outdated = pages.is_outdated(page);
        // The past stays true, but an old memory would have counts added twice.
        if is_outdated && has_rowids {
            return None;
        }
        let node = Self { bytes, start, has_rowids, is_leaf, is_outdated };
        // A page without cells has no content either.
        let is_bare = node.short(start + 5) == node.bytes.len() % 65_536;
        (node.content() <= node.bytes.len() && (node.short(start + 3) > 0 || is_bare)).then_some(node)
    }

    fn short(&self, at: usize) -> usize {
        usize::from(u16::from_be_bytes([self.bytes[at], self.bytes[at + 1]]))
    }

    fn pointers(&self) -> usize {
        self.start + if self.is_leaf { 8 } else { 12 }
    }

    /// The first place where a cell can be.
    fn content(&self) -> usize {
        self.pointers() + 2 * self.short(self.start + 3)
    }

    fn cells(&self) -> impl Iterator<Item = usize> {
        (self.pointers()..self.content()).step_by(2).map(|at| self.short(at))
    }

    pub(super) fn children(&self) -> Vec<u32> {
        if self.is_leaf {
            return Vec::new();
        }
        self.cells().chain([self.start + 8]).map(|cell| number(&self.bytes, cell)).collect()
    }

    /// A record that `fits` refuses is damaged.
    pub(super) fn entries(&self, pages: &Pages, fits: impl Fn(&Record) -> bool) -> Vec<Entry> {
        let mut children = self.children().into_iter().map(Entry::Child);
        if self.has_rowids && !self.is_leaf {
            return children.collect();
        }
        let read = |cell| (cell, self.record(pages, cell).filter(|(record, _)| fits(record)));
        let cells: Vec<_> = self.cells().map(read).collect();
        let damaged: Vec<_> = cells.iter().filter(|(_, read)| read.is_none()).map(|(cell, _)| *cell).collect();
        let mut entries = Vec::from_iter(self.is_outdated.then_some(Entry::Damaged));
        for (_, read) in cells {
            entries.extend(children.next());
            // Damage that has hit the start of a cell may have begun in the values of the one before it.
            let whole = read.filter(|(record, end)| !damaged.contains(end) || ends_in_json(record));
            entries.push(whole.map_or(Entry::Damaged, |(record, _)| Entry::Record(record)));
        }
        entries.extend(children);
        entries
    }

    /// Also returns where the cell ends.
    fn record(&self, pages: &Pages, cell: usize) -> Option<(Record, usize)> {
        let start = if self.is_leaf { cell } else { cell + 4 };
        let mut rest = self.bytes.get(start..).filter(|_| cell >= self.content())?;
        let length = usize::try_from(varint(&mut rest)?).ok().filter(|length| *length <= LONGEST_ROW)?;
        let rowid = if self.has_rowids { Some(varint(&mut rest)?) } else { None };
        let mut payload = rest.split_off(..self.local_length(length))?.to_vec();
        let mut next = if payload.len() < length { number(rest.split_off(..4)?, 0) } else { 0 };
        while payload.len() < length {
            let overflow = pages.get(next)?;
            next = number(&overflow, 0);
            payload.extend(overflow[4..].iter().take(length - payload.len()));
        }
        Some((
            Record { rowid, values: values(&payload)?, is_outdated: self.is_outdated },
            self.bytes.len() - rest.len(),
        ))
    }

    /// How much of a record is on the page itself.
    fn local_length(&self, length: usize) -> usize {
        let size = self.bytes.len();
        let most = if self.has_rowids { size - 35 } else { (size - 12) * 64 / 255 - 23 };
        if length <= most {
            return length;
        }
        let least = (size - 12) * 32 / 255 - 23;
        let filling = least + (length - least) % (size - 4);
        if filling <= most { filling } else { least }
    }
}

pub(super) fn is_json(text: &str) -> bool {
    text.starts_with(['{', '[']) && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok()
}

/// Which shows that its end is whole.
fn ends_in_json(record: &Record) -> bool {
    matches!(record.values.last(), Some(Value::Text(text)) if is_json(text))
}

fn varint(bytes: &mut &[u8]) -> Option<i64> {
    let mut value = 0;
    for _ in 0..8 {
        let byte = *bytes.split_off_first()?;
        value = value << 7 | i64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(value);
        }
    }
    Some(value << 8 | i64::from(*bytes.split_off_first()?))
}

fn values(payload: &[u8]) -> Option<Vec<Value>> {
    let mut rest = payload;
    let header = usize::try_from(varint(&mut rest)?).ok()?;
    let mut types = payload.get(payload.len() - rest.len()..header)?;
    let mut body = &payload[header..];
    let mut values = Vec::new();
    while !types.is_empty() {
        values.push(value(usize::try_from(varint(&mut types)?).ok()?, &mut body)?);
    }
    body.is_empty().then_some(values)
}

fn value(serial_type: usize, body: &mut &[u8]) -> Option<Value> {
    Some(match serial_type {
        0 => Value::Null,
        1..=6 => {
            let bytes = body.split_off(..[1, 2, 3, 4, 6, 8][serial_type - 1])?;
            let first = i64::from(bytes[0].cast_signed());
            Value::Integer(bytes[1..].iter().fold(first, |value, byte| value << 8 | i64::from(*byte)))
        }
        7 => Value::Real(f64::from_be_bytes(body.split_off(..8)?.try_into().ok()?)),
        8 => Value::Integer(0),
        9 => Value::Integer(1),
        10 | 11 => return None,
        _ => {
            let bytes = body.split_off(..(serial_type - 12) / 2)?.to_vec();
            if serial_type.is_multiple_of(2) { Value::Blob(bytes) } else { Value::Text(String::from_utf8(bytes).ok()?) }
        }
    })
}
