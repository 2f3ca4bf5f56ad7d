//! All that is summed up for a machine from first contact on. Nothing in it ever falls, but for PackML's own timers.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use packgate_mappings::report::Category;
use packgate_mappings::{Activity, Counts, WsState};
use packgate_protocols::packml::TimeManager;
use serde::{Deserialize, Serialize};

use crate::Counter;

#[derive(Debug, Clone)]
pub struct Ledger {
    /// Up to when it is booked.
    pub time: SystemTime,
    /// Seconds in which the machine ran, or in which it was not known to stand.
    pub run_time: f64,
    pub totals: Arc<Totals>,
    pub times: Times,
    pub terms: Terms,
}

impl Ledger {
    pub(crate) fn times_so_far(&self) -> Elapsed {
        let data = self.terms.seconds.iter().sum();
        let planned = data - self.terms.seconds_of(Category::Unplanned);
        Elapsed { run_time: self.run_time, data, planned, running: self.terms.seconds_of(Category::Running) }
    }
}

/// Seconds since first contact. All but the first go by the loss table.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Elapsed {
    pub run_time: f64,
    pub data: f64,
    pub planned: f64,
    pub running: f64,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Totals {
    /// In items.
    pub production: Counts,
    /// By the tag's index, each in its own unit.
    pub counters: BTreeMap<usize, Counter>,
    /// The newest doubts about `production` in this run, oldest first.
    pub doubts: VecDeque<Doubt>,
}

/// A time whose counts may be wrong.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Doubt {
    pub start: SystemTime,
    pub end: SystemTime,
    pub tag: usize,
    /// `None` if later readings have removed the doubts within this time.
    pub kind: Option<DoubtKind>,
    /// What the kind says.
    pub items: f64,
}

/// The history stores the names, so none may change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DoubtKind {
    /// A rise by these items was more than the machine can have made, and is not counted.
    Jump,
    /// A rise by these items is counted, but is larger than expected.
    Burst,
    /// These items were counted, and then the counter took them back.
    Excess,
    /// The same, once later items have made up for them. Only a period that cuts through this time is wrong.
    Early,
    /// The counter was reset, and what it had counted just before is not known. It then showed these items.
    Reset,
    /// The counter fell by these items, which was taken for a stored value that was restored.
    Restored,
    /// The counter may have passed its top more or less often than was counted.
    Wrap,
    /// The batch changed while the counter could not be read, and these items went to the new order.
    BatchChange,
    /// Up to these items may count as made in a gap although they were not, or the other way round.
    Unplaced,
    /// The last readings before a reset differ by these items.
    Disputed,
    /// The machine stood, and the counter rose by these items from a very first value that may have been junk.
    Unproven,
    /// Another counter was reset in a gap. If this one was too, these items are missing.
    HiddenReset,
    /// The batch id went away and soon came back, so its order lacks what was made in between.
    BatchReturn,
}

impl DoubtKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Jump => "jump",
            Self::Burst => "burst",
            Self::Excess => "excess",
            Self::Early => "early",
            Self::Reset => "reset",
            Self::Restored => "restored",
            Self::Wrap => "wrap",
            Self::BatchChange => "batch_change",
            Self::Unplaced => "unplaced",
            Self::Disputed => "disputed",
            Self::Unproven => "unproven",
            Self::HiddenReset => "hidden_reset",
            Self::BatchReturn => "batch_return",
        }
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

/// The terms of a report's ratios. Items count only if they were seen being made, in planned time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    /// In the order of [`Self::CATEGORIES`].
    seconds: [f64; 6],
    /// The running time for which the count and the design speed are known.
    pub rated: f64,
    /// The seconds that the items would have taken at the design speed.
    pub ideal: f64,
    /// The processed items for which a good or a defective count is known.
    pub inspected: f64,
    pub good: f64,
    pub defective: f64,
}

impl Terms {
    pub const CATEGORIES: [Category; 6] = [
        Category::Running,
        Category::Failure,
        Category::Starved,
        Category::Blocked,
        Category::Stopped,
        Category::Unplanned,
    ];

    pub fn seconds_of(&self, category: Category) -> f64 {
        Self::CATEGORIES.iter().position(|known| *known == category).map_or(0.0, |position| self.seconds[position])
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.seconds.iter_mut().zip(other.seconds).for_each(|(sum, seconds)| *sum += seconds);
        self.rated += other.rated;
        self.ideal += other.ideal;
        self.inspected += other.inspected;
        self.good += other.good;
        self.defective += other.defective;
    }

    pub(crate) fn book(&mut self, category: Category, elapsed: Duration) {
        if let Some(position) = Self::CATEGORIES.iter().position(|known| *known == category) {
            self.seconds[position] += elapsed.as_secs_f64();
        }
    }
}
