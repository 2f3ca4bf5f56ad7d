//! Counters that glitch, are preset or are reset unseen, from the machine to the report.

use super::*;

fn notes(rig: &Rig, query: &str) -> String {
    rig.get(&format!("/report{query}"))["notes"].to_string()
}

fn findings(rig: &Rig) -> Value {
    column(&rig.get("")["findings"], "kind")
}

#[test]
fn a_junk_reading_of_any_size_is_not_counted() {
    let rig = Rig::start("");
    let first = rig.machine.get(BOTTLES);
    let mut shown =
        [0, 1421, first - 1, first + 1, first + 700, u32::MAX].into_iter().flat_map(move |junk| [junk, first, first]);
    let machine = rig.machine.clone();
    rig.machine.script(move |request| {
        if request.tag == BOTTLES {
            shown.next().into_iter().for_each(|value| machine.set(BOTTLES, value));
        }
        Answer::Normal
    });
    (0..10).for_each(|_| rig.machine.wait_for_reads(BOTTLES));
    rig.count(BOTTLES, 30);
    rig.settle();
    assert_eq!(rig.total(), Some(30.0));
    assert_eq!(rig.get("/report")["processed"], 30);
    assert_eq!(findings(&rig), json!([]));
}

#[test]
fn a_preset_of_a_standing_machine_is_not_counted_and_is_told() {
    let rig = Rig::start("");
    rig.count(BOTTLES, 30);
    rig.enter(1, 0, "Stopped");
    rig.count(BOTTLES, 5000);
    rig.settle();
    assert_eq!(rig.get("/report")["processed"], 30);
    assert_eq!(rig.gateway.metrics().of("filler", "packgate_count_jumps_total"), Some(1.0));
    assert!(notes(&rig, "").contains("Not counted: 5000 items"), "{}", notes(&rig, ""));
    let csv = rig.gateway.http().get("/api/v1/machines/filler/report?format=csv").body;
    assert!(csv.contains("Not counted: 5000 items"), "{csv}");
    assert!(!notes(&rig, &format!("?from={}", now())).contains("counter"));
}

#[test]
fn a_reset_while_the_gateway_is_down_counts_what_the_counter_shows_and_is_told() {
    let rig = Rig::start("").restart("TERM", |machine| machine.set(BOTTLES, 400));
    assert_eq!(rig.get("/report")["processed"], 400);
    // The rejects show no reset, but may have had one too.
    assert_eq!(findings(&rig), json!(["counter_reset", "counter_reset"]));
    for note in ["WS_Tot_Bottles seems to have been reset", "WS_Tot_Rej may have been reset"] {
        assert!(notes(&rig, "").contains(note), "{}", notes(&rig, ""));
    }
}

#[test]
fn a_batch_that_changes_while_the_gateway_is_down_gets_what_the_counter_shows() {
    for is_reset in [true, false] {
        let rig = Rig::start("");
        rig.machine.set(CURRENT_BATCH, 1);
        rig.settle();
        rig.count(BOTTLES, 100);
        rig.settle();
        let rig = rig.restart("TERM", |machine| {
            machine.set(CURRENT_BATCH, 2);
            machine.set(BOTTLES, if is_reset { 60 } else { machine.get(BOTTLES) + 60 });
        });
        assert_eq!(column(&rig.get("/orders"), "produced"), json!([60, 100]));
        for order in ["?order=1", "?order=2"] {
            assert!(notes(&rig, order).contains("while the batch changed"), "{}", notes(&rig, order));
        }
    }
}

#[test]
fn items_that_are_read_together_with_a_new_batch_belong_to_the_order_before() {
    let rig = Rig::start("");
    rig.machine.set(CURRENT_BATCH, 1);
    rig.settle();
    rig.count(BOTTLES, 15);
    rig.machine.wait_for_reads(BOTTLES);
    rig.machine.set(CURRENT_BATCH, 2);
    rig.settle();
    assert_eq!(column(&rig.get("/orders"), "produced"), json!([0, 15]));
}
