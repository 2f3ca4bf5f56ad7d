//! A made-up clock and a made-up machine, for the engine's tests.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use packgate_mappings::{Mapping, Roles};
use packgate_protocols::{Access, Signal, SignalType, TagNumber};

use crate::{
    Action, Addressing, AttemptId, Effect, Endpoint, Engine, EventKind, Extensions, MachineDescription, Memory, Now,
    Outcome, Place, Protocol, PulseRecord, Readings, Request, Rights, Spec, Step, TagIndex, Target, Timing, Unrecorded,
    Value, Verdict,
};

/// The tag of the state, and its values.
pub(crate) const STATE: usize = 0;
pub(crate) const STOPPED: u32 = 1;
pub(crate) const OPERATING: u32 = 128;
pub(crate) const EMERGENCY_STOP: u32 = 4096;

pub(crate) const TIMING: Timing = Timing {
    poll: Duration::from_secs(1),
    state_poll: Duration::from_millis(100),
    timeout: Duration::from_secs(1),
    stale_after: None,
    heartbeat: Duration::from_secs(2),
    reconnect: Duration::from_millis(250),
    reconnect_max: Duration::from_secs(5),
    retries: 2,
    request_pause: Duration::ZERO,
    connect_pause: Duration::ZERO,
};

/// Turns milliseconds since the start of a test into the engine's times.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn new() -> Self {
        // An hour on, so that times before the start exist too.
        Self(Instant::now() + Duration::from_hours(1))
    }

    pub(crate) fn at(self, millis: u64) -> Now {
        let elapsed = Duration::from_millis(millis);
        Now { instant: self.0 + elapsed, steady: SystemTime::UNIX_EPOCH + Duration::from_hours(24) + elapsed }
    }

    pub(crate) fn millis(self, instant: Instant) -> u64 {
        (instant - self.0).as_millis() as u64
    }
}

/// Each tag is a place of its own.
struct OwnPlaces;

impl Addressing for OwnPlaces {
    fn place(&self, spec: &Spec, target: Target) -> Option<Place> {
        Some(Place::whole(spec.name_of(target)))
    }
}

/// A machine with its state and then these tags, all of which are read. Nothing may be written yet.
pub(crate) fn spec(tags: &[(&str, SignalType)]) -> Spec {
    let all = [("WS_Cur_State", SignalType::Hex32)].into_iter().chain(tags.iter().copied());
    let point = |((name, data_type), number)| Signal::new(Some(TagNumber(number)), name, data_type, Access::RW);
    let points: Vec<_> = all.zip(300..).map(point).collect();
    let mut index = TagIndex::default();
    points.iter().enumerate().for_each(|(tag, point)| index.insert(point, tag));
    Spec {
        name: "filler".to_owned(),
        line: None,
        protocol: Protocol { name: "test", sends_data_points: true },
        endpoint: Endpoint::Address("plc".to_owned()),
        timing: TIMING,
        description_file: None,
        reads: (0..points.len()).map(Target::Point).collect(),
        state_reads: vec![Target::Point(STATE)],
        description: Arc::new(MachineDescription { points, ..MachineDescription::default() }),
        index: Arc::new(index),
        discovers: false,
        language: "en".to_owned(),
        limits: BTreeMap::new(),
        polls: BTreeMap::new(),
        mapping: Mapping { roles: Roles { state: Some(STATE), ..Roles::default() }, ..Mapping::default() },
        counters: Vec::new(),
        stated_widths: Vec::new(),
        batch: None,
        control: Rights { timeout: Duration::from_secs(3), ..Rights::default() },
        recorded: Vec::new(),
        addressing: Arc::new(OwnPlaces),
        extensions: Extensions::default(),
    }
}

/// An engine with a link, and what it has put out.
pub(crate) struct Rig {
    pub engine: Engine,
    clock: Clock,
    /// In milliseconds.
    pub now: u64,
    readings: Readings,
    pub events: Vec<EventKind>,
    /// Of each attempt, by its number.
    verdicts: Vec<Option<Verdict>>,
}

impl Rig {
    pub(crate) fn new(spec: Spec, pulses: &[PulseRecord], unrecorded: Unrecorded) -> Self {
        let clock = Clock::new();
        let start = clock.at(0);
        let mut engine = Engine::new(Arc::new(spec), Memory::default(), start);
        engine.inherit_pulses(pulses, unrecorded, start.instant);
        engine.link_made();
        let readings = Readings::new(&TIMING, Default::default(), start.instant);
        Self { engine, clock, now: 0, readings, events: Vec::new(), verdicts: Vec::new() }
    }

    pub(crate) fn time(&self) -> Now {
        self.clock.at(self.now)
    }

    /// Tells the engine something, a millisecond after the last thing.
    pub(crate) fn tell<T>(&mut self, call: impl FnOnce(&mut Engine, Now) -> T) -> T {
        self.now += 1;
        let now = self.time();
        let result = call(&mut self.engine, now);
        for effect in self.engine.take_output(now).1 {
            match effect {
                Effect::Event(_, kind) => self.events.push(kind),
                Effect::Outcome(id, verdict) => self.verdicts[id.0 as usize] = Some(verdict),
                Effect::Found(_) => {}
            }
        }
        result
    }

    /// Hands in these values of tags, as one snapshot.
    pub(crate) fn read(&mut self, values: &[(usize, u32)]) {
        let now = self.clock.at(self.now + 1).instant;
        let mut readings = std::mem::replace(&mut self.readings, Readings::new(&TIMING, Default::default(), now));
        readings.replied(now, now);
        values.iter().for_each(|(tag, value)| readings.set(Target::Point(*tag), Ok(Value::Unsigned(*value))));
        self.tell(|engine, now| engine.update(&mut readings, now));
        self.readings = readings;
    }

    pub(crate) fn pass(&mut self, millis: u64) {
        self.now += millis;
        self.tell(|engine, now| engine.tick(&|_| Ok(()), now));
    }

    pub(crate) fn ask(&mut self, action: Action) -> AttemptId {
        let id = AttemptId(self.verdicts.len() as u64);
        self.verdicts.push(None);
        self.tell(|engine, now| engine.submit(Request { id, action, arrived: now.instant }, now));
        id
    }

    /// `None` while it waits to be sent.
    pub(crate) fn outcome(&self, id: AttemptId) -> Option<Outcome> {
        self.verdicts[id.0 as usize].as_ref().map(|verdict| verdict.outcome)
    }

    /// Waits for the next step, if one comes within a second, and takes it.
    pub(crate) fn step(&mut self) -> Option<Step> {
        let at = self.clock.millis(self.engine.demand(self.time().instant)?.at);
        self.now = Some(at.max(self.now)).filter(|at| *at < self.now + 1000)?;
        self.tell(|engine, now| engine.next_step(&|_| Ok(()), now))
    }
}
