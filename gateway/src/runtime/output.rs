//! What a protocol has to provide for the machines to be published in it. docs/contributing.md shows how.

use std::sync::Arc;

use anyhow::anyhow;
use async_trait::async_trait;
use packgate_engine::{Extensions, Spec};
use packgate_protocols::net::Listener;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::{Config, Plant};
use crate::settings::{Listen, MachineKeys, Problem, Section};

/// Publishes snapshots, and passes writes to the gate. `History` stands for the history, which is built on this module.
#[async_trait]
pub(crate) trait Output<History>: Send + Sync {
    /// The key of its section. A change to a top-level section of this name needs a restart.
    fn name(&self) -> &'static str;

    /// Takes its keys out of the top level of the file.
    fn read_settings(&self, _file: &mut Section, _into: &mut Extensions) -> Result<(), Problem> {
        Ok(())
    }

    /// Takes its keys out of a `[[machine]]`.
    fn read_machine_settings(&self, _machine: &mut MachineKeys, _into: &mut Extensions) -> Result<(), Problem> {
        Ok(())
    }

    /// Checks its settings against the rest of the configuration.
    fn check(&self, config: &Config, warnings: &mut Vec<Problem>) -> Result<(), Problem>;

    fn is_on(&self, config: &Config) -> bool;

    /// Does nothing unless it is on. The machines are in the plant, but are not being read yet.
    async fn start(&self, context: &OutputContext<History>) -> anyhow::Result<Vec<Address>>;

    /// Called when a reload has put its machines in the plant. Returns the addresses that are new.
    async fn reload(&self, _context: &OutputContext<History>) -> anyhow::Result<Vec<Address>> {
        Ok(Vec::new())
    }

    /// Where clients find a machine and its tags in this output.
    fn locate<'a>(&self, _config: &Config, _spec: &'a Spec) -> Option<Location<'a>> {
        None
    }
}

/// Fields that the API shows for a machine. Their values are null while the output is off.
pub(crate) struct Location<'a> {
    pub machine: Option<(&'static str, serde_json::Value)>,
    /// The name of the field of each tag.
    pub tag_field: &'static str,
    pub tag: Box<dyn Fn(usize) -> serde_json::Value + 'a>,
}

/// Simulated machines, as an output may act on them.
pub(crate) trait Simulation: Send + Sync {
    /// Makes the machine that `simulate` calls `name` fail for a while. False if it is not running.
    fn cause_fault(&self, name: &str) -> bool;
}

/// What an output is started with.
#[derive(Clone)]
pub(crate) struct OutputContext<History> {
    pub plant: Arc<Plant>,
    /// If the configuration has a `data_dir`.
    pub history: Option<History>,
    /// If any machine is simulated.
    pub simulation: Option<Arc<dyn Simulation>>,
    /// All outputs, on or off.
    pub outputs: Arc<[Box<dyn Output<History>>]>,
    /// Cancelled at shutdown, once the machines have been let go.
    pub stop: CancellationToken,
    /// Shutdown waits a moment for tasks spawned here.
    pub tasks: TaskTracker,
}

impl<History> OutputContext<History> {
    /// Runs a task until shutdown.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Listens for at most `limit` clients at once. `key` names the setting, such as `modbus.listen`.
    pub(crate) async fn listen(
        &self,
        output: &'static str,
        key: &str,
        listen: Listen,
        limit: usize,
    ) -> anyhow::Result<Listener> {
        Ok(Listener::new(bind(key, listen).await?, limit, self.plant.health.refused.counter(output)))
    }
}

/// Binds a port, with an error that names it and its key.
pub(crate) async fn bind(key: &str, Listen(address): Listen) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| anyhow!("cannot listen on {address} ({key}): {error}"))
}

/// Where an output can be reached, printed at the start as one line: `name`, then `address`.
#[derive(Debug, Clone)]
pub(crate) struct Address {
    /// Such as `web`, `modbus`, or `ws:` and a machine's name.
    pub name: String,
    pub address: String,
}

impl Address {
    pub(crate) fn new(name: impl Into<String>, address: impl ToString) -> Self {
        Self { name: name.into(), address: address.to_string() }
    }
}
