//! Reads and writes a machine that speaks Modbus TCP.

use super::Prepared;
use crate::config::{MachineSection, Points, Problem};

#[derive(serde::Deserialize)]
pub struct ByteOrder {}

#[derive(serde::Deserialize)]
pub struct Register {}

pub fn prepare(
    _section: &MachineSection,
    _points: &mut Points,
    _warnings: &mut Vec<Problem>,
) -> Result<Prepared, Problem> {
    Err(Problem::at(&["protocol"], "not built yet"))
}
