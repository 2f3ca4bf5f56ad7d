//! The codec: recorded bytes, limits and properties.

use bytes::BytesMut;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;
use crate::ws::{Garbage, Rejection};

fn reply_to(read: Read, bytes: &str) -> Result<Option<Reply>, Garbage> {
    Reply::decode(&mut BytesMut::from(&hex(bytes)[..]), &Request::Read(read))
}

#[test]
fn recorded_exchanges_match_byte_for_byte() {
    for Recorded { request, request_bytes, reply, reply_bytes } in recorded() {
        let mut wire = BytesMut::new();
        request.encode(&mut wire);
        assert_eq!(wire, request_bytes);
        assert_eq!(Request::decode(&mut wire), Ok(Some(request.clone())));
        reply.encode(request.tag(), &mut wire);
        assert_eq!(wire, reply_bytes);
        assert_eq!(Reply::decode(&mut wire, &request), Ok(Some(reply)));
        assert!(wire.is_empty());
    }
}

#[test]
fn every_error_status_is_understood_with_tag_zero_or_the_tag_asked_for() {
    for (byte, status) in ["88", "99", "aa", "bb", "cc", "dd", "ee"].into_iter().zip(Status::ALL) {
        for tag in ["00 00", "18 00"] {
            // No frames follow a refusal, whatever its length field says.
            let reply = reply_to(Read::Text(TEXT), &format!("{byte} {byte} {tag} 05 00 00 00"));
            assert_eq!(reply, Ok(Some(Reply::Refused(status))));
        }
    }
}

#[test]
fn garbage_in_the_padding_of_a_string_is_ignored() {
    let reply = reply_to(Read::Text(TEXT), "00 00 18 00 01 00 00 00 | c4 00 00 d8 ff ff 41 00");
    assert_eq!(reply, Ok(Some(Reply::Text("Ä".into()))));
}

#[test]
fn a_list_of_odd_length_is_padded_to_whole_frames() {
    let bytes = "00 00 61 ea 03 00 00 00 | 80 00 00 00 08 00 00 00 | 01 00 00 00 77 77 77 77";
    assert_eq!(reply_to(Read::List(TagNumber(60001)), bytes), Ok(Some(Reply::List(vec![128, 8, 1]))));
}

#[test]
fn a_reply_that_cannot_answer_the_request_is_garbage() {
    let wrong_tag = Garbage::WrongTag { asked: STATE, answered: TEXT };
    for (bytes, garbage) in [
        ("00 00 18 00 80 00 00 00", wrong_tag),
        ("dd dd 18 00 00 00 00 00", wrong_tag),
        ("ff ff 00 00 00 00 00 00", Garbage::Status(0xffff)),
        ("48 54 54 50 2f 31 2e 31", Garbage::Status(0x5448)),
    ] {
        assert_eq!(reply_to(Read::Value(STATE), bytes), Err(garbage));
    }
}

#[test]
fn lengths_past_the_limit_are_refused_from_the_head_alone() {
    assert_eq!(reply_to(Read::Text(TEXT), "00 00 18 00 00 10 00 00"), Ok(None));
    assert_eq!(reply_to(Read::Text(TEXT), "00 00 18 00 01 10 00 00"), Err(Garbage::TextTooLong(4097)));
    assert_eq!(reply_to(Read::List(TEXT), "00 00 18 00 00 10 00 00"), Ok(None));
    assert_eq!(reply_to(Read::List(TEXT), "00 00 18 00 01 10 00 00"), Err(Garbage::ListTooLong(4097)));
    let mut request = BytesMut::from(&hex("09 00 18 00 ff ff ff ff")[..]);
    assert_eq!(Request::decode(&mut request), Err(Rejection::TextTooLong(u32::MAX)));
    for reply in [Reply::Text("x".repeat(4097)), Reply::List(vec![0; 4097])] {
        let mut wire = BytesMut::new();
        reply.encode(TEXT, &mut wire);
        assert_eq!(wire, hex("99 99 00 00 00 00 00 00"));
    }
}

fn exchange() -> impl Strategy<Value = (Request, Reply)> {
    let text = || vec(any::<char>(), 0..12).prop_map(String::from_iter);
    let tag = || any::<u16>().prop_map(TagNumber);
    let answered = prop_oneof![
        Just((Request::Noop, Reply::Alive)),
        (tag(), any::<u32>()).prop_map(|(tag, bits)| (Request::Read(Read::Value(tag)), Reply::Value(bits))),
        (tag(), text()).prop_map(|(tag, text)| (Request::Read(Read::Text(tag)), Reply::Text(text))),
        (tag(), vec(any::<u32>(), 0..9)).prop_map(|(tag, list)| (Request::Read(Read::List(tag)), Reply::List(list))),
        (tag(), any::<u32>()).prop_map(|(tag, bits)| (Request::WriteValue(tag, bits), Reply::Written)),
        (tag(), text()).prop_map(|(tag, text)| (Request::WriteText(tag, text), Reply::Written)),
    ];
    (answered, proptest::option::weighted(0.2, select(Status::ALL.to_vec())))
        .prop_map(|((request, reply), refusal)| (request, refusal.map_or(reply, Reply::Refused)))
}

/// Feeds `wire` to `decode` in pieces of the given sizes; `decode` is told how many messages came before.
fn in_pieces<T>(mut wire: &[u8], sizes: &[usize], decode: impl Fn(&mut BytesMut, usize) -> Option<T>) -> Vec<T> {
    let mut buffer = BytesMut::new();
    let mut messages = Vec::new();
    for size in sizes.iter().cycle() {
        let Some(piece) = wire.split_off(..wire.len().min(*size)).filter(|piece| !piece.is_empty()) else { break };
        buffer.extend_from_slice(piece);
        while let Some(message) = decode(&mut buffer, messages.len()) {
            messages.push(message);
        }
    }
    assert!(buffer.is_empty());
    messages
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(50_000), failure_persistence: None, ..Default::default() })]

    #[test]
    fn messages_survive_being_split_and_joined_anywhere(all in vec(exchange(), 1..12), sizes in vec(1..40usize, 1..9)) {
        let mut up = BytesMut::new();
        let mut down = BytesMut::new();
        for (request, reply) in &all {
            request.encode(&mut up);
            reply.encode(request.tag(), &mut down);
            prop_assert_eq!((up.len() % 8, down.len() % 8), (0, 0));
        }
        let requests = in_pieces(&up, &sizes, |buffer, _| Request::decode(buffer).unwrap());
        let replies = in_pieces(&down, &sizes, |buffer, index| Reply::decode(buffer, requests.get(index)?).unwrap());
        prop_assert_eq!(requests.into_iter().zip(replies).collect::<Vec<_>>(), all);
    }

    #[test]
    fn any_bytes_are_taken_in_whole_frames_or_not_at_all(
        (request, _) in exchange(),
        code in prop_oneof![0..14u16, any::<u16>()],
        count in prop_oneof![0..20u32, any::<u32>()],
        tail in vec(any::<u8>(), 0..64),
    ) {
        let wire = [&code.to_le_bytes()[..], &request.tag().0.to_le_bytes(), &count.to_le_bytes(), &tail].concat();
        let mut up = BytesMut::from(&wire[..]);
        let mut down = BytesMut::from(&wire[..]);
        let waits = [Request::decode(&mut up) == Ok(None), Reply::decode(&mut down, &request) == Ok(None)];
        for (left, waits) in [up, down].into_iter().zip(waits) {
            let taken = wire.len() - left.len();
            prop_assert_eq!((taken % 8, taken == 0), (0, waits));
        }
    }
}
