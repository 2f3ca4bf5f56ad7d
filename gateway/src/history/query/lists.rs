//! What happened to one machine in a period, as lists.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::time::Duration;

use packgate_engine::{Spec, Value};
use packgate_mappings::report::{Micros, Period, Stretch, thin, with_gaps};
use packgate_mappings::{Counts, Program, WsState};
use packgate_protocols::packml::UnitMode;
use rusqlite::Row;
use serde::Serialize;
use serde_json::json;

use super::csv::Columns;
use super::{Page, Reader, Stamp, When, refuse};
use crate::history::file::{self, length, select, system_time};
use crate::history::summaries::{MachineSums, Sums};
use crate::history::{HistoryConfig, memory};
use crate::runtime::Config;

/// The most rows of a list other than states.
const MAX_ROWS: usize = 100_000;
const MAX_STEPS: i64 = 10_000;
/// The most state intervals behind the timelines of one request.
const MAX_DRAWN: usize = 2_000_000;

/// A list that is asked for.
pub(crate) struct List<'a> {
    reader: &'a Reader<'a>,
    config: &'a Config,
    spec: &'a Spec,
    period: Period,
    /// The period has the default start.
    open: bool,
    limit: Option<usize>,
}

#[derive(Serialize)]
struct Drawn {
    start: Stamp,
    end: Stamp,
    state: &'static str,
    ws_state: Option<WsState>,
}

impl From<Stretch<'_>> for Drawn {
    fn from((period, interval): Stretch) -> Self {
        let state = interval.map_or("NoData", |it| it.activity.state.name());
        let ws_state = interval.and_then(|it| it.activity.ws_state);
        Self { start: Stamp(period.start), end: Stamp(period.end), state, ws_state }
    }
}

#[derive(Serialize)]
pub(crate) struct StateRow {
    #[serde(flatten)]
    drawn: Drawn,
    unit_mode: Option<UnitMode>,
    program: Option<Program>,
    starved: Option<bool>,
    blocked: Option<bool>,
    fault: Option<i32>,
}

impl Columns for StateRow {
    const COLUMNS: &'static str = "start end state ws_state unit_mode program starved blocked fault";
}

#[derive(Serialize)]
pub(crate) struct AlarmRow {
    start: Stamp,
    end: Option<Stamp>,
    severity: String,
    code: i32,
    text: String,
    acknowledged: Option<Stamp>,
}

impl Columns for AlarmRow {
    const COLUMNS: &'static str = "start end severity code text acknowledged";
}

#[derive(Serialize)]
pub(crate) struct OrderRow {
    pub(super) id: String,
    status: String,
    product: Option<u32>,
    recipe: Option<String>,
    target: Option<u32>,
    created: Stamp,
    pub(super) start: Option<Stamp>,
    pub(super) end: Option<Stamp>,
    produced: Option<u64>,
    good: Option<u64>,
    rejected: Option<u64>,
    #[serde(skip)]
    pub(super) counts: Counts,
}

impl Columns for OrderRow {
    const COLUMNS: &'static str = "id status product recipe target created start end produced good rejected";
}

#[derive(Serialize)]
pub(crate) struct CommandRow {
    time: Stamp,
    via: String,
    user: Option<String>,
    origin: String,
    what: String,
    outcome: String,
    reason: String,
    repeats: i64,
}

impl Columns for CommandRow {
    const COLUMNS: &'static str = "time via user origin what outcome reason repeats";
}

#[derive(Serialize)]
pub(crate) struct CountRow {
    start: Stamp,
    end: Stamp,
    processed: Option<u64>,
    defective: Option<u64>,
    good: Option<u64>,
}

impl Columns for CountRow {
    const COLUMNS: &'static str = "start end processed defective good";
}

#[derive(Serialize)]
pub(crate) struct ValueRow {
    time: Stamp,
    value: serde_json::Value,
    quality: &'static str,
}

impl Columns for ValueRow {
    const COLUMNS: &'static str = "time value quality";
}

#[derive(Serialize)]
struct Timeline {
    machine: String,
    states: Vec<Drawn>,
}

#[derive(Serialize)]
pub(crate) struct Timelines {
    from: Stamp,
    to: Stamp,
    machines: Vec<Timeline>,
}

