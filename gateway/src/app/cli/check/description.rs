//! Shows a description: what was recognised and what was skipped, with lines.

use std::io::{self, Write};
use std::path::Path;

use anyhow::anyhow;
use packgate_protocols::description::{self, DataPoint, Layout, Loaded, Place, Texts, standard};
use serde_json::json;

use super::{Args, configuration, refuse_to_replace, save, show_warnings, table};
use crate::app::config;
use crate::runtime::Config;
use crate::runtime::logging::Plain;

pub(super) fn check(args: &Args, out: &mut impl Write) -> anyhow::Result<()> {
    let layout = layout_table(&args.layout);
    let typed: Layout = layout.clone().try_into().map_err(|error| anyhow!("--layout: {}", error.message()))?;
    let loaded = description::load(&args.file, &typed)?;
    let file = loaded.file.as_deref().unwrap_or(&args.file);
    let warnings: Vec<_> = loaded.warnings.iter().map(ToString::to_string).chain(suspect_entries(&loaded)).collect();
    if let Some(output) = &args.output {
        refuse_to_replace(output, args.force)?;
        save(output, &loaded.description)?;
        writeln!(io::stderr(), "{} data points are written to {}", loaded.places.len(), Plain(output.display()))?;
    }
    if args.json {
        return Ok(write_json(out, &loaded, &warnings)?);
    }
    show(out, file, &loaded)?;
    if let Some(spec) = as_machine(file, layout).as_ref().and_then(|config| config.machines.first()) {
        writeln!(out, "\nUnless the configuration says otherwise:")?;
        table(out, configuration::source_rows(spec))?;
    }
    if !loaded.skipped.is_empty() {
        writeln!(out, "\nSkipped:")?;
        table(out, loaded.skipped.iter().map(|note| [note.to_string()]))?;
    }
    Ok(show_warnings(out, &warnings)?)
}

fn layout_table(keys: &[(String, String)]) -> toml::Table {
    let mut layout = toml::Table::new();
    for (key, name) in keys {
        let (table, key) = match key.split_once('.') {
            Some((inner, key)) => (layout.entry(inner).or_insert(toml::Table::new().into()).as_table_mut(), key),
            None => (Some(&mut layout), key.as_str()),
        };
        table.map(|table| table.insert(key.to_owned(), name.as_str().into()));
    }
    layout
}

/// A configuration with nothing but this description, so that the choices shown are the ones the gateway makes.
fn as_machine(file: &Path, layout: toml::Table) -> Option<Config> {
    let file = toml::Value::from(file.to_str().filter(|_| file.is_file())?);
    let layout = toml::Value::from(layout);
    let text = format!("[[machine]]\nname = 'm'\naddress = 'localhost:50000'\ndescription = {file}\nlayout = {layout}");
    config::parse(&text, Path::new("")).ok()
}

/// Each standard name at another number, and the types that are guessed.
fn suspect_entries(loaded: &Loaded) -> impl Iterator<Item = String> {
    let points = || loaded.description.points.iter().zip(&loaded.places);
    let moved = points().filter_map(|(point, place)| {
        let usual = standard::numbers_of(&point.name);
        let usual = usual.first().filter(|_| !usual.contains(&point.number))?;
        Some(format!("{place}: {} has the number {}; its standard number is {usual}", point.name, point.number))
    });
    let guessed = points().filter(|(point, _)| point.type_guessed).count();
    let guessed = (guessed > 0).then(|| format!("guessed types: {guessed}; confirm them and remove `typeGuessed`"));
    moved.chain(guessed)
}

/// One tag a line, so that a large description is never held as one JSON tree.
fn write_json(out: &mut impl Write, loaded: &Loaded, warnings: &[String]) -> io::Result<()> {
    let description = &loaded.description;
    let texts = |texts: &Texts| texts.iter().collect::<serde_json::Value>();
    let tag = |(point, place): (&DataPoint, &Place)| {
        let values: serde_json::Value = point.values.iter().map(|(code, it)| (code.to_string(), texts(it))).collect();
        json!({
            "number": point.number, "name": point.name, "type": point.data_type, "access": point.access,
            "type_guessed": point.type_guessed, "unit": point.unit, "category": point.category,
            "display_name": texts(&point.display_name), "description": texts(&point.description), "values": values,
            "line": place.line, "sheet": place.sheet,
        })
    };
    let identity = &description.identity;
    write!(out, "{{\n  \"tags\": [")?;
    for (index, tag) in description.points.iter().zip(&loaded.places).map(tag).enumerate() {
        write!(out, "{}\n    {tag}", if index == 0 { "" } else { "," })?;
    }
    let rest = json!({
        "lists": description.lists.iter().map(|it| json!({ "number": it.number, "members": it.members })).collect::<Vec<_>>(),
        "machine": {
            "name": identity.name, "manufacturer": identity.manufacturer, "serial": identity.serial,
            "profile": identity.profile, "ws_version": identity.ws_version,
        },
        "connection": description.connection.as_ref().map(|it| it.address()),
        "unused_fields": loaded.unused_fields,
        "skipped": loaded.skipped.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "warnings": warnings,
    });
    writeln!(out, "\n  ],{}", &format!("{rest:#}")[1..])
}

fn show(out: &mut impl Write, file: &Path, loaded: &Loaded) -> io::Result<()> {
    let description = &loaded.description;
    let identity = &loaded.description.identity;
    writeln!(out, "{}: {} data points", Plain(file.display()), description.points.len())?;
    let nameplate = [&identity.name, &identity.manufacturer, &identity.serial, &identity.profile, &identity.ws_version];
    let facts: [(&str, Vec<String>); 4] = [
        ("machine", nameplate.into_iter().flatten().cloned().collect()),
        ("connection", description.connection.iter().map(|it| it.address()).collect()),
        ("fields used", loaded.fields.iter().map(|(field, name)| format!("{field} from {name:?}")).collect()),
        ("not used", loaded.unused_fields.iter().take(50).map(|name| format!("{name:?}")).collect()),
    ];
    table(
        out,
        facts.iter().filter(|(_, parts)| !parts.is_empty()).map(|(what, parts)| [what.to_string(), parts.join(", ")]),
    )?;

    writeln!(out)?;
    let header = ["Where", "Number", "Name", "Type", "Access", "Unit", "Text"].map(str::to_owned);
    let rows = description.points.iter().zip(&loaded.places).map(|(point, place)| {
        let text = point.display_name.get("en").or(point.description.get("en")).map(|it| it.chars().take(60).collect());
        let values = (!point.values.is_empty()).then(|| format!("(value texts: {})", point.values.len()));
        [
            place.to_string(),
            point.number.to_string(),
            point.name.clone(),
            format!("{}{}", point.data_type, if point.type_guessed { " (guessed)" } else { "" }),
            point.access.to_string(),
            point.unit.clone().unwrap_or_default(),
            [text, values].into_iter().flatten().collect::<Vec<_>>().join(" "),
        ]
    });
    table(out, [header].into_iter().chain(rows))?;
    description.lists.iter().try_for_each(|list| {
        let members: Vec<_> = list.members.iter().map(ToString::to_string).collect();
        writeln!(out, "  list {}: {}", list.number, members.join(", "))
    })
}
