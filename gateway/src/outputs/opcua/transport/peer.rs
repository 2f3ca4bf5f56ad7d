//! The client at the other end of a channel, and the way back to it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use opcua::core::ResponseMessage;
use opcua::crypto::SecurityPolicy;
use opcua::types::{ResponseHeader, ServiceFault, StatusCode};
use tokio::sync::mpsc;

use crate::outputs::opcua::budget::ClientKey;
use crate::outputs::opcua::services::Turn;
use crate::runtime::certificates::Chain;

/// The way to a connection. It holds no more replies than there are open requests, and those are limited.
pub(crate) type Outbox = mpsc::UnboundedSender<Reply>;

pub(crate) struct Peer {
    pub address: SocketAddr,
    /// Where it has reached the server.
    pub local_address: IpAddr,
    pub policy: SecurityPolicy,
    /// `None` without security.
    pub chain: Option<Chain>,
    pub key: ClientKey,
    /// The largest message that it takes.
    pub message_limit: usize,
    pub outbox: Outbox,
    /// Each request that builds a large reply holds a clone, so that they can be counted.
    pub large_work: Arc<()>,
}

impl Peer {
    pub(crate) fn is_connected(&self) -> bool {
        !self.outbox.is_closed()
    }
}

pub(crate) struct Reply {
    pub request_id: u32,
    pub message: ResponseMessage,
    /// The largest message that the session takes.
    pub limit: usize,
    /// The turn of a large request lasts until its reply counts among the unread answers.
    pub turn: Option<Turn>,
}

/// Answers one request.
pub(crate) struct Responder {
    pub outbox: Outbox,
    pub request_id: u32,
    pub handle: u32,
    /// The largest message that the client and its session take.
    pub limit: usize,
}

impl Responder {
    pub(crate) fn header(&self) -> ResponseHeader {
        ResponseHeader::new_good(self.handle)
    }

    pub(crate) fn is_connected(&self) -> bool {
        !self.outbox.is_closed()
    }

    pub(crate) fn send(self, message: impl Into<ResponseMessage>) {
        self.send_in_turn(message.into(), None);
    }

    pub(crate) fn fail(self, status: StatusCode) {
        let fault = ServiceFault::new(self.handle, status);
        self.send(fault);
    }

    pub(crate) fn send_in_turn(self, message: ResponseMessage, turn: Option<Turn>) {
        // Nobody waits for it if the connection has ended.
        let _ = self.outbox.send(Reply { request_id: self.request_id, message, limit: self.limit, turn });
    }
}
