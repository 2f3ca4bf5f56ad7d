//! Outputs publish snapshots and pass writes to the control gate. They know no source and no other output.

pub mod http;
pub mod modbus;
pub mod opcua;
mod prometheus;
pub mod ws;

use std::sync::Arc;

use anyhow::anyhow;
use packgate_protocols::net::Listener;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{Config, Listen, Problem};
use crate::history::History;
use crate::plant::Plant;
use crate::simulator::Simulator;

/// What an output is started with. The machines are in the plant, but not yet being read.
#[derive(Clone)]
pub struct Context {
    pub plant: Arc<Plant>,
    /// If the configuration has a `data_dir`.
    pub history: Option<History>,
    /// If any machine is simulated.
    pub simulator: Option<Simulator>,
    /// Cancelled at shutdown, once the machines have been let go.
    pub stop: CancellationToken,
    /// Shutdown waits a moment for tasks spawned here.
    pub tasks: TaskTracker,
}

impl Context {
    /// Runs a task until shutdown.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Listens for at most `limit` clients at once. `key` names the setting, such as `modbus.listen`.
    pub async fn listen(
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
pub async fn bind(key: &str, Listen(address): Listen) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| anyhow!("cannot listen on {address} ({key}): {error}"))
}

/// Where an output can be reached, printed at the start as one line: `name`, then `address`.
#[derive(Debug, Clone)]
pub struct Address {
    /// `web`, `metrics`, `opcua`, `modbus`, or `ws:` and a machine's name.
    pub name: String,
    pub address: String,
}

impl Address {
    pub fn new(name: impl Into<String>, address: impl ToString) -> Self {
        Self { name: name.into(), address: address.to_string() }
    }
}

/// Checks the outputs' sections against the rest of the configuration.
pub fn check(config: &Config, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
    http::check(config, warnings)?;
    opcua::check(config, warnings)?;
    modbus::check(config, warnings)?;
    ws::check(config)
}

/// Starts the outputs that have a section of their own.
pub async fn start(context: &Context) -> anyhow::Result<Vec<Address>> {
    let (config, mut addresses) = (context.plant.config(), Vec::new());
    if let Some(settings) = &config.http {
        addresses.extend(http::start(settings, context).await?);
    }
    if let Some(settings) = &config.opcua {
        addresses.push(opcua::start(settings, context).await?);
    }
    if let Some(settings) = &config.modbus {
        addresses.push(modbus::start(settings, context).await?);
    }
    Ok(addresses)
}
