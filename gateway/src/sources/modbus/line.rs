//! One exchange after the other on a port, and which of the frames that come is the reply.

use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use packgate_engine::{Failure, Pacing, Timing};
use tokio::time::timeout_at;

use super::frames::{Frame, fits, is_read, reply_length};
use super::open_requests::{Credit, OpenRequests};
use super::port::{Port, Transport};
use crate::runtime::LinkError;
use crate::sources::common::{HANG_UP_TIME, connect_again, wait_until};

/// A reply to one of so many requests before the present one is late or a copy. Any other id is wrong.
const LATE_TRANSACTIONS: u16 = 16;
/// Well away from the 0 and 1 with which some devices answer everything.
const FIRST_TRANSACTION: u16 = 0x100;
/// After a reply that may be an earlier request's, the true one is waited for at least this long.
const SECOND_REPLY_TIME: Duration = Duration::from_millis(20);
/// What waits before a request is read in up to this many pieces. A device that never stops talking must not hold it up.
const MOST_PIECES: usize = 16;

/// How a machine is reached.
#[derive(Debug, Clone, Copy)]
pub(super) struct Wiring {
    pub transport: Transport,
    pub unit: u8,
    pub check_echo: bool,
}

impl Wiring {
    /// Whether a transaction id tells which request a reply belongs to.
    pub(super) fn has_ids(&self) -> bool {
        self.transport == Transport::Tcp && self.check_echo
    }
}

/// What outlasts the connections to an address: a converter may deliver a late reply on the next one.
#[derive(Default)]
pub(super) struct Line {
    port: Option<(Port, Transport)>,
    input: BytesMut,
    pub pacing: Pacing,
    transactions: u16,
    open_requests: OpenRequests,
    /// When bytes last came on a serial port.
    last_heard: Option<Instant>,
    /// The adapter lets the gateway hear its own requests, as some do on two wires.
    hears_itself: bool,
    /// Connections that had to be replaced, since this was last taken.
    pub replaced: u64,
    /// What was wrong with the ids of the last exchange's reply.
    pub wrong_echo: Option<String>,
}

impl Line {
    pub(super) fn close(&mut self) {
        self.port = None;
    }

    /// Waits until a request can leave at once. With `is_patient`, a refused connection is tried again for a moment.
    pub(super) async fn prepare(
        &mut self,
        address: &str,
        wiring: &Wiring,
        timing: &Timing,
        is_patient: bool,
    ) -> Result<(), LinkError> {
        self.port.take_if(|(_, transport)| *transport != wiring.transport);
        wait_until(self.pacing.ready_at(timing)).await;
        if let Some((port, _)) = self.port.as_mut().filter(|_| self.pacing.room() == 0) {
            let _ = tokio::time::timeout(HANG_UP_TIME, port.read(&mut self.input)).await;
            self.port = None;
        }
        if let Transport::Serial(serial) = wiring.transport {
            wait_until(self.last_heard.map(|heard| heard + serial.frame_gap())).await;
        }
        if self.port.is_some()
            && let Err(error) = self.drain(wiring)
        {
            self.give_up(&error, wiring, timing);
        }
        if self.port.is_none() {
            let open = || Port::open(address, wiring.transport, timing.timeout);
            let port = if is_patient { connect_again(timing, open).await? } else { open().await? };
            self.port = Some((port, wiring.transport));
            self.input.clear();
            self.pacing.connected(timing, Instant::now());
            wait_until(self.pacing.ready_at(timing)).await;
        }
        Ok(())
    }

    /// Takes what has come since the last exchange. None of it is the reply to the next.
    fn drain(&mut self, wiring: &Wiring) -> Result<(), LinkError> {
        for _ in 0..MOST_PIECES {
            while let Some(frame) = self.take_frame(wiring, &mut 0)? {
                self.open_requests.settle(wiring.check_echo.then_some(frame.unit), &frame.pdu, None, Instant::now());
            }
            let (port, _) = self.port.as_mut().ok_or_else(closed)?;
            if !port.read_now(&mut self.input).map_err(|_| closed())? {
                break;
            }
        }
        if wiring.transport != Transport::Tcp {
            // The start of a frame that never ends would swallow the next one.
            self.input.clear();
        }
        Ok(())
    }

    fn take_frame(&mut self, wiring: &Wiring, noise: &mut usize) -> Result<Option<Frame>, LinkError> {
        match wiring.transport {
            Transport::Tcp => Frame::take_tcp(&mut self.input).map_err(|reason| garbage(&reason)),
            _ => Ok(Frame::take_rtu(&mut self.input, |start| self.open_requests.reply_length(start), noise)),
        }
    }

    /// Ends a connection that has failed. Returns whether the device may simply have hung up after its last reply.
    pub(super) fn give_up(&mut self, error: &LinkError, wiring: &Wiring, timing: &Timing) -> bool {
        let is_serial = matches!(wiring.transport, Transport::Serial(_));
        if is_serial && error.failure != Failure::Closed {
            return false;
        }
        self.port = None;
        self.replaced += 1;
        if error.failure == Failure::Timeout {
            self.pacing.timed_out(wiring.unit, timing);
        }
        error.failure == Failure::Closed && !is_serial && self.pacing.closed()
    }

    pub(super) fn discard_on_close(&self, discard: bool) -> Result<(), LinkError> {
        let (port, _) = self.port.as_ref().ok_or_else(closed)?;
        port.discard_on_close(discard).map_err(|error| LinkError::new(Failure::Closed, error))
    }

