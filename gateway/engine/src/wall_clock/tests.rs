use super::*;

/// 2026-01-01.
const T0: Micros = 1_767_225_600 * SECOND;
const YEAR: Micros = 365 * DAY;

/// A computer whose clock is off by `error`, and the true time of some steady moments.
struct Computer {
    wall: WallClock,
    truth: Micros,
    steady: Micros,
}

impl Computer {
    fn start(error: Micros) -> Self {
        let mut wall = WallClock::default();
        let steady = wall.start_run(0, T0 + error).now;
        Self { wall, truth: T0, steady }
    }

    /// Runs for `length`, and returns the middle of that as steady and true time.
    fn run(&mut self, length: Micros) -> (Micros, Micros) {
        self.truth += length;
        self.steady += length;
        (self.steady - length / 2, self.truth - length / 2)
    }

    fn set(&mut self, error: Micros) {
        assert!(self.wall.has_stepped(self.steady, self.truth + error));
        self.wall.step(self.steady, self.truth + error);
    }

    fn restart(&mut self, downtime: Micros, error: Micros) -> Option<Micros> {
        self.truth += downtime;
        let mut wall = WallClock::new(self.wall.settings.clone());
        let start = wall.start_run(self.steady, self.truth + error);
        assert!(start.now > self.steady);
        self.wall = wall;
        self.steady = start.now;
        start.downtime
    }

    /// By how much a moment's label is wrong, and whether that is admitted.
    fn error(&self, (steady, truth): (Micros, Micros)) -> (Micros, Option<ClockDoubt>) {
        let label = self.wall.label(steady);
        let pieces = self.wall.pieces(Period::new(label, label + 1));
        (label - truth, pieces.iter().find(|piece| piece.steady.contains(steady)).unwrap().doubt)
    }

    fn fault(&self) -> Option<ClockFault> {
        self.wall.fault(self.steady)
    }
}

#[test]
fn a_clock_that_is_corrected_after_the_start_corrects_what_was_recorded() {
    for error in [-T0, -14 * HOUR, -30 * SECOND, HOUR, 2 * YEAR] {
        let mut computer = Computer::start(0);
        let old = computer.run(100 * DAY);
        computer.restart(15 * HOUR, error);
        let early = computer.run(20 * SECOND);
        computer.set(0);
        assert_eq!(computer.fault(), Some(ClockFault::Stepped(-error)));
        let late = computer.run(MINUTE);
        assert_eq!([old, early, late].map(|moment| computer.error(moment)), [(0, None); 3], "{error}");
        assert_eq!(computer.fault(), None);
    }
}

#[test]
fn a_wrong_step_that_is_undone_leaves_no_trace() {
    for error in [-T0, -YEAR, -HOUR, HOUR, 2 * YEAR] {
        let mut computer = Computer::start(0);
        let before = computer.run(100 * DAY);
        computer.set(error);
        assert_eq!(computer.error(before).0, 0, "{error}");
        computer.run(10 * MINUTE);
        assert!(computer.fault().is_some(), "{error}");
        let during = computer.run(3 * DAY);
        computer.set(0);
        assert_eq!([before, during].map(|moment| computer.error(moment)), [(0, None); 2], "{error}");
        assert_eq!(computer.wall.settings.len(), 1);
    }
}

#[test]
fn a_clock_that_is_set_back_after_days_repeats_an_hour_and_moves_nothing() {
    let mut computer = Computer::start(HOUR);
    let before = computer.run(3 * DAY);
    computer.set(0);
    let after = computer.run(2 * HOUR);
    assert_eq!(computer.error(before), (HOUR, Some(ClockDoubt::Disputed(-HOUR))));
    assert_eq!(computer.error(after).0, 0);
    let pieces = computer.wall.pieces(Period::new(T0, computer.truth));
    assert_eq!(pieces.iter().map(|piece| piece.steady.length()).collect::<Vec<_>>(), [3 * DAY + HOUR, 2 * HOUR]);
}

#[test]
fn small_corrections_of_a_drifting_clock_do_not_add_up_in_the_past() {
    let mut computer = Computer::start(0);
    let first = computer.run(HOUR);
    for hour in 1..100 {
        computer.set(hour * 3 * SECOND);
        computer.run(HOUR);
    }
    assert_eq!(computer.error(first), (0, None));
}

