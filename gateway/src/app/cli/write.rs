//! `packgate write`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{anyhow, bail, ensure};
use packgate_engine::{Outcome, Verdict};

use crate::app::config;
use crate::app::gateway::{Gateway, Scope};
use crate::app::local::{self, Destination, Request};
use crate::runtime::Config;
use crate::runtime::logging::Plain;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
    /// The machine's name
    machine: String,
    /// The tag's name or number; it must be in `writable`
    tag: String,
    /// The value, in the tag's own unit
    #[arg(allow_hyphen_values = true)]
    value: String,
    /// Do not ask for confirmation
    #[arg(short, long)]
    yes: bool,
}

pub(super) async fn run(Args { config: path, machine, tag, value, yes }: Args) -> anyhow::Result<()> {
    let mut config = config::load(&path)?;
    let spec = config.machine(&machine)?.clone();
    let tag = spec.find_tag(&tag).map_err(|reason| anyhow!(reason))?;
    let point = spec.point(tag);
    let unit = point.unit.as_ref().map(|unit| format!(" {unit}")).unwrap_or_default();
    let what = Plain(format!("{} = {value}{unit} on {machine} ({})", point.name, spec.endpoint));
    if !yes {
        write!(io::stderr(), "Write {what}? The machine may move. [y/N] ")?;
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        ensure!(
            ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()),
            "not confirmed, so nothing was written (--yes skips the question)"
        );
        // The question may have stood for a long time.
        config = config::load(&path)?;
    }

    let write = local::Write { machine, tag: point.name.clone(), value, destination: Destination::of(&spec, tag) };
    let verdict = match local::ask::<Verdict>(&config, &Request::Write(write.clone())).await? {
        Some(verdict) => verdict,
        None => {
            config.machines.retain(|other| other.name == write.machine);
            write_alone(config, write).await?
        }
    };
    if verdict.outcome != Outcome::Done {
        bail!("{what}: {verdict}");
    }
    Ok(writeln!(io::stdout(), "{what}: {verdict}")?)
}

/// With no gateway running, starts one for this machine alone, so that the write passes the same gate and log.
async fn write_alone(config: Config, write: local::Write) -> anyhow::Result<Verdict> {
    let gateway = Gateway::start(config, Scope::MachinesOnly).await?;
    for machine in gateway.plant().machines().all() {
        let mut snapshots = machine.watch();
        let settled = snapshots.wait_for(|snapshot| snapshot.online || snapshot.why_down.is_some());
        let _ = tokio::time::timeout(10 * machine.spec.timing.timeout, settled).await;
    }
    let user = std::env::var("USER").unwrap_or_else(|_| "unknown".to_owned());
    let verdict = local::write(gateway.plant(), write, user).await;
    gateway.stop().await;
    Ok(verdict)
}
