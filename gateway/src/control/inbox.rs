//! The short queue between the gate and a machine's task. It holds nothing for a machine that is down.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::plan::{Job, Urgency, machine_down};
use super::{Attempt, Outcome, Verdict};
use crate::machine::Goal;

/// For each urgency, so that other work never crowds out a Stop.
const CAPACITY: usize = 64;
/// Nobody expects a write to happen this long after asking for it.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

pub struct Queued {
    pub job: Job,
    pub attempt: Attempt,
    since: Instant,
}

#[derive(Default)]
pub struct Inbox {
    /// `None` while there is no link.
    queue: Mutex<Option<VecDeque<Queued>>>,
    pub(super) arrived: Notify,
}

impl Inbox {
    pub fn open(&self) {
        self.queue.lock().get_or_insert_default();
    }

    pub fn close(&self) {
        for queued in self.queue.lock().take().unwrap_or_default() {
            queued.attempt.finish(machine_down());
        }
    }

    pub(super) fn push(&self, job: Job, attempt: Attempt) {
        let mut queue = self.queue.lock();
        let Some(queue) = queue.as_mut() else { return attempt.finish(machine_down()) };
        if job.urgency > Urgency::Normal {
            // Left in the queue, an earlier Start would be sent after the Stop that overtakes it.
            let overtaken = |queued: &Queued| {
                queued.job.urgency == Urgency::Normal && matches!(queued.job.goal, Some(Goal::State(..)))
            };
            end_where(
                queue,
                overtaken,
                &Verdict::new(Outcome::WrongState, "a Stop or Abort overtook it, so it was not sent"),
            );
        }
        if queue
            .iter()
            .filter(|queued| queued.job.urgency == job.urgency)
            .map(|queued| queued.attempt.callers())
            .sum::<usize>()
            >= CAPACITY
        {
            let reason = format!("the limit of {CAPACITY} waiting writes is reached, so it was not sent");
            return attempt.finish(Verdict::new(Outcome::NotAllowed, reason));
        }
        // Sent one after the other, repeated Stops could still be going out when the machine is started again.
        if let Some(same) =
            queue.iter_mut().find(|queued| job.urgency > Urgency::Normal && queued.job.urgency == job.urgency)
        {
            return same.attempt.share_with(attempt);
        }
        let place = queue.partition_point(|queued| queued.job.urgency >= job.urgency);
        queue.insert(place, Queued { job, attempt, since: Instant::now() });
        self.arrived.notify_one();
    }

    /// The first job, if `may_start` agrees. Jobs of one urgency never pass each other.
    pub(super) fn pop(&self, may_start: impl Fn(&Job) -> bool) -> Option<Queued> {
        let mut queue = self.queue.lock();
        let queue = queue.as_mut().filter(|queue| !queue.is_empty())?;
        let expired = |queued: &Queued| queued.job.urgency == Urgency::Normal && queued.since.elapsed() > LONGEST_WAIT;
        end_where(
            queue,
            expired,
            &Verdict::new(Outcome::TimedOut, "the machine was busy for too long, so it was not sent"),
        );
        queue.pop_front_if(|queued| may_start(&queued.job))
    }

    /// The urgency of the first job.
    pub(super) fn first(&self) -> Option<Urgency> {
        self.queue.lock().as_ref()?.front().map(|queued| queued.job.urgency)
    }
}

fn end_where(queue: &mut VecDeque<Queued>, ends: impl Fn(&Queued) -> bool, verdict: &Verdict) {
    while let Some(ended) = queue.iter().position(&ends).and_then(|index| queue.remove(index)) {
        ended.attempt.finish(verdict.clone());
    }
}
