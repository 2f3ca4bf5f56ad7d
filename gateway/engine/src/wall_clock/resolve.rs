//! Decides which settings of the clock to believe. It starts afresh after each step, so a wrong guess does not last.
//!
//! The newest setting is believed, unless the clock is plainly not set. What was recorded in the day before is moved
//! with it, if there is room. Anything older keeps its labels, so that past reports stay as they were.

use std::ops::Range;

use packgate_mappings::report::{MINUTE, Micros};

use super::{ClockDoubt, ClockSetting, DAY, EARLIEST, Labelling, NOTABLE_STEP};

struct Resolver<'a> {
    settings: &'a [ClockSetting],
    /// `None` while the clock was not set, and nothing else has placed that time yet.
    shifts: Vec<Option<Micros>>,
    doubts: Vec<Option<ClockDoubt>>,
}

pub(super) fn resolve(settings: &[ClockSetting]) -> Vec<Labelling> {
    let mut resolver = Resolver { settings, shifts: vec![None; settings.len()], doubts: vec![None; settings.len()] };
    let mut runs = Vec::new();
    for run in settings.chunk_by(|_, next| next.downtime.is_none()) {
        let first = runs.last().map_or(0, |last: &Range<usize>| last.end);
        runs.push(first..first + run.len());
        resolver.follow_steps(first..first + run.len());
    }
    runs.retain(|run| resolver.shifts[run.start].is_some());
    for later in (1..runs.len()).rev() {
        resolver.make_room(&runs[..later], &runs[later]);
    }
    resolver.finish()
}

impl Resolver<'_> {
    /// The steady time at which a setting ended; for the newest, at which it began.
    fn end(&self, position: usize) -> Micros {
        let next = self.settings.get(position + 1);
        next.map_or(self.settings[position].start, |next| next.start - next.downtime.unwrap_or(0))
    }

    fn is_set(&self, position: usize) -> bool {
        self.end(position) + self.settings[position].offset >= EARLIEST
    }

    fn label_of_start(&self, position: usize) -> Micros {
        self.settings[position].start + self.shifts[position].unwrap_or(0)
    }

    fn label_of_end(&self, run: &Range<usize>) -> Micros {
        let shift = self.shifts[run.clone()].iter().rev().find_map(|shift| *shift);
        self.end(run.end - 1) + shift.unwrap_or(0)
    }

    /// Within a run, the monotonic clock tells exactly how earlier time lies to a later setting.
    fn follow_steps(&mut self, run: Range<usize>) {
        let mut believed: Option<usize> = None;
        for position in run.clone().rev() {
            let own = self.settings[position].offset;
            match believed {
                Some(later) if self.moves_with(position, later, run.start) => {
                    self.shifts[position] = self.shifts[later];
                    self.doubts[position] = self.doubts[later];
                    continue;
                }
                _ if !self.is_set(position) => continue,
                Some(later) => self.dispute(position..position + 1, later, self.settings[later].offset - own),
                None => {}
            }
            self.shifts[position] = Some(own);
            believed = Some(position);
        }
    }

    fn moves_with(&self, position: usize, later: usize, run_start: usize) -> bool {
        let ClockSetting { start, offset, .. } = self.settings[position];
        let new_offset = self.settings[later].offset;
        let is_recent = |position: usize| self.settings[later].start - self.settings[position].start < DAY;
        // Small corrections of a clock that drifts say nothing about the hours before them.
        let is_large = (new_offset - offset).abs() >= MINUTE.min(self.end(position) - start).max(NOTABLE_STEP);
        let stays = |earlier: &usize| (*earlier < run_start || !is_recent(*earlier)) && self.is_set(*earlier);
        let fits = |offset: Micros| {
            let earlier = (0..position).rev().find(stays);
            earlier.is_none_or(|it| self.end(it) + self.settings[it].offset < start + offset + NOTABLE_STEP)
        };
        !self.is_set(position) || is_recent(position) && is_large && (fits(new_offset) || !fits(offset))
    }

    /// A run cannot have ended after the next one began. If those that seem to are short, they are put before it.
    fn make_room(&mut self, earlier: &[Range<usize>], later: &Range<usize>) {
        let began = self.label_of_start(later.start);
        let in_time = earlier.iter().rposition(|run| self.label_of_end(run) < began + NOTABLE_STEP);
        let late = &earlier[in_time.map_or(0, |position| position + 1)..];
        let Some((first, last)) = late.first().zip(late.last()) else { return };
        let excess = self.label_of_end(last) - began;
        let length = self.label_of_end(last) - self.label_of_start(first.start);
        let has_room = in_time.is_none_or(|position| self.label_of_end(&earlier[position]) <= began - length);
        if !((0..DAY).contains(&length) && has_room && excess >= MINUTE.min(length)) {
            return self.dispute(first.start..last.end, later.start, -excess);
        }
        for position in first.start..last.end {
            self.shifts[position] = self.shifts[position].map(|shift| shift - excess);
            self.doubts[position] = Some(ClockDoubt::Estimated);
        }
    }

    /// The clock was set by `step` between these. The later setting is trusted once it has stood for a day.
    fn dispute(&mut self, earlier: Range<usize>, later: usize, step: Micros) {
        if step.abs() < MINUTE {
            return;
        }
        let moves_along =
            |next: &usize| self.settings[*next].downtime.is_none() && self.shifts[*next] == self.shifts[later];
        let last = (later + 1..self.settings.len()).take_while(moves_along).last().unwrap_or(later);
        let is_new = self.end(last) - self.settings[later].start < DAY;
        for position in earlier.start..if is_new { last + 1 } else { earlier.end } {
            self.doubts[position].get_or_insert(ClockDoubt::Disputed(step));
        }
    }

    /// Time for which the clock was not set goes on from where the time before it ended.
    fn finish(self) -> Vec<Labelling> {
        let mut labellings: Vec<Labelling> = Vec::with_capacity(self.settings.len());
        for (position, setting) in self.settings.iter().enumerate() {
            let estimated = Some(ClockDoubt::Estimated);
            labellings.push(match (self.shifts[position], labellings.last(), setting.downtime) {
                (Some(shift), ..) => Labelling { shift, doubt: self.doubts[position] },
                (None, Some(before), None) => *before,
                (None, Some(before), Some(downtime)) => Labelling { shift: before.shift - downtime, doubt: estimated },
                (None, None, _) => Labelling { shift: setting.offset, doubt: estimated },
            });
        }
        labellings
    }
}
