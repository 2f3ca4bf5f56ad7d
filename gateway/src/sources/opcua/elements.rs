//! Finds out which elements of arrays can be written alone.
//!
//! Some servers ignore the IndexRange of a request. They would replace the whole array with the one element, so a
//! server first has to show in a Read that it applies a range.

use std::collections::{HashMap, HashSet};

use opcua::types::{DataValue, NodeId, NumericRange, ReadValueId, Variant};
use packgate_engine::{Binding, Route, Spec, Target};

use super::channel::MAX_ARRAY_LENGTH;
use super::connection::Connection;
use super::discover::Found;
use super::fault::Fault;
use super::findings;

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
        } else if is_meant_for_writing(spec, target) {
            connection.report(findings::no_index_range(&spec.name_of(target), &item.node));
        }
    }
    Ok(writable)
}

fn is_meant_for_writing(spec: &Spec, target: Target) -> bool {
    let is_writable = matches!(target, Target::Point(tag) if spec.control.writable.contains(&tag));
    let gives_command = |binding: &Binding| match &binding.route {
        Route::Writes(writes) => writes.iter().any(|write| write.target == target),
        Route::Method(_) => false,
    };
    is_writable || spec.control.commands.values().any(gives_command)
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
