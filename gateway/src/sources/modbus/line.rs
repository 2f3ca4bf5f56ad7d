//! One exchange after the other on a port, and which of the frames that come is the reply.

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use packgate_engine::{Failure, Pacing, Timing};
use tokio::time::timeout_at;

use super::echo::Echo;
use super::frames::{Frame, fits, is_read, length_of_reply_to, promises_more, reply_length};
use super::port::{Port, Transport};
use super::replies::{Asking, Ending, Heard, Replies, UnitIds};
use crate::runtime::LinkError;
use crate::sources::common::{HANG_UP_TIME, LateReplies, connect_again, wait_until};

/// A reply to one of so many requests before the present one is late or a copy. Any other id is wrong.
const LATE_TRANSACTIONS: u16 = 16;
/// Well away from the 0 and 1 with which some devices answer everything.
const FIRST_TRANSACTION: u16 = 0x100;
/// With `check_echo = false`, transaction ids are used all the same once so many replies in a row had the right one.
const RIGHT_TRANSACTIONS: u8 = 2;
/// So many bytes may come from a driver that switches on and off, and are no garbled reply.
const STRAY_BYTES: usize = 2;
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
    fn unit_ids(&self) -> UnitIds {
        match self.transport {
            _ if self.check_echo => UnitIds::Right,
            Transport::Tcp => UnitIds::Any,
            _ => UnitIds::Distinct,
        }
    }
}

/// What a request is for.
#[derive(Debug, Clone, Copy)]
pub(super) enum Purpose {
    /// `limit` is a shorter wait than `timeout`.
    Poll {
        limit: Option<Duration>,
    },
    Gate,
}

