//! Gives clock times to the gateway's steady time.
//!
//! Everything inside the gateway and its history is in *steady time*, which follows the monotonic clock and never steps.
//! So no duration depends on the computer's clock. That clock only says what to call a moment: its *label*. While the
//! clock has never been wrong, a moment and its label are the same number.
//!
//! Each start and each step of the clock begins a [`ClockSetting`]. `resolve` decides which of them to believe.

mod resolve;
#[cfg(test)]
mod tests;

use packgate_mappings::report::{HOUR, MINUTE, Micros, Period, SECOND};

const DAY: Micros = 24 * HOUR;
/// A clock that shows less than 2020-01-01 has not been set.
const EARLIEST: Micros = 1_577_836_800 * SECOND;
/// A smaller difference is left alone.
const SMALLEST_STEP: Micros = SECOND / 2;
/// A smaller step is followed without a word.
const NOTABLE_STEP: Micros = 2 * SECOND;
/// Steps that come faster than this count as one, which bounds the number of settings.
const SHORTEST_SETTING: Micros = 10 * SECOND;
/// A longer time between two runs is more likely a clock that is ahead.
const LONGEST_DOWNTIME: Micros = 31 * DAY;
/// How long the fault stands after a step that has left nothing in doubt, and after anything else.
const SHORT_FAULT: Micros = 45 * SECOND;
const LONG_FAULT: Micros = HOUR;

/// What the computer's clock showed, from a start or a step until the next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ClockSetting {
    pub start: Micros,
    /// The clock less the steady time.
    pub offset: Micros,
    /// If a run of the gateway began with it: the steady time since the last run ended.
    pub downtime: Option<Micros>,
}

impl ClockSetting {
    /// The time before it, if that is so long that it is worth skipping; or else no time.
    fn long_downtime(&self) -> Period {
        let length = self.downtime.filter(|length| *length > LONGEST_DOWNTIME).map_or(0, |length| length - 1);
        Period::new(self.start - length, self.start)
    }
}

/// Why the labels of a time may be wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClockDoubt {
    /// The clock was wrong and was not corrected in that run, so the time was put next to a run with a good clock.
    Estimated,
    /// The clock was set by this much at one end of it, and it is not known on which side it was wrong.
    Disputed(Micros),
}

/// What is believed of a setting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Labelling {
    /// The label less the steady time.
    pub shift: Micros,
    pub doubt: Option<ClockDoubt>,
}

/// Steady time whose labels lie in one row.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Piece {
    pub steady: Period,
    pub shift: Micros,
    pub doubt: Option<ClockDoubt>,
}

/// Why the clock needs a look.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClockFault {
    NotSet,
    /// At the start it was this far behind the end of the history.
    Behind(Micros),
    /// At the start it was this far beyond the end of the history.
    Ahead(Micros),
    /// It was set forward by this much, or back if that is negative.
    Stepped(Micros),
}

/// How a run begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RunStart {
    /// The steady time.
    pub now: Micros,
    /// How long the gateway was away; `None` if the clock cannot tell.
    pub downtime: Option<Micros>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct WallClock {
    /// The oldest first. The first also holds for all time before it.
    settings: Vec<ClockSetting>,
    /// One for each setting.
    labellings: Vec<Labelling>,
    /// When the clock was last set in this run, and by how much.
    last_step: Option<(Micros, Micros)>,
}

impl WallClock {
    pub fn new(settings: Vec<ClockSetting>) -> Self {
        Self { labellings: resolve::resolve(&settings), settings, last_step: None }
    }

    pub fn settings(&self) -> impl Iterator<Item = (ClockSetting, Labelling)> {
        self.settings.iter().copied().zip(self.labellings.iter().copied())
    }

    /// Begins a run while the computer's clock shows `clock`. The history ends at the steady time `recorded`.
    pub fn start_run(&mut self, recorded: Micros, clock: Micros) -> RunStart {
        let ended = self.label_end(recorded);
        let downtime = (ended >= EARLIEST && clock > ended - NOTABLE_STEP).then_some((clock - ended).max(0));
        // Steady time goes back to being the clock time where it can, so that the history is easy to read.
        let now = clock.max(recorded + 1);
        self.settings.retain(|setting| setting.start < now);
        let skipped = if recorded > 0 { now - recorded } else { 0 };
        self.settings.push(ClockSetting { start: now, offset: clock - now, downtime: Some(skipped) });
        *self = Self::new(std::mem::take(&mut self.settings));
        RunStart { now, downtime }
    }

    /// Whether the computer's clock, which shows `clock` at the steady time `now`, has been set.
    pub fn has_stepped(&self, now: Micros, clock: Micros) -> bool {
        self.settings.last().is_some_and(|live| (clock - now - live.offset).abs() >= SMALLEST_STEP)
    }

