//! Turns readings into snapshots and events: quality, translation, totals, times, alarms and orders.

mod counting;
mod doubts;
mod production;
mod readings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use packgate_mappings::report::{Category, LossTable};
use packgate_mappings::{Bad, Reported, Sample, SignalSample};
use packgate_protocols::Number;

use self::readings::Reading;
pub use self::readings::{Pace, Readings};
use crate::counter::Screen;
use crate::safeguard::Safeguard;
use crate::{
    Activity, Candidate, ChangeTimes, Effect, EventKind, Finding, LinkStats, Memory, Now, Snapshot, Spec, Tags, Target,
};

/// More than this, and the first ones need mending before the rest are of any use.
const MAX_FINDINGS: usize = 100;

/// Why a machine is down after a shutdown or a reload, which is nothing to warn of.
pub const RELEASED: &str = "the gateway has let go of it";

pub(crate) struct Tracker {
    pub spec: Arc<Spec>,
    /// The next snapshot.
    pub next: Snapshot,
    /// Whether `next` differs from the last published snapshot.
    unpublished: bool,
    pub effects: Vec<Effect>,
    /// The samples of [`Reported::TAGS`].
    reported: [SignalSample; 4],
    /// When each tag, and after them each reported PackTag, was last read.
    read_at: Vec<Instant>,
    /// When a source that is told only of changes last vouched for all its values.
    confirmed_at: Instant,
    /// Since when the machine could have answered; `None` while it waits for a connection that it shares.
    reachable_since: Option<Instant>,
    /// Times are booked up to here.
    booked_at: Instant,
    pace: Pace,
    losses: Arc<LossTable>,
    /// What the last activity counts as.
    category: Option<(Activity, Category)>,
    /// For each counter, by its tag.
    screens: BTreeMap<usize, Screen>,
    /// The last readings of the counters whose tags cannot hold them exactly.
    exact_counts: BTreeMap<usize, Number>,
    /// The last snapshot.
    published: Arc<Snapshot>,
    /// See [`Readings::set_counter_bits`].
    own_bits: BTreeMap<usize, u8>,
    batch: Option<Candidate>,
    /// When the machine first showed the newest batch.
    batch_changed: Option<SystemTime>,
    /// The same for the newest batch that later readings have borne out.
    batch_change_believed: Option<SystemTime>,
    pub stats: LinkStats,
    pub findings: Vec<Finding>,
}

impl Tracker {
    pub(crate) fn new(spec: Arc<Spec>, memory: Memory, now: Now) -> Self {
        let time = now.steady;
        let mut tags = Tags::from(vec![Sample::ABSENT; spec.description.points.len()]);
        let mut reported = [Sample::ABSENT; 4];
        for &target in &spec.reads {
            if let Some((sample, _)) = slot(target, &mut tags, &mut reported) {
                *sample = Sample { value: Err(Bad::Waiting), time };
            }
        }
        let next = Snapshot {
            time,
            changes: 0,
            online: false,
            since: time,
            why_down: None,
            data_at: None,
            status: spec.mapping.translate_signals(&reported, &mut tags, time),
            state_since: time,
            changed: ChangeTimes::new(tags.len(), time),
            tags,
            ledger: memory.ledger(&spec, time),
            stored: memory.stored.as_ref().map(|stored| Arc::new(stored.ledger(&spec, time))),
            alarms: Arc::new(memory.alarms),
            warnings: Arc::new(memory.warnings),
            orders: Arc::new(memory.orders),
            state_requested: None,
            mode_requested: None,
        };
        let mut tracker = Self {
            published: Arc::new(next.clone()),
            unpublished: false,
            effects: Vec::new(),
            reported,
            read_at: vec![now.instant; next.tags.len() + Reported::TAGS.len()],
            confirmed_at: now.instant,
            reachable_since: Some(now.instant),
            booked_at: now.instant,
            pace: Pace::of(&spec.timing),
            losses: Arc::default(),
            category: None,
            screens: spec.counters.iter().map(|(tag, _)| (*tag, Screen::default())).collect(),
            exact_counts: BTreeMap::new(),
            own_bits: BTreeMap::new(),
            batch: None,
            batch_changed: None,
            batch_change_believed: None,
            stats: LinkStats::default(),
            findings: Vec::new(),
            next,
            spec,
        };
        tracker.withhold_configured(Bad::Waiting, time);
        tracker.count_order();
        tracker
    }

    /// A new snapshot, if anything has happened since the last one.
    pub(crate) fn publish(&mut self, now: Now) -> Option<Arc<Snapshot>> {
        if !std::mem::take(&mut self.unpublished) {
            return None;
        }
        let next = &mut self.next;
        next.time = now.steady;
        if next.changes != self.published.changes {
            let earlier = (&self.published.tags, &self.published.status);
            next.changed.follow(earlier, (&next.tags, &next.status), now.steady);
        }
        self.published = Arc::new(next.clone());
        Some(self.published.clone())
    }

