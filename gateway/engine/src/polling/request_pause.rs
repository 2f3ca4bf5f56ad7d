//! Finds the pause that a device needs between its reply and the next request.
//!
//! Such a device misses each request that comes too soon, and answers the further try. The pause is then doubled until
//! nothing is missed any more.

use std::time::Duration;

use crate::Finding;

/// So many misses begin the search, and so many answers end it.
const TIMES_TO_BE_SURE: u8 = 3;
/// So many misses in a row begin it also on a device that has answered after such a pause before.
const TIMES_TO_THINK_AGAIN: u8 = 6;
/// Pauses that differ by less count as equal.
const TOLERANCE: Duration = Duration::from_millis(10);
const SHORTEST: Duration = Duration::from_millis(20);
/// A device that misses requests after this long has another fault.
const LONGEST: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct RequestPause {
    /// What the gateway keeps by itself.
    pub learnt: Duration,
    /// The shortest pauses after which requests were answered. One or two may be luck.
    shortest_answered: Vec<Duration>,
    /// Requests missed in a row, and the pause before the first if that may have been too short.
    misses: u8,
    suspect: Option<Duration>,
    /// The requests that came too soon, and whose further try was answered: how many, and their longest pause.
    too_soon: (u8, Duration),
    /// While `learnt` is on trial: how often it has been enough.
    trial: Option<u8>,
    /// No pause has helped.
    has_given_up: bool,
}

impl RequestPause {
    /// Whether the last miss may be for want of a pause.
    pub(super) fn explains_miss(&self) -> bool {
        self.suspect.is_some_and(|pause| self.trial.is_some() || self.is_too_soon(pause))
    }

    fn is_too_soon(&self, pause: Duration) -> bool {
        let enough = self.shortest_answered.get(usize::from(TIMES_TO_BE_SURE) - 1);
        enough.is_none_or(|enough| pause + TOLERANCE < *enough)
    }

    fn is_learnt(&self, pause: Duration) -> bool {
        pause <= self.learnt * 3 / 2 + TOLERANCE
    }

    /// The last miss was a late reply, which no pause mends.
    pub(super) fn came_late(&mut self) {
        self.suspect = None;
        self.too_soon = Default::default();
        if self.trial.take().is_some() {
            self.learnt = Duration::ZERO;
        }
    }

    /// `pause` is `None` if it is not of the kind that is learnt here.
    pub(super) fn missed(&mut self, pause: Option<Duration>) {
        self.misses = self.misses.saturating_add(1);
        if self.trial.is_some() && self.learnt >= LONGEST {
            *self = Self { has_given_up: true, ..Self::default() };
        }
        let is_telling = |pause: &Duration| *pause < LONGEST && (self.trial.is_none() || self.is_learnt(*pause));
        self.suspect = pause.filter(|pause| self.misses == 1 && !self.has_given_up && is_telling(pause));
    }

    pub(super) fn answered(&mut self, pause: Option<Duration>) -> Option<Finding> {
        self.misses = 0;
        if let Some(missed) = self.suspect.take() {
            self.too_soon = (self.too_soon.0.saturating_add(1), self.too_soon.1.max(missed));
            let needed = if self.is_too_soon(self.too_soon.1) { TIMES_TO_BE_SURE } else { TIMES_TO_THINK_AGAIN };
            if self.trial.is_some() || self.too_soon.0 >= needed {
                let millis = (2 * self.too_soon.1).clamp(SHORTEST, LONGEST).as_millis() as u64;
                self.learnt = Duration::from_millis(millis / 10 * 10);
                self.trial = Some(0);
            }
        }
        let pause = pause?;
        self.shortest_answered.insert(self.shortest_answered.partition_point(|shorter| *shorter < pause), pause);
        self.shortest_answered.truncate(TIMES_TO_BE_SURE.into());
        let Some(answers) = self.trial else {
            if pause <= self.too_soon.1 + TOLERANCE {
                self.too_soon = Default::default();
            }
            return None;
        };
        // The further try comes a whole timeout later, and proves nothing.
        let answers = answers + u8::from(self.is_learnt(pause) && pause < self.learnt + LONGEST / 4);
        self.trial = Some(answers).filter(|answers| *answers < TIMES_TO_BE_SURE);
        self.trial.is_none().then(|| {
            self.too_soon = Default::default();
            let evidence =
                "the machine misses a request that comes too soon after its last reply, and answers it later";
            Finding::new("needs_pause", None, evidence, format!("request_pause = \"{}ms\"", self.learnt.as_millis()))
        })
    }
}
