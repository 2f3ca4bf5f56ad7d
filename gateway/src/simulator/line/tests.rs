//! How the line behaves.

use packgate_protocols::packml::{Command, State, UnitMode};

use super::*;

fn calm() -> Line {
    Line::new(Options { seed: 1, faults: false, autostart: true })
}

fn eventful(seed: u64) -> Line {
    Line::new(Options { seed, faults: true, autostart: true })
}

fn run(line: &mut Line, seconds: u32) -> Vec<Stop> {
    (0..seconds * 10).flat_map(|_| line.step()).collect()
}

fn states(line: &Line) -> [State; 6] {
    Kind::ALL.map(|kind| line.machine(kind).state())
}

#[test]
fn an_undisturbed_line_runs_at_the_speed_of_the_filler() {
    let mut line = calm();
    assert_eq!(run(&mut line, 1800), []);
    assert_eq!(states(&line), [State::Execute; 6]);
    assert_eq!(line.machine(Kind::Filler).processed(), 18_000);
}

#[test]
fn a_failure_blocks_the_machines_before_it_and_starves_those_after_it() {
    let mut line = calm();
    line.machine_mut(Kind::Packer).fail(42, Duration::from_secs(120));
    run(&mut line, 110);
    assert_eq!(Kind::ALL.map(|kind| line.machine(kind).ws_state()), [16, 16, 16, 1024, 8, 8]);

    let stops = run(&mut line, 300);
    assert_eq!(states(&line), [State::Execute; 6]);
    assert_eq!(stops.len(), 5);
    assert!(stops.iter().all(|stop| stop.cause == Some(Cause { machine: Kind::Packer, code: 42 })), "{stops:?}");
    let start = |kind| stops.iter().find(|stop| stop.machine == kind).unwrap().start;
    assert!(start(Kind::Filler) > start(Kind::Labeller) + Duration::from_secs(10), "the buffer delays the tailback");
}

#[test]
fn the_buffers_shield_the_filler_from_a_short_fault() {
    let mut line = calm();
    line.machine_mut(Kind::Labeller).fail(31, Duration::from_secs(8));
    assert!(run(&mut line, 120).iter().all(|stop| stop.machine != Kind::Filler));
}

#[test]
fn the_filler_is_stopped_within_the_first_minute_whatever_the_seed() {
    for seed in 0..50 {
        let mut line = eventful(seed);
        let stopped = (0..600).any(|_| {
            line.step();
            line.machine(Kind::Filler).state() != State::Execute
        });
        assert!(stopped, "seed {seed}");
    }
}

#[test]
fn a_seed_decides_the_run() {
    assert_eq!(run(&mut eventful(7), 1800), run(&mut eventful(7), 1800));
    assert_ne!(run(&mut eventful(7), 1800), run(&mut eventful(8), 1800));
}

#[test]
fn no_bottle_is_lost_and_every_stop_has_a_fault_on_the_right_side_as_its_cause() {
    let mut line = eventful(3);
    let held = |line: &Line| line.conveyors.iter().map(|conveyor| u64::from(conveyor.bottles.total())).sum::<u64>();
    let at_first = held(&line);
    let stops = run(&mut line, 4 * 3600);
    let rejected: u64 = line.machines.iter().map(Machine::defective).sum();
    let made = line.machine(Kind::BlowMoulder).processed();
    let shipped = line.machine(Kind::Wrapper).processed();
    assert_eq!(at_first + made, held(&line) + rejected + shipped);

    assert!(stops.len() > 100);
    for stop in stops {
        let cause = stop.cause.unwrap();
        assert!(cause.machine.design().faults.contains(&cause.code), "{stop:?}");
        if stop.machine == Kind::LEAD {
            assert_eq!(cause.machine < stop.machine, stop.wait == Wait::Lack, "{stop:?}");
        }
    }
}

#[test]
fn a_machine_stays_where_a_command_put_it() {
    for command in [Command::Stop, Command::Hold, Command::Suspend, Command::Abort, Command::Complete] {
        let mut line = eventful(1);
        line.machine_mut(Kind::Filler).command(command);
        line.machine_mut(Kind::Filler).fail(17, Duration::from_secs(5));
        run(&mut line, 600);
        assert_eq!(line.machine(Kind::Filler).state(), command.target());
    }
}

#[test]
fn a_stop_during_a_fault_outlasts_the_fault() {
    let mut line = calm();
    line.machine_mut(Kind::Filler).fail(17, Duration::from_secs(20));
    run(&mut line, 5);
    line.machine_mut(Kind::Filler).command(Command::Stop);
    run(&mut line, 120);
    let filler = line.machine(Kind::Filler);
    assert_eq!((filler.state(), filler.fault()), (State::Stopped, 0));
}

#[test]
fn a_running_machine_comes_back_from_an_emergency_stop_and_a_stopped_one_does_not() {
    for (autostart, then) in [(true, State::Execute), (false, State::Aborted)] {
        let mut line = Line::new(Options { seed: 1, faults: false, autostart });
        line.machine_mut(Kind::Filler).fail(EMERGENCY_STOP, Duration::from_secs(10));
        run(&mut line, 5);
        assert_eq!(line.machine(Kind::Filler).ws_state(), 4096);
        run(&mut line, 15);
        assert_eq!(line.machine(Kind::Filler).state(), then);
    }
}

#[test]
fn a_slowed_machine_is_the_cause_of_the_tailback_before_it() {
    let mut line = calm();
    assert!(line.machine_mut(Kind::Labeller).change_speed(300.0));
    assert!(!line.machine_mut(Kind::Labeller).change_speed(f32::NAN));
    let stop = run(&mut line, 120).into_iter().find(|stop| stop.machine == Kind::Filler).unwrap();
    assert_eq!((stop.wait, stop.cause), (Wait::Tailback, Some(Cause { machine: Kind::Labeller, code: 0 })));
}

#[test]
fn the_mode_changes_only_at_rest() {
    let mut line = calm();
    assert!(!line.machine_mut(Kind::Filler).change_mode(UnitMode::MANUAL));
    line.machine_mut(Kind::Filler).command(Command::Stop);
    run(&mut line, 2);
    assert!(line.machine_mut(Kind::Filler).change_mode(UnitMode::MANUAL));
}
