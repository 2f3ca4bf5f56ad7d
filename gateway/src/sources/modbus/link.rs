//! One machine's use of a bus: which requests it makes, and what their replies mean.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use packgate_engine::{Finding, Poller, ReadTurn, Spec, Target, Unanswered, Value};
use packgate_mappings::Bad;
use packgate_mappings::registers::Span;
use tokio::sync::OwnedMutexGuard;
use tokio_modbus::ExceptionCode::{
    self, Acknowledge, IllegalDataAddress, IllegalDataValue, IllegalFunction, ServerDeviceBusy, ServerDeviceFailure,
};
use tokio_modbus::Request;

use super::bus::{Answer, Station, WRONG_ECHO, describe, refusal};
use super::line::Purpose;
use super::markers::Lookout;
use super::registers::{Register, Registers, Table, WriteFunction};
use super::{ModbusSource, read_limit};
use crate::runtime::{Connecting, Feed, Link, LinkError, WriteError};
use crate::sources::common::{
    Blocks, Ignored, SplitCause, fingerprint, report_busy, report_left_out, wait_until, withdraw_busy,
};

/// The kind of the finding for a register that is left out.
const LEFT_OUT: &str = "register_ignored";
/// Before the register of a bit is asked for again, on a machine that is busy.
const BUSY_PAUSE: Duration = Duration::from_millis(40);

/// What is remembered from one link to the next.
pub(super) struct Learnt {
    blocks: Blocks<Register>,
    poller: Poller,
    lookout: Lookout,
}

impl Learnt {
    fn new(spec: &Spec, source: &ModbusSource) -> Self {
        let limit = |table| read_limit(table, source.max_gap, source.max_read);
        let blocks = Blocks::plan(source.registers.bindings.polled(spec), spec, limit);
        let poller = blocks.new_poller(spec.timing);
        Self { blocks, poller, lookout: Lookout::default() }
    }
}

pub(super) struct ModbusLink {
    station: Station,
    spec: Arc<Spec>,
    registers: Arc<Registers>,
    learnt: OwnedMutexGuard<Learnt>,
    is_new: bool,
}

impl ModbusLink {
    pub(super) async fn open(context: &Connecting, source: &ModbusSource) -> Result<Self, LinkError> {
        let spec = context.machine.spec.clone();
        let station = Station::join(context, source.wiring).await?;
        let mut learnt = source.learnt.lend(|| Learnt::new(&spec, source)).await;
        learnt.poller.link_made(Instant::now());
        Ok(Self { station, spec, registers: source.registers.clone(), learnt, is_new: true })
    }

    async fn take_turn(&mut self, turn: ReadTurn, feed: &mut Feed) -> Result<(), LinkError> {
        let Learnt { blocks, poller, .. } = &*self.learnt;
        let ((table, span), limit) = match turn {
            ReadTurn::Reads { limit } => (blocks.request(poller.read_at(0)), limit),
            // Modbus has no sign of life that every device knows, but any answer to a read is one.
            ReadTurn::Witness(read) | ReadTurn::Heartbeat(read) => {
                let Register { table, span, .. } = blocks.first(read).location;
                ((table, span), None)
            }
        };
        let sent = Instant::now();
        let answer = match self.station.read(table, span, Purpose::Poll { limit }).await {
            Ok(answer) => answer,
            Err(error) => return self.recover(error, feed),
        };
        feed.replied(sent);
        self.station.reply_time().into_iter().for_each(|time| self.learnt.poller.reply_took(time));
        if !self.learnt.poller.has_replied() {
            feed.withdraw(WRONG_ECHO);
        }
        if let Some(unanswered) = self.learnt.poller.replied(Instant::now()) {
            self.single_out(unanswered, feed);
        }
        if let ReadTurn::Reads { .. } = turn {
            let read = self.learnt.poller.read_at(0);
            if self.learnt.poller.is_left_out(read) {
                feed.withdraw_for(LEFT_OUT, &self.name_of(read));
            }
            let was_busy = self.learnt.poller.stays_busy(read);
            match answer {
                Ok(words) => self.take_values(read, span, &words, feed),
                Err(code) => self.take_exception(read, span, code, feed),
            }
            if was_busy && !self.learnt.poller.stays_busy(read) {
                withdraw_busy(&self.learnt.poller, feed);
            }
        }
        Ok(())
    }

    fn name_of(&self, read: usize) -> String {
        self.spec.name_of(self.learnt.blocks.first(read).target)
    }

