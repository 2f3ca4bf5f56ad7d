//! The nodes of one link with their latest values, and what each means for the machine's tags.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use opcua::types::{DataValue, NodeId, StatusCode, VariableId, Variant, VariantScalarTypeId};
use packgate_engine::{Finding, Spec, Target, Value};
use packgate_mappings::{Bad, Decoded};
use packgate_protocols::Number;
use packgate_protocols::packml::{PackTag, State};

use super::discover::{Found, Role};
use super::polling::Class;
use super::values::{self, Unusable};
use super::{findings, state};
use crate::runtime::Feed;

/// The positions of the two nodes of the server itself.
pub(super) const SERVER_STATE: usize = 0;
pub(super) const NAMESPACE_ARRAY: usize = 1;

/// The value of a tag. With it comes the count of a counter whose tag cannot hold that.
type Reading = Result<(Result<Value, Bad>, Option<Number>), Unusable>;

/// Whether a node's changes come from the subscription.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Monitoring {
    No,
    /// The server has agreed, but has sent nothing yet.
    Promised,
    Working,
}

pub(super) struct Node {
    pub id: NodeId,
    /// Positions in [`Found::items`]. An array has one for each element that is listed.
    items: Vec<usize>,
    pub class: Class,
    /// How fresh it has to be; `None` if it is only written.
    pub period: Option<Duration>,
    pub monitoring: Monitoring,
    /// `None` until the server has answered for it.
    pub value: Option<DataValue>,
    /// Of its last good value, or of the elements of that.
    pub own_type: Option<VariantScalarTypeId>,
    /// Whether its last good value was an array.
    pub is_array: bool,
}

impl Node {
    fn new(id: NodeId, class: Class) -> Self {
        Self {
            id,
            items: Vec::new(),
            class,
            period: None,
            monitoring: Monitoring::No,
            value: None,
            own_type: None,
            is_array: false,
        }
    }

    /// Returns whether the value has changed.
    pub(super) fn store(&mut self, read: DataValue) -> bool {
        if let Some(variant) = read.value.as_ref().filter(|variant| !variant.is_empty()) {
            self.is_array = variant.is_array();
            self.own_type = match variant {
                Variant::Array(array) => Some(array.value_type),
                scalar => scalar.scalar_type_id(),
            };
        }
        let is_same = self.value.as_ref().is_some_and(|old| old.status() == read.status() && old.value == read.value);
        self.value = Some(read);
        !is_same
    }
}

/// What is worked out once for each of [`Found::items`].
struct Use {
    node: usize,
    /// Write-only nodes and the Command group are not.
    is_read: bool,
    is_counter: bool,
    is_withheld: bool,
    /// The kind of the finding that says why it has no value.
    finding: Option<String>,
    is_known_as_wide: bool,
}

pub(super) struct Nodes {
    pub all: Vec<Node>,
    pub found: Found,
    /// The state at the last Read, if the state machines agreed on one.
    pub state: Option<State>,
    spec: Arc<Spec>,
    uses: Vec<Use>,
}

