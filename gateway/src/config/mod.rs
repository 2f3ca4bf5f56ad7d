//! The configuration: read, checked and resolved against the machines' descriptions.

mod control;
mod file;
mod fingerprint;
mod lines;
mod machine;
mod mapping;
mod orders;
mod points;
mod problem;
mod values;

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::anyhow;
use packgate_protocols::text;
use serde::Deserialize;
use toml::de::{DeTable, Deserializer};

pub use self::file::{MachineSection, Protocol, TagSettings};
pub use self::fingerprint::Fingerprint;
pub use self::lines::Line;
pub use self::points::{Points, TagIndex};

pub use self::problem::{Document, Problem, no_such};
pub use self::values::{AllowList, Interval, Listen, NumberOrText, default_max_connections};
use crate::auth::{self, User};
use crate::machine::Spec;
use crate::{history, outputs, simulator};

const MAX_MACHINES: usize = 2000;

/// A configuration that has passed every check.
pub struct Config {
    /// The file it came from.
    pub path: PathBuf,
    /// `data_dir`, resolved. Without it no history is kept.
    pub data_dir: Option<PathBuf>,
    pub read_only: bool,
    /// Only `packgate demo` sets this: visitors of the web page are operators without logging in.
    pub demo: bool,
    pub http: Option<outputs::http::Settings>,
    pub opcua: Option<outputs::opcua::Settings>,
    pub modbus: Option<outputs::modbus::Settings>,
    pub history: history::Settings,
    pub report: history::ReportSettings,
    pub simulation: simulator::Settings,
    pub users: Vec<User>,
    /// Every line that a machine names, in the order of the file.
    pub lines: Vec<Line>,
    /// In the order of the file.
    pub machines: Vec<Arc<Spec>>,
    /// What is doubtful, each with file and line.
    pub warnings: Vec<String>,
    /// The top-level keys that the file has, less the machines.
    pub written: BTreeMap<String, Fingerprint>,
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        Self::parse(&text::read(path)?, path)
    }

    /// `path` names the text in messages, and relative paths start from its folder.
    pub fn parse(text: &str, path: &Path) -> anyhow::Result<Self> {
        let syntax = |error| anyhow!(Document::new(path, text).describe_syntax(&error));
        let table = DeTable::parse(text).map_err(syntax)?;
        let written = fingerprint::of_file(table.get_ref());
        let file = file::File::deserialize(Deserializer::from(table)).map_err(syntax)?;
        let mut warnings = Vec::new();
        let mut config = Self::resolve_file(file, written, path, &mut warnings)
            .map_err(|problem| anyhow!(Document::new(path, text).describe(&problem)))?;
        if !warnings.is_empty() {
            let document = Document::new(path, text);
            config.warnings = warnings.iter().map(|problem| document.describe(problem)).collect();
        }
        Ok(config)
    }

    fn resolve_file(
        file: file::File,
        (written, sections): (BTreeMap<String, Fingerprint>, Vec<Fingerprint>),
        path: &Path,
        warnings: &mut Vec<Problem>,
    ) -> Result<Self, Problem> {
        if file.machine.len() > MAX_MACHINES {
            let message = format!("more than the limit of {MAX_MACHINES} machines; run one gateway per line");
            return Err(Problem::at(&["machine", &MAX_MACHINES.to_string()], message));
        }
        unique("machine", file.machine.iter().map(|machine| &machine.name))?;
        unique("line", file.line.iter().map(|line| &line.name))?;
        unique("recipe", file.recipe.iter().map(|recipe| &recipe.name))?;
        unique("user", file.user.iter().map(|user| &user.name))?;
        auth::check(&file.user)?;

        let folder = path.parent().unwrap_or(Path::new(""));
        let lines = lines::resolve(&file.line, &file.machine)?;
        let mut shared = machine::Shared::new(folder, file.language.as_deref().unwrap_or("en"), &file.recipe);

        let mut machines = Vec::new();
        for (position, (section, written)) in file.machine.into_iter().zip(sections).enumerate() {
            let (name, mut doubts) = (section.name.clone(), Vec::new());
            let spec = machine::resolve(section, written, &mut shared, &mut doubts);
            let mut spec = spec.map_err(|problem| problem.of_machine(position, &name))?;
            orders::add_recipes(&mut spec, shared.recipes)?;
            machines.push(Arc::new(spec));
            warnings.extend(doubts.into_iter().map(|problem| problem.of_machine(position, &name)));
        }
        orders::check_recipes(&file.recipe, &machines)?;
        warnings.extend(shared_addresses(&machines));
        if machines.is_empty() {
            warnings.push(Problem::at(&[], "there is no [[machine]], so there is nothing to read"));
        }

        let config = Self {
            path: path.to_owned(),
            data_dir: file.data_dir.map(|data_dir| resolve(folder, &data_dir)),
            read_only: file.read_only,
            demo: false,
            http: file.http,
            opcua: file.opcua,
            modbus: file.modbus,
            history: file.history,
            report: file.report,
            simulation: file.simulation,
            users: file.user,
            lines,
            machines,
            warnings: Vec::new(),
            written,
        };
        outputs::check(&config, warnings)?;
        history::check(&config, warnings)?;
        simulator::check(&config, warnings)?;
        Ok(config)
    }

    /// A path from the configuration, which is relative to its file.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        resolve(self.path.parent().unwrap_or(Path::new("")), path)
    }

    /// Where certificates are kept: `data_dir`, or else `data` beside the file.
    pub fn certificate_dir(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(|| self.resolve(Path::new("data")))
    }

    /// The machine with this name, or an error for the command line.
    pub fn machine(&self, name: &str) -> anyhow::Result<&Arc<Spec>> {
        let names = || self.machines.iter().map(|spec| spec.name.as_str());
        let found = self.machines.iter().find(|spec| spec.name == name);
        found.ok_or_else(|| anyhow!("{}: {}", self.path.display(), no_such("machine", name, names())))
    }
}

/// Joins a configured path to the file's folder. Backslashes, as typed on Windows, separate folders too.
pub fn resolve(folder: &Path, path: &Path) -> PathBuf {
    folder.join(path.to_string_lossy().replace('\\', "/"))
}

fn shared_addresses(machines: &[Arc<Spec>]) -> Option<Problem> {
    let mut seen = HashSet::new();
    let again = |spec: &Arc<Spec>| spec.protocol == Protocol::Ws && !seen.insert(spec.endpoint.to_string());
    let position = machines.iter().position(again)?;
    let message = "an earlier machine has the same address, and a PLC may take only one connection";
    Some(Problem::at(&["address"], message).of_machine(position, &machines[position].name))
}

fn unique<'a>(section: &str, names: impl Iterator<Item = &'a String>) -> Result<(), Problem> {
    let mut seen = HashSet::new();
    for (position, name) in names.enumerate() {
        let problem = |message| Err(Problem::at(&[section, &position.to_string(), "name"], message));
        if name.is_empty() {
            return problem(format!("this [[{section}]] needs a `name`"));
        } else if !seen.insert(name) {
            return problem(format!("there is already a {section} named {name:?}"));
        }
    }
    Ok(())
}

/// A number written as a key: decimal, or hexadecimal after `0x`.
fn numeric_key<T: TryFrom<i64>>(table: &str, key: &str) -> Result<T, Problem> {
    let number = key.strip_prefix("0x").map_or_else(|| key.parse(), |hex| i64::from_str_radix(hex, 16));
    let number = number.ok().and_then(|number| number.try_into().ok());
    number.ok_or_else(|| Problem::at(&[table, key], format!("{key:?} is not a number that fits here")))
}
