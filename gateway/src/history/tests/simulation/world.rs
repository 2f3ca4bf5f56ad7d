//! Plays the days of one seed: what the machine does, what goes wrong, and what is true.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use packgate_engine::{Ledger, Spec, Terms};
use packgate_mappings::report::Micros;
use packgate_protocols::packml::State;
use rusqlite::Connection;

use super::gateway::Run;
use super::plc::{DAY, MINUTE, Make, Plc};
use crate::app::config;
use crate::history::tests::{START, empty};
use crate::runtime::Config;

/// The machine stands and nothing goes wrong this long before and after midnight, so that each item has a clear day.
const NIGHT: u64 = 10 * MINUTE;
const COMMIT: u64 = 10 * MINUTE;
const HOUR: i64 = 60 * MINUTE as i64;
/// How wrong a clock can be: 1970, a day behind, the wrong time zone, years ahead.
const CLOCK_ERRORS: [i64; 6] = [-START / 1000, -14 * HOUR, -HOUR, -10_000, HOUR, 2 * 365 * 24 * HOUR];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Mishap {
    BatchChange,
    Outage,
    Kill,
    PlcBoot,
    ClockStep,
    /// A kill, and a start with a wrong clock that is corrected within minutes.
    BadStart,
    Preset,
    ResetInOutage,
    RestoreInOutage,
    BatchChangeInOutage,
}

/// With the days from one to the next, on average.
const MISHAPS: [(Mishap, f64); 10] = [
    (Mishap::BatchChange, 0.5),
    (Mishap::Outage, 3.0),
    (Mishap::Kill, 5.0),
    (Mishap::PlcBoot, 5.0),
    (Mishap::ClockStep, 10.0),
    (Mishap::BadStart, 10.0),
    (Mishap::Preset, 100.0),
    (Mishap::ResetInOutage, 200.0),
    (Mishap::RestoreInOutage, 200.0),
    (Mishap::BatchChangeInOutage, 200.0),
];

/// Of a day.
#[derive(Debug, Default)]
pub(super) struct Truth {
    /// Processed and defective.
    pub made: [u64; 2],
    /// The rest is of the time in which the gateway read the machine.
    pub seen_made: [u64; 2],
    pub seen: u64,
    pub running: u64,
    pub mishaps: Vec<(u64, Mishap)>,
}

pub(super) struct World {
    rng: Rng,
    pub config: Config,
    pub db: Connection,
    pub plc: Plc,
    run: Option<Run>,
    /// The two counters and the batch.
    tags: [usize; 3],
    now: u64,
    clock_error: i64,
    was_read: bool,
    pub days: Vec<Truth>,
    /// What was processed for each batch.
    pub orders: BTreeMap<u32, u64>,
    /// The totals that the outputs have shown last.
    published: Vec<f64>,
}

