//! A secure channel (OPC 10000-6, 6.7): its tokens and sequence numbers. The library does the chunking and all
//! cryptography.
//!
//! The library's channel sends with only its newest keys, and ends tokens by the computer's clock. So each token has a
//! channel of the library to itself.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use opcua::core::comms::chunker::Chunker;
use opcua::core::comms::secure_channel::{Role, SecureChannel};
use opcua::core::comms::sequence_number::SequenceNumberHandle;
use opcua::core::{Message, ResponseMessage};
use opcua::crypto::{AesDerivedKeys, CertificateStore, SecurityPolicy, X509};
use opcua::sync::RwLock;
use opcua::types::{
    ByteString, ChannelSecurityToken, DateTime, MessageSecurityMode, OpenSecureChannelRequest,
    OpenSecureChannelResponse, ResponseHeader, ServiceFault, StatusCode,
};

use super::frames::{End, HEADER_LENGTH, Sizes};
use crate::outputs::opcua::access::Identity;
use crate::outputs::opcua::limits;

/// A client may still have requests under way with a token that it has renewed.
const KEPT_TOKENS: usize = 3;
const SHORTEST_LIFETIME: Duration = Duration::from_millis(100);
/// A token is taken for a quarter of its lifetime longer, as the standard says, but for at least this long.
const SHORTEST_GRACE: Duration = Duration::from_secs(1);
/// After its last token has run out, a channel can still be renewed for this long.
const LATE_RENEWAL: Duration = Duration::from_secs(10);
/// Sequence numbers wrap from within this of their top to within this of 0.
const WRAP_MARGIN: u32 = 1024;
/// The header of a frame, and the id of its token.
const CLEAR_LENGTH: usize = HEADER_LENGTH + 4;
const AES_BLOCK: usize = 16;
/// More than padding, a signature and encryption with RSA add to a chunk.
const SECURITY_ROOM: usize = 2048;

struct Token {
    id: u32,
    /// For what the server sends.
    keys: SecureChannel,
    client_keys: Option<AesDerivedKeys>,
    client_nonce: ByteString,
    ends: Instant,
    accepted_until: Instant,
    /// The client has sent a message with it.
    is_used: bool,
}

/// A part of a request, decrypted and verified.
pub(super) struct Chunk {
    pub request_id: u32,
    pub body: Bytes,
}

pub(super) struct Channel {
    pub id: u32,
    policy: SecurityPolicy,
    sizes: Sizes,
    /// For the replies to OpenSecureChannel.
    opener: SecureChannel,
    /// The oldest first.
    tokens: VecDeque<Token>,
    next_sent: SequenceNumberHandle,
    last_received: Option<u32>,
}

fn security_mode(policy: SecurityPolicy) -> MessageSecurityMode {
    if policy == SecurityPolicy::None { MessageSecurityMode::None } else { MessageSecurityMode::SignAndEncrypt }
}

fn library_channel(id: u32, policy: SecurityPolicy) -> SecureChannel {
    // The library wants a folder to read keys from. Nothing can be under this path.
    let no_keys = Arc::new(RwLock::new(CertificateStore::new(Path::new("/dev/null"))));
    let mut channel = SecureChannel::new(no_keys, Role::Server, Arc::default());
    channel.set_secure_channel_id(id);
    channel.set_security_policy(policy);
    channel.set_security_mode(security_mode(policy));
    channel
}

