//! The files of a history, held open so that they can be watched, and still be read once they are removed.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::history::rescue::{Header, Index, Pages};

pub(in crate::history) const LOG: &str = "-wal";
pub(in crate::history) const INDEX: &str = "-shm";

/// The file whose name is that of `path` with an ending added.
pub(in crate::history) fn beside(path: &Path, ending: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ending);
    name.into()
}

pub(in crate::history) fn folder(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

pub(in crate::history) fn is_same(one: &Metadata, other: &Metadata) -> bool {
    (one.dev(), one.ino()) == (other.dev(), other.ino())
}

/// Whether `path` leads to this open file.
pub(super) fn is_at(file: &File, path: &Path) -> bool {
    match (file.metadata(), fs::metadata(path)) {
        (Ok(held), Ok(found)) => is_same(&held, &found),
        (_, Err(error)) => !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory),
        (Err(_), _) => true,
    }
}

/// Closing a file ends all locks that the process has on it, SQLite's too. So drop this only while no connection
/// to the file is in use.
pub(in crate::history) struct Files {
    path: PathBuf,
    database: Option<File>,
    log: Option<File>,
    index: Option<File>,
    /// The greatest lengths seen. Neither file ever shrinks by itself.
    database_length: AtomicU64,
    index_length: AtomicU64,
}

fn length(file: Option<&File>) -> u64 {
    file.and_then(|file| file.metadata().ok()).map_or(0, |metadata| metadata.len())
}

impl Files {
    pub(in crate::history) fn open(path: &Path) -> io::Result<Self> {
        let open = |ending| match File::open(beside(path, ending)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        };
        let database = open("")?;
        if database.as_ref().is_some_and(|file| file.metadata().is_ok_and(|metadata| metadata.is_dir())) {
            return Err(ErrorKind::IsADirectory.into());
        }
        let writable_index = File::options().read(true).write(true).open(beside(path, INDEX));
        let index = writable_index.map(Some).or_else(|_| open(INDEX))?;
        Ok(Self {
            path: path.to_owned(),
            database_length: length(database.as_ref()).into(),
            index_length: length(index.as_ref()).into(),
            database,
            log: open(LOG)?,
            index,
        })
    }

    /// Whether there is no history yet.
    pub(in crate::history) fn are_absent(&self) -> bool {
        self.database.is_none() && length(self.log.as_ref()) == 0
    }

    pub(super) fn bytes(&self) -> u64 {
        length(self.database.as_ref()) + length(self.log.as_ref())
    }

    pub(in crate::history) fn pages(&self) -> Pages<'_> {
        Pages::new(self.database.as_ref(), self.log.as_ref(), self.index.as_ref())
    }

    /// The pages of files that were in use. Another database that was copied over the file does not go with the log.
    pub(super) fn own_pages(&self) -> Pages<'_> {
        let database = self.database.as_ref().filter(|file| Header::read(file).is_none_or(|header| header.uses_log));
        Pages::new(database, self.log.as_ref(), self.index.as_ref())
    }

    /// What has been done to files that are in use, if anything. To be asked before SQLite touches them.
    pub(super) fn mishap(&self) -> Option<String> {
        let has_shrunk = |file: &Option<File>, greatest: &AtomicU64| {
            let before = greatest.load(Ordering::Relaxed);
            let now = length(file.as_ref());
            greatest.fetch_max(now, Ordering::Relaxed);
            now < before
        };
        let index_was_cut = has_shrunk(&self.index, &self.index_length);
        if let Some(index) = self.index.as_ref().filter(|_| index_was_cut) {
            // SQLite has mapped it into memory, and reading beyond its end would kill the process.
            let _ = index.set_len(self.index_length.load(Ordering::Relaxed));
        }
        for (file, ending, name) in self.each() {
            if let Some(file) = file.filter(|file| !is_at(file, &beside(&self.path, ending))) {
                return Some(format!("{name} was {}", fate(file, &beside(&self.path, ending))));
            }
        }
        if has_shrunk(&self.database, &self.database_length) {
            return Some("it was emptied or cut short".to_owned());
        }
        if !self.database.as_ref().and_then(Header::read).is_some_and(|header| header.uses_log) {
            return Some("it was overwritten".to_owned());
        }
        let log_is_cut = || {
            let index = self.index.as_ref().and_then(Index::read);
            index.is_some_and(|index| index.is_cut_at(length(self.log.as_ref())))
        };
        // Twice, since the log may have been started again between the two readings.
        (index_was_cut || log_is_cut() && log_is_cut())
            .then(|| "its write-ahead log was emptied or cut short".to_owned())
    }

    fn each(&self) -> [(Option<&File>, &'static str, &'static str); 3] {
        [
            (self.database.as_ref(), "", "it"),
            (self.log.as_ref(), LOG, "its write-ahead log"),
            (self.index.as_ref(), INDEX, "the index of its write-ahead log"),
        ]
    }

    /// The log, if it has been taken from a database that is still in its place.
    pub(super) fn parted_log(&self) -> Option<&File> {
        let is_in_place = self.database.as_ref().is_some_and(|file| is_at(file, &self.path));
        self.log.as_ref().filter(|_| is_in_place && !beside(&self.path, LOG).exists())
    }
}

/// What has become of a file that is no longer at `path`.
fn fate(file: &File, path: &Path) -> String {
    let now = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd())).ok().filter(|now| is_at(file, now));
    match now {
        Some(now) => format!("moved to {}", now.display()),
        None if path.exists() => "replaced".to_owned(),
        None => "removed".to_owned(),
    }
}
