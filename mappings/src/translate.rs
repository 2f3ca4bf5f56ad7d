//! Fills in the PackML view of a WS machine, and the WS view of a PackML machine.

use std::time::SystemTime;

use packgate_protocols::packml::{PackTag, State, UnitMode};
use packgate_protocols::{Number, SignalType};

use crate::states::Cause;
use crate::{
    Bad, Decoded, ModeTable, Profile, Program, Sample, SignalSample, SpeedUnit, StateTable, TagStore, TagStoreMut,
    WsMode, WsState,
};

/// A speed tag and its unit.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Speed {
    /// The data point.
    pub tag: usize,
    /// Its unit.
    pub unit: SpeedUnit,
}

/// A number that is configured or read from the machine.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Quantity<T = usize> {
    /// As configured.
    Fixed(f64),
    /// From a data point.
    Tag(T),
}

/// Counters that count the same kind of thing.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Production {
    /// Everything that went through.
    pub processed: Option<usize>,
    /// The bad ones.
    pub defective: Option<usize>,
    /// The good ones.
    pub good: Option<usize>,
}

/// Which data point holds what. Each is an index into the description's points.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Roles {
    /// The operating state.
    pub state: Option<usize>,
    /// The operating mode.
    pub mode: Option<usize>,
    /// The program.
    pub program: Option<usize>,
    /// The code of the first active fault.
    pub fault: Option<usize>,
    /// The code of a warning.
    pub warning: Option<usize>,
    /// A signal that tells an emergency stop from other reasons for Aborted.
    pub emergency_stop: Option<usize>,
    /// The current speed.
    pub speed: Option<Speed>,
    /// The set speed.
    pub set_speed: Option<Speed>,
    /// The design speed; a fixed one is in items a minute.
    pub design_speed: Option<Quantity<Speed>>,
    /// The production counters. There are several choices while it is unknown which tags the machine has.
    pub production: Vec<Production>,
    /// Items for each count; 1 if not given.
    pub items_per_count: Option<Quantity>,
}

impl Roles {
    /// The first choice of counters that the machine has.
    pub fn production(&self, tags: &[Sample]) -> Production {
        self.production_in(tags)
    }

    /// Like [`Self::production`], for signals in any store.
    pub fn production_in(&self, tags: &(impl TagStore + ?Sized)) -> Production {
        let present = |choice: &&Production| choice.processed.is_none_or(|tag| !tags.sample(tag).is_absent());
        self.production.iter().find(present).copied().unwrap_or_default()
    }

    /// Items for each count, if known now.
    pub fn items_per_count(&self, tags: &[Sample]) -> Result<f64, Bad> {
        self.items_per_count_in(tags)
    }

    /// Like [`Self::items_per_count`], for signals in any store.
    pub fn items_per_count_in(&self, tags: &(impl TagStore + ?Sized)) -> Result<f64, Bad> {
        match self.items_per_count {
            None => Ok(1.0),
            Some(Quantity::Fixed(items)) => Ok(items),
            Some(Quantity::Tag(tag)) => tags.sample(tag).to_f64().and_then(positive).value,
        }
    }
}

fn positive(number: &f64) -> Result<f64, Bad> {
    if *number > 0.0 { Ok(*number) } else { Err(Bad::Unmapped) }
}

/// What a rule asks of a signal.
#[derive(Debug, Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(untagged, expecting = "expected true, false or a number")]
pub enum Condition {
    /// Not 0, or 0.
    Set(bool),
    /// Exactly this.
    Equals(f64),
}

/// Gives a machine that has only signals a state.
#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    /// Data points and their conditions, which must all hold.
    pub when: Vec<(usize, Condition)>,
    /// The state then.
    pub state: WsState,
}

/// The PackTags that a machine reports and that have no data point of the same meaning.
#[derive(Debug, Clone, PartialEq)]
pub struct Reported(pub [Sample; 4]);

impl Reported {
    /// Which PackTags these are.
    pub const TAGS: [PackTag; 4] =
        [PackTag::StateCurrent, PackTag::UnitModeCurrent, PackTag::Blocked, PackTag::Starved];
}

impl Default for Reported {
    fn default() -> Self {
        Self([Sample::ABSENT; 4])
    }
}

