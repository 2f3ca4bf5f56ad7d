//! The poller against made-up machines, on a made-up clock.

use std::time::Duration;

use super::*;
use crate::Failure;
use crate::testing::{Clock, TIMING};

/// What a machine does with a request.
#[derive(Clone, Copy)]
enum Does {
    /// With this value.
    Answer(u32),
    Busy,
    Ignore,
    Close,
}

/// Times are milliseconds.
struct Bench {
    clock: Clock,
    poller: Poller,
    /// Only for a test of the pauses that it learns.
    pacing: Option<Pacing>,
    readings: Readings,
    now: u64,
    /// How long a reply takes.
    scan: u64,
    window: usize,
    /// For each read, when it was answered.
    answers: Vec<Vec<u64>>,
    /// The reads that turned bad.
    bad: Vec<usize>,
    published: Vec<u64>,
    down: Vec<u64>,
    missed: u64,
    findings: Vec<Finding>,
}

/// So many reads of the state, of production, and others.
fn kinds(state: usize, production: usize, others: usize) -> Vec<ReadKind> {
    [vec![ReadKind::State; state], vec![ReadKind::Production; production], vec![ReadKind::Other; others]].concat()
}

impl Bench {
    fn new(kinds: Vec<ReadKind>, scan: u64, timing: Timing) -> Self {
        let clock = Clock::new();
        let start = clock.at(0).instant;
        let reads: Vec<_> = kinds.into_iter().enumerate().collect();
        let mut poller = Poller::new(timing, reads.len(), &reads, start);
        poller.link_made(start);
        Self {
            clock,
            poller,
            pacing: None,
            readings: Readings::new(&timing, Default::default(), start),
            now: 0,
            scan,
            window: 1,
            answers: vec![Vec::new(); reads.len()],
            bad: Vec::new(),
            published: Vec::new(),
            down: Vec::new(),
            missed: 0,
            findings: Vec::new(),
        }
    }

    fn instant(&self) -> Instant {
        self.clock.at(self.now).instant
    }

    /// `machine` is given each read and the time.
    fn run(&mut self, until: u64, mut machine: impl FnMut(usize, u64) -> Does) {
        for _ in 0..1_000_000 {
            self.now = self.now.max(self.clock.millis(self.poller.due()));
            let ready_at = self.pacing.as_ref().and_then(|pacing| pacing.ready_at(1, &self.poller.timing));
            self.now = self.now.max(ready_at.map_or(0, |at| self.clock.millis(at)));
            if self.now >= until {
                return;
            }
            let sent = self.instant();
            let (reads, limit) = match self.poller.next(self.instant(), self.window) {
                Some(ReadTurn::Reads { limit }) => (self.poller.batch().collect(), limit),
                Some(ReadTurn::Witness(read) | ReadTurn::Heartbeat(read)) => (vec![read], None),
                None => (Vec::new(), None),
            };
            let done: Vec<_> = reads.iter().map(|read| machine(*read, self.now)).collect();
            if let (Some(pacing), Some(does)) = (&mut self.pacing, done.first()) {
                pacing.sent(1, sent);
                match does {
                    Does::Ignore => pacing.missed(),
                    _ => pacing.replied(1, 1, &self.poller.timing, sent + Duration::from_millis(self.scan)),
                }
                self.findings.extend(pacing.take_findings(1, &TIMING, sent));
                self.poller.allow_for(pacing, 1);
            }
            match done.iter().find(|does| matches!(does, Does::Ignore | Does::Close)) {
                Some(Does::Ignore) => self.miss(Failure::Timeout, limit.unwrap_or(TIMING.timeout).as_millis() as u64),
                Some(_) => self.miss(Failure::Closed, 1),
                None if done.is_empty() => {}
                None => self.reply(&done),
            }
            let end = self.poller.end_turn(self.instant(), &mut self.readings);
            self.published.extend(end.publish.then_some(self.now));
            self.findings.extend(end.findings);
        }
        panic!("the poller is due all the time, but has nothing to send");
    }

    fn miss(&mut self, failure: Failure, takes: u64) {
        self.now += takes;
        self.missed += 1;
        if self.poller.missed(failure, self.instant()).is_err() {
            self.down.push(self.now);
            self.now += 250;
            self.poller.link_made(self.instant());
        }
    }

    fn reply(&mut self, done: &[Does]) {
        self.now += self.scan * done.len() as u64;
        let now = self.instant();
        if let Some(Unanswered { read, .. }) = self.poller.replied(now) {
            self.poller.leave_out(read, now);
            self.bad.push(read);
        }
        let count = self.poller.batch().len();
        for (place, does) in done.iter().enumerate().take(count) {
            let read = self.poller.read_at(place);
            if let Does::Answer(value) = does {
                self.poller.answered(place, *value, now);
                self.answers[read].push(self.now);
            } else if !self.poller.busy(place, now) {
                self.poller.pass_over(place);
                self.bad.push(read);
            }
        }
    }

