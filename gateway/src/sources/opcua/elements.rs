//! Finds out which elements of arrays can be written alone.
//!
//! Some servers ignore the IndexRange of a request. They would replace the whole array with the one element, so a
//! server first has to show in a Read that it applies a range. Some apply it only there, which nothing shows but the
//! array after a write.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use opcua::types::{DataValue, NodeId, NumericRange, ReadValueId, Variant};
use packgate_engine::{Binding, Finding, Route, Spec, Target};

use super::channel::MAX_ARRAY_LENGTH;
use super::connection::Connection;
use super::discover::{Found, Role};
use super::fault::Fault;
use super::findings;
use super::nodes::Nodes;
use super::values::{self, Unusable};

/// How long after a write the array is watched, since a PLC may show it only after its next scan.
const WATCH_TIME: Duration = Duration::from_secs(2);

pub(super) async fn writable(connection: &Connection, found: &Found, spec: &Spec) -> Result<HashSet<Target>, Fault> {
    let mut verdicts = HashMap::new();
    let mut writable = HashSet::new();
    for item in found.items.iter().filter(|item| item.index.is_some()) {
        let Some(target) = item.role.target() else { continue };
        if !verdicts.contains_key(&item.node) {
            verdicts.insert(&item.node, applies_ranges(connection, &item.node).await?);
        }
        if verdicts[&item.node] {
            writable.insert(target);
            connection.machine.withdraw_for(findings::NO_INDEX_RANGE, &spec.name_of(target));
        } else if is_meant_for_writing(spec, target) {
            connection.report(findings::no_index_range(&spec.name_of(target), &item.node));
        }
    }
    Ok(writable)
}

fn is_meant_for_writing(spec: &Spec, target: Target) -> bool {
    let is_writable = matches!(target, Target::Point(tag) if spec.control.writable.contains(&tag));
    is_writable || gives_command(spec, target)
}

fn gives_command(spec: &Spec, target: Target) -> bool {
    let gives_command = |binding: &Binding| match &binding.route {
        Route::Writes(writes) => writes.iter().any(|write| write.target == target),
        Route::Method(_) => false,
    };
    spec.control.commands.values().any(gives_command)
}

/// Such a server gives one element for the first index, and none for an index beyond the end.
async fn applies_ranges(connection: &Connection, node: &NodeId) -> Result<bool, Fault> {
    let element = |index| ReadValueId { index_range: NumericRange::Index(index), ..node.clone().into() };
    let length = |read: &DataValue| {
        let value = read.value.as_ref().filter(|_| read.status().is_good());
        value.and_then(Variant::as_array).map_or(0, Vec::len)
    };
    match connection.read_all(&[element(0), element(MAX_ARRAY_LENGTH as u32)]).await {
        Ok(values) => Ok(length(&values[0]) == 1 && length(&values[1]) == 0),
        Err(fault @ Fault::Ended(_)) => Err(fault),
        Err(_) => Ok(false),
    }
}

/// A write to an element, and what the array held before.
struct Written {
    target: Target,
    index: u32,
    value: Variant,
    had_others: bool,
    first_before: Option<Variant>,
    watched_until: Instant,
    is_read: bool,
}

impl Written {
    /// Whether the value has taken the place of the whole array, or of its first element.
    fn has_overwritten(&self, after: &DataValue, spec: &Spec) -> bool {
        let holds_it = |index| values::select(after, index).is_ok_and(|element| *element == self.value);
        match values::select(after, Some(1)) {
            Err(Unusable::NotAnArray) => self.had_others && holds_it(None),
            Err(Unusable::TooShort(_)) => self.had_others && holds_it(Some(0)),
            Err(_) => false,
            // A PLC may clear a command, and echo it in another element.
            Ok(_) if gives_command(spec, self.target) => false,
            Ok(_) => {
                let was_other = self.first_before.as_ref().is_some_and(|first| *first != self.value);
                was_other && holds_it(Some(0)) && !holds_it(Some(self.index))
            }
        }
    }
}

/// Watches what writes to elements do to their arrays, over all links to a machine.
#[derive(Default)]
pub(super) struct ElementWrites {
    /// The last one to each element.
    recent: Vec<Written>,
    /// Why no element is written any more.
    pub damage: Option<Finding>,
}

impl ElementWrites {
    pub(super) fn note(&mut self, target: Target, index: u32, value: Variant, before: Option<&DataValue>) {
        let element = |index| before.and_then(|before| values::select(before, Some(index)).ok());
        self.recent.retain(|written| written.target != target);
        self.recent.push(Written {
            target,
            index,
            value,
            had_others: index > 0 || element(1).is_some(),
            first_before: element(0).map(|first| first.into_owned()),
            watched_until: Instant::now() + WATCH_TIME,
            is_read: false,
        });
    }

    /// An element whose array has not been read since it was written.
    pub(super) fn unread(&self) -> Option<Target> {
        self.recent.iter().find(|written| !written.is_read).map(|written| written.target)
    }

    /// Likewise, at the end of its watch. The gate does not read back a write-only tag.
    pub(super) fn overdue(&self) -> Option<Target> {
        let is_overdue = |written: &&Written| !written.is_read && written.watched_until <= Instant::now();
        self.recent.iter().find(is_overdue).map(|written| written.target)
    }

    pub(super) fn was_read(&mut self, target: Target) {
        self.recent.iter_mut().for_each(|written| written.is_read |= written.target == target);
    }

    /// Looks at the latest values of the arrays. Returns the damage, when that is first seen.
    pub(super) fn judge(&mut self, nodes: &Nodes, spec: &Spec) -> Option<Finding> {
        let damage = self.recent.iter().find_map(|written| {
            let node = &nodes.all[nodes.node_of(nodes.item(Role::Value(written.target))?)];
            let finding = || findings::array_overwritten(&spec.name_of(written.target), &node.id, written.index);
            written.has_overwritten(node.value.as_ref()?, spec).then(finding)
        });
        let now = Instant::now();
        self.recent.retain(|written| damage.is_none() && (!written.is_read || now < written.watched_until));
        self.damage = self.damage.take().or(damage.clone());
        damage
    }
}