    fn take_values(&mut self, read: usize, span: Span, words: &[u16], feed: &mut Feed) {
        let Learnt { blocks, poller, lookout } = &mut *self.learnt;
        poller.answered(0, fingerprint(&words), Instant::now());
        for binding in blocks.values(read) {
            let Register { span: own, encoding, .. } = &binding.location;
            let words = &words[own.within(span.address)];
            feed.set(binding.target, self.registers.decode(binding.target, encoding, words, &self.spec));
            if words.len() <= 2 && !self.registers.has_markers(binding.target) {
                let finding = lookout.check(binding.target, encoding, encoding.order.bits(words), &self.spec);
                finding.into_iter().for_each(|finding| feed.report(finding));
            }
        }
        if let Some(ignored) = blocks.answered(read, poller) {
            feed.report(finding_for(&ignored, blocks.request(read).0));
        }
    }

    fn take_exception(&mut self, read: usize, span: Span, code: ExceptionCode, feed: &mut Feed) {
        let now = Instant::now();
        let Learnt { blocks, poller, .. } = &mut *self.learnt;
        if may_pass(code) && poller.busy(0, now) {
            return;
        }
        // One register may be to blame, or a gap, or the length.
        let may_be_a_part = matches!(code, IllegalDataAddress | IllegalDataValue | ServerDeviceFailure);
        if may_be_a_part && blocks.split(read, SplitCause::Refusal, poller, now) {
            return;
        }
        if may_pass(code) {
            poller.pass_over(0)
        } else {
            poller.answered(0, 0, now)
        }
        self.mark_refused(read, feed);
        if matches!(code, ServerDeviceBusy | Acknowledge) && self.learnt.poller.stays_busy(read) {
            report_busy(&self.name_of(read), feed);
        } else if matches!(code, IllegalDataAddress | IllegalFunction) {
            let evidence = format!("reading address {} gives {}", span.address, describe(code));
            feed.report(Finding::new("register_refused", Some(&self.name_of(read)), evidence, CHECK_ADDRESS));
        }
    }

    fn single_out(&mut self, Unanswered { read, failure }: Unanswered, feed: &mut Feed) {
        let now = Instant::now();
        let Learnt { blocks, poller, .. } = &mut *self.learnt;
        if !blocks.split(read, SplitCause::Silence, poller, now) {
            poller.leave_out(read, now);
            self.mark_refused(read, feed);
            report_left_out(LEFT_OUT, &self.name_of(read), failure, CHECK_ADDRESS, &self.learnt.poller, feed);
        }
    }

    fn mark_refused(&self, read: usize, feed: &mut Feed) {
        self.learnt.blocks.values(read).iter().for_each(|binding| feed.set(binding.target, Err(Bad::Refused)));
    }

    /// A read for the gate.
    async fn read_now(&mut self, table: Table, span: Span) -> Answer<Vec<u16>> {
        let answer = self.station.read(table, span, Purpose::Gate).await?;
        self.learnt.poller.heard();
        Ok(answer)
    }

    fn written(&self, target: Target) -> Result<(Register, WriteFunction), WriteError> {
        let register = self.registers.bindings.written(target).and_then(|register| Some((*register, register.write?)));
        register.ok_or_else(|| WriteError::NotSupported("it is not bound to anything that can be written".to_owned()))
    }

    async fn send(&mut self, register: Register, request: Request<'_>) -> Result<(), WriteError> {
        let result = self.station.write(request).await;
        if result.is_ok() {
            self.learnt.poller.heard();
        }
        if register.table == Table::Holding {
            self.station.note_write(register.span);
        }
        result
    }
}

const CHECK_ADDRESS: &str = "check its `table` and `address`, which counts from 0, in [machine.registers]";

/// Whether a device may give this exception now, and the values a moment later.
fn may_pass(code: ExceptionCode) -> bool {
    matches!(code, ServerDeviceBusy | Acknowledge | ServerDeviceFailure)
}

fn finding_for(ignored: &Ignored, table: Table) -> Finding {
    match *ignored {
        Ignored::Length { silent, answered } => {
            let what = if table.holds_bits() { "bits" } else { "registers" };
            let evidence = format!("the machine ignores a read of {silent} {what}, and answers one of {answered}");
            let registers = if table.holds_bits() { (answered / 16).max(1) } else { answered };
            Finding::new("long_read_ignored", None, evidence, format!("max_read = {registers}"))
        }
        Ignored::Gap(span) => {
            let last = span.end() - 1;
            let evidence =
                format!("the machine ignores a read of the unbound addresses from {} to {last}", span.address);
            Finding::new("gap_ignored", None, evidence, "max_gap = 0")
        }
    }
}