/// A machine's state, speeds and counts in both vocabularies.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Status {
    /// `StateCurrent`.
    pub state: Sample<State>,
    /// The WS state.
    pub ws_state: Sample<WsState>,
    /// The value of `WS_Cur_State`, exactly as a WS machine reports it.
    pub ws_state_code: Sample<u32>,
    /// The part of the machine's state value that no table explains.
    pub unknown_state: u32,
    /// `UnitModeCurrent`.
    pub unit_mode: Sample<UnitMode>,
    /// The WS operating mode.
    pub ws_mode: Sample<WsMode>,
    /// The WS program.
    pub program: Sample<Program>,
    /// `EquipmentInterlock.Blocked`.
    pub blocked: Sample<bool>,
    /// `EquipmentInterlock.Starved`.
    pub starved: Sample<bool>,
    /// `StopReason.ID`; 0 for none.
    pub stop_reason: Sample<i64>,
    /// The warning code; 0 for none.
    pub warning: Sample<i64>,
    /// `CurMachSpeed`, in items a minute.
    pub current_speed: Sample<f64>,
    /// `MachSpeed`, in items a minute.
    pub set_speed: Sample<f64>,
    /// `MachDesignSpeed`, in items a minute.
    pub design_speed: Sample<f64>,
    /// The machine's own processed counter, as its 32 bits; a Real is cut to a whole number. A Real or a 64-bit
    /// counter is bad while 32 bits cannot hold it.
    pub processed_count: Sample<u32>,
    /// The machine's own defective counter, likewise.
    pub defective_count: Sample<u32>,
}

/// Everything needed to translate one machine.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Mapping {
    /// Which data point holds what.
    pub roles: Roles,
    /// Where failures belong.
    pub profile: Profile,
    /// What state values mean.
    pub states: StateTable,
    /// What modes and programs mean.
    pub modes: ModeTable,
    /// If not empty, the state comes from the first of these that holds.
    pub rules: Vec<Rule>,
    /// Stop reasons that are emergency stops.
    pub emergency_stop_reasons: Vec<i64>,
}

fn sample(tags: &(impl TagStore + ?Sized), role: Option<usize>) -> SignalSample {
    role.map_or(Sample::ABSENT, |tag| tags.sample(tag))
}

/// A code for a 32-bit field of the type `T`. A 32-bit signal gives its bits whatever their sign; a 64-bit one must fit.
fn code<T: TryFrom<i64>>(tags: &(impl TagStore + ?Sized), role: Option<usize>) -> Sample<i64> {
    let sample = sample(tags, role);
    let must_fit = is_64_bit(&sample);
    sample.to_i64().and_then(|&code| match T::try_from(code) {
        Err(_) if must_fit => Err(Bad::Implausible(code as u32)),
        _ => Ok(code),
    })
}

/// A counter for a 32-bit field. A 32-bit integer rolls over; a float or a 64-bit integer must fit.
fn count(tags: &(impl TagStore + ?Sized), role: Option<usize>) -> Sample<u32> {
    let sample = sample(tags, role);
    let is_real = sample.value.as_ref().is_ok_and(|value| value.data_type() == SignalType::Real);
    let must_fit = is_real || is_64_bit(&sample);
    sample.to_number().and_then(|&count| {
        let bits = SignalType::Unsigned32.cast_to_bits(count);
        let fits = (Number::from(0)..Number::from(1u64 << 32)).contains(&count);
        if must_fit && !fits { Err(Bad::Implausible(bits)) } else { Ok(bits) }
    })
}

fn is_64_bit(sample: &SignalSample) -> bool {
    sample.value.as_ref().is_ok_and(|value| value.data_type().is_64_bit())
}

fn derive(tags: &mut (impl TagStoreMut + ?Sized), role: Option<usize>, code: Sample<u32>) {
    if let Some(tag) = role {
        tags.set_code(tag, code);
    }
}

/// An input that the machine lacks counts as `default`; one that it has must be good.
fn or_if_absent<T>(value: Result<T, Bad>, default: T) -> Result<T, Bad> {
    match value {
        Err(Bad::Absent) => Ok(default),
        value => value,
    }
}

