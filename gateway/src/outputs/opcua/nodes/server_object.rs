//! The values of the variables below the Server object.

use std::collections::HashMap;
use std::sync::LazyLock;

use opcua::types::{
    BuildInfo, DateTime, ExtensionObject, LocalizedText, NodeId, ServerState, ServerStatusDataType, Variant,
};

use super::model::{self, Line};
use crate::outputs::opcua::access::{PRODUCT_URI, Sessions};
use crate::outputs::opcua::limits;
use crate::outputs::opcua::server::Server;
use crate::outputs::opcua::subscriptions::SUBSCRIPTION_COST;

const FACET_PREFIX: &str = "http://opcfoundation.org/UA-Profile/Server/";
/// By our own reading; no test tool of the OPC Foundation has confirmed them.
const FACETS: [&str; 3] = ["EmbeddedDataChangeSubscription", "StandardEventSubscription", "Methods"];
const HISTORY_FACETS: [&str; 2] = ["HistoricalRawData", "BaseHistoricalEvent"];
/// About what the smallest monitored item is charged.
const ITEM_COST: usize = 800;

/// The browse name of a variable below the Server object.
fn name_of(id: &NodeId) -> Option<&'static str> {
    fn collect(line: &'static Line, names: &mut HashMap<NodeId, &'static str>) {
        names.extend(line.node_id().map(|id| (id, line.name())));
        line.children.iter().for_each(|child| collect(child, names));
    }
    static NAMES: LazyLock<HashMap<NodeId, &str>> = LazyLock::new(|| {
        let mut names = HashMap::new();
        model::declaration("Server").into_iter().for_each(|server| collect(server, &mut names));
        names
    });
    NAMES.get(id).copied()
}

/// Whether its value changes with time.
pub(super) fn is_live(id: &NodeId) -> bool {
    matches!(name_of(id), Some("ServerStatus" | "CurrentTime"))
}

fn build_info() -> BuildInfo {
    BuildInfo {
        product_uri: PRODUCT_URI.into(),
        manufacturer_name: "packgate".into(),
        product_name: "packgate".into(),
        software_version: env!("CARGO_PKG_VERSION").into(),
        build_number: "".into(),
        build_date: DateTime::null(),
    }
}

/// `None` for any other node.
pub(super) fn value(server: &Server, id: &NodeId, now: DateTime) -> Option<Variant> {
    let count = |count: usize| Variant::from(u32::try_from(count).unwrap_or(u32::MAX));
    let has_history = server.history.is_some();
    Some(match name_of(id)? {
        "ServerArray" => vec![server.identity.application_uri.clone()].into(),
        "NamespaceArray" => server.space.namespaces.clone().into(),
        "ServerStatus" => ExtensionObject::from_message(ServerStatusDataType {
            start_time: server.started,
            current_time: now,
            state: ServerState::Running,
            build_info: build_info(),
            ..ServerStatusDataType::default()
        })
        .into(),
        "StartTime" => server.started.into(),
        "CurrentTime" => now.into(),
        "State" => (ServerState::Running as i32).into(),
        "SecondsTillShutdown" => 0_u32.into(),
        "ShutdownReason" => LocalizedText::null().into(),
        "BuildInfo" => ExtensionObject::from_message(build_info()).into(),
        "ProductUri" => build_info().product_uri.into(),
        "ManufacturerName" => build_info().manufacturer_name.into(),
        "ProductName" => build_info().product_name.into(),
        "SoftwareVersion" => build_info().software_version.into(),
        "BuildNumber" => build_info().build_number.into(),
        "BuildDate" => build_info().build_date.into(),
        "ServiceLevel" => u8::MAX.into(),
        "RedundancySupport" => 0_i32.into(),
        "Auditing" | "EnabledFlag" | "ServerTimestampSupported" => false.into(),

        "ServerProfileArray" => {
            let facets = FACETS.iter().chain(HISTORY_FACETS.iter().filter(|_| has_history));
            facets.map(|facet| format!("{FACET_PREFIX}{facet}")).collect::<Vec<_>>().into()
        }
        "LocaleIdArray" => vec!["en".to_owned()].into(),
        "SoftwareCertificates" => Vec::<ExtensionObject>::new().into(),
        "MinSupportedSampleRate" => 0.0_f64.into(),
        "MaxBrowseContinuationPoints" | "MaxHistoryContinuationPoints" => (limits::CONTINUATION_POINTS as u16).into(),
        "MaxQueryContinuationPoints" => 0_u16.into(),
        "MaxArrayLength" => count(limits::ARRAY_LENGTH),
        "MaxStringLength" | "MaxByteStringLength" => count(limits::STRING_LENGTH),
        "MaxSessions" => count(Sessions::total_limit(server.settings.max_connections)),
        "MaxSubscriptions" => count(limits::KEPT_MEMORY.1 / SUBSCRIPTION_COST),
        "MaxMonitoredItems" => count(limits::KEPT_MEMORY.1 / ITEM_COST),
        "MaxSubscriptionsPerSession" => count(limits::SUBSCRIPTIONS_IN_SESSION),
        "MaxMonitoredItemsPerSubscription" => count(limits::ITEMS_IN_SUBSCRIPTION),
        "MaxMonitoredItemsQueueSize" => count(limits::VALUE_QUEUE),
        "MaxSelectClauseParameters" => count(limits::SELECT_CLAUSES),
        "MaxWhereClauseParameters" => count(limits::WHERE_OPERANDS),
        "MaxNodesPerRead" | "MaxNodesPerRegisterNodes" | "MaxMonitoredItemsPerCall" => count(limits::MANY_OPERATIONS),
        name if name.starts_with("MaxNodesPer") => count(limits::FEW_OPERATIONS),

        "AccessHistoryDataCapability" | "AccessHistoryEventsCapability" => has_history.into(),
        "MaxReturnDataValues" => count(limits::VALUES_IN_PAGE),
        "MaxReturnEventValues" => count(limits::EVENTS_IN_PAGE),
        name if name.ends_with("Capability") => false.into(),
        _ => return None,
    })
}
