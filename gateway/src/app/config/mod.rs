//! Loads the configuration: shares its keys out, checks them, and resolves them against the machines' descriptions.

mod control;
mod file;
mod lines;
mod machine;
mod mapping;
mod orders;
mod renames;

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use anyhow::anyhow;
use packgate_engine::{Extensions, Rename, Spec};
use packgate_protocols::text;

use self::machine::Unresolved;
pub(crate) use self::machine::is_unchanged;
use super::drivers;
use crate::outputs::AnyOutput;
use crate::runtime::{Config, auth, source_of};
use crate::settings::{self, Document, Problem, Section};
use crate::{history, simulator};

const MAX_MACHINES: usize = 2000;

pub(crate) fn load(path: &Path) -> anyhow::Result<Config> {
    let (text, code_page_line) = text::read_noting_code_page(path)?;
    // Only the line's number is shown, since it may hold a password.
    let warning = code_page_line.map(|line| {
        format!(
            "{}: line {line}: the file is not in UTF-8 and is read as Windows-1252, \
             which garbles the letters of any other code page; save it as UTF-8",
            path.display()
        )
    });
    // A garbled name may be the cause of an error.
    let mut config = parse(&text, path).map_err(|error| match &warning {
        Some(warning) => anyhow!("{error}\n{warning}"),
        None => error,
    })?;
    config.warnings.extend(warning);
    Ok(config)
}

/// `path` names the text in messages, and relative paths start from its folder.
pub(crate) fn parse(text: &str, path: &Path) -> anyhow::Result<Config> {
    let mut warnings = Vec::new();
    let config = resolve(text, path, &mut warnings);
    let mut config = config.map_err(|problem| anyhow!(Document::new(path, text).describe(&problem)))?;
    super::stray_pulses::note_sections(text, &mut config.machines);
    if !warnings.is_empty() {
        let document = Document::new(path, text);
        config.warnings = warnings.iter().map(|problem| document.describe(problem)).collect();
    }
    Ok(config)
}

fn resolve(text: &str, path: &Path, warnings: &mut Vec<Problem>) -> Result<Config, Problem> {
    let outputs = drivers::outputs();
    let mut keys = Section::parse(text)?;
    let machines = keys.take_list("machine")?;
    let written = keys.fingerprints();
    let mut sections = Extensions::default();
    for output in outputs.iter() {
        output.read_settings(&mut keys, &mut sections)?;
    }
    history::read_settings(&mut keys, &mut sections)?;
    simulator::read_settings(&mut keys, &mut sections)?;
    let file: file::File = keys.finish()?;
    let machines = share_out(machines, &outputs)?;
    unique("machine", machines.iter().map(|machine| &machine.section.name))?;
    unique("line", file.line.iter().map(|line| &line.name))?;
    unique("recipe", file.recipe.iter().map(|recipe| &recipe.name))?;
    unique("user", file.user.iter().map(|user| &user.name))?;
    auth::check(&file.user)?;

    let folder = path.parent().unwrap_or(Path::new(""));
    let machine_sections: Vec<_> = machines.iter().map(|machine| &machine.section).collect();
    let lines = lines::resolve(&file.line, &machine_sections)?;
    let renames = renames::resolve(&machine_sections)?;
    let shared = machine::Shared::new(folder, file.language.as_deref().unwrap_or("en"), &file.recipe);
    let config = Config {
        path: path.to_owned(),
        data_dir: file.data_dir.as_ref().map(|data_dir| settings::resolve(folder, data_dir)),
        read_only: file.read_only,
        demo: false,
        sections,
        machines: resolve_machines(machines, &renames, shared, warnings)?,
        renames,
        users: file.user,
        lines,
        warnings: Vec::new(),
        written,
    };
    for output in outputs.iter() {
        output.check(&config, warnings)?;
    }
    history::check(&config, warnings)?;
    simulator::check(&config, warnings)?;
    Ok(config)
}

fn share_out<'a>(machines: Vec<Section<'a>>, outputs: &[Box<AnyOutput>]) -> Result<Vec<Unresolved<'a>>, Problem> {
    if machines.len() > MAX_MACHINES {
        let message = format!("more than the limit of {MAX_MACHINES} machines; run one gateway per line");
        return Err(Problem::at(&["machine", &MAX_MACHINES.to_string()], message));
    }
    let share_out = |(position, keys): (usize, Section<'a>)| {
        let name = keys.text("name").unwrap_or_default().to_owned();
        machine::share_out(keys, outputs).map_err(|problem| problem.of_machine(position, &name))
    };
    machines.into_iter().enumerate().map(share_out).collect()
}

fn resolve_machines(
    machines: Vec<Unresolved>,
    renames: &[Rename],
    mut shared: machine::Shared,
    warnings: &mut Vec<Problem>,
) -> Result<Vec<Arc<Spec>>, Problem> {
    let mut specs = Vec::new();
    let mut addresses = HashSet::new();
    let mut shared_address = None;
    let mut buses = HashMap::new();
    for (position, machine) in machines.into_iter().enumerate() {
        let name = machine.section.name.clone();
        let takes_one_connection = machine.kind.takes_one_connection;
        let mut own_warnings = Vec::new();
        let spec = machine::resolve(machine, &mut shared, &mut own_warnings);
        let mut spec = spec.map_err(|problem| problem.of_machine(position, &name))?;
        if let Some(rename) = renames.iter().find(|rename| rename.name == name) {
            spec.extensions.insert(rename.clone());
        }
        orders::add_recipes(&mut spec, shared.recipes)?;
        warnings.extend(own_warnings.into_iter().map(|problem| problem.of_machine(position, &name)));
        if takes_one_connection && !addresses.insert(spec.endpoint.to_string()) {
            let message = "an earlier machine has the same address, and a PLC may take only one connection";
            shared_address.get_or_insert_with(|| Problem::at(&["address"], message).of_machine(position, &name));
        }
        if let Some((key, settings)) = source_of(&spec).shared_settings() {
            let (first, known) = buses.entry(spec.endpoint.to_string()).or_insert((name.clone(), settings.clone()));
            if *known != settings {
                let message = format!("{first} has the same address with {known}, and this machine has {settings}");
                return Err(Problem::at(&[key], message).of_machine(position, &name));
            }
        }
        specs.push(Arc::new(spec));
    }
    orders::check_recipes(shared.recipes, &specs)?;
    warnings.extend(shared_address);
    if specs.is_empty() {
        warnings.push(Problem::at(&[], "there is no [[machine]], so there is nothing to read"));
    }
    Ok(specs)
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
