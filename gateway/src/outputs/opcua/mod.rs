//! The opcua output.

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
