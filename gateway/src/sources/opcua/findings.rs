//! What the doctor says about the quirks of an OPC UA server. docs/opcua-source.md lists the kinds.

use std::time::Duration;

use humantime::format_duration;
use opcua::crypto::SecurityPolicy;
use opcua::types::{NodeId, VariantScalarTypeId};
use packgate_engine::{Finding, Timing};
use packgate_protocols::{Number, SignalType};

use super::fault::Fault;
use super::limits::Service;
use super::namespaces::{Change, Namespaces};
use super::settings::Binding;
use super::values::Unusable;
use crate::diagnostics::correction;

pub(super) const TOO_MANY_SESSIONS: &str = "too_many_sessions";
pub(super) const BROWSE_FAILED: &str = "browse_failed";
pub(super) const NAMESPACE_MOVED: &str = "namespace_moved";
pub(super) const NAMESPACES_UNREAD: &str = "namespaces_unread";
pub(super) const NO_SUBSCRIPTION: &str = "no_subscription";
pub(super) const NOT_MONITORED: &str = "not_monitored";
pub(super) const SLOW_SAMPLING: &str = "slow_sampling";
pub(super) const NODE_FAILS: &str = "node_fails";
pub(super) const NO_INDEX_RANGE: &str = "no_index_range";
pub(super) const WIDE_COUNTER: &str = "wide_counter";
pub(super) const SPEED_UNIT: &str = "speed_unit";
const UNKNOWN_NODE: &str = "unknown_node";
const ARRAY_ELEMENT: &str = "array_element";
const NODE_TYPE: &str = "node_type";
/// These say why a tag has no value, and hold until it has one.
pub(super) const OF_UNUSABLE_VALUES: [&str; 3] = [UNKNOWN_NODE, ARRAY_ELEMENT, NODE_TYPE];

const NOTHING_TO_SET: &str = "the gateway allows for it";
const SLOWER_POLLING: &str = "a longer `poll` and `state_poll` put less load on the server";

pub(super) fn certificate_chain() -> Finding {
    let evidence = "the server sends a certificate chain, of which only the first certificate counts";
    let fix = "`server_certificate` names the server's own certificate, not its issuer's";
    Finding::note("certificate_chain", evidence, fix)
}

pub(super) fn login_policy(passed_over: &str, used: SecurityPolicy, is_channel_encrypted: bool) -> Finding {
    let evidence =
        format!("the server's first login policy, {passed_over}, cannot be used, so the password is sent with {used}");
    if used == SecurityPolicy::None && is_channel_encrypted {
        return Finding::note("login_policy", evidence, "the encrypted channel protects the password");
    }
    if used != SecurityPolicy::None {
        return Finding::note("login_policy", evidence, NOTHING_TO_SET);
    }
    let fix = "use `security = \"encrypt\"`, or allow Basic256Sha256 for passwords in the server";
    Finding::new("login_policy", None, evidence, fix)
}

pub(super) fn no_certificate() -> Finding {
    let evidence = "the server shows no certificate to encrypt the password with, so it is sent plain";
    Finding::new("login_policy", None, evidence, "give the server a certificate, and use `security = \"encrypt\"`")
}

pub(super) fn too_many_sessions() -> Finding {
    let evidence = "the server has no session left (BadTooManySessions)";
    Finding::new(TOO_MANY_SESSIONS, None, evidence, "close another client, or allow more sessions in the server")
}

fn limit_kind(service: Service) -> &'static str {
    match service {
        Service::Read => "read_limit",
        Service::Browse => "browse_limit",
        Service::CreateMonitoredItems => "monitor_limit",
    }
}

pub(super) fn stated_limit(service: Service, limit: usize) -> Finding {
    let evidence =
        format!("the server's OperationLimits allow {limit} nodes in one {service:?}, so requests are split");
    Finding::note(limit_kind(service), evidence, NOTHING_TO_SET)
}

pub(super) fn unstated_limit(service: Service, refused: usize, fault: &Fault) -> Finding {
    let evidence = format!(
        "the server does not take {refused} nodes in one {service:?} ({fault}), although its OperationLimits allow \
         them, so requests are split"
    );
    Finding::note(limit_kind(service), evidence, NOTHING_TO_SET)
}

pub(super) fn browse_failed(reason: &str) -> Finding {
    Finding::new(
        BROWSE_FAILED,
        None,
        reason,
        "list `nodes` in [machine.opcua] without `object`, so that nothing is browsed",
    )
}

pub(super) fn browse_gaps(gaps: &str) -> Finding {
    let evidence = format!("{gaps}, so values and methods may be missing; the gateway keeps asking");
    let fix = "give the `user` in [machine.opcua] the right to browse there, or list `nodes` without `object`";
    Finding::new(BROWSE_FAILED, None, evidence, fix)
}

pub(super) fn subscription_ends_links(links: u8) -> Finding {
    let evidence =
        format!("{links} connections in a row were lost at or soon after subscribing, so all nodes are polled");
    Finding::note(NO_SUBSCRIPTION, evidence, "`subscribe = false` in [machine.opcua] spares these attempts")
}

pub(super) fn no_subscription(reason: &str) -> Finding {
    let evidence = format!("the server gives no working subscription ({reason}), so all nodes are polled");
    Finding::note(NO_SUBSCRIPTION, evidence, SLOWER_POLLING)
}

pub(super) fn not_monitored(count: usize, reason: &str) -> Finding {
    let evidence = format!("the subscription gets no monitored item for {count} nodes ({reason}), so these are polled");
    Finding::note(NOT_MONITORED, evidence, SLOWER_POLLING)
}

pub(super) fn slow_sampling(count: usize, interval: Duration) -> Finding {
    let interval = format_duration(interval);
    let evidence = format!("the subscription would report {count} nodes only every {interval}, so these are polled");
    Finding::note(SLOW_SAMPLING, evidence, SLOWER_POLLING)
}

