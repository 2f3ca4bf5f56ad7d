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

use super::store::{self, Batch, Ids};
use super::upkeep::Upkeep;
use super::{Settings, file, memory, wall_clock};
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
    /// `None` if the disk has had no room since the start.
    connection: Option<Connection>,
    ids: Ids,
    upkeep: Upkeep,
    status: watch::Sender<WriterStatus>,
    /// As the file had it at the start.
    pub wall: WallClock,
}

impl Writer {
    /// Also returns each machine's memory. A full disk does not keep the gateway from starting.
    pub(super) fn open(path: &Path, settings: Settings) -> anyhow::Result<(Self, HashMap<String, Memory>)> {
        let (connection, fallback) = match connect(path) {
            Ok(connection) => (Some(connection), None),
            Err(error) if file::may_pass(&error) => {
                (None, file::open_to_read(path).map(Some).or_else(|_| file::open_on_full_disk(path))?)
            }
            Err(error) => return Err(error),
        };
        let mut memories = HashMap::new();
        let mut recorded = 0;
        let mut wall = WallClock::default();
        if let Some(db) = connection.as_ref().or(fallback.as_ref()) {
            recorded = db.query_row("SELECT recorded FROM marks", [], |row| row.get(0))?;
            wall = wall_clock::load(db)?;
            wall.forget_before(db.query_row("SELECT pruned FROM marks", [], |row| row.get(0))?);
            let read = |row: &rusqlite::Row| Ok((row.get(0)?, row.get::<_, String>(1)?));
            for (id, name) in file::select(db, "SELECT id, name FROM machines", [], read)? {
                let memory = memory::load(db, id).with_context(|| format!("machine {name:?}"))?;
                memories.extend(memory.map(|memory| (name, memory)));
            }
        }
        let status = watch::Sender::new(WriterStatus { recorded, fault: None });
        let upkeep = Upkeep::new(settings);
        Ok((Self { path: path.to_owned(), connection, ids: Ids::default(), upkeep, status, wall }, memories))
    }

    /// The channel closes when the writer ends.
    pub(super) fn status(&self) -> watch::Receiver<WriterStatus> {
        self.status.subscribe()
    }

    /// Runs until the sender is dropped. The caller bounds how much it sends ahead of [`WriterStatus::recorded`].
    pub(super) fn start(self, plant: Arc<Plant>) -> Sender<Batch> {
        let (sender, batches) = mpsc::channel();
        std::thread::spawn(move || self.run(&batches, &plant));
        sender
    }

    fn run(mut self, batches: &Receiver<Batch>, plant: &Plant) {
        let mut waiting = Vec::new();
        let mut last = false;
        while !last {
            match batches.recv_timeout(if self.upkeep.is_busy() { UPKEEP_PAUSE } else { RETRY }) {
                Ok(batch) => waiting.extend([batch].into_iter().chain(batches.try_iter())),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => last = true,
            }
            let result = self.commit(&mut waiting).and_then(|()| match &mut self.connection {
                Some(connection) if !last => self.upkeep.turn(connection, &plant.config()),
                _ => Ok(()),
            });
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
        // This leaves one file, which can be copied or read without the right to write beside it.
        if let Some(connection) = self.connection.take() {
            let _ = connection.execute_batch("PRAGMA journal_mode = DELETE");
        }
    }

    fn commit(&mut self, waiting: &mut Vec<Batch>) -> anyhow::Result<()> {
        let Some(recorded) = waiting.last().map(|batch| batch.time) else { return Ok(()) };
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(connect(&self.path)?),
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

fn connect(path: &Path) -> anyhow::Result<Connection> {
    let mut connection = file::open_to_write(path)?;
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    store::close_leftovers(&transaction)?;
    transaction.commit()?;
    Ok(connection)
}
