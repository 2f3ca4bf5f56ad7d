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

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use packgate_mappings::{Bad, Sample};

    use super::*;
    use crate::testing::{self, Rig};
    use crate::{Unrecorded, Value};

    #[test]
    fn reading_the_same_value_again_is_no_change() {
        let at = |second| SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        let earlier = Tags::from(vec![Sample { value: Ok(Value::Unsigned(1)), time: at(0) }; 40]);
        let mut later = earlier.clone();
        later[0].time = at(1);
        later[1].value = Ok(Value::Unsigned(2));
        later[39].value = Err(Bad::Stale);
        let status = Rig::new(testing::spec(&[]), &[], Unrecorded::Leave).engine.snapshot().status;
        let stopped = Status { stop_reason: Sample { value: Ok(17), time: at(1) }, ..status };
        let mut times = ChangeTimes::new(40, at(0));
        times.follow((&earlier, &status), (&later, &stopped), at(1));
        assert_eq!([0, 1, 33, 39].map(|tag| times.of_tag(tag)), [0, 1, 0, 1].map(at));
        assert_eq!([StatusField::State, StatusField::StopReason].map(|field| times.of_field(field)), [0, 1].map(at));
    }
}
