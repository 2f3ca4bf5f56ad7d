//! The one thread that writes the file. When the disk fails it keeps what it was given, and tries again.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use anyhow::Context as _;
use packgate_engine::{Memory, WallClock};
use packgate_mappings::report::Micros;
use rusqlite::{Connection, TransactionBehavior};
use tokio::sync::watch;

use super::guard::{Condition, Guard};
use super::store::{self, Batch, Ids};
use super::upkeep::Upkeep;
use super::{Settings, Shared, file, memory, wall_clock};
use crate::runtime::Plant;

/// The pause after a failure.
const RETRY: Duration = Duration::from_secs(1);
/// The pause between two turns of upkeep, which leaves the processor to the machines.
const UPKEEP_PAUSE: Duration = Duration::from_millis(50);

/// How far the writer has come.
#[derive(Default)]
pub(super) struct WriterStatus {
    /// The time of the last batch that is in the file.
    pub recorded: Micros,
    pub fault: Option<String>,
}

pub(super) struct Writer {
    path: PathBuf,
    /// `None` while the file is damaged, or if the disk has had no room since the start.
    connection: Option<Connection>,
    guard: Guard,
    ids: Ids,
    upkeep: Upkeep,
    status: watch::Sender<WriterStatus>,
    /// As the file had it at the start.
    pub wall: WallClock,
}

impl Writer {
    /// Also returns each machine's memory. Neither a full disk nor damage keeps the gateway from starting.
    pub(super) fn open(path: &Path, settings: Settings) -> anyhow::Result<(Self, HashMap<String, Memory>)> {
        let mut guard = Guard::new(path)?;
        let (connection, (memories, recorded, wall)) = match connect_and_load(path, &mut guard) {
            Err(error) if guard.finds_damage_in(&error) => (None, load(guard.memories().as_ref())?),
            opened => opened?,
        };
        let status = watch::Sender::new(WriterStatus { recorded, fault: guard.fault() });
        let upkeep = Upkeep::new(settings);
        Ok((Self { path: path.to_owned(), connection, guard, ids: Ids::default(), upkeep, status, wall }, memories))
    }

    pub(super) fn condition(&self) -> Arc<Condition> {
        self.guard.condition()
    }

    /// The channel closes when the writer ends.
    pub(super) fn status(&self) -> watch::Receiver<WriterStatus> {
        self.status.subscribe()
    }

    /// Runs until the sender is dropped. The caller bounds how much it sends ahead of [`WriterStatus::recorded`].
    pub(super) fn start(self, shared: Arc<Shared>, plant: Arc<Plant>) -> Sender<Batch> {
        let (sender, batches) = mpsc::channel();
        std::thread::spawn(move || self.run(&batches, &shared, &plant));
        sender
    }

    fn run(mut self, batches: &Receiver<Batch>, shared: &Shared, plant: &Plant) {
        let mut waiting = Vec::new();
        let mut last = false;
        while !last {
            match batches.recv_timeout(if self.upkeep.is_busy() { UPKEEP_PAUSE } else { RETRY }) {
                Ok(batch) => waiting.extend([batch].into_iter().chain(batches.try_iter())),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => last = true,
            }
            if !self.has_sound_file(shared, batches, &mut waiting) {
                continue;
            }
            let result = self.commit(&mut waiting).and_then(|()| match &mut self.connection {
                Some(connection) if !last => self.upkeep.turn(connection, &plant.config()),
                _ => Ok(()),
            });
            if result.as_ref().is_err_and(|error| self.guard.finds_damage_in(error)) {
                continue;
            }
            self.guard.keep_up(self.connection.as_ref());
            let fault = result.err().map(|error| format!("cannot write {}: {error}", self.path.display()));
            let failed = fault.is_some();
            self.status.send_modify(|status| status.fault = fault);
            if failed && !last {
                std::thread::sleep(RETRY);
            }
        }
        if !waiting.is_empty() {
            tracing::error!("the end of the history could not be written, and is lost");
        }
        self.guard.rest();
        // This leaves one file, which can be copied or read without the right to write beside it.
        if let Some(connection) = self.connection.take().filter(|_| self.guard.fault().is_none()) {
            let _ = connection.execute_batch("PRAGMA journal_mode = DELETE");
        }
    }

    /// Begins a new file if the present one is damaged or gone. The batches wait meanwhile.
    fn has_sound_file(&mut self, shared: &Shared, batches: &Receiver<Batch>, waiting: &mut Vec<Batch>) -> bool {
        let Some(fault) = self.guard.fault() else { return true };
        self.status.send_modify(|status| status.fault = Some(fault));
        self.connection = None;
        let was_in_use = self.guard.has_been_in_use();
        if !self.guard.rescue() {
            return false;
        }
        self.ids = Ids::default();
        self.upkeep.start_over();
        if was_in_use {
            // Batches are sent under this lock, so none is on its way.
            let mut recorder = shared.recorder.lock();
            waiting.extend(batches.try_iter());
            recorder.begin_file(self.status.borrow().recorded, waiting);
        }
        self.status.send_modify(|status| status.fault = None);
        self.guard.reopen();
        true
    }

    fn commit(&mut self, waiting: &mut Vec<Batch>) -> anyhow::Result<()> {
        let Some(recorded) = waiting.last().map(|batch| batch.time) else { return Ok(()) };
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(connect(&self.path, &mut self.guard)?),
        };
        let mut ids = std::mem::take(&mut self.ids);
        let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
        waiting.iter().try_for_each(|batch| store::write(&transaction, &mut ids, batch))?;
        transaction.commit()?;
        self.ids = ids;
        waiting.clear();
        self.status.send_modify(|status| status.recorded = recorded);
        Ok(())
    }
}

/// Each machine's memory, the time of the last commit, and the clock's settings.
type Loaded = (HashMap<String, Memory>, Micros, WallClock);

fn connect_and_load(path: &Path, guard: &mut Guard) -> anyhow::Result<(Option<Connection>, Loaded)> {
    let (connection, fallback) = match connect(path, guard) {
        Ok(connection) => (Some(connection), None),
        Err(error) if file::may_pass(&error) => {
            (None, file::open_to_read(path).map(Some).or_else(|_| file::open_on_full_disk(path))?)
        }
        Err(error) => return Err(error),
    };
    let loaded = load(connection.as_ref().or(fallback.as_ref()))?;
    Ok((connection, loaded))
}

fn load(db: Option<&Connection>) -> anyhow::Result<Loaded> {
    let mut memories = HashMap::new();
    let mut recorded = 0;
    let mut wall = WallClock::default();
    if let Some(db) = db {
        recorded = db.query_row("SELECT recorded FROM marks", [], |row| row.get(0))?;
        wall = wall_clock::load(db)?;
        wall.forget_before(db.query_row("SELECT pruned FROM marks", [], |row| row.get(0))?);
        let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get::<_, String>(1)?));
        for (id, name) in file::select(db, "SELECT id, name FROM machines", [], read)? {
            let memory = memory::load(db, id).with_context(|| format!("machine {name:?}"))?;
            memories.extend(memory.map(|memory| (name, memory)));
        }
    }
    Ok((memories, recorded, wall))
}

fn connect(path: &Path, guard: &mut Guard) -> anyhow::Result<Connection> {
    if let Some(fault) = guard.fault() {
        anyhow::bail!(fault);
    }
    let mut connection = file::open_to_write(path)?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    store::close_leftovers(&transaction)?;
    transaction.commit()?;
    guard.watch()?;
    Ok(connection)
}
