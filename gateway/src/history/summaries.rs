//! Sums over any period, made quick by stored sums of whole hours, days and 16 days.
//!
//! The stored sums are only a cache. Where they are missing, or rest on other settings, the same result comes
//! from the states and counts.

use std::ops::AddAssign;

use packgate_mappings::report::{Flow, HOUR, LossTable, Micros, Origin, Pareto, Period, Tally};
use rusqlite::{Connection, params};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use super::Reader;
use super::file::{execute, floor, select};
use super::layouts::{self, Layout};
use crate::runtime::Line;

/// Raise this when the logic of reports, or the form of their sums, changes.
const LOGIC: u32 = 2;
/// The hours in a stored sum. Each divides the one before it.
const LEVELS: [i64; 3] = [16 * 24, 24, 1];
/// The most history that is in memory at once.
const CHUNK: Micros = 24 * HOUR;

/// Something that has sums.
pub(super) trait Subject {
    type Sum: Default + PartialEq + AddAssign + Serialize + DeserializeOwned;

    fn name(&self) -> String;
    /// The settings that its sums depend on.
    fn settings(&self) -> impl Serialize;
    /// The time outside which there is nothing to sum.
    fn extent(&self, reader: &Reader) -> rusqlite::Result<Period>;
    fn work_out(&self, reader: &Reader, period: Period) -> anyhow::Result<Self::Sum>;
}

pub(super) struct MachineSums<'a> {
    pub name: &'a str,
    pub losses: &'a LossTable,
}

impl Subject for MachineSums<'_> {
    type Sum = Tally;

    fn name(&self) -> String {
        format!("machine {}", self.name)
    }

    fn settings(&self) -> impl Serialize {
        self.losses
    }

    fn extent(&self, reader: &Reader) -> rusqlite::Result<Period> {
        reader.extent(self.name)
    }

    fn work_out(&self, reader: &Reader, period: Period) -> anyhow::Result<Tally> {
        Ok(Tally::of(period, &reader.intervals(self.name, period)?, &reader.spans(self.name, period)?, self.losses))
    }
}

/// The causes of a line's stops, each traced through the line as it was at the time.
pub(super) struct LineSums<'a> {
    name: &'a str,
    layouts: Vec<Layout>,
    /// The id and name of every machine that was ever on it. An [`Origin`] has a place in this list.
    machines: Vec<(i64, String)>,
    losses: &'a LossTable,
}

impl<'a> LineSums<'a> {
    /// `None` for a line that has never had a lead machine.
    pub(super) fn new(reader: &Reader, line: &'a Line, losses: &'a LossTable) -> rusqlite::Result<Option<Self>> {
        let mut layouts = layouts::over_time(reader.db, line)?;
        layouts.retain(|layout| layout.lead.is_some());
        let mut machines = Vec::new();
        for name in layouts.iter().flat_map(|layout| &layout.machines) {
            if !machines.iter().any(|(_, known)| known == name) {
                machines.push((reader.id(name)?, name.clone()));
            }
        }
        Ok((!layouts.is_empty()).then_some(Self { name: &line.name, layouts, machines, losses }))
    }

    pub(super) fn machine_name(&self, origin: Origin) -> &str {
        &self.machines[origin.machine].1
    }

    /// The machines that led the line in any of these periods.
    pub(super) fn leads(&self, periods: &[Period]) -> Vec<String> {
        let is_asked = |layout: &&Layout| periods.iter().any(|period| !layout.period.within(*period).is_empty());
        let mut leads: Vec<_> = self.layouts.iter().filter(is_asked).filter_map(Layout::lead_name).cloned().collect();
        leads.sort();
        leads.dedup();
        leads
    }

    /// Where each machine of a layout is in `machines`.
    fn places(&self, layout: &Layout) -> Vec<usize> {
        let place = |name| self.machines.iter().position(|(_, known)| known == name);
        layout.machines.iter().filter_map(place).collect()
    }
}

impl Subject for LineSums<'_> {
    type Sum = Pareto<Option<Origin>>;

    fn name(&self) -> String {
        format!("line {}", self.name)
    }

    fn settings(&self) -> impl Serialize {
        let ids: Vec<_> = self.machines.iter().map(|(id, _)| *id).collect();
        let describe = |it: &Layout| (it.period.start, it.period.end, self.places(it), it.lead, it.buffer_delay);
        (ids, self.layouts.iter().map(describe).collect::<Vec<_>>(), self.losses)
    }

    fn extent(&self, reader: &Reader) -> rusqlite::Result<Period> {
        let mut extent = Period::new(Micros::MAX, 0);
        for lead in self.layouts.iter().filter_map(Layout::lead_name) {
            let own = reader.extent(lead)?;
            extent = Period::new(extent.start.min(own.start), extent.end.max(own.end));
        }
        Ok(extent)
    }

    fn work_out(&self, reader: &Reader, period: Period) -> anyhow::Result<Self::Sum> {
        let mut sum = Pareto::default();
        for layout in &self.layouts {
            let period = layout.period.within(period);
            let Some(lead) = layout.lead.filter(|_| !period.is_empty()) else { continue };
            let intervals = |machine: usize, period| reader.intervals(&layout.machines[machine], period);
            let flow = Flow { machines: layout.machines.len(), buffer_delay: layout.buffer_delay, intervals };
            let places = self.places(layout);
            let causes = flow.causes(lead, period, self.losses)?;
            sum += causes.map(|origin| origin.map(|it| Origin { machine: places[it.machine], ..it }));
        }
        Ok(sum)
    }
}

