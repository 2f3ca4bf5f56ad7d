//! Turns events and snapshots into batches of rows. Nothing here touches the disk.

mod meter;
mod reconfigure;
mod track;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use packgate_engine::{Event, EventKind, Ledger, Memory, WallClock};
use packgate_mappings::report::Micros;
use tokio::sync::mpsc::Receiver;
use tokio::time::MissedTickBehavior;

pub(super) use self::meter::{LONGEST_DELAY, LONGEST_SPAN};
#[cfg(test)]
pub(super) use self::track::Recorded;
pub(super) use self::track::{Rows, Track};
use super::Shared;
use super::file::micros;
use super::store::{Batch, Row};
use crate::runtime::{Config, Machine, Machines, Plant, clock};

/// How often snapshots are looked at.
const SAMPLE: Duration = Duration::from_millis(100);
/// How often a batch is made. With the time to commit it, that stays within a second.
const COMMIT: Duration = Duration::from_millis(750);
/// A batch that has waited this long means a disk that is too slow.
const SLOW: Duration = Duration::from_secs(5);
/// With this much waiting for the disk, recording pauses.
const BACKLOG_BYTES: usize = 16 << 20;
const EVENTS: usize = 16_384;
/// The name of the fault, and of the queue.
const PART: &str = "history";

pub(super) struct Recorder {
    /// Of machines that have not been seen since the start.
    memories: HashMap<String, Memory>,
    /// Those of removed machines stay, in case they come back.
    tracks: HashMap<String, Track>,
    /// The machines that are being followed; `None` while recording is paused.
    followed: Option<Arc<Machines>>,
    /// The configuration whose names the rows go by.
    config: Option<Arc<Config>>,
    rows: Rows,
    /// The clock's settings as they were last stored.
    wall: Option<Arc<WallClock>>,
}

/// The totals that a batch stores. Their machines may publish them once it is on the disk.
type Ledgers = Vec<(Arc<Machine>, Arc<Ledger>)>;

/// A batch that is not yet in the file.
struct Waiting {
    time: Micros,
    sent: Instant,
    bytes: usize,
    ledgers: Ledgers,
}

impl Recorder {
    pub(super) fn new(memories: HashMap<String, Memory>) -> Self {
        Self { memories, tracks: HashMap::new(), followed: None, config: None, rows: Vec::new(), wall: None }
    }

    pub(super) fn memory(&self, machine: &str) -> Option<Memory> {
        self.tracks.get(machine).map(Track::memory).or_else(|| self.memories.get(machine).cloned())
    }

    /// Notes the machines, so that their memory is known even if they are removed before anything is recorded.
    pub(super) fn meet(&mut self, machines: &Machines) {
        self.reconfigure(machines, &mut Vec::new());
        for machine in machines.all() {
            match self.tracks.get_mut(&machine.spec.name) {
                Some(track) => track.replace(machine, &mut self.rows),
                None => {
                    let booked = self.memories.remove(&machine.spec.name).unwrap_or_default().production;
                    self.tracks.insert(machine.spec.name.clone(), Track::new(machine.clone(), booked, now()));
                }
            }
        }
    }

    /// Takes in events, then the snapshots that follow them. After `missed` events, the snapshots put things right.
    pub(super) fn sample(&mut self, machines: &Arc<Machines>, mut events: Vec<Event>, missed: bool) {
        if missed {
            self.pause();
        }
        let resumed = self.followed.is_none();
        let reloaded = !self.followed.replace(machines.clone()).is_some_and(|known| Arc::ptr_eq(&known, machines));
        if reloaded {
            self.reconfigure(machines, &mut events);
            self.meet(machines);
        }
        for event in events {
            // Once a state is missing, the others cannot be trusted to have lasted.
            let is_unsure = resumed && matches!(event.kind, EventKind::Activity { .. });
            if let Some(track) = self.tracks.get_mut(&event.machine.name).filter(|_| !is_unsure) {
                track.take(event, &mut self.rows);
            }
        }
        self.tracks.values_mut().for_each(|track| track.sample(now, &mut self.rows));
    }

    /// For a new file, which may lack anything up to the last commit, at `committed`: has each machine's whole memory
    /// and open rows written again. `waiting` are the batches since that commit.
    pub(super) fn begin_file(&mut self, committed: Micros, waiting: &mut [Batch]) {
        // A state must not reach back into time whose counts may be lost.
        for (_, row) in waiting.iter_mut().flat_map(|batch| &mut batch.rows).chain(&mut self.rows) {
            if let Row::State(begun, end) = row {
                begun.start = begun.start.max(committed);
                *end = end.map(|end| end.max(committed));
            }
        }
        self.wall = None;
        if let Some(config) = &self.config {
            self.rows.extend(config.machines.first().map(|spec| (spec.clone(), Row::Config(config.clone()))));
        }
        self.tracks.values_mut().for_each(|track| track.write_again(committed, &mut self.rows));
    }

