//! What one client's requests mean: reads of a snapshot, and writes through the control gate.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use packgate_engine::{Action, Given, Outcome, Verdict};
use packgate_mappings::registers::{COMMAND_BLOCK, RESULT, SignalImage, Slot, Span, Unreadable};
use packgate_protocols::SignalType;
use parking_lot::Mutex;
use tokio_modbus::{ExceptionCode, Request, Response};

use super::commands::{self, Client};
use super::units::{Unit, is_pinned, pinned_unit};
use super::{Server, Settings};
use crate::runtime::{Requester, Ticket, control};

/// A client that closes and connects again at once can get ahead of the news that it has closed.
const CLOSING: Duration = Duration::from_millis(20);
/// The answer to a Stop or Abort waits this long for the machine to take it, so that the result read next is telling.
const STOP_WAIT: Duration = Duration::from_millis(50);

pub(super) struct Session {
    server: Arc<Server>,
    peer: IpAddr,
    /// Of the request that is being answered.
    requester: Requester,
    /// What it has written to the command block of each unit id, and which unit that was then.
    written: HashMap<u8, (Weak<Unit>, Arc<Mutex<Client>>)>,
}

/// A write that has nothing wrong with its form.
enum Write {
    Commands([Option<u32>; 6]),
    Tags(Vec<Action>),
}

/// A write that is turned down before it becomes an action.
struct Refusal(ExceptionCode, Verdict);

impl Refusal {
    fn address(reason: impl Into<String>) -> Self {
        Self(ExceptionCode::IllegalDataAddress, Verdict::new(Outcome::NotAllowed, reason))
    }

    fn value(reason: impl Into<String>) -> Self {
        Verdict::new(Outcome::OutOfRange, reason).into()
    }
}

impl From<Verdict> for Refusal {
    fn from(verdict: Verdict) -> Self {
        Self(exception(verdict.outcome), verdict)
    }
}

fn exception(outcome: Outcome) -> ExceptionCode {
    match outcome {
        Outcome::NotAllowed | Outcome::NotSupported => ExceptionCode::IllegalFunction,
        Outcome::OutOfRange => ExceptionCode::IllegalDataValue,
        Outcome::Refused | Outcome::WrongState => ExceptionCode::ServerDeviceFailure,
        Outcome::TimedOut | Outcome::Busy => ExceptionCode::ServerDeviceBusy,
        Outcome::MachineDown => ExceptionCode::GatewayTargetDevice,
        // The one exception that does not say that nothing happened.
        Outcome::Unknown | Outcome::InProgress | Outcome::Done => ExceptionCode::Acknowledge,
    }
}

impl Session {
    pub(super) fn new(server: Arc<Server>, peer: IpAddr) -> Self {
        // A reload can take an address off the list at once, but adding one needs a restart.
        let was_listed = server.settings.write_from.allows(peer);
        let requester = Requester::by_address("modbus", peer, Instant::now(), move |config| {
            was_listed && config.sections.get::<Settings>().is_some_and(|settings| settings.write_from.allows(peer))
        });
        Self { server, peer, requester, written: HashMap::new() }
    }

    pub(super) async fn answer(
        &mut self,
        id: u8,
        request: Request<'_>,
        arrived: Instant,
    ) -> Result<Response, ExceptionCode> {
        self.requester.arrived = arrived;
        let unit = self.server.units.get(&self.server.plant, id).ok_or(ExceptionCode::GatewayPathUnavailable)?;
        let words = |registers: Vec<(u16, bool)>| registers.into_iter().map(|(word, _)| word).collect();
        Ok(match request {
            Request::ReadHoldingRegisters(address, count) => {
                Response::ReadHoldingRegisters(words(self.read(&unit, Span { address, count })?))
            }
            Request::ReadInputRegisters(address, count) => {
                Response::ReadInputRegisters(words(self.read(&unit, Span { address, count })?))
            }
            Request::ReadDiscreteInputs(address, count) => {
                let registers = self.read(&unit, Span { address, count })?;
                Response::ReadDiscreteInputs(registers.into_iter().map(|(_, valid)| valid).collect())
            }
            Request::WriteSingleRegister(address, word) => {
                self.write(id, &unit, address, &[word]).await?;
                Response::WriteSingleRegister(address, word)
            }
            Request::WriteMultipleRegisters(address, written) => {
                self.write(id, &unit, address, &written).await?;
                Response::WriteMultipleRegisters(address, written.len() as u16)
            }
            Request::ReadWriteMultipleRegisters(address, count, write_address, written) => {
                // The write comes first, but must not happen in a request that is bound to fail.
                unit.map.covering(Span { address, count }).ok_or(ExceptionCode::IllegalDataAddress)?;
                self.write(id, &unit, write_address, &written).await?;
                let registers = self.read(&unit, Span { address, count }).map_err(|_| exception(Outcome::Unknown))?;
                Response::ReadWriteMultipleRegisters(words(registers))
            }
            _ => return Err(ExceptionCode::IllegalFunction),
        })
    }

    fn read(&self, unit: &Unit, span: Span) -> Result<Vec<(u16, bool)>, ExceptionCode> {
        // In this order, a command that shows as done has its effect in the snapshot.
        let commands = unit.commands.lock().values();
        let snapshot = unit.machine.snapshot();
        let image = SignalImage {
            map: &unit.map,
            order: self.server.settings.byte_order,
            tags: &snapshot.tags,
            status: &snapshot.status,
            online: snapshot.online,
            age: snapshot.age(Instant::now()),
            commands,
        };
        image.read(span).map_err(|unreadable| match unreadable {
            Unreadable::Down => ExceptionCode::GatewayTargetDevice,
            Unreadable::Unmapped => ExceptionCode::IllegalDataAddress,
        })
    }

