//! Keeps large requests from taking all the memory and the time.
//!
//! A request is answered at once while its reply is small. Beyond that it waits for one of a few turns, and lets other
//! tasks run now and then.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use opcua::types::StatusCode;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::outputs::opcua::budget::ClientKey;
use crate::outputs::opcua::server::Server;
use crate::outputs::opcua::transport::Peer;

/// So many requests of one kind are worked on at once, but only one of each client.
const TURNS: usize = 2;
/// About the bytes of a reply that are built in one go.
const STRETCH: usize = 128 << 10;
/// A reply that takes more memory would not fit in a message.
const HEAVIEST_REPLY: usize = 48 << 20;

pub(crate) struct Turns {
    of_all: Arc<Semaphore>,
    of_clients: Mutex<HashMap<ClientKey, Weak<Semaphore>>>,
}

pub(crate) struct Turn {
    _permits: [OwnedSemaphorePermit; 2],
}

impl Default for Turns {
    fn default() -> Self {
        Self { of_all: Arc::new(Semaphore::new(TURNS)), of_clients: Mutex::default() }
    }
}

impl Turns {
    fn of_client(&self, client: ClientKey) -> Arc<Semaphore> {
        let mut all = self.of_clients.lock();
        all.get(&client).and_then(Weak::upgrade).unwrap_or_else(|| {
            all.retain(|_, turn| turn.strong_count() > 0);
            let turn = Arc::new(Semaphore::new(1));
            all.insert(client, Arc::downgrade(&turn));
            turn
        })
    }

    async fn take(&self, client: ClientKey) -> Option<Turn> {
        let own = self.of_client(client).acquire_owned().await.ok()?;
        Some(Turn { _permits: [own, self.of_all.clone().acquire_owned().await.ok()?] })
    }
}

pub(super) struct Workload {
    turns: Arc<Turns>,
    turn: Option<Turn>,
    peer: Arc<Peer>,
    /// See [`Peer::large_work`].
    counted: Option<Arc<()>>,
    pub weight: usize,
    effort: usize,
}

impl Workload {
    pub(super) fn new(server: &Server, peer: &Arc<Peer>) -> Self {
        let turns = server.large_requests.clone();
        Self { turns, turn: None, peer: peer.clone(), counted: None, weight: 0, effort: 0 }
    }

    pub(super) fn has_turn(&self) -> bool {
        self.turn.is_some()
    }

    pub(super) async fn take_turn(&mut self) {
        if self.turn.is_none() {
            self.counted = Some(self.peer.large_work.clone());
            self.turn = self.turns.take(self.peer.key).await;
        }
    }

    /// Gives up its turn for one of other `turns`.
    pub(super) async fn change_to(&mut self, turns: &Arc<Turns>) {
        self.turn = None;
        self.turns = turns.clone();
        self.take_turn().await;
    }

    /// For a request that is about to wait for a machine.
    pub(super) fn end_turn(&mut self) {
        self.turn = None;
        self.counted = None;
    }

    pub(super) fn into_turn(self) -> Option<Turn> {
        self.turn
    }

    /// Counts a part of the reply.
    pub(super) async fn add(&mut self, weight: usize) -> Result<(), StatusCode> {
        self.weight += weight;
        self.spend(weight).await;
        if self.weight > HEAVIEST_REPLY { Err(StatusCode::BadResponseTooLarge) } else { Ok(()) }
    }

    /// Counts work like that of building so many bytes.
    pub(super) async fn spend(&mut self, effort: usize) {
        self.effort += effort;
        if self.effort >= STRETCH {
            self.effort = 0;
            self.take_turn().await;
            tokio::task::yield_now().await;
        }
    }
}
