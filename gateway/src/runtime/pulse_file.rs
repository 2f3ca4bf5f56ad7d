//! The record of pulses, by device and place. It passes from one task of a machine to the next, and is kept in a
//! file for the next start.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use packgate_engine::{PulseRecord, PulseStatus, Spec};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::{Config, device_of};

/// The longest that a start, a reload or a shutdown waits for the disk.
const DISK_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(5);

/// An entry of the file, which is a list of them.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Stored {
    device: String,
    #[serde(flatten)]
    record: PulseRecord,
}

/// A device, and a place in it.
type Key = (String, String);

#[derive(Default)]
struct Entry {
    /// What the last task at this place has left.
    left: Option<PulseRecord>,
    /// Set while a task may send pulses here.
    in_use: Option<PulseRecord>,
}

#[derive(Default)]
struct Records {
    entries: BTreeMap<Key, Entry>,
    /// Where the configuration in force lets pulses be sent.
    configured: BTreeSet<Key>,
}

impl Records {
    fn to_store(&self) -> Vec<Stored> {
        let stored = |((device, _), entry): (&Key, &Entry)| {
            let owed = entry.left.as_ref().filter(|left| left.status == PulseStatus::Owed);
            let record = owed.or(entry.in_use.as_ref()).or(entry.left.as_ref())?;
            Some(Stored { device: device.clone(), record: record.clone() })
        };
        self.entries.iter().filter_map(stored).collect()
    }
}

type Content = Vec<Stored>;

#[derive(Clone)]
pub(crate) struct PulseFile {
    records: Arc<Mutex<Records>>,
    /// What the file should hold, and what it holds; `None` if there is no file.
    file: Option<(watch::Sender<Content>, watch::Receiver<Content>)>,
}

impl PulseFile {
    /// In `data_dir`, or else where the certificates are. Other configurations may share that folder.
    pub(crate) fn path(config: &Config) -> PathBuf {
        let name = match (&config.data_dir, config.path.file_stem()) {
            (None, Some(stem)) => format!("pulses-{}.json", stem.display()),
            _ => "pulses.json".to_owned(),
        };
        config.certificate_dir().join(name)
    }

    /// The file is made only once there is something to record.
    pub(crate) fn open(path: Option<PathBuf>) -> Self {
        let mut records = Records::default();
        let file = path.map(|path| {
            let stored = read(&path);
            for Stored { device, record } in stored.clone() {
                records.entries.insert((device, record.place.clone()), Entry { left: Some(record), in_use: None });
            }
            let (wanted, changes) = watch::channel(stored.clone());
            let (saver, saved) = watch::channel(stored);
            tokio::spawn(keep_saved(path, changes, saver));
            (wanted, saved)
        });
        Self { records: Arc::new(Mutex::new(records)), file }
    }

    fn edit<T>(&self, change: impl FnOnce(&mut Records) -> T) -> T {
        let mut records = self.records.lock();
        let result = change(&mut records);
        if let Some((wanted, _)) = &self.file {
            let new = records.to_store();
            if *wanted.borrow() != new {
                wanted.send_replace(new);
            }
        }
        result
    }

    /// Notes where pulses may be sent from now on; nowhere if the gateway is stopping.
    pub(crate) fn configure(&self, config: Option<&Config>) {
        let writable =
            config.iter().flat_map(|config| config.machines.iter().filter(|spec| !config.is_read_only(spec)));
        self.edit(|records| {
            records.configured.clear();
            for (key, record) in writable.flat_map(|spec| places_of(spec)) {
                records.configured.insert(key.clone());
                records.entries.entry(key).or_default().in_use = Some(record);
            }
        });
    }

    /// Notes the pulses that data from before this file has as standing, by the names of their tags.
    pub(crate) fn import(&self, spec: &Spec, names: &[String]) {
        let owed = || PulseRecord::all_of(spec, PulseStatus::Owed, Instant::now()).into_iter();
        for name in names {
            match owed().find(|(target, _)| spec.name_of(*target) == *name) {
                Some((_, record)) => self.edit(|records| {
                    let key = (device_of(spec), record.place.clone());
                    records.entries.entry(key).or_default().left = Some(record);
                }),
                None => tracing::error!(
                    machine = spec.name,
                    "a pulse may still stand on {name:?}, which no command is bound to any more"
                ),
            }
        }
    }

