//! One machine's use of a bus: which requests it makes, and what their replies mean.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use packgate_mappings::Bad;
use packgate_mappings::registers::Span;
use packgate_protocols::packml::PackTag;
use packgate_protocols::{DataType, Value};
use tokio::time::timeout;
use tokio_modbus::ExceptionCode::{self, IllegalDataAddress, IllegalDataValue, IllegalFunction, ServerDeviceFailure};
use tokio_modbus::{Request, Response};

use super::ModbusSource;
use super::bindings::{Binding, Bindings, WriteFunction};
use super::blocks::{self, Block};
use super::bus::{self, Station, describe};
use crate::machine::{Failure, Feed, Finding, Spec};
use crate::sources::{Link, LinkError, Schedule, Target, Turn, WriteError};

/// A write that has waited this long for the other machines on its bus, beyond one timeout, is no longer expected.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub struct ModbusLink {
    station: Station,
    spec: Arc<Spec>,
    bindings: Arc<Bindings>,
    schedule: Schedule,
    state_blocks: Vec<Block>,
    tag_blocks: Vec<Block>,
}

impl ModbusLink {
    pub fn new(station: Station, spec: Arc<Spec>, source: &ModbusSource) -> Self {
        let reads: HashSet<_> = spec.reads.iter().collect();
        let read = source.bindings.all().iter().filter(|binding| reads.contains(&binding.target));
        let (state, tags): (Vec<Binding>, _) = read.partition(|binding| spec.state_reads.contains(&binding.target));
        let (state_blocks, tag_blocks) = (blocks::plan(&state, source.max_gap), blocks::plan(&tags, source.max_gap));
        // The schedule sees the state as one block: it is read within one turn on the bus.
        let schedule = Schedule::new(spec.timing, state_blocks.len().min(1), tag_blocks.len());
        Self { station, spec, bindings: source.bindings.clone(), schedule, state_blocks, tag_blocks }
    }
}

/// A silent neighbour holds the bus for a whole timeout. That makes this machine's cycle longer, which is told to
/// the feed before the machine would be taken for lost.
async fn wait_for_turn<'a>(station: &'a Station, feed: &mut Feed) -> Result<bus::Turn<'a>, LinkError> {
    let (mut turn, longest) = (std::pin::pin!(station.turn()), feed.spec().timing.timeout);
    if let Ok(turn) = timeout(longest / 4, &mut turn).await {
        return turn;
    }
    (feed.pace.state, feed.pace.tags) = (feed.pace.state.max(longest), feed.pace.tags.max(longest));
    feed.commit();
    turn.await
}

fn decode(spec: &Spec, binding: &Binding, words: &[u16]) -> Result<Value, Bad> {
    let data_type = match binding.target {
        Target::Point(tag) => spec.point(tag).data_type,
        Target::Pack(PackTag::CommandMachSpeed) => DataType::Real,
        Target::Pack(_) => DataType::Signed32,
    };
    binding.encoding.decode(words, data_type)
}

