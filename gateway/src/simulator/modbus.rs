//! The Modbus side of a simulated machine. A data point's number is the first of its two registers, high word first.

use futures::future::BoxFuture;
use packgate_protocols::TagNumber;
use packgate_protocols::modbus::MAX_READ_REGISTERS;
use packgate_protocols::ws::Status;
use tokio_modbus::server::Service;
use tokio_modbus::{ExceptionCode, Request, Response};

use super::line::Machine;
use super::plc::Plc;
use super::port::Port;

impl Service for Port {
    type Request = Request<'static>;
    type Response = Response;
    type Exception = ExceptionCode;
    type Future = BoxFuture<'static, Result<Response, ExceptionCode>>;

    fn call(&self, request: Self::Request) -> Self::Future {
        let Self { world, kind } = self.clone();
        Box::pin(async move {
            world.delay_reply(kind).await;
            world.with(kind, |plc, machine| answer(plc, machine, request))
        })
    }
}

pub(super) fn answer(plc: &mut Plc, machine: &mut Machine, request: Request<'_>) -> Result<Response, ExceptionCode> {
    match request {
        Request::ReadHoldingRegisters(start, count) => {
            read(plc, machine, start, count).map(Response::ReadHoldingRegisters)
        }
        Request::ReadInputRegisters(start, count) => read(plc, machine, start, count).map(Response::ReadInputRegisters),
        Request::WriteMultipleRegisters(start, words) => {
            let (pairs, []) = words.as_chunks() else { return Err(ExceptionCode::IllegalDataAddress) };
            let tags = (0..pairs.len()).map(|pair| tag_at(plc, usize::from(start) + 2 * pair));
            for (tag, &[high, low]) in tags.collect::<Result<Vec<_>, _>>()?.into_iter().zip(pairs) {
                plc.write(tag, u32::from(high) << 16 | u32::from(low), machine).map_err(exception)?;
            }
            Ok(Response::WriteMultipleRegisters(start, words.len() as u16))
        }
        _ => Err(ExceptionCode::IllegalFunction),
    }
}

fn read(plc: &Plc, machine: &Machine, start: u16, count: u16) -> Result<Vec<u16>, ExceptionCode> {
    if !(1..=MAX_READ_REGISTERS).contains(&count) {
        return Err(ExceptionCode::IllegalDataValue);
    }
    let register = |address: usize| {
        let bits = plc.read(tag_at(plc, address & !1)?, machine).map_err(exception)?;
        Ok(if address.is_multiple_of(2) { (bits >> 16) as u16 } else { bits as u16 })
    };
    (usize::from(start)..).take(count.into()).map(register).collect()
}

fn tag_at(plc: &Plc, address: usize) -> Result<usize, ExceptionCode> {
    let found = u16::try_from(address).ok().and_then(|address| plc.find(TagNumber(address)));
    found.map(|(tag, _)| tag).ok_or(ExceptionCode::IllegalDataAddress)
}

fn exception(status: Status) -> ExceptionCode {
    if status == Status::WriteFailed { ExceptionCode::IllegalDataValue } else { ExceptionCode::IllegalDataAddress }
}