impl Reader<'_> {
    /// With a `limit`, lists of events keep only so many of the newest rows. Without one they are whole, or refused.
    pub(crate) fn list<'a>(
        &'a self,
        config: &'a Config,
        spec: &'a Spec,
        when: &When,
        limit: Option<usize>,
    ) -> anyhow::Result<List<'a>> {
        let period = when.period(self, config.report().calendar())?;
        Ok(List { reader: self, config, spec, period, open: when.is_open(), limit })
    }

    /// Each machine's states, thinned out for a drawing that is `width` wide.
    pub(crate) fn timelines(
        &self,
        config: &Config,
        machines: &[String],
        when: &When,
        width: u16,
    ) -> anyhow::Result<Timelines> {
        let period = when.period(self, config.report().calendar())?;
        let mut timelines = Vec::new();
        let mut read = 0;
        for machine in machines {
            let intervals = self.labelled_intervals(machine, period)?;
            read += intervals.len();
            if read > MAX_DRAWN {
                return refuse(format!("these machines have more than the limit of {MAX_DRAWN} states in this period"));
            }
            let states = thin(&with_gaps(&intervals, period), period.length() / i64::from(width.max(1)));
            timelines
                .push(Timeline { machine: machine.clone(), states: states.into_iter().map(Drawn::from).collect() });
        }
        Ok(Timelines { from: Stamp(period.start), to: Stamp(period.end), machines: timelines })
    }

    fn stamp_in(&self, row: &Row, column: usize) -> rusqlite::Result<Option<Stamp>> {
        Ok(row.get::<_, Option<Micros>>(column)?.map(|time| self.stamp(time)))
    }

    /// What lasted while the clock was set back does not end before its start.
    fn end_in(&self, row: &Row, column: usize, start: Option<Stamp>) -> rusqlite::Result<Option<Stamp>> {
        Ok(self.stamp_in(row, column)?.map(|end| Stamp(end.0.max(start.map_or(end.0, |start| start.0)))))
    }

    /// The clock time of a machine's oldest state.
    fn first_contact(&self, machine: &str) -> rusqlite::Result<Option<Micros>> {
        let sql = "SELECT min(start_time) FROM states WHERE machine = ?";
        let first = select(self.db, sql, [self.id(machine)?], |row| self.stamp_in(row, 0))?.pop().flatten();
        Ok(first.map(|first| first.0))
    }

    /// The newest rows of a query whose parameters are the machine, a period of steady time and the limit. Its column
    /// `began` is the time by which it is sorted.
    fn newest<T>(
        &self,
        sql: &str,
        (machine, period, limit): (&str, Period, Option<usize>),
        mut read: impl FnMut(&Row) -> rusqlite::Result<T>,
    ) -> anyhow::Result<Vec<T>> {
        let limit = limit.unwrap_or(usize::MAX).min(MAX_ROWS + 1);
        let mut rows: Vec<(Micros, T)> = Vec::new();
        for steady in self.steady_periods(period).into_iter().rev() {
            // What lasted into a later piece has been found there.
            let known: HashSet<Micros> = rows.iter().map(|(began, _)| *began).collect();
            let values = [self.id(machine)?, steady.start, steady.end, limit as i64];
            let found = select(self.db, sql, values, |row| Ok((row.get("began")?, read(row)?)))?;
            rows.extend(found.into_iter().filter(|(began, _)| !known.contains(began)));
            rows.sort_by_key(|(began, _)| Reverse(*began));
            rows.truncate(limit);
        }
        bounded(rows.into_iter().map(|(_, row)| row).collect())
    }

    /// Newest first.
    pub(super) fn orders(&self, machine: &str, period: Period, limit: Option<usize>) -> anyhow::Result<Vec<OrderRow>> {
        // The row of an order gets its counts when the order ends.
        let active = memory::load(self.db, self.id(machine)?)?.and_then(|memory| memory.orders.active);
        let sql =
            "SELECT id, status, product, recipe, target, created AS began, start_time, end_time, processed, defective, good
                   FROM orders WHERE machine = ?1 AND created < ?3 AND coalesce(end_time > ?2, true)
                   ORDER BY created DESC LIMIT ?4";
        self.newest(sql, (machine, period, limit), |row| {
            let created = row.get(5)?;
            let active = active.as_ref().filter(|order| file::micros(order.created) == created);
            let counts = active.map_or(file::counts(row, 8)?, |order| order.counts);
            let [produced, rejected, good] = counts.items();
            Ok(OrderRow {
                id: row.get(0)?,
                status: row.get(1)?,
                product: row.get(2)?,
                recipe: row.get(3)?,
                target: row.get(4)?,
                created: self.stamp(created),
                start: self.stamp_in(row, 6)?,
                end: self.end_in(row, 7, self.stamp_in(row, 6)?)?,
                produced,
                good,
                rejected,
                counts,
            })
        })
    }
}

