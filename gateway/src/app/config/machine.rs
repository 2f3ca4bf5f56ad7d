//! Resolves one `[[machine]]` into its [`Spec`].

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use packgate_engine::{Endpoint, Extensions, Limits, Rename, Spec, Target, Timing};
use packgate_mappings::catalogue;
use packgate_protocols::description::{self, Description, Layout};
use packgate_protocols::packml::PackTag;
use packgate_protocols::{Access, Signal, SignalType};

use super::file::{MachineSection, RecipeSection};
use super::{control, mapping, orders};
use crate::app::drivers::SOURCES;
use crate::outputs::AnyOutput;
use crate::runtime::{Preparation, Prepared, SourceKind};
use crate::settings::{self, Fingerprint, Interval, MachineKeys, Pause, Points, Problem, Section, TagSettings};
use crate::simulator;

const MAX_RETRIES: u8 = 10;

/// A `[[machine]]` whose keys have been shared out.
pub(super) struct Unresolved<'a> {
    pub section: MachineSection,
    tags: BTreeMap<String, TagSettings>,
    pub kind: &'static SourceKind,
    source_keys: Section<'a>,
    /// Of a simulated machine.
    built_in: Option<Arc<Description>>,
    extensions: Extensions,
}

pub(super) fn share_out<'a>(mut keys: Section<'a>, outputs: &[Box<AnyOutput>]) -> Result<Unresolved<'a>, Problem> {
    let mut extensions = Extensions::default();
    extensions.insert(keys.fingerprint());
    let built_in = simulator::complete(&mut keys)?;
    let mut machine = MachineKeys { tags: keys.take_tables("tags")?, section: keys };
    for output in outputs {
        output.read_machine_settings(&mut machine, &mut extensions)?;
    }
    let MachineKeys { section: mut keys, tags } = machine;
    let kind = source_kind(keys.text("protocol"))?;
    let source_keys = keys.split_off((kind.keys)());
    for other in SOURCES {
        let foreign = keys.split_off((other.keys)());
        if let Some(key) = (other.keys)().iter().find(|key| foreign.has(key)) {
            return Err(Problem::at(&[key], format!("`{key}` needs `protocol = {:?}`", other.protocol.name)));
        }
    }
    let section = keys.finish()?;
    let tags = tags.into_iter().map(|(name, keys)| Ok((name, keys.finish()?))).collect::<Result<_, Problem>>()?;
    Ok(Unresolved { section, tags, kind, source_keys, built_in, extensions })
}

fn source_kind(protocol: Option<&str>) -> Result<&'static SourceKind, Problem> {
    let Some(name) = protocol else { return Ok(&SOURCES[0]) };
    SOURCES.iter().find(|kind| kind.protocol.name == name).ok_or_else(|| {
        let known: Vec<_> = SOURCES.iter().map(|kind| format!("`{}`", kind.protocol.name)).collect();
        Problem::at(&["protocol"], format!("unknown protocol `{name}`, expected one of {}", known.join(", ")))
    })
}

/// Whether a reload leaves a machine untouched.
pub(crate) fn is_unchanged(old: &Spec, new: &Spec) -> bool {
    old.extensions.get::<Fingerprint>() == new.extensions.get::<Fingerprint>()
        && old.extensions.get::<Rename>() == new.extensions.get::<Rename>()
        && old.language == new.language
        && old.control == new.control
        && old.description == new.description
}

/// What the machines of one configuration have in common.
pub(super) struct Shared<'a> {
    folder: &'a Path,
    language: &'a str,
    pub recipes: &'a [RecipeSection],
    catalogue: Points,
    loaded: HashMap<PathBuf, (Layout, Points)>,
    /// Equal descriptions are kept once; the key only narrows the search.
    distinct: HashMap<(usize, Option<String>), Vec<Points>>,
}

impl<'a> Shared<'a> {
    pub(super) fn new(folder: &'a Path, language: &'a str, recipes: &'a [RecipeSection]) -> Self {
        let catalogue = Points::described(Description::clone(catalogue::description()));
        Self { folder, language, recipes, catalogue, loaded: HashMap::new(), distinct: HashMap::new() }
    }

    fn load(&mut self, path: &Path, layout: &Layout, warnings: &mut Vec<Problem>) -> Result<Points, Problem> {
        if let Some((_, points)) = self.loaded.get(path).filter(|(known, _)| known == layout) {
            return Ok(points.clone());
        }
        let loaded = description::load(path, layout).map_err(|error| Problem::at(&["description"], error))?;
        warnings.extend(
            loaded
                .warnings
                .iter()
                .map(|warning| Problem::at(&["description"], format!("{}: {warning}", path.display()))),
        );
        let points = self.share(Points::described(loaded.description));
        self.loaded.insert(path.to_owned(), (layout.clone(), points.clone()));
        Ok(points)
    }

