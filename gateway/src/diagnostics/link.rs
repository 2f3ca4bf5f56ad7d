//! Links that do not work as configured: another protocol, too slow, or refusing described tags.

use std::time::Duration;

use humantime::format_duration;
use packgate_engine::{Failure, Finding};
use packgate_mappings::Bad;

use super::{Look, Once, Verdict};
use crate::runtime::{WrongProtocol, source_of};

/// An address that answers, but has never answered in the configured protocol.
#[derive(Default)]
pub(super) struct OtherProtocol(Once);

impl OtherProtocol {
    pub(super) fn check(&mut self, look: &Look) -> Option<Verdict> {
        let WrongProtocol { kind, name, fix } = source_of(look.spec).advice().wrong_protocol.as_ref()?;
        if look.snapshot.data_at.is_some() {
            return self.0.close(kind);
        }
        let failure = look.stats.last_failure.filter(|failure| look.stats.failures[*failure as usize] >= 2)?;
        let address = &look.spec.endpoint;
        let reason = look.snapshot.why_down.as_deref()?;
        let evidence = match failure {
            Failure::Garbage => format!("{address} answers, but it is not {name}: {reason}"),
            Failure::Timeout | Failure::Closed => format!(
                "{address} accepts the connection but does not answer ({reason}): it is not {name}, it is slower than \
                 `timeout`, or another client holds its only connection"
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
        let (count, shortest, longest) = self.slow.take().unwrap_or((0, cycle, cycle));
        if overruns < cycles || cycle < poll.mul_f64(1.1) {
            return None;
        }
        let count = count + cycles as u32;
        let shortest = shortest.min(cycle);
        let longest = longest.max(cycle);
        if count < 2 || shortest * count < Duration::from_secs(4) {
            self.slow = Some((count, shortest, longest));
            return None;
        }
        let evidence = format!(
            "reading all tags takes {} ms, so the machine cannot keep the poll period of {}",
            cycle.as_millis(),
            format_duration(poll)
        );
        Some(Finding::new("slow_poll", None, evidence, format!("poll = \"{}\"", rounded_up(longest.mul_f64(1.25)))))
    }
}

fn rounded_up(time: Duration) -> String {
    match time.as_millis() {
        millis @ ..=900 => format!("{}ms", millis.next_multiple_of(100)),
        millis => format!("{}s", millis.div_ceil(1000)),
    }
}

/// A machine that answers, but time and again too late.
#[derive(Default)]
pub(super) struct Timeouts {
    timeouts: u64,
    /// When the first of the recent timeouts came, how many came before it, and the values read up to then.
    first: Option<(Duration, u64, u64)>,
}

impl Timeouts {
    pub(super) fn check(&mut self, look: &Look) -> Option<Finding> {
        let timeouts = look.stats.failures[Failure::Timeout as usize];
        let timeout = look.spec.timing.timeout;
        let before = std::mem::replace(&mut self.timeouts, timeouts);
        if timeouts == before {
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
        refused.retain(|tag| tags[*tag].value.is_err());
        let Some(first) = refused.first().map(|tag| look.spec.point(*tag)) else { return self.once.close(Self::KIND) };
        if self.once == Once::Given || look.elapsed < Duration::from_secs(5) {
            return None;
        }
        let more = if refused.len() > 1 { format!(" and {} more tags", refused.len() - 1) } else { String::new() };
        let number = first.number.map(|number| format!(" ({number})")).unwrap_or_default();
        let evidence = format!("the machine refuses to give this tag{number}{more}");
        let fix = source_of(look.spec).advice().refused_tags;
        self.once.give(Finding::new(Self::KIND, Some(&first.name), evidence, fix))
    }
}
