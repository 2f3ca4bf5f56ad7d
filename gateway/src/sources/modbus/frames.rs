//! Finds the replies in what a device sends, and says which request a reply can belong to.

use bytes::{Buf, Bytes, BytesMut};
use crc::{CRC_16_MODBUS, Crc};

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
/// Transaction, protocol and length. The length counts the bytes that follow it.
const TCP_PREFIX: usize = 6;
const MAX_PDU: usize = 253;
const EXCEPTION: u8 = 0x80;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Frame {
    /// 0 in RTU, which has none.
    pub transaction: u16,
    pub unit: u8,
    pub pdu: Bytes,
}

impl Frame {
    /// Takes the first frame off `input`; `None` if it has not arrived whole. After an error, nothing more can be read.
    pub(super) fn take_tcp(input: &mut BytesMut) -> Result<Option<Self>, String> {
        let Some(mut prefix) = input.get(..TCP_PREFIX) else { return Ok(None) };
        let transaction = prefix.get_u16();
        let protocol = prefix.get_u16();
        let length = usize::from(prefix.get_u16());
        if protocol != 0 || !(2..=MAX_PDU + 1).contains(&length) {
            return Err(format!("it has the protocol id {protocol} and the length {length}"));
        } else if input.len() < TCP_PREFIX + length {
            return Ok(None);
        }
        input.advance(TCP_PREFIX);
        let mut pdu = input.split_to(length).freeze();
        Ok(Some(Self { transaction, unit: pdu.get_u8(), pdu }))
    }

    /// Likewise for RTU, whose frames have no mark but their checksum. `length` tells from its first two bytes how long
    /// the PDU of a reply is that may come. Bytes that begin no such reply are dropped, and counted in `noise`.
    /// `must_wait` is first shown each place where a frame may begin, and may take bytes away there.
    pub(super) fn take_rtu(
        input: &mut BytesMut,
        mut must_wait: impl FnMut(&mut BytesMut) -> bool,
        length: impl Fn([u8; 2]) -> Option<usize>,
        noise: &mut usize,
    ) -> Option<Self> {
        while !must_wait(input)
            && let [unit, function, second, ..] = input[..]
        {
            if let Some(length) = length([function, second]) {
                let frame = input.get(..length + 3)?;
                let (body, checksum) = frame.split_at(length + 1);
                if CRC.checksum(body).to_le_bytes() == checksum {
                    let frame = input.split_to(length + 3).freeze();
                    return Some(Self { transaction: 0, unit, pdu: frame.slice(1..=length) });
                }
            }
            input.advance(1);
            *noise += 1;
        }
        None
    }

    pub(super) fn to_tcp(&self) -> Vec<u8> {
        let length = 1 + self.pdu.len() as u16;
        [&self.transaction.to_be_bytes()[..], &[0, 0], &length.to_be_bytes(), &[self.unit], &self.pdu].concat()
    }

    pub(super) fn to_rtu(&self) -> Vec<u8> {
        let mut frame = [&[self.unit][..], &self.pdu].concat();
        frame.extend(CRC.checksum(&frame).to_le_bytes());
        frame
    }
}

pub(super) fn is_read(request: &[u8]) -> bool {
    (1..=4).contains(&request[0])
}

pub(super) fn is_exception(reply: &[u8]) -> bool {
    reply[0] & EXCEPTION != 0
}

/// Whether the unit's own reply may still follow: it has only acknowledged, or a converter has given up on it.
pub(super) fn promises_more(reply: &[u8]) -> bool {
    matches!(*reply, [function, 5 | 0x0b] if function & EXCEPTION != 0)
}

/// The length of the PDU that answers `request` without an exception.
pub(super) fn reply_length(request: &[u8]) -> usize {
    let count = usize::from(u16::from_be_bytes([request[3], request[4]]));
    match request[0] {
        1 | 2 => 2 + count.div_ceil(8),
        3 | 4 => 2 + 2 * count,
        22 => 7,
        _ => 5,
    }
}

/// The length of a reply to `request` that begins with these two bytes; `None` if none does.
pub(super) fn length_of_reply_to(request: &[u8], [function, second]: [u8; 2]) -> Option<usize> {
    let length = reply_length(request);
    let expected = if is_read(request) { (length - 2) as u8 } else { request[1] };
    if function == request[0] | EXCEPTION {
        Some(2)
    } else {
        (function == request[0] && second == expected).then_some(length)
    }
}

/// Whether `reply` can be the answer to `request`. That of a write repeats its beginning.
pub(super) fn fits(request: &[u8], reply: &[u8]) -> bool {
    let [function, second, ..] = *reply else { return false };
    length_of_reply_to(request, [function, second]) == Some(reply.len())
        && (is_read(request) || function & EXCEPTION != 0 || request.starts_with(reply))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Three holding registers from 107, and its reply from unit 17.
    const REQUEST: [u8; 5] = [3, 0, 0x6b, 0, 3];
    const REPLY: [u8; 11] = [0x11, 3, 6, 0xae, 0x41, 0x56, 0x52, 0x43, 0x40, 0x49, 0xad];

    fn take(input: &mut BytesMut) -> (Option<Frame>, usize) {
        let mut noise = 0;
        (Frame::take_rtu(input, |_| false, |start| length_of_reply_to(&REQUEST, start), &mut noise), noise)
    }

    #[test]
    fn an_rtu_frame_has_the_checksum_of_the_standard() {
        let request = Frame { transaction: 0, unit: 0x11, pdu: Bytes::from_static(&REQUEST) };
        assert_eq!(request.to_rtu(), [0x11, 3, 0, 0x6b, 0, 3, 0x76, 0x87]);
    }

    #[test]
    fn an_rtu_reply_is_found_behind_noise_and_in_pieces() {
        let mut input = BytesMut::from(&[0, 0xff, 3][..]);
        let found: Vec<_> = REPLY.iter().map(|byte| (input.extend([*byte]), take(&mut input).0).1).collect();
        assert!(found[..10].iter().all(Option::is_none));
        assert_eq!(found[10].as_ref().map(Frame::to_rtu).as_deref(), Some(&REPLY[..]));
    }

    #[test]
    fn an_rtu_reply_with_any_one_bit_changed_is_noise() {
        for bit in 0..8 * REPLY.len() {
            let mut input = BytesMut::from(&REPLY[..]);
            input[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(take(&mut input).0, None, "bit {bit}");
        }
    }

    #[test]
    fn a_write_is_confirmed_only_by_its_own_echo() {
        let write = [6, 0, 9, 0, 1];
        assert!(fits(&write, &write) && fits(&write, &[0x86, 2]));
        assert!(!fits(&write, &[6, 0, 9, 0, 0]) && !fits(&write, &[0x83, 2]) && !fits(&write, &[6]));
    }

    proptest! {
        #[test]
        fn any_bytes_leave_less_than_a_frame_unread(bytes in prop::collection::vec(prop_oneof![0u8..7, any::<u8>()], 0..600)) {
            let mut input = BytesMut::from(&bytes[..]);
            while take(&mut input).0.is_some() {}
            prop_assert!(input.len() < REPLY.len());
            let mut input = BytesMut::from(&bytes[..]);
            while let Ok(Some(frame)) = Frame::take_tcp(&mut input) {
                prop_assert!((1..=MAX_PDU).contains(&frame.pdu.len()));
            }
        }
    }
}
