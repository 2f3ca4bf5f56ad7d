//! The nodes that are read together, and how far their round has come.

use std::time::{Duration, Instant};

use super::{Class, Plan, Progress};

pub(super) struct Group {
    pub plan: Plan,
    pub nodes: Vec<usize>,
    /// When its next round starts.
    pub due: Instant,
    /// When it last had a turn.
    pub waits_since: Instant,
    /// Of the current request, in a row.
    pub failures: u32,
    pub was_tried: bool,
    /// Its one node fails, and is tried only now and then.
    pub is_set_aside: bool,
    /// How long the requests of its last round took, if that has ended in the current cycle.
    pub last_round: Option<Duration>,
    round: Option<Round>,
    trial: Option<Trial>,
    /// When its last round ended, and how long after the one before.
    ended: Instant,
    interval: Duration,
}

struct Round {
    started: Instant,
    /// The position of the next node to read.
    next: usize,
    requests: usize,
    took: Duration,
}

/// The nodes of a failed request, which are now read one by one.
struct Trial {
    left: usize,
    /// How many they were; `None` once one of them has failed alone.
    size: Option<usize>,
}

impl Group {
    pub(super) fn new(plan: Plan, node: usize, due: Instant) -> Self {
        Self {
            plan,
            nodes: vec![node],
            due,
            waits_since: due,
            failures: 0,
            was_tried: false,
            is_set_aside: false,
            last_round: None,
            round: None,
            trial: None,
            ended: due,
            interval: Duration::ZERO,
        }
    }

    pub(super) fn is_for(&self, plan: Plan) -> bool {
        self.plan == plan && !self.is_set_aside
    }

    pub(super) fn class(&self) -> Class {
        if self.is_set_aside { Class::Other } else { self.plan.class }
    }

    pub(super) fn is_regular(&self, poll: Duration) -> bool {
        !self.is_set_aside && self.plan.period.is_some_and(|period| period <= poll)
    }

    pub(super) fn is_first_retry(&self) -> bool {
        self.failures == 1 && !self.is_set_aside
    }

    pub(super) fn is_on_trial(&self) -> bool {
        self.trial.is_some()
    }

    pub(super) fn next_due(&self) -> Instant {
        self.round.as_ref().map_or(self.due, |round| round.started)
    }

    /// The time from one round to the next. Waiting for failed requests does not count, so their values turn stale.
    pub(super) fn pace(&self, now: Instant) -> Duration {
        let is_failing = self.failures > 0 || self.is_on_trial();
        let waited = if is_failing { Duration::ZERO } else { now.saturating_duration_since(self.ended) };
        self.interval.max(waited).max(self.plan.period.unwrap_or_default())
    }

    pub(super) fn next_nodes(&mut self, limit: usize, now: Instant) -> Vec<usize> {
        if self.round.is_none() {
            // A round that starts a little late does not shift the later ones.
            let period = self.plan.period.unwrap_or_default();
            let is_on_time = self.due <= now && now < self.due + period / 2;
            self.due = if is_on_time { self.due + period } else { now + period };
        }
        let round = self.round.get_or_insert(Round { started: now, next: 0, requests: 0, took: Duration::ZERO });
        let count = if self.trial.is_some() { 1 } else { limit };
        self.nodes[round.next..].iter().take(count).copied().collect()
    }

    pub(super) fn answered(&mut self, count: usize, took: Duration, now: Instant) -> Progress {
        self.failures = 0;
        self.waits_since = now;
        let too_many = self.advance_trial();
        let Some(round) = &mut self.round else { return Progress::default() };
        round.next += count;
        round.requests += 1;
        round.took += took;
        if round.next < self.nodes.len() {
            return Progress { round: None, too_many };
        }
        let requests = round.requests;
        self.last_round = Some(round.took);
        self.round = None;
        self.was_tried = true;
        self.interval = now.saturating_duration_since(self.ended);
        self.ended = now;
        Progress { round: Some(requests), too_many }
    }

    /// Has the next `size` nodes read one by one.
    pub(super) fn start_trial(&mut self, size: usize) {
        self.failures = 0;
        self.trial = Some(Trial { left: size, size: Some(size) });
    }

    /// Puts those of `suspects` that it has on trial, before its first round.
    pub(super) fn start_with(&mut self, suspects: &[usize]) {
        self.nodes.sort_by_key(|node| !suspects.contains(node));
        let count = self.nodes.iter().filter(|node| suspects.contains(node)).count();
        if count > 0 {
            self.start_trial(count);
        }
    }

    /// If the trial has ended and no node has failed: how many they were.
    fn advance_trial(&mut self) -> Option<usize> {
        self.trial.as_mut()?.left -= 1;
        self.trial.take_if(|trial| trial.left == 0)?.size
    }

    /// Takes out the node on trial, which has failed.
    pub(super) fn remove_next(&mut self) {
        let Some((round, trial)) = self.round.as_ref().zip(self.trial.as_mut()) else { return };
        let position = round.next;
        self.nodes.remove(position);
        self.failures = 0;
        trial.size = None;
        self.advance_trial();
        if position == self.nodes.len() {
            self.wait_until(self.waits_since);
        }
    }

    /// Breaks the round off.
    pub(super) fn wait_until(&mut self, due: Instant) {
        self.round = None;
        self.due = due;
    }
}
