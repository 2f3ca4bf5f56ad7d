//! Keeps a machine's [`Memory`] up to the second without writing all of it each second.
//!
//! The whole is stored when something other than counts and times changes, and once an hour. In between, a short row
//! of [`Progress`] has every published total to its last digit, and PackML's timers follow from the state intervals.

use std::time::{Duration, SystemTime};

use anyhow::Context as _;
use packgate_engine::{Counter, CounterProgress, Ledger, Memory, RunStart, Snapshot, Spec, Terms};
use packgate_mappings::report::{HOUR, Micros, Period};
use packgate_mappings::{Counts, WsState};
use packgate_protocols::packml::{State, UnitMode};
use rusqlite::Connection;
use serde::{Deserialize, Serialize};

use super::file::{self, duration, micros, select, system_time};

/// How long the gateway is taken to have been away if the clock cannot tell.
const UNKNOWN_DOWNTIME: Duration = Duration::from_hours(24);

/// What has been counted since a [`Memory`] was stored.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Progress {
    /// It has columns of its own.
    #[serde(skip)]
    pub production: Counts,
    /// Those of the memory's counters that have moved, by their position in the order of the names.
    pub counters: Vec<(usize, CounterProgress)>,
    /// The nanoseconds that have been added.
    states: Vec<(Option<UnitMode>, State, u64)>,
    ws_states: Vec<(WsState, u64)>,
    terms: Terms,
    run_time: f64,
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
        let mut counters: Vec<_> = read_counters(&snapshot.ledger).collect();
        counters.sort_by_key(|tag| &spec.point(*tag).name);
        Self { snapshot: Snapshot { tags: Default::default(), stored: None, ..snapshot.clone() }, counters }
    }

    /// `None` if the memory has to be stored anew.
    pub(super) fn progress(&self, now: &Snapshot) -> Option<Progress> {
        let then = &self.snapshot;
        // What the resettable times lack changes only with a reset.
        let cleared = |Ledger { times, .. }: &Ledger| {
            let kept = times.packml.modes().map(|(_, timer)| timer.cumulative).sum();
            let all = times.total.since_reset();
            (all.saturating_sub(kept), all.saturating_sub(times.packml.since_reset()))
        };
        let counters = |tag| (&then.ledger.totals.counters[tag], &now.ledger.totals.counters[tag]);
        let alike = now.since == then.since
            && (!now.online || micros(now.time) - micros(then.time) < HOUR)
            // These are compared by pointer first.
            && (&now.alarms, &now.warnings) == (&then.alarms, &then.warnings)
            && now.orders.follow_from(&then.orders)
            && cleared(&now.ledger) == cleared(&then.ledger)
            && read_counters(&now.ledger).count() == self.counters.len()
            && self.counters.iter().map(counters).all(|(then, now)| now.follows_from(then));
        if !alike {
            return None;
        }
        let moved = |(position, (then, now)): (usize, (&Counter, &Counter))| {
            Some((position, now.progress().filter(|progress| then.progress() != Some(*progress))?))
        };
        let added =
            |now: Duration, then: Duration| Some(now.saturating_sub(then).as_nanos() as u64).filter(|it| *it > 0);
        let times = &now.ledger.times;
        let earlier = &then.ledger.times;
        let states = times.total.states().filter_map(|(mode, state, timer)| {
            Some((mode, state, added(timer.cumulative, earlier.total.state(mode, state).cumulative)?))
        });
        let ws_states = times.ws.iter().filter_map(|(state, time)| {
            Some((*state, added(*time, earlier.ws.get(state).copied().unwrap_or_default())?))
        });
        Some(Progress {
            production: now.ledger.totals.production,
            counters: self.counters.iter().map(counters).enumerate().filter_map(moved).collect(),
            states: states.collect(),
            ws_states: ws_states.collect(),
            terms: now.ledger.terms,
            run_time: now.ledger.run_time,
        })
    }
}

fn read_counters(ledger: &Ledger) -> impl Iterator<Item = usize> {
    ledger.totals.counters.iter().filter(|(_, counter)| counter.total().is_some()).map(|(tag, _)| *tag)
}

/// A machine's memory as of the last commit.
pub(super) fn load(connection: &Connection, machine: i64) -> anyhow::Result<Option<Memory>> {
    let sql = "SELECT time, json FROM memories WHERE machine = ?";
    let stored = select(connection, sql, [machine], |row| Ok((row.get::<_, Micros>(0)?, row.get::<_, String>(1)?)))?;
    let Some((stored_at, json)) = stored.first() else { return Ok(None) };
    let mut memory: Memory = serde_json::from_str(json).context("its row in `memories` is damaged")?;
    let is_format_1 = memory.time.is_none();
    memory.time.get_or_insert(system_time(*stored_at));

    let sql = "SELECT time, rises, processed, defective, good FROM progress WHERE machine = ?";
    let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get::<_, String>(1)?, file::counts(row, 2)?));
    for (time, json, production) in select(connection, sql, [machine], read)? {
        let damaged = "its row in `progress` is damaged";
        let time = system_time(time);
        memory.time = Some(time);
        if is_format_1 {
            let rises: Vec<f64> = serde_json::from_str(&json).context(damaged)?;
            memory.counters.values_mut().zip(rises).for_each(|(counter, rise)| counter.rise(rise, time));
        } else {
            advance(&mut memory, serde_json::from_str(&json).context(damaged)?, time);
        }
        memory.production = production;
        memory.orders.count(production);
    }

    let sql = format!(
        "SELECT {} FROM states WHERE machine = ?1 AND start_time >=
         coalesce((SELECT max(start_time) FROM states WHERE machine = ?1 AND start_time <= ?2), 0) ORDER BY start_time",
        file::INTERVAL
    );
    for interval in select(connection, &sql, [machine, *stored_at], file::interval)? {
        let elapsed = duration(interval.period.within(Period::new(*stored_at, Micros::MAX)).length());
        match interval.activity {
            _ if elapsed.is_zero() => {}
            activity if is_format_1 => {
                memory.times.book(activity, elapsed);
                memory.time = Some(system_time(interval.period.end));
            }
            activity => memory.times.packml.advance(activity.unit_mode, activity.state, elapsed),
        }
    }
    Ok(Some(memory))
}

fn advance(memory: &mut Memory, progress: Progress, seen: SystemTime) {
    for (position, moved) in progress.counters {
        memory.counters.values_mut().nth(position).into_iter().for_each(|counter| counter.advance(moved, seen));
    }
    for (mode, state, added) in progress.states {
        memory.times.total.advance(mode, state, Duration::from_nanos(added));
    }
    for (state, added) in progress.ws_states {
        *memory.times.ws.entry(state).or_default() += Duration::from_nanos(added);
    }
    memory.terms = progress.terms;
    memory.run_time = progress.run_time;
}

/// Brings a memory from the end of the history, `recorded`, to the start of this run. Its machine was unseen meanwhile.
pub(super) fn bridge_downtime(memory: &mut Memory, recorded: Micros, start: RunStart) {
    let before_end = duration(recorded - memory.time.map_or(recorded, micros));
    memory.run_time += (before_end + start.downtime.map_or(UNKNOWN_DOWNTIME, duration)).as_secs_f64();
    memory.time = Some(system_time(start.now));
}
