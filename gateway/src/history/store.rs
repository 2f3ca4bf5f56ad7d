//! The rows that are written, and the SQL that writes them.

use std::collections::HashMap;
use std::sync::Arc;

use packgate_engine::{Doubt, DoubtKind, Memory, Order, Record, Severity, Spec, Value, WallClock};
use packgate_mappings::report::{CountSpan, MINUTE, Micros};
use packgate_mappings::{Activity, Bad};
use packgate_protocols::Number;
use packgate_protocols::packml::Alarm;
use rusqlite::types::Value as Sql;
use rusqlite::{Connection, params};

use super::file::{execute, micros, select};
use super::memory::Progress;
use super::{layouts, renames, wall_clock};
use crate::runtime::Config;

/// A state interval that has begun.
#[derive(Debug, Clone, Copy)]
pub(super) struct Begun {
    pub start: Micros,
    pub activity: Activity,
    pub fault: Option<i32>,
}

pub(super) enum Row {
    /// With its end, once it has one.
    State(Begun, Option<Micros>),
    Counts(CountSpan),
    Doubt(Doubt),
    Sample {
        tag: usize,
        time: Micros,
        value: Result<Value, Bad>,
    },
    /// With the time by which it had ended, if it has.
    Alarm(Severity, Box<Alarm>, Option<Micros>),
    /// Ends the open alarms of this severity, but for those raised at these times.
    EndAlarms(Severity, Vec<Micros>),
    Order(Box<Order>),
    Command(Box<Record>),
    Memory(Micros, Box<Memory>),
    Progress(Micros, Box<Progress>),
    /// The rows after it go by the names of this configuration. It is about all machines, whichever it is listed with.
    Config(Arc<Config>),
}

/// Rows that are committed together, and that bring the history up to `time`.
pub(super) struct Batch {
    pub time: Micros,
    pub rows: Vec<(Arc<Spec>, Row)>,
    /// If it has changed.
    pub wall: Option<Arc<WallClock>>,
}

impl Batch {
    /// About how much memory it takes.
    pub(super) fn bytes(&self) -> usize {
        let held = |row: &Row| match row {
            Row::State(..) | Row::Counts(_) | Row::Doubt(_) | Row::EndAlarms(..) | Row::Config(_) => 0,
            Row::Sample { value, .. } => value.as_ref().ok().and_then(Value::as_text).map_or(0, str::len),
            Row::Alarm(..) | Row::Order(_) | Row::Command(_) => 1000,
            Row::Memory(_, memory) => 15_000 + 200 * memory.counters.len(),
            Row::Progress(_, progress) => 300 + 60 * progress.counters.len(),
        };
        100 + self.rows.iter().map(|entry| size_of_val(entry) + held(&entry.1)).sum::<usize>()
    }
}

/// The ids of machines and series. They are only good while no transaction has been rolled back.
#[derive(Default)]
pub(super) struct Ids {
    machines: HashMap<String, i64>,
    series: HashMap<i64, HashMap<String, i64>>,
}

impl Ids {
    pub(super) fn machine(&mut self, connection: &Connection, name: &str, time: Micros) -> rusqlite::Result<i64> {
        cached(&mut self.machines, name, || {
            // No row of a batch is as much older than the batch as this.
            let first_seen = time - MINUTE;
            execute(connection, "INSERT OR IGNORE INTO machines VALUES (NULL, ?1, ?2, ?2)", params![name, first_seen])?;
            connection.query_row("SELECT id FROM machines WHERE name = ?", [name], |row| row.get(0))
        })
    }

    fn series(&mut self, connection: &Connection, machine: i64, tag: &str) -> rusqlite::Result<i64> {
        cached(self.series.entry(machine).or_default(), tag, || {
            execute(connection, "INSERT OR IGNORE INTO series VALUES (NULL, ?, ?)", params![machine, tag])?;
            let sql = "SELECT id FROM series WHERE machine = ? AND tag = ?";
            connection.query_row(sql, params![machine, tag], |row| row.get(0))
        })
    }
}

fn cached(
    ids: &mut HashMap<String, i64>,
    name: &str,
    find: impl FnOnce() -> rusqlite::Result<i64>,
) -> rusqlite::Result<i64> {
    match ids.get(name) {
        Some(id) => Ok(*id),
        None => find().inspect(|id| _ = ids.insert(name.to_owned(), *id)),
    }
}

