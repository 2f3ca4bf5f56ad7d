//! All subscriptions and their monitored items (OPC 10000-4, 5.13 and 5.14). The time and the readings come in as
//! arguments, and replies leave through their `Responder`.
//!
//! | Module | Job |
//! |---|---|
//! | This one | Who owns which subscription |
//! | `publishing`, `subscription` | Cycles, messages and Publish requests |
//! | `monitoring`, `item` | Items, and what feeds them |
//! | `sampler`, `queue` | What one item tells, and keeps until then |

mod item;
mod monitoring;
mod publishing;
mod queue;
mod sampler;
mod subscription;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use opcua::types::{NotificationMessage, StatusCode};

pub(super) use self::item::Watch;
use self::monitoring::Index;
pub(super) use self::monitoring::{Feed, Parameters, Read, Wish};
pub(super) use self::publishing::Publish;
use self::publishing::Publisher;
pub(super) use self::sampler::{ChangeFilter, Deadband, Sampled, Sampler};
use self::subscription::Subscription;
pub(super) use self::subscription::Terms;
use super::access::{Login, SessionId};
use super::budget::{Account, ClientKey};
use super::limits;
use super::transport::Outbox;

/// More than its memory, so that the budget also limits the time that their cycles take.
pub(super) const SUBSCRIPTION_COST: usize = 16 << 10;

/// A subscription without its client does not give way to another client's for this long.
const KEPT_FOR_OTHERS: Duration = Duration::from_mins(5);

/// Who may take a subscription over.
#[derive(Debug, Clone)]
pub(super) struct Owner {
    pub login: Login,
    pub client: ClientKey,
}

impl Owner {
    /// An anonymous client is known only by its certificate.
    fn is(&self, other: &Self) -> bool {
        self.login == other.login
            && (self.login != Login::Anonymous || self.client.is_some() && self.client == other.client)
    }
}

pub(super) struct Subscriptions {
    all: HashMap<u32, Subscription>,
    publishers: HashMap<SessionId, Publisher>,
    /// When each subscription's cycle ends.
    cycles: BTreeSet<(Instant, u32)>,
    index: Index,
    last_id: u32,
    last_turn: u64,
}

impl Subscriptions {
    /// Ids follow `last_id`. It should differ from run to run, so that no client takes another's for its old one.
    pub(super) fn new(last_id: u32) -> Self {
        let (all, publishers) = Default::default();
        Self { all, publishers, cycles: BTreeSet::new(), index: Index::default(), last_id, last_turn: 0 }
    }

    /// A session has been activated, for the first time or again.
    pub(super) fn open_session(&mut self, session: SessionId, owner: Owner, outbox: &Outbox, now: Instant) {
        let publisher = self.publishers.entry(session).or_insert_with(|| Publisher::new(owner.clone(), outbox.clone()));
        let has_new_channel = !std::mem::replace(&mut publisher.outbox, outbox.clone()).same_channel(outbox);
        if has_new_channel {
            publisher.fail_waiting(StatusCode::BadSecureChannelClosed);
        }
        publisher.owner = owner.clone();
        for id in publisher.subscriptions.clone() {
            self.all.entry(id).and_modify(|subscription| subscription.owner = owner.clone());
            if has_new_channel {
                self.resume(id, false, now);
            }
        }
    }

    fn resume(&mut self, id: u32, is_transfer: bool, now: Instant) {
        self.leave_line(id);
        self.all.entry(id).and_modify(|subscription| subscription.resume(is_transfer, now));
    }

    pub(super) fn close_session(&mut self, session: SessionId, deletes_subscriptions: bool) {
        let Some(mut publisher) = self.publishers.remove(&session) else { return };
        publisher.fail_waiting(StatusCode::BadSessionClosed);
        for id in publisher.subscriptions {
            let Some(subscription) = self.all.get_mut(&id) else { continue };
            subscription.turn = None;
            // Nobody could take over that of an anonymous client without a certificate.
            if deletes_subscriptions || !subscription.owner.is(&subscription.owner) {
                self.remove(id);
            }
        }
    }

    /// A subscription of this session. Any request that names it shows that its client is there.
    fn own(&mut self, session: SessionId, id: u32) -> Result<&mut Subscription, StatusCode> {
        let found = self.all.get_mut(&id).filter(|subscription| subscription.session == session);
        let subscription = found.ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        subscription.unattended_cycles = 0;
        Ok(subscription)
    }

    /// Likewise for a method, which tells another session's subscription from one that does not exist.
    fn own_for_method(&mut self, session: SessionId, id: u32) -> Result<&mut Subscription, StatusCode> {
        let refusal = if self.all.contains_key(&id) {
            StatusCode::BadUserAccessDenied
        } else {
            StatusCode::BadSubscriptionIdInvalid
        };
        self.own(session, id).map_err(|_| refusal)
    }

    pub(super) fn terms(&mut self, session: SessionId, id: u32) -> Result<Terms, StatusCode> {
        Ok(self.own(session, id)?.terms)
    }

