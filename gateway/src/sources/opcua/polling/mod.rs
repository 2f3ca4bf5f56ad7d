//! Decides which nodes to read next, and what to do when a Read fails. The time comes in as an argument.
//!
//! Nodes of one class and period form a group, which is read in rounds of as few requests as the server allows. A
//! request that fails is sent again. If it keeps failing while the server answers others, its nodes are tried one by
//! one, and those that fail alone are set aside.

mod group;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use packgate_engine::Timing;

use self::group::Group;
use super::fault::{Fault, busy_pause};

/// The longest wait before a node that was set aside is tried again.
const LONGEST_BACK_OFF: Duration = Duration::from_mins(1);

/// The most urgent first. Each class that has had a turn lets a later one have the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Class {
    /// The server's own state, which is the sign of life.
    Server,
    State,
    /// Counters and speeds.
    Production,
    Other,
}

const CLASSES: usize = 4;

/// How a node is to be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Plan {
    pub class: Class,
    /// `None` for only once.
    pub period: Option<Duration>,
}

/// One Read.
#[derive(Debug)]
pub(super) struct Request {
    group: usize,
    pub class: Class,
    pub nodes: Vec<usize>,
    pub is_last_try: bool,
}

/// What an answer has completed.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Progress {
    /// The group's round has ended, and took this many requests.
    pub round: Option<usize>,
    /// A request for this many nodes is too much for the server, since each of them has now been answered alone.
    pub too_many: Option<usize>,
}

/// What a failure means.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    AskAgain,
    /// The one node of the request is bad. It is certain if it has failed alone before.
    NodeFails {
        is_certain: bool,
    },
    ServerLost,
}

pub(super) struct Polling {
    timing: Timing,
    /// By node; `None` for one that is not read.
    plans: Vec<Option<Plan>>,
    groups: Vec<Group>,
    /// By class: it has had a turn since a later class last had one.
    has_had_turn: [bool; CLASSES],
    /// Requests in a row that the server has not served.
    unserved: u32,
    /// A busy server is left alone until then.
    not_before: Instant,
    /// The most nodes that the server has given in one reply.
    pub largest_reply: usize,
}

impl Polling {
    /// One node must have the class `Server`, with a period.
    pub(super) fn new(plans: Vec<Option<Plan>>, timing: Timing, now: Instant) -> Self {
        let mut polling = Self {
            timing,
            plans: vec![None; plans.len()],
            groups: Vec::new(),
            has_had_turn: [false; CLASSES],
            unserved: 0,
            not_before: now,
            largest_reply: 0,
        };
        for (node, plan) in plans.into_iter().enumerate() {
            plan.into_iter().for_each(|plan| polling.add(node, plan, now));
        }
        polling
    }

    pub(super) fn add(&mut self, node: usize, plan: Plan, now: Instant) {
        self.plans[node] = Some(plan);
        match self.groups.iter_mut().find(|group| group.is_for(plan)) {
            Some(group) => group.nodes.push(node),
            None => self.groups.push(Group::new(plan, node, now)),
        }
    }

    pub(super) fn has_state(&self) -> bool {
        self.groups.iter().any(|group| group.plan.class == Class::State && !group.is_set_aside)
    }

    pub(super) fn has_failures(&self) -> bool {
        self.groups.iter().any(|group| group.is_on_trial() || group.is_set_aside)
    }

    /// The most nodes in one group.
    pub(super) fn largest_group(&self) -> usize {
        self.groups.iter().map(|group| group.nodes.len()).max().unwrap_or(0)
    }

    /// Has these nodes read one by one in their first round.
    pub(super) fn suspect(&mut self, nodes: &[usize]) {
        self.groups.iter_mut().for_each(|group| group.start_with(nodes));
    }

    /// Has the group of a node read at `at`, if it is not due earlier.
    pub(super) fn prompt(&mut self, node: usize, at: Instant) {
        let Some(plan) = self.plans[node] else { return };
        for group in self.groups.iter_mut().filter(|group| group.is_for(plan)) {
            group.due = group.due.min(at);
        }
    }

    /// Whether each group has had a round, or a failure.
    pub(super) fn has_tried_all(&self) -> bool {
        self.groups.iter().all(|group| group.was_tried)
    }

    /// When there is next something to read.
    pub(super) fn due(&self) -> Instant {
        let first = self.groups.iter().map(Group::next_due).min().filter(|_| !self.doubts_server());
        first.unwrap_or(self.not_before).max(self.not_before)
    }

    /// The last try asks only for the server's state, so that no single node can take the machine down.
    fn doubts_server(&self) -> bool {
        self.unserved >= u32::from(self.timing.retries).max(1)
    }

