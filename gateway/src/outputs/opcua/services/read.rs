//! Read, and the registering of nodes, which changes nothing here.

use opcua::types::{
    DataValue, ReadResponse, RegisterNodesRequest, RegisterNodesResponse, StatusCode, UnregisterNodesRequest,
    UnregisterNodesResponse,
};

use super::{Answer, Asker, operations, valid_timestamps};
use crate::outputs::opcua::nodes::{Moment, Target, stamped};
use crate::outputs::opcua::transport::decoding::ReadRequest;
use crate::outputs::opcua::{budget, limits};

pub(super) async fn read(asker: &mut Asker, request: ReadRequest) -> Answer {
    let timestamps = valid_timestamps(request.timestamps_to_return)?;
    if request.max_age < 0.0 {
        return Err(StatusCode::BadMaxAgeInvalid);
    }
    let is_operator = asker.is_operator();
    let mut moment = Moment::now(&asker.server);
    let mut results = Vec::new();
    for wanted in operations(request.nodes_to_read, limits::MANY_OPERATIONS)? {
        let value = Target::parse(wanted, is_operator).and_then(|mut target| {
            let reading = moment.read(&mut target)?;
            Ok(stamped(target.data_value(reading), timestamps, moment.clock))
        });
        let value = value.unwrap_or_else(|status| DataValue { status: Some(status), ..DataValue::null() });
        asker.work.add(size_of_val(&value) + value.value.as_ref().map_or(0, budget::weight)).await?;
        results.push(value);
    }
    Ok(ReadResponse { response_header: asker.header(), results: Some(results), diagnostic_infos: None }.into())
}

pub(super) fn register(asker: &Asker, request: RegisterNodesRequest) -> Answer {
    let nodes = operations(request.nodes_to_register, limits::MANY_OPERATIONS)?;
    Ok(RegisterNodesResponse { response_header: asker.header(), registered_node_ids: Some(nodes) }.into())
}

pub(super) fn unregister(asker: &Asker, request: UnregisterNodesRequest) -> Answer {
    operations(request.nodes_to_unregister, limits::MANY_OPERATIONS)?;
    Ok(UnregisterNodesResponse { response_header: asker.header() }.into())
}
