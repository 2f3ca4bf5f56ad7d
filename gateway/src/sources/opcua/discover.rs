//! Finds an OPC 30050 or OPC 40600 machine in a server, and which of its nodes holds what.

use std::collections::{BTreeSet, HashMap, HashSet};

use opcua::types::{EUInformation, NodeClass, NodeId, ObjectId, Variant};
use packgate_engine::{Failure, Finding, Spec, Target};
use packgate_mappings::{Quantity, SpeedUnit, catalogue};
use packgate_protocols::TagNumber;
use packgate_protocols::packml::PackTag;

use super::browse::{Child, Children};
use super::connection::Connection;
use super::namespaces::{Namespaces, PACKML, WEIHENSTEPHAN};
use super::state::Level;
use crate::runtime::LinkError;

const PACKML_BASE_OBJECT_TYPE: u32 = 6;
const WS_MACHINE_TYPE: u32 = 1000;
/// How far below `Objects` a machine is looked for. The standards put it at 2.
const MAX_DEPTH: usize = 4;

const STATUS: [(&str, PackTag); 5] = [
    ("UnitModeCurrent", PackTag::UnitModeCurrent),
    ("EquipmentBlocked", PackTag::Blocked),
    ("EquipmentStarved", PackTag::Starved),
    ("CurMachSpeed", PackTag::CurMachSpeed),
    ("MachSpeed", PackTag::MachSpeed),
];
const ADMIN: [(&str, PackTag); 5] = [
    ("MachDesignSpeed", PackTag::MachDesignSpeed),
    ("ProdProcessedCount", PackTag::ProdProcessedCount),
    ("ProdDefectiveCount", PackTag::ProdDefectiveCount),
    ("StopReason", PackTag::StopReason),
    ("Warning", PackTag::Warning),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Value(Target),
    /// `CurrentState` of one of the nested state machines.
    StateText(Level),
    /// `CurrentState.Id`.
    StateId(Level),
}

