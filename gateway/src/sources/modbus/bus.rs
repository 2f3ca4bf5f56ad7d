//! The one connection that all machines behind an address share, with one request in flight.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use packgate_engine::Failure;
use packgate_mappings::registers::Span;
use packgate_protocols::net;
use parking_lot::Mutex;
use socket2::{SockRef, Socket};
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::slave::{Slave, SlaveContext};
use tokio_modbus::{Error, ExceptionCode, Request, Response};

use super::registers::Table;
use crate::runtime::{Connecting, LinkError, Machine, WriteError};
use crate::sources::common::{BusTurn, SharedBus};

/// A bus, and so its connection, lasts while a machine uses it. That outlives a reload.
static BUSES: Mutex<BTreeMap<String, Weak<SharedBus<Bus>>>> = Mutex::new(BTreeMap::new());

struct Connection {
    client: Context,
    /// The client's own socket, which the library does not hand out.
    socket: Socket,
}

impl Connection {
    async fn open(address: &str, timeout: Duration) -> io::Result<Self> {
        let stream = net::connect(address, timeout).await?;
        Ok(Self { socket: SockRef::from(&stream).try_clone()?, client: tcp::attach(stream) })
    }
}

struct Bus {
    address: String,
    /// Taken out for each exchange and put back only after a sound reply, so that no late one is ever read.
    open: Option<Connection>,
    /// When the connection last broke or could not be made. That is the loss of every machine behind it.
    broken: Option<(Instant, LinkError)>,
    /// The last moments' writes to holding registers.
    unshown: Vec<Unshown>,
}

/// A write that its unit may not show yet when it is read.
struct Unshown {
    unit: u8,
    span: Span,
    writer: Weak<Machine>,
    until: Instant,
}

impl Bus {
    fn fail(&mut self, error: LinkError) -> LinkError {
        self.broken = Some((Instant::now(), error.clone()));
        error
    }
}

fn bus(address: &str) -> Arc<SharedBus<Bus>> {
    let mut buses = BUSES.lock();
    let key = address.to_lowercase();
    buses.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
        let bus = Arc::new(SharedBus::new(Bus {
            address: address.to_owned(),
            open: None,
            broken: None,
            unshown: Vec::new(),
        }));
        buses.retain(|_, bus| bus.strong_count() > 0);
        buses.insert(key, Arc::downgrade(&bus));
        bus
    })
}

/// What a machine answers, unless the link fails.
pub(super) type Answer<T> = Result<Result<T, ExceptionCode>, LinkError>;

/// One machine's place on a bus.
pub(super) struct Station {
    bus: Arc<SharedBus<Bus>>,
    machine: Arc<Machine>,
    unit: u8,
    joined: Instant,
    turn: Option<BusTurn<Bus>>,
}

impl Station {
    pub(super) async fn join(context: &Connecting, unit: u8) -> Result<Self, LinkError> {
        let machine = context.machine.clone();
        let mut station = Self { bus: bus(&context.address), machine, unit, joined: Instant::now(), turn: None };
        station.reserve().await?;
        Ok(station)
    }

    /// Waits until the bus is free, and connects it if need be. It is held until [`Self::release`].
    pub(super) async fn reserve(&mut self) -> Result<(), LinkError> {
        if self.turn.is_some() {
            return Ok(());
        }
        let mut turn = self.bus.turn(self.unit, &self.machine).await;
        let bus = &mut *turn.connection;
        if let Some((_, error)) = bus.broken.as_ref().filter(|(when, _)| *when >= self.joined) {
            return Err(error.clone());
        }
        if bus.open.is_none() {
            let opened = Connection::open(&bus.address, self.machine.spec.timing.timeout).await;
            bus.open = Some(opened.map_err(|error| bus.fail(LinkError::connect(&bus.address, error)))?);
        }
        self.turn = Some(turn);
        Ok(())
    }

    pub(super) fn release(&mut self) {
        self.turn = None;
    }

