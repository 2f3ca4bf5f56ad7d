//! Pairs the Publish requests of a session with the subscriptions that have something to send.

use std::cmp::Reverse;
use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use opcua::types::{NotificationMessage, PublishResponse, StatusCode, SubscriptionAcknowledgement};

use super::{Owner, Subscriptions};
use crate::outputs::opcua::access::SessionId;
use crate::outputs::opcua::budget::Charge;
use crate::outputs::opcua::limits;
use crate::outputs::opcua::transport::{Outbox, Responder};

/// About the most bytes of notifications in one message.
const HEAVIEST_MESSAGE: usize = 4 << 20;
/// More acknowledgements than this in one request count against the client's memory while it waits.
const FREE_ACKNOWLEDGEMENTS: usize = 100;

/// A Publish request.
pub(crate) struct Publish {
    pub responder: Responder,
    pub acknowledgements: Vec<SubscriptionAcknowledgement>,
    /// When the client stops waiting for the reply.
    pub deadline: Option<Instant>,
    pub charge: Charge,
}

struct Waiting {
    responder: Responder,
    /// Of its acknowledgements.
    results: Vec<StatusCode>,
    deadline: Option<Instant>,
    _charge: Charge,
}

/// What belongs to one activated session.
pub(super) struct Publisher {
    pub owner: Owner,
    /// Of its present channel.
    pub outbox: Outbox,
    pub subscriptions: BTreeSet<u32>,
    waiting: VecDeque<Waiting>,
    /// All Publish requests so far.
    requests: u64,
    /// Priority, turn and id of each subscription that has something to send.
    due: BTreeSet<(Reverse<u8>, u64, u32)>,
    /// For subscriptions that have expired or moved to another session.
    farewells: VecDeque<(u32, NotificationMessage)>,
}

impl Publisher {
    pub(super) fn new(owner: Owner, outbox: Outbox) -> Self {
        let (subscriptions, due) = Default::default();
        Self { owner, outbox, subscriptions, waiting: VecDeque::new(), requests: 0, due, farewells: VecDeque::new() }
    }

    pub(super) fn is_connected(&self) -> bool {
        !self.outbox.is_closed()
    }

    pub(super) fn fail_waiting(&mut self, status: StatusCode) {
        self.waiting.drain(..).for_each(|waiting| waiting.responder.fail(status));
    }

    pub(super) fn bid_farewell(&mut self, subscription: u32, message: NotificationMessage) {
        self.farewells.push_back((subscription, message));
        self.farewells.drain(..self.farewells.len().saturating_sub(limits::SUBSCRIPTIONS_IN_SESSION));
    }

    /// Ends the oldest requests for as long as nobody waits for their replies, and returns whether one is left.
    fn has_request(&mut self, now: Instant) -> bool {
        let is_void = |it: &mut Waiting| !it.responder.is_connected() || it.deadline.is_some_and(|end| end <= now);
        while let Some(void) = self.waiting.pop_front_if(is_void) {
            void.responder.fail(StatusCode::BadTimeout);
        }
        !self.waiting.is_empty()
    }
}

impl Waiting {
    fn answer(self, subscription_id: u32, message: NotificationMessage, kept: Vec<u32>, more_notifications: bool) {
        let reply = PublishResponse {
            response_header: self.responder.header(),
            subscription_id,
            available_sequence_numbers: Some(kept),
            more_notifications,
            notification_message: message,
            results: Some(self.results),
            diagnostic_infos: Some(Vec::new()),
        };
        self.responder.send(reply);
    }
}

