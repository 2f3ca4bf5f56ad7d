//! The rules for replies without transaction ids, with a poller for each unit, on a made-up line and a made-up clock.

mod wire;

use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use packgate_engine::{Failure, Poller, ReadKind, ReadTurn, Readings, Timing};

use self::wire::{Event, Faults, REGISTERS, TIMEOUT, Wire, value};
use super::echo::Echo;
use super::frames::Frame;
use super::replies::{Asking, Ending, Heard, Replies, UnitIds, may_ask_again};

const TIMING: Timing = Timing {
    poll: Duration::from_secs(1),
    state_poll: Duration::from_millis(100),
    timeout: Duration::from_millis(TIMEOUT),
    stale_after: None,
    heartbeat: Duration::from_secs(2),
    reconnect: Duration::from_millis(250),
    reconnect_max: Duration::from_secs(5),
    retries: 2,
    request_pause: Duration::ZERO,
    connect_pause: Duration::ZERO,
};

/// The gateway's end of the line. Times are milliseconds.
struct Master {
    start: Instant,
    now: u64,
    wire: Wire,
    input: BytesMut,
    echo: Echo,
    replies: Replies,
    unit_ids: UnitIds,
    /// For each unit: its requests that were missed since its last frame, and in all.
    misses: [(u64, u64); 4],
    /// For each unit and register: its misses since it was last read.
    read_misses: [[u64; REGISTERS]; 4],
    was_heard: bool,
    requests: u64,
}

impl Master {
    fn new(faults: Faults, unit_ids: UnitIds, seed: u64) -> Self {
        Self {
            start: Instant::now(),
            now: 0,
            wire: Wire::new(faults, seed),
            input: BytesMut::new(),
            echo: Echo::default(),
            replies: Replies::default(),
            unit_ids,
            misses: Default::default(),
            read_misses: Default::default(),
            was_heard: false,
            requests: 0,
        }
    }

    fn instant(&self) -> Instant {
        self.start + Duration::from_millis(self.now)
    }

    fn millis(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.start).as_micros().div_ceil(1000) as u64
    }

    /// Returns the reply, if it is among these bytes.
    fn hear(&mut self, bytes: &[u8], asked: Option<u8>) -> Option<Bytes> {
        self.input.extend(bytes);
        while let Some(frame) = self.echo.take_frame(&mut self.input, |start| self.replies.reply_length(start), &mut 0)
        {
            match self.replies.hear(&frame, self.instant()) {
                Heard::Reply(_) => return Some(frame.pdu),
                Heard::From(unit) => self.was_heard |= asked == Some(unit),
                Heard::Stranger => {}
            }
        }
        None
    }

    fn drain(&mut self) {
        self.hear(&[], None);
        while let Some((_, event)) = self.wire.next(self.now) {
            if let Event::Bytes(bytes) = event {
                self.hear(&bytes, None);
            }
        }
        self.input.clear();
    }

    fn send(&mut self, unit: u8, pdu: &[u8], is_poll: bool) -> Frame {
        let request = Frame { transaction: 0, unit, pdu: pdu.to_vec().into() };
        let asking =
            Asking { unit, pdu: request.pdu.clone(), unit_ids: self.unit_ids, timeout: TIMING.timeout, is_poll };
        self.replies.sent(asking, self.instant() + TIMING.timeout, self.instant());
        self.requests += 1;
        request
    }

    fn exchange(&mut self, unit: u8, register: usize) -> Ending {
        self.now += 2;
        self.drain();
        let request = self.send(unit, &[3, 0, register as u8, 0, 1], true);
        self.echo.sent(&request);
        let (in_a_row, in_all) = self.misses[usize::from(unit)];
        let in_a_row = in_a_row.max(self.read_misses[usize::from(unit)][register]);
        // A unit that is known to lose replies has two more tries.
        let most_misses: u64 = if in_all < 12 { 1 } else { 3 };
        self.wire.send(&request, most_misses.saturating_sub(in_a_row), self.now);
        while let Some(deadline) = self.replies.deadline().map(|deadline| self.millis(deadline)) {
            let Some((at, event)) = self.wire.next(deadline) else {
                self.now = deadline;
                break;
            };
            self.now = at;
            match event {
                Event::Bytes(bytes) => {
                    if let Some(reply) = self.hear(&bytes, Some(unit)) {
                        return Ending::Reply(reply);
                    }
                }
                // The converter hands what is still to come to the next connection.
                Event::HangUp if !self.replies.is_hearing_out() => {
                    self.replies.abandon(self.instant());
                    return Ending::AskAgain;
                }
                Event::HangUp => {}
            }
        }
        self.replies.end(self.instant())
    }

    fn read(&mut self, unit: u8, register: usize) -> Option<u16> {
        let began = self.instant();
        self.was_heard = false;
        for askings in 1..=u8::MAX {
            let ending = self.exchange(unit, register);
            let (in_a_row, in_all) = &mut self.misses[usize::from(unit)];
            *in_a_row = if ending == Ending::Missed { *in_a_row + 1 } else { 0 };
            *in_all += u64::from(ending == Ending::Missed);
            let read_misses = &mut self.read_misses[usize::from(unit)][register];
            *read_misses = if matches!(ending, Ending::Reply(_)) { 0 } else { *read_misses + u64::from(*in_a_row > 0) };
            match ending {
                Ending::Reply(reply) => return Some(u16::from_be_bytes([reply[2], reply[3]])),
                Ending::AskAgain if may_ask_again(askings, self.instant() - began, TIMING.timeout) => {}
                _ => break,
            }
        }
        None
    }

    /// Hears a frame of unit 1 after so long.
    fn frame(&mut self, after: u64, pdu: &[u8]) -> Heard {
        self.now += after;
        self.replies.hear(&Frame { transaction: 0, unit: 1, pdu: pdu.to_vec().into() }, self.instant())
    }

    fn wait(&mut self) -> Ending {
        self.now = self.millis(self.replies.deadline().unwrap());
        self.replies.end(self.instant())
    }
}

