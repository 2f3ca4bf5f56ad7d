//! Links that do not work as configured: another protocol, too slow, or refusing described tags.

use std::time::Duration;

use humantime::format_duration;
use packgate_engine::{Failure, Finding, ReadKind, Target};
use packgate_mappings::Bad;

use super::{Look, Once, Verdict, correction};
use crate::runtime::{WrongProtocol, source_of};

const LEFT_OUT: [&str; 2] = ["tag_breaks_link", "register_ignored"];
/// Findings that only a machine can have that has answered in its protocol.
const HAS_ANSWERED: [&str; 4] = ["wrong_echo", "extra_bytes", "timeouts", "needs_connect_pause"];
/// One cycle of this length is evidence enough.
const LONG_CYCLE: Duration = Duration::from_secs(20);

/// An address that answers, but has never answered in the configured protocol.
#[derive(Default)]
pub(super) struct OtherProtocol(Once);

impl OtherProtocol {
    pub(super) fn check(&mut self, look: &Look) -> Option<Verdict> {
        let WrongProtocol { kind, name, fix } = source_of(look.spec).advice().wrong_protocol.as_ref()?;
        // A refusal is an answer too, and so is a reply that could not be used.
        let has_answered = look.snapshot.data_at.is_some() || look.stats.latency.count > 0;
        if has_answered || HAS_ANSWERED.iter().any(|kind| look.has_finding(kind)) {
            return self.0.close(kind);
        }
        let failure = look.stats.last_failure.filter(|failure| look.stats.failures[*failure as usize] >= 2)?;
        let address = &look.spec.endpoint;
        let reason = look.snapshot.why_down.as_deref()?;
        let evidence = match failure {
            Failure::Garbage => format!("{address} answers, but it is not {name}: {reason}"),
            Failure::Timeout | Failure::Closed => format!(
                "{address} can be reached but has never answered in {name} ({reason}); it may also be that \
                 another client holds its only connection"
            ),
            Failure::Connect | Failure::Refused => return None,
        };
        self.0.give(Finding::new(kind, None, evidence, *fix))
    }
}

/// A poll period that the machine cannot keep.
#[derive(Default)]
pub(super) struct Pace {
    cycles: u64,
    overruns: u64,
    /// The requests that had been missed when the last cycle ended.
    misses: u64,
    /// The unbroken run of cycles that were too slow: how many, the shortest and the longest.
    slow: Option<(u32, Duration, Duration)>,
}

impl Pace {
    pub(super) fn check(&mut self, look: &Look) -> Option<Finding> {
        let stats = look.stats;
        let poll = look.spec.timing.poll;
        let cycles = stats.cycles.saturating_sub(std::mem::replace(&mut self.cycles, stats.cycles));
        let overruns = stats.overruns.saturating_sub(std::mem::replace(&mut self.overruns, stats.overruns));
        let cycle = stats.cycle.filter(|_| cycles > 0)?;
        // Waiting for a lost reply says nothing of how fast the machine is. On a shared line it costs two timeouts.
        let misses = stats.failures[Failure::Timeout as usize] + stats.failures[Failure::Garbage as usize];
        let missed = misses.saturating_sub(std::mem::replace(&mut self.misses, misses));
        let cycle =
            cycle.saturating_sub(look.spec.timing.timeout.saturating_mul((2 * missed).try_into().unwrap_or(u32::MAX)));
        let (count, shortest, longest) = self.slow.take().unwrap_or((0, cycle, cycle));
        if overruns < cycles || cycle < poll.mul_f64(1.1) {
            return None;
        }
        let count = count + cycles as u32;
        let shortest = shortest.min(cycle);
        let longest = longest.max(cycle);
        if count < 2 && (missed > 0 || cycle < LONG_CYCLE.max(2 * poll)) || shortest * count < Duration::from_secs(4) {
            self.slow = Some((count, shortest, longest));
            return None;
        }
        let evidence = format!(
            "reading all tags takes {} ms, so the machine cannot keep the poll period of {}",
            cycle.as_millis(),
            format_duration(poll)
        );
        let mut fix = format!("poll = \"{}\"", rounded_up(longest.mul_f64(1.25)));
        if let Some(fresh) = keep_fresh(look, cycle) {
            fix = format!("{fix} and {fresh}");
        }
        Some(Finding::new("slow_poll", None, evidence, fix))
    }
}

