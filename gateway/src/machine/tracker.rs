//! Turns readings into snapshots and events: quality, translation, totals, times, alarms and orders.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use packgate_mappings::{Bad, Reported, Sample, Step, Totals};
use packgate_protocols::packml::{Alarm, ResetScope};
use tokio::sync::watch;

use super::feed::{Pace, Reading};
use super::orders::Candidate;
use super::progress::Progress;
use super::{Activity, EventKind, Events, Finding, LinkStats, Memory, Severity, Snapshot, Spec};
use crate::clock;
use crate::sources::Target;

/// More than this, and the first ones need mending before the rest are of any use.
const MAX_FINDINGS: usize = 100;

/// Why a machine is down after a shutdown or a reload, which is nothing to warn of.
pub(super) const LET_GO: &str = "the gateway has let go of it";

pub struct Tracker {
    pub(super) spec: Arc<Spec>,
    pub(super) events: Events,
    publisher: watch::Sender<Arc<Snapshot>>,
    /// The next snapshot.
    pub(super) next: Snapshot,
    reported: Reported,
    /// When each tag, and after them each reported PackTag, was last read.
    read_at: Vec<Instant>,
    /// When a source that is told only of changes last vouched for all its values.
    confirmed_at: Instant,
    /// Times are booked up to here.
    booked_at: Instant,
    pace: Pace,
    batch: Option<Candidate>,
    pub(super) progress: Progress,
    pub(super) stats: LinkStats,
    pub(super) findings: Vec<Finding>,
}

impl Tracker {
    pub(super) fn new(spec: Arc<Spec>, events: Events, memory: Memory) -> Self {
        let (now, time) = (Instant::now(), clock::now());
        let (mut tags, mut reported) = (vec![Sample::ABSENT; spec.description.points.len()], Reported::default());
        for &target in &spec.reads {
            if let Some((sample, _)) = slot(target, &mut tags, &mut reported) {
                *sample = Sample { value: Err(Bad::Waiting), time };
            }
        }
        let mut next = Snapshot {
            time,
            changes: 0,
            online: false,
            since: time,
            why_down: None,
            data_at: None,
            status: spec.mapping.translate(&reported, &mut tags, time),
            state_since: time,
            tags: Arc::new(tags),
            totals: Arc::new(Totals::new(spec.counters.iter().copied())),
            times: Default::default(),
            alarms: Arc::default(),
            warnings: Arc::default(),
            orders: Arc::default(),
            state_requested: None,
            mode_requested: None,
            pulses: Vec::new(),
        };
        memory.restore(&spec, &mut next);
        let mut tracker = Self {
            events,
            publisher: watch::Sender::new(Arc::new(next.clone())),
            reported,
            read_at: vec![now; next.tags.len() + Reported::TAGS.len()],
            confirmed_at: now,
            booked_at: now,
            pace: Pace { tags: spec.timing.poll, state: spec.timing.state_poll },
            batch: None,
            progress: Progress::default(),
            stats: LinkStats::default(),
            findings: Vec::new(),
            next,
            spec,
        };
        tracker.withhold_configured(Bad::Waiting, time);
        tracker.publish();
        tracker
    }

    pub(super) fn watch(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.publisher.subscribe()
    }

