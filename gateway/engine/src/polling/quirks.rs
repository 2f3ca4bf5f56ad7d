//! What the replies that a machine misses say about it, as findings. The thresholds are ours.

use std::time::{Duration, Instant};

use crate::Finding;

/// Two lost or busy replies within this time are a habit.
const HABIT_TIME: Duration = Duration::from_mins(1);
/// So many of a kind, with nothing that speaks against it, are no chance.
const TIMES_TO_BE_SURE: u8 = 3;
/// A machine counts as lossy for this long after a lost reply.
const LOSSY_TIME: Duration = Duration::from_mins(10);

#[derive(Default)]
pub(super) struct Quirks {
    pub findings: Vec<Finding>,
    /// Whether it has lost a reply of late.
    pub is_lossy: bool,
    last_made_good: Option<Instant>,
    last_loss: Option<Instant>,
    last_busy: Option<Instant>,
    /// Batches in a row that failed although each of their reads is answered alone.
    failed_batches: u8,
    /// The last one has failed, and its reads have not all been made alone yet.
    has_failed_batch: bool,
    has_answered_batch: bool,
}

impl Quirks {
    pub(super) fn answered(&mut self, now: Instant) {
        self.is_lossy &= self.last_made_good.is_some_and(|last| now < last + LOSSY_TIME);
    }

    /// A request that was missed has been answered when it was made again. `is_explained` by a pause that it may need.
    pub(super) fn made_good(&mut self, is_explained: bool, now: Instant) {
        self.is_lossy = true;
        self.last_made_good = Some(now);
        if !is_explained && self.last_loss.replace(now).is_some_and(|last| now < last + HABIT_TIME) {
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

    /// The tags with this `poll` of their own would take the time of all others.
    pub(super) fn crowded_out(&mut self, period: Duration) {
        let period = humantime::format_duration(period);
        let evidence =
            format!("the machine is too slow for the tags with poll = \"{period}\", which hold up the others");
        self.findings.push(Finding::new(
            "slow_tag_poll",
            None,
            evidence,
            "give them a longer `poll` in [machine.tags]",
        ));
    }

    pub(super) fn batch_failed(&mut self) {
        self.failed_batches = self.failed_batches.saturating_add(1);
        self.has_failed_batch = true;
    }

    pub(super) fn batch_answered(&mut self) {
        self.failed_batches = 0;
        self.has_answered_batch = true;
    }

    /// One of its reads is missed alone as well.
    pub(super) fn batch_explained(&mut self) {
        self.failed_batches = 0;
        self.has_failed_batch = false;
    }

    /// The reads of the last batch have all been answered alone. Returns whether batches are to be given up.
    pub(super) fn batch_made_good(&mut self, now: Instant) -> bool {
        if std::mem::take(&mut self.has_failed_batch) && self.has_answered_batch {
            self.made_good(false, now);
        }
        let is_sure = self.failed_batches >= TIMES_TO_BE_SURE;
        if is_sure {
            let evidence = "the machine loses requests that are sent together, so they are sent one by one";
            self.findings.push(Finding::new("no_pipeline", None, evidence, "pipeline = 1"));
        }
        is_sure
    }
}
