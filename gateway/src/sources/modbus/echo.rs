//! Takes the gateway's own request off the input, where the adapter lets it hear itself, as some do on two wires.
//!
//! The reply to a write, and to a few reads, may be the same bytes as the request. Those bytes count as the reply only
//! on a line that has shown that it does not echo, or when they come a second time.

use bytes::{Buf, BytesMut};

use super::frames::{Frame, fits, reply_length};

/// So many replies in a row without an echo show that there is none; more are needed once one has been heard.
const REPLIES_TO_BE_SURE: u8 = 2;
const REPLIES_AFTER_AN_ECHO: u8 = 50;

#[derive(Default)]
pub(super) struct Echo {
    /// The present request, until it or a reply has been heard.
    own: Option<Own>,
    has_echoed: bool,
    replies_without: u8,
}

struct Own {
    bytes: Vec<u8>,
    could_be_reply: bool,
    reply_length: usize,
    is_counted: bool,
}

impl Echo {
    fn is_possible(&self) -> bool {
        self.replies_without < if self.has_echoed { REPLIES_AFTER_AN_ECHO } else { REPLIES_TO_BE_SURE }
    }

    /// Forgets that there is no echo.
    pub(super) fn doubt(&mut self) {
        self.replies_without = 0;
    }

    pub(super) fn sent(&mut self, request: &Frame) {
        let could_be_reply = fits(&request.pdu, &request.pdu);
        let reply_length = reply_length(&request.pdu) + 3;
        let own = Own { bytes: request.to_rtu(), could_be_reply, reply_length, is_counted: false };
        self.own = (self.is_possible() || !could_be_reply).then_some(own);
    }

    /// See [`Frame::take_rtu`]. The echo may come behind noise, or behind a late reply.
    pub(super) fn take_frame(
        &mut self,
        input: &mut BytesMut,
        length: impl Fn([u8; 2]) -> Option<usize>,
        noise: &mut usize,
    ) -> Option<Frame> {
        let frame = Frame::take_rtu(input, |input| self.skip(input), length, noise)?;
        if self.own.as_mut().is_some_and(|own| !std::mem::replace(&mut own.is_counted, true)) {
            self.replies_without = self.replies_without.saturating_add(1);
        }
        Some(frame)
    }

    /// Returns whether more has to come to tell.
    fn skip(&mut self, input: &mut BytesMut) -> bool {
        let Some(own) = &self.own else { return false };
        if !input.starts_with(&own.bytes) {
            return own.bytes.starts_with(input) && (self.is_possible() || input.len() < own.reply_length);
        }
        input.advance(own.bytes.len());
        *self = Self { own: None, has_echoed: self.has_echoed || !own.could_be_reply, replies_without: 0 };
        false
    }
}

#[cfg(test)]
mod tests {
    use super::super::frames::length_of_reply_to;
    use super::*;

    const READ: &[u8] = &[3, 0, 0, 0, 1];
    const VALUE: &[u8] = &[3, 2, 0, 6];
    const WRITE: &[u8] = &[6, 1, 0xf4, 0, 9];
    /// 24 coils from 768, whose request has the form of its reply.
    const COILS: &[u8] = &[1, 3, 0, 0, 24];

    fn frame(pdu: &[u8]) -> Frame {
        Frame { transaction: 0, unit: 1, pdu: pdu.to_vec().into() }
    }

    /// The replies that are found when `before` and then `frames` come in pieces of `piece` bytes.
    fn exchange(echo: &mut Echo, request: &[u8], before: &[u8], frames: &[&[u8]], piece: usize) -> Vec<Vec<u8>> {
        echo.sent(&frame(request));
        let bytes: Vec<_> = before.iter().copied().chain(frames.iter().flat_map(|pdu| frame(pdu).to_rtu())).collect();
        let mut input = BytesMut::new();
        let mut found = Vec::new();
        for piece in bytes.chunks(piece) {
            input.extend(piece);
            while let Some(frame) = echo.take_frame(&mut input, |start| length_of_reply_to(request, start), &mut 0) {
                found.push(frame.pdu.to_vec());
            }
        }
        found
    }

    #[test]
    fn an_echo_is_never_the_reply_whatever_comes_before_it() {
        for stray in [&[][..], &[0], &[0xff], &[1], &[1, 6], &[0, 0xff, 3, 1, 1]] {
            for (piece, reads) in [(1, 0), (1, 5), (3, 5), (64, 0), (64, 5)] {
                let mut echo = Echo::default();
                for _ in 0..reads {
                    assert_eq!(exchange(&mut echo, READ, stray, &[READ, VALUE], piece), [VALUE]);
                }
                assert!(exchange(&mut echo, WRITE, stray, &[WRITE], piece).is_empty());
                assert_eq!(exchange(&mut echo, WRITE, stray, &[WRITE, &[0x86, 3]], piece), [[0x86, 3]]);
                assert_eq!(exchange(&mut echo, WRITE, stray, &[WRITE, WRITE], piece), [WRITE]);
                assert_eq!(exchange(&mut echo, COILS, stray, &[COILS, &[1, 3, 0, 0, 0]], piece), [[1, 3, 0, 0, 0]]);
            }
        }
    }

    #[test]
    fn a_few_garbled_echoes_do_not_make_the_next_one_a_reply() {
        let mut echo = Echo::default();
        exchange(&mut echo, READ, &[], &[READ, VALUE], 64);
        (0..5).for_each(|_| drop(exchange(&mut echo, READ, &[0x55; 8], &[VALUE], 64)));
        assert!(exchange(&mut echo, WRITE, &[], &[WRITE], 64).is_empty());
    }

    #[test]
    fn without_an_echo_a_reply_may_be_the_same_as_its_request() {
        let mut echo = Echo::default();
        (0..2).for_each(|_| drop(exchange(&mut echo, READ, &[0], &[VALUE], 1)));
        for request in [WRITE, COILS] {
            assert_eq!(exchange(&mut echo, request, &[0], &[request], 1), [request]);
        }
    }
}