    /// The longest that any of these reads went without an answer, from `from` until now.
    fn longest_gap(&self, reads: impl IntoIterator<Item = usize>, from: u64) -> u64 {
        let gap = |read: usize| {
            let answers = self.answers[read].iter().copied().filter(|at| *at > from);
            let times: Vec<_> = [from].into_iter().chain(answers).chain([self.now]).collect();
            times.array_windows().map(|[before, after]| after - before).max().unwrap()
        };
        reads.into_iter().map(gap).max().unwrap()
    }

    fn has_found(&self, kind: &str) -> bool {
        self.findings.iter().any(|finding| finding.kind == kind)
    }
}

fn still(_: usize, _: u64) -> Does {
    Does::Answer(0)
}

/// Does that with one request in `every`.
fn now_and_then(every: u32, does: Does) -> impl FnMut(usize, u64) -> Does {
    let mut requests = 0;
    move |_, _| {
        requests += 1;
        if requests % every == 0 { does } else { Does::Answer(0) }
    }
}

#[test]
fn a_quick_machine_has_every_tag_read_once_a_poll_and_the_state_on_its_beat() {
    let mut bench = Bench::new(kinds(1, 5, 45), 10, TIMING);
    bench.run(5000, still);
    assert_eq!(bench.answers[0], (10..5000).step_by(100).collect::<Vec<_>>());
    assert!(bench.answers[1..].iter().all(|answers| answers.len() == 5));
    assert_eq!((bench.readings.stats.cycles, bench.readings.stats.overruns), (5, 0));
}

#[test]
fn on_a_slow_machine_the_state_gets_half_of_the_time_and_is_published_whole() {
    let mut bench = Bench::new(kinds(2, 0, 10), 100, TIMING);
    bench.run(5000, still);
    assert_eq!(bench.answers[0].len() + bench.answers[1].len(), 26);
    assert_eq!((bench.readings.stats.cycles, bench.readings.stats.overruns), (2, 2));
    assert!(bench.answers[0].iter().all(|half| !bench.published.contains(half)));
}

#[test]
fn the_state_starves_nothing_on_a_line_that_other_units_keep_busy() {
    let mut bench = Bench::new(kinds(1, 5, 0), 60, TIMING);
    for _ in 0..100 {
        bench.run(bench.now + 1, still);
        bench.now += 200;
    }
    assert!(bench.longest_gap([0], 0) <= 520 && bench.longest_gap(1..6, 0) <= 2700, "{:?}", bench.answers);
}

#[test]
fn with_500_tags_and_a_reply_each_scan_counters_keep_their_poll_and_changing_values_come_first() {
    for changing in [0, 20, 200, 400] {
        let mut all = kinds(4, 4, 482);
        all.extend([ReadKind::Counter; 10]);
        let mut bench = Bench::new(all, 10, TIMING);
        bench.run(120_000, |read, now| Does::Answer(if read < 8 + changing { now as u32 } else { 0 }));
        assert!(bench.longest_gap(0..4, 0) <= 110);
        assert!(bench.longest_gap(4..8, 0) <= 1100, "{}", bench.longest_gap(4..8, 0));
        assert!(bench.longest_gap(490..500, 0) <= 1250, "{}", bench.longest_gap(490..500, 0));
        let others = bench.longest_gap(8 + changing..490, 0);
        assert!(others <= if changing == 0 { 11_000 } else { 24_000 }, "{changing}: {others}");
        if changing > 0 {
            let changing = bench.longest_gap(8..8 + changing, 40_000);
            assert!(2 * changing <= others, "{changing} and {others}");
        }
    }
}

#[test]
fn more_counters_than_a_machine_can_give_starve_neither_production_nor_the_rest() {
    let mut all = kinds(4, 4, 100);
    all.extend([ReadKind::Counter; 400]);
    let mut bench = Bench::new(all, 10, TIMING);
    bench.run(60_000, still);
    assert!(bench.longest_gap(4..8, 0) <= 1100);
    assert!(bench.longest_gap(8..508, 0) <= 12_000);
}

#[test]
fn a_tag_keeps_its_own_poll() {
    let own = [Duration::from_millis(200), Duration::from_secs(20)].map(ReadKind::Every);
    let mut bench = Bench::new([&kinds(1, 1, 500), &own[..]].concat(), 10, TIMING);
    bench.run(59_000, still);
    assert_eq!((bench.answers[502].len(), bench.answers[503].len()), (295, 3));
}

