//! The authorities whose certificates are trusted. `webpki` finds and checks the path from a certificate to one of them.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context as _, bail, ensure};
use opcua::crypto::X509;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use webpki::{EndEntityCert, KeyUsage, anchor_from_trusted_cert};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::BasicConstraints;

use super::chain::{CERTIFICATE, read_parts};
use super::revocation::{RevocationList, is_signed_by};
use super::{Certificates, Chain, remove, write};

const AUTHORITIES: &str = "authorities";
const LISTS: &str = "crl";

/// Why no authority vouches for a certificate.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Distrust {
    /// It is from no trusted authority.
    Unknown,
    /// It names one as its issuer, but the path to it has this fault.
    BrokenPath(String),
    Revoked,
    IssuerRevoked,
    IssuerExpired,
    /// A revocation list cannot be read, and why.
    ListUnreadable(String),
}

pub(crate) struct Authority {
    pub certificate: X509,
    der: Vec<u8>,
    contents: Certificate,
}

impl Authority {
    /// The certificates of a file in DER or PEM form.
    fn read_all(path: &Path) -> anyhow::Result<Vec<Self>> {
        let parse = |der: Vec<u8>| {
            Some(Self { certificate: X509::from_der(&der).ok()?, contents: Certificate::from_der(&der).ok()?, der })
        };
        Ok(read_parts(path, CERTIFICATE)?.into_iter().filter_map(parse).collect())
    }

    fn has_issued(&self, other: &Self) -> bool {
        other.contents.tbs_certificate.issuer == self.contents.tbs_certificate.subject
            && is_signed_by(&other.der, &self.contents)
    }

    /// An old root certificate does not say whether it is an authority's.
    fn may_issue(&self) -> bool {
        match self.contents.tbs_certificate.get::<BasicConstraints>() {
            Ok(Some((_, constraints))) => constraints.ca,
            _ => self.has_issued(self),
        }
    }

    fn is_valid_at(&self, time: SystemTime) -> bool {
        let validity = self.contents.tbs_certificate.validity;
        (validity.not_before.to_system_time()..=validity.not_after.to_system_time()).contains(&time)
    }

    pub(crate) fn has_made(&self, list: &RevocationList) -> bool {
        list.is_from(&self.contents)
    }
}

impl Certificates {
    pub(crate) fn authorities(&self) -> Vec<Authority> {
        self.files(AUTHORITIES).iter().flat_map(|path| Authority::read_all(path).unwrap_or_default()).collect()
    }

    /// Trusts the authorities of a file, and returns them.
    pub(crate) fn trust_authorities(&self, path: &Path) -> anyhow::Result<Vec<Authority>> {
        let mut authorities = Authority::read_all(path)?;
        let first = authorities.first().map(|it| it.certificate.subject_name());
        authorities.retain(Authority::may_issue);
        if let Some(subject) = first.filter(|_| authorities.is_empty()) {
            bail!("{}: {subject:?} is not the certificate of an authority; leave out --authority", path.display());
        }
        for authority in &authorities {
            write(&self.path(AUTHORITIES, &authority.certificate), &authority.der, 0o644)?;
        }
        Ok(authorities)
    }

    /// Returns whether it was trusted. Its revocation list stays, in case it is trusted again.
    pub(crate) fn distrust_authority(&self, certificate: &X509) -> anyhow::Result<bool> {
        let holds_it = |path: &PathBuf| {
            let authorities = Authority::read_all(path).unwrap_or_default();
            authorities.iter().any(|it| it.certificate.thumbprint() == certificate.thumbprint())
        };
        let paths: Vec<_> = self.files(AUTHORITIES).into_iter().filter(holds_it).collect();
        paths.iter().try_for_each(|path| remove(path))?;
        Ok(!paths.is_empty())
    }

    /// Fails if any file among them holds no list, since that may be the one that revokes a certificate.
    pub(crate) fn revocation_lists(&self) -> anyhow::Result<Vec<RevocationList>> {
        let mut all = Vec::new();
        for path in self.files(LISTS) {
            let lists = RevocationList::read_all(&path)?;
            ensure!(!lists.is_empty(), "{} is not a revocation list", path.display());
            all.extend(lists);
        }
        Ok(all)
    }