impl Nodes {
    /// `earlier` are the findings that earlier links have left.
    pub(super) fn new(found: Found, spec: Arc<Spec>, earlier: &[Finding]) -> Self {
        let earlier: Vec<_> = earlier.iter().filter(|it| findings::OF_UNUSABLE_VALUES.contains(&&*it.kind)).collect();
        let mut all = vec![
            Node::new(VariableId::Server_ServerStatus_State.into(), Class::Server),
            Node::new(VariableId::Server_NamespaceArray.into(), Class::Other),
        ];
        let reads: HashSet<_> = spec.reads.iter().copied().collect();
        let counters: HashSet<_> = spec.counters.iter().map(|(tag, _)| Target::Point(*tag)).collect();
        let withheld: HashSet<_> = found.withheld.iter().map(|(target, _)| *target).collect();
        let speed = spec.mapping.roles.speed.map(|speed| Target::Point(speed.tag));
        let timing = spec.timing;
        let mut positions = HashMap::new();
        let mut uses = Vec::new();
        for (position, item) in found.items.iter().enumerate() {
            let target = item.role.target();
            let own_period = target.and_then(|target| spec.poll_of(target));
            let is_counter = target.is_some_and(|target| counters.contains(&target));
            let is_read = target.is_none_or(|target| reads.contains(&target));
            let (class, period) = if target.is_none_or(|target| spec.state_reads.contains(&target)) {
                (Class::State, own_period.unwrap_or(timing.state_poll).min(timing.state_poll))
            } else if is_counter || target == speed {
                (Class::Production, own_period.unwrap_or(timing.poll))
            } else {
                (Class::Other, own_period.unwrap_or(timing.poll))
            };
            let index = *positions.entry(&item.node).or_insert_with(|| {
                all.push(Node::new(item.node.clone(), Class::Other));
                all.len() - 1
            });
            let node = &mut all[index];
            node.items.push(position);
            if is_read {
                node.class = node.class.min(class);
                node.period = Some(node.period.map_or(period, |other| other.min(period)));
            }
            let is_withheld = target.is_some_and(|target| withheld.contains(&target));
            let finding = earlier.iter().find(|it| it.tag == target.map(|target| spec.name_of(target)));
            let finding = finding.map(|it| it.kind.clone());
            uses.push(Use { node: index, is_read, is_counter, is_withheld, finding, is_known_as_wide: false });
        }
        Self { all, found, state: None, spec, uses }
    }

    /// A position in [`Found::items`].
    pub(super) fn item(&self, role: Role) -> Option<usize> {
        self.found.items.iter().position(|item| item.role == role)
    }

    pub(super) fn node_of(&self, item: usize) -> usize {
        self.uses[item].node
    }

    /// The positions of the nodes for which `is_wanted` holds.
    pub(super) fn those(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<usize> {
        (0..self.all.len()).filter(|node| is_wanted(&self.all[*node])).collect()
    }

    /// The first tag that a node feeds.
    pub(super) fn name(&self, node: usize) -> String {
        let Some(item) = self.all[node].items.first() else { return self.all[node].id.to_string() };
        self.spec.name_of(self.found.items[*item].role.target().unwrap_or(Target::Pack(PackTag::StateCurrent)))
    }

    fn variant(&self, item: usize) -> Result<Cow<'_, Variant>, Unusable> {
        let read = self.all[self.node_of(item)].value.as_ref();
        let read = read.ok_or(Unusable::Status(StatusCode::BadWaitingForInitialData))?;
        values::select(read, self.found.items[item].index)
    }

    pub(super) fn value(&self, item: usize, target: Target) -> Reading {
        let usage = &self.uses[item];
        if usage.is_withheld {
            return Ok((Err(Bad::Unmapped), None));
        }
        let variant = self.variant(item)?;
        let data_type = self.spec.type_of(target);
        if usage.is_counter {
            return Ok(values::read_counter(&variant, data_type, &self.found.namespaces));
        }
        let roles = &self.spec.mapping.roles;
        let is_code = [roles.fault, roles.warning].into_iter().flatten().any(|tag| Target::Point(tag) == target);
        Ok((values::read(&variant, data_type, is_code, &self.found.namespaces), None))
    }

    /// Marks what the machine turns out not to have, or does not show.
    pub(super) fn announce(&self, feed: &mut Feed) {
        let present: HashSet<_> = self.found.items.iter().filter_map(|item| item.role.target()).collect();
        let missing = self.spec.reads.iter().filter(|target| !present.contains(target));
        let why = |target| if self.found.unseen.contains(target) { Bad::Refused } else { Bad::Absent };
        missing.for_each(|target| feed.set(*target, Err(why(target))));
    }

    pub(super) fn hand_in(&mut self, node: usize, feed: &mut Feed) {
        for position in 0..self.all[node].items.len() {
            let item = self.all[node].items[position];
            let Role::Value(target) = self.found.items[item].role else { continue };
            let reading = self.value(item, target);
            self.keep_finding(item, target, &reading, feed);
            if let (true, Target::Point(tag)) = (self.uses[item].is_counter, target)
                && let Some(bits) = self.variant(item).ok().and_then(|variant| values::counter_bits(&variant))
            {
                feed.set_counter_bits(tag, bits);
            }
            match reading {
                _ if !self.uses[item].is_read => {}
                Ok((value, Some(count))) => feed.set_counter(target, value, count),
                Ok((value, None)) => feed.set(target, value),
                Err(unusable) => feed.set(target, Err(unusable.into())),
            }
        }
    }

