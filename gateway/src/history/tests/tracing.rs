//! Measures who-stopped-the-line against the simulator's own record of causes.

use std::ops::Range;
use std::time::Duration;

use packgate_mappings::report::Origin;

use super::*;
use crate::history::summaries::{LineSums, Subject};
use crate::simulator::line::{Cause, Kind, Line, Options, STEP};

/// A wait of the lead machine, in the parts that have one true cause each.
type Wait = Vec<(Period, Option<Cause>)>;

/// Eight hours of the line: what polling each machine every `poll` steps puts into the history, and the truth.
fn simulate(seed: u64, poll: usize) -> (Vec<(usize, Row)>, Vec<Wait>) {
    let mut line = Line::new(Options { seed, faults: true, autostart: true });
    let mut rows = Vec::new();
    let mut truth = Vec::new();
    let mut wait = Wait::new();
    let mut open = [(START, 128, None); Kind::ALL.len()];
    for step in 0..Duration::from_hours(8).div_duration_f64(STEP) as usize {
        if line.step().iter().any(|stop| stop.machine == Kind::LEAD) {
            truth.push(std::mem::take(&mut wait));
        }
        let now = START + file::length(line.now());
        let lead = line.machine(Kind::LEAD);
        if lead.waiting().is_some() {
            let end = now + file::length(STEP);
            match wait.last_mut().filter(|(_, cause)| *cause == lead.cause()) {
                Some((period, _)) => period.end = end,
                None => wait.push((Period::new(now, end), lead.cause())),
            }
        }
        for (place, kind) in Kind::ALL.into_iter().enumerate().filter(|(place, _)| (step + 3 * place) % poll == 0) {
            let ws_state = line.machine(kind).ws_state();
            let code = line.machine(kind).fault().cast_signed();
            let (start, before, fault) = open[place];
            if ws_state != before {
                rows.push((place, state(start, now, before, fault)));
                open[place] = (now, ws_state, None);
            }
            open[place].2 = open[place].2.or((code != 0).then_some(code));
        }
    }
    let end = START + file::length(line.now());
    rows.extend(open.into_iter().map(|(start, ws_state, fault)| state(start, end, ws_state, fault)).enumerate());
    (rows, truth)
}

/// The share of the lead machine's waiting time that is put down to the machine and fault that cause it at that moment.
fn accuracy(seeds: Range<u64>, poll: usize) -> f64 {
    let config = config(&Kind::ALL.map(Kind::name), "");
    let mut waits = 0;
    let mut lost = 0.0;
    let mut right = 0.0;
    let mut unknown = 0.0;
    let mut of_first_cause = 0.0;
    for seed in seeds.clone() {
        let db = empty();
        let (rows, truth) = simulate(seed, poll);
        write(&db, &config, START + 8 * HOUR, rows);
        let reader = Reader::new(&db).unwrap();
        let line = LineSums::new(&reader, &config.lines[0], &config.report().losses).unwrap().unwrap();
        waits += truth.len();
        for wait in &truth {
            for &(period, cause) in wait {
                let true_origin = cause.map(|it| (it.machine as usize, Some(it.code.cast_signed())));
                for row in line.work_out(&reader, period).unwrap().ranked(|origin| *origin) {
                    let found = row.cause.map(|Origin { machine, fault, .. }| (machine, fault));
                    lost += row.seconds;
                    right += if found.is_some() && found == true_origin { row.seconds } else { 0.0 };
                    unknown += if found.is_none() { row.seconds } else { 0.0 };
                    of_first_cause += if cause == wait[0].1 { row.seconds } else { 0.0 };
                }
            }
        }
    }
    let [right, unknown, of_first_cause] = [right, unknown, of_first_cause].map(|seconds| 100.0 * seconds / lost);
    println!(
        "seeds {seeds:?}, polled every {poll}00 ms: {waits} waits, {:.1} h; {right:.2}% right, {unknown:.2}% unknown; \
         {of_first_cause:.2}% is truly due to the stop that began its wait",
        lost / 3600.0
    );
    right
}

#[test]
fn the_causes_of_95_percent_of_the_simulated_lost_time_are_found() {
    assert!(accuracy(1..3, 10) >= 95.0);
}

/// The tracer was developed on the seeds 1 to 8. Do not tune it on these.
#[test]
#[ignore = "the measurement for docs/reports.md, which takes minutes"]
fn accuracy_on_seeds_not_used_in_development() {
    assert!(accuracy(1001..1011, 1).min(accuracy(1001..1011, 10)) >= 95.0);
}
