//! What goes on the wire next, and when.

use std::time::{Duration, Instant};

use super::pulses::{Doubt, PulsedTag, TagState};
use super::queue::Entry;
use super::{Demand, Gate, InFlight, Permission, Priority, Step};
use crate::safeguard::Safeguard;
use crate::tracker::Tracker;
use crate::{Now, Place, Route, Target, Urgency, Value};

/// How often a Stop or Abort asks a machine that refuses to put its tag to rest, before it goes without an edge.
const REST_TRIES: u8 = 3;
const REST_TRIES_IF_SAME: u8 = 40;
/// The pause after a refusal of that, or of the read before a pulse.
const RETRY_PAUSE: Duration = Duration::from_millis(40);

/// An entry is named by its number, and a pulsed tag by its position.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Task {
    /// The entry's next write, or its call.
    Send(u64),
    ReadBack(u64),
    /// Read a pulsed tag, to see whether a pulse stands.
    Look(usize),
    TakeBack(usize),
    Refresh(Target),
}

impl Task {
    pub(super) fn entry(self) -> Option<u64> {
        match self {
            Self::Send(number) | Self::ReadBack(number) => Some(number),
            Self::Look(_) | Self::TakeBack(_) | Self::Refresh(_) => None,
        }
    }
}

struct Choice {
    task: Task,
    at: Instant,
    priority: Priority,
}

impl Gate {
    pub(crate) fn demand(&self, now: Instant) -> Option<Demand> {
        let Choice { task, at, priority } = self.choose(now)?;
        let continues = self.queue.front().is_some_and(|entry| self.continuing == Some(entry.number));
        // In a pause between the steps of a Stop, a silent neighbour could take the wire for a whole timeout.
        let keeps_wire = at <= now && self.word.is_some() || priority == Priority::Stop && at <= now + self.scan;
        Some(Demand { at, priority, continues, keeps_wire, sends: matches!(task, Task::Send(_)) })
    }

    /// The most pressing task that is ready, or else the one that will be ready first.
    fn choose(&self, now: Instant) -> Option<Choice> {
        if !self.connected || self.in_flight.is_some() {
            return None;
        }
        let job = self.queue.front().and_then(|entry| {
            let (at, task) = self.next_of(entry, now)?;
            let priority = if entry.job.urgency.is_urgent() { Priority::Stop } else { Priority::Normal };
            Some(Choice { task, at, priority })
        });
        let pulses = (0..self.pulses.tags.len()).filter_map(|position| self.next_for_pulse(position));
        let refresh = |target: &Target| Choice { task: Task::Refresh(*target), at: now, priority: Priority::Normal };
        let choices = job.into_iter().chain(pulses).chain(self.refresh.front().map(refresh));
        choices.min_by_key(|choice| (choice.at.max(now), std::cmp::Reverse(choice.priority)))
    }

    fn next_for_pulse(&self, position: usize) -> Option<Choice> {
        let tag = &self.pulses.tags[position];
        let (task, at, priority) = match &tag.state {
            TagState::AtRest => return None,
            TagState::Unchecked { doubt: Doubt::None, .. } if self.retired => return None,
            TagState::Unchecked { doubt: Doubt::None, due, .. } => (Task::Look(position), *due, Priority::Normal),
            TagState::Unchecked { due, .. } => (Task::Look(position), *due, Priority::PulseEnd),
            // The machine is being let go, and has refused it once more.
            TagState::Standing(_) if self.retired && tag.refused_for.is_some() => return None,
            TagState::Standing(_) if tag.is_stopping() && self.pulses.lesser(tag).next().is_some() => return None,
            TagState::Standing(pulse) => {
                (Task::TakeBack(position), self.take_back_at(tag, pulse.due), Priority::PulseEnd)
            }
        };
        Some(Choice { task, at, priority })
    }

