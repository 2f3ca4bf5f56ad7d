//! One run of a gateway, made of the real engine, recorder and store, on made-up time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use packgate_engine::{Effect, Engine, Event, LinkStats, Now, Readings, Snapshot, Spec, Target, Value, WallClock};
use packgate_mappings::report::Micros;
use packgate_protocols::packml::{PackTag, State};
use parking_lot::Mutex;
use rusqlite::Connection;

use crate::history::file::{select, system_time};
use crate::history::record::{Recorded, Rows, Track};
use crate::history::store::{self, Batch, Ids};
use crate::history::{memory, wall_clock};

struct Published {
    spec: Arc<Spec>,
    snapshot: Mutex<Arc<Snapshot>>,
}

impl Recorded for Published {
    fn spec(&self) -> &Arc<Spec> {
        &self.spec
    }

    fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.lock().clone()
    }
}

pub(super) struct Run {
    engine: Engine,
    readings: Readings,
    track: Track<Published>,
    rows: Rows,
    wall: WallClock,
    /// The start, by the monotonic clock and in steady time.
    started: (Instant, Micros),
    /// Since then.
    uptime: Duration,
}

impl Run {
    pub(super) fn start(db: &Connection, spec: &Arc<Spec>, clock: Micros) -> Self {
        store::close_leftovers(db).unwrap();
        let recorded = db.query_row("SELECT recorded FROM marks", [], |row| row.get(0)).unwrap();
        let mut wall = wall_clock::load(db).unwrap();
        let start = wall.start_run(recorded, clock);
        let id = select(db, "SELECT id FROM machines", [], |row| row.get(0)).unwrap().pop();
        let mut stored = id.and_then(|id| memory::load(db, id).unwrap()).unwrap_or_default();
        memory::bridge_downtime(&mut stored, recorded, start);
        let booked = stored.production;
        let now = Now { instant: Instant::now(), steady: system_time(start.now) };
        let engine = Engine::new(spec.clone(), stored.with_history(), now);
        let published = Published { spec: spec.clone(), snapshot: Mutex::new(Arc::new(engine.snapshot().clone())) };
        let mut run = Self {
            readings: Readings::new(&spec.timing, LinkStats::default(), now.instant),
            engine,
            track: Track::new(Arc::new(published), booked, start.now),
            rows: Vec::new(),
            wall,
            started: (now.instant, start.now),
            uptime: Duration::ZERO,
        };
        run.record();
        run.commit(db);
        run
    }

    fn steady(&self) -> Micros {
        self.started.1 + self.uptime.as_micros() as Micros
    }

    fn now(&self) -> Now {
        Now { instant: self.started.0 + self.uptime, steady: system_time(self.steady()) }
    }

    pub(super) fn snapshot(&self) -> &Snapshot {
        self.engine.snapshot()
    }

    /// Lets time pass, after which the computer's clock shows `clock`.
    pub(super) fn pass(&mut self, time: Duration, clock: Micros) {
        self.uptime += time;
        if self.wall.has_stepped(self.steady(), clock) {
            self.wall.step(self.steady(), clock);
        }
    }

    pub(super) fn read(&mut self, state: State, values: &[(usize, u64)]) {
        let now = self.now();
        self.readings.replied(now.instant, now.instant);
        self.readings.set(Target::Pack(PackTag::StateCurrent), Ok(Value::Signed(state.code())));
        for &(tag, value) in values {
            self.readings.set(Target::Point(tag), Ok(Value::Unsigned(value as u32)));
        }
        self.engine.update(&mut self.readings, now);
        self.record();
    }

    pub(super) fn lose_link(&mut self) {
        self.engine.link_lost("no reply", LinkStats::default(), self.now());
        self.record();
    }

    fn record(&mut self) {
        let (snapshot, effects) = self.engine.take_output(self.now());
        if let Some(snapshot) = snapshot {
            *self.track.machine.snapshot.lock() = snapshot;
        }
        for effect in effects {
            if let Effect::Event(time, kind) = effect {
                self.track.take(Event { machine: self.track.machine.spec.clone(), time, kind }, &mut self.rows);
            }
        }
        let now = self.steady();
        self.track.sample(|| now, &mut self.rows);
    }

    pub(super) fn commit(&mut self, db: &Connection) {
        let ledger = self.track.finish_batch(&mut self.rows);
        let wall = Some(Arc::new(self.wall.clone()));
        let batch = Batch { time: self.steady(), rows: std::mem::take(&mut self.rows), wall };
        let transaction = db.unchecked_transaction().unwrap();
        store::write(&transaction, &mut Ids::default(), &batch).unwrap();
        transaction.commit().unwrap();
        ledger.into_iter().for_each(|ledger| self.engine.ledger_stored(ledger));
    }
}