    /// Reports what is wrong with a reading, and takes back what no longer is.
    fn keep_finding(&mut self, item: usize, target: Target, reading: &Reading, feed: &Feed) {
        let mut finding = self.finding(item, target, reading);
        let usage = &mut self.uses[item];
        if let Some(wide) = finding.take_if(|finding| finding.kind == findings::WIDE_COUNTER)
            && !std::mem::replace(&mut usage.is_known_as_wide, true)
        {
            feed.report(wide);
        }
        let kind = finding.as_ref().map(|finding| &finding.kind);
        // Any other bad status does not show whether the fault is gone.
        if kind == usage.finding.as_ref() || kind.is_none() && reading.is_err() {
            return;
        }
        if let Some(old) = std::mem::replace(&mut usage.finding, kind.cloned()) {
            feed.withdraw_for(&old, &self.spec.name_of(target));
        }
        finding.into_iter().for_each(|finding| feed.report(finding));
    }

    fn finding(&self, item: usize, target: Target, reading: &Reading) -> Option<Finding> {
        let id = &self.all[self.node_of(item)].id;
        let name = || self.spec.name_of(target);
        match reading {
            Ok((Err(Bad::Unmapped), None)) if !self.uses[item].is_withheld => {
                let data_type = self.spec.type_of(target);
                let own_type = values::misfit(&*self.variant(item).ok()?, data_type)?;
                Some(findings::node_type(&name(), id, own_type, data_type))
            }
            Ok((_, None)) => None,
            Ok((value, Some(count))) => {
                // A Real that only rounds a fraction is no reason to warn.
                let shown = value.as_ref().ok().and_then(Value::number);
                let is_near = shown.is_some_and(|shown| shown.minus(*count).to_f64().abs() < 1.0);
                (!is_near).then(|| findings::wide_counter(&name(), *count, self.spec.type_of(target)))
            }
            Err(Unusable::Status(StatusCode::BadNodeIdUnknown)) => {
                Some(findings::unknown_node(&name(), id, &self.found.namespaces))
            }
            Err(unusable) => findings::array_element(&name(), id, *unusable),
        }
    }

    /// Hands in all that makes up the state. False if the state machines disagree, and get a moment to settle.
    pub(super) fn hand_in_state(&mut self, feed: &mut Feed) -> bool {
        if self.found.has_state_machine() && !self.hand_in_state_machines(feed) {
            return false;
        }
        self.those(|node| node.class == Class::State).into_iter().for_each(|node| self.hand_in(node, feed));
        true
    }

    fn hand_in_state_machines(&mut self, feed: &mut Feed) -> bool {
        let of = |role| self.all[self.node_of(self.item(role)?)].value.as_ref();
        let resolved = state::resolve(|level| {
            state::name(of(Role::StateId(level)), of(Role::StateText(level)), &self.found.namespaces)
        });
        let before = std::mem::replace(&mut self.state, resolved.map(|(state, _)| state));
        if resolved.is_none() && before.is_some() {
            return false;
        }
        let known = resolved.ok_or(Bad::Unmapped);
        let mut packml = known.map(|(state, _)| Value::Signed(state.code()));
        // A substate says more than PackML can, so then the machine counts as one that reports a WS state.
        if let Some(tag) = self.spec.mapping.roles.state.map(Target::Point)
            && let Ok((_, Some(substate))) = known
        {
            feed.set_number(tag, substate.value().into());
            packml = Err(Bad::Absent);
        }
        feed.set(Target::Pack(PackTag::StateCurrent), packml);
        if self.item(Role::StateText(state::Level::Suspended)).is_some() {
            let waits = known.map(|(_, substate)| substate.map(Decoded::from));
            let flag = |of: fn(Decoded) -> bool| waits.map(|waits| Value::Signed(waits.is_some_and(of).into()));
            feed.set(Target::Pack(PackTag::Blocked), flag(|it| it.blocked));
            feed.set(Target::Pack(PackTag::Starved), flag(|it| it.starved));
        }
        true
    }
}
