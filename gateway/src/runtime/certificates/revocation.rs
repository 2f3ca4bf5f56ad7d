//! Revocation lists. `x509-cert` reads them and `webpki` checks their signatures.
//!
//! `webpki` has a reader of its own, but that refuses a list of version 1 or without extensions, as OpenSSL makes them.

use std::path::Path;
use std::time::SystemTime;

use anyhow::{Context as _, ensure};
use tokio_rustls::rustls::pki_types::SubjectPublicKeyInfoDer;
use webpki::RawPublicKeyEntity;
use x509_cert::Certificate;
use x509_cert::crl::TbsCertList;
use x509_cert::der::asn1::{AnyRef, BitStringRef};
use x509_cert::der::oid::db::rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT;
use x509_cert::der::{self, Decode, Encode, Reader, SliceReader, Tag};

use super::chain::read_parts;

/// The INTEGER that stands for version 2. A list of version 1 has none.
const VERSION_2: [u8; 3] = [2, 1, 1];

pub(crate) struct RevocationList {
    pub der: Vec<u8>,
    contents: TbsCertList,
}

impl RevocationList {
    /// The lists of a file in DER or PEM form; none if it holds something else.
    pub(crate) fn read_all(path: &Path) -> anyhow::Result<Vec<Self>> {
        let lists: Vec<_> = read_parts(path, "X509 CRL")?.into_iter().filter_map(|der| Self::parse(der).ok()).collect();
        let mut extensions = lists.iter().flat_map(|list| list.contents.crl_extensions.iter().flatten());
        let is_whole = extensions.all(|it| !it.critical || it.extn_id == ID_CE_ISSUING_DISTRIBUTION_POINT);
        ensure!(is_whole, "{} is a delta list or of another special kind; use the full list", path.display());
        Ok(lists)
    }

    fn parse(der: Vec<u8>) -> anyhow::Result<Self> {
        let fields = AnyRef::from_der(split_signed(&der)?.0)?.value();
        let version = if fields.first().context("empty")? == &VERSION_2[0] { &[][..] } else { &VERSION_2 };
        let contents = AnyRef::new(Tag::Sequence, &[version, fields].concat())?.decode_as()?;
        Ok(Self { der, contents })
    }

    pub(crate) fn issuer(&self) -> String {
        self.contents.issuer.to_string()
    }

    pub(crate) fn made(&self) -> SystemTime {
        self.contents.this_update.to_system_time()
    }

    /// When the authority wants to have made the next one.
    pub(crate) fn next_due(&self) -> Option<SystemTime> {
        self.contents.next_update.map(|time| time.to_system_time())
    }

    pub(crate) fn count(&self) -> usize {
        self.contents.revoked_certificates.as_ref().map_or(0, Vec::len)
    }

    pub(super) fn is_from(&self, authority: &Certificate) -> bool {
        self.contents.issuer == authority.tbs_certificate.subject && is_signed_by(&self.der, authority)
    }

    /// Whether it has the certificate's serial number. That counts only if it is from the certificate's issuer.
    pub(super) fn names(&self, certificate: &Certificate) -> bool {
        let mut revoked = self.contents.revoked_certificates.iter().flatten();
        revoked.any(|entry| entry.serial_number == certificate.tbs_certificate.serial_number)
    }
}

/// The signed part of a certificate or a list, and its signature.
fn split_signed(der: &[u8]) -> der::Result<(&[u8], &[u8])> {
    let mut reader = SliceReader::new(AnyRef::from_der(der)?.value())?;
    let signed = reader.tlv_bytes()?;
    let _algorithm = reader.tlv_bytes()?;
    Ok((signed, BitStringRef::decode(&mut reader)?.raw_bytes()))
}

/// Whether a certificate or a list has the authority's signature, by any algorithm that `webpki` holds safe.
pub(super) fn is_signed_by(der: &[u8], authority: &Certificate) -> bool {
    let check = || {
        let (signed, signature) = split_signed(der).ok()?;
        let key = SubjectPublicKeyInfoDer::from(authority.tbs_certificate.subject_public_key_info.to_der().ok()?);
        let key = RawPublicKeyEntity::try_from(&key).ok()?;
        let mut algorithms = webpki::ALL_VERIFICATION_ALGS.iter();
        Some(algorithms.any(|algorithm| key.verify_signature(*algorithm, signed, signature).is_ok()))
    };
    check().unwrap_or(false)
}
