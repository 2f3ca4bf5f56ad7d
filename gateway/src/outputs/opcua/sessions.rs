//! Finds a subscription among the library's sessions, wherever a client has transferred it.

use std::any::Any;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};

use opcua::server::node_manager::RequestContext;
use opcua::server::{Subscription, SubscriptionCache, SubscriptionState};
use parking_lot::{Mutex, RwLock};

pub struct Sessions {
    cache: Arc<SubscriptionCache>,
    /// Every activated session. The library keeps one for as long as it has subscriptions, even after its timeout.
    known: RwLock<HashMap<u32, Weak<dyn Any + Send + Sync>>>,
    /// The session in which each subscription was last found.
    homes: Mutex<HashMap<u32, u32>>,
}

impl Sessions {
    pub fn new(cache: Arc<SubscriptionCache>) -> Self {
        Self { cache, known: RwLock::default(), homes: Mutex::default() }
    }

    pub fn note(&self, context: &RequestContext) {
        let session = Arc::downgrade(&context.session);
        self.known.write().insert(context.session_id, session);
    }

    fn ids(&self) -> Vec<u32> {
        self.known.read().keys().copied().collect()
    }

    /// Runs `action` on a subscription, unless it is gone or just being transferred.
    pub fn with_subscription(&self, id: u32, action: impl FnOnce(&mut Subscription)) {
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
    pub fn living_subscriptions(&self) -> HashSet<u32> {
        self.known.write().retain(|_, session| session.strong_count() > 0);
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