    /// Reads registers, or bits as 0 and 1.
    pub(super) async fn read(&mut self, table: Table, Span { address, count }: Span) -> Answer<Vec<u16>> {
        let request = match table {
            Table::Holding => Request::ReadHoldingRegisters(address, count),
            Table::Input => Request::ReadInputRegisters(address, count),
            Table::Coil => Request::ReadCoils(address, count),
            Table::Discrete => Request::ReadDiscreteInputs(address, count),
        };
        let count = usize::from(count);
        let answer = self.call(request, |response| match response {
            Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) => {
                (words.len() == count).then_some(words)
            }
            Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) => {
                (bits.len() == count.next_multiple_of(8)).then(|| bits.into_iter().take(count).map(u16::from).collect())
            }
            _ => None,
        });
        match answer.await? {
            Err(code) if is_from_converter(code) => Err(self.unreachable(code)),
            answer => Ok(answer),
        }
    }

    /// Notes a write to these holding registers that has just been answered, or lost.
    pub(super) fn note_write(&mut self, span: Span) {
        let now = Instant::now();
        let until = now + self.machine.spec.control.scan();
        if let Some(turn) = &mut self.turn {
            turn.connection.unshown.retain(|earlier| now < earlier.until);
            turn.connection.unshown.push(Unshown {
                unit: self.unit,
                span,
                writer: Arc::downgrade(&self.machine),
                until,
            });
        }
    }

    /// When a register will show what other machines have written to it. Their gates know their own bits there, but
    /// this machine's would write the old ones back.
    pub(super) fn shown_at(&self, address: u16) -> Option<Instant> {
        let is_others =
            |write: &&Unshown| write.unit == self.unit && write.writer.as_ptr() != Arc::as_ptr(&self.machine);
        let covers = |write: &&Unshown| (write.span.address.into()..write.span.end()).contains(&address.into());
        let writes = self.turn.iter().flat_map(|turn| &turn.connection.unshown);
        writes.filter(is_others).filter(covers).map(|write| write.until).max()
    }

    /// Sends a write, which `echo` confirms.
    pub(super) async fn write(&mut self, request: Request<'_>, echo: Response) -> Result<(), WriteError> {
        let function = request.function_code().value();
        // If the reply never comes, the write must not be left with the kernel, which might deliver it after a Stop.
        self.discard_on_close(true).map_err(WriteError::NotSent)?;
        let answer = self.call(request, |response| (response == echo).then_some(())).await;
        let _ = self.discard_on_close(false);
        answer.map_err(WriteError::Unknown)?.map_err(|code| match code {
            ExceptionCode::GatewayPathUnavailable => WriteError::Refused(refusal(code), Some(self.unreachable(code))),
            ExceptionCode::GatewayTargetDevice | ExceptionCode::Acknowledge => {
                WriteError::Unknown(self.unreachable(code))
            }
            ExceptionCode::IllegalFunction => WriteError::Refused(
                format!("the machine does not take function {function}; see `write_function`"),
                None,
            ),
            code => WriteError::Refused(refusal(code), None),
        })
    }

    fn discard_on_close(&self, discard: bool) -> Result<(), LinkError> {
        let open = self.turn.as_ref().and_then(|turn| turn.connection.open.as_ref()).ok_or_else(closed)?;
        net::discard_on_close(&open.socket, discard).map_err(|error| LinkError::new(Failure::Closed, error))
    }

    /// The link error for an exception that says that the unit itself has not answered.
    fn unreachable(&self, code: ExceptionCode) -> LinkError {
        let failure = if code == ExceptionCode::GatewayPathUnavailable { Failure::Connect } else { Failure::Timeout };
        LinkError::new(failure, format!("unit {} is not reached: {}", self.unit, describe(code)))
    }

    /// One exchange. `accept` says whether the reply fits the request.
    async fn call<T>(&mut self, request: Request<'_>, accept: impl FnOnce(Response) -> Option<T>) -> Answer<T> {
        let timeout = self.machine.spec.timing.timeout;
        let garbage = |what: &str| LinkError::new(Failure::Garbage, format!("the reply is not Modbus: {what}"));
        let turn = self.turn.as_mut().ok_or_else(closed)?;
        let mut open = turn.connection.open.take().ok_or_else(closed)?;
        open.client.set_slave(Slave(self.unit));
        let sent = Instant::now();
        let Ok(reply) = tokio::time::timeout(timeout, open.client.call(request)).await else {
            turn.note(sent, false);
            let timeout = humantime::format_duration(timeout);
            return Err(LinkError::new(Failure::Timeout, format!("no reply from unit {} within {timeout}", self.unit)));
        };
        let answer = match reply {
            Ok(Ok(response)) => Ok(accept(response).ok_or_else(|| garbage("it does not fit the request"))?),
            Ok(Err(code)) => Err(code),
            Err(Error::Protocol(_)) => return Err(garbage("it belongs to another request")),
            Err(Error::Transport(error)) => {
                return Err(match error.kind() {
                    ErrorKind::InvalidData | ErrorKind::InvalidInput | ErrorKind::UnexpectedEof => {
                        garbage(&error.to_string())
                    }
                    // At a plain close the library reports whatever error the thread last had.
                    _ => turn.connection.fail(closed()),
                });
            }
        };
        turn.connection.open = Some(open);
        turn.note(sent, !answer.as_ref().is_err_and(|code| is_from_converter(*code)));
        Ok(answer)
    }
}

fn closed() -> LinkError {
    LinkError::new(Failure::Closed, "the connection was closed")
}

/// Whether an exception comes from a converter in front of the unit, and not from the unit.
fn is_from_converter(code: ExceptionCode) -> bool {
    matches!(code, ExceptionCode::GatewayPathUnavailable | ExceptionCode::GatewayTargetDevice)
}

pub(super) fn refusal(code: ExceptionCode) -> String {
    format!("the machine answered {}", describe(code))
}

/// An exception, for people.
pub(super) fn describe(code: ExceptionCode) -> String {
    format!("exception {} ({})", u8::from(code), code.to_string().to_lowercase())
}
