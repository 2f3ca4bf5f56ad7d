//! `packgate report`.

use std::io::{self, Write};
use std::path::PathBuf;

use chrono::DateTime;
use chrono_tz::Tz;
use serde_json::Value;

use crate::app::config;
use crate::history::{self, HistoryConfig, Report, Scope, Selection, Table, When};
use crate::runtime::logging::Plain;

/// The table shows this many faults of each machine; JSON and CSV have them all.
const TOP_FAULTS: usize = 10;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Json,
    Csv,
}

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    config: PathBuf,
    /// Only this machine
    #[arg(long, value_name = "NAME", conflicts_with = "line")]
    machine: Option<String>,
    /// Only this line
    #[arg(long, value_name = "NAME")]
    line: Option<String>,
    #[command(flatten)]
    when: When,
    #[command(flatten)]
    selection: Selection,
    /// How it is written
    #[arg(long, value_enum, default_value = "table", default_value_if("json", "true", "json"))]
    format: Format,
    /// Short for --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// Which table a CSV file holds
    #[arg(long, value_enum, default_value = "figures")]
    table: Table,
}

pub(super) async fn run(args: Args) -> anyhow::Result<()> {
    let config = config::load(&args.config)?;
    let scope = args.machine.map(Scope::Machine).or(args.line.map(Scope::Line)).unwrap_or(Scope::Plant);
    let report = history::read(&config, |reader| reader.report(&config, &scope, &args.when, &args.selection))?;
    let text = match args.format {
        Format::Table => tables(&report, config.report().calendar().zone),
        Format::Json => serde_json::to_string_pretty(&report)? + "\n",
        Format::Csv => report.csv(args.table)?,
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}

#[derive(Clone, Copy)]
enum Cell {
    Text,
    Moment(Tz),
    Number,
    Percent,
    Time,
}

impl Cell {
    fn show(self, value: &Value) -> String {
        let shown = match self {
            Self::Text => value.as_str().map(|text| Plain(text).to_string()),
            Self::Moment(zone) => DateTime::parse_from_rfc3339(value.as_str().unwrap_or_default())
                .ok()
                .map(|time| time.with_timezone(&zone).format("%Y-%m-%d %H:%M:%S").to_string()),
            Self::Number => value.as_number().map(ToString::to_string),
            Self::Percent => value.as_f64().map(|ratio| format!("{:.1}%", 100.0 * ratio)),
            Self::Time => value.as_f64().map(packgate_mappings::report::clock),
        };
        shown.unwrap_or_else(|| "-".to_owned())
    }
}

/// A heading, where its value is in a row, and how it is shown.
type Column<'a> = (&'a str, &'a str, Cell);

fn tables(report: &Report, zone: Tz) -> String {
    use Cell::{Moment, Number, Percent, Text, Time};
    let machines: Vec<_> = report.machines().collect();
    let Some(first) = machines.first() else { return "There are no machines.\n".to_owned() };
    let [from, to] = ["from", "to"].map(|key| Moment(zone).show(&first[key]));
    let line = ("Line", "/line", Text);
    let machine = ("Machine", "/machine", Text);
    let figures = [
        ("Availability", "/availability", Percent),
        ("Performance", "/performance", Percent),
        ("Quality", "/quality", Percent),
        ("OEE", "/oee", Percent),
        ("Processed", "/processed", Number),
        ("Defective", "/defective", Number),
        ("Failures", "/failures", Number),
        ("MTBF", "/mtbf_seconds", Time),
        ("MTTR", "/mttr_seconds", Time),
    ];
    let times = [
        machine,
        ("Planned", "/seconds/planned", Time),
        ("Running", "/seconds/running", Time),
        ("Failure", "/seconds/failure", Time),
        ("Starved", "/seconds/starved", Time),
        ("Blocked", "/seconds/blocked", Time),
        ("Stopped", "/seconds/stopped", Time),
        ("Unplanned", "/seconds/unplanned", Time),
        ("No data", "/seconds/no_data", Time),
    ];
    let losses = [
        machine,
        ("Code", "/code", Number),
        ("Text", "/text", Text),
        ("Stops", "/count", Number),
        ("Time", "/seconds", Time),
        ("Share", "/share", Percent),
    ];
    let part = [machine, ("Part", "/label", Text), ("From", "/from", Moment(zone))];
    let parts: Vec<_> = report.rows(Table::Figures).into_iter().filter(|row| row["label"].is_string()).collect();
    let faults = report.rows(Table::Faults);
    let faults = faults.chunk_by(|a, b| a["machine"] == b["machine"]).flat_map(|rows| rows.iter().take(TOP_FAULTS));
    [
        table(&format!("From {from} to {to} ({zone})"), &[&[line, machine][..], &figures].concat(), &machines),
        table("Parts", &[&part[..], &figures].concat(), &parts),
        table("Time", &times, &machines),
        table(
            "Time per state",
            &[machine, ("State", "/key", Text), ("Time", "/value", Time)],
            &entries(&machines, "states"),
        ),
        table("Who stopped the line", &[&[line][..], &losses].concat(), &report.rows(Table::Causes)),
        table("Faults", &losses, &faults.cloned().collect::<Vec<_>>()),
        table("Notes", &[machine, ("Note", "/value", Text)], &entries(&machines, "notes")),
    ]
    .into_iter()
    .flatten()
    .collect::<Vec<_>>()
    .join("\n")
}

/// A row for each entry of a table or list that the machines have.
fn entries(machines: &[Value], name: &str) -> Vec<Value> {
    let rows = machines.iter().flat_map(|machine| {
        let keyed = machine[name].as_object().into_iter().flatten().map(|(key, value)| (Some(key), value));
        let listed = machine[name].as_array().into_iter().flatten().map(|value| (None, value));
        keyed
            .chain(listed)
            .map(|(key, value)| serde_json::json!({ "machine": machine["machine"], "key": key, "value": value }))
    });
    rows.collect()
}

/// `None` if there are no rows.
fn table(title: &str, columns: &[Column], rows: &[Value]) -> Option<String> {
    let mut lines = vec![String::new(); rows.len() + 1];
    for (heading, pointer, cell) in columns {
        let values = rows.iter().map(|row| cell.show(row.pointer(pointer).unwrap_or(&Value::Null)));
        let texts: Vec<_> = [(*heading).to_owned()].into_iter().chain(values).collect();
        let width = texts.iter().map(|text| text.chars().count()).max().unwrap_or_default();
        for (line, text) in lines.iter_mut().zip(texts) {
            let left = matches!(cell, Cell::Text | Cell::Moment(_));
            *line += &if left { format!("  {text:<width$}") } else { format!("  {text:>width$}") };
        }
    }
    (!rows.is_empty()).then(|| lines.iter().fold(format!("{title}\n"), |text, line| text + line.trim_end() + "\n"))
}
