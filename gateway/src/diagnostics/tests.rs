//! The checks against made-up machines on a made-up clock.

use std::path::Path;

use packgate_engine::{Engine, Memory, Now, Readings, Target, Value};
use packgate_mappings::Bad;
use packgate_protocols::{DataType, TagNumber};

use super::*;
use crate::app::config;

const STATE: u16 = 300;
const SPEED: u16 = 401;
const BOTTLES: u16 = 50005;
const PACKAGES: u16 = 50220;

fn real(value: f64) -> u32 {
    (value as f32).to_bits()
}

/// Watches a machine for five minutes. `values` gives its tags at each second; it is in Execute unless they say not.
fn watch_for(settings: &str, values: impl Fn(f64) -> Vec<(u16, u32)>) -> Vec<String> {
    let text = format!("[[machine]]\nname = 'm'\naddress = '127.0.0.1:1'\n{settings}");
    let spec = config::parse(&text, Path::new("")).unwrap().machines.remove(0);
    let start = crate::runtime::clock::read();
    let mut engine = Engine::new(spec.clone(), Memory::default(), start);
    let mut readings = Readings::new(&spec.timing, LinkStats::default(), start.instant);
    let mut checks = Checks::default();
    let mut verdicts = Vec::new();
    for elapsed in (0..300).map(Duration::from_secs) {
        spec.reads.iter().for_each(|target| readings.set(*target, Err(Bad::Absent)));
        for (number, bits) in [(STATE, 128)].into_iter().chain(values(elapsed.as_secs_f64())) {
            let tag = spec.index.number(TagNumber(number)).unwrap();
            readings.set(Target::Point(tag), Ok(Value::from_bits(spec.point(tag).data_type, bits.into()).unwrap()));
        }
        engine.update(&mut readings, Now { instant: start.instant + elapsed, steady: start.steady + elapsed });
        let snapshot = engine.snapshot();
        let look = Look { spec: &spec, snapshot, stats: LinkStats::default(), findings: &[], elapsed };
        verdicts.extend(checks.run(&look).into_iter().map(|verdict| match verdict {
            Verdict::Found(finding) => format!("{}: {}", finding.kind, finding.fix),
            Verdict::Disproved(kind) => format!("{kind} withdrawn"),
        }));
    }
    verdicts.dedup();
    verdicts
}

#[test]
fn healthy_machines_raise_nothing() {
    type Values = fn(f64) -> Vec<(u16, u32)>;
    let cases: [(&str, &str, Values); 13] = [
        ("steady", "", |t| vec![(SPEED, real(900.0)), (BOTTLES, 15 * t as u32)]),
        ("bursts", "", |t| vec![(SPEED, real(900.0)), (BOTTLES, 300 * (t as u32 / 20))]),
        ("resets", "", |t| vec![(SPEED, real(900.0)), (BOTTLES, 15 * (t as u32 % 40))]),
        ("slow", "", |t| vec![(SPEED, real(0.5)), (BOTTLES, t as u32 / 120)]),
        ("pallets", "", |t| vec![(SPEED, real(900.0)), (50001, t as u32 / 200)]),
        ("packs of 60", "items_per_count = 60", |t| vec![(SPEED, real(900.0)), (PACKAGES, t as u32 / 4)]),
        ("runs thin later", "", |t| vec![(SPEED, real(900.0)), (BOTTLES, (15.0 * t.min(30.0) + t / 4.0) as u32)]),
        ("stopped", "", |_| vec![(STATE, 1), (SPEED, 0), (BOTTLES, 7)]),
        ("at rest in Execute", "", |_| vec![(SPEED, 0), (BOTTLES, 7)]),
        ("cleaning", "", |_| vec![(100, 8), (200, 8), (SPEED, real(300.0)), (BOTTLES, 7)]),
        ("filter decays", "", |t| vec![(STATE, 1), (SPEED, real(900.0 * 0.5_f64.powf(t)))]),
        ("a thousand million", "", |t| vec![(BOTTLES, real(900.0) + 15 * t as u32), (63, 1_120_261_231)]),
        ("states overlap", "", |t| vec![(STATE, if t % 10.0 == 0.0 { 3 } else { 8 | 16 })]),
    ];
    for (name, settings, values) in cases {
        assert_eq!(watch_for(settings, values), [""; 0], "{name}");
    }
}

