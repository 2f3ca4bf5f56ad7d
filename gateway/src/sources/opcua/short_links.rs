//! Finds out that subscribing makes a server drop the connection or the session. That takes several links.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// A link that lasts this long after subscribing, and longer than its subscription may be silent, was sound.
const SETTLED: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Count {
    links: u8,
    /// Whether the last of them had got notifications. Then it is more likely to have ended by chance.
    has_worked: bool,
}

/// The links in a row that have ended at or soon after subscribing.
#[derive(Default)]
pub(super) struct ShortLinks(Arc<Mutex<Count>>);

impl ShortLinks {
    /// Lets a link subscribe, or else says after how many short ones it should poll. That holds for the one link, so a
    /// subscription is tried again only when the machine is down anyway.
    pub(super) fn begin(&self) -> Result<Trial, u8> {
        let mut count = self.0.lock();
        if count.links >= if count.has_worked { 3 } else { 2 } {
            return Err(std::mem::take(&mut *count).links);
        }
        Ok(Trial { count: self.0.clone(), settled_at: None, has_worked: false })
    }
}

/// One link's subscription, which is counted when this is dropped.
pub(super) struct Trial {
    count: Arc<Mutex<Count>>,
    /// `None` while subscribing.
    settled_at: Option<Instant>,
    pub has_worked: bool,
}

impl Trial {
    pub(super) fn subscribed(&mut self, longest_silence: Duration) {
        self.settled_at = Some(Instant::now() + longest_silence + SETTLED);
    }

    /// The link ends for a reason that has nothing to do with subscribing.
    pub(super) fn acquit(&mut self) {
        self.settled_at = Some(Instant::now());
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        let mut count = self.count.lock();
        let is_short = self.settled_at.is_none_or(|settled_at| Instant::now() < settled_at);
        *count = Count { links: if is_short { count.links + 1 } else { 0 }, has_worked: self.has_worked };
    }
}
