use opcua::types::StatusCode;

use super::*;
use crate::app::config;

const SECOND: Duration = Duration::from_secs(1);
const STATE: usize = 1;
const COUNTER: usize = 2;

/// A server with its own state, a machine's state, a counter and further nodes, on made-up time.
struct Bench {
    polling: Polling,
    start: Instant,
    now: Instant,
    limit: usize,
    /// By node: when it was read.
    reads: Vec<Vec<Duration>>,
    bad: Vec<usize>,
    lost_at: Option<Duration>,
}

impl Bench {
    fn new(nodes: usize, limit: usize) -> Self {
        let config = config::parse("[[machine]]\nname = 'm'\naddress = '127.0.0.1:1'", "test.toml".as_ref()).unwrap();
        let plan = |node| match node {
            0 => Plan { class: Class::Server, period: Some(SECOND) },
            STATE => Plan { class: Class::State, period: Some(SECOND / 10) },
            COUNTER => Plan { class: Class::Production, period: Some(SECOND) },
            _ => Plan { class: Class::Other, period: Some(SECOND) },
        };
        let now = Instant::now();
        let polling = Polling::new((0..nodes).map(plan).map(Some).collect(), config.machines[0].timing, now);
        Self { polling, start: now, now, limit, reads: vec![Vec::new(); nodes], bad: Vec::new(), lost_at: None }
    }

    /// Each reply takes 10 ms.
    fn run(&mut self, seconds: u32, mut fault: impl FnMut(&[usize]) -> Option<Fault>) {
        let end = self.now + SECOND * seconds;
        while self.now < end && self.lost_at.is_none() {
            let sent = self.now.max(self.polling.due());
            let request = self.polling.next(self.limit, sent).expect("something is due");
            assert!((1..=self.limit).contains(&request.nodes.len()));
            let fault = fault(&request.nodes);
            self.now = sent + if let Some(Fault::Silent(timeout)) = fault { timeout } else { SECOND / 100 };
            let Some(fault) = fault else {
                let progress = self.polling.answered(&request, sent, self.now);
                self.limit = progress.too_many.map_or(self.limit, |count| count / 2);
                request.nodes.iter().for_each(|node| self.reads[*node].push(self.now - self.start));
                continue;
            };
            match self.polling.failed(&request, &fault, self.now) {
                Verdict::AskAgain => {}
                Verdict::NodeFails { .. } => self.bad.extend(request.nodes),
                Verdict::ServerLost => self.lost_at = Some(self.now - self.start),
            }
        }
        self.bad.sort_unstable();
        self.bad.dedup();
    }

    fn longest_gap(&self, node: usize) -> Duration {
        let times: Vec<_> =
            [Duration::ZERO].iter().chain(&self.reads[node]).copied().chain([self.now - self.start]).collect();
        times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
    }
}

fn silent_if(condition: bool) -> Option<Fault> {
    condition.then_some(Fault::Silent(SECOND))
}

#[test]
fn the_state_and_the_counter_keep_their_periods_on_a_server_that_is_too_slow_for_the_rest() {
    let mut bench = Bench::new(500, 1);
    bench.run(30, |_| None);
    assert!(bench.longest_gap(STATE) <= SECOND / 8);
    assert!(bench.longest_gap(COUNTER) <= SECOND.mul_f64(1.05));
    assert!((3..500).all(|node| bench.longest_gap(node) < 7 * SECOND));
    assert!(bench.polling.pace(|class| class == Class::Other, bench.now) > 5 * SECOND);
}

#[test]
fn nothing_is_read_more_often_than_its_period() {
    let mut bench = Bench::new(20, 100);
    bench.run(10, |_| None);
    assert!((100..=101).contains(&bench.reads[STATE].len()));
    assert!((10..=11).contains(&bench.reads[19].len()));
}

#[test]
fn lost_and_busy_replies_within_the_retries_turn_nothing_bad() {
    for fault in [Fault::Silent(SECOND), Fault::Busy(StatusCode::BadServerTooBusy)] {
        let mut bench = Bench::new(20, 100);
        let mut requests = 0;
        bench.run(120, |_| {
            requests += 1;
            (requests % 7 < 2).then(|| fault.clone())
        });
        assert_eq!((bench.lost_at, &bench.bad[..], bench.limit), (None, &[][..], 100));
    }
}

#[test]
fn a_dead_server_is_lost_after_the_last_try_and_no_node_is_blamed() {
    let mut bench = Bench::new(300, 10);
    bench.run(2, |_| None);
    bench.run(60, |_| silent_if(true));
    assert!(bench.lost_at.unwrap() <= SECOND.mul_f64(5.2));
    assert!(bench.bad.is_empty());
}

#[test]
fn silent_nodes_are_bad_alone_and_come_back() {
    for silent in [vec![STATE], vec![COUNTER], vec![3], vec![49], vec![20, 21, 22]] {
        let mut bench = Bench::new(50, 100);
        bench.run(100, |nodes| silent_if(nodes.iter().any(|node| silent.contains(node))));
        assert_eq!((bench.lost_at, &bench.bad, bench.limit), (None, &silent, 100));
        for node in (0..50).filter(|node| !silent.contains(node)) {
            assert!(bench.longest_gap(node) < if node <= COUNTER { 4 * SECOND } else { 10 * SECOND }, "{node}");
        }
        bench.run(70, |_| None);
        assert!(silent.iter().all(|node| bench.reads[*node].len() > 5));
    }
}

#[test]
fn long_reads_that_get_no_reply_are_made_shorter() {
    let mut bench = Bench::new(103, 100);
    bench.run(60, |nodes| silent_if(nodes.len() > 30));
    assert_eq!((bench.lost_at, &bench.bad[..], bench.limit), (None, &[][..], 25));
}

#[test]
fn nodes_that_are_seldom_read_get_no_longer_read_than_has_worked() {
    let mut bench = Bench::new(8, 100);
    let seldom = Plan { class: Class::Other, period: Some(10 * SECOND) };
    for node in 8..30 {
        bench.polling.plans.push(None);
        bench.reads.push(Vec::new());
        bench.polling.add(node, seldom, bench.now);
    }
    bench.run(15, |nodes| (nodes.len() > 5).then(|| panic!("{} nodes in one Read", nodes.len())));
    assert!((8..30).all(|node| bench.reads[node].len() == 2));
}
