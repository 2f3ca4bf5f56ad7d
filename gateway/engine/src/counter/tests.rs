//! The rules of docs/counters.md, one reading at a time.

use std::time::Duration;

use super::*;
use crate::DoubtKind::{self, *};

/// A machine of 900 a minute, read once a second unless a test says otherwise.
struct Bench {
    counter: Counter,
    screen: Screen,
    context: Context,
    poll: f64,
    now: f64,
    elapsed: Elapsed,
    is_running: bool,
    doubts: Vec<DoubtKind>,
}

impl Bench {
    fn new(width: Width, first: i64) -> Self {
        let mut bench = Self {
            counter: Counter::new(width),
            screen: Screen::default(),
            context: Context { is_production: true, design_speed: Some(15.0), batch_changed: None },
            poll: 1.0,
            now: 0.0,
            elapsed: Elapsed::default(),
            is_running: true,
            doubts: Vec::new(),
        };
        bench.hold(first);
        bench
    }

    /// After a minute of steady production, at 25,000.
    fn known() -> Self {
        let mut bench = Self::new(Width::Bits32, 24_100);
        bench.read((24_115..=25_000).step_by(15));
        bench.counter.total = -15.0;
        bench
    }

    fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs_f64(self.now)
    }

    fn pass(&mut self, seconds: f64) {
        self.now += seconds;
        self.elapsed.run_time += if self.is_running { seconds } else { 0.0 };
    }

    fn read<N: Into<Number>>(&mut self, values: impl IntoIterator<Item = N>) -> &mut Self {
        for value in values {
            self.pass(self.poll);
            self.screen.add(&self.counter, value.into(), self.time(), self.elapsed);
            while let Some(Settled { explained, .. }) = self.screen.settle(&mut self.counter, &self.context) {
                self.doubts.retain(|_| explained.clears_since.is_none());
                self.doubts.extend(explained.doubt.map(|(kind, _)| kind));
            }
        }
        self
    }

    /// Shows a value until it is believed.
    fn hold(&mut self, value: impl Into<Number> + Copy) -> &mut Self {
        self.read([value; 6])
    }

    fn outage(&mut self, seconds: f64) -> &mut Self {
        self.screen.interrupt();
        self.counter.interrupt();
        self.now += seconds;
        self.elapsed.run_time += seconds;
        self
    }

    fn stop(&mut self) -> &mut Self {
        self.is_running = false;
        self
    }

    fn result(&self) -> (f64, &[DoubtKind]) {
        (self.counter.total, &self.doubts)
    }
}

#[test]
fn junk_of_any_size_is_not_counted() {
    for junk in [0, 5, 1421, 19_000, 25_009, 25_011, 25_031, 25_500, 32_000, 33_558_528] {
        for (poll, times) in [(1.0, 1), (0.2, 2), (0.1, 4)] {
            let mut bench = Bench::new(Width::Bits32, 25_000);
            bench.poll = poll;
            bench.hold(25_010).read(vec![junk; times]).hold(25_020).hold(25_030).read(vec![junk; times]).hold(25_030);
            assert_eq!(bench.result(), (30.0, &[][..]), "{junk} at {poll}");
        }
    }
}

#[test]
fn junk_that_stays_for_a_while_is_made_good_when_the_counter_comes_back() {
    for junk in [0, 1421, 19_000, 25_150, 25_600, 32_000, 33_558_528] {
        let mut bench = Bench::known();
        bench.hold(junk).read((25_105..=26_500).step_by(15)).hold(26_500);
        assert_eq!(bench.result().0, 1500.0, "{junk}");
    }
}

#[test]
fn a_junk_reading_at_first_contact_is_no_baseline() {
    for junk in [0, 33_558_528] {
        let mut bench = Bench::new(Width::Bits32, 0);
        bench.counter = Counter::new(Width::Bits32);
        assert_eq!(bench.read([junk]).hold(5000).hold(5015).result(), (15.0, &[][..]));
    }
}

#[test]
fn reset_and_wrap_are_told_apart() {
    use Width::*;
    for (width, from, to, added) in [
        (Bits16, 65_530_i64, 4_i64, 10.0),
        (Bits16, 65_530, 0, 6.0),
        (Bits16, 32_760, 4, 12.0),
        (Bits16, 60_000, 4, 4.0),
        (Bits16, 31_900, 0, 0.0),
        (Bits32, 65_530, 4, 4.0),
        (Bits32, 4_294_967_290, 4, 10.0),
        (Bits32, 2_147_483_642, -2_147_483_644, 10.0),
        (Bits32, -2_000_000_000, 4, 4.0),
    ] {
        assert_eq!(Bench::new(width, from).hold(to).result(), (added, &[][..]), "{from} to {to}");
    }
}

#[test]
fn the_last_items_before_a_reset_count() {
    assert_eq!(Bench::known().read([25_015, 3, 18, 33]).hold(48).result(), (63.0, &[][..]));
}

