//! The services for whole subscriptions (OPC 10000-4, 5.14).

use std::collections::HashSet;
use std::time::{Duration, Instant};

use opcua::types::{
    CreateSubscriptionRequest, CreateSubscriptionResponse, DeleteSubscriptionsRequest, DeleteSubscriptionsResponse,
    ModifySubscriptionRequest, ModifySubscriptionResponse, PublishRequest, RepublishRequest, RepublishResponse,
    SetPublishingModeRequest, SetPublishingModeResponse, TransferResult, TransferSubscriptionsRequest,
    TransferSubscriptionsResponse,
};

use super::{Answer, Asker, items, operations, status_of};
use crate::outputs::opcua::limits;
use crate::outputs::opcua::subscriptions::{Publish, Terms};
use crate::outputs::opcua::transport::Responder;

/// A time that a client gives in milliseconds. `None` if it is negative or no number.
pub(super) fn duration(milliseconds: f64) -> Option<Duration> {
    let longest = limits::LONGEST_INTERVAL.as_secs_f64();
    (milliseconds >= 0.0).then(|| Duration::from_secs_f64(longest.min(milliseconds / 1000.0)))
}

pub(super) fn milliseconds(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1e6
}

pub(super) fn create(asker: &Asker, request: &CreateSubscriptionRequest) -> Answer {
    let Asker { server, session, .. } = asker;
    let asked = Terms {
        interval: duration(request.requested_publishing_interval).unwrap_or_default(),
        lifetime_count: request.requested_lifetime_count,
        keep_alive_count: request.requested_max_keep_alive_count,
        most_notifications: request.max_notifications_per_publish,
        priority: request.priority,
    };
    let terms = asked.revised(session.timeout);
    let id = server.subscriptions.lock().create(
        session.id,
        &session.account,
        terms,
        request.publishing_enabled,
        Instant::now(),
    )?;
    server.rescheduled.notify_one();
    let reply = CreateSubscriptionResponse {
        response_header: asker.header(),
        subscription_id: id,
        revised_publishing_interval: milliseconds(terms.interval),
        revised_lifetime_count: terms.lifetime_count,
        revised_max_keep_alive_count: terms.keep_alive_count,
    };
    Ok(reply.into())
}

pub(super) fn modify(asker: &Asker, request: &ModifySubscriptionRequest) -> Answer {
    let Asker { server, session, .. } = asker;
    let asked = Terms {
        interval: duration(request.requested_publishing_interval).unwrap_or_default(),
        lifetime_count: request.requested_lifetime_count,
        keep_alive_count: request.requested_max_keep_alive_count,
        most_notifications: request.max_notifications_per_publish,
        priority: request.priority,
    };
    let terms = asked.revised(session.timeout);
    server.subscriptions.lock().modify(session.id, request.subscription_id, terms, Instant::now())?;
    server.rescheduled.notify_one();
    let reply = ModifySubscriptionResponse {
        response_header: asker.header(),
        revised_publishing_interval: milliseconds(terms.interval),
        revised_lifetime_count: terms.lifetime_count,
        revised_max_keep_alive_count: terms.keep_alive_count,
    };
    Ok(reply.into())
}

pub(super) fn set_publishing(asker: &Asker, request: SetPublishingModeRequest) -> Answer {
    let set = |id| {
        status_of(&asker.server.subscriptions.lock().set_publishing(asker.session.id, id, request.publishing_enabled))
    };
    let results =
        operations(request.subscription_ids, limits::SUBSCRIPTIONS_IN_SESSION)?.into_iter().map(set).collect();
    Ok(SetPublishingModeResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }
        .into())
}

pub(super) fn delete(asker: &Asker, request: DeleteSubscriptionsRequest) -> Answer {
    let delete = |id| status_of(&asker.server.subscriptions.lock().delete(asker.session.id, id, Instant::now()));
    let results =
        operations(request.subscription_ids, limits::SUBSCRIPTIONS_IN_SESSION)?.into_iter().map(delete).collect();
    Ok(DeleteSubscriptionsResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }
        .into())
}

pub(super) async fn transfer(asker: &mut Asker, request: TransferSubscriptionsRequest) -> Answer {
    let mut results = Vec::new();
    let mut resent = HashSet::new();
    for id in operations(request.subscription_ids, limits::SUBSCRIPTIONS_IN_SESSION)? {
        let moved =
            asker.server.subscriptions.lock().transfer(asker.session.id, &asker.session.account, id, Instant::now());
        if moved.is_ok() && request.send_initial_values && resent.insert(id) {
            // It fails only if the subscription has been taken away again.
            let _ = items::resend(asker, id).await;
        }
        results.push(TransferResult {
            status_code: status_of(&moved),
            available_sequence_numbers: Some(moved.unwrap_or_default()),
        });
    }
    Ok(TransferSubscriptionsResponse {
        response_header: asker.header(),
        results: Some(results),
        diagnostic_infos: None,
    }
    .into())
}

pub(super) fn publish(asker: &Asker, request: PublishRequest, responder: Responder) {
    let patience = Some(request.request_header.timeout_hint).filter(|hint| *hint > 0);
    let publish = Publish {
        responder,
        acknowledgements: request.subscription_acknowledgements.unwrap_or_default(),
        deadline: patience.map(|hint| asker.arrived + Duration::from_millis(hint.into())),
        charge: asker.session.account.charge(),
    };
    asker.server.subscriptions.lock().publish(asker.session.id, publish, Instant::now());
}

pub(super) fn republish(asker: &Asker, request: &RepublishRequest) -> Answer {
    let mut subscriptions = asker.server.subscriptions.lock();
    let message = subscriptions.republish(
        asker.session.id,
        request.subscription_id,
        request.retransmit_sequence_number,
        Instant::now(),
    )?;
    Ok(RepublishResponse { response_header: asker.header(), notification_message: message }.into())
}