#[test]
fn a_quiet_link_is_asked_for_a_sign_of_life() {
    let mut bench = Bench::new(kinds(0, 0, 1), 0, Timing { poll: Duration::from_mins(1), ..TIMING });
    let mut asked = Vec::new();
    bench.run(5000, |_, now| (asked.push(now), Does::Answer(0)).1);
    assert_eq!((asked, &bench.answers[0]), (vec![0, 2000, 4000], &vec![0]));
}

#[test]
fn lost_and_busy_replies_turn_nothing_bad_and_are_named() {
    for (does, kind) in [(Does::Ignore, "lost_replies"), (Does::Close, "lost_replies"), (Does::Busy, "busy")] {
        for (every, window) in [(2, 1), (3, 1), (7, 1), (50, 1), (50, 8)] {
            let mut bench = Bench::new(kinds(4, 2, 10), 1, TIMING);
            bench.window = window;
            bench.run(600_000, now_and_then(every, does));
            assert_eq!((&bench.bad, &bench.down), (&vec![], &vec![]), "{kind}, one in {every}");
            assert!(bench.answers.iter().all(|answers| !answers.is_empty()), "{kind}, one in {every}");
            assert!(bench.has_found(kind) || every == 2, "{kind}, one in {every}: {:?}", bench.findings);
        }
    }
}

#[test]
fn a_read_gets_as_many_further_tries_as_retries_says() {
    for retries in [0, 1, 2, 5] {
        for does in [Does::Ignore, Does::Busy] {
            let mut bench = Bench::new(kinds(1, 1, 0), 1, Timing { retries, ..TIMING });
            bench.run(500, still);
            let mut tries = 0;
            while bench.bad.is_empty() && bench.now < 20_000 {
                bench.run(bench.now + 1, |read, _| if read == 1 { (tries += 1, does).1 } else { Does::Answer(0) });
            }
            assert_eq!((tries, &bench.bad, &bench.down), (retries + 1, &vec![1], &vec![]));
        }
    }
}

#[test]
fn a_machine_that_is_gone_is_down_within_seconds_and_none_of_its_tags_is_blamed() {
    for (does, by) in [(Does::Ignore, 3200), (Does::Close, 1100)] {
        let mut bench = Bench::new(kinds(4, 2, 10), 1, TIMING);
        bench.run(5000, still);
        bench.run(65_000, |_, _| does);
        assert!((5500..5000 + by).contains(&bench.down[0]), "{:?}", bench.down);
        assert!(bench.missed < bench.down.len() as u64 + 10, "one request for each further link");
        bench.run(70_000, still);
        assert_eq!(bench.bad, []);
        assert!(bench.longest_gap(0..16, 67_000) <= 1000);
    }
}

#[test]
fn reads_that_are_never_answered_are_bad_alone_wherever_they_lie() {
    for (does, window) in [(Does::Ignore, 1), (Does::Close, 1), (Does::Ignore, 8), (Does::Close, 8)] {
        for silent in [vec![0], vec![0, 1, 2], vec![4], vec![5, 6, 7, 8, 9], (20..120).collect()] {
            let mut bench = Bench::new(kinds(4, 8, 200), 1, TIMING);
            bench.window = window;
            bench.pacing = Some(Pacing::default());
            bench.run(600_000, |read, _| if silent.contains(&read) { does } else { Does::Answer(0) });
            bench.bad.sort_unstable();
            assert_eq!(bench.bad, silent);
            assert!(bench.down.iter().all(|at| *at <= 1000), "{silent:?}: {:?}", bench.down);
            assert!(bench.answers[3][0] < 8000 && bench.answers[11][0] < 8000, "{silent:?}");
            assert!(bench.longest_gap([3], 30_000) <= 1110 && bench.longest_gap([11], 30_000) <= 2010, "{silent:?}");
            assert!(bench.answers[3].len() > 5000, "trying them again takes a tenth of the time: {silent:?}");
            assert!(!bench.has_found("no_pipeline") && !bench.has_found("needs_pause"), "{:?}", bench.findings);
        }
    }
}

#[test]
fn a_read_that_was_left_out_comes_back() {
    let mut bench = Bench::new(kinds(1, 1, 1), 1, TIMING);
    bench.run(2000, still);
    bench.run(3_600_000, |read, _| if read == 1 { Does::Ignore } else { Does::Answer(0) });
    bench.run(3_700_000, still);
    assert_eq!((&bench.bad, &bench.down), (&vec![1], &vec![]));
    assert!(bench.longest_gap([1], 3_661_000) <= 1000);
}

