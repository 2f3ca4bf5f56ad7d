//! The value of each variable of a machine, from its snapshot.

use std::time::{Duration, SystemTime};

use opcua::types::{
    Array, DataValue, DateTime, DynEncodable, ExtensionObject, LocalizedText, NodeId, Range, StatusCode,
    TimestampsToReturn, Variant, VariantScalarTypeId,
};
use packgate_engine::{Snapshot, Value};
use packgate_mappings::{Bad, Sample, Status, StatusField, WsState};
use packgate_protocols::packml::{self, AlarmManager, State, TimeManager, Timer, UnitMode, wrap_count};
use packgate_protocols::{Category, SignalType};

use super::instance::{Instance, is_speed};
use super::model::template::Content;
use super::{structures, units};
use crate::runtime::clock;

/// Where a variable of `model/machine.nodes` gets its value.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[rustfmt::skip]
pub(crate) enum ValueSource {
    // The nameplate.
    #[serde(rename = "WSMachineProfile")] Profile,
    #[serde(rename = "WSVersion")] Version,
    #[serde(rename = "TagID")] Name,
    Manufacturer, Model, SerialNumber, ProductInstanceUri, Location,
    // A data point.
    #[serde(rename = "WSTagNumber")] Number,
    Point, Mode, Program, Code, Message, EngineeringUnits,
    // State machines.
    CurrentState, CurrentStateId, CurrentStateNumber, StateNumber,
    // Status.
    #[serde(rename = "EURange")] SpeedRange,
    Online, StateCurrent, StateRequested, StateChangeInProcess, UnitSupportedModes, UnitModeCurrent,
    UnitModeChangeInProcess, MachSpeed, CurMachSpeed, SpeedUnit, EquipmentBlocked, EquipmentStarved,
    // Admin.
    MachDesignSpeed, ProdProcessedCount, ProdDefectiveCount, StopReason, StopReasonId, Alarm, AlarmHistory, Warning,
    Extent, ModeCurrentTime, ModeCumulativeTime, StateCurrentTime, StateCumulativeTime, AccTimeSinceReset,
    // An order.
    OrderId, OrderStatus, Product, Recipe, Target, Produced, Good, Rejected, Start, End,
}

impl ValueSource {
    /// The field of the status that it shows as it is.
    pub(super) fn field(self) -> Option<StatusField> {
        Some(match self {
            Self::StateCurrent => StatusField::State,
            Self::UnitModeCurrent => StatusField::UnitMode,
            Self::MachSpeed => StatusField::SetSpeed,
            Self::CurMachSpeed => StatusField::CurrentSpeed,
            Self::MachDesignSpeed => StatusField::DesignSpeed,
            Self::EquipmentBlocked => StatusField::Blocked,
            Self::EquipmentStarved => StatusField::Starved,
            Self::StopReasonId => StatusField::StopReason,
            _ => return None,
        })
    }
}

/// A value or a bad status, with its source timestamp.
pub(crate) struct Reading {
    pub value: Result<Variant, StatusCode>,
    pub time: DateTime,
}

impl Reading {
    pub(crate) fn into_data_value(self) -> DataValue {
        let status = Some(self.value.as_ref().err().copied().unwrap_or(StatusCode::Good));
        DataValue { value: self.value.ok(), status, source_timestamp: Some(self.time), ..DataValue::null() }
    }
}

/// Leaves the timestamps that the client asked for.
pub(crate) fn stamped(mut value: DataValue, wanted: TimestampsToReturn, server: DateTime) -> DataValue {
    use TimestampsToReturn::{Both, Server, Source};
    value.source_timestamp = value.source_timestamp.filter(|_| matches!(wanted, Source | Both));
    value.server_timestamp = matches!(wanted, Server | Both).then_some(server);
    value
}

pub(crate) fn status(bad: Bad) -> StatusCode {
    match bad {
        Bad::Waiting => StatusCode::BadWaitingForInitialData,
        Bad::Absent => StatusCode::BadNotSupported,
        Bad::Refused => StatusCode::BadDeviceFailure,
        Bad::Implausible(_) => StatusCode::BadSensorFailure,
        Bad::Unmapped => StatusCode::BadOutOfRange,
        Bad::Stale => StatusCode::BadTimeout,
        Bad::Down => StatusCode::BadNoCommunication,
    }
}

/// The clock time of a moment in steady time.
pub(crate) fn timestamp(time: SystemTime) -> DateTime {
    date_time(clock::label(time))
}

