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
use super::{BLOCKED, Certificates, Chain, REFUSED, remove, write};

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
        Ok(read_parts(path, CERTIFICATE)?.into_iter().filter_map(Self::parse).collect())
    }

    fn parse(der: Vec<u8>) -> Option<Self> {
        Some(Self { certificate: X509::from_der(&der).ok()?, contents: Certificate::from_der(&der).ok()?, der })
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
            [BLOCKED, REFUSED].into_iter().try_for_each(|folder| remove(&self.path(folder, &authority.certificate)))?;
        }
        Ok(authorities)
    }

    /// Stops trusting an authority and those below it, and returns them. Their revocation lists stay, in case they are
    /// trusted again.
    pub(crate) fn distrust_authority(&self, certificate: &X509) -> anyhow::Result<Vec<X509>> {
        let mut ended: Vec<_> = Authority::parse(certificate.to_der()?).into_iter().collect();
        let read = |path: PathBuf| {
            Authority::read_all(&path).unwrap_or_default().into_iter().map(move |it| (path.clone(), it))
        };
        let mut kept: Vec<_> = self.files(AUTHORITIES).into_iter().flat_map(read).collect();
        let must_end =
            |it: &Authority, ended: &[Authority]| ended.iter().any(|above| above.der == it.der || above.has_issued(it));
        while let Some(place) = kept.iter().position(|(_, it)| must_end(it, &ended)) {
            let (path, authority) = kept.remove(place);
            remove(&path)?;
            ended.push(authority);
        }
        Ok(ended.into_iter().skip(1).map(|authority| authority.certificate).collect())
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
        // Its issuer's list counts even if the path has a fault, since the certificate may be trusted by itself.
        if let Some(leaf) = Authority::parse(chain.leaf_der().to_vec())
            && let Some(issuer) = authorities.iter().find(|authority| authority.has_issued(&leaf))
        {
            self.check_revocation(&[leaf.contents, issuer.contents.clone()])?;
        }
        let sent = chain.issuers().iter().map(Vec::as_slice);
        let between: Vec<_> = authorities.iter().map(|it| it.der.as_slice()).chain(sent).map(Into::into).collect();
        // An authority below another trusted one is only a step on the way, so that it can be revoked.
        let is_top = |it: &&Authority| {
            it.has_issued(it) || !authorities.iter().any(|other| other.der != it.der && other.has_issued(it))
        };
        let mut distrust = Distrust::Unknown;
        for top in authorities.iter().filter(is_top) {
            match find_path(chain.leaf_der(), &between, top, now) {
                Ok(path) if top.is_valid_at(now) => {
                    return self.check_revocation(&path).and_then(|()| self.check_blocks(&path));
                }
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

    /// Goes by what is signed, since a signature can be changed into another that is valid too.
    fn check_blocks(&self, path: &[Certificate]) -> Result<(), Distrust> {
        let blocked: Vec<_> =
            self.files(BLOCKED).iter().flat_map(|path| Authority::read_all(path).unwrap_or_default()).collect();
        let is_blocked =
            |step: &Certificate| blocked.iter().any(|it| it.contents.tbs_certificate == step.tbs_certificate);
        if path.iter().any(is_blocked) { Err(Distrust::Unknown) } else { Ok(()) }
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