#[test]
fn a_read_that_takes_the_port_down_for_a_while_is_left_out_too() {
    let mut bench = Bench::new(kinds(1, 1, 3), 1, TIMING);
    let mut back_at = 0;
    bench.run(7000, |read, now| {
        back_at = if read == 3 && now >= back_at { now + 2000 } else { back_at };
        if now < back_at { Does::Close } else { Does::Answer(0) }
    });
    assert_eq!(bench.bad, [3]);
    assert!(!bench.answers[4].is_empty());
}

#[test]
fn a_machine_that_needs_a_pause_gets_it_and_is_told_one_that_is_enough() {
    for (needed, set, expected) in [(15, 0, 20), (50, 0, 80), (200, 0, 320), (400, 0, 640), (200, 110, 220)] {
        let mut bench = Bench::new(kinds(1, 2, 0), 1, Timing { request_pause: Duration::from_millis(set), ..TIMING });
        bench.pacing = Some(Pacing::default());
        let mut deaf_until = 0;
        let mut machine = |_, now| match now < deaf_until {
            true => Does::Ignore,
            false => (deaf_until = now + needed, Does::Answer(0)).1,
        };
        bench.run(30_000, &mut machine);
        let missed = bench.missed;
        bench.run(60_000, &mut machine);
        assert_eq!((&bench.bad, &bench.down, bench.missed), (&vec![], &vec![], missed), "{needed}");
        let fixes: Vec<_> = bench.findings.iter().map(|finding| finding.fix.clone()).collect();
        assert_eq!(fixes, [format!("request_pause = \"{expected}ms\"")], "{needed}");
    }
}

#[test]
fn replies_that_are_lost_at_any_pause_teach_none() {
    for every in [2, 3, 7, 50] {
        let mut bench = Bench::new(kinds(1, 5, 0), 1, TIMING);
        bench.pacing = Some(Pacing::default());
        bench.run(300_000, now_and_then(every, Does::Ignore));
        assert!(!bench.has_found("needs_pause"), "one in {every}");
        assert_eq!(bench.pacing.unwrap().learnt_request_pause(1), Duration::ZERO, "one in {every}");
    }
}

#[test]
fn a_machine_that_loses_replies_gets_two_more_tries_and_is_still_down_within_seconds() {
    let mut bench = Bench::new(kinds(1, 2, 0), 1, TIMING);
    bench.run(5000, now_and_then(20, Does::Ignore));
    bench.run(10_000, still);
    let mut to_lose = 4_u8;
    bench.run(20_000, |_, _| if to_lose > 0 { (to_lose -= 1, Does::Ignore).1 } else { Does::Answer(0) });
    assert_eq!((&bench.bad, &bench.down), (&vec![], &vec![]));
    bench.run(26_000, |_, _| Does::Ignore);
    assert!(bench.down[0] < 25_500, "{:?}", bench.down);
}

#[test]
fn reads_that_were_bad_while_a_machine_was_busy_come_back_although_it_is_still_busy_at_regular_times() {
    for every in [2, 3, 4] {
        let mut bench = Bench::new(kinds(4, 3, 3), 1, TIMING);
        bench.run(10_000, |_, _| Does::Busy);
        assert!(bench.poller.has_busy_reads());
        bench.bad.clear();
        bench.run(30_000, now_and_then(every, Does::Busy));
        assert!(bench.bad.is_empty() && !bench.poller.has_busy_reads(), "one in {every}: {:?}", bench.bad);
        assert!(bench.longest_gap(0..10, 10_000) < 1500, "one in {every}");
    }
}

#[test]
fn a_read_that_stays_busy_costs_the_next_one_none_of_its_tries() {
    let mut bench = Bench::new(kinds(1, 2, 0), 1, TIMING);
    bench.run(3000, |read, _| if read == 1 { Does::Busy } else { Does::Answer(0) });
    let mut third_try = now_and_then(3, Does::Ignore);
    bench.run(20_000, |read, now| match read {
        0 => Does::Answer(0),
        2 if matches!(third_try(read, now), Does::Ignore) => Does::Answer(0),
        _ => Does::Busy,
    });
    assert!(!bench.bad.contains(&2));
}

