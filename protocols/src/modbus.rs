//! The screen in front of a Modbus TCP server, with no I/O.
//!
//! It cuts the stream into frames and lets through only well-formed requests of the functions that are served.
//! tokio-modbus checks no quantity, and its decoder panics on some frames.

use bytes::{Buf, BufMut, Bytes, BytesMut};

/// The most registers that one request may read.
pub const MAX_READ_REGISTERS: u16 = 125;
/// The most coils or discrete inputs that one request may read.
pub const MAX_READ_BITS: u16 = 2000;
/// The most registers that one request may write.
pub const MAX_WRITE_REGISTERS: u16 = 123;
/// Function 23 has a longer head, which leaves less room.
const MAX_READ_WRITE_REGISTERS: u16 = 121;

/// Transaction, protocol and length. The length counts the bytes that follow it.
const PREFIX: usize = 6;
const MAX_PDU: usize = 253;

/// What a reply has to repeat of its request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Head {
    transaction: u16,
    /// The unit id.
    pub unit: u8,
    function: u8,
}

/// Why a request is turned down unread. The numbers are Modbus exception codes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rejection {
    /// The function is not served.
    Function = 1,
    /// A quantity is beyond its limits, or does not match the data.
    Quantity = 3,
}

/// One request.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    /// For the reply.
    pub head: Head,
    /// The function code and its data, which are safe to decode.
    pub pdu: Result<Bytes, Rejection>,
}

/// Bytes that are not Modbus TCP. Where the next frame starts is unknown, so the connection has to end.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum NotModbus {
    /// The protocol id is not 0.
    #[error("the protocol id is {0}, not 0")]
    Protocol(u16),
    /// No request has this length.
    #[error("a frame of {0} bytes is announced; the limits are 2 and {limit}", limit = MAX_PDU + 1)]
    Length(u16),
}

/// Takes the first frame off `input`; `None` if it has not arrived whole.
pub fn screen(input: &mut BytesMut) -> Result<Option<Frame>, NotModbus> {
    let Some(mut prefix) = input.get(..PREFIX) else { return Ok(None) };
    let transaction = prefix.get_u16();
    let protocol = prefix.get_u16();
    let length = prefix.get_u16();
    if protocol != 0 {
        return Err(NotModbus::Protocol(protocol));
    } else if !(2..=MAX_PDU + 1).contains(&length.into()) {
        return Err(NotModbus::Length(length));
    } else if input.len() < PREFIX + usize::from(length) {
        return Ok(None);
    }
    input.advance(PREFIX);
    let mut pdu = input.split_to(length.into()).freeze();
    let head = Head { transaction, unit: pdu.get_u8(), function: pdu[0] };
    Ok(Some(Frame { head, pdu: check(head.function, &pdu[1..]).map(|()| pdu) }))
}

fn check(function: u8, data: &[u8]) -> Result<(), Rejection> {
    let well_formed = match function {
        2 => is_read(data, MAX_READ_BITS),
        3 | 4 => is_read(data, MAX_READ_REGISTERS),
        6 => data.len() == 4,
        16 => is_write(data, MAX_WRITE_REGISTERS),
        23 => data.split_at_checked(4).is_some_and(|(read, write)| {
            is_read(read, MAX_READ_REGISTERS) && is_write(write, MAX_READ_WRITE_REGISTERS)
        }),
        _ => return Err(Rejection::Function),
    };
    if well_formed { Ok(()) } else { Err(Rejection::Quantity) }
}

fn is_read(data: &[u8], limit: u16) -> bool {
    matches!(*data, [_, _, high, low] if (1..=limit).contains(&u16::from_be_bytes([high, low])))
}

fn is_write(data: &[u8], limit: u16) -> bool {
    let [_, _, 0, count, bytes, words @ ..] = data else { return false };
    (1..=limit).contains(&(*count).into()) && *bytes == 2 * count && words.len() == usize::from(*bytes)
}