    /// While memory is short, deletes subscriptions that have lost their client, the longest unattended first. Those of
    /// other clients go only after a while.
    pub(super) fn make_room(&mut self, account: &Arc<Account>) {
        if !account.is_short() {
            return;
        }
        let has_client = |it: &Subscription| self.publishers.get(&it.session).is_some_and(Publisher::is_connected);
        let about = |(id, it): (&u32, &Subscription)| {
            (it.terms.interval * it.unattended_cycles, Arc::ptr_eq(&it.charge.account, account), *id)
        };
        let mut left: Vec<_> = self.all.iter().filter(|(_, it)| !has_client(it)).map(about).collect();
        left.sort_unstable();
        while account.is_short()
            && let Some((unattended, is_own, id)) = left.pop()
        {
            if is_own || unattended >= KEPT_FOR_OTHERS && account.are_all_short() {
                self.leave_session(id, Some(StatusCode::BadTimeout));
                self.remove(id);
            }
        }
    }

    pub(super) fn create(
        &mut self,
        session: SessionId,
        account: &Arc<Account>,
        terms: Terms,
        is_publishing: bool,
        now: Instant,
    ) -> Result<u32, StatusCode> {
        self.make_room(account);
        let publisher = self.publishers.get_mut(&session).ok_or(StatusCode::BadSessionClosed)?;
        let mut charge = account.charge();
        if publisher.subscriptions.len() >= limits::SUBSCRIPTIONS_IN_SESSION || !charge.try_add(SUBSCRIPTION_COST) {
            return Err(StatusCode::BadTooManySubscriptions);
        }
        let id = next_free(&mut self.last_id, |id| self.all.contains_key(&id));
        let mut subscription = Subscription::new(session, publisher.owner.clone(), terms, charge, now);
        subscription.is_publishing = is_publishing;
        publisher.subscriptions.insert(id);
        self.cycles.insert((subscription.next_cycle, id));
        self.all.insert(id, subscription);
        Ok(id)
    }

    pub(super) fn modify(&mut self, session: SessionId, id: u32, terms: Terms, now: Instant) -> Result<(), StatusCode> {
        self.own(session, id)?;
        let was_waiting = self.leave_line(id);
        let subscription = self.own(session, id)?;
        subscription.terms = terms;
        let old = subscription.next_cycle;
        let new = old.min(now + terms.interval);
        subscription.next_cycle = new;
        self.cycles.remove(&(old, id));
        self.cycles.insert((new, id));
        if was_waiting {
            self.line_up(id);
        }
        Ok(())
    }

    pub(super) fn set_publishing(&mut self, session: SessionId, id: u32, is_on: bool) -> Result<(), StatusCode> {
        self.own(session, id)?.is_publishing = is_on;
        Ok(())
    }

    pub(super) fn delete(&mut self, session: SessionId, id: u32, now: Instant) -> Result<(), StatusCode> {
        self.own(session, id)?;
        self.leave_session(id, None);
        self.remove(id);
        self.serve(session, now);
        Ok(())
    }

    /// Moves a subscription to this session, and returns the numbers of the messages that can be sent again.
    pub(super) fn transfer(
        &mut self,
        session: SessionId,
        account: &Arc<Account>,
        id: u32,
        now: Instant,
    ) -> Result<Vec<u32>, StatusCode> {
        let subscription = self.all.get_mut(&id).ok_or(StatusCode::BadSubscriptionIdInvalid)?;
        let publisher = self.publishers.get_mut(&session).ok_or(StatusCode::BadSessionClosed)?;
        let former = subscription.session;
        if former != session {
            if !subscription.owner.is(&publisher.owner) {
                return Err(StatusCode::BadUserAccessDenied);
            } else if publisher.subscriptions.len() >= limits::SUBSCRIPTIONS_IN_SESSION
                || !subscription.charge.move_to(account)
            {
                return Err(StatusCode::BadTooManySubscriptions);
            }
            publisher.subscriptions.insert(id);
            self.leave_session(id, Some(StatusCode::GoodSubscriptionTransferred));
            self.all.entry(id).and_modify(|subscription| subscription.session = session);
            self.serve(former, now);
        }
        self.resume(id, true, now);
        Ok(self.own(session, id)?.kept_numbers())
    }

    pub(super) fn republish(
        &mut self,
        session: SessionId,
        id: u32,
        number: u32,
        now: Instant,
    ) -> Result<NotificationMessage, StatusCode> {
        self.own(session, id)?.republish(number, now).ok_or(StatusCode::BadMessageNotAvailable)
    }

    /// Takes a subscription from its session, which is told `status` if there is one.
    fn leave_session(&mut self, id: u32, status: Option<StatusCode>) {
        self.leave_line(id);
        let Some(subscription) = self.all.get(&id) else { return };
        let Some(publisher) = self.publishers.get_mut(&subscription.session) else { return };
        publisher.subscriptions.remove(&id);
        status.into_iter().for_each(|status| publisher.bid_farewell(id, subscription.farewell(status)));
    }

    /// Removes a subscription that no session has.
    fn remove(&mut self, id: u32) {
        let Some(subscription) = self.all.remove(&id) else { return };
        self.cycles.remove(&(subscription.next_cycle, id));
        subscription.items.iter().for_each(|(item_id, item)| self.index.remove((id, *item_id), &item.watch));
    }
}

/// The first id after `last` that is neither 0 nor taken.
fn next_free(last: &mut u32, is_taken: impl Fn(u32) -> bool) -> u32 {
    loop {
        *last = last.wrapping_add(1).max(1);
        if !is_taken(*last) {
            return *last;
        }
    }
}
