//! The Modbus TCP server: one unit for each machine, answered straight from its newest snapshot.

mod commands;
mod connection;
mod export;
mod session;
mod units;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use packgate_engine::{Extensions, Spec};
use packgate_mappings::registers::ByteOrder;
use serde::Deserialize;

pub(crate) use self::export::export;
use super::Context;
use crate::history::History;
use crate::runtime::{Address, Config, Location, Output, Plant};
use crate::settings::{AllowList, Interval, Listen, MachineKeys, Problem, Section, default_max_connections};

const IDLE_TIMEOUT: Duration = Duration::from_mins(5);

/// `[modbus]`.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Settings {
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

/// `modbus_unit` of a `[[machine]]`.
struct PinnedUnit(u8);

/// Each `register` of its `[machine.tags]`, by the tag's name.
struct PinnedRegisters(BTreeMap<String, u16>);

pub(crate) struct ModbusServer;

#[async_trait]
impl Output<History> for ModbusServer {
    fn name(&self) -> &'static str {
        "modbus"
    }

    fn read_settings(&self, file: &mut Section, into: &mut Extensions) -> Result<(), Problem> {
        file.take_into::<Settings>(self.name(), into)
    }

    fn read_machine_settings(&self, machine: &mut MachineKeys, into: &mut Extensions) -> Result<(), Problem> {
        match machine.section.take("modbus_unit")? {
            Some(unit @ 1..=247) => into.insert(PinnedUnit(unit)),
            Some(_) => return Err(Problem::at(&["modbus_unit"], "`modbus_unit` is from 1 to 247")),
            None => {}
        }
        let mut registers = BTreeMap::new();
        for (name, keys) in &mut machine.tags {
            registers.extend(keys.take("register")?.map(|register| (name.clone(), register)));
        }
        into.insert(PinnedRegisters(registers));
        Ok(())
    }

    fn check(&self, config: &Config, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
        units::check(config, self.is_on(config), warnings)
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
        let position = config.machines.iter().position(|other| other.name == spec.name).filter(|_| self.is_on(config));
        let unit = position.and_then(|position| units::units(config.machines.iter().map(Arc::as_ref))[position]);
        let addresses = unit.map(|_| units::tag_map(spec).addresses()).unwrap_or_default();
        Some(Location {
            machine: Some(("modbus_unit", unit.into())),
            tag_field: "modbus_address",
            tag: Box::new(move |tag| addresses.get(tag).copied().flatten().into()),
        })
    }
}

/// What all connections share.
struct Server {
    settings: Settings,
    plant: Arc<Plant>,
    units: units::Directory,
}

async fn start(settings: &Settings, context: &Context) -> anyhow::Result<Address> {
    let listener = context.listen("modbus", "modbus.listen", settings.listen, settings.max_connections).await?;
    let address = Address::new("modbus", listener.local_addr()?);
    let server = Server { settings: settings.clone(), plant: context.plant.clone(), units: Default::default() };
    let server = Arc::new(server);
    let spawner = context.clone();
    context.spawn(async move {
        loop {
            spawner.spawn(connection::serve(server.clone(), listener.accept().await));
        }
    });
    Ok(address)
}
