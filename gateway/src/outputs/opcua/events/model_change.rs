//! Tells clients to browse again after a reload (OPC 10000-3, 9.32).

use std::sync::Arc;

use opcua::types::{ExtensionObject, ModelChangeStructureDataType, ModelChangeStructureVerbMask as Verb, NodeId};

use super::Event;
use crate::outputs::opcua::nodes::model::named;
use crate::outputs::opcua::nodes::{Instance, MACHINES, PACKML_OBJECTS};
use crate::runtime::{Machine, Machines};

fn change(affected: NodeId, affected_type: NodeId, verb: u8) -> ExtensionObject {
    ExtensionObject::from_message(ModelChangeStructureDataType { affected, affected_type, verb })
}

/// `None` if no machine was added, removed or configured anew.
pub(super) fn between(before: &Machines, after: &Machines) -> Option<Event> {
    let mut changes = Vec::new();
    let mut note = |machine: &Arc<Machine>, verb: u8| {
        for root in [Instance::ws_machine(machine.clone()), Instance::packml_object(machine.clone())] {
            changes.push(change(root.id(), root.part.type_definition.clone().unwrap_or_default(), verb));
        }
    };
    let mut folders = 0;
    for machine in after.all() {
        match before.get(&machine.spec.name) {
            Some(earlier) if Arc::ptr_eq(earlier, machine) => {}
            Some(_) => note(machine, Verb::ReferenceAdded as u8 | Verb::ReferenceDeleted as u8),
            None => {
                note(machine, Verb::NodeAdded as u8);
                folders |= Verb::ReferenceAdded as u8;
            }
        }
    }
    for machine in before.all().iter().filter(|machine| after.get(&machine.spec.name).is_none()) {
        note(machine, Verb::NodeDeleted as u8);
        folders |= Verb::ReferenceDeleted as u8;
    }
    if folders != 0 {
        changes.extend([&*MACHINES, &*PACKML_OBJECTS].map(|id| change(id.clone(), named("FolderType"), folders)));
    }
    let event = || Event::of_server("GeneralModelChangeEventType", 100, "The machines were configured anew");
    (!changes.is_empty()).then(|| event().with([("Changes", changes.into())]))
}
