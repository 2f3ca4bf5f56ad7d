//! Which clients keep a connection when there are too many. There is always room for a Stop.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::runtime::logging::rationed;

/// How many connections beyond the limit stay open, in case that they bring a Stop.
const MAX_SURPLUS: usize = 128;
/// How long each of them has for its request.
const SURPLUS_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection that has begun no request for this long is not reading its answer.
const LONGEST_ANSWER: Duration = Duration::from_mins(5);
const CHECK_INTERVAL: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    /// It has just connected, or is sending a body.
    Asking,
    /// A handler is at work for it.
    Waiting,
    /// It is reading its answer, or has done so.
    Answered,
}

/// One client's connection.
pub(super) struct Client {
    pub peer: SocketAddr,
    phase: Mutex<Phase>,
    /// When it connected, or its last request was answered.
    used: Mutex<Instant>,
    /// Cancelled once it is beyond the limit.
    surplus: CancellationToken,
    pub close: CancellationToken,
}

impl Client {
    pub(super) fn phase(&self) -> Phase {
        *self.phase.lock()
    }

    pub(super) fn enter(&self, phase: Phase) {
        if phase == Phase::Answered {
            *self.used.lock() = Instant::now();
        }
        *self.phase.lock() = phase;
    }

    /// Whether it is beyond the limit, where only a Stop or an Abort is taken.
    pub(super) fn is_surplus(&self) -> bool {
        self.surplus.is_cancelled()
    }

    /// Ends when its connection is to be closed.
    pub(super) async fn dismissed(&self) {
        let abandoned = async {
            while self.phase() == Phase::Waiting || self.used.lock().elapsed() < LONGEST_ANSWER {
                sleep(CHECK_INTERVAL).await;
            }
        };
        let brought_no_stop = async {
            self.surplus.cancelled().await;
            sleep(SURPLUS_TIMEOUT).await;
            while self.phase() == Phase::Waiting {
                sleep(SURPLUS_TIMEOUT).await;
            }
        };
        tokio::select! {
            () = self.close.cancelled() => {}
            () = abandoned => {}
            () = brought_no_stop => {}
        }
    }
}

pub(super) struct Clients {
    limit: usize,
    within_limit: Vec<Weak<Client>>,
    /// Oldest first.
    surplus: VecDeque<Weak<Client>>,
    refused: Arc<AtomicU64>,
}

impl Clients {
    pub(super) fn new(limit: usize, refused: Arc<AtomicU64>) -> Self {
        Self { limit, within_limit: Vec::new(), surplus: VecDeque::new(), refused }
    }

    pub(super) fn admit(&mut self, peer: SocketAddr) -> Arc<Client> {
        let client = Arc::new(Client {
            peer,
            phase: Mutex::new(Phase::Asking),
            used: Mutex::new(Instant::now()),
            surplus: CancellationToken::new(),
            close: CancellationToken::new(),
        });
        let has_place = |client: Arc<Client>| !client.close.is_cancelled() && !client.is_surplus();
        self.within_limit.retain(|client| client.upgrade().is_some_and(has_place));
        if self.within_limit.len() >= self.limit {
            let count = self.refused.fetch_add(1, Ordering::Relaxed) + 1;
            rationed!(warn, %peer, count, "closing a connection: {}", limit_text(self.limit));
            let others = self.within_limit.iter().filter_map(Weak::upgrade);
            let idle = others.filter(|other| other.phase() != Phase::Waiting);
            let longest_idle = idle.min_by_key(|other| *other.used.lock());
            self.displace(longest_idle.as_ref().unwrap_or(&client));
        }
        self.within_limit.push(Arc::downgrade(&client));
        client
    }

    fn displace(&mut self, client: &Arc<Client>) {
        if client.phase() == Phase::Answered {
            return client.close.cancel();
        }
        client.surplus.cancel();
        self.surplus.retain(|other| other.strong_count() > 0);
        self.surplus.push_back(Arc::downgrade(client));
        // A Stop that has reached the gate goes on without its connection.
        if self.surplus.len() > MAX_SURPLUS
            && let Some(oldest) = self.surplus.pop_front().and_then(|oldest| oldest.upgrade())
        {
            oldest.close.cancel();
        }
    }
}

pub(super) fn limit_text(limit: usize) -> String {
    format!("the limit is {limit} connections (http.max_connections)")
}
