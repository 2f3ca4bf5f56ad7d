//! Reads and commands a machine that serves OPC UA.

use std::path::Path;

use super::Prepared;
use crate::config::{MachineSection, Points, Problem};

/// `[machine.opcua]`.
#[derive(serde::Deserialize)]
pub struct Settings {}

pub fn prepare(
    _section: &MachineSection,
    _points: &mut Points,
    _folder: &Path,
    _warnings: &mut Vec<Problem>,
) -> Result<Prepared, Problem> {
    Err(Problem::at(&["protocol"], "not built yet"))
}
