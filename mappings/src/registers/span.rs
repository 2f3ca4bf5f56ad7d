//! Runs of addresses, and how reads of them are merged.

use std::ops::Range;

/// Consecutive registers or bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span {
    /// The first, counted from 0.
    pub address: u16,
    /// How many.
    pub count: u16,
}

impl Span {
    /// One past the highest address that Modbus has.
    pub const LIMIT: u32 = 1 << 16;

    /// One past its last address.
    pub fn end(self) -> u32 {
        u32::from(self.address) + u32::from(self.count)
    }

    /// Whether the two have an address in common.
    pub fn overlaps(self, other: Self) -> bool {
        u32::from(self.address) < other.end() && u32::from(other.address) < self.end()
    }

    /// From the start of this one to the end of both. `later` does not start before it.
    pub fn through(self, later: Self) -> Self {
        let count = self.end().max(later.end()) - u32::from(self.address);
        Self { address: self.address, count: count.try_into().unwrap_or(u16::MAX) }
    }

    /// Where it lies in what was read from `start` on.
    pub fn within(self, start: u16) -> Range<usize> {
        let offset = usize::from(self.address - start);
        offset..offset + usize::from(self.count)
    }
}

/// Groups sorted values into requests of at most `limit` addresses, which skip at most `max_gap` at a time.
/// A value is never split. Each result is a range of indices into `values`.
pub fn merge(values: impl IntoIterator<Item = Span>, max_gap: u16, limit: u16) -> Vec<Range<usize>> {
    let mut requests: Vec<(Span, Range<usize>)> = Vec::new();
    for (index, value) in values.into_iter().enumerate() {
        match requests.last_mut() {
            Some((span, members))
                if u32::from(value.address) <= span.end() + u32::from(max_gap)
                    && span.through(value).count <= limit =>
            {
                (*span, members.end) = (span.through(value), index + 1);
            }
            _ => requests.push((value, index..index + 1)),
        }
    }
    requests.into_iter().map(|(_, members)| members).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_ends_before_the_value_that_would_not_fit_whole() {
        let values = (0..130).map(|index| Span { address: 2 * index, count: 2 });
        assert_eq!(merge(values, 0, 125), [0..62, 62..124, 124..130]);
    }

    #[test]
    fn small_gaps_are_read_across_and_large_ones_are_not() {
        let values = [(0, 2), (0, 1), (5, 1), (10, 1), (65535, 1)].map(|(address, count)| Span { address, count });
        assert_eq!(merge(values, 3, 125), [0..3, 3..4, 4..5]);
        assert_eq!(merge(values, u16::MAX, 125), [0..4, 4..5]);
    }
}
