//! Makes one history of those that a machine has under several names.

use packgate_engine::Memory;
use rusqlite::{Connection, params};

use crate::history::file::{execute, micros, select};
use crate::history::store;

/// Moves all rows to the first of `parts`. `joined` is what the machine goes on with.
pub(super) fn join(db: &Connection, parts: &[(i64, Option<Memory>)], joined: &Memory) -> rusqlite::Result<()> {
    store::file_new_rows(db)?;
    for (machine, memory) in parts {
        memory.iter().try_for_each(|memory| end_what_was_left(db, *machine, memory, joined))?;
    }
    let older = parts[0].0;
    for &(newer, _) in &parts[1..] {
        for table in ["states", "counts"] {
            make_room(db, table, older, newer)?;
        }
        move_samples(db, older, newer)?;
        for table in tables_of_machines(db)? {
            db.execute(&format!("UPDATE OR REPLACE {table} SET machine = ? WHERE machine = ?"), [older, newer])?;
        }
        let sql = "UPDATE machines SET merged = (SELECT min(merged) FROM machines WHERE id IN (?1, ?2)) WHERE id = ?1";
        execute(db, sql, [older, newer])?;
        execute(db, "DELETE FROM machines WHERE id = ?", [newer])?;
    }
    execute(db, "UPDATE subjects SET basis = '' WHERE name LIKE 'line %'", []).map(drop)
}

/// Ends the alarms and the order that were open when a name went out of use.
fn end_what_was_left(db: &Connection, machine: i64, memory: &Memory, joined: &Memory) -> rusqlite::Result<()> {
    if memory.time < joined.time {
        let sql = "UPDATE alarms SET end_time = max(start_time, ?) WHERE machine = ? AND end_time IS NULL";
        execute(db, sql, params![memory.time.map(micros), machine])?;
    }
    let Some(order) = &memory.orders.active else { return Ok(()) };
    let goes_on = joined.orders.active.as_ref().filter(|it| it.id == order.id && it.created <= order.created);
    match goes_on {
        Some(active) if active.created == order.created => Ok(()),
        Some(_) => {
            let sql = "DELETE FROM orders WHERE machine = ? AND created = ?";
            execute(db, sql, [machine, micros(order.created)]).map(drop)
        }
        None => store::order(db, machine, &order.clone().finished(memory.time)).map(drop),
    }
}

/// Where both names were recorded at once, the rows of the newer one hold.
fn make_room(db: &Connection, table: &str, older: i64, newer: i64) -> rusqlite::Result<()> {
    let end = "coalesce(end_time, (SELECT recorded FROM marks))";
    let of_newer = format!("FROM {table} AS other WHERE machine = ?2 AND start_time");
    let in_doubt = format!("machine = ?1 AND {end} > (SELECT min(start_time) FROM {table} WHERE machine = ?2)");
    let end_before = format!("(SELECT {end} {of_newer} <= {table}.start_time ORDER BY start_time DESC LIMIT 1)");
    let next_start = format!("(SELECT min(start_time) {of_newer} > {table}.start_time)");
    let delete = format!("DELETE FROM {table} WHERE {in_doubt} AND start_time < {end_before}");
    let shorten = format!("UPDATE {table} SET end_time = {next_start} WHERE {in_doubt} AND {end} > {next_start}");
    db.execute(&delete, [older, newer])?;
    db.execute(&shorten, [older, newer]).map(drop)
}

/// Of the tags that are recorded under both names.
fn move_samples(db: &Connection, older: i64, newer: i64) -> rusqlite::Result<()> {
    let sql = "SELECT a.id, b.id FROM series AS a JOIN series AS b USING (tag) WHERE a.machine = ? AND b.machine = ?";
    for [kept, gone] in select(db, sql, [older, newer], |row| Ok([row.get::<_, i64>(0)?, row.get(1)?]))? {
        execute(db, "UPDATE OR REPLACE samples SET series = ? WHERE series = ?", [kept, gone])?;
        execute(db, "DELETE FROM series WHERE id = ?", [gone])?;
    }
    Ok(())
}

fn tables_of_machines(db: &Connection) -> rusqlite::Result<Vec<String>> {
    let sql = "SELECT DISTINCT list.name FROM pragma_table_list AS list, pragma_table_info(list.name) AS columns
               WHERE list.type = 'table' AND columns.name = 'machine'";
    select(db, sql, [], |row| row.get(0))
}
