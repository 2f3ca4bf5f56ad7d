//! What the writer does between commits: files new rows, sums up finished hours, merges counts and prunes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use packgate_engine::Spec;
use packgate_mappings::report::{CountSpan, HOUR, MINUTE, Micros, Period};
use rusqlite::{Connection, TransactionBehavior};

use super::file::{execute, floor, length, select};
use super::summaries::{self, LineSums, MachineSums};
use super::{Reader, Settings, store, wall_clock};
use crate::history::HistoryConfig;
use crate::runtime::{Config, Line};

const ROUND: Duration = Duration::from_mins(2);
/// The longest that upkeep keeps a commit waiting, but for the step that it is in.
const TURN: Duration = Duration::from_millis(50);
/// For this long, counts are kept as they were read.
const DETAIL: Micros = 10 * MINUTE;

/// For each table of a machine: its column of time, and what else must hold of a row that is too old (`?2`).
const PRUNED: [(&str, &str, &str); 6] = [
    ("states", "start_time", "end_time <= ?2"),
    ("counts", "start_time", "end_time <= ?2"),
    ("alarms", "start_time", "end_time <= ?2"),
    ("orders", "created", "end_time <= ?2"),
    ("commands", "time", "true"),
    ("doubts", "end_time", "true"),
];

enum Job {
    SumMachine(Arc<Spec>),
    SumLine(Line),
    Merge { machine: i64 },
    Prune { machine: i64, before: Micros },
    PruneSeries { series: i64, before: Micros },
    PruneSummaries { subject: i64, before: Micros },
}

pub(super) struct Upkeep {
    settings: Settings,
    jobs: VecDeque<Job>,
    next_round: Instant,
    /// The times before which the history and the recorded tags were last pruned.
    pruned: (Micros, Micros),
}

impl Upkeep {
    pub(super) fn new(settings: Settings) -> Self {
        Self { settings, jobs: VecDeque::new(), next_round: Instant::now(), pruned: (0, 0) }
    }

    /// For a new file, in which the planned jobs' ids mean nothing.
    pub(super) fn start_over(&mut self) {
        *self = Self::new(self.settings);
    }

