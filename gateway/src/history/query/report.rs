//! Puts together the report of a machine, a line or the whole plant.

use std::collections::HashMap;

use packgate_engine::{Spec, no_such};
use packgate_mappings::Counts;
use packgate_mappings::report::{Division, Figures, Micros, Period, SECOND, Tally};
use serde::Deserialize;

use super::causes::fault_text;
use super::document::{Body, Heading, LineReport, MachineReport, Part, Report, Results};
use super::{Reader, Stamp, When, refuse};
use crate::history::HistoryConfig;
use crate::history::summaries::{MachineSums, Sums};
use crate::runtime::{Config, Line};

/// The most shifts, days or orders of one machine, and of all machines together.
const MAX_PARTS: (usize, usize) = (2_000, 20_000);

/// What a report is about.
pub(crate) enum Scope {
    Plant,
    Line(String),
    Machine(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(super) enum By {
    Shift,
    Day,
    Week,
    Month,
    Order,
}

/// Which parts of the period a report covers, and how it is divided.
#[derive(Debug, Clone, Default, Deserialize, clap::Args)]
pub(crate) struct Selection {
    /// Give a row for each shift, day, week, month or order
    #[arg(long)]
    by: Option<By>,
    /// Only the time of this order; without --from it is looked for in the whole history
    #[arg(long, value_name = "ID")]
    order: Option<String>,
    /// Only the time of the shifts with this name
    #[arg(long, value_name = "NAME")]
    shift: Option<String>,
}

/// A piece of the period.
#[derive(Clone)]
struct Slice {
    label: String,
    period: Period,
    /// If it is a whole order: the machine that ran it, and the order's own counts.
    exact: Option<(String, Counts)>,
}

impl Slice {
    fn new((label, period): (String, Period)) -> Self {
        Self { label, period, exact: None }
    }

    /// What two slices have in common, under the first one's label.
    fn within(&self, other: &Self) -> Option<Self> {
        let period = self.period.within(other.period);
        let exact = [self, other].into_iter().find_map(|slice| slice.exact.as_ref().filter(|_| slice.period == period));
        (!period.is_empty()).then(|| Self { label: self.label.clone(), period, exact: exact.cloned() })
    }
}

fn common(slices: &[Slice], others: &[Slice]) -> Vec<Slice> {
    slices.iter().flat_map(|slice| others.iter().filter_map(|other| slice.within(other))).collect()
}

/// The same time, in which slices that follow each other at once are one.
fn unbroken(slices: &[Slice]) -> Vec<Slice> {
    let runs = slices.chunk_by(|slice, next| slice.period.end == next.period.start);
    let period = |run: &[Slice]| Period::new(run[0].period.start, run[run.len() - 1].period.end);
    runs.map(|run| Slice::new((String::new(), period(run)))).collect()
}

fn length(slices: &[Slice]) -> Micros {
    slices.iter().map(|slice| slice.period.length()).sum()
}

/// The time that a report covers, and that of each of its parts.
struct Plan {
    whole: Vec<Slice>,
    parts: Vec<Vec<Slice>>,
    /// The time that `whole` leaves out because the report goes by shift.
    outside_shifts: Micros,
}

struct Maker<'a> {
    reader: &'a Reader<'a>,
    config: &'a Config,
    specs: HashMap<&'a str, &'a Spec>,
    selection: &'a Selection,
    period: Period,
    parts: usize,
}

impl Reader<'_> {
    pub(crate) fn report(
        &self,
        config: &Config,
        scope: &Scope,
        when: &When,
        selection: &Selection,
    ) -> anyhow::Result<Report> {
        let mut period = when.period(self, config.report().calendar())?;
        if selection.order.is_some() && when.is_open() {
            period.start = 0;
        }
        let specs = config.machines.iter().map(|spec| (spec.name.as_str(), &**spec)).collect();
        let mut maker = Maker { reader: self, config, specs, selection, period, parts: 0 };
        let body = match scope {
            Scope::Machine(name) => maker.lone_machine(config.machine(name)?)?.map(Body::Machine),
            Scope::Line(name) => match config.lines.iter().find(|line| line.name == *name) {
                Some(line) => maker.line(line)?.map(Body::Line),
                None => return refuse(no_such("line", name, config.lines.iter().map(|line| line.name.as_str()))),
            },
            Scope::Plant => maker.plant()?,
        };
        let missing =
            || refuse(format!("no order {:?} ran in this period", selection.order.as_deref().unwrap_or_default()));
        body.map_or_else(missing, |body| Ok(Report(body)))
    }
}

