//! What `doctor` is told about the machines, by a running gateway or by its own.

use packgate_engine::{Failure, Finding};
use packgate_protocols::packml::State;
use serde::{Deserialize, Serialize};

use super::production::Standstill;
use crate::runtime::{Machine, Plant, clock, source_of};

#[derive(Serialize, Deserialize)]
pub(crate) struct Report {
    pub machines: Vec<MachineReport>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct MachineReport {
    pub name: String,
    pub address: String,
    pub online: bool,
    pub why_down: Option<String>,
    /// How long it has been online, or down.
    pub seconds: u64,
    pub state: Option<State>,
    /// Items a minute.
    pub speed: Option<f64>,
    /// The machine's own counter.
    pub processed: Option<u32>,
    pub cycles: u64,
    pub cycle_ms: Option<u64>,
    pub links_lost: u64,
    pub findings: Vec<Finding>,
    /// It has answered since the gateway started.
    #[serde(default)]
    pub has_answered: bool,
    /// It is down although it can be reached, since it has let a request time out.
    #[serde(default)]
    pub is_silent: bool,
}

pub(crate) fn report(plant: &Plant) -> Report {
    Report { machines: plant.machines().all().iter().map(|machine| MachineReport::of(machine)).collect() }
}

impl MachineReport {
    fn of(machine: &Machine) -> Self {
        let snapshot = machine.snapshot();
        let stats = machine.stats();
        let lost =
            [Failure::Timeout, Failure::Closed, Failure::Garbage].map(|failure| stats.failures[failure as usize]);
        Self {
            name: machine.spec.name.clone(),
            address: machine.spec.endpoint.to_string(),
            online: snapshot.online,
            why_down: snapshot.why_down.as_deref().map(str::to_owned),
            seconds: clock::now().duration_since(snapshot.since).unwrap_or_default().as_secs(),
            state: snapshot.status.state.good(),
            speed: snapshot.status.current_speed.good(),
            processed: snapshot.status.processed_count.good(),
            cycles: stats.cycles,
            cycle_ms: stats.cycle.map(|cycle| cycle.as_millis() as u64),
            links_lost: lost.iter().sum(),
            findings: machine.findings(),
            has_answered: stats.latency.count > 0 || source_of(&machine.spec).has_answered(),
            is_silent: !snapshot.online && stats.last_failure == Some(Failure::Timeout),
        }
    }

    /// Whether watching longer may still turn something up. `first_count` is the first `processed` that was seen.
    pub(crate) fn is_undecided(&self, first_count: Option<u32>) -> bool {
        let stands = self.state == Some(State::Execute)
            && self.speed != Some(0.0)
            && self.processed.is_some_and(|count| Some(count) == first_count)
            && self.findings.iter().all(|finding| finding.kind != Standstill::KIND);
        let is_explained = |finding: &Finding| finding.needs_fix() && !finding.kind.starts_with("not_");
        // The pauses that a silent machine may need after connecting take a while to try.
        let is_open = (self.is_silent || self.online && self.cycles < 3) && !self.findings.iter().any(is_explained);
        is_open || self.online && stands
    }
}
