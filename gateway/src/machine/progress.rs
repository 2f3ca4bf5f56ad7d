//! Follows commands and orders that were sent, until the machine arrives or time runs out.

use std::sync::Arc;
use std::time::{Instant, SystemTime};

use packgate_protocols::packml::{Command, StateSet, UnitMode};

use super::{EventKind, Order, OrderStatus, Tracker};
use crate::clock;
use crate::control::{Attempt, Outcome, Verdict};

/// What a machine has to report before a command counts as done.
#[derive(Debug, Clone, Copy)]
pub enum Goal {
    State(Command, StateSet),
    Mode(UnitMode),
}

struct Awaited {
    goal: Goal,
    attempt: Attempt,
    /// Only what is read after this shows the command's effect.
    sent: SystemTime,
    deadline: Instant,
}

#[derive(Default)]
pub(super) struct Progress {
    /// At most one state and one mode.
    awaited: Vec<Awaited>,
    /// Who waits for the requested order. After a restart nobody does, but the order is still followed.
    order: Option<Attempt>,
}

impl Tracker {
    /// Waits for the effect of a command that the machine has taken. It replaces an earlier one of its kind.
    pub fn expect(&mut self, goal: Goal, attempt: Attempt) {
        let same_kind = |earlier: &mut Awaited| std::mem::discriminant(&earlier.goal) == std::mem::discriminant(&goal);
        for earlier in self.progress.awaited.extract_if(.., same_kind) {
            earlier.attempt.finish(Verdict::new(
                Outcome::Unknown,
                "it was sent, but another command followed before the machine arrived",
            ));
        }
        attempt.sent();
        let deadline = Instant::now() + self.spec.control.timeout;
        self.progress.awaited.push(Awaited { goal, attempt, sent: clock::now(), deadline });
        self.show_goals();
        self.edit(|_| ());
    }

    /// Notes an order that is about to be written.
    pub fn request_order(&mut self, order: Order) {
        self.emit(order.created, EventKind::Order(order.clone()));
        self.edit(|next| Arc::make_mut(&mut next.orders).requested = Some(order));
    }

    /// Waits for the machine to confirm the order that it has been sent.
    pub fn expect_order(&mut self, attempt: Attempt) {
        attempt.sent();
        self.progress.order = Some(attempt);
    }

    /// Ends the requested order without success.
    pub fn fail_order(&mut self, status: OrderStatus) {
        let time = clock::now();
        if let Some(order) = self.edit(|next| Arc::make_mut(&mut next.orders).fail(status, time)) {
            self.emit(time, EventKind::Order(order));
        }
    }

    pub(super) fn check_progress(&mut self) {
        let status = self.next.status;
        self.end_awaited(|awaited| {
            let (arrived, read) = match awaited.goal {
                Goal::State(_, until) => {
                    (status.state.good().is_some_and(|state| until.contains(state)), status.state.time)
                }
                Goal::Mode(mode) => (status.unit_mode.good() == Some(mode), status.unit_mode.time),
            };
            (arrived && read >= awaited.sent).then(Verdict::done)
        });
        if self.next.orders.requested.is_none()
            && let Some(attempt) = self.progress.order.take()
        {
            attempt.finish(Verdict::done());
        }
    }

    pub(super) fn check_deadlines(&mut self, time: SystemTime) {
        let (status, timeout) = (self.next.status, humantime::format_duration(self.spec.control.timeout));
        self.end_awaited(|awaited| {
            (awaited.deadline <= Instant::now()).then(|| {
                let (goal, now) = match awaited.goal {
                    Goal::State(command, _) => (command.target().to_string(), status.state.map(ToString::to_string)),
                    Goal::Mode(mode) => (mode.to_string(), status.unit_mode.map(ToString::to_string)),
                };
                let now = now.value.unwrap_or_else(|_| "nothing".to_owned());
                Verdict::new(
                    Outcome::TimedOut,
                    format!("the machine did not reach {goal} within {timeout}; it reports {now}"),
                )
            })
        });
        let timeout = self.spec.control.orders.as_ref().map(|orders| orders.timeout).unwrap_or_default();
        if self.next.orders.waiting().is_some_and(|order| order.created + timeout <= time) {
            self.fail_order(OrderStatus::TimedOut);
            if let Some(attempt) = self.progress.order.take() {
                let timeout = humantime::format_duration(timeout);
                attempt.finish(Verdict::new(
                    Outcome::TimedOut,
                    format!("the machine did not confirm the order within {timeout}"),
                ));
            }
        }
    }

    /// The machine is lost, so nobody can say what became of what it was sent.
    pub(super) fn abandon_progress(&mut self) {
        let verdict = || Verdict::new(Outcome::Unknown, "it was sent, but the machine was lost before it arrived");
        self.end_awaited(|_| Some(verdict()));
        if let Some(attempt) = self.progress.order.take() {
            attempt.finish(verdict());
        }
    }

    fn end_awaited(&mut self, judge: impl Fn(&Awaited) -> Option<Verdict>) {
        while let Some((index, verdict)) =
            self.progress.awaited.iter().enumerate().find_map(|(index, it)| Some((index, judge(it)?)))
        {
            let ended = self.progress.awaited.remove(index);
            self.show_goals();
            // Published first: whoever hears the outcome must find it in the snapshot too.
            self.edit(|_| ());
            ended.attempt.finish(verdict);
        }
    }

    fn show_goals(&mut self) {
        (self.next.state_requested, self.next.mode_requested) = (None, None);
        for awaited in &self.progress.awaited {
            match awaited.goal {
                Goal::State(command, _) => self.next.state_requested = Some(command.target()),
                Goal::Mode(mode) => self.next.mode_requested = Some(mode),
            }
        }
    }
}