/// Polls the units in turn. Fails at a wrong value, a read that is left out, or a unit that goes down. Returns the
/// requests for each value.
fn poll(faults: Faults, units: u8, unit_ids: UnitIds, seed: u64, until: u64) -> f64 {
    let mut master = Master::new(faults, unit_ids, seed);
    let kind = |register| if register == 0 { ReadKind::State } else { ReadKind::Production };
    let reads: Vec<_> = (0..REGISTERS).map(|register| (register, kind(register))).collect();
    let mut pollers: Vec<_> = (0..units).map(|_| Poller::new(TIMING, REGISTERS, &reads, master.start)).collect();
    pollers.iter_mut().for_each(|poller| poller.link_made(master.start));
    let mut readings = Readings::new(&TIMING, Default::default(), master.start);
    let mut read_at = vec![[0; REGISTERS]; units.into()];
    let mut values = 0;
    for unit in (1..=units).cycle().take(1_000_000) {
        master.now = master.now.max(master.millis(pollers.iter().map(Poller::due).min().unwrap()));
        if master.now > until {
            let oldest = read_at.iter().flatten().min().unwrap();
            assert!(*oldest > until / 2, "seed {seed}, {faults:?}: {read_at:?}");
            return master.requests as f64 / f64::from(values);
        }
        let poller = &mut pollers[usize::from(unit) - 1];
        let register = match poller.next(master.instant(), 1) {
            Some(ReadTurn::Reads { .. }) => Some(poller.read_at(0)),
            Some(ReadTurn::Witness(read) | ReadTurn::Heartbeat(read)) => Some(read),
            None => None,
        };
        let case = |now| format!("seed {seed}, unit {unit} of {units}, register {register:?} at {now}, {faults:?}");
        match register.map(|register| (register, master.read(unit, register))) {
            Some((register, Some(seen))) => {
                let now = master.now;
                // A value may be as old as a late reply, or stay for one more poll.
                let last = std::mem::replace(&mut read_at[usize::from(unit) - 1][register], now);
                let mut since = (last.saturating_sub(6 * TIMEOUT)..=now).rev();
                assert!(since.any(|at| value(unit, register, at) == seen), "{seen} is wrong: {}", case(now));
                assert_eq!(poller.replied(master.instant()), None, "{}", case(now));
                if poller.batch().len() == 1 {
                    poller.answered(0, seen.into(), master.instant());
                }
                values += 1;
            }
            Some((_, None)) => {
                if master.was_heard {
                    poller.heard();
                }
                let was_up = poller.has_replied();
                if poller.missed(Failure::Timeout, master.instant()).is_err() {
                    assert!(!was_up, "down: {}", case(master.now));
                    poller.link_made(master.instant());
                }
            }
            None => {}
        }
        poller.end_turn(master.instant(), &mut readings);
    }
    panic!("time stands still: seed {seed}, {faults:?}");
}

