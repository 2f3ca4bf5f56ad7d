//! Tells whether a history is damaged.

use std::path::Path;

use anyhow::{Context as _, ensure};
use packgate_engine::Memory;
use rusqlite::{Connection, ErrorCode, OpenFlags, ffi};

use super::file::{self, select};
use super::rescue::{Catalogue, Pages};
use super::{memory, schema};

/// A higher number in the header is no format, but damage.
const LAST_CONCEIVABLE_VERSION: usize = 1_000_000;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Damage(pub String);

fn damage(what: impl Into<String>) -> anyhow::Error {
    Damage(what.into()).into()
}

/// Whether an error comes from what is in the file, and so will not pass.
pub(super) fn is_damage(error: &anyhow::Error) -> bool {
    use rusqlite::Error as Sql;
    let in_sqlite = |error: &Sql| match error {
        Sql::SqliteFailure(failure, _) => {
            matches!(failure.code, ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)
                || failure.extended_code.get() == ffi::SQLITE_IOERR_READ
        }
        Sql::InvalidColumnType(..) | Sql::IntegralValueOutOfRange(..) | Sql::Utf8Error(..) => true,
        _ => false,
    };
    error
        .chain()
        .any(|it| it.is::<Damage>() || it.is::<serde_json::Error>() || it.downcast_ref().is_some_and(in_sqlite))
}

/// Lets any other error pass.
pub(super) fn only_damage(error: anyhow::Error) -> anyhow::Result<()> {
    if is_damage(&error) { Err(error) } else { Ok(()) }
}

/// Looks at the header and the log, before SQLite can change anything. A file of a newer format or of another
/// program gives an error that is no [`Damage`].
pub(super) fn outside(pages: &Pages) -> anyhow::Result<()> {
    let header = pages.header().ok_or_else(|| damage("it is not a database, or its header is damaged"))?;
    let catalogue = Catalogue::read(pages);
    let has_our_mark = header.application_id == file::APPLICATION_ID;
    let has_our_tables = ["marks", "machines", "memories"].iter().all(|table| catalogue.roots.contains_key(*table));
    let is_foreign = !has_our_mark && !has_our_tables && !catalogue.roots.is_empty();
    ensure!(!is_foreign, file::FOREIGN);
    if header.version <= LAST_CONCEIVABLE_VERSION && (has_our_mark || !has_our_tables && !catalogue.is_damaged) {
        file::ensure_known(header.version)?;
    }
    ensure!(!pages.log_is_damaged(), damage("commits in its write-ahead log are damaged or missing"));
    ensure!(!catalogue.roots.is_empty(), damage("it has lost its tables"));
    ensure!(has_our_mark && (1..=file::VERSION).contains(&header.version), damage("its header is damaged"));
    Ok(())
}

/// Opens a file of any format, and changes nothing in it.
pub(super) fn open(path: &Path) -> anyhow::Result<Connection> {
    file::ensure_not_empty(path)?;
    Ok(Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX)?)
}

/// Checks what a start needs: the schema, the marks and the memories. Returns the tables.
pub(super) fn essentials(db: &Connection) -> anyhow::Result<Vec<schema::Table>> {
    let db = db.unchecked_transaction()?;
    let number = |sql| db.query_row(sql, [], |row| row.get::<_, i64>(0));
    let version = number("PRAGMA user_version")? as usize;
    ensure!((1..=file::VERSION).contains(&version), damage("its header is damaged"));
    let model = schema::model(version)?;
    let roots = schema::roots(&db).map_err(|error| match error.sqlite_error_code() {
        // Such as "unsupported file format".
        Some(ErrorCode::Unknown) => damage(error.to_string()),
        _ => error.into(),
    })?;
    for (name, _) in schema::roots(&model)? {
        ensure!(roots.iter().any(|(found, _)| *found == name), damage(format!("`{name}` is missing")));
    }
    let found = schema::tables(&db)?;
    let tables = schema::tables(&model)?;
    for table in &tables {
        let is_whole = found.iter().any(|it| it.name == table.name && it.columns == table.columns);
        ensure!(is_whole, damage(format!("the columns of `{}` are damaged", table.name)));
    }
    let marks = select(&db, "SELECT recorded, filed, pruned FROM marks", [], |row| <(i64, i64, i64)>::try_from(row))?;
    ensure!(marks.len() == 1, damage("`marks` does not have its one row"));
    for (id, name) in select(&db, "SELECT id, name FROM machines", [], |row| <(i64, String)>::try_from(row))? {
        let loaded = if version == file::VERSION { memory::load(&db, id).map(drop) } else { older_memory(&db, id) };
        loaded.with_context(|| format!("machine {name:?}"))?;
    }
    Ok(tables)
}

fn older_memory(db: &Connection, machine: i64) -> anyhow::Result<()> {
    let texts = |sql| select(db, sql, [machine], |row| row.get::<_, String>(0));
    for json in texts("SELECT json FROM memories WHERE machine = ?")? {
        serde_json::from_str::<Memory>(&json).context("its row in `memories` is damaged")?;
    }
    for json in texts("SELECT rises FROM progress WHERE machine = ?")? {
        serde_json::from_str::<Vec<f64>>(&json).context("its row in `progress` is damaged")?;
    }
    Ok(())
}

/// Reads every page and every row. Each table has a transaction of its own, so that the log can be emptied between.
pub(super) fn everything(db: &Connection) -> anyhow::Result<()> {
    let structure = |table: &str| {
        let verdict: String = db.query_row(&format!("PRAGMA integrity_check('{table}')"), [], |row| row.get(0))?;
        let first_finding = verdict.lines().find(|line| !line.starts_with("***")).unwrap_or_default();
        ensure!(verdict == "ok", damage(format!("in `{table}`: {first_finding}")));
        Ok(())
    };
    let tables = essentials(db)?;
    // This takes in the list of free pages.
    structure("sqlite_schema")?;
    for table in tables {
        let name = &table.name;
        structure(name)?;
        let sql = format!(r#"SELECT EXISTS (SELECT * FROM "{name}" WHERE {})"#, table.impossible());
        ensure!(!db.query_row(&sql, [], |row| row.get::<_, bool>(0))?, damage(format!("a row of `{name}` is damaged")));
    }
    Ok(())
}