    pub(super) fn is_busy(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// Works for a moment, if there is work. What a failed turn leaves undone is found again in a later round.
    pub(super) fn turn(&mut self, connection: &mut Connection, config: &Config) -> anyhow::Result<()> {
        let began = Instant::now();
        let due = began >= self.next_round;
        if !due && !self.is_busy() {
            return Ok(());
        }
        let db = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if due {
            store::file_new_rows(&db)?;
            if !self.is_busy() {
                self.plan(&db, config)?;
            }
            db.commit()?;
            self.next_round = began + ROUND.min(self.settings.retention().min(self.settings.tag_retention()));
            return Ok(());
        }
        let reader = Reader::new(&db)?;
        while began.elapsed() < TURN
            && let Some(job) = self.jobs.pop_front()
        {
            if job.step(&reader, config)? {
                self.jobs.push_front(job);
            }
        }
        drop(reader);
        Ok(db.commit()?)
    }

    fn plan(&mut self, db: &Connection, config: &Config) -> rusqlite::Result<()> {
        let ids = |table| select(db, &format!("SELECT id FROM {table}"), [], |row| row.get::<_, i64>(0));
        let recorded: Micros = db.query_row("SELECT recorded FROM marks", [], |row| row.get(0))?;
        let wall = wall_clock::load(db)?;
        // In steps, so that most rounds have nothing to delete.
        let limit =
            |kept: Duration| floor(wall.reach_back(recorded, length(kept)), (length(kept) / 10).min(HOUR)).max(0);
        let pruned = (limit(self.settings.retention()), limit(self.settings.tag_retention()));
        if let (before, true) = (pruned.0, pruned.0 != self.pruned.0) {
            execute(db, "UPDATE marks SET pruned = max(pruned, ?)", [before])?;
            self.jobs.extend(ids("machines")?.into_iter().map(|machine| Job::Prune { machine, before }));
            self.jobs.extend(ids("subjects")?.into_iter().map(|subject| Job::PruneSummaries { subject, before }));
        }
        if let (before, true) = (pruned.1, pruned.1 != self.pruned.1) {
            self.jobs.extend(ids("series")?.into_iter().map(|series| Job::PruneSeries { series, before }));
        }
        self.pruned = pruned;
        self.jobs.extend(ids("machines")?.into_iter().map(|machine| Job::Merge { machine }));
        self.jobs.extend(config.machines.iter().cloned().map(Job::SumMachine));
        self.jobs.extend(config.lines.iter().cloned().map(Job::SumLine));
        Ok(())
    }
}

impl Job {
    /// Does a bounded piece of the work, and returns whether there may be more.
    fn step(&self, reader: &Reader, config: &Config) -> anyhow::Result<bool> {
        let db = reader.db;
        let losses = &config.report().losses;
        let delete = |table: &str, owner: &str, time: &str, condition: &str, params: [i64; 2]| {
            let old = format!("{owner} = ?1 AND {time} < ?2 AND {condition}");
            let sql = format!(
                "DELETE FROM {table} WHERE {old} AND {time} IN (SELECT {time} FROM {table} WHERE {old} LIMIT 5000)"
            );
            execute(db, &sql, params)
        };
        Ok(match *self {
            Self::SumMachine(ref spec) => summaries::extend(reader, &MachineSums { name: &spec.name, losses })?,
            Self::SumLine(ref line) => match LineSums::new(reader, line, losses)? {
                Some(line) => summaries::extend(reader, &line)?,
                None => false,
            },
            Self::Merge { machine } => merge(reader, machine)?,
            Self::Prune { machine, before } => {
                let deleted =
                    PRUNED.map(|(table, time, condition)| delete(table, "machine", time, condition, [machine, before]));
                deleted.into_iter().sum::<rusqlite::Result<usize>>()? > 0
            }
            Self::PruneSeries { series, before } => {
                // The last value before the limit still held after it.
                let over = "(bad IS 'down' OR time < (SELECT max(time) FROM samples WHERE series = ?1 AND time <= ?2))";
                delete("samples", "series", "time", over, [series, before])? > 0
            }
            Self::PruneSummaries { subject, before } => {
                summaries::prune(db, subject, before)?;
                false
            }
        })
    }
}

/// Merges up to an hour of a machine's counts into one row a minute, and one for each time that it counted nothing.
fn merge(reader: &Reader, machine: i64) -> rusqlite::Result<bool> {
    let db = reader.db;
    let limit = floor(reader.filed - DETAIL, MINUTE);
    let sql = "SELECT min(start_time) FROM counts WHERE machine = ?1 AND start_time >= (SELECT merged FROM machines WHERE id = ?1)";
    let first = select(db, sql, [machine], |row| row.get::<_, Option<Micros>>(0))?.pop().flatten();
    let Some(first) = first.filter(|first| *first < limit) else { return Ok(false) };
    let end = limit.min(floor(first, MINUTE) + HOUR);
    let spans = reader.filed_spans(machine, Period::new(first, end))?;
    let mut merged: Vec<CountSpan> = Vec::new();
    for span in &spans {
        let minute = |span: &CountSpan| floor(span.period.start, MINUTE);
        let fits = |last: &&mut CountSpan| if last.is_idle() { span.is_idle() } else { minute(last) == minute(span) };
        if !merged.last_mut().filter(fits).is_some_and(|last| last.absorb(span)) {
            merged.push(*span);
        }
    }
    if merged.len() < spans.len() {
        let sql = "DELETE FROM counts WHERE machine = ? AND start_time >= ? AND start_time < ?";
        execute(db, sql, [machine, spans[0].period.start, end])?;
        for span in &merged {
            store::counts(db, "REPLACE INTO counts VALUES (?, ?, ?, ?, ?, ?, ?, ?)", machine, span)?;
        }
    }
    execute(db, "UPDATE machines SET merged = ? WHERE id = ?", [end, machine])?;
    Ok(true)
}
