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

/// A machine's section of the configuration, as the text of a file. It can still reach the machine's pulses when the
/// configuration has changed.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "String", into = "String")]
pub(crate) struct PastSection(pub Arc<str>);

impl From<String> for PastSection {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

impl From<PastSection> for String {
    fn from(section: PastSection) -> Self {
        section.0.to_string()
    }
}

/// Pulses that may stand where no machine of the configuration can take them back.
pub(crate) struct Strays {
    pub device: String,
    pub places: Vec<String>,
    pub section: Option<PastSection>,
}

/// An entry of the file, which is a list of them.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Stored {
    device: String,
    #[serde(flatten)]
    record: PulseRecord,
    /// In the file it is left out where the entry before has the same.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    section: Option<PastSection>,
}

/// A device, and a place in it.
type Key = (String, String);

#[derive(Default)]
struct Entry {
    /// What the last task at this place has left.
    left: Option<PulseRecord>,
    /// Set while a task may send pulses here.
    in_use: Option<PulseRecord>,
    /// Of the last machine that sent pulses here.
    section: Option<PastSection>,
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
            Some(Stored { device: device.clone(), record: record.clone(), section: entry.section.clone() })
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
            for Stored { device, record, section } in stored.clone() {
                let key = (device, record.place.clone());
                records.entries.insert(key, Entry { left: Some(record), in_use: None, section });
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
            for spec in writable {
                for (key, record) in places_of(spec) {
                    records.configured.insert(key.clone());
                    let entry = records.entries.entry(key).or_default();
                    entry.in_use = Some(record);
                    entry.section = spec.extensions.get::<PastSection>().cloned();
                }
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
    /// With `only`, it takes just these places.
    pub(super) fn take_over(&self, spec: &Spec, only: Option<&[String]>) -> Vec<PulseRecord> {
        let device = device_of(spec);
        let left: Vec<_> = {
            let records = self.records.lock();
            let from_device = records.entries.range((device.clone(), String::new())..);
            let of_device = from_device.take_while(|((other, _), _)| *other == device);
            let asked = of_device.filter(|((_, place), _)| only.is_none_or(|places| places.contains(place)));
            asked.filter_map(|(_, entry)| entry.left.clone()).filter(|left| left.target_in(spec).is_some()).collect()
        };
        if only.is_some() {
            // Another device may be at that address by now, so the tag has to be looked at first.
            return left.into_iter().map(|record| PulseRecord { status: PulseStatus::InUse, ..record }).collect();
        }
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

    /// Those of one machine are together.
    pub(crate) fn strays(&self, config: &Config) -> Vec<Strays> {
        let records = self.records.lock();
        let is_reached = |device: &str, record: &PulseRecord| {
            config.machines.iter().any(|spec| device_of(spec) == device && record.target_in(spec).is_some())
        };
        let mut strays: Vec<Strays> = Vec::new();
        for ((device, place), Entry { left, in_use, section }) in &records.entries {
            let may_stand = |left: &PulseRecord| left.status != PulseStatus::AtRest && !is_reached(device, left);
            if in_use.is_some() || !left.as_ref().is_some_and(may_stand) {
                continue;
            }
            match strays.iter_mut().find(|known| (&known.device, &known.section) == (device, section)) {
                Some(known) => known.places.push(place.clone()),
                None => {
                    let places = vec![place.clone()];
                    strays.push(Strays { device: device.clone(), places, section: section.clone() });
                }
            }
        }
        strays
    }

    /// Gives up the pulses at these places, unless a machine has come to use them.
    pub(crate) fn forget(&self, device: &str, places: &[String]) {
        let is_given_up = |(known, place): &Key| known == device && places.contains(place);
        self.edit(|records| records.entries.retain(|key, entry| entry.in_use.is_some() || !is_given_up(key)));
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
    let stored = std::fs::read(path).and_then(|bytes| {
        let mut stored: Vec<Stored> = serde_json::from_slice(&bytes)?;
        for position in 1..stored.len() {
            let before = Some(&stored[position - 1]).filter(|before| before.device == stored[position].device);
            stored[position].section = stored[position].section.clone().or_else(|| before?.section.clone());
        }
        Ok(stored)
    });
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
    let mut short = stored.to_vec();
    for (entry, before) in short.iter_mut().skip(1).zip(stored) {
        if (&entry.device, &entry.section) == (&before.device, &before.section) {
            entry.section = None;
        }
    }
    file.write_all(&serde_json::to_vec_pretty(&short)?)?;
    file.sync_all()?;
    std::fs::rename(&draft, path)?;
    std::fs::File::open(folder)?.sync_all()
}
