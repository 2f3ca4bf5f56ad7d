//! What is known of a machine at one moment. Every output reads this and nothing else.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use packgate_mappings::{Activity, Sample, Status, Totals, WsState};
use packgate_protocols::packml::{AlarmManager, State, TimeManager, UnitMode};
use serde::{Deserialize, Serialize};

use super::{Orders, Tags};

#[derive(Debug, Clone)]
pub struct Snapshot {
    /// When it was published. Like every time in it, this never steps back.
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
    /// Kept while the machine is down.
    pub totals: Arc<Totals>,
    pub times: Times,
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

/// Time with data. It moves on with each reading of the state.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Times {
    /// The PackTags, which an operator can reset.
    pub packml: TimeManager,
    /// The same since first contact, never reset.
    pub total: TimeManager,
    /// Per WS state since first contact, never reset.
    pub ws: BTreeMap<WsState, Duration>,
}

impl Times {
    pub fn book(&mut self, activity: Activity, elapsed: Duration) {
        self.packml.advance(activity.unit_mode, activity.state, elapsed);
        self.total.advance(activity.unit_mode, activity.state, elapsed);
        if let Some(ws_state) = activity.ws_state {
            *self.ws.entry(ws_state).or_default() += elapsed;
        }
    }
}
