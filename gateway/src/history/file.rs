//! The database file: opening it, its version, and how times and states are spelt in it.

use std::collections::HashMap;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context as _, bail, ensure};
use packgate_mappings::report::{CountSpan, Interval, Micros, Period};
use packgate_mappings::{Activity, Counts, Program, WsMode, WsState};
use packgate_protocols::packml::{State, UnitMode};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, Row, TransactionBehavior};

use super::check::Damage;
pub(super) use crate::runtime::clock::{micros, system_time};

pub(super) const NAME: &str = "history.sqlite";
/// "PkGt", which tells our files from other SQLite files.
pub(super) const APPLICATION_ID: i32 = 0x506b_4774;
/// The one at index N leads from version N to the next.
const MIGRATIONS: [&str; 2] = [include_str!("migrations/1.sql"), include_str!("migrations/2.sql")];
/// The format that is written.
pub(super) const VERSION: usize = MIGRATIONS.len();
pub(super) const FOREIGN: &str = "it is another program's database";

pub(super) fn duration(length: Micros) -> Duration {
    Duration::from_micros(length.try_into().unwrap_or(0))
}

/// Of a length from the configuration, which is at most a century.
pub(super) fn length(duration: Duration) -> Micros {
    duration.as_micros() as Micros
}

/// The start of the step of this size that `time` is in.
pub(super) fn floor(time: Micros, size: Micros) -> Micros {
    time - time.rem_euclid(size)
}

/// Opens or creates the file, and brings it to the present version.
pub(super) fn open_to_write(path: &Path) -> anyhow::Result<Connection> {
    let mut connection = Connection::open(path)?;
    // Closing a file that has turned out to be damaged must leave it and its log as they are.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.busy_timeout(Duration::from_secs(1))?;
    connection.set_prepared_statement_cache_capacity(64);
    // Checked first, so that a file that is refused is left as it was.
    let version = version(&connection)?;
    // Totals are published once they are committed, so a commit has to outlast a power cut.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 8388608;
         PRAGMA temp_store = MEMORY",
    )?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    migrate(&transaction, version, VERSION)?;
    transaction.commit()?;
    Ok(connection)
}

pub(super) fn migrate(db: &Connection, from: usize, to: usize) -> rusqlite::Result<()> {
    for (reached, migration) in (1..).zip(MIGRATIONS).take(to).skip(from) {
        db.execute_batch(migration)?;
        db.pragma_update(None, "application_id", APPLICATION_ID)?;
        db.pragma_update(None, "user_version", reached)?;
    }
    Ok(())
}

/// SQLite deletes the log of an empty file, even when it only reads.
pub(super) fn ensure_not_empty(path: &Path) -> anyhow::Result<()> {
    ensure!(path.metadata()?.len() > 0, Damage("it is empty".to_owned()));
    Ok(())
}

/// Opens the file for one consistent view, whether or not a gateway is writing it.
pub(super) fn open_to_read(path: &Path) -> anyhow::Result<Connection> {
    let open = || {
        ensure!(path.try_exists()?, "it does not exist yet; the gateway makes it when it first runs");
        ensure_not_empty(path)?;
        let connection =
            Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
        connection.execute_batch("BEGIN")?;
        let version = version(&connection)?;
        ensure!(version > 0, "it is empty; the gateway fills it when it first runs");
        add_newer_tables(&connection, version)?;
        Ok(connection)
    };
    open().with_context(|| format!("cannot read the history {}", path.display()))
}

/// Later formats only add tables, so an older file can be read unchanged with those tables in memory.
fn add_newer_tables(connection: &Connection, version: usize) -> rusqlite::Result<()> {
    MIGRATIONS[version..].iter().try_for_each(|migration| connection.execute_batch(&as_temporary(migration)))
}

/// The same statements, making tables that only this connection has.
pub(super) fn as_temporary(sql: &str) -> String {
    sql.replace("CREATE TABLE", "CREATE TEMP TABLE")
}

