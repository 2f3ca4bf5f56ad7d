//! Limits the memory of answers that clients have not read yet, for all outputs together.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::logging::rationed;

const LIMIT: usize = 64 << 20;
/// Answers that can wait fill only this much, so that they leave room for those that cannot. It is also the most that
/// one client counts for.
pub(crate) const LARGEST_SHARE: usize = 48 << 20;
/// Up to this size an answer is not counted. The limits on connections cover it.
const SMALL: usize = 64 << 10;
/// While an answer waits for room, a client loses its own if it has read nothing for this long…
const STALLED: Duration = Duration::from_secs(1);
/// …or has been reading for this long. No answer waits longer, either.
const SLOW: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_millis(20);

pub(crate) struct UnreadAnswers {
    readers: Mutex<HashMap<u64, Reader>>,
    next_id: AtomicU64,
    dropped: Arc<AtomicU64>,
}

struct Reader {
    bytes: usize,
    began: Instant,
    last_read: Instant,
    close: CancellationToken,
}

impl UnreadAnswers {
    /// Counts the connections that it closes in `dropped`.
    pub(super) fn new(dropped: Arc<AtomicU64>) -> Self {
        Self { readers: Mutex::default(), next_id: AtomicU64::new(0), dropped }
    }

    /// An empty share. When `close` is cancelled, its owner has to drop the answer and the connection.
    pub(crate) fn share(self: &Arc<Self>, close: CancellationToken) -> Share {
        Share { all: self.clone(), id: self.next_id.fetch_add(1, Ordering::Relaxed), close }
    }
}

/// What is kept in memory for one client.
pub(crate) struct Share {
    all: Arc<UnreadAnswers>,
    id: u64,
    close: CancellationToken,
}

impl Share {
    /// Takes this much from now on. The clients that have gone longest without reading make room at once.
    pub(crate) fn resize(&self, bytes: usize) {
        self.try_resize(bytes, LIMIT, |_| true);
    }

    /// Likewise, but lets clients that read well finish first. The caller limits how many answers wait here.
    pub(crate) async fn resize_when_free(&self, bytes: usize) {
        let began = Instant::now();
        let is_late = |reader: &Reader| reader.last_read.elapsed() >= STALLED || reader.began.elapsed() >= SLOW;
        while !self.try_resize(bytes, LARGEST_SHARE, is_late) {
            if began.elapsed() >= SLOW {
                return self.resize(bytes);
            }
            sleep(RETRY).await;
        }
    }

    /// Notes that the client has taken some of its answer.
    pub(crate) fn note_read(&self) {
        if let Some(reader) = self.all.readers.lock().get_mut(&self.id) {
            reader.last_read = Instant::now();
        }
    }

    fn try_resize(&self, bytes: usize, limit: usize, may_close: impl Fn(&Reader) -> bool) -> bool {
        let mut readers = self.all.readers.lock();
        if bytes <= SMALL || self.close.is_cancelled() {
            readers.remove(&self.id);
            return true;
        }
        let bytes = bytes.min(LARGEST_SHARE);
        loop {
            let others = readers.iter().filter(|(id, _)| **id != self.id);
            if others.clone().map(|(_, reader)| reader.bytes).sum::<usize>() + bytes <= limit {
                break;
            }
            let slowest = others.filter(|(_, reader)| may_close(reader)).min_by_key(|(_, reader)| reader.last_read);
            let Some((&id, reader)) = slowest else { return false };
            reader.close.cancel();
            readers.remove(&id);
            self.all.dropped.fetch_add(1, Ordering::Relaxed);
            rationed!(
                warn,
                "closing a client that reads too slowly: the limit is {} MiB of unread answers",
                LIMIT >> 20
            );
        }
        let now = Instant::now();
        let new = || Reader { bytes, began: now, last_read: now, close: self.close.clone() };
        readers.entry(self.id).or_insert_with(new).bytes = bytes;
        true
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.all.readers.lock().remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shares<const N: usize>() -> [Share; N] {
        let all = Arc::new(UnreadAnswers::new(Arc::default()));
        [(); N].map(|()| all.share(CancellationToken::new()))
    }

    #[tokio::test(start_paused = true)]
    async fn the_client_that_has_gone_longest_without_reading_makes_room() {
        let [reading, stuck, new] = shares();
        reading.resize(LIMIT / 2);
        stuck.resize(LIMIT / 2);
        sleep(RETRY).await;
        reading.note_read();
        new.resize(SMALL);
        assert!(!stuck.close.is_cancelled());
        new.resize(SMALL + 1);
        assert_eq!([reading, stuck, new].map(|share| share.close.is_cancelled()), [false, true, false]);
    }

    #[tokio::test(start_paused = true)]
    async fn an_answer_that_can_wait_lets_a_client_that_reads_finish() {
        let [first, second, third] = shares();
        first.resize(LIMIT);
        let first_closed = first.close.clone();
        let read = async move {
            for _ in 0..6 {
                sleep(STALLED / 2).await;
                first.note_read();
            }
        };
        tokio::join!(read, second.resize_when_free(LIMIT));
        assert!(!first_closed.is_cancelled());
        third.resize_when_free(LIMIT).await;
        assert!(second.close.is_cancelled());
    }
}