impl Subscriptions {
    pub(crate) fn publish(&mut self, session: SessionId, request: Publish, now: Instant) {
        let Publish { responder, acknowledgements, deadline, mut charge } = request;
        if acknowledgements.len() > FREE_ACKNOWLEDGEMENTS && !charge.try_add(size_of_val(acknowledgements.as_slice())) {
            return responder.fail(StatusCode::BadTooManyOperations);
        }
        let acknowledge = |it: SubscriptionAcknowledgement| match self.own(session, it.subscription_id) {
            Ok(subscription) => subscription.acknowledge(it.sequence_number),
            Err(status) => status,
        };
        let results = acknowledgements.into_iter().map(acknowledge).collect();
        let Some(publisher) = self.publishers.get_mut(&session) else {
            return responder.fail(StatusCode::BadSessionClosed);
        };
        publisher.requests += 1;
        publisher.waiting.push_back(Waiting { responder, results, deadline, _charge: charge });
        if publisher.waiting.len() > limits::WAITING_PUBLISH_REQUESTS
            && let Some(oldest) = publisher.waiting.pop_front()
        {
            oldest.responder.fail(StatusCode::BadTooManyPublishRequests);
        }
        self.serve(session, now);
    }

    pub(crate) fn next_cycle(&self) -> Option<Instant> {
        self.cycles.first().map(|(due, _)| *due)
    }

    /// Ends the cycle that is due first. Returns false if none is due.
    pub(crate) fn end_next_cycle(&mut self, now: Instant) -> bool {
        let Some(&(due, id)) = self.cycles.first().filter(|(due, _)| *due <= now) else { return false };
        self.cycles.remove(&(due, id));
        let Some(subscription) = self.all.get_mut(&id) else { return true };
        let session = subscription.session;
        let is_attended = self.publishers.get_mut(&session).is_some_and(|publisher| {
            let has_asked =
                std::mem::replace(&mut subscription.requests_seen, publisher.requests) != publisher.requests;
            publisher.has_request(now) || has_asked
        });
        let is_due = subscription.end_cycle(is_attended, now);
        self.cycles.insert((subscription.next_cycle, id));
        if subscription.has_expired() {
            self.leave_session(id, Some(StatusCode::BadTimeout));
            self.remove(id);
        } else if is_due {
            self.line_up(id);
        }
        self.serve(session, now);
        true
    }

    /// Puts a subscription last among those of its priority, unless it waits already.
    pub(super) fn line_up(&mut self, id: u32) {
        let Some(subscription) = self.all.get_mut(&id).filter(|subscription| subscription.turn.is_none()) else {
            return;
        };
        let Some(publisher) = self.publishers.get_mut(&subscription.session) else { return };
        self.last_turn += 1;
        subscription.turn = Some(self.last_turn);
        publisher.due.insert((Reverse(subscription.terms.priority), self.last_turn, id));
    }

    /// Returns whether it was waiting.
    pub(super) fn leave_line(&mut self, id: u32) -> bool {
        let Some(subscription) = self.all.get_mut(&id) else { return false };
        let waiting = subscription.turn.take().zip(self.publishers.get_mut(&subscription.session));
        waiting.is_some_and(|(turn, publisher)| publisher.due.remove(&(Reverse(subscription.terms.priority), turn, id)))
    }

    /// Answers as many of a session's requests as can be.
    pub(super) fn serve(&mut self, session: SessionId, now: Instant) {
        while let Some(publisher) = self.publishers.get_mut(&session) {
            if publisher.farewells.is_empty() && publisher.subscriptions.is_empty() {
                return publisher.fail_waiting(StatusCode::BadNoSubscription);
            }
            let has_news = !publisher.farewells.is_empty() || !publisher.due.is_empty();
            if !has_news || !publisher.has_request(now) {
                return;
            }
            let Some(request) = publisher.waiting.pop_front() else { return };
            if let Some((id, farewell)) = publisher.farewells.pop_front() {
                request.answer(id, farewell, Vec::new(), false);
            } else if let Some((.., id)) = publisher.due.pop_first()
                && let Some(subscription) = self.all.get_mut(&id)
            {
                subscription.turn = None;
                // The last notification may go beyond this weight, so half of the client's limit is left for it.
                let message = subscription.message(HEAVIEST_MESSAGE.min(request.responder.limit / 2).max(1));
                let has_more = subscription.has_notifications();
                request.answer(id, message, subscription.kept_numbers(), has_more);
                if has_more {
                    self.line_up(id);
                }
            }
        }
    }
}