#[test]
fn a_wrong_type_is_found_in_both_directions() {
    let fix = |kind, tag, data_type| [format!("{kind}: [machine.tags] {tag} = {{ type = \"{data_type}\" }}")];
    let under_real = "integer_under_real";
    assert_eq!(watch_for("", |_| vec![(SPEED, 990)]), fix(under_real, "WS_Cur_Mach_Spd", "Unsigned32"));
    assert_eq!(watch_for("", |_| vec![(40004, 20_000_000)]), fix(under_real, "WS_PU", "Unsigned32"));
    assert_eq!(watch_for("", |t| vec![(40004, (t as i32 / -100) as u32)]), fix(under_real, "WS_PU", "Signed32"));
    let turns_integer = |t| vec![(SPEED, if t < 100.0 { real(990.0) } else { 990 })];
    assert_eq!(watch_for("", turns_integer), fix(under_real, "WS_Cur_Mach_Spd", "Unsigned32"));
    let under_integer = "real_under_integer";
    let as_integer = "tags.WS_PU.type = 'Signed32'";
    assert_eq!(watch_for(as_integer, |_| vec![(40004, real(-3.123_456))]), fix(under_integer, "WS_PU", "Real"));
    let counter = |t| vec![(50010, real(1_234_567.0 + t))];
    assert_eq!(watch_for("", counter), fix(under_integer, "WS_Labels", "Real"));
    assert!(watch_for("", |_| vec![(SPEED, f32::NAN.to_bits())])[0].starts_with("not_a_number"));
}

#[test]
fn a_speed_sixty_times_off_gets_the_unit_that_fits() {
    let per_hour = |t: f64| {
        vec![(SPEED, real(54_000.0)), (402, real(900.0)), (403, real(60_000.0)), (BOTTLES, 75 * (t as u32 / 5))]
    };
    let both = r#"WS_Cur_Mach_Spd = { unit = "1/h" } and WS_Mach_Design_Spd = { unit = "1/h" }"#;
    assert_eq!(watch_for("", per_hour), [format!("speed_scale: [machine.tags] {both}")]);
    let in_hours = "tags.WS_Cur_Mach_Spd.unit = '1/h'";
    assert_eq!(watch_for(in_hours, per_hour), [""; 0]);
    let per_minute = |t: f64| vec![(SPEED, real(900.0)), (BOTTLES, 15 * t as u32)];
    assert_eq!(
        watch_for(in_hours, per_minute),
        [r#"speed_scale: [machine.tags] WS_Cur_Mach_Spd = { unit = "1/min" }"#]
    );
}

#[test]
fn a_counter_that_stands_still_is_replaced_by_one_that_moves() {
    let junk = |t: f64| vec![(BOTTLES, 33_558_528), (50101, 99 * t as u32), (PACKAGES, 15 * t as u32)];
    assert_eq!(watch_for("", junk), [r#"counter_still: processed = "WS_Tot_Packages""#]);
}

#[test]
fn a_counter_that_moves_after_all_clears_its_warning_for_good() {
    let found = watch_for("", |t| vec![(SPEED, real(900.0)), (BOTTLES, 900 * (t as u32 / 60))]);
    assert_eq!(found, [r#"counter_still: processed = "<a counter that moves, or none>""#, "counter_still withdrawn"]);
}

#[test]
fn a_counter_that_keeps_outrunning_the_design_speed_questions_it() {
    let found = "design_speed_low: check `design_speed`, its unit, and `items_per_count`";
    let with = |bottles: fn(u32) -> u32| watch_for("design_speed = 600", |t| vec![(BOTTLES, bottles(t as u32))]);
    assert_eq!(with(|t| 30 * t), [found]);
    assert_eq!(with(|t| 600 * (t / 20)), [found]);
    assert_eq!(with(|t| 11 * t), [""; 0]);
    assert_eq!(with(|t| 200 * (t / 20)), [""; 0]);
    assert_eq!(with(|t| 10 * t + if t > 50 { 500 } else { 0 }), [""; 0]);
    let corrected = |t| vec![(403, real(if t < 100.0 { 600.0 } else { 1800.0 })), (BOTTLES, 30 * t as u32)];
    assert_eq!(watch_for("", corrected), [found, "design_speed_low withdrawn"]);
}

#[test]
fn counted_states_and_unknown_modes_are_found_until_they_are_listed() {
    let values = |_| vec![(STATE, 6), (100, 3)];
    let found = watch_for("", values);
    assert!(found[0].starts_with("counted_state: [machine.states] 6 = "), "{found:?}");
    assert!(found[1].starts_with("unknown_mode: [machine.modes] 3 = "), "{found:?}");
    assert_eq!(watch_for("states.6 = 'Operating'\nmodes.3 = 'Automatic'", values), [""; 0]);
}

#[test]
fn a_type_is_guessed_from_the_bits_and_the_number() {
    use DataType::*;
    for (number, value, usual, expected) in [
        (401, 990, Some(Real), Unsigned32),
        (401, 0, Some(Real), Real),
        (50005, real(41_169.0), Some(Unsigned32), Real),
        (50005, 1_120_261_231, Some(Unsigned32), Unsigned32),
        (5000, real(2.75), None, Real),
        (5000, -7_i32 as u32, None, Signed32),
        (5000, 0, None, Unsigned32),
        (40900, real(2.345_678), None, Real),
    ] {
        assert_eq!(bits::guess(TagNumber(number), value, usual), expected, "{value} at {number}");
    }
}
