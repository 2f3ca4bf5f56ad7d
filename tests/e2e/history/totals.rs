//! No published total falls when the gateway is killed.

use std::collections::BTreeMap;

use super::*;
use crate::support::{Answer, wait_until};

const PROCESSED: &str = "the machine's processed";
const PRODUCED: &str = "the order's produced";
const RATED: &str = r#"packgate_report_rated_seconds_total{machine="filler"}"#;

type Totals = BTreeMap<String, f64>;

/// The totals of items and time, by name. It asks nothing of the history, since that would force a commit.
fn totals(gateway: &Gateway) -> Totals {
    let machine = gateway.http().get("/api/v1/machines/filler").json();
    let by_http = [
        (PROCESSED, &machine["processed"]),
        ("the machine's defective", &machine["defective"]),
        (PRODUCED, &machine["orders"]["active"]["produced"]),
    ];
    let metrics = gateway.metrics();
    let is_total = |series: &str| {
        series.contains("_total{") && ["packml_", "ws_", "packgate_report_"].iter().any(|it| series.starts_with(it))
    };
    let series = metrics.0.lines().filter_map(|line| line.rsplit_once(' ')).filter(|(series, _)| is_total(series));
    let scraped = series.map(|(series, value)| (series, value.parse().unwrap()));
    let known = by_http.into_iter().filter_map(|(name, value)| Some((name, value.as_f64()?)));
    known.chain(scraped).map(|(name, value)| (name.to_owned(), value)).collect()
}

/// Reads the totals into `last`, none of which may be lower or gone.
#[track_caller]
fn follow(gateway: &Gateway, last: &mut Totals) {
    let now = totals(gateway);
    for (name, before) in &*last {
        assert!(now.get(name).is_some_and(|now| now >= before), "{name} went from {before} to {:?}", now.get(name));
    }
    *last = now;
}

#[test]
fn no_published_total_is_lower_after_kill_9_whether_or_not_the_machine_answers() {
    let Rig { mut gateway, machine, .. } = Rig::start("");
    machine.set(CURRENT_BATCH, 7);
    // Each reading finds another bottle, so there is always something that has not been saved.
    let counting = machine.clone();
    machine.script(move |request| {
        if request.tag == BOTTLES {
            let made = counting.get(BOTTLES) + 1;
            counting.set(BOTTLES, made);
            counting.set(REJECTS, counting.get(REJECTS) + u32::from(made.is_multiple_of(5)));
        }
        Answer::Normal
    });
    wait_until("the order to count", || totals(&gateway).get(PRODUCED) > Some(&0.0));
    let mut last = totals(&gateway);

    for (is_silent, items) in [(true, 3.0), (false, 8.0), (true, 13.0), (false, 1.0), (true, 5.0)] {
        let goal = [(PROCESSED, items), (PRODUCED, items), (RATED, 0.5)].map(|(name, more)| (name, last[name] + more));
        wait_until("more items", || {
            follow(&gateway, &mut last);
            goal.iter().all(|(name, goal)| last[*name] >= *goal)
        });
        let folder = gateway.folder.clone();
        gateway.end("KILL");
        machine.power(!is_silent);
        gateway = Gateway::start_in(folder.clone());
        follow(&gateway, &mut last);
        if is_silent {
            let enough = machine.connections() + 3;
            wait_until("some attempts to connect", || {
                follow(&gateway, &mut last);
                machine.connections() >= enough
            });
            // A run that never saw the machine has to hand the totals on too.
            gateway.end("KILL");
            gateway = Gateway::start_in(folder);
            follow(&gateway, &mut last);
            machine.power(true);
        }
    }
}

#[test]
fn items_made_while_the_good_counter_is_unreadable_are_not_published_as_inspected() {
    const GOOD: u16 = 50006;
    let machine = Machine::filler();
    machine.set(GOOD, 0);
    let tags = format!("[machine.tags]\nWS_Good_Bottles = {{ number = {GOOD}, type = 'Unsigned32' }}");
    let rig = Rig::around(Gateway::start(&config(&machine, &tags)), machine);
    let term = |name| rig.gateway.metrics().of("filler", &format!("packgate_report_{name}_total"));
    wait_until("the counters to be followed", || term("rated_seconds") > Some(1.0));
    rig.count(BOTTLES, 10);
    rig.count(GOOD, 9);
    wait_eq(|| ["inspected", "good"].map(term), [Some(10.0), Some(9.0)]);

    rig.machine.script(|request| if request.tag == GOOD { Answer::Status(0xdddd) } else { Answer::Normal });
    rig.settle();
    rig.count(BOTTLES, 10);
    wait_eq(|| rig.total(), Some(20.0));
    assert_eq!(["inspected", "good"].map(term), [Some(10.0), Some(9.0)]);
}
