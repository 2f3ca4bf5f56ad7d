//! The metrics of a machine: one entry for each family. docs/prometheus.md lists them.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use packgate_engine::{Failure, Latency, LinkStats, Snapshot, Tags, Terms};
use packgate_mappings::{ModeTable, StatusField, WsState};
use packgate_protocols::packml::{State, UnitMode};

use super::text::{self, Series};
use crate::runtime::Machine;

const UNKNOWN_MODE: &str = "Unknown";
/// In the order of [`Terms::CATEGORIES`].
const CATEGORY_NAMES: [&str; 6] = ["running", "failure", "starved", "blocked", "stopped", "unplanned"];

/// A machine as it was when a scrape began.
pub(super) struct View {
    pub labels: Vec<u8>,
    machine: Arc<Machine>,
    /// Without its tags, which a slow client would otherwise keep in memory.
    now: Snapshot,
    link: LinkStats,
}

impl View {
    pub(super) fn of(machine: &Arc<Machine>) -> Self {
        Self {
            labels: text::machine_labels(&machine.spec.name, machine.spec.line.as_deref()),
            machine: machine.clone(),
            now: Snapshot { tags: Tags::default(), ..Snapshot::clone(&machine.snapshot()) },
            link: machine.stats(),
        }
    }

    fn terms(&self) -> &Terms {
        &self.now.published().terms
    }

    /// Whether it counts its processed items, or both the good and the defective ones.
    fn has_processed(&self) -> bool {
        let counts = self.now.published().totals.production;
        counts.processed.or(counts.good.and(counts.defective)).is_some()
    }

    fn field(&self, field: StatusField) -> Option<f64> {
        field.read(&self.now.status).to_f64().good()
    }
}

type Write = fn(&View, &mut Series);

pub(super) struct Family {
    pub name: &'static str,
    pub kind: &'static str,
    pub help: &'static str,
    pub write: Write,
}

const fn gauge(name: &'static str, help: &'static str, write: Write) -> Family {
    Family { name, kind: "gauge", help, write }
}

const fn counter(name: &'static str, help: &'static str, write: Write) -> Family {
    Family { name, kind: "counter", help, write }
}