    /// When a part of the state was last read.
    pub(crate) fn state_read_at(&self) -> Option<Instant> {
        let places = self.spec.state_reads.iter().filter_map(|target| place(*target, self.next.tags.len()));
        places.map(|place| self.read_at[place]).max()
    }

    pub(crate) fn update(&mut self, readings: &mut Readings, Now { instant: now, steady: time }: Now) {
        self.unpublished = true;
        self.pace = readings.pace;
        self.take_stats(readings.stats);
        self.book_times(Now { instant: now, steady: time });
        self.own_bits.extend(readings.counter_bits.drain(..));
        let tags = &mut self.next.tags;
        let mut changed = false;
        let mut answered = false;
        let mut counted = Vec::new();
        for Reading { target, value, count, at } in readings.values.drain(..) {
            let Some((sample, place)) = slot(target, tags, &mut self.reported) else { continue };
            let new = Sample::received(value, time);
            changed |= new.value != sample.value;
            answered |= has_data(&new);
            *sample = new;
            self.read_at[place] = at;
            if self.screens.contains_key(&place) {
                counted.push(place);
                match count {
                    Some(count) => self.exact_counts.insert(place, count),
                    None => self.exact_counts.remove(&place),
                };
            }
        }
        if std::mem::take(&mut readings.confirmed) {
            self.confirmed_at = now;
            counted = self.screens.keys().copied().collect();
            // Only what was read counts here: derived values follow from it.
            for &target in &self.spec.reads {
                if let Some((sample, _)) = slot(target, tags, &mut self.reported).filter(|(sample, _)| has_data(sample))
                {
                    sample.time = time;
                    answered = true;
                }
            }
        }
        self.next.changes += u64::from(changed);
        if answered {
            self.next.data_at = Some(now);
            if !self.next.online {
                self.next.online = true;
                self.next.since = time;
                self.next.why_down = None;
                let unread = tags.iter_mut().chain(&mut self.reported).filter(|sample| sample.value == Err(Bad::Down));
                unread.for_each(|sample| *sample = Sample { value: Err(Bad::Waiting), time });
                self.emit(time, EventKind::Online);
            }
        } else if !self.next.online {
            // A link that yields nothing but refusals is not a machine that is up.
            if self.stats.cycles > 0 && changed {
                self.mark_down("it answers, but gives no value", time);
            }
            return self.translate(time);
        }
        self.translate(time);
        counted.sort_unstable();
        counted.dedup();
        self.follow_alarms(time);
        self.follow_batch(time);
        self.count(&counted, time);
    }

    pub(crate) fn set_waiting_for_wire(&mut self, waiting: bool, now: Instant) {
        self.reachable_since = (!waiting || !Safeguard::StayUpWhileWaiting.applies()).then_some(now);
        // A silent neighbour holds the wire for a whole timeout, and this machine's cycle is that much longer.
        let timeout = self.spec.timing.timeout;
        self.pace = Pace { tags: self.pace.tags.max(timeout), state: self.pace.state.max(timeout), ..self.pace };
    }

    /// Takes over the figures that the source keeps.
    pub(crate) fn take_stats(&mut self, stats: LinkStats) {
        self.stats = LinkStats { counter_jumps: self.stats.counter_jumps, restarts: self.stats.restarts, ..stats };
    }

    /// Turns old values stale, and returns why the machine is lost if all of them are. This runs on a timer, so that
    /// it does not depend on the source making progress.
    pub(crate) fn check_age(&mut self, now: Now) -> Result<(), String> {
        if !self.next.online {
            return Ok(());
        }
        let spec = self.spec.clone();
        let pace = self.pace;
        let own_limit = |poll: &Duration| pace.own_stale_after(&spec.timing, *poll);
        let tags_limit = pace.stale_after(&spec.timing, pace.tags);
        let all_have_own_poll = || spec.reads.iter().all(|target| spec.poll_of(*target).is_some());
        let limit = spec.polls.values().min().filter(|_| all_have_own_poll()).map_or(tags_limit, own_limit);
        let silent_since = self.reachable_since.zip(self.next.data_at).map(|(reachable, data)| reachable.max(data));
        if silent_since.is_some_and(|since| now.instant > since + limit) {
            let limit = Duration::from_millis(limit.as_millis() as u64);
            return Err(format!("no good value for {}", humantime::format_duration(limit)));
        }
        let changes = self.next.changes;
        self.expire(spec.reads.iter().copied().filter(|target| spec.poll_of(*target).is_none()), tags_limit, now);
        self.expire(spec.state_reads.iter().copied(), pace.stale_after(&spec.timing, pace.state), now);
        for (tag, poll) in &spec.polls {
            self.expire([Target::Point(*tag)], own_limit(poll), now);
        }
        if self.next.changes != changes {
            self.translate(now.steady);
            self.interrupt_bad_counters();
            self.unpublished = true;
        }
        Ok(())
    }

