//! Gives each machine of a rescued file a memory that loads, and with which nothing is counted twice.

use packgate_engine::Memory;
use packgate_mappings::Counts;
use packgate_mappings::report::Micros;
use rusqlite::{Connection, params};
use serde_json::Value;

use super::copy::Holes;
use crate::history::file::{self, execute, select};
use crate::history::memory;

pub(super) fn mend(db: &Connection, holes: &Holes) -> anyhow::Result<()> {
    for machine in select(db, "SELECT id FROM machines", [], |row| row.get::<_, i64>(0))? {
        let sql = "SELECT time, json FROM memories WHERE machine = ?";
        let stored = select(db, sql, [machine], |row| Ok((row.get::<_, Micros>(0)?, row.get::<_, String>(1)?)))?.pop();
        let stored = stored.and_then(|(time, json)| Some((time, serde_json::from_str::<Memory>(&json).ok()?)));
        let sql = "SELECT processed, defective, good FROM progress WHERE machine = ?";
        let totals = select(db, sql, [machine], |row| file::counts(row, 0))?.pop();
        match stored {
            None => start_anew(db, machine, totals)?,
            Some((time, stored)) => {
                let may_be_lost = totals.is_none() && holes.contains_key("progress");
                if may_be_lost || memory::load(db, machine).is_err() {
                    forget_readings(db, machine, time, stored, totals)?;
                }
            }
        }
    }
    Ok(())
}

/// Only the totals carry on, if they are known. What its open orders have made was in the memory.
fn start_anew(db: &Connection, machine: i64, totals: Option<Counts>) -> anyhow::Result<()> {
    execute(db, "DELETE FROM memories WHERE machine = ?", [machine])?;
    execute(db, "DELETE FROM progress WHERE machine = ?", [machine])?;
    let sql =
        "UPDATE orders SET end_time = (SELECT recorded FROM marks), processed = NULL, defective = NULL, good = NULL
               WHERE machine = ? AND end_time IS NULL";
    execute(db, sql, [machine])?;
    if let Some(production) = totals {
        let json = serde_json::to_string(&Memory { production, ..Memory::default() })?;
        let sql = "INSERT INTO memories (machine, time, json) SELECT ?, recorded, ? FROM marks";
        execute(db, sql, params![machine, json])?;
    }
    Ok(())
}

/// The counters have moved on since the memory was stored, and that is in the counts already. So each starts
/// from its next reading.
fn forget_readings(
    db: &Connection,
    machine: i64,
    stored_at: Micros,
    mut memory: Memory,
    totals: Option<Counts>,
) -> anyhow::Result<()> {
    let sql = "SELECT sum(processed), sum(defective), sum(good) FROM counts WHERE machine = ? AND end_time > ? + 1";
    let counted = db.query_row(sql, [machine, stored_at], |row| file::counts(row, 0))?;
    let since = totals.map_or(counted, |totals| totals.since(memory.production));
    memory.production.add(since, 1.0);
    if let Some(order) = &mut memory.orders.active {
        order.counts.add(since, 1.0);
    }
    let mut json = serde_json::to_value(&memory)?;
    for counter in json["counters"].as_object_mut().into_iter().flat_map(|counters| counters.values_mut()) {
        counter["last"] = Value::Null;
        counter["anchor"] = Value::Null;
    }
    execute(db, "UPDATE memories SET json = ? WHERE machine = ?", params![json.to_string(), machine])?;
    execute(db, "DELETE FROM progress WHERE machine = ?", [machine])?;
    Ok(())
}
