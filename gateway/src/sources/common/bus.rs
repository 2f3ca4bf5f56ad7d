//! Takes turns on a connection that several units share. The engine's arbiter says whose turn it is.

use std::sync::Arc;
use std::time::Instant;

use packgate_engine::{BusArbiter, BusChoice};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard};

use crate::runtime::Machine;

struct Waiter {
    unit: u8,
    machine: Arc<Machine>,
    wake: Notify,
}

#[derive(Default)]
struct Queue {
    arbiter: BusArbiter,
    /// In the order of asking.
    waiting: Vec<Arc<Waiter>>,
    is_taken: bool,
}

impl Queue {
    fn choose(&self) -> BusChoice {
        if self.is_taken {
            return BusChoice::Nobody;
        }
        let demands = self.waiting.iter().map(|waiter| (waiter.unit, waiter.machine.priority()));
        self.arbiter.choose(demands, Instant::now())
    }

    /// Wakes the waiter whose turn it is, or who has to watch the time.
    fn pass_on(&self) {
        match self.choose() {
            BusChoice::Waiter(position) => self.waiting[position].wake.notify_one(),
            BusChoice::NotBefore(_) => self.waiting[0].wake.notify_one(),
            BusChoice::Nobody => {}
        }
    }
}

/// `C` is the connection, which only the holder of a turn can reach.
pub(crate) struct SharedBus<C> {
    queue: Arc<Mutex<Queue>>,
    connection: Arc<tokio::sync::Mutex<C>>,
}

/// Takes a waiter out of the queue, also if its future is dropped.
struct Place<'a>(&'a Mutex<Queue>, Arc<Waiter>);

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut queue = self.0.lock();
        queue.waiting.retain(|waiter| !Arc::ptr_eq(waiter, &self.1));
        queue.pass_on();
    }
}

/// Frees the bus when it is dropped.
struct Taken(Arc<Mutex<Queue>>);

impl Drop for Taken {
    fn drop(&mut self) {
        let mut queue = self.0.lock();
        queue.is_taken = false;
        queue.pass_on();
    }
}

impl<C> SharedBus<C> {
    pub(crate) fn new(connection: C) -> Self {
        Self { queue: Arc::default(), connection: Arc::new(tokio::sync::Mutex::new(connection)) }
    }

    /// Cancel-safe.
    pub(crate) async fn turn(&self, unit: u8, machine: &Arc<Machine>) -> BusTurn<C> {
        let waiter = Arc::new(Waiter { unit, machine: machine.clone(), wake: Notify::new() });
        self.queue.lock().waiting.push(waiter.clone());
        let _place = Place(&self.queue, waiter.clone());
        loop {
            let not_before = {
                let mut queue = self.queue.lock();
                match queue.choose() {
                    BusChoice::Waiter(position) if Arc::ptr_eq(&queue.waiting[position], &waiter) => {
                        queue.is_taken = true;
                        break;
                    }
                    BusChoice::Waiter(position) => {
                        queue.waiting[position].wake.notify_one();
                        None
                    }
                    BusChoice::NotBefore(time) => Some(time),
                    BusChoice::Nobody => None,
                }
            };
            match not_before {
                Some(time) => drop(tokio::time::timeout_at(time.into(), waiter.wake.notified()).await),
                None => waiter.wake.notified().await,
            }
        }
        let taken = Taken(self.queue.clone());
        BusTurn { connection: self.connection.clone().lock_owned().await, unit, taken }
    }
}

pub(crate) struct BusTurn<C> {
    pub connection: OwnedMutexGuard<C>,
    unit: u8,
    taken: Taken,
}

impl<C> BusTurn<C> {
    /// Notes whether the unit has answered a request that left at `sent`.
    pub(crate) fn note(&self, sent: Instant, answered: bool) {
        let arbiter = &mut self.taken.0.lock().arbiter;
        if answered {
            arbiter.answered(self.unit)
        } else {
            arbiter.unanswered(self.unit, sent.elapsed(), Instant::now())
        }
    }
}
