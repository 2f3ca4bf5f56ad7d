//! One client's socket: frames in, replies out.
//!
//! Requests and replies are tokio-modbus's, but not the loop: its own has no limits, and ends every connection
//! when one cannot be accepted.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{BufMut, BytesMut};
use packgate_protocols::modbus::{Frame, screen};
use packgate_protocols::net::{Arrival, Connection};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_modbus::{ExceptionCode, Request, Response};

use super::Server;
use super::session::Session;

const READ_ROOM: usize = 512;
/// A client that takes no reply for this long is dropped.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn serve(server: Arc<Server>, mut connection: Connection) {
    let peer = connection.peer;
    let idle_timeout = server.settings.idle_timeout.0;
    let mut session = Session::new(server, peer.ip());
    if let Err(error) = converse(&mut connection.stream, &mut session, idle_timeout).await {
        tracing::debug!(%peer, %error, "Modbus client dropped");
    }
}

async fn converse(stream: &mut TcpStream, session: &mut Session, idle_timeout: Duration) -> io::Result<()> {
    let mut input = BytesMut::new();
    let mut output = BytesMut::new();
    let mut arrival = Arrival::default();
    while let Some(Frame { head, pdu }) = timeout(idle_timeout, next_frame(stream, &mut input, &mut arrival)).await?? {
        let answer = match pdu {
            Ok(pdu) => session.answer(head.unit, Request::try_from(pdu)?, arrival.earliest()).await.map(data),
            Err(rejection) => Err(ExceptionCode::new(rejection as u8)),
        };
        arrival.has_answered(stream);
        head.reply(answer.as_deref().map_err(|code| (*code).into()), &mut output);
        timeout(WRITE_TIMEOUT, stream.write_all_buf(&mut output)).await??;
    }
    Ok(())
}

/// `None` once the client has closed the connection.
async fn next_frame(stream: &mut TcpStream, input: &mut BytesMut, arrival: &mut Arrival) -> io::Result<Option<Frame>> {
    loop {
        if let Some(frame) = screen(input).map_err(io::Error::other)? {
            return Ok(Some(frame));
        }
        input.reserve(READ_ROOM);
        if stream.read_buf(input).await? == 0 {
            return Ok(None);
        }
        arrival.has_read(input.len() == input.capacity());
    }
}

/// What follows the function code.
fn data(response: Response) -> Vec<u8> {
    let mut data = Vec::new();
    match response {
        Response::ReadHoldingRegisters(words)
        | Response::ReadInputRegisters(words)
        | Response::ReadWriteMultipleRegisters(words) => {
            data.put_u8(2 * words.len() as u8);
            data.extend(words.into_iter().flat_map(u16::to_be_bytes));
        }
        Response::ReadDiscreteInputs(bits) => {
            data.put_u8(bits.len().div_ceil(8) as u8);
            data.extend(bits.chunks(8).map(|bits| bits.iter().rfold(0, |byte, bit| byte << 1 | u8::from(*bit))));
        }
        Response::WriteSingleRegister(address, echo) | Response::WriteMultipleRegisters(address, echo) => {
            data.put_u16(address);
            data.put_u16(echo);
        }
        other => unreachable!("the screen lets no function {} through", other.function_code()),
    }
    data
}
