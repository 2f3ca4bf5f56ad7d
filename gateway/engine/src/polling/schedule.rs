//! Shares a machine's time among its reads.
//!
//! Reads of one kind form a lane, which is passed through once in each of its periods. The state goes first. While
//! several other lanes are due, each gets time in proportion to its weight, so that none is ever left out.

use std::time::{Duration, Instant};

use super::{Read, ReadKind};
use crate::Timing;

/// The state's lane.
pub(super) const STATE: usize = 0;

const PRODUCTION_WEIGHT: f64 = 16.0;
const COUNTER_WEIGHT: f64 = 8.0;
/// Of the changing and the still values together.
const OTHERS_WEIGHT: f64 = 4.0;
const SELDOM_WEIGHT: f64 = 2.0;
/// Of all lanes together that are [greedy](Lane::is_greedy).
const GREEDY_WEIGHT: f64 = 2.0;
const HEAVY_PASSES: u8 = 2;

/// Which of its members a lane reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Takes {
    All,
    Changing,
    Still,
}

pub(super) struct Lane {
    kind: ReadKind,
    takes: Takes,
    members: Vec<u32>,
    period: Duration,
    weight: f64,
    due: Instant,
    /// When the present pass began.
    began: Option<Instant>,
    /// The place among the members at which it goes on.
    pub next: usize,
    /// How long the replies of this pass have taken.
    work: Duration,
    /// Passes in a row whose replies took more than a third of the period.
    heavy_passes: u8,
    /// How long the last pass took.
    took: Duration,
    /// The time that it has had, in seconds over its weight.
    served: f64,
    has_passed_in_cycle: bool,
    /// How often in a row the machine was busy, and when it is asked again.
    pub busy: Option<(u8, Instant)>,
    /// A read has stayed busy through all its tries, and none has been answered since.
    pub has_given_up: bool,
    /// This many more reads go out alone, since they were missed together.
    pub singly: usize,
}

impl Lane {
    fn new(kind: ReadKind, takes: Takes, members: Vec<u32>, timing: &Timing, now: Instant) -> Self {
        let (period, weight) = match kind {
            ReadKind::State => (timing.state_poll, 1.0),
            ReadKind::Production => (timing.poll, PRODUCTION_WEIGHT),
            ReadKind::Counter => (timing.poll, COUNTER_WEIGHT),
            ReadKind::Other => (timing.poll, OTHERS_WEIGHT),
            ReadKind::Every(period) if period <= timing.poll => (period, COUNTER_WEIGHT),
            ReadKind::Every(period) => (period, SELDOM_WEIGHT),
        };
        Self {
            kind,
            takes,
            members,
            period,
            weight,
            due: now,
            began: None,
            next: 0,
            work: Duration::ZERO,
            heavy_passes: 0,
            took: Duration::ZERO,
            served: 0.0,
            has_passed_in_cycle: false,
            busy: None,
            has_given_up: false,
            singly: 0,
        }
    }

    /// The reads that this pass has yet to make, each after its place among the members.
    pub(super) fn remaining<'a>(&'a self, reads: &'a [Read]) -> impl Iterator<Item = (usize, usize)> + 'a {
        let members = (self.next..self.members.len()).map(|place| (place, self.members[place] as usize));
        members.filter(|(_, read)| {
            let read = &reads[*read];
            read.is_polled_as(self.kind)
                && (self.takes == Takes::All || read.is_changing() == (self.takes == Takes::Changing))
        })
    }

    fn begin(&mut self, served: f64, reads: &[Read], now: Instant) {
        self.began = Some(now);
        self.next = 0;
        self.work = Duration::ZERO;
        self.served = self.served.max(served);
        if self.takes != Takes::All {
            self.weigh(reads);
        }
    }

    fn ready_at(&self) -> Instant {
        self.busy.map_or(self.due, |(_, until)| until)
    }

    /// Whether its tags have a `poll` of their own that would take much of the machine's time.
    fn is_greedy(&self) -> bool {
        matches!(self.kind, ReadKind::Every(_)) && self.heavy_passes >= HEAVY_PASSES
    }