impl Mapping {
    /// Works out the status, and writes the data points that are derived and not read into `tags`.
    pub fn translate(&self, reported: &Reported, tags: &mut [Sample], now: SystemTime) -> Status {
        self.translate_signals(&reported.0.each_ref().map(Sample::to_signal), tags, now)
    }

    /// Like [`Self::translate`], for signals in any store. `reported` has the samples of [`Reported::TAGS`].
    pub fn translate_signals(
        &self,
        reported: &[SignalSample; 4],
        tags: &mut (impl TagStoreMut + ?Sized),
        now: SystemTime,
    ) -> Status {
        let roles = &self.roles;
        let [state, unit_mode, blocked, starved] = reported.each_ref().map(Sample::to_i64);
        let mut blocked = blocked.map(|flag| *flag != 0);
        let mut starved = starved.map(|flag| *flag != 0);

        let (state, ws_state, ws_state_code, unknown_state) = if state.is_absent() {
            let (decoded, code) = self.ws_state(tags, now);
            if blocked.is_absent() {
                blocked = decoded.map(|decoded| decoded.blocked);
            }
            if starved.is_absent() {
                starved = decoded.map(|decoded| decoded.starved);
            }
            let ws_state = decoded.map(|decoded| decoded.state);
            (
                ws_state.map(|state| state.packml(self.profile)),
                ws_state,
                code,
                decoded.good().map_or(0, |it| it.unknown),
            )
        } else {
            let known = |code: &i64| i32::try_from(*code).ok().and_then(State::from_code);
            let unknown = state.good().filter(|code| known(code).is_none()).map_or(0, |code| code as u32);
            let state = state.map(|code| known(code).unwrap_or(State::Undefined));
            let emergency = sample(tags, roles.emergency_stop).to_i64();
            let stop_reason = sample(tags, roles.fault).to_i64();
            let ws_state = state.and_then(|&state| {
                // Only what refines this state has to be good.
                let mut cause = Cause::default();
                if state == State::Suspended {
                    cause.blocked = or_if_absent(blocked.value, false)?;
                    cause.starved = or_if_absent(starved.value, false)?;
                } else if matches!(state, State::Held | State::Aborted) {
                    let reason = or_if_absent(stop_reason.value, 0)?;
                    cause.fault = reason != 0;
                    cause.emergency =
                        or_if_absent(emergency.value, 0)? != 0 || self.emergency_stop_reasons.contains(&reason);
                }
                Ok(WsState::from_packml(state, cause, self.profile))
            });
            let code = ws_state.map(|state| state.value());
            derive(tags, roles.state, code);
            (state, ws_state, code, unknown)
        };

        let (unit_mode, ws_mode, program) = self.mode(unit_mode, tags);
        let production = roles.production_in(tags);
        let design_speed = match roles.design_speed {
            None => Sample::ABSENT,
            Some(Quantity::Fixed(speed)) => Sample { value: Ok(speed), time: now },
            Some(Quantity::Tag(speed)) => self.speed(Some(speed), tags).and_then(positive),
        };
        Status {
            state,
            ws_state,
            ws_state_code,
            unknown_state,
            unit_mode,
            ws_mode,
            program,
            blocked,
            starved,
            stop_reason: code::<i32>(tags, roles.fault),
            warning: code::<i32>(tags, roles.warning),
            current_speed: self.speed(roles.speed, tags),
            set_speed: self.speed(roles.set_speed, tags),
            design_speed,
            processed_count: count(tags, production.processed),
            defective_count: count(tags, production.defective),
        }
    }

    fn ws_state(&self, tags: &mut (impl TagStoreMut + ?Sized), now: SystemTime) -> (Sample<Decoded>, Sample<u32>) {
        if self.rules.is_empty() {
            let code = code::<u32>(tags, self.roles.state).map(|code| *code as u32);
            return (code.map(|code| self.states.decode(*code)), code);
        }
        // The state is as old as the newest signal, so that it turns stale and ends when they do.
        let signals = self.rules.iter().flat_map(|rule| &rule.when).map(|(tag, _)| tags.sample(*tag).time);
        let state = Sample { value: self.apply_rules(tags), time: signals.max().unwrap_or(now) };
        let code = state.map(|state| state.value());
        derive(tags, self.roles.state, code);
        (state.map(|state| Decoded::from(*state)), code)
    }

