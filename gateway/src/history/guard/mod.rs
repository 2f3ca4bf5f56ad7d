//! Looks after the file for the writer: finds that it is damaged or gone, and begins a new one with what is left.

mod condition;
mod files;
mod notice;
mod patrol;
mod swap;

use std::fs::{self, File, TryLockError};
use std::io::{self, Seek as _};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail};
use rusqlite::Connection;

pub(super) use self::condition::Condition;
pub(super) use self::files::{Files, INDEX, LOG, beside, folder, is_same};
use self::notice::Notice;
use self::patrol::Patrol;
pub(super) use self::swap::{ASIDE, sync_folder};
use super::check;
use super::rescue::{self, Extent, Names};
use crate::runtime::logging::Plain;

/// A file of up to this many bytes is checked whole at the start, which takes some milliseconds.
const SMALL: u64 = 2 << 20;
/// After this many rescues in a row, each further one waits for [`RESCUE_PAUSE`]: a disk that damages whatever is
/// written must not be filled with copies.
const QUICK_RESCUES: u32 = 10;
const RESCUE_PAUSE: Duration = Duration::from_mins(10);

pub(super) struct Guard {
    path: PathBuf,
    condition: Arc<Condition>,
    patrol: Option<Patrol>,
    /// Those that the writer has or had open.
    files: Option<Arc<Files>>,
    names: Names,
    /// The folder that the gateway has locked, then any that has taken its place and is locked here.
    folders: Vec<File>,
    notice: Option<Notice>,
    /// A rescued file is ready, and only has to be put in place.
    is_swapping: bool,
    rescues: u32,
    last_rescue: Instant,
    next_rescue: Instant,
    /// Why the last try failed.
    failure: Option<String>,
}

impl Guard {
    /// Looks the file over before it is opened to be written. Fails only for a file that is to be left alone.
    pub(super) fn new(path: &Path) -> anyhow::Result<Self> {
        swap::finish(path)?;
        let guard = Self {
            path: path.to_owned(),
            condition: Arc::default(),
            patrol: None,
            files: None,
            names: Names::default(),
            folders: vec![File::open(folder(path))?],
            notice: Notice::load(path),
            is_swapping: false,
            rescues: 0,
            last_rescue: Instant::now(),
            next_rescue: Instant::now(),
            failure: None,
        };
        guard.condition.set_notice(guard.notice.as_ref().and_then(Notice::fault));
        match inspect(path) {
            Err(error) if !guard.finds_damage_in(&error) => Err(error),
            _ => Ok(guard),
        }
    }

    pub(super) fn condition(&self) -> Arc<Condition> {
        self.condition.clone()
    }

    /// Notes an error of the writer, and returns whether the file is damaged.
    pub(super) fn finds_damage_in(&self, error: &anyhow::Error) -> bool {
        self.condition.note_error(self.condition.file(), error);
        self.condition.damage().is_some()
    }

    /// The fault, while the file must not be written. To be asked before each write.
    pub(super) fn fault(&self) -> Option<String> {
        self.condition.look();
        let damage = self.condition.damage()?;
        let progress = match &self.failure {
            Some(failure) => format!("It is left as it is until its rows can be carried over, which failed: {failure}"),
            None if Instant::now() < self.next_rescue => {
                "It is damaged again and again, so the rescue waits".to_owned()
            }
            None => "What can be read is being carried over to a new file".to_owned(),
        };
        Some(format!("cannot use {}: {damage}. {progress}", self.path.display()))
    }

    /// A history in memory, with what a damaged file still has of the machines' memories.
    pub(super) fn memories(&self) -> Option<Connection> {
        let read = || {
            let mut db = Connection::open_in_memory()?;
            rescue::rescue(&Files::open(&self.path)?.pages(), &self.names, &mut db, Extent::Memories)?;
            anyhow::Ok(db)
        };
        read().inspect_err(|error| tracing::error!("the totals start from 0: {}", Plain(format!("{error:#}")))).ok()
    }

    /// Starts watching the file that the writer has just opened.
    pub(super) fn watch(&mut self) -> io::Result<()> {
        let files = Arc::new(Files::open(&self.path)?);
        self.condition.watch(Some(files.clone()));
        self.patrol = Some(Patrol::start(self.path.clone(), files.clone(), self.condition()));
        self.files = Some(files);
        Ok(())
    }

