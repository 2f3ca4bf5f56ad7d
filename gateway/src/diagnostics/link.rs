//! Links that do not work as configured: not WS, too slow, or refusing described tags.

use std::time::Duration;

use humantime::format_duration;
use packgate_mappings::Bad;

use super::{Look, Once, Verdict};
use crate::config::Protocol;
use crate::machine::{Failure, Finding};

/// An address that answers, but has never answered in WS.
#[derive(Default)]
pub struct NotWs(Once);

impl NotWs {
    const KIND: &str = "not_ws";

    pub fn check(&mut self, look: &Look) -> Option<Verdict> {
        if look.snapshot.data_at.is_some() || look.spec.protocol != Protocol::Ws {
            return self.0.close(Self::KIND);
        }
        let failure = look.stats.last_failure.filter(|failure| look.stats.failures[*failure as usize] >= 2)?;
        let (address, reason) = (&look.spec.endpoint, look.snapshot.why_down.as_deref()?);
        let evidence = match failure {
            Failure::Garbage => format!("{address} answers, but it is not WS: {reason}"),
            Failure::Timeout | Failure::Closed => format!(
                "{address} accepts the connection but does not answer ({reason}): it is not WS, it is slower than \
                 `timeout`, or another client holds its only connection"
            ),
            Failure::Connect | Failure::Refused => return None,
        };
        let fix = "address = \"<host>:<the WS port, usually 50000 or 5000>\"";
        self.0.give(Finding::new(Self::KIND, None, evidence, fix))
    }
}

/// A poll period that the machine cannot keep.
#[derive(Default)]
pub struct Pace {
    cycles: u64,
    overruns: u64,
    /// The unbroken run of cycles that were too slow: how many, the shortest and the longest.
    slow: Option<(u32, Duration, Duration)>,
}

impl Pace {
    pub fn check(&mut self, look: &Look) -> Option<Finding> {
        let (stats, poll) = (look.stats, look.spec.timing.poll);
        let cycles = stats.cycles.saturating_sub(std::mem::replace(&mut self.cycles, stats.cycles));
        let overruns = stats.overruns.saturating_sub(std::mem::replace(&mut self.overruns, stats.overruns));
        let cycle = stats.cycle.filter(|_| cycles > 0)?;
        let (count, shortest, longest) = self.slow.take().unwrap_or((0, cycle, cycle));
        if overruns < cycles || cycle < poll.mul_f64(1.1) {
            return None;
        }
        let (count, shortest, longest) = (count + cycles as u32, shortest.min(cycle), longest.max(cycle));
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
pub struct Timeouts {
    timeouts: u64,
    /// When the first of the recent timeouts came, how many came before it, and the values read up to then.
    first: Option<(Duration, u64, u64)>,
}

impl Timeouts {
    pub fn check(&mut self, look: &Look) -> Option<Finding> {
        let (timeouts, timeout) = (look.stats.failures[Failure::Timeout as usize], look.spec.timing.timeout);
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
pub struct Refusals {
    /// `None` until all tags have been read.
    refused: Option<Vec<usize>>,
    once: Once,
}

impl Refusals {
    const KIND: &str = "tags_refused";

    pub fn check(&mut self, look: &Look) -> Option<Verdict> {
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
        let evidence = format!("the machine refuses to give this tag ({}){more}", first.number);
        let fix = match look.spec.protocol {
            Protocol::Ws => "check that `description` is this machine's; `packgate scan` shows which tags it has",
            Protocol::Modbus => "check its `address` in [machine.registers]",
            Protocol::Opcua => "check its node id and the user's rights",
        };
        self.once.give(Finding::new(Self::KIND, Some(&first.name), evidence, fix))
    }
}
