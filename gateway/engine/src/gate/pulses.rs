//! The tags that commands pulse, and what is known to stand on each.

use std::time::{Duration, Instant};

use packgate_mappings::Bad;

use super::record::PulseStatus;
use crate::safeguard::Safeguard;
use crate::{Place, Spec, Target, Urgency, Value, Write};

/// How soon a refused take-back is tried again.
const TAKE_BACK_RETRY: Duration = Duration::from_secs(2);
/// How long a shutdown or a reload lets the pulse of a Stop or Abort run.
const SHUTDOWN_PULSE: Duration = Duration::from_secs(1);
/// After this many failed reads in a row, a tag counts as one that cannot be read.
const LOOK_TRIES: u8 = 3;

/// One of the pulses that a tag can get.
#[derive(Debug, Clone)]
pub(super) struct Shape {
    pub value: Value,
    pub rest: Value,
    pub urgency: Urgency,
}

/// What is done about a pulse that may be standing.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Doubt {
    /// Nothing: it would not be the gateway's. The tag is read only to learn whether it can be.
    None,
    /// It is taken back if the tag shows it.
    IfSeen,
    /// It is also taken back if the tag cannot be read.
    Assumed,
}

#[derive(Debug, Clone)]
pub(super) struct Standing {
    /// When it is to end.
    pub due: Instant,
    pub urgency: Urgency,
    pub rest: Value,
    /// Its value, for as long as it is certain that the gateway has set it.
    pub confirmed: Option<Value>,
    /// Its value, if the tag has shown that.
    pub shown: Option<Value>,
}

#[derive(Debug, Clone)]
pub(super) enum TagState {
    AtRest,
    Unchecked {
        doubt: Doubt,
        /// When it can be read.
        due: Instant,
        /// What the record of pulses says of it until then.
        status: Option<PulseStatus>,
    },
    Standing(Standing),
}

pub(super) struct PulsedTag {
    pub target: Target,
    pub place: Place,
    /// The least urgent first; never empty.
    pub shapes: Vec<Shape>,
    pub state: TagState,
    /// When the gateway last wrote to it, or an earlier run may have.
    pub changed: Instant,
    /// It has been read or put to rest since the job with this number was accepted.
    pub known_for: u64,
    /// Likewise, if the machine has refused the last attempt to put it to rest.
    pub refused_for: Option<u64>,
    /// When the machine last refused to let it be read or put to rest.
    pub failed_at: Instant,
    pub read_breaks_link: bool,
    /// Whether putting it to rest writes to a place where a Stop or Abort is given.
    pub may_hold_stop: bool,
    failed_looks: u8,
    write_only: bool,
}

impl PulsedTag {
    pub(super) fn new(spec: &Spec, target: Target, place: Place, shapes: Vec<Shape>, now: Instant) -> Self {
        let stops = spec.control.command_writes().filter(|(urgency, _)| urgency.is_urgent());
        Self {
            may_hold_stop: stops.filter_map(|(_, write)| spec.place(write.target)).any(|stop| place.rewrites(&stop)),
            target,
            place,
            shapes,
            state: TagState::AtRest,
            changed: now,
            known_for: 0,
            refused_for: None,
            failed_at: now,
            read_breaks_link: false,
            failed_looks: 0,
            write_only: !spec.can_read_back(target),
        }
    }

    /// What puts it to rest now.
    pub(super) fn rest(&self) -> &Value {
        match &self.state {
            TagState::Standing(pulse) => &pulse.rest,
            TagState::AtRest | TagState::Unchecked { .. } => &self.shapes[0].rest,
        }
    }

    /// Whether this value is known to stand on it.
    pub(super) fn holds(&self, value: &Value) -> bool {
        matches!(&self.state, TagState::Standing(pulse) if pulse.confirmed.as_ref().or(pulse.shown.as_ref()) == Some(value))
    }

    /// Whether the pulse of a Stop or Abort stands on it, or may.
    pub(super) fn is_stopping(&self) -> bool {
        match &self.state {
            TagState::AtRest => false,
            TagState::Unchecked { .. } => self.shapes[0].urgency.is_urgent(),
            TagState::Standing(pulse) => pulse.urgency.is_urgent(),
        }
    }

    pub(super) fn can_be_read(&self) -> bool {
        !self.write_only && !self.read_breaks_link
    }

    /// The pulse that a value of the tag belongs to.
    fn shape_of(&self, value: &Value) -> Option<&Shape> {
        let is_rest = self.shapes.iter().any(|shape| shape.rest.number() == value.number());
        self.shapes.iter().find(|shape| !is_rest && shape.value.number() == value.number())
    }

