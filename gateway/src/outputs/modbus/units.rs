//! Which machine answers under which unit id, and with which map.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use packgate_engine::Spec;
use packgate_mappings::registers::{Map, Overlap, Placement};
use parking_lot::Mutex;

use super::commands::Block;
use super::{PinnedRegisters, PinnedUnit};
use crate::runtime::{Config, Machine, Machines, Plant};
use crate::settings::Problem;

const LAST_UNIT: usize = 247;

/// The unit id of each machine, given in the order of the file; `None` for one that is left out.
pub(super) fn units<'a>(specs: impl IntoIterator<Item = &'a Spec>) -> Vec<Option<u8>> {
    let pinned: Vec<Option<u8>> = specs.into_iter().map(pinned_unit).collect();
    let by_position =
        |position| (position <= LAST_UNIT).then_some(position as u8).filter(|id| !pinned.contains(&Some(*id)));
    pinned.iter().zip(1..).map(|(id, position)| id.or_else(|| by_position(position))).collect()
}

/// The registers of a machine from a configuration that has passed [`check`].
pub(super) fn tag_map(spec: &Spec) -> Map {
    lay_out(spec).expect("pinned registers are checked with the configuration")
}

fn lay_out(spec: &Spec) -> Result<Map, Overlap> {
    Map::of_signals(&spec.description.points, |tag| placement(spec, tag))
}

fn placement(spec: &Spec, tag: usize) -> Placement {
    // A tag without an entry in `[machine.tags]` has no limits either.
    let Some(limits) = spec.limits.get(&tag) else { return Placement::default() };
    let pinned = spec.extensions.get::<PinnedRegisters>().and_then(|pinned| pinned.0.get(&spec.point(tag).name));
    Placement { register: pinned.copied(), length: limits.length }
}

pub(super) fn pinned_unit(spec: &Spec) -> Option<u8> {
    spec.extensions.get::<PinnedUnit>().map(|unit| unit.0)
}

/// Only a tag whose address no edit can move may be written.
pub(super) fn is_pinned(spec: &Spec, tag: usize) -> bool {
    placement(spec, tag).register.is_some()
}

/// Lays out each distinct map once.
#[derive(Default)]
struct Maps(HashMap<MapKey, Arc<Map>>);

/// Where a description is in memory, which equal ones share, and what the configuration adds to it.
type MapKey = (usize, Vec<(usize, Placement)>);

impl Maps {
    fn of(&mut self, spec: &Spec) -> Result<Arc<Map>, Overlap> {
        let placements = spec.limits.keys().map(|tag| (*tag, placement(spec, *tag)));
        let placements = placements.filter(|(_, placement)| *placement != Placement::default());
        let key = (Arc::as_ptr(&spec.description).addr(), placements.collect());
        if !self.0.contains_key(&key) {
            self.0.insert(key.clone(), Arc::new(lay_out(spec)?));
        }
        Ok(self.0[&key].clone())
    }
}

pub(super) fn check(config: &Config, is_on: bool, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
    let ids = units(config.machines.iter().map(Arc::as_ref));
    let mut maps = Maps::default();
    let pinned_to = |id: usize| config.machines.iter().find(|spec| pinned_unit(spec).map(usize::from) == Some(id));
    for (position, (spec, id)) in config.machines.iter().zip(&ids).enumerate() {
        let problem = |path: &[&str], message: String| Problem::at(path, message).of_machine(position, &spec.name);
        let map = maps.of(spec);
        let map = map.map_err(|overlap| problem(&["tags", &spec.point(overlap.tag).name], overlap.to_string()))?;
        if !is_on {
            continue;
        }
        // With more machines than unit ids, a pin has to displace somebody.
        let wanted = pinned_unit(spec).map(usize::from).or((ids.len() <= LAST_UNIT).then_some(position + 1));
        if let Some((id, other)) = wanted.and_then(|id| Some((id, pinned_to(id)?)))
            && other.name != spec.name
        {
            let message = format!("the Modbus unit {id} is taken by {:?}; set a free `modbus_unit`", other.name);
            return Err(problem(&["modbus_unit"], message));
        }
        let left_out = map.addresses().iter().filter(|address| address.is_none()).count();
        if left_out > 0 && id.is_some() {
            let message = format!("its last {left_out} tags are left out of the Modbus map, which ends at 65535");
            warnings.push(problem(&["name"], message));
        }
    }
    if let Some(first) = ids.iter().position(Option::is_none).filter(|_| is_on) {
        let others = ids.iter().filter(|id| id.is_none()).count() - 1;
        let message =
            format!("it and {others} more are left out of the Modbus server, whose unit ids end at {LAST_UNIT}");
        warnings.push(Problem::at(&["name"], message).of_machine(first, &config.machines[first].name));
    }
    Ok(())
}

/// A machine as the server presents it. A reload that replaces the machine replaces this too.
pub(super) struct Unit {
    pub machine: Arc<Machine>,
    pub map: Arc<Map>,
    pub commands: Mutex<Block>,
}

/// The units of the running configuration.
#[derive(Default)]
pub(super) struct Directory(Mutex<Listing>);

#[derive(Default)]
struct Listing {
    of: Weak<Machines>,
    units: HashMap<u8, Arc<Unit>>,
}

impl Directory {
    /// Looks for a reload first, so that no request goes to the machine that had the id before.
    pub(super) fn get(&self, plant: &Plant, id: u8) -> Option<Arc<Unit>> {
        let mut listing = self.0.lock();
        let machines = plant.machines();
        if listing.of.as_ptr() != Arc::as_ptr(&machines) {
            *listing = listing.follow(&machines);
        }
        listing.units.get(&id).cloned()
    }
}

impl Listing {
    fn follow(&self, machines: &Arc<Machines>) -> Self {
        let ids = units(machines.all().iter().map(|machine| &*machine.spec));
        let mut maps = Maps::default();
        let unit = |(id, machine): (Option<u8>, &Arc<Machine>)| {
            let unit = match self.units.get(&id?).filter(|unit| Arc::ptr_eq(&unit.machine, machine)) {
                Some(untouched) => untouched.clone(),
                None => {
                    let map = maps.of(&machine.spec).ok()?;
                    Arc::new(Unit { machine: machine.clone(), map, commands: Mutex::default() })
                }
            };
            Some((id?, unit))
        };
        Self { of: Arc::downgrade(machines), units: ids.into_iter().zip(machines.all()).filter_map(unit).collect() }
    }
}
