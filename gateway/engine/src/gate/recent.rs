//! The last moments' writes, which the machine may not have seen yet, and may not show yet when it is read.

use std::time::{Duration, Instant};

use crate::safeguard::Safeguard;
use crate::{Place, Urgency, Value};

/// Longer than any machine takes to show a write.
const MEMORY: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// A value that is meant to stay, and is read back.
    Setting,
    /// A command that is left standing, or the value of a handshake.
    Latch(Urgency),
    Pulse,
    /// The end of a pulse.
    Rest,
}

struct Written {
    place: Place,
    /// `None` if the reply was lost.
    value: Option<Value>,
    purpose: Purpose,
    at: Instant,
}

impl Written {
    /// Whether its register can be written back at once. Otherwise only a read after the next scan tells what is there.
    fn is_known_bit(&self) -> bool {
        self.value.is_some() && self.place.mask().is_some()
    }
}

pub(super) struct Recent {
    scan: Duration,
    /// The oldest first, and one for each place.
    writes: Vec<Written>,
}

impl Recent {
    pub(super) fn new(scan: Duration) -> Self {
        Self { scan, writes: Vec::new() }
    }

    pub(super) fn note(&mut self, place: &Place, value: Option<&Value>, purpose: Purpose, now: Instant) {
        self.writes.retain(|earlier| now < earlier.at + MEMORY && !place.covers(&earlier.place));
        self.writes.push(Written { place: place.clone(), value: value.cloned(), purpose, at: now });
    }

    /// The machine shows a setting, so reads can be trusted again.
    pub(super) fn shown(&mut self, place: &Place) {
        self.writes.retain(|earlier| earlier.purpose != Purpose::Setting || earlier.place != *place);
    }

    /// The earliest time for a job's write to `place`, if it has to wait.
    pub(super) fn write_at(&self, place: &Place, urgency: Urgency) -> Option<Instant> {
        self.after(|earlier| {
            let is_unseen = matches!(earlier.purpose, Purpose::Latch(rank) if rank >= urgency)
                && place.overlaps(&earlier.place)
                && Safeguard::LetCommandsStand.applies();
            // A Stop does not wait for single bits: it takes them from `known_bits`.
            let may_wait = urgency == Urgency::Normal || !earlier.is_known_bit();
            is_unseen || may_wait && place.needs_word && place.rewrites(&earlier.place)
        })
    }

    /// The earliest time for taking back a pulse at `place`, if it has to wait.
    pub(super) fn take_back_at(&self, place: &Place) -> Option<Instant> {
        let others = |earlier: &Written| earlier.place != *place || earlier.purpose != Purpose::Pulse;
        let is_hit = |earlier: &Written| match earlier.is_known_bit() {
            true => place.overlaps(&earlier.place),
            false => place.rewrites(&earlier.place),
        };
        self.after(|earlier| others(earlier) && is_hit(earlier) && Safeguard::LetCommandsStand.applies())
    }

    fn after(&self, matters: impl Fn(&Written) -> bool) -> Option<Instant> {
        self.writes.iter().filter(|earlier| matters(earlier)).map(|earlier| earlier.at + self.scan).max()
    }

    /// What a register must be written back with, whatever it reads. A command that the PLC may have cleared is not
    /// among it, since writing it again would give it again; but a Stop or Abort is, until it has ended.
    pub(super) fn known_bits(&self, under_way: Urgency, now: Instant) -> impl Iterator<Item = (&Place, &Value)> {
        let holds = move |earlier: &&Written| match earlier.purpose {
            _ if now >= earlier.at + MEMORY => false,
            Purpose::Setting | Purpose::Rest => true,
            Purpose::Latch(rank) => rank.is_urgent() && (under_way.is_urgent() || now < earlier.at + self.scan),
            Purpose::Pulse => false,
        };
        self.writes.iter().filter(holds).filter_map(|earlier| Some((&earlier.place, earlier.value.as_ref()?)))
    }
}
