use chrono::DateTime;
use packgate_protocols::packml::{State, UnitMode};
use proptest::prelude::*;

use super::*;
use crate::WsState::{self, *};
use crate::{Activity, Counts, Profile, Program, WsMode, seeded};

fn minutes(start: i64, end: i64) -> Period {
    Period::new(start * MINUTE, end * MINUTE)
}

/// Minutes, state and fault code. `Undefined` stands for a gap.
type Step = (i64, WsState, i32);

fn run(steps: &[Step]) -> Vec<Interval> {
    let intervals = steps.iter().scan(0, |now, &(length, state, fault)| {
        *now += length;
        let activity = Activity {
            state: state.packml(Profile::Opc40600),
            ws_state: Some(state),
            unit_mode: Some(UnitMode::PRODUCTION),
            ws_mode: Some(WsMode::Automatic),
            program: Some(Program::Production),
            blocked: matches!(state, Tailback | TailbackBranchLine),
            starved: matches!(state, Lack | LackBranchLine),
        };
        Some(Interval { period: minutes(*now - length, *now), activity, fault: (fault != 0).then_some(fault) })
    });
    intervals.filter(|it| it.activity.ws_state != Some(Undefined)).collect()
}

fn span(period: Period, processed: f64, defective: f64) -> CountSpan {
    let counts = Counts::from_each([Some(processed), Some(defective), None]);
    CountSpan { period, counts, design_speed: Some(1000.0), gap: false }
}

fn figures_with(table: &str, period: Period, intervals: &[Interval], spans: &[CountSpan]) -> Figures {
    let tally = Tally::of(period, intervals, spans, &toml::from_str(table).unwrap());
    Figures::new(&tally, period.length(), |code| format!("fault {code}"))
}

fn figures(period: Period, intervals: &[Interval], spans: &[CountSpan]) -> Figures {
    figures_with("", period, intervals, spans)
}

fn ratios(figures: &Figures) -> [Option<f64>; 4] {
    [figures.availability, figures.performance, figures.quality, figures.oee]
}

#[test]
fn the_worked_example_gives_an_oee_of_0_66825() {
    let hour = minutes(0, 60);
    let found = figures(hour, &run(&[(45, Operating, 0), (15, Stopped, 0)]), &[span(hour, 40_500.0, 405.0)]);
    assert_eq!(ratios(&found), [0.75, 0.9, 0.99, 0.66825].map(Some));
    assert_eq!([found.processed, found.defective, found.good], [40_500, 405, 40_095].map(Some));
    assert_eq!(found.states, [(State::Stopped, 900.0), (State::Execute, 2700.0)].into());
    assert_eq!(found.notes, [""; 0]);
}

#[test]
fn a_ratio_whose_inputs_are_missing_is_null() {
    let hour = minutes(0, 60);
    let running = run(&[(60, Operating, 0)]);
    let full = span(hour, 30_000.0, 0.0);
    let no_rejects = CountSpan { counts: Counts { defective: None, ..full.counts }, ..full };
    let of = |spans: &[CountSpan]| ratios(&figures(hour, &running, spans));
    assert_eq!(of(&[]), [Some(1.0), None, None, None]);
    assert_eq!(of(&[CountSpan { design_speed: None, ..full }]), [Some(1.0), None, Some(1.0), None]);
    assert_eq!(of(&[no_rejects]), [Some(1.0), Some(0.5), None, None]);
    assert_eq!(ratios(&figures(hour, &[], &[])), [None; 4]);
    assert_eq!(figures(hour, &running, &[]).processed, None);
}

#[test]
fn a_machine_that_stood_all_the_time_has_an_oee_of_0() {
    let hour = minutes(0, 60);
    let found = figures(hour, &run(&[(60, Stopped, 0)]), &[span(hour, 0.0, 0.0)]);
    assert_eq!(ratios(&found), [Some(0.0), None, None, Some(0.0)]);
}

