//! One machine's use of a bus: which requests it makes, and what their replies mean.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use packgate_engine::{Finding, ReadTurn, Schedule, Spec, Target, Value};
use packgate_mappings::Bad;
use packgate_mappings::registers::Span;
use packgate_protocols::modbus::{MAX_READ_BITS, MAX_READ_REGISTERS};
use tokio_modbus::ExceptionCode::{IllegalDataAddress, IllegalDataValue, IllegalFunction, ServerDeviceFailure};
use tokio_modbus::{Request, Response};

use super::ModbusSource;
use super::bus::{Station, describe, refusal};
use super::registers::{Register, Table, WriteFunction};
use crate::runtime::{Feed, Link, LinkError, WriteError};
use crate::sources::common::{Bindings, Block, ReadLimit, plan_blocks};

pub(super) struct ModbusLink {
    station: Station,
    spec: Arc<Spec>,
    bindings: Arc<Bindings<Register>>,
    schedule: Schedule,
    state_blocks: Vec<Block<Register>>,
    tag_blocks: Vec<Block<Register>>,
}

impl ModbusLink {
    pub(super) fn new(station: Station, spec: Arc<Spec>, source: &ModbusSource) -> Self {
        let limit = |table: Table| match table.holds_bits() {
            true => ReadLimit { gap: source.max_gap.saturating_mul(16), length: MAX_READ_BITS },
            false => ReadLimit { gap: source.max_gap, length: MAX_READ_REGISTERS },
        };
        let (state, tags) = source.bindings.polled(&spec);
        let state_blocks = plan_blocks(&state, limit);
        let tag_blocks = plan_blocks(&tags, limit);
        // The schedule sees the state as one block: it is read within one turn on the bus.
        let schedule = Schedule::new(spec.timing, state_blocks.len().min(1), tag_blocks.len(), Instant::now());
        Self { station, spec, bindings: source.bindings.clone(), schedule, state_blocks, tag_blocks }
    }

    fn written(&self, target: Target) -> Result<(Register, WriteFunction), WriteError> {
        let register = self.bindings.written(target).and_then(|register| Some((*register, register.write?)));
        register.ok_or_else(|| WriteError::NotSupported("it is not bound to anything that can be written".to_owned()))
    }

    async fn send(&mut self, register: Register, request: Request<'_>, echo: Response) -> Result<(), WriteError> {
        let result = self.station.write(request, echo).await;
        if register.table == Table::Holding {
            self.station.note_write(register.span);
        }
        result
    }
}

/// Makes one request for a block. Returns whether all of the block has been read.
async fn read_part(station: &mut Station, block: &mut Block<Register>, feed: &mut Feed) -> Result<bool, LinkError> {
    let (table, span) = block.request();
    let sent = Instant::now();
    let answer = station.read(table, span).await?;
    feed.replied(sent);
    match answer {
        Ok(words) => {
            for binding in block.part() {
                let Register { span: own, encoding, .. } = binding.location;
                let value = encoding.decode(&words[own.within(span.address)], feed.spec().type_of(binding.target));
                feed.set(binding.target, value);
            }
        }
        // One register may be to blame, or a gap, or the length.
        Err(IllegalDataAddress | IllegalDataValue | ServerDeviceFailure) if block.split(sent) => return Ok(false),
        Err(code) => {
            block.part().iter().for_each(|binding| feed.set(binding.target, Err(Bad::Refused)));
            if matches!(code, IllegalDataAddress | IllegalFunction) {
                let evidence = format!("reading address {} gives {}", span.address, describe(code));
                let fix = "check its `table` and `address`, which counts from 0, in [machine.registers]";
                let name = feed.spec().name_of(block.part()[0].target);
                feed.report(Finding::new("register_refused", Some(&name), evidence, fix));
            }
        }
    }
    Ok(block.advance(sent))
}

#[async_trait]
impl Link for ModbusLink {
    async fn ready(&mut self) -> Result<(), LinkError> {
        let due = self.schedule.due();
        if due > Instant::now() {
            tokio::time::sleep_until(due.into()).await;
        }
        Ok(())
    }

    async fn reserve(&mut self) -> Result<(), LinkError> {
        self.station.reserve().await
    }

    fn release(&mut self) {
        self.station.release();
    }