    /// A cycle is one pass through each lane that goes by the machine's `poll`.
    fn is_in_cycle(&self) -> bool {
        !matches!(self.kind, ReadKind::State | ReadKind::Every(_))
    }

    /// A read that changes is made `2 + still / changing` times as often as a still one. So a pass through the still
    /// ones takes at most twice as long as one through all of them would.
    fn weigh(&mut self, reads: &[Read]) {
        let polled = self.members.iter().map(|read| &reads[*read as usize]).filter(|read| read.is_polled_as(self.kind));
        let (all, changing) =
            polled.fold((1, 0), |(all, changing), read| (all + 1, changing + u32::from(read.is_changing())));
        let share = f64::from(all + changing) / f64::from(2 * all);
        self.weight = OTHERS_WEIGHT * if self.takes == Takes::Changing { share } else { 1.0 - share };
    }
}

/// What has come to an end.
#[derive(Default)]
pub(super) struct Ended {
    pub state: bool,
    /// With the time that it took.
    pub cycle: Option<Duration>,
}

pub(super) struct Schedule {
    pub lanes: Vec<Lane>,
    /// All periods count from here, so that lanes fall due together.
    origin: Instant,
    /// What the lane that was chosen last had been served. A lane that falls due starts level with it.
    served: f64,
    /// The time on the wire that the other lanes get before the state is read again. On a shared line the clock does not
    /// tell that, since it runs on through the turns of other units.
    owed_to_others: Duration,
    pub ended: Ended,
}

impl Schedule {
    pub(super) fn new(timing: &Timing, reads: &[(usize, ReadKind)], now: Instant) -> Self {
        let mut kinds: Vec<_> = reads.iter().map(|(_, kind)| *kind).chain([ReadKind::State, ReadKind::Other]).collect();
        kinds.sort_unstable();
        kinds.dedup();
        let mut lanes = Vec::new();
        for kind in kinds {
            let members: Vec<_> = reads.iter().filter(|(_, own)| *own == kind).map(|(read, _)| *read as u32).collect();
            let takes: &[_] = if kind == ReadKind::Other { &[Takes::Changing, Takes::Still] } else { &[Takes::All] };
            lanes.extend(takes.iter().map(|takes| Lane::new(kind, *takes, members.clone(), timing, now)));
        }
        Self { lanes, origin: now, served: 0.0, owed_to_others: Duration::ZERO, ended: Ended::default() }
    }

    /// Makes everything due.
    pub(super) fn restart(&mut self, timing: &Timing, now: Instant) {
        for lane in &mut self.lanes {
            *lane = Lane::new(lane.kind, lane.takes, std::mem::take(&mut lane.members), timing, now);
        }
        self.origin = now;
        self.served = 0.0;
        self.owed_to_others = Duration::ZERO;
        self.ended = Ended::default();
    }

    /// The read that gives the state itself, which comes last in its lane.
    pub(super) fn main_state_read(&self) -> Option<usize> {
        self.lanes[STATE].members.last().map(|read| *read as usize)
    }

    pub(super) fn is_reading_state(&self) -> bool {
        self.lanes[STATE].began.is_some()
    }

    pub(super) fn read_state_soon(&mut self, now: Instant) {
        self.lanes[STATE].due = self.lanes[STATE].due.min(now);
        self.owed_to_others = Duration::ZERO;
    }

    pub(super) fn due(&self) -> Instant {
        let state = &self.lanes[STATE];
        if self.is_reading_state() {
            return state.ready_at();
        }
        let lanes = self.lanes.iter().filter(|lane| !lane.members.is_empty() || lane.is_in_cycle());
        lanes.map(Lane::ready_at).min().unwrap_or(state.due)
    }

    /// Begins the passes that are due.
    pub(super) fn begin_passes(&mut self, reads: &[Read], now: Instant) {
        let mut others_wait = false;
        for (position, lane) in self.lanes.iter_mut().enumerate().rev() {
            let must_yield = position == STATE && others_wait && !self.owed_to_others.is_zero();
            if lane.began.is_none() && lane.due <= now && !must_yield {
                lane.begin(self.served, reads, now);
            }
            others_wait |= lane.began.is_some() && lane.ready_at() <= now && lane.remaining(reads).next().is_some();
        }
    }

