//! What is remembered from one link to the next: requests that break a link instead of being refused, and
//! which tags the machine is known to have.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

/// One broken link is chance; this many in a row at the same request are not.
const STRIKES: u8 = 3;
/// A request that was given up is tried again after this long.
const PAUSE: Duration = Duration::from_mins(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Suspect {
    Tag(usize),
    Lists,
}

#[derive(Default)]
pub(super) struct Quirks {
    suspects: HashMap<Suspect, (u8, Instant)>,
    /// One of these that is refused later is not absent: another counter must not take its place.
    pub answered: HashSet<usize>,
}

impl Quirks {
    /// Notes that the link broke at this request. Returns whether it is now given up.
    pub(super) fn blame(&mut self, suspect: Suspect) -> bool {
        let (strikes, last) = self.suspects.entry(suspect).or_insert((0, Instant::now()));
        *strikes = strikes.saturating_add(1);
        *last = Instant::now();
        self.is_given_up(suspect)
    }

    /// Forgets the tags that have been answered since.
    pub(super) fn clear(&mut self, answered: impl Fn(usize) -> bool) {
        self.suspects.retain(|suspect, _| !matches!(suspect, Suspect::Tag(tag) if answered(*tag)));
    }

    pub(super) fn is_given_up(&self, suspect: Suspect) -> bool {
        // Single reads can stand in for lists, so one failure is enough there.
        let needed = if suspect == Suspect::Lists { 1 } else { STRIKES };
        self.suspects.get(&suspect).is_some_and(|(strikes, last)| *strikes >= needed && last.elapsed() < PAUSE)
    }
}