    async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError> {
        let now = Instant::now();
        let Some(turn) = self.schedule.next(now, 1) else { return Ok(()) };
        match &turn {
            ReadTurn::State(_) => {
                let mut position = 0;
                while let Some(block) = self.state_blocks.get_mut(position) {
                    position += usize::from(read_part(&mut self.station, block, feed).await?);
                    if position < self.state_blocks.len() && feed.must_yield() {
                        return Ok(());
                    }
                }
            }
            ReadTurn::Tags(blocks) => {
                for block in &mut self.tag_blocks[blocks.clone()] {
                    if !read_part(&mut self.station, block, feed).await? {
                        return Ok(());
                    }
                }
            }
            // Modbus TCP has no sign of life that every device knows, but any answer to a read is one.
            ReadTurn::Heartbeat => {
                if let Some(block) = self.state_blocks.first().or(self.tag_blocks.first()) {
                    let first = block.part()[0].location;
                    let _ = self.station.read(first.table, first.span).await?;
                    feed.replied(now);
                }
            }
        }
        feed.end_turn(&mut self.schedule, &turn, Instant::now());
        Ok(())
    }

    async fn read(&mut self, target: Target) -> Result<Result<Value, Bad>, LinkError> {
        let Some(register) = self.bindings.get(target) else { return Ok(Err(Bad::Absent)) };
        Ok(match self.station.read(register.table, register.span).await? {
            Ok(words) => register.encoding.decode(&words, self.spec.type_of(target)),
            // Some machines let their Command group be written only.
            Err(IllegalDataAddress | IllegalFunction) if matches!(target, Target::Pack(tag) if tag.is_command()) => {
                Err(Bad::Absent)
            }
            Err(_) => Err(Bad::Refused),
        })
    }

    async fn write(&mut self, target: Target, value: &Value) -> Result<(), WriteError> {
        let (register, function) = self.written(target)?;
        let words = register.encoding.encode(value, register.span.count).map_err(WriteError::NotSupported)?;
        let (request, echo) = match register.bit() {
            // Only the register that holds the bit is touched.
            Some((address, mask)) => {
                let set = words[usize::from(address - register.span.address)];
                (Request::MaskWriteRegister(address, !mask, set), Response::MaskWriteRegister(address, !mask, set))
            }
            None => write_request(function, register.span.address, words),
        };
        self.send(register, request, echo).await
    }

    async fn read_word(&mut self, target: Target) -> Result<Result<u16, String>, LinkError> {
        let Some((address, _)) = self.bindings.written(target).and_then(Register::bit) else {
            return Ok(Err(NO_BIT.to_owned()));
        };
        if let Some(shown) = self.station.shown_at(address) {
            tokio::time::sleep_until(shown.into()).await;
        }
        let answer = self.station.read(Table::Holding, Span { address, count: 1 }).await?;
        Ok(answer.map(|words| words[0]).map_err(refusal))
    }

    async fn write_word(&mut self, target: Target, word: u16) -> Result<(), WriteError> {
        let (register, function) = self.written(target)?;
        let (address, _) = register.bit().ok_or_else(|| WriteError::NotSupported(NO_BIT.to_owned()))?;
        let (request, echo) = write_request(function, address, vec![word]);
        self.send(register, request, echo).await
    }
}

const NO_BIT: &str = "it is not a bit of a register";

/// The request that writes whole registers or a coil, and the reply that confirms it.
fn write_request(function: WriteFunction, address: u16, words: Vec<u16>) -> (Request<'static>, Response) {
    let word = words[0];
    let on = word != 0;
    match function {
        WriteFunction::Coil => (Request::WriteSingleCoil(address, on), Response::WriteSingleCoil(address, on)),
        WriteFunction::Coils => {
            (Request::WriteMultipleCoils(address, vec![on].into()), Response::WriteMultipleCoils(address, 1))
        }
        WriteFunction::Register => {
            (Request::WriteSingleRegister(address, word), Response::WriteSingleRegister(address, word))
        }
        WriteFunction::Registers => {
            let count = words.len() as u16;
            (Request::WriteMultipleRegisters(address, words.into()), Response::WriteMultipleRegisters(address, count))
        }
        WriteFunction::Mask => {
            (Request::MaskWriteRegister(address, 0, word), Response::MaskWriteRegister(address, 0, word))
        }
    }
}