impl Head {
    /// Appends the reply: the data that follow the function code, or an exception code.
    pub fn reply(self, answer: Result<&[u8], u8>, output: &mut BytesMut) {
        let (function, data) = match &answer {
            Ok(data) => (self.function, *data),
            Err(code) => (self.function | 0x80, std::slice::from_ref(code)),
        };
        output.put_u16(self.transaction);
        output.put_u16(0);
        output.put_u16(2 + data.len() as u16);
        output.put_slice(&[self.unit, function]);
        output.put_slice(data);
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    fn framed(pdu: &[u8]) -> Vec<u8> {
        [&[0x12, 0x34, 0, 0, 0, pdu.len() as u8 + 1, 7], pdu].concat()
    }

    fn verdict(pdu: &[u8]) -> Result<(), Rejection> {
        screen(&mut framed(pdu)[..].into()).unwrap().unwrap().pdu.map(|passed| assert_eq!(passed, pdu))
    }

    #[test]
    fn quantities_are_checked_against_their_limits_and_their_data() {
        let good: [&[u8]; 5] = [
            &[3, 0, 0, 0, 125],
            &[2, 0, 0, 0x07, 0xd0],
            &[6, 0, 1, 0, 2],
            &[16, 0, 0, 0, 1, 2, 9, 9],
            &[23, 0, 0, 0, 1, 0, 0, 0, 1, 2, 9, 9],
        ];
        good.iter().for_each(|pdu| assert_eq!(verdict(pdu), Ok(()), "{pdu:?}"));
        let bad: [&[u8]; 9] = [
            &[3, 0, 0, 0, 0],
            &[4, 0, 0, 0, 126],
            &[2, 0, 0, 0x07, 0xd1],
            &[3],
            &[3, 0, 0, 0, 1, 0],
            &[16, 0, 0, 0, 2, 2, 9, 9],
            &[16, 0, 0, 0, 1, 2, 9],
            &[16, 0, 0, 0x80, 0, 0],
            &[23, 0, 0, 0, 1, 0, 0, 0x80, 1, 2, 9, 9],
        ];
        bad.iter().for_each(|pdu| assert_eq!(verdict(pdu), Err(Rejection::Quantity), "{pdu:?}"));
    }

    #[test]
    fn more_coils_than_data_bytes_never_reach_the_decoder() {
        assert_eq!(verdict(&[15, 0, 0, 0, 100, 1, 0xff]), Err(Rejection::Function));
    }

    #[test]
    fn what_is_not_modbus_is_known_by_its_first_six_bytes() {
        assert_eq!(screen(&mut b"GET / "[..].into()), Err(NotModbus::Protocol(0x5420)));
        assert_eq!(screen(&mut [0, 0, 0, 0, 0, 255][..].into()), Err(NotModbus::Length(255)));
        assert_eq!(screen(&mut [0, 0, 0, 0, 0, 1][..].into()), Err(NotModbus::Length(1)));
    }

    fn screen_all<'a>(pieces: impl Iterator<Item = &'a [u8]>) -> (Vec<Frame>, Option<NotModbus>) {
        let mut input = BytesMut::new();
        let mut frames = Vec::new();
        for piece in pieces {
            input.put_slice(piece);
            while let Some(screened) = screen(&mut input).transpose() {
                match screened {
                    Ok(frame) => frames.push(frame),
                    Err(error) => return (frames, Some(error)),
                }
            }
            assert!(input.len() <= PREFIX + MAX_PDU);
        }
        (frames, None)
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(502), failure_persistence: None, ..Config::default() })]

        #[test]
        fn a_stream_reads_the_same_however_it_is_cut(
            pdus in vec(vec(prop_oneof![0..24u8, any::<u8>()], 1..14), 0..8),
            junk in vec(0..3u8, 0..20),
            size in 1..30usize,
        ) {
            let stream: Vec<u8> = pdus.iter().flat_map(|pdu| framed(pdu)).chain(junk).collect();
            let whole = screen_all([&stream[..]].into_iter());
            prop_assert!(whole.0.len() >= pdus.len());
            prop_assert_eq!(screen_all(stream.chunks(size)), whole);
        }
    }
}
