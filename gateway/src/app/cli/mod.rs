//! The command line. Results go to standard output and logs to standard error.

mod backup;
mod check;
mod demo;
mod doctor;
mod export;
mod hash_password;
mod read;
mod report;
mod run;
mod scan;
mod simulate;
mod trust;
mod write;

use std::io::{self, Write as _};
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, Subcommand};

use crate::runtime::logging::{self, Log, Plain};

/// A gateway between Weihenstephan Standards (WS) and PackML machines, OPC UA, Modbus and Prometheus
#[derive(Parser)]
#[command(name = "packgate", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a simulated bottling line behind the real gateway, on loopback
    Demo(demo::Args),
    /// Run the gateway; SIGHUP reloads its configuration
    Run(run::Args),
    /// Check a configuration or a machine description, and show what was understood
    Check(check::Args),
    /// Run simulated machines on their own
    Simulate(simulate::Args),
    /// Read tags from one WS machine
    Read(read::Args),
    /// Ask one WS machine which tags it has, and write its description
    Scan(scan::Args),
    /// Write one tag through the control gate
    Write(write::Args),
    /// Watch the machines for a short while, and say what looks wrong
    Doctor(doctor::Args),
    /// Print the Modbus map, a PDACONF.XML, the manual page or shell completions
    #[command(subcommand)]
    Export(export::Args),
    /// Print a production report
    Report(report::Args),
    /// Take a checked copy of the history, whether or not the gateway is running
    Backup(backup::Args),
    /// Trust an OPC UA certificate that was refused
    Trust(trust::Args),
    /// Read a password from standard input and print its hash
    HashPassword,
}

impl Command {
    async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Demo(args) => demo::run(args).await,
            Self::Run(args) => run::run(args).await,
            Self::Check(args) => check::run(args).await,
            Self::Simulate(args) => simulate::run(args).await,
            Self::Read(args) => read::run(args).await,
            Self::Scan(args) => scan::run(args).await,
            Self::Write(args) => write::run(args).await,
            Self::Doctor(args) => doctor::run(args).await,
            Self::Export(args) => export::run(args),
            Self::Report(args) => report::run(args).await,
            Self::Backup(args) => backup::run(&args),
            Self::Trust(args) => trust::run(args).await,
            Self::HashPassword => hash_password::run(),
        }
    }
}

pub(crate) fn main() -> ExitCode {
    let command = Cli::parse().command;
    let log = match command {
        Command::Demo(_) | Command::Run(_) | Command::Simulate(_) => Log::start("info", logging::FLUSH_TIMEOUT),
        // Its error message is its result, and waits for the reader as any other result does.
        _ => Log::start("error", Duration::MAX),
    };
    let log = match log {
        Ok(log) => log,
        Err(error) => {
            let _ = writeln!(io::stderr(), "error: cannot start the log: {error}");
            return ExitCode::FAILURE;
        }
    };
    let result = tokio::runtime::Runtime::new().map_err(anyhow::Error::from).and_then(|runtime| {
        let result = runtime.block_on(command.run());
        // A name lookup or a disk that hangs must not keep the process alive.
        runtime.shutdown_timeout(Duration::from_secs(1));
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads the output, such as `head`, has seen enough.
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let message: Vec<_> = format!("{error:#}").lines().map(|line| Plain(line).to_string()).collect();
            log.end_with(&format!("error: {}", message.join("\n  ")));
            ExitCode::FAILURE
        }
    }
}
