//! `packgate run`.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::app::config;
use crate::app::gateway::{Gateway, Scope};
use crate::runtime::Config;
use crate::runtime::logging::{self, Plain};

const STRAY_PULSE_INTERVAL: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    // Loading may take a while, and a SIGHUP meanwhile would end the process. It is acted on after the start.
    let hang_up = signal(SignalKind::hangup())?;
    let config = config::load(&args.config)?;
    if config.data_dir.is_none() {
        tracing::info!("there is no `data_dir`, so no history is kept and totals start from 0");
    }
    serve(config, hang_up, |_| String::new()).await
}

/// Runs a gateway until SIGTERM or SIGINT. Prints its addresses, then `greeting`, then `ready`.
pub(super) async fn serve(
    config: Config,
    mut hang_up: Signal,
    greeting: impl FnOnce(&Gateway) -> String,
) -> anyhow::Result<()> {
    let mut stopped = std::pin::pin!(stop_signal()?);
    config.warnings.iter().for_each(|warning| tracing::warn!("{}", Plain(warning)));
    let demo = config.demo;
    let mut gateway = Gateway::start(config, Scope::Everything).await?;
    let width = gateway.addresses.iter().map(|it| it.name.chars().count()).max().unwrap_or_default();
    let addresses: String =
        gateway.addresses.iter().map(|it| format!("{:width$}  {}\n", it.name, it.address)).collect();
    logging::print_in_background(format!("{addresses}{}ready", greeting(&gateway)))?;
    loop {
        tokio::select! {
            () = &mut stopped => break,
            _ = hang_up.recv() => if demo { break },
            () = tokio::time::sleep(STRAY_PULSE_INTERVAL) => {
                gateway.seek_stray_pulses();
                continue;
            }
        }
        tokio::select! {
            () = &mut stopped => break,
            () = gateway.reload() => {}
        }
    }
    tracing::info!("stopping");
    gateway.stop().await;
    Ok(())
}

/// Ends at SIGTERM or SIGINT. From this call on, neither kills the process.
pub(super) fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
