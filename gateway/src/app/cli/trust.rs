//! `packgate trust`: lists the certificates of OPC UA clients, and trusts or stops trusting one.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::bail;
use opcua::crypto::X509;

use crate::app::config;
use crate::runtime::certificates::{self, Certificates};

/// A shorter start of a thumbprint could be matched by a certificate made for the purpose.
const SHORTEST_PREFIX: usize = 16;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
    /// A thumbprint from the log, or a certificate file in DER or PEM form; without it, all are listed
    certificate: Option<String>,
    /// Stop trusting it; sessions that are open stay open
    #[arg(long, requires = "certificate")]
    revoke: bool,
}

pub(super) async fn run(Args { config, certificate, revoke }: Args) -> anyhow::Result<()> {
    let store = Certificates::new(&config::load(&config)?.certificate_dir());
    let Some(wanted) = certificate else {
        store.trusted().iter().try_for_each(|certificate| show("trusted", certificate))?;
        return store.refused().iter().try_for_each(|certificate| show("refused", certificate));
    };
    let certificate = find(&store, &wanted)?;
    if revoke { store.refuse(&certificate) } else { store.trust(&certificate) }?;
    show(if revoke { "refused" } else { "trusted" }, &certificate)
}

fn find(store: &Certificates, wanted: &str) -> anyhow::Result<X509> {
    let prefix = wanted.replace([':', ' '], "").to_lowercase();
    if Path::new(wanted).exists() || !prefix.chars().all(|c| c.is_ascii_hexdigit()) {
        return certificates::read(Path::new(wanted));
    }
    if prefix.len() < SHORTEST_PREFIX {
        bail!("give at least {SHORTEST_PREFIX} digits of the thumbprint");
    }
    let mut known = store.refused().into_iter().chain(store.trusted());
    match known.find(|certificate| certificate.thumbprint().as_hex_string().starts_with(&prefix)) {
        Some(certificate) => Ok(certificate),
        None => bail!("no certificate in {} has the thumbprint {prefix}", store.folder.display()),
    }
}

fn show(standing: &str, certificate: &X509) -> anyhow::Result<()> {
    let thumbprint = certificate.thumbprint().as_hex_string();
    let subject = certificate.subject_name();
    let names = certificates::alternative_names(certificate);
    Ok(writeln!(io::stdout(), "{standing}  {thumbprint}  {subject:?}  {names:?}")?)
}
