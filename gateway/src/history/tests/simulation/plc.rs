//! A machine whose true counts and times are known, and the counters that show them.

use fastrand::Rng;
use packgate_protocols::packml::State;

/// In milliseconds, as all times here.
pub(super) const MINUTE: u64 = 60_000;
pub(super) const DAY: u64 = 24 * 60 * MINUTE;

/// The counter is updated once for each of these.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Update {
    Item,
    Minute,
    /// With this many items.
    Pallet(u64),
}

/// What stays the same for a seed.
#[derive(Debug, Clone, Copy)]
pub(super) struct Make {
    pub poll: u64,
    /// Items a minute, at most.
    pub speed: u64,
    /// As configured, which may be far too low.
    pub design_speed: f64,
    pub update: Update,
    pub bits: u32,
    pub resets_with_batch: bool,
    /// One reading in so many is junk.
    pub junk: u32,
}

impl Make {
    pub(super) fn random(rng: &mut Rng) -> Self {
        let speed = [60, 300, 1000, 2000][rng.usize(..4)];
        let update = match rng.u8(..5) {
            0 => Update::Minute,
            1 => Update::Pallet((speed * rng.u64(1..8)).min(5000)),
            _ => Update::Item,
        };
        Self {
            poll: match rng.u8(..100) {
                0 => 250,
                1..6 => 1000,
                6..30 => 5000,
                _ => 10_000,
            },
            speed,
            design_speed: speed as f64 / if rng.u8(..10) == 0 { 5.0 } else { 1.0 },
            update,
            bits: if rng.u8(..5) == 0 { 16 } else { 32 },
            resets_with_batch: rng.bool(),
            junk: [u32::MAX, 1000, 20][rng.usize(..3)],
        }
    }
}

pub(super) struct Plc {
    pub make: Make,
    pub state: State,
    /// Processed and defective.
    pub counters: [u64; 2],
    pub batch: u32,
    /// Items a minute in this run.
    speed: f64,
    state_ends: u64,
    stands_until: u64,
    /// Made, and not yet in the counter.
    unbooked: f64,
    /// Until then it shows 0 for its counters, as it does while it boots.
    pub boots_until: u64,
    /// The last junk, if it is to be read once more.
    repeated_junk: Option<u64>,
}

impl Plc {
    pub(super) fn new(make: Make, rng: &mut Rng) -> Self {
        let top = 1 << make.bits;
        // Some start close to the top, so that a counter of 32 bits wraps too.
        let processed = if rng.bool() { top - rng.u64(1..60_000) } else { rng.u64(..top / 4) };
        Self {
            make,
            state: State::Stopped,
            counters: [processed, rng.u64(..1000)],
            batch: 1,
            speed: 0.0,
            state_ends: 0,
            stands_until: 0,
            unbooked: 0.0,
            boots_until: 0,
            repeated_junk: None,
        }
    }

    /// Works through the poll period that ends at `now`, and returns what its counters have counted.
    pub(super) fn work(&mut self, now: u64, rng: &mut Rng) -> [u64; 2] {
        if self.state == State::Execute {
            self.unbooked += self.speed * self.make.poll as f64 / MINUTE as f64;
        }
        let booked = match self.make.update {
            Update::Minute if !now.is_multiple_of(MINUTE) => 0,
            Update::Item | Update::Minute => self.unbooked as u64,
            Update::Pallet(items) => self.unbooked as u64 / items * items,
        };
        self.unbooked -= booked as f64;
        let made = [booked, (booked as f64 * 0.04 * rng.f64() + rng.f64()) as u64 * u64::from(booked > 0)];
        for (counter, made) in self.counters.iter_mut().zip(made) {
            *counter = (*counter + made) % (1 << self.make.bits);
        }
        made
    }

    /// Moves on to its next state when that is due. It stands for the night.
    pub(super) fn plan(&mut self, now: u64, is_night: bool, rng: &mut Rng) {
        if is_night || now < self.stands_until {
            self.state = State::Stopped;
        } else if now >= self.state_ends && self.state == State::Execute {
            self.state = [State::Held, State::Suspended, State::Stopped, State::Aborted][rng.usize(..4)];
            self.state_ends = now + rng.u64(MINUTE / 6..15 * MINUTE);
        } else if now >= self.state_ends {
            self.state = State::Execute;
            self.speed = self.make.speed as f64 * (0.7 + 0.3 * rng.f64());
            self.state_ends = now + rng.u64(MINUTE..60 * MINUTE);
        }
    }

    pub(super) fn stand_until(&mut self, time: u64) {
        self.stands_until = time;
        self.state_ends = time;
    }

    pub(super) fn change_batch(&mut self) {
        self.batch += 1;
        if self.make.resets_with_batch {
            self.counters = [0; 2];
        }
    }

    pub(super) fn preset(&mut self, by: i64) {
        self.counters[0] = self.counters[0].saturating_add_signed(by) % (1 << self.make.bits);
    }

    /// What a reading of the counters gives.
    pub(super) fn show(&mut self, now: u64, rng: &mut Rng) -> [u64; 2] {
        let [processed, defective] = self.counters;
        if now < self.boots_until {
            return [0; 2];
        } else if let Some(junk) = self.repeated_junk.take() {
            return [junk, defective];
        } else if rng.u32(..self.make.junk) != 0 {
            return self.counters;
        }
        let size = 1 << rng.u32(..self.make.bits);
        let junk = match rng.u8(..5) {
            0 => 0,
            1 => processed + 1,
            2 => processed.saturating_sub(1),
            3 => processed + rng.u64(1..=size),
            _ => processed.saturating_sub(rng.u64(1..=size)),
        } % (1 << self.make.bits);
        self.repeated_junk = (rng.u8(..10) == 0).then_some(junk);
        [junk, defective]
    }
}