#[test]
fn a_poll_of_its_own_that_the_machine_cannot_keep_is_named_and_starves_nothing() {
    let own = [10, 20, 200, 20_000].map(|millis| ReadKind::Every(Duration::from_millis(millis)));
    let mut bench = Bench::new([&kinds(4, 3, 490), &own[..]].concat(), 10, TIMING);
    bench.run(120_000, still);
    assert!(bench.longest_gap(7..497, 0) <= 22_000, "{}", bench.longest_gap(7..497, 0));
    assert!(bench.longest_gap(4..7, 0) <= 1100 && bench.longest_gap([499], 0) <= 300);
    assert!(bench.findings.iter().any(|finding| finding.kind == "slow_tag_poll" && finding.evidence.contains("10ms")));
}

#[test]
fn only_replies_that_are_heard_late_call_for_a_longer_timeout() {
    let now = Clock::new().at(0).instant;
    for (has_answered, late, expected) in
        [(true, 0, None), (true, 2, None), (true, 3, Some("3s")), (false, 1, Some("3s"))]
    {
        let mut pacing = Pacing::default();
        if has_answered {
            pacing.replied(1, 1, &TIMING, now);
        }
        (0..10).for_each(|_| pacing.timed_out(1, &TIMING));
        (0..late).for_each(|_| pacing.came_late(1, Duration::from_millis(1400)));
        assert_eq!(pacing.take_findings(2, &TIMING, now), []);
        let fix = pacing.take_findings(1, &TIMING, now).pop().map(|finding| finding.fix);
        assert_eq!(fix, expected.map(|timeout| format!("timeout = {timeout:?}")));
    }
}

#[test]
fn a_machine_that_loses_batches_gets_single_requests() {
    let mut bench = Bench::new(kinds(1, 0, 30), 1, TIMING);
    bench.window = 4;
    let mut last = u64::MAX;
    bench.run(20_000, |_, now| if std::mem::replace(&mut last, now) == now { Does::Ignore } else { Does::Answer(0) });
    assert!(bench.has_found("no_pipeline"));
    assert_eq!((bench.missed, &bench.bad, &bench.down), (3, &vec![], &vec![]));
}

#[test]
fn nothing_is_published_and_the_state_is_in_doubt_from_a_miss_until_it_is_read_again() {
    let mut bench = Bench::new(kinds(1, 1, 0), 1, TIMING);
    bench.run(1000, still);
    let published = bench.published.len();
    bench.run(2000, |_, _| Does::Ignore);
    assert!(bench.poller.is_in_doubt() && bench.published.len() == published);
    bench.run(2050, still);
    assert!(!bench.poller.is_in_doubt() && bench.published.len() > published);
}

#[test]
fn a_connection_is_replaced_in_good_time_once_it_is_known_when_the_device_hangs_up() {
    let now = Clock::new().at(0).instant;
    for replies in [1, 4] {
        let mut pacing = Pacing::default();
        for _ in 0..3 {
            pacing.connected(&TIMING, now);
            pacing.replied(1, replies, &TIMING, now);
            assert!(pacing.room() > 0 && pacing.closed());
        }
        pacing.connected(&TIMING, now);
        pacing.replied(1, replies, &TIMING, now);
        assert_eq!((pacing.room(), pacing.take_findings(1, &TIMING, now)[0].kind.as_str()), (0, "hangs_up"));
    }
}

#[test]
fn a_read_that_breaks_the_link_is_no_habit_of_hanging_up() {
    let now = Clock::new().at(0).instant;
    let mut pacing = Pacing::default();
    for _ in 0..10 {
        pacing.connected(&TIMING, now);
        pacing.replied(1, 1, &TIMING, now);
        assert!(pacing.room() > 0 && pacing.closed());
        pacing.connected(&TIMING, now);
        assert!(!pacing.closed());
    }
}

#[test]
fn a_pause_after_connecting_is_suggested_only_if_it_is_what_helps() {
    let now = Clock::new().at(0).instant;
    // One device is deaf for a second on each connection. The other is just coming back at the third.
    type Answers = fn(u32, Duration) -> bool;
    let devices: [(Answers, _); 2] =
        [(|_, pause| pause >= Duration::from_secs(1), vec!["connect_pause = \"2s\""]), (|count, _| count >= 2, vec![])];
    for (answers, expected) in devices {
        let mut pacing = Pacing::default();
        let mut answered = false;
        for count in 0..8 {
            pacing.connected(&TIMING, now + count * Duration::from_mins(1));
            let pause = pacing.ready_at(1, &TIMING).unwrap() - (now + count * Duration::from_mins(1));
            answered = answers(count, pause);
            if answered { pacing.replied(1, 1, &TIMING, now) } else { pacing.timed_out(1, &TIMING) }
        }
        assert!(answered);
        let findings = pacing.take_findings(1, &TIMING, now);
        assert_eq!(findings.iter().map(|finding| finding.fix.as_str()).collect::<Vec<_>>(), expected);
    }
}
