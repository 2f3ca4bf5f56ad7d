//! Values that are read with one request, and how a refused register is singled out.

use std::ops::Range;
use std::time::{Duration, Instant};

use packgate_mappings::registers::{Span, merge};
use packgate_protocols::modbus::{MAX_READ_BITS, MAX_READ_REGISTERS};

use super::bindings::{Binding, Table};

/// A block that had to be split is tried whole again after this long: the PLC may have been booting.
const MERGE_AGAIN: Duration = Duration::from_mins(10);

/// Neighbouring values of one table. While the machine refuses them together, they are read in parts.
pub struct Block {
    values: Vec<Binding>,
    /// Where each part ends, as an index into `values`.
    ends: Vec<usize>,
    /// The part that is read next.
    next: usize,
    split_at: Option<Instant>,
}

/// The blocks of `values`, which are in the order of table and address.
pub fn plan(values: &[Binding], max_gap: u16) -> Vec<Block> {
    let of_table = |values: &[Binding]| -> Vec<Block> {
        let (max_gap, limit) = match values[0].table.holds_bits() {
            true => (max_gap.saturating_mul(16), MAX_READ_BITS),
            false => (max_gap, MAX_READ_REGISTERS),
        };
        let block = |members: Range<usize>| Block {
            ends: vec![members.len()],
            values: values[members].to_vec(),
            next: 0,
            split_at: None,
        };
        merge(values.iter().map(|value| value.span), max_gap, limit).into_iter().map(block).collect()
    };
    values.chunk_by(|a, b| a.table == b.table).flat_map(of_table).collect()
}

impl Block {
    fn start(&self) -> usize {
        self.next.checked_sub(1).map_or(0, |before| self.ends[before])
    }

    /// The values that are read next.
    pub fn part(&self) -> &[Binding] {
        &self.values[self.start()..self.ends[self.next]]
    }

    /// The request that reads them.
    pub fn request(&self) -> (Table, Span) {
        let part = self.part();
        (part[0].table, part.iter().map(|value| value.span).fold(part[0].span, Span::through))
    }

    /// Halves the part, unless its values all lie in the same registers.
    pub fn split(&mut self) -> bool {
        let part = self.part();
        let boundaries = (1..part.len()).filter(|index| part[index - 1].span != part[*index].span);
        let Some(middle) = boundaries.min_by_key(|index| index.abs_diff(part.len() / 2)) else { return false };
        self.ends.insert(self.next, self.start() + middle);
        self.split_at = Some(Instant::now());
        true
    }

    /// Moves on to the next part. Returns whether the whole block has been read.
    pub fn advance(&mut self) -> bool {
        self.next = (self.next + 1) % self.ends.len();
        if self.next == 0 && self.split_at.take_if(|split_at| split_at.elapsed() > MERGE_AGAIN).is_some() {
            self.ends = vec![self.values.len()];
        }
        self.next == 0
    }
}
