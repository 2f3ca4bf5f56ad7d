//! Warnings about values that look wrong.

use std::sync::Arc;

use crate::plant::Plant;

/// Runs until it is dropped, and reports what it finds on each machine.
pub async fn watch(_plant: Arc<Plant>) {}

/// What `doctor` gets from a running gateway.
#[derive(serde::Serialize, serde::Deserialize)]
pub struct Report {}

pub fn report(_plant: &Plant) -> Report {
    Report {}
}
