//! Starts, reloads and stops the whole gateway.

use std::collections::HashMap;
use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, bail};
use futures::future::join_all;

use crate::config::Config;
use crate::history::History;
use crate::logging::Plain;
use crate::machine::{Acquisition, Endpoint, Machine, Memory, Spec, Task};
use crate::outputs::{self, Address};
use crate::plant::Plant;
use crate::simulator::Simulator;
use crate::{diagnostics, local, sources};

/// The sections that are read only at the start.
const NEED_RESTART: [&str; 6] = ["data_dir", "http", "opcua", "modbus", "history", "simulation"];
/// How long outputs get to say goodbye to their clients.
const FAREWELL: Duration = Duration::from_secs(2);

/// How much of the gateway is started.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Everything,
    /// No output listens: for a command that needs a machine while no gateway is running.
    MachinesOnly,
}

pub struct Gateway {
    context: outputs::Context,
    /// The configuration that it was started with.
    first: Arc<Config>,
    acquisition: Acquisition,
    tasks: HashMap<String, Task>,
    ws_servers: outputs::ws::Servers,
    pub addresses: Vec<Address>,
    _lock: Option<File>,
}

impl Gateway {
    /// Nothing is sent to any machine unless all of it starts.
    pub async fn start(config: Config, scope: Scope) -> anyhow::Result<Self> {
        let config = Arc::new(config);
        let lock = config.data_dir.as_deref().map(lock).transpose()?;
        let plant = Arc::new(Plant::new(config.clone()));
        let context = outputs::Context {
            history: config.data_dir.as_deref().map(|folder| History::open(folder, &config)).transpose()?,
            simulator: Simulator::start(&config).await?,
            plant: plant.clone(),
            stop: Default::default(),
            tasks: Default::default(),
        };
        let ws_servers = outputs::ws::Servers::default();
        let mut gateway = Self {
            context,
            first: config.clone(),
            acquisition: Acquisition::start()?,
            tasks: HashMap::new(),
            ws_servers,
            addresses: Vec::new(),
            _lock: lock,
        };
        let machines = config.machines.iter().map(|spec| gateway.machine(spec, None)).collect();
        plant.replace(config, machines);
        if scope == Scope::Everything {
            gateway.addresses = outputs::start(&gateway.context).await?;
            gateway.addresses.extend(gateway.ws_servers.sync(&gateway.context).await?);
            local::serve(&gateway.context);
        }
        if let Some(history) = &gateway.context.history {
            history.record(plant.clone());
        }
        gateway.context.spawn(diagnostics::watch(plant));
        gateway.spawn_tasks();
        Ok(gateway)
    }

    pub fn plant(&self) -> &Arc<Plant> {
        &self.context.plant
    }

    fn machine(&self, spec: &Arc<Spec>, replaces: Option<&Arc<Machine>>) -> Arc<Machine> {
        let memory = match replaces {
            Some(old) => Some(Memory::of(&old.spec, &old.snapshot())),
            None => self.context.history.as_ref().and_then(|history| history.memory(&spec.name)),
        };
        Machine::new(spec.clone(), self.plant().events().clone(), memory.unwrap_or_default())
    }

    /// Where a machine listens; `None` for a simulated one that was not started.
    pub fn address(&self, spec: &Spec) -> Option<String> {
        match &spec.endpoint {
            Endpoint::Address(address) => Some(address.clone()),
            Endpoint::Simulated(name) => self.context.simulator.as_ref()?.address(name),
        }
    }

    fn spawn_tasks(&mut self) {
        for machine in self.plant().machines().all() {
            if let (false, Some(address)) = (self.tasks.contains_key(&machine.spec.name), self.address(&machine.spec)) {
                let context = sources::Context { address, certificate_dir: self.first.certificate_dir() };
                self.tasks.insert(machine.spec.name.clone(), self.acquisition.spawn(machine.clone(), context));
            }
        }
    }

    /// Reads the configuration again. If it is bad, everything stays as it is.
    pub async fn reload(&mut self) {
        let path = self.first.path.clone();
        let loaded = tokio::task::spawn_blocking(move || Config::load(&path)).await;
        let fault = match loaded.map_err(anyhow::Error::from).flatten().and_then(|config| self.admit(config)) {
            Ok(config) => self.apply(config).await.err().map(|error| format!("reloaded, but {error:#}")),
            Err(error) => Some(format!("not reloaded, the running configuration stays: {error:#}")),
        };
        // Cleared first, so that each failed reload is logged.
        self.plant().health.set("reload", None);
        self.plant().health.set("reload", fault);
    }

    fn admit(&self, config: Config) -> anyhow::Result<Config> {
        match config.machines.iter().find(|spec| self.address(spec).is_none()) {
            Some(spec) => bail!("simulating the machine {:?} needs a restart", spec.name),
            None => Ok(config),
        }
    }

    async fn apply(&mut self, mut config: Config) -> anyhow::Result<()> {
        config.warnings.iter().for_each(|warning| tracing::warn!("{}", Plain(warning)));
        for key in NEED_RESTART.into_iter().filter(|key| config.written.get(*key) != self.first.written.get(*key)) {
            tracing::warn!("the change to `{key}` needs a restart");
        }
        let running = self.plant().machines();
        let untouched = |spec: &Spec| running.get(&spec.name).filter(|machine| machine.spec.same_as(spec));
        let kept: HashMap<_, _> =
            config.machines.iter().filter_map(|spec| Some((spec.name.clone(), untouched(spec)?))).collect();
        // The old link closes before the new one opens: a PLC may take only one.
        let ending: Vec<_> = self.tasks.extract_if(|name, _| !kept.contains_key(name)).collect();
        let stopped = join_all(ending.into_iter().map(|(_, task)| task.stop())).await.len();

        let machine = |spec: &Arc<Spec>| {
            kept.get(&spec.name).map_or_else(|| self.machine(spec, running.get(&spec.name)), |kept| Arc::clone(kept))
        };
        let machines: Vec<_> = config.machines.iter().map(machine).collect();
        config.machines = machines.iter().map(|machine| machine.spec.clone()).collect();
        let started = machines.len() - kept.len();
        self.plant().replace(Arc::new(config), machines);
        self.spawn_tasks();
        let served = self.ws_servers.sync(&self.context).await;
        tracing::info!(untouched = kept.len(), stopped, started, "reloaded");
        served?.iter().for_each(|Address { name, address }| tracing::debug!("{name} listens on {address}"));
        Ok(())
    }

    pub async fn stop(self) {
        join_all(self.tasks.into_values().map(Task::stop)).await;
        if let Some(history) = &self.context.history {
            history.close().await;
        }
        self.context.stop.cancel();
        self.context.tasks.close();
        let _ = tokio::time::timeout(FAREWELL, self.context.tasks.wait()).await;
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