    /// Starts a gap in every machine's data.
    fn pause(&mut self) {
        if self.followed.take().is_some() {
            self.tracks.values_mut().for_each(|track| track.interrupt(&mut self.rows));
        }
    }

    /// The counts and each machine's memory come from the same snapshot, so nothing is ever counted twice.
    pub(super) fn batch(&mut self) -> (Batch, Ledgers) {
        let finish = |track: &mut Track| Some((track.machine.clone(), track.finish_batch(&mut self.rows)?));
        let ledgers = self.tracks.values_mut().filter_map(finish).collect();
        let wall = clock::wall();
        let is_new = !self.wall.replace(wall.clone()).is_some_and(|stored| Arc::ptr_eq(&stored, &wall));
        (Batch { time: now(), rows: std::mem::take(&mut self.rows), wall: is_new.then_some(wall) }, ledgers)
    }
}

fn now() -> Micros {
    micros(clock::now())
}

/// The task that feeds the recorder, and hands its batches to the writer.
struct Task {
    shared: Arc<Shared>,
    plant: Arc<Plant>,
    events: Receiver<Event>,
    dropped: Arc<AtomicU64>,
    /// The value of `dropped` when the events were last taken.
    dropped_before: u64,
    writer: Sender<Batch>,
    backlog: VecDeque<Waiting>,
    backlog_bytes: usize,
    last_batch: Instant,
}

pub(super) fn start(shared: Arc<Shared>, writer: Sender<Batch>, plant: Arc<Plant>) {
    let mut task = Task {
        shared,
        events: plant.subscribe(PART, EVENTS),
        dropped: plant.health.dropped.counter(PART),
        dropped_before: 0,
        plant,
        writer,
        backlog: VecDeque::new(),
        backlog_bytes: 0,
        last_batch: Instant::now(),
    };
    // Before any machine is read, so that its first state is an event like the others.
    task.tick(false);
    tokio::spawn(async move {
        let stop = task.shared.stop.clone();
        let mut ticks = tokio::time::interval(SAMPLE);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        while stop.run_until_cancelled(ticks.tick()).await.is_some() {
            task.tick(false);
        }
        task.tick(true);
    });
}

impl Task {
    fn tick(&mut self, last: bool) {
        let (recorded, disk_fault) = {
            let status = self.shared.status.borrow();
            (status.recorded, status.fault.clone())
        };
        while let Some(stored) = self.backlog.pop_front_if(|waiting| waiting.time <= recorded) {
            self.backlog_bytes -= stored.bytes;
            stored.ledgers.into_iter().for_each(|(machine, ledger)| machine.publish_ledger(ledger));
        }
        let events: Vec<_> = std::iter::from_fn(|| self.events.try_recv().ok()).take(EVENTS).collect();
        let shared = self.shared.clone();
        let mut recorder = shared.recorder.lock();
        let machines = self.plant.machines();

        let paused = self.backlog_bytes > BACKLOG_BYTES && !last;
        let due = if paused {
            self.dropped.fetch_add(events.len() as u64, Ordering::Relaxed);
            recorder.pause();
            recorder.meet(&machines);
            !recorder.rows.is_empty()
        } else {
            let dropped = self.dropped.load(Ordering::Relaxed);
            recorder.sample(&machines, events, std::mem::replace(&mut self.dropped_before, dropped) != dropped);
            shared.wanted.swap(false, Ordering::Relaxed) || last || self.last_batch.elapsed() >= COMMIT
        };
        let slow = self.backlog.front().is_some_and(|waiting| waiting.sent.elapsed() > SLOW);
        if due {
            let (batch, mut ledgers) = recorder.batch();
            if slow {
                ledgers = Vec::new();
            }
            self.last_batch = Instant::now();
            let bytes = batch.bytes();
            self.backlog.push_back(Waiting { time: batch.time, sent: self.last_batch, bytes, ledgers });
            self.backlog_bytes += bytes;
            // If the writer is gone, the backlog shows it.
            let _ = self.writer.send(batch);
        }

        if slow {
            // Totals that stand still would be worse than totals that a crash can make fall.
            machines
                .all()
                .iter()
                .for_each(|machine| machine.publish_ledger(Arc::new(machine.snapshot().ledger.clone())));
        }
        let fault = disk_fault.or_else(|| slow.then(|| format!("the disk is too slow for {}", shared.path.display())));
        let fault = fault.map(|fault| if paused { format!("{fault}; nothing is being recorded") } else { fault });
        self.plant.health.set(PART, shared.condition.with_notice(fault));
    }
}
