//! Reads the whole file again and again, slowly, to find damage where no commit or query goes.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::Condition;
use super::files::Files;
use crate::history::check::{self, Damage};

/// It works for this long, then rests for [`REST`].
const WORK: Duration = Duration::from_millis(10);
const REST: Duration = Duration::from_millis(30);
/// The pause after a round is this many times as long as the round was, within the limits below.
const PAUSE_FACTOR: u32 = 200;
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_hours(24);
/// How often it looks whether a round is wanted early.
const WAKE: Duration = Duration::from_millis(500);

/// Its thread ends when this is dropped.
pub(super) struct Patrol {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Patrol {
    pub(super) fn start(path: PathBuf, files: Arc<Files>, condition: Arc<Condition>) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::spawn(move || {
            let mut due = Instant::now();
            let mut earliest = due;
            while !stopped.load(Ordering::Relaxed) {
                let began = Instant::now();
                if began >= due || began >= earliest && condition.take_check_wanted() {
                    // `read` reports the damage. Any other failure is no reason for the next round to come early.
                    let _ = condition
                        .read(|| round(&path, &files, condition.clone(), stopped.clone()).or_else(check::only_damage));
                    let took = began.elapsed();
                    earliest = Instant::now() + 10 * took;
                    due = Instant::now() + (PAUSE_FACTOR * took).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
                }
                thread::park_timeout(WAKE);
            }
        });
        Self { stop, thread: Some(thread) }
    }
}

impl Drop for Patrol {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

fn round(path: &Path, files: &Files, condition: Arc<Condition>, stop: Arc<AtomicBool>) -> anyhow::Result<()> {
    // Commits that are made while the log is being read can look like damage once.
    let log_is_damaged = (0..3).all(|_| files.pages().log_is_damaged());
    ensure!(!log_is_damaged, Damage("commits in its write-ahead log are damaged or missing".to_owned()));
    let mut db = check::open(path)?;
    let mut rested = Instant::now();
    let stopped = stop.clone();
    let pace = move || {
        if rested.elapsed() > WORK {
            thread::sleep(REST);
            rested = Instant::now();
            condition.look();
        }
        stopped.load(Ordering::Relaxed)
    };
    db.progress_handler(1000, Some(pace))?;
    let result = check::everything(&db);
    // A check that is broken off has found nothing.
    if stop.load(Ordering::Relaxed) { Ok(()) } else { result }
}
