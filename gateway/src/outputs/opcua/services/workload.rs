//! Keeps large requests from taking all the memory and the time.
//!
//! A request is answered at once while its reply is small. Beyond that it waits for one of a few turns, and lets other
//! tasks run now and then.

use std::sync::Arc;

use opcua::types::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::outputs::opcua::server::Server;
use crate::outputs::opcua::transport::Peer;

/// About the bytes of a reply that are built in one go.
const STRETCH: usize = 128 << 10;
/// A reply that takes more memory would not fit in a message.
const HEAVIEST_REPLY: usize = 48 << 20;

pub(super) struct Workload {
    turns: Arc<Semaphore>,
    turn: Option<OwnedSemaphorePermit>,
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
            self.turn = self.turns.clone().acquire_owned().await.ok();
        }
    }

    /// Gives up its turn for one of other `turns`.
    pub(super) async fn change_to(&mut self, turns: &Arc<Semaphore>) {
        self.turn = None;
        self.turns = turns.clone();
        self.take_turn().await;
    }

    /// For a request that is about to wait for a machine.
    pub(super) fn end_turn(&mut self) {
        self.turn = None;
        self.counted = None;
    }

    pub(super) fn into_turn(self) -> Option<OwnedSemaphorePermit> {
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