    /// What stands there may be a Stop that was written a moment ago, also by an earlier run.
    fn take_back_at(&self, tag: &PulsedTag, wanted: Instant) -> Instant {
        let earliest = if tag.may_hold_stop { wanted.max(self.started + self.scan) } else { wanted };
        self.recent.take_back_at(&tag.place).map_or(earliest, |at| at.max(earliest))
    }

    /// `None` while it has to wait for something other than time.
    fn next_of(&self, entry: &Entry, now: Instant) -> Option<(Instant, Task)> {
        if let Some(read_back) = entry.read_back {
            return Some((read_back.due, Task::ReadBack(entry.number)));
        }
        let urgency = entry.job.urgency;
        if urgency == Urgency::Normal
            && (self.held && Safeguard::HoldDuringReload.applies() || self.waits_for_pulses(entry))
        {
            return None;
        }
        let remaining = entry.places.get(entry.written..).unwrap_or_default();
        let mut ready = now;
        let mut look = None;
        for (position, tag) in self.pulses.tags.iter().enumerate() {
            if !remaining.iter().any(|place| place.overlaps(&tag.place)) {
                continue;
            }
            if let Some(at) = self.take_back_first(tag, entry, now) {
                // In the gap before its new edge, a Start that still stands would set the machine going. So that is
                // taken back first. If the machine refuses, only one that is not stopped yet is worth the risk.
                let mut lesser = self.pulses.lesser(tag).filter(|_| tag.is_stopping()).peekable();
                let is_risky = lesser.peek().is_some();
                if lesser.any(|other| other.refused_for < Some(entry.number)) {
                    return None;
                } else if !(is_risky && entry.finds_it_done) {
                    return Some((self.take_back_at(tag, at), Task::TakeBack(position)));
                }
            }
            if Safeguard::RestBetweenPulses.applies() {
                ready = ready.max(tag.changed + self.scan);
            }
            if needs_look(tag, entry) {
                look = Some(Task::Look(position));
                ready = ready.max(tag.failed_at + RETRY_PAUSE);
            }
        }
        if let Some(place) = remaining.first() {
            ready = ready.max(self.recent.write_at(place, urgency).unwrap_or(now));
            if entry.rank.is_some() || place.needs_word {
                ready = ready.max(self.started + self.scan);
            }
        }
        Some((ready, look.unwrap_or(Task::Send(entry.number))))
    }

    /// Commands and orders wait for all pulses to end, and other writes for those that they would disturb.
    fn waits_for_pulses(&self, entry: &Entry) -> bool {
        let waits_for_all = entry.job.goal.is_some() || entry.job.order.is_some() || entry.rank.is_some();
        let mut open = self.pulses.tags.iter().filter(|tag| !matches!(tag.state, TagState::AtRest));
        open.any(|tag| waits_for_all || entry.places.iter().any(|place| place.rewrites(&tag.place)))
    }

    /// When to take back what stands on a tag that a Stop or Abort is about to write, so that it gives an edge.
    fn take_back_first(&self, tag: &PulsedTag, entry: &Entry, now: Instant) -> Option<Instant> {
        if tag.refused_for >= Some(entry.number) {
            // A machine that keeps refusing gets the Stop anyway. But to write what stands there already is no hurry.
            let next = entry.job.route.writes().get(entry.written).zip(entry.places.get(entry.written));
            let changes_nothing = next.is_some_and(|(write, place)| *place == tag.place && tag.holds(&write.value));
            let tries = if changes_nothing { REST_TRIES_IF_SAME } else { REST_TRIES };
            let tries_again = entry.refused_rests < tries && Safeguard::TryAgainForEdge.applies();
            return tries_again.then_some(tag.failed_at + RETRY_PAUSE);
        }
        let seen = tag.changed + self.scan;
        match &tag.state {
            TagState::AtRest => None,
            TagState::Unchecked { doubt, .. } => {
                let cannot_be_seen = tag.read_breaks_link || tag.known_for >= entry.number;
                (cannot_be_seen && *doubt == Doubt::Assumed).then_some(seen)
            }
            TagState::Standing(_) if tag.refused_for.is_some() => Some(now),
            TagState::Standing(pulse) if pulse.urgency >= entry.job.urgency => Some(pulse.due),
            TagState::Standing(pulse) if pulse.urgency.is_urgent() && Safeguard::LetCommandsStand.applies() => {
                Some(pulse.due.min(seen))
            }
            TagState::Standing(_) => Some(now),
        }
    }