pub(super) fn missed_changes(tag: &str) -> Finding {
    let evidence = format!("the subscription has not reported a change of {tag}, so each such node is polled");
    Finding::note("missed_changes", evidence, "with `subscribe = false` in [machine.opcua], no value waits for that")
}

pub(super) fn reads_repeated(fault: &Fault, timing: &Timing) -> Finding {
    let evidence = format!("several Reads had to be sent again: {fault}");
    let more_retries = format!("retries = {}", timing.retries.saturating_add(1));
    if let Fault::Silent(timeout) = fault {
        let fix = format!("if values turn bad, set timeout = \"{}\" or {more_retries}", format_duration(*timeout * 2));
        return Finding::note("lost_replies", evidence, &fix);
    }
    Finding::note("busy", evidence, &format!("if values turn bad, set `request_pause` or {more_retries}"))
}

pub(super) fn node_fails(tag: &str, node: &NodeId, fault: &Fault) -> Finding {
    let evidence = format!("every Read with the node {node} fails ({fault}), so it is kept apart from the others");
    Finding::new(NODE_FAILS, Some(tag), evidence, "check the node in the server, or take it out of `nodes`")
}

pub(super) fn unknown_node(tag: &str, node: &NodeId, namespaces: &Namespaces) -> Finding {
    let namespace = match namespaces.uri(node.namespace) {
        Some(uri) => format!("its namespace {} is {uri:?}", node.namespace),
        None => format!("it lists no namespace {}", node.namespace),
    };
    let fix = "check its entry in `nodes`; a namespace index may have moved, which `nsu=` allows for";
    Finding::new(UNKNOWN_NODE, Some(tag), format!("the server has no node {node}; {namespace}"), fix)
}

/// `None` if the value is unusable for a reason that has nothing to do with arrays.
pub(super) fn array_element(tag: &str, node: &NodeId, unusable: Unusable) -> Option<Finding> {
    let (what, fix) = match unusable {
        Unusable::Status(_) => return None,
        Unusable::NotAnArray => ("is not an array".to_owned(), "take `index` out of its entry in `nodes`"),
        Unusable::SeveralDimensions => {
            ("is an array of several dimensions".to_owned(), "name a node that holds the value alone")
        }
        Unusable::TooShort(length) => {
            (format!("is an array of only {length} elements"), "check its `index`, which counts from 0")
        }
        Unusable::NeedsIndex(length) => {
            (format!("is an array of {length} elements"), "give its entry in `nodes` an `index`, which counts from 0")
        }
    };
    Some(Finding::new(ARRAY_ELEMENT, Some(tag), format!("the node {node} {what}"), fix))
}

pub(super) fn no_index_range(tag: &str, node: &NodeId) -> Finding {
    let evidence = format!("the server does not apply an IndexRange to {node}, so its elements are not written");
    Finding::new(NO_INDEX_RANGE, Some(tag), evidence, "name a node that holds the value alone")
}

pub(super) fn array_overwritten(tag: &str, node: &NodeId, index: u32) -> Finding {
    let evidence = format!(
        "the server has ignored the IndexRange of a write to element {index} of {node}, and has overwritten other \
         elements, so no element is written any more"
    );
    let fix = "restore the array in the machine, and name a node in `nodes` that holds the value alone";
    Finding::new("array_overwritten", Some(tag), evidence, fix)
}

pub(super) fn node_type(tag: &str, node: &NodeId, own_type: VariantScalarTypeId, data_type: SignalType) -> Finding {
    let evidence = format!("the node {node} holds a {own_type:?}, which a tag of the type {data_type} cannot show");
    let fix = match own_type {
        VariantScalarTypeId::String | VariantScalarTypeId::LocalizedText => {
            format!("name a node with a number in `nodes`, or give its entry there type = \"{}\"", SignalType::String16)
        }
        _ => "check the node and the `type` of its entry in `nodes`".to_owned(),
    };
    Finding::new(NODE_TYPE, Some(tag), evidence, fix)
}

pub(super) fn wide_counter(tag: &str, count: Number, data_type: SignalType) -> Finding {
    let evidence =
        format!("the counter shows {count}, which its type {data_type} cannot hold; its total is still right");
    let wider = if matches!(count, Number::Float(_)) { SignalType::Double } else { SignalType::Unsigned64 };
    Finding::new(WIDE_COUNTER, Some(tag), evidence, correction([tag], &format!("type = \"{wider}\"")))
}

pub(super) fn namespace_moved(binding: &Binding, change: &Change) -> Finding {
    let Change { index, old_uri, new_uri, moved_to } = change;
    let now = new_uri.as_ref().map_or("gone".to_owned(), |uri| format!("{uri:?}"));
    let result = match moved_to {
        Some(other) => format!("the old one has moved to {other}, so {} is neither read nor written", binding.node),
        None => format!("{} may have moved and be another node now, so it is read but not written", binding.node),
    };
    let evidence = format!("the server's namespace index {index} was {old_uri:?} and is now {now}; {result}");
    let uri = new_uri.as_ref().filter(|_| moved_to.is_none()).unwrap_or(old_uri);
    let fix = format!("check the node, and name it by its namespace in `nodes`: {}", binding.node.with_uri(uri));
    Finding::new(NAMESPACE_MOVED, Some(&binding.name), evidence, fix)
}

pub(super) fn namespaces_unread(fault: &Fault) -> Finding {
    let evidence = format!("the server's namespaces cannot be read ({fault}), so only a Stop or an Abort is sent");
    Finding::new(NAMESPACES_UNREAD, None, evidence, "check the server, and the rights of `user` to its NamespaceArray")
}
