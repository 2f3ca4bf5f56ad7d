//! Certificate chains. The first certificate, the leaf, is the server's own, and only that one counts.

use std::path::Path;

use anyhow::{Context as _, anyhow, ensure};
use opcua::core::comms::security_header::AsymmetricSecurityHeader;
use opcua::crypto::{KeySize, PrivateKey, SecurityPolicy, X509};
use opcua::types::{DecodingOptions, SimpleBinaryDecodable, SimpleBinaryEncodable};
use x509_cert::der::{Reader, SliceReader};

/// The type of a message, its size and the id of its channel.
const MESSAGE_HEADER_LENGTH: usize = 12;
/// With a key of more bytes than this, the length of the padding takes two bytes.
const SMALL_KEY_SIZE: usize = 256;

/// The first of one or more certificates in DER form.
pub(super) fn leaf(chain: &[u8]) -> Option<X509> {
    X509::from_der(first(chain)?).ok()
}

pub(super) fn is_chain(certificates: &[u8]) -> bool {
    first(certificates).is_some_and(|first| first.len() < certificates.len())
}

fn first(chain: &[u8]) -> Option<&[u8]> {
    SliceReader::new(chain).ok()?.tlv_bytes().ok()
}

/// The first certificate of a file in DER or PEM form.
pub(super) fn read_leaf(path: &Path) -> anyhow::Result<X509> {
    const END: &str = "-----END CERTIFICATE-----";
    let bytes = std::fs::read(path).with_context(|| path.display().to_string())?;
    let from_pem = || {
        let text = String::from_utf8_lossy(&bytes);
        let start = text.find("-----BEGIN CERTIFICATE-----")?;
        let length = text[start..].find(END)? + END.len();
        X509::from_pem(text[start..start + length].as_bytes()).ok()
    };
    let certificate = leaf(&bytes).or_else(from_pem);
    certificate.ok_or_else(|| anyhow!("{} is not an X.509 certificate in DER or PEM form", path.display()))
}

/// Checks the replies to OpenSecureChannel against the trusted certificate.
///
/// The library cannot read a reply with a chain in its header, and the chain cannot be cut, since the signature covers
/// it. So each reply is decrypted and verified here, and the library gets it as plain text.
pub(super) struct ChannelOpener {
    pub policy: SecurityPolicy,
    pub server_certificate: X509,
    pub own_key: PrivateKey,
}

impl ChannelOpener {
    /// The same message without security.
    pub(super) fn open(&self, message: &[u8]) -> anyhow::Result<Vec<u8>> {
        let (message_header, mut encrypted) = message.split_at_checked(MESSAGE_HEADER_LENGTH).context("too short")?;
        let security_header = AsymmetricSecurityHeader::decode(&mut encrypted, &DecodingOptions::default())?;
        ensure!(security_header.security_policy_uri.as_ref() == self.policy.to_uri(), "another security policy");
        ensure!(encrypted.len().is_multiple_of(self.own_key.size()), "not a whole number of blocks");
        let headers_length = message.len() - encrypted.len();

        let mut plain = message.to_vec();
        let length = self.policy.asymmetric_decrypt(&self.own_key, encrypted, &mut plain[headers_length..])?;
        plain.truncate(headers_length + length);

        let server_key = self.server_certificate.public_key()?;
        let padded_length = length.checked_sub(server_key.size()).context("no signature")?;
        let (signed, signature) = plain.split_at(headers_length + padded_length);
        self.policy.asymmetric_verify_signature(&server_key, signed, signature)?;
        let body = self.without_padding(&signed[headers_length..]).context("wrong padding")?;

        let mut opened = message_header.to_vec();
        opened.extend(AsymmetricSecurityHeader::none().encode_to_vec());
        opened.extend(body);
        let size = u32::try_from(opened.len())?;
        opened[4..8].copy_from_slice(&size.to_le_bytes());
        Ok(opened)
    }

    fn without_padding<'a>(&self, padded: &'a [u8]) -> Option<&'a [u8]> {
        let padding = if self.own_key.size() > SMALL_KEY_SIZE {
            usize::from(u16::from_le_bytes(*padded.last_chunk()?)) + 2
        } else {
            usize::from(*padded.last()?) + 1
        };
        padded.get(..padded.len().checked_sub(padding)?)
    }
}
