//! A Modbus TCP device that a test steers, and that notes every request.

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::client::{adu, bytes, receive, words};
use crate::support::wait_until;

/// The tables, by the function that reads them.
pub(crate) const COILS: u8 = 1;
pub(crate) const DISCRETE: u8 = 2;
pub(crate) const HOLDING: u8 = 3;
pub(crate) const INPUT: u8 = 4;

#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub unit: u8,
    pub function: u8,
    pub address: u16,
    /// The quantity, or what a function has in its place.
    pub count: u16,
    pub pdu: Vec<u8>,
}

pub(crate) enum Answer {
    Normal,
    Late(Duration),
    /// This PDU, and the request has no effect.
    Pdu(Vec<u8>),
    Exception(u8),
    Silence,
    /// The request takes effect, and the connection is closed without a reply.
    Close,
    /// The normal reply, and then the connection is closed.
    HangUp,
    /// The normal reply, with this transaction id or this unit id.
    WithIds(Option<u16>, Option<u8>),
}

type Script = Box<dyn FnMut(&Request) -> Answer + Send>;

#[derive(Default)]
struct State {
    /// By unit, table and address. Any other address gives exception 2.
    memory: HashMap<(u8, u8, u16), u16>,
    requests: Vec<Request>,
    connections: usize,
    open: usize,
}

#[derive(Clone)]
pub(crate) struct Device {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
    script: Arc<Mutex<Option<Script>>>,
}

impl Device {
    /// A device whose unit 1 has these holding registers from 0.
    pub(crate) fn new(holding: &[u16]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let device = Self { address: listener.local_addr().unwrap(), state: Arc::default(), script: Arc::default() };
        device.set(HOLDING, 0, holding);
        let served = device.clone();
        std::thread::spawn(move || listener.incoming().flatten().for_each(|stream| served.clone().admit(stream)));
        device
    }

    /// The start of a `[[machine]]` section for one of its units, quick to poll.
    pub(crate) fn section(&self, name: &str, unit: u8, timeout: &str) -> String {
        format!(
            "[[machine]]\nname = {name:?}\nprotocol = \"modbus\"\naddress = \"{}\"\nunit = {unit}\nmodbus_unit = {unit}\n\
             poll = \"100ms\"\ntimeout = {timeout:?}\n",
            self.address
        )
    }

    pub(crate) fn set(&self, table: u8, address: u16, values: &[u16]) {
        self.set_in(1, table, address, values);
    }

    pub(crate) fn set_in(&self, unit: u8, table: u8, address: u16, values: &[u16]) {
        self.state.lock().memory.extend((address..).zip(values).map(|(at, value)| ((unit, table, at), *value)));
    }

    pub(crate) fn get(&self, table: u8, address: u16) -> u16 {
        self.state.lock().memory[&(1, table, address)]
    }

    pub(crate) fn script(&self, script: impl FnMut(&Request) -> Answer + Send + 'static) {
        *self.script.lock() = Some(Box::new(script));
    }

    pub(crate) fn requests(&self) -> Vec<Request> {
        self.state.lock().requests.clone()
    }

    /// The PDU of every request that is not a read.
    pub(crate) fn writes(&self) -> Vec<Vec<u8>> {
        self.requests().into_iter().filter(|request| request.function > INPUT).map(|request| request.pdu).collect()
    }

    /// Connections accepted so far, and those still open.
    pub(crate) fn connections(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.connections, state.open)
    }

    /// Waits for this many more requests to a unit.
    pub(crate) fn wait_for_requests(&self, unit: u8, more: usize) {
        let count = || self.state.lock().requests.iter().filter(|request| request.unit == unit).count();
        let before = count();
        wait_until("more requests", || count() >= before + more);
    }

    fn admit(self, stream: TcpStream) {
        std::thread::spawn(move || {
            self.state.lock().connections += 1;
            self.state.lock().open += 1;
            let _ = self.serve(stream);
            self.state.lock().open -= 1;
        });
    }

    fn serve(&self, mut stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        loop {
            let (transaction, unit, pdu) = receive(&mut stream)?;
            let fields = words(&pdu[1..]);
            let request = Request { unit, function: pdu[0], address: fields[0], count: fields[1], pdu };
            self.state.lock().requests.push(request.clone());
            let answer = self.script.lock().as_mut().map_or(Answer::Normal, |script| script(&request));
            let exception = |code| vec![request.function | 0x80, code];
            let normal = || self.carry_out(&request).unwrap_or_else(|| exception(2));
            let reply = match answer {
                Answer::Normal => normal(),
                Answer::Late(pause) => {
                    let reply = normal();
                    std::thread::sleep(pause);
                    reply
                }
                Answer::Pdu(pdu) => pdu,
                Answer::Exception(code) => exception(code),
                Answer::Silence => continue,
                Answer::HangUp => return stream.write_all(&adu(transaction, unit, &normal())),
                Answer::WithIds(own_transaction, own_unit) => {
                    stream.write_all(&adu(
                        own_transaction.unwrap_or(transaction),
                        own_unit.unwrap_or(unit),
                        &normal(),
                    ))?;
                    continue;
                }
                Answer::Close => {
                    normal();
                    return Ok(());
                }
            };
            stream.write_all(&adu(transaction, unit, &reply))?;
        }
    }

    fn carry_out(&self, request: &Request) -> Option<Vec<u8>> {
        let Request { unit, function, address, count, ref pdu } = *request;
        let memory = &mut self.state.lock().memory;
        let (table, written) = match function {
            COILS..=INPUT => {
                let values = (address..address + count).map(|at| memory.get(&(unit, function, at)).copied());
                let values: Vec<u16> = values.collect::<Option<_>>()?;
                let packed = values.chunks(8).map(|bits| bits.iter().rfold(0, |byte, bit| byte << 1 | *bit as u8));
                let data = if function < HOLDING { packed.collect() } else { bytes(&values) };
                return Some([vec![function, data.len() as u8], data].concat());
            }
            5 => (COILS, vec![u16::from(count == 0xff00)]),
            6 => (HOLDING, vec![count]),
            15 => (COILS, vec![pdu[6].into()]),
            16 => (HOLDING, words(&pdu[6..])),
            22 => (HOLDING, vec![memory.get(&(unit, HOLDING, address))? & count | words(&pdu[5..])[0] & !count]),
            _ => panic!("the gateway sent function {function}"),
        };
        for (at, value) in (address..).zip(written) {
            *memory.get_mut(&(unit, table, at))? = value;
        }
        Some(pdu[..if function == 22 { 7 } else { 5 }].to_vec())
    }
}
