//! Call. The methods of machines go to the gate; those of the Server object and of conditions are answered here.

use futures::future::{Either, join_all, ready};
use opcua::types::{
    CallMethodRequest, CallMethodResult, CallRequest, CallResponse, DiagnosticInfo, LocalizedText, MethodId, ObjectId,
    ObjectTypeId, StatusCode, Variant, VariantScalarTypeId,
};
use packgate_engine::{Action, Outcome, Verdict};

use super::{Answer, Asker, actions, items, operations, status_of};
use crate::outputs::opcua::events::{Comment, ConditionKey};
use crate::outputs::opcua::nodes::Node;
use crate::outputs::opcua::{budget, limits};
use crate::runtime::{clock, control};

const LONGEST_COMMENT: usize = 1024;
/// The work of a ConditionRefresh, as [`super::Workload`] counts it.
const REFRESH_EFFORT: usize = 64 << 10;

/// All calls of a request for machines go to the gate at once, in their order, and before any other is looked at.
pub(super) async fn call(asker: &mut Asker, request: CallRequest) -> Answer {
    let (plant, requester) = (asker.server.plant.clone(), asker.requester());
    let begin = |call: CallMethodRequest| match asker.server.find(&call.object_id) {
        Some(Node::Instance(object)) => Ok(actions::call(&plant, &requester, &object, &call)),
        _ => Err(call),
    };
    let begun: Vec<_> = operations(request.methods_to_call, limits::FEW_OPERATIONS)?.into_iter().map(begin).collect();
    let mut endings = Vec::new();
    for call in begun {
        endings.push(match call {
            Ok(at_gate) => Either::Left(at_gate),
            Err(call) => Either::Right(ready((standard(asker, &call).await, DiagnosticInfo::null()))),
        });
    }
    if endings.iter().any(|ending| matches!(ending, Either::Left(_))) {
        asker.work.end_turn();
    }
    let (results, reasons): (Vec<_>, Vec<_>) = join_all(endings).await.into_iter().unzip();
    let diagnostic_infos = actions::diagnostics(&request.request_header, reasons);
    Ok(CallResponse { response_header: asker.header(), results: Some(results), diagnostic_infos }.into())
}

pub(super) fn result(status_code: StatusCode) -> CallMethodResult {
    CallMethodResult { status_code, output_arguments: Some(Vec::new()), ..CallMethodResult::default() }
}

async fn standard(asker: &mut Asker, call: &CallMethodRequest) -> CallMethodResult {
    use VariantScalarTypeId::{ByteString, LocalizedText, UInt32};
    let object = &call.object_id;
    let condition = ConditionKey::parse(object);
    if condition.is_none() && asker.server.space.find(object).is_none() {
        return result(StatusCode::BadNodeIdUnknown);
    }
    let Ok(method) = call.method_id.as_method_id() else { return result(StatusCode::BadMethodInvalid) };
    let is_server = *object == ObjectId::Server;
    let is_type = *object == ObjectTypeId::ConditionType;
    let declared: &[_] = match method {
        MethodId::Server_GetMonitoredItems | MethodId::Server_ResendData if is_server => &[UInt32],
        MethodId::ConditionType_ConditionRefresh if is_type => &[UInt32],
        MethodId::ConditionType_ConditionRefresh2 if is_type => &[UInt32, UInt32],
        MethodId::AcknowledgeableConditionType_Acknowledge | MethodId::ConditionType_AddComment => {
            &[ByteString, LocalizedText]
        }
        MethodId::ConditionType_Enable if condition.is_some() => return result(StatusCode::BadConditionAlreadyEnabled),
        // It would hide the alarm from every other client.
        MethodId::ConditionType_Disable if condition.is_some() => return result(StatusCode::BadNotSupported),
        _ => return result(StatusCode::BadMethodInvalid),
    };
    let arguments = call.input_arguments.as_deref().unwrap_or_default();
    let fits = |kind: &VariantScalarTypeId, value: &Variant| {
        !value.is_array() && value.scalar_type_id() == Some(*kind) || *kind == LocalizedText && value.is_empty()
    };
    if let Err(wrong) = actions::check_arguments(declared, arguments, fits) {
        return wrong;
    }
    let outputs = match (arguments, condition) {
        ([Variant::UInt32(subscription), rest @ ..], _) => for_subscription(asker, method, *subscription, rest).await,
        ([Variant::ByteString(event), comment], Some(key)) => {
            for_condition(asker, method, &key, event.as_ref(), comment).map(|()| Vec::new())
        }
        _ => Err(StatusCode::BadNodeIdInvalid),
    };
    CallMethodResult { output_arguments: Some(outputs.clone().unwrap_or_default()), ..result(status_of(&outputs)) }
}

