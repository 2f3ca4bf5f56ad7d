//! Who stopped a line, with the names and texts of machines that may have left it since.

use packgate_engine::Spec;
use packgate_mappings::report::{Origin, Pareto, Period, Ranked};
use rusqlite::params;

use super::Reader;
use super::document::Cause;
use crate::history::HistoryConfig;
use crate::history::file::select;
use crate::history::summaries::{LineSums, Sums};
use crate::runtime::{Config, Line};

#[derive(Default)]
pub(super) struct Causes {
    pub ranked: Vec<Ranked<Cause>>,
    /// The machines that led the line in some of the time, and no longer do.
    pub former_leads: Vec<String>,
}

impl Reader<'_> {
    pub(super) fn causes(&self, config: &Config, line: &Line, periods: &[Period]) -> anyhow::Result<Causes> {
        let Some(subject) = LineSums::new(self, line, &config.report().losses)? else { return Ok(Causes::default()) };
        let sums = Sums::new(self, &subject)?;
        let mut origins = Pareto::default();
        for period in periods {
            origins += sums.over(*period)?;
        }
        let mut ranked = Vec::new();
        for Ranked { cause, count, seconds, share } in origins.ranked(|origin| *origin) {
            let cause = match cause {
                None => Cause { machine: None, code: None, text: "unknown".to_owned() },
                Some(origin) => self.describe(config, subject.machine_name(origin), origin)?,
            };
            ranked.push(Ranked { cause, count, seconds, share });
        }
        let steady: Vec<_> = periods.iter().flat_map(|period| self.steady_periods(*period)).collect();
        let mut former_leads = subject.leads(&steady);
        former_leads.retain(|name| Some(name) != line.lead.as_ref());
        Ok(Causes { ranked, former_leads })
    }

    fn describe(&self, config: &Config, machine: &str, origin: Origin) -> rusqlite::Result<Cause> {
        let configured = |code| config.find_machine(machine).map(|spec| fault_text(spec, code));
        let text = match origin.fault {
            None => origin.state.map(|state| state.to_string()),
            Some(code) => match configured(code).filter(|text| !text.is_empty()) {
                None => self.recorded_fault_text(machine, code)?,
                text => text,
            },
        };
        Ok(Cause { machine: Some(machine.to_owned()), code: origin.fault, text: text.unwrap_or_default() })
    }

    /// The text that a fault had when the machine last showed it.
    fn recorded_fault_text(&self, machine: &str, code: i32) -> rusqlite::Result<Option<String>> {
        let sql = "SELECT text FROM alarms WHERE machine = ? AND severity = 'fault' AND code = ? AND text != ''
                   ORDER BY start_time DESC LIMIT 1";
        Ok(select(self.db, sql, params![self.id(machine)?, code], |row| row.get(0))?.pop())
    }
}

pub(super) fn fault_text(spec: &Spec, code: i32) -> String {
    // An unsigned code above 2^31 is stored with the same 32 bits.
    let text = |tag| spec.text(tag, code.into()).or_else(|| spec.text(tag, code.cast_unsigned().into()));
    spec.mapping.roles.fault.and_then(text).unwrap_or_default().to_owned()
}