    fn apply_rules(&self, tags: &(impl TagStore + ?Sized)) -> Result<WsState, Bad> {
        for rule in &self.rules {
            let mut holds = true;
            for &(tag, condition) in &rule.when {
                let signal = tags.sample(tag).to_number().value?;
                holds &= match condition {
                    Condition::Set(set) => (signal != Number::from(0)) == set,
                    Condition::Equals(number) => signal == Number::from(number),
                };
            }
            if holds {
                return Ok(rule.state);
            }
        }
        Ok(WsState::Undefined)
    }

    fn mode(
        &self,
        reported: Sample<i64>,
        tags: &mut (impl TagStoreMut + ?Sized),
    ) -> (Sample<UnitMode>, Sample<WsMode>, Sample<Program>) {
        let roles = &self.roles;
        let table = &self.modes;
        if reported.is_absent() {
            let mode = code::<u32>(tags, roles.mode).and_then(|value| table.mode(*value as u32).ok_or(Bad::Unmapped));
            let program =
                code::<u32>(tags, roles.program).and_then(|value| table.program(*value as u32).ok_or(Bad::Unmapped));
            let unit_mode = mode.and_then(|mode| match program.value {
                // The program that could not be read may be Clean or Maintenance.
                Err(bad) if !matches!(bad, Bad::Absent | Bad::Unmapped) => Err(bad),
                program => ModeTable::to_packml(*mode, program.ok()).ok_or(Bad::Unmapped),
            });
            return (unit_mode, mode, program);
        }
        let unit_mode =
            reported.and_then(|code| i32::try_from(*code).ok().and_then(UnitMode::from_code).ok_or(Bad::Unmapped));
        let meaning = unit_mode.and_then(|mode| table.meaning(*mode).ok_or(Bad::Unmapped));
        let mode = meaning.map(|meaning| meaning.mode);
        let program = meaning.map(|meaning| meaning.program);
        derive(tags, roles.mode, mode.map(|mode| *mode as u32));
        derive(tags, roles.program, program.map(|program| *program as u32));
        (unit_mode, mode, program)
    }

    fn speed(&self, role: Option<Speed>, tags: &(impl TagStore + ?Sized)) -> Sample<f64> {
        let Some(Speed { tag, unit }) = role else { return Sample::ABSENT };
        tags.sample(tag).to_f64().and_then(|speed| {
            let items_per_pack = if unit.packs { self.roles.items_per_count_in(tags)? } else { 1.0 };
            Ok(unit.to_items_a_minute(*speed, items_per_pack))
        })
    }
}

#[cfg(test)]
mod tests {
    use packgate_protocols::{SignalValue, Value};

    use super::*;

    const NOW: SystemTime = SystemTime::UNIX_EPOCH;

    fn good(value: u32) -> Sample {
        Sample::read(Ok(Value::Unsigned(value)), NOW)
    }

    fn bad(bad: Bad) -> Sample {
        Sample::read(Err(bad), NOW)
    }

    fn mapping() -> Mapping {
        let roles = Roles { state: Some(0), mode: Some(1), program: Some(2), fault: Some(3), ..Roles::default() };
        Mapping { roles, emergency_stop_reasons: vec![99], ..Mapping::default() }
    }

    #[test]
    fn a_packml_machine_gets_its_ws_data_points() {
        for (state, blocked, reason, expected) in
            [(5, 1, 0, 16), (11, 0, 17, 1024), (11, 0, 0, 16384), (9, 0, 17, 1024), (9, 0, 99, 4096), (42, 0, 0, 0)]
        {
            let mut tags = [Sample::ABSENT, Sample::ABSENT, Sample::ABSENT, good(reason)];
            let status =
                mapping().translate(&Reported([good(state), good(2), good(blocked), Sample::ABSENT]), &mut tags, NOW);
            assert_eq!(tags[..3], [good(expected), good(2), good(32)]);
            assert_eq!(status.unknown_state, if state == 42 { 42 } else { 0 });
        }
    }

    #[test]
    fn a_bad_cause_makes_only_the_states_that_depend_on_it_bad() {
        let translate = |state| {
            let reported = Reported([good(state), Sample::ABSENT, bad(Bad::Refused), good(0)]);
            mapping().translate(&reported, &mut [Sample::ABSENT; 4], NOW).ws_state.value
        };
        assert_eq!((translate(5), translate(6)), (Err(Bad::Refused), Ok(WsState::Operating)));
    }