/// What follows the token's id in a frame, without padding and signature. The library's function for the same steps panics
/// at a frame that is short, or whose padding is longer than the frame.
fn decrypt(policy: SecurityPolicy, keys: &AesDerivedKeys, frame: &[u8]) -> Option<Bytes> {
    let encrypted =
        frame.get(CLEAR_LENGTH..).filter(|rest| !rest.is_empty() && rest.len().is_multiple_of(AES_BLOCK))?;
    let mut plain = [frame, &[0; AES_BLOCK]].concat();
    let length = policy.symmetric_decrypt(keys, encrypted, &mut plain[CLEAR_LENGTH..]).ok()?;
    plain.truncate(CLEAR_LENGTH + length);
    let (signed, signature) = plain.split_at(CLEAR_LENGTH + length.checked_sub(policy.symmetric_signature_size())?);
    policy.symmetric_verify_signature(keys, signed, signature).ok()?;
    let size = *signed.last()?;
    let end = signed.len().checked_sub(usize::from(size) + 1).filter(|end| *end >= CLEAR_LENGTH)?;
    signed[end..].iter().all(|byte| *byte == size).then(|| Bytes::copy_from_slice(&signed[CLEAR_LENGTH..end]))
}

impl Channel {
    /// It has no token until [`Self::issue`].
    pub(super) fn new(id: u32, policy: SecurityPolicy, client: Option<X509>, own: &Identity, sizes: Sizes) -> Self {
        let mut opener = library_channel(id, policy);
        if client.is_some() {
            opener.set_cert(Some(own.chain.leaf.clone()));
            opener.set_private_key(Some(own.key.clone()));
            opener.set_remote_cert(client);
        }
        let next_sent = SequenceNumberHandle::new(true);
        Self { id, policy, sizes, opener, tokens: VecDeque::new(), next_sent, last_received: None }
    }

    /// Checks the sequence header at the start of `plain`, and returns what follows it.
    pub(super) fn take_in_order(&mut self, plain: Bytes) -> Result<Chunk, End> {
        let Some(&[a, b, c, d, e, f, g, h]) = plain.first_chunk::<8>() else {
            return Err(End::Refused(StatusCode::BadDecodingError, "no sequence header"));
        };
        let number = u32::from_le_bytes([a, b, c, d]);
        let follows =
            |last: u32| number == last.wrapping_add(1) || last >= u32::MAX - WRAP_MARGIN && number < WRAP_MARGIN;
        if !self.last_received.replace(number).is_none_or(follows) {
            return Err(End::Refused(StatusCode::BadSequenceNumberInvalid, "a frame is repeated or missing"));
        }
        Ok(Chunk { request_id: u32::from_le_bytes([e, f, g, h]), body: plain.slice(8..) })
    }

    /// Makes a new token, and returns the reply that tells the client.
    pub(super) fn issue(
        &mut self,
        request: &OpenSecureChannelRequest,
        longest_lifetime: Duration,
        now: Instant,
    ) -> Result<OpenSecureChannelResponse, End> {
        if request.security_mode != security_mode(self.policy) {
            return Err(End::Refused(StatusCode::BadSecurityModeRejected, "its security mode is not offered"));
        }
        let asked = Some(Duration::from_millis(request.requested_lifetime.into())).filter(|asked| !asked.is_zero());
        let lifetime = asked.unwrap_or(Duration::MAX).max(SHORTEST_LIFETIME).min(longest_lifetime);
        let revised_lifetime = u32::try_from(lifetime.as_millis()).unwrap_or(u32::MAX);
        let lifetime = Duration::from_millis(revised_lifetime.into());
        let id = self.tokens.back().map_or(1, |last| last.id.wrapping_add(1).max(1));
        let security_token =
            ChannelSecurityToken { channel_id: self.id, token_id: id, created_at: DateTime::now(), revised_lifetime };

        let mut keys = library_channel(self.id, self.policy);
        keys.set_security_token(security_token.clone());
        let mut client_keys = None;
        let nonce = &request.client_nonce;
        if self.policy != SecurityPolicy::None {
            let is_repeated = self.tokens.iter().any(|token| token.client_nonce == *nonce);
            if is_repeated || keys.validate_secure_channel_nonce_length(nonce).is_err() {
                return Err(End::Refused(StatusCode::BadNonceInvalid, "its nonce is not new, or not of 32 bytes"));
            }
            keys.set_remote_nonce(nonce.as_ref());
            keys.create_random_nonce();
            keys.derive_keys();
            client_keys = Some(self.policy.make_secure_channel_keys(keys.local_nonce(), nonce.as_ref()));
        }
        let server_nonce = keys.local_nonce_as_byte_string();
        let client_nonce = keys.remote_nonce_as_byte_string();
        let ends = now + lifetime;
        let accepted_until = ends + (lifetime / 4).max(SHORTEST_GRACE);
        self.tokens.push_back(Token { id, keys, client_keys, client_nonce, ends, accepted_until, is_used: false });
        self.tokens.drain(..self.tokens.len().saturating_sub(KEPT_TOKENS));
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(OpenSecureChannelResponse { response_header, server_protocol_version: 0, security_token, server_nonce })
    }

