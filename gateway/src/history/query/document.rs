//! A finished report: its JSON, and the flat tables that are made of it.

use packgate_mappings::report::{Figures, Ranked};
use packgate_protocols::packml::State;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Stamp, csv};

const FIGURES: &str = "line machine label from to availability performance quality oee processed defective good \
    defective_approximate processed_without_data failures mtbf_seconds mttr_seconds seconds/total seconds/no_data \
    seconds/unplanned seconds/planned seconds/running seconds/failure seconds/starved seconds/blocked seconds/stopped";

/// Which table of a report a CSV file holds.
#[derive(Debug, Clone, Copy, Default, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Table {
    #[default]
    Figures,
    Faults,
    Causes,
}

#[derive(Serialize)]
pub(super) struct Heading {
    pub from: Stamp,
    pub to: Stamp,
    pub time_zone: &'static str,
}

#[derive(Clone, Serialize)]
pub(super) struct Part {
    pub label: String,
    pub from: Stamp,
    pub to: Stamp,
    #[serde(flatten)]
    pub figures: Figures,
}

#[derive(Clone, Serialize)]
pub(super) struct Results {
    #[serde(flatten)]
    pub figures: Figures,
    pub parts: Vec<Part>,
}

#[derive(Serialize)]
pub(super) struct MachineReport {
    pub machine: String,
    pub line: Option<String>,
    #[serde(flatten)]
    pub heading: Heading,
    #[serde(flatten)]
    pub results: Results,
}

#[derive(Serialize)]
pub(super) struct Cause {
    pub machine: Option<String>,
    pub code: Option<i32>,
    pub text: String,
}

#[derive(Serialize)]
pub(super) struct LineReport {
    pub line: String,
    pub lead: Option<String>,
    #[serde(flatten)]
    pub heading: Heading,
    /// The lead machine's.
    #[serde(flatten)]
    pub results: Option<Results>,
    pub causes: Vec<Ranked<Cause>>,
    pub machines: Vec<MachineReport>,
}

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Body {
    Machine(MachineReport),
    Line(LineReport),
    Plant {
        #[serde(flatten)]
        heading: Heading,
        lines: Vec<LineReport>,
        /// Those on no line.
        machines: Vec<MachineReport>,
    },
}

#[derive(Serialize)]
pub(crate) struct Report(pub(super) Body);

impl Report {
    fn lines(&self) -> &[LineReport] {
        match &self.0 {
            Body::Machine(_) => &[],
            Body::Line(line) => std::slice::from_ref(line),
            Body::Plant { lines, .. } => lines,
        }
    }

    /// A row for each machine, as in the JSON.
    pub(crate) fn machines(&self) -> impl Iterator<Item = Value> {
        let lone = match &self.0 {
            Body::Machine(machine) => std::slice::from_ref(machine),
            Body::Line(_) => &[],
            Body::Plant { machines, .. } => machines,
        };
        self.lines().iter().flat_map(|line| &line.machines).chain(lone).map(|machine| json!(machine))
    }

    /// The rows of a table. In a report that is divided, the figures are those of the parts.
    pub(crate) fn rows(&self, table: Table) -> Vec<Value> {
        let inner = |mut machine: Value, key: &str| {
            let mut rows = machine[key].as_array_mut().map(std::mem::take).unwrap_or_default();
            for row in &mut rows {
                ["line", "machine"].into_iter().for_each(|key| row[key] = machine[key].clone());
            }
            if rows.is_empty() && key == "parts" { vec![machine] } else { rows }
        };
        let causes = |line: &LineReport| {
            let mut rows: Vec<_> = line.causes.iter().map(|cause| json!(cause)).collect();
            rows.iter_mut().for_each(|row| row["line"] = json!(line.line));
            rows
        };
        match table {
            Table::Figures => self.machines().flat_map(|machine| inner(machine, "parts")).collect(),
            Table::Faults => self.machines().flat_map(|machine| inner(machine, "faults")).collect(),
            Table::Causes => self.lines().iter().flat_map(causes).collect(),
        }
    }

    pub(crate) fn csv(&self, table: Table) -> anyhow::Result<String> {
        let columns = match table {
            Table::Figures => {
                let states: String = State::ALL.iter().map(|state| format!(" states/{state}")).collect();
                format!("{FIGURES}{states} notes")
            }
            Table::Faults | Table::Causes => "line machine code text count seconds share".to_owned(),
        };
        csv::table(&columns, self.rows(table).into_iter().map(Ok))
    }
}
