//! An encrypted subscription, with async-opcua's client on its default settings.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use opcua::client::{ClientBuilder, DataChangeCallback, EventCallback, IdentityToken};
use opcua::crypto::SecurityPolicy;
use opcua::types::{
    AttributeId, DataValue, EventFilter, ExtensionObject, MessageSecurityMode, MonitoredItemCreateRequest, NodeId,
    ObjectId, ObjectTypeId, SimpleAttributeOperand, StatusCode, TimestampsToReturn, UserTokenPolicy, Variant,
};
use tokio::runtime::Runtime;

use super::config;
use crate::support::{Gateway, Machine, WAIT_LIMIT, wait_eq, wait_until};

#[test]
fn every_change_and_a_faults_condition_arrive_across_token_renewals() {
    let machine = Machine::filler();
    let gateway = Gateway::start(&config("allow_anonymous = true\ntoken_lifetime = \"400ms\"", &machine));
    let pki = gateway.folder.path().join("client");
    let builder = ClientBuilder::new().application_name("test").application_uri("urn:test").pki_dir(&pki);
    let builder = builder.create_sample_keypair(true).trust_server_certs(true).session_retry_limit(0);
    let mut client = builder.request_timeout(WAIT_LIMIT).client().unwrap();
    gateway.folder.run(&["trust", "packgate.toml", pki.join("own/cert.der").to_str().unwrap()]).success();

    let values = Arc::new(Mutex::new(Vec::<DataValue>::new()));
    let events = Arc::new(Mutex::new(Vec::<Vec<Variant>>::new()));
    let (new_values, new_events) = (values.clone(), events.clone());
    let on_value = DataChangeCallback::new(move |value, _| new_values.lock().unwrap().push(value));
    let on_event = EventCallback::new(move |fields, _| new_events.lock().unwrap().extend(fields));
    let mut alarms = MonitoredItemCreateRequest::from(NodeId::from(ObjectId::Server));
    alarms.item_to_monitor.attribute_id = AttributeId::EventNotifier as u32;
    let field = |name| SimpleAttributeOperand::new_value(ObjectTypeId::ConditionType, name);
    let select_clauses = Some(["NoSuchField", "ConditionName", "Retain"].map(field).into());
    alarms.requested_parameters.filter =
        ExtensionObject::from_message(EventFilter { select_clauses, ..Default::default() });

    let runtime = Runtime::new().unwrap();
    let url = gateway.address("opcua");
    let _session = runtime.block_on(async {
        let policy = SecurityPolicy::Aes128Sha256RsaOaep.to_str();
        let endpoint = (url.as_str(), policy, MessageSecurityMode::SignAndEncrypt, UserTokenPolicy::anonymous());
        let (session, running) = client.connect_to_matching_endpoint(endpoint, IdentityToken::Anonymous).await.unwrap();
        running.spawn();
        tokio::time::timeout(WAIT_LIMIT, session.wait_for_connection()).await.unwrap();
        let interval = Duration::from_millis(100);
        let for_values = session.create_subscription(interval, 600, 10, 0, 0, true, on_value).await.unwrap();
        let for_events = session.create_subscription(interval, 600, 10, 0, 0, true, on_event).await.unwrap();
        for (subscription, item) in [(for_values, NodeId::new(2, "filler.WS_Tot_Bottles").into()), (for_events, alarms)]
        {
            let made =
                session.create_monitored_items(subscription, TimestampsToReturn::Both, vec![item]).await.unwrap();
            assert_eq!(made[0].result.status_code, StatusCode::Good);
        }
        session
    });

    // Each takes a publishing interval, so these outlast several tokens.
    let last = || values.lock().unwrap().last().map(|it| (it.value.clone(), it.status()));
    for count in 41169..41199_u32 {
        machine.set(50005, count);
        wait_eq(last, Some((Some(count.into()), StatusCode::Good)));
    }
    machine.set(10000, 17);
    let condition = vec![Variant::Empty, "Fault 17".into(), true.into()];
    wait_until("the condition", || events.lock().unwrap().contains(&condition));
}