async fn for_subscription(
    asker: &mut Asker,
    method: MethodId,
    id: u32,
    rest: &[Variant],
) -> Result<Vec<Variant>, StatusCode> {
    let place = (asker.session.id, id);
    match method {
        MethodId::Server_ResendData => items::resend(asker, id).await?,
        MethodId::Server_GetMonitoredItems => {
            let (own, client): (Vec<_>, Vec<_>) = asker.server.subscriptions.lock().handles(place)?.into_iter().unzip();
            let outputs: Vec<Variant> = vec![own.into(), client.into()];
            asker.work.add(budget::weight_of_all(&outputs)).await?;
            return Ok(outputs);
        }
        _ => {
            asker.work.spend(REFRESH_EFFORT).await;
            let only = if let [Variant::UInt32(item)] = rest { Some(*item) } else { None };
            let conditions = asker.server.conditions.lock();
            let retained = conditions.retained();
            asker.server.subscriptions.lock().refresh_conditions(place, only, &retained)?;
        }
    }
    Ok(Vec::new())
}

/// Acknowledge and AddComment.
fn for_condition(
    asker: &Asker,
    method: MethodId,
    key: &ConditionKey,
    event: &[u8],
    comment: &Variant,
) -> Result<(), StatusCode> {
    let Asker { server, login, .. } = asker;
    let text = if let Variant::LocalizedText(text) = comment { (**text).clone() } else { LocalizedText::null() };
    if text.text.as_ref().len() + text.locale.as_ref().len() > LONGEST_COMMENT {
        return Err(StatusCode::BadOutOfRange);
    }
    let comment = Comment { text, user: login.user().unwrap_or_default().to_owned(), time: clock::now() };
    let machine = server.plant.machines().get(&key.machine).cloned().ok_or(StatusCode::BadNodeIdUnknown)?;
    // The lock is held until the comment is noted, so that the event of the acknowledgement has it.
    let mut conditions = server.conditions.lock();
    let alarm = conditions.alarm(key, event);
    if method == MethodId::ConditionType_AddComment {
        if !asker.is_operator() {
            return Err(StatusCode::BadUserAccessDenied);
        }
        alarm?;
        server.tell(conditions.add_comment(key, comment));
        return Ok(());
    }
    let requester = asker.requester();
    let action = |raised| Action::AcknowledgeAlarm(key.severity, key.code, raised);
    let verdict = match alarm {
        // The gate needs no reply from the machine for this, and so answers at once.
        Ok(alarm) => control::submit(&server.plant, &machine, requester.clone(), action(alarm.time)).now(),
        Err(_) => {
            let what = action(comment.time).describe(&machine.spec);
            let verdict = Verdict::new(Outcome::WrongState, "it is not the alarm's newest event");
            control::refuse(&server.plant, &machine, requester.clone(), what, verdict)
        }
    };
    match verdict.outcome {
        Outcome::Done => conditions.note_comment(key, comment),
        Outcome::WrongState => return Err(alarm.err().unwrap_or(StatusCode::BadEventIdUnknown)),
        Outcome::OutOfRange => return Err(StatusCode::BadConditionBranchAlreadyAcked),
        _ => return Err(actions::status_of_verdict(&verdict, &server.plant, &requester, StatusCode::BadNotExecutable)),
    }
    Ok(())
}