pub(super) const FAMILIES: &[Family] = &[
    gauge("packgate_machine_up", "1 while the machine's data is fresh.", |view, out| out.single(Some(view.now.online))),
    gauge("packml_state_code", "The PackML state (StateCurrent) as its number.", |view, out| {
        out.single(view.field(StatusField::State));
    }),
    gauge("packml_state", "1 for the current PackML state, 0 for the others.", state_set),
    gauge("packml_unit_mode_code", "The PackML unit mode (UnitModeCurrent) as its number.", |view, out| {
        out.single(view.field(StatusField::UnitMode));
    }),
    gauge("ws_state_code", "The WS operating state (WS_Cur_State) as its number.", |view, out| {
        out.single(view.field(StatusField::WsState));
    }),
    gauge("packml_blocked", "1 while the machine waits because downstream takes nothing.", |view, out| {
        out.single(view.field(StatusField::Blocked));
    }),
    gauge("packml_starved", "1 while the machine waits because upstream gives nothing.", |view, out| {
        out.single(view.field(StatusField::Starved));
    }),
    gauge("packml_stop_reason_code", "The code of the fault that stopped the machine; 0 for none.", |view, out| {
        out.single(view.field(StatusField::StopReason));
    }),
    gauge("packml_current_speed", "The current speed in items a minute.", |view, out| {
        out.single(view.field(StatusField::CurrentSpeed));
    }),
    gauge("packml_set_speed", "The set speed in items a minute.", |view, out| {
        out.single(view.field(StatusField::SetSpeed));
    }),
    gauge("packml_design_speed", "The design speed in items a minute.", |view, out| {
        out.single(view.field(StatusField::DesignSpeed));
    }),
    counter("packml_processed_total", "Items processed since first contact, defective ones included.", |view, out| {
        out.single(view.now.published().totals.production.processed);
    }),
    counter("packml_defective_total", "Defective items since first contact.", |view, out| {
        out.single(view.now.published().totals.production.defective);
    }),
    counter("packml_good_total", "Good items since first contact, where the machine counts those.", |view, out| {
        out.single(view.now.published().totals.production.good);
    }),
    counter("ws_counted_total", "What each counter has counted since first contact.", counted),
    counter("packml_state_seconds_total", "Time with data in each unit mode and PackML state.", state_seconds),
    counter("ws_state_seconds_total", "Time with data in each WS state.", ws_state_seconds),
    counter("packgate_report_seconds_total", "Time with data, by what the loss table counts it as.", |view, out| {
        for (category, name) in Terms::CATEGORIES.into_iter().zip(CATEGORY_NAMES) {
            out.labelled(&[("counts_as", name)], view.terms().seconds_of(category));
        }
    }),
    counter("packgate_report_rated_seconds_total", "Running time with a known count and design speed.", |view, out| {
        out.single(view.has_processed().then(|| view.terms().rated));
    }),
    counter("packgate_report_ideal_seconds_total", "What the items of that time take at design speed.", |view, out| {
        out.single(view.has_processed().then(|| view.terms().ideal));
    }),
    counter("packgate_report_inspected_total", "Items seen made in planned time, of known quality.", |view, out| {
        let counts = view.now.published().totals.production;
        out.single(counts.good.or(counts.defective).filter(|_| view.has_processed()).map(|_| view.terms().inspected));
    }),
    counter("packgate_report_good_total", "The good ones of those, where the machine counts them.", |view, out| {
        out.single(view.now.published().totals.production.good.map(|_| view.terms().good));
    }),
    counter("packgate_report_defective_total", "The defective ones, where the machine counts them.", |view, out| {
        out.single(view.now.published().totals.production.defective.map(|_| view.terms().defective));
    }),
    gauge("packgate_data_age_seconds", "Time since good data last came from the machine.", |view, out| {
        out.single(view.now.age(Instant::now()).map(|age| age.as_secs_f64()));
    }),
    Family {
        name: "packgate_request_duration_seconds",
        kind: "histogram",
        help: "Time from a request to its reply; pipelined requests count as one.",
        write: latency,
    },
    gauge("packgate_cycle_duration_seconds", "How long the last cycle through all tags took.", |view, out| {
        out.single(view.link.cycle.filter(|_| view.now.online).map(|cycle| cycle.as_secs_f64()));
    }),
    counter("packgate_cycles_total", "Finished cycles through all tags.", |view, out| out.count(view.link.cycles)),
    counter("packgate_overruns_total", "Cycles that took longer than the poll period.", |view, out| {
        out.count(view.link.overruns);
    }),
    counter("packgate_values_total", "Values received, good or bad.", |view, out| out.count(view.link.values)),
    counter("packgate_errors_total", "Failed requests and links, by cause.", |view, out| {
        for (cause, count) in Failure::ALL.into_iter().zip(view.link.failures) {
            out.labelled(&[("cause", cause.name())], count as f64);
        }
    }),
    counter("packgate_reconnects_total", "Connections made to the machine after the first.", |view, out| {
        out.count(view.link.connections.saturating_sub(1));
    }),
    counter("packgate_task_restarts_total", "Times that the machine's task panicked and restarted.", |view, out| {
        out.count(view.link.restarts);
    }),
    counter("packgate_count_jumps_total", "Rises of a counter that were too large to count.", |view, out| {
        out.count(view.link.counter_jumps);
    }),
    gauge("packgate_findings", "Diagnostic warnings about the machine's values or link.", |view, out| {
        out.count(view.machine.findings().len() as u64);
    }),
    gauge("ws_tag_value", "The value of each numeric tag while it is good.", tag_values),
];