    /// Sends a request once, and waits up to `limit` for its reply. `None` if a read got one that may be an earlier
    /// request's. After an error, call [`Self::give_up`].
    pub(super) async fn exchange(
        &mut self,
        request: Bytes,
        wiring: &Wiring,
        timing: &Timing,
        limit: Duration,
    ) -> Result<Option<Bytes>, LinkError> {
        self.transactions = self.transactions.wrapping_add(1);
        let transaction = self.transactions.wrapping_add(FIRST_TRANSACTION);
        let request = Frame { transaction, unit: wiring.unit, pdu: request };
        let bytes = if wiring.transport == Transport::Tcp { request.to_tcp() } else { request.to_rtu() };
        let sent = Instant::now();
        let mut deadline = sent + limit;
        if let Transport::Serial(serial) = wiring.transport {
            deadline += serial.time_for(bytes.len() + reply_length(&request.pdu) + 3);
        }
        if !wiring.has_ids() {
            self.open_requests.sent(request.unit, request.pdu.clone(), timing.timeout, sent);
        }
        self.wrong_echo = None;
        let (port, _) = self.port.as_mut().ok_or_else(closed)?;
        timeout_at(deadline.into(), port.write(&bytes)).await.map_err(|_| closed())?.map_err(|_| closed())?;

        let mut own_frame = (wiring.transport != Transport::Tcp).then_some(bytes);
        let mut is_unsure = false;
        let mut noise = 0;
        while self.read_more(deadline).await? {
            if self.skip_own_frame(&mut own_frame, &request.pdu) {
                continue;
            }
            while let Some(frame) = self.take_frame(wiring, &mut noise)? {
                let now = Instant::now();
                let credit = self.credit(&frame, &request, wiring, now)?;
                if credit != Credit::Nobody {
                    self.pacing.replied(wiring.unit, 1, timing, now);
                }
                match credit {
                    Credit::Present => return Ok(Some(frame.pdu)),
                    Credit::Unsure if is_read(&request.pdu) => {
                        is_unsure = true;
                        deadline = deadline.min(now + (2 * (now - sent)).max(SECOND_REPLY_TIME).min(limit / 4));
                    }
                    _ => {}
                }
            }
        }
        if is_unsure {
            Ok(None)
        } else if let Some(wrong_echo) = &self.wrong_echo {
            Err(garbage(&format!("it belongs to another request: {wrong_echo}")))
        } else if noise > 0 {
            Err(garbage("what came is no RTU frame with the right checksum and length"))
        } else {
            let limit = humantime::format_duration(limit);
            Err(LinkError::new(Failure::Timeout, format!("no reply from unit {} within {limit}", wiring.unit)))
        }
    }

    /// Returns whether anything has come in time.
    async fn read_more(&mut self, deadline: Instant) -> Result<bool, LinkError> {
        let (port, _) = self.port.as_mut().ok_or_else(closed)?;
        let Ok(read) = timeout_at(deadline.into(), port.read(&mut self.input)).await else { return Ok(false) };
        read.map_err(|_| closed())?;
        let now = Instant::now();
        // A timeout lets a read through that is ready, so endless noise would never end it.
        let was_late = self.last_heard.replace(now).is_some_and(|before| before > deadline);
        Ok(!was_late)
    }

    /// Takes the gateway's own request off the input. Returns whether more has to come to tell.
    ///
    /// The reply to a write may be the same bytes as its request, so only reads show whether the adapter does this.
    fn skip_own_frame(&mut self, own_frame: &mut Option<Vec<u8>>, request: &[u8]) -> bool {
        let Some(own) = own_frame.as_ref().filter(|_| self.hears_itself || is_read(request)) else { return false };
        let is_own = self.input.starts_with(own);
        if is_own {
            self.input.advance(own.len());
        } else if own.starts_with(&self.input) && (self.hears_itself || self.input.len() < reply_length(request) + 3) {
            return true;
        }
        if is_read(request) {
            self.hears_itself = is_own;
        }
        *own_frame = None;
        false
    }

    fn credit(&mut self, reply: &Frame, request: &Frame, wiring: &Wiring, now: Instant) -> Result<Credit, LinkError> {
        let other_unit = || format!("unit {} was asked, and unit {} answered", request.unit, reply.unit);
        if !wiring.has_ids() {
            let from = wiring.check_echo.then_some(reply.unit);
            let credit = self.open_requests.settle(from, &reply.pdu, Some((request.unit, &request.pdu)), now);
            if credit == Credit::Nobody && fits(&request.pdu, &reply.pdu) {
                self.wrong_echo = Some(other_unit());
            } else if credit == Credit::Nobody && wiring.transport == Transport::Tcp {
                return Err(garbage("it does not fit the request"));
            }
            return Ok(credit);
        }
        let wrong_echo = match request.transaction.wrapping_sub(reply.transaction) {
            0 if reply.unit == request.unit => {
                let fits = fits(&request.pdu, &reply.pdu);
                return if fits { Ok(Credit::Present) } else { Err(garbage("it does not fit the request")) };
            }
            0 => other_unit(),
            1..=LATE_TRANSACTIONS => return Ok(Credit::Nobody),
            _ => format!("its transaction id is {}, not the request's", reply.transaction),
        };
        let error = garbage(&format!("it belongs to another request: {wrong_echo}"));
        self.wrong_echo = Some(wrong_echo);
        Err(error)
    }
}

pub(super) fn closed() -> LinkError {
    LinkError::new(Failure::Closed, "the connection was closed")
}

pub(super) fn garbage(reason: &str) -> LinkError {
    LinkError::new(Failure::Garbage, format!("the reply is not Modbus: {reason}"))
}
