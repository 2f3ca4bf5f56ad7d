//! The gateway's own OPC UA certificate, and the folders of trusted and refused ones.

mod authorities;
mod chain;
mod opening;
mod revocation;

use std::fs;
use std::io::Write;
use std::net::IpAddr;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, anyhow, ensure};
use base64::Engine;
use opcua::crypto::{CertificateStore, PrivateKey, X509, X509Data};
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

pub(crate) use self::authorities::Distrust;
pub(crate) use self::chain::Chain;
pub(crate) use self::opening::ChannelOpener;
pub(crate) use self::revocation::RevocationList;

const VALID_DAYS: u32 = 20 * 365;
const KEY_BITS: u32 = 2048;
/// Marks a certificate that the gateway made, and may therefore replace.
const OWN_UNIT: &str = "packgate self-signed";
/// Anybody who reaches the port can present certificates, so only the newest of those that clients bring are kept.
const MAX_KEPT: usize = 100;

const TRUSTED: &str = "trusted";
const REFUSED: &str = "rejected";
/// Those that are refused even if a trusted authority has issued them.
const BLOCKED: &str = "blocked";
/// Those that have been let in on an authority's word. They are kept only so that they can be listed and blocked.
const ADMITTED: &str = "issued";

/// Why a certificate is trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    Itself,
    ByAuthority,
}

/// The folder `pki` in `data_dir`.
#[derive(Debug, Clone)]
pub(crate) struct Certificates {
    pub folder: PathBuf,
}

impl Certificates {
    pub(crate) fn new(data_dir: &Path) -> Self {
        Self { folder: data_dir.join("pki") }
    }

    /// The file may hold its issuers too.
    pub(crate) fn own_certificate(&self) -> PathBuf {
        self.folder.join("own/cert.der")
    }

    /// A file with the gateway's certificate alone, which is all that the library's client can read.
    pub(crate) fn own_leaf(&self) -> anyhow::Result<PathBuf> {
        let chain = Chain::read(&self.own_certificate())?;
        if fs::read(self.own_certificate())? == chain.leaf_der() {
            return Ok(self.own_certificate());
        }
        let path = self.folder.join("machines/own.der");
        write(&path, chain.leaf_der(), 0o644)?;
        Ok(path)
    }

    pub(crate) fn own_key(&self) -> PathBuf {
        self.folder.join("private/private.pem")
    }

    /// Makes sure that there is a key and a certificate that carries `hosts`, and returns its application URI.
    ///
    /// Clients have to trust a new certificate again, so one is only made when a name is missing or it has expired.
    pub(crate) fn prepare(&self, hosts: &[String]) -> anyhow::Result<String> {
        // The server and each OPC UA source ask, and must all end up with the same key.
        static ONE_AT_A_TIME: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
        let _turn = ONE_AT_A_TIME.lock();
        for folder in [TRUSTED, REFUSED] {
            fs::create_dir_all(self.folder.join(folder)).with_context(|| self.folder.display().to_string())?;
        }
        let path = self.own_certificate();
        if !path.exists() {
            let host = X509Data::computer_hostnames().into_iter().next().unwrap_or_else(|| "localhost".to_owned());
            let uri = format!("urn:{host}:packgate:{:08x}", fastrand::u32(..));
            let mut names = vec![uri, host, "localhost".to_owned(), "127.0.0.1".to_owned(), "::1".to_owned()];
            names.extend(missing(&names, hosts));
            return self.issue(names);
        }

        let certificate = Chain::read(&path)?.leaf;
        let key = self.read_key()?;
        let public = public_key(&certificate)?;
        ensure!(
            key.public_key_to_info().is_ok_and(|own| own == public),
            "{} is not the key of {}",
            self.own_key().display(),
            path.display()
        );
        let mut names = alternative_names(&certificate);
        let uri = names.iter().find(|name| name.contains(':') && name.parse::<IpAddr>().is_err()).cloned();
        let uri = uri.with_context(|| format!("{} has no application URI among its names", path.display()))?;
        let lacking = missing(&names, hosts);
        let expired = certificate.not_after().is_ok_and(|end| end < chrono::Utc::now());
        if lacking.is_empty() && !expired {
            return Ok(uri);
        }
        if !certificate.subject_name().contains(OWN_UNIT) {
            tracing::warn!(?lacking, expired, "clients may refuse the OPC UA certificate {}", path.display());
            return Ok(uri);
        }
        tracing::warn!(?lacking, expired, "replacing the OPC UA certificate; clients must trust the new one");
        names.extend(lacking);
        self.issue(names)
    }

