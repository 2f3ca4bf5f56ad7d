//! Reads that a machine does not answer, and when each is tried again. A try may cost a whole timeout.

use std::time::{Duration, Instant};

/// The pause before the next try doubles from this.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
/// For a read that has never been answered, and for one that has.
const LONGEST_PAUSE: Duration = Duration::from_mins(10);
const LONGEST_PAUSE_IF_KNOWN: Duration = Duration::from_mins(1);
/// After a try that fails, none is made for this many times as long, nor within [`SHORTEST_REST`].
const REST_FACTOR: u32 = 9;
const SHORTEST_REST: Duration = Duration::from_millis(500);

struct Entry {
    read: usize,
    due: Instant,
    pause: Duration,
    /// It has been answered at some time.
    is_known: bool,
}

pub(super) struct LeftOut {
    entries: Vec<Entry>,
    rest_until: Instant,
}

impl LeftOut {
    pub(super) fn new(now: Instant) -> Self {
        Self { entries: Vec::new(), rest_until: now }
    }

    pub(super) fn reads(&self) -> impl Iterator<Item = usize> {
        self.entries.iter().map(|entry| entry.read)
    }

    pub(super) fn add(&mut self, read: usize, is_known: bool, now: Instant) {
        self.entries.push(Entry { read, due: now + FIRST_PAUSE, pause: FIRST_PAUSE, is_known });
    }

    pub(super) fn remove(&mut self, read: usize) {
        self.entries.retain(|entry| entry.read != read);
    }

    /// The machine may have been restarted, with another program.
    pub(super) fn try_soon(&mut self, now: Instant) {
        self.entries.iter_mut().for_each(|entry| entry.due = entry.due.min(now + FIRST_PAUSE));
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.entries.iter().map(|entry| entry.due.max(self.rest_until)).min()
    }

    /// The read to try now. One that used to be answered does not wait behind those that never were.
    pub(super) fn choose(&self, now: Instant) -> Option<usize> {
        let due = self.entries.iter().filter(|entry| entry.due.max(self.rest_until) <= now);
        due.min_by_key(|entry| (!entry.is_known, entry.due)).map(|entry| entry.read)
    }

    pub(super) fn try_failed(&mut self, read: usize, took: Duration, now: Instant) {
        self.rest_until = now + (REST_FACTOR * took).max(SHORTEST_REST);
        for entry in self.entries.iter_mut().filter(|entry| entry.read == read) {
            let longest = if entry.is_known { LONGEST_PAUSE_IF_KNOWN } else { LONGEST_PAUSE };
            entry.pause = (2 * entry.pause).min(longest);
            entry.due = now + entry.pause;
        }
    }
}