fn configure(make: Make) -> Config {
    let Make { design_speed, bits, poll, .. } = make;
    let text = format!(
        "[[machine]]\nname = 'm'\nprotocol = 'modbus'\naddress = '127.0.0.1:1'\npoll = '{poll}ms'\n\
         design_speed = {design_speed:?}\n[machine.registers]\nStateCurrent = {{ address = 0 }}\n\
         ProdProcessedCount = {{ address = 10, type = 'u{bits}' }}\nProdDefectiveCount = {{ address = 12, type = 'u{bits}' }}\n\
         WS_Cur_Batch_ID_L = {{ address = 14, type = 'u32' }}\n[history]\nretention = '30d'\n[report]\ntime_zone = 'UTC'"
    );
    config::parse(&text, Path::new("")).unwrap()
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let make = Make::random(&mut rng);
        let config = configure(make);
        let spec = &config.machines[0];
        let counters = spec.mapping.roles.production[0];
        let tags = [counters.processed, counters.defective, spec.batch.unwrap().tags().next()].map(Option::unwrap);
        let db = empty();
        Self {
            run: Some(Run::start(&db, spec, START)),
            plc: Plc::new(make, &mut rng),
            rng,
            config,
            db,
            tags,
            now: 0,
            clock_error: 0,
            was_read: false,
            days: vec![Truth::default()],
            orders: BTreeMap::new(),
            published: Vec::new(),
        }
    }

    pub(super) fn spec(&self) -> &Arc<Spec> {
        &self.config.machines[0]
    }

    pub(super) fn terms(&self) -> Terms {
        self.run.as_ref().unwrap().snapshot().published().terms
    }

    fn clock(&self) -> Micros {
        START + (self.now as i64 + self.clock_error) * 1000
    }

    pub(super) fn play(&mut self, days: u64) {
        let poll = self.plc.make.poll;
        while self.now < days * DAY {
            // Each mishap is over within three hours.
            let may_go_wrong = (NIGHT..DAY - 4 * HOUR as u64).contains(&(self.now % DAY));
            let chance = |(_, days): &(Mishap, f64)| poll as f64 / (days * DAY as f64);
            let mut dice = self.rng.f64();
            let is_hit = |mishap: &(Mishap, f64)| {
                dice -= chance(mishap);
                dice < 0.0
            };
            match MISHAPS.into_iter().find(is_hit).filter(|_| may_go_wrong) {
                Some((mishap, _)) => self.suffer(mishap),
                None => self.step(true),
            }
        }
        self.commit();
    }

    fn suffer(&mut self, mishap: Mishap) {
        self.days.last_mut().unwrap().mishaps.push((self.now % DAY / 1000, mishap));
        let length = (1 << self.rng.u32(..7)) * self.rng.u64(MINUTE / 2..MINUTE);
        let speed = self.plc.make.speed as i64;
        let jump = self.rng.i64(10 * speed..1000 * speed).min(20_000 << (self.plc.make.bits - 16));
        match mishap {
            Mishap::BatchChange => self.change_batch(true),
            Mishap::Outage => self.go_on(length, false),
            Mishap::Kill => self.restart(length, 0),
            Mishap::PlcBoot => {
                self.plc.stand_until(self.now + 5 * MINUTE);
                self.go_on(2 * MINUTE, true);
                self.go_on(MINUTE, false);
                self.plc.boots_until = self.now + self.rng.u64(..MINUTE);
                self.go_on(2 * MINUTE, true);
            }
            Mishap::ClockStep | Mishap::BadStart => {
                let error = CLOCK_ERRORS[self.rng.usize(..CLOCK_ERRORS.len())];
                match mishap {
                    Mishap::BadStart => self.restart(length, error),
                    _ => self.clock_error = error,
                }
                self.go_on(length, true);
                self.clock_error = 0;
            }
            Mishap::Preset => self.plc.preset(if self.rng.bool() { jump } else { -jump }),
            Mishap::ResetInOutage | Mishap::RestoreInOutage | Mishap::BatchChangeInOutage => {
                self.go_on(length, false);
                match mishap {
                    Mishap::ResetInOutage => self.plc.counters = [0; 2],
                    Mishap::RestoreInOutage => self.plc.preset(-jump),
                    _ => self.change_batch(false),
                }
                self.go_on(length, false);
            }
        }
        self.go_on(2 * MINUTE, true);
    }

    /// The machine is stopped for it.
    fn change_batch(&mut self, is_read: bool) {
        self.plc.stand_until(self.now + 3 * MINUTE);
        self.go_on(2 * MINUTE, is_read);
        self.plc.change_batch();
    }

    /// The gateway is killed, so its last readings are never stored.
    fn restart(&mut self, downtime: u64, clock_error: i64) {
        self.commit();
        let mut killed = self.run.take().unwrap();
        for _ in 0..self.rng.u8(..3) {
            self.step(false);
            killed.pass(Duration::from_millis(self.plc.make.poll), self.clock());
            killed.read(self.plc.state, &[(self.tags[0], self.plc.counters[0])]);
        }
        self.check_published(killed.snapshot().published());
        self.go_on(downtime, false);
        self.clock_error = clock_error;
        let run = Run::start(&self.db, self.spec(), self.clock());
        self.check_published(run.snapshot().published());
        self.run = Some(run);
    }

    fn go_on(&mut self, length: u64, is_read: bool) {
        (0..length.div_ceil(self.plc.make.poll)).for_each(|_| self.step(is_read));
    }

    fn step(&mut self, is_read: bool) {
        let poll = self.plc.make.poll;
        self.now += poll;
        let made = self.plc.work(self.now, &mut self.rng);
        let is_seen = std::mem::replace(&mut self.was_read, is_read) && is_read;
        let truth = self.days.last_mut().unwrap();
        for (position, made) in made.into_iter().enumerate() {
            truth.made[position] += made;
            truth.seen_made[position] += if is_seen { made } else { 0 };
        }
        truth.seen += if is_seen { poll } else { 0 };
        truth.running += if is_seen && self.plc.state == State::Execute { poll } else { 0 };
        *self.orders.entry(self.plc.batch).or_default() += made[0];
        if self.now.is_multiple_of(DAY) {
            self.days.push(Truth::default());
        }
        self.plc.plan(self.now, !(NIGHT..DAY - NIGHT).contains(&(self.now % DAY)), &mut self.rng);

        let clock = self.clock();
        let Some(run) = &mut self.run else { return };
        run.pass(Duration::from_millis(poll), clock);
        if is_read {
            let [processed, defective] = self.plc.show(self.now, &mut self.rng);
            let values = [processed, defective, self.plc.batch.into()];
            run.read(self.plc.state, &std::array::from_fn::<_, 3, _>(|at| (self.tags[at], values[at])));
        } else if run.snapshot().online {
            run.lose_link();
        }
        if self.now.is_multiple_of(COMMIT) {
            self.commit();
        }
    }

    fn commit(&mut self) {
        let mut run = self.run.take().unwrap();
        run.commit(&self.db);
        self.check_published(run.snapshot().published());
        self.run = Some(run);
    }

    fn check_published(&mut self, Ledger { totals, times, terms, .. }: &Ledger) {
        let counts =
            totals.production.each().into_iter().chain(totals.counters.values().map(|counter| counter.total()));
        let states = State::ALL.iter().map(|state| times.total.state(None, *state).cumulative.as_secs_f64());
        let ratios = [terms.rated, terms.ideal, terms.inspected, terms.defective];
        let seconds = Terms::CATEGORIES.map(|category| terms.seconds_of(category));
        let all: Vec<_> = counts.map(Option::unwrap_or_default).chain(states).chain(ratios).chain(seconds).collect();
        let before = std::mem::replace(&mut self.published, all);
        assert!(
            before.iter().zip(&self.published).all(|(then, now)| then <= now),
            "{before:?} fell to {:?}",
            self.published
        );
    }
}