pub(crate) fn date_time(time: SystemTime) -> DateTime {
    chrono::DateTime::<chrono::Utc>::from(time).into()
}

/// A value and when it was read.
pub(super) type Found = (Result<Variant, StatusCode>, SystemTime);

fn sampled<T, V: Into<Variant>>(sample: &Sample<T>, convert: impl FnOnce(&T) -> V) -> Found {
    (sample.value.as_ref().map(|value| convert(value).into()).map_err(|bad| status(*bad)), sample.time)
}

fn structure(value: impl DynEncodable) -> ExtensionObject {
    ExtensionObject::from_message(value)
}

fn alarm(alarm: &packml::Alarm) -> ExtensionObject {
    structure(structures::Alarm {
        id: alarm.id,
        value: alarm.value,
        message: alarm.message.as_str().into(),
        category: alarm.category,
        date_time: timestamp(alarm.time),
        ack_date_time: alarm.acknowledged.map_or_else(DateTime::null, timestamp),
        trigger: alarm.active,
    })
}

fn alarms(list: &[packml::Alarm]) -> Vec<ExtensionObject> {
    list.iter().map(alarm).collect()
}

/// `Count` is the machine's own counter and `AccCount` the gateway's total. Both roll over, also for a 64-bit counter.
fn count(name: &str, tag: Option<usize>, snapshot: &Snapshot, total: Option<f64>) -> Found {
    let own = tag.map_or(Sample::ABSENT, |tag| snapshot.tags[tag].to_number());
    let own = own.map(|count| SignalType::Unsigned32.cast_to_bits(*count));
    let both = own.and_then(|own| Ok((*own, total.ok_or(Bad::Waiting)?)));
    sampled(&both, |&(own, total)| {
        let count = wrap_count(own.into());
        let acc_count = wrap_count(total as u64);
        vec![structure(structures::Count { id: 0, name: name.into(), unit: units::information("1"), count, acc_count })]
    })
}

fn seconds(time: Duration) -> i32 {
    wrap_count(time.as_secs())
}

const MODES: usize = 32;

/// Time during which the mode was not known is booked under mode 0.
fn row(mode: Option<UnitMode>) -> usize {
    mode.map_or(0, |mode| mode.code() as usize)
}

fn mode_times(times: &TimeManager, pick: fn(Timer) -> Duration) -> Variant {
    let mut cells = [Duration::ZERO; MODES];
    times.modes().for_each(|(mode, timer)| cells[row(mode)] += pick(timer));
    Vec::from(cells.map(seconds)).into()
}

fn state_times(times: &TimeManager, pick: fn(Timer) -> Duration) -> Variant {
    let columns = State::ALL.len();
    let mut cells = vec![Duration::ZERO; MODES * columns];
    times.states().for_each(|(mode, state, timer)| cells[row(mode) * columns + state.code() as usize] += pick(timer));
    let values = cells.into_iter().map(|time| seconds(time).into()).collect();
    let dimensions = Some(vec![MODES as u32, columns as u32]);
    Variant::Array(Box::new(Array { value_type: VariantScalarTypeId::Int32, values, dimensions }))
}

fn ws_state_named(name: &str) -> Option<WsState> {
    WsState::all().find(|state| state.to_string() == name)
}

impl Instance {
    /// The value, and the latest time at which it may have changed.
    pub(super) fn read(&self, snapshot: &Snapshot) -> Found {
        let (value, time) = match &self.part.content {
            Content::Live(source) => self.live(*source, snapshot),
            Content::Fixed(value) => (Ok(value.clone()), snapshot.time),
            Content::Nothing | Content::Method(_) => (Err(StatusCode::BadAttributeIdInvalid), snapshot.time),
        };
        // What the machine does not have has no time of its own.
        (value, if time == SystemTime::UNIX_EPOCH { snapshot.time } else { time })
    }