#[test]
fn items_made_in_a_gap_are_counted_but_raise_no_ratio() {
    let intervals = run(&[(10, Operating, 0), (40, Undefined, 0), (10, Operating, 0)]);
    let gap = CountSpan { gap: true, ..span(Period::new(50 * MINUTE, 50 * MINUTE + 1), 36_000.0, 3_000.0) };
    let found = figures(
        minutes(0, 60),
        &intervals,
        &[span(minutes(0, 10), 9_000.0, 0.0), gap, span(minutes(50, 60), 9_000.0, 0.0)],
    );
    assert_eq!(ratios(&found), [1.0, 0.9, 1.0, 0.9].map(Some));
    assert_eq!((found.processed, found.processed_without_data, found.seconds.no_data), (Some(54_000), 36_000, 2400.0));
    assert_eq!(found.notes[0], "0:40:00 without data is left out of the ratios.");
}

#[test]
fn performance_uses_each_design_speed_and_only_the_time_with_counts() {
    let slow = CountSpan { design_speed: Some(500.0), ..span(minutes(10, 20), 5_000.0, 0.0) };
    let found = figures(minutes(0, 60), &run(&[(60, Operating, 0)]), &[span(minutes(0, 10), 8_000.0, 0.0), slow]);
    assert_eq!(found.performance, Some(0.9));
}

#[test]
fn a_short_period_gets_the_items_of_its_running_time() {
    let intervals = run(&[(1, Operating, 0), (1, Stopped, 0)]);
    let spans = [span(minutes(0, 2), 900.0, 0.0)];
    let five_seconds = |from| figures(Period::new(from * SECOND, (from + 5) * SECOND), &intervals, &spans);
    assert_eq!((five_seconds(20).processed, five_seconds(20).performance), (Some(75), Some(0.9)));
    assert_eq!(five_seconds(80).processed, Some(0));
}

#[test]
fn rejects_from_a_good_counter_even_out_over_the_period() {
    let spans = [(0, 100.0, 60.0), (1, 100.0, 130.0)].map(|(minute, processed, good)| CountSpan {
        counts: Counts::from_each([Some(processed), None, Some(good)]),
        ..span(minutes(minute, minute + 1), 0.0, 0.0)
    });
    let found = figures(minutes(0, 2), &run(&[(2, Operating, 0)]), &spans);
    assert_eq!((found.quality, found.defective, found.defective_approximate), (Some(0.95), Some(10), true));
}

#[test]
fn a_good_counter_decides_the_quality_also_beside_a_reject_counter() {
    let hour = minutes(0, 60);
    let of = |counts| {
        let spans = [CountSpan { counts: Counts::from_each(counts), ..span(hour, 0.0, 0.0) }];
        figures(hour, &run(&[(60, Operating, 0)]), &spans)
    };
    let found = of([Some(100.0), Some(10.0), Some(80.0)]);
    assert_eq!((found.quality, found.good, found.defective), (Some(0.8), Some(80), Some(10)));
    assert_eq!(found.notes, ["10 processed items are neither good nor defective. They lower the quality."]);
    assert_eq!(of([Some(100.0), Some(10.0), None]).quality, Some(0.9));
    assert_eq!(of([None, Some(20.0), Some(80.0)]).quality, Some(0.8));
    assert_eq!(of([Some(100.0), Some(0.0), Some(120.0)]).quality, Some(1.0));
}

#[test]
fn the_quality_of_a_whole_order_follows_its_own_counts() {
    let spans = [span(minutes(0, 2), 200.0, 20.0)];
    let mut tally = Tally::of(minutes(0, 1), &run(&[(2, Operating, 0)]), &spans, &LossTable::default());
    tally.correct_counts(Counts::from_each([None, Some(20.0), Some(80.0)]));
    let found = Figures::new(&tally, MINUTE, |_| String::new());
    assert_eq!((found.quality, found.processed, found.good), (Some(0.8), Some(100), Some(80)));
}

#[test]
fn a_performance_well_above_1_questions_the_design_speed_unless_one_step_of_the_counter_explains_it() {
    // The design speed allows 16.7 items a second. The period leaves out the first span.
    let doubts = |step: i64, items: &[f64]| {
        let period = |index: i64| Period::new(index * step * SECOND, (index + 1) * step * SECOND);
        let spans: Vec<_> = (0..).zip(items).map(|(index, items)| span(period(index), *items, 0.0)).collect();
        let whole = Period::new(period(1).start, period(items.len() as i64).start);
        let found = figures(whole, &run(&[(600, Operating, 0)]), &spans);
        assert_eq!(found.notes.concat().contains("design"), found.doubts_design_speed());
        found.doubts_design_speed()
    };
    assert!(doubts(1, &[50.0; 5]));
    assert!(doubts(60, &[1100.0; 2]));
    assert!(doubts(3600, &[0.0, 70_000.0]));
    assert!(doubts(1, &[0.0, 200.0, 0.0, 0.0, 200.0, 0.0, 0.0, 200.0]));
    assert!(!doubts(1, &[18.0; 10]));
    assert!(!doubts(1, &[0.0, 0.0, 1000.0, 0.0, 0.0]));
    assert!(!doubts(1, &[16.0, 16.0, 500.0, 16.0, 16.0]));
    assert!(!doubts(60, &[0.0, 5000.0, 0.0]));
}