    /// To be called after each turn of the writer.
    pub(super) fn keep_up(&mut self, db: Option<&Connection>) {
        if let Some(names) = db.filter(|_| self.condition.damage().is_none()).and_then(|db| Names::read(db).ok()) {
            self.names = names;
        }
        // The notice may have gone with the file, and the next one is then on its way.
        if self.condition.damage().is_none() {
            let fault = self.notice.as_ref().and_then(Notice::fault);
            self.notice.take_if(|_| fault.is_none());
            self.condition.set_notice(fault);
        }
    }

    /// Whether this run has written to the file.
    pub(super) fn has_been_in_use(&self) -> bool {
        self.files.is_some()
    }

    /// Ends the reading in the background.
    pub(super) fn rest(&mut self) {
        self.patrol = None;
    }

    /// Tries to put a new file in the place of the damaged one, which the writer has closed. Returns whether it has.
    pub(super) fn rescue(&mut self) -> bool {
        self.rest();
        let began = Instant::now();
        if began < self.next_rescue {
            return false;
        }
        if let Err(error) = self.replace() {
            self.failure = Some(format!("{error:#}"));
            self.next_rescue = Instant::now() + 10 * began.elapsed();
            return false;
        }
        self.rescues = if self.last_rescue.elapsed() < 2 * RESCUE_PAUSE { self.rescues + 1 } else { 1 };
        self.last_rescue = Instant::now();
        if self.rescues >= QUICK_RESCUES {
            self.next_rescue = self.last_rescue + RESCUE_PAUSE;
        }
        self.failure = None;
        self.condition.watch(None);
        self.files = None;
        self.condition.set_notice(self.notice.as_ref().and_then(Notice::fault));
        true
    }

    /// Lets queries at the new file.
    pub(super) fn reopen(&self) {
        self.condition.begin_file();
    }

    fn replace(&mut self) -> anyhow::Result<()> {
        self.claim_folder()?;
        if !self.is_swapping {
            self.prepare().inspect_err(|_| _ = swap::remove(&swap::draft(&self.path)))?;
            self.is_swapping = true;
        }
        swap::finish(&self.path)?;
        self.is_swapping = false;
        Ok(())
    }

    fn claim_folder(&mut self) -> anyhow::Result<()> {
        let path = folder(&self.path);
        if self.folders.iter().any(|locked| files::is_at(locked, path)) {
            return Ok(());
        }
        fs::create_dir_all(path).with_context(|| format!("cannot make {}", path.display()))?;
        let folder = File::open(path)?;
        match folder.try_lock() {
            Ok(()) => self.folders.truncate(1),
            Err(TryLockError::WouldBlock) => bail!("{} is in use by another gateway", path.display()),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        self.folders.push(folder);
        self.is_swapping = false;
        Ok(())
    }

    /// Builds the new file, and leaves word of it.
    fn prepare(&mut self) -> anyhow::Result<()> {
        let files = self.files.clone().map_or_else(|| Files::open(&self.path).map(Arc::new), Ok)?;
        let pages = if self.files.is_some() { files.own_pages() } else { files.pages() };
        let draft = swap::draft(&self.path);
        swap::remove(&draft)?;
        let mut db = Connection::open(&draft)?;
        // A draft that is cut off is thrown away, so it needs no journal.
        db.execute_batch("PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA temp_store = MEMORY")?;
        rescue::rescue(&pages, &self.names, &mut db, Extent::Everything)?;
        db.close().map_err(|(_, error)| error)?;

        let aside = swap::free_name(&self.path)?;
        if let Some(mut log) = files.parted_log() {
            log.rewind()?;
            let put_back = beside(&self.path, LOG);
            io::copy(&mut log, &mut File::create_new(put_back)?)?;
        }
        let damage = self.condition.damage().unwrap_or_default();
        let mut text = format!("{} was begun anew: {damage}. ", self.path.display());
        text += "What could be read was carried over, and anything else shows as time without data";
        if self.path.symlink_metadata().is_ok() {
            text += &format!(". The file that was there is now {}", aside.display());
        } else if beside(&self.path, LOG).exists() {
            text += &format!(". Its write-ahead log is now {}", beside(&aside, LOG).display());
        }
        self.notice = Some(Notice::post(&self.path, text.clone())?);
        swap::commit(&self.path, &aside)?;
        tracing::error!("{}", Plain(text));
        Ok(())
    }
}

fn inspect(path: &Path) -> anyhow::Result<()> {
    let files = Files::open(path)?;
    if files.are_absent() {
        return Ok(());
    }
    check::outside(&files.pages())?;
    let db = check::open(path)?;
    let result = if files.bytes() <= SMALL { check::everything(&db) } else { check::essentials(&db).map(drop) };
    // Any other trouble, such as a full disk, is the writer's to deal with.
    result.or_else(check::only_damage)
}