fn state_set(view: &View, out: &mut Series) {
    let Some(current) = view.now.status.state.good() else { return };
    for state in State::ALL {
        out.labelled(&[("state", state.name())], (*state == current).into());
    }
}

fn counted(view: &View, out: &mut Series) {
    for (tag, counter) in &view.now.published().totals.counters {
        if let Some(total) = counter.total() {
            out.labelled(&[("tag", &view.machine.spec.point(*tag).name)], total);
        }
    }
}

/// States not yet visited are written as 0: `increase` misses what a series holds when it first appears.
fn state_seconds(view: &View, out: &mut Series) {
    let times = &view.now.published().times.total;
    for (mode, _) in times.modes() {
        let mode_name =
            mode.map_or_else(|| UNKNOWN_MODE.to_owned(), |mode| mode_label(&view.machine.spec.mapping.modes, mode));
        for state in State::ALL {
            let seconds = times.state(mode, *state).cumulative.as_secs_f64();
            out.labelled(&[("mode", &mode_name), ("state", state.name())], seconds);
        }
    }
}

/// The mode's name on this machine, unless it shares that: one repeated series would spoil the whole scrape.
fn mode_label(modes: &ModeTable, mode: UnitMode) -> String {
    let own = modes.name(mode);
    let standard = mode.to_string();
    let mut others = (0..).map_while(UnitMode::from_code).filter(|other| *other != mode);
    let shares = |other: UnitMode| own == modes.name(other) || own == other.to_string();
    if own == standard || own == UNKNOWN_MODE || others.any(shares) { standard } else { own }
}

fn ws_state_seconds(view: &View, out: &mut Series) {
    static NAMES: LazyLock<Vec<(WsState, String)>> =
        LazyLock::new(|| WsState::all().map(|state| (state, format!("{state:?}"))).collect());
    let times = &view.now.published().times.ws;
    for (state, name) in NAMES.iter().filter(|_| !times.is_empty()) {
        out.labelled(&[("state", name)], times.get(state).map_or(0.0, |time| time.as_secs_f64()));
    }
}

fn latency(view: &View, out: &mut Series) {
    static BOUNDS: LazyLock<[String; Latency::BOUNDS.len()]> =
        LazyLock::new(|| Latency::BOUNDS.map(|bound| bound.to_string()));
    let Latency { buckets, count, sum } = view.link.latency;
    let mut so_far = 0;
    for (bound, within) in BOUNDS.iter().zip(buckets) {
        so_far += within;
        out.suffixed("_bucket", &[("le", bound)], so_far as f64);
    }
    out.suffixed("_bucket", &[("le", "+Inf")], count as f64);
    out.suffixed("_sum", &[], sum.as_secs_f64());
    out.suffixed("_count", &[], count as f64);
}

fn tag_values(view: &View, out: &mut Series) {
    if !view.now.online {
        return;
    }
    for (point, sample) in view.machine.spec.description.points.iter().zip(view.machine.snapshot().tags.iter()) {
        if let Ok(value) = &sample.value {
            out.tag(&point.name, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use packgate_engine::Memory;

    use super::*;
    use crate::app::config;
    use crate::runtime::Plant;

    #[test]
    fn a_restarted_task_shows_in_the_metrics() {
        let text = "[[machine]]\nname = 'm'\naddress = '127.0.0.1:1'";
        let config = Arc::new(config::parse(text, "test.toml".as_ref()).unwrap());
        let machine = Plant::new(config.clone()).new_machine(config.machines[0].clone(), Memory::default());
        machine.count_restart();

        let view = View::of(&machine);
        let family = FAMILIES.iter().find(|family| family.name == "packgate_task_restarts_total").unwrap();
        let mut text = Vec::new();
        (family.write)(&view, &mut Series::new(&mut text, family.name, &view.labels));
        assert_eq!(String::from_utf8(text).unwrap(), "packgate_task_restarts_total{machine=\"m\"} 1\n");
    }
}