/// What outlasts the connections to an address: a converter may deliver a late reply on the next one.
#[derive(Default)]
pub(super) struct Line {
    port: Option<(Port, Transport)>,
    input: BytesMut,
    pub pacing: Pacing,
    transactions: u16,
    /// Replies in a row that had their request's transaction id.
    right_transactions: u8,
    replies: Replies,
    echo: Echo,
    late_replies: LateReplies,
    /// The last request and when it left, if it is a read.
    last_read: Option<(Frame, Instant)>,
    /// The unit that was asked has sent a reply, if perhaps not one to believe. Since this was last taken.
    pub was_heard: bool,
    /// When bytes last came.
    last_heard: Option<Instant>,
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
        wait_until(self.pacing.ready_at(wiring.unit, timing)).await;
        if let Some((port, _)) = self.port.as_mut().filter(|_| self.pacing.room() == 0) {
            let _ = tokio::time::timeout(HANG_UP_TIME, port.read(&mut self.input)).await;
            self.port = None;
        }
        if let Transport::Serial(serial) = wiring.transport {
            wait_until(self.last_heard.map(|heard| heard + serial.frame_gap())).await;
        }
        if self.port.is_some()
            && let Err(error) = self.drain(wiring, timing)
        {
            self.give_up(&error, wiring, timing);
        }
        if self.port.is_none() {
            let open = || Port::open(address, wiring.transport, timing.timeout);
            let port = if is_patient { connect_again(timing, open).await? } else { open().await? };
            self.port = Some((port, wiring.transport));
            self.input.clear();
            if matches!(wiring.transport, Transport::Serial(_)) {
                // It may be another adapter.
                self.echo.doubt();
            }
            self.pacing.connected(timing, Instant::now());
            wait_until(self.pacing.ready_at(wiring.unit, timing)).await;
        }
        Ok(())
    }

    /// Takes what has come since the last exchange. None of it is the reply to the next.
    fn drain(&mut self, wiring: &Wiring, timing: &Timing) -> Result<(), LinkError> {
        self.replies.abandon(Instant::now());
        for _ in 0..MOST_PIECES {
            while let Some(frame) = self.take_frame(wiring, &mut 0)? {
                if !self.has_ids(wiring) {
                    self.hear(&frame, timing);
                }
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
            _ => Ok(self.echo.take_frame(&mut self.input, |start| self.replies.reply_length(start), noise)),
        }
    }

    /// Ends a connection that has failed. Returns whether the device may simply have hung up after its last reply.
    pub(super) fn give_up(&mut self, error: &LinkError, wiring: &Wiring, timing: &Timing) -> bool {
        let is_serial = matches!(wiring.transport, Transport::Serial(_));
        self.replies.abandon(Instant::now());
        if error.failure == Failure::Timeout {
            self.pacing.missed();
        }
        if is_serial && error.failure != Failure::Closed {
            return false;
        }
        let port = self.port.take();
        self.replaced += 1;
        if error.failure == Failure::Timeout {
            self.pacing.timed_out(wiring.unit, timing);
            if let (Some((Port::Tcp(stream), transport)), Some((request, sent))) = (port, self.last_read.take()) {
                let is_reply = move |input: &mut BytesMut| holds_reply(input, &request.pdu, transport);
                self.late_replies.listen(stream, (wiring.unit, sent), timing, is_reply);
            }
        }
        error.failure == Failure::Closed && !is_serial && self.pacing.closed()
    }

    pub(super) fn discard_on_close(&self, discard: bool) -> Result<(), LinkError> {
        let (port, _) = self.port.as_ref().ok_or_else(closed)?;
        port.discard_on_close(discard).map_err(|error| LinkError::new(Failure::Closed, error))
    }

    /// How long the reply to the last read took.
    pub(super) fn reply_time(&self) -> Option<Duration> {
        self.last_heard?.checked_duration_since(self.last_read.as_ref()?.1)
    }

    /// Hands the replies that were heard late to `pacing`.
    pub(super) fn note_late_replies(&mut self) {
        self.late_replies.tell(&mut self.pacing);
        self.replies.late.drain(..).for_each(|(unit, took)| self.pacing.came_late(unit, took));
    }

    /// Whether a transaction id tells which request a reply belongs to.
    fn has_ids(&self, wiring: &Wiring) -> bool {
        wiring.transport == Transport::Tcp && (wiring.check_echo || self.right_transactions >= RIGHT_TRANSACTIONS)
    }

    /// Sends a request once, and waits for its reply. `None` if a read got one that may be another request's. After an
    /// error, call [`Self::give_up`].
    pub(super) async fn exchange(
        &mut self,
        pdu: Bytes,
        purpose: Purpose,
        wiring: &Wiring,
        timing: &Timing,
    ) -> Result<Option<Bytes>, LinkError> {
        self.transactions = self.transactions.wrapping_add(1);
        let request = Frame { transaction: self.transactions.wrapping_add(FIRST_TRANSACTION), unit: wiring.unit, pdu };
        let bytes = if wiring.transport == Transport::Tcp { request.to_tcp() } else { request.to_rtu() };
        let limit = if let Purpose::Poll { limit: Some(limit) } = purpose { limit } else { timing.timeout };
        let sent = Instant::now();
        let mut deadline = sent + limit;
        if let Transport::Serial(serial) = wiring.transport {
            deadline += serial.time_for(bytes.len() + reply_length(&request.pdu) + 3);
        }
        let has_ids = self.has_ids(wiring);
        if !has_ids {
            let is_poll = matches!(purpose, Purpose::Poll { .. });
            let (unit, pdu, unit_ids) = (wiring.unit, request.pdu.clone(), wiring.unit_ids());
            self.replies.sent(Asking { unit, pdu, unit_ids, timeout: timing.timeout, is_poll }, deadline, sent);
            self.echo.sent(&request);
        }
        self.pacing.sent(wiring.unit, sent);
        self.last_read = is_read(&request.pdu).then(|| (request.clone(), sent));
        self.wrong_echo = None;
        let (port, _) = self.port.as_mut().ok_or_else(closed)?;
        timeout_at(deadline.into(), port.write(&bytes)).await.map_err(|_| closed())?.map_err(|_| closed())?;

        let mut noise = 0;
        loop {
            let deadline = self.replies.deadline().unwrap_or(deadline);
            match self.read_more(deadline).await {
                Ok(true) => {}
                Ok(false) => break,
                // It has hung up after its reply, which the next request will find.
                Err(_) if self.replies.is_hearing_out() => break wait_until(Some(deadline)).await,
                Err(error) => return Err(error),
            }
            while let Some(frame) = self.take_frame(wiring, &mut noise)? {
                let is_reply = match has_ids {
                    true => self.check_ids(&frame, &request, wiring, timing)?,
                    false => self.judge(&frame, &request, wiring, timing)?,
                };
                if is_reply {
                    return Ok(Some(frame.pdu));
                }
            }
        }
        match (self.replies.end(Instant::now()), &self.wrong_echo) {
            (Ending::Reply(reply), _) => Ok(Some(reply)),
            (Ending::AskAgain, _) => Ok(None),
            (Ending::Missed, Some(wrong_echo)) => Err(garbage(&format!("it belongs to another request: {wrong_echo}"))),
            _ if noise > STRAY_BYTES => Err(garbage("what came is no RTU frame with the right checksum and length")),
            _ => {
                let limit = humantime::format_duration(limit);
                Err(LinkError::new(Failure::Timeout, format!("no reply from unit {} within {limit}", wiring.unit)))
            }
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

    fn hear(&mut self, frame: &Frame, timing: &Timing) -> Heard {
        let now = Instant::now();
        let heard = self.replies.hear(frame, now);
        if let Heard::Reply(unit) | Heard::From(unit) = heard {
            self.pacing.replied(unit, 1, timing, now);
        }
        heard
    }

    /// Whether a frame is the reply, where its transaction id does not tell.
    fn judge(&mut self, reply: &Frame, request: &Frame, wiring: &Wiring, timing: &Timing) -> Result<bool, LinkError> {
        let is_right = wiring.transport == Transport::Tcp && reply.transaction == request.transaction;
        self.right_transactions = if is_right { self.right_transactions.min(RIGHT_TRANSACTIONS) + 1 } else { 0 };
        match self.hear(reply, timing) {
            Heard::Reply(_) => return Ok(true),
            Heard::From(unit) => self.was_heard |= unit == request.unit,
            Heard::Stranger if fits(&request.pdu, &reply.pdu) => self.wrong_echo = Some(other_unit(reply, request)),
            Heard::Stranger if wiring.transport == Transport::Tcp => {
                return Err(garbage("it does not fit the request"));
            }
            Heard::Stranger => {}
        }
        Ok(false)
    }

    /// Whether a frame is the reply, by its ids.
    fn check_ids(
        &mut self,
        reply: &Frame,
        request: &Frame,
        wiring: &Wiring,
        timing: &Timing,
    ) -> Result<bool, LinkError> {
        let wrong_echo = match request.transaction.wrapping_sub(reply.transaction) {
            0 if reply.unit != request.unit && wiring.check_echo => other_unit(reply, request),
            0 if !fits(&request.pdu, &reply.pdu) => return Err(garbage("it does not fit the request")),
            0 => {
                self.right_transactions = (self.right_transactions + 1).min(2 * RIGHT_TRANSACTIONS);
                self.pacing.replied(wiring.unit, 1, timing, Instant::now());
                return Ok(true);
            }
            1..=LATE_TRANSACTIONS => return Ok(false),
            _ => format!("its transaction id is {}, not the request's", reply.transaction),
        };
        self.right_transactions = self.right_transactions.saturating_sub(1);
        let error = garbage(&format!("it belongs to another request: {wrong_echo}"));
        self.wrong_echo = Some(wrong_echo);
        Err(error)
    }
}

fn other_unit(reply: &Frame, request: &Frame) -> String {
    format!("unit {} was asked, and unit {} answered", request.unit, reply.unit)
}

/// Whether `input` holds a frame that can answer `request`.
fn holds_reply(input: &mut BytesMut, request: &[u8], transport: Transport) -> bool {
    let frame = match transport {
        Transport::Tcp => Frame::take_tcp(input).ok().flatten(),
        _ => Frame::take_rtu(input, |_| false, |start| length_of_reply_to(request, start), &mut 0),
    };
    // A converter that gives up on its unit has no reply that a longer wait would bring.
    frame.is_some_and(|frame| fits(request, &frame.pdu) && !promises_more(&frame.pdu))
}

pub(super) fn closed() -> LinkError {
    LinkError::new(Failure::Closed, "the connection was closed")
}

pub(super) fn garbage(reason: &str) -> LinkError {
    LinkError::new(Failure::Garbage, format!("the reply is not Modbus: {reason}"))
}
