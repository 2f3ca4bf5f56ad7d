//! The table of sessions, and the rules for which request may use which (OPC 10000-4, 5.7).

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::types::{ByteString, NodeId, StatusCode};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use super::Login;
use crate::outputs::opcua::budget::{Account, ClientKey};
use crate::outputs::opcua::limits;
use crate::outputs::opcua::services::Continuations;
use crate::outputs::opcua::transport::Peer;

/// So many nonces of clients are remembered, to refuse one that comes again.
const KEPT_NONCES: usize = 1024;

pub(crate) type SessionId = u32;

/// What stays the same for as long as a session lasts.
pub(crate) struct Session {
    pub id: SessionId,
    pub timeout: Duration,
    /// The largest reply that it takes.
    pub message_limit: usize,
    pub account: Arc<Account>,
    pub continuations: Mutex<Continuations>,
}

pub(super) struct Entry {
    pub session: Arc<Session>,
    /// The one channel on which it can be used.
    pub peer: Arc<Peer>,
    /// What the next activation has to sign.
    pub nonce: ByteString,
    /// `None` until it is activated.
    pub login: Option<Login>,
    pub last_used: Instant,
}

impl Entry {
    fn has_ended(&self, now: Instant) -> bool {
        let timeout = self.session.timeout;
        match self.login {
            Some(_) => now > self.last_used + timeout,
            None => now > self.last_used + timeout.min(limits::HANDSHAKE) || !self.peer.is_connected(),
        }
    }
}

pub(crate) struct Sessions {
    /// By their secret tokens.
    entries: HashMap<NodeId, Entry>,
    /// For one client. All together may have twice as many, since a client that reconnects may leave its session behind.
    limit: usize,
    last_id: SessionId,
    nonces: VecDeque<[u8; 32]>,
}

impl Sessions {
    pub(crate) fn new(limit: usize) -> Self {
        Self { entries: HashMap::new(), limit, last_id: fastrand::u32(..1 << 30), nonces: VecDeque::new() }
    }

    pub(crate) fn total_limit(limit: usize) -> usize {
        limit.saturating_mul(2)
    }

    /// Remembers a client's nonce, and returns whether it is new.
    pub(super) fn is_new_nonce(&mut self, nonce: &[u8]) -> bool {
        let digest = Sha256::digest(nonce).into();
        let is_new = !self.nonces.contains(&digest);
        if is_new {
            self.nonces.push_front(digest);
            self.nonces.truncate(KEPT_NONCES);
        }
        is_new
    }

    pub(super) fn next_id(&mut self) -> SessionId {
        self.last_id = self.last_id.wrapping_add(1).max(1);
        self.last_id
    }

    /// Makes room for a client's next session if need be, and returns the session that has had to go.
    ///
    /// That is one that was never activated, or whose connection is gone. A client without a certificate cannot push
    /// out the session of one that has.
    pub(super) fn make_room(&mut self, client: ClientKey) -> Result<Option<SessionId>, StatusCode> {
        let has_its_share = self.entries.values().filter(|entry| entry.peer.key == client).count() >= self.limit;
        if !has_its_share && self.entries.len() < Self::total_limit(self.limit) {
            return Ok(None);
        }
        let may_go = |entry: &Entry| {
            let is_unused = entry.login.is_none() || !entry.peer.is_connected();
            is_unused && (entry.peer.key == client || !has_its_share && client.is_some())
        };
        let candidates = self.entries.iter().filter(|(_, entry)| may_go(entry));
        let (token, _) = candidates
            .min_by_key(|(_, entry)| (entry.login.is_some(), entry.last_used))
            .ok_or(StatusCode::BadTooManySessions)?;
        Ok(self.remove(&token.clone()))
    }

    pub(super) fn insert(&mut self, token: NodeId, entry: Entry) {
        self.entries.insert(token, entry);
    }

    pub(super) fn remove(&mut self, token: &NodeId) -> Option<SessionId> {
        self.entries.remove(token).map(|entry| entry.session.id)
    }

    pub(super) fn remove_ended(&mut self, now: Instant) -> Vec<SessionId> {
        self.entries.extract_if(|_, entry| entry.has_ended(now)).map(|(_, entry)| entry.session.id).collect()
    }

    fn find(&mut self, token: &NodeId, now: Instant) -> Result<&mut Entry, StatusCode> {
        self.entries.get_mut(token).filter(|entry| !entry.has_ended(now)).ok_or(StatusCode::BadSessionIdInvalid)
    }

    /// The session, if this is its channel.
    pub(super) fn on_channel(
        &mut self,
        token: &NodeId,
        peer: &Arc<Peer>,
        now: Instant,
    ) -> Result<&mut Entry, StatusCode> {
        let entry = self.find(token, now)?;
        if Arc::ptr_eq(&entry.peer, peer) { Ok(entry) } else { Err(StatusCode::BadSecureChannelIdInvalid) }
    }

    /// The session, if it may be activated on this channel: at first only on its own, and later on any that has the same
    /// certificate and policy.
    pub(super) fn for_activation(
        &mut self,
        token: &NodeId,
        peer: &Arc<Peer>,
        now: Instant,
    ) -> Result<&mut Entry, StatusCode> {
        let entry = self.find(token, now)?;
        if entry.login.is_none() && !Arc::ptr_eq(&entry.peer, peer) {
            Err(StatusCode::BadSecureChannelIdInvalid)
        } else if (entry.peer.key, entry.peer.policy) != (peer.key, peer.policy) {
            Err(StatusCode::BadSecurityChecksFailed)
        } else {
            Ok(entry)
        }
    }

    /// The session of an ordinary request. One that is used before it is activated is closed.
    pub(crate) fn admit(
        &mut self,
        token: &NodeId,
        peer: &Arc<Peer>,
        now: Instant,
    ) -> Result<(Arc<Session>, Login), StatusCode> {
        let entry = self.on_channel(token, peer, now)?;
        let Some(login) = entry.login.clone() else {
            self.remove(token);
            return Err(StatusCode::BadSessionNotActivated);
        };
        entry.last_used = now;
        Ok((entry.session.clone(), login))
    }
}
