//! Finds a subscription among the library's sessions, wherever a client has transferred it.

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use opcua::server::node_manager::RequestContext;
use opcua::server::{Subscription, SubscriptionCache, SubscriptionState};
use parking_lot::{Mutex, RwLock};

/// The Publish requests that may wait for each subscription. It is no more than clients commonly send at once, so that
/// those of a client that has reconnected push out the ones that its broken connection left behind.
pub(super) const PUBLISH_REQUESTS: usize = 5;

struct Known {
    session: Weak<dyn Any + Send + Sync>,
    channel: u32,
}

pub(super) struct Sessions {
    cache: Arc<SubscriptionCache>,
    /// Every activated session. The library keeps one for as long as it has subscriptions, even after its timeout.
    known: RwLock<HashMap<u32, Known>>,
    /// The session in which each subscription was last found.
    homes: Mutex<HashMap<u32, u32>>,
}

impl Sessions {
    pub(super) fn new(cache: Arc<SubscriptionCache>) -> Self {
        Self { cache, known: RwLock::default(), homes: Mutex::default() }
    }

    /// Notes a session, and whether it has come back on another connection.
    pub(super) fn note(&self, context: &RequestContext) {
        let session = Arc::downgrade(&context.session);
        let channel = context.session.read().secure_channel_id();
        let before = self.known.write().insert(context.session_id, Known { session, channel });
        if before.is_some_and(|before| before.channel != channel) {
            self.repeat_values(context.session_id);
        }
    }

    /// The library keeps the Publish requests of a connection that broke, and each swallows one message. Sending the
    /// current values a few times uses them up, so that the client is not left with an old value.
    fn repeat_values(&self, session: u32) {
        let Some(all) = self.cache.get_session_subscriptions(session) else { return };
        let ids = all.lock().subscription_ids();
        for id in ids {
            let all = all.clone();
            tokio::spawn(async move {
                for _ in 0..=PUBLISH_REQUESTS {
                    let interval = all.lock().get_mut(id).map(|subscription| {
                        subscription.set_resend_data();
                        subscription.publishing_interval()
                    });
                    let Some(interval) = interval else { break };
                    tokio::time::sleep(interval.saturating_mul(2).min(std::time::Duration::from_mins(1))).await;
                }
            });
        }
    }

    fn ids(&self) -> Vec<u32> {
        self.known.read().keys().copied().collect()
    }

    /// Runs `action` on a subscription, unless it is gone or just being transferred.
    pub(super) fn with_subscription(&self, id: u32, action: impl FnOnce(&mut Subscription)) {
        let holder = |session: u32| self.cache.get_session_subscriptions(session).filter(|all| all.lock().contains(id));
        let home = self.homes.lock().get(&id).copied();
        let found = home.and_then(holder).or_else(|| {
            let (session, found) = self.ids().into_iter().find_map(|session| Some((session, holder(session)?)))?;
            self.homes.lock().insert(id, session);
            Some(found)
        });
        if let Some(all) = found
            && let Some(subscription) = all.lock().get_mut(id)
        {
            action(subscription);
        }
    }

    /// Forgets sessions that have ended, and returns the subscriptions that live on.
    pub(super) fn living_subscriptions(&self) -> HashSet<u32> {
        self.known.write().retain(|_, known| known.session.strong_count() > 0);
        let mut living = HashSet::new();
        for all in self.ids().into_iter().filter_map(|session| self.cache.get_session_subscriptions(session)) {
            let all = all.lock();
            let is_open = |id: &u32| all.get(*id).is_some_and(|it| it.state() != SubscriptionState::Closed);
            living.extend(all.subscription_ids().into_iter().filter(is_open));
        }
        self.homes.lock().retain(|id, _| living.contains(id));
        living
    }
}
