//! What the links of polling sources share. The engine's `Poller` and `Pacing` decide; this is the waiting.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use packgate_engine::{Failure, Finding, Pacing, Poller, Timing};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::runtime::{Feed, LinkError};

/// How long a device that is known to hang up is given to do so. Whoever closes first keeps the port for a minute.
pub(crate) const HANG_UP_TIME: Duration = Duration::from_millis(5);
/// The pause between attempts to connect again doubles from the first to the second.
const CONNECT_PAUSES: (Duration, Duration) = (Duration::from_millis(10), Duration::from_millis(200));
/// Beyond so many reads that are left out, further findings would only bury the others.
const MOST_TOLD: usize = 10;
const STAYS_BUSY: &str = "stays_busy";

/// What a source has learnt of its machine, and lends to one link after the other.
pub(crate) struct Kept<T>(OnceLock<Arc<Mutex<T>>>);

impl<T> Default for Kept<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> Kept<T> {
    pub(crate) async fn lend(&self, new: impl FnOnce() -> T) -> OwnedMutexGuard<T> {
        self.0.get_or_init(|| Arc::new(Mutex::new(new()))).clone().lock_owned().await
    }
}

/// Unlike a plain sleep, it does not go through the timer for a time that has passed.
pub(crate) async fn wait_until(time: Option<Instant>) {
    if let Some(time) = time.filter(|time| *time > Instant::now()) {
        tokio::time::sleep_until(time.into()).await;
    }
}

/// Replaces the connection of a machine that has been answering. One that takes a single connection may need a moment to
/// notice that the old one has closed.
pub(crate) async fn connect_again<T, F>(timing: &Timing, connect: impl Fn() -> F) -> Result<T, LinkError>
where
    F: Future<Output = Result<T, LinkError>>,
{
    let give_up = Instant::now() + timing.patience();
    let mut pause = CONNECT_PAUSES.0;
    let mut tries = 0u8;
    loop {
        tries = tries.saturating_add(1);
        match connect().await {
            Err(_) if tries < timing.retries || Instant::now() < give_up => tokio::time::sleep(pause).await,
            connected => return connected,
        }
        pause = (2 * pause).min(CONNECT_PAUSES.1);
    }
}

/// Tells a changed answer from the same one.
pub(crate) fn fingerprint(answer: &impl Hash) -> u32 {
    let mut hasher = DefaultHasher::new();
    answer.hash(&mut hasher);
    hasher.finish() as u32
}

/// Reports that the read of a tag has been left out.
pub(crate) fn report_left_out(kind: &str, tag: &str, failure: Failure, fix: &str, poller: &Poller, feed: &Feed) {
    let what = match failure {
        Failure::Timeout => "gets no reply",
        Failure::Garbage => "gets a garbled reply",
        _ => "breaks the link",
    };
    let reason = &feed.last_miss;
    let evidence = format!("reading it {what} each time ({reason}), so it is left out and only tried now and then");
    if poller.left_out().count() <= MOST_TOLD {
        feed.report(Finding::new(kind, Some(tag), evidence, fix));
    }
}

/// Reports that the machine was busy at each try of a read.
pub(crate) fn report_busy(tag: &str, feed: &Feed) {
    let evidence = format!("the machine answers, but says that it is busy each time it is asked for {tag}");
    let fix = "raise `retries` or set a `request_pause`; if it is always busy, check that its program is running";
    feed.report(Finding::new(STAYS_BUSY, None, evidence, fix));
}

/// Call it when such a read has been answered.
pub(crate) fn withdraw_busy(poller: &Poller, feed: &Feed) {
    if !poller.has_busy_reads() {
        feed.withdraw(STAYS_BUSY);
    }
}

/// Reports what has been found of a connection and of one unit behind it.
pub(crate) fn report_pacing(pacing: &mut Pacing, unit: u8, feed: &Feed) {
    for finding in pacing.take_findings(unit, &feed.spec().timing, Instant::now()) {
        feed.report(finding);
    }
}
