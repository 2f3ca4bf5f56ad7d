//! What the writer, the queries and the patrol know of the file's condition, and tell each other.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::bail;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::files::Files;
use crate::history::{Refusal, check};

#[derive(Default)]
struct State {
    /// How many new files have been begun.
    file: u64,
    /// What is wrong with the present one.
    damage: Option<String>,
}

#[derive(Default)]
pub(in crate::history) struct Condition {
    state: watch::Sender<State>,
    /// While the writer has them open.
    files: Mutex<Option<Arc<Files>>>,
    /// The fault that tells of the last rescue.
    notice: Mutex<Option<String>>,
    /// Something has failed that may or may not be damage.
    check_wanted: AtomicBool,
}

impl Condition {
    pub(super) fn damage(&self) -> Option<String> {
        self.state.borrow().damage.clone()
    }

    /// Which file is in use, so that what is found in one is not held against the next.
    pub(super) fn file(&self) -> u64 {
        self.state.borrow().file
    }

    pub(super) fn report(&self, file: u64, damage: String) {
        self.state.send_modify(|state| {
            if state.file == file {
                state.damage.get_or_insert(damage);
            }
        });
    }

    pub(super) fn note_error(&self, file: u64, error: &anyhow::Error) {
        if check::is_damage(error) {
            self.report(file, format!("{error:#}"));
        } else if !error.is::<Refusal>() {
            self.check_wanted.store(true, Ordering::Relaxed);
        }
    }

    pub(super) fn take_check_wanted(&self) -> bool {
        self.check_wanted.swap(false, Ordering::Relaxed)
    }

    pub(super) fn begin_file(&self) {
        self.state.send_modify(|state| *state = State { file: state.file + 1, damage: None });
    }

    pub(super) fn watch(&self, files: Option<Arc<Files>>) {
        *self.files.lock() = files;
    }

    /// Looks whether the files are still what they were.
    pub(super) fn look(&self) {
        let file = self.file();
        let files = self.files.lock().clone();
        if let Some(mishap) = files.and_then(|files| files.mishap()) {
            self.report(file, mishap);
        }
    }

    pub(super) fn set_notice(&self, notice: Option<String>) {
        *self.notice.lock() = notice;
    }

    /// A fault of the present, followed by the one that tells of the last rescue.
    pub(in crate::history) fn with_notice(&self, fault: Option<String>) -> Option<String> {
        fault.into_iter().chain(self.notice.lock().clone()).reduce(|fault, notice| format!("{fault}; {notice}"))
    }

    /// Gives a rescue this long to end.
    pub(in crate::history) async fn wait_until_sound(&self, timeout: Duration) {
        let mut state = self.state.subscribe();
        drop(tokio::time::timeout(timeout, state.wait_for(|state| state.damage.is_none())).await);
    }

    /// Reads the file unless it is known to be damaged, and notes any damage that the reading finds.
    pub(in crate::history) fn read<T>(&self, read: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
        let file = self.file();
        self.look();
        if let Some(damage) = self.damage() {
            bail!("the history is being rescued, so ask again later: {damage}");
        }
        read().inspect_err(|error| self.note_error(file, error))
    }
}
