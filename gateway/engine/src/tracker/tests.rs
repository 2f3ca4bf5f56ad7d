//! Quality, times, totals, alarms and orders, on a made-up clock.

use std::time::Duration;

use packgate_mappings::{Bad, Production, Width};
use packgate_protocols::SignalType::Unsigned32;
use packgate_protocols::packml::State;

use crate::testing::{self, OPERATING, Rig, STATE, STOPPED};
use crate::{Action, BatchTags, DoubtKind, EventKind, Outcome, Severity, Unrecorded};

const COUNTER: usize = 1;
const FAULT: usize = 2;
const BATCH: usize = 3;

fn rig() -> Rig {
    let mut spec = testing::spec(&[("bottles", Unsigned32), ("fault", Unsigned32), ("batch", Unsigned32)]);
    spec.counters = vec![(COUNTER, Width::Bits32)];
    spec.mapping.roles.production = vec![Production { processed: Some(COUNTER), ..Production::default() }];
    spec.mapping.roles.fault = Some(FAULT);
    spec.batch = Some(BatchTags::Number { low: BATCH, high: None });
    Rig::new(spec, &[], Unrecorded::Leave)
}

/// The qualities of the state and the counter.
fn qualities(rig: &Rig) -> [&'static str; 2] {
    [STATE, COUNTER].map(|tag| rig.engine.snapshot().tags[tag].quality())
}

fn lose(rig: &mut Rig) {
    rig.tell(|engine, now| engine.link_lost("no reply", engine.stats(), now));
}

#[test]
fn the_state_turns_stale_before_the_other_tags_and_then_the_machine_is_lost() {
    let mut rig = rig();
    assert_eq!(qualities(&rig), ["waiting", "waiting"]);
    rig.read(&[(STATE, OPERATING), (COUNTER, 5)]);
    rig.pass(1000);
    assert_eq!(qualities(&rig), ["good", "good"]);
    rig.pass(200);
    assert_eq!(qualities(&rig), ["stale", "good"]);
    assert_eq!(rig.engine.snapshot().status.state.value, Err(Bad::Stale));
    rig.pass(2000);
    assert_eq!(qualities(&rig), ["down", "down"]);
    assert_eq!(rig.engine.snapshot().why_down.as_deref(), Some("no good value for 3s"));
}

#[test]
fn a_machine_that_waits_for_the_wire_turns_stale_but_is_lost_only_by_its_own_silence() {
    let mut rig = rig();
    rig.read(&[(STATE, OPERATING), (COUNTER, 5)]);
    rig.tell(|engine, now| engine.set_waiting_for_wire(true, now.instant));
    rig.pass(20_000);
    assert_eq!(qualities(&rig), ["stale", "stale"]);
    rig.tell(|engine, now| engine.set_waiting_for_wire(false, now.instant));
    rig.pass(2000);
    assert!(rig.engine.snapshot().online);
    rig.pass(2000);
    assert!(!rig.engine.snapshot().online);
}

#[test]
fn after_a_reconnect_no_old_value_shows_and_the_loss_is_told_once() {
    let mut rig = rig();
    rig.read(&[(STATE, OPERATING), (COUNTER, 5)]);
    lose(&mut rig);
    lose(&mut rig);
    rig.read(&[(STATE, OPERATING)]);
    assert_eq!(qualities(&rig), ["good", "waiting"]);
    assert_eq!(rig.events.iter().filter(|event| matches!(event, EventKind::Lost(_))).count(), 1);
}

#[test]
fn time_without_data_is_booked_to_no_state_but_what_was_made_then_counts() {
    let mut rig = rig();
    rig.read(&[(STATE, OPERATING), (COUNTER, 100)]);
    rig.now += 999;
    rig.read(&[(STATE, OPERATING), (COUNTER, 115)]);
    lose(&mut rig);
    rig.now += 60_000;
    for _ in 0..2 {
        rig.read(&[(STATE, STOPPED), (COUNTER, 900)]);
        rig.now += 999;
    }
    let snapshot = rig.engine.snapshot();
    assert_eq!(snapshot.ledger.times.total.state(None, State::Execute).cumulative, Duration::from_secs(1));
    assert_eq!(snapshot.ledger.times.total.since_reset(), Duration::from_secs(2));
    assert_eq!(snapshot.ledger.totals.production.processed, Some(800.0));
}

#[test]
fn a_new_fault_code_ends_the_old_one_and_an_outage_ends_none() {
    let mut rig = rig();
    rig.read(&[(FAULT, 17)]);
    lose(&mut rig);
    for code in [17, 18, 0] {
        rig.read(&[(FAULT, code)]);
    }
    let change = |event: &EventKind| match event {
        EventKind::Raised(_, alarm) => Some(alarm.id),
        EventKind::Cleared(_, alarm) => Some(-alarm.id),
        _ => None,
    };
    assert_eq!(rig.events.iter().filter_map(change).collect::<Vec<_>>(), [17, -17, 18, -18]);
}

