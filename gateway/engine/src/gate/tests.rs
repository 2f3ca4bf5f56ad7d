//! What the explorer does not reach: odd bindings, the record of pulses, and the order of single steps.

use std::time::Duration;

use packgate_mappings::Bad;
use packgate_protocols::SignalType::Unsigned32;
use packgate_protocols::packml::{Command, State};

use crate::testing::{self, OPERATING, Rig, STATE, STOPPED};
use crate::{
    Action, Binding, Given, Outcome, Pulse, PulseRecord, PulseStatus, Reply, Route, Spec, Step, Target, Unrecorded,
    Value, Write, WriteFailure,
};

const GO: usize = 1;
const HALT: usize = 2;
const LEVEL: usize = 3;

fn bind(spec: &mut Spec, command: Command, tag: usize, value: u32, rest: Option<u32>) {
    let pulse = rest.map(|rest| Pulse { length: Duration::from_millis(200), rest: Value::Unsigned(rest) });
    let write = Write { target: Target::Point(tag), value: Value::Unsigned(value), pulse, verify: false };
    let from = State::ALL.iter().copied().collect();
    let until = [command.target()].into_iter().collect();
    spec.control.commands.insert(command, Binding { route: Route::Writes(vec![write]), from, until });
}

fn unbound() -> Spec {
    let mut spec = testing::spec(&[("go", Unsigned32), ("halt", Unsigned32), ("level", Unsigned32)]);
    spec.control.writable = [GO, HALT, LEVEL].into();
    spec
}

fn pulsed() -> Spec {
    let mut spec = unbound();
    bind(&mut spec, Command::Start, GO, 1, Some(0));
    bind(&mut spec, Command::Stop, HALT, 1, Some(0));
    spec
}

fn record(tag: &str, status: PulseStatus) -> PulseRecord {
    PulseRecord { place: format!("{tag}, bits 0 to 15"), pulses: vec![(1.into(), 0.into())], status }
}

fn write(tag: usize, value: u32) -> Action {
    Action::Write { tag, value: Given::Number(value.into()) }
}

/// Answers steps from the tags' values in `plc` for as long as they follow each other. Returns the writes.
fn serve(rig: &mut Rig, plc: &mut [u32; 4]) -> Vec<(usize, u32)> {
    let mut writes = Vec::new();
    for _ in 0..100 {
        let reply = match rig.step() {
            None => break,
            Some(Step::Read(Target::Point(tag))) => Reply::Value(Ok(Value::Unsigned(plc[tag]))),
            Some(Step::Write(Target::Point(tag), Value::Unsigned(value))) => {
                plc[tag] = value;
                writes.push((tag, value));
                Reply::Written(Ok(()))
            }
            Some(other) => panic!("{other:?}"),
        };
        rig.tell(|engine, now| engine.reply(reply, now));
    }
    writes
}

/// A machine that is up and has been looked at.
fn running(spec: Spec) -> Rig {
    let mut rig = Rig::new(spec, &[], Unrecorded::Leave);
    serve(&mut rig, &mut [0; 4]);
    rig.read(&[(STATE, OPERATING)]);
    rig
}

#[test]
fn what_is_taken_back_at_the_start_depends_on_the_record() {
    use PulseStatus::{AtRest, InUse, Owed};
    use Unrecorded::{Leave, TakeBackIfSeen};
    // The record, whether the tag can be read, what it holds, and whether it is put to rest.
    for (status, unrecorded, readable, holds, is_rested) in [
        (Some(Owed), Leave, true, 0, true),
        (Some(InUse), Leave, true, 1, true),
        (Some(InUse), Leave, true, 0, false),
        (Some(InUse), Leave, true, 9, false),
        (Some(InUse), Leave, false, 0, true),
        (Some(AtRest), TakeBackIfSeen, true, 1, false),
        (None, TakeBackIfSeen, true, 1, true),
        (None, TakeBackIfSeen, false, 1, false),
        (None, Leave, true, 1, false),
    ] {
        let mut spec = pulsed();
        spec.reads.retain(|target| readable || *target != Target::Point(GO));
        let records: Vec<_> = status.map(|status| record("go", status)).into_iter().collect();
        let mut rig = Rig::new(spec, &records, unrecorded);
        let writes = serve(&mut rig, &mut [0, holds, 0, 0]);
        assert_eq!(writes == [(GO, 0)], is_rested, "{status:?} {unrecorded:?} {readable} {holds}: {writes:?}");
        assert!(rig.engine.pulse_records().iter().all(|record| record.status == AtRest));
    }
}

#[test]
fn a_stop_contact_that_opens_is_not_closed_on_mere_suspicion() {
    let mut spec = unbound();
    bind(&mut spec, Command::Stop, HALT, 0, Some(1));
    assert_eq!(serve(&mut Rig::new(spec, &[], Unrecorded::TakeBackIfSeen), &mut [0; 4]), []);
}

#[test]
fn a_pulse_is_owed_to_its_place_even_if_no_command_is_bound_there_any_more() {
    let records = [record("go", PulseStatus::Owed), record("elsewhere", PulseStatus::Owed)];
    assert_eq!(serve(&mut Rig::new(unbound(), &records, Unrecorded::Leave), &mut [0, 1, 1, 1]), [(GO, 0)]);
    assert_eq!(serve(&mut Rig::new(unbound(), &records, Unrecorded::Leave), &mut [0, 7, 1, 1]), []);
}

