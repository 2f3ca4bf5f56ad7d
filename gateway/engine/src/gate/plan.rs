//! The gate's checks: from an action to the writes that carry it out, or to a refusal.

use std::time::SystemTime;

use packgate_mappings::Speed;
use packgate_protocols::packml::{Command, PackTag, ResetScope, StateSet, UnitMode};
use packgate_protocols::{Number, SignalType};

use super::progress::Goal;
use crate::{
    Action, BatchTags, Given, Method, ModeRoute, Order, OrderRequest, OrderRoute, Outcome, Route, Severity, Snapshot,
    Spec, SpeedRoute, Target, Urgency, Value, Verdict, Write, no_such,
};

/// From here on, a float cannot tell a whole number from one with a half.
const LARGEST_EXACT_FLOAT: f64 = (1u64 << 52) as f64;

pub(super) enum Plan {
    Job(Box<Job>),
    /// `None` for any severity, and for any code.
    Acknowledge(Option<Severity>, Option<i32>),
    ResetTimes(ResetScope),
}

/// What has to be sent for one action.
pub(super) struct Job {
    pub route: Route,
    pub urgency: Urgency,
    /// The states in which it may be sent.
    from: Option<StateSet>,
    pub goal: Option<Goal>,
    pub order: Option<Order>,
}

impl Job {
    fn new(route: Route) -> Self {
        Self { route, urgency: Urgency::Normal, from: None, goal: None, order: None }
    }

    /// Whether the machine can take it now. Asked at the gate, and again just before the first write.
    pub(super) fn check(&self, snapshot: &Snapshot) -> Result<(), Verdict> {
        if !snapshot.online {
            return Err(Verdict::machine_down());
        }
        if let Some(order) = &self.order {
            if let Some(other) = snapshot.orders.waiting() {
                return Err(wrong_state(format!("the order {:?} still waits for the machine", other.id)));
            } else if snapshot.orders.active.as_ref().is_some_and(|active| active.id == order.id) {
                return Err(wrong_state("this order is already active"));
            }
        }
        self.check_state(snapshot)
    }

    /// The part of the check that is repeated before each further write.
    pub(super) fn check_state(&self, snapshot: &Snapshot) -> Result<(), Verdict> {
        match (self.from, snapshot.status.state.good()) {
            (Some(from), Some(state)) if !from.contains(state) => Err(wrong_state(format!("not allowed in {state}"))),
            (Some(_), None) => Err(wrong_state("the machine's state is unknown")),
            _ => Ok(()),
        }
    }
}

pub(super) fn wrong_state(reason: impl Into<String>) -> Verdict {
    Verdict::new(Outcome::WrongState, reason)
}

fn out_of_range(reason: impl Into<String>) -> Verdict {
    Verdict::new(Outcome::OutOfRange, reason)
}

fn unbound(what: impl std::fmt::Display) -> Verdict {
    Verdict::new(Outcome::NotSupported, format!("{what} is not bound for this machine"))
}

pub(super) fn plan(spec: &Spec, snapshot: &Snapshot, action: &Action, time: SystemTime) -> Result<Plan, Verdict> {
    let job = match action {
        Action::Acknowledge(id) => return Ok(Plan::Acknowledge(None, *id)),
        Action::AcknowledgeAlarm(severity, id, raised) => {
            let alarms = snapshot.alarms_of(*severity);
            if alarms.active().iter().chain(alarms.history()).any(|alarm| alarm.id == *id && alarm.time > *raised) {
                return Err(Verdict::new(Outcome::WrongState, "it has been raised again since"));
            }
            return Ok(Plan::Acknowledge(Some(*severity), Some(*id)));
        }
        Action::ResetTimes(scope) => return Ok(Plan::ResetTimes(*scope)),
        Action::Command(command) => state_command(spec, *command)?,
        Action::UnitMode(code) => unit_mode(spec, *code)?,
        Action::Speed(speed) => Job::new(speed_route(spec, snapshot, *speed)?),
        Action::Write { tag, value } if spec.control.writable.contains(tag) => {
            Job::new(Route::Writes(vec![setting(spec, *tag, value)?]))
        }
        Action::Write { tag, .. } => {
            return Err(Verdict::new(Outcome::NotAllowed, format!("{} is not in `writable`", spec.point(*tag).name)));
        }
        Action::Order(request) => {
            order(spec, spec.control.orders.as_ref().ok_or_else(|| unbound("[machine.orders]"))?, request, time)?
        }
    };
    job.check(snapshot)?;
    Ok(Plan::Job(Box::new(job)))
}

fn state_command(spec: &Spec, command: Command) -> Result<Job, Verdict> {
    let binding = spec.control.commands.get(&command).ok_or_else(|| unbound(command))?;
    let urgency = Urgency::of(command);
    let from = (urgency == Urgency::Normal).then_some(binding.from);
    Ok(Job { urgency, from, goal: Some(Goal::State(command, binding.until)), ..Job::new(binding.route.clone()) })
}

