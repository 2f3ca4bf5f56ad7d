//! What the raw clients of the WS server and of the Modbus server do with their sockets.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use crate::support::{Gateway, WAIT_LIMIT};

/// Connects to the address that the gateway has printed after `name`.
pub(crate) fn connect(gateway: &Gateway, name: &str) -> TcpStream {
    let stream = TcpStream::connect(gateway.address(name)).unwrap();
    stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// Waits for the server's next byte or its close.
pub(crate) fn is_closed(stream: &mut TcpStream) -> bool {
    stream.read(&mut [0]).map_or_else(|error| error.kind() == ErrorKind::ConnectionReset, |count| count == 0)
}

/// Repeats a request and takes no reply, until the server stops reading.
pub(crate) fn stall(stream: &mut TcpStream, request: &[u8]) {
    stream.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
    let burst = request.repeat(1000);
    assert!((0..10_000).any(|_| stream.write_all(&burst).is_err()), "the server reads on without limit");
}
