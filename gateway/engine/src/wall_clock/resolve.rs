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
    for later in 1..runs.len() {
        resolver.undo_last_step(&runs[later - 1], &runs[later]);
        resolver.undo_slow_runs(&runs[..later], &runs[later]);
    }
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
                Some(later) if self.moves_with(position, later) => {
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

    fn moves_with(&self, position: usize, later: usize) -> bool {
        let ClockSetting { start, offset, .. } = self.settings[position];
        let new_offset = self.settings[later].offset;
        let is_recent = |position: usize| self.settings[later].start - self.settings[position].start < DAY;
        // Small corrections of a clock that drifts say nothing about the hours before them.
        let is_large = (new_offset - offset).abs() >= MINUTE.min(self.end(position) - start).max(NOTABLE_STEP);
        let fits = |offset: Micros| {
            let earlier = self.last_that_stays(position);
            earlier.is_none_or(|it| self.end(it) + self.settings[it].offset < start + offset + NOTABLE_STEP)
        };
        !self.is_set(position) || is_recent(position) && is_large && (fits(new_offset) || !fits(offset))
    }

    /// Of the settings before `position`, the last whose clock was set and that reaches back more than a day of running.
    fn last_that_stays(&self, position: usize) -> Option<usize> {
        let mut recorded = 0;
        (0..position).rev().find(|earlier| {
            recorded += self.end(*earlier) - self.settings[*earlier].start;
            recorded >= DAY && self.is_set(*earlier)
        })
    }

    /// Whether a run that began at `began` follows so closely on `ended` that a clock in between was `behind` wrongly.
    fn agrees(ended: Micros, began: Micros, behind: Micros) -> bool {
        behind >= MINUTE && (-NOTABLE_STEP..behind / 10).contains(&(began - ended))
    }

    /// If a short run's clock was set back, and the next run goes on where the clock was before, that step was wrong.
    fn undo_last_step(&mut self, run: &Range<usize>, next: &Range<usize>) {
        let last = run.end - 1;
        let began = self.label_of_start(next.start);
        let is_right = |earlier: &usize| {
            let offset = self.settings[*earlier].offset;
            Self::agrees(self.end(last) + offset, began, offset - self.settings[last].offset)
        };
        let is_recent = |earlier: &usize| self.end(last) - self.end(*earlier) < DAY;
        let Some(right) = (run.start..last).rev().take_while(is_recent).find(is_right) else { return };
        let wrong = self.shifts[last];
        for position in
            run.clone().filter(|position| *position >= right || self.shifts[*position] == wrong).collect::<Vec<_>>()
        {
            self.shifts[position] = Some(self.settings[right].offset);
            self.doubts[position] = (position > right).then_some(ClockDoubt::Estimated);
        }
    }

    /// Likewise for short runs whose clock was behind from their start. They are put after the run before them.
    fn undo_slow_runs(&mut self, earlier: &[Range<usize>], later: &Range<usize>) {
        let began = self.label_of_start(later.start);
        let Some(last) = earlier.last() else { return };
        let slow_end = self.label_of_end(last);
        for pair in earlier.windows(2).rev() {
            let slow_start = self.label_of_start(pair[1].start);
            let ended = self.label_of_end(&pair[0]);
            if !(0..DAY).contains(&(slow_end - slow_start)) {
                return;
            } else if Self::agrees(ended + slow_end - slow_start, began, ended - slow_start) {
                return self.estimate(pair[1].start..last.end, ended - slow_start);
            }
        }
    }

    fn estimate(&mut self, positions: Range<usize>, later_by: Micros) {
        for position in positions {
            self.shifts[position] = self.shifts[position].map(|shift| shift + later_by);
            self.doubts[position] = Some(ClockDoubt::Estimated);
        }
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
        self.estimate(first.start..last.end, -excess);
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

    /// For the first runs, if their clock was not set: what makes them end where the first with a set clock begins.
    fn shift_before_first_set(&self) -> Option<Micros> {
        let first = self.shifts.iter().position(Option::is_some)?;
        let downtime: Micros = self.settings[1..=first].iter().filter_map(|setting| setting.downtime).sum();
        Some(self.shifts[first]? + downtime)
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
                (None, None, _) => {
                    Labelling { shift: self.shift_before_first_set().unwrap_or(setting.offset), doubt: estimated }
                }
            });
        }
        labellings
    }
}
