//! Presents machines as WS machines, each on a port of its own: the standard's concentrator.

mod export;
mod handler;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use packgate_engine::{Extensions, Spec};
use packgate_protocols::ws;
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::task::JoinHandle;

pub(crate) use self::export::export;
use self::handler::Presented;
use super::Context;
use crate::history::History;
use crate::runtime::{Address, Config, Output};
use crate::settings::{AllowList, Interval, Listen, MachineKeys, Problem, default_max_connections};

const IDLE_TIMEOUT: Duration = Duration::from_mins(5);

/// A machine's `ws_server`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    listen: Listen,
    #[serde(default)]
    write_from: AllowList,
    /// The host that the exported description names.
    advertise: Option<String>,
    #[serde(default = "default_max_connections")]
    max_connections: usize,
    idle_timeout: Option<Interval>,
}

/// The settings that cannot change under a running listener.
#[derive(Clone, Copy, PartialEq)]
struct Port {
    listen: Listen,
    max_connections: usize,
    idle_timeout: Duration,
}

impl Settings {
    fn of(spec: &Spec) -> Option<&Self> {
        spec.extensions.get()
    }

    fn port(&self) -> Port {
        let idle_timeout = Interval::or(self.idle_timeout, IDLE_TIMEOUT);
        Port { listen: self.listen, max_connections: self.max_connections, idle_timeout }
    }
}

#[derive(Default)]
pub(crate) struct WsServers(Mutex<Servers>);

#[async_trait]
impl Output<History> for WsServers {
    fn name(&self) -> &'static str {
        "ws_server"
    }

    fn read_machine_settings(&self, machine: &mut MachineKeys, into: &mut Extensions) -> Result<(), Problem> {
        machine.section.take_into::<Settings>(self.name(), into)
    }

    fn check(&self, config: &Config, _: &mut Vec<Problem>) -> Result<(), Problem> {
        check(config)
    }

    fn is_on(&self, config: &Config) -> bool {
        config.machines.iter().any(|spec| Settings::of(spec).is_some())
    }

    async fn start(&self, context: &Context) -> anyhow::Result<Vec<Address>> {
        self.reload(context).await
    }

    async fn reload(&self, context: &Context) -> anyhow::Result<Vec<Address>> {
        self.0.lock().await.sync(context).await
    }
}

fn check(config: &Config) -> Result<(), Problem> {
    let mut taken = HashMap::new();
    for (position, spec) in config.machines.iter().enumerate() {
        let Some(&Settings { listen: Listen(address), .. }) = Settings::of(spec) else { continue };
        if let Some(other) = taken.insert(address, &spec.name).filter(|_| address.port() != 0) {
            let message = format!("{other:?} listens on {address} too; WS has no unit id, so each needs its own port");
            return Err(Problem::at(&["ws_server", "listen"], message).of_machine(position, &spec.name));
        }
    }
    Ok(())
}

/// The running listeners, by the name of their machine.
#[derive(Default)]
struct Servers(HashMap<String, (Port, JoinHandle<()>)>);

impl Servers {
    /// Brings the listeners in line with the plant's machines: at the start, and after each reload. Returns the
    /// addresses of the new ones. A listener whose port stays keeps its clients, even if its machine is replaced.
    async fn sync(&mut self, context: &Context) -> anyhow::Result<Vec<Address>> {
        let machines = context.plant.machines();
        let wanted = |name: &str| Settings::of(&machines.get(name)?.spec).map(Settings::port);
        // Old ports close first, since another machine may be taking one over.
        let ending: Vec<_> = self.0.extract_if(|name, (port, _)| wanted(name) != Some(*port)).collect();
        for (_, (_, task)) in ending {
            task.abort();
            let _ = task.await;
        }
        let mut started = Vec::new();
        for name in machines.all().iter().map(|machine| &machine.spec.name) {
            if let Some(port) = wanted(name).filter(|_| !self.0.contains_key(name)) {
                // At a reload, one port in use must not keep the other machines from theirs.
                started.push(self.start(name, port, context).await);
            }
        }
        started.into_iter().collect()
    }

    async fn start(&mut self, name: &str, port: Port, context: &Context) -> anyhow::Result<Address> {
        let key = format!("ws_server.listen of the machine {name:?}");
        let listener = context.listen("ws", &key, port.listen, port.max_connections).await?;
        let address = Address::new(format!("ws:{name}"), listener.local_addr()?);
        let handler = Arc::new(Presented { plant: context.plant.clone(), name: name.to_owned() });
        let serving = ws::serve(listener, handler, Some(port.idle_timeout));
        let serving = context.stop.clone().run_until_cancelled_owned(serving);
        let task = context.tasks.spawn(async {
            serving.await;
        });
        self.0.insert(name.to_owned(), (port, task));
        Ok(address)
    }
}
