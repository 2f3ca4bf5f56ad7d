//! `packgate demo`.

use std::net::TcpListener;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};

use crate::app::config;
use crate::app::gateway::Gateway;
use crate::runtime::{Config, auth};
use crate::simulator::Flags;

const CONFIG: &str = include_str!("../../../../fixtures/line/demo.toml");
const OPERATOR: &str = "operator";

#[derive(clap::Args)]
pub(super) struct Args {
    /// Listen on any free ports. Without this, only a usual port that is taken is replaced
    #[arg(long)]
    free_ports: bool,
    #[command(flatten)]
    simulation: Flags,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let simulation = toml::to_string(&args.simulation.settings()?)?;
    let password = format!("{:016x}", u64::from_le_bytes(auth::random()));
    let user =
        format!("name = {OPERATOR:?}\nrole = \"operator\"\npassword_hash = {:?}", auth::hash_password(&password)?);
    let text =
        format!("{}\n[[user]]\n{user}\n\n[simulation]\n{simulation}", with_usable_ports(CONFIG, args.free_ports));

    // The file is real, so that `report`, `doctor`, `write` and `trust` can be tried on the running demo.
    let folder =
        tempfile::Builder::new().prefix("packgate-demo-").tempdir().context("cannot make a temporary folder")?;
    let path = folder.path().join("packgate.toml");
    std::fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
    let config = Config { demo: true, ..config::load(&path)? };

    let greeting = |gateway: &Gateway| {
        let config = gateway.plant().config();
        let machines = config.machines.iter().map(|spec| (format!("sim:{}", spec.name), gateway.address(spec)));
        let others = [("config", path.display().to_string()), ("user", OPERATOR.to_owned()), ("password", password)];
        let lines = machines.chain(others.map(|(name, value)| (name.to_owned(), Some(value))));
        let lines: String = lines.filter_map(|(name, value)| Some(format!("{name:16}  {}\n", value?))).collect();
        format!("\n{lines}\nOpen the web address above. Ctrl-C ends the demo and removes its data.\n")
    };
    super::run::serve(config, signal(SignalKind::hangup())?, greeting).await
}

/// The configuration with port 0 in place of each port that cannot be had.
fn with_usable_ports(config: &str, all_free: bool) -> String {
    let addresses = config.split("listen = \"").skip(1).filter_map(|rest| rest.split('"').next());
    let unusable = addresses.filter(|address| all_free || TcpListener::bind(address).is_err());
    unusable.fold(config.to_owned(), |text, address| text.replace(&format!("{address:?}"), "\"127.0.0.1:0\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_that_is_taken_gives_way_to_a_free_one() {
        let taken = TcpListener::bind("127.0.0.1:0").unwrap();
        let config = format!("listen = \"{}\"", taken.local_addr().unwrap());
        assert_eq!(with_usable_ports(&config, false), "listen = \"127.0.0.1:0\"");
    }
}
