//! What a machine answers to each kind of request.
#![no_main]

use bytes::BytesMut;
use packgate_protocols::TagNumber;
use packgate_protocols::ws::{MAX_LIST_VALUES, Read, Reply, Request};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let tag = TagNumber(300);
    let reads = [Read::Value(tag), Read::Text(tag), Read::List(tag)].map(Request::Read);
    let others = [Request::Noop, Request::WriteValue(tag, 1), Request::WriteText(tag, "a".to_owned())];
    for request in reads.iter().chain(&others) {
        let decode = |buffer: &mut BytesMut| Reply::decode(buffer, request);
        for reply in packgate_fuzz::decode_stream(data, 8 + 4 * MAX_LIST_VALUES, decode) {
            let mut again = BytesMut::new();
            reply.encode(tag, &mut again);
            assert_eq!(decode(&mut again), Ok(Some(reply)));
        }
    }
});
