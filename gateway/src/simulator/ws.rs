//! The WS side of a simulated machine.

use std::net::SocketAddr;

use packgate_protocols::DataType;
use packgate_protocols::ws::{Handler, Read, Reply, Request, Status};

use super::line::Machine;
use super::plc::Plc;
use super::port::Port;
use super::scenario::Effect;

impl Handler for Port {
    async fn answer(&self, _: SocketAddr, request: Request) -> Option<Reply> {
        self.world.delay_reply(self.kind).await;
        Some(self.world.with(self.kind, |plc, machine| answer(plc, machine, request)).unwrap_or_else(Reply::Refused))
    }
}

pub(super) fn answer(plc: &mut Plc, machine: &mut Machine, request: Request) -> Result<Reply, Status> {
    let find = |number, text: bool| {
        let found = plc.find(number).filter(|(_, point)| (point.data_type == DataType::String16) == text);
        found.map(|(tag, _)| tag).ok_or(Status::ImplausibleArgument)
    };
    match request {
        Request::Noop => Ok(Reply::Alive),
        Request::Read(Read::Value(number)) => plc.read(find(number, false)?, machine).map(Reply::Value),
        Request::Read(Read::Text(number)) => find(number, true).map(|_| Reply::Text(plc.text.clone())),
        Request::Read(Read::List(_)) if plc.shows(Effect::NoLists) => Err(Status::UnknownCommand),
        Request::Read(Read::List(number)) => {
            let list = plc.description.lists.iter().find(|list| list.number == number);
            let members = list.ok_or(Status::ImplausibleList)?.members.iter();
            let values = members.map(|member| plc.read(find(*member, false)?, machine));
            values.collect::<Result<_, _>>().map(Reply::List).map_err(|_| Status::ImplausibleList)
        }
        Request::WriteValue(number, bits) => plc.write(find(number, false)?, bits, machine).map(|()| Reply::Written),
        Request::WriteText(number, text) => {
            find(number, true)?;
            plc.text = text;
            Ok(Reply::Written)
        }
    }
}
