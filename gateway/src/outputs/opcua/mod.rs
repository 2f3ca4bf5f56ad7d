//! The OPC UA server: each machine as OPC 40600 and OPC 30050 describe it.
//!
//! | Job | Module |
//! |---|---|
//! | Connections, secure channels, decoding | `transport` |
//! | Who gets in: endpoints, certificates, sessions, logins | `access` |
//! | The answer to each request | `services` |
//! | The nodes and their values | `nodes` |
//! | Monitored items and publishing, with the time as an argument | `subscriptions`, which `sampling` drives |
//! | Events, alarms and their filters | `events` |
//! | What a client may use | `limits`, `budget` |

mod access;
mod budget;
mod events;
mod limits;
mod nodes;
mod sampling;
mod server;
mod services;
mod settings;
mod subscriptions;
mod transport;

use std::sync::Arc;

use anyhow::Context as _;
use async_trait::async_trait;
use packgate_engine::{Extensions, Spec};

use self::access::{Clients, Identity};
use self::server::Server;
use self::settings::Settings;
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
        match context.plant.config().sections.get::<Settings>() {
            Some(settings) => Ok(vec![start(settings.clone(), context).await?]),
            None => Ok(Vec::new()),
        }
    }

    fn locate<'a>(&self, config: &Config, spec: &'a Spec) -> Option<Location<'a>> {
        let is_on = self.is_on(config);
        let node_id = move |tag| is_on.then(|| format!("nsu=urn:packgate;s={}.{}", spec.name, spec.point(tag).name));
        Some(Location { machine: None, tag_field: "node_id", tag: Box::new(move |tag| node_id(tag).into()) })
    }
}

async fn start(settings: Settings, context: &Context) -> anyhow::Result<Address> {
    let plant = context.plant.clone();
    let history = context.history.clone();
    let listener = context.listen("opcua", "opcua.listen", settings.listen, settings.max_connections).await?;
    let bound = listener.local_addr()?;
    let server = tokio::task::spawn_blocking(move || {
        let config = plant.config();
        let certificates = Certificates::new(&config.certificate_dir());
        let identity = Identity::new(&settings, bound, &certificates).context("the OPC UA certificate")?;
        let space = nodes::load(&identity.application_uri, &settings.nodeset_paths(&config))?;
        let access = (identity, Clients::new(certificates, &config.path));
        anyhow::Ok(Arc::new(Server::new(plant, history, settings, access, space)))
    });
    let server = server.await??;

    context.spawn(events::publish(server.clone(), server.plant.subscribe("opcua_events", EVENT_QUEUE)));
    context.spawn(sampling::keep_time(server.clone()));
    context.spawn(access::end_idle_sessions(server.clone()));
    let url = if bound.ip().is_unspecified() { server.identity.default_url() } else { format!("opc.tcp://{bound}") };
    context.spawn(transport::serve(server, listener));
    Ok(Address::new("opcua", url))
}