#[test]
fn the_zeros_of_a_booting_plc_end_no_order() {
    let mut rig = rig();
    let active = |rig: &Rig| rig.engine.snapshot().orders.active.as_ref().map(|order| order.id.clone());
    for (state, batch, expected) in [(OPERATING, 7, Some("7")), (0, 0, Some("7")), (STOPPED, 0, None)] {
        read_each_second(&mut rig, 3, &[(STATE, state), (BATCH, batch)]);
        assert_eq!(active(&rig).as_deref(), expected);
    }
}

fn read_each_second(rig: &mut Rig, times: usize, values: &[(usize, u32)]) {
    for _ in 0..times {
        rig.now += 999;
        rig.read(values);
    }
}

fn doubts(rig: &Rig) -> Vec<(usize, DoubtKind)> {
    rig.engine.snapshot().ledger.totals.doubts.iter().filter_map(|doubt| Some((doubt.tag, doubt.kind?))).collect()
}

#[test]
fn a_batch_id_that_is_junk_for_a_moment_splits_no_order_and_a_longer_split_is_told() {
    for (junk, times, changes, expected) in [
        (0, 2, 1, &[][..]),
        (99, 2, 1, &[]),
        (0, 5, 3, &[(COUNTER, DoubtKind::BatchReturn)]),
        (99, 5, 5, &[(COUNTER, DoubtKind::BatchReturn)]),
    ] {
        let mut rig = rig();
        for (batch, times) in [(7, 5), (junk, times), (7, 5)] {
            read_each_second(&mut rig, times, &[(STATE, OPERATING), (COUNTER, 100), (BATCH, batch)]);
        }
        let found = rig.events.iter().filter(|event| matches!(event, EventKind::Order(_))).count();
        assert_eq!((found, &doubts(&rig)[..]), (changes, expected), "{junk}, {times} times");
    }
}

#[test]
fn a_junk_batch_id_after_an_outage_is_no_change_of_batch() {
    let mut rig = rig();
    read_each_second(&mut rig, 5, &[(STATE, OPERATING), (COUNTER, 100), (BATCH, 7)]);
    lose(&mut rig);
    rig.now += 60_000;
    read_each_second(&mut rig, 1, &[(STATE, OPERATING), (COUNTER, 900), (BATCH, 0)]);
    read_each_second(&mut rig, 5, &[(STATE, OPERATING), (COUNTER, 900), (BATCH, 7)]);
    assert_eq!(doubts(&rig), []);
}

#[test]
fn a_reject_counter_is_doubted_if_the_main_counter_was_reset_in_the_same_outage() {
    const REJECTS: usize = 2;
    for (bottles, expected) in
        [(60_000, &[][..]), (9000, &[(COUNTER, DoubtKind::Reset), (REJECTS, DoubtKind::HiddenReset)])]
    {
        let mut spec = testing::spec(&[("bottles", Unsigned32), ("rejects", Unsigned32)]);
        spec.counters = vec![(COUNTER, Width::Bits32), (REJECTS, Width::Bits32)];
        spec.mapping.roles.production =
            vec![Production { processed: Some(COUNTER), defective: Some(REJECTS), good: None }];
        let mut rig = Rig::new(spec, &[], Unrecorded::Leave);
        read_each_second(&mut rig, 5, &[(STATE, OPERATING), (COUNTER, 50_000), (REJECTS, 20)]);
        lose(&mut rig);
        rig.now += 600_000;
        read_each_second(&mut rig, 5, &[(STATE, OPERATING), (COUNTER, bottles), (REJECTS, 45)]);
        let mut found = doubts(&rig);
        found.sort_by_key(|(tag, _)| *tag);
        assert_eq!(found, expected);
    }
}

#[test]
fn a_retired_machine_stays_down_whatever_its_link_still_reads() {
    let mut rig = rig();
    rig.read(&[(STATE, OPERATING), (COUNTER, 100)]);
    let memory = rig.tell(|engine, now| engine.retire(now));
    rig.read(&[(STATE, OPERATING), (COUNTER, 115)]);
    assert_eq!(qualities(&rig), ["down", "down"]);
    assert_eq!(rig.engine.snapshot().ledger.totals.production, memory.production);
}

#[test]
fn one_alarm_is_acknowledged_only_under_its_severity_and_as_it_was_last_raised() {
    let mut rig = rig();
    let mut raised = Vec::new();
    for code in [17, 0, 17] {
        rig.pass(10);
        rig.read(&[(STATE, OPERATING), (FAULT, code)]);
        raised.extend(rig.engine.snapshot().alarms.active().first().map(|alarm| alarm.time));
    }
    for (severity, time, outcome) in [
        (Severity::Fault, raised[0], Outcome::WrongState),
        (Severity::Warning, raised[1], Outcome::OutOfRange),
        (Severity::Fault, raised[1], Outcome::Done),
        (Severity::Fault, raised[1], Outcome::OutOfRange),
    ] {
        let attempt = rig.ask(Action::AcknowledgeAlarm(severity, 17, time));
        assert_eq!(rig.outcome(attempt), Some(outcome));
    }
}