/// `PACKGATE_LINE_SEEDS` runs more lines.
#[test]
fn whatever_a_line_does_no_value_is_credited_to_another_read_and_no_unit_goes_down() {
    let seeds = std::env::var("PACKGATE_LINE_SEEDS").map_or(40, |seeds| seeds.parse().unwrap());
    let run = |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut share = |most: u32| if rng.bool() { rng.u32(1..=most) } else { 0 };
        let faults = Faults {
            lost: share(10),
            garbled: share(3),
            late: share(5),
            doubled: share(8),
            noisy: share(100),
            hangs_up: share(100),
            every: None,
            echoes: rng.bool(),
            has_fixed_id: seed % 4 == 0,
            is_deaf: rng.bool(),
            reply_time: [2, 8, 20, 60][rng.usize(..4)],
        };
        let unit_ids = [UnitIds::Right, UnitIds::Distinct, UnitIds::Any][rng.usize(..3)];
        let unit_ids = if faults.has_fixed_id { UnitIds::Any } else { unit_ids };
        poll(faults, rng.u8(1..=3), unit_ids, seed, 180_000)
    };
    let failed: Vec<_> = (0..seeds).filter(|seed| std::panic::catch_unwind(|| run(*seed)).is_err()).collect();
    assert_eq!(failed, [0; 0]);
}

#[test]
fn lost_replies_do_not_add_up_to_ever_more_requests() {
    let clean = Faults { reply_time: 8, ..Faults::default() };
    let requests = |faults| poll(faults, 1, UnitIds::Right, 1, 300_000);
    assert!(requests(clean) < 1.02, "{}", requests(clean));
    let periodic = [3, 7, 11].map(|every| Faults { every: Some(every), ..clean });
    for faults in periodic.into_iter().chain([Faults { lost: 10, ..clean }]) {
        assert!(requests(faults) < 2.5, "{} for {faults:?}", requests(faults));
    }
}

const FIRST: &[u8] = &[3, 0, 1, 0, 1];
const SECOND: &[u8] = &[3, 0, 2, 0, 1];
const ONE: &[u8] = &[3, 2, 0, 1];
const TWO: &[u8] = &[3, 2, 0, 2];

/// It has read 1 and 2 from unit 1, long enough ago to trust it.
fn settled_master() -> Master {
    let mut master = Master::new(Faults::default(), UnitIds::Right, 0);
    for (request, reply) in [(FIRST, ONE), (SECOND, TWO)] {
        master.send(1, request, true);
        assert_eq!((master.frame(5, reply), master.wait()), (Heard::From(1), Ending::AskAgain));
        master.send(1, request, true);
        assert_eq!(master.frame(5, reply), Heard::Reply(1));
    }
    master.now += 10_000;
    master
}

#[test]
fn a_reply_that_is_owed_to_an_earlier_gateway_is_not_believed() {
    let mut master = Master::new(Faults::default(), UnitIds::Right, 0);
    master.send(1, FIRST, true);
    assert_eq!((master.frame(300, TWO), master.frame(20, ONE)), (Heard::From(1), Heard::From(1)));
    assert_eq!(master.wait(), Ending::AskAgain);
    master.send(1, FIRST, true);
    assert_eq!(master.frame(20, ONE), Heard::Reply(1));
}

#[test]
fn a_reply_that_comes_twice_is_not_the_next_one() {
    let mut master = settled_master();
    master.send(1, FIRST, true);
    assert_eq!(master.frame(5, ONE), Heard::Reply(1));
    master.send(1, SECOND, true);
    assert_eq!((master.frame(15, ONE), master.frame(5, TWO)), (Heard::From(1), Heard::Reply(1)));
}

#[test]
fn the_late_reply_to_a_write_is_not_the_outcome_of_the_next() {
    let write = &[6, 0, 9, 0, 1];
    for (late, own) in [(&write[..], &[0x86, 4][..]), (&[0x86, 4], write)] {
        let mut master = settled_master();
        master.send(1, write, false);
        assert_eq!(master.wait(), Ending::Missed);
        master.send(1, write, false);
        assert_eq!((master.frame(5, late), master.frame(5, own)), (Heard::From(1), Heard::Reply(1)));
    }
}

#[test]
fn a_read_for_the_gate_does_not_take_an_unchanged_value_that_may_be_another_reads() {
    for (is_poll, expected) in [(true, Heard::Reply(1)), (false, Heard::From(1))] {
        let mut master = settled_master();
        master.send(1, FIRST, true);
        master.wait();
        master.send(1, SECOND, is_poll);
        assert_eq!(master.frame(5, TWO), expected);
    }
}

#[test]
fn a_late_reply_is_told_from_a_lost_one() {
    for (after, expected) in [(5, vec![]), (400, vec![(1, Duration::from_millis(1400))])] {
        let mut master = settled_master();
        master.send(1, FIRST, true);
        master.wait();
        master.send(1, FIRST, true);
        assert_eq!((master.frame(after, ONE), master.replies.late), (Heard::Reply(1), expected));
    }
}
