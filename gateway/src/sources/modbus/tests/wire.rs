//! Made-up units on a made-up line. Times are milliseconds.

use bytes::Bytes;
use fastrand::Rng;

use super::super::frames::Frame;

pub(super) const TIMEOUT: u64 = 1000;
pub(super) const REGISTERS: usize = 6;

/// What a register holds: the state, a count, a setting, two flags and a slow measurement.
pub(super) fn value(unit: u8, register: usize, now: u64) -> u16 {
    let own = u64::from(unit) * 10_000;
    let values = [6, own + now / 7 % 5000, own + 6000, now / 23_000 % 2, now / 31_000 % 2, own + 7000 + now / 1700];
    values[register] as u16
}

/// The shares are in percent.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Faults {
    pub lost: u32,
    pub garbled: u32,
    pub late: u32,
    pub doubled: u32,
    pub noisy: u32,
    pub hangs_up: u32,
    /// Besides those, one reply in so many is lost.
    pub every: Option<u32>,
    pub echoes: bool,
    /// All units answer as unit 1.
    pub has_fixed_id: bool,
    /// A unit does not hear requests while it works on one. Otherwise they wait their turn.
    pub is_deaf: bool,
    /// How long a reply takes at least. It takes up to half as long again.
    pub reply_time: u64,
}

pub(super) enum Event {
    Bytes(Vec<u8>),
    HangUp,
}

pub(super) struct Wire {
    faults: Faults,
    rng: Rng,
    /// In the order of time.
    coming: Vec<(u64, Event)>,
    /// For each unit, when its last reply is sent.
    free_at: [u64; 4],
    requests: u32,
}

impl Wire {
    pub(super) fn new(faults: Faults, seed: u64) -> Self {
        Self { faults, rng: Rng::with_seed(seed), coming: Vec::new(), free_at: [0; 4], requests: 0 }
    }

    fn happens(&mut self, percent: u32) -> bool {
        self.rng.u32(..100) < percent
    }

    fn put(&mut self, at: u64, event: Event) {
        self.coming.insert(self.coming.partition_point(|(other, _)| *other <= at), (at, event));
    }

    fn put_with_noise(&mut self, at: u64, bytes: Vec<u8>) {
        let count = if self.happens(self.faults.noisy) { self.rng.usize(1..5) } else { 0 };
        let noise: Vec<_> = (0..count).map(|_| [0, 0xff, self.rng.u8(..)][self.rng.usize(..3)]).collect();
        self.put(at, Event::Bytes([noise, bytes].concat()));
    }

    /// A read of one register. Its faults cost `most_misses` timeouts at most, or the unit would truly be down.
    pub(super) fn send(&mut self, request: &Frame, most_misses: u64, now: u64) {
        let Faults { lost, garbled, late, doubled, hangs_up, every, echoes, is_deaf, reply_time, .. } = self.faults;
        if echoes {
            self.put_with_noise(now + 1, request.to_rtu());
        }
        let free_at = self.free_at[usize::from(request.unit)].max(now);
        let spare = (most_misses * TIMEOUT).saturating_sub(free_at - now);
        self.requests += 1;
        let is_lost = self.happens(lost) || every.is_some_and(|every| self.requests.is_multiple_of(every));
        if is_deaf && free_at > now || is_lost && spare >= TIMEOUT {
            return;
        }
        let mut at = free_at + self.rng.u64(reply_time..=reply_time * 3 / 2);
        if self.happens(late) {
            at += self.rng.u64(TIMEOUT..3 * TIMEOUT).min(spare);
        }
        let [high, low] = value(request.unit, request.pdu[2].into(), now).to_be_bytes();
        let unit = if self.faults.has_fixed_id { 1 } else { request.unit };
        let mut reply = Frame { transaction: 0, unit, pdu: Bytes::from(vec![3, 2, high, low]) }.to_rtu();
        if self.happens(garbled) && spare >= TIMEOUT && at < now + TIMEOUT {
            reply[self.rng.usize(..7)] ^= 1 << self.rng.u8(..8);
        }
        self.put_with_noise(at, reply.clone());
        if self.happens(doubled) {
            at += self.rng.u64(..25);
            self.put(at, Event::Bytes(reply));
        }
        if self.happens(hangs_up) {
            self.put(at, Event::HangUp);
        }
        self.free_at[usize::from(request.unit)] = at;
    }

    pub(super) fn next(&mut self, until: u64) -> Option<(u64, Event)> {
        self.coming.first().is_some_and(|(at, _)| *at <= until).then(|| self.coming.remove(0))
    }
}
