//! Warnings about values and links that look wrong, for the running gateway and for `doctor`.
//!
//! A warning that is often wrong gets ignored, so each check needs lasting evidence, and most are dropped for good
//! once the machine has shown that it is sound.

pub(crate) mod bits;
mod codes;
mod design_speed;
mod link;
mod production;
mod report;
#[cfg(test)]
mod tests;
mod types;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use packgate_engine::{Finding, LinkStats, Snapshot, Spec};
use tokio::time::MissedTickBehavior;

pub(crate) use self::report::{MachineReport, Report, report};
use crate::runtime::{Machine, Plant};

const PERIOD: Duration = Duration::from_millis(500);

/// A machine at one moment.
struct Look<'a> {
    spec: &'a Spec,
    snapshot: &'a Snapshot,
    stats: LinkStats,
    findings: &'a [Finding],
    /// How long the machine has been watched.
    elapsed: Duration,
}

impl Look<'_> {
    fn has_finding(&self, kind: &str) -> bool {
        self.findings.iter().any(|finding| finding.kind == kind)
    }
}

/// What a check concludes.
#[derive(Debug, PartialEq)]
enum Verdict {
    Found(Finding),
    /// The findings of this kind no longer hold.
    Disproved(&'static str),
}

/// All checks of one machine.
#[derive(Default)]
struct Checks {
    /// When the machine last came up or went down.
    since: Option<SystemTime>,
    types: types::Types,
    speed: production::SpeedScale,
    standstill: production::Standstill,
    design_speed: design_speed::DesignSpeed,
    codes: codes::Codes,
    protocol: link::OtherProtocol,
    pace: link::Pace,
    timeouts: link::Timeouts,
    refusals: link::Refusals,
}

impl Checks {
    fn run(&mut self, look: &Look) -> Vec<Verdict> {
        // A new link may lead to a new PLC program.
        if self.since.replace(look.snapshot.since) != Some(look.snapshot.since) {
            (self.types, self.speed) = Default::default();
        }
        let mut found = self.types.check(look);
        found.extend(self.codes.check(look));
        found.extend([self.speed.check(look), self.pace.check(look), self.timeouts.check(look)].into_iter().flatten());
        let lasting = [
            self.standstill.check(look),
            self.design_speed.check(look),
            self.protocol.check(look),
            self.refusals.check(look),
        ];
        found.into_iter().map(Verdict::Found).chain(lasting.into_iter().flatten()).collect()
    }
}

/// A finding that is given once, and taken back when it stops holding.
#[derive(Default, PartialEq)]
enum Once {
    #[default]
    Open,
    Given,
    Closed,
}

impl Once {
    fn give(&mut self, finding: Finding) -> Option<Verdict> {
        (*self == Self::Open).then(|| {
            *self = Self::Given;
            Verdict::Found(finding)
        })
    }

    fn close(&mut self, kind: &'static str) -> Option<Verdict> {
        (std::mem::replace(self, Self::Closed) == Self::Given).then_some(Verdict::Disproved(kind))
    }
}

struct Watched {
    machine: Arc<Machine>,
    since: Instant,
    checks: Checks,
}

/// Runs until it is dropped, and reports what it finds on each machine.
pub(crate) async fn watch(plant: Arc<Plant>) {
    let mut reloads = plant.watch_machines();
    reloads.mark_changed();
    let mut watched = HashMap::<String, Watched>::new();
    let mut ticks = tokio::time::interval(PERIOD);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        if reloads.has_changed().unwrap_or(false) {
            let machines = reloads.borrow_and_update().clone();
            watched.retain(|name, old| machines.get(name).is_some_and(|new| Arc::ptr_eq(new, &old.machine)));
            for machine in machines.all() {
                let fresh = || Watched { machine: machine.clone(), since: Instant::now(), checks: Checks::default() };
                watched.entry(machine.spec.name.clone()).or_insert_with(fresh);
            }
        }
        for Watched { machine, since, checks } in watched.values_mut() {
            let spec = &machine.spec;
            let snapshot = &machine.snapshot();
            let findings = &machine.findings();
            let look = Look { spec, snapshot, stats: machine.stats(), findings, elapsed: since.elapsed() };
            for verdict in checks.run(&look) {
                match verdict {
                    Verdict::Found(finding) => machine.report(finding),
                    Verdict::Disproved(kind) => machine.withdraw(kind),
                }
            }
        }
    }
}

/// A fix that gives each of `tags` a `setting` such as `unit = "1/h"`.
pub(crate) fn correction<'a>(tags: impl IntoIterator<Item = &'a str>, setting: &str) -> String {
    let entry = |name: &str| {
        let is_bare = name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
        let key = if is_bare { name.to_owned() } else { toml::Value::from(name).to_string() };
        format!("{key} = {{ {setting} }}")
    };
    format!("[machine.tags] {}", tags.into_iter().map(entry).collect::<Vec<_>>().join(" and "))
}