    /// Keeps a list in place of its authority's last one.
    pub(crate) fn add_revocation_list(&self, list: &RevocationList) -> anyhow::Result<()> {
        let issuer = list.issuer();
        let authority = self.authorities().into_iter().find(|authority| authority.has_made(list));
        let authority = authority.with_context(|| {
            format!(
                "no trusted authority has signed this list of {issuer:?}; trust its certificate with --authority first"
            )
        })?;
        let path = self.folder.join(LISTS).join(authority.certificate.thumbprint().as_hex_string() + ".crl");
        let is_older = RevocationList::read_all(&path).unwrap_or_default().iter().any(|kept| list.made() < kept.made());
        ensure!(!is_older, "a newer list of {issuer:?} is already in use");
        write(&path, &list.der, 0o644)
    }

    /// Whether a trusted authority vouches for the chain's leaf.
    pub(super) fn check_issuer(&self, chain: &Chain, now: SystemTime) -> Result<(), Distrust> {
        let authorities = self.authorities();
        let sent = chain.issuers().iter().map(Vec::as_slice);
        let between: Vec<_> = authorities.iter().map(|it| it.der.as_slice()).chain(sent).map(Into::into).collect();
        // An authority below another trusted one is only a step on the way, so that it can be revoked.
        let is_top = |it: &&Authority| {
            it.has_issued(it) || !authorities.iter().any(|other| other.der != it.der && other.has_issued(it))
        };
        let mut distrust = Distrust::Unknown;
        for top in authorities.iter().filter(is_top) {
            match find_path(chain.leaf_der(), &between, top, now) {
                Ok(path) if top.is_valid_at(now) => return self.check_revocation(&path),
                Ok(_) | Err(webpki::Error::CertExpired { .. } | webpki::Error::CertNotValidYet { .. }) => {
                    distrust = Distrust::IssuerExpired;
                }
                Err(webpki::Error::UnknownIssuer) => {}
                Err(error) if distrust == Distrust::Unknown && names_issuer(chain, &authorities) => {
                    distrust = Distrust::BrokenPath(error.to_string());
                }
                Err(_) => {}
            }
        }
        Err(distrust)
    }

    /// `path` goes from the leaf to the top authority.
    fn check_revocation(&self, path: &[Certificate]) -> Result<(), Distrust> {
        let lists = self.revocation_lists().map_err(|error| Distrust::ListUnreadable(format!("{error:#}")))?;
        let is_revoked = |pair: &[Certificate]| lists.iter().any(|list| list.names(&pair[0]) && list.is_from(&pair[1]));
        match path.windows(2).position(is_revoked) {
            None => Ok(()),
            Some(0) => Err(Distrust::Revoked),
            Some(_) => Err(Distrust::IssuerRevoked),
        }
    }
}

fn names_issuer(chain: &Chain, authorities: &[Authority]) -> bool {
    let parts = [chain.leaf_der()].into_iter().chain(chain.issuers().iter().map(Vec::as_slice));
    let mut issuers = parts.filter_map(|der| Some(Certificate::from_der(der).ok()?.tbs_certificate.issuer));
    issuers.any(|issuer| authorities.iter().any(|it| it.contents.tbs_certificate.subject == issuer))
}

/// The certificates from the leaf to `top`.
fn find_path(
    leaf: &[u8],
    between: &[CertificateDer],
    top: &Authority,
    now: SystemTime,
) -> Result<Vec<Certificate>, webpki::Error> {
    let top_der = CertificateDer::from(top.der.as_slice());
    let anchors = [anchor_from_trusted_cert(&top_der)?];
    let leaf_der = CertificateDer::from(leaf);
    let end = EndEntityCert::try_from(&leaf_der)?;
    let time = UnixTime::since_unix_epoch(now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
    let algorithms = webpki::ALL_VERIFICATION_ALGS;
    let path = end.verify_for_usage(algorithms, &anchors, between, time, KeyUsage::client_auth(), None, None)?;
    let steps = path.intermediate_certificates().map(|step| step.der());
    let all = [leaf_der.clone()].into_iter().chain(steps).chain([top_der.clone()]);
    all.map(|der| Certificate::from_der(&der).map_err(|_| webpki::Error::BadDer)).collect()
}
