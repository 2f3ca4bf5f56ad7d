//! The one line that all machines behind an address share, with one request in flight.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use packgate_engine::{Failure, Finding, Poller};
use packgate_mappings::registers::Span;
use parking_lot::Mutex;
use tokio_modbus::{ExceptionCode, Request, Response};

use super::codec::Codec;
use super::frames::is_read;
use super::line::{Line, Purpose, Wiring, closed, garbage};
use super::port::Transport;
use super::registers::Table;
use super::replies::may_ask_again;
use crate::runtime::{Connecting, Feed, LinkError, Machine, WriteError};
use crate::sources::common::{BusTurn, SharedBus, report_pacing};

/// So many replies in a row with wrong ids are the device's way.
const WRONG_ECHOES: u8 = 3;
pub(super) const WRONG_ECHO: &str = "wrong_echo";

/// A bus, and so its connection, lasts while a machine uses it. That outlives a reload.
static BUSES: Mutex<BTreeMap<String, Weak<SharedBus<Bus>>>> = Mutex::new(BTreeMap::new());
/// The lines of buses that have ended. A machine that is down has no bus, but its line may still owe replies.
static IDLE_LINES: Mutex<BTreeMap<String, (Line, u8)>> = Mutex::new(BTreeMap::new());

struct Bus {
    key: String,
    address: String,
    line: Line,
    /// In a row.
    wrong_echoes: u8,
    /// When a connection last could not be made. That is the loss of every machine behind it.
    broken: Option<(Instant, LinkError)>,
    /// The last moments' writes to holding registers.
    unshown: Vec<Unshown>,
}

impl Drop for Bus {
    fn drop(&mut self) {
        self.line.close();
        self.line.replaced = 0;
        IDLE_LINES.lock().insert(std::mem::take(&mut self.key), (std::mem::take(&mut self.line), self.wrong_echoes));
    }
}

/// A write that its unit may not show yet when it is read.
struct Unshown {
    unit: u8,
    span: Span,
    writer: Weak<Machine>,
    until: Instant,
}

fn bus(address: &str, transport: Transport) -> Arc<SharedBus<Bus>> {
    let mut buses = BUSES.lock();
    let key = if matches!(transport, Transport::Serial(_)) { address.to_owned() } else { address.to_lowercase() };
    buses.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
        let (line, wrong_echoes) = IDLE_LINES.lock().remove(&key).unwrap_or_default();
        let address = address.to_owned();
        let bus = Bus { key: key.clone(), address, line, wrong_echoes, broken: None, unshown: Vec::new() };
        let bus = Arc::new(SharedBus::new(bus));
        buses.retain(|_, bus| bus.strong_count() > 0);
        buses.insert(key, Arc::downgrade(&bus));
        bus
    })
}

/// What a machine answers, unless no usable reply comes.
pub(super) type Answer<T> = Result<Result<T, ExceptionCode>, LinkError>;

/// One machine's place on a bus.
pub(super) struct Station {
    bus: Arc<SharedBus<Bus>>,
    machine: Arc<Machine>,
    wiring: Wiring,
    codec: Codec,
    joined: Instant,
    /// Its unit has answered since then.
    has_answered: bool,
    /// Connections that it has had to replace, since this was last told.
    replaced: u64,
    /// Its unit has sent a reply during the last call, if perhaps not one to believe.
    pub was_heard: bool,
    turn: Option<BusTurn<Bus>>,
}

impl Station {
    pub(super) async fn join(context: &Connecting, wiring: Wiring) -> Result<Self, LinkError> {
        let mut station = Self {
            bus: bus(&context.address, wiring.transport),
            machine: context.machine.clone(),
            wiring,
            codec: Codec::new(),
            joined: Instant::now(),
            has_answered: false,
            replaced: 0,
            was_heard: false,
            turn: None,
        };
        station.reserve().await?;
        Ok(station)
    }

    /// Waits until the bus is free and can take a request at once. It is held until [`Self::release`].
    pub(super) async fn reserve(&mut self) -> Result<(), LinkError> {
        let mut turn = match self.turn.take() {
            Some(turn) => turn,
            None => self.bus.turn(self.wiring.unit, &self.machine).await,
        };
        let bus = &mut *turn.connection;
        if let Some((_, error)) = bus.broken.as_ref().filter(|(when, _)| *when >= self.joined) {
            return Err(error.clone());
        }
        bus.prepare(&self.wiring, &self.machine, self.has_answered).await?;
        self.replaced += std::mem::take(&mut bus.line.replaced);
        self.turn = Some(turn);
        Ok(())
    }

    pub(super) fn release(&mut self) {
        self.turn = None;
    }

    /// Hands on what has happened to the line.
    pub(super) fn tell(&mut self, feed: &mut Feed, poller: &mut Poller) {
        let Some(line) = self.turn.as_mut().map(|turn| &mut turn.connection.line) else { return };
        feed.stats.connections += std::mem::take(&mut self.replaced);
        line.note_late_replies();
        report_pacing(&mut line.pacing, self.wiring.unit, feed);
        poller.allow_for(&line.pacing, self.wiring.unit);
    }

