//! The log on standard error.

use std::fmt::{self, Display, Write};
use std::io::IsTerminal;

use tracing_subscriber::EnvFilter;

/// `RUST_LOG` adds to `level`. The OPC UA and Modbus libraries log each client's mistakes, so they are off.
pub(crate) fn start(level: &str) {
    let asked = std::env::var("RUST_LOG").unwrap_or_default();
    let filter =
        EnvFilter::builder().parse_lossy(format!("{level},opcua=off,async_opcua=off,tokio_modbus=off,{asked}"));
    let terminal = std::io::stderr().is_terminal();
    // A closed or full log must not take the gateway with it.
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(terminal)
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// Shows text from a machine or a user with its control characters escaped, so that it stays on its line.
pub(crate) struct Plain<T>(pub T);

impl<T: Display> Display for Plain<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut plain = String::new();
        for character in self.0.to_string().chars() {
            if character.is_control() {
                write!(plain, "{}", character.escape_default())?
            } else {
                plain.push(character)
            }
        }
        f.pad(&plain)
    }
}
