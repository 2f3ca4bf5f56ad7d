//! What the frames of one connection mean: a Hello, the opening and renewing of its channel, and requests.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use opcua::core::RequestMessage;
use opcua::core::comms::security_header::AsymmetricSecurityHeader;
use opcua::crypto::SecurityPolicy;
use opcua::types::{DecodingOptions, SecurityTokenRequestType, SimpleBinaryDecodable, StatusCode};
use sha2::{Digest, Sha256};

use super::channel::{Channel, Chunk};
use super::decoding::{self, Request};
use super::frames::{self, End, HEADER_LENGTH, Sizes};
use super::replies::Replies;
use super::{Outbox, Peer, Reply};
use crate::outputs::opcua::budget::Charge;
use crate::outputs::opcua::limits;
use crate::outputs::opcua::server::Server;
use crate::outputs::opcua::services::Incoming;
use crate::runtime::certificates::Chain;

const OUT_OF_PLACE: End = End::Refused(StatusCode::BadTcpMessageTypeInvalid, "this is an OPC UA server");

/// The chunks of a request whose last one is still to come.
struct Partial {
    request_id: u32,
    body: Vec<u8>,
    chunks: usize,
    charge: Charge,
}

pub(super) struct Connection {
    server: Arc<Server>,
    channel_id: u32,
    /// The client's, and the one at which it has reached the server.
    addresses: (SocketAddr, IpAddr),
    outbox: Outbox,
    /// `None` before the Hello.
    sizes: Option<Sizes>,
    open: Option<(Channel, Arc<Peer>)>,
    partial: Option<Partial>,
    idle_at: Instant,
}

impl Connection {
    pub(super) fn new(server: Arc<Server>, channel_id: u32, addresses: (SocketAddr, IpAddr), outbox: Outbox) -> Self {
        let idle_at = Instant::now() + limits::HANDSHAKE.min(server.settings.idle_timeout());
        Self { server, channel_id, addresses, outbox, sizes: None, open: None, partial: None, idle_at }
    }

    pub(super) fn deadline(&self) -> Instant {
        let channel = self.open.as_ref().and_then(|(channel, _)| channel.deadline());
        channel.map_or(self.idle_at, |ends| ends.min(self.idle_at))
    }

    pub(super) fn overdue(&self, now: Instant) -> End {
        match now < self.idle_at {
            true => End::Refused(StatusCode::BadSecureChannelTokenUnknown, "its token was not renewed"),
            false => End::Refused(StatusCode::BadTimeout, "idle for too long"),
        }
    }

    /// How many of its requests build large replies.
    pub(super) fn large_work(&self) -> usize {
        self.open.as_ref().map_or(0, |(_, peer)| Arc::strong_count(&peer.large_work) - 1)
    }

    pub(super) fn send(&mut self, reply: &Reply) -> Result<Vec<Bytes>, End> {
        let (channel, _) = self.open.as_mut().ok_or(End::Closed)?;
        channel.send(reply.request_id, &reply.message, reply.limit, Instant::now())
    }

    /// Returns the request that this frame completes, if any.
    pub(super) async fn receive(&mut self, frame: Bytes, replies: &mut Replies) -> Result<Option<Incoming>, End> {
        match &frame[..4] {
            b"HELF" if self.sizes.is_none() => {
                let (sizes, reply) = frames::greet(&frame)?;
                self.sizes = Some(sizes);
                replies.push(reply)?;
            }
            b"OPNF" => self.open_channel(frame).await?.into_iter().try_for_each(|frame| replies.push(frame))?,
            b"MSGF" | b"MSGC" | b"MSGA" => return self.take_chunk(frame),
            b"CLOF" => return Err(End::Closed),
            _ => return Err(OUT_OF_PLACE),
        }
        Ok(None)
    }

