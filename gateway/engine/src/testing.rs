//! A made-up clock and a made-up machine, for the engine's tests.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use packgate_mappings::{Mapping, Roles};
use packgate_protocols::description::{DataPoint, Description};
use packgate_protocols::{Access, DataType, TagNumber};

use crate::{Addressing, Endpoint, Extensions, Now, Place, Protocol, Rights, Spec, TagIndex, Target, Timing};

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
        Now { instant: self.0 + elapsed, wall: SystemTime::UNIX_EPOCH + Duration::from_hours(24) + elapsed }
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
pub(crate) fn spec(tags: &[(&str, DataType)]) -> Spec {
    let all = [("WS_Cur_State", DataType::Hex32)].into_iter().chain(tags.iter().copied());
    let point = |((name, data_type), number)| DataPoint::new(TagNumber(number), name, data_type, Access::RW);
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
        description: Arc::new(Description { points, ..Description::default() }),
        index: Arc::new(index),
        discovers: false,
        language: "en".to_owned(),
        limits: BTreeMap::new(),
        mapping: Mapping { roles: Roles { state: Some(STATE), ..Roles::default() }, ..Mapping::default() },
        counters: Vec::new(),
        batch: None,
        control: Rights { timeout: Duration::from_secs(3), ..Rights::default() },
        recorded: Vec::new(),
        addressing: Arc::new(OwnPlaces),
        extensions: Extensions::default(),
    }
}