#[test]
fn time_in_which_the_machine_was_watched_standing_allows_no_rise() {
    let mut bench = Bench::known();
    bench.stop().read([25_000; 3600]);
    assert_eq!(bench.hold(25_500).result(), (0.0, &[Jump][..]));
    assert_eq!(bench.hold(25_510).result().0, 10.0, "a machine may run out while it says that it stands");
}

#[test]
fn a_preset_while_it_runs_is_not_counted() {
    for preset in [25_200, 30_000] {
        let mut bench = Bench::known();
        bench.read([25_015, preset, preset + 15, preset + 30]).hold(preset + 45);
        assert_eq!(bench.result(), (60.0, &[Jump][..]));
    }
}

#[test]
fn counters_that_move_once_a_minute_or_once_a_pallet_count_in_full() {
    for (seconds, items) in [(60, 900), (2400, 36_000)] {
        let mut bench = Bench::new(Width::Bits32, 0);
        // The first step comes soon after first contact.
        for step in 1..=30 {
            bench.read(vec![step * items; seconds]);
        }
        assert_eq!(bench.stop().hold(31 * items).result().0, f64::from(31 * items));
    }
}

#[test]
fn a_design_speed_that_is_far_too_low_loses_nothing() {
    for factor in [3, 60, 150] {
        let mut bench = Bench::new(Width::Bits32, 0);
        bench.read((1..=100).map(|second| second * 15 * factor)).outage(600.0).hold(700 * 15 * factor);
        assert_eq!(bench.result().0, f64::from(700 * 15 * factor), "{factor}");
    }
}

#[test]
fn after_an_outage_the_likelier_explanation_is_taken_and_doubted() {
    for (seconds, value, added, doubts) in [
        (3600.0, 75_000, 50_000.0, &[][..]),
        (3600.0, 20_000, 20_000.0, &[Reset]),
        (3600.0, 24_500, 0.0, &[Restored]),
        (60.0, 20_000, 0.0, &[Restored]),
        (60.0, 500_000, 0.0, &[Jump]),
    ] {
        assert_eq!(Bench::known().outage(seconds).hold(value).result(), (added, doubts), "{value} after {seconds} s");
    }
}

#[test]
fn a_counter_of_16_bits_is_doubted_if_it_may_have_gone_round_unseen() {
    assert_eq!(Bench::new(Width::Bits16, 100).outage(7200.0).hold(200).result(), (100.0, &[Wrap][..]));
}

#[test]
fn a_counter_that_is_reset_with_each_batch_is_taken_to_be_so_in_an_outage_too() {
    let mut bench = Bench::known();
    bench.context.batch_changed = Some(bench.time());
    bench.hold(0).hold(50).outage(600.0);
    bench.context.batch_changed = Some(bench.time());
    assert_eq!(bench.hold(4000).result(), (4050.0, &[Reset][..]));
}

#[test]
fn a_booting_plc_adds_only_the_rise_above_the_old_value() {
    assert_eq!(Bench::known().stop().outage(60.0).hold(0).hold(25_007).result(), (7.0, &[][..]));
    assert_eq!(Bench::known().hold(33_558_528).hold(0).hold(25_007).result(), (7.0, &[][..]));
    assert_eq!(Bench::known().hold(0).hold(3).hold(25_007).result(), (7.0, &[][..]));
    assert_eq!(Bench::known().hold(0).hold(24_990).hold(25_000).result(), (10.0, &[Restored][..]));
}

#[test]
fn a_64_bit_counter_counts_each_item_at_any_height() {
    for start in [u64::from(u32::MAX) - 1, (1 << 53) - 1, u64::MAX - 10] {
        let mut bench = Bench::new(Width::Unbounded, 0);
        bench.counter = Counter::new(Width::Unbounded);
        assert_eq!(bench.hold(start).read([start + 1, start + 4, 0]).hold(start + 7).result(), (7.0, &[][..]));
    }
}

#[test]
fn a_link_that_gives_one_reading_at_a_time_still_counts() {
    let mut bench = Bench::known();
    for step in 1..=10 {
        bench.outage(5.0).read([25_000 + 90 * step]);
    }
    assert_eq!(bench.hold(25_900).result(), (900.0, &[][..]));
}

/// A reject counter, which rises by one every five seconds.
fn rejects() -> Bench {
    let mut bench = Bench::new(Width::Bits32, 0);
    (1..=15).for_each(|count| _ = bench.read([count; 5]));
    bench
}

#[test]
fn a_low_reject_counter_that_shows_0_for_a_while_is_not_counted_again() {
    assert_eq!(rejects().read([0; 4]).hold(16).read([0; 4]).hold(16).result(), (16.0, &[][..]));
    assert_eq!(rejects().hold(0).hold(1).hold(2).result(), (17.0, &[][..]));
}