    fn share(&mut self, points: Points) -> Points {
        let key = (points.all().len(), points.description.identity.serial.clone());
        let similar = self.distinct.entry(key).or_default();
        let same = |known: &&Points| {
            Arc::ptr_eq(&known.description, &points.description) || known.description == points.description
        };
        similar.iter().find(same).cloned().unwrap_or_else(|| {
            similar.push(points.clone());
            points
        })
    }
}

pub(super) fn resolve(machine: Unresolved, shared: &mut Shared, warnings: &mut Vec<Problem>) -> Result<Spec, Problem> {
    let Unresolved { section, tags, kind, source_keys, built_in, mut extensions } = machine;
    check_names(&section)?;
    let description_file = section.description.as_ref().map(|path| settings::resolve(shared.folder, path));
    let is_described = description_file.is_some() || built_in.is_some();
    let mut points = match (&description_file, built_in) {
        (Some(path), _) => shared.load(path, &section.layout, warnings)?,
        (None, Some(description)) => Points::described(Description::clone(&description)),
        (None, None) if kind.protocol.sends_data_points => shared.catalogue.clone(),
        (None, None) => Points::default(),
    };
    points.define(&tags, !is_described)?;
    let counters = [&section.processed, &section.defective, &section.good];
    let preparation = Preparation {
        points: &mut points,
        address: section.address.as_deref(),
        is_described,
        tags: &tags,
        chosen_counters: counters.into_iter().filter_map(Option::as_deref).collect(),
        folder: shared.folder,
        warnings,
    };
    let Prepared { source, mut reads, commands, narrow, discovers } = (kind.prepare)(source_keys, preparation)?;
    extensions.insert(source.clone());
    let derived = add_derived(&section, &mut points, &reads, !discovers && !kind.protocol.sends_data_points)?;
    let tags = points.correct(&tags, shared.language)?;
    check_derived_types(&points, &derived)?;
    reads.retain(|target| match *target {
        Target::Point(tag) => {
            points.all()[tag].access.readable() && (discovers && section.rules.is_empty() || !derived.contains(&tag))
        }
        Target::Pack(tag) => !tag.is_command(),
    });
    points.share(shared.share(points.clone()));

    let mapping = mapping::resolve(&section, &points, &reads, discovers, warnings)?;
    let counters = mapping::counters(&points, &mapping.roles, &tags, &narrow);
    let batch = orders::current_batch(&section, &points)?;
    let recorded =
        section.record.iter().map(|name| points.find(name, &["record"])).collect::<Result<BTreeSet<_>, _>>()?;
    let mut spec = Spec {
        name: section.name.clone(),
        line: section.line.clone(),
        protocol: kind.protocol,
        endpoint: endpoint(&section, kind, &points)?,
        timing: timing(&section)?,
        description_file,
        description: points.description.clone(),
        index: points.index.clone(),
        discovers,
        language: shared.language.to_owned(),
        limits: tags.iter().map(|(tag, settings)| (*tag, limits(settings))).collect(),
        polls: tags.iter().filter_map(|(tag, settings)| Some((*tag, settings.poll?.0))).collect(),
        state_reads: mapping::state_reads(&mapping, &reads),
        reads,
        mapping,
        counters,
        stated_widths: tags.iter().filter_map(|(tag, settings)| settings.counter_bits.and(Some(*tag))).collect(),
        batch,
        control: Default::default(),
        recorded: recorded.into_iter().collect(),
        addressing: source,
        extensions,
    };
    check_polls(&spec)?;
    spec.control = control::resolve(&section, &points, &spec, &commands, warnings)?;
    spec.control.orders = orders::resolve(&section, &points, &spec)?;
    Ok(spec)
}

fn check_names(section: &MachineSection) -> Result<(), Problem> {
    // A name stands in node ids, where a dot ends it, and in URLs.
    let plain = |name: &str| {
        let allowed = |c: char| c.is_alphanumeric() || "_- ".contains(c);
        (1..=64).contains(&name.chars().count()) && name.chars().all(allowed) && name.trim() == name
    };
    if !plain(&section.name) {
        return Err(Problem::at(&["name"], "a name has up to 64 letters, digits, spaces, `_` or `-`"));
    }
    if section.line.as_ref().is_some_and(|line| line.is_empty() || line.len() > 256 || line.contains(char::is_control))
    {
        return Err(Problem::at(&["line"], "a line's name has 1 to 256 bytes and no control characters"));
    }
    Ok(())
}

