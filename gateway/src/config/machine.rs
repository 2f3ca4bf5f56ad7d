//! Resolves one `[[machine]]` into its [`Spec`].

use std::collections::{BTreeSet, HashMap};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use packgate_mappings::catalogue;
use packgate_protocols::description::{self, Layout};
use packgate_protocols::packml::PackTag;
use packgate_protocols::{Access, DataType};

use super::file::RecipeSection;
use super::{Fingerprint, Interval, MachineSection, Points, Problem, Protocol, control, mapping, orders};
use crate::machine::{Endpoint, Spec, Timing};
use crate::simulator;
use crate::sources::{self, Prepared, Target};

/// What the machines of one configuration have in common.
pub struct Shared<'a> {
    folder: &'a Path,
    language: &'a str,
    pub recipes: &'a [RecipeSection],
    catalogue: Points,
    loaded: HashMap<PathBuf, (Layout, Points)>,
    /// Equal descriptions are kept once; the key only narrows the search.
    distinct: HashMap<(usize, Option<String>), Vec<Points>>,
}

impl<'a> Shared<'a> {
    pub fn new(folder: &'a Path, language: &'a str, recipes: &'a [RecipeSection]) -> Self {
        let catalogue = Points::new(catalogue::description().clone());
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
        let points = self.share(Points::new(Arc::new(loaded.description)));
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

pub fn resolve(
    mut section: MachineSection,
    written: Fingerprint,
    shared: &mut Shared,
    warnings: &mut Vec<Problem>,
) -> Result<Spec, Problem> {
    check_keys(&section)?;
    let built_in = simulator::complete(&mut section)?;
    let description_file = section.description.as_ref().map(|path| super::resolve(shared.folder, path));
    let described = description_file.is_some() || built_in.is_some();
    let mut points = match (&description_file, built_in) {
        (Some(path), _) => shared.load(path, &section.layout, warnings)?,
        (None, Some(description)) => Points::new(description),
        (None, None) if section.protocol == Protocol::Ws => shared.catalogue.clone(),
        (None, None) => Points::default(),
    };
    points.define(&section.tags, !described)?;
    let Prepared { source, mut reads, commands, narrow, discovers } = match section.protocol {
        Protocol::Ws => sources::ws::prepare(&section, &points, described, warnings)?,
        Protocol::Modbus => sources::modbus::prepare(&section, &mut points, warnings)?,
        Protocol::Opcua => sources::opcua::prepare(&section, &mut points, shared.folder, warnings)?,
    };
    let derived = add_derived(&section, &mut points, &reads, discovers)?;
    let tags = points.correct(&section.tags, shared.language)?;
    reads.retain(|target| match *target {
        Target::Point(tag) => {
            points.all()[tag].access.readable() && (discovers && section.rules.is_empty() || !derived.contains(&tag))
        }
        Target::Pack(tag) => !tag.is_command(),
    });
    let points = shared.share(points);

    let mapping = mapping::resolve(&section, &points, &reads, discovers, warnings)?;
    let counters = mapping::counters(&points, &mapping.roles, &tags, &narrow);
    let batch = orders::current_batch(&section, &points)?;
    let recorded =
        section.record.iter().map(|name| points.find(name, &["record"])).collect::<Result<BTreeSet<_>, _>>()?;
    let mut spec = Spec {
        name: section.name.clone(),
        line: section.line.clone(),
        protocol: section.protocol,
        endpoint: endpoint(&section, &points)?,
        timing: timing(&section)?,
        description_file,
        description: points.description.clone(),
        index: points.index.clone(),
        discovers,
        language: shared.language.to_owned(),
        tags,
        state_reads: mapping::state_reads(&mapping, &reads),
        reads,
        mapping,
        counters,
        batch,
        control: Default::default(),
        modbus_unit: section.modbus_unit,
        ws_server: section.ws_server.take(),
        recorded: recorded.into_iter().collect(),
        source,
        written,
    };
    spec.control = control::resolve(&section, &points, &spec, &commands, warnings)?;
    spec.control.orders = orders::resolve(&section, &points, &spec)?;
    Ok(spec)
}

fn check_keys(section: &MachineSection) -> Result<(), Problem> {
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
    if section.modbus_unit.is_some_and(|unit| !(1..=247).contains(&unit)) {
        return Err(Problem::at(&["modbus_unit"], "`modbus_unit` is from 1 to 247"));
    }
    let particular = [
        ("pipeline", section.pipeline.is_some(), Protocol::Ws),
        ("lists", section.lists.is_some(), Protocol::Ws),
        ("unit", section.unit.is_some(), Protocol::Modbus),
        ("byte_order", section.byte_order.is_some(), Protocol::Modbus),
        ("max_gap", section.max_gap.is_some(), Protocol::Modbus),
        ("registers", !section.registers.is_empty(), Protocol::Modbus),
        ("opcua", section.opcua.is_some(), Protocol::Opcua),
    ];
    match particular.into_iter().find(|(_, given, protocol)| *given && *protocol != section.protocol) {
        Some((key, _, protocol)) => {
            Err(Problem::at(&[key], format!("`{key}` needs `protocol = {:?}`", protocol.name())))
        }
        None => Ok(()),
    }
}

/// Makes room for the WS data points that translation fills in, and returns them.
fn add_derived(
    section: &MachineSection,
    points: &mut Points,
    reads: &[Target],
    discovers: bool,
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
        let bound = !discovers && section.protocol != Protocol::Ws && reads.contains(&Target::Point(tag));
        if chosen.is_some() || bound {
            return Err(Problem::at(
                &[key],
                format!("{name} is worked out from the PackTags or rules, so it cannot be read as well"),
            ));
        }
        let point = points.edit(tag);
        (point.data_type, point.access) = (DataType::Hex32, Access::R);
        derived.push(tag);
    }
    Ok(derived)
}

fn endpoint(section: &MachineSection, points: &Points) -> Result<Endpoint, Problem> {
    let described = points.description.connection.as_ref().filter(|_| section.protocol == Protocol::Ws);
    let problem = |message: &str| Err(Problem::at(&["address"], message));
    let has_port = |address: &str| {
        let (host, port) = address.rsplit_once(':').unwrap_or_default();
        !host.is_empty() && !host.contains([' ', '/']) && port.parse::<u16>().is_ok_and(|port| port != 0)
    };
    match (&section.simulate, section.address.clone().or_else(|| described.map(|it| it.address()))) {
        (Some(_), _) if section.address.is_some() => problem("a simulated machine takes no `address`"),
        (Some(name), _) => Ok(Endpoint::Simulated(name.clone())),
        (None, None) => problem("`address` is missing, and no description gives a connection"),
        (None, Some(address)) if section.protocol == Protocol::Opcua => {
            let url = if address.contains("://") { address } else { format!("opc.tcp://{address}") };
            if url.starts_with("opc.tcp://") {
                Ok(Endpoint::Address(url))
            } else {
                problem("an OPC UA address starts with opc.tcp://")
            }
        }
        (None, Some(address)) if has_port(&address) => Ok(Endpoint::Address(address)),
        (None, Some(address)) => {
            problem(&format!("the address {address:?} is not a host and port like \"192.0.2.10:50000\""))
        }
    }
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
    Ok(Timing {
        poll,
        state_poll: Interval::or(section.state_poll, Duration::from_millis(100)).min(poll),
        timeout: Interval::or(section.timeout, Duration::from_secs(1)),
        stale_after,
        heartbeat: Interval::or(section.heartbeat, Duration::from_secs(2)),
        reconnect,
        reconnect_max: Interval::or(section.reconnect_max, Duration::from_secs(5)).max(reconnect),
    })
}
