//! packgate: a gateway between Weihenstephan Standards and PackML machines, OPC UA, Modbus and Prometheus.

mod auth;
mod certificates;
mod cli;
mod clock;
mod config;
mod control;
mod diagnostics;
mod gateway;
mod health;
mod history;
mod local;
mod logging;
mod machine;
mod outputs;
mod plant;
mod simulator;
mod sources;

fn main() -> std::process::ExitCode {
    cli::main()
}
