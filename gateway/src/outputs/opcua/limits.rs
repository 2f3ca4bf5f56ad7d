//! What one request, session or client may ask for. docs/opcua-conformance.md lists these, and the Server object shows
//! most of them.

use std::time::Duration;

/// The largest frame, which is the buffer that the server announces.
pub(super) const FRAME: usize = 65_535;
pub(super) const MESSAGE: usize = 16 << 20;
pub(super) const CHUNKS: usize = 2048;
pub(super) const ARRAY_LENGTH: usize = 100_000;
pub(super) const STRING_LENGTH: usize = 65_535;

/// Nodes or items in a Read, a RegisterNodes or a request for monitored items.
pub(super) const MANY_OPERATIONS: usize = 100_000;
/// Nodes in a Write, a Call, a Browse, a path translation or a HistoryRead.
pub(super) const FEW_OPERATIONS: usize = 1000;
pub(super) const REFERENCES_IN_PAGE: usize = 1000;
pub(super) const VALUES_IN_PAGE: usize = 1000;
pub(super) const EVENTS_IN_PAGE: usize = 10_000;
/// In a session, for Browse and for HistoryRead each.
pub(super) const CONTINUATION_POINTS: usize = 1000;

pub(super) const SUBSCRIPTIONS_IN_SESSION: usize = 2000;
pub(super) const ITEMS_IN_SUBSCRIPTION: usize = 100_000;
pub(super) const WAITING_PUBLISH_REQUESTS: usize = 100;
pub(super) const NOTIFICATIONS_IN_MESSAGE: usize = 10_000;
pub(super) const VALUE_QUEUE: usize = 1000;
pub(super) const EVENT_QUEUE: usize = 10_000;
pub(super) const SELECT_CLAUSES: usize = 500;
pub(super) const WHERE_OPERANDS: usize = 1000;
pub(super) const SHORTEST_PUBLISHING_INTERVAL: Duration = Duration::from_millis(50);
/// For publishing and for sampling.
pub(super) const LONGEST_INTERVAL: Duration = Duration::from_hours(1);

/// For subscriptions and continuation points: of one client, and of all.
pub(super) const KEPT_MEMORY: (usize, usize) = (128 << 20, 256 << 20);
/// Likewise for requests of several frames, until they are answered.
pub(super) const REQUEST_MEMORY: (usize, usize) = (32 << 20, 64 << 20);

/// How long a connection may last if it opens no channel or only one for discovery, and a session if it is not activated.
pub(super) const HANDSHAKE: Duration = Duration::from_secs(20);
