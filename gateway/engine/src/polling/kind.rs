//! How fresh each value has to be.

use std::time::Duration;

use packgate_mappings::Quantity;

use crate::{BatchTags, Spec, Target};

/// The more pressing kinds come first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReadKind {
    /// A part of the state.
    State,
    /// What counts, speeds, orders and warnings are made from.
    Production,
    /// Any other counter.
    Counter,
    Other,
    /// A tag with a `poll` of its own.
    Every(Duration),
}

impl Spec {
    pub fn read_kind(&self, target: Target) -> ReadKind {
        if self.state_reads.contains(&target) {
            return ReadKind::State;
        }
        let Target::Point(tag) = target else { return ReadKind::Production };
        if let Some(period) = self.poll_of(target) {
            ReadKind::Every(period)
        } else if self.production_tags().any(|own| own == tag) {
            ReadKind::Production
        } else if self.counters.binary_search_by_key(&tag, |(counter, _)| *counter).is_ok() {
            ReadKind::Counter
        } else {
            ReadKind::Other
        }
    }

    fn production_tags(&self) -> impl Iterator<Item = usize> {
        let roles = &self.mapping.roles;
        let counters = roles.production.iter().flat_map(|choice| [choice.processed, choice.defective, choice.good]);
        let speeds = [roles.speed, roles.set_speed, tag_of(roles.design_speed)].map(|speed| Some(speed?.tag));
        let others = [tag_of(roles.items_per_count), roles.warning];
        counters.chain(speeds).chain(others).flatten().chain(self.batch.into_iter().flat_map(BatchTags::tags))
    }
}

fn tag_of<T>(quantity: Option<Quantity<T>>) -> Option<T> {
    match quantity? {
        Quantity::Tag(tag) => Some(tag),
        Quantity::Fixed(_) => None,
    }
}