    /// What earlier tasks have left at a machine's device. The caller takes over what is owed.
    pub(super) fn take_over(&self, spec: &Spec) -> Vec<PulseRecord> {
        let device = device_of(spec);
        let left: Vec<_> = {
            let records = self.records.lock();
            let from_device = records.entries.range((device.clone(), String::new())..);
            let of_device = from_device.take_while(|((other, _), _)| *other == device);
            of_device.filter_map(|(_, entry)| entry.left.clone()).collect()
        };
        for owed in left.iter().filter(|record| record.status == PulseStatus::Owed) {
            // It may be paid at any moment now, so after a crash the tag has to be looked at first.
            self.edit(|records| {
                let entry = records.entries.entry((device.clone(), owed.place.clone())).or_default();
                entry.left = Some(PulseRecord { status: PulseStatus::InUse, ..owed.clone() });
            });
        }
        left
    }

    /// Notes what a task leaves behind as it ends.
    pub(super) fn hand_over(&self, spec: &Spec, left: Vec<PulseRecord>) {
        let own = places_of(spec);
        if own.is_empty() && left.is_empty() {
            return;
        }
        self.edit(|Records { entries, configured }| {
            for record in left {
                let key = (device_of(spec), record.place.clone());
                entries.entry(key).or_default().left = Some(record);
            }
            for (key, _) in own.into_iter().filter(|(key, _)| !configured.contains(key)) {
                entries.entry(key).or_default().in_use = None;
            }
        });
    }

    /// The pulses that are owed where no machine of a configuration can take them back: each device and place.
    pub(crate) fn out_of_reach(&self, config: &Config) -> Vec<(String, String)> {
        let records = self.records.lock();
        let left = records.entries.iter().filter_map(|(key, entry)| Some((key, entry.left.as_ref()?)));
        let is_reached = |device: &str, record: &PulseRecord| {
            config.machines.iter().any(|spec| device_of(spec) == device && record.target_in(spec).is_some())
        };
        let unreached =
            left.filter(|((device, _), record)| record.status == PulseStatus::Owed && !is_reached(device, record));
        unreached.map(|(key, _)| key.clone()).collect()
    }

    /// Waits a moment for the file to be up to date.
    pub(crate) async fn saved(&self) {
        self.wait_for_disk(|_| true).await;
    }

    /// Likewise, but only as far as one device is concerned.
    pub(super) async fn saved_for(&self, device: &str) {
        self.wait_for_disk(|stored| stored.device == device).await;
    }

    async fn wait_for_disk(&self, matters: impl Fn(&&Stored) -> bool) {
        let Some((wanted, saved)) = &self.file else { return };
        let is_saved = |saved: &Vec<Stored>| saved.iter().filter(&matters).eq(wanted.borrow().iter().filter(&matters));
        let _ = tokio::time::timeout(DISK_TIMEOUT, saved.clone().wait_for(is_saved)).await;
    }
}

fn places_of(spec: &Spec) -> Vec<(Key, PulseRecord)> {
    let records = PulseRecord::all_of(spec, PulseStatus::InUse, Instant::now()).into_iter();
    records.map(|(_, record)| ((device_of(spec), record.place.clone()), record)).collect()
}

/// A file that cannot be read is set aside. Each pulsed tag is then looked at, as at the first start.
fn read(path: &Path) -> Vec<Stored> {
    let stored = std::fs::read(path).and_then(|bytes| Ok(serde_json::from_slice(&bytes)?));
    stored.unwrap_or_else(|error| {
        if path.exists() {
            let aside = path.with_extension("damaged");
            tracing::error!(%error, "{} cannot be read, and is set aside as {}", path.display(), aside.display());
            let _ = std::fs::rename(path, aside);
        }
        Vec::new()
    })
}

async fn keep_saved(path: PathBuf, mut wanted: watch::Receiver<Vec<Stored>>, saved: watch::Sender<Vec<Stored>>) {
    let mut failing = false;
    while wanted.changed().await.is_ok() {
        let stored = wanted.borrow_and_update().clone();
        let target = path.clone();
        let written = tokio::task::spawn_blocking(move || write(&target, &stored).map(|()| stored)).await;
        match written.map_err(io::Error::from).flatten() {
            Ok(stored) => {
                failing = false;
                saved.send_replace(stored);
            }
            Err(error) => {
                if !std::mem::replace(&mut failing, true) {
                    tracing::error!(%error, "cannot write {}, so a crash may leave a pulse standing on a write-only tag; check `data_dir`", path.display());
                }
                tokio::time::sleep(RETRY).await;
                wanted.mark_changed();
            }
        }
    }
}

/// After a power cut the file is either the old one or the new one.
fn write(path: &Path, stored: &[Stored]) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    std::fs::create_dir_all(folder)?;
    let draft = path.with_extension("new");
    // Another user, such as root with `packgate write`, may have left one.
    let _ = std::fs::remove_file(&draft);
    let mut file = std::fs::File::create(&draft)?;
    file.write_all(&serde_json::to_vec_pretty(stored)?)?;
    file.sync_all()?;
    std::fs::rename(&draft, path)?;
    std::fs::File::open(folder)?.sync_all()
}
