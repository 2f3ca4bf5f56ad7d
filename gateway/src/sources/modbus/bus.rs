//! The one connection that all machines behind an address share, with one request in flight.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use packgate_mappings::registers::Span;
use packgate_protocols::net;
use tokio::sync::{Mutex, MutexGuard};
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::slave::{Slave, SlaveContext};
use tokio_modbus::{Error, ExceptionCode, Request, Response};

use super::bindings::Table;
use crate::machine::Failure;
use crate::sources::LinkError;

/// A bus, and so its connection, lasts while a machine uses it. That outlives a reload.
static BUSES: parking_lot::Mutex<BTreeMap<String, Weak<Shared>>> = parking_lot::Mutex::new(BTreeMap::new());

struct Shared {
    bus: Mutex<Bus>,
    /// Units that have not answered yet queue here first, so that a Stop waits for one of their timeouts at most.
    probing: Mutex<()>,
}

struct Bus {
    address: String,
    /// Taken out for each exchange and put back only after a sound reply, so that no late one is ever read.
    client: Option<Context>,
    /// When the connection last broke or could not be made. That is the loss of every machine behind it.
    broken: Option<(Instant, LinkError)>,
}

/// One machine's place on a bus.
pub struct Station {
    shared: Arc<Shared>,
    answered: AtomicBool,
    unit: u8,
    timeout: Duration,
    joined: Instant,
}

impl Station {
    pub async fn join(address: &str, unit: u8, timeout: Duration) -> Result<Self, LinkError> {
        let station =
            Self { shared: bus(address), answered: AtomicBool::new(false), unit, timeout, joined: Instant::now() };
        station.turn().await?;
        Ok(station)
    }

    /// Waits until the bus is free, and connects it if need be. Machines get their turns in the order of asking.
    pub async fn turn(&self) -> Result<Turn<'_>, LinkError> {
        let probe = if self.answered.load(Ordering::Relaxed) { None } else { Some(self.shared.probing.lock().await) };
        let mut bus = self.shared.bus.lock().await;
        if let Some((_, error)) = bus.broken.as_ref().filter(|(when, _)| *when >= self.joined) {
            return Err(error.clone());
        }
        if bus.client.is_none() {
            match net::connect(&bus.address, self.timeout).await {
                Ok(stream) => bus.client = Some(tcp::attach(stream)),
                Err(error) => {
                    let error = LinkError::connect(&bus.address, error);
                    return Err(bus.fail(error));
                }
            }
        }
        Ok(Turn { bus, station: self, _probe: probe })
    }
}

fn bus(address: &str) -> Arc<Shared> {
    let (mut buses, key) = (BUSES.lock(), address.to_lowercase());
    buses.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
        let bus = Mutex::new(Bus { address: address.to_owned(), client: None, broken: None });
        let bus = Arc::new(Shared { bus, probing: Mutex::new(()) });
        buses.retain(|_, bus| bus.strong_count() > 0);
        buses.insert(key, Arc::downgrade(&bus));
        bus
    })
}

impl Bus {
    fn fail(&mut self, error: LinkError) -> LinkError {
        self.broken = Some((Instant::now(), error.clone()));
        error
    }
}

/// The bus, held by one machine.
pub struct Turn<'a> {
    bus: MutexGuard<'a, Bus>,
    station: &'a Station,
    _probe: Option<MutexGuard<'a, ()>>,
}

/// What a machine answers, unless the link fails.
pub type Answer<T> = Result<Result<T, ExceptionCode>, LinkError>;

impl Turn<'_> {
    /// Reads registers, or bits as 0 and 1.
    pub async fn read(&mut self, table: Table, Span { address, count }: Span) -> Answer<Vec<u16>> {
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
            Err(code @ (ExceptionCode::GatewayPathUnavailable | ExceptionCode::GatewayTargetDevice)) => {
                Err(self.unreachable(code))
            }
            answer => Ok(answer),
        }
    }

    /// The link error for an exception that says that the unit itself has not answered.
    pub fn unreachable(&self, code: ExceptionCode) -> LinkError {
        let failure = if code == ExceptionCode::GatewayPathUnavailable { Failure::Connect } else { Failure::Timeout };
        LinkError::new(failure, format!("unit {} is not reached: {}", self.station.unit, describe(code)))
    }

    /// One exchange. `accept` says whether the reply fits the request. After an error the turn is over.
    pub async fn call<T>(&mut self, request: Request<'_>, accept: impl FnOnce(Response) -> Option<T>) -> Answer<T> {
        let Station { unit, timeout, .. } = *self.station;
        let closed = || LinkError::new(Failure::Closed, "the connection was closed");
        let garbage = |what: &str| LinkError::new(Failure::Garbage, format!("the reply is not Modbus: {what}"));
        let mut client = self.bus.client.take().ok_or_else(closed)?;
        client.set_slave(Slave(unit));
        let Ok(reply) = tokio::time::timeout(timeout, client.call(request)).await else {
            let timeout = humantime::format_duration(timeout);
            return Err(LinkError::new(Failure::Timeout, format!("no reply from unit {unit} within {timeout}")));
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
                    _ => self.bus.fail(closed()),
                });
            }
        };
        self.bus.client = Some(client);
        self.station.answered.store(true, Ordering::Relaxed);
        Ok(answer)
    }
}

/// An exception, for people.
pub fn describe(code: ExceptionCode) -> String {
    format!("exception {} ({})", u8::from(code), code.to_string().to_lowercase())
}
