//! Keeps the fault standing after a rescue, also over a restart, until somebody has had the time to see it.

use std::fs::{self, File};
use std::io::{self, Read as _, Write as _};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::files::beside;

/// Of the gateway's running, since the clock may be wrong.
const STANDS_FOR: Duration = Duration::from_hours(24);
const LONGEST_TEXT: u64 = 4096;

pub(super) struct Notice {
    text: String,
    file: PathBuf,
    since: Instant,
}

fn file(history: &Path) -> PathBuf {
    beside(history, "-fault")
}

impl Notice {
    /// The one that an earlier run has left.
    pub(super) fn load(history: &Path) -> Option<Self> {
        let file = file(history);
        let mut bytes = Vec::new();
        File::open(&file).ok()?.take(LONGEST_TEXT).read_to_end(&mut bytes).ok()?;
        Some(Self { text: String::from_utf8_lossy(&bytes).trim().to_owned(), file, since: Instant::now() })
    }

    pub(super) fn post(history: &Path, text: String) -> io::Result<Self> {
        let file = file(history);
        let mut written = File::create(&file)?;
        writeln!(written, "{text}")?;
        written.sync_all()?;
        Ok(Self { text, file, since: Instant::now() })
    }

    /// `None` once it is over.
    pub(super) fn fault(&self) -> Option<String> {
        if self.since.elapsed() > STANDS_FOR {
            let _ = fs::remove_file(&self.file);
            return None;
        }
        self.file.exists().then(|| format!("{}. To clear this fault, delete {}", self.text, self.file.display()))
    }
}