    /// A tag's value in the data type of this variable.
    pub(crate) fn convert(&self, value: &Value) -> Result<Variant, StatusCode> {
        let fitting = |variant: Option<Variant>| variant.ok_or(StatusCode::BadOutOfRange);
        match (self.part.source(), value) {
            (Some(ValueSource::Mode | ValueSource::Program), Value::Unsigned(n)) => {
                fitting(i32::try_from(*n).ok().map(Into::into))
            }
            (Some(ValueSource::Code), Value::Signed(n)) => fitting(u32::try_from(*n).ok().map(Into::into)),
            (_, Value::Unsigned(number)) => Ok((*number).into()),
            (_, Value::Signed(number)) => Ok((*number).into()),
            (_, Value::Real(number)) => Ok((*number).into()),
            (_, Value::Text(text)) => Ok(text.as_str().into()),
            (_, Value::Boolean(flag)) => Ok((*flag).into()),
            (_, Value::Unsigned64(number)) => Ok((*number).into()),
            (_, Value::Signed64(number)) => Ok((*number).into()),
            (_, Value::Double(number)) => Ok((*number).into()),
            _ => Err(StatusCode::BadNotSupported),
        }
    }

    fn live(&self, source: ValueSource, snapshot: &Snapshot) -> Found {
        use ValueSource as S;
        let spec = &self.machine.spec;
        let status = &snapshot.status;
        let times = &snapshot.ledger.times.packml;
        let identity = &spec.description.identity;
        let known = |value: Variant| (Ok(value), snapshot.time);
        let text = |text: &Option<String>| known(text.as_deref().unwrap_or_default().into());
        let localized = |text: &Option<String>| known(LocalizedText::from(text.as_deref().unwrap_or_default()).into());
        let field = || {
            let sample = source.field().map_or(Sample::ABSENT, |field| field.read_32_bits(status));
            (sample.value.map_err(self::status).and_then(|value| self.convert(&value)), sample.time)
        };
        let counters = || spec.mapping.roles.production_in(&snapshot.tags);
        match source {
            S::Profile => text(&identity.profile),
            S::Version => text(&identity.ws_version),
            S::Name => known(spec.name.as_str().into()),
            S::Manufacturer => localized(&identity.manufacturer),
            S::Model => localized(&identity.name),
            S::SerialNumber => text(&identity.serial),
            S::ProductInstanceUri => known(format!("urn:packgate:machine:{}", spec.name.replace(' ', "%20")).into()),
            S::Location => text(&spec.line),

            S::Number | S::Point | S::Mode | S::Program | S::Code | S::Message | S::EngineeringUnits => {
                self.data_point(source, snapshot)
            }

            S::CurrentState => self.current_state(status, |name, _, _| LocalizedText::from(name).into()),
            S::CurrentStateId => self.current_state(status, |_, id, _| id.clone().into()),
            S::CurrentStateNumber => self.current_state(status, |_, _, number| number.into()),
            S::StateNumber => known(ws_state_named(self.part.owner).map_or(0, WsState::value).into()),

            S::StateCurrent | S::UnitModeCurrent | S::MachSpeed | S::CurMachSpeed | S::MachDesignSpeed => field(),
            S::EquipmentBlocked | S::EquipmentStarved | S::StopReasonId => field(),

            S::Online => (Ok(snapshot.online.into()), snapshot.since),
            S::StateRequested => (sampled(&snapshot.heading(), |(state, _)| state.code()).0, snapshot.time),
            S::StateChangeInProcess => (sampled(&snapshot.heading(), |(_, moving)| *moving).0, snapshot.time),
            S::UnitSupportedModes => known(self.unit_modes().into()),
            S::UnitModeChangeInProcess => {
                (sampled(&status.unit_mode, |_| snapshot.mode_requested.is_some()).0, snapshot.time)
            }
            S::SpeedRange => sampled(&status.design_speed, |high| structure(Range { low: 0.0, high: *high })),
            S::SpeedUnit => known(structure(units::information("1/min")).into()),

            S::ProdProcessedCount => {
                count("Processed", counters().processed, snapshot, snapshot.published().totals.production.processed)
            }
            S::ProdDefectiveCount => {
                count("Defective", counters().defective, snapshot, snapshot.published().totals.production.defective)
            }
            S::StopReason => sampled(&status.stop_reason, |code| {
                let id = *code as i32;
                let bare =
                    || structure(structures::Alarm { id, message: "".into(), trigger: id != 0, ..Default::default() });
                snapshot.alarms.active().iter().find(|active| active.id == id).map_or_else(bare, alarm)
            }),
            S::Alarm => sampled(&status.stop_reason, |_| alarms(snapshot.alarms.active())),
            S::Warning => sampled(&status.warning, |_| alarms(snapshot.warnings.active())),
            S::AlarmHistory => known(alarms(snapshot.alarms.history()).into()),
            S::Extent => known((AlarmManager::CAPACITY as i32).into()),
            S::ModeCurrentTime => known(mode_times(times, |timer| timer.current)),
            S::ModeCumulativeTime => known(mode_times(times, |timer| timer.cumulative)),
            S::StateCurrentTime => known(state_times(times, |timer| timer.current)),
            S::StateCumulativeTime => known(state_times(times, |timer| timer.cumulative)),
            S::AccTimeSinceReset => known(seconds(times.since_reset()).into()),

            S::OrderId | S::OrderStatus | S::Product | S::Recipe | S::Target => self.order(source, snapshot),
            S::Produced | S::Good | S::Rejected | S::Start | S::End => self.order(source, snapshot),
        }
    }

