//! A type that has tag numbers can give them to one of its instances only.

use std::collections::{BTreeMap, HashSet};

use super::declarations::{Declarations, Type};
use crate::description::outcome::{Note, Place, quote, some_of};

struct Instance<'a> {
    name: &'a str,
    line: usize,
    /// The type or block that it is a member of.
    owner: &'a str,
    is_array: bool,
}

/// A warning for each type with data points that is used more than once. `numbered` names the types that have some.
pub(super) fn repeated<'a>(found: &Declarations, numbered: impl Iterator<Item = &'a str>) -> Vec<Note> {
    let mut by_type = BTreeMap::<_, Vec<_>>::new();
    let members = found.blocks.iter().filter(|block| block.holds_no_points.is_none());
    let members = members.flat_map(|block| block.members.iter().map(|member| (block.outermost(), member)));
    for (owner, member) in members.chain(found.typed_blocks.iter().map(|block| (block.name, block))) {
        let (Type::Named(name) | Type::Array(name)) = &member.data_type else { continue };
        let is_array = matches!(member.data_type, Type::Array(_));
        let instance = Instance { name: member.name, line: member.line, owner, is_array };
        by_type.entry(name.to_lowercase()).or_default().push(instance);
    }
    let mut waiting: Vec<_> = numbered.map(str::to_owned).collect();
    let mut seen = HashSet::new();
    let mut notes = Vec::new();
    while let Some(name) = waiting.pop() {
        let key = name.to_lowercase();
        let Some(instances) = by_type.get(&key).filter(|_| seen.insert(key.clone())) else { continue };
        waiting.extend(instances.iter().map(|instance| instance.owner.to_owned()));
        if instances.len() > 1 || instances[0].is_array {
            let names = some_of(instances.iter().map(|instance| quote(instance.name)));
            notes.push(Place::line(instances[0].line).note(format!(
                "the type {} is used more than once, in {names}, but each of its tag numbers is one data point; \
                 the source does not say of which instance",
                quote(&name)
            )));
        }
    }
    notes
}
