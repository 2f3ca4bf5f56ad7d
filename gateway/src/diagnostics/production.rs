//! Holds the speed and the production counter against each other.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use packgate_engine::Finding;
use packgate_mappings::{Program, Quantity, Speed, catalogue};
use packgate_protocols::packml::{State, UnitMode};
use packgate_protocols::{Number, TagNumber};

use super::{Look, Once, Verdict, correction};

/// A new reading of the production counter while the machine produces.
pub(super) struct Step {
    pub tag: usize,
    /// Since the reading before.
    pub time: Duration,
    moved: bool,
    /// The items counted in that time, and those that the speed promises.
    pub counted: f64,
    promised: Option<f64>,
}

#[derive(Default)]
pub(super) struct Stepper(Option<(SystemTime, Number, f64)>);

/// The machine is not producing, or its counter is not known.
pub(super) struct Interrupted;

impl Stepper {
    pub(super) fn next(&mut self, look: &Look) -> Result<Option<Step>, Interrupted> {
        let snapshot = look.snapshot;
        let status = &look.snapshot.status;
        // A machine that is being cleaned or run empty operates without counting.
        let produces = status.state.good() == Some(State::Execute)
            && status.unit_mode.good().is_none_or(|mode| mode == UnitMode::PRODUCTION)
            && status.program.good().is_none_or(|it| matches!(it, Program::Production | Program::Undefined));
        let tag = look.spec.mapping.roles.production_in(&snapshot.tags).processed.filter(|_| produces);
        let totals = &snapshot.ledger.totals;
        let reading =
            tag.and_then(|tag| Some((tag, totals.counters.get(&tag)?.followed()?, totals.production.processed?)));
        let before = self.0.take();
        let (tag, (value, now), total) = reading.ok_or(Interrupted)?;
        self.0 = Some((now, value, total));
        Ok(before.filter(|(then, ..)| *then < now).map(|(then, old_value, old_total)| {
            let time = now.duration_since(then).unwrap_or_default();
            let promised = status.current_speed.good().map(|speed| speed * time.as_secs_f64() / 60.0);
            Step { tag, time, moved: value != old_value, counted: total - old_total, promised }
        }))
    }
}

/// A speed that is 60 times off its counter.
#[derive(Default)]
pub(super) struct SpeedScale {
    stepper: Stepper,
    /// From one change of the counter to a later one, so that a counter that moves in bursts is measured right.
    window: Option<Window>,
    /// Whether the window before this one found the speed too high or too low.
    was_too_high: Option<bool>,
    settled: bool,
}

#[derive(Default)]
struct Window {
    time: Duration,
    changes: u32,
    counted: f64,
    promised: f64,
}

impl SpeedScale {
    pub(super) fn check(&mut self, look: &Look) -> Option<Finding> {
        let speed = look.spec.mapping.roles.speed.filter(|_| !self.settled)?;
        let step = self.stepper.next(look).inspect_err(|_| self.window = None).ok()??;
        let (Some(window), Some(promised)) = (&mut self.window, step.promised) else {
            self.window = (step.moved && step.promised.is_some()).then(Window::default);
            return None;
        };
        window.time += step.time;
        window.changes += u32::from(step.moved);
        window.counted += step.counted;
        window.promised += promised;
        if !step.moved || window.changes < 2 || window.time < Duration::from_secs(3) {
            return None;
        }
        let window = std::mem::take(window);
        let ratio = window.promised / window.counted;
        let about_sixty = |ratio| (40.0..90.0).contains(&ratio);
        let too_high = (about_sixty(ratio) || about_sixty(1.0 / ratio)).then_some(ratio > 1.0);
        let confirmed = too_high.filter(|_| self.was_too_high == too_high);
        self.was_too_high = too_high;
        self.settled = confirmed.is_some() || (0.5..2.0).contains(&ratio);
        confirmed.map(|too_high| wrong_unit(look, speed, step.tag, &window, too_high))
    }
}

fn wrong_unit(look: &Look, speed: Speed, counter: usize, window: &Window, too_high: bool) -> Finding {
    let spec = look.spec;
    let roles = &look.spec.mapping.roles;
    let a_minute = |items: f64| items * 60.0 / window.time.as_secs_f64();
    let evidence = format!(
        "it gives {:.0} items a minute, but {} rises by {:.0} a minute: the speed is about 60 times too {}",
        a_minute(window.promised),
        spec.point(counter).name,
        a_minute(window.counted),
        if too_high { "high" } else { "low" },
    );
    let seconds = 60.0 / speed.unit.to_items_a_minute(1.0, 1.0) * if too_high { 60.0 } else { 1.0 / 60.0 };
    let fix = match [(1.0, "s"), (60.0, "min"), (3600.0, "h")].iter().find(|(it, _)| (it / seconds - 1.0).abs() < 0.1) {
        Some((_, time)) => {
            // The set and design speeds usually share the unit, and then are of the same size.
            let design = if let Some(Quantity::Tag(design)) = roles.design_speed { Some(design) } else { None };
            let value = |speed: &Speed| look.snapshot.tags[speed.tag].to_f64().good().unwrap_or_default();
            let is_alike =
                |other: &Speed| other.unit == speed.unit && (0.2..10.0).contains(&(value(other) / value(&speed)));
            let mut tags: Vec<_> = [roles.set_speed, design].into_iter().flatten().filter(is_alike).collect();
            tags.insert(0, speed);
            tags.dedup();
            let unit = format!("unit = \"{}/{time}\"", if speed.unit.packs { "packs" } else { "1" });
            correction(tags.iter().map(|it| spec.point(it.tag).name.as_str()), &unit)
        }
        None => "check `items_per_count`, and which counter is `processed`".to_owned(),
    };
    Finding::new("speed_scale", Some(&spec.point(speed.tag).name), evidence, fix)
}

