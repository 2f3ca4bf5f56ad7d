//! Makes a sound history out of what can still be read of a damaged one.
//!
//! SQLite gives up at the first damaged page, and at a damaged header reads nothing, so the pages are read here
//! (`wal`, `pages`, `node`, `tree`). Their rows go into a new file (`catalogue`, `shape`, `copy`), in which what is
//! left is then made to agree (`owners`, `gaps`, `memories`). The damaged file is only read.

mod catalogue;
mod copy;
mod gaps;
mod memories;
mod node;
mod owners;
mod pages;
mod shape;
mod tree;
mod wal;

use rusqlite::Connection;

pub(super) use self::catalogue::Catalogue;
pub(super) use self::owners::Names;
pub(super) use self::pages::{Header, Pages};
pub(super) use self::wal::Index;
use super::{file, schema, store};

/// How much is carried over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    /// What the machines need to start. That takes a moment, however large the file is.
    Memories,
    Everything,
}

/// Fills the empty database `db`.
pub(super) fn rescue(pages: &Pages, names: &Names, db: &mut Connection, extent: Extent) -> anyhow::Result<()> {
    let stated = pages.header().filter(|header| header.application_id == file::APPLICATION_ID);
    let version = stated.map(|header| header.version).filter(|version| (1..=file::VERSION).contains(version));
    let version = version.unwrap_or(file::VERSION);
    db.set_prepared_statement_cache_capacity(64);
    let db = db.transaction()?;
    file::migrate(&db, 0, version)?;
    let mut holes = copy::copy(pages, &db, extent)?;
    for table in schema::tables(&db)? {
        gaps::drop_rows(&db, &table.name, &table.impossible(), &mut holes)?;
    }
    file::migrate(&db, version, file::VERSION)?;
    if pages.log_is_damaged() {
        // Which pages the lost frames held is not known. These are the ones that each commit writes.
        for table in ["new_counts", "new_samples"] {
            holes.entry(table.to_owned()).or_default();
        }
    }

    owners::mend(&db, names)?;
    let filed = gaps::mend_marks(&db)?;
    store::file_new_rows(&db)?;
    gaps::drop_overlaps(&db, &mut holes)?;
    memories::mend(&db, &holes)?;
    // The machines' times go by the states as they were.
    if extent == Extent::Everything {
        gaps::mend(&db, &holes, filed)?;
    }
    Ok(db.commit()?)
}
