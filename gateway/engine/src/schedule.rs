//! When a polling source reads what: the state often, and everything else in between.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::{Readings, Timing};

/// A new link's first snapshot waits this long for all tags, so that a quick machine comes up whole.
const FIRST_SNAPSHOT: Duration = Duration::from_millis(250);
/// Values of a slow cycle are published at least this often.
const PUBLISH: Duration = Duration::from_millis(100);

/// The source splits its reading into blocks of one request each: some for the state, and the others.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ReadTurn {
    /// Read these of the state's blocks.
    State(Range<usize>),
    /// Read these of the other blocks.
    Tags(Range<usize>),
    /// The link has been quiet: ask for a sign of life.
    Heartbeat,
}

/// One pass through a list of blocks, repeated at a period.
struct Round {
    blocks: usize,
    due: Instant,
    /// When the present pass began, and its next block.
    running: Option<(Instant, usize)>,
}

impl Round {
    fn take(&mut self, now: Instant, window: usize) -> Range<usize> {
        let (_, next) = *self.running.get_or_insert((now, 0));
        next.min(self.blocks)..(next + window).min(self.blocks)
    }

    /// Returns how long the pass has taken so far, and whether it is over.
    fn advance(&mut self, to: usize, now: Instant, period: Duration) -> (Duration, bool) {
        let began = self.running.map_or(now, |(began, _)| began);
        self.running = (to < self.blocks).then_some((began, to));
        if self.running.is_none() {
            // Keeps the beat, but never makes up for passes that were missed.
            self.due = if self.due + period > now { self.due + period } else { (began + period).max(now) };
        }
        (now - began, self.running.is_none())
    }
}

pub struct Schedule {
    timing: Timing,
    state: Round,
    tags: Round,
    last_request: Instant,
    publish_by: Instant,
    published: bool,
}

impl Schedule {
    pub fn new(timing: Timing, state_blocks: usize, tag_blocks: usize, now: Instant) -> Self {
        let round = |blocks| Round { blocks, due: now, running: None };
        let state = round(state_blocks);
        let tags = round(tag_blocks);
        Self { timing, state, tags, last_request: now, publish_by: now + FIRST_SNAPSHOT, published: false }
    }

    /// Changes the numbers of blocks. Passes that are under way begin again.
    pub fn resize(&mut self, state_blocks: usize, tag_blocks: usize) {
        self.state.blocks = state_blocks;
        self.state.running = None;
        self.tags.blocks = tag_blocks;
        self.tags.running = None;
    }

    /// When there is next something to do.
    pub fn due(&self) -> Instant {
        let state = if self.state.blocks > 0 { self.state.due } else { self.tags.due };
        state.min(self.tags.due).min(self.last_request + self.timing.heartbeat)
    }

    /// What to do now, in at most `window` requests. Report it with [`Self::done`].
    pub fn next(&mut self, now: Instant, window: usize) -> Option<ReadTurn> {
        if self.state.blocks > 0 && self.state.due <= now {
            Some(ReadTurn::State(self.state.take(now, window)))
        } else if self.tags.due <= now {
            Some(ReadTurn::Tags(self.tags.take(now, window)))
        } else {
            (self.last_request + self.timing.heartbeat <= now).then_some(ReadTurn::Heartbeat)
        }
    }

    /// Moves on, and notes in `readings` how long the passes take.
    pub fn done(&mut self, turn: &ReadTurn, now: Instant, readings: &mut Readings) -> TurnEnd {
        if !matches!(turn, ReadTurn::Tags(blocks) if blocks.is_empty()) {
            self.last_request = now;
        }
        let mut end = TurnEnd::default();
        match turn {
            ReadTurn::Heartbeat => {}
            ReadTurn::State(blocks) => {
                let (took, over) = self.state.advance(blocks.end, now, self.timing.state_poll);
                if !over {
                    readings.pace.state = readings.pace.state.max(took);
                    // Half of a state would be published with the other half still old.
                    return end;
                }
                if self.tags.due <= now {
                    // On a slow machine the state gets half of the time at most, or the rest would starve.
                    self.state.due = self.state.due.max(now + took);
                }
                readings.pace.state = self.timing.state_poll.max(2 * took);
                end.publish = self.published;
            }
            ReadTurn::Tags(blocks) => {
                let (took, over) = self.tags.advance(blocks.end, now, self.timing.poll);
                readings.pace.tags = if over { self.timing.poll } else { readings.pace.tags }.max(took);
                if over {
                    readings.cycle_done(took, self.timing.poll);
                }
                end = TurnEnd { publish: over, cycle_ended: over };
            }
        }
        end.publish |= self.publish_by <= now;
        if end.publish {
            self.publish_by = now + PUBLISH;
            self.published = true;
        }
        end
    }
}

/// What follows from a finished turn.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct TurnEnd {
    /// The readings so far are to be published now.
    pub publish: bool,
    /// All tags have been read once more.
    pub cycle_ended: bool,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{Clock, TIMING};

    /// The turns of five seconds, each with its start, on a machine whose replies take `reply` milliseconds.
    fn turns(
        state_blocks: usize,
        tag_blocks: usize,
        reply: u64,
        timing: Timing,
    ) -> (Vec<(u64, ReadTurn, TurnEnd)>, Readings) {
        let clock = Clock::new();
        let mut schedule = Schedule::new(timing, state_blocks, tag_blocks, clock.at(0).instant);
        let mut readings = Readings::new(&timing, Default::default(), clock.at(0).instant);
        let mut turns = Vec::new();
        let mut now = 0;
        while now < 5000 {
            let turn = schedule.next(clock.at(now).instant, 1).expect("something is due when `due` says so");
            let end = schedule.done(&turn, clock.at(now + reply).instant, &mut readings);
            turns.push((now, turn, end));
            now = clock.millis(schedule.due()).max(now + reply);
        }
        (turns, readings)
    }

    fn is_state(turn: &&(u64, ReadTurn, TurnEnd)) -> bool {
        matches!(turn.1, ReadTurn::State(_))
    }

    #[test]
    fn the_state_keeps_its_beat_between_the_other_tags() {
        let (turns, readings) = turns(1, 50, 10, TIMING);
        let starts: Vec<_> = turns.iter().filter(is_state).map(|turn| turn.0).collect();
        assert_eq!(starts, (0..5000).step_by(100).collect::<Vec<_>>());
        assert_eq!((readings.stats.cycles, readings.stats.overruns), (5, 0));
    }

    #[test]
    fn on_a_slow_machine_the_state_gets_half_of_the_time_and_overruns_are_counted() {
        let (turns, readings) = turns(2, 10, 100, TIMING);
        assert_eq!((turns.iter().filter(is_state).count(), turns.len()), (26, 50));
        assert_eq!((readings.stats.cycles, readings.stats.overruns), (2, 2));
    }

    #[test]
    fn half_of_a_state_is_never_published() {
        let (turns, _) = turns(2, 1, 200, TIMING);
        let halves = turns.iter().filter(|turn| turn.1 == ReadTurn::State(0..1));
        assert_eq!(halves.map(|turn| turn.2.publish).collect::<Vec<_>>()[..3], [false; 3]);
    }

    #[test]
    fn a_quiet_link_is_asked_for_a_sign_of_life() {
        let (turns, _) = turns(0, 1, 0, Timing { poll: Duration::from_mins(1), ..TIMING });
        let turns: Vec<_> = turns.into_iter().map(|(start, turn, _)| (start, turn)).collect();
        assert_eq!(turns, [(0, ReadTurn::Tags(0..1)), (2000, ReadTurn::Heartbeat), (4000, ReadTurn::Heartbeat)]);
    }
}
