//! Turns what a rescued file has lost into time without data, so that the rest gives no wrong figure.

use packgate_mappings::report::{Micros, Period};
use rusqlite::Connection;

use super::copy::Holes;
use super::tree::Key;
use crate::history::file::{execute, select};
use crate::history::memory;
use crate::history::record::LONGEST_SPAN;

/// Returns when new rows were last filed. If that is not known, a time before it.
pub(super) fn mend_marks(db: &Connection) -> rusqlite::Result<Micros> {
    db.execute_batch(
        "DELETE FROM marks WHERE rowid > (SELECT min(rowid) FROM marks);
         INSERT INTO marks (recorded, filed, pruned) SELECT 0, 0, 0 WHERE NOT EXISTS (SELECT * FROM marks);
         UPDATE marks SET recorded = (SELECT coalesce(max(time), 0) FROM (
             SELECT max(coalesce(end_time, start_time)) AS time FROM states
             UNION ALL SELECT max(end_time) FROM counts UNION ALL SELECT max(end_time) FROM new_counts
             UNION ALL SELECT max(time) FROM memories UNION ALL SELECT max(time) FROM progress
         )) WHERE recorded = 0;
         UPDATE machines SET first_seen = (SELECT coalesce(min(time), (SELECT recorded FROM marks)) FROM (
             SELECT min(start_time) AS time FROM states WHERE machine = machines.id
             UNION ALL SELECT min(start_time) FROM counts WHERE machine = machines.id
         )) WHERE first_seen = 0",
    )?;
    db.query_row("SELECT iif(filed = 0, recorded - ?, filed) FROM marks", [LONGEST_SPAN], |row| row.get(0))
}