    fn expire(&mut self, targets: impl IntoIterator<Item = Target>, limit: Duration, now: Now) {
        let time = now.steady;
        let read_before = now.instant.checked_sub(limit);
        let Some(read_before) = read_before.filter(|before| self.confirmed_at < *before) else { return };
        for target in targets {
            let count = self.next.tags.len();
            let Some(place) = place(target, count).filter(|place| self.read_at[*place] < read_before) else { continue };
            if has_data(if place < count { &self.next.tags[place] } else { &self.reported[place - count] })
                && let Some((sample, _)) = slot(target, &mut self.next.tags, &mut self.reported)
            {
                *sample = Sample { value: Err(Bad::Stale), time };
                self.next.changes += 1;
            }
        }
    }

    /// Marks the machine as down.
    pub(crate) fn lose(&mut self, reason: &str, time: SystemTime) {
        let samples = self.next.tags.iter_mut().chain(&mut self.reported);
        for sample in samples.filter(|sample| !matches!(sample.value, Err(Bad::Absent | Bad::Down))) {
            *sample = Sample { value: Err(Bad::Down), time };
        }
        self.mark_down(reason, time);
        self.translate(time);
        self.interrupt_bad_counters();
        self.batch = None;
        self.unpublished = true;
    }

    fn mark_down(&mut self, reason: &str, time: SystemTime) {
        let before = self.next.why_down.replace(reason.into());
        if before.as_deref() != Some(reason) {
            self.next.changes += 1;
        }
        if before.is_none() {
            self.next.online = false;
            self.next.since = time;
            self.emit(time, EventKind::Lost(reason.into()));
        }
    }

    fn translate(&mut self, time: SystemTime) {
        let before = self.next.status;
        self.next.status = self.spec.mapping.translate_signals(&self.reported, &mut self.next.tags, time);
        if !self.next.online {
            self.withhold_configured(Bad::Down, time);
        }
        let status = self.next.status;
        if status.state.value != before.state.value {
            self.next.state_since = time;
        }
        let from = Activity::of(&before);
        let to = Activity::of(&status);
        if from != to {
            self.emit(if to.is_some() { time } else { before.state.time }, EventKind::Activity { from, to });
        }
        if status.unknown_state != 0 && status.unknown_state != before.unknown_state {
            self.report_unknown_state();
        }
    }

    /// A configured design speed says nothing about a machine that is not there.
    fn withhold_configured(&mut self, bad: Bad, time: SystemTime) {
        if self.next.status.design_speed.value.is_ok() {
            self.next.status.design_speed = Sample { value: Err(bad), time };
        }
    }

    fn report_unknown_state(&mut self) {
        let status = self.next.status;
        let finding = if self.reported[0].is_absent() {
            let value = status.ws_state_code.good().unwrap_or_default();
            let unknown = status.unknown_state;
            let tag = self.spec.mapping.roles.state.map(|tag| self.spec.point(tag).name.as_str());
            let evidence =
                format!("the state value {value} has the part {unknown} (0x{unknown:x}), which fits no table");
            Finding::new(
                "unknown_state",
                tag,
                evidence,
                format!("[machine.states] {unknown} = \"<the WS state it means>\""),
            )
        } else {
            let evidence = format!("{} is no PackML state", status.unknown_state.cast_signed());
            Finding::new(
                "unknown_state",
                Some("StateCurrent"),
                evidence,
                "check its `address`, `type` and `byte_order`",
            )
        };
        self.report(finding);
    }

    /// The next snapshot, for a change that has to be published.
    pub(crate) fn edit(&mut self) -> &mut Snapshot {
        self.next.changes += 1;
        self.unpublished = true;
        &mut self.next
    }

    pub(crate) fn report(&mut self, finding: Finding) {
        let known = self.findings.iter().any(|known| known.kind == finding.kind && known.tag == finding.tag);
        if !known && self.findings.len() < MAX_FINDINGS {
            self.effects.push(Effect::Found(finding.clone()));
            self.findings.push(finding);
        }
    }

    pub(crate) fn emit(&mut self, time: SystemTime, kind: EventKind) {
        self.effects.push(Effect::Event(time, kind));
    }
}

/// Whether the machine gave a value, even one that cannot be used.
fn has_data(sample: &SignalSample) -> bool {
    matches!(sample.value, Ok(_) | Err(Bad::Implausible(_)))
}

/// The place of a target among the tags followed by the reported PackTags.
fn place(target: Target, tags: usize) -> Option<usize> {
    match target {
        Target::Point(tag) => Some(tag),
        Target::Pack(tag) => Reported::TAGS.iter().position(|known| *known == tag).map(|position| tags + position),
    }
}

fn slot<'a>(
    target: Target,
    tags: &'a mut Tags,
    reported: &'a mut [SignalSample; 4],
) -> Option<(&'a mut SignalSample, usize)> {
    let count = tags.len();
    let place = place(target, tags.len())?;
    Some((if place < count { &mut tags[place] } else { &mut reported[place - count] }, place))
}
