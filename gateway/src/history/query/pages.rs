//! States and recorded values as series that are read page by page, in either direction.

use std::time::SystemTime;

use packgate_engine::{Spec, Value};
use packgate_mappings::report::Period;
use packgate_mappings::{Activity, Bad, Sample, SignalSample};
use packgate_protocols::SignalType;
use rusqlite::params;
use rusqlite::types::ValueRef;

use super::Reader;
use crate::history::file::{self, micros, select, system_time};

/// The first `limit` entries with `from <= time < to`. Times are clock times in whole microseconds.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Page {
    pub from: SystemTime,
    pub to: SystemTime,
    /// At most [`Self::MAX`].
    pub limit: usize,
    /// Newest first.
    pub backward: bool,
}

impl Page {
    pub(crate) const MAX: usize = 10_000;

    /// The end of a query that reads `spare` rows more than the page holds.
    fn order(self, column: &str, spare: usize) -> String {
        let direction = if self.backward { "DESC" } else { "ASC" };
        format!("ORDER BY {column} {direction} LIMIT {}", self.limit.min(Self::MAX) + spare)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct StateChange {
    pub time: SystemTime,
    /// `None` where a gap begins.
    pub activity: Option<Activity>,
}

impl Reader<'_> {
    pub(in crate::history) fn state_changes(&self, spec: &Spec, page: Page) -> anyhow::Result<Vec<StateChange>> {
        self.labelled(page, |page| self.steady_state_changes(spec, page), |change| &mut change.time)
    }

    pub(in crate::history) fn samples(&self, spec: &Spec, tag: usize, page: Page) -> anyhow::Result<Vec<SignalSample>> {
        self.labelled(page, |page| self.steady_samples(spec, tag, page), |sample| &mut sample.time)
    }

    /// Fills a page from pages in steady time.
    pub(super) fn labelled<T>(
        &self,
        page: Page,
        read: impl Fn(Page) -> anyhow::Result<Vec<T>>,
        time_of: fn(&mut T) -> &mut SystemTime,
    ) -> anyhow::Result<Vec<T>> {
        let mut entries = Vec::new();
        for piece in self.wall.pieces(Period::new(micros(page.from), micros(page.to))) {
            let steady = Page { from: system_time(piece.steady.start), to: system_time(piece.steady.end), ..page };
            for mut entry in read(steady)? {
                let label = micros(*time_of(&mut entry)) + piece.shift;
                *time_of(&mut entry) = system_time(label);
                entries.push((if page.backward { -label } else { label }, entry));
            }
            entries.sort_by_key(|(rank, _)| *rank);
            entries.truncate(page.limit.min(Page::MAX));
        }
        Ok(entries.into_iter().map(|(_, entry)| entry).collect())
    }

    pub(super) fn steady_state_changes(&self, spec: &Spec, page: Page) -> anyhow::Result<Vec<StateChange>> {
        let from = micros(page.from);
        let to = micros(page.to);
        let sql = format!(
            "SELECT {}, end_time IS NOT NULL AND NOT EXISTS
               (SELECT * FROM states next WHERE next.machine = ?1 AND next.start_time = states.end_time) AS gap
             FROM states WHERE machine = ?1 AND start_time < ?3 AND start_time >=
               coalesce((SELECT max(start_time) FROM states WHERE machine = ?1 AND start_time < ?2), 0) {}",
            file::INTERVAL,
            page.order("start_time", 1),
        );
        let read = |row: &rusqlite::Row| Ok((file::interval(row)?, row.get::<_, bool>("gap")?));
        let mut changes = Vec::new();
        for (interval, gap) in select(self.db, &sql, [self.id(&spec.name)?, from, to], read)? {
            let mut pair =
                [Some((interval.period.start, Some(interval.activity))), gap.then_some((interval.period.end, None))];
            if page.backward {
                pair.reverse();
            }
            let inside = pair.into_iter().flatten().filter(|(time, _)| (from..to).contains(time));
            changes.extend(inside.map(|(time, activity)| StateChange { time: system_time(time), activity }));
        }
        changes.truncate(page.limit.min(Page::MAX));
        Ok(changes)
    }

    fn steady_samples(&self, spec: &Spec, tag: usize, page: Page) -> anyhow::Result<Vec<SignalSample>> {
        let rows = |table| {
            format!(
                "SELECT time, value, bad FROM {table} WHERE time >= ?3 AND time < ?4
                 AND series = (SELECT id FROM series WHERE machine = ?1 AND tag = ?2)"
            )
        };
        let sql = format!("{} UNION ALL {} {}", rows("samples"), rows("new_samples"), page.order("time", 0));
        let point = spec.point(tag);
        let values = params![self.id(&spec.name)?, point.name, micros(page.from), micros(page.to)];
        Ok(select(self.db, &sql, values, |row| {
            let value = match row.get_ref(2)?.as_str() {
                Ok(name) => Err(bad(name)),
                Err(_) => value(row.get_ref(1)?, point.data_type).ok_or(Bad::Unmapped),
            };
            Ok(Sample { value, time: system_time(row.get(0)?) })
        })?)
    }
}

/// `None` if the tag has since been given a type that the value does not fit.
fn value(stored: ValueRef, data_type: SignalType) -> Option<Value> {
    match stored {
        ValueRef::Integer(number) => Value::from_number(data_type, number).ok(),
        ValueRef::Blob(digits) => Value::from_number(data_type, str::from_utf8(digits).ok()?.parse::<u64>().ok()?).ok(),
        ValueRef::Real(number) => Value::from_number(data_type, number).ok(),
        text => text.as_str().ok().filter(|_| data_type == SignalType::String16).map(Value::text),
    }
}

fn bad(name: &str) -> Bad {
    let known = [Bad::Absent, Bad::Refused, Bad::Implausible(0), Bad::Unmapped, Bad::Stale];
    known.into_iter().find(|bad| bad.name() == name).unwrap_or(Bad::Down)
}
