//! Requests and replies to bytes and back, with no I/O.
//!
//! Everything travels in 8-byte little-endian frames: a head of command or status, tag number and
//! argument, then for strings and lists a payload padded to whole frames.

use std::fmt;

use bytes::{Buf, BufMut, BytesMut};
use nom::bytes::streaming::take;
use nom::number::streaming::{le_u16, le_u32};
use nom::{IResult, Parser};

use super::{Read, Reply, Request, Status};
use crate::{TagNumber, Value};

/// The most values that one list may hold.
pub const MAX_LIST_VALUES: usize = 4096;

const FRAME: usize = 8;

const NOOP: u16 = 1;
const READ_SVALUE: u16 = 2;
const WRITE_SVALUE: u16 = 3;
const READ_LIST: u16 = 4;
const READ_STRING: u16 = 8;
const WRITE_STRING: u16 = 9;
const READ_MIXED_LIST: u16 = 10;

const SUCCESS: u16 = 0;
const ALIVE: u16 = 0xffff;

/// Bytes that cannot be the reply that was due. Nothing after them can be trusted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Garbage {
    /// The status is none of the standard's, or not one that answers this request.
    #[error("the reply has status {0:04X}, which is no WS answer to this request")]
    Status(u16),
    /// The reply belongs to another request.
    #[error("tag {asked} was asked for, but the reply is for tag {answered}")]
    WrongTag {
        /// The tag of the request.
        asked: TagNumber,
        /// The tag of the reply.
        answered: TagNumber,
    },
    /// The reply announces a string beyond the limit.
    #[error("a string of {0} UTF-16 units is announced; the limit is {limit}", limit = Value::MAX_TEXT_UNITS)]
    TextTooLong(u32),
    /// The reply announces a list beyond the limit.
    #[error("a list of {0} values is announced; the limit is {MAX_LIST_VALUES}")]
    ListTooLong(u32),
    /// Bytes arrived when no reply was due.
    #[error("the machine sent bytes that nobody asked for")]
    Unsolicited,
    /// A whole reply came, and more behind it.
    #[error("the machine sent more bytes behind its reply")]
    Surplus,
}

/// A request that a server refuses without looking at its data.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// A command whose layout is not known.
    #[error("command {0} is not supported")]
    Command(u16),
    /// A string beyond the limit.
    #[error("a string of {0} UTF-16 units is announced; the limit is {limit}", limit = Value::MAX_TEXT_UNITS)]
    TextTooLong(u32),
    /// A string with half of a surrogate pair, which could only be passed on altered.
    #[error("the string is not valid UTF-16")]
    InvalidText,
}

impl Rejection {
    /// The status to answer with.
    pub fn status(self) -> Status {
        match self {
            Self::Command(_) => Status::UnknownCommand,
            Self::TextTooLong(_) => Status::MemoryOverflow,
            Self::InvalidText => Status::ImplausibleArgument,
        }
    }

    /// Whether payload may follow that must not be taken for commands, so that the connection has to end.
    pub fn ends_connection(self) -> bool {
        !matches!(self, Self::Command(READ_MIXED_LIST) | Self::InvalidText)
    }
}

struct Head {
    code: u16,
    tag: TagNumber,
    argument: u32,
}

fn head(input: &[u8]) -> IResult<&[u8], Head, ()> {
    (le_u16, le_u16, le_u32).map(|(code, tag, argument)| Head { code, tag: TagNumber(tag), argument }).parse(input)
}

/// `count` items of `N` bytes. The padding is skipped unseen, because real PLCs leave garbage in it.
fn payload<const N: usize>(input: &[u8], count: u32) -> IResult<&[u8], &[[u8; N]], ()> {
    let length = count as usize * N;
    take(length.next_multiple_of(FRAME)).map(|padded: &[u8]| padded[..length].as_chunks().0).parse(input)
}

fn units(input: &[u8], count: u32) -> IResult<&[u8], Vec<u16>, ()> {
    payload(input, count).map(|(rest, items)| (rest, items.iter().copied().map(u16::from_le_bytes).collect()))
}

fn request(input: &[u8]) -> IResult<&[u8], Result<Request, Rejection>, ()> {
    let (rest, Head { code, tag, argument }) = head(input)?;
    let request = match code {
        NOOP => Ok(Request::Noop),
        READ_SVALUE => Ok(Request::Read(Read::Value(tag))),
        READ_STRING => Ok(Request::Read(Read::Text(tag))),
        READ_LIST => Ok(Request::Read(Read::List(tag))),
        WRITE_SVALUE => Ok(Request::WriteValue(tag, argument)),
        WRITE_STRING if argument as usize > Value::MAX_TEXT_UNITS => Err(Rejection::TextTooLong(argument)),
        WRITE_STRING => {
            let (rest, units) = units(rest, argument)?;
            let text = String::from_utf16(&units).map_err(|_| Rejection::InvalidText);
            return Ok((rest, text.map(|text| Request::WriteText(tag, text))));
        }
        _ => Err(Rejection::Command(code)),
    };
    Ok((rest, request))
}