/// Makes one request for a block. Returns whether all of the block has been read.
async fn read_part(
    bus: &mut bus::Turn<'_>,
    block: &mut Block,
    spec: &Spec,
    feed: &mut Feed,
) -> Result<bool, LinkError> {
    let ((table, span), sent) = (block.request(), Instant::now());
    let answer = bus.read(table, span).await?;
    feed.replied(sent);
    match answer {
        Ok(words) => {
            for binding in block.part() {
                feed.set(binding.target, decode(spec, binding, &words[binding.span.within(span.address)]));
            }
        }
        // One register may be to blame, or a gap, or the length.
        Err(IllegalDataAddress | IllegalDataValue | ServerDeviceFailure) if block.split() => return Ok(false),
        Err(code) => {
            block.part().iter().for_each(|binding| feed.set(binding.target, Err(Bad::Refused)));
            if matches!(code, IllegalDataAddress | IllegalFunction) {
                let evidence = format!("reading address {} gives {}", span.address, describe(code));
                let fix = "check its `table` and `address`, which counts from 0, in [machine.registers]";
                let name = spec.name_of(block.part()[0].target);
                feed.report(Finding::new("register_refused", Some(&name), evidence, fix));
            }
        }
    }
    Ok(block.advance())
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

    async fn poll(&mut self, feed: &mut Feed) -> Result<(), LinkError> {
        let mut bus = wait_for_turn(&self.station, feed).await?;
        let now = Instant::now();
        let Some(turn) = self.schedule.next(now, 1) else { return Ok(()) };
        match &turn {
            Turn::State(_) => {
                for block in &mut self.state_blocks {
                    while !read_part(&mut bus, block, &self.spec, feed).await? {}
                }
            }
            Turn::Tags(blocks) => {
                for block in &mut self.tag_blocks[blocks.clone()] {
                    if !read_part(&mut bus, block, &self.spec, feed).await? {
                        return Ok(());
                    }
                }
            }
            // Modbus TCP has no sign of life that every device knows, but any answer to a read is one.
            Turn::Heartbeat => {
                if let Some(block) = self.state_blocks.first().or(self.tag_blocks.first()) {
                    let first = block.part()[0];
                    let _ = bus.read(first.table, first.span).await?;
                    feed.replied(now);
                }
            }
        }
        drop(bus);
        self.schedule.done(&turn, Instant::now(), feed);
        Ok(())
    }

    async fn read(&mut self, target: Target) -> Result<Result<Value, Bad>, LinkError> {
        let Some(binding) = self.bindings.get(target) else { return Ok(Err(Bad::Absent)) };
        Ok(match self.station.turn().await?.read(binding.table, binding.span).await? {
            Ok(words) => decode(&self.spec, binding, &words),
            // Some machines let their Command group be written only.
            Err(IllegalDataAddress | IllegalFunction) if matches!(target, Target::Pack(tag) if tag.is_command()) => {
                Err(Bad::Absent)
            }
            Err(_) => Err(Bad::Refused),
        })
    }

    async fn write(&mut self, target: Target, value: &Value) -> Result<(), WriteError> {
        let Some(binding @ &Binding { write: Some(function), .. }) = self.bindings.written(target) else {
            return Err(WriteError::NotSupported("it is not bound to anything that can be written".to_owned()));
        };
        let turn = timeout(self.spec.timing.timeout + LONGEST_WAIT, self.station.turn()).await;
        let busy = |_| LinkError::new(Failure::Timeout, "other units keep the shared connection busy");
        let mut bus = turn.map_err(busy).flatten().map_err(WriteError::NotSent)?;
        let (request, echo) = write_request(&mut bus, binding, function, value).await?;
        let answer = bus.call(request, |response| (response == echo).then_some(())).await;
        answer.map_err(WriteError::Unknown)?.map_err(|code| match code {
            ExceptionCode::GatewayPathUnavailable => WriteError::NotSent(bus.unreachable(code)),
            ExceptionCode::GatewayTargetDevice | ExceptionCode::Acknowledge => {
                WriteError::Unknown(bus.unreachable(code))
            }
            IllegalFunction => {
                let reason = format!("the machine does not take function {}; see `write_function`", function as u8);
                WriteError::Refused(reason, None)
            }
            code => refused(code),
        })
    }
}

fn refused(code: ExceptionCode) -> WriteError {
    WriteError::Refused(format!("the machine answered {}", describe(code)), None)
}

/// The request that writes a value, and the reply that confirms it.
async fn write_request(
    bus: &mut bus::Turn<'_>,
    binding: &Binding,
    function: WriteFunction,
    value: &Value,
) -> Result<(Request<'static>, Response), WriteError> {
    let encode = |value| binding.encoding.encode(value, binding.span.count).map_err(WriteError::NotSupported);
    let (mut address, mut words, mut keep) = (binding.span.address, encode(value)?, 0);
    if binding.encoding.bit.is_some() {
        // Only the register that holds the bit is touched.
        let mask = encode(&Value::Unsigned(1))?;
        let index = usize::from(mask[0] == 0);
        (address, words, keep) = (address + index as u16, vec![words[index]], !mask[index]);
        if function != WriteFunction::Mask {
            let read = bus.read(binding.table, Span { address, count: 1 }).await;
            words[0] |= read.map_err(WriteError::NotSent)?.map_err(refused)?[0] & keep;
        }
    }
    let (word, on, count) = (words[0], words[0] != 0, words.len() as u16);
    Ok(match function {
        WriteFunction::Coil => (Request::WriteSingleCoil(address, on), Response::WriteSingleCoil(address, on)),
        WriteFunction::Coils => {
            (Request::WriteMultipleCoils(address, vec![on].into()), Response::WriteMultipleCoils(address, 1))
        }
        WriteFunction::Register => {
            (Request::WriteSingleRegister(address, word), Response::WriteSingleRegister(address, word))
        }
        WriteFunction::Registers => {
            (Request::WriteMultipleRegisters(address, words.into()), Response::WriteMultipleRegisters(address, count))
        }
        WriteFunction::Mask => {
            (Request::MaskWriteRegister(address, keep, word), Response::MaskWriteRegister(address, keep, word))
        }
    })
}
