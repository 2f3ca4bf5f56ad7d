//! Where translation finds a machine's values, however they are kept.

use packgate_protocols::{SignalValue, Value};

use crate::{Sample, SignalSample};

/// The samples of a machine's signals. A `tag` is the index of a signal.
pub trait TagStore {
    /// The sample of `tag`. Like a slice, it panics if there is no such tag.
    fn sample(&self, tag: usize) -> SignalSample;
}

/// A store that also takes the data points that are derived and not read.
pub trait TagStoreMut: TagStore {
    /// Stores a WS state, mode or program.
    fn set_code(&mut self, tag: usize, code: Sample<u32>);
}

impl TagStore for [Sample] {
    fn sample(&self, tag: usize) -> SignalSample {
        self[tag].to_signal()
    }
}

impl TagStoreMut for [Sample] {
    fn set_code(&mut self, tag: usize, code: Sample<u32>) {
        self[tag] = code.map(|code| Value::Unsigned(*code));
    }
}

impl TagStore for [SignalSample] {
    fn sample(&self, tag: usize) -> SignalSample {
        self[tag].clone()
    }
}

impl TagStoreMut for [SignalSample] {
    fn set_code(&mut self, tag: usize, code: Sample<u32>) {
        self[tag] = code.map(|code| SignalValue::Unsigned(*code));
    }
}
