//! Sets up the library's server: identity, endpoints, and limits that fit a plant.

use std::sync::Arc;
use std::time::Duration;

use opcua::crypto::SecurityPolicy;
use opcua::server::node_manager::memory::{CoreNodeManagerBuilder, InMemoryNodeManagerBuilder};
use opcua::server::{
    ANONYMOUS_USER_TOKEN_ID, Limits, OperationalLimits, ServerBuilder, ServerEndpoint, SubscriptionLimits,
};
use opcua::types::{BuildInfo, MessageSecurityMode};

use super::relay::{HANDSHAKE, MAX_FRAME, POLICIES};
use super::sessions::PUBLISH_REQUESTS;
use super::settings::Settings;
use super::structures;
use crate::runtime::certificates::Certificates;
use crate::settings::Interval;

const PRODUCT_URI: &str = "urn:packgate:gateway";
/// The library can drop a connection whenever a token is renewed, so renewals should be rare.
const TOKEN_LIFETIME: Duration = Duration::from_hours(24);
const MAX_ITEMS: usize = 100_000;

fn limits(max_connections: usize) -> Limits {
    Limits {
        max_array_length: MAX_ITEMS,
        max_message_size: 16 << 20,
        max_chunk_count: 2048,
        receive_buffer_size: MAX_FRAME,
        // A client that reconnects leaves its old session behind until that times out.
        max_sessions: max_connections.saturating_mul(2),
        subscriptions: SubscriptionLimits {
            max_subscriptions_per_session: 2000,
            max_pending_publish_requests: 100,
            max_publish_requests_per_subscription: PUBLISH_REQUESTS,
            min_sampling_interval_ms: 0.0,
            min_publishing_interval_ms: 50.0,
            max_monitored_items_per_sub: MAX_ITEMS,
            max_monitored_item_queue_size: 1000,
            max_notifications_per_publish: 10_000,
            // One interval's changes are cut into this many messages at most, however small a client wants them.
            max_queued_notifications: 10_000,
            ..SubscriptionLimits::default()
        },
        operational: OperationalLimits {
            max_nodes_per_read: MAX_ITEMS,
            max_monitored_items_per_call: MAX_ITEMS,
            max_nodes_per_register_nodes: MAX_ITEMS,
            max_nodes_per_write: 1000,
            max_nodes_per_translate_browse_paths_to_node_ids: 1000,
            max_subscriptions_per_call: 2000,
            ..OperationalLimits::default()
        },
        ..Limits::default()
    }
}

/// A server with the base namespace and nothing else. `host` is the advertised one, as it stands in a URL.
pub(super) fn builder(
    settings: &Settings,
    certificates: &Certificates,
    application_uri: &str,
    host: &str,
    port: u16,
) -> ServerBuilder {
    let token_lifetime = Interval::or(settings.token_lifetime, TOKEN_LIFETIME);
    let mut builder = ServerBuilder::new()
        .without_node_managers()
        .with_node_manager(InMemoryNodeManagerBuilder::new(CoreNodeManagerBuilder))
        .with_type_loader(Arc::new(structures::Loader))
        .application_name("packgate")
        .application_uri(application_uri)
        .product_uri(PRODUCT_URI)
        .build_info(BuildInfo {
            product_uri: PRODUCT_URI.into(),
            manufacturer_name: "packgate".into(),
            product_name: "packgate".into(),
            software_version: env!("CARGO_PKG_VERSION").into(),
            ..BuildInfo::default()
        })
        .host(host)
        .discovery_urls(vec![format!("opc.tcp://{host}:{port}")])
        .pki_dir(&certificates.folder)
        .create_sample_keypair(false)
        .trust_client_certs(false)
        .check_cert_time(true)
        .hello_timeout(HANDSHAKE.as_secs() as u32)
        .limits(limits(settings.max_connections))
        .subscription_poll_interval_ms(25)
        .max_session_timeout_ms(settings.idle_timeout().as_millis() as u64)
        .max_secure_channel_token_lifetime_ms(token_lifetime.as_millis().try_into().unwrap_or(u32::MAX));

    let encrypted = POLICIES.map(|policy| (policy, MessageSecurityMode::SignAndEncrypt, settings.allow_anonymous));
    let insecure = settings.allow_insecure.then_some((SecurityPolicy::None, MessageSecurityMode::None, true));
    for (policy, mode, anonymous) in encrypted.into_iter().chain(insecure) {
        let tokens = Vec::from_iter(anonymous.then(|| ANONYMOUS_USER_TOKEN_ID.to_owned()));
        builder = builder.add_endpoint(policy.to_str(), ServerEndpoint::new("", policy, mode, &tokens));
    }
    builder
}
