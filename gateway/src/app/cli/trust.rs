//! `packgate trust`: lists the certificates of OPC UA clients and their authorities, and trusts or stops trusting one.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context as _, bail, ensure};
use humantime::format_rfc3339_seconds;
use opcua::crypto::X509;

use crate::app::config;
use crate::runtime::certificates::{self, Certificates, Chain, RevocationList};

/// A shorter start of a thumbprint could be matched by a certificate made for the purpose.
const SHORTEST_PREFIX: usize = 16;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
    /// A thumbprint from the log, or a certificate or revocation list in DER or PEM form; without it, all are listed
    certificate: Option<String>,
    /// Trust every certificate that this authority has issued and not revoked
    #[arg(long, requires = "certificate")]
    authority: bool,
    /// Stop trusting it; sessions that are open stay open
    #[arg(long, requires = "certificate")]
    revoke: bool,
}

pub(super) async fn run(Args { config, certificate, authority, revoke }: Args) -> anyhow::Result<()> {
    let store = Certificates::new(&config::load(&config)?.certificate_dir());
    let Some(wanted) = certificate else { return show_all(&store) };
    let path = Path::new(&wanted);
    let lists = if path.exists() { RevocationList::read_all(path)? } else { Vec::new() };
    if revoke {
        ensure!(lists.is_empty(), "{wanted} holds a revocation list; leave out --revoke to use it");
        return distrust(&store, &find(&store, &wanted)?);
    }
    if authority {
        let trusted = store.trust_authorities(path)?;
        ensure!(trusted.len() + lists.len() > 0, "{wanted} is not an X.509 certificate in DER or PEM form");
        trusted.iter().try_for_each(|authority| show("authority", &authority.certificate))?;
    } else if lists.is_empty() {
        let certificate = find(&store, &wanted)?;
        store.trust(&certificate)?;
        show("trusted", &certificate)?;
    }
    for list in &lists {
        store.add_revocation_list(list).with_context(|| wanted.clone())?;
        show_list(list)?;
    }
    Ok(())
}

fn distrust(store: &Certificates, certificate: &X509) -> anyhow::Result<()> {
    let authorities = store.distrust_authority(certificate)?;
    store.block(certificate)?;
    let below = authorities.iter().filter(|authority| authority.thumbprint() != certificate.thumbprint());
    [certificate].into_iter().chain(below).try_for_each(|certificate| show("refused", certificate))
}

fn find(store: &Certificates, wanted: &str) -> anyhow::Result<X509> {
    let prefix = wanted.replace([':', ' '], "").to_lowercase();
    if Path::new(wanted).exists() || !prefix.chars().all(|c| c.is_ascii_hexdigit()) {
        return Ok(Chain::read(Path::new(wanted))?.leaf);
    }
    if prefix.len() < SHORTEST_PREFIX {
        bail!("give at least {SHORTEST_PREFIX} digits of the thumbprint");
    }
    let authorities = store.authorities().into_iter().map(|authority| authority.certificate);
    let mut known = store.refused().into_iter().chain(store.trusted()).chain(store.admitted()).chain(authorities);
    match known.find(|certificate| certificate.thumbprint().as_hex_string().starts_with(&prefix)) {
        Some(certificate) => Ok(certificate),
        None => bail!("no certificate in {} has the thumbprint {prefix}", store.folder.display()),
    }
}

fn show_all(store: &Certificates) -> anyhow::Result<()> {
    store.trusted().iter().try_for_each(|certificate| show("trusted", certificate))?;
    store.admitted().iter().try_for_each(|certificate| show("issued", certificate))?;
    store.refused().iter().try_for_each(|certificate| show("refused", certificate))?;
    store.authorities().iter().try_for_each(|authority| show("authority", &authority.certificate))?;
    store.revocation_lists()?.iter().try_for_each(show_list)
}

fn show(standing: &str, certificate: &X509) -> anyhow::Result<()> {
    let thumbprint = certificate.thumbprint().as_hex_string();
    let subject = certificate.subject_name();
    let names = certificates::alternative_names(certificate);
    Ok(writeln!(io::stdout(), "{standing}  {thumbprint}  {subject:?}  {names:?}")?)
}

fn show_list(list: &RevocationList) -> anyhow::Result<()> {
    let made = format_rfc3339_seconds(list.made());
    let overdue = if list.next_due().is_some_and(|due| due < SystemTime::now()) { "; a newer one is due" } else { "" };
    Ok(writeln!(io::stdout(), "list  {:?}  {} revoked, as of {made}{overdue}", list.issuer(), list.count())?)
}
