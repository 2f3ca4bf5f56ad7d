//! Measures who-stopped-the-line against the simulator's own record of causes.

use std::ops::Range;
use std::time::Duration;

use packgate_mappings::report::Origin;

use super::*;
use crate::history::summaries::{LineSums, Subject};
use crate::simulator::line::{Kind, Line, Options, STEP, Stop};

/// Eight hours of the line: what polling each machine every `poll` steps puts into the history, and the truth.
fn simulate(seed: u64, poll: usize) -> (Vec<(usize, Row)>, Vec<Stop>) {
    let mut line = Line::new(Options { seed, faults: true, autostart: true });
    let mut rows = Vec::new();
    let mut truth = Vec::new();
    let mut open = [(START, 128, None); Kind::ALL.len()];
    for step in 0..Duration::from_hours(8).div_duration_f64(STEP) as usize {
        truth.extend(line.step().into_iter().filter(|stop| stop.machine == Kind::LEAD));
        let now = START + file::length(line.now());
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

/// The share of the lead machine's waiting time that is put down to the right machine and fault.
fn accuracy(seeds: Range<u64>, poll: usize) -> f64 {
    let config = config(&Kind::ALL.map(Kind::name), "");
    let line = LineSums::new(&config.lines[0], &config.report().losses).unwrap();
    let mut stops = 0;
    let mut lost = 0.0;
    let mut right = 0.0;
    let mut unknown = 0.0;
    for seed in seeds.clone() {
        let db = empty();
        let (rows, truth) = simulate(seed, poll);
        write(&db, &config, START + 8 * HOUR, rows);
        let reader = Reader::new(&db).unwrap();
        for Stop { start, end, cause, .. } in truth {
            let period = Period::new(START + file::length(start), START + file::length(end));
            let ranked = line.work_out(&reader, period).unwrap().ranked(|origin| *origin);
            let true_origin = cause.map(|it| (it.machine as usize, Some(it.code.cast_signed())));
            let found = ranked.first().and_then(|it| it.cause).map(|Origin { machine, fault, .. }| (machine, fault));
            let seconds = (end - start).as_secs_f64();
            stops += 1;
            lost += seconds;
            right += if found.is_some() && found == true_origin { seconds } else { 0.0 };
            unknown += if found.is_none() { seconds } else { 0.0 };
        }
    }
    let [right, unknown, hours] = [100.0 * right / lost, 100.0 * unknown / lost, lost / 3600.0];
    println!(
        "seeds {seeds:?}, polled every {poll}00 ms: {stops} stops, {hours:.1} h; {right:.1}% right, {unknown:.1}% unknown"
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
