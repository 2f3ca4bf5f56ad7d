//! A simulated bottling line.

use std::sync::Arc;

use packgate_protocols::description::Description;

use crate::config::{Config, MachineSection, Problem};

/// `[simulation]`.
#[derive(Default, serde::Deserialize)]
pub struct Settings {}

/// For a machine with `simulate`: fills in what its section leaves out (protocol, registers, commands,
/// orders and so on), and returns its built-in description.
pub fn complete(_section: &mut MachineSection) -> Result<Option<Arc<Description>>, Problem> {
    Ok(None)
}

pub fn check(_config: &Config, _warnings: &mut Vec<Problem>) -> Result<(), Problem> {
    Ok(())
}

#[derive(Clone)]
pub struct Simulator {}

impl Simulator {
    /// Starts the line if any machine's endpoint is simulated.
    pub async fn start(_config: &Config) -> anyhow::Result<Option<Self>> {
        Ok(None)
    }

    /// Where the simulated machine with this name listens.
    pub fn address(&self, _name: &str) -> Option<String> {
        None
    }

    /// Makes the simulated machine with this name fail for a while. False if it cannot now.
    pub fn cause_fault(&self, _name: &str) -> bool {
        false
    }
}
