//! `packgate simulate`.

use std::fs;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::Context;

use super::run::stop_signal;
use crate::runtime::logging;
use crate::settings::Listen;
use crate::simulator::line::Kind;
use crate::simulator::{Flags, Simulator, profile};

#[derive(clap::Args)]
pub(super) struct Args {
    /// The machines to serve; by default all. The others still run, unseen
    #[arg(value_name = "MACHINE")]
    machines: Vec<Kind>,
    /// Where the first machine listens; the others take the next ports. Port 0 gives each a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:50010")]
    listen: SocketAddr,
    /// Write the machines' descriptions, and a packgate.toml that reads them, into this folder
    #[arg(long, value_name = "FOLDER")]
    output: Option<PathBuf>,
    #[command(flatten)]
    simulation: Flags,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let stopped = stop_signal()?;
    let kinds = Kind::ALL.into_iter().filter(|kind| args.machines.is_empty() || args.machines.contains(kind));
    let mut ports = Vec::new();
    for (kind, offset) in kinds.zip(0..) {
        let first = args.listen.port();
        let port =
            if first == 0 { 0 } else { first.checked_add(offset).context("no port follows 65535 (--listen)")? };
        ports.push((kind, Listen(SocketAddr::new(args.listen.ip(), port))));
    }
    let simulator = Simulator::serve(&args.simulation.settings()?, &ports, "--listen").await?;
    let addresses: Vec<_> =
        ports.iter().filter_map(|(kind, _)| Some((*kind, simulator.address(kind.name())?))).collect();
    if let Some(folder) = &args.output {
        write_files(folder, &addresses).with_context(|| format!("cannot write into {}", folder.display()))?;
    }
    let lines: String = addresses.iter().map(|(kind, address)| format!("{kind:12}  {address}\n")).collect();
    logging::print_in_background(format!("{lines}ready"))?;
    stopped.await;
    Ok(())
}

fn write_files(folder: &Path, addresses: &[(Kind, String)]) -> io::Result<()> {
    let mut config = "[http]\nlisten = \"127.0.0.1:9850\"\n".to_owned();
    let mut files = Vec::new();
    for (kind, address) in addresses {
        config += &format!("\n[[machine]]\nname = \"{kind}\"\nline = \"line1\"\naddress = \"{address}\"\n");
        if let Some(xml) = profile::pdaconf(*kind) {
            let path = format!("{kind}/PDACONF.XML");
            config += &format!("description = \"{path}\"\n");
            files.push((path, xml));
        }
        config += profile::machine_keys(*kind);
    }
    files.push(("packgate.toml".to_owned(), &config));
    for (name, text) in files {
        let path = folder.join(name);
        // A file of this name may be the user's own, or an earlier one that they have edited.
        if path.exists() {
            if fs::read(&path)? != text.as_bytes() {
                tracing::warn!("{} exists and is left as it is", path.display());
            }
        } else {
            fs::create_dir_all(path.parent().unwrap_or(folder))?;
            fs::write(path, text)?;
        }
    }
    Ok(())
}