/// A subject's sums in one view of the file.
pub(super) struct Sums<'a, S> {
    reader: &'a Reader<'a>,
    subject: &'a S,
    basis: String,
    /// When it can have data.
    extent: Period,
    /// Its id, and the time up to which its sums are stored. One that is missing before then is empty.
    stored: Option<(i64, Micros)>,
}

impl<'a, S: Subject> Sums<'a, S> {
    pub(super) fn new(reader: &'a Reader, subject: &'a S) -> anyhow::Result<Self> {
        let digest = Sha256::digest(serde_json::to_vec(&(LOGIC, LossTable::standard(), subject.settings()))?);
        let basis = format!("{digest:x}");
        let sql = "SELECT id, summed FROM subjects WHERE name = ? AND basis = ?";
        let stored =
            select(reader.db, sql, params![subject.name(), basis], |row| Ok((row.get(0)?, row.get(1)?)))?.pop();
        Ok(Self { reader, subject, basis, extent: subject.extent(reader)?, stored })
    }

    /// `period` is in clock time; all else here is in steady time.
    pub(super) fn over(&self, period: Period) -> anyhow::Result<S::Sum> {
        let mut sum = S::Sum::default();
        for steady in self.reader.steady_periods(period) {
            sum += self.add_up(steady, &LEVELS)?;
        }
        Ok(sum)
    }

    /// Takes the whole blocks of the first level from the file, and leaves the two ends to the next.
    fn add_up(&self, period: Period, levels: &[i64]) -> anyhow::Result<S::Sum> {
        let period = period.within(self.extent);
        let mut sum = S::Sum::default();
        let (Some((id, summed)), Some((&hours, finer))) = (self.stored, levels.split_first()) else {
            for start in (period.start..period.end).step_by(CHUNK as usize) {
                sum += self.subject.work_out(self.reader, Period::new(start, start + CHUNK).within(period))?;
            }
            return Ok(sum);
        };
        let size = hours * HOUR;
        let blocks = Period::new(floor(period.start + size - 1, size), floor(period.end.min(summed), size));
        if blocks.is_empty() {
            return self.add_up(period, finer);
        }
        sum += self.add_up(Period::new(period.start, blocks.start), finer)?;
        let sql = "SELECT json FROM summaries WHERE subject = ? AND hours = ? AND start_time >= ? AND start_time < ?";
        for json in select(self.reader.db, sql, [id, hours, blocks.start, blocks.end], |row| row.get::<_, String>(0))? {
            sum += serde_json::from_str(&json)?;
        }
        sum += self.add_up(Period::new(blocks.end, period.end), finer)?;
        Ok(sum)
    }
}

/// Stores the sums of up to a day of hours that can no longer change. Returns whether there were any.
pub(super) fn extend(reader: &Reader, subject: &impl Subject) -> anyhow::Result<bool> {
    let db = reader.db;
    let mut sums = Sums::new(reader, subject)?;
    let start = floor(sums.extent.start, HOUR).max(sums.stored.map_or(0, |(_, summed)| summed));
    // The sums of whole blocks in which the gateway did not run are empty.
    let largest = LEVELS[0] * HOUR;
    let resumed = reader.wall.end_of_downtime(start).filter(|_| start % largest == 0);
    let start = resumed.map_or(start, |resumed| floor(resumed, largest));
    let end = floor(reader.settled().min(sums.extent.end), HOUR).min(floor(start, CHUNK) + CHUNK);
    if end <= start {
        return Ok(false);
    }
    let sql =
        "INSERT INTO subjects VALUES (NULL, ?1, ?2, ?3) ON CONFLICT DO UPDATE SET basis = ?2, summed = ?3 RETURNING id";
    let id = db.query_row(sql, params![subject.name(), sums.basis, end], |row| row.get(0))?;
    if sums.stored.replace((id, end)).is_none() {
        prune(db, id, Micros::MAX)?;
    }
    for reached in (start + HOUR..=end).step_by(HOUR as usize) {
        for (level, hours) in LEVELS.into_iter().enumerate().rev().filter(|(_, hours)| reached % (hours * HOUR) == 0) {
            let block = Period::new(reached - hours * HOUR, reached);
            let sum = sums.add_up(block, &LEVELS[level + 1..])?;
            if sum != Default::default() {
                let values = params![id, hours, block.start, serde_json::to_string(&sum)?];
                execute(db, "REPLACE INTO summaries VALUES (?, ?, ?, ?)", values)?;
            }
        }
    }
    Ok(true)
}

pub(super) fn prune(db: &Connection, subject: i64, before: Micros) -> rusqlite::Result<()> {
    let sql = "DELETE FROM summaries WHERE subject = ? AND hours = ? AND start_time < ?";
    LEVELS.into_iter().try_for_each(|hours| execute(db, sql, [subject, hours, before]).map(drop))
}
