//! What each line was made of over time, so that a change to a line leaves the causes of its past stops alone.

use packgate_mappings::report::{Micros, Period};
use rusqlite::{Connection, params};

use super::file::{execute, length, select};
use super::store::Ids;
use crate::runtime::Line;

/// A line as it was for a time. Its machines have the names that they have now, or had last.
pub(super) struct Layout {
    pub period: Period,
    /// In the order of the flow.
    pub machines: Vec<String>,
    /// A place in `machines`.
    pub lead: Option<usize>,
    pub buffer_delay: Micros,
}

impl Layout {
    /// From `start` on.
    fn of(line: &Line, start: Micros) -> Self {
        Self {
            period: Period::new(start, Micros::MAX),
            machines: line.machines.clone(),
            lead: line.machines.iter().position(|name| Some(name) == line.lead.as_ref()),
            buffer_delay: length(line.buffer_delay),
        }
    }

    fn is_like(&self, other: &Self) -> bool {
        self.machines == other.machines && self.lead == other.lead && self.buffer_delay == other.buffer_delay
    }

    pub(super) fn lead_name(&self) -> Option<&String> {
        self.lead.map(|place| &self.machines[place])
    }
}

/// Notes the lines that have changed. They hold from the last commit on, so nothing that could be read changes.
pub(super) fn record(db: &Connection, ids: &mut Ids, lines: &[Line], time: Micros) -> rusqlite::Result<()> {
    let start = db.query_row("SELECT recorded FROM marks", [], |row| row.get(0))?;
    let mut layouts: Vec<_> = lines.iter().map(|line| (line.name.clone(), Layout::of(line, start))).collect();
    for name in select(db, "SELECT DISTINCT line FROM layouts", [], |row| row.get::<_, String>(0))? {
        if !lines.iter().any(|line| line.name == name) {
            let period = Period::new(start, Micros::MAX);
            layouts.push((name, Layout { period, machines: Vec::new(), lead: None, buffer_delay: 0 }));
        }
    }
    for (line, layout) in layouts {
        if stored(db, &line)?.last().is_some_and(|last| last.is_like(&layout)) {
            continue;
        }
        execute(db, "INSERT INTO layouts VALUES (NULL, ?, ?, ?)", params![line, start, layout.buffer_delay])?;
        let id = db.last_insert_rowid();
        for (place, name) in layout.machines.iter().enumerate() {
            let machine = ids.machine(db, name, time)?;
            let values = params![id, place as i64, machine, layout.lead == Some(place)];
            execute(db, "INSERT INTO layout_machines VALUES (?, ?, ?, ?)", values)?;
        }
    }
    Ok(())
}

/// Oldest first, each still without its end.
fn stored(db: &Connection, line: &str) -> rusqlite::Result<Vec<Layout>> {
    let sql = "SELECT id, start_time, buffer_delay FROM layouts WHERE line = ? ORDER BY id";
    select(db, sql, [line], |row| {
        let sql = "SELECT name, is_lead FROM layout_machines JOIN machines ON id = machine
                   WHERE layout = ? ORDER BY place";
        let places = select(db, sql, [row.get::<_, i64>(0)?], |row| Ok((row.get(0)?, row.get::<_, bool>(1)?)))?;
        Ok(Layout {
            period: Period::new(row.get(1)?, Micros::MAX),
            lead: places.iter().position(|(_, is_lead)| *is_lead),
            machines: places.into_iter().map(|(name, _)| name).collect(),
            buffer_delay: row.get(2)?,
        })
    })
}

/// The layouts of a line over all time, oldest first. Where none is recorded, it has always been as it is configured.
pub(super) fn over_time(db: &Connection, line: &Line) -> rusqlite::Result<Vec<Layout>> {
    let mut layouts = stored(db, &line.name)?;
    if layouts.is_empty() {
        layouts.push(Layout::of(line, 0));
    }
    layouts[0].period.start = 0;
    let mut end = Micros::MAX;
    for layout in layouts.iter_mut().rev() {
        layout.period.end = end;
        end = end.min(layout.period.start);
    }
    // The time before a lead was first named has no other lead to keep.
    let first_lead = layouts.iter().find_map(Layout::lead_name).or(line.lead.as_ref()).cloned();
    for layout in layouts.iter_mut().take_while(|layout| layout.lead.is_none()) {
        layout.lead = layout.machines.iter().position(|name| Some(name) == first_lead.as_ref());
    }
    Ok(layouts)
}
