//! What has changed between two snapshots of a machine.

use packgate_mappings::StatusField;

use super::Snapshot;

/// The values and qualities that differ. A value that was only read again has not changed.
#[derive(Clone, Copy)]
pub struct Changes<'a> {
    earlier: &'a Snapshot,
    later: &'a Snapshot,
}

impl Snapshot {
    /// `earlier` must be of the same machine, with no reload in between.
    pub fn changes_since<'a>(&'a self, earlier: &'a Self) -> Changes<'a> {
        Changes { earlier, later: self }
    }
}

impl Changes<'_> {
    /// Whether only times have moved on.
    pub fn is_empty(self) -> bool {
        self.earlier.changes == self.later.changes
    }

    pub fn has_field(self, field: StatusField) -> bool {
        field.read(&self.earlier.status).value != field.read(&self.later.status).value
    }

    pub fn has_tag(self, tag: usize) -> bool {
        let earlier = &self.earlier.tags[tag];
        let later = &self.later.tags[tag];
        // Snapshots share the tags that were not read in between.
        !std::ptr::eq(earlier, later) && earlier.value != later.value
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use packgate_protocols::SignalType;

    use super::*;
    use crate::testing::{self, Clock, OPERATING, STATE, STOPPED};
    use crate::{Engine, LinkStats, Memory, Readings, Target, Value};

    #[test]
    fn only_a_new_value_or_quality_is_a_change() {
        let spec = Arc::new(testing::spec(&[("level", SignalType::Unsigned32)]));
        let level = STATE + 1;
        let clock = Clock::new();
        let mut engine = Engine::new(spec.clone(), Memory::default(), clock.at(0));
        let mut readings = Readings::new(&spec.timing, LinkStats::default(), clock.at(0).instant);
        let mut publish = |state, millis| {
            readings.set(Target::Point(STATE), Ok(Value::Unsigned(state)));
            readings.set(Target::Point(level), Ok(Value::Unsigned(7)));
            engine.update(&mut readings, clock.at(millis));
            engine.take_output(clock.at(millis)).0.unwrap()
        };
        let first = publish(STOPPED, 0);
        let same = publish(STOPPED, 100);
        let started = publish(OPERATING, 200);

        let changes = same.changes_since(&first);
        assert!(changes.is_empty() && !changes.has_tag(STATE) && !changes.has_field(StatusField::State));

        let changes = started.changes_since(&first);
        let fields: Vec<_> = StatusField::ALL.iter().copied().filter(|field| changes.has_field(*field)).collect();
        assert_eq!(fields, [StatusField::State, StatusField::WsState]);
        assert!(!changes.is_empty() && changes.has_tag(STATE) && !changes.has_tag(level));
    }
}
