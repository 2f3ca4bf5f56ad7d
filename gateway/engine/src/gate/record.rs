//! What one run of a machine tells the next about its pulses.
//!
//! No command waits for the disk. So the record says beforehand which places are in use for pulses, and after a crash
//! each of them is looked at.

use std::time::{Duration, Instant};

use packgate_protocols::Number;
use packgate_protocols::packml::PackTag;
use serde::{Deserialize, Serialize};

use super::pulses::{Doubt, PulsedTag, Pulses, Shape, TagState};
use crate::safeguard::Safeguard;
use crate::{Place, Spec, Target, Urgency, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PulseStatus {
    /// The gateway has left no pulse here.
    AtRest,
    /// The gateway may send a pulse here at any moment, or could when it last ran.
    InUse,
    /// A pulse could not be taken back.
    Owed,
}

/// It is stored on disk, so every later version must read it: add fields with defaults, and rename none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PulseRecord {
    /// The key of its place in the machine.
    pub place: String,
    /// The value of each pulse there, and the value that ends it.
    pub pulses: Vec<(Number, Number)>,
    pub status: PulseStatus,
}

impl PulseRecord {
    fn of(tag: &PulsedTag, status: PulseStatus) -> Self {
        let numbers = |shape: &Shape| shape.value.number().zip(shape.rest.number());
        let mut pulses: Vec<_> = tag.shapes.iter().filter_map(numbers).collect();
        pulses.dedup();
        Self { place: tag.place.key(), pulses, status }
    }

    /// A record for each place that a machine's commands pulse, each with `status` and the target that lies there.
    pub fn all_of(spec: &Spec, status: PulseStatus, now: Instant) -> Vec<(Target, Self)> {
        let pulses = Pulses::new(spec, Duration::ZERO, now);
        pulses.tags.iter().map(|tag| (tag.target, Self::of(tag, status))).collect()
    }

    /// The target of a machine that lies at this place, whatever it is called now.
    pub fn target_in(&self, spec: &Spec) -> Option<(Target, Place)> {
        let points = (0..spec.description.points.len()).map(Target::Point);
        let targets = PackTag::ALL.into_iter().map(Target::Pack).chain(points);
        targets.filter_map(|target| Some((target, spec.place(target)?))).find(|(_, place)| place.key() == self.place)
    }

    fn shapes(&self, spec: &Spec, target: Target) -> Vec<Shape> {
        let typed = |number| Value::from_number(spec.type_of(target), number).ok();
        let shape = |&(value, rest)| Some(Shape { value: typed(value)?, rest: typed(rest)?, urgency: Urgency::Normal });
        self.pulses.iter().filter_map(shape).collect()
    }
}

/// What is done at a pulsed tag of which there is no record.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unrecorded {
    /// Nothing may be written.
    Leave,
    /// A pulse that the tag shows is taken back.
    TakeBackIfSeen,
}

impl Pulses {
    pub(super) fn inherit(&mut self, spec: &Spec, records: &[PulseRecord], unrecorded: Unrecorded, now: Instant) {
        // The last write of the earlier run has to show first.
        let due = now + self.scan;
        for tag in &mut self.tags {
            tag.changed = now;
            let record = records.iter().find(|record| record.place == tag.place.key());
            let status = record.map(|record| record.status);
            let doubt = match (status, unrecorded) {
                _ if !Safeguard::FindLeftovers.applies() => Doubt::None,
                (Some(PulseStatus::Owed), _) => {
                    tag.assume_standing(None, if tag.place.needs_word { due } else { now });
                    continue;
                }
                (Some(PulseStatus::InUse), _) => Doubt::Assumed,
                (Some(PulseStatus::AtRest), _) | (None, Unrecorded::Leave) => Doubt::None,
                (None, _) if rest_may_start(spec, tag) => Doubt::None,
                (None, Unrecorded::TakeBackIfSeen) => Doubt::IfSeen,
            };
            if let Some(record) = record.filter(|record| record.status == PulseStatus::InUse) {
                add_earlier_values(tag, record.shapes(spec, tag.target));
            }
            tag.doubt(doubt, status, due);
        }
        for record in records.iter().filter(|record| record.status != PulseStatus::AtRest) {
            self.add_unbound(spec, record, now);
        }
    }

    /// A pulse is also owed at a place that no command is bound to any more. The place may have a new use, so only a
    /// pulse that is certain is taken back unseen.
    fn add_unbound(&mut self, spec: &Spec, record: &PulseRecord, now: Instant) {
        if self.tags.iter().any(|tag| tag.place.key() == record.place) {
            return;
        }
        let Some((target, place)) = record.target_in(spec) else { return };
        let shapes = record.shapes(spec, target);
        if !shapes.is_empty() {
            let doubt = if record.status == PulseStatus::Owed { Doubt::Assumed } else { Doubt::IfSeen };
            let mut tag = PulsedTag::new(spec, target, place, shapes, now);
            tag.doubt(doubt, Some(record.status), now + self.scan);
            self.tags.push(tag);
        }
    }

    pub(super) fn records(&self) -> Vec<PulseRecord> {
        let record = |tag: &PulsedTag| {
            let status = match tag.state {
                TagState::AtRest => PulseStatus::AtRest,
                TagState::Unchecked { status, .. } => status?,
                TagState::Standing(_) => PulseStatus::Owed,
            };
            Some(PulseRecord::of(tag, status))
        };
        self.tags.iter().filter_map(record).collect()
    }
}

/// Lets a tag know the values that an earlier configuration pulsed on it.
fn add_earlier_values(tag: &mut PulsedTag, earlier: Vec<Shape>) {
    for shape in earlier {
        if tag.shapes.iter().all(|known| known.value != shape.value) {
            tag.shapes.push(Shape { rest: tag.shapes[0].rest.clone(), ..shape });
        }
    }
}

/// Whether putting a tag to rest on mere suspicion could set the machine going: its pulse is the 0 that any PLC starts
/// with, or its rest is the value of a command such as Start.
fn rest_may_start(spec: &Spec, tag: &PulsedTag) -> bool {
    let is_command = |rest: &Value| {
        let mut commands = spec.control.command_writes();
        commands.any(|(urgency, write)| !urgency.is_urgent() && write.target == tag.target && write.value == *rest)
    };
    tag.shapes.iter().any(|shape| shape.value.number() == Some(0.into()) || is_command(&shape.rest))
}