fn reply<'a>(input: &'a [u8], to: &Request) -> IResult<&'a [u8], Result<Reply, Garbage>, ()> {
    let (rest, Head { code, tag, argument }) = head(input)?;
    let asked = to.tag();
    let wrong_tag = Garbage::WrongTag { asked, answered: tag };
    let reply = match (code, to) {
        (ALIVE, Request::Noop) => Ok(Reply::Alive),
        (SUCCESS, Request::Noop) => Err(Garbage::Status(code)),
        (SUCCESS, _) if tag != asked => Err(wrong_tag),
        (SUCCESS, Request::Read(Read::Value(_))) => Ok(Reply::Value(argument)),
        (SUCCESS, Request::Read(Read::Text(_))) if argument as usize > Value::MAX_TEXT_UNITS => {
            Err(Garbage::TextTooLong(argument))
        }
        (SUCCESS, Request::Read(Read::Text(_))) => {
            let (rest, units) = units(rest, argument)?;
            return Ok((rest, Ok(Reply::Text(String::from_utf16_lossy(&units)))));
        }
        (SUCCESS, Request::Read(Read::List(_))) if argument as usize > MAX_LIST_VALUES => {
            Err(Garbage::ListTooLong(argument))
        }
        (SUCCESS, Request::Read(Read::List(_))) => {
            let (rest, values) = payload(rest, argument)?;
            return Ok((rest, Ok(Reply::List(values.iter().copied().map(u32::from_le_bytes).collect()))));
        }
        (SUCCESS, Request::WriteValue(..) | Request::WriteText(..)) => Ok(Reply::Written),
        _ => match Status::from_code(code) {
            // Some servers refuse with tag 0, others with the tag asked for.
            Some(status) if tag == asked || tag.0 == 0 => Ok(Reply::Refused(status)),
            Some(_) => Err(wrong_tag),
            None => Err(Garbage::Status(code)),
        },
    };
    Ok((rest, reply))
}

/// Takes what `parser` recognises off the front of `buffer`. These parsers fail only for want of bytes.
fn consume<T>(buffer: &mut BytesMut, parser: impl FnOnce(&[u8]) -> IResult<&[u8], T, ()>) -> Option<T> {
    let (rest, parsed) = parser(buffer).ok()?;
    buffer.advance(buffer.len() - rest.len());
    Some(parsed)
}

fn put_head(out: &mut BytesMut, code: u16, tag: TagNumber, argument: u32) {
    out.put_u64_le(u64::from(code) | u64::from(tag.0) << 16 | u64::from(argument) << 32);
}

fn pad(out: &mut BytesMut, payload_length: usize) {
    out.put_bytes(0, payload_length.next_multiple_of(FRAME) - payload_length);
}

fn put_text(out: &mut BytesMut, code: u16, tag: TagNumber, text: &str) {
    let count = text.encode_utf16().count();
    put_head(out, code, tag, count as u32);
    text.encode_utf16().for_each(|unit| out.put_u16_le(unit));
    pad(out, count * 2);
}

/// The first UTF-16 unit of a text that a server could take for a command, if it refuses the write without reading
/// the text. Commands have the numbers of control characters; tabs and line breaks pass unless they start a frame.
pub fn command_in_text(text: &str) -> Option<u16> {
    let is_command = |&(position, unit): &(usize, u16)| {
        let starts_frame = position % 4 == 0;
        (1..0x20).contains(&unit) && (starts_frame || !matches!(unit, 0x09 | 0x0a | 0x0d))
    };
    text.encode_utf16().enumerate().find(is_command).map(|(_, unit)| unit)
}

pub(super) fn too_long(text: &str) -> bool {
    text.encode_utf16().nth(Value::MAX_TEXT_UNITS).is_some()
}

impl Request {
    /// Appends its frames to `out`.
    pub fn encode(&self, out: &mut BytesMut) {
        let tag = self.tag();
        match self {
            Self::Noop => put_head(out, NOOP, tag, 0),
            Self::Read(Read::Value(_)) => put_head(out, READ_SVALUE, tag, 0),
            Self::Read(Read::Text(_)) => put_head(out, READ_STRING, tag, 0),
            Self::Read(Read::List(_)) => put_head(out, READ_LIST, tag, 0),
            Self::WriteValue(_, bits) => put_head(out, WRITE_SVALUE, tag, *bits),
            Self::WriteText(_, text) => put_text(out, WRITE_STRING, tag, text),
        }
    }

    /// Takes the first request off `buffer`. `None` means that more bytes are needed, and takes nothing.
    pub fn decode(buffer: &mut BytesMut) -> Result<Option<Self>, Rejection> {
        consume(buffer, request).transpose()
    }
}

impl Reply {
    /// Appends its frames to `out`, as the answer to a request for `tag`.
    /// A string or list beyond the limit goes out as "memory overflow".
    pub fn encode(&self, tag: TagNumber, out: &mut BytesMut) {
        match self {
            Self::Alive => put_head(out, ALIVE, TagNumber(0), 0),
            Self::Value(bits) => put_head(out, SUCCESS, tag, *bits),
            Self::Written => put_head(out, SUCCESS, tag, 0),
            Self::Refused(status) => put_head(out, status.code(), TagNumber(0), 0),
            Self::Text(text) if !too_long(text) => put_text(out, SUCCESS, tag, text),
            Self::List(values) if values.len() <= MAX_LIST_VALUES => {
                put_head(out, SUCCESS, tag, values.len() as u32);
                values.iter().for_each(|bits| out.put_u32_le(*bits));
                pad(out, values.len() * 4);
            }
            Self::Text(_) | Self::List(_) => Self::Refused(Status::MemoryOverflow).encode(tag, out),
        }
    }

    /// Takes the answer to the request `to` off `buffer`. `None` means that more bytes are needed, and takes nothing.
    pub fn decode(buffer: &mut BytesMut, to: &Request) -> Result<Option<Self>, Garbage> {
        consume(buffer, |input| reply(input, to)).transpose()
    }
}

/// Shows bytes in hexadecimal, frame by frame.
pub(super) struct Frames<'a>(pub &'a [u8]);

impl fmt::Display for Frames<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().enumerate().try_for_each(|(index, byte)| match index {
            0 => write!(f, "{byte:02x}"),
            _ if index % FRAME == 0 => write!(f, " | {byte:02x}"),
            _ => write!(f, " {byte:02x}"),
        })
    }
}