    pub(crate) fn read_key(&self) -> anyhow::Result<PrivateKey> {
        let path = self.own_key();
        let pem = fs::read(&path).with_context(|| path.display().to_string())?;
        PrivateKey::from_pem(&pem).map_err(|_| anyhow!("{} is not an RSA key in PEM form", path.display()))
    }

    /// Writes a certificate whose first name is the application URI, and returns that.
    fn issue(&self, mut names: Vec<String>) -> anyhow::Result<String> {
        if !self.own_key().exists() {
            let key = PrivateKey::new(KEY_BITS).map_err(|error| anyhow!("cannot make an RSA key: {error}"))?;
            let der = key.to_der().map_err(|error| anyhow!("cannot encode the RSA key: {error}"))?;
            let encode = |line| base64::engine::general_purpose::STANDARD.encode(line) + "\n";
            let body: String = der.as_bytes().chunks(48).map(encode).collect();
            let label = "PRIVATE KEY";
            write(
                &self.own_key(),
                format!("-----BEGIN {label}-----\n{body}-----END {label}-----\n").as_bytes(),
                0o600,
            )?;
        }
        let uri = names.remove(0);
        let alt_host_names = X509Data::alt_host_names(&uri, Some(names), false, false, false);
        let data = X509Data {
            key_size: KEY_BITS,
            common_name: "packgate".to_owned(),
            // The library gives every certificate the same serial number, so the subjects must differ.
            organization: format!("packgate {:08x}", fastrand::u32(..)),
            organizational_unit: OWN_UNIT.to_owned(),
            country: String::new(),
            state: String::new(),
            alt_host_names,
            certificate_duration_days: VALID_DAYS,
        };
        let certificate = X509::from_pkey(&self.read_key()?, &data).map_err(anyhow::Error::msg)?;
        write(&self.own_certificate(), &certificate.to_der()?, 0o644)?;
        Ok(uri)
    }

    fn path(&self, folder: &str, certificate: &X509) -> PathBuf {
        self.folder.join(folder).join(CertificateStore::cert_file_name(certificate))
    }

    /// The name of the file has only a SHA-1 thumbprint, so its contents are compared too.
    fn is_trusted(&self, certificate: &X509) -> bool {
        let is_same = |kept: Chain| kept.leaf.as_byte_string() == certificate.as_byte_string();
        Chain::read(&self.path(TRUSTED, certificate)).is_ok_and(is_same) && !self.path(REFUSED, certificate).exists()
    }

    /// Whether a client's certificate is trusted. The dates and the key of the leaf are the caller's to check.
    pub(crate) fn judge(&self, chain: &Chain, now: SystemTime) -> Result<Trust, Distrust> {
        match self.check_issuer(chain, now) {
            Err(revoked @ (Distrust::Revoked | Distrust::IssuerRevoked)) => Err(revoked),
            _ if self.is_trusted(&chain.leaf) => Ok(Trust::Itself),
            checked => checked.map(|()| Trust::ByAuthority),
        }
    }

    /// Trusts a certificate from the next connection on.
    pub(crate) fn trust(&self, certificate: &X509) -> anyhow::Result<()> {
        write(&self.path(TRUSTED, certificate), &certificate.to_der()?, 0o644)?;
        [REFUSED, BLOCKED, ADMITTED].into_iter().try_for_each(|folder| remove(&self.path(folder, certificate)))
    }

    /// Stops trusting a certificate, whoever has issued it.
    pub(crate) fn block(&self, certificate: &X509) -> anyhow::Result<()> {
        write(&self.path(BLOCKED, certificate), &certificate.to_der()?, 0o644)?;
        remove(&self.path(TRUSTED, certificate))?;
        self.note_refused(certificate)
    }

    /// Keeps a certificate among the refused ones, so that it can be trusted by its thumbprint.
    pub(crate) fn note_refused(&self, certificate: &X509) -> anyhow::Result<()> {
        self.move_between(ADMITTED, REFUSED, certificate)
    }

    pub(crate) fn note_admitted(&self, certificate: &X509) -> anyhow::Result<()> {
        self.move_between(REFUSED, ADMITTED, certificate)
    }

