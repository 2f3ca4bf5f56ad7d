//! The command block: a command fires once, when a client writes 1 to its change request after having written 0.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use packgate_engine::{Action, Outcome, Snapshot, Verdict};
use packgate_mappings::registers::{COMMAND_BLOCK, Field};
use packgate_protocols::packml::Command;
use parking_lot::Mutex;

use crate::runtime::{Machine, Plant, Requester, Ticket, control};

/// The most addresses whose last writer is remembered. Forgetting one fires nothing.
const MAX_ADDRESSES: usize = 256;

/// A value and its change request, by their place in the block.
#[derive(Clone, Copy)]
enum Pair {
    Command,
    UnitMode,
    Speed,
}

impl Pair {
    /// Asked for in one request, the mode and the speed are set before the machine starts.
    const IN_ORDER: [Self; 3] = [Self::UnitMode, Self::Speed, Self::Command];

    fn name(self) -> &'static str {
        Field::at(COMMAND_BLOCK + 4 * self as u16).name
    }

    fn action(self, value: Option<u32>) -> Result<Action, Verdict> {
        let out_of_range = |reason| Verdict::new(Outcome::OutOfRange, reason);
        let bits = value.ok_or_else(|| out_of_range("this client has not written the value"))?;
        Ok(match self {
            Self::Command => Action::Command(
                Command::from_code(bits.cast_signed()).ok_or_else(|| out_of_range("PackML has no such command"))?,
            ),
            Self::UnitMode => Action::UnitMode(bits.cast_signed().into()),
            Self::Speed => Action::Speed(match f32::from_bits(bits) {
                // It would stop the machine, and is nearly always an integer or has its words swapped.
                speed if speed.is_subnormal() => return Err(out_of_range("the speed is no plausible float")),
                speed => speed.into(),
            }),
        })
    }

    /// For the log.
    fn describe(self, value: Option<u32>) -> String {
        match (self, value) {
            (_, None) => self.name().to_owned(),
            (Self::Speed, Some(bits)) => format!("{} {:?}", self.name(), f32::from_bits(bits)),
            (_, Some(bits)) => format!("{} {}", self.name(), bits.cast_signed()),
        }
    }
}

/// What a client last wrote to a change request.
#[derive(Clone, Copy, Default, PartialEq)]
enum Level {
    #[default]
    Unwritten,
    /// 0, when the machine had been up or down since this time.
    Low(SystemTime),
    High,
}

/// What one client has written. Its 0 arms, and its values go with, only its own requests.
#[derive(Default)]
pub(super) struct Client {
    values: [Option<u32>; 3],
    requests: [Level; 3],
}

/// How a command stands.
enum Progress {
    Submitted(Ticket),
    Refused(Outcome),
}

/// What all clients of a machine see.
#[derive(Default)]
pub(super) struct Block {
    written: [u32; 6],
    /// The commands of the last request that fired any.
    last: Vec<Progress>,
    count: u32,
    /// The connection that wrote last from each address, which has closed if nobody else holds it.
    latest: HashMap<IpAddr, Arc<Mutex<Client>>>,
}

/// A write of whole values to the block.
pub(super) struct Write<'a> {
    pub plant: &'a Plant,
    pub machine: &'a Arc<Machine>,
    pub snapshot: &'a Snapshot,
    pub requester: &'a Requester,
    /// Each of the six values that it sets.
    pub values: [Option<u32>; 6],
}

impl Block {
    pub(super) fn values(&self) -> [u32; 8] {
        let outcome = |progress: &Progress| match progress {
            Progress::Submitted(ticket) => ticket.now().outcome,
            Progress::Refused(outcome) => *outcome,
        };
        // Of several commands, a failure shows before one in progress, and that before one that is done.
        let rank = |outcome: &Outcome| (*outcome == Outcome::Done, *outcome == Outcome::InProgress);
        let result = self.last.iter().map(outcome).min_by_key(rank).map_or(0, |outcome| outcome as u32);
        let [a, b, c, d, e, f] = self.written;
        [a, b, c, d, e, f, result, self.count]
    }

    /// Whether the last writer from this address is still connected.
    pub(super) fn is_attended(&self, peer: IpAddr) -> bool {
        self.latest.get(&peer).is_some_and(|client| Arc::strong_count(client) > 1)
    }

    /// Some clients connect anew for each request, so a connection carries on from the last writer at its address,
    /// if that has closed.
    pub(super) fn admit(&self, peer: IpAddr) -> Arc<Mutex<Client>> {
        self.latest.get(&peer).filter(|_| !self.is_attended(peer)).cloned().unwrap_or_default()
    }

    /// Returns the attempts that it has begun.
    pub(super) fn write(&mut self, peer: IpAddr, client: &Arc<Mutex<Client>>, write: &Write) -> Vec<Ticket> {
        if self.latest.len() > MAX_ADDRESSES {
            self.latest.clear();
        }
        self.latest.insert(peer, client.clone());
        let mut client = client.lock();
        self.written.iter_mut().zip(write.values).for_each(|(shown, value)| *shown = value.unwrap_or(*shown));
        let fired: Vec<_> = Pair::IN_ORDER.into_iter().filter_map(|pair| client.follow(pair, write)).collect();
        let ticket = |progress: &Progress| if let Progress::Submitted(it) = progress { Some(it.clone()) } else { None };
        let tickets = fired.iter().filter_map(ticket).collect();
        if !fired.is_empty() {
            self.count = self.count.wrapping_add(fired.len() as u32);
            self.last = fired;
        }
        tickets
    }
}

impl Client {
    fn follow(&mut self, pair: Pair, write: &Write) -> Option<Progress> {
        let Write { plant, machine, snapshot, requester, values } = write;
        let index = pair as usize;
        let value = values[2 * index].or(self.values[index]);
        self.values[index] = value;
        let level = if values[2 * index + 1]? == 0 { Level::Low(snapshot.since) } else { Level::High };
        let before = std::mem::replace(&mut self.requests[index], level);
        if level != Level::High || before == Level::High {
            return None;
        }
        let refuse =
            |verdict| control::refuse(plant, machine, (*requester).clone(), pair.describe(value), verdict).outcome;
        let action = match before {
            Level::Low(_) if !snapshot.online => Err(Verdict::machine_down()),
            Level::Low(since) if since == snapshot.since => pair.action(value),
            _ => {
                let reason = "this client has not written 0 to the change request since the machine came up";
                refuse(Verdict::new(Outcome::NotAllowed, reason));
                return None;
            }
        };
        Some(match action {
            Ok(action) => Progress::Submitted(control::submit(plant, machine, (*requester).clone(), action)),
            Err(verdict) => Progress::Refused(refuse(verdict)),
        })
    }
}
