//! Reads the write-ahead log without SQLite, which drops a damaged frame and all after it in silence.
//!
//! The layout is that of <https://sqlite.org/fileformat2.html#the_write_ahead_log>.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::unix::fs::FileExt;

use super::pages::number;

const HEADER: usize = 32;
const FRAME_HEADER: usize = 24;
const INDEX_VERSION: u32 = 3_007_000;

/// Tells the frames of the log from those left over from before it was last started again.
type Salt = [u8; 8];
type Checksum = [u32; 2];

/// What the log's index, the `-shm` file, says that the log holds.
#[derive(Clone, Copy)]
pub(in crate::history) struct Index {
    salt: Salt,
    frames: u64,
    /// How many of the frames have been copied into the database.
    copied: u64,
    page_size: u64,
}

impl Index {
    pub(in crate::history) fn read(file: &File) -> Option<Self> {
        let mut bytes = [0; 100];
        file.read_exact_at(&mut bytes, 0).ok()?;
        let native = |at: usize| u32::from_ne_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
        let is_whole = native(0) == INDEX_VERSION
            && bytes[..48] == bytes[48..96]
            && checksum([0, 0], &bytes[..40], cfg!(target_endian = "big")) == [native(40), native(44)];
        is_whole.then(|| Self {
            salt: salt(&bytes, 32),
            frames: native(16).into(),
            copied: native(96).into(),
            page_size: u16::from_ne_bytes([bytes[14], bytes[15]]).into(),
        })
    }

    /// Whether a log of this many bytes lacks commits that are nowhere else.
    pub(in crate::history) fn is_cut_at(self, length: u64) -> bool {
        self.frames > self.copied && length < HEADER as u64 + self.frames * (FRAME_HEADER as u64 + self.page_size)
    }
}

/// The commits in a log.
#[derive(Default)]
pub(super) struct Log {
    /// Where the newest whole version of each page starts.
    pub pages: HashMap<u32, u64>,
    /// The pages whose newest version is damaged.
    pub outdated: HashSet<u32>,
    /// Whether commits are missing or damaged. The last one may be torn by a power cut, which is no damage.
    pub is_damaged: bool,
}

struct Frame {
    page: u32,
    is_commit: bool,
    salt: Salt,
    is_whole: bool,
    /// Of its page.
    offset: u64,
}

impl Log {
    pub(super) fn read(file: Option<&File>, index_file: Option<&File>, page_size: usize) -> Self {
        let index = index_file.and_then(Index::read);
        let mut header = [0; HEADER];
        let has_header = file.is_some_and(|file| file.read_exact_at(&mut header, 0).is_ok());
        let is_big_endian =
            if number(&header, 0) >> 1 == 0x377f_0682 >> 1 { header[3] & 1 == 1 } else { cfg!(target_endian = "big") };
        let header_is_whole =
            number(&header, 0) != 0 && checksum([0, 0], &header[..24], is_big_endian) == stored(&header, 24);
        let frames = file.map_or_else(Vec::new, |file| frames(file, stored(&header, 24), page_size, is_big_endian));
        let salt = match index {
            _ if header_is_whole => Some(salt(&header, 16)),
            Some(index) if index.frames > 0 => Some(index.salt),
            _ => frames.iter().find(|frame| frame.is_whole).map(|frame| frame.salt),
        };

        let is_current = |frame: &Frame| Some(frame.salt) == salt;
        let is_good = |frame: &Frame| frame.is_whole && is_current(frame);
        let unbroken = frames.iter().take_while(|frame| is_good(frame)).count();
        let commits_beyond = frames[unbroken..].iter().filter(|frame| frame.is_commit && is_current(frame)).count();
        // A gateway that is running may have started the log again meanwhile.
        let is_still = |index: &Index| index_file.and_then(Index::read).is_some_and(|now| now.salt == index.salt);
        let expected = index
            .filter(|index| index.frames > index.copied && is_still(index))
            .filter(|index| Some(index.salt) == salt)
            .map_or(0, |index| index.frames);
        let is_damaged = has_header && !header_is_whole || commits_beyond > 1 || (unbroken as u64) < expected;

        let trusted = if is_damaged { &frames[..] } else { &frames[..unbroken] };
        let committed = trusted.iter().rposition(|frame| frame.is_commit && is_good(frame)).map_or(0, |last| last + 1);
        let mut log = Self { is_damaged, ..Self::default() };
        for frame in trusted[..committed].iter().filter(|frame| is_current(frame)) {
            if frame.is_whole {
                log.pages.insert(frame.page, frame.offset);
                log.outdated.remove(&frame.page);
            } else {
                log.outdated.insert(frame.page);
            }
        }
        log
    }
}

/// Each frame is checked against the sum stored in the one before it, so a damaged frame spoils no later ones.
fn frames(file: &File, mut before: Checksum, page_size: usize, is_big_endian: bool) -> Vec<Frame> {
    let length = file.metadata().map_or(0, |metadata| metadata.len());
    let mut bytes = vec![0; FRAME_HEADER + page_size];
    let mut frames = Vec::new();
    let mut worked_out = before;
    for start in (HEADER as u64..length).step_by(bytes.len()) {
        if file.read_exact_at(&mut bytes, start).is_err() {
            bytes.fill(0);
        }
        let sum = |seed| checksum(checksum(seed, &bytes[..8], is_big_endian), &bytes[FRAME_HEADER..], is_big_endian);
        let own = stored(&bytes, 16);
        let from_stored = sum(before);
        // It may be only the stored sum of the frame before that is damaged.
        let is_whole = from_stored == own || sum(worked_out) == own;
        worked_out = from_stored;
        before = own;
        frames.push(Frame {
            page: number(&bytes, 0),
            is_commit: number(&bytes, 4) != 0,
            salt: salt(&bytes, 8),
            is_whole: is_whole && number(&bytes, 0) != 0,
            offset: start + FRAME_HEADER as u64,
        });
    }
    frames
}

fn salt(bytes: &[u8], at: usize) -> Salt {
    std::array::from_fn(|index| bytes[at + index])
}

fn stored(bytes: &[u8], at: usize) -> Checksum {
    [number(bytes, at), number(bytes, at + 4)]
}

fn checksum([mut first, mut second]: Checksum, bytes: &[u8], is_big_endian: bool) -> Checksum {
    let word = if is_big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
    for &[a, b, c, d, e, f, g, h] in bytes.as_chunks().0 {
        first = first.wrapping_add(word([a, b, c, d])).wrapping_add(second);
        second = second.wrapping_add(word([e, f, g, h])).wrapping_add(first);
    }
    [first, second]
}
