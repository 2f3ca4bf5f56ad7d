//! Takes each request to the service that answers it. Only discovery and the session services do without a session.

mod actions;
mod browse;
mod continuations;
mod event_history;
mod history;
mod items;
mod methods;
mod raw_history;
mod read;
mod subscribe;
mod workload;

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use opcua::core::{RequestMessage, ResponseMessage};
use opcua::types::{CancelResponse, ResponseHeader, StatusCode, TimestampsToReturn};
use packgate_engine::Caller;

pub(super) use self::continuations::Continuations;
use self::workload::Workload;
pub(super) use self::workload::{Turn, Turns};
use super::access::{self, Login, Session};
use super::budget::Charge;
use super::limits;
use super::server::Server;
use super::transport::decoding::{self, Request, Undecoded};
use super::transport::{Peer, Responder};
use crate::runtime::Requester;

/// A request as it has come off a secure channel.
pub(super) struct Incoming {
    pub server: Arc<Server>,
    pub peer: Arc<Peer>,
    pub request_id: u32,
    pub body: Bytes,
    /// For a request of several chunks, until it is answered.
    pub charge: Option<Charge>,
    pub arrived: Instant,
}

/// A request of an activated session, on its own channel.
struct Asker {
    server: Arc<Server>,
    peer: Arc<Peer>,
    session: Arc<Session>,
    login: Login,
    arrived: Instant,
    handle: u32,
    work: Workload,
}

type Answer = Result<ResponseMessage, StatusCode>;

impl Asker {
    fn header(&self) -> ResponseHeader {
        ResponseHeader::new_good(self.handle)
    }

    fn is_operator(&self) -> bool {
        self.login.is_operator(&self.server.plant.config())
    }

    fn requester(&self) -> Requester {
        let user = self.login.user().map(str::to_owned);
        let caller = Caller { via: "opcua", user, origin: self.peer.address.ip().to_string() };
        let login = self.login.clone();
        Requester::by_login(caller, self.arrived, move |config| login.is_operator(config))
    }
}

/// The operations of a request, if there are some and not more than `limit`.
fn operations<T>(list: Option<Vec<T>>, limit: usize) -> Result<Vec<T>, StatusCode> {
    match list.unwrap_or_default() {
        list if list.is_empty() => Err(StatusCode::BadNothingToDo),
        list if list.len() > limit => Err(StatusCode::BadTooManyOperations),
        list => Ok(list),
    }
}

fn valid_timestamps(wanted: TimestampsToReturn) -> Result<TimestampsToReturn, StatusCode> {
    if wanted == TimestampsToReturn::Invalid { Err(StatusCode::BadTimestampsToReturnInvalid) } else { Ok(wanted) }
}

fn status_of<T>(result: &Result<T, StatusCode>) -> StatusCode {
    result.as_ref().err().copied().unwrap_or(StatusCode::Good)
}

/// Up to its first wait, this runs in the order in which the requests of a connection arrive.
pub(super) async fn answer(Incoming { server, peer, request_id, body, charge: _charge, arrived }: Incoming) {
    let mut work = Workload::new(&server, &peer);
    if body.len() > limits::FRAME {
        work.take_turn().await;
    }
    let decoded = decoding::decode(&body);
    drop(body);
    let responder = |handle| Responder { outbox: peer.outbox.clone(), request_id, handle, limit: peer.message_limit };
    let request = match decoded {
        Ok(request) => request,
        Err(Undecoded { handle, status }) => return responder(handle).fail(status),
    };
    let mut responder = responder(request.header().request_handle);
    let answer = match request {
        Request::Other(RequestMessage::GetEndpoints(it)) => Ok(access::get_endpoints(&server, &peer, &it).into()),
        Request::Other(RequestMessage::FindServers(it)) => Ok(access::find_servers(&server, &peer, &it).into()),
        Request::Other(
            RequestMessage::FindServersOnNetwork(_)
            | RequestMessage::RegisterServer(_)
            | RequestMessage::RegisterServer2(_),
        ) => Err(StatusCode::BadServiceUnsupported),
        // These wait for a password or a key, which must not keep the large requests of others waiting.
        Request::Other(RequestMessage::CreateSession(_) | RequestMessage::ActivateSession(_)) if work.has_turn() => {
            Err(StatusCode::BadRequestTooLarge)
        }
        Request::Other(RequestMessage::CreateSession(it)) => {
            access::create_session(&server, &peer, it).await.map(Into::into)
        }
        Request::Other(RequestMessage::ActivateSession(it)) => {
            access::activate_session(&server, &peer, &it).await.map(Into::into)
        }
        Request::Other(RequestMessage::CloseSession(it)) => access::close_session(&server, &peer, &it).map(Into::into),
        request => {
            let admitted = server.sessions.lock().admit(&request.header().authentication_token, &peer, Instant::now());
            let (session, login) = match admitted {
                Ok(admitted) => admitted,
                Err(status) => return responder.fail(status),
            };
            responder.limit = responder.limit.min(session.message_limit);
            let mut asker = Asker { server, peer, session, login, arrived, handle: responder.handle, work };
            if let Request::Other(RequestMessage::Publish(request)) = request {
                return subscribe::publish(&asker, *request, responder);
            }
            let answer = in_session(&mut asker, request).await;
            work = asker.work;
            answer
        }
    };
    match answer {
        Ok(reply) => responder.send_in_turn(reply, work.into_turn()),
        Err(status) => responder.fail(status),
    }
}

async fn in_session(asker: &mut Asker, request: Request) -> Answer {
    use RequestMessage as R;
    let request = match request {
        Request::Read(request) => return read::read(asker, *request).await,
        Request::CreateItems(request) => return items::create(asker, *request).await,
        Request::Other(request) => request,
    };
    match request {
        R::Write(request) => actions::write(asker, *request).await,
        R::Call(request) => methods::call(asker, *request).await,
        R::HistoryRead(request) => history::read(asker, *request).await,

        R::Browse(request) => browse::browse(asker, *request).await,
        R::BrowseNext(request) => browse::browse_next(asker, *request).await,
        R::TranslateBrowsePathsToNodeIds(request) => browse::translate(asker, *request).await,
        R::RegisterNodes(request) => read::register(asker, *request),
        R::UnregisterNodes(request) => read::unregister(asker, *request),

        R::CreateSubscription(request) => subscribe::create(asker, &request),
        R::ModifySubscription(request) => subscribe::modify(asker, &request),
        R::SetPublishingMode(request) => subscribe::set_publishing(asker, *request),
        R::DeleteSubscriptions(request) => subscribe::delete(asker, *request),
        R::TransferSubscriptions(request) => subscribe::transfer(asker, *request).await,
        R::Republish(request) => subscribe::republish(asker, &request),

        R::ModifyMonitoredItems(request) => items::modify(asker, *request).await,
        R::SetMonitoringMode(request) => items::set_mode(asker, *request).await,
        R::SetTriggering(request) => items::set_triggering(asker, *request).await,
        R::DeleteMonitoredItems(request) => items::delete(asker, *request).await,

        // No request is given up once it has begun.
        R::Cancel(_) => Ok(CancelResponse { response_header: asker.header(), cancel_count: 0 }.into()),
        _ => Err(StatusCode::BadServiceUnsupported),
    }
}