fn unit_mode(spec: &Spec, code: i64) -> Result<Job, Verdict> {
    let route = spec.control.unit_mode.as_ref().ok_or_else(|| unbound("the unit mode"))?;
    let mode = i32::try_from(code).ok().and_then(UnitMode::from_code);
    let lacks = || out_of_range(format!("the machine has no unit mode {code}"));
    let mode = mode.ok_or_else(lacks)?;
    let route = match route {
        ModeRoute::Tag(tag, values) => {
            let value = values.get(&mode).ok_or_else(lacks)?.clone();
            Route::Writes(vec![Write { verify: false, ..Write::setting(Target::Point(*tag), value) }])
        }
        _ if mode == UnitMode::INVALID => return Err(lacks()),
        ModeRoute::Handshake => spec.control.mode_handshake(mode),
        ModeRoute::Method => Route::Method(Method::UnitMode(mode)),
    };
    Ok(Job { from: Some(spec.control.mode_change_in), goal: Some(Goal::Mode(mode)), ..Job::new(route) })
}

fn speed_route(spec: &Spec, snapshot: &Snapshot, speed: f64) -> Result<Route, Verdict> {
    let route = spec.control.speed.as_ref().ok_or_else(|| unbound("the speed"))?;
    if !(0.0..=f32::MAX.into()).contains(&speed) {
        return Err(out_of_range(format!("{speed} is no speed")));
    }
    // A PackML machine takes its speed in the unit, and within the limits, that are given for its set speed.
    let tag = if let SpeedRoute::Tag(bound) = route { Some(*bound) } else { spec.mapping.roles.set_speed };
    let speed = match tag {
        Some(Speed { unit, .. }) => {
            let items = if unit.packs { spec.mapping.roles.items_per_count_in(&snapshot.tags) } else { Ok(1.0) };
            let items =
                items.map_err(|_| Verdict::new(Outcome::WrongState, "it is unknown how many items a pack holds"))?;
            unit.from_items_a_minute(speed, items)
        }
        None => speed,
    };
    let limited = || tag.map_or(Ok(()), |set| within_limits(spec, set.tag, speed.into())).map_err(out_of_range);
    Ok(match route {
        SpeedRoute::Tag(bound) => {
            let value = if spec.point(bound.tag).data_type.is_float() { speed } else { speed.round() };
            Route::Writes(vec![setting(spec, bound.tag, &Given::Number(value.into()))?])
        }
        SpeedRoute::PackTag => {
            limited()?;
            let target = Target::Pack(PackTag::CommandMachSpeed);
            Route::Writes(vec![Write::setting(
                target,
                spec.addressing.fit(target, Value::Real(speed as f32)).map_err(out_of_range)?,
            )])
        }
        SpeedRoute::Method => {
            limited()?;
            Route::Method(Method::Speed(speed as f32))
        }
    })
}

fn order(spec: &Spec, route: &OrderRoute, request: &OrderRequest, time: SystemTime) -> Result<Job, Verdict> {
    let recipe = match &request.recipe {
        Some(name) => {
            let names = route.recipes.iter().map(|recipe| recipe.name.as_str());
            let recipe = route.recipes.iter().find(|recipe| recipe.name == *name);
            Some(recipe.ok_or_else(|| out_of_range(no_such("recipe", name, names)))?)
        }
        None => route.recipes.iter().find(|recipe| recipe.product.is_some() && recipe.product == request.product),
    };
    let product = match (request.product, recipe.and_then(|recipe| recipe.product)) {
        (Some(asked), Some(own)) if asked != own => {
            return Err(out_of_range(format!("the recipe is for the product {own}")));
        }
        (Some(asked), _) if recipe.is_none() && route.product.is_none() && !route.recipes.is_empty() => {
            return Err(out_of_range(format!("no recipe has the product {asked}")));
        }
        (asked, own) => asked.or(own),
    };
    let parameters = recipe.iter().flat_map(|recipe| &recipe.values);
    let mut writes: Vec<_> =
        parameters.map(|(tag, value)| Write::setting(Target::Point(*tag), value.clone())).collect();
    for (tag, number) in [(route.product, product), (route.quantity, request.target)] {
        if let (Some(tag), Some(number)) = (tag, number) {
            writes.push(setting(spec, tag, &Given::Typed(number.to_string()))?);
        }
    }

    // The id goes last, and its low half last of all: it tells the machine that the rest is there.
    let id = match route.batch {
        BatchTags::Text(_) if request.id.trim().is_empty() => return Err(out_of_range("an order needs an id")),
        BatchTags::Text(tag) => {
            writes.push(setting(spec, tag, &Given::Text(request.id.trim().to_owned()))?);
            request.id.trim().to_owned()
        }
        BatchTags::Number { low, high } => {
            let is_64_bit = |tag| spec.point(tag).data_type.is_64_bit();
            let largest = if high.is_some() || is_64_bit(low) { u64::MAX } else { u32::MAX.into() };
            let id = request.id.trim().parse().ok().filter(|id| (1..=largest).contains(id));
            let id =
                id.ok_or_else(|| out_of_range(format!("this machine's order ids are numbers from 1 to {largest}")))?;
            let parts = match high {
                Some(high) => vec![(high, id >> 32), (low, id & u64::from(u32::MAX))],
                None => vec![(low, id)],
            };
            for (tag, part) in parts {
                let given = if is_64_bit(tag) { Given::Number(part.into()) } else { Given::Bits(part as u32) };
                writes.push(setting(spec, tag, &given)?);
            }
            id.to_string()
        }
    };
    let mut order = Order::new(id, time);
    order.product = product;
    order.recipe = recipe.map(|recipe| recipe.name.clone());
    order.target = request.target;
    Ok(Job { order: Some(order), ..Job::new(Route::Writes(writes)) })
}

