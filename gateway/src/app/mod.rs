//! Puts the parts together: the command line, loading the configuration, start, reload and stop.

pub(crate) mod cli;
pub(crate) mod config;
mod drivers;
mod gateway;
mod local;
mod machines;
mod stray_pulses;
