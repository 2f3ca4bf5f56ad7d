//! Serves a simulated machine whose scenario gives it quirks on the wire.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use crc::{CRC_16_MODBUS, Crc};
use packgate_protocols::modbus::{self, Frame};
use packgate_protocols::ws::{self, Read, Status};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_modbus::{ExceptionCode, Request, Response};

use super::plc::Plc;
use super::port::Port;
use super::profile;

const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
/// Transaction, protocol and length, which RTU lacks.
const TCP_PREFIX: usize = 6;

/// A tag is an index into the machine's description. Times are real times.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Quirk {
    /// One request in so many is missed.
    LosesRequests(u32),
    /// One request in so many is refused as one too many.
    Busy(u32),
    HangsUp,
    /// A request is missed that comes sooner than this after the last reply.
    NeedsPause(Duration),
    /// Likewise, after connecting.
    NeedsConnectPause(Duration),
    IgnoresTag(usize),
    TagBreaksLink(usize),
    /// A read of more registers is missed.
    LongestRead(u16),
    /// Every reply has the transaction id 0.
    WrongEcho,
    RtuFraming,
}

/// What becomes of a request.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Treatment {
    Answer,
    Busy,
    Miss,
    Close,
}

struct Connection {
    port: Port,
    opened: Instant,
    last_reply: Option<Instant>,
}

pub(super) async fn serve(port: Port, mut stream: TcpStream) -> io::Result<()> {
    let mut connection = Connection { port, opened: Instant::now(), last_reply: None };
    let mut input = BytesMut::new();
    let mut output = BytesMut::new();
    loop {
        let treatment = match profile::speaks_ws(connection.port.kind) {
            true => connection.take_ws(&mut input, &mut output).await,
            false => connection.take_modbus(&mut input, &mut output).await,
        };
        match treatment {
            None if stream.read_buf(&mut input).await? == 0 => return Ok(()),
            None | Some(Treatment::Miss) => {}
            Some(Treatment::Close) => return Ok(()),
            Some(Treatment::Answer | Treatment::Busy) => {
                connection.last_reply = Some(Instant::now());
                stream.write_all_buf(&mut output).await?;
                if connection.has(Quirk::HangsUp) {
                    return Ok(());
                }
            }
        }
    }
}

impl Connection {
    fn has(&self, quirk: Quirk) -> bool {
        self.port.world.with(self.port.kind, |plc, _| plc.quirks().any(|own| own == quirk))
    }

    /// `read` holds the tag numbers or registers that the request reads.
    async fn treat(&self, read: Range<u32>) -> Treatment {
        let of = |quirk, plc: &Plc| {
            let reads = |tag: usize| read.contains(&plc.description.points[tag].number.0.into());
            match quirk {
                Quirk::Busy(every) if plc.requests.is_multiple_of(every) => Treatment::Busy,
                Quirk::LosesRequests(every) if plc.requests.is_multiple_of(every) => Treatment::Miss,
                Quirk::NeedsPause(pause) if self.last_reply.is_some_and(|at| at.elapsed() < pause) => Treatment::Miss,
                Quirk::NeedsConnectPause(pause) if self.opened.elapsed() < pause => Treatment::Miss,
                Quirk::LongestRead(count) if read.len() > count.into() => Treatment::Miss,
                Quirk::IgnoresTag(tag) if reads(tag) => Treatment::Miss,
                Quirk::TagBreaksLink(tag) if reads(tag) => Treatment::Close,
                _ => Treatment::Answer,
            }
        };
        let treatment = self.port.world.with(self.port.kind, |plc, _| {
            plc.requests = plc.requests.wrapping_add(1);
            plc.quirks().map(|quirk| of(quirk, plc)).max().unwrap_or(Treatment::Answer)
        });
        if treatment < Treatment::Miss {
            self.port.world.delay_reply(self.port.kind).await;
        }
        treatment
    }

    /// Takes a request off `input`, and puts its reply in `output`. `None` if none has arrived whole.
    async fn take_ws(&self, input: &mut BytesMut, output: &mut BytesMut) -> Option<Treatment> {
        let Ok(request) = ws::Request::decode(input) else { return Some(Treatment::Close) };
        let request = request?;
        let tag = request.tag();
        let is_read = matches!(request, ws::Request::Read(Read::Value(_) | Read::Text(_)));
        let treatment = self.treat(tag.0.into()..u32::from(tag.0) + u32::from(is_read)).await;
        let reply = match treatment {
            Treatment::Answer => {
                self.port.world.with(self.port.kind, |plc, machine| super::ws::answer(plc, machine, request))
            }
            Treatment::Busy => Err(Status::Overloaded),
            Treatment::Miss | Treatment::Close => return Some(treatment),
        };
        reply.unwrap_or_else(ws::Reply::Refused).encode(tag, output);
        Some(treatment)
    }

    async fn take_modbus(&self, input: &mut BytesMut, output: &mut BytesMut) -> Option<Treatment> {
        let is_rtu = self.has(Quirk::RtuFraming);
        let frame = if is_rtu { modbus::screen(&mut take_rtu(input)?) } else { modbus::screen(input) };
        let Ok(frame) = frame else { return Some(Treatment::Close) };
        let Frame { head, pdu } = frame?;
        let request = pdu.ok().and_then(|pdu| Request::try_from(pdu).ok());
        let read = match request {
            Some(Request::ReadHoldingRegisters(start, count) | Request::ReadInputRegisters(start, count)) => {
                start.into()..u32::from(start) + u32::from(count)
            }
            _ => 0..0,
        };
        let treatment = self.treat(read).await;
        let answer = match (treatment, request) {
            (Treatment::Miss | Treatment::Close, _) => return Some(treatment),
            (Treatment::Busy, _) => Err(ExceptionCode::ServerDeviceBusy),
            (Treatment::Answer, None) => Err(ExceptionCode::IllegalFunction),
            (Treatment::Answer, Some(request)) => {
                self.port.world.with(self.port.kind, |plc, machine| super::modbus::answer(plc, machine, request))
            }
        };
        head.reply(answer.map(data_of).as_deref().map_err(|code| u8::from(*code)), output);
        if is_rtu {
            output.advance(TCP_PREFIX);
            output.extend(CRC.checksum(output).to_le_bytes());
        } else if self.has(Quirk::WrongEcho) {
            output[..2].fill(0);
        }
        Some(treatment)
    }
}

/// Takes an RTU request off `input`, as a Modbus TCP frame. What has a wrong checksum is dropped, as on a serial line.
fn take_rtu(input: &mut BytesMut) -> Option<BytesMut> {
    let length = if *input.get(1)? == 16 { 7 + usize::from(*input.get(6)?) } else { 6 };
    let (body, checksum) = input.get(..length + 2)?.split_at(length);
    if CRC.checksum(body).to_le_bytes() != checksum {
        input.clear();
        return None;
    }
    let frame = [&[0; 4][..], &(length as u16).to_be_bytes(), body].concat();
    input.advance(length + 2);
    Some(frame.as_slice().into())
}

/// What follows the function code.
fn data_of(response: Response) -> Vec<u8> {
    match response {
        Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) => {
            [2 * words.len() as u8].into_iter().chain(words.iter().flat_map(|word| word.to_be_bytes())).collect()
        }
        Response::WriteMultipleRegisters(start, count) => [start.to_be_bytes(), count.to_be_bytes()].concat(),
        other => unreachable!("a simulated machine never answers {other:?}"),
    }
}
