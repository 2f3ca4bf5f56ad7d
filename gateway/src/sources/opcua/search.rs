//! Looks through a server's folders for an OPC 30050 or OPC 40600 machine.

use std::collections::{BTreeSet, HashSet};

use opcua::types::{NodeClass, NodeId, ObjectId};
use packgate_engine::Failure;

use super::browse::Child;
use super::connection::Connection;
use super::findings;
use super::gaps::Gaps;
use super::namespaces::{Namespaces, PACKML, WEIHENSTEPHAN};
use crate::runtime::LinkError;

const PACKML_BASE_OBJECT_TYPE: u32 = 6;
const WS_MACHINE_TYPE: u32 = 1000;
/// How far below `Objects` a machine is looked for. The standards put it at 2.
const MAX_DEPTH: usize = 4;

pub(super) struct Search<'a> {
    connection: &'a Connection,
    /// Lists that the server itself calls incomplete.
    pub gaps: Gaps,
    /// Nodes that are closed to this user. They matter only if no machine is found.
    passed_over: Gaps,
}

impl<'a> Search<'a> {
    pub(super) fn new(connection: &'a Connection) -> Self {
        Self { connection, gaps: Gaps::default(), passed_over: Gaps::default() }
    }

    /// The one machine with this name, or the only one: in OPC 40600, and in OPC 30050.
    pub(super) async fn machine(
        &mut self,
        namespaces: &Namespaces,
        name: Option<&str>,
    ) -> Result<[Option<Child>; 2], LinkError> {
        let types = [
            self.family(namespaces.index(WEIHENSTEPHAN), WS_MACHINE_TYPE, "WSMachineType").await?,
            self.family(namespaces.index(PACKML), PACKML_BASE_OBJECT_TYPE, "PackMLBaseObjectType").await?,
        ];
        let mut level = vec![(NodeId::from(ObjectId::ObjectsFolder), "Objects".to_owned())];
        let mut seen = HashSet::from([NodeId::from(ObjectId::Server)]);
        let mut machines = Vec::new();
        let wanted = |machine: &&Child| name.is_none_or(|name| machine.name == name);
        for depth in 1..=MAX_DEPTH {
            if types.iter().all(Vec::is_empty) || depth > 2 && machines.iter().any(|machine| wanted(&machine)) {
                break;
            }
            let objects = self.children(&std::mem::take(&mut level)).await?.into_iter();
            for child in objects.filter(|child| child.class == NodeClass::Object && seen.insert(child.id.clone())) {
                if types.iter().any(|family| family.contains(&child.type_id)) {
                    machines.push(child)
                } else {
                    level.push((child.id, child.name))
                }
            }
        }
        let chosen = types.each_ref().map(|family| {
            machines.iter().filter(wanted).filter(|machine| family.contains(&machine.type_id)).collect::<Vec<_>>()
        });
        let is_missing = chosen.iter().all(Vec::is_empty);
        let hidden = [&self.gaps, &self.passed_over].into_iter().find(|gaps| is_missing && !gaps.is_empty());
        let names: BTreeSet<_> = machines.iter().map(|machine| &machine.name).collect();
        let all = format!("{:?}", names.iter().take(20).collect::<Vec<_>>());
        let mut reason = match name {
            _ if names.is_empty() => {
                "the server has no OPC 30050 or OPC 40600 machine; list `nodes` in [machine.opcua]".into()
            }
            None if names.len() > 1 => {
                format!("the server has several machines; set `object` in [machine.opcua] to one of {all}")
            }
            Some(name) if is_missing => format!("the server has no machine {name:?}, only {all}"),
            _ if chosen.iter().any(|same| same.len() > 1) => "several machines have the same name; list `nodes`".into(),
            _ => return Ok(chosen.map(|one| one.first().copied().cloned())),
        };
        match hidden {
            Some(gaps) => {
                self.connection.machine.revise(findings::browse_gaps(&gaps.to_string()));
                reason = format!("{gaps}; as far as it can be browsed, {reason}");
            }
            None => self.connection.machine.withdraw(findings::BROWSE_FAILED),
        }
        Err(LinkError::new(Failure::Connect, reason))
    }

    /// A standard type and its subtypes; none if the server lacks its namespace.
    async fn family(&mut self, namespace: Option<u16>, number: u32, name: &str) -> Result<Vec<NodeId>, LinkError> {
        let mut family = Vec::from_iter(namespace.map(|namespace| (NodeId::new(namespace, number), name.to_owned())));
        let mut seen = 0;
        while seen < family.len() {
            let generation = self.children(&family[seen..]).await?;
            seen = family.len();
            for child in generation {
                if child.class == NodeClass::ObjectType && family.iter().all(|(id, _)| *id != child.id) {
                    family.push((child.id, child.name));
                }
            }
        }
        Ok(family.into_iter().map(|(id, _)| id).collect())
    }

    /// The children of all `parents`, which come with their names.
    async fn children(&mut self, parents: &[(NodeId, String)]) -> Result<Vec<Child>, LinkError> {
        let ids: Vec<_> = parents.iter().map(|(id, _)| id.clone()).collect();
        let lists = self.connection.children_of_each(&ids).await?;
        for ((id, name), children) in parents.iter().zip(&lists) {
            let is_closed = children.held_back.is_some_and(|status| status.is_bad());
            let gaps = if is_closed { &mut self.passed_over } else { &mut self.gaps };
            gaps.note(id, name, children);
        }
        Ok(lists.into_iter().flat_map(|children| children.all).collect())
    }
}
