//! Values that are read with one request, and how a register that is refused or ignored is singled out.
//!
//! A read has the number of its first value. A block is read whole, or in parts while the machine does not give it whole.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use packgate_engine::{Poller, ReadKind, Spec, Timing};
use packgate_mappings::registers::{Span, merge};

use super::{Binding, Location};

/// A block that had to be split is tried whole again after this long: the PLC may have been booting.
const MERGE_AGAIN: Duration = Duration::from_mins(10);

/// What one read may take in, counted in the addresses of its area.
#[derive(Clone, Copy)]
pub(crate) struct ReadLimit {
    /// Unwanted addresses between two values.
    pub gap: u16,
    pub length: u16,
}

/// Why a read is split.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SplitCause {
    Refusal,
    /// No usable reply came.
    Silence,
}

/// A block that is not read whole, or is just being tried whole again.
struct Split {
    at: Instant,
    /// The shortest of its reads that was met with silence, as the values that it held.
    silent: Option<Range<usize>>,
    /// While it is tried whole: where its parts began.
    parts_before: Option<Vec<usize>>,
    is_explained: bool,
}

/// What a machine ignores in a block all of whose values it gives.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Ignored {
    /// A read of this many addresses, while it answers one of `answered`.
    Length { silent: u16, answered: u16 },
    /// The unbound addresses in this span.
    Gap(Span),
}

pub(crate) struct Blocks<L> {
    values: Vec<Binding<L>>,
    /// For each value: where the read ends that begins with it, or 0 if none does.
    ends: Vec<u32>,
    /// For each value. A read has the most pressing kind among its values.
    kinds: Vec<ReadKind>,
    /// Where each block begins.
    blocks: Vec<usize>,
    /// By the block's first value.
    splits: BTreeMap<usize, Split>,
}

impl<L: Location> Blocks<L> {
    /// Merges `values`, which are in the order of area and address. A counter takes its neighbours along.
    pub(crate) fn plan(mut values: Vec<Binding<L>>, spec: &Spec, limit: impl Fn(L::Area) -> ReadLimit) -> Self {
        let group = |value: &Binding<L>| match spec.read_kind(value.target) {
            kind @ (ReadKind::State | ReadKind::Every(_)) => (kind, value.location.area()),
            _ => (ReadKind::Other, value.location.area()),
        };
        values.sort_by_cached_key(group);
        let mut ends = vec![0; values.len()];
        let mut blocks = Vec::new();
        let mut start = 0;
        for together in values.chunk_by(|a, b| group(a) == group(b)) {
            let ReadLimit { gap, length } = limit(together[0].location.area());
            for members in merge(together.iter().map(|value| value.location.span()), gap, length) {
                ends[start + members.start] = (start + members.end) as u32;
                blocks.push(start + members.start);
            }
            start += together.len();
        }
        let kinds = values.iter().map(|value| spec.read_kind(value.target)).collect();
        Self { values, ends, kinds, blocks, splits: BTreeMap::new() }
    }

    pub(crate) fn new_poller(&self, timing: Timing) -> Poller {
        let mut reads = Vec::new();
        for block in self.blocks.iter().map(|start| self.block_of(*start)) {
            let kinds: BTreeSet<_> = self.kinds[block.clone()].iter().collect();
            reads.extend(kinds.into_iter().flat_map(|kind| block.clone().map(|read| (read, *kind))));
        }
        let mut poller = Poller::new(timing, self.values.len(), &reads, Instant::now());
        (0..self.values.len()).for_each(|read| self.renew(read, &mut poller));
        poller
    }

    fn renew(&self, read: usize, poller: &mut Poller) {
        let is_first = self.ends[read] != 0;
        let kind = (read..self.ends[read] as usize).map(|value| self.kinds[value]).min().unwrap_or(self.kinds[read]);
        poller.renew(read, kind, is_first && self.middle(read).is_some());
        poller.set_wanted(read, is_first);
    }

    /// The values of the block that holds this one.
    fn block_of(&self, value: usize) -> Range<usize> {
        let next = self.blocks.partition_point(|start| *start <= value);
        self.blocks[next - 1]..self.blocks.get(next).copied().unwrap_or(self.values.len())
    }

    fn reads_in(&self, block: Range<usize>) -> impl Iterator<Item = usize> {
        block.filter(|read| self.ends[*read] != 0)
    }

    pub(crate) fn first(&self, read: usize) -> &Binding<L> {
        &self.values[read]
    }

    pub(crate) fn values(&self, read: usize) -> &[Binding<L>] {
        &self.values[read..self.ends[read] as usize]
    }

    pub(crate) fn request(&self, read: usize) -> (L::Area, Span) {
        (self.values[read].location.area(), span_of(self.values(read)))
    }

