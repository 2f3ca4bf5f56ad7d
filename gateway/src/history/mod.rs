//! The history in SQLite.

use std::path::Path;
use std::sync::Arc;

use crate::config::{Config, Problem};
use crate::machine::Memory;
use crate::plant::Plant;

/// `[history]`.
#[derive(Default, serde::Deserialize)]
pub struct Settings {}

/// `[report]`.
#[derive(Default, serde::Deserialize)]
pub struct ReportSettings {}

pub fn check(_config: &Config, _warnings: &mut Vec<Problem>) -> Result<(), Problem> {
    Ok(())
}

#[derive(Clone)]
pub struct History {}

impl History {
    /// The folder exists and is locked.
    pub fn open(_data_dir: &Path, _config: &Config) -> anyhow::Result<Self> {
        Ok(Self {})
    }

    /// What was last stored of a machine: asked at the start, and when a reload adds it.
    pub fn memory(&self, _machine: &str) -> Option<Memory> {
        None
    }

    /// Starts recording. Called before the first machine is read.
    pub fn record(&self, _plant: Arc<Plant>) {}

    /// Stores the rest. Called after the machines have been let go.
    pub async fn close(&self) {}
}
