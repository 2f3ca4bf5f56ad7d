//! What has happened to machines, in one series that is read page by page.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use packgate_engine::{Severity, Spec};
use packgate_mappings::Activity;
use packgate_protocols::packml::Alarm;
use rusqlite::{Row, params};

use super::{Page, Reader};
use crate::history::file::{micros, select, system_time};

/// More than can happen to one machine at one time, such as all its alarms being acknowledged.
const SAME_TIME: usize = 500;
const TICK: Duration = Duration::from_micros(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AlarmStep {
    Raised,
    Cleared,
    Acknowledged,
}

#[derive(Debug, Clone)]
pub(crate) enum Happening {
    /// `None` is a gap.
    State {
        from: Option<Activity>,
        to: Option<Activity>,
    },
    /// The alarm as it stood after this step.
    Alarm {
        step: AlarmStep,
        severity: Severity,
        alarm: Alarm,
        cleared: Option<SystemTime>,
        /// Its code had been raised again by then.
        is_superseded: bool,
    },
    Order {
        id: String,
        created: SystemTime,
        status: String,
    },
    /// It has the time at which it was asked for.
    TimedOut {
        what: String,
        reason: String,
    },
}

#[derive(Debug, Clone)]
pub(crate) struct PastEvent {
    pub machine: String,
    /// The clock time. All others in it are steady time.
    pub time: SystemTime,
    pub steady: SystemTime,
    pub what: Happening,
}

impl Reader<'_> {
    /// A page, and with it whatever else has the time of its last event. Events of one time always have the same order.
    /// There may be more if there are at least `limit`.
    pub(in crate::history) fn events(&self, machines: &[Arc<Spec>], mut page: Page) -> anyhow::Result<Vec<PastEvent>> {
        let limit = page.limit.clamp(1, Page::MAX - SAME_TIME);
        page.limit = limit + SAME_TIME;
        let mut events = Vec::new();
        for spec in machines {
            for read in [Self::state_events, Self::alarm_events, Self::order_events, Self::command_events] {
                events.extend(self.labelled(page, |page| read(self, spec, page), |event| &mut event.time)?);
            }
            events.sort_by_key(|event| if page.backward { -micros(event.time) } else { micros(event.time) });
            // No later machine needs to be read beyond a page that is full.
            if let Some(last) = events.get(limit - 1).map(|event| event.time) {
                (page.from, page.to) = if page.backward { (last, page.to) } else { (page.from, last + TICK) };
                events.retain(|event| (page.from..page.to).contains(&event.time));
            }
        }
        Ok(events)
    }

    fn state_events(&self, spec: &Spec, page: Page) -> anyhow::Result<Vec<PastEvent>> {
        let mut changes = self.steady_state_changes(spec, page)?;
        if page.backward {
            changes.reverse();
        }
        let Some(first) = changes.first() else { return Ok(Vec::new()) };
        let before = Page { from: SystemTime::UNIX_EPOCH, to: first.time, limit: 1, backward: true };
        let mut last = self.steady_state_changes(spec, before)?.pop().and_then(|change| change.activity);
        let events = changes.into_iter().map(|change| {
            let what = Happening::State { from: std::mem::replace(&mut last, change.activity), to: change.activity };
            PastEvent { machine: spec.name.clone(), time: change.time, steady: change.time, what }
        });
        Ok(events.collect())
    }

    /// `steps` is a query for the machine `?1` whose first column is `time`, and whose next ones settle the order.
    fn steps(
        &self,
        spec: &Spec,
        page: Page,
        steps: &str,
        read: impl Fn(&Row, SystemTime) -> rusqlite::Result<Happening>,
    ) -> anyhow::Result<Vec<PastEvent>> {
        let direction = if page.backward { "DESC" } else { "ASC" };
        let sql = format!(
            "SELECT * FROM ({steps}) WHERE time >= ?2 AND time < ?3 ORDER BY time {direction}, 2, 3, 4 LIMIT ?4"
        );
        let values = [self.id(&spec.name)?, micros(page.from), micros(page.to), page.limit as i64];
        Ok(select(self.db, &sql, values, |row| {
            let time = system_time(row.get(0)?);
            Ok(PastEvent { machine: spec.name.clone(), time, steady: time, what: read(row, time)? })
        })?)
    }

    fn alarm_events(&self, spec: &Spec, page: Page) -> anyhow::Result<Vec<PastEvent>> {
        // One code is cleared at the same time as the next is raised, and before it.
        let steps = [
            ("end_time", AlarmStep::Cleared),
            ("start_time", AlarmStep::Raised),
            ("acknowledged", AlarmStep::Acknowledged),
        ];
        let of_step = |(number, (column, _)): (usize, &(&str, _))| {
            format!(
                "SELECT {column} AS time, {number}, start_time, severity, code, text, end_time, acknowledged FROM alarms
                 WHERE machine = ?1 AND start_time < ?3"
            )
        };
        let sql = steps.iter().enumerate().map(of_step).collect::<Vec<_>>().join(" UNION ALL ");
        let machine = self.id(&spec.name)?;
        self.steps(spec, page, &sql, |row, time| {
            let by_then = |column| {
                Ok::<_, rusqlite::Error>(row.get::<_, Option<_>>(column)?.map(system_time).filter(|at| *at <= time))
            };
            let cleared = by_then(6)?;
            let raised = Alarm::new(row.get(4)?, row.get::<_, String>(5)?, system_time(row.get(2)?));
            let severity = if row.get_ref(3)?.as_str()? == "fault" { Severity::Fault } else { Severity::Warning };
            let alarm = Alarm { active: cleared.is_none(), acknowledged: by_then(7)?, ..raised };
            let step = steps[usize::from(row.get::<_, u8>(1)?)].1;
            let later = "SELECT 1 FROM alarms WHERE machine = ? AND start_time > ? AND start_time <= ? AND severity = ?
                         AND code = ? LIMIT 1";
            let values = params![machine, micros(alarm.time), micros(time), row.get_ref(3)?.as_str()?, alarm.id];
            let is_superseded =
                step == AlarmStep::Acknowledged && !select(self.db, later, values, |_| Ok(()))?.is_empty();
            Ok(Happening::Alarm { step, severity, alarm, cleared, is_superseded })
        })
    }

    fn order_events(&self, spec: &Spec, page: Page) -> anyhow::Result<Vec<PastEvent>> {
        let sql = "SELECT created AS time, created, 0, id, 'requested' FROM orders
                   WHERE machine = ?1 AND start_time IS NOT created
                   UNION ALL SELECT start_time, created, 1, id, 'active' FROM orders WHERE machine = ?1
                   UNION ALL SELECT coalesce(end_time, created), created, 2, id, status FROM orders
                   WHERE machine = ?1 AND status NOT IN ('requested', 'active')";
        self.steps(spec, page, sql, |row, _| {
            Ok(Happening::Order { created: system_time(row.get(1)?), id: row.get(3)?, status: row.get(4)? })
        })
    }

    fn command_events(&self, spec: &Spec, page: Page) -> anyhow::Result<Vec<PastEvent>> {
        let sql = "SELECT time, what, reason, via FROM commands WHERE machine = ?1 AND outcome = 'timed_out'";
        self.steps(spec, page, sql, |row, _| Ok(Happening::TimedOut { what: row.get(1)?, reason: row.get(2)? }))
    }
}
