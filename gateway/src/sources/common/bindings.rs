//! Which addresses of a machine hold which PackTag or data point.

use std::collections::{HashMap, HashSet};

use packgate_engine::{Spec, Target};
use packgate_mappings::registers::Span;
use packgate_mappings::{Width, catalogue};
use packgate_protocols::packml::PackTag;

use crate::runtime::{Commands, Preparation};
use crate::settings::Problem;

/// Where a value lies, in a protocol's own terms.
pub(crate) trait Location: Copy {
    /// A table or a data block. One read never goes beyond one.
    type Area: Copy + Ord;

    fn area(&self) -> Self::Area;

    fn span(&self) -> Span;

    /// Whether it is a single bit, which may share its span with other values.
    fn is_bit(&self) -> bool;

    fn is_writable(&self) -> bool;

    /// Where it wraps, if it is an integer of 16 or 32 bits that is taken as it stands.
    fn width(&self) -> Option<Width>;
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Binding<L> {
    pub target: Target,
    pub location: L,
}

pub(crate) struct Bindings<L> {
    /// In the order of area and address.
    all: Vec<Binding<L>>,
    by_target: HashMap<Target, usize>,
    /// The data point of the set speed, if the machine takes a new one in `Command.MachSpeed`.
    set_speed: Option<Target>,
}

impl<L: Location> Bindings<L> {
    /// Makes a binding of each entry of the table `key`, in the order given.
    pub(crate) fn resolve<'a, E: 'a>(
        key: &str,
        entries: impl IntoIterator<Item = (&'a String, &'a E)>,
        machine: &mut Preparation,
        mut bind: impl FnMut(&str, &E, &mut Preparation) -> Result<Binding<L>, String>,
    ) -> Result<Self, Problem> {
        let mut all = Vec::new();
        let mut names = HashMap::new();
        for (name, entry) in entries {
            let problem = |message: &str| Problem::at(&[key, name], format!("{name}: {message}"));
            let binding = bind(name, entry, machine).map_err(|message| problem(&message))?;
            if let Some(other) = names.insert(binding.target, name) {
                return Err(problem(&format!("it is the same value as {other}, which is bound too")));
            }
            all.push(binding);
        }
        all.sort_by_key(|binding| (binding.location.area(), binding.location.span()));
        // This mistake in copying addresses from a manual gives believable numbers.
        for [first, second] in all.array_windows().filter(|[a, b]| overlap_in_part(&a.location, &b.location)) {
            let name = names[&second.target];
            let message = format!("{name} lies partly in the registers of {}", names[&first.target]);
            machine.warnings.push(Problem::at(&[key, name], message));
        }

        let by_target: HashMap<_, _> = all.iter().enumerate().map(|(index, it)| (it.target, index)).collect();
        let set_speed = catalogue::locate_signal(machine.points.all(), catalogue::SET_SPEED).map(Target::Point);
        let commanded = by_target.contains_key(&Target::Pack(PackTag::CommandMachSpeed));
        Ok(Self { all, by_target, set_speed: set_speed.filter(|_| commanded) })
    }

    pub(crate) fn targets(&self) -> Vec<Target> {
        self.all.iter().map(|binding| binding.target).collect()
    }

    /// The data points that come from 16 or 32 bits.
    pub(crate) fn narrow(&self) -> Vec<(usize, Width)> {
        let narrow = |binding: &Binding<L>| match binding.target {
            Target::Point(tag) => Some((tag, binding.location.width()?)),
            Target::Pack(_) => None,
        };
        self.all.iter().filter_map(narrow).collect()
    }

    pub(crate) fn polled(&self, spec: &Spec) -> Vec<Binding<L>> {
        let reads: HashSet<_> = spec.reads.iter().collect();
        self.all.iter().filter(|binding| reads.contains(&binding.target)).copied().collect()
    }

    pub(crate) fn get(&self, target: Target) -> Option<&L> {
        self.by_target.get(&target).map(|index| &self.all[*index].location)
    }

    /// Where a write to `target` goes.
    pub(crate) fn written(&self, target: Target) -> Option<&L> {
        let target = if Some(target) == self.set_speed { Target::Pack(PackTag::CommandMachSpeed) } else { target };
        self.get(target).filter(|location| location.is_writable())
    }
}

fn overlap_in_part<L: Location>(a: &L, b: &L) -> bool {
    !a.is_bit() && !b.is_bit() && a.area() == b.area() && a.span() != b.span() && a.span().overlaps(b.span())
}

/// The PackTags of the Command group among the bound targets.
pub(crate) fn command_tags(bound: &[Target], methods: bool) -> Commands {
    let command = |target: &Target| match *target {
        Target::Pack(tag) if tag.is_command() => Some(tag),
        _ => None,
    };
    Commands { tags: bound.iter().filter_map(command).collect(), methods }
}
