//! The services for monitored items (OPC 10000-4, 5.13).

use std::time::{Duration, Instant};

use opcua::types::{
    AttributeId, CreateMonitoredItemsResponse, DataChangeFilter, DeleteMonitoredItemsRequest,
    DeleteMonitoredItemsResponse, EventFilter, ExtensionObject, ModifyMonitoredItemsRequest,
    ModifyMonitoredItemsResponse, MonitoredItemCreateResult, MonitoredItemModifyResult, MonitoringParameters,
    SetMonitoringModeRequest, SetMonitoringModeResponse, SetTriggeringRequest, SetTriggeringResponse, StatusCode,
    TimestampsToReturn,
};

use super::subscribe::{duration, milliseconds};
use super::{Answer, Asker, operations, status_of, valid_timestamps};
use crate::outputs::opcua::events::{Filter, Scope};
use crate::outputs::opcua::limits;
use crate::outputs::opcua::nodes::{Moment, Origin, Target};
use crate::outputs::opcua::sampling::SERVER_PERIOD;
use crate::outputs::opcua::server::Server;
use crate::outputs::opcua::subscriptions::{
    ChangeFilter, Deadband, Parameters, Read, Sampler, Subscriptions, Watch, Wish,
};
use crate::outputs::opcua::transport::decoding::{CreateItemsRequest, ItemToCreate};

/// The work of one operation, as [`super::Workload`] counts it.
const EFFORT: usize = 512;
/// Checking an event filter takes much longer.
const FILTER_EFFORT: usize = 64 << 10;
/// For a client that asks for 0 or 1, which for events means that it leaves the size to the server.
const DEFAULT_EVENT_QUEUE: usize = 1000;
/// The most that a value with a deadband takes, which is the table of times by mode and state.
const KEPT_ARRAY: usize = 32 << 10;

/// What holds for all items of one request.
#[derive(Clone, Copy)]
struct Common {
    timestamps: TimestampsToReturn,
    publishing_interval: Duration,
}

/// Works out what a client gets for what it asks, and notes in `told` what it is told.
fn grant(
    server: &Server,
    watch: &Watch,
    asked: &MonitoringParameters,
    common: Common,
    told: &mut MonitoredItemModifyResult,
) -> Result<Parameters, StatusCode> {
    let asked_size = asked.queue_size as usize;
    let (wish, queue_size, held) = match watch {
        Watch::Attribute(Sampler { target, .. }) => {
            let filter = change_filter(server, target, &asked.filter)?;
            let shortest = if target.origin() == Some(Origin::Server) { SERVER_PERIOD } else { Duration::ZERO };
            let interval = duration(asked.sampling_interval).unwrap_or(common.publishing_interval).max(shortest);
            told.revised_sampling_interval = milliseconds(interval);
            let kept = if filter.deadband != Deadband::None && target.may_be_array() { KEPT_ARRAY } else { 0 };
            let wish = Wish::Changes(filter, interval, common.timestamps);
            (wish, asked_size.clamp(1, limits::VALUE_QUEUE), target.weight() + kept)
        }
        Watch::Events(..) => {
            let wrong = if asked.filter.is_null() {
                StatusCode::BadMonitoredItemFilterInvalid
            } else {
                StatusCode::BadFilterNotAllowed
            };
            let (filter, result) = Filter::parse(asked.filter.inner_as().ok_or(wrong)?, &server.space);
            told.filter_result = ExtensionObject::from_message(result);
            let filter = filter?;
            let size = if asked_size <= 1 { DEFAULT_EVENT_QUEUE } else { asked_size.min(limits::EVENT_QUEUE) };
            // More than its memory, so that the budget also limits the work of each event.
            let held = filter.weight() + FILTER_EFFORT / 4;
            (Wish::Events(Box::new(filter)), size, held)
        }
    };
    told.revised_queue_size = queue_size as u32;
    Ok(Parameters { client_handle: asked.client_handle, queue_size, discards_oldest: asked.discard_oldest, wish, held })
}

