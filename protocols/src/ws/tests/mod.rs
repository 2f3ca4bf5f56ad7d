//! Tests of the codec, the client and the server, each against bytes and not against one another.

mod client;
mod codec;
mod server;

use std::time::Duration;

use super::{Read, Reply, Request, Status};
use crate::TagNumber;

/// A wait that no test should ever use up.
const WAIT_LIMIT: Duration = Duration::from_secs(60);
const STATE: TagNumber = TagNumber(300);
const TEXT: TagNumber = TagNumber(24);
const READ_STATE: &str = "02 00 2c 01 00 00 00 00";
const OPERATING: &str = "00 00 2c 01 80 00 00 00";

fn hex(text: &str) -> Vec<u8> {
    text.split_whitespace().filter(|word| *word != "|").map(|byte| u8::from_str_radix(byte, 16).unwrap()).collect()
}

struct Recorded {
    request: Request,
    request_bytes: Vec<u8>,
    reply: Reply,
    reply_bytes: Vec<u8>,
}

fn recorded() -> Vec<Recorded> {
    let value = |tag| Request::Read(Read::Value(TagNumber(tag)));
    let lines = include_str!("../../../../fixtures/frames/recorded.txt").lines().filter(|line| !line.starts_with('#'));
    let exchange = |line: &str| {
        let fields: Vec<_> = line.split(';').collect();
        let (request, reply) = match fields[0] {
            "noop" => (Request::Noop, Reply::Alive),
            "read state" => (value(300), Reply::Value(128)),
            "read counter" => (value(50005), Reply::Value(41169)),
            "read missing tag" => (value(999), Reply::Refused(Status::ImplausibleArgument)),
            "write value" => (Request::WriteValue(TagNumber(11), 0xdead_beef), Reply::Written),
            "write read-only tag" => (Request::WriteValue(STATE, 1), Reply::Refused(Status::AccessNotAllowed)),
            "write string" => (Request::WriteText(TEXT, "Pils!".into()), Reply::Written),
            "read string" => (Request::Read(Read::Text(TEXT)), Reply::Text("Pils!".into())),
            "read empty string" => (Request::Read(Read::Text(TEXT)), Reply::Text(String::new())),
            "list not supported" => {
                (Request::Read(Read::List(TagNumber(60001))), Reply::Refused(Status::UnknownCommand))
            }
            other => panic!("no meaning is given for {other:?}"),
        };
        Recorded { request, request_bytes: hex(fields[1]), reply, reply_bytes: hex(fields[2]) }
    };
    let exchanges: Vec<_> = lines.map(exchange).collect();
    assert_eq!(exchanges.len(), 10);
    exchanges
}
