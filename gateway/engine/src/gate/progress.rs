//! Follows commands and orders that were sent, until the machine arrives or time runs out.

use std::time::{Duration, Instant};

use humantime::format_duration;
use packgate_mappings::Status;
use packgate_protocols::packml::{Command, StateSet, UnitMode};

use super::announce;
use crate::tracker::Tracker;
use crate::{AttemptId, Now, OrderStatus, Outcome, Urgency, Verdict};

/// How long a machine may take to show that it has taken a command.
const STATE_LAG: Duration = Duration::from_secs(1);

/// What a machine has to report before a command counts as done.
#[derive(Debug, Clone, Copy)]
pub(super) enum Goal {
    State(Command, StateSet),
    Mode(UnitMode),
}

impl Goal {
    pub(super) fn is_reached(self, status: &Status) -> bool {
        match self {
            Self::State(_, until) => status.state.good().is_some_and(|state| until.contains(state)),
            Self::Mode(mode) => status.unit_mode.good() == Some(mode),
        }
    }

    fn missed(self, status: &Status, timeout: Duration) -> Verdict {
        let (goal, reported) = match self {
            Self::State(command, _) => (command.target().to_string(), status.state.map(ToString::to_string)),
            Self::Mode(mode) => (mode.to_string(), status.unit_mode.map(ToString::to_string)),
        };
        let reported = reported.value.unwrap_or_else(|_| "nothing".to_owned());
        let timeout = format_duration(timeout);
        let reason = format!("the machine did not reach {goal} within {timeout}; it reports {reported}");
        Verdict::new(Outcome::TimedOut, reason)
    }
}

struct Awaited {
    goal: Goal,
    attempts: Vec<AttemptId>,
    /// Only what is read after this shows the command's effect.
    shows_from: Instant,
    deadline: Instant,
}

#[derive(Default)]
pub(super) struct Progress {
    /// At most one state and one mode.
    awaited: Vec<Awaited>,
    /// Who waits for the requested order. After a restart nobody does, but the order is still followed.
    order: Vec<AttemptId>,
}

impl Progress {
    /// Of the state command whose effect is awaited.
    pub(super) fn urgency(&self) -> Urgency {
        let urgency = |awaited: &Awaited| match awaited.goal {
            Goal::State(command, _) => Urgency::of(command),
            Goal::Mode(_) => Urgency::Normal,
        };
        self.awaited.iter().map(urgency).max().unwrap_or(Urgency::Normal)
    }

    /// Waits for the effect of a command that the machine has taken. It replaces an earlier one of its kind.
    pub(super) fn expect(
        &mut self,
        goal: Goal,
        attempts: Vec<AttemptId>,
        scan: Duration,
        tracker: &mut Tracker,
        now: Instant,
    ) {
        let reason = "it was sent, but another command followed before the machine arrived";
        let same_kind = |earlier: &Awaited| std::mem::discriminant(&earlier.goal) == std::mem::discriminant(&goal);
        let follows_another = self.awaited.iter().any(same_kind);
        self.end(tracker, |earlier| same_kind(earlier).then(|| Verdict::new(Outcome::Unknown, reason)));
        announce(tracker, &attempts, &Verdict::in_progress());
        // A machine that seems to be there already may be about to show the effect of the command before this one.
        let lag = if follows_another { STATE_LAG } else { scan };
        let shows_from = if goal.is_reached(&tracker.next.status) { now + lag } else { now };
        self.awaited.push(Awaited { goal, attempts, shows_from, deadline: now + tracker.spec.control.timeout });
        self.show_goals(tracker);
    }

    /// Goes on waiting for a Stop or Abort from before a reload, so that it still keeps other commands out.
    pub(super) fn carry_on(&mut self, goal: Goal, deadline: Instant, now: Instant) {
        self.awaited.push(Awaited { goal, attempts: Vec::new(), shows_from: now, deadline });
    }

    /// Waits for the machine to confirm the order that it has been sent.
    pub(super) fn expect_order(&mut self, attempts: Vec<AttemptId>, tracker: &mut Tracker) {
        announce(tracker, &attempts, &Verdict::in_progress());
        self.order.extend(attempts);
    }

    pub(super) fn follow(&mut self, tracker: &mut Tracker, now: Now) {
        if !self.awaited.is_empty() {
            let status = tracker.next.status;
            let read_at = tracker.state_read_at();
            let timeout = tracker.spec.control.timeout;
            self.end(tracker, |awaited| {
                let is_reached = awaited.goal.is_reached(&status);
                let is_late = awaited.deadline <= now.instant;
                if is_reached && (read_at > Some(awaited.shows_from) || is_late) {
                    Some(Verdict::done())
                } else {
                    is_late.then(|| awaited.goal.missed(&status, timeout))
                }
            });
        }
        self.follow_order(tracker, now);
    }

    fn follow_order(&mut self, tracker: &mut Tracker, now: Now) {
        let timeout = tracker.spec.control.orders.as_ref().map(|orders| orders.timeout).unwrap_or_default();
        if tracker.next.orders.waiting().is_some_and(|order| order.created + timeout <= now.steady) {
            tracker.fail_order(OrderStatus::TimedOut, now.steady);
        }
        if self.order.is_empty() || tracker.next.orders.waiting().is_some() {
            return;
        }
        let verdict = match tracker.next.orders.requested {
            None => Verdict::done(),
            Some(_) => {
                let reason = format!("the machine did not confirm the order within {}", format_duration(timeout));
                Verdict::new(Outcome::TimedOut, reason)
            }
        };
        announce(tracker, &std::mem::take(&mut self.order), &verdict);
    }

    /// The machine is lost or let go, so nobody can say what became of what it was sent.
    pub(super) fn abandon(&mut self, is_retired: bool, tracker: &mut Tracker) {
        let cause = if is_retired { "a reload or a shutdown came" } else { "the machine was lost" };
        let verdict = Verdict::new(Outcome::Unknown, format!("it was sent, but {cause} before it arrived"));
        self.end(tracker, |_| Some(verdict.clone()));
        announce(tracker, &std::mem::take(&mut self.order), &verdict);
    }

    fn end(&mut self, tracker: &mut Tracker, judge: impl Fn(&Awaited) -> Option<Verdict>) {
        let before = self.awaited.len();
        self.awaited.retain(|awaited| {
            let Some(verdict) = judge(awaited) else { return true };
            announce(tracker, &awaited.attempts, &verdict);
            false
        });
        if self.awaited.len() != before {
            self.show_goals(tracker);
        }
    }

    fn show_goals(&self, tracker: &mut Tracker) {
        let next = tracker.edit();
        next.state_requested = None;
        next.mode_requested = None;
        for awaited in &self.awaited {
            match awaited.goal {
                Goal::State(command, _) => next.state_requested = Some(command.target()),
                Goal::Mode(mode) => next.mode_requested = Some(mode),
            }
        }
    }
}
