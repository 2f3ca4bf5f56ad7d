//! What a source reads, writes and calls, and where that lies in the machine.

use std::ops::Range;

use packgate_protocols::packml::{Command, PackTag, UnitMode};

use super::{Spec, Value};

/// Something that a source reads or writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Target {
    /// A data point, by its index in the description. Its values are of its type.
    Point(usize),
    /// A PackTag with no data point of the same meaning. Its values are `Signed`, but a speed is `Real`.
    Pack(PackTag),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Method {
    Command(Command),
    UnitMode(UnitMode),
    /// In the unit of the machine's set speed.
    Speed(f32),
}

/// Where a write lands in the machine. Several targets may lie in the same place, or in overlapping ones.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Place {
    /// A table of registers, or a single tag or node. It is stored on disk, so its spelling must not change.
    pub area: String,
    /// Counted from the start of the area, 16 to a register.
    pub bits: Range<u32>,
    /// Whether it is one bit that can only be set by reading its register and writing all of it back.
    pub needs_word: bool,
}

impl Place {
    const WORD_BITS: u32 = 16;

    /// A tag or node, which shares its storage with nothing else.
    pub fn whole(area: String) -> Self {
        Self { area, bits: 0..Self::WORD_BITS, needs_word: false }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.area == other.area && self.bits.start < other.bits.end && other.bits.start < self.bits.end
    }

    pub(crate) fn covers(&self, other: &Self) -> bool {
        self.area == other.area && self.bits.start <= other.bits.start && other.bits.end <= self.bits.end
    }

    /// Whether writing here sends any bit of `other` to the machine, changed or not.
    pub(crate) fn rewrites(&self, other: &Self) -> bool {
        if !self.needs_word {
            return self.overlaps(other);
        }
        let word = self.bits.start - self.bits.start % Self::WORD_BITS;
        self.area == other.area && word < other.bits.end && other.bits.start < word + Self::WORD_BITS
    }

    /// Its mask within its register, if it is a single bit.
    pub(crate) fn mask(&self) -> Option<u16> {
        (self.bits.len() == 1).then(|| 1 << (self.bits.start % Self::WORD_BITS))
    }

    /// Names it in the record of pulses.
    pub fn key(&self) -> String {
        format!("{}, bits {} to {}", self.area, self.bits.start, self.bits.end - 1)
    }
}

/// What the engine has to know of a machine's source.
pub trait Addressing: Send + Sync {
    /// Where a write to `target` lands; `None` if it cannot be written.
    fn place(&self, spec: &Spec, target: Target) -> Option<Place>;

    /// The value as it would read back once written, or why it cannot be written.
    fn fit(&self, _target: Target, value: Value) -> Result<Value, String> {
        Ok(value)
    }

    /// For a value that the machine keeps in so many decimal digits. As a counter, it wraps after the last of them.
    fn decimal_digits(&self, _target: Target) -> Option<u8> {
        None
    }
}
