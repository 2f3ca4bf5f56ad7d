//! What all connections share.

use std::sync::Arc;

use opcua::types::DateTime;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::access::{Clients, Identity, Sessions};
use super::budget::Budget;
use super::events::Conditions;
use super::limits;
use super::nodes::{Space, Stamps};
use super::services::Turns;
use super::settings::Settings;
use super::subscriptions::Subscriptions;
use crate::history::History;
use crate::runtime::Plant;

/// Locks are taken in the order of their fields.
pub(super) struct Server {
    pub plant: Arc<Plant>,
    pub history: Option<History>,
    pub settings: Settings,
    pub identity: Identity,
    pub clients: Clients,
    /// The types, and the NodeSets of the configuration.
    pub space: Space,
    pub started: DateTime,
    pub kept_memory: Budget,
    pub request_memory: Budget,
    pub large_requests: Arc<Turns>,
    pub history_requests: Arc<Turns>,
    /// Told when a subscription may be due earlier than was known.
    pub rescheduled: Notify,

    pub sessions: Mutex<Sessions>,
    pub conditions: Mutex<Conditions>,
    pub subscriptions: Mutex<Subscriptions>,
    pub stamps: Stamps,
}

impl Server {
    pub(super) fn new(
        plant: Arc<Plant>,
        history: Option<History>,
        settings: Settings,
        (identity, clients): (Identity, Clients),
        space: Space,
    ) -> Self {
        Self {
            plant,
            history,
            identity,
            clients,
            space,
            started: DateTime::now(),
            kept_memory: Budget::new(limits::KEPT_MEMORY),
            request_memory: Budget::new(limits::REQUEST_MEMORY),
            large_requests: Arc::default(),
            history_requests: Arc::default(),
            rescheduled: Notify::new(),
            sessions: Mutex::new(Sessions::new(settings.max_connections)),
            conditions: Mutex::default(),
            subscriptions: Mutex::new(Subscriptions::new(fastrand::u32(..1 << 30))),
            stamps: Stamps::default(),
            settings,
        }
    }
}