    pub(super) fn update(
        &mut self,
        readings: impl Iterator<Item = Reading>,
        confirmed: bool,
        pace: Pace,
        stats: LinkStats,
    ) {
        let (now, time) = (Instant::now(), clock::now());
        self.pace = pace;
        self.stats = LinkStats { counter_jumps: self.stats.counter_jumps, ..stats };
        self.book_times(now);
        let tags = Arc::make_mut(&mut self.next.tags);
        let (mut changed, mut answered, mut counted) = (false, false, Vec::new());
        for Reading { target, value, at } in readings {
            let Some((sample, place)) = slot(target, tags, &mut self.reported) else { continue };
            let new = Sample::read(value, time);
            changed |= new.value != sample.value;
            answered |= has_data(&new);
            *sample = new;
            self.read_at[place] = at;
            if self.next.totals.counters.contains_key(&place) {
                counted.push(place);
            }
        }
        if confirmed {
            self.confirmed_at = now;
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
                (self.next.online, self.next.since, self.next.why_down) = (true, time, None);
                let unread =
                    tags.iter_mut().chain(&mut self.reported.0).filter(|sample| sample.value == Err(Bad::Down));
                unread.for_each(|sample| *sample = Sample { value: Err(Bad::Waiting), time });
                tracing::info!(machine = self.spec.name, "online");
                self.emit(time, EventKind::Online);
            }
        } else if !self.next.online {
            // A link that yields nothing but refusals is not a machine that is up.
            if self.stats.cycles > 0 && changed {
                self.mark_down("it answers, but gives no value", time);
            }
            self.translate(time);
            return self.publish();
        }
        self.translate(time);
        self.count(&counted);
        self.follow_alarms(time);
        self.follow_batch();
        self.publish();
        self.check_progress();
    }

    /// Turns old values stale. This runs on a timer, so that it does not depend on the source making progress.
    pub(super) fn tick(&mut self) {
        let (now, time, changes) = (Instant::now(), clock::now(), self.next.changes);
        let timing = self.spec.timing;
        let limit = timing.stale_after(self.pace.tags);
        if self.next.online && self.next.age().is_some_and(|age| age > limit) {
            return self.lose(&format!(
                "no good value for {}",
                humantime::format_duration(Duration::from_millis(limit.as_millis() as u64))
            ));
        }
        if self.next.online {
            let spec = self.spec.clone();
            self.expire(&spec.reads, now.checked_sub(limit), time);
            self.expire(&spec.state_reads, now.checked_sub(timing.stale_after(self.pace.state)), time);
        }
        if self.next.changes != changes {
            self.translate(time);
        }
        self.check_deadlines(time);
        if self.next.changes != changes {
            self.publish();
        }
    }

    fn expire(&mut self, targets: &[Target], read_before: Option<Instant>, time: SystemTime) {
        let Some(read_before) = read_before.filter(|before| self.confirmed_at < *before) else { return };
        for &target in targets {
            let count = self.next.tags.len();
            let Some(place) = place(target, count).filter(|place| self.read_at[*place] < read_before) else { continue };
            if has_data(self.next.tags.get(place).unwrap_or_else(|| &self.reported.0[place - count]))
                && let Some((sample, _)) =
                    slot(target, Arc::make_mut(&mut self.next.tags).as_mut_slice(), &mut self.reported)
            {
                *sample = Sample { value: Err(Bad::Stale), time };
                self.next.changes += 1;
            }
        }
    }

    /// Marks the machine as down.
    pub(super) fn lose(&mut self, reason: &str) {
        let time = clock::now();
        let samples = Arc::make_mut(&mut self.next.tags).iter_mut().chain(&mut self.reported.0);
        for sample in samples.filter(|sample| !matches!(sample.value, Err(Bad::Absent | Bad::Down))) {
            *sample = Sample { value: Err(Bad::Down), time };
        }
        self.mark_down(reason, time);
        self.translate(time);
        self.batch = None;
        self.abandon_progress();
        self.publish();
    }

    fn mark_down(&mut self, reason: &str, time: SystemTime) {
        let before = self.next.why_down.replace(reason.into());
        if before.as_deref() != Some(reason) {
            self.next.changes += 1;
        }
        if before.is_none() {
            (self.next.online, self.next.since) = (false, time);
            if reason != LET_GO {
                tracing::warn!(machine = self.spec.name, reason, "down");
            }
            self.emit(time, EventKind::Lost(reason.into()));
        }
    }

    fn translate(&mut self, time: SystemTime) {
        let before = self.next.status;
        self.next.status =
            self.spec.mapping.translate(&self.reported, Arc::make_mut(&mut self.next.tags).as_mut_slice(), time);
        if !self.next.online {
            self.withhold_configured(Bad::Down, time);
        }
        let status = self.next.status;
        if status.state.value != before.state.value {
            self.next.state_since = time;
        }
        let (from, to) = (Activity::of(&before), Activity::of(&status));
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
        let finding = if self.reported.0[0].is_absent() {
            let (value, unknown) = (status.ws_state_code.good().unwrap_or_default(), status.unknown_state);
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

    fn book_times(&mut self, now: Instant) {
        let elapsed = now - std::mem::replace(&mut self.booked_at, now);
        if let Some(activity) = Activity::of(&self.next.status) {
            self.next.times.book(activity, elapsed);
        }
    }

    fn count(&mut self, counted: &[usize]) {
        let (before, design_speed) = (self.next.totals.production, self.next.status.design_speed.good());
        for &tag in counted {
            let step = Arc::make_mut(&mut self.next.totals).observe(
                tag,
                &self.next.tags,
                &self.spec.mapping.roles,
                design_speed,
            );
            let Some(step) = step.filter(|step| *step != Step::Normal) else { continue };
            let (name, value) = (&self.spec.point(tag).name, self.next.tags[tag].number().good().unwrap_or_default());
            tracing::debug!(machine = self.spec.name, tag = name, value, ?step, "counter");
            if step == Step::Implausible {
                self.stats.counter_jumps += 1;
                let evidence =
                    format!("it jumped to {value}, by more than the machine can have made; the jump is not counted");
                let fix = "check `design_speed` and `items_per_count`, or choose another counter with `processed` or `defective`";
                self.report(Finding::new("counter_jump", Some(name), evidence, fix));
            }
        }
        if self.next.totals.production != before && self.next.orders.active.is_some() {
            Arc::make_mut(&mut self.next.orders).count(self.next.totals.production);
        }
    }

    /// A machine shows one fault code and one warning code at a time, so a new code ends the old one.
    fn follow_alarms(&mut self, time: SystemTime) {
        let (spec, next) = (&self.spec, &mut self.next);
        let kinds = [
            (Severity::Fault, next.status.stop_reason, spec.mapping.roles.fault, &mut next.alarms),
            (Severity::Warning, next.status.warning, spec.mapping.roles.warning, &mut next.warnings),
        ];
        for (severity, code, tag, alarms) in kinds {
            let (Some(code), Some(tag)) = (code.good(), tag) else { continue };
            let (id, active) = (code as i32, alarms.active().first().map_or(0, |alarm| alarm.id));
            if id == active {
                continue;
            }
            let alarms = Arc::make_mut(alarms);
            if let Some(alarm) = alarms.clear(active) {
                self.events.send(spec, time, EventKind::Cleared(severity, alarm.clone()));
            }
            if id != 0 {
                let alarm = Alarm::new(id, spec.text(tag, code).unwrap_or_default(), time);
                alarms.raise(alarm.clone());
                self.events.send(spec, time, EventKind::Raised(severity, alarm));
            }
        }
    }

    fn follow_batch(&mut self) {
        // A booting PLC shows 0 everywhere, which ends no order.
        if self.next.status.ws_state_code.good() == Some(0) {
            self.batch = None;
            return;
        }
        let (Some(batch), totals) = (self.spec.batch, self.next.totals.production) else { return };
        let Some(change) = self.next.orders.change(batch, &self.next.tags, totals, &mut self.batch) else { return };
        let orders = Arc::make_mut(&mut self.next.orders);
        let changed = orders.switch(change);
        orders.count(totals);
        self.next.changes += 1;
        for order in changed {
            self.emit(clock::now(), EventKind::Order(order));
        }
    }

    /// Acknowledges the open alarms and warnings with this code, or all of them. Returns how many there were.
    pub fn acknowledge(&mut self, id: Option<i32>) -> usize {
        let (time, mut count) = (clock::now(), 0);
        for (severity, alarms) in
            [(Severity::Fault, &mut self.next.alarms), (Severity::Warning, &mut self.next.warnings)]
        {
            for alarm in Arc::make_mut(alarms).acknowledge(id, time) {
                self.events.send(&self.spec, time, EventKind::Acknowledged(severity, alarm));
                count += 1;
            }
        }
        self.edit(|_| count)
    }

    pub fn reset_times(&mut self, scope: ResetScope) {
        self.edit(|next| next.times.packml.reset(scope));
    }

    /// Changes the snapshot and publishes it.
    pub fn edit<T>(&mut self, change: impl FnOnce(&mut Snapshot) -> T) -> T {
        let result = change(&mut self.next);
        self.next.changes += 1;
        self.publish();
        result
    }

    pub(super) fn report(&mut self, finding: Finding) {
        let known = self.findings.iter().any(|known| known.kind == finding.kind && known.tag == finding.tag);
        if !known && self.findings.len() < MAX_FINDINGS {
            tracing::warn!(machine = self.spec.name, "{}", crate::logging::Plain(&finding));
            self.findings.push(finding);
        }
    }

    pub(super) fn emit(&self, time: SystemTime, kind: EventKind) {
        self.events.send(&self.spec, time, kind);
    }

    fn publish(&mut self) {
        self.next.time = clock::now();
        self.publisher.send_replace(Arc::new(self.next.clone()));
    }
}

/// Whether the machine gave a value, even one that cannot be used.
fn has_data(sample: &Sample) -> bool {
    matches!(sample.value, Ok(_) | Err(Bad::Implausible(_)))
}

/// The place of a target among the tags followed by the reported PackTags.
fn place(target: Target, tags: usize) -> Option<usize> {
    match target {
        Target::Point(tag) => Some(tag),
        Target::Pack(tag) => Reported::TAGS.iter().position(|known| *known == tag).map(|position| tags + position),
    }
}

fn slot<'a>(target: Target, tags: &'a mut [Sample], reported: &'a mut Reported) -> Option<(&'a mut Sample, usize)> {
    let (count, place) = (tags.len(), place(target, tags.len())?);
    Some((if place < count { &mut tags[place] } else { &mut reported.0[place - count] }, place))
}
