//! Values that are read with one request, and how a refused register is singled out.

use std::ops::Range;
use std::time::{Duration, Instant};

use packgate_mappings::registers::{Span, merge};

use super::{Binding, Location};

/// A block that had to be split is tried whole again after this long: the PLC may have been booting.
const MERGE_AGAIN: Duration = Duration::from_mins(10);

/// Neighbouring values of one area. While the machine refuses them together, they are read in parts.
pub(crate) struct Block<L> {
    values: Vec<Binding<L>>,
    /// Where each part ends, as an index into `values`.
    ends: Vec<usize>,
    /// The part that is read next.
    next: usize,
    split_at: Option<Instant>,
}

/// What one read may take in, counted in the addresses of its area.
#[derive(Clone, Copy)]
pub(crate) struct ReadLimit {
    /// Unwanted addresses between two values.
    pub gap: u16,
    pub length: u16,
}

/// The blocks of `values`, which are in the order of area and address.
pub(crate) fn plan_blocks<L: Location>(values: &[Binding<L>], limit: impl Fn(L::Area) -> ReadLimit) -> Vec<Block<L>> {
    let of_area = |values: &[Binding<L>]| -> Vec<Block<L>> {
        let ReadLimit { gap, length } = limit(values[0].location.area());
        let block = |members: Range<usize>| Block {
            ends: vec![members.len()],
            values: values[members].to_vec(),
            next: 0,
            split_at: None,
        };
        merge(values.iter().map(|value| value.location.span()), gap, length).into_iter().map(block).collect()
    };
    values.chunk_by(|a, b| a.location.area() == b.location.area()).flat_map(of_area).collect()
}

impl<L: Location> Block<L> {
    fn start(&self) -> usize {
        self.next.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    /// The values that are read next.
    pub(crate) fn part(&self) -> &[Binding<L>] {
        &self.values[self.start()..self.ends[self.next]]
    }

    /// The request that reads them.
    pub(crate) fn request(&self) -> (L::Area, Span) {
        let part = self.part();
        let first = part[0].location;
        (first.area(), part.iter().map(|value| value.location.span()).fold(first.span(), Span::through))
    }

    /// Halves the part, unless its values all lie in the same registers.
    pub(crate) fn split(&mut self, now: Instant) -> bool {
        let part = self.part();
        let boundaries =
            (1..part.len()).filter(|index| part[index - 1].location.span() != part[*index].location.span());
        let Some(middle) = boundaries.min_by_key(|index| index.abs_diff(part.len() / 2)) else { return false };
        self.ends.insert(self.next, self.start() + middle);
        self.split_at = Some(now);
        true
    }

    /// Moves on to the next part. Returns whether the whole block has been read.
    pub(crate) fn advance(&mut self, now: Instant) -> bool {
        self.next = (self.next + 1) % self.ends.len();
        if self.next == 0 && self.split_at.take_if(|split_at| now > *split_at + MERGE_AGAIN).is_some() {
            self.ends = vec![self.values.len()];
        }
        self.next == 0
    }
}
