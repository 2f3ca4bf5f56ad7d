//! Answers a PDA client from the machine's newest snapshot, and passes its writes to the control gate.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use packgate_engine::{Action, Given, Outcome, Snapshot, Spec, Value, Verdict};
use packgate_mappings::Bad;
use packgate_protocols::ws::{Handler, Read, Reply, Request, Status};
use packgate_protocols::{SignalType, TagNumber};

use super::Settings;
use crate::runtime::{Machine, Plant, Requester, control};

/// WS has no status for "no value just now". This is the only one that invites asking again.
const NOT_NOW: Status = Status::Overloaded;

/// The machine is looked up for each request, since a reload may replace it.
pub(super) struct Presented {
    pub plant: Arc<Plant>,
    pub name: String,
}

impl Handler for Presented {
    async fn answer(&self, peer: SocketAddr, request: Request) -> Option<Reply> {
        self.answer_since(peer, request, Instant::now()).await
    }

    async fn answer_since(&self, peer: SocketAddr, request: Request, arrived: Instant) -> Option<Reply> {
        let machine = self.plant.machines().get(&self.name)?.clone();
        let (number, value) = match request {
            Request::Noop => return Some(Reply::Alive),
            Request::Read(asked) => {
                return Some(read(&machine.spec, &machine.snapshot(), asked).unwrap_or_else(Reply::Refused));
            }
            Request::WriteValue(number, bits) => (number, Given::Bits(bits)),
            Request::WriteText(number, text) => (number, Given::Text(text)),
        };
        let name = self.name.clone();
        let requester = Requester::by_address("ws", peer.ip(), arrived, move |config| {
            let settings = config.find_machine(&name).and_then(|spec| Settings::of(spec));
            settings.is_some_and(|settings| settings.write_from.allows(peer.ip()))
        });
        Some(match self.write(&machine, requester, number, value).await.outcome {
            Outcome::Done => Reply::Written,
            Outcome::NotAllowed | Outcome::NotSupported | Outcome::WrongState => {
                Reply::Refused(Status::AccessNotAllowed)
            }
            Outcome::OutOfRange => Reply::Refused(Status::ImplausibleArgument),
            Outcome::Refused => Reply::Refused(Status::WriteFailed),
            Outcome::MachineDown | Outcome::TimedOut | Outcome::Busy => Reply::Refused(NOT_NOW),
            // Every status says that it worked or that it did not, so the client loses its reply as we lost ours.
            Outcome::Unknown | Outcome::InProgress => return None,
        })
    }
}

impl Presented {
    async fn write(&self, machine: &Arc<Machine>, requester: Requester, number: TagNumber, value: Given) -> Verdict {
        let Some(tag) = machine.spec.index.number(number) else {
            let verdict = Verdict::new(Outcome::OutOfRange, "there is no such tag");
            return control::refuse(&self.plant, machine, requester, format!("write tag {number}"), verdict);
        };
        control::submit(&self.plant, machine, requester, Action::Write { tag, value }).finished().await
    }
}

fn read(spec: &Spec, snapshot: &Snapshot, asked: Read) -> Result<Reply, Status> {
    match asked {
        Read::Value(number) => bits(spec, snapshot, number).map(Reply::Value),
        Read::Text(number) => {
            let tag = readable(spec, number, true)?;
            let value = snapshot.tags[tag].value.as_ref().map_err(|bad| status(*bad))?;
            Ok(Reply::Text(value.to_string()))
        }
        Read::List(number) => {
            let list = spec.description.lists.iter().find(|list| list.number == number);
            let members = list.ok_or(Status::ImplausibleList)?.members.iter();
            // A list has no way to mark one value as bad.
            let values = members.map(|member| bits(spec, snapshot, *member)).collect::<Result<_, _>>();
            values.map(Reply::List).map_err(|status| if status == NOT_NOW { status } else { Status::ImplausibleList })
        }
    }
}

fn readable(spec: &Spec, number: TagNumber, text: bool) -> Result<usize, Status> {
    let tag = spec.index.number(number).filter(|tag| text == (spec.point(*tag).data_type == SignalType::String16));
    let tag = tag.ok_or(Status::ImplausibleArgument)?;
    if spec.point(tag).access.readable() { Ok(tag) } else { Err(Status::AccessNotAllowed) }
}

fn bits(spec: &Spec, snapshot: &Snapshot, number: TagNumber) -> Result<u32, Status> {
    match snapshot.tags[readable(spec, number, false)?].value.as_ref().map(Value::to_ws) {
        Ok(Some(value)) => value.bits().ok_or(Status::ImplausibleArgument),
        // A 64-bit value is never cut short, and may fit again later.
        Ok(None) => Err(NOT_NOW),
        // The PDA system gets what it would get from the machine itself, and may know better what it means.
        Err(Bad::Implausible(bits)) if spec.protocol.sends_data_points => Ok(*bits),
        Err(bad) => Err(status(*bad)),
    }
}

fn status(bad: Bad) -> Status {
    match bad {
        Bad::Absent | Bad::Refused => Status::ImplausibleArgument,
        Bad::Waiting | Bad::Stale | Bad::Down | Bad::Unmapped | Bad::Implausible(_) => NOT_NOW,
    }
}
