//! A simulated bottling line, served over real TCP.
//!
//! `line` is the pure model. `plc` turns a machine of it into tags, which a `scenario` can bend; `world` keeps all of
//! that in step with the clock; `port` serves it through `ws` or `modbus`.

pub(crate) mod line;
mod modbus;
mod plc;
mod port;
pub(crate) mod profile;
mod quirks;
mod scenario;
#[cfg(test)]
mod tests;
mod world;
mod ws;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use packgate_engine::{Endpoint, Extensions, no_such};
use packgate_protocols::description::Description;
use packgate_protocols::packml::State;
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

use self::line::{Kind, Options};
use self::port::Port;
use self::world::World;
use crate::runtime::{Config, Simulation, bind};
use crate::settings::{Listen, Problem, Section};

/// Long enough to spread from one end of the line to the other.
const CAUSED_FAULT: Duration = Duration::from_secs(75);

/// `[simulation]`.
#[derive(Debug, Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Settings {
    seed: u32,
    time_scale: TimeScale,
    faults: bool,
    autostart: bool,
    scenario: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { seed: 1, time_scale: TimeScale(1.0), faults: true, autostart: true, scenario: None }
    }
}

/// Simulated seconds for each real one.
#[derive(Debug, Clone, Copy, Deserialize, Serialize)]
#[serde(try_from = "f64")]
struct TimeScale(f64);

impl TryFrom<f64> for TimeScale {
    type Error = &'static str;

    fn try_from(scale: f64) -> Result<Self, Self::Error> {
        if (0.01..=1000.0).contains(&scale) { Ok(Self(scale)) } else { Err("the time scale is from 0.01 to 1000") }
    }
}

/// `[simulation]` on the command line.
#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The same seed gives the same faults at the same simulated times
    #[arg(long, default_value_t = Settings::default().seed)]
    seed: u32,
    /// Simulated seconds for each real one, from 0.01 to 1000. Counters follow it and speeds do not, so performance
    /// and OEE are true only at 1
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = time_scale)]
    time_scale: TimeScale,
    /// A file that makes machines fail or misbehave at given times
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// Machines never fail by themselves
    #[arg(long)]
    no_faults: bool,
    /// Machines begin in Stopped and wait for a command
    #[arg(long)]
    stopped: bool,
}

fn time_scale(text: &str) -> Result<TimeScale, &'static str> {
    text.parse().unwrap_or(f64::NAN).try_into()
}

impl Flags {
    /// Reads the scenario once, so that a fault in it is reported as such.
    pub(crate) fn settings(self) -> anyhow::Result<Settings> {
        let Self { seed, time_scale, scenario, no_faults, stopped } = self;
        scenario.as_deref().map(scenario::load).transpose()?;
        let scenario = scenario.map(std::path::absolute).transpose()?;
        Ok(Settings { seed, time_scale, faults: !no_faults, autostart: !stopped, scenario })
    }
}

fn kind_named(name: &str) -> Option<Kind> {
    Kind::ALL.into_iter().find(|kind| kind.name() == name)
}

pub(crate) fn read_settings(file: &mut Section, into: &mut Extensions) -> Result<(), Problem> {
    into.insert(file.take::<Settings>("simulation")?.unwrap_or_default());
    Ok(())
}

fn settings_of(config: &Config) -> Settings {
    let settings: Settings = config.sections.get().cloned().unwrap_or_default();
    Settings { scenario: settings.scenario.as_ref().map(|path| config.resolve(path)), ..settings }
}

/// For a machine with `simulate`: fills in what its section leaves out, and returns its built-in description.
pub(crate) fn complete(section: &mut Section) -> Result<Option<Arc<Description>>, Problem> {
    let Some(name) = section.text("simulate") else { return Ok(None) };
    let names = Kind::ALL.map(Kind::name);
    let unknown = || format!("{} (there are {})", no_such("simulated machine", name, names), names.join(", "));
    let kind = kind_named(name).ok_or_else(|| Problem::at(&["simulate"], unknown()))?;
    let mut built_in = Section::parse(profile::machine_keys(kind))?;
    let spoken = built_in.text("protocol").unwrap_or("ws");
    if section.text("protocol").is_some_and(|given| given != "ws" && given != spoken) {
        return Err(Problem::at(&["protocol"], format!("the simulated {kind} speaks {spoken}")));
    }
    section.replace("protocol", &mut built_in);
    // The built-in bindings name built-in tags, so they do not go with a description or register map of the user's.
    if !section.has("description") && !section.has("registers") {
        section.fill_in(built_in, "tags");
    }
    Ok(profile::speaks_ws(kind).then(|| profile::description(kind).clone()))
}

fn any_simulated(config: &Config) -> bool {
    config.machines.iter().any(|spec| matches!(spec.endpoint, Endpoint::Simulated(_)))
}

pub(crate) fn check(config: &Config, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
    if config.written.contains_key("simulation") && !any_simulated(config) {
        warnings.push(Problem::at(&["simulation"], "[simulation] has no effect, since no machine says `simulate`"));
    }
    let loaded = settings_of(config).scenario.map(|path| scenario::load(&path));
    loaded.transpose().map(drop).map_err(|error| Problem::at(&["simulation", "scenario"], error))
}

/// The running line. It stops when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct Simulator {
    world: Arc<World>,
    addresses: Vec<(Kind, SocketAddr)>,
    _tasks: Arc<JoinSet<()>>,
}

impl Simulator {
    /// Starts the line on free loopback ports, if any machine's endpoint is simulated.
    pub(crate) async fn start(config: &Config) -> anyhow::Result<Option<Self>> {
        if !any_simulated(config) {
            return Ok(None);
        }
        Self::serve(&settings_of(config), &Kind::ALL.map(|kind| (kind, Listen::loopback(0))), "simulate")
            .await
            .map(Some)
    }

    /// Runs the whole line, and serves these machines of it. `key` names the setting to blame for a port in use.
    pub(crate) async fn serve(settings: &Settings, ports: &[(Kind, Listen)], key: &str) -> anyhow::Result<Self> {
        let Settings { seed, time_scale, faults, autostart, ref scenario } = *settings;
        let scenario = scenario.as_deref().map(scenario::load).transpose()?.unwrap_or_default();
        let world = Arc::new(World::new(Options { seed: seed.into(), faults, autostart }, &scenario));
        let mut tasks = JoinSet::new();
        let mut addresses = Vec::new();
        for &(kind, listen) in ports {
            let socket = bind(key, listen).await?.into_std()?;
            addresses.push((kind, socket.local_addr()?));
            tasks.spawn(Port { world: world.clone(), kind }.serve(socket));
        }
        tasks.spawn(world.clone().run(time_scale.0));
        Ok(Self { world, addresses, _tasks: Arc::new(tasks) })
    }

    /// Where the simulated machine listens that `simulate` calls `name`.
    pub(crate) fn address(&self, name: &str) -> Option<String> {
        self.addresses.iter().find(|(kind, _)| kind.name() == name).map(|(_, address)| address.to_string())
    }
}

impl Simulation for Simulator {
    fn cause_fault(&self, name: &str) -> bool {
        kind_named(name).is_some_and(|kind| {
            self.world.with(kind, |_, machine| {
                let running = machine.state() == State::Execute || machine.waiting().is_some();
                if running {
                    machine.fail(kind.design().faults[0], CAUSED_FAULT);
                }
                running
            })
        })
    }
}
