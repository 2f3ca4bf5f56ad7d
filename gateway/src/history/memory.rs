//! Keeps a machine's [`Memory`] up to the second without writing all of it each second.
//!
//! The whole is stored when something other than counts and times changes, and once an hour. In between,
//! counts are a short row of [`Progress`], and times follow from the state intervals.

use anyhow::Context as _;
use packgate_engine::{Memory, Order, Snapshot, Spec};
use packgate_mappings::report::{HOUR, Micros, Period};
use packgate_mappings::{Counter, Counts};
use rusqlite::Connection;

use super::file::{self, duration, micros, select, system_time};

/// What has been counted since a [`Memory`] was stored.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Progress {
    pub production: Counts,
    /// For each of the memory's counters, in the order of their names.
    pub rises: Vec<f64>,
}

/// What a stored [`Memory`] was made from.
pub(super) struct Base {
    /// Without its tags, which take room and are not needed.
    snapshot: Snapshot,
    /// The counters that had been read, in the order of their names.
    counters: Vec<usize>,
}

impl Base {
    pub(super) fn new(spec: &Spec, snapshot: &Snapshot) -> Self {
        let mut counters: Vec<_> = read_counters(snapshot).collect();
        counters.sort_by_key(|tag| &spec.point(*tag).name);
        Self { snapshot: Snapshot { tags: Default::default(), ..snapshot.clone() }, counters }
    }

    /// `None` if the memory has to be stored anew.
    pub(super) fn progress(&self, now: &Snapshot) -> Option<Progress> {
        let then = &self.snapshot;
        let orders = |it: &Snapshot| {
            let status = |order: &Option<Order>| order.as_ref().map(|order| (order.created, order.status));
            [status(&it.orders.requested), status(&it.orders.active)]
        };
        // What the resettable times lack changes only with a reset.
        let cleared = |it: &Snapshot| {
            let kept = it.times.packml.modes().map(|(_, timer)| timer.cumulative).sum();
            let all = it.times.total.since_reset();
            (all.saturating_sub(kept), all.saturating_sub(it.times.packml.since_reset()))
        };
        let alike = now.since == then.since
            && (!now.online || micros(now.time) - micros(then.time) < HOUR)
            // These are compared by pointer first.
            && (&now.alarms, &now.warnings) == (&then.alarms, &then.warnings)
            && orders(now) == orders(then)
            && cleared(now) == cleared(then)
            && read_counters(now).count() == self.counters.len();
        let rise = |tag| now.totals.counters.get(tag)?.rise_since(then.totals.counters.get(tag)?);
        let rises = alike.then(|| self.counters.iter().map(rise).collect::<Option<_>>())??;
        Some(Progress { production: now.totals.production, rises })
    }
}

fn read_counters(snapshot: &Snapshot) -> impl Iterator<Item = usize> {
    snapshot.totals.counters.iter().filter(|(_, counter)| Counter::total(counter).is_some()).map(|(tag, _)| *tag)
}

/// A machine's memory as of the last commit.
pub(super) fn load(connection: &Connection, machine: i64) -> anyhow::Result<Option<Memory>> {
    let sql = "SELECT time, json FROM memories WHERE machine = ?";
    let stored = select(connection, sql, [machine], |row| Ok((row.get::<_, Micros>(0)?, row.get::<_, String>(1)?)))?;
    let Some((stored_at, json)) = stored.first() else { return Ok(None) };
    let mut memory: Memory = serde_json::from_str(json).context("its row in `memories` is damaged")?;
    memory.time = memory.time.or(Some(system_time(*stored_at)));

    let sql = "SELECT time, rises, processed, defective, good FROM progress WHERE machine = ?";
    let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get::<_, String>(1)?, file::counts(row, 2)?));
    for (time, rises, production) in select(connection, sql, [machine], read)? {
        let rises: Vec<f64> = serde_json::from_str(&rises).context("its row in `progress` is damaged")?;
        memory.counters.values_mut().zip(rises).for_each(|(counter, rise)| counter.rise(rise, system_time(time)));
        if let Some(order) = &mut memory.orders.active {
            order.counts.add(production.since(memory.production), 1.0);
        }
        memory.production = production;
    }

    let sql = format!(
        "SELECT {} FROM states WHERE machine = ?1 AND start_time >=
         coalesce((SELECT max(start_time) FROM states WHERE machine = ?1 AND start_time <= ?2), 0) ORDER BY start_time",
        file::INTERVAL
    );
    for interval in select(connection, &sql, [machine, *stored_at], file::interval)? {
        let elapsed = duration(interval.period.within(Period::new(*stored_at, Micros::MAX)).length());
        if !elapsed.is_zero() {
            memory.times.book(interval.activity, elapsed);
            memory.time = Some(system_time(interval.period.end));
        }
    }
    Ok(Some(memory))
}