    /// Follows a step that [`Self::has_stepped`] has found.
    pub fn step(&mut self, now: Micros, clock: Micros) {
        let Some(live) = self.settings.last().copied() else { return };
        let offset = clock - now;
        let step = offset - live.offset;
        if step.abs() >= NOTABLE_STEP {
            self.last_step = Some((now, step));
        }
        // A step back to where the clock has stood for longer in this run shows that all in between was wrong.
        let is_restored = |pair: &[ClockSetting]| {
            let is_same = (offset - pair[0].offset).abs() < MINUTE.min(step.abs() / 10);
            is_same && pair[1].start - pair[0].start >= now - pair[1].start
        };
        let run = self.run_start();
        if let Some(position) = self.settings[run..].windows(2).rposition(is_restored) {
            self.settings.truncate(run + position + 1);
        } else if live.downtime.is_none() && now - live.start < SHORTEST_SETTING {
            self.settings.last_mut().into_iter().for_each(|live| live.offset = offset);
        }
        if self.has_stepped(now, clock) {
            self.settings.push(ClockSetting { start: now, offset, downtime: None });
        }
        self.labellings = resolve::resolve(&self.settings);
    }

    /// The position of the setting with which the last run began.
    fn run_start(&self) -> usize {
        self.settings.iter().rposition(|setting| setting.downtime.is_some()).unwrap_or(0)
    }

    /// Drops the settings that had ended by `time`.
    pub fn forget_before(&mut self, time: Micros) {
        let ended = self.settings.partition_point(|setting| setting.start <= time).saturating_sub(1);
        self.settings.drain(..ended);
        self.labellings.drain(..ended);
    }

    pub fn label(&self, time: Micros) -> Micros {
        let position = self.settings.partition_point(|setting| setting.start <= time).saturating_sub(1);
        time.saturating_add(self.labellings.get(position).map_or(0, |labelling| labelling.shift))
    }

    /// The label of the end of something, which belongs to the moment before it.
    pub fn label_end(&self, time: Micros) -> Micros {
        self.label(time - 1) + 1
    }

    /// The label of the present, for a program that does not follow the clock. The history ends at `recorded`.
    pub fn present(&self, recorded: Micros, clock: Micros) -> Micros {
        if clock < EARLIEST { self.label_end(recorded).max(clock) } else { clock }
    }

    /// The steady time that has labels in `period`, in the order in which it passed. After the clock has been set back,
    /// two pieces may have the same labels.
    pub fn pieces(&self, period: Period) -> Vec<Piece> {
        let mut pieces: Vec<Piece> = Vec::new();
        for (position, &Labelling { shift, doubt }) in self.labellings.iter().enumerate() {
            let start = if position == 0 { Micros::MIN } else { self.settings[position].start };
            let end = self.settings.get(position + 1).map_or(Micros::MAX, |next| next.long_downtime().start);
            let asked = Period::new(period.start.saturating_sub(shift), period.end.saturating_sub(shift));
            let steady = asked.within(Period::new(start, end));
            match pieces.last_mut() {
                _ if steady.is_empty() => {}
                Some(last) if (last.steady.end, last.shift, last.doubt) == (steady.start, shift, doubt) => {
                    last.steady.end = steady.end;
                }
                _ => pieces.push(Piece { steady, shift, doubt }),
            }
        }
        if self.settings.is_empty() && !period.is_empty() {
            pieces.push(Piece { steady: period, shift: 0, doubt: None });
        }
        pieces
    }

    /// If `time` lies in months in which the gateway did not run, their end.
    pub fn end_of_downtime(&self, time: Micros) -> Option<Micros> {
        self.settings.iter().find(|setting| setting.long_downtime().contains(time)).map(|setting| setting.start)
    }

    /// The moment since which the gateway has run for `length`. Time between runs does not count, since only the
    /// computer's clock vouches for it.
    pub fn reach_back(&self, now: Micros, length: Micros) -> Micros {
        let add_downtime = |limit: Micros, setting: &ClockSetting| match setting.downtime {
            Some(downtime) if limit < setting.start && setting.start <= now => limit - downtime,
            _ => limit,
        };
        self.settings.iter().rev().fold(now - length, add_downtime)
    }

    pub fn fault(&self, now: Micros) -> Option<ClockFault> {
        let (live, labelling) = self.settings().last()?;
        if now + live.offset < EARLIEST {
            return Some(ClockFault::NotSet);
        }
        let is_recent = now - live.start < LONG_FAULT;
        let jump = self.jump_at_start().filter(|_| is_recent);
        let shown_for = if labelling.doubt.is_some() { LONG_FAULT } else { SHORT_FAULT };
        match (jump, self.last_step) {
            (Some(jump), _) if jump <= -NOTABLE_STEP => Some(ClockFault::Behind(-jump)),
            (Some(jump), _) if jump > LONGEST_DOWNTIME => Some(ClockFault::Ahead(jump)),
            (_, Some((at, step))) if now - at < shown_for => Some(ClockFault::Stepped(step)),
            _ => None,
        }
    }

    /// From what the clock showed when the run before ended, to the label of this run's start.
    fn jump_at_start(&self) -> Option<Micros> {
        let position = self.run_start();
        let first = self.settings[position];
        let ended = first.start - first.downtime? + self.settings[position.checked_sub(1)?].offset;
        (ended >= EARLIEST).then(|| first.start + self.labellings[position].shift - ended)
    }
}
