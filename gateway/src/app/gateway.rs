//! Starts, reloads and stops the whole gateway.

use std::collections::HashMap;
use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, bail};
use packgate_engine::{Endpoint, Memory, Rename, Spec, Unrecorded};

use super::machines::Tasks;
use super::{config, drivers, local};
use crate::history::{History, HistoryConfig};
use crate::runtime::logging::Plain;
use crate::runtime::{Address, Config, Machine, Plant, PulseFile, clock};
use crate::simulator::Simulator;
use crate::{diagnostics, outputs};

/// The keys that are read only at the start, beside the sections of the outputs.
const NEED_RESTART: [&str; 3] = ["data_dir", "history", "simulation"];
/// How long outputs get to answer their clients' last requests.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// How much of the gateway is started.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    Everything,
    /// No output listens: for a command that needs a machine while no gateway is running.
    MachinesOnly,
    /// Likewise, and not even a pulse is taken back.
    Watching,
}

pub(super) struct Gateway {
    context: outputs::Context,
    /// The configuration that it was started with.
    first: Arc<Config>,
    scope: Scope,
    simulator: Option<Simulator>,
    tasks: Tasks,
    pub addresses: Vec<Address>,
    _lock: Option<File>,
}

impl Gateway {
    /// Nothing is sent to any machine unless all of it starts.
    pub(super) async fn start(config: Config, scope: Scope) -> anyhow::Result<Self> {
        let config = Arc::new(config);
        let lock = config.data_dir.as_deref().map(lock).transpose()?;
        let plant = Arc::new(Plant::new(config.clone()));
        let history = config.data_dir.as_deref().map(|folder| History::open(folder, &config)).transpose()?;
        let simulator = Simulator::start(&config).await?;
        let context = outputs::Context {
            plant: plant.clone(),
            history,
            simulation: simulator.clone().map(|simulator| Arc::new(simulator) as _),
            outputs: drivers::outputs(),
            stop: Default::default(),
            tasks: Default::default(),
        };
        let pulses = PulseFile::open((scope != Scope::Watching).then(|| PulseFile::path(&config)));
        let tasks = Tasks::new(pulses, config.certificate_dir())?;
        let mut gateway =
            Self { context, first: config.clone(), scope, simulator, tasks, addresses: Vec::new(), _lock: lock };
        let machines = config.machines.iter().map(|spec| gateway.machine(spec, &HashMap::new())).collect();
        plant.replace(config.clone(), machines);
        if scope == Scope::Everything {
            for output in gateway.context.outputs.iter() {
                gateway.addresses.extend(output.start(&gateway.context).await?);
            }
            local::serve(&gateway.context);
            gateway.tasks.pulses.configure(Some(&config));
            gateway.seek_stray_pulses();
        }
        if let Some(history) = &gateway.context.history {
            history.record(plant.clone());
        }
        gateway.context.spawn(clock::watch(plant.clone()));
        gateway.context.spawn(diagnostics::watch(plant));
        gateway.start_tasks();
        Ok(gateway)
    }

    pub(super) fn plant(&self) -> &Arc<Plant> {
        &self.context.plant
    }

    /// `retired` has the memories of the machines that a reload has just taken out, by their names.
    fn machine(&self, spec: &Arc<Spec>, retired: &HashMap<&str, Memory>) -> Arc<Machine> {
        let kept = |name: &str| retired.get(name).cloned().or_else(|| self.context.history.as_ref()?.memory(name));
        let memory = match spec.extensions.get::<Rename>() {
            Some(rename) => {
                let sources = rename.sources(|name| kept(name)?.swapped_with);
                rename.inherit(sources.into_iter().filter_map(kept).collect())
            }
            None => kept(&spec.name).unwrap_or_default(),
        };
        let memory = if self.context.history.is_some() { memory.with_history() } else { memory };
        self.tasks.pulses.import(spec, &memory.pulses);
        self.plant().new_machine(spec.clone(), memory)
    }

    /// Where a machine listens; `None` for a simulated one that was not started.
    pub(super) fn address(&self, spec: &Spec) -> Option<String> {
        match &spec.endpoint {
            Endpoint::Address(address) => Some(address.clone()),
            Endpoint::Simulated(name) => self.simulator.as_ref()?.address(name),
        }
    }

    fn start_tasks(&mut self) {
        let config = self.plant().config();
        self.tasks.pulses.configure(Some(&config));
        let losses = Arc::new(config.report().losses.clone());
        for machine in self.plant().machines().all() {
            machine.set_losses(losses.clone());
            let spec = &machine.spec;
            let Some(address) = self.address(spec).filter(|_| !self.tasks.is_running(&spec.name)) else { continue };
            let may_write = self.scope == Scope::Everything && !config.is_read_only(spec);
            let unrecorded = if may_write { Unrecorded::TakeBackIfSeen } else { Unrecorded::Leave };
            self.tasks.start(machine, address, unrecorded);
        }
    }

