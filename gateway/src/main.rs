//! packgate: a gateway between Weihenstephan Standards and PackML machines, OPC UA, Modbus and Prometheus.
//!
//! docs/architecture.md shows which of these modules may use which.

mod app;
mod diagnostics;
mod history;
mod outputs;
mod runtime;
mod settings;
mod simulator;
mod sources;

fn main() -> std::process::ExitCode {
    app::cli::main()
}