/// Deletes the rows of which an SQL condition holds, and notes the holes that this leaves.
pub(super) fn drop_rows(db: &Connection, table: &str, condition: &str, holes: &mut Holes) -> rusqlite::Result<()> {
    let mut keys = Vec::new();
    if ["states", "counts"].contains(&table) {
        let sql = format!("SELECT machine, start_time FROM {table} WHERE {condition}");
        keys = select(db, &sql, [], |row| Ok(Some((row.get(0)?, row.get(1)?))))?;
    }
    if db.execute(&format!(r#"DELETE FROM "{table}" WHERE {condition}"#), [])? > 0 {
        holes.entry(table.to_owned()).or_default().extend(keys);
    }
    Ok(())
}

/// An old version of a page may have been taken for the present one. Its rows would count twice.
pub(super) fn drop_overlaps(db: &Connection, holes: &mut Holes) -> rusqlite::Result<()> {
    if holes.is_empty() {
        return Ok(());
    }
    for table in ["states", "counts"] {
        let next = format!(
            "SELECT min(start_time) FROM {table} later WHERE machine = {table}.machine AND start_time > {table}.start_time"
        );
        drop_rows(db, table, &format!("coalesce(end_time, {}) > ({next})", Micros::MAX), holes)?;
    }
    Ok(())
}

/// New rows have been filed. `filed` is when that was last done before the damage.
pub(super) fn mend(db: &Connection, holes: &Holes, filed: Micros) -> anyhow::Result<()> {
    let unfiled = Period::new(filed - LONGEST_SPAN, Micros::MAX);
    let machines = select(db, "SELECT id FROM machines", [], |row| row.get::<_, i64>(0))?;

    let mut without_counts = lost_periods(db, "counts", holes, &machines)?;
    if holes.contains_key("new_counts") {
        for &machine in &machines {
            without_counts.extend(uncounted(db, machine, unfiled)?.into_iter().map(|period| (machine, period)));
        }
    }
    // A report spreads a span's items over the states that it finds, so with some lost they would seem made faster.
    for (machine, period) in lost_periods(db, "states", holes, &machines)? {
        let sql = "UPDATE counts SET gap = 1 WHERE machine = ?1 AND start_time < ?3 AND end_time > ?2
                   AND start_time >= ?2 - ?4 AND (processed != 0 OR defective != 0 OR good != 0)";
        execute(db, sql, [machine, period.start, period.end, 2 * LONGEST_SPAN])?;
    }
    // States without their counts would read as time in which nothing was made.
    for (machine, period) in without_counts {
        let has_counters = memory::load(db, machine)?.is_none_or(|memory| memory.production.each() != [None; 3]);
        if has_counters {
            cut_states(db, machine, period)?;
        }
    }
    Ok(end_samples(db, holes, filed)?)
}

/// For each hole in `states` or `counts`, the time between the rows on either side, machine by machine.
fn lost_periods(db: &Connection, table: &str, holes: &Holes, machines: &[i64]) -> rusqlite::Result<Vec<(i64, Period)>> {
    let mut periods = Vec::new();
    for hole in holes.get(table).into_iter().flatten() {
        let (first, time) = hole.unwrap_or((i64::MIN, 0));
        let sql = format!(
            "SELECT coalesce(end_time, {}) FROM {table} WHERE machine = ? AND start_time <= ? ORDER BY start_time DESC LIMIT 1",
            Micros::MAX
        );
        let from = select(db, &sql, [first, time], |row| row.get(0))?.pop().unwrap_or(0);
        let sql = format!(
            "SELECT machine, start_time FROM {table} WHERE (machine, start_time) > (?, ?) ORDER BY 1, 2 LIMIT 1"
        );
        let next: Option<Key> = select(db, &sql, [first, time], |row| Ok((row.get(0)?, row.get(1)?)))?.pop();
        let (last, to) = next.unwrap_or((i64::MAX, 0));
        for &machine in machines.iter().filter(|machine| (first..=last).contains(machine)) {
            let start = if machine == first { from } else { 0 };
            let end = if machine == last { to } else { Micros::MAX };
            periods.push((machine, Period::new(start, end)));
        }
    }
    periods.retain(|(_, period)| !period.is_empty());
    Ok(periods)
}

/// The parts of a period for which a machine has no counts.
fn uncounted(db: &Connection, machine: i64, period: Period) -> rusqlite::Result<Vec<Period>> {
    let mut parts = Vec::new();
    let mut reached = period.start;
    let sql = "SELECT start_time, end_time FROM counts WHERE machine = ? AND end_time > ? ORDER BY start_time";
    select(db, sql, [machine, period.start], |row| {
        parts.extend(Some(Period::new(reached, row.get(0)?)).filter(|part| !part.is_empty()));
        reached = row.get(1)?;
        Ok(())
    })?;
    parts.push(Period::new(reached, period.end));
    Ok(parts)
}

fn cut_states(db: &Connection, machine: i64, Period { start, end }: Period) -> rusqlite::Result<()> {
    let last_before = |time: &str| {
        format!(
            "machine = ?1 AND start_time = (SELECT max(start_time) FROM states WHERE machine = ?1 AND start_time < {time})"
        )
    };
    let lasts_beyond = |time: &str| format!("coalesce(end_time, (SELECT recorded FROM marks)) > {time}");
    let names = select(db, "SELECT name FROM pragma_table_info('states')", [], |row| row.get::<_, String>(0))?;
    let moved: Vec<_> = names.iter().map(|name| if name == "start_time" { "?2" } else { name }).collect();
    let reaches_over = format!("{} AND {}", last_before("?2"), lasts_beyond("?2"));
    let keep_rest =
        format!("INSERT OR IGNORE INTO states SELECT {} FROM states WHERE {reaches_over}", moved.join(", "));
    execute(db, &keep_rest, [machine, end])?;
    execute(db, &format!("UPDATE states SET end_time = ?2 WHERE {reaches_over}"), [machine, start])?;
    execute(db, "DELETE FROM states WHERE machine = ? AND start_time >= ? AND start_time < ?", [machine, start, end])?;
    Ok(())
}

/// A recorded value holds until the next row, so it has to end where rows are lost.
fn end_samples(db: &Connection, holes: &Holes, filed: Micros) -> rusqlite::Result<()> {
    let insert = "INSERT OR IGNORE INTO samples (series, time, bad)";
    for (series, time) in holes.get("samples").into_iter().flatten().flatten() {
        let sql = format!("{insert} SELECT id, ?2 + 1, 'down' FROM series WHERE id = ?1");
        execute(db, &sql, [series, time])?;
    }
    if holes.contains_key("new_samples") {
        // It is not known whose rows are missing, so none of the newest is known to have lasted.
        let sql = format!(
            "{insert} SELECT series, time + 1, 'down' FROM samples WHERE time > ?1 AND bad IS NULL
             UNION ALL SELECT id, ?1 + 1, 'down' FROM series"
        );
        execute(db, &sql, [filed])?;
    }
    Ok(())
}
