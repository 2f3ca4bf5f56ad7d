//! Takes a checked copy of the history, whether or not a gateway is writing it.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{self, Path, PathBuf};

use anyhow::{Context as _, bail, ensure};
use rusqlite::Connection;

use super::guard::{self, ASIDE, Files, INDEX, LOG, beside, is_same};
use super::rescue::Header;
use super::{check, file};

/// Returns the size of the copy. Whatever fails, what was at `target` stays as it was.
pub(super) fn backup(history: &Path, target: &Path) -> anyhow::Result<u64> {
    let unwritable = || format!("cannot write the backup {}", target.display());
    let target = resolve(target).with_context(unwritable)?;
    may_replace(history, &target).with_context(unwritable)?;
    let source = open_checked(history).map_err(|error| {
        let trouble = if check::is_damage(&error) { "is damaged" } else { "cannot be read" };
        error.context(format!("no backup was taken, since the history {} {trouble}", history.display()))
    })?;
    copy(&source, history, &target).with_context(unwritable)
}

/// Follows links, so that it is the file behind them that is judged and replaced.
fn resolve(target: &Path) -> anyhow::Result<PathBuf> {
    if target.symlink_metadata().is_ok() {
        return Ok(target.canonicalize()?);
    }
    let target = path::absolute(target)?;
    let (folder, name) = target.parent().zip(target.file_name()).context("it names no file")?;
    Ok(folder.canonicalize()?.join(name))
}

fn may_replace(history: &Path, target: &Path) -> anyhow::Result<()> {
    let is_one_file = |one: &Path, other: &Path| {
        fs::metadata(one).is_ok_and(|one| fs::metadata(other).is_ok_and(|other| is_same(&one, &other)))
    };
    let name = target.file_name().unwrap_or_default().to_string_lossy();
    let is_beside = is_one_file(guard::folder(history), guard::folder(target));
    let has_own_name = is_beside && (name == file::NAME || name.starts_with(&format!("{}-", file::NAME)));
    let is_own = ["", LOG, INDEX].iter().any(|ending| is_one_file(&beside(history, ending), target));
    ensure!(!has_own_name && !is_own, "that is the history itself");
    ensure!(!(is_beside && name.starts_with(ASIDE)), "that name is for a history that was set aside");
    let metadata = match fs::metadata(target) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        found => found?,
    };
    ensure!(metadata.is_file(), "it is not a file");
    let header = Header::read(&File::open(target)?);
    let is_backup = header.is_some_and(|header| header.application_id == file::APPLICATION_ID && !header.uses_log);
    let has_log = fs::metadata(beside(target, LOG)).is_ok_and(|log| log.len() > 0);
    if metadata.len() > 0 && !is_backup || has_log {
        bail!("a file that is no backup is there; move it away, or choose another name");
    }
    Ok(())
}

fn open_checked(history: &Path) -> anyhow::Result<Connection> {
    let look = || {
        let files = Files::open(history)?;
        ensure!(!files.are_absent(), "it does not exist yet; the gateway makes it when it first runs");
        check::outside(&files.pages())
    };
    // A gateway that commits meanwhile can make one look go wrong.
    look().or_else(|_| look()).or_else(|_| look())?;
    let db = check::open(history)?;
    check::everything(&db)?;
    Ok(db)
}

fn copy(source: &Connection, history: &Path, target: &Path) -> anyhow::Result<u64> {
    let draft = tempfile::Builder::new().prefix(".packgate-backup-").tempdir_in(guard::folder(target))?;
    let copy = draft.path().join(file::NAME);
    source.execute("VACUUM INTO CAST(? AS TEXT)", [copy.as_os_str().as_encoded_bytes()])?;
    File::open(&copy)?.sync_all()?;
    check::everything(&check::open(&copy)?).context("the copy has failed its check")?;
    let like = fs::metadata(target).or_else(|_| fs::metadata(history))?;
    fs::set_permissions(&copy, like.permissions())?;
    fs::rename(&copy, target)?;
    guard::sync_folder(target)?;
    Ok(fs::metadata(target)?.len())
}
