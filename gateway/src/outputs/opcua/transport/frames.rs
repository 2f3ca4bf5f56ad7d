//! The frames of UA TCP (OPC 10000-6, 7.1), and the Hello that begins a connection.

use std::io;

use bytes::{BufMut, Bytes, BytesMut};
use opcua::core::comms::tcp_types::{AcknowledgeMessage, HelloMessage, MIN_CHUNK_SIZE};
use opcua::types::{DecodingOptions, SimpleBinaryDecodable, SimpleBinaryEncodable, StatusCode};
use tokio_util::codec::Decoder;

use crate::outputs::opcua::limits;

/// The type of a frame, its size and the id of its channel.
pub(super) const HEADER_LENGTH: usize = 12;
const LONGEST_URL: usize = 4096;

/// Why a connection ends.
#[derive(Debug)]
pub(crate) enum End {
    Closed,
    Broken(#[expect(dead_code, reason = "it is shown in the log")] io::Error),
    /// The client is told this status and reason.
    Refused(StatusCode, &'static str),
}

impl From<io::Error> for End {
    fn from(error: io::Error) -> Self {
        Self::Broken(error)
    }
}

pub(super) struct Frames;

impl Decoder for Frames {
    type Item = Bytes;
    type Error = End;

    fn decode(&mut self, received: &mut BytesMut) -> Result<Option<Bytes>, End> {
        let Some(&[.., a, b, c, d]) = received.first_chunk::<8>() else { return Ok(None) };
        let length = u32::from_le_bytes([a, b, c, d]) as usize;
        if !(HEADER_LENGTH..=limits::FRAME).contains(&length) {
            return Err(End::Refused(StatusCode::BadTcpMessageTooLarge, "a frame holds 12 to 65535 bytes"));
        }
        Ok((received.len() >= length).then(|| received.split_to(length).freeze()))
    }
}

/// What the client can receive.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sizes {
    pub frame: usize,
    pub message: usize,
}

/// Reads a Hello, and returns the frame that acknowledges it.
pub(super) fn greet(mut frame: &[u8]) -> Result<(Sizes, Bytes), End> {
    /// More than the headers, the padding and the signature of a frame.
    const OVERHEAD: usize = 128;
    let hello = HelloMessage::decode(&mut frame, &DecodingOptions::default())
        .map_err(|_| End::Refused(StatusCode::BadDecodingError, "unreadable Hello"))?;
    if hello.endpoint_url.as_ref().len() > LONGEST_URL {
        return Err(End::Refused(StatusCode::BadTcpEndpointUrlInvalid, "a URL has at most 4096 bytes"));
    }
    let [receive, send] = [hello.send_buffer_size, hello.receive_buffer_size].map(|it| limits::FRAME.min(it as usize));
    if receive.min(send) < MIN_CHUNK_SIZE {
        return Err(End::Refused(StatusCode::BadTcpNotEnoughResources, "a buffer holds at least 8192 bytes"));
    }
    let stated = [hello.max_message_size as usize, (hello.max_chunk_count as usize).saturating_mul(send - OVERHEAD)];
    let message = stated.into_iter().filter(|size| *size > 0).fold(limits::MESSAGE, usize::min);
    let reply = AcknowledgeMessage::new(0, receive as u32, send as u32, limits::MESSAGE as u32, limits::CHUNKS as u32);
    Ok((Sizes { frame: send, message }, reply.encode_to_vec().into()))
}

pub(super) fn error(status: StatusCode, reason: &str) -> Bytes {
    let mut frame = b"ERRF".to_vec();
    [16 + reason.len() as u32, status.bits(), reason.len() as u32].iter().for_each(|n| frame.put_u32_le(*n));
    frame.extend(reason.as_bytes());
    frame.into()
}
