//! The samples of a machine's tags, kept so that one snapshot shares with the next whatever was not read in between.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use packgate_mappings::{Sample, SignalSample, TagStore, TagStoreMut};

use super::Value;

/// A change copies this many samples, 1 KiB, and one pointer for each chunk.
pub(super) const CHUNK_LENGTH: usize = 32;

/// One sample for each tag. A clone copies none of them; a change copies only its own chunk.
#[derive(Debug, Clone, Default)]
pub struct Tags {
    chunks: Arc<[Arc<[SignalSample]>]>,
    len: usize,
}

impl Tags {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = &SignalSample> {
        self.chunks.iter().flat_map(|chunk| chunk.iter())
    }

    /// The tags whose value or quality is not the same as in `earlier`.
    pub(super) fn differences<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = usize> {
        let chunks = self.chunks.iter().zip(earlier.chunks.iter()).enumerate();
        chunks.filter(|(_, (now, before))| !Arc::ptr_eq(now, before)).flat_map(|(number, (now, before))| {
            let samples = (number * CHUNK_LENGTH..).zip(now.iter().zip(before.iter()));
            samples.filter(|(_, (now, before))| now.value != before.value).map(|(tag, _)| tag)
        })
    }

    /// Copies every chunk that is shared.
    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut SignalSample> {
        Arc::make_mut(&mut self.chunks).iter_mut().flat_map(|chunk| Arc::make_mut(chunk).iter_mut())
    }
}

impl From<Vec<SignalSample>> for Tags {
    fn from(samples: Vec<SignalSample>) -> Self {
        Self { chunks: samples.chunks(CHUNK_LENGTH).map(Arc::from).collect(), len: samples.len() }
    }
}

impl Index<usize> for Tags {
    type Output = SignalSample;

    fn index(&self, tag: usize) -> &SignalSample {
        &self.chunks[tag / CHUNK_LENGTH][tag % CHUNK_LENGTH]
    }
}

impl IndexMut<usize> for Tags {
    fn index_mut(&mut self, tag: usize) -> &mut SignalSample {
        let chunk = &mut Arc::make_mut(&mut self.chunks)[tag / CHUNK_LENGTH];
        &mut Arc::make_mut(chunk)[tag % CHUNK_LENGTH]
    }
}

impl TagStore for Tags {
    fn sample(&self, tag: usize) -> SignalSample {
        self[tag].clone()
    }
}

impl TagStoreMut for Tags {
    fn set_code(&mut self, tag: usize, code: Sample<u32>) {
        self[tag] = code.map(|code| Value::Unsigned(*code));
    }
}

#[cfg(test)]
mod tests {
    use std::time::SystemTime;

    use packgate_protocols::SignalType;

    use super::*;
    use crate::testing::{self, Clock, OPERATING, STATE, STOPPED};
    use crate::{Engine, LinkStats, Memory, Readings, Target};

    fn sample(number: u32) -> SignalSample {
        Sample::received(Ok(Value::Unsigned(number)), SystemTime::UNIX_EPOCH)
    }

    #[test]
    fn a_change_copies_one_chunk_and_leaves_the_earlier_clone_as_it_was() {
        let samples: Vec<_> = (0..1000).map(sample).collect();
        let earlier = Tags::from(samples.clone());
        let mut later = earlier.clone();
        later[40] = sample(7);

        assert!(earlier.iter().eq(&samples));
        assert_eq!(later[40], sample(7));
        assert_eq!(later[999], sample(999));
        let copied: Vec<_> = (0..later.len()).filter(|tag| !std::ptr::eq(&earlier[*tag], &later[*tag])).collect();
        assert_eq!(copied, Vec::from_iter(32..64));
    }

    #[test]
    fn a_snapshot_after_a_read_of_the_state_shares_all_other_chunks_with_the_one_before() {
        let names: Vec<String> = (1..1000).map(|tag| format!("tag{tag}")).collect();
        let tags: Vec<_> = names.iter().map(|name| (name.as_str(), SignalType::Unsigned32)).collect();
        let spec = Arc::new(testing::spec(&tags));
        let clock = Clock::new();
        let mut engine = Engine::new(spec.clone(), Memory::default(), clock.at(0));
        let mut readings = Readings::new(&spec.timing, LinkStats::default(), clock.at(0).instant);
        let mut publish = |targets: &[Target], value, millis| {
            targets.iter().for_each(|target| readings.set(*target, Ok(Value::Unsigned(value))));
            engine.update(&mut readings, clock.at(millis));
            engine.take_output(clock.at(millis)).0.unwrap()
        };

        let earlier = publish(&spec.reads, STOPPED, 0);
        let later = publish(&spec.state_reads, OPERATING, 100);

        assert_eq!(earlier.tags[STATE].value, Ok(Value::Unsigned(STOPPED)));
        assert_eq!(later.tags[STATE].value, Ok(Value::Unsigned(OPERATING)));
        let copied = (0..1000).filter(|tag| !std::ptr::eq(&earlier.tags[*tag], &later.tags[*tag]));
        assert_eq!(copied.count(), CHUNK_LENGTH);
    }
}