/// No statement here can break a constraint, so no row can hold up those behind it.
pub(super) fn write(db: &Connection, ids: &mut Ids, batch: &Batch) -> anyhow::Result<()> {
    for (spec, row) in &batch.rows {
        if let Row::Config(config) = row {
            renames::apply(db, ids, &config.renames, batch.time)?;
            layouts::record(db, ids, &config.lines, batch.time)?;
            continue;
        }
        let machine = ids.machine(db, &spec.name, batch.time)?;
        match row {
            Row::Config(_) => 0,
            Row::State(begun, end) => state(db, machine, begun, *end)?,
            Row::Counts(span) => counts(db, "INSERT INTO new_counts VALUES (?, ?, ?, ?, ?, ?, ?, ?)", machine, span)?,
            Row::Doubt(entry) => doubt(db, machine, &spec.point(entry.tag).name, entry)?,
            Row::Sample { tag, time, value } => {
                sample(db, ids.series(db, machine, &spec.point(*tag).name)?, *time, value)?
            }
            Row::Alarm(severity, entry, end) => alarm(db, machine, *severity, entry, *end)?,
            Row::EndAlarms(severity, standing) => execute(
                db,
                "UPDATE alarms INDEXED BY open_alarms SET end_time = ? WHERE machine = ? AND end_time IS NULL
                 AND severity = ? AND start_time NOT IN (SELECT value FROM json_each(?))",
                params![batch.time, machine, name(*severity), serde_json::to_string(standing)?],
            )?,
            Row::Order(entry) => order(db, machine, entry)?,
            Row::Command(record) => command(db, machine, record)?,
            Row::Memory(time, whole) => memory(db, machine, *time, whole)?,
            Row::Progress(time, progress) => {
                let [processed, defective, good] = progress.production.each();
                let values = params![machine, time, processed, defective, good, serde_json::to_string(progress)?];
                execute(db, "REPLACE INTO progress VALUES (?, ?, ?, ?, ?, ?)", values)?
            }
        };
    }
    if let Some(wall) = &batch.wall {
        wall_clock::store(db, wall)?;
    }
    execute(db, "UPDATE marks SET recorded = ?", [batch.time])?;
    Ok(())
}

pub(super) fn memory(db: &Connection, machine: i64, time: Micros, memory: &Memory) -> anyhow::Result<usize> {
    execute(db, "DELETE FROM progress WHERE machine = ?", [machine])?;
    let json = serde_json::to_string(memory)?;
    Ok(execute(db, "REPLACE INTO memories VALUES (?, ?, ?)", params![machine, time, json])?)
}

fn state(db: &Connection, machine: i64, begun: &Begun, end: Option<Micros>) -> rusqlite::Result<usize> {
    let Begun { start, activity, fault } = *begun;
    if end == Some(start) {
        return execute(db, "DELETE FROM states WHERE machine = ? AND start_time = ?", [machine, start]);
    }
    let values = params![
        machine,
        start,
        end,
        activity.state.code(),
        activity.ws_state.map(|state| state.value()),
        activity.unit_mode.map(|mode| mode.code()),
        activity.ws_mode.map(|mode| mode as u32),
        activity.program.map(|program| program as u32),
        activity.blocked,
        activity.starved,
        fault,
    ];
    execute(db, "REPLACE INTO states VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values)
}

/// `sql` inserts into one of the two tables of counts.
pub(super) fn counts(db: &Connection, sql: &str, machine: i64, span: &CountSpan) -> rusqlite::Result<usize> {
    let CountSpan { period, counts, design_speed, gap } = span;
    let [processed, defective, good] = counts.each();
    execute(db, sql, params![machine, period.start, period.end, processed, defective, good, design_speed, gap])
}

fn doubt(db: &Connection, machine: i64, tag: &str, doubt: &Doubt) -> rusqlite::Result<usize> {
    let end = micros(doubt.end);
    let Some(kind) = doubt.kind.map(DoubtKind::name) else {
        let sql =
            "DELETE FROM doubts WHERE machine = ?1 AND tag = ?2 AND start_time >= ?3 AND end_time BETWEEN ?3 AND ?4";
        return execute(db, sql, params![machine, tag, micros(doubt.start), end]);
    };
    let values = params![machine, end, tag, kind, micros(doubt.start), doubt.items];
    execute(db, "REPLACE INTO doubts VALUES (?, ?, ?, ?, ?, ?)", values)
}

fn sample(db: &Connection, series: i64, time: Micros, value: &Result<Value, Bad>) -> rusqlite::Result<usize> {
    let stored = value.as_ref().map_or(Sql::Null, to_sql);
    let bad = value.as_ref().err().map(|bad| bad.name());
    execute(db, "INSERT INTO new_samples VALUES (?, ?, ?, ?)", params![series, time, stored, bad])
}

/// SQLite's integers end at 2^63. A larger one is kept as its digits, in a blob so that it is not taken for a text.
fn to_sql(value: &Value) -> Sql {
    match value.number() {
        None => Sql::Text(value.to_string()),
        Some(Number::Integer(integer)) => {
            i64::try_from(integer).map_or_else(|_| Sql::Blob(integer.to_string().into_bytes()), Sql::Integer)
        }
        Some(float) => Sql::Real(float.to_f64()),
    }
}

fn name(severity: Severity) -> &'static str {
    match severity {
        Severity::Fault => "fault",
        Severity::Warning => "warning",
    }
}

