//! The pages of a database as of its last commit, read from the file and its log without SQLite.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::wal::Log;

/// SQLite's default, which the gateway never changes.
const USUAL_PAGE_SIZE: usize = 4096;

/// The big-endian number at a place; 0 beyond the end.
pub(super) fn number(bytes: &[u8], at: usize) -> u32 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_be_bytes(*word))
}

/// What the first 100 bytes of a database say.
#[derive(Clone, Copy)]
pub(in crate::history) struct Header {
    pub application_id: i32,
    pub version: usize,
    pub uses_log: bool,
    page_size: usize,
}

impl Header {
    pub(in crate::history) fn read(file: &File) -> Option<Self> {
        let mut bytes = [0; 100];
        file.read_exact_at(&mut bytes, 0).ok()?;
        Self::parse(&bytes)
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        let page_size = match number(bytes, 16) >> 16 {
            1 => 65_536,
            size => size as usize,
        };
        let is_header = bytes.starts_with(b"SQLite format 3\0")
            && page_size.is_power_of_two()
            && page_size >= 512
            && matches!(bytes.get(18..24), Some([1 | 2, 1 | 2, _, 64, 32, 32]));
        is_header.then(|| Self {
            application_id: number(bytes, 68).cast_signed(),
            version: number(bytes, 60) as usize,
            uses_log: bytes[18] == 2,
            page_size,
        })
    }
}

pub(in crate::history) struct Pages<'a> {
    database: Option<&'a File>,
    log_file: Option<&'a File>,
    log: Log,
    pub(super) size: usize,
}

impl<'a> Pages<'a> {
    /// Of a database, its log and the log's index, any of which may be missing.
    pub(in crate::history) fn new(database: Option<&'a File>, log: Option<&'a File>, index: Option<&File>) -> Self {
        let stated = database.and_then(Header::read).map(|header| header.page_size);
        // The second page is the root of a table, which bears out the size.
        let starts_a_tree = |size: &usize| {
            let mut kind = [0];
            let is_read = database.is_some_and(|file| file.read_exact_at(&mut kind, *size as u64).is_ok());
            is_read && matches!(kind, [2 | 5 | 10 | 13])
        };
        let size = stated.filter(starts_a_tree).or(Some(USUAL_PAGE_SIZE).filter(starts_a_tree)).or(stated);
        let size = size.unwrap_or(USUAL_PAGE_SIZE);
        Self { database, log_file: log, log: Log::read(log, index, size), size }
    }

    pub(in crate::history) fn header(&self) -> Option<Header> {
        Header::parse(&self.get(1)?)
    }

    pub(in crate::history) fn log_is_damaged(&self) -> bool {
        self.log.is_damaged
    }

    /// The numbers of all pages there are, in order.
    pub(super) fn numbers(&self) -> impl Iterator<Item = u32> + Clone + use<> {
        let length = self.database.and_then(|file| file.metadata().ok()).map_or(0, |metadata| metadata.len());
        let in_file = u32::try_from(length / self.size as u64).unwrap_or(u32::MAX);
        let mut only_in_log: Vec<_> = self.log.pages.keys().copied().filter(|page| *page > in_file).collect();
        only_in_log.sort_unstable();
        (1..=in_file).chain(only_in_log)
    }

    /// Pages count from 1.
    pub(super) fn get(&self, page: u32) -> Option<Vec<u8>> {
        self.last_whole(page).filter(|_| !self.is_outdated(page))
    }

    /// Whether the page's newest version is damaged.
    pub(super) fn is_outdated(&self, page: u32) -> bool {
        self.log.outdated.contains(&page)
    }

    pub(super) fn last_whole(&self, page: u32) -> Option<Vec<u8>> {
        let (file, offset) = match self.log.pages.get(&page) {
            Some(offset) => (self.log_file?, *offset),
            None => (self.database?, u64::from(page.checked_sub(1)?) * self.size as u64),
        };
        let mut bytes = vec![0; self.size];
        file.read_exact_at(&mut bytes, offset).ok()?;
        Some(bytes)
    }
}
