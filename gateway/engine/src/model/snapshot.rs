//! What is known of a machine at one moment. Every output reads this and nothing else.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use packgate_mappings::{Sample, Status};
use packgate_protocols::packml::{AlarmManager, State, UnitMode};

use super::{ChangeTimes, Ledger, Orders, Severity, Tags};

#[derive(Debug, Clone)]
pub struct Snapshot {
    /// When it was published. Like every time in it, this is steady time, to be labelled for a client.
    pub time: SystemTime,
    /// Rises when a value, a quality, an alarm or an order changes; not when only times move on.
    pub changes: u64,
    /// Whether its data is fresh. If not, no tag and nothing in `status` is good.
    pub online: bool,
    /// Since when it has been online or not.
    pub since: SystemTime,
    /// Why it is not online; `None` while it is, and until the first attempt to connect has ended.
    pub why_down: Option<Arc<str>>,
    /// When good data last came; `None` before first contact.
    pub data_at: Option<Instant>,
    /// One for each of the description's points, in its order.
    pub tags: Tags,
    pub status: Status,
    /// Since when `status.state` has had its value or quality.
    pub state_since: SystemTime,
    /// Likewise for each tag and each field of `status`. The `time` of a sample is when it was last read.
    pub changed: ChangeTimes,
    /// Kept while the machine is down. Outputs take its totals from [`Self::published`].
    pub ledger: Ledger,
    /// The newest ledger that is safe on the disk; `None` without a history.
    pub stored: Option<Arc<Ledger>>,
    /// Faults. While `status.stop_reason` is bad it is unknown whether the active ones still stand.
    pub alarms: Arc<AlarmManager>,
    /// Warnings; likewise with `status.warning`.
    pub warnings: Arc<AlarmManager>,
    pub orders: Arc<Orders>,
    /// Where a command that the gateway has sent is taking the machine.
    pub state_requested: Option<State>,
    /// Likewise for the unit mode.
    pub mode_requested: Option<UnitMode>,
}

impl Snapshot {
    /// The totals to publish. They are those on the disk, so that a crash or a power cut cannot make them fall.
    pub fn published(&self) -> &Ledger {
        self.stored.as_deref().unwrap_or(&self.ledger)
    }

    pub fn alarms_of(&self, severity: Severity) -> &AlarmManager {
        match severity {
            Severity::Fault => &self.alarms,
            Severity::Warning => &self.warnings,
        }
    }

    /// The age of the newest good data; `None` before first contact.
    pub fn age(&self, now: Instant) -> Option<Duration> {
        self.data_at.map(|at| now.saturating_duration_since(at))
    }

    /// `StateRequested` and `StateChangeInProcess`: where the machine is heading, by command or by itself.
    pub fn heading(&self) -> Sample<(State, bool)> {
        self.status
            .state
            .map(|state| self.state_requested.or(state.leads_to()).map_or((*state, false), |to| (to, true)))
    }
}