    /// Notes a pulse that the gateway is not sure of having set.
    pub(super) fn assume_standing(&mut self, shape: Option<Shape>, due: Instant) {
        let shown = shape.as_ref().map(|shape| shape.value.clone());
        let Shape { rest, urgency, .. } = shape.unwrap_or_else(|| self.shapes[0].clone());
        self.state = TagState::Standing(Standing { due, urgency, rest, confirmed: None, shown });
    }

    /// Has the tag read at `due`, or decides without that if it cannot be read.
    pub(super) fn doubt(&mut self, doubt: Doubt, status: Option<PulseStatus>, due: Instant) {
        self.state = TagState::Unchecked { doubt, due, status };
        if self.write_only || self.failed_looks >= LOOK_TRIES {
            self.decide_unread(due);
        }
    }

    fn decide_unread(&mut self, due: Instant) {
        match self.state {
            TagState::Unchecked { doubt: Doubt::Assumed, .. } => self.assume_standing(None, due),
            TagState::Unchecked { .. } => self.state = TagState::AtRest,
            TagState::AtRest | TagState::Standing(_) => {}
        }
    }

    fn look_failed(&mut self, retry: Instant) {
        self.failed_looks = self.failed_looks.saturating_add(1);
        if let TagState::Unchecked { doubt, status, .. } = self.state {
            self.doubt(doubt, status, retry);
        }
    }
}

pub(super) struct Pulses {
    pub tags: Vec<PulsedTag>,
    pub scan: Duration,
}

impl Pulses {
    pub(super) fn new(spec: &Spec, scan: Duration, now: Instant) -> Self {
        let mut tags: Vec<PulsedTag> = Vec::new();
        let mut writes = spec.control.pulses();
        writes.sort_by_key(|(urgency, _)| *urgency);
        for (urgency, write) in writes {
            let (Some(place), Some(pulse)) = (spec.place(write.target), write.pulse) else { continue };
            let shape = Shape { value: write.value, rest: pulse.rest, urgency };
            match tags.iter_mut().find(|tag| tag.place == place) {
                Some(tag) => tag.shapes.push(shape),
                None => tags.push(PulsedTag::new(spec, write.target, place, vec![shape], now)),
            }
        }
        Self { tags, scan }
    }

    pub(super) fn standing(&self) -> impl Iterator<Item = (&PulsedTag, &Standing)> {
        self.tags.iter().filter_map(|tag| match &tag.state {
            TagState::Standing(pulse) => Some((tag, pulse)),
            TagState::AtRest | TagState::Unchecked { .. } => None,
        })
    }

    fn standing_mut(&mut self) -> impl Iterator<Item = &mut Standing> {
        self.tags.iter_mut().filter_map(|tag| match &mut tag.state {
            TagState::Standing(pulse) => Some(pulse),
            TagState::AtRest | TagState::Unchecked { .. } => None,
        })
    }

    /// The other tags on which a Start or the like may stand. It would take effect again when the Stop on `tag` ends.
    pub(super) fn lesser<'a>(&'a self, tag: &'a PulsedTag) -> impl Iterator<Item = &'a PulsedTag> {
        let is_lesser = |other: &&PulsedTag| match &other.state {
            TagState::AtRest => false,
            TagState::Unchecked { doubt, .. } => *doubt != Doubt::None && other.shapes[0].urgency == Urgency::Normal,
            TagState::Standing(pulse) => pulse.urgency == Urgency::Normal,
        };
        let others = self.tags.iter().filter(|other| !other.place.overlaps(&tag.place));
        others.filter(is_lesser).filter(|_| Safeguard::EndStopLast.applies())
    }

    /// What a register must be written back with. Only a Stop or the end of a pulse is written while another pulse
    /// stands in it, and both want any lesser pulse gone.
    pub(super) fn known_bits(&self) -> impl Iterator<Item = (&Place, &Value)> {
        self.standing().filter_map(|(tag, pulse)| {
            let value = if pulse.urgency.is_urgent() { pulse.confirmed.as_ref()? } else { &pulse.rest };
            Some((&tag.place, value))
        })
    }

    /// Makes every pulse but a Stop or Abort due now.
    pub(super) fn end_lesser(&mut self, now: Instant) {
        for pulse in self.standing_mut().filter(|pulse| pulse.urgency == Urgency::Normal) {
            pulse.due = pulse.due.min(now);
        }
    }

    /// Shortens all pulses, and gives those that the machine has refused to end one more try.
    pub(super) fn end_soon(&mut self, now: Instant) {
        self.end_lesser(now);
        for tag in &mut self.tags {
            if let TagState::Standing(pulse) = &mut tag.state {
                let latest = if tag.refused_for.take().is_some() { now } else { now + SHUTDOWN_PULSE };
                pulse.due = pulse.due.min(latest);
            }
        }
    }

