//! The four ways of putting 32 bits into two registers.

use std::fmt;

use serde::Deserialize;

/// The order of a value's bytes on the wire; A is the most significant.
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
        self.arrange([(bits >> 16) as u16, bits as u16])
    }

    /// The value of two registers.
    pub fn join(self, words: [u16; 2]) -> u32 {
        let [high, low] = self.arrange(words);
        u32::from(high) << 16 | u32::from(low)
    }

    /// One register, to or from the wire.
    pub(super) fn word(self, word: u16) -> u16 {
        if matches!(self, Self::Badc | Self::Dcba) { word.swap_bytes() } else { word }
    }

    /// Each order is its own inverse.
    fn arrange(self, [first, second]: [u16; 2]) -> [u16; 2] {
        let words = if matches!(self, Self::Cdab | Self::Dcba) { [second, first] } else { [first, second] };
        words.map(|word| self.word(word))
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
}