/// A production counter that stands still in Execute.
#[derive(Default)]
pub(super) struct Standstill {
    stepper: Stepper,
    /// Time in Execute since the counter moved, and the items that the speed promises for it.
    still: Duration,
    promised: f64,
    /// The longest standstill that ended, which shows a PLC that counts in bursts.
    longest: Duration,
    /// The totals of the other counters when this one had stood for a while.
    others: BTreeMap<usize, f64>,
    once: Once,
}

impl Standstill {
    pub(super) const KIND: &str = "counter_still";
    const PALLETS: TagNumber = TagNumber(50001);
    const ENOUGH_COUNTS: f64 = 20.0;

    pub(super) fn check(&mut self, look: &Look) -> Option<Verdict> {
        let step = self.stepper.next(look).ok()??;
        if step.moved {
            self.longest = self.longest.max(std::mem::take(&mut self.still));
            self.promised = 0.0;
            self.others.clear();
            return if self.once == Once::Given { self.once.close(Self::KIND) } else { None };
        }
        if step.promised.is_some_and(|promised| promised <= 0.0) || self.once != Once::Open {
            return None;
        }
        let spec = look.spec;
        let snapshot = look.snapshot;
        let design = snapshot.status.design_speed.good().map(|speed| speed * step.time.as_secs_f64() / 60.0);
        let promised = step.promised.or(design);
        self.still += step.time;
        self.promised += promised.unwrap_or_default();
        if self.others.is_empty() && self.still > Duration::from_secs(1) {
            self.others =
                snapshot.ledger.totals.counters.iter().filter_map(|(tag, it)| Some((*tag, it.total()?))).collect();
        }
        if self.still < (5 * self.longest).max(Duration::from_secs(10)) {
            return None;
        }

        let roles = &spec.mapping.roles;
        let point = spec.point(step.tag);
        let stand_in = self.stand_in(look);
        let due_counts = self.promised / roles.items_per_count_in(&snapshot.tags).unwrap_or(f64::INFINITY);
        let patience = match stand_in {
            // The speed may be in bottles, of which a pallet takes minutes to fill.
            _ if point.number == Some(Self::PALLETS) && roles.items_per_count.is_none() => 900,
            Some((_, rise)) if due_counts.max(rise / 2.0) >= Self::ENOUGH_COUNTS => 10,
            _ if due_counts >= Self::ENOUGH_COUNTS => 30,
            _ if promised.is_none() => 300,
            _ => return None,
        };
        if self.still.as_secs() < patience {
            return None;
        }
        let value = snapshot.tags[step.tag].to_number().good()?;
        let seconds = self.still.as_secs();
        let evidence = format!("the production counter has stood still at {value} for {seconds} s in Execute");
        let (evidence, fix) = match stand_in.map(|(tag, rise)| (&spec.point(tag).name, rise)) {
            Some((other, rise)) => {
                (format!("{evidence}, while {other} rose by {rise:.0}"), format!("processed = {other:?}"))
            }
            None => (evidence, "processed = \"<a counter that moves, or none>\"".to_owned()),
        };
        self.once.give(Finding::new(Self::KIND, Some(&point.name), evidence, fix))
    }

    /// The counter that seems to count production instead, with its rise: a standard one, or one that keeps pace.
    fn stand_in(&self, look: &Look) -> Option<(usize, f64)> {
        let rises = self.others.iter().filter_map(|(tag, before)| {
            let rise = look.snapshot.ledger.totals.counters.get(tag)?.total()? - before;
            (rise > 0.0).then_some((*tag, rise))
        });
        let rows = catalogue::production_counters();
        let standard = || rows.iter().map(|row| row.processed).chain(rows.iter().filter_map(|row| row.good));
        let ranked = rises.filter_map(|(tag, rise)| {
            let rank = standard().position(|number| Some(number) == look.spec.point(tag).number);
            let keeps_pace = (0.5..2.0).contains(&(rise / self.promised));
            Some((rank.or(keeps_pace.then_some(usize::MAX))?, tag, rise))
        });
        ranked.min_by_key(|(rank, ..)| *rank).map(|(_, tag, rise)| (tag, rise))
    }
}