    fn move_between(&self, from: &str, to: &str, certificate: &X509) -> anyhow::Result<()> {
        remove(&self.path(from, certificate))?;
        let path = self.path(to, certificate);
        if !path.exists() {
            write(&path, &certificate.to_der()?, 0o644)?;
            self.files(to).iter().rev().skip(MAX_KEPT).try_for_each(|old| remove(old))?;
        }
        Ok(())
    }

    /// Oldest first, here and below.
    pub(crate) fn trusted(&self) -> Vec<X509> {
        self.all_in(TRUSTED)
    }

    pub(crate) fn admitted(&self) -> Vec<X509> {
        self.all_in(ADMITTED)
    }

    pub(crate) fn refused(&self) -> Vec<X509> {
        let mut blocked = self.all_in(BLOCKED);
        blocked.retain(|certificate| !self.path(REFUSED, certificate).exists());
        [blocked, self.all_in(REFUSED)].concat()
    }

    fn all_in(&self, folder: &str) -> Vec<X509> {
        self.files(folder).iter().filter_map(|path| Some(Chain::read(path).ok()?.leaf)).collect()
    }

    /// Hidden files are left out, among them those that are still being written.
    fn files(&self, folder: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(self.folder.join(folder)).into_iter().flatten().flatten();
        let shown = entries.filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
        let mut paths: Vec<_> = shown.map(|entry| entry.path()).collect();
        paths.sort_by_cached_key(|path| path.metadata().and_then(|about| about.modified()).ok());
        paths
    }
}

fn contents(certificate: &X509) -> anyhow::Result<x509_cert::TbsCertificate> {
    let parsed = x509_cert::Certificate::from_der(&certificate.to_der()?);
    Ok(parsed.map_err(|error| anyhow!("{error}"))?.tbs_certificate)
}

fn public_key(certificate: &X509) -> anyhow::Result<x509_cert::spki::SubjectPublicKeyInfoOwned> {
    Ok(contents(certificate)?.subject_public_key_info)
}

/// The application URI, host names and addresses that a certificate carries.
pub(crate) fn alternative_names(certificate: &X509) -> Vec<String> {
    let extension = contents(certificate).ok().and_then(|contents| contents.get::<SubjectAltName>().ok()?);
    let text = |name: GeneralName| match name {
        GeneralName::DnsName(text) | GeneralName::UniformResourceIdentifier(text) => Some(text.to_string()),
        GeneralName::IpAddress(bytes) => {
            let four = <[u8; 4]>::try_from(bytes.as_bytes()).map(IpAddr::from);
            four.or_else(|_| <[u8; 16]>::try_from(bytes.as_bytes()).map(IpAddr::from)).ok().map(|it| it.to_string())
        }
        _ => None,
    };
    extension.into_iter().flat_map(|(_, names)| names.0).filter_map(text).collect()
}

/// Those of `wanted` that are not in `names`, each once.
fn missing(names: &[String], wanted: &[String]) -> Vec<String> {
    let mut lacking: Vec<String> = Vec::new();
    for host in wanted {
        let host = host.parse::<IpAddr>().map_or_else(|_| host.clone(), |address| address.to_string());
        if !names.iter().chain(&lacking).any(|name| name.eq_ignore_ascii_case(&host)) {
            lacking.push(host);
        }
    }
    lacking
}

/// Writes a file whole or not at all. It is private from the moment it exists, and then gets `mode`.
fn write(path: &Path, bytes: &[u8], mode: u32) -> anyhow::Result<()> {
    let attempt = || -> std::io::Result<()> {
        let folder = path.parent().unwrap_or(path);
        create_folder(folder)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(bytes)?;
        file.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        Ok(())
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// A new folder gets the owner of its parent, so that `sudo packgate trust` leaves none that the gateway cannot write.
fn create_folder(folder: &Path) -> std::io::Result<()> {
    let Some(parent) = folder.parent().filter(|_| !folder.exists() && folder != Path::new("")) else { return Ok(()) };
    create_folder(parent)?;
    fs::create_dir_all(folder)?;
    if let Ok(above) = parent.metadata() {
        // Only root can give a folder away, and only root needs to.
        let _ = chown(folder, Some(above.uid()), Some(above.gid()));
    }
    Ok(())
}

fn remove(path: &Path) -> anyhow::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != std::io::ErrorKind::NotFound => {
            Err(error).with_context(|| format!("cannot remove {}", path.display()))
        }
        _ => Ok(()),
    }
}