impl Maker<'_> {
    /// With an order, the report is of its time; otherwise of the period asked for.
    fn heading(&self, whole: &[Slice]) -> Heading {
        let period = match (&self.selection.order, whole.first(), whole.last()) {
            (Some(_), Some(first), Some(last)) => Period::new(first.period.start, last.period.end),
            _ => self.period,
        };
        Heading {
            from: Stamp(period.start),
            to: Stamp(period.end),
            time_zone: self.config.report().calendar().zone.name(),
        }
    }

    fn divide(&self, division: Division, period: Period) -> anyhow::Result<Vec<Slice>> {
        let calendar = self.config.report().calendar();
        if division == Division::Shift && calendar.shifts.is_empty() {
            return refuse("there are no shifts; add [[report.shift]] sections to the configuration");
        }
        limited(calendar.divide(period, division).map(Slice::new).take(MAX_PARTS.0 + 1).collect())
    }

    /// The orders of the first of these machines that ran any that are asked for, oldest first.
    fn orders(&self, machines: &[&str]) -> anyhow::Result<Vec<Slice>> {
        let recorded = self.reader.wall.label_end(self.reader.recorded);
        for machine in machines {
            let orders = self.reader.orders(machine, self.period, None)?.into_iter().rev();
            let asked = orders.filter(|order| self.selection.order.as_ref().is_none_or(|id| *id == order.id));
            let slices: Vec<_> = asked
                .filter_map(|order| {
                    let period = Period::new(order.start?.0, order.end.map_or(recorded, |end| end.0));
                    // An active order has gone on for the moment between the question and the answer.
                    let late = order.end.is_none() && period.end - self.period.end < SECOND;
                    let period = if late { period.within(Period::new(0, self.period.end)) } else { period };
                    Some(Slice { label: order.id, period, exact: Some(((*machine).to_owned(), order.counts)) })
                })
                .collect();
            if !slices.is_empty() {
                return limited(slices);
            }
        }
        Ok(Vec::new())
    }

    /// `None` if none of these machines ran the order that is asked for.
    fn plan(&mut self, machines: &[&str]) -> anyhow::Result<Option<Plan>> {
        let Selection { by, order, shift } = self.selection;
        let mut whole = vec![Slice::new((String::new(), self.period))];
        if order.is_some() {
            whole = common(&self.orders(machines)?, &whole);
        }
        let Some((first, last)) = whole.first().zip(whole.last()) else { return Ok(None) };
        let period = Period::new(first.period.start, last.period.end);
        if let Some(name) = shift {
            let names = || self.config.report().calendar().shifts.iter().map(|shift| shift.name.as_str());
            if !names().any(|known| known == name) {
                return refuse(no_such("shift", name, names()));
            }
            let mut shifts = self.divide(Division::Shift, period)?;
            shifts.retain(|shift| shift.label == *name);
            whole = common(&whole, &shifts);
        }
        let divisions = match by {
            None => Vec::new(),
            Some(By::Order) => self.orders(machines)?,
            Some(By::Shift) => self.divide(Division::Shift, period)?,
            Some(By::Day) => self.divide(Division::Day, period)?,
            Some(By::Week) => self.divide(Division::Week, period)?,
            Some(By::Month) => self.divide(Division::Month, period)?,
        };
        let parts = divisions.chunks(1).map(|division| common(division, &whole));
        let parts: Vec<_> = parts.filter(|slices| !slices.is_empty()).collect();
        self.parts += parts.len() * machines.len();
        if self.parts > MAX_PARTS.1 {
            return refuse(format!(
                "this report has more than the limit of {} rows; ask for fewer machines",
                MAX_PARTS.1
            ));
        }
        let asked = length(&whole);
        if *by == Some(By::Shift) {
            whole = common(&whole, &unbroken(&divisions));
        }
        Ok(Some(Plan { outside_shifts: asked - length(&whole), whole, parts }))
    }

    fn machine(&self, spec: &Spec, plan: &Plan) -> anyhow::Result<MachineReport> {
        let subject = MachineSums { name: &spec.name, losses: &self.config.report().losses };
        let sums = Sums::new(self.reader, &subject)?;
        let figures = |slices: &[Slice]| {
            let mut total = Tally::default();
            for slice in slices {
                let mut tally = sums.over(slice.period)?;
                if let Some((_, counts)) = slice.exact.as_ref().filter(|(machine, _)| *machine == spec.name) {
                    tally.correct_counts(*counts);
                }
                total += tally;
            }
            let mut figures = Figures::new(&total, length(slices), |code| fault_text(spec, code));
            let doubts = self.reader.doubts(
                &spec.name,
                slices.iter().map(|slice| slice.period),
                total.counts.processed.unwrap_or(0.0),
            )?;
            doubts.into_iter().for_each(|note| figures.add_note(note));
            anyhow::Ok(figures)
        };
        let part = |slices: &Vec<Slice>| {
            let first = &slices[0];
            let last = &slices[slices.len() - 1];
            let from = Stamp(first.period.start);
            let to = Stamp(last.period.end);
            anyhow::Ok(Part { label: first.label.clone(), from, to, figures: figures(slices)? })
        };
        let mut results =
            Results { figures: figures(&plan.whole)?, parts: plan.parts.iter().map(part).collect::<Result<_, _>>()? };
        results.note_time_outside_shifts(plan.outside_shifts);
        results.note_fast_parts();
        Ok(MachineReport {
            machine: spec.name.clone(),
            line: spec.line.clone(),
            heading: self.heading(&plan.whole),
            results,
        })
    }

    fn lone_machine(&mut self, spec: &Spec) -> anyhow::Result<Option<MachineReport>> {
        self.plan(&[&spec.name])?.map(|plan| self.machine(spec, &plan)).transpose()
    }

    fn line(&mut self, line: &Line) -> anyhow::Result<Option<LineReport>> {
        let mut lead_first: Vec<_> = line.machines.iter().map(String::as_str).collect();
        lead_first.sort_by_key(|name| Some(*name) != line.lead.as_deref());
        let Some(plan) = self.plan(&lead_first)? else { return Ok(None) };
        let specs: Vec<_> = line.machines.iter().map(|name| self.specs[name.as_str()]).collect();
        let machines = specs.iter().map(|spec| self.machine(spec, &plan)).collect::<Result<Vec<_>, _>>()?;
        let periods: Vec<_> = plan.whole.iter().map(|slice| slice.period).collect();
        let causes = self.reader.causes(self.config, line, &periods)?;
        let results = machines.iter().find(|it| Some(&it.machine) == line.lead.as_ref()).map(|lead| {
            let mut results = lead.results.clone();
            results.note_line(&lead.machine, &machines, &causes.former_leads);
            results
        });
        Ok(Some(LineReport {
            line: line.name.clone(),
            lead: line.lead.clone(),
            heading: self.heading(&plan.whole),
            results,
            causes: causes.ranked,
            machines,
        }))
    }

    fn plant(&mut self) -> anyhow::Result<Option<Body>> {
        let config = self.config;
        let mut lines = Vec::new();
        let mut machines = Vec::new();
        for line in &config.lines {
            lines.extend(self.line(line)?);
        }
        for spec in config.machines.iter().filter(|spec| spec.line.is_none()) {
            machines.extend(self.lone_machine(spec)?);
        }
        let headings = || lines.iter().map(|it| &it.heading).chain(machines.iter().map(|it| &it.heading));
        let mut heading = self.heading(&[]);
        match headings().map(|it| it.from.0).min().zip(headings().map(|it| it.to.0).max()) {
            Some((from, to)) => (heading.from, heading.to) = (Stamp(from), Stamp(to)),
            None if self.selection.order.is_some() => return Ok(None),
            None => {}
        }
        Ok(Some(Body::Plant { heading, lines, machines }))
    }
}

fn limited(slices: Vec<Slice>) -> anyhow::Result<Vec<Slice>> {
    if slices.len() > MAX_PARTS.0 {
        return refuse(format!("this period has more than the limit of {} shifts, days or orders", MAX_PARTS.0));
    }
    Ok(slices)
}
