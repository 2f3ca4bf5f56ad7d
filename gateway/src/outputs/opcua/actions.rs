//! Writes and method calls: checks their form, passes them to the control gate, and gives its verdict as a status.

use std::collections::BTreeMap;

use futures::future::join_all;
use opcua::server::node_manager::{MethodCall, WriteNode};
use opcua::types::{AttributeId, DataTypeId, DiagnosticInfo, NodeId, NumericRange, StatusCode, Variant};
use packgate_engine::{Action, Given, OrderRequest, Outcome, Verdict};
use packgate_protocols::packml::ResetScope;

use super::instance::Instance;
use super::model::template::Content;
use super::model::{Line, named};
use super::structures::Product;
use super::values::ValueSource;
use crate::runtime::{Plant, Requester, control};

/// Why a request cannot even be put to the gate.
struct Malformed(StatusCode, &'static str);

/// Puts an action to the gate, or has it log the attempt, and waits until the machine has taken it.
/// `closed` is the status for an operator who is not allowed.
async fn attempt(
    plant: &Plant,
    requester: &Requester,
    node: &Instance,
    action: Result<Action, Malformed>,
    closed: StatusCode,
) -> (StatusCode, DiagnosticInfo) {
    let (verdict, own_status) = match action {
        Ok(action) => (control::submit(plant, &node.machine, requester.clone(), action).taken().await, None),
        Err(Malformed(status, reason)) => {
            let outcome = match status {
                StatusCode::BadNotWritable => Outcome::NotAllowed,
                StatusCode::BadNotSupported => Outcome::NotSupported,
                _ => Outcome::OutOfRange,
            };
            let what = node.id().identifier.to_string().replacen("s=", "node ", 1);
            (
                control::refuse(plant, &node.machine, requester.clone(), what, Verdict::new(outcome, reason)),
                Some(status),
            )
        }
    };
    let status = match verdict.outcome {
        Outcome::InProgress | Outcome::Done => StatusCode::Good,
        Outcome::NotAllowed if requester.has_rights(&plant.config()) => closed,
        Outcome::NotAllowed => StatusCode::BadUserAccessDenied,
        Outcome::WrongState => StatusCode::BadInvalidState,
        Outcome::NotSupported => StatusCode::BadNotSupported,
        Outcome::OutOfRange => own_status.unwrap_or(StatusCode::BadOutOfRange),
        Outcome::MachineDown => StatusCode::BadNoCommunication,
        Outcome::Refused => StatusCode::BadDeviceFailure,
        Outcome::Unknown => StatusCode::BadUnknownResponse,
        Outcome::Busy => StatusCode::BadServerTooBusy,
        Outcome::TimedOut => StatusCode::BadTimeout,
    };
    (status, DiagnosticInfo { additional_info: Some(verdict.to_string().into()), ..DiagnosticInfo::default() })
}

/// Writes to one machine go in their order; different machines do not wait for each other.
pub(super) async fn write(plant: &Plant, requester: &Requester, requests: Vec<(Instance, &mut WriteNode)>) {
    let mut by_machine: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (node, request) in requests {
        by_machine.entry(node.machine.spec.name.clone()).or_default().push((node, request));
    }
    join_all(by_machine.into_values().map(|requests| async {
        for (node, request) in requests {
            let action = written(&node, request);
            let (status, reason) = attempt(plant, requester, &node, action, StatusCode::BadNotWritable).await;
            request.set_status(status);
            request.set_diagnostic_info(reason);
        }
    }))
    .await;
}

fn written(node: &Instance, request: &WriteNode) -> Result<Action, Malformed> {
    let request = request.value();
    let tag = node.value_of().filter(|_| request.attribute_id == AttributeId::Value);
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

/// All calls of a request go to the gate at once, in their order.
pub(super) async fn call(plant: &Plant, requester: &Requester, requests: &mut [&mut MethodCall]) {
    join_all(requests.iter_mut().map(|request| async {
        let Some(object) = Instance::find(plant, request.object_id()) else {
            return request.set_status(StatusCode::BadNodeIdUnknown);
        };
        // A client may name the method by its id in the object or in the object's type.
        let wanted = request.method_id();
        let found = object.children().find_map(|method| match method.part.content {
            Content::Method(line) if method.id() == *wanted || line.node_id().as_ref() == Some(wanted) => {
                Some((method, line))
            }
            _ => None,
        });
        let Some((method, declaration)) = found else { return request.set_status(StatusCode::BadMethodInvalid) };
        let results = check_arguments(declaration, request.arguments());
        let action = match &results {
            Err(status) => Err(Malformed(*status, "the number of arguments is wrong")),
            Ok(results) if results.iter().any(StatusCode::is_bad) => {
                Err(Malformed(StatusCode::BadInvalidArgument, "an argument has the wrong type"))
            }
            Ok(_) => called(declaration.name(), request.arguments()),
        };
        let (status, reason) = attempt(plant, requester, &method, action, StatusCode::BadNotExecutable).await;
        match results {
            Ok(results) if status == StatusCode::BadInvalidArgument => request.set_argument_error(results),
            _ => request.set_status(status),
        }
        request.set_diagnostic_info(reason);
    }))
    .await;
}

/// A status for each argument, or one for the call if there are too few or too many.
fn check_arguments(method: &Line, given: &[Variant]) -> Result<Vec<StatusCode>, StatusCode> {
    let fits = |declared: &Line, value: &Variant| {
        let data_type = named(declared.type_name());
        match value {
            _ if declared.rank() < 0 => is_scalar(value, &data_type),
            Variant::Array(array) => array.values.iter().all(|value| is_scalar(value, &data_type)),
            other => other.is_empty(),
        }
    };
    let status = |(declared, value)| if fits(declared, value) { StatusCode::Good } else { StatusCode::BadTypeMismatch };
    match given.len().cmp(&method.children.len()) {
        std::cmp::Ordering::Less => Err(StatusCode::BadArgumentsMissing),
        std::cmp::Ordering::Greater => Err(StatusCode::BadTooManyArguments),
        std::cmp::Ordering::Equal => Ok(method.children.iter().zip(given).map(status).collect()),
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
