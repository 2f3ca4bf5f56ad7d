//! Certificates one after the other, as OPC UA sends them and as files hold them.

use std::path::Path;

use anyhow::{Context as _, anyhow, ensure};
use base64::Engine as _;
use opcua::crypto::X509;
use x509_cert::der::{Reader, SliceReader};

/// Further certificates of a chain are passed over.
const LONGEST_CHAIN: usize = 8;
const LARGEST_FILE: u64 = 16 << 20;
pub(super) const CERTIFICATE: &str = "CERTIFICATE";

/// An application's own certificate, the leaf, and those of its issuers that came with it.
#[derive(Debug, Clone)]
pub(crate) struct Chain {
    pub leaf: X509,
    /// In DER form, the leaf first.
    parts: Vec<Vec<u8>>,
}

impl Chain {
    /// One or more certificates in DER form.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        Self::of(split_der(bytes).take(LONGEST_CHAIN).map(<[u8]>::to_vec).collect())
    }

    /// A file in DER or PEM form.
    pub(crate) fn read(path: &Path) -> anyhow::Result<Self> {
        let chain = Self::of(read_parts(path, CERTIFICATE)?);
        chain.ok_or_else(|| anyhow!("{} is not an X.509 certificate in DER or PEM form", path.display()))
    }

    fn of(parts: Vec<Vec<u8>>) -> Option<Self> {
        Some(Self { leaf: X509::from_der(parts.first()?).ok()?, parts })
    }

    pub(crate) fn leaf_der(&self) -> &[u8] {
        &self.parts[0]
    }

    pub(crate) fn issuers(&self) -> &[Vec<u8>] {
        &self.parts[1..]
    }

    pub(crate) fn to_der(&self) -> Vec<u8> {
        self.parts.concat()
    }
}

fn split_der(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut reader = SliceReader::new(bytes).ok();
    std::iter::from_fn(move || reader.as_mut()?.tlv_bytes().ok())
}

/// The PEM blocks of a file that have this label, or else its DER values. Their contents are not checked.
pub(super) fn read_parts(path: &Path, label: &str) -> anyhow::Result<Vec<Vec<u8>>> {
    let name = || path.display().to_string();
    let size = path.metadata().with_context(name)?.len();
    ensure!(size <= LARGEST_FILE, "{} is larger than the limit of {} MiB", name(), LARGEST_FILE >> 20);
    let bytes = std::fs::read(path).with_context(name)?;
    // Without its zero bytes, a file in UTF-16 reads like one in ASCII.
    let text = String::from_utf8_lossy(&bytes).replace('\0', "");
    if !text.contains("-----BEGIN ") {
        return Ok(split_der(&bytes).map(<[u8]>::to_vec).collect());
    }
    let decode = |block: &str| {
        let body: String = block.split("-----").next().unwrap_or_default().split_whitespace().collect();
        base64::engine::general_purpose::STANDARD.decode(body).with_context(|| format!("{} is damaged", name()))
    };
    text.split(&format!("-----BEGIN {label}-----")).skip(1).map(decode).collect()
}