fn alarm(
    db: &Connection,
    machine: i64,
    severity: Severity,
    alarm: &Alarm,
    end: Option<Micros>,
) -> rusqlite::Result<usize> {
    execute(
        db,
        "INSERT INTO alarms VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
         end_time = coalesce(end_time, excluded.end_time), acknowledged = coalesce(acknowledged, excluded.acknowledged)",
        params![machine, micros(alarm.time), name(severity), alarm.id, alarm.message, end, alarm.acknowledged.map(micros)],
    )
}

pub(super) fn order(db: &Connection, machine: i64, order: &Order) -> rusqlite::Result<usize> {
    let values = params![
        machine,
        micros(order.created),
        order.id,
        order.status.name(),
        order.product,
        order.recipe,
        order.target,
        order.start.map(micros),
        order.end.map(micros),
        order.counts.processed,
        order.counts.defective,
        order.counts.good,
    ];
    execute(db, "REPLACE INTO orders VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", values)
}

/// A controller may repeat a forbidden write with every scan, so a refusal that is the same as the last entry,
/// and comes within a minute of it, is counted there.
fn command(db: &Connection, machine: i64, record: &Record) -> rusqlite::Result<usize> {
    let Record { time, caller, what, verdict } = record;
    let via = caller.via;
    let outcome = verdict.outcome.name();
    let values = params![machine, micros(*time), via, caller.user, caller.origin, what, outcome, verdict.reason];
    let repeat = "UPDATE commands SET repeats = repeats + 1 WHERE machine = ?1
                  AND time = (SELECT max(time) FROM commands WHERE machine = ?1) AND time > ?2 - 60000000
                  AND (via, user, origin, what, outcome, reason) IS (?3, ?4, ?5, ?6, ?7, ?8)";
    if verdict.outcome.is_refusal_by_gate() && execute(db, repeat, values)? > 0 {
        return Ok(1);
    }
    execute(db, "REPLACE INTO commands VALUES (?, ?, ?, ?, ?, ?, ?, ?, 0)", values)
}

/// Moves the appended rows to their places.
pub(super) fn file_new_rows(db: &Connection) -> rusqlite::Result<()> {
    db.execute_batch(
        "REPLACE INTO counts SELECT * FROM new_counts ORDER BY machine, start_time; DELETE FROM new_counts;
         REPLACE INTO samples SELECT * FROM new_samples ORDER BY series, time; DELETE FROM new_samples;
         UPDATE marks SET filed = recorded",
    )
}

/// Ends whatever a gateway that was killed has left open, at the time of its last commit.
pub(super) fn close_leftovers(db: &Connection) -> rusqlite::Result<()> {
    file_new_rows(db)?;
    for machine in select(db, "SELECT id FROM machines", [], |row| row.get::<_, i64>(0))? {
        let sql = "UPDATE states SET end_time = (SELECT recorded FROM marks) WHERE machine = ?1 AND end_time IS NULL
                   AND start_time = (SELECT max(start_time) FROM states WHERE machine = ?1)";
        execute(db, sql, [machine])?;
    }
    db.execute_batch(
        "UPDATE commands SET outcome = 'unknown', reason = 'the gateway ended meanwhile' WHERE outcome = 'in_progress';
         REPLACE INTO samples SELECT id, (SELECT recorded FROM marks), NULL, 'down' FROM series
         WHERE (SELECT bad IS NOT 'down' FROM samples WHERE series = series.id ORDER BY time DESC LIMIT 1)",
    )
}