    /// Ends the passes that have nothing left to read.
    pub(super) fn end_passes(&mut self, reads: &[Read], now: Instant) {
        for position in (0..self.lanes.len()).rev() {
            let lane = &mut self.lanes[position];
            let Some(began) = lane.began else { continue };
            let next = lane.remaining(reads).next();
            if let Some((place, _)) = next {
                lane.next = place;
                continue;
            }
            // Keeps the beat, but never makes up for passes that were missed.
            let past_beat = (began - self.origin).as_nanos() % lane.period.as_nanos();
            lane.due = (began + lane.period - Duration::from_nanos(past_beat as u64)).max(now);
            lane.began = None;
            lane.busy = None;
            lane.singly = 0;
            lane.took = now - began;
            lane.heavy_passes = if 3 * lane.work > lane.period { lane.heavy_passes.saturating_add(1) } else { 0 };
            lane.has_passed_in_cycle = true;
            if position == STATE {
                self.end_state(now);
            }
        }
        let in_cycle = || self.lanes.iter().filter(|lane| lane.is_in_cycle());
        if in_cycle().all(|lane| lane.has_passed_in_cycle) {
            self.ended.cycle = in_cycle().map(|lane| lane.took).max();
            self.lanes.iter_mut().for_each(|lane| lane.has_passed_in_cycle = false);
        }
    }

    /// On a slow machine the state gets half of the time at most, or the rest would starve.
    fn end_state(&mut self, now: Instant) {
        self.ended.state = true;
        self.owed_to_others = Duration::ZERO;
        if self.lanes[STATE + 1..].iter().any(|lane| lane.due <= now) {
            let state = &mut self.lanes[STATE];
            state.due = state.due.max(now + state.work);
            self.owed_to_others = state.work;
        }
    }

    /// The lane whose turn it is. Nothing comes between the parts of the state.
    pub(super) fn choose(&mut self, now: Instant) -> Option<usize> {
        let is_ready = |lane: &Lane| lane.began.is_some() && lane.ready_at() <= now;
        if self.is_reading_state() {
            return is_ready(&self.lanes[STATE]).then_some(STATE);
        }
        let ready = self.lanes.iter().enumerate().filter(|(_, lane)| is_ready(lane));
        let (position, lane) = ready.min_by(|(_, a), (_, b)| a.served.total_cmp(&b.served))?;
        self.served = self.served.max(lane.served);
        Some(position)
    }

    /// Notes how long a request of this lane has held the wire.
    pub(super) fn charge(&mut self, lane: usize, time: Duration, was_answered: bool) {
        self.owed_to_others = self.owed_to_others.saturating_sub(time);
        let weight = match self.lanes[lane].is_greedy() {
            true => GREEDY_WEIGHT / self.lanes.iter().filter(|lane| lane.is_greedy()).count() as f64,
            false => self.lanes[lane].weight,
        };
        let lane = &mut self.lanes[lane];
        lane.served += time.as_secs_f64() / weight;
        if was_answered {
            lane.work += time;
        }
    }

    /// The shortest `poll` of tags that ask for much of the machine's time, and do not get it.
    pub(super) fn crowding_period(&self) -> Option<Duration> {
        self.lanes.iter().filter(|lane| lane.is_greedy()).map(|lane| lane.period).min()
    }

    /// How long it takes to come round to the state, on a machine that is too slow for `state_poll`.
    pub(super) fn state_cycle(&self) -> Duration {
        2 * self.lanes[STATE].work
    }

    /// The longest pass through any other lane, the present ones included.
    pub(super) fn longest_pass(&self, now: Instant) -> Duration {
        let pass = |lane: &Lane| lane.took.max(lane.began.map_or(Duration::ZERO, |began| now - began));
        self.lanes[STATE + 1..].iter().map(pass).max().unwrap_or_default()
    }
}