fn setting(spec: &Spec, tag: usize, given: &Given) -> Result<Write, Verdict> {
    Ok(Write::setting(Target::Point(tag), checked_value(spec, tag, given).map_err(out_of_range)?))
}

/// The value to write to a tag, if it fits the tag's type and limits and whatever carries it.
pub fn checked_value(spec: &Spec, tag: usize, given: &Given) -> Result<Value, String> {
    let point = spec.point(tag);
    let name = &point.name;
    let value = typed_value(point.data_type, given).map_err(|reason| format!("{name}: {reason}"))?;
    if let Some(text) = value.as_text() {
        let longest = spec.limits.get(&tag).and_then(|limits| limits.length).map_or(Value::MAX_TEXT_UNITS, usize::from);
        if text.encode_utf16().count() > longest {
            return Err(format!("{name}: the text is longer than the limit of {longest} UTF-16 units"));
        }
    }
    let value = spec.addressing.fit(Target::Point(tag), value).map_err(|reason| format!("{name}: {reason}"))?;
    value.number().map_or(Ok(()), |number| within_limits(spec, tag, number))?;
    Ok(value)
}

fn typed_value(data_type: SignalType, given: &Given) -> Result<Value, String> {
    let from_number = |number| Value::from_number(data_type, number).map_err(|error| error.to_string());
    let mismatch = |what: &str| format!("it takes a value of the type {data_type}, not {what}");
    let number = match given {
        Given::Number(number) => Some(*number),
        Given::Typed(text) if data_type != SignalType::String16 => text.trim().parse().ok(),
        _ => None,
    };
    if data_type.is_64_bit()
        && !data_type.is_float()
        && matches!(number, Some(Number::Float(float)) if float.abs() >= LARGEST_EXACT_FLOAT)
    {
        return Err(format!("so large a number must fit the type {data_type}, and have no decimal point or exponent"));
    }
    plausible(match given {
        Given::Number(number) => from_number(*number)?,
        Given::Typed(text) => Value::parse(data_type, text).map_err(|error| error.to_string())?,
        Given::Text(text) if data_type == SignalType::String16 => Value::text(text),
        Given::Text(_) => return Err(mismatch("a string")),
        Given::Boolean(flag) if data_type == SignalType::Boolean => Value::Boolean(*flag),
        Given::Boolean(_) => return Err(mismatch("true or false")),
        Given::Bits(bits) => {
            let sent = Value::from_bits(data_type.ws_type().into(), (*bits).into()).map(plausible).transpose()?;
            from_number(sent.and_then(|value| value.number()).ok_or("it takes a string")?)?
        }
        Given::Bits64(bits) => {
            Value::from_bits(data_type, *bits).filter(|_| data_type.is_64_bit()).ok_or_else(|| mismatch("64 bits"))?
        }
    })
}

/// A float that is not plausible is nearly always an integer, or a value with its words swapped.
fn plausible(value: Value) -> Result<Value, String> {
    match value {
        Value::Real(real) if !value.is_plausible() => Err(format!("{real:e} is no plausible Real")),
        Value::Double(double) if !value.is_plausible() => Err(format!("{double:e} is no plausible Double")),
        _ => Ok(value),
    }
}

fn within_limits(spec: &Spec, tag: usize, number: Number) -> Result<(), String> {
    let point = spec.point(tag);
    let limits = spec.limits.get(&tag).copied().unwrap_or_default();
    // A Real cannot hold a limit such as 0.1 exactly, and the limit itself must pass.
    let as_stored =
        |limit: Number| if point.data_type == SignalType::Real { (limit.to_f64() as f32).into() } else { limit };
    match (limits.min, limits.max) {
        (Some(min), _) if as_stored(number) < as_stored(min) => {
            Err(format!("{}: {number} is below the minimum of {min}", point.name))
        }
        (_, Some(max)) if as_stored(number) > as_stored(max) => {
            Err(format!("{}: {number} is above the maximum of {max}", point.name))
        }
        _ => Ok(()),
    }
}
