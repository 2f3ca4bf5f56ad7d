//! What a client sends to the WS server.
#![no_main]

use bytes::BytesMut;
use packgate_protocols::Value;
use packgate_protocols::ws::Request;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for request in packgate_fuzz::decode_stream(data, 8 + 2 * Value::MAX_TEXT_UNITS, Request::decode) {
        let mut again = BytesMut::new();
        request.encode(&mut again);
        assert_eq!(again.len() % 8, 0);
        assert_eq!(Request::decode(&mut again), Ok(Some(request)));
    }
});