    /// Reads registers, or bits as 0 and 1.
    pub(super) async fn read(&mut self, table: Table, span: Span, purpose: Purpose) -> Answer<Vec<u16>> {
        let Span { address, count } = span;
        let request = match table {
            Table::Holding => Request::ReadHoldingRegisters(address, count),
            Table::Input => Request::ReadInputRegisters(address, count),
            Table::Coil => Request::ReadCoils(address, count),
            Table::Discrete => Request::ReadDiscreteInputs(address, count),
        };
        match self.call(request, purpose).await? {
            Ok(Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words)) => Ok(Ok(words)),
            Ok(Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits)) => {
                Ok(Ok(bits.into_iter().take(count.into()).map(u16::from).collect()))
            }
            Ok(_) => Err(garbage("it does not fit the request")),
            Err(code) if is_from_converter(code) => Err(self.unreachable(code)),
            Err(code) => Ok(Err(code)),
        }
    }

    /// How long the reply to the last read took.
    pub(super) fn reply_time(&self) -> Option<Duration> {
        self.turn.as_ref()?.connection.line.reply_time()
    }

    /// Notes a write to these holding registers that has just been answered, or lost.
    pub(super) fn note_write(&mut self, span: Span) {
        let now = Instant::now();
        let until = now + self.machine.spec.control.scan();
        if let Some(turn) = &mut self.turn {
            turn.connection.unshown.retain(|earlier| now < earlier.until);
            turn.connection.unshown.push(Unshown {
                unit: self.wiring.unit,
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
            |write: &&Unshown| write.unit == self.wiring.unit && write.writer.as_ptr() != Arc::as_ptr(&self.machine);
        let covers = |write: &&Unshown| (write.span.address.into()..write.span.end()).contains(&address.into());
        let writes = self.turn.iter().flat_map(|turn| &turn.connection.unshown);
        writes.filter(is_others).filter(covers).map(|write| write.until).max()
    }

    /// Sends a write, once.
    pub(super) async fn write(&mut self, request: Request<'_>) -> Result<(), WriteError> {
        let function = request.function_code().value();
        // If the reply never comes, the write must not be left with the kernel, which might deliver it after a Stop.
        self.discard_on_close(true).map_err(WriteError::NotSent)?;
        let answer = self.call(request, Purpose::Gate).await;
        let _ = self.discard_on_close(false);
        answer.map_err(WriteError::Unknown)?.map(drop).map_err(|code| match code {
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
        self.turn.as_ref().ok_or_else(closed)?.connection.line.discard_on_close(discard)
    }

    /// The error for an exception that says that the unit itself has not answered.
    fn unreachable(&self, code: ExceptionCode) -> LinkError {
        let failure = if code == ExceptionCode::GatewayPathUnavailable { Failure::Connect } else { Failure::Timeout };
        LinkError::new(failure, format!("unit {} is not reached: {}", self.wiring.unit, describe(code)))
    }

    async fn call(&mut self, request: Request<'_>, purpose: Purpose) -> Answer<Response> {
        let turn = self.turn.as_mut().ok_or_else(closed)?;
        let sent = Instant::now();
        let bus = &mut *turn.connection;
        let answer = self.codec.call(request, |pdu| bus.exchange(pdu, &self.wiring, &self.machine, purpose)).await;
        self.was_heard = std::mem::take(&mut turn.connection.line.was_heard) && answer.is_err();
        self.replaced += std::mem::take(&mut turn.connection.line.replaced);
        let is_answered =
            answer.as_ref().is_ok_and(|answer| !answer.as_ref().is_err_and(|code| is_from_converter(*code)));
        // A request that fails at once has kept nobody waiting.
        if !answer.as_ref().is_err_and(|error| error.failure == Failure::Closed) {
            turn.note(sent, is_answered || self.was_heard);
        }
        self.has_answered |= is_answered;
        answer
    }
}

impl Bus {
    async fn prepare(&mut self, wiring: &Wiring, machine: &Machine, is_patient: bool) -> Result<(), LinkError> {
        let prepared = self.line.prepare(&self.address, wiring, &machine.spec.timing, is_patient).await;
        // A machine that is down tries only once, which says too little about those that are not.
        if let Some(error) = prepared.as_ref().err().filter(|_| is_patient) {
            self.broken = Some((Instant::now(), error.clone()));
        }
        prepared
    }

    /// A read is sent again if the device has hung up before it, or if its reply may have been another request's.
    async fn exchange(
        &mut self,
        request: Bytes,
        wiring: &Wiring,
        machine: &Machine,
        purpose: Purpose,
    ) -> Result<Bytes, LinkError> {
        let timing = &machine.spec.timing;
        let began = Instant::now();
        let mut askings = 1;
        let mut may_reconnect = is_read(&request);
        loop {
            match self.line.exchange(request.clone(), purpose, wiring, timing).await {
                Ok(Some(reply)) => {
                    self.wrong_echoes = 0;
                    return Ok(reply);
                }
                Ok(None) if may_ask_again(askings, began.elapsed(), timing.timeout) => {
                    askings += 1;
                    may_reconnect = true;
                }
                Ok(None) => {
                    return Err(LinkError::new(Failure::Timeout, "the replies come too late to tell them apart"));
                }
                Err(error) => {
                    self.note_wrong_echo(wiring, machine);
                    if !self.line.give_up(&error, wiring, timing) || !std::mem::take(&mut may_reconnect) {
                        return Err(error);
                    }
                }
            }
            self.prepare(wiring, machine, true).await?;
        }
    }

    fn note_wrong_echo(&mut self, wiring: &Wiring, machine: &Machine) {
        let Some(wrong_echo) = self.line.wrong_echo.take() else { return };
        self.wrong_echoes = self.wrong_echoes.saturating_add(1);
        if self.wrong_echoes >= WRONG_ECHOES && wiring.check_echo {
            let evidence = format!("the machine's replies do not repeat the ids of the requests: {wrong_echo}");
            let fix = match wiring.transport {
                Transport::Tcp => "check_echo = false",
                // The unit id is all that tells the replies on a line apart.
                _ => {
                    "check `unit` against the address that is set in the device, and that no other master uses the line"
                }
            };
            machine.report(Finding::new(WRONG_ECHO, None, evidence, fix));
        }
    }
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
