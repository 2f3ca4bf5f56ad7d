//! The notes that a total gets from its parts, and a line from its machines.

use packgate_mappings::report::{Micros, SECOND, clock};

use super::document::{MachineReport, Results};

/// A note names no more parts than this.
const MOST_NAMED: usize = 5;

impl Results {
    pub(super) fn note_time_outside_shifts(&mut self, time: Micros) {
        if time >= SECOND {
            let time = clock(time as f64 / SECOND as f64);
            self.figures.add_note(format!("{time} outside the shifts is left out."));
        }
    }

    /// A total can hide a part that is too fast.
    pub(super) fn note_fast_parts(&mut self) {
        let mut labels = Vec::new();
        for part in self.parts.iter().filter(|part| part.figures.doubts_design_speed()) {
            if labels.len() < MOST_NAMED && !labels.contains(&part.label.as_str()) {
                labels.push(part.label.as_str());
            }
        }
        if !labels.is_empty() && !self.figures.doubts_design_speed() {
            let labels = labels.join(", ");
            self.figures.add_note(format!(
                "Performance is above 100% in some parts ({labels}): check `design_speed` and `items_per_count`."
            ));
        }
    }

    /// For the results of a line, which are those of `lead`.
    pub(super) fn note_line(&mut self, lead: &str, machines: &[MachineReport], former_leads: &[String]) {
        for other in machines.iter().filter(|it| it.machine != lead && it.results.figures.doubts_design_speed()) {
            self.figures.add_note(format!(
                "The performance of {} is above 100%: check its `design_speed` and `items_per_count`.",
                other.machine
            ));
        }
        for former in former_leads {
            self.figures.add_note(format!(
                "For some or all of this period {former} led the line. The causes of that time are of its stops, \
                 but the figures are those of {lead}."
            ));
        }
    }
}