    fn data_point(&self, source: ValueSource, snapshot: &Snapshot) -> Found {
        let spec = &self.machine.spec;
        let tag = self.tag.expect("only a data point's template has this source");
        let point = spec.point(tag);
        let sample = &snapshot.tags[tag];
        let value = match source {
            ValueSource::Number => {
                let number = point.number.map(|number| number.0.into());
                return (number.ok_or(StatusCode::BadNodeIdUnknown), snapshot.time);
            }
            ValueSource::EngineeringUnits => {
                // Only the description knows what a consumption or a vendor's counter is measured in.
                let counts_items = point.category == Category::Counters
                    && point.name.starts_with("WS_")
                    && !point.name.starts_with("WS_Cons");
                let implied = if is_speed(point) {
                    "1/min"
                } else if counts_items {
                    "1"
                } else {
                    ""
                };
                let unit = units::information(point.unit.as_deref().unwrap_or(implied));
                return (Ok(structure(unit).into()), snapshot.time);
            }
            _ if !point.access.readable() => Err(StatusCode::BadNotReadable),
            ValueSource::Message => {
                sampled(&sample.to_i64(), |code| LocalizedText::from(spec.text(tag, *code).unwrap_or_default())).0
            }
            _ => sample.value.as_ref().map_err(|bad| status(*bad)).and_then(|value| self.convert(value)),
        };
        (value, sample.time)
    }

    /// The state of the one nested machine that this variable belongs to, as `show` gives its name, id and number.
    fn current_state(&self, now: &Status, show: fn(&str, &NodeId, u32) -> Variant) -> Found {
        let found = now.state.value.map_err(status).and_then(|state| {
            let outer: &[_] = match state {
                State::Undefined => return Err(StatusCode::BadInvalidState),
                State::Aborting | State::Aborted => &[],
                State::Clearing | State::Stopping | State::Stopped => &[("Cleared", 19)],
                _ => &[("Cleared", 19), ("Running", 18)],
            };
            let cause = now.ws_state.good().filter(|_| match self.part.owner {
                "HeldState" => state == State::Held,
                owner => owner == "SuspendedState" && state == State::Suspended,
            });
            let cause = cause.map(|cause| (cause.to_string(), cause.value()));
            let inner = [(state.name(), state.code() as u32)];
            let mut active =
                outer.iter().copied().chain(inner).chain(cause.iter().map(|(name, n)| (name.as_str(), *n)));
            let shown = active.find_map(|(name, number)| {
                self.part.states.iter().find(|(own, _)| *own == name).map(|(_, id)| show(name, id, number))
            });
            shown.ok_or(StatusCode::BadStateNotActive)
        });
        (found, now.state.time)
    }

    fn order(&self, source: ValueSource, snapshot: &Snapshot) -> Found {
        let order = match self.part.owner {
            "Requested" => &snapshot.orders.requested,
            "Previous" => &snapshot.orders.previous,
            _ if snapshot.online => &snapshot.orders.active,
            _ => return (Err(status(Bad::Down)), snapshot.since),
        };
        let value = order.as_ref().and_then(|order| match source {
            ValueSource::OrderId => Some(order.id.as_str().into()),
            ValueSource::OrderStatus => Some(order.status.name().into()),
            ValueSource::Product => order.product.map(Into::into),
            ValueSource::Recipe => order.recipe.as_deref().map(Into::into),
            ValueSource::Target => order.target.map(Into::into),
            ValueSource::Produced => order.counts.total().map(Into::into),
            ValueSource::Good => order.good().map(Into::into),
            ValueSource::Rejected => order.counts.rejects().map(|(rejects, _)| rejects.into()),
            ValueSource::Start => order.start.map(|time| timestamp(time).into()),
            _ => order.end.map(|time| timestamp(time).into()),
        });
        (value.ok_or(StatusCode::BadNoData), snapshot.time)
    }
}
