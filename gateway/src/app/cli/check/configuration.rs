//! Shows a configuration: for each machine, where its state, speeds and counts will come from.

use std::io::Write;

use humantime::format_duration;
use packgate_engine::{Spec, Target};
use packgate_mappings::{Production, Quantity, Speed};
use packgate_protocols::packml::PackTag;
use serde_json::json;

use super::{Args, show_warnings, table};
use crate::app::{config, drivers};
use crate::runtime::Config;
use crate::runtime::logging::Plain;

pub(super) fn check(args: &Args, out: &mut impl Write) -> anyhow::Result<()> {
    let config = config::load(&args.file)?;
    let mut outputs: Vec<_> = drivers::outputs().iter().filter(|it| it.is_on(&config)).map(|it| it.name()).collect();
    outputs.extend(config.data_dir.as_ref().map(|_| "history"));
    if args.json {
        let machine = |spec: &Spec| {
            let sources: serde_json::Map<_, _> =
                sources(spec).into_iter().map(|(key, it)| (key.into(), it.into())).collect();
            json!({
                "name": spec.name, "line": spec.line, "protocol": spec.protocol.name, "address": spec.endpoint.to_string(),
                "description": spec.description_file.as_ref().map(|file| file.to_string_lossy()),
                "tag_count": spec.description.points.len(), "sources": sources,
                "writable": writable(&config, spec), "commands": commands(&config, spec),
            })
        };
        let machines: Vec<_> = config.machines.iter().map(|spec| machine(spec)).collect();
        return Ok(writeln!(
            out,
            "{:#}",
            json!({ "machines": machines, "outputs": outputs, "warnings": config.warnings })
        )?);
    }

    let list = |names: &[&str]| if names.is_empty() { "none".to_owned() } else { names.join(", ") };
    writeln!(
        out,
        "{} is valid. Machines: {}. Outputs: {}.",
        Plain(args.file.display()),
        config.machines.len(),
        list(&outputs)
    )?;
    for spec in &config.machines {
        writeln!(out, "\n{} ({}, {})", spec.name, spec.protocol.name, Plain(&spec.endpoint))?;
        let tags = match &spec.description_file {
            Some(file) => format!("{} from {}", spec.description.points.len(), file.display()),
            None if spec.discovers => "the standard data points, as far as the machine has them".to_owned(),
            None => spec.description.points.len().to_string(),
        };
        let poll = format_duration(spec.timing.poll);
        let state_poll = format_duration(spec.timing.state_poll);
        let commands = commands(&config, spec);
        let general = [
            ["tags".to_owned(), tags],
            ["read".to_owned(), format!("every {poll}, the state every {state_poll}")],
            ["writable".to_owned(), list(&writable(&config, spec))],
            ["commands".to_owned(), list(&commands.iter().map(String::as_str).collect::<Vec<_>>())],
        ];
        table(out, general.into_iter().chain(source_rows(spec)))?;
    }
    Ok(show_warnings(out, &config.warnings)?)
}

fn writable<'a>(config: &Config, spec: &'a Spec) -> Vec<&'a str> {
    let tags = spec.control.writable.iter().filter(|_| !config.is_read_only(spec));
    tags.map(|tag| spec.point(*tag).name.as_str()).collect()
}

fn commands(config: &Config, spec: &Spec) -> Vec<String> {
    let commands = spec.control.commands.keys().filter(|_| !config.is_read_only(spec));
    commands.map(|command| command.to_string().to_lowercase()).collect()
}

pub(super) fn source_rows(spec: &Spec) -> impl Iterator<Item = [String; 2]> {
    sources(spec).into_iter().map(|(key, source)| [key.replace('_', " "), source.unwrap_or_else(|| "none".to_owned())])
}

/// Where each translated value comes from, in words.
fn sources(spec: &Spec) -> [(&'static str, Option<String>); 10] {
    let roles = &spec.mapping.roles;
    let tag = |tag: usize| {
        let point = spec.point(tag);
        point.number.map_or_else(|| point.name.clone(), |number| format!("{} ({number})", point.name))
    };
    let pack = |pack: PackTag| spec.reads.contains(&Target::Pack(pack)).then(|| pack.to_string());
    let speed = |speed: Speed| match &spec.point(speed.tag).unit {
        Some(unit) => format!("{}, in {unit}", tag(speed.tag)),
        None => format!("{}, which has no unit and is taken as per minute", tag(speed.tag)),
    };
    // Without a description there are several candidates, of which the machine has one.
    let counter = |role: fn(&Production) -> Option<usize>| {
        let candidates: Vec<_> = roles.production.iter().filter_map(role).map(tag).collect();
        (!candidates.is_empty()).then(|| candidates.join(", or else "))
    };
    let rules =
        (!spec.mapping.rules.is_empty()).then(|| format!("{} rules over its signals", spec.mapping.rules.len()));
    let mode =
        roles.mode.map(|mode| [mode].into_iter().chain(roles.program).map(tag).collect::<Vec<_>>().join(" and "));
    let either = |pack: Option<String>, other: Option<String>| match (pack, other) {
        (Some(pack), Some(other)) if spec.discovers => Some(format!("{pack}, or else {other}")),
        (pack, other) => pack.or(other),
    };
    let design_speed = roles.design_speed.map(|design| match design {
        Quantity::Fixed(items) => format!("{items} items a minute, as configured"),
        Quantity::Tag(design) => speed(design),
    });
    let items_per_count = match roles.items_per_count.unwrap_or(Quantity::Fixed(1.0)) {
        Quantity::Fixed(items) => items.to_string(),
        Quantity::Tag(ratio) => tag(ratio),
    };
    [
        ("state", either(pack(PackTag::StateCurrent), rules.or(roles.state.map(tag)))),
        ("mode", either(pack(PackTag::UnitModeCurrent), mode)),
        ("stop_reason", roles.fault.map(tag)),
        ("speed", roles.speed.map(speed)),
        ("set_speed", roles.set_speed.map(speed)),
        ("design_speed", design_speed),
        ("processed", counter(|it| it.processed)),
        ("defective", counter(|it| it.defective)),
        ("good", counter(|it| it.good)),
        ("items_per_count", Some(items_per_count)),
    ]
}