    /// When the channel ends unless it is renewed.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.tokens.back().map(|token| token.accepted_until + LATE_RENEWAL)
    }

    /// Decrypts and verifies a frame of a request.
    pub(super) fn receive(&mut self, frame: Bytes, now: Instant) -> Result<Chunk, End> {
        let not_secure = End::Refused(StatusCode::BadSecurityChecksFailed, "a frame fails its security checks");
        let Some(&[.., a, b, c, d, e, f, g, h]) = frame.first_chunk::<CLEAR_LENGTH>() else { return Err(not_secure) };
        if u32::from_le_bytes([a, b, c, d]) != self.id {
            return Err(End::Refused(StatusCode::BadTcpSecureChannelUnknown, "a frame names another channel"));
        }
        let is_its_own =
            |token: &&mut Token| token.id == u32::from_le_bytes([e, f, g, h]) && now <= token.accepted_until;
        let Some(token) = self.tokens.iter_mut().find(is_its_own) else {
            return Err(End::Refused(StatusCode::BadSecureChannelTokenUnknown, "its token is unknown or has run out"));
        };
        let plain = match &token.client_keys {
            Some(keys) => decrypt(self.policy, keys, &frame).ok_or(not_secure)?,
            None => frame.slice(CLEAR_LENGTH..),
        };
        token.is_used = true;
        self.take_in_order(plain)
    }

    /// The frames of a reply. One that is larger than the client or its session allows becomes a fault.
    pub(super) fn send(
        &mut self,
        request_id: u32,
        reply: &ResponseMessage,
        session_limit: usize,
        now: Instant,
    ) -> Result<Vec<Bytes>, End> {
        // A new token is used once the client has shown that it has it, or the old one has run out.
        let in_use = self.tokens.iter().rev().find(|token| token.is_used).filter(|token| now < token.ends);
        let (keys, limit) = match (reply, in_use.or(self.tokens.back())) {
            // A fault could not take the place of this reply.
            (ResponseMessage::OpenSecureChannel(_), _) | (_, None) => (&self.opener, limits::MESSAGE),
            (_, Some(token)) => (&token.keys, self.sizes.message.min(session_limit)),
        };
        let encode = |reply: &ResponseMessage, limit| {
            Chunker::encode(self.next_sent.clone(), request_id, limit, self.sizes.frame, keys, reply)
        };
        let failed = |status| End::Refused(status, "a reply cannot be encoded");
        let chunks = encode(reply, limit)
            .or_else(|error| encode(&ServiceFault::new(reply.request_handle(), error.status()).into(), 0))
            .map_err(|error| failed(error.status()))?;
        self.next_sent.increment(chunks.len() as u32);
        let mut frames = Vec::with_capacity(chunks.len());
        for chunk in chunks {
            if self.policy == SecurityPolicy::None {
                frames.push(chunk.data);
                continue;
            }
            let mut frame = vec![0; chunk.data.len() + SECURITY_ROOM];
            let length = keys.apply_security(&chunk, &mut frame).map_err(failed)?;
            frame.truncate(length);
            frame.shrink_to_fit();
            frames.push(frame.into());
        }
        Ok(frames)
    }
}