#[async_trait]
impl Link for ModbusLink {
    async fn ready(&mut self) -> Result<(), LinkError> {
        wait_until(Some(self.learnt.poller.due())).await;
        Ok(())
    }

    async fn reserve(&mut self) -> Result<(), LinkError> {
        self.station.reserve().await
    }

    fn release(&mut self) {
        self.station.release();
    }

    fn is_in_doubt(&self) -> bool {
        self.learnt.poller.is_in_doubt()
    }

    async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError> {
        if std::mem::take(&mut self.is_new) {
            self.learnt.poller.left_out().for_each(|read| self.mark_refused(read, feed));
        }
        loop {
            self.station.tell(feed, &mut self.learnt.poller);
            let turn = self.learnt.poller.next(Instant::now(), 1);
            if let Some(turn) = turn {
                self.take_turn(turn, feed).await?;
            }
            let now = Instant::now();
            let Learnt { blocks, poller, .. } = &mut *self.learnt;
            if feed.end_turn(poller, now) {
                blocks.merge_again(poller, now);
            }
            // The state is read within one turn on the bus, so that no silent neighbour comes between its parts.
            if turn.is_none() || !poller.is_reading_state() || poller.due() > now {
                return Ok(());
            }
            self.station.reserve().await?;
            if feed.must_yield() {
                return Ok(());
            }
        }
    }

    async fn read(&mut self, target: Target) -> Result<Result<Value, Bad>, LinkError> {
        let Some(&register) = self.registers.bindings.get(target) else { return Ok(Err(Bad::Absent)) };
        Ok(match self.read_now(register.table, register.span).await? {
            Ok(words) => self.registers.decode(target, &register.encoding, &words, &self.spec),
            // Some machines let their Command group be written only.
            Err(IllegalDataAddress | IllegalFunction) if matches!(target, Target::Pack(tag) if tag.is_command()) => {
                Err(Bad::Absent)
            }
            Err(_) => Err(Bad::Refused),
        })
    }

    fn recover(&mut self, error: LinkError, feed: &mut Feed) -> Result<(), LinkError> {
        self.station.tell(feed, &mut self.learnt.poller);
        if std::mem::take(&mut self.station.was_heard) {
            self.learnt.poller.heard();
        }
        feed.missed(&mut self.learnt.poller, error)
    }

    async fn write(&mut self, target: Target, value: &Value) -> Result<(), WriteError> {
        let (register, function) = self.written(target)?;
        let words = register.encoding.encode(value, register.span.count).map_err(WriteError::NotSupported)?;
        let request = match register.bit() {
            // Only the register that holds the bit is touched.
            Some((address, mask)) => {
                Request::MaskWriteRegister(address, !mask, words[usize::from(address - register.span.address)])
            }
            None => write_request(function, register.span.address, words),
        };
        self.send(register, request).await
    }

    async fn read_word(&mut self, target: Target) -> Result<Result<u16, String>, LinkError> {
        let Some((address, _)) = self.registers.bindings.written(target).and_then(Register::bit) else {
            return Ok(Err(NO_BIT.to_owned()));
        };
        wait_until(self.station.shown_at(address)).await;
        let mut retries = self.spec.timing.retries;
        loop {
            match self.read_now(Table::Holding, Span { address, count: 1 }).await? {
                Err(code) if may_pass(code) && retries > 0 => retries -= 1,
                answer => return Ok(answer.map(|words| words[0]).map_err(refusal)),
            }
            tokio::time::sleep(BUSY_PAUSE).await;
            self.station.reserve().await?;
        }
    }

    async fn write_word(&mut self, target: Target, word: u16) -> Result<(), WriteError> {
        let (register, function) = self.written(target)?;
        let (address, _) = register.bit().ok_or_else(|| WriteError::NotSupported(NO_BIT.to_owned()))?;
        self.send(register, write_request(function, address, vec![word])).await
    }
}

const NO_BIT: &str = "it is not a bit of a register";

/// The request that writes whole registers or a coil.
fn write_request(function: WriteFunction, address: u16, words: Vec<u16>) -> Request<'static> {
    let word = words[0];
    match function {
        WriteFunction::Coil => Request::WriteSingleCoil(address, word != 0),
        WriteFunction::Coils => Request::WriteMultipleCoils(address, vec![word != 0].into()),
        WriteFunction::Register => Request::WriteSingleRegister(address, word),
        WriteFunction::Registers => Request::WriteMultipleRegisters(address, words.into()),
        WriteFunction::Mask => Request::MaskWriteRegister(address, 0, word),
    }
}