/// Makes room for the WS data points that translation fills in, and returns them.
fn add_derived(
    section: &MachineSection,
    points: &mut Points,
    reads: &[Target],
    reads_are_bound: bool,
) -> Result<Vec<usize>, Problem> {
    let reports = |tag| reads.contains(&Target::Pack(tag));
    if reports(PackTag::StateCurrent) && !section.rules.is_empty() {
        return Err(Problem::at(&["rules"], "the machine reports StateCurrent, so it takes no `rules`"));
    }
    let wanted = [
        (catalogue::MODE, reports(PackTag::UnitModeCurrent), &section.mode_tag, "mode_tag"),
        (catalogue::PROGRAM, reports(PackTag::UnitModeCurrent), &section.program_tag, "program_tag"),
        (
            catalogue::STATE,
            reports(PackTag::StateCurrent) || !section.rules.is_empty(),
            &section.state_tag,
            "state_tag",
        ),
    ];
    let mut derived = Vec::new();
    for (number, _, chosen, key) in wanted.into_iter().filter(|(_, wanted, ..)| *wanted) {
        let tag = points.standard(number).map_err(|message| Problem::at(&[], message))?;
        let name = &points.all()[tag].name;
        let bound = reads_are_bound && reads.contains(&Target::Point(tag));
        if chosen.is_some() || bound {
            return Err(Problem::at(
                &[key],
                format!("{name} is worked out from the PackTags or rules, so it cannot be read as well"),
            ));
        }
        let point = points.edit(tag);
        point.data_type = SignalType::Hex32;
        point.access = Access::R;
        derived.push(tag);
    }
    Ok(derived)
}

/// Translation fills in 32-bit codes, whatever `[machine.tags]` says.
fn check_derived_types(points: &Points, derived: &[usize]) -> Result<(), Problem> {
    for point in derived.iter().map(|tag| &points.all()[*tag]) {
        let Signal { name, data_type, .. } = point;
        if data_type.is_64_bit() || *data_type == SignalType::Boolean {
            let message = format!("{name} is worked out from the PackTags or rules, so it cannot be a {data_type}");
            return Err(Problem::at(&["tags", name], message));
        }
    }
    Ok(())
}

fn endpoint(section: &MachineSection, kind: &SourceKind, points: &Points) -> Result<Endpoint, Problem> {
    let described = points.description.connection.as_ref().filter(|_| kind.protocol.sends_data_points);
    let address = section.address.clone().or_else(|| described.map(|connection| connection.address()));
    let endpoint = match (&section.simulate, address) {
        (Some(_), _) if section.address.is_some() => Err("a simulated machine takes no `address`".to_owned()),
        (Some(name), _) => Ok(Endpoint::Simulated(name.clone())),
        (None, None) => Err("`address` is missing, and no description gives a connection".to_owned()),
        (None, Some(address)) => (kind.address)(&address).map(Endpoint::Address),
    };
    endpoint.map_err(|message| Problem::at(&["address"], message))
}

fn limits(settings: &TagSettings) -> Limits {
    Limits { min: settings.min, max: settings.max, length: settings.length }
}

/// The parts of the state are read together, so that no mix of old and new ones is published.
fn check_polls(spec: &Spec) -> Result<(), Problem> {
    let Some(target) = spec.state_reads.iter().find(|target| spec.poll_of(**target).is_some()) else { return Ok(()) };
    let name = spec.name_of(*target);
    let message = format!("{name} is a part of the state, which is read every `state_poll`, so it takes no `poll`");
    Err(Problem::at(&["tags", &name], message))
}

fn timing(section: &MachineSection) -> Result<Timing, Problem> {
    let poll = Interval::or(section.poll, Duration::from_secs(1));
    let reconnect = Interval::or(section.reconnect, Duration::from_millis(250));
    let stale_after = section.stale_after.map(|interval| interval.0);
    if stale_after.is_some_and(|stale_after| stale_after <= poll) {
        return Err(Problem::at(
            &["stale_after"],
            "`stale_after` must be longer than `poll`, or every value would turn stale",
        ));
    }
    let retries = section.retries.unwrap_or(2);
    if retries > MAX_RETRIES {
        return Err(Problem::at(&["retries"], format!("`retries` is from 0 to {MAX_RETRIES}")));
    }
    let pause = |given: Option<Pause>, key: &str, longest: Duration| match given.unwrap_or_default() {
        Pause(pause) if pause <= longest => Ok(pause),
        _ => Err(Problem::at(&[key], format!("`{key}` is at most {}", humantime::format_duration(longest)))),
    };
    Ok(Timing {
        retries,
        request_pause: pause(section.request_pause, "request_pause", Duration::from_secs(5))?,
        connect_pause: pause(section.connect_pause, "connect_pause", Duration::from_mins(1))?,
        poll,
        state_poll: Interval::or(section.state_poll, Duration::from_millis(100)).min(poll),
        timeout: Interval::or(section.timeout, Duration::from_secs(1)),
        stale_after,
        heartbeat: Interval::or(section.heartbeat, Duration::from_secs(2)),
        reconnect,
        reconnect_max: Interval::or(section.reconnect_max, Duration::from_secs(5)).max(reconnect),
    })
}
