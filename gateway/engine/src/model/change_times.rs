//! Since when each tag and each field of the status has had its present value or quality.

use std::sync::Arc;
use std::time::SystemTime;

use packgate_mappings::{Status, StatusField};

use super::Tags;
use super::tags::CHUNK_LENGTH;

/// A clone copies no time, and a change copies only its own chunk.
#[derive(Debug, Clone)]
pub struct ChangeTimes {
    /// When the machine got its present configuration.
    pub configured: SystemTime,
    tags: Arc<[Arc<[SystemTime; CHUNK_LENGTH]>]>,
    /// In the order of [`StatusField::ALL`].
    fields: Arc<[SystemTime]>,
}

impl ChangeTimes {
    pub(crate) fn new(tag_count: usize, time: SystemTime) -> Self {
        let chunk = Arc::new([time; CHUNK_LENGTH]);
        Self {
            configured: time,
            tags: vec![chunk; tag_count.div_ceil(CHUNK_LENGTH)].into(),
            fields: vec![time; StatusField::ALL.len()].into(),
        }
    }

    pub fn of_tag(&self, tag: usize) -> SystemTime {
        self.tags[tag / CHUNK_LENGTH][tag % CHUNK_LENGTH]
    }

    pub fn of_field(&self, field: StatusField) -> SystemTime {
        let mut fields = StatusField::ALL.iter().zip(self.fields.iter());
        fields.find(|(known, _)| **known == field).map_or(self.configured, |(_, time)| *time)
    }

    /// Notes what differs between an earlier and a later look at the machine, taken at `time`.
    pub(crate) fn follow(&mut self, earlier: (&Tags, &Status), later: (&Tags, &Status), time: SystemTime) {
        for tag in later.0.differences(earlier.0) {
            let chunk = &mut Arc::make_mut(&mut self.tags)[tag / CHUNK_LENGTH];
            Arc::make_mut(chunk)[tag % CHUNK_LENGTH] = time;
        }
        for (place, field) in StatusField::ALL.iter().enumerate() {
            if field.read(earlier.1).value != field.read(later.1).value {
                Arc::make_mut(&mut self.fields)[place] = time;
            }
        }
    }
}