#[test]
fn the_user_can_change_what_is_planned_and_what_is_lost() {
    let mut intervals = run(&[(30, Operating, 0), (10, Lack, 0), (20, Operating, 0)]);
    intervals[2].activity.program = Some(Program::Clean);
    let spans = [span(minutes(0, 40), 27_000.0, 0.0), span(minutes(40, 60), 500.0, 500.0)];
    let with = |table| ratios(&figures_with(table, minutes(0, 60), &intervals, &spans));
    assert_eq!(with(""), [0.75, 0.9, 1.0, 0.675].map(Some));
    assert_eq!(with("programs.Clean = 'stopped'")[0], Some(0.5));
    assert_eq!(with("programs.Clean = 'planned'\nws_states.Lack = 'running'")[0], Some(1.0));
    assert_eq!(with("states.Suspended = 'unplanned'")[0], Some(1.0));
    assert_eq!(with("unit_modes.1 = 'unplanned'"), [None; 4]);
    assert!(State::ALL.iter().all(|state| LossTable::standard().states.contains_key(state)));
}

#[test]
fn without_a_mode_all_time_is_planned_and_the_report_says_so() {
    let mut intervals = run(&[(30, Operating, 0), (30, Stopped, 0)]);
    intervals[1].activity =
        Activity { unit_mode: None, ws_mode: None, program: Some(Program::Break), ..intervals[1].activity };
    let found = figures(minutes(0, 60), &intervals, &[span(minutes(0, 60), 9.0, 0.0)]);
    assert_eq!(found.availability, Some(0.5));
    assert_eq!(found.notes, ["The mode was unknown for 0:30:00; that time counts as planned."]);
}

#[test]
fn each_failure_counts_once_with_the_time_to_get_going_again() {
    let intervals = run(&[
        (20, Operating, 0),
        (2, EquipmentFailure, 17),
        (5, Undefined, 0),
        (2, EquipmentFailure, 17),
        (1, Unholding, 0),
        (20, Operating, 0),
        (8, EmergencyStop, 1),
        (60, Stopped, 0),
        (20, Operating, 0),
        (6, EquipmentFailure, 17),
    ]);
    let found = figures(minutes(0, 144), &intervals, &[]);
    assert_eq!((found.failures, found.mtbf_seconds, found.mttr_seconds), (3, Some(1200.0), Some(360.0)));
    let pareto: Vec<_> = found.faults.iter().map(|it| (it.cause.text.as_str(), it.count, it.seconds)).collect();
    assert_eq!(pareto, [("fault 17", 2, 660.0), ("fault 1", 1, 480.0)]);
    assert_eq!(figures(minutes(0, 20), &intervals, &[]).mtbf_seconds, None);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_tallies_of_two_halves_add_up_to_that_of_the_whole(
        steps in prop::collection::vec((1..9i64, prop::sample::select(WsState::all().collect::<Vec<_>>()), 0..3), 1..20),
        cut in 0..100 * MINUTE,
    ) {
        let whole = minutes(0, 200);
        let intervals = run(&steps);
        let table = LossTable::default();
        let spans: Vec<_> = (0..20).map(|step| span(minutes(7 * step, 7 * step + 7), 700.0, 7.0)).collect();
        let tally = |start, end| Tally::of(Period::new(start, end), &intervals, &spans, &table);
        let mut sum = tally(0, cut);
        let at_once = tally(0, whole.end);
        sum += tally(cut, whole.end);
        prop_assert!((sum.ideal_time - at_once.ideal_time).abs() < 1.0);
        let exact = |it: Tally| (it.time, it.states, it.failures, it.faults, it.rated_time.unwrap_or(0), it.counts.items());
        prop_assert_eq!(exact(sum), exact(at_once));
    }
}