    async fn write(&mut self, id: u8, unit: &Arc<Unit>, address: u16, words: &[u16]) -> Result<(), ExceptionCode> {
        match self.interpret(unit, address, words) {
            Ok(Write::Commands(values)) => self.command(id, unit, values).await,
            Ok(Write::Tags(actions)) => {
                for (written, action) in actions.into_iter().enumerate() {
                    let mut ticket = control::submit(&self.server.plant, &unit.machine, self.requester.clone(), action);
                    match ticket.finished().await.outcome {
                        Outcome::Done => {}
                        // Any other exception would invite the client to write the earlier tags again.
                        _ if written > 0 => return Err(exception(Outcome::Unknown)),
                        outcome => return Err(exception(outcome)),
                    }
                }
                Ok(())
            }
            Err(Refusal(code, verdict)) => {
                let what = format!("write {words:?} to register {address}");
                let given =
                    control::refuse(&self.server.plant, &unit.machine, self.requester.clone(), what, verdict.clone());
                Err(if given == verdict { code } else { exception(given.outcome) })
            }
        }
    }

    fn interpret(&self, unit: &Unit, address: u16, words: &[u16]) -> Result<Write, Refusal> {
        let spec = &unit.machine.spec;
        // The gate has its own words for a client that is not permitted.
        if !self.requester.has_rights(&self.server.plant.config()) || pinned_unit(spec).is_none() {
            return Err(Verdict::new(Outcome::NotAllowed, "a machine without `modbus_unit` is read-only").into());
        }
        let span = Span { address, count: words.len() as u16 };
        let slots = unit.map.covering(span).ok_or_else(|| Refusal::address("the address is not mapped"))?;
        if slots[0].span.through(slots[slots.len() - 1].span) != span {
            let verdict = Verdict::new(Outcome::OutOfRange, "it is only a part of a value");
            return Err(Refusal(ExceptionCode::IllegalDataAddress, verdict));
        }
        let values = slots.iter().map(|slot| (*slot, &words[slot.span.within(address)]));
        if address >= COMMAND_BLOCK && span.end() <= RESULT.into() {
            let mut block = [None; 6];
            for (slot, words) in values {
                block[usize::from(slot.span.address - COMMAND_BLOCK) / 2] = Some(self.bits(words));
            }
            if block.iter().skip(1).step_by(2).any(|request| *request > Some(1)) {
                return Err(Refusal::value("a change request is 0 or 1; check `byte_order`"));
            }
            return Ok(Write::Commands(block));
        }
        let actions = values.map(|(slot, words)| self.tag_write(unit, slot, words)).collect::<Result<Vec<_>, _>>()?;
        // Of several values, none is sent unless the gate would take them all.
        if actions.len() > 1 {
            actions.iter().try_for_each(|action| unit.machine.check(action))?;
        }
        Ok(Write::Tags(actions))
    }

    fn bits(&self, words: &[u16]) -> u32 {
        self.server.settings.byte_order.join([words[0], words[1]])
    }

    fn tag_write(&self, unit: &Unit, slot: Slot, words: &[u16]) -> Result<Action, Refusal> {
        let spec = &unit.machine.spec;
        let tag = slot.tag().ok_or_else(|| Refusal::address("the register is read-only"))?;
        let point = spec.point(tag);
        let value = if !spec.control.writable.contains(&tag) {
            return Err(Refusal::address(format!("{} is not in `writable`", point.name)));
        } else if !is_pinned(spec, tag) {
            return Err(Refusal::address(format!("{} is not pinned with `register`", point.name)));
        } else if point.data_type == SignalType::String16 {
            let units = words.split(|unit| *unit == 0).next().unwrap_or_default();
            Given::Text(String::from_utf16(units).map_err(|_| Refusal::value("the text is not valid UTF-16"))?)
        } else if point.data_type.is_64_bit() {
            Given::Bits64(self.server.settings.byte_order.bits(words))
        } else {
            Given::Bits(self.bits(words))
        };
        Ok(Action::Write { tag, value })
    }

    async fn command(&mut self, id: u8, unit: &Arc<Unit>, values: [Option<u32>; 6]) -> Result<(), ExceptionCode> {
        if self.written.get(&id).is_none_or(|(then, _)| then.as_ptr() != Arc::as_ptr(unit)) {
            if unit.commands.lock().is_attended(self.peer) {
                tokio::time::sleep(CLOSING).await;
            }
            self.written.insert(id, (Arc::downgrade(unit), unit.commands.lock().admit(self.peer)));
        }
        let plant = &*self.server.plant;
        let machine = &unit.machine;
        let snapshot = &machine.snapshot();
        let write = commands::Write { plant, machine, snapshot, requester: &self.requester, values };
        let tickets = unit.commands.lock().write(self.peer, &self.written[&id].1, &write);
        if let Some(mut stop) = tickets.into_iter().find(Ticket::is_stop) {
            let _ = tokio::time::timeout(STOP_WAIT, stop.taken()).await;
        }
        if plant.config().is_read_only(&machine.spec) {
            Err(exception(Outcome::NotAllowed))
        } else if !snapshot.online {
            Err(exception(Outcome::MachineDown))
        } else {
            Ok(())
        }
    }
}
