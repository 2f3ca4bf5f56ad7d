//! Presents machines as WS machines.

use super::{Address, Context};
use crate::config::{Config, Problem};
use crate::machine::Spec;

#[derive(serde::Deserialize)]
pub struct Settings {}

pub fn check(_config: &Config, _warnings: &mut Vec<Problem>) -> Result<(), Problem> {
    Ok(())
}

#[derive(Default)]
pub struct Servers {}

impl Servers {
    /// Brings the listeners in line with the plant's machines: at the start, and after each reload.
    pub async fn sync(&mut self, _context: &Context) -> anyhow::Result<Vec<Address>> {
        Ok(Vec::new())
    }
}

pub fn export(_spec: &Spec) -> String {
    unimplemented!()
}