/// The machine, fault code and minutes of each cause. The second machine leads.
fn causes(line: &[&[Step]]) -> Vec<(Option<(usize, i32)>, f64)> {
    let intervals = |machine: usize, _| Ok::<_, ()>(run(line[machine]));
    let flow = Flow { machines: line.len(), buffer_delay: 10 * MINUTE, intervals };
    let causes = flow.causes(1, minutes(0, 100), &LossTable::default()).unwrap();
    let ranked = causes.ranked(|origin| origin.map(|it| (it.machine, it.fault.unwrap_or(0))));
    ranked.into_iter().map(|it| (it.cause, it.seconds / 60.0)).collect()
}

#[test]
fn a_stop_is_traced_through_the_neighbours_even_if_its_cause_is_already_over() {
    let found = causes(&[
        &[(50, Operating, 0), (3, Stopped, 0), (47, Operating, 0)],
        &[
            (20, Operating, 0),
            (5, Tailback, 0),
            (27, Operating, 0),
            (3, Lack, 0),
            (5, Operating, 0),
            (1, EquipmentFailure, 9),
        ],
        &[(17, Operating, 0), (5, Tailback, 0), (78, Operating, 0)],
        &[(10, Operating, 0), (6, EquipmentFailure, 42), (84, Operating, 0)],
    ]);
    assert_eq!(found, [(Some((3, 42)), 5.0), (Some((0, 0)), 3.0), (Some((1, 9)), 1.0)]);
}

/// The same in whole minutes, which leaves out the seconds that a stop takes to arrive.
fn rounded_causes(line: &[&[Step]]) -> Vec<(Option<(usize, i32)>, f64)> {
    causes(line).into_iter().map(|(cause, minutes)| (cause, minutes.round())).collect()
}

const LONG_TAILBACK: [&[Step]; 4] = [
    &[(100, Operating, 0)],
    &[(11, Operating, 0), (40, Tailback, 0), (49, Operating, 0)],
    &[(10, Operating, 0), (3, EquipmentFailure, 5), (1, Operating, 0), (37, Tailback, 0), (49, Operating, 0)],
    &[(13, Operating, 0), (10, EquipmentFailure, 8), (1, Operating, 0), (26, EquipmentFailure, 9), (50, Operating, 0)],
];

#[test]
fn a_long_wait_is_shared_among_the_stops_that_kept_it_going() {
    assert_eq!(rounded_causes(&LONG_TAILBACK), [(Some((3, 9)), 27.0), (Some((3, 8)), 10.0), (Some((2, 5)), 3.0)]);
    let before: &[_] = &[(10, Operating, 0), (2, EquipmentFailure, 5), (1, Operating, 0), (20, EquipmentFailure, 6)];
    let found = rounded_causes(&[before, &[(11, Operating, 0), (22, Lack, 0)]]);
    assert_eq!(found, [(Some((0, 6)), 20.0), (Some((0, 5)), 2.0)]);
}

#[test]
fn a_wait_is_of_unknown_cause_once_the_neighbour_has_long_run_or_has_no_data() {
    let lead: &[_] = &[(11, Operating, 0), (40, Lack, 0)];
    let runs_on: &[_] = &[(10, Operating, 0), (2, EquipmentFailure, 5), (88, Operating, 0)];
    assert_eq!(rounded_causes(&[runs_on, lead]), [(None, 29.0), (Some((0, 5)), 11.0)]);
    let unseen: &[_] = &[(10, Operating, 0), (4, EquipmentFailure, 5), (30, Undefined, 0), (9, EquipmentFailure, 6)];
    assert_eq!(rounded_causes(&[unseen, lead]), [(None, 30.0), (Some((0, 6)), 7.0), (Some((0, 5)), 3.0)]);
}

#[test]
fn the_shares_of_a_wait_are_the_same_wherever_a_period_cuts_it() {
    let intervals = |machine: usize, _| Ok::<_, ()>(run(LONG_TAILBACK[machine]));
    let flow = Flow { machines: 4, buffer_delay: 10 * MINUTE, intervals };
    let causes = |start, end| flow.causes(1, Period::new(start, end), &LossTable::default()).unwrap();
    for cut in (0..HOUR).step_by(5 * SECOND as usize) {
        let mut sum = causes(0, cut);
        sum += causes(cut, HOUR);
        assert_eq!(sum, causes(0, HOUR), "cut at {cut}");
    }
}