#[test]
fn a_plain_write_to_a_command_tag_counts_as_a_command_while_a_stop_is_under_way() {
    let mut rig = running(pulsed());
    let waiting = rig.ask(write(GO, 1));
    rig.ask(Action::Command(Command::Stop));
    let later = [write(GO, 1), write(HALT, 0), write(LEVEL, 5)].map(|action| rig.ask(action));
    assert_eq!(serve(&mut rig, &mut [0; 4]), [(HALT, 1), (LEVEL, 5), (HALT, 0)]);
    assert_eq!(rig.outcome(waiting), Some(Outcome::WrongState));
    assert_eq!(later.map(|id| rig.outcome(id).unwrap()), [Outcome::WrongState, Outcome::WrongState, Outcome::Done]);
}

#[test]
fn a_stop_that_never_arrives_blocks_other_commands_only_until_its_time_is_up() {
    let mut rig = running(pulsed());
    let stop = rig.ask(Action::Command(Command::Stop));
    serve(&mut rig, &mut [0; 4]);
    let mut start_after = |millis| {
        rig.now += millis;
        rig.read(&[(STATE, OPERATING)]);
        let start = rig.ask(Action::Command(Command::Start));
        (rig.outcome(stop), rig.outcome(start))
    };
    assert_eq!(start_after(2000), (Some(Outcome::InProgress), Some(Outcome::WrongState)));
    assert_eq!(start_after(1000), (Some(Outcome::TimedOut), None));
}

#[test]
fn a_stop_that_was_accepted_before_a_reload_is_still_sent_and_nothing_else() {
    let mut rig = running(pulsed());
    let attempts = [write(LEVEL, 5), Action::Command(Command::Stop)].map(|action| rig.ask(action));
    rig.tell(|engine, now| engine.retire(now));
    assert_eq!(serve(&mut rig, &mut [0; 4]), [(HALT, 1), (HALT, 0)]);
    assert_eq!(attempts.map(|id| rig.outcome(id).unwrap()), [Outcome::MachineDown, Outcome::Unknown]);
    assert_eq!(rig.engine.demand(rig.time().instant), None);
}

#[test]
fn a_machine_that_is_stopped_already_has_to_show_that_a_scan_after_the_stop() {
    let mut spec = unbound();
    bind(&mut spec, Command::Stop, HALT, 1, None);
    let mut rig = running(spec);
    rig.read(&[(STATE, STOPPED)]);
    let stop = rig.ask(Action::Command(Command::Stop));
    serve(&mut rig, &mut [0; 4]);
    rig.read(&[(STATE, STOPPED)]);
    assert_eq!(rig.outcome(stop), Some(Outcome::InProgress));
    rig.now += 100;
    rig.read(&[(STATE, STOPPED)]);
    assert_eq!(rig.outcome(stop), Some(Outcome::Done));
}

#[test]
fn a_setting_is_read_back_until_it_shows_or_half_a_second_has_passed() {
    for (reads, outcome) in [(Ok(4), Outcome::Refused), (Err(Bad::Refused), Outcome::Unknown)] {
        let mut rig = running(unbound());
        let id = rig.ask(write(LEVEL, 5));
        assert_eq!(rig.step(), Some(Step::Write(Target::Point(LEVEL), Value::Unsigned(5))));
        rig.tell(|engine, now| engine.reply(Reply::Written(Ok(())), now));
        let written = rig.now;
        for _ in 0..100 {
            let Some(step) = rig.step() else { break };
            assert_eq!(step, Step::Read(Target::Point(LEVEL)));
            rig.tell(|engine, now| engine.reply(Reply::Value(reads.map(Value::Unsigned)), now));
        }
        assert_eq!(rig.outcome(id), Some(outcome));
        assert!((500..550).contains(&(rig.now - written)), "{}", rig.now - written);
    }
}

#[test]
fn a_stop_stays_for_as_long_as_the_machine_refuses_to_let_go_of_start() {
    let mut rig = running(pulsed());
    let mut plc = [0; 4];
    rig.ask(Action::Command(Command::Start));
    for step in 0..20 {
        let reply = match rig.step() {
            None => break,
            Some(Step::Write(Target::Point(GO), Value::Unsigned(0))) => {
                Reply::Written(Err(WriteFailure::Refused("no".into())))
            }
            Some(Step::Write(Target::Point(tag), Value::Unsigned(value))) => {
                plc[tag] = value;
                Reply::Written(Ok(()))
            }
            Some(_) => Reply::Value(Ok(Value::Unsigned(0))),
        };
        rig.tell(|engine, now| engine.reply(reply, now));
        if step == 1 {
            rig.ask(Action::Command(Command::Stop));
        }
    }
    assert_eq!(plc, [0, 1, 1, 0]);
    assert_eq!(rig.engine.findings()[0].kind, "standing_pulse");
    rig.now += 2000;
    assert_eq!(serve(&mut rig, &mut plc), [(GO, 0), (HALT, 0)]);
}

#[test]
fn a_tag_whose_read_breaks_the_link_is_given_up_and_still_takes_a_stop() {
    let mut spec = unbound();
    bind(&mut spec, Command::Stop, HALT, 1, Some(0));
    let mut rig = Rig::new(spec, &[], Unrecorded::TakeBackIfSeen);
    for _ in 0..3 {
        assert_eq!(rig.step(), Some(Step::Read(Target::Point(HALT))));
        rig.tell(|engine, now| engine.link_lost("no reply", engine.stats(), now));
        rig.engine.link_made();
    }
    assert_eq!(rig.step(), None);
    rig.read(&[(STATE, OPERATING)]);
    rig.ask(Action::Command(Command::Stop));
    assert_eq!(rig.step(), Some(Step::Write(Target::Point(HALT), Value::Unsigned(1))));
}
