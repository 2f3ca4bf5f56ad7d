//! The Modbus TCP server: one unit for each machine, answered straight from its newest snapshot.

mod commands;
mod connection;
mod export;
mod session;
mod units;

use std::sync::Arc;
use std::time::Duration;

use packgate_mappings::registers::ByteOrder;
use serde::Deserialize;

pub use self::export::export;
pub use self::units::{check, tag_map, units};
use super::{Address, Context};
use crate::config::{AllowList, Interval, Listen, default_max_connections};
use crate::plant::Plant;

const IDLE_TIMEOUT: Duration = Duration::from_mins(5);

/// `[modbus]`.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Settings {
    listen: Listen,
    byte_order: ByteOrder,
    write_from: AllowList,
    max_connections: usize,
    idle_timeout: Interval,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            listen: Listen::loopback(5020),
            byte_order: ByteOrder::default(),
            write_from: AllowList::default(),
            max_connections: default_max_connections(),
            idle_timeout: Interval(IDLE_TIMEOUT),
        }
    }
}

/// What all connections share.
struct Server {
    settings: Settings,
    plant: Arc<Plant>,
    units: units::Directory,
}

pub async fn start(settings: &Settings, context: &Context) -> anyhow::Result<Address> {
    let listener = context.listen("modbus", "modbus.listen", settings.listen, settings.max_connections).await?;
    let address = Address::new("modbus", listener.local_addr()?);
    let server = Server { settings: settings.clone(), plant: context.plant.clone(), units: Default::default() };
    let (server, spawner) = (Arc::new(server), context.clone());
    context.spawn(async move {
        loop {
            spawner.spawn(connection::serve(server.clone(), listener.accept().await));
        }
    });
    Ok(address)
}