fn change_filter(server: &Server, target: &Target, given: &ExtensionObject) -> Result<ChangeFilter, StatusCode> {
    if given.is_null() {
        return Ok(ChangeFilter::default());
    } else if target.attribute != AttributeId::Value || given.inner_is::<EventFilter>() {
        return Err(StatusCode::BadFilterNotAllowed);
    }
    let given = given.inner_as::<DataChangeFilter>().ok_or(StatusCode::BadMonitoredItemFilterUnsupported)?;
    let filter = ChangeFilter::parse(given)?;
    match filter.deadband {
        Deadband::None => Ok(filter),
        _ if !target.is_numeric(&server.space) => Err(StatusCode::BadFilterNotAllowed),
        Deadband::Percent(_) if !target.has_range() => Err(StatusCode::BadDeadbandFilterInvalid),
        Deadband::Absolute(_) | Deadband::Percent(_) => Ok(filter),
    }
}

impl Asker {
    fn common(&self, subscription: u32, timestamps: TimestampsToReturn) -> Result<Common, StatusCode> {
        let terms = self.server.subscriptions.lock().terms(self.session.id, subscription)?;
        Ok(Common { timestamps: valid_timestamps(timestamps)?, publishing_interval: terms.interval })
    }

    /// Runs a step that may sample an item.
    fn sampling<T>(&self, step: impl FnOnce(&mut Subscriptions, Read) -> T) -> T {
        let server = &self.server;
        let mut subscriptions = server.subscriptions.lock();
        let result = step(&mut subscriptions, &mut server.sampler(Moment::now(server)));
        server.start_feeds(subscriptions.take_new_feeds());
        result
    }

    async fn count(&mut self, filter: &ExtensionObject) {
        self.work.spend(if filter.inner_is::<EventFilter>() { FILTER_EFFORT } else { EFFORT }).await;
    }

    async fn for_each_item(
        &mut self,
        items: Vec<u32>,
        step: impl Fn(&Self, u32) -> Result<(), StatusCode>,
    ) -> Vec<StatusCode> {
        let mut results = Vec::with_capacity(items.len());
        for item in items {
            results.push(status_of(&step(self, item)));
            self.work.spend(EFFORT).await;
        }
        results
    }
}

pub(super) async fn create(asker: &mut Asker, request: CreateItemsRequest) -> Answer {
    let common = asker.common(request.subscription_id, request.timestamps_to_return)?;
    let is_operator = asker.is_operator();
    let mut results = Vec::new();
    for ItemToCreate { item_to_monitor, monitoring_mode, requested_parameters } in
        operations(request.items_to_create, limits::MANY_OPERATIONS)?
    {
        asker.count(&requested_parameters.filter).await;
        let Asker { server, session, .. } = &*asker;
        let mut told = MonitoredItemModifyResult::default();
        let created = Target::parse(item_to_monitor, is_operator).and_then(|target| {
            let watch = watch(server, target)?;
            let parameters = grant(server, &watch, &requested_parameters, common, &mut told)?;
            asker.sampling(|subscriptions, read| {
                if results.len() % 1000 == 0 {
                    subscriptions.make_room(&session.account);
                }
                let place = (session.id, request.subscription_id);
                subscriptions.create_item(place, (watch, parameters), monitoring_mode, read, Instant::now())
            })
        });
        results.push(MonitoredItemCreateResult {
            status_code: status_of(&created),
            monitored_item_id: created.unwrap_or_default(),
            revised_sampling_interval: told.revised_sampling_interval,
            revised_queue_size: told.revised_queue_size,
            filter_result: told.filter_result,
        });
    }
    Ok(CreateMonitoredItemsResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }
        .into())
}

