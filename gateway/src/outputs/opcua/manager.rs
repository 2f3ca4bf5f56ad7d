//! The node manager: answers the services for everything outside the base namespace.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use opcua::nodes::DefaultTypeTree;
use opcua::server::CreateMonitoredItem;
use opcua::server::address_space::AddressSpace;
use opcua::server::diagnostics::NamespaceMetadata;
use opcua::server::node_manager::memory::CoreNodeManager;
use opcua::server::node_manager::{
    BrowseNode, BrowsePathItem, HistoryNode, MethodCall, MonitoredItemRef, MonitoredItemUpdateRef, NodeManager,
    NodeManagersRef, ParsedReadValueId, ReadNode, RequestContext, ServerContext, WriteNode,
};
use opcua::types::{
    AttributeId, DataEncoding, DataValue, DateTime, MonitoringMode, NodeClass, NodeId, NumericRange,
    ReadRawModifiedDetails, StatusCode, TimestampsToReturn,
};
use packgate_engine::{Caller, Snapshot};
use tokio::sync::Notify;

use super::browse::View;
use super::instance::{Instance, MACHINES, Rights};
use super::monitor::Monitor;
use super::relay::Peers;
use super::values::{Reading, stamped};
use super::{actions, events, history_read, logins};
use crate::history::History;
use crate::runtime::auth::Role;
use crate::runtime::{Machine, Plant, Requester};

pub(super) struct Manager {
    pub plant: Arc<Plant>,
    pub history: Option<History>,
    /// The types, and the NodeSets of the configuration.
    pub stored: AddressSpace,
    pub managers: NodeManagersRef,
    pub monitor: Arc<Monitor>,
    pub peers: Peers,
    /// Told once the library has started.
    pub started: Arc<Notify>,
}

/// The snapshot that each machine had when a request first asked for it, so that one Read sees one moment.
#[derive(Default)]
struct Moment(HashMap<usize, (Arc<Machine>, Arc<Snapshot>)>);

impl Moment {
    fn of(&mut self, machine: &Arc<Machine>) -> &Snapshot {
        &self.0.entry(Arc::as_ptr(machine).addr()).or_insert_with(|| (machine.clone(), machine.snapshot())).1
    }
}

impl Manager {
    fn is_operator(&self, context: &RequestContext) -> bool {
        logins::role(&self.plant.config(), &context.token) == Some(Role::Operator)
    }

    fn requester(&self, context: &RequestContext) -> Requester {
        let channel = context.session.read().secure_channel_id();
        let caller = Caller {
            via: "opcua",
            user: logins::user(&context.token).map(str::to_owned),
            origin: self.peers.lock().get(&channel).map_or_else(|| "unknown".to_owned(), |peer| peer.ip().to_string()),
        };
        let token = context.token.clone();
        Requester::by_login(caller, Instant::now(), move |config| logins::role(config, &token) == Some(Role::Operator))
    }

    fn with_view(&self, context: &RequestContext, action: impl FnOnce(View)) -> Result<(), StatusCode> {
        let core = self.managers.get_of_type::<CoreNodeManager>().ok_or(StatusCode::BadServerHalted)?;
        let base = core.address_space().read();
        let types = context.type_tree.read();
        action(View { base: &base, stored: &self.stored, types: &types, plant: &self.plant });
        Ok(())
    }

    /// Any attribute of any of our nodes. The error is for a request that can never succeed.
    fn attribute(
        &self,
        context: &RequestContext,
        wanted: &ParsedReadValueId,
        moment: &mut Moment,
    ) -> Result<DataValue, StatusCode> {
        let Some(node) = Instance::find(&self.plant, &wanted.node_id) else {
            let value = self.stored.read(context, wanted, 0.0, TimestampsToReturn::Both);
            return if value.status().is_bad() { Err(value.status()) } else { Ok(value) };
        };
        if !matches!(wanted.data_encoding, DataEncoding::Binary) {
            return Err(StatusCode::BadDataEncodingUnsupported);
        }
        if wanted.attribute_id != AttributeId::Value || node.part.class != NodeClass::Variable {
            let rights = Rights { operator: self.is_operator(context), history: self.history.is_some() };
            let value =
                node.attribute(wanted.attribute_id, &self.plant, rights).ok_or(StatusCode::BadAttributeIdInvalid)?;
            return Ok(DataValue::value_only(value));
        }
        let Reading { value, time } = node.read(moment.of(&node.machine));
        let value = match &wanted.index_range {
            NumericRange::None => value,
            range => value.and_then(|value| value.range_of(range)),
        };
        Ok(Reading { value, time }.into_data_value())
    }

    fn watch(&self, context: &RequestContext, item: &mut CreateMonitoredItem) -> Result<(), StatusCode> {
        let wanted = item.item_to_monitor();
        let first = self.attribute(context, wanted, &mut Moment::default())?;
        let first = match (wanted.attribute_id, Instance::find(&self.plant, &wanted.node_id)) {
            (AttributeId::Value, Some(node)) => self.monitor.add(item.handle(), node, item.sampling_interval()),
            (AttributeId::EventNotifier, node) => {
                let machine = node.filter(Instance::is_notifier).map(|node| node.machine.spec.name.clone());
                if machine.is_none() && wanted.node_id != *MACHINES {
                    return Err(StatusCode::BadNotReadable);
                }
                self.monitor.add_listener(item.handle(), machine);
                return Ok(());
            }
            _ => first,
        };
        item.set_initial_value(DataValue { server_timestamp: Some(DateTime::now()), ..first });
        Ok(())
    }
}

