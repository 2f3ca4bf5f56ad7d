//! The history in SQLite, and the reports made from it.
//!
//! A task turns events and snapshots into batches of rows (`record`), and a thread of its own commits them
//! (`writer`), so the disk never holds up a machine. Each query opens the file for itself (`query`).
//! The `guard` finds damage (`check`), and has a new file made from what is left (`rescue`).

mod backup;
mod check;
mod file;
mod guard;
mod layouts;
mod memory;
mod query;
mod record;
mod renames;
mod rescue;
mod schema;
mod settings;
mod store;
mod summaries;
#[cfg(test)]
mod tests;
mod upkeep;
mod wall_clock;
mod writer;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::Context as _;
use packgate_engine::{Memory, Spec};
use packgate_mappings::SignalSample;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio_util::sync::CancellationToken;

use self::guard::Condition;
pub(crate) use self::query::{
    AlarmStep, Happening, List, Page, PastEvent, Reader, Refusal, Report, Scope, Selection, StateChange, Table, When,
    csv,
};
use self::record::Recorder;
pub(crate) use self::settings::{HistoryConfig, Settings, check, read_settings};
use self::writer::{Writer, WriterStatus};
use crate::runtime::{Config, Plant, clock};

/// How many queries run at once; the others wait.
const READERS: usize = 4;
/// How long a query waits for the newest rows to be committed.
const READ_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a shutdown waits for the disk.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(crate) struct History(Arc<Shared>);

struct Shared {
    path: PathBuf,
    recorder: Mutex<Recorder>,
    /// Until recording starts.
    writer: Mutex<Option<Writer>>,
    status: watch::Receiver<WriterStatus>,
    condition: Arc<Condition>,
    /// A query is waiting for the next commit.
    wanted: AtomicBool,
    readers: Arc<Semaphore>,
    stop: CancellationToken,
}

impl History {
    /// The folder exists and is locked.
    pub(crate) fn open(data_dir: &Path, config: &Config) -> anyhow::Result<Self> {
        let path = data_dir.join(file::NAME);
        let (mut writer, mut memories) = Writer::open(&path, config.history())
            .with_context(|| format!("cannot use the history {}", path.display()))?;
        let status = writer.status();
        let recorded = status.borrow().recorded;
        let start = clock::resume(std::mem::take(&mut writer.wall), recorded);
        memories.values_mut().for_each(|memory| memory::bridge_downtime(memory, recorded, start));
        Ok(Self(Arc::new(Shared {
            path,
            recorder: Mutex::new(Recorder::new(memories)),
            condition: writer.condition(),
            writer: Mutex::new(Some(writer)),
            status,
            wanted: AtomicBool::new(false),
            readers: Arc::new(Semaphore::new(READERS)),
            stop: CancellationToken::new(),
        })))
    }

    /// What was last stored of a machine: asked at the start, and when a reload adds it.
    pub(crate) fn memory(&self, machine: &str) -> Option<Memory> {
        self.0.recorder.lock().memory(machine)
    }

    /// Called before a reload, so that the history misses no configuration, however soon the next one follows.
    pub(crate) fn catch_up(&self, plant: &Plant) {
        self.0.recorder.lock().meet(&plant.machines());
    }

    /// Starts recording. Called before the first machine is read.
    pub(crate) fn record(&self, plant: Arc<Plant>) {
        if let Some(writer) = self.0.writer.lock().take() {
            record::start(self.0.clone(), writer.start(self.0.clone(), plant.clone()), plant);
        }
    }

    /// Stores the rest. Called after the machines have been let go.
    pub(crate) async fn close(&self) {
        self.0.stop.cancel();
        let mut status = self.0.status.clone();
        // The channel closes when the writer has ended.
        if tokio::time::timeout(CLOSE_TIMEOUT, status.wait_for(|_| false)).await.is_err() {
            tracing::error!("the disk does not answer, so the end of the history is lost");
        }
    }

    /// Runs a query off the async threads. Unless the disk is in trouble, it sees everything before the steady `time`.
    pub(crate) async fn read_until<T: Send + 'static>(
        &self,
        time: SystemTime,
        query: impl FnOnce(&Reader) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<T> {
        let time = file::micros(time.min(clock::now()));
        self.0.condition.wait_until_sound(READ_TIMEOUT).await;
        let mut status = self.0.status.clone();
        let fresh = status.wait_for(|status| {
            let done = status.recorded >= time || status.fault.is_some();
            self.0.wanted.fetch_or(!done, Ordering::Relaxed);
            done
        });
        drop(tokio::time::timeout(READ_TIMEOUT, fresh).await);
        let turn = self.0.readers.clone().acquire_owned().await?;
        let shared = self.0.clone();
        tokio::task::spawn_blocking(move || {
            let _turn = turn;
            shared.condition.read(|| query(&Reader::new(&file::open_to_read(&shared.path)?)?))
        })
        .await?
    }

    pub(crate) async fn state_changes(&self, spec: &Arc<Spec>, page: Page) -> anyhow::Result<Vec<StateChange>> {
        let spec = spec.clone();
        self.read_until(clock::now(), move |reader| reader.state_changes(&spec, page)).await
    }

    pub(crate) async fn events(&self, machines: Vec<Arc<Spec>>, page: Page) -> anyhow::Result<Vec<PastEvent>> {
        self.read_until(clock::now(), move |reader| reader.events(&machines, page)).await
    }

    /// One sample for each change of a recorded tag's value or quality.
    pub(crate) async fn values(&self, spec: &Arc<Spec>, tag: usize, page: Page) -> anyhow::Result<Vec<SignalSample>> {
        let spec = spec.clone();
        self.read_until(clock::now(), move |reader| reader.samples(&spec, tag, page)).await
    }
}

/// Runs a query from outside the gateway, which may or may not be running.
pub(crate) fn read<T>(config: &Config, query: impl FnOnce(&Reader) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let db = file::open_to_read(&path(config)?)?;
    renames::preview(&db, &config.renames)?;
    query(&Reader::new(&db)?)
}

/// Puts a checked copy of the history at `target`, and returns its size. The gateway may or may not be running.
pub(crate) fn backup(config: &Config, target: &Path) -> anyhow::Result<u64> {
    backup::backup(&path(config)?, target)
}

fn path(config: &Config) -> anyhow::Result<PathBuf> {
    let missing = || format!("{}: there is no `data_dir`, so no history is kept", config.path.display());
    Ok(config.data_dir.as_ref().with_context(missing)?.join(file::NAME))
}