    /// The Read to send now, of at most `limit` nodes.
    pub(super) fn next(&mut self, limit: usize, now: Instant) -> Option<Request> {
        if now < self.not_before {
            return None;
        }
        let is_due = |group: &Group| match self.doubts_server() {
            true => group.plan.class == Class::Server,
            false => group.next_due() <= now,
        };
        let due = self.groups.iter().enumerate().filter(|(_, group)| is_due(group));
        let (index, _) = due.min_by_key(|(_, group)| {
            let class = group.class();
            (!group.is_first_retry(), self.has_had_turn[class as usize], class, group.waits_since)
        })?;
        let group = &mut self.groups[index];
        // A longer Read than any before may end the link, which is not worth it for nodes that are seldom read.
        let is_seldom = group.plan.period.is_some_and(|period| period > self.timing.poll);
        let limit = if is_seldom { limit.min(self.largest_reply.max(1)) } else { limit };
        let nodes = group.next_nodes(limit, now);
        let is_last_try = group.is_set_aside || group.failures >= u32::from(self.timing.retries);
        Some(Request { group: index, class: group.class(), nodes, is_last_try })
    }

    fn end_turn(&mut self, class: Class) {
        self.has_had_turn[..class as usize].fill(false);
        self.has_had_turn[class as usize] = true;
    }

    pub(super) fn answered(&mut self, request: &Request, sent: Instant, now: Instant) -> Progress {
        self.unserved = 0;
        self.largest_reply = self.largest_reply.max(request.nodes.len());
        let group = &mut self.groups[request.group];
        let mut progress = group.answered(request.nodes.len(), now - sent + self.timing.request_pause, now);
        progress.too_many = progress.too_many.filter(|count| *count > self.largest_reply);
        if group.is_set_aside {
            let plan = group.plan;
            self.groups.remove(request.group);
            if plan.period.is_some() {
                self.add(request.nodes[0], plan, now);
            }
        } else if progress.round.is_some() && group.plan.period.is_none() {
            self.groups.remove(request.group);
        }
        // The parts of the state are read straight after each other, so that they fit together.
        if request.class != Class::State || progress.round.is_some() {
            self.end_turn(request.class);
        }
        progress
    }

    /// The server has answered, but was too busy for some of the nodes.
    pub(super) fn partly_busy(&mut self, request: &Request, now: Instant) {
        self.unserved = 0;
        let group = &mut self.groups[request.group];
        group.failures += 1;
        self.not_before = now + busy_pause(self.timing.timeout, group.failures);
        self.end_turn(request.class);
    }

    pub(super) fn failed(&mut self, request: &Request, fault: &Fault, now: Instant) -> Verdict {
        let retries = u32::from(self.timing.retries);
        self.end_turn(request.class);
        self.unserved += 1;
        if let Fault::Busy(_) = fault {
            self.not_before = now + busy_pause(self.timing.timeout, self.unserved);
        }
        let group = &mut self.groups[request.group];
        group.was_tried = true;
        group.waits_since = now;
        group.failures += 1;
        if request.class == Class::Server {
            return if self.unserved > retries { Verdict::ServerLost } else { Verdict::AskAgain };
        }
        if group.is_set_aside {
            self.back_off(request.group, now);
            return Verdict::NodeFails { is_certain: true };
        }
        if group.is_on_trial() {
            self.set_aside(request, now);
            return Verdict::NodeFails { is_certain: false };
        }
        if group.failures > retries {
            group.start_trial(request.nodes.len());
        }
        Verdict::AskAgain
    }

    fn set_aside(&mut self, request: &Request, now: Instant) {
        let group = &mut self.groups[request.group];
        let mut alone = Group::new(group.plan, request.nodes[0], now + self.timing.timeout);
        alone.is_set_aside = true;
        alone.was_tried = true;
        group.remove_next();
        if group.nodes.is_empty() {
            self.groups.remove(request.group);
        }
        self.groups.push(alone);
    }

    fn back_off(&mut self, index: usize, now: Instant) {
        let set_aside = self.groups.iter().filter(|group| group.is_set_aside).count() as u32;
        let group = &mut self.groups[index];
        let Some(period) = group.plan.period else {
            self.groups.remove(index);
            return;
        };
        // However many nodes are silent, they get only a small share of the time.
        let timeout = self.timing.timeout;
        let wait = timeout.saturating_mul(2 << group.failures.min(10)).min(LONGEST_BACK_OFF);
        group.wait_until(now + wait.max(period).max(timeout * 4 * set_aside));
    }

    /// Once every group with a period up to `poll` has had another round: how long their requests took together.
    pub(super) fn take_cycle(&mut self) -> Option<Duration> {
        let poll = self.timing.poll;
        let regular = self.groups.iter().filter(|group| group.is_regular(poll));
        let took = regular.map(|group| group.last_round).sum::<Option<Duration>>()?;
        self.groups.iter_mut().for_each(|group| group.last_round = None);
        Some(took)
    }

    /// How long it really takes to come round to each node of the classes that `is_wanted`.
    pub(super) fn pace(&self, is_wanted: impl Fn(Class) -> bool, now: Instant) -> Duration {
        let groups =
            self.groups.iter().filter(|group| is_wanted(group.plan.class) && group.is_regular(self.timing.poll));
        groups.map(|group| group.pace(now)).max().unwrap_or_default()
    }
}