#[test]
fn runs_with_a_clock_that_was_never_corrected_are_put_next_to_a_good_one() {
    for (error, fault) in [(2 * YEAR, ClockFault::Ahead(2 * YEAR + MINUTE)), (-T0, ClockFault::NotSet)] {
        let mut computer = Computer::start(0);
        let old = computer.run(100 * DAY);
        computer.restart(MINUTE, error);
        assert_eq!(computer.fault(), Some(fault));
        let first = computer.run(HOUR);
        computer.restart(MINUTE, error);
        let second = computer.run(HOUR);
        computer.restart(MINUTE, 0);
        let new = computer.run(HOUR);
        assert_eq!([old, new].map(|moment| computer.error(moment)), [(0, None); 2]);
        for (error, doubt) in [first, second].map(|moment| computer.error(moment)) {
            assert!(error.abs() <= 2 * MINUTE && doubt == Some(ClockDoubt::Estimated), "{error} {doubt:?}");
        }
    }
}

#[test]
fn a_start_behind_a_long_history_moves_none_of_it() {
    let mut computer = Computer::start(0);
    let old = computer.run(100 * DAY);
    assert_eq!(computer.restart(MINUTE, -HOUR - MINUTE), None);
    assert_eq!(computer.fault(), Some(ClockFault::Behind(HOUR)));
    let new = computer.run(MINUTE);
    assert_eq!(computer.error(old).0, 0);
    assert_eq!(computer.error(new), (-HOUR - MINUTE, Some(ClockDoubt::Disputed(-HOUR))));
}

#[test]
fn the_downtime_is_known_also_after_a_run_whose_clock_was_corrected() {
    for error in [-14 * HOUR, 2 * YEAR] {
        let mut computer = Computer::start(error);
        computer.run(MINUTE);
        computer.set(0);
        computer.run(HOUR);
        assert_eq!(computer.restart(HOUR, 0), Some(HOUR));
        assert_eq!(computer.fault(), None);
    }
}

#[test]
fn only_time_in_which_the_gateway_ran_makes_the_history_older() {
    let mut computer = Computer::start(0);
    computer.run(10 * DAY);
    computer.restart(MINUTE, 2 * YEAR);
    computer.run(DAY);
    computer.set(5 * YEAR);
    computer.run(DAY);
    assert_eq!(computer.wall.reach_back(computer.steady, 7 * DAY), T0 + 5 * DAY);
    assert_eq!(computer.wall.reach_back(computer.steady, DAY), computer.steady - DAY);
}

#[test]
fn two_programs_that_fight_over_the_clock_add_no_settings() {
    let mut computer = Computer::start(0);
    for round in 0..1000 {
        computer.run(MINUTE);
        computer.set(if round % 2 == 0 { HOUR } else { 0 });
    }
    assert_eq!(computer.wall.settings.len(), 1);
}

#[test]
fn a_clock_that_falls_back_to_its_first_error_is_not_believed_for_that() {
    let mut computer = Computer::start(-HOUR);
    computer.run(MINUTE);
    computer.set(0);
    let right = computer.run(3 * DAY);
    computer.set(-HOUR);
    let wrong = computer.run(MINUTE);
    computer.set(0);
    assert_eq!([right, wrong].map(|moment| computer.error(moment)), [(0, None); 2]);
}

#[test]
fn a_start_with_the_right_clock_puts_back_what_a_clock_that_was_behind_has_moved() {
    for error in [-HOUR, -DAY, -2 * YEAR] {
        for is_step in [true, false] {
            let mut computer = Computer::start(0);
            let right = computer.run(MINUTE);
            if is_step {
                computer.set(error);
            } else {
                computer.restart(SECOND, error);
            }
            let wrong = computer.run(MINUTE);
            computer.restart(SECOND, 0);
            assert_eq!(computer.error(right), (0, None), "{error} {is_step}");
            let (error, doubt) = computer.error(wrong);
            assert!(error.abs() <= SECOND && doubt.is_some(), "{error} {is_step}");
        }
    }
}

#[test]
fn a_correction_in_the_second_of_two_runs_that_are_ahead_moves_both() {
    let mut computer = Computer::start(0);
    let old = computer.run(100 * DAY);
    computer.restart(MINUTE, 2 * YEAR);
    let first = computer.run(MINUTE);
    computer.restart(MINUTE, 2 * YEAR);
    let second = computer.run(MINUTE);
    computer.set(0);
    assert_eq!([old, second].map(|moment| computer.error(moment)), [(0, None); 2]);
    assert_eq!(computer.error(first), (MINUTE, Some(ClockDoubt::Estimated)));
}

#[test]
fn a_very_first_run_in_1970_is_put_before_the_next_and_the_years_between_are_skipped() {
    let mut computer = Computer::start(-T0);
    let first = computer.run(MINUTE);
    assert_eq!(computer.restart(SECOND, 0), None);
    assert_eq!(computer.error(first), (SECOND, Some(ClockDoubt::Estimated)));
    let pieces = computer.wall.pieces(Period::new(T0, T0 + 100 * YEAR));
    assert!(pieces[0].steady.length() < 2 * MINUTE, "{pieces:?}");
    assert_eq!(computer.wall.end_of_downtime(YEAR), Some(computer.steady));
}
