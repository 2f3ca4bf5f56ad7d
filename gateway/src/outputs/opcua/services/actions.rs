//! Writes and method calls: checks their form, passes them to the control gate, and gives its verdict as a status.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::future::join_all;
use opcua::types::{
    AttributeId, CallMethodRequest, CallMethodResult, DataTypeId, DiagnosticBits, DiagnosticInfo, NodeId, NumericRange,
    RequestHeader, StatusCode, Variant, WriteRequest, WriteResponse, WriteValue,
};
use packgate_engine::{Action, Given, OrderRequest, Outcome, Verdict};
use packgate_protocols::packml::ResetScope;

use super::{Answer, Asker, methods, operations};
use crate::outputs::opcua::limits;
use crate::outputs::opcua::nodes::model::template::Content;
use crate::outputs::opcua::nodes::model::{Line, named};
use crate::outputs::opcua::nodes::structures::Product;
use crate::outputs::opcua::nodes::{Instance, Node, ValueSource};
use crate::runtime::{Plant, Requester, control};

/// Why a request cannot even be put to the gate.
struct Malformed(StatusCode, &'static str);

/// Puts an action to the gate now, or has it log the attempt. What it returns waits until the machine has taken it.
/// `closed` is the status for an operator who is not allowed.
fn attempt(
    plant: &Arc<Plant>,
    requester: &Requester,
    node: &Instance,
    action: Result<Action, Malformed>,
    closed: StatusCode,
) -> impl Future<Output = (StatusCode, DiagnosticInfo)> + use<> {
    let begun = match action {
        Ok(action) => Ok(control::submit(plant, &node.machine, requester.clone(), action)),
        Err(Malformed(status, reason)) => {
            let outcome = match status {
                StatusCode::BadNotWritable => Outcome::NotAllowed,
                StatusCode::BadNotSupported => Outcome::NotSupported,
                _ => Outcome::OutOfRange,
            };
            let what = node.id().identifier.to_string().replacen("s=", "node ", 1);
            Err((control::refuse(plant, &node.machine, requester.clone(), what, Verdict::new(outcome, reason)), status))
        }
    };
    let (plant, requester) = (plant.clone(), requester.clone());
    async move {
        let (verdict, own_status) = match begun {
            Ok(mut ticket) => (ticket.taken().await, None),
            Err((verdict, status)) => (verdict, Some(status)),
        };
        let status = own_status.filter(|_| verdict.outcome == Outcome::OutOfRange);
        let status = status.unwrap_or_else(|| status_of_verdict(&verdict, &plant, &requester, closed));
        (status, DiagnosticInfo { additional_info: Some(verdict.to_string().into()), ..DiagnosticInfo::default() })
    }
}

pub(super) fn status_of_verdict(
    verdict: &Verdict,
    plant: &Plant,
    requester: &Requester,
    closed: StatusCode,
) -> StatusCode {
    match verdict.outcome {
        Outcome::InProgress | Outcome::Done => StatusCode::Good,
        Outcome::NotAllowed if requester.has_rights(&plant.config()) => closed,
        Outcome::NotAllowed => StatusCode::BadUserAccessDenied,
        Outcome::WrongState => StatusCode::BadInvalidState,
        Outcome::NotSupported => StatusCode::BadNotSupported,
        Outcome::OutOfRange => StatusCode::BadOutOfRange,
        Outcome::MachineDown => StatusCode::BadNoCommunication,
        Outcome::Refused => StatusCode::BadDeviceFailure,
        Outcome::Unknown => StatusCode::BadUnknownResponse,
        Outcome::Busy => StatusCode::BadServerTooBusy,
        Outcome::TimedOut => StatusCode::BadTimeout,
    }
}

/// The reasons in words, if the client has asked for them.
pub(super) fn diagnostics(header: &RequestHeader, reasons: Vec<DiagnosticInfo>) -> Option<Vec<DiagnosticInfo>> {
    let wanted = DiagnosticBits::OPERATIONAL_LEVEL_ADDITIONAL_INFO | DiagnosticBits::OPERATIONAL_LEVEL_LOCALIZED_TEXT;
    header.return_diagnostics.intersects(wanted).then_some(reasons)
}

/// Writes to one machine go in their order; different machines do not wait for each other.
pub(super) async fn write(asker: &mut Asker, request: WriteRequest) -> Answer {
    let mut results = Vec::new();
    let mut by_machine: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (place, wanted) in operations(request.nodes_to_write, limits::FEW_OPERATIONS)?.into_iter().enumerate() {
        let node = asker.server.find(&wanted.node_id);
        let status = if node.is_some() { StatusCode::BadNotWritable } else { StatusCode::BadNodeIdUnknown };
        results.push((status, DiagnosticInfo::null()));
        if let Some(Node::Instance(node)) = node {
            by_machine.entry(node.machine.spec.name.clone()).or_default().push((place, written(&node, &wanted), node));
        }
    }
    asker.work.end_turn();
    let (plant, requester) = (&asker.server.plant, &asker.requester());
    let in_order = |writes: Vec<_>| async move {
        let mut ended = Vec::new();
        for (place, action, node) in writes {
            ended.push((place, attempt(plant, requester, &node, action, StatusCode::BadNotWritable).await));
        }
        ended
    };
    for (place, result) in join_all(by_machine.into_values().map(in_order)).await.into_iter().flatten() {
        results[place] = result;
    }
    let (results, reasons) = results.into_iter().unzip();
    let diagnostic_infos = diagnostics(&request.request_header, reasons);
    Ok(WriteResponse { response_header: asker.header(), results: Some(results), diagnostic_infos }.into())
}

fn written(node: &Instance, request: &WriteValue) -> Result<Action, Malformed> {
    let tag = node.value_of().filter(|_| request.attribute_id == AttributeId::Value as u32);
    let tag = tag.ok_or(Malformed(StatusCode::BadNotWritable, "only the values of tags can be written"))?;
    if request.index_range != NumericRange::None || !request.value.status().is_good() {
        return Err(Malformed(StatusCode::BadWriteNotSupported, "only a whole, good value can be written"));
    }
    let is_enumeration = matches!(node.part.source(), Some(ValueSource::Mode | ValueSource::Program));
    let wanted = if is_enumeration { DataTypeId::Int32.into() } else { node.data_type() };
    let value = match request.value.value.as_ref().filter(|value| is_scalar(value, &wanted)) {
        Some(Variant::String(text)) => Some(Given::Text(text.as_ref().to_owned())),
        Some(Variant::Boolean(flag)) => Some(Given::Boolean(*flag)),
        Some(Variant::Int64(integer)) => Some(Given::Number((*integer).into())),
        Some(Variant::UInt64(integer)) => Some(Given::Number((*integer).into())),
        value => value.and_then(Variant::as_f64).map(|number| Given::Number(number.into())),
    };
    Ok(Action::Write {
        tag,
        value: value.ok_or(Malformed(StatusCode::BadTypeMismatch, "the value has the wrong type"))?,
    })
}

fn is_scalar(value: &Variant, data_type: &NodeId) -> bool {
    !value.is_array() && value.data_type().is_some_and(|own| own.node_id == *data_type)
}

/// Puts a call on a machine's object to the gate now. What it returns waits for the result.
pub(super) fn call(
    plant: &Arc<Plant>,
    requester: &Requester,
    object: &Instance,
    request: &CallMethodRequest,
) -> impl Future<Output = (CallMethodResult, DiagnosticInfo)> + use<> {
    // A client may name the method by its id in the object or in the object's type.
    let wanted = &request.method_id;
    let found = object.children().find_map(|method| match method.part.content {
        Content::Method(line) if method.id() == *wanted || line.node_id().as_ref() == Some(wanted) => {
            Some((method, line))
        }
        _ => None,
    });
    let begun = found.map(|(method, declaration)| {
        let arguments = request.input_arguments.as_deref().unwrap_or_default();
        let wrong = check_arguments(&declaration.children, arguments, fits).err();
        let action = match wrong.as_ref().map(|wrong| wrong.status_code) {
            Some(status @ StatusCode::BadInvalidArgument) => Err(Malformed(status, "an argument has the wrong type")),
            Some(status) => Err(Malformed(status, "the number of arguments is wrong")),
            None => called(declaration.name(), arguments),
        };
        (attempt(plant, requester, &method, action, StatusCode::BadNotExecutable), wrong)
    });
    async move {
        let Some((attempt, wrong)) = begun else {
            return (methods::result(StatusCode::BadMethodInvalid), DiagnosticInfo::null());
        };
        let (status, reason) = attempt.await;
        (wrong.filter(|wrong| wrong.status_code == status).unwrap_or_else(|| methods::result(status)), reason)
    }
}

fn fits(declared: &Line, value: &Variant) -> bool {
    let data_type = named(declared.type_name());
    match value {
        _ if declared.rank() < 0 => is_scalar(value, &data_type),
        Variant::Array(array) => array.values.iter().all(|value| is_scalar(value, &data_type)),
        other => other.is_empty(),
    }
}

/// The error is the result of a call with too few or too many arguments, or with one of the wrong type.
pub(super) fn check_arguments<T>(
    declared: &[T],
    given: &[Variant],
    fits: impl Fn(&T, &Variant) -> bool,
) -> Result<(), CallMethodResult> {
    let status = |(declared, value)| if fits(declared, value) { StatusCode::Good } else { StatusCode::BadTypeMismatch };
    let each: Vec<_> = declared.iter().zip(given).map(status).collect();
    match given.len().cmp(&declared.len()) {
        std::cmp::Ordering::Less => Err(methods::result(StatusCode::BadArgumentsMissing)),
        std::cmp::Ordering::Greater => Err(methods::result(StatusCode::BadTooManyArguments)),
        std::cmp::Ordering::Equal if each.iter().all(StatusCode::is_good) => Ok(()),
        std::cmp::Ordering::Equal => Err(CallMethodResult {
            input_argument_results: Some(each),
            ..methods::result(StatusCode::BadInvalidArgument)
        }),
    }
}

/// The action of a method whose arguments have the declared types.
fn called(method: &str, arguments: &[Variant]) -> Result<Action, Malformed> {
    use Variant::{Array, Boolean, Float, Int32, String, UInt32};
    let no_parameters = Malformed(StatusCode::BadNotSupported, "parameters are set by writing tags or by a recipe");
    Ok(match (method, arguments) {
        ("SetUnitMode", [Int32(mode)]) => Action::UnitMode((*mode).into()),
        ("SetMachSpeed", [Float(speed)]) => Action::Speed((*speed).into()),
        ("SetProduct", [products]) => Action::Order(product_order(products)?),
        ("RequestOrder", [String(id), UInt32(product), String(recipe), UInt32(target)]) => {
            Action::Order(OrderRequest {
                id: id.as_ref().to_owned(),
                product: Some(*product).filter(|product| *product != 0),
                recipe: Some(recipe.as_ref().to_owned()).filter(|recipe| !recipe.is_empty()),
                target: Some(*target).filter(|target| *target != 0),
            })
        }
        ("Acknowledge", [Int32(code)]) => Action::Acknowledge(Some(*code).filter(|code| *code != 0)),
        ("ResetTimes", [Boolean(true)]) => Action::ResetTimes(ResetScope::CurrentMode),
        ("ResetTimes", _) => Action::ResetTimes(ResetScope::All),
        // Starting without the parameters that were asked for would run the machine with the wrong ones.
        ("Start", [Array(parameters)]) if !parameters.values.is_empty() => return Err(no_parameters),
        // What is left is a state command, or SetParameter.
        _ => Action::Command(method.parse().map_err(|_| no_parameters)?),
    })
}

/// The order in the argument of SetProduct. Whatever could not be honoured is refused, not dropped.
fn product_order(products: &Variant) -> Result<OrderRequest, Malformed> {
    /// Above this a Float cannot hold every whole number, so an id may have been rounded on its way here.
    const EXACT: f32 = 16_777_215.0;
    let out_of_range = |reason| Malformed(StatusCode::BadOutOfRange, reason);
    let product = match products.as_array().map(Vec::as_slice) {
        Some([Variant::ExtensionObject(only)]) => only.inner_as::<Product>(),
        _ => None,
    };
    let product = product.ok_or(Malformed(StatusCode::BadNotSupported, "an order is for exactly one product"))?;
    if product.ingredients.as_ref().is_some_and(|ingredients| !ingredients.is_empty()) {
        return Err(Malformed(StatusCode::BadNotSupported, "ingredients come from a recipe"));
    }
    let number = u32::try_from(product.product_id).map_err(|_| out_of_range("ProductID is negative"))?;
    let mut order = OrderRequest { id: number.to_string(), product: Some(number), ..OrderRequest::default() };
    for variable in product.process_variables.iter().flatten() {
        let whole =
            (variable.value.fract() == 0.0 && (0.0..=EXACT).contains(&variable.value)).then_some(variable.value as u32);
        let whole = whole.ok_or(out_of_range("OrderId and Target are whole numbers up to 16777215"));
        match variable.name.as_ref() {
            "OrderId" => order.id = whole?.to_string(),
            "Target" => order.target = Some(whole?),
            _ => return Err(Malformed(StatusCode::BadNotSupported, "the process variables are OrderId and Target")),
        }
    }
    Ok(order)
}