#[test]
fn a_rise_that_is_unlike_the_counter_is_doubted_also_before_the_counter_is_known() {
    assert_eq!(rejects().read([15; 600]).hold(615).hold(616).result(), (616.0, &[Burst][..]));
    assert_eq!(Bench::new(Width::Bits32, 0).hold(700).result(), (700.0, &[Burst][..]));
    assert_eq!(Bench::new(Width::Bits32, 0).read([900; 60]).hold(1800).result(), (1800.0, &[][..]));
}

#[test]
fn junk_that_is_added_to_a_moving_counter_again_and_again_is_taken_back_each_time() {
    let mut bench = Bench::known();
    let shown = (1..=103).map(|second| 25_000 + 15 * second + if (4..8).contains(&(second % 20)) { 200 } else { 0 });
    assert_eq!(bench.read(shown).hold(26_545).result(), (1545.0, &[][..]));
}

#[test]
fn junk_that_climbs_faster_than_any_machine_is_not_believed_for_being_regular() {
    let mut bench = Bench::known();
    (1..=5).for_each(|step| _ = bench.read([25_000 + 100_000 * step; 3]));
    assert_eq!(bench.hold(25_225).result(), (225.0, &[][..]));
}

#[test]
fn a_batch_of_the_same_size_that_is_made_in_an_outage_counts() {
    let mut bench = Bench::known();
    bench.context.batch_changed = Some(bench.time());
    bench.hold(0).hold(50).outage(600.0);
    bench.context.batch_changed = Some(bench.time());
    assert_eq!(bench.hold(50).result(), (100.0, &[Reset][..]));
}

#[test]
fn junk_straight_after_an_outage_makes_the_gap_longer() {
    let mut bench = Bench::known();
    assert_eq!(bench.outage(60.0).hold(0).counter.followed(), None);
    assert!(bench.hold(25_990).counter.followed().is_some());
    assert_eq!(bench.result(), (990.0, &[][..]));
}

#[test]
fn a_standing_machines_rise_from_a_first_value_that_nothing_bears_out_is_doubted() {
    for (first, times, added, doubts) in
        [(4999, 1, 1.0, &[Unproven][..]), (4999, 2, 1.0, &[Unproven]), (5001, 2, 0.0, &[]), (4999, 3, 1.0, &[])]
    {
        let mut bench = Bench::new(Width::Bits32, 0);
        bench.counter = Counter::new(Width::Bits32);
        assert_eq!(
            bench.stop().read(vec![first; times]).hold(5000).result(),
            (added, doubts),
            "{first}, {times} times"
        );
    }
}

#[test]
fn readings_that_disagree_just_before_a_reset_are_told() {
    for (shown, doubts) in [
        // True readings that the reset leaves without witnesses.
        (&[25_010, 25_010, 0, 0, 25_010, 25_010, 25_010][..], &[Disputed][..]),
        (&[25_010], &[Disputed]),
        // Junk that was believed, too low or too high.
        (&[25_010, 25_010, 25_009, 99_999, 25_010, 25_010, 25_010], &[Disputed]),
        (&[7, 25_000, 25_000, 25_001, 25_001, 25_000, 25_010, 25_010, 25_000, 25_000, 25_000], &[Disputed]),
        // Junk that the other readings outweigh, or that the machine cannot have made.
        (&[25_001, 25_000, 25_000], &[]),
        (&[24_999, 24_999], &[]),
        (&[99_999, 99_999], &[]),
    ] {
        let mut bench = Bench::known();
        bench.stop().hold(25_000).read(shown.iter().copied()).read([0; 12]);
        assert_eq!(bench.result().1, doubts, "{shown:?}");
    }
}

#[test]
fn a_wrap_in_an_outage_is_doubted_since_a_reset_looks_the_same() {
    assert_eq!(Bench::new(Width::Bits16, 62_000).outage(400.0).hold(1000).result(), (4536.0, &[Wrap][..]));
}

#[test]
fn a_design_speed_that_is_too_low_hides_no_early_wrap_or_reset() {
    let mut bench = Bench::new(Width::Bits16, 63_500);
    bench.poll = 10.0;
    bench.read([0]).hold(63_500).read((1..=20).map(|step| (63_500 + 700 * step) % 65_536));
    assert_eq!(bench.hold(11_964).result(), (14_000.0, &[][..]));

    let mut bench = Bench::new(Width::Bits32, 5_000_000);
    assert_eq!(bench.read([1500, 3000, 4500]).result(), (0.0, &[Restored][..]));
    assert_eq!(bench.read((4..=30).map(|second| 1500 * second)).hold(45_000).result().0, 43_500.0);
}

#[test]
fn a_junk_batch_id_does_not_change_what_is_known_of_the_counter() {
    let mut bench = Bench::known();
    bench.counter.habits.resets_with_batch = true;
    let now = bench.time();
    bench.screen.batch_changed(&mut bench.counter, now);
    bench.screen.batch_decided(&mut bench.counter, true);
    assert!(bench.counter.habits.resets_with_batch);
}