/// The settings that keep the counts and speeds as fresh as they are, if they are a small part of a `cycle`.
fn keep_fresh(look: &Look, cycle: Duration) -> Option<String> {
    let spec = look.spec;
    let is_good = |target: &&Target| matches!(target, Target::Point(tag) if look.snapshot.tags[*tag].value.is_ok());
    let good = || spec.reads.iter().filter(is_good);
    let production = good().filter(|target| spec.read_kind(**target) == ReadKind::Production);
    let names: Vec<_> = production.map(|target| spec.name_of(*target)).collect();
    let their_time = cycle.mul_f64(names.len() as f64 / good().count().max(1) as f64);
    let setting = format!("poll = \"{}\"", format_duration(spec.timing.poll));
    (!names.is_empty() && their_time < spec.timing.poll / 5)
        .then(|| correction(names.iter().map(String::as_str), &setting))
}

fn rounded_up(time: Duration) -> String {
    match time.as_millis() {
        millis @ ..=900 => format!("{}ms", millis.next_multiple_of(100)),
        millis => format!("{}s", millis.div_ceil(1000)),
    }
}

/// A machine that answers, but time and again too late, where its source cannot tell that from a lost reply.
#[derive(Default)]
pub(super) struct Timeouts {
    timeouts: u64,
    /// When the first of the recent timeouts came, how many came before it, and the values read up to then.
    first: Option<(Duration, u64, u64)>,
}

impl Timeouts {
    pub(super) fn check(&mut self, look: &Look) -> Option<Finding> {
        let timeouts = look.stats.late_replies;
        let timeout = look.spec.timing.timeout;
        let before = std::mem::replace(&mut self.timeouts, timeouts);
        if timeouts == before || source_of(look.spec).hears_late_replies() {
            return None;
        }
        self.first = self.first.filter(|(since, ..)| look.elapsed < *since + Duration::from_mins(1));
        let (_, before, values) = *self.first.get_or_insert((look.elapsed, before, look.stats.values));
        // A machine that gives no value in between has fallen silent, and is simply down.
        (timeouts >= before + 3 && look.stats.values > values).then(|| {
            let evidence = format!("within a minute, three replies took longer than {}", format_duration(timeout));
            Finding::new("timeouts", None, evidence, format!("timeout = \"{}\"", rounded_up(3 * timeout)))
        })
    }
}

/// Described tags that the machine has refused from the start.
#[derive(Default)]
pub(super) struct Refusals {
    /// `None` until all tags have been read.
    refused: Option<Vec<usize>>,
    once: Once,
}

impl Refusals {
    const KIND: &str = "tags_refused";

    pub(super) fn check(&mut self, look: &Look) -> Option<Verdict> {
        let tags = &look.snapshot.tags;
        if !look.snapshot.online || look.stats.cycles < 2 || self.once == Once::Closed {
            return None;
        }
        let refused = self
            .refused
            .get_or_insert_with(|| (0..tags.len()).filter(|tag| tags[*tag].value == Err(Bad::Refused)).collect());
        // A tag that gets no reply at all has a finding of its own.
        let is_left_out = |name: &str| {
            look.findings.iter().any(|it| LEFT_OUT.contains(&it.kind.as_str()) && it.tag.as_deref() == Some(name))
        };
        refused.retain(|tag| tags[*tag].value.is_err() && !is_left_out(&look.spec.point(*tag).name));
        let Some(first) = refused.first().map(|tag| look.spec.point(*tag)) else { return self.once.close(Self::KIND) };
        if self.once == Once::Given || look.elapsed < Duration::from_secs(5) || look.has_finding("stays_busy") {
            return None;
        }
        let more = if refused.len() > 1 { format!(" and {} more tags", refused.len() - 1) } else { String::new() };
        let number = first.number.map(|number| format!(" ({number})")).unwrap_or_default();
        let evidence = format!("the machine refuses to give this tag{number}{more}");
        let fix = source_of(look.spec).advice().refused_tags;
        self.once.give(Finding::new(Self::KIND, Some(&first.name), evidence, fix))
    }
}