impl List<'_> {
    fn range(&self) -> (&str, Period, Option<usize>) {
        (&self.spec.name, self.period, self.limit)
    }

    /// Oldest first, with gaps.
    pub(crate) fn states(&self) -> anyhow::Result<Vec<StateRow>> {
        let intervals = self.reader.labelled_intervals(&self.spec.name, self.period)?;
        // The time before first contact is a gap only to someone who asks about it.
        let seen = self.reader.first_contact(&self.spec.name)?.filter(|_| self.open);
        let first = seen.map_or(0, |seen| intervals.first().map_or(seen, |it| seen.min(it.period.start)));
        let row = |stretch @ (_, interval): Stretch| {
            let activity = interval.map(|it| it.activity);
            StateRow {
                drawn: stretch.into(),
                unit_mode: activity.and_then(|it| it.unit_mode),
                program: activity.and_then(|it| it.program),
                starved: activity.map(|it| it.starved),
                blocked: activity.map(|it| it.blocked),
                fault: interval.and_then(|it| it.fault),
            }
        };
        Ok(with_gaps(&intervals, self.period.within(Period::new(first, Micros::MAX))).into_iter().map(row).collect())
    }

    /// The alarms and warnings that stood in the period, newest first.
    pub(crate) fn alarms(&self) -> anyhow::Result<Vec<AlarmRow>> {
        let sql = "SELECT start_time AS began, end_time, severity, code, text, acknowledged FROM alarms
                   WHERE machine = ?1 AND start_time < ?3 AND coalesce(end_time > ?2, true) ORDER BY start_time DESC LIMIT ?4";
        self.reader.newest(sql, self.range(), |row| {
            Ok(AlarmRow {
                start: self.reader.stamp(row.get(0)?),
                end: self.reader.end_in(row, 1, self.reader.stamp_in(row, 0)?)?,
                severity: row.get(2)?,
                code: row.get(3)?,
                text: row.get(4)?,
                acknowledged: self.reader.stamp_in(row, 5)?,
            })
        })
    }

    pub(crate) fn orders(&self) -> anyhow::Result<Vec<OrderRow>> {
        self.reader.orders(&self.spec.name, self.period, self.limit)
    }

    /// Newest first.
    pub(crate) fn commands(&self) -> anyhow::Result<Vec<CommandRow>> {
        let sql = "SELECT time AS began, via, user, origin, what, outcome, reason, repeats FROM commands
                   WHERE machine = ?1 AND time >= ?2 AND time < ?3 ORDER BY time DESC LIMIT ?4";
        self.reader.newest(sql, self.range(), |row| {
            Ok(CommandRow {
                time: self.reader.stamp(row.get(0)?),
                via: row.get(1)?,
                user: row.get(2)?,
                origin: row.get(3)?,
                what: row.get(4)?,
                outcome: row.get(5)?,
                reason: row.get(6)?,
                repeats: row.get(7)?,
            })
        })
    }

    /// Oldest first. Steps are aligned to UTC.
    pub(crate) fn counts(&self, step: Duration) -> anyhow::Result<Vec<CountRow>> {
        let step = length(step);
        let period = self.period;
        if period.length() / step > MAX_STEPS {
            return refuse(format!("this period has more than the limit of {MAX_STEPS} steps; give a longer `step`"));
        }
        let machine = MachineSums { name: &self.spec.name, losses: &self.config.report().losses };
        let sums = Sums::new(self.reader, &machine)?;
        let row = |start| {
            let period = Period::new(start, start + step).within(period);
            let [processed, defective, good] = sums.over(period)?.counts.items();
            Ok(CountRow { start: Stamp(period.start), end: Stamp(period.end), processed, defective, good })
        };
        (file::floor(period.start, step)..period.end).step_by(step as usize).map(row).collect()
    }

    /// The changes of a recorded tag, oldest first.
    pub(crate) fn values(&self, tag: usize) -> anyhow::Result<Vec<ValueRow>> {
        let mut page = Page {
            from: system_time(self.period.start),
            to: system_time(self.period.end),
            limit: Page::MAX,
            backward: true,
        };
        let mut samples = Vec::new();
        let wanted = self.limit.unwrap_or(usize::MAX).min(MAX_ROWS + 1);
        while samples.len() < wanted {
            let found = self.reader.samples(self.spec, tag, Page { limit: wanted - samples.len(), ..page })?;
            let Some(oldest) = found.last() else { break };
            page.to = oldest.time;
            samples.extend(found);
        }
        let rows = samples.into_iter().rev().map(|sample| {
            let value = match &sample.value {
                Ok(Value::Text(text)) => json!(text),
                Ok(Value::Double(number)) => json!(number),
                // By way of its text, so that 0.1 does not turn into 0.10000000149.
                Ok(number) => number.to_string().parse().unwrap_or_default(),
                Err(_) => serde_json::Value::Null,
            };
            ValueRow { time: Stamp(file::micros(sample.time)), value, quality: sample.quality() }
        });
        bounded(rows.collect())
    }
}

fn bounded<T>(rows: Vec<T>) -> anyhow::Result<Vec<T>> {
    if rows.len() > MAX_ROWS {
        return refuse(format!("this period has more than the limit of {MAX_ROWS} rows; shorten it, or give `limit`"));
    }
    Ok(rows)
}
