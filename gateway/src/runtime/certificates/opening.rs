//! Decrypts and verifies the messages that open a secure channel.
//!
//! The library cannot read such a message with a certificate chain in its header, and the chain cannot be cut, since the
//! signature covers it. So its decryption and its check of the signature are called from here.

use anyhow::{Context as _, ensure};
use opcua::core::comms::security_header::AsymmetricSecurityHeader;
use opcua::crypto::{KeySize, PrivateKey, SecurityPolicy, X509};
use opcua::types::{DecodingOptions, SimpleBinaryDecodable, SimpleBinaryEncodable};

/// The type of a message, its size and the id of its channel.
const MESSAGE_HEADER_LENGTH: usize = 12;
/// With a key of more bytes than this, the length of the padding takes two bytes.
const SMALL_KEY_SIZE: usize = 256;
/// Each block costs a decryption. The largest signature and a message take five.
const MOST_BLOCKS: usize = 16;

pub(crate) struct ChannelOpener {
    pub policy: SecurityPolicy,
    /// The trusted certificate of the other side.
    pub peer_certificate: X509,
    pub own_key: PrivateKey,
}

impl ChannelOpener {
    /// The same message without security.
    pub(crate) fn open(&self, message: &[u8]) -> anyhow::Result<Vec<u8>> {
        let (message_header, mut encrypted) = message.split_at_checked(MESSAGE_HEADER_LENGTH).context("too short")?;
        let security_header = AsymmetricSecurityHeader::decode(&mut encrypted, &DecodingOptions::default())?;
        ensure!(security_header.security_policy_uri.as_ref() == self.policy.to_uri(), "another security policy");
        ensure!(encrypted.len().is_multiple_of(self.own_key.size()), "not a whole number of blocks");
        ensure!(encrypted.len() <= MOST_BLOCKS * self.own_key.size(), "too long");
        let headers_length = message.len() - encrypted.len();

        let mut plain = message.to_vec();
        let length = self.policy.asymmetric_decrypt(&self.own_key, encrypted, &mut plain[headers_length..])?;
        plain.truncate(headers_length + length);

        let peer_key = self.peer_certificate.public_key()?;
        let padded_length = length.checked_sub(peer_key.size()).context("no signature")?;
        let (signed, signature) = plain.split_at(headers_length + padded_length);
        self.policy.asymmetric_verify_signature(&peer_key, signed, signature)?;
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
