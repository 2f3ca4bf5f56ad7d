//! Limits the lines that any client can cause.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use packgate_engine::Ration;
use parking_lot::Mutex;

const AT_ONCE: u32 = 20;
const EVERY: Duration = Duration::from_secs(10);

/// Lines of all kinds that were beyond their ration.
pub(super) static LEFT_OUT: LazyLock<Arc<AtomicU64>> = LazyLock::new(Arc::default);

/// The ration of one kind of line, for all clients together.
pub(crate) struct LogRation {
    ration: Mutex<Ration>,
    left_out: AtomicU64,
}

impl LogRation {
    pub(crate) const fn new() -> Self {
        Self { ration: Mutex::new(Ration::new(AT_ONCE, EVERY)), left_out: AtomicU64::new(0) }
    }

    /// If a line may be logged now, how many were left out since the last one.
    pub(crate) fn admit(&self) -> Option<u64> {
        if self.ration.lock().spend(Instant::now()) {
            return Some(self.left_out.swap(0, Ordering::Relaxed));
        }
        self.left_out.fetch_add(1, Ordering::Relaxed);
        LEFT_OUT.fetch_add(1, Ordering::Relaxed);
        None
    }
}

/// `rationed!(warn, …)` is `tracing::warn!(…)` within a [`LogRation`], and gives whether the line was logged. Each use
/// has a ration of its own, so that a flood of one kind does not hide another.
macro_rules! rationed {
    ($level:ident, $($line:tt)+) => {{
        static RATION: $crate::runtime::logging::LogRation = $crate::runtime::logging::LogRation::new();
        if let Some(left_out) = RATION.admit() {
            tracing::$level!(left_out = (left_out > 0).then_some(left_out), $($line)+);
            true
        } else {
            false
        }
    }};
}
pub(crate) use rationed;