impl Role {
    /// `None` for the nodes of a state machine.
    pub(super) fn target(self) -> Option<Target> {
        if let Self::Value(target) = self { Some(target) } else { None }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Item {
    pub node: NodeId,
    /// For one element of an array.
    pub index: Option<u32>,
    pub role: Role,
}

#[derive(Debug, Clone)]
pub(super) struct Callable {
    pub object: NodeId,
    pub method: NodeId,
    pub takes_arguments: bool,
}

#[derive(Default)]
pub(super) struct Found {
    pub namespaces: Namespaces,
    pub items: Vec<Item>,
    /// By browse name. Of the two Reset methods, the one from Stopped is called `Reset`.
    pub methods: HashMap<String, Callable>,
    /// What is neither published nor written, and why: speeds in an unexpected unit, and nodes that have moved.
    pub withheld: Vec<(Target, Finding)>,
}

/// The key in [`Found::methods`] of the Reset that leaves Complete.
pub(super) const RESET_FROM_COMPLETE: &str = "ExecuteState.Reset";

impl Found {
    /// Lets a listed node take the place of what browsing has found.
    pub(super) fn replace(&mut self, item: Item, spec: &Spec) {
        let states = [Some(Target::Pack(PackTag::StateCurrent)), spec.mapping.roles.state.map(Target::Point)];
        let is_state = states.into_iter().flatten().any(|target| item.role == Role::Value(target));
        self.items.retain(|found| found.role != item.role && (!is_state || found.role.target().is_some()));
        self.withheld.retain(|(target, _)| item.role != Role::Value(*target));
        self.items.push(item);
    }

    pub(super) fn has_state_machine(&self) -> bool {
        self.items.iter().any(|item| item.role.target().is_none())
    }

    fn add(&mut self, node: Option<&NodeId>, role: Role) {
        if let Some(node) = node.filter(|_| self.items.iter().all(|item| item.role != role)) {
            self.items.push(Item { node: node.clone(), index: None, role });
        }
    }
}

/// A server may show one machine in both models. Then values come from OPC 40600, which loses nothing of a WS machine.
pub(super) async fn machine(
    connection: &Connection,
    namespaces: &Namespaces,
    spec: &Spec,
    name: Option<&str>,
) -> Result<Found, LinkError> {
    let types = [
        connection.family(namespaces.index(WEIHENSTEPHAN), WS_MACHINE_TYPE).await?,
        connection.family(namespaces.index(PACKML), PACKML_BASE_OBJECT_TYPE).await?,
    ];
    let [ws, packml] = search(connection, &types, name).await?;
    let mut reader = Reader { connection, spec, found: Found::default() };
    reader.ws_machine(ws.as_ref()).await?;
    let has_state = reader.found.has_state_machine();
    reader.packml_machine(packml.as_ref(), !has_state).await?;
    Ok(reader.found)
}

/// The one machine with this name, or the only one, as an instance of each family of `types`.
async fn search(
    connection: &Connection,
    types: &[Vec<NodeId>; 2],
    name: Option<&str>,
) -> Result<[Option<NodeId>; 2], LinkError> {
    let mut level = vec![NodeId::from(ObjectId::ObjectsFolder)];
    let mut seen = HashSet::from([NodeId::from(ObjectId::Server)]);
    let mut machines = Vec::new();
    let wanted = |machine: &&Child| name.is_none_or(|name| machine.name == name);
    for depth in 1..=MAX_DEPTH {
        if types.iter().all(Vec::is_empty) || depth > 2 && machines.iter().any(|machine| wanted(&machine)) {
            break;
        }
        let children = connection.children_of_each(&std::mem::take(&mut level)).await?;
        let objects = children.into_iter().flat_map(|children| children.0);
        for child in objects.filter(|child| child.class == NodeClass::Object && seen.insert(child.id.clone())) {
            if types.iter().any(|family| family.contains(&child.type_id)) {
                machines.push(child)
            } else {
                level.push(child.id)
            }
        }
    }
    let chosen = types.each_ref().map(|family| {
        machines.iter().filter(wanted).filter(|machine| family.contains(&machine.type_id)).collect::<Vec<_>>()
    });
    let names: BTreeSet<_> = machines.iter().map(|machine| &machine.name).collect();
    let all = format!("{:?}", names.iter().take(20).collect::<Vec<_>>());
    let reason = match name {
        _ if names.is_empty() => {
            "the server has no OPC 30050 or OPC 40600 machine; list `nodes` in [machine.opcua]".into()
        }
        None if names.len() > 1 => {
            format!("the server has several machines; set `object` in [machine.opcua] to one of {all}")
        }
        Some(name) if chosen.iter().all(Vec::is_empty) => format!("the server has no machine {name:?}, only {all}"),
        _ if chosen.iter().any(|same| same.len() > 1) => "several machines have the same name; list `nodes`".into(),
        _ => return Ok(chosen.map(|one| one.first().map(|machine| machine.id.clone()))),
    };
    Err(LinkError::new(Failure::Connect, reason))
}

struct Reader<'a> {
    connection: &'a Connection,
    spec: &'a Spec,
    found: Found,
}

impl Reader<'_> {
    async fn packml_machine(&mut self, machine: Option<&NodeId>, with_values: bool) -> Result<(), LinkError> {
        let parts = self.connection.children(machine).await?;
        self.methods(machine, &parts, None).await?;
        self.state_machines(parts.get("BaseStateMachine")).await?;
        for (group, tags) in [("Status", STATUS), ("Admin", ADMIN)].into_iter().filter(|_| with_values) {
            let variables = self.connection.children(parts.get(group)).await?;
            for (name, tag) in tags {
                let target = match catalogue::paired_with(tag) {
                    Some(number) => catalogue::locate_signal(&self.spec.description.points, number).map(Target::Point),
                    None => Some(Target::Pack(tag)),
                };
                target.into_iter().for_each(|target| self.found.add(variables.get(name), Role::Value(target)));
            }
        }
        Ok(())
    }