    /// A job's write has reached the machine, or may have unless it is `confirmed`.
    pub(super) fn written(&mut self, place: &Place, write: &Write, urgency: Urgency, confirmed: bool, now: Instant) {
        for tag in self.tags.iter_mut().filter(|tag| tag.place.overlaps(place)) {
            tag.changed = now;
            if let Some(pulse) = write.pulse.as_ref().filter(|_| tag.place == *place) {
                let value = confirmed.then(|| write.value.clone());
                // An attempt whose reply is lost has ended. Only the pulse of a Stop or Abort outlasts that.
                let due = if confirmed || urgency.is_urgent() { now + pulse.length } else { now };
                let rest = pulse.rest.clone();
                tag.state = TagState::Standing(Standing { due, urgency, rest, confirmed: value, shown: None });
                tag.refused_for = None;
            } else if matches!(tag.state, TagState::AtRest) || !Safeguard::ForgetReplacedPulses.applies() {
                continue;
            } else if confirmed && place.covers(&tag.place) {
                // Taking the old pulse back now would wipe out what has replaced it.
                tag.state = TagState::AtRest;
                tag.refused_for = None;
            } else if place.covers(&tag.place) {
                tag.doubt(Doubt::Assumed, Some(PulseStatus::InUse), now + self.scan);
            }
        }
    }

    /// Some machines report an error for a write that they have carried out.
    pub(super) fn write_refused(&mut self, place: &Place, now: Instant) {
        let is_hit = |tag: &&mut PulsedTag| tag.place == *place && matches!(tag.state, TagState::AtRest);
        for tag in self.tags.iter_mut().filter(is_hit) {
            tag.doubt(Doubt::IfSeen, Some(PulseStatus::InUse), now + self.scan);
        }
    }

    /// `last_job` is the number of the newest job, here and below.
    pub(super) fn looked(&mut self, position: usize, read: &Result<Value, Bad>, last_job: u64, now: Instant) {
        let tag = &mut self.tags[position];
        let known_for = std::mem::replace(&mut tag.known_for, last_job);
        tag.read_breaks_link = false;
        match read {
            Ok(value) => {
                tag.failed_looks = 0;
                let shape = tag.shape_of(value).cloned();
                match (&tag.state, shape) {
                    (TagState::Unchecked { doubt: Doubt::None, .. }, Some(_)) => {
                        // It is somebody else's, until a job needs the tag for an edge and has it read again.
                        tag.state = TagState::AtRest;
                        tag.known_for = 0;
                    }
                    (_, Some(shape)) => tag.assume_standing(Some(shape), now),
                    (_, None) => tag.state = TagState::AtRest,
                }
            }
            Err(Bad::Absent) => {
                tag.write_only = true;
                tag.decide_unread(now);
            }
            Err(_) => {
                tag.look_failed(now + self.scan);
                tag.failed_at = now;
                if tag.failed_looks < LOOK_TRIES && Safeguard::TryAgainForEdge.applies() {
                    tag.known_for = known_for;
                }
            }
        }
    }

    /// Each miss may cost a Stop a whole timeout, so it waits for no third look.
    pub(super) fn look_missed(&mut self, position: usize, last_job: u64, now: Instant) {
        let tag = &self.tags[position];
        if tag.failed_looks > 0 {
            self.look_broke_link(position, now);
        } else {
            self.looked(position, &Err(Bad::Stale), last_job, now);
        }
    }

    pub(super) fn look_broke_link(&mut self, position: usize, now: Instant) {
        let tag = &mut self.tags[position];
        tag.read_breaks_link = true;
        if let TagState::AtRest = tag.state {
            // Reading it once more shows whether that was chance.
            tag.doubt(Doubt::None, Some(PulseStatus::AtRest), now);
        }
        tag.look_failed(now);
    }

    pub(super) fn rested(&mut self, position: usize, last_job: u64, now: Instant) {
        let tag = &mut self.tags[position];
        tag.state = TagState::AtRest;
        tag.changed = now;
        tag.known_for = last_job;
        tag.refused_for = None;
        if tag.read_breaks_link {
            // The pulse has come before the read that was to show whether that was chance.
            tag.doubt(Doubt::None, Some(PulseStatus::AtRest), now + self.scan);
        }
    }

    pub(super) fn may_have_rested(&mut self, position: usize, now: Instant) {
        let tag = &mut self.tags[position];
        tag.changed = now;
        if let TagState::Standing(pulse) = &mut tag.state {
            pulse.confirmed = None;
            pulse.shown = None;
        }
    }

    pub(super) fn rest_refused(&mut self, position: usize, last_job: u64, now: Instant) {
        let tag = &mut self.tags[position];
        tag.refused_for = Some(last_job);
        tag.failed_at = now;
        match &mut tag.state {
            TagState::Standing(pulse) => pulse.due = now + TAKE_BACK_RETRY,
            TagState::AtRest | TagState::Unchecked { .. } => tag.assume_standing(None, now + TAKE_BACK_RETRY),
        }
    }
}
