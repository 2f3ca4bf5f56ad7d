//! Finds out which node of an OPC 30050 or OPC 40600 machine holds what.

use std::collections::HashMap;

use opcua::types::{EUInformation, NodeClass, NodeId, Variant};
use packgate_engine::{Finding, Spec, Target};
use packgate_mappings::{Quantity, SpeedUnit, catalogue};
use packgate_protocols::TagNumber;
use packgate_protocols::packml::PackTag;

use super::browse::{Child, Children};
use super::connection::Connection;
use super::findings::SPEED_UNIT;
use super::gaps::Gaps;
use super::namespaces::Namespaces;
use super::search::Search;
use super::state::Level;
use crate::runtime::LinkError;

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
    /// What is published but not written, and why: nodes that may have moved.
    pub unwritten: Vec<(Target, Finding)>,
    /// Whether a further namespace would tell more about a listed index.
    pub awaits_namespace: bool,
    pub gaps: Gaps,
    /// What may lie in one of the gaps, and so is not known to be absent.
    pub unseen: Vec<Target>,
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

    /// Whether the nodes have to be found again, now that the server has these namespaces.
    pub(super) fn is_outdated_by(&self, now: &Namespaces) -> bool {
        now.contradicts(&self.namespaces) || self.awaits_namespace && !now.is_empty() && *now != self.namespaces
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
    let mut search = Search::new(connection);
    let [ws, packml] = search.machine(namespaces, name).await?;
    let mut reader = Reader { connection, spec, found: Found { gaps: search.gaps, ..Found::default() } };
    reader.ws_machine(ws.as_ref()).await?;
    let has_state = reader.found.has_state_machine();
    reader.packml_machine(packml.as_ref(), !has_state).await?;
    Ok(reader.found)
}

struct Reader<'a> {
    connection: &'a Connection,
    spec: &'a Spec,
    found: Found,
}

impl Reader<'_> {
    /// The children of each of these parts of the machine.
    async fn children_of_each(&mut self, parts: &[Child]) -> Result<Vec<Children>, LinkError> {
        let ids: Vec<_> = parts.iter().map(|part| part.id.clone()).collect();
        let lists = self.connection.children_of_each(&ids).await?;
        parts.iter().zip(&lists).for_each(|(part, children)| self.found.gaps.note(&part.id, &part.name, children));
        Ok(lists)
    }

    /// None if the part is not there.
    async fn children(&mut self, part: Option<&Child>) -> Result<Children, LinkError> {
        Ok(self.children_of_each(part.cloned().as_slice()).await?.pop().unwrap_or_default())
    }

    async fn packml_machine(&mut self, machine: Option<&Child>, with_values: bool) -> Result<(), LinkError> {
        let parts = self.children(machine).await?;
        self.methods(machine, &parts, None).await?;
        self.state_machines(parts.named("BaseStateMachine")).await?;
        for (group, tags) in [("Status", STATUS), ("Admin", ADMIN)].into_iter().filter(|_| with_values) {
            let variables = self.children(parts.named(group)).await?;
            let has_gap = if parts.named(group).is_some() { &variables } else { &parts }.held_back.is_some();
            for (name, tag) in tags {
                let target = match catalogue::paired_with(tag) {
                    Some(number) => catalogue::locate_signal(&self.spec.description.points, number).map(Target::Point),
                    None => Some(Target::Pack(tag)),
                };
                target.into_iter().for_each(|target| self.found.add(variables.get(name), Role::Value(target)));
                self.found.unseen.extend(target.filter(|_| has_gap));
            }
        }
        Ok(())
    }

    async fn ws_machine(&mut self, machine: Option<&Child>) -> Result<(), LinkError> {
        let groups = self.children(machine).await?.all.into_iter();
        let groups: Vec<_> = groups.filter(|group| group.class == NodeClass::Object).collect();
        let members = self.children_of_each(&groups).await?.into_iter().flat_map(|members| members.all);
        let members: Vec<_> = members.collect();
        let parts = self.children_of_each(&members).await?;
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
                self.check_unit(tag, parts).await?;
            } else if Some(tag) == self.spec.mapping.roles.state {
                self.state_machines(Some(member)).await?;
            } else {
                self.found.add(parts.get("WSAlarmCode").or(parts.get("WSWarningCode")), role);
                self.found.unseen.extend(parts.held_back.and(role.target()));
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

    async fn check_unit(&mut self, tag: usize, parts: &Children) -> Result<(), LinkError> {
        let roles = &self.spec.mapping.roles;
        let design = if let Some(Quantity::Tag(speed)) = roles.design_speed { Some(speed) } else { None };
        let speed = [roles.speed, roles.set_speed, design].into_iter().flatten().find(|speed| speed.tag == tag);
        let point = self.spec.point(tag);
        // A unit in the configuration is the user's last word.
        let (Some(speed), None) = (speed, &point.unit) else { return Ok(()) };
        let Some(units) = parts.get("EngineeringUnits") else {
            if let Some(status) = parts.held_back {
                let evidence = format!("the server does not show its unit ({status}), so it is withheld");
                let fix = "give it its `unit` in [machine.tags]";
                let finding = Finding::new(SPEED_UNIT, Some(&point.name), evidence, fix);
                self.found.withheld.push((Target::Point(tag), finding));
            }
            return Ok(());
        };
        let Some(Variant::ExtensionObject(units)) =
            self.connection.read_values(vec![units.clone()]).await?.remove(0).value
        else {
            return Ok(());
        };
        let unit = units.inner_as::<EUInformation>().map_or("", |units| units.display_name.text.as_ref());
        if SpeedUnit::parse(Some(unit)).is_some_and(|stated| stated != speed.unit) {
            let evidence = format!("the machine gives it in {unit:?} and not per minute, so it is withheld");
            let fix = format!("[machine.tags] {} = {{ unit = {unit:?} }}", point.name);
            self.found.withheld.push((Target::Point(tag), Finding::new(SPEED_UNIT, Some(&point.name), evidence, fix)));
        }
        Ok(())
    }

    async fn state_machines(&mut self, outermost: Option<&Child>) -> Result<(), LinkError> {
        let follow = !self.found.has_state_machine();
        let mut machines = vec![(Level::Base, outermost.cloned())];
        while let Some((level, machine)) = machines.pop() {
            let parts = self.children(machine.as_ref()).await?;
            self.methods(machine.as_ref(), &parts, Some(level)).await?;
            if follow {
                let properties = self.children(parts.named("CurrentState")).await?;
                self.found.add(parts.get("CurrentState"), Role::StateText(level));
                self.found.add(properties.get("Id"), Role::StateId(level));
            }
            machines.extend(level.inner().iter().map(|(name, inner)| (*inner, parts.named(name).cloned())));
        }
        Ok(())
    }

    async fn methods(
        &mut self,
        object: Option<&Child>,
        parts: &Children,
        level: Option<Level>,
    ) -> Result<(), LinkError> {
        let Some(object) = object else { return Ok(()) };
        for method in parts.all.iter().filter(|part| part.class == NodeClass::Method) {
            let takes_arguments =
                method.name == "Start" && self.children(Some(method)).await?.get("InputArguments").is_some();
            let name = if (level, &*method.name) == (Some(Level::Execute), "Reset") {
                RESET_FROM_COMPLETE
            } else {
                &method.name
            };
            let callable = Callable { object: object.id.clone(), method: method.id.clone(), takes_arguments };
            self.found.methods.insert(name.to_owned(), callable);
        }
        Ok(())
    }
}