    /// Opens the channel, or renews its token.
    async fn open_channel(&mut self, frame: Bytes) -> Result<Vec<Bytes>, End> {
        let (header, _) = split_security_header(&frame)?;
        let sizes = self.sizes.ok_or(OUT_OF_PLACE)?;
        let policy = SecurityPolicy::from_uri(header.security_policy_uri.as_ref());
        let chain = Chain::parse(header.sender_certificate.as_ref()).filter(|_| policy != SecurityPolicy::None);
        let key = chain.as_ref().map(|chain| Sha256::digest(chain.leaf_der()).into());
        if let Some((channel, peer)) = &self.open
            && (peer.policy != policy || peer.key != key || frame[8..HEADER_LENGTH] != channel.id.to_le_bytes())
        {
            return Err(End::Refused(
                StatusCode::BadSecurityChecksFailed,
                "a channel keeps its id, policy and certificate",
            ));
        }
        let (address, local_address) = self.addresses;
        let plain = match policy {
            SecurityPolicy::None => frame,
            _ => self.server.open_secured(frame, header, chain.clone(), address).await?,
        };

        let is_renewal = self.open.is_some();
        let (channel, _) = self.open.get_or_insert_with(|| {
            let certificate = chain.as_ref().map(|chain| chain.leaf.clone());
            let channel = Channel::new(self.channel_id, policy, certificate, &self.server.identity, sizes);
            let outbox = self.outbox.clone();
            let message_limit = sizes.message;
            let peer =
                Peer { address, local_address, policy, chain, key, message_limit, outbox, large_work: Arc::default() };
            (channel, Arc::new(peer))
        });
        let Chunk { request_id, body } = channel.take_in_order(split_security_header(&plain)?.1)?;
        let Ok(Request::Other(RequestMessage::OpenSecureChannel(request))) = decoding::decode(&body) else {
            return Err(End::Refused(StatusCode::BadDecodingError, "unreadable OpenSecureChannel"));
        };
        if is_renewal != (request.request_type == SecurityTokenRequestType::Renew) {
            return Err(End::Refused(StatusCode::BadRequestTypeInvalid, "a channel is opened once, and then renewed"));
        }
        let now = Instant::now();
        let reply = channel.issue(&request, self.server.settings.token_lifetime(), now)?;
        let frames = channel.send(request_id, &reply.into(), usize::MAX, now);
        // Anybody can send a recorded opening again, so that alone earns no more time.
        if is_renewal {
            self.note_activity(now);
        }
        frames
    }

    fn note_activity(&mut self, now: Instant) {
        if self.open.as_ref().is_some_and(|(_, peer)| self.server.offers(peer.policy)) {
            self.idle_at = now + self.server.settings.idle_timeout();
        }
    }

    fn take_chunk(&mut self, frame: Bytes) -> Result<Option<Incoming>, End> {
        let arrived = Instant::now();
        let (channel, peer) = self.open.as_mut().ok_or(OUT_OF_PLACE)?;
        let peer = peer.clone();
        let kind = frame[3];
        let Chunk { request_id, body } = channel.receive(frame, arrived)?;
        if !self.server.offers(peer.policy) && (kind != b'F' || !is_discovery(&body)) {
            let reason = "only encrypted sessions are offered (opcua.allow_insecure)";
            return Err(self.server.clients.refuse(peer.address, StatusCode::BadSecurityPolicyRejected, reason));
        }
        self.note_activity(arrived);
        let partial = self.partial.take();
        if partial.as_ref().is_some_and(|partial| partial.request_id != request_id) {
            return Err(End::Refused(StatusCode::BadSequenceNumberInvalid, "the chunks of two requests are mixed"));
        }
        let (body, charge) = match (kind, partial) {
            (b'A', _) => return Ok(None),
            (b'F', None) => (body, None),
            (_, partial) => {
                let charge = || self.server.request_memory.account(peer.key).charge();
                let new = || Partial { request_id, body: Vec::new(), chunks: 0, charge: charge() };
                let partial = partial.unwrap_or_else(new).extended(&body)?;
                if kind == b'C' {
                    self.partial = Some(partial);
                    return Ok(None);
                }
                (partial.body.into(), Some(partial.charge))
            }
        };
        Ok(Some(Incoming { server: self.server.clone(), peer, request_id, body, charge, arrived }))
    }
}

impl Partial {
    fn extended(mut self, chunk: &[u8]) -> Result<Self, End> {
        self.chunks += 1;
        if self.chunks > limits::CHUNKS || self.body.len() + chunk.len() > limits::MESSAGE {
            return Err(End::Refused(StatusCode::BadRequestTooLarge, "a request has at most 16 MiB and 2048 chunks"));
        }
        if !self.charge.try_add(chunk.len()) {
            return Err(End::Refused(StatusCode::BadTcpNotEnoughResources, "too many large requests are under way"));
        }
        self.body.extend_from_slice(chunk);
        Ok(self)
    }
}

/// The security header of a frame that opens a channel, and what follows it.
fn split_security_header(frame: &Bytes) -> Result<(AsymmetricSecurityHeader, Bytes), End> {
    let mut rest = &frame[HEADER_LENGTH..];
    let header = AsymmetricSecurityHeader::decode(&mut rest, &DecodingOptions::default())
        .map_err(|_| End::Refused(StatusCode::BadDecodingError, "unreadable security header"))?;
    Ok((header, frame.slice(frame.len() - rest.len()..)))
}

/// Whether a request asks for endpoints or servers, which every client may do.
fn is_discovery(body: &[u8]) -> bool {
    use RequestMessage::{FindServers, FindServersOnNetwork, GetEndpoints};
    matches!(decoding::decode(body), Ok(Request::Other(GetEndpoints(_) | FindServers(_) | FindServersOnNetwork(_))))
}