    #[test]
    fn the_first_rule_that_holds_gives_the_state_and_a_bad_signal_gives_none() {
        let rule = |tag, state| Rule { when: vec![(tag, Condition::Set(true))], state };
        let rules = vec![
            rule(4, WsState::EquipmentFailure),
            rule(5, WsState::Operating),
            Rule { when: vec![], state: WsState::Stopped },
        ];
        let mapping = Mapping { rules, ..mapping() };
        let state = |fault, running| {
            let mut tags = [Sample::ABSENT, Sample::ABSENT, Sample::ABSENT, Sample::ABSENT, fault, running];
            mapping.translate(&Reported::default(), &mut tags, NOW).state.value
        };
        assert_eq!(state(good(1), good(1)), Ok(State::Held));
        assert_eq!(state(good(0), good(1)), Ok(State::Execute));
        assert_eq!(state(good(0), good(0)), Ok(State::Stopped));
        assert_eq!(state(bad(Bad::Stale), good(1)), Err(Bad::Stale));
    }

    #[test]
    fn an_integer_under_a_real_tag_is_no_speed() {
        let speed = Some(Speed { tag: 0, unit: SpeedUnit::PER_MINUTE });
        let mapping = Mapping { roles: Roles { speed, ..Roles::default() }, ..Mapping::default() };
        let mut tags = [Sample::read(Ok(Value::Real(f32::from_bits(990))), NOW)];
        assert_eq!(
            mapping.translate(&Reported::default(), &mut tags, NOW).current_speed.value,
            Err(Bad::Implausible(990))
        );
    }

    /// The status of a machine with one signal.
    fn status_of(mapping: &Mapping, value: SignalValue) -> Status {
        let mut tags = [Sample::received(Ok(value), NOW)];
        mapping.translate_signals(&[Sample::ABSENT; 4], tags.as_mut_slice(), NOW)
    }

    #[test]
    fn a_64_bit_code_or_count_is_bad_where_32_bits_cannot_hold_it() {
        let production = vec![Production { processed: Some(0), ..Production::default() }];
        let roles = Roles { state: Some(0), mode: Some(0), fault: Some(0), production, ..Roles::default() };
        let mapping = Mapping { roles, ..Mapping::default() };

        let small = status_of(&mapping, SignalValue::Unsigned64(8));
        assert_eq!(small.ws_state_code.value, Ok(8));
        assert_eq!(small.stop_reason.value, Ok(8));
        assert_eq!(small.processed_count.value, Ok(8));
        assert!(small.ws_mode.value.is_ok());

        let large = status_of(&mapping, SignalValue::Unsigned64((1 << 32) + 8));
        assert_eq!(large.state.quality(), "implausible");
        assert_eq!(large.ws_mode.quality(), "implausible");
        assert_eq!(large.stop_reason.quality(), "implausible");
        assert_eq!(large.processed_count.quality(), "implausible");

        assert_eq!(status_of(&mapping, SignalValue::Signed64(-1)).processed_count.quality(), "implausible");
        assert_eq!(status_of(&mapping, SignalValue::Real(5e9)).processed_count.quality(), "implausible");
        assert_eq!(status_of(&mapping, SignalValue::Signed(-1)).processed_count.value, Ok(u32::MAX));
    }

    #[test]
    fn a_rule_takes_a_boolean_and_compares_every_digit() {
        let holds = |condition, value| {
            let rules = vec![Rule { when: vec![(0, condition)], state: WsState::Operating }];
            status_of(&Mapping { rules, ..Mapping::default() }, value).state.value == Ok(State::Execute)
        };
        assert!(holds(Condition::Set(true), SignalValue::Boolean(true)));
        assert!(!holds(Condition::Set(true), SignalValue::Boolean(false)));
        assert!(holds(Condition::Equals(2f64.powi(60)), SignalValue::Unsigned64(1 << 60)));
        assert!(!holds(Condition::Equals(2f64.powi(60)), SignalValue::Unsigned64((1 << 60) + 1)));
    }
}
