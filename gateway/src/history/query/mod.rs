//! Reads the history: one consistent view of the file for each query.

mod causes;
pub(crate) mod csv;
mod document;
mod doubts;
mod events;
mod lists;
mod notes;
mod pages;
mod report;
mod when;

use std::cell::OnceCell;
use std::collections::HashMap;

use chrono::{DateTime, SecondsFormat};
use packgate_engine::WallClock;
use packgate_mappings::report::{CountSpan, Interval, Micros, Period};
use rusqlite::Connection;
use serde::{Serialize, Serializer};

pub(crate) use self::document::{Report, Table};
pub(crate) use self::events::{AlarmStep, Happening, PastEvent};
pub(crate) use self::lists::List;
pub(crate) use self::pages::{Page, StateChange};
pub(crate) use self::report::{Scope, Selection};
pub(crate) use self::when::When;
use super::file::{self, select};
use super::record::LONGEST_DELAY;
use super::wall_clock;

/// The most state intervals of one machine that are read at once.
const MAX_INTERVALS: usize = 200_000;
/// The intervals read before and after a period, so that the stops at its ends are seen whole.
const CONTEXT: usize = 8;

/// An error that is the asker's: a query that makes no sense, or asks for too much.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refusal(pub String);

fn refuse<T>(reason: impl Into<String>) -> anyhow::Result<T> {
    Err(Refusal(reason.into()).into())
}

fn too_many_states<T>(machine: &str) -> anyhow::Result<T> {
    refuse(format!("{machine:?} has more than the limit of {MAX_INTERVALS} states in this period"))
}

/// A clock time, which is written in RFC 3339.
#[derive(Debug, Clone, Copy)]
struct Stamp(Micros);

impl Serialize for Stamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let time = DateTime::from_timestamp_micros(self.0).unwrap_or_default();
        serializer.serialize_str(&time.to_rfc3339_opts(SecondsFormat::AutoSi, true))
    }
}

/// The file has steady time. Periods that are asked for, and the times in answers, are clock times.
pub(crate) struct Reader<'a> {
    pub(super) db: &'a Connection,
    recorded: Micros,
    pub(super) filed: Micros,
    pruned: Micros,
    pub(super) wall: WallClock,
    /// The rows of `new_counts` by machine. That table has no index, so it is read once for all.
    new_spans: OnceCell<HashMap<i64, Vec<CountSpan>>>,
}

impl<'a> Reader<'a> {
    /// The connection must be in a transaction.
    pub(super) fn new(db: &'a Connection) -> rusqlite::Result<Self> {
        let (recorded, filed, pruned) =
            db.query_row("SELECT recorded, filed, pruned FROM marks", [], |row| row.try_into())?;
        Ok(Self { db, recorded, filed, pruned, wall: wall_clock::load(db)?, new_spans: OnceCell::new() })
    }

    /// The steady time that lies in a period of clock time, oldest first.
    pub(super) fn steady_periods(&self, period: Period) -> Vec<Period> {
        let mut periods: Vec<Period> = Vec::new();
        for piece in self.wall.pieces(period) {
            match periods.last_mut() {
                Some(last) if last.end == piece.steady.start => last.end = piece.steady.end,
                _ => periods.push(piece.steady),
            }
        }
        periods
    }

    fn stamp(&self, steady: Micros) -> Stamp {
        Stamp(self.wall.label(steady))
    }

    /// The state intervals of a period, all in clock time.
    fn labelled_intervals(&self, machine: &str, period: Period) -> anyhow::Result<Vec<Interval>> {
        let mut labelled: Vec<Interval> = Vec::new();
        for piece in self.wall.pieces(period) {
            for interval in self.intervals(machine, piece.steady)? {
                let inside = interval.period.within(piece.steady);
                let period = Period::new(inside.start + piece.shift, inside.end + piece.shift);
                labelled.extend((!inside.is_empty()).then_some(Interval { period, ..interval }));
            }
            if labelled.len() > MAX_INTERVALS {
                return too_many_states(machine);
            }
        }
        labelled.sort_by_key(|interval| interval.period.start);
        Ok(labelled)
    }

    /// Before this time, all counts have been filed and nothing changes any more.
    pub(super) fn settled(&self) -> Micros {
        self.filed - LONGEST_DELAY
    }

    /// A machine's id; for one that was never recorded, an id that no row has.
    pub(super) fn id(&self, machine: &str) -> rusqlite::Result<i64> {
        Ok(select(self.db, "SELECT id FROM machines WHERE name = ?", [machine], |row| row.get(0))?.pop().unwrap_or(-1))
    }

    /// The time in which a machine can have data.
    pub(super) fn extent(&self, machine: &str) -> rusqlite::Result<Period> {
        let first = select(self.db, "SELECT first_seen FROM machines WHERE name = ?", [machine], |row| row.get(0))?;
        Ok(Period::new(first.first().copied().unwrap_or(self.recorded).max(self.pruned), self.recorded))
    }

    /// The state intervals of a period, and a few on either side.
    pub(super) fn intervals(&self, machine: &str, period: Period) -> anyhow::Result<Vec<Interval>> {
        let mut statement = self.db.prepare_cached(&format!(
            "SELECT {} FROM states WHERE machine = ?1 AND start_time >= coalesce((SELECT start_time FROM states
             WHERE machine = ?1 AND start_time <= ?2 ORDER BY start_time DESC LIMIT 1 OFFSET {CONTEXT}), 0)
             ORDER BY start_time",
            file::INTERVAL
        ))?;
        let mut intervals = Vec::new();
        let mut beyond = 0;
        for interval in statement.query_map([self.id(machine)?, period.start], file::interval)? {
            let interval = interval?;
            beyond += usize::from(interval.period.start >= period.end);
            if beyond > CONTEXT {
                break;
            } else if intervals.len() == MAX_INTERVALS {
                return too_many_states(machine);
            }
            intervals.push(interval);
        }
        Ok(intervals)
    }

    /// The filed spans that start in a period, after the one before them.
    pub(super) fn filed_spans(&self, machine: i64, period: Period) -> rusqlite::Result<Vec<CountSpan>> {
        let sql = format!(
            "SELECT {} FROM counts WHERE machine = ?1 AND start_time < ?3 AND start_time >=
             coalesce((SELECT max(start_time) FROM counts WHERE machine = ?1 AND start_time < ?2), 0) ORDER BY start_time",
            file::SPAN
        );
        select(self.db, &sql, [machine, period.start, period.end], file::span)
    }

    /// The spans of counts in a period, and perhaps others.
    pub(super) fn spans(&self, machine: &str, period: Period) -> rusqlite::Result<Vec<CountSpan>> {
        let id = self.id(machine)?;
        let mut spans = self.filed_spans(id, period)?;
        if period.end > self.settled() {
            spans.extend(self.new_spans()?.get(&id).into_iter().flatten());
        }
        Ok(spans)
    }

    fn new_spans(&self) -> rusqlite::Result<&HashMap<i64, Vec<CountSpan>>> {
        let mut spans = HashMap::<_, Vec<_>>::new();
        if self.new_spans.get().is_none() {
            select(self.db, &format!("SELECT {}, machine FROM new_counts", file::SPAN), [], |row| {
                spans.entry(row.get(7)?).or_default().push(file::span(row)?);
                Ok(())
            })?;
        }
        Ok(self.new_spans.get_or_init(|| spans))
    }
}
