//! The modbus output.

use super::{Address, Context};
use crate::config::{Config, Problem};

#[derive(serde::Deserialize)]
pub struct Settings {}

pub fn check(_config: &Config, _warnings: &mut Vec<Problem>) -> Result<(), Problem> {
    Ok(())
}

pub async fn start(_settings: &Settings, _context: &Context) -> anyhow::Result<Address> {
    anyhow::bail!("not built yet")
}

pub fn export(_config: &Config, _only: Option<&str>) -> anyhow::Result<String> {
    anyhow::bail!("not built yet")
}