    /// Call it every few seconds.
    pub(super) fn seek_stray_pulses(&mut self) {
        let config = self.plant().config();
        let devices = self.tasks.seek_strays(&config).join(", ");
        let fault = format!("a pulse may still stand at {devices}, in a place that the configuration no longer has");
        self.plant().health.set("pulses", Some(fault).filter(|_| !devices.is_empty()));
    }

    /// Reads the configuration again. If it is bad, everything stays as it is.
    pub(super) async fn reload(&mut self) {
        // Reading may be slow, and the new file may withdraw the rights of a write that waits.
        self.hold_writes(true);
        let path = self.first.path.clone();
        let loaded = tokio::task::spawn_blocking(move || config::load(&path)).await;
        let config = loaded.map_err(anyhow::Error::from).flatten().and_then(|config| self.admit(config));
        let applied = config.map(|config| self.apply(config));
        self.hold_writes(false);
        let fault = match applied {
            Ok(summary) => {
                let outputs = self.reload_outputs().await;
                tokio::spawn(summary);
                outputs.err().map(|error| format!("reloaded, but {error:#}"))
            }
            Err(error) => Some(format!("not reloaded, the running configuration stays: {error:#}")),
        };
        // Cleared first, so that each failed reload is logged.
        self.plant().health.set("reload", None);
        self.plant().health.set("reload", fault);
    }

    fn hold_writes(&self, held: bool) {
        self.plant().machines().all().iter().for_each(|machine| machine.hold(held));
    }

    fn admit(&self, config: Config) -> anyhow::Result<Config> {
        match config.machines.iter().find(|spec| self.address(spec).is_none()) {
            Some(spec) => bail!("simulating the machine {:?} needs a restart", spec.name),
            None => Ok(config),
        }
    }

    /// Puts a configuration in force without waiting for anything. The future logs it, once the old links have closed.
    fn apply(&mut self, mut config: Config) -> impl Future<Output = ()> + use<> {
        config.warnings.iter().for_each(|warning| tracing::warn!("{}", Plain(warning)));
        let fixed = NEED_RESTART.into_iter().chain(self.context.outputs.iter().map(|output| output.name()));
        for key in fixed.filter(|key| config.written.get(*key) != self.first.written.get(*key)) {
            tracing::warn!("the change to `{key}` needs a restart");
        }
        if let Some(history) = &self.context.history {
            history.catch_up(self.plant());
        }
        let running = self.plant().machines();
        let unchanged = |spec: &Arc<Spec>| running.get(&spec.name).filter(|old| config::is_unchanged(&old.spec, spec));
        let kept: HashMap<_, _> =
            config.machines.iter().filter_map(unchanged).map(|old| (&old.spec.name, old)).collect();
        let retired = running.all().iter().filter(|old| !kept.contains_key(&old.spec.name));
        let memories: HashMap<_, _> = retired.map(|old| (old.spec.name.as_str(), old.retire())).collect();
        let machine = |spec: &Arc<Spec>| match kept.get(&spec.name) {
            Some(old) => Arc::clone(old),
            None => self.machine(spec, &memories),
        };
        let machines: Vec<_> = config.machines.iter().map(machine).collect();
        config.machines = machines.iter().map(|machine| machine.spec.clone()).collect();
        let untouched = kept.len();
        let started = machines.len() - untouched;
        self.plant().replace(Arc::new(config), machines);
        let (stopped, released) = self.tasks.set_aside();
        self.start_tasks();
        async move {
            released.await;
            tracing::info!(untouched, stopped, started, "reloaded");
        }
    }

    /// One output's failure does not keep the others from following.
    async fn reload_outputs(&self) -> anyhow::Result<()> {
        let mut result = Ok(());
        for output in self.context.outputs.iter() {
            match output.reload(&self.context).await {
                Ok(new) => {
                    new.iter().for_each(|Address { name, address }| tracing::debug!("{name} listens on {address}"))
                }
                Err(error) => result = result.and(Err(error)),
            }
        }
        result
    }

    pub(super) async fn stop(self) {
        self.tasks.pulses.configure(None);
        for machine in self.plant().machines().all() {
            machine.retire();
        }
        self.tasks.stop().await;
        if let Some(history) = &self.context.history {
            history.close().await;
        }
        self.context.stop.cancel();
        self.context.tasks.close();
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, self.context.tasks.wait()).await;
    }
}

/// The lock lasts as long as the file is open, so it ends with the process however that ends.
fn lock(data_dir: &Path) -> anyhow::Result<File> {
    let unusable = || format!("cannot use {} (data_dir)", data_dir.display());
    fs::create_dir_all(data_dir).with_context(unusable)?;
    // The folder itself is locked, which leaves no file behind that another user could not open.
    let folder = File::open(data_dir).with_context(unusable)?;
    match folder.try_lock() {
        Ok(()) => Ok(folder),
        Err(TryLockError::WouldBlock) => bail!("{} (data_dir) is in use by another gateway", data_dir.display()),
        Err(TryLockError::Error(error)) => Err(error).with_context(unusable),
    }
}
