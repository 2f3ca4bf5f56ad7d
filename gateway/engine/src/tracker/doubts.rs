//! Tells what is doubtful about a count: in the ledger for the reports, and in a finding.

use std::sync::Arc;
use std::time::SystemTime;

use super::Tracker;
use crate::counter::{Gap, Settled};
use crate::{Doubt, DoubtKind, Finding};

/// The history looks several times a second, and a counter gives a doubt at most about once a second.
const KEPT_DOUBTS: usize = 32;

impl Tracker {
    /// `items` is what a count is worth, for a counter of production. `gives_performance` is true of one of them.
    pub(super) fn note_doubts(&mut self, tag: usize, items: Option<f64>, gives_performance: bool, settled: &Settled) {
        let Settled { seen, previous, explained, .. } = settled;
        let name = self.spec.point(tag).name.clone();
        let end = self.next.ledger.time;
        let doubt = |start, kind, counts: f64| Doubt { start, end, tag, kind, items: counts * items.unwrap_or(1.0) };
        let mut new = Vec::new();
        if let Some(since) = explained.clears_since {
            new.push(doubt(since, None, 0.0));
        }
        if let Some((kind, counts)) = explained.doubt.filter(|(kind, _)| items.is_some() || *kind == DoubtKind::Jump) {
            self.stats.counter_jumps += u64::from(kind == DoubtKind::Jump);
            finding(kind, &name, &seen.value.to_string(), counts).into_iter().for_each(|it| self.report(it));
            new.push(doubt(explained.clears_since.unwrap_or(*previous), Some(kind), counts));
        }
        if let Some(since) = explained.blind_since.filter(|_| gives_performance) {
            if self.batch_changed > Some(since) {
                new.push(doubt(since, Some(DoubtKind::BatchChange), explained.added));
            }
            if explained.unplaced > 0.0 {
                new.push(doubt(since, Some(DoubtKind::Unplaced), explained.unplaced));
            }
        }
        if let Some(items) = items.filter(|_| seen.after_gap) {
            let missing_if_reset = explained.missing_if_reset * items;
            let gap = Gap { start: *previous, end: seen.at, was_reset: explained.is_reset, missing_if_reset };
            self.screens.entry(tag).and_modify(|screen| screen.last_gap = Some(gap));
            self.note_hidden_resets();
        }
        if items.is_none() || new.is_empty() {
            return;
        }
        let doubts = &mut Arc::make_mut(&mut self.next.ledger.totals).doubts;
        let is_cleared = |old: &Doubt| old.tag == tag && explained.clears_since.is_some_and(|since| old.start >= since);
        let cleared: Vec<_> = doubts.iter().filter(|old| is_cleared(old)).filter_map(|old| old.kind).collect();
        doubts.retain(|old| old.kind.is_none() || !is_cleared(old));
        doubts.extend(new);
        doubts.drain(..doubts.len().saturating_sub(KEPT_DOUBTS));
        for kind in cleared.into_iter().filter(|kind| !doubts.iter().any(|it| (it.tag, it.kind) == (tag, Some(*kind))))
        {
            let withdrawn = finding(kind, &name, "", 0.0).map(|finding| (finding.kind, finding.tag));
            self.findings
                .retain(|finding| withdrawn.as_ref().is_none_or(|it| (&finding.kind, &finding.tag) != (&it.0, &it.1)));
        }
    }

    /// Counters are mostly reset together, but a low one may have passed its old value again before the gap ends.
    fn note_hidden_resets(&mut self) {
        let gaps: Vec<_> = self.screens.iter().filter_map(|(tag, screen)| Some((*tag, screen.last_gap?))).collect();
        for &(tag, gap) in gaps.iter().filter(|(_, gap)| gap.missing_if_reset > 0.0) {
            if gaps.iter().any(|(_, other)| other.was_reset && other.start < gap.end && gap.start < other.end) {
                self.screens.entry(tag).and_modify(|screen| screen.last_gap = None);
                self.add_doubt(tag, gap.start, DoubtKind::HiddenReset, gap.missing_if_reset);
            }
        }
    }

    /// For a doubt that does not come from one of the counter's own readings.
    pub(super) fn add_doubt(&mut self, tag: usize, start: SystemTime, kind: DoubtKind, items: f64) {
        let name = self.spec.point(tag).name.clone();
        finding(kind, &name, "", items).into_iter().for_each(|it| self.report(it));
        let doubt = Doubt { start, end: self.next.ledger.time, tag, kind: Some(kind), items };
        let doubts = &mut Arc::make_mut(&mut self.next.ledger.totals).doubts;
        doubts.push_back(doubt);
        doubts.drain(..doubts.len().saturating_sub(KEPT_DOUBTS));
    }
}

fn finding(kind: DoubtKind, tag: &str, value: &str, counts: f64) -> Option<Finding> {
    let check_speed =
        "check `design_speed` and `items_per_count`, or choose another counter with `processed` or `defective`";
    let check_counts = "compare the counts of that time with the machine's own";
    let (name, evidence, fix) = match kind {
        DoubtKind::Jump => (
            "counter_jump",
            format!("it jumped to {value}, by more than the machine can have made; the jump is not counted"),
            check_speed,
        ),
        DoubtKind::Burst => (
            "counter_burst",
            format!("it rose by {counts} at once, which is more than expected but counted"),
            check_speed,
        ),
        DoubtKind::Excess => (
            "counter_excess",
            format!("it took back {counts} that had been counted; that is taken off its next rises"),
            check_counts,
        ),
        DoubtKind::Reset => (
            "counter_reset",
            format!("it now shows {value}, which is taken for a reset; what was made just before that is missing"),
            check_counts,
        ),
        DoubtKind::Restored => (
            "counter_restored",
            format!("it fell by {counts} to {value}, which is taken for a restored value; nothing is counted for that"),
            check_counts,
        ),
        DoubtKind::Wrap => (
            "counter_wrap",
            "it is not certain how often it has passed its top, or whether it was reset instead".to_owned(),
            "use a counter of 32 bits if the machine has one",
        ),
        DoubtKind::Disputed => (
            "counter_reset",
            format!("its last readings before a reset differ by {counts}, and nothing tells which was right"),
            check_counts,
        ),
        DoubtKind::HiddenReset => (
            "counter_reset",
            format!("another counter was reset in an outage; if this one was too, {counts} items are missing"),
            check_counts,
        ),
        DoubtKind::Early | DoubtKind::BatchChange | DoubtKind::BatchReturn => return None,
        DoubtKind::Unplaced | DoubtKind::Unproven => return None,
    };
    Some(Finding::new(name, Some(tag), evidence, fix))
}
