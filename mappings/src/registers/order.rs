//! The four ways of putting a number into registers.

use std::fmt;

use serde::Deserialize;

/// The order of a value's bytes on the wire; A is the most significant. With four registers, `Cdab` and `Dcba`
/// reverse all four.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum ByteOrder {
    /// Big-endian.
    #[default]
    Abcd,
    /// The low word first.
    Cdab,
    /// The bytes of each word swapped.
    Badc,
    /// Little-endian.
    Dcba,
}

impl ByteOrder {
    /// The two registers of a value.
    pub fn split(self, bits: u32) -> [u16; 2] {
        let mut words = [0; 2];
        self.fill(&mut words, bits.into());
        words
    }

    /// The value of two registers.
    pub fn join(self, words: [u16; 2]) -> u32 {
        self.bits(&words) as u32
    }

    /// Fills up to four registers with the low bits of a value.
    pub fn fill(self, words: &mut [u16], bits: u64) {
        let count = words.len();
        for (index, word) in words.iter_mut().enumerate() {
            *word = self.word(bits.unbounded_shr(self.shift(index, count)) as u16);
        }
    }

    /// The value of up to four registers.
    pub fn bits(self, words: &[u16]) -> u64 {
        let part =
            |(index, word): (usize, &u16)| u64::from(self.word(*word)).unbounded_shl(self.shift(index, words.len()));
        words.iter().enumerate().map(part).sum()
    }

    /// One register, to or from the wire.
    pub(super) fn word(self, word: u16) -> u16 {
        if matches!(self, Self::Badc | Self::Dcba) { word.swap_bytes() } else { word }
    }

    /// The lowest bit that the register at `index` holds, of a value in `count` registers.
    fn shift(self, index: usize, count: usize) -> u32 {
        let low_word_first = matches!(self, Self::Cdab | Self::Dcba);
        16 * (if low_word_first { index } else { count - 1 - index }) as u32
    }
}

impl fmt::Display for ByteOrder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_uppercase())
    }
}

#[cfg(test)]
mod tests {
    use super::ByteOrder::*;

    #[test]
    fn the_bytes_travel_in_the_order_of_the_name() {
        for order in [Abcd, Cdab, Badc, Dcba] {
            let value = u32::from_be_bytes(*b"ABCD");
            assert_eq!(order.split(value).map(u16::to_be_bytes).concat(), order.to_string().as_bytes());
            assert_eq!(order.join(order.split(value)), value);
        }
    }

    #[test]
    fn four_registers_follow_the_same_rules_as_two() {
        let value = u64::from_be_bytes(*b"ABCDEFGH");
        for (order, wire) in [(Abcd, b"ABCDEFGH"), (Cdab, b"GHEFCDAB"), (Badc, b"BADCFEHG"), (Dcba, b"HGFEDCBA")] {
            let mut words = [0; 4];
            order.fill(&mut words, value);
            assert_eq!(words.map(u16::to_be_bytes).concat(), wire);
            assert_eq!(order.bits(&words), value);
        }
    }
}
