//! What the machines' tags show, with and without a scenario.

use std::path::Path;

use packgate_protocols::TagNumber;
use packgate_protocols::ws::{Read, Reply, Request, Status};

use super::line::EMERGENCY_STOP;
use super::*;

const STATE: u16 = 300;
const SPEED: u16 = 401;
const BOTTLES: u16 = 50005;

struct Filler(World);

impl Filler {
    fn new(autostart: bool, event: &str) -> Self {
        let text = if event.is_empty() { String::new() } else { format!("[[event]]\nmachine = 'filler'\n{event}") };
        let scenario = scenario::parse(&text, Path::new("scenario.toml")).unwrap();
        Self(World::new(Options { seed: 1, faults: false, autostart }, &scenario))
    }

    fn after(&self, seconds: u32) -> &Self {
        (0..seconds * 10).for_each(|_| self.0.step());
        self
    }

    fn ask(&self, request: Request) -> Result<Reply, Status> {
        self.0.with(Kind::Filler, |plc, machine| ws::answer(plc, machine, request))
    }

    fn read(&self, number: u16) -> u32 {
        match self.ask(Request::Read(Read::Value(TagNumber(number)))) {
            Ok(Reply::Value(bits)) => bits,
            other => panic!("{other:?}"),
        }
    }

    fn write(&self, number: u16, bits: u32) -> &Self {
        assert_eq!(self.ask(Request::WriteValue(TagNumber(number), bits)), Ok(Reply::Written));
        self
    }
}

#[test]
fn every_fault_and_warning_has_a_text() {
    for kind in Kind::ALL {
        let config =
            crate::app::config::parse(&format!("[[machine]]\nname = 'm'\nsimulate = '{kind}'"), Path::new("")).unwrap();
        assert_eq!(config.warnings, [""; 0]);
        let spec = &config.machines[0];
        let design = kind.design();
        let roles = &spec.mapping.roles;
        for code in design.faults.into_iter().chain([EMERGENCY_STOP]) {
            assert!(spec.text(roles.fault.unwrap(), code.into()).is_some(), "{kind} {code}");
        }
        assert!(spec.text(roles.warning.unwrap(), design.warning.into()).is_some(), "{kind}");
    }
}

#[test]
fn the_example_scenarios_load() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/scenarios");
    let events = folder.read_dir().unwrap().map(|file| scenario::load(&file.unwrap().path()).unwrap().len());
    assert!(events.sum::<usize>() > 10);
}

#[test]
fn a_start_left_standing_does_not_start_the_machine_again() {
    let filler = Filler::new(false, "");
    assert_eq!(filler.write(1001, 1).after(3).read(STATE), 128);
    assert_eq!(filler.write(1002, 1).after(3).read(STATE), 1);
    assert_eq!(filler.write(1001, 1).after(3).read(STATE), 1);
    assert_eq!(filler.write(1001, 0).write(1001, 1).after(3).read(STATE), 128);
}

#[test]
fn wrong_requests_get_the_status_that_fits() {
    let filler = Filler::new(true, "");
    for (request, status) in [
        (Request::WriteValue(TagNumber(STATE), 1), Status::AccessNotAllowed),
        (Request::WriteValue(TagNumber(402), f32::NAN.to_bits()), Status::WriteFailed),
        (Request::WriteValue(TagNumber(1004), 3), Status::WriteFailed),
        (Request::Read(Read::Value(TagNumber(999))), Status::ImplausibleArgument),
        (Request::Read(Read::Text(TagNumber(STATE))), Status::ImplausibleArgument),
        (Request::Read(Read::List(TagNumber(60009))), Status::ImplausibleList),
    ] {
        assert_eq!(filler.ask(request), Err(status));
    }
    assert_eq!(filler.ask(Request::Read(Read::List(TagNumber(60001)))), Ok(Reply::List(vec![8, 1, 128, 0])));
}

#[test]
fn a_scenario_bends_a_value_from_its_start_to_its_end() {
    let real = f32::to_bits;
    for (event, tag, bent, afterwards) in [
        ("kind = 'integer_as_real'\ntag = 'WS_Cur_Mach_Spd'", SPEED, 600, real(600.0)),
        ("kind = 'real_as_integer'\ntag = 'WS_Tot_Bottles'", BOTTLES, real(71.0), 121),
        ("kind = 'scale'\ntag = 'WS_Cur_Mach_Spd'\nfactor = 60", SPEED, real(36_000.0), real(600.0)),
        ("kind = 'value'\ntag = 'WS_Cur_Mach_Spd'\nvalue = inf", SPEED, real(f32::INFINITY), real(600.0)),
        ("kind = 'stuck'\ntag = 'WS_Tot_Bottles'", BOTTLES, 50, 121),
        ("kind = 'counting_states'", STATE, 8, 128),
        ("kind = 'restart'", BOTTLES, 0, 121),
        ("kind = 'fault'\ncode = 21", 10000, 21, 0),
        ("kind = 'emergency_stop'", 10000, EMERGENCY_STOP, 0),
    ] {
        let filler = Filler::new(true, &format!("at = '5s'\nfor = '5s'\n{event}"));
        assert_eq!((filler.after(7).read(tag), filler.after(5).read(tag)), (bent, afterwards), "{event}");
    }
}

#[test]
fn a_scenario_can_refuse_one_tag_or_all_lists() {
    let filler = Filler::new(true, "kind = 'refused'\ntag = 'WS_Tot_Bottles'");
    assert_eq!(filler.ask(Request::Read(Read::Value(TagNumber(BOTTLES)))), Err(Status::ImplausibleArgument));
    assert_eq!(filler.read(STATE), 128);
    let list = Request::Read(Read::List(TagNumber(60001)));
    assert_eq!(Filler::new(true, "kind = 'no_lists'").ask(list), Err(Status::UnknownCommand));
}

#[test]
fn a_counter_can_be_reset_or_brought_to_wrap() {
    assert_eq!(Filler::new(true, "at = '5s'\nkind = 'counter_reset'").after(7).read(BOTTLES), 21);
    assert_eq!(Filler::new(true, "at = '0s'\nkind = 'counter_reset'\nvalue = 4294967290").after(1).read(BOTTLES), 5);
}

#[test]
fn a_late_reply_comes_once_and_a_slow_one_always() {
    let delays = |event| {
        let filler = Filler::new(true, event);
        [(); 2].map(|()| filler.0.with(Kind::Filler, |plc, _| plc.take_delay()).map(|delay| delay.as_secs()))
    };
    assert_eq!(delays("kind = 'late'\ndelay = '2s'"), [Some(2), Some(0)]);
    assert_eq!(delays("kind = 'slow'\ndelay = '2s'"), [Some(2), Some(2)]);
    assert_eq!(delays("kind = 'silent'"), [None, None]);
}