#[async_trait]
impl NodeManager for Manager {
    fn owns_node(&self, id: &NodeId) -> bool {
        id.namespace != 0
    }

    fn name(&self) -> &str {
        "packgate"
    }

    /// The library asks this whenever a session is activated, which is how we come to know each one.
    fn namespaces_for_user(&self, context: &RequestContext) -> Vec<NamespaceMetadata> {
        self.monitor.sessions.note(context);
        let metadata = |(index, uri): (&u16, &String)| NamespaceMetadata {
            namespace_index: *index,
            namespace_uri: uri.clone(),
            ..NamespaceMetadata::default()
        };
        self.stored.namespaces().iter().map(metadata).collect()
    }

    async fn init(&self, types: &mut DefaultTypeTree, _: ServerContext) {
        let mut namespaces: Vec<_> = self.stored.namespaces().iter().collect();
        namespaces.sort();
        for (_, uri) in namespaces {
            types.namespaces_mut().add_namespace(uri);
        }
        self.stored.load_into_type_tree(types);
        events::declare_inherited_fields(types);
        self.started.notify_one();
    }

    async fn read(
        &self,
        context: &RequestContext,
        _max_age: f64,
        timestamps: TimestampsToReturn,
        requests: &mut [&mut ReadNode],
    ) -> Result<(), StatusCode> {
        let mut moment = Moment::default();
        let now = DateTime::now();
        for request in requests {
            match self.attribute(context, request.node(), &mut moment) {
                Ok(value) => request.set_result(stamped(value, timestamps, now)),
                Err(status) => request.set_error(status),
            }
        }
        Ok(())
    }

    async fn history_read_raw_modified(
        &self,
        _: &RequestContext,
        details: &ReadRawModifiedDetails,
        requests: &mut [&mut HistoryNode],
        timestamps: TimestampsToReturn,
    ) -> Result<(), StatusCode> {
        for request in requests {
            let status = match (Instance::find(&self.plant, request.node_id()), &self.history) {
                (Some(node), Some(history)) => history_read::read(history, &node, details, timestamps, request).await,
                (None, _) if !self.stored.node_exists(request.node_id()) => Err(StatusCode::BadNodeIdUnknown),
                _ => Err(StatusCode::BadHistoryOperationUnsupported),
            };
            request.set_status(status.unwrap_or_else(|refusal| refusal));
        }
        Ok(())
    }

    async fn write(&self, context: &RequestContext, requests: &mut [&mut WriteNode]) -> Result<(), StatusCode> {
        let mut for_machines = Vec::new();
        for request in requests {
            match Instance::find(&self.plant, &request.value().node_id) {
                Some(node) => for_machines.push((node, &mut **request)),
                None if self.stored.node_exists(&request.value().node_id) => {
                    request.set_status(StatusCode::BadNotWritable)
                }
                None => request.set_status(StatusCode::BadNodeIdUnknown),
            }
        }
        actions::write(&self.plant, &self.requester(context), for_machines).await;
        Ok(())
    }

    async fn call(&self, context: &RequestContext, requests: &mut [&mut MethodCall]) -> Result<(), StatusCode> {
        actions::call(&self.plant, &self.requester(context), requests).await;
        Ok(())
    }

    async fn browse(&self, context: &RequestContext, requests: &mut [BrowseNode]) -> Result<(), StatusCode> {
        self.with_view(context, |view| requests.iter_mut().for_each(|request| view.browse(request)))
    }

    async fn translate_browse_paths_to_node_ids(
        &self,
        context: &RequestContext,
        requests: &mut [&mut BrowsePathItem],
    ) -> Result<(), StatusCode> {
        self.with_view(context, |view| requests.iter_mut().for_each(|request| view.translate(request)))
    }

    async fn create_monitored_items(
        &self,
        context: &RequestContext,
        items: &mut [&mut CreateMonitoredItem],
    ) -> Result<(), StatusCode> {
        for item in items {
            let status = self.watch(context, item).err().unwrap_or(StatusCode::Good);
            item.set_status(status);
        }
        Ok(())
    }

    async fn modify_monitored_items(&self, _: &RequestContext, items: &[&MonitoredItemUpdateRef]) {
        items.iter().for_each(|item| self.monitor.wake(item.node_id()));
    }

    async fn set_monitoring_mode(&self, _: &RequestContext, _: MonitoringMode, items: &[&MonitoredItemRef]) {
        items.iter().for_each(|item| self.monitor.wake(item.node_id()));
    }

    async fn delete_monitored_items(&self, _: &RequestContext, items: &[&MonitoredItemRef]) {
        items.iter().for_each(|item| self.monitor.remove(item.node_id(), item.handle()));
    }
}
