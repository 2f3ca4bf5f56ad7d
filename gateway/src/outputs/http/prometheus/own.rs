//! The metrics of the gateway as a whole.

use std::fs;
use std::time::SystemTime;

use packgate_engine::{EventKind, Outcome};
use parking_lot::Mutex;
use prometheus::core::Collector;
use prometheus::{Counter, Encoder, Gauge, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder};

use crate::outputs::Context;
use crate::runtime::Plant;
use crate::runtime::health::Tally;

/// The unit of CPU time in `/proc`, which Linux fixes for programs whatever its own clock does.
const TICKS_A_SECOND: f64 = 100.0;
const EVENT_QUEUE: usize = 8192;

pub(super) struct Own {
    /// Locked while a scrape brings the metrics below up to date.
    registry: Mutex<Registry>,
    machines: IntGauge,
    faults: IntGaugeVec,
    dropped: IntCounterVec,
    refused: IntCounterVec,
}

fn register<T: Collector + Clone + 'static>(registry: &Registry, made: prometheus::Result<T>) -> prometheus::Result<T> {
    let metric = made?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

impl Own {
    pub(super) fn start(context: &Context) -> prometheus::Result<Self> {
        let registry = Registry::new();
        let counters = |name, help, label| register(&registry, IntCounterVec::new(Opts::new(name, help), &[label]));
        let gauges = |name, help, label| register(&registry, IntGaugeVec::new(Opts::new(name, help), &[label]));
        gauges("packgate_build_info", "Always 1; the label holds the version.", "version")?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        register(&registry, Gauge::new("process_start_time_seconds", "When the gateway started, in Unix time."))?
            .set(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64());
        let commands = counters("packgate_commands_total", "Attempts at the control gate, by outcome.", "outcome")?;
        count_commands(context, commands);
        Ok(Self {
            machines: register(&registry, IntGauge::new("packgate_machines", "Machines in the configuration."))?,
            faults: gauges("packgate_fault", "1 while this part of the gateway has a fault.", "part")?,
            dropped: counters("packgate_dropped_total", "Entries that a full queue has dropped.", "queue")?,
            refused: counters(
                "packgate_refused_connections_total",
                "Connections turned away at the limit of a listener.",
                "output",
            )?,
            registry: Mutex::new(registry),
        })
    }

    pub(super) fn encode(&self, plant: &Plant) -> prometheus::Result<Vec<u8>> {
        let registry = self.registry.lock();
        self.machines.set(plant.machines().all().len() as i64);
        // A part is known only once it has reported, and reloading can fail in any gateway.
        for (part, fault) in [("reload", None)].into_iter().chain(plant.health.faults()) {
            self.faults.with_label_values(&[part]).set(fault.is_some().into());
        }
        follow(&self.dropped, &plant.health.dropped);
        follow(&self.refused, &plant.health.refused);
        let mut text = Vec::new();
        TextEncoder::new().encode(&registry.gather(), &mut text)?;
        TextEncoder::new().encode(&process()?.gather(), &mut text)?;
        Ok(text)
    }
}

fn follow(counters: &IntCounterVec, tally: &Tally) {
    for (name, count) in tally.read() {
        let counter = counters.with_label_values(&[name]);
        counter.inc_by(count.saturating_sub(counter.get()));
    }
}

fn count_commands(context: &Context, commands: IntCounterVec) {
    for outcome in Outcome::FINAL {
        commands.with_label_values(&[outcome.name()]);
    }
    let mut events = context.plant.subscribe("metrics", EVENT_QUEUE);
    context.spawn(async move {
        while let Some(event) = events.recv().await {
            if let EventKind::Command(record) = event.kind
                && record.verdict.outcome != Outcome::InProgress
            {
                commands.with_label_values(&[record.verdict.outcome.name()]).inc();
            }
        }
    });
}

/// What the operating system tells of this process; absent where there is no `/proc`.
fn process() -> prometheus::Result<Registry> {
    let registry = Registry::new();
    if let Some(seconds) = cpu_seconds() {
        register(&registry, Counter::new("process_cpu_seconds_total", "User and system CPU time."))?.inc_by(seconds);
    }
    if let Some(bytes) = resident_bytes() {
        register(&registry, Gauge::new("process_resident_memory_bytes", "Resident memory."))?.set(bytes);
    }
    Ok(registry)
}

fn cpu_seconds() -> Option<f64> {
    let stat = fs::read_to_string("/proc/self/stat").ok()?;
    // utime and stime, counted from the end of the program's name, which may hold spaces.
    let fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    fields.map(|ticks| ticks.parse::<f64>().ok()).sum::<Option<f64>>().map(|ticks| ticks / TICKS_A_SECOND)
}

fn resident_bytes() -> Option<f64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kibibytes.parse::<f64>().ok()? * 1024.0)
}