    /// The step to carry out at once. The wire must be free, since this is the last check of what is sent.
    pub(crate) fn next_step(&mut self, permission: Permission, tracker: &mut Tracker, now: Now) -> Option<Step> {
        self.check_again(permission, tracker, now);
        let word = self.word.take();
        let task = self.choose(now.instant).filter(|choice| choice.at <= now.instant)?.task;
        let step = match task {
            Task::Send(_) => self.send_step(word, tracker, now.instant),
            Task::ReadBack(_) => {
                let entry = &self.queue[0];
                Step::Read(entry.job.route.writes()[entry.written - 1].target)
            }
            Task::Look(position) => Step::Read(self.pulses.tags[position].target),
            Task::TakeBack(position) => {
                let tag = &self.pulses.tags[position];
                self.write_step(tag.target, &tag.place, tag.rest(), word, now.instant)
            }
            Task::Refresh(target) => {
                self.refresh.pop_front();
                Step::Read(target)
            }
        };
        self.continuing = None;
        self.in_flight = Some(InFlight { task, reads_word: matches!(step, Step::ReadWord(_)) });
        Some(step)
    }

    fn send_step(&mut self, word: Option<(Place, u16)>, tracker: &mut Tracker, now: Instant) -> Step {
        let entry = &self.queue[0];
        let step = match &entry.job.route {
            Route::Method(method) => Step::Call(*method),
            Route::Writes(writes) => {
                let write = &writes[entry.written];
                self.write_step(write.target, &entry.places[entry.written], &write.value, word, now)
            }
        };
        let entry = &mut self.queue[0];
        if !entry.begun && !matches!(step, Step::ReadWord(_)) {
            entry.begun = true;
            if let Some(order) = &entry.job.order {
                tracker.request_order(order.clone());
            }
        }
        step
    }

    fn write_step(
        &self,
        target: Target,
        place: &Place,
        value: &Value,
        word: Option<(Place, u16)>,
        now: Instant,
    ) -> Step {
        if !place.needs_word {
            return Step::Write(target, value.clone());
        }
        let Some((_, mut word)) = word.filter(|(read_for, _)| read_for == place) else { return Step::ReadWord(target) };
        // A machine shows a written bit only after its next scan, so the read may be older than the gateway's own writes.
        let own_bits = self.recent.known_bits(self.under_way(), now).chain(self.pulses.known_bits());
        let neighbours = own_bits.filter(|(other, _)| place.rewrites(other) && Safeguard::KeepOwnBits.applies());
        for (place, value) in neighbours.chain([(place, value)]) {
            let mask = place.mask().unwrap_or(0);
            word = if value.number() == Some(0.into()) { word & !mask } else { word | mask };
        }
        Step::WriteWord(target, word)
    }
}

/// Whether a tag that a job is about to write has to be read first. Somebody else may have left a pulse's value on it.
fn needs_look(tag: &PulsedTag, entry: &Entry) -> bool {
    let is_pulse = entry.job.route.writes().iter().any(|write| write.pulse.is_some());
    let wanted = match tag.state {
        TagState::AtRest => is_pulse,
        TagState::Unchecked { .. } => true,
        TagState::Standing(_) => false,
    };
    wanted && tag.can_be_read() && !entry.begun && tag.known_for < entry.number && Safeguard::LookBeforePulse.applies()
}