    /// Where a read can be cut: between values that do not lie in the same registers.
    fn boundaries(&self, read: usize) -> impl Iterator<Item = usize> {
        let span = |value: usize| self.values[value].location.span();
        (read + 1..self.ends[read] as usize).filter(move |value| span(value - 1) != span(*value))
    }

    /// Where a read can be halved.
    fn middle(&self, read: usize) -> Option<usize> {
        self.boundaries(read).min_by_key(|value| value.abs_diff(read + self.values(read).len() / 2))
    }

    /// Where to cut a read so that its counters and speeds are read by themselves.
    fn cuts_around_production(&self, read: usize) -> Vec<usize> {
        let bounds: Vec<_> =
            [read].into_iter().chain(self.boundaries(read)).chain([self.ends[read] as usize]).collect();
        let is_production = |from: usize, to: usize| self.kinds[from..to].contains(&ReadKind::Production);
        let cuts = bounds.array_windows().filter(|[a, b, c]| is_production(*a, *b) != is_production(*b, *c));
        cuts.map(|[_, cut, _]| *cut).collect()
    }

    /// Halves a read, if it can be. A search through silence is slow, so counters and speeds are taken out of it first.
    /// A block that was tried whole again goes back to its parts.
    pub(crate) fn split(&mut self, read: usize, cause: SplitCause, poller: &mut Poller, now: Instant) -> bool {
        let Some(middle) = self.middle(read) else { return false };
        let values = read..self.ends[read] as usize;
        let cuts =
            Some(self.cuts_around_production(read)).filter(|cuts| cause == SplitCause::Silence && !cuts.is_empty());
        let block = self.block_of(read);
        let new = Split { at: now, silent: None, parts_before: None, is_explained: false };
        let split = self.splits.entry(block.start).or_insert(new);
        split.at = now;
        if cause == SplitCause::Silence && split.silent.as_ref().is_none_or(|silent| values.len() < silent.len()) {
            split.silent = Some(values.clone());
        }
        let starts =
            split.parts_before.take().unwrap_or_else(|| [vec![read], cuts.unwrap_or_else(|| vec![middle])].concat());
        for (start, end) in starts.iter().zip(starts[1..].iter().chain([&values.end])) {
            self.ends[*start] = *end as u32;
            self.renew(*start, poller);
        }
        true
    }

    /// Notes that a read has given its values. Says so once if that shows what the machine ignores in its block.
    pub(crate) fn answered(&mut self, read: usize, poller: &Poller) -> Option<Ignored> {
        if self.splits.is_empty() {
            return None;
        }
        let block = self.block_of(read);
        let split = self.splits.get(&block.start)?;
        if split.parts_before.is_some() {
            self.splits.remove(&block.start);
            return None;
        }
        let silent = split.silent.clone().filter(|_| !split.is_explained)?;
        if !self.reads_in(block.clone()).all(|read| poller.has_answered(read) && !poller.is_left_out(read)) {
            return None;
        }
        self.splits.get_mut(&block.start)?.is_explained = true;
        let silent = &self.values[silent];
        let span = span_of(silent);
        let answered = self.reads_in(0..self.values.len()).filter(|read| poller.has_answered(*read));
        let requests = answered.map(|read| self.request(read)).filter(|(area, _)| *area == silent[0].location.area());
        let answered = requests.map(|(_, span)| span.count).max()?;
        let has_gap = merge(silent.iter().map(|value| value.location.span()), 0, u16::MAX).len() > 1;
        // A search for an unbound address ends at the two values around it.
        if has_gap && (silent.len() == 2 || answered >= span.count) {
            Some(Ignored::Gap(span))
        } else {
            (answered < span.count).then_some(Ignored::Length { silent: span.count, answered })
        }
    }

    /// Tries the blocks whole again whose time has come.
    pub(crate) fn merge_again(&mut self, poller: &mut Poller, now: Instant) {
        let is_due = |(_, split): &(&usize, &Split)| now > split.at + MERGE_AGAIN && split.parts_before.is_none();
        let due: Vec<_> = self.splits.iter().filter(is_due).map(|(start, _)| *start).collect();
        for start in due {
            let block = self.block_of(start);
            let parts: Vec<_> = self.reads_in(block.clone()).collect();
            if parts.iter().any(|read| poller.is_left_out(*read)) {
                continue;
            }
            parts.iter().for_each(|read| self.ends[*read] = 0);
            self.ends[start] = block.end as u32;
            parts.iter().for_each(|read| self.renew(*read, poller));
            // Each step of a new search through silence would cost a timeout.
            match self.splits.get_mut(&start).filter(|split| split.silent.is_some()) {
                Some(split) => split.parts_before = Some(parts),
                None => drop(self.splits.remove(&start)),
            }
        }
    }
}

fn span_of<L: Location>(values: &[Binding<L>]) -> Span {
    values.iter().map(|value| value.location.span()).fold(values[0].location.span(), Span::through)
}