fn watch(server: &Server, mut target: Target) -> Result<Watch, StatusCode> {
    Moment::now(server).read(&mut target)?;
    if target.attribute != AttributeId::EventNotifier {
        return Ok(Watch::Attribute(Sampler::new(target, Instant::now())));
    }
    let scope = server.find(&target.id).as_ref().and_then(Scope::of).ok_or(StatusCode::BadNotReadable)?;
    Ok(Watch::Events(scope, Box::default()))
}

pub(super) async fn modify(asker: &mut Asker, request: ModifyMonitoredItemsRequest) -> Answer {
    let common = asker.common(request.subscription_id, request.timestamps_to_return)?;
    let place = (asker.session.id, request.subscription_id);
    let mut results = Vec::new();
    for wanted in operations(request.items_to_modify, limits::MANY_OPERATIONS)? {
        let (item, asked) = (wanted.monitored_item_id, &wanted.requested_parameters);
        asker.count(&asked.filter).await;
        let mut told = MonitoredItemModifyResult::default();
        let modified = asker.sampling(|subscriptions, _| {
            let parameters = grant(&asker.server, subscriptions.watch_of(place, item)?, asked, common, &mut told)?;
            subscriptions.modify_item(place, item, parameters)
        });
        results.push(MonitoredItemModifyResult { status_code: status_of(&modified), ..told });
    }
    Ok(ModifyMonitoredItemsResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }
        .into())
}

pub(super) async fn set_mode(asker: &mut Asker, request: SetMonitoringModeRequest) -> Answer {
    let place = (asker.session.id, request.subscription_id);
    asker.server.subscriptions.lock().terms(place.0, place.1)?;
    let mode = request.monitoring_mode;
    let set = |asker: &Asker, item| asker.sampling(|all, read| all.set_mode(place, item, mode, read, Instant::now()));
    let results = asker.for_each_item(operations(request.monitored_item_ids, limits::MANY_OPERATIONS)?, set).await;
    Ok(SetMonitoringModeResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }
        .into())
}

pub(super) async fn set_triggering(asker: &mut Asker, request: SetTriggeringRequest) -> Answer {
    let place = (asker.session.id, request.subscription_id);
    let trigger = request.triggering_item_id;
    asker.server.subscriptions.lock().watch_of(place, trigger)?;
    let [to_remove, to_add] = [request.links_to_remove, request.links_to_add].map(Option::unwrap_or_default);
    if to_remove.is_empty() && to_add.is_empty() {
        return Err(StatusCode::BadNothingToDo);
    }
    let set = |is_wanted| {
        move |asker: &Asker, item| asker.server.subscriptions.lock().set_link(place, trigger, item, is_wanted)
    };
    let remove_results = Some(asker.for_each_item(to_remove, set(false)).await);
    let add_results = Some(asker.for_each_item(to_add, set(true)).await);
    Ok(SetTriggeringResponse { response_header: asker.header(), add_results, remove_results, ..Default::default() }
        .into())
}

pub(super) async fn delete(asker: &mut Asker, request: DeleteMonitoredItemsRequest) -> Answer {
    let place = (asker.session.id, request.subscription_id);
    asker.server.subscriptions.lock().terms(place.0, place.1)?;
    let delete = |asker: &Asker, item| asker.server.subscriptions.lock().delete_item(place, item);
    let results = asker.for_each_item(operations(request.monitored_item_ids, limits::MANY_OPERATIONS)?, delete).await;
    Ok(DeleteMonitoredItemsResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }
        .into())
}

/// Has each reporting item of a subscription tell its present value.
pub(super) async fn resend(asker: &mut Asker, subscription: u32) -> Result<(), StatusCode> {
    let place = (asker.session.id, subscription);
    let items = asker.server.subscriptions.lock().handles(place)?.into_iter().map(|(item, _)| item).collect();
    let resend = |asker: &Asker, item| {
        asker.sampling(|all, read| all.resend(place, item, read, Instant::now()));
        Ok(())
    };
    asker.for_each_item(items, resend).await;
    Ok(())
}
