//! Keeps the source time stamp of a value for as long as the value stays the same.
//!
//! The engine knows when a tag or a field of the status has last changed. For the few other variables of a machine,
//! such as those of its orders, the value that was last served is remembered here.

use std::collections::HashMap;
use std::time::SystemTime;

use opcua::types::{StatusCode, Variant};
use packgate_engine::Snapshot;
use packgate_mappings::StatusField;
use parking_lot::Mutex;

use super::instance::Instance;
use super::values::{Reading, ValueSource, timestamp};
use crate::outputs::opcua::budget::fingerprint;
use crate::runtime::Machines;

/// The fingerprint of a value or a bad status, and since when it has been served.
type Served = (Result<u64, StatusCode>, SystemTime);

/// By the name of the machine, and the address of the template's part.
#[derive(Default)]
pub(crate) struct Stamps(Mutex<HashMap<String, HashMap<usize, Served>>>);

impl Stamps {
    pub(super) fn read(&self, node: &Instance, snapshot: &Snapshot) -> Reading {
        let (value, latest) = node.read(snapshot);
        let time = known_since(node, snapshot).unwrap_or_else(|| self.served_since(node, &value, latest));
        Reading { value, time: timestamp(time) }
    }

    fn served_since(&self, node: &Instance, value: &Result<Variant, StatusCode>, latest: SystemTime) -> SystemTime {
        let seen = value.as_ref().map(fingerprint).map_err(|status| *status);
        let name = &node.machine.spec.name;
        let mut machines = self.0.lock();
        if !machines.contains_key(name) {
            machines.insert(name.clone(), HashMap::new());
        }
        let Some(parts) = machines.get_mut(name) else { return latest };
        let served = parts.entry(std::ptr::from_ref(node.part).addr()).or_insert((seen, latest));
        // A request that began earlier may still read an older snapshot.
        if served.0 != seen && served.1 <= latest {
            *served = (seen, latest);
        }
        if served.0 == seen { served.1 } else { latest }
    }

    /// Forgets the machines that a reload has removed.
    pub(crate) fn keep_only(&self, machines: &Machines) {
        self.0.lock().retain(|name, _| machines.get(name).is_some());
    }
}

fn known_since(node: &Instance, snapshot: &Snapshot) -> Option<SystemTime> {
    use ValueSource as S;
    let changed = &snapshot.changed;
    let Some(source) = node.part.source() else { return Some(changed.configured) };
    match source {
        S::Point | S::Mode | S::Program | S::Code | S::Message => node.tag.map(|tag| changed.of_tag(tag)),
        S::Number | S::EngineeringUnits | S::StateNumber | S::SpeedUnit | S::Extent | S::UnitSupportedModes => {
            Some(changed.configured)
        }
        S::Profile | S::Version | S::Name | S::Manufacturer | S::Model | S::SerialNumber | S::ProductInstanceUri => {
            Some(changed.configured)
        }
        S::Location => Some(changed.configured),
        S::Online => Some(snapshot.since),
        S::SpeedRange => Some(changed.of_field(StatusField::DesignSpeed)),
        // An outer state machine stays in one state while the inner ones move.
        S::CurrentState | S::CurrentStateId | S::CurrentStateNumber => {
            let state = snapshot.status.state.good()?;
            node.part.states.iter().any(|(name, _)| *name == state.name()).then(|| changed.of_field(StatusField::State))
        }
        other => other.field().map(|field| changed.of_field(field)),
    }
}