#[test]
fn a_cause_that_the_states_do_not_show_is_unknown() {
    let failed: &[_] = &[(5, Operating, 0), (20, EquipmentFailure, 7)];
    for (before, wait) in [
        (&[(5, EquipmentFailure, 7), (95, Operating, 0)][..], Lack),
        (&[(12, Operating, 0), (2, EquipmentFailure, 7), (86, Undefined, 0)], Lack),
        (&[(15, Operating, 0), (10, Lack, 0)], Lack),
        (failed, LackBranchLine),
        (failed, Tailback),
    ] {
        assert_eq!(causes(&[before, &[(20, Operating, 0), (5, wait, 0)]]), [(None, 5.0)], "{before:?} {wait:?}");
    }
}

#[test]
fn a_timeline_has_no_holes_and_thins_out_to_what_can_be_seen() {
    let intervals = run(&[(30, Operating, 0), (1, Lack, 0), (4, Operating, 0), (15, Undefined, 0), (40, Stopped, 0)]);
    let shown = |grain| {
        let stretches = thin(&with_gaps(&intervals, minutes(10, 100)), grain);
        let row = |(period, it): Stretch| (period.end / MINUTE, it.and_then(|it| it.activity.ws_state));
        stretches.into_iter().map(row).collect::<Vec<_>>()
    };
    let end = [(35, Some(Operating)), (50, None), (90, Some(Stopped)), (100, None)];
    assert_eq!(shown(5 * MINUTE), end);
    assert_eq!(shown(0), [&[(30, Some(Operating)), (31, Some(Lack))][..], &end].concat());
}

fn shift(name: &str, start: &str, end: &str, more: &str) -> Shift {
    toml::from_str(&format!("name = '{name}'\nstart = '{start}'\nend = '{end}'\n{more}")).unwrap()
}

/// The name and hours of each part, in Berlin.
fn divide(shifts: &[Shift], division: Division, from: &str, to: &str) -> Vec<String> {
    let [from, to] =
        [from, to].map(|time| DateTime::parse_from_rfc3339(&format!("{time}:00:00Z")).unwrap().timestamp_micros());
    let calendar = Calendar { zone: chrono_tz::Europe::Berlin, shifts };
    let parts = calendar.divide(Period::new(from, to), division);
    parts.map(|(name, period)| format!("{name} {}", period.length() as f64 / HOUR as f64)).collect()
}

#[test]
fn shifts_and_days_follow_daylight_saving() {
    let shifts = [shift("night", "22:00", "06:00", ""), shift("early", "06:00", "14:00", "days = ['Mon']")];
    assert_eq!(divide(&shifts, Division::Shift, "2026-03-29T00", "2026-03-30T05"), ["night 7", "night 8", "early 8"]);
    assert_eq!(divide(&shifts, Division::Shift, "2026-10-25T00", "2026-10-25T12"), ["night 9"]);
    assert_eq!(divide(&[], Division::Day, "2026-10-24T21", "2026-10-24T23"), ["2026-10-24 24", "2026-10-25 25"]);
    assert_eq!(divide(&[], Division::Week, "2026-03-29T00", "2026-03-30T00"), ["2026-W13 167", "2026-W14 168"]);
    assert_eq!(divide(&[], Division::Month, "2026-03-31T21", "2026-03-31T23"), ["2026-03 743", "2026-04 720"]);
}

#[test]
fn a_change_of_shift_in_the_skipped_or_repeated_hour_happens_once() {
    let shifts = [shift("a", "00:00", "02:30", ""), shift("b", "02:30", "24:00", "")];
    assert_eq!(divide(&shifts, Division::Shift, "2026-03-29T00", "2026-03-29T12"), ["a 2", "b 21"]);
    assert_eq!(divide(&shifts, Division::Shift, "2026-10-25T00", "2026-10-25T12"), ["a 2.5", "b 22.5"]);
}

#[test]
fn shifts_overlap_across_midnight_and_the_end_of_the_week() {
    let night = shift("night", "22:00", "06:00", "days = ['Sun']");
    assert!(night.overlaps(&shift("early", "05:00", "14:00", "days = ['Mon']")));
    assert!(!night.overlaps(&shift("early", "06:00", "14:00", "")));
    assert!(!night.overlaps(&shift("early", "05:00", "14:00", "days = ['Sun']")));
}