/// Opens the file in a way that needs no room on the disk. `None` if nothing was ever stored in it.
pub(super) fn open_on_full_disk(path: &Path) -> anyhow::Result<Option<Connection>> {
    let connection = Connection::open(path)?;
    connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA temp_store = MEMORY")?;
    let version = version(&connection)?;
    if version > 0 {
        add_newer_tables(&connection, version)?;
    }
    Ok((version > 0).then_some(connection))
}

/// Whether an error is the disk's doing, and may pass by itself.
pub(super) fn may_pass(error: &anyhow::Error) -> bool {
    let code = error.downcast_ref::<rusqlite::Error>().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure | ErrorCode::DatabaseBusy))
}

fn version(connection: &Connection) -> anyhow::Result<usize> {
    let number = |sql| connection.query_row(sql, [], |row| row.get::<_, i64>(0));
    let version = number("PRAGMA user_version")? as usize;
    ensure_known(version)?;
    let blank = version == 0 && number("SELECT count(*) FROM sqlite_schema")? == 0;
    ensure!(blank || number("PRAGMA application_id")? == i64::from(APPLICATION_ID), FOREIGN);
    Ok(version)
}

pub(super) fn ensure_known(version: usize) -> anyhow::Result<()> {
    if version > VERSION {
        bail!(
            "it has the format {version}, from a newer packgate; this one reads up to {VERSION}. Upgrade, or move the file away"
        );
    }
    Ok(())
}

/// The columns that [`interval`] reads. An open interval lasts until the last commit.
pub(super) const INTERVAL: &str = "start_time, coalesce(end_time, (SELECT recorded FROM marks)), \
                            state, ws_state, unit_mode, ws_mode, program, blocked, starved, fault";

pub(super) fn interval(row: &Row) -> rusqlite::Result<Interval> {
    static WS_STATES: LazyLock<HashMap<u32, WsState>> =
        LazyLock::new(|| WsState::all().map(|state| (state.value(), state)).collect());
    let code = |column| row.get::<_, Option<u32>>(column);
    let activity = Activity {
        state: State::from_code(row.get(2)?).unwrap_or(State::Undefined),
        ws_state: code(3)?.and_then(|code| WS_STATES.get(&code).copied()),
        unit_mode: row.get::<_, Option<i32>>(4)?.and_then(UnitMode::from_code),
        ws_mode: code(5)?.and_then(|code| WsMode::ALL.into_iter().find(|mode| *mode as u32 == code)),
        program: code(6)?.and_then(|code| Program::ALL.into_iter().find(|program| *program as u32 == code)),
        blocked: row.get(7)?,
        starved: row.get(8)?,
    };
    Ok(Interval { period: Period::new(row.get(0)?, row.get(1)?), activity, fault: row.get(9)? })
}

/// The columns that [`span`] reads.
pub(super) const SPAN: &str = "start_time, end_time, processed, defective, good, design_speed, gap";

pub(super) fn span(row: &Row) -> rusqlite::Result<CountSpan> {
    let period = Period::new(row.get(0)?, row.get(1)?);
    Ok(CountSpan { period, counts: counts(row, 2)?, design_speed: row.get(5)?, gap: row.get(6)? })
}

/// Three columns from `first` on.
pub(super) fn counts(row: &Row, first: usize) -> rusqlite::Result<Counts> {
    Ok(Counts::from_each([row.get(first)?, row.get(first + 1)?, row.get(first + 2)?]))
}

/// Runs a statement that is prepared only once, and returns how many rows it changed.
pub(super) fn execute(connection: &Connection, sql: &str, params: impl rusqlite::Params) -> rusqlite::Result<usize> {
    connection.prepare_cached(sql)?.execute(params)
}

/// All rows of a query that is prepared only once.
pub(super) fn select<T>(
    connection: &Connection,
    sql: &str,
    params: impl rusqlite::Params,
    read: impl FnMut(&Row) -> rusqlite::Result<T>,
) -> rusqlite::Result<Vec<T>> {
    connection.prepare_cached(sql)?.query_map(params, read)?.collect()
}
