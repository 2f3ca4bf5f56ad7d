//! Sets the old files aside and puts a rescued one in their place, in steps that can be cut off anywhere.
//!
//! The rescued file is built under a name of its own. Once it is whole and on the disk it is renamed, and that name
//! says where the old files go. A start that finds such a name finishes the swap.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::files::{INDEX, LOG, beside, folder};

/// How the names of files that were set aside start. Unlike `history.sqlite*`, a restore leaves them alone.
pub(in crate::history) const ASIDE: &str = "history-old-";
const READY: &str = ".successor";
const JOURNAL: &str = "-journal";

fn names(path: &Path) -> io::Result<Vec<String>> {
    fs::read_dir(folder(path))?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
}

pub(super) fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

/// Makes the renames in the folder of `path` outlast a power cut.
pub(in crate::history) fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(folder(path))?.sync_all()
}

/// Where the rescued file is built.
pub(super) fn draft(path: &Path) -> PathBuf {
    beside(path, "-rescue")
}

/// A name for the old file that nothing has yet. It is a number, since the clock may be wrong.
pub(super) fn free_name(path: &Path) -> io::Result<PathBuf> {
    let number = |name: &String| name.strip_prefix(ASIDE)?.split('.').next()?.parse::<u32>().ok();
    let last = names(path)?.iter().filter_map(number).max().unwrap_or(0);
    Ok(path.with_file_name(format!("{ASIDE}{}.sqlite", u64::from(last) + 1)))
}

/// From here on the swap will be finished, if need be by the next start.
pub(super) fn commit(path: &Path, aside: &Path) -> io::Result<()> {
    File::open(draft(path))?.sync_all()?;
    fs::rename(draft(path), beside(aside, READY))?;
    sync_folder(path)
}

/// Does nothing unless a swap has been committed.
pub(super) fn finish(path: &Path) -> io::Result<()> {
    let names = names(path)?;
    let Some(name) = names.iter().filter(|name| name.starts_with(ASIDE)).find_map(|name| name.strip_suffix(READY))
    else {
        return Ok(());
    };
    let mut aside = path.with_file_name(name);
    let ready = beside(&aside, READY);
    let is_there = |path: &Path, ending| beside(path, ending).symlink_metadata().is_ok();
    let present: Vec<_> = [LOG, JOURNAL, ""].into_iter().filter(|ending| is_there(path, ending)).collect();
    if present.iter().any(|ending| is_there(&aside, ending)) {
        aside = free_name(path)?;
    }
    for ending in present {
        fs::rename(beside(path, ending), beside(&aside, ending))?;
    }
    remove(&beside(path, INDEX))?;
    sync_folder(path)?;
    fs::rename(ready, path)?;
    sync_folder(path)
}
