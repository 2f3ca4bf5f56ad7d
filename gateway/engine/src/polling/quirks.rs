//! What the replies that a machine misses say about it, as findings. The thresholds are ours.

use std::time::{Duration, Instant};

use crate::{Failure, Finding};

/// Two lost or busy replies within this time are a habit.
const HABIT_TIME: Duration = Duration::from_mins(1);
/// So many of a kind, with nothing that speaks against it, are no chance.
const TIMES_TO_BE_SURE: u8 = 3;
/// Pauses that differ by less count as equal.
const PAUSE_TOLERANCE: Duration = Duration::from_millis(10);
const USUAL_PAUSE: Duration = Duration::from_millis(100);

/// A request that got no reply.
#[derive(Debug, Clone, Copy)]
pub(super) struct Miss {
    pub failure: Failure,
    /// From the reply before it.
    pub pause: Duration,
}

#[derive(Default)]
pub(super) struct Quirks {
    pub findings: Vec<Finding>,
    /// Timeouts that nothing else explains, since this was last taken.
    pub late_replies: u64,
    last_loss: Option<Instant>,
    last_busy: Option<Instant>,
    /// The shortest pause after which a request was answered.
    shortest_pause: Option<Duration>,
    /// The requests that were missed after a shorter one: how many, and the longest of their pauses.
    too_soon: (u8, Duration),
    /// Batches in a row that failed although each of their reads is answered alone.
    failed_batches: u8,
    /// How the last one failed, until its reads have been made alone.
    batch_failure: Option<Failure>,
    has_answered_batch: bool,
}

impl Quirks {
    pub(super) fn answered_after(&mut self, pause: Duration) {
        self.shortest_pause = Some(self.shortest_pause.map_or(pause, |shortest| shortest.min(pause)));
        if !self.is_too_soon(self.too_soon.1) {
            self.too_soon = Default::default();
        }
    }

    fn is_too_soon(&self, pause: Duration) -> bool {
        self.shortest_pause.is_none_or(|shortest| pause + PAUSE_TOLERANCE < shortest)
    }

    /// A read that was missed has been answered when it was asked for again.
    pub(super) fn made_good(&mut self, miss: Miss, now: Instant) {
        if miss.failure != Failure::Timeout || !self.is_too_soon(miss.pause) {
            return self.lost(miss.failure, now);
        }
        let (count, longest) = self.too_soon;
        let longest = longest.max(miss.pause);
        self.too_soon = (count.saturating_add(1), longest);
        if self.too_soon.0 == TIMES_TO_BE_SURE {
            let likely = USUAL_PAUSE.max(2 * longest);
            let enough = self.shortest_pause.filter(|shortest| *shortest < 5 * likely).unwrap_or(likely);
            let evidence =
                "the machine misses a request that comes too soon after its last reply, and answers it later";
            let fix = format!("request_pause = \"{}ms\"", (enough.as_millis() + 1).next_multiple_of(10));
            self.findings.push(Finding::new("needs_pause", None, evidence, fix));
        }
    }

    fn lost(&mut self, failure: Failure, now: Instant) {
        self.late_replies += u64::from(failure == Failure::Timeout);
        if self.last_loss.replace(now).is_some_and(|last| now < last + HABIT_TIME) {
            let evidence = "now and then a reply is lost, late or garbled, and is asked for again";
            let advice = "if the machine goes down or values turn bad, raise `retries`";
            self.findings.push(Finding::note("lost_replies", evidence, advice));
        }
    }

    pub(super) fn busy(&mut self, now: Instant) {
        if self.last_busy.replace(now).is_some_and(|last| now < last + HABIT_TIME) {
            let evidence = "now and then the machine says that it is busy, and is asked again";
            let advice = "if values turn bad, raise `retries` or set a `request_pause`";
            self.findings.push(Finding::note("busy", evidence, advice));
        }
    }

    pub(super) fn batch_failed(&mut self, failure: Failure) {
        self.failed_batches = self.failed_batches.saturating_add(1);
        self.batch_failure = Some(failure);
    }

    pub(super) fn batch_answered(&mut self) {
        self.failed_batches = 0;
        self.has_answered_batch = true;
    }

    /// One of its reads is missed alone as well.
    pub(super) fn batch_explained(&mut self) {
        self.failed_batches = 0;
        self.batch_failure = None;
    }

    /// The reads of the last batch have all been answered alone. Returns whether batches are to be given up.
    pub(super) fn batch_made_good(&mut self, now: Instant) -> bool {
        if let Some(failure) = self.batch_failure.take().filter(|_| self.has_answered_batch) {
            self.lost(failure, now);
        }
        let is_sure = self.failed_batches >= TIMES_TO_BE_SURE;
        if is_sure {
            let evidence = "the machine loses requests that are sent together, so they are sent one by one";
            self.findings.push(Finding::new("no_pipeline", None, evidence, "pipeline = 1"));
        }
        is_sure
    }
}
