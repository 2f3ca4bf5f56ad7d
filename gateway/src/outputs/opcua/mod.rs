//! The OPC UA server: each machine as OPC 40600 and OPC 30050 describe it.

mod actions;
mod browse;
mod events;
mod history_read;
mod instance;
mod logins;
mod manager;
mod model;
mod monitor;
mod relay;
mod replies;
mod server;
mod sessions;
mod settings;
mod structures;
mod units;
mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::{Context as _, anyhow};
use async_trait::async_trait;
use opcua::crypto::X509Data;
use opcua::server::node_manager::ServerContext;
use packgate_engine::{Extensions, Spec};
use tokio::net::TcpListener;
use tokio::sync::Notify;

use self::manager::Manager;
use self::monitor::Monitor;
use self::relay::{Peers, Relay};
use self::sessions::Sessions;
use self::settings::{Host, Settings};
use super::Context;
use crate::history::History;
use crate::runtime::certificates::Certificates;
use crate::runtime::{Address, Config, Location, Output};
use crate::settings::{Problem, Section};

const EVENT_QUEUE: usize = 10_000;

pub(crate) struct OpcUaServer;

#[async_trait]
impl Output<History> for OpcUaServer {
    fn name(&self) -> &'static str {
        "opcua"
    }

    fn read_settings(&self, file: &mut Section, into: &mut Extensions) -> Result<(), Problem> {
        file.take_into::<Settings>(self.name(), into)
    }

    fn check(&self, config: &Config, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
        config.sections.get::<Settings>().map_or(Ok(()), |settings| settings.check(config, warnings))
    }

    fn is_on(&self, config: &Config) -> bool {
        config.sections.get::<Settings>().is_some()
    }

    async fn start(&self, context: &Context) -> anyhow::Result<Vec<Address>> {
        match context.plant.config().sections.get() {
            Some(settings) => Ok(vec![start(settings, context).await?]),
            None => Ok(Vec::new()),
        }
    }

    fn locate<'a>(&self, config: &Config, spec: &'a Spec) -> Option<Location<'a>> {
        let is_on = self.is_on(config);
        let node_id = move |tag| is_on.then(|| format!("nsu=urn:packgate;s={}.{}", spec.name, spec.point(tag).name));
        Some(Location { machine: None, tag_field: "node_id", tag: Box::new(move |tag| node_id(tag).into()) })
    }
}

async fn start(settings: &Settings, context: &Context) -> anyhow::Result<Address> {
    let plant = &context.plant;
    let config = context.plant.config();
    let listener = context.listen("opcua", "opcua.listen", settings.listen, settings.max_connections).await?;
    let bound = listener.local_addr()?;
    let (host, port) = advertised(settings, bound);

    let certificates = Certificates::new(&config.certificate_dir());
    let names: Vec<_> = [&host].into_iter().chain(&settings.hostnames).map(|host| host.0.clone()).collect();
    let store = certificates.clone();
    let nodesets = settings.nodeset_paths(&config);
    let (application_uri, stored) = tokio::task::spawn_blocking(move || {
        let uri = store.prepare(&names).context("the OPC UA certificate")?;
        let stored = model::load(&uri, &nodesets)?;
        anyhow::Ok((uri, stored))
    })
    .await??;

    let peers = Peers::default();
    let started = Arc::new(Notify::new());
    let manager = {
        let plant = plant.clone();
        let history = context.history.clone();
        let peers = peers.clone();
        let started = started.clone();
        move |server: ServerContext| {
            let monitor = Arc::new(Monitor::new(plant.clone(), Sessions::new(server.subscriptions)));
            Manager { plant, history, stored, managers: server.node_managers, monitor, peers, started }
        }
    };
    let (server, handle) = server::builder(settings, &certificates, &application_uri, &host.in_url(), port)
        .with_authenticator(Arc::new(logins::Logins(plant.clone())))
        .with_node_manager(manager)
        .build()
        .map_err(|error| anyhow!("cannot start the OPC UA server: {error}"))?;
    let monitor = handle.node_managers().get_of_type::<Manager>().context("no node manager")?.monitor.clone();

    let inner = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("OPC UA needs a port on 127.0.0.1")?;
    let relay = Relay {
        inner: inner.local_addr()?,
        certificates,
        trust_command: trust_command(&config.path),
        allow_insecure: settings.allow_insecure,
        idle_timeout: settings.idle_timeout(),
        peers,
        unread: plant.unread.clone(),
        logged: Default::default(),
    };
    let events = events::publish(plant.subscribe("opcua_events", EVENT_QUEUE), handle.clone(), monitor.clone());
    context.spawn(events);
    context.spawn(async move { monitor.sweep().await });
    context.spawn(async move {
        let admit = async {
            // By now the library has noted its own port, which is not the one to advertise.
            started.notified().await;
            handle.info().port.store(port, Ordering::Relaxed);
            relay.serve(listener).await;
        };
        tokio::select! {
            biased;
            ended = server.run_with(inner) => tracing::error!(?ended, "the OPC UA server has stopped"),
            () = admit => {}
        }
    });
    let reachable = if bound.ip().is_unspecified() { format!("{}:{port}", host.in_url()) } else { bound.to_string() };
    Ok(Address::new("opcua", format!("opc.tcp://{reachable}")))
}

/// The host and port that the endpoints name.
fn advertised(settings: &Settings, bound: SocketAddr) -> (Host, u16) {
    if let Some(advertise) = &settings.advertise {
        return (advertise.host.clone(), advertise.port.unwrap_or(bound.port()));
    }
    let own_name = bound.ip().is_unspecified().then(|| X509Data::computer_hostnames().into_iter().next()).flatten();
    (Host(own_name.unwrap_or_else(|| bound.ip().to_string())), bound.port())
}

/// The command that trusts a certificate, ready to paste into a shell once a thumbprint is added.
fn trust_command(config: &Path) -> String {
    let path = std::path::absolute(config).unwrap_or_else(|_| config.to_owned()).display().to_string();
    let plain = path.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    format!("packgate trust {}", if plain { path } else { format!("'{}'", path.replace('\'', r"'\''")) })
}