    async fn ws_machine(&mut self, machine: Option<&NodeId>) -> Result<(), LinkError> {
        let groups = self.connection.children(machine).await?.0.into_iter();
        let groups: Vec<_> = groups.filter(|group| group.class == NodeClass::Object).map(|group| group.id).collect();
        let members = self.connection.children_of_each(&groups).await?.into_iter().flat_map(|members| members.0);
        let members: Vec<_> = members.collect();
        let ids: Vec<_> = members.iter().map(|member| member.id.clone()).collect();
        let parts = self.connection.children_of_each(&ids).await?;
        let numbers = parts.iter().filter_map(|parts| parts.get("WSTagNumber").cloned()).collect();
        let mut numbers = self.connection.read_values(numbers).await?.into_iter();

        let mut unread = Vec::new();
        for (member, parts) in members.iter().zip(&parts) {
            let number = parts.get("WSTagNumber").and_then(|_| numbers.next()?.value?.try_cast_to().ok());
            let Some(tag) = self.tag_for(&member.name, number.map(TagNumber)) else {
                unread.extend(number.map(|number| (&member.name, number)));
                continue;
            };
            let role = Role::Value(Target::Point(tag));
            if member.class == NodeClass::Variable {
                self.found.add(Some(&member.id), role);
                self.check_unit(tag, parts.get("EngineeringUnits")).await?;
            } else if Some(tag) == self.spec.mapping.roles.state {
                self.state_machines(Some(&member.id)).await?;
            } else {
                self.found.add(parts.get("WSAlarmCode").or(parts.get("WSWarningCode")), role);
            }
        }
        if !unread.is_empty() {
            let machine = &self.spec.name;
            let count = unread.len();
            let first = &unread[..unread.len().min(10)];
            tracing::info!(
                machine,
                count,
                ?first,
                "data points are not read; name them in [machine.tags] or a description"
            );
        }
        Ok(())
    }

    /// Vendors reuse numbers, so a number alone counts only with a description, or under a `WS_` name.
    fn tag_for(&self, name: &str, number: Option<TagNumber>) -> Option<usize> {
        let index = &self.spec.index;
        let standard = catalogue::by_name(name);
        let named = index.name(name).or_else(|| index.name(&standard?.name));
        let numbered = self.spec.description_file.is_some() || name.starts_with("WS_") && standard.is_none();
        named.or_else(|| index.number(number.filter(|_| numbered)?))
    }

    async fn check_unit(&mut self, tag: usize, units: Option<&NodeId>) -> Result<(), LinkError> {
        let roles = &self.spec.mapping.roles;
        let design = if let Some(Quantity::Tag(speed)) = roles.design_speed { Some(speed) } else { None };
        let speed = [roles.speed, roles.set_speed, design].into_iter().flatten().find(|speed| speed.tag == tag);
        let point = self.spec.point(tag);
        // A unit in the configuration is the user's last word.
        let (Some(speed), Some(units), None) = (speed, units, &point.unit) else { return Ok(()) };
        let Some(Variant::ExtensionObject(units)) =
            self.connection.read_values(vec![units.clone()]).await?.remove(0).value
        else {
            return Ok(());
        };
        let unit = units.inner_as::<EUInformation>().map_or("", |units| units.display_name.text.as_ref());
        if SpeedUnit::parse(Some(unit)).is_some_and(|stated| stated != speed.unit) {
            let evidence = format!("the machine gives it in {unit:?} and not per minute, so it is withheld");
            let fix = format!("[machine.tags] {} = {{ unit = {unit:?} }}", point.name);
            self.found
                .withheld
                .push((Target::Point(tag), Finding::new("speed_unit", Some(&point.name), evidence, fix)));
        }
        Ok(())
    }

    async fn state_machines(&mut self, outermost: Option<&NodeId>) -> Result<(), LinkError> {
        let follow = !self.found.has_state_machine();
        let mut machines = vec![(Level::Base, outermost.cloned())];
        while let Some((level, machine)) = machines.pop() {
            let parts = self.connection.children(machine.as_ref()).await?;
            self.methods(machine.as_ref(), &parts, Some(level)).await?;
            if follow {
                let properties = self.connection.children(parts.get("CurrentState")).await?;
                self.found.add(parts.get("CurrentState"), Role::StateText(level));
                self.found.add(properties.get("Id"), Role::StateId(level));
            }
            machines.extend(level.inner().iter().map(|(name, inner)| (*inner, parts.get(name).cloned())));
        }
        Ok(())
    }

    async fn methods(
        &mut self,
        object: Option<&NodeId>,
        parts: &Children,
        level: Option<Level>,
    ) -> Result<(), LinkError> {
        let Some(object) = object else { return Ok(()) };
        for method in parts.0.iter().filter(|part| part.class == NodeClass::Method) {
            let takes_arguments = method.name == "Start"
                && self.connection.children(Some(&method.id)).await?.get("InputArguments").is_some();
            let name = if (level, &*method.name) == (Some(Level::Execute), "Reset") {
                RESET_FROM_COMPLETE
            } else {
                &method.name
            };
            let callable = Callable { object: object.clone(), method: method.id.clone(), takes_arguments };
            self.found.methods.insert(name.to_owned(), callable);
        }
        Ok(())
    }
}
