//! The ratios and rankings of a report, named as in its JSON.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use packgate_protocols::packml::State;
use serde::Serialize;

use super::{Category, MINUTE, Micros, Pareto, SECOND, Tally};
use crate::WsState;

/// A performance above this is more than the tolerance of a design speed.
const TOO_FAST: f64 = 1.05;
/// The same for less than a minute of running, in which the times of single readings weigh more.
const TOO_FAST_BRIEFLY: f64 = 1.2;
/// Less running time than this says nothing about a speed.
const SHORTEST_RUN: Micros = 2 * SECOND;
/// Counters that differ by a smaller share of the items agree.
const COUNT_TOLERANCE: f64 = 0.005;

/// A row of a Pareto.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Ranked<C> {
    /// What it is about.
    #[serde(flatten)]
    pub cause: C,
    /// How many of its stops began in the period.
    pub count: u64,
    /// The time lost.
    pub seconds: f64,
    /// Its part of the time in the list, from 0 to 1.
    pub share: f64,
}

impl<K> Pareto<K> {
    /// The causes as `describe` gives them, the one that lost the most time first.
    pub fn ranked<C>(&self, describe: impl Fn(&K) -> C) -> Vec<Ranked<C>> {
        let total: Micros = self.0.iter().map(|row| row.2).sum();
        let mut rows: Vec<_> = self.0.iter().collect();
        rows.sort_by_key(|row| Reverse(row.2));
        let rank = |(cause, count, time): &(K, u64, Micros)| Ranked {
            cause: describe(cause),
            count: *count,
            seconds: seconds(*time),
            share: *time as f64 / total as f64,
        };
        rows.into_iter().map(rank).collect()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub(super) struct Fault {
    pub code: Option<i32>,
    pub text: String,
}

/// `total` is `no_data`, `unplanned` and `planned` together, and `planned` is the rest together.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub(super) struct Seconds {
    pub total: f64,
    pub no_data: f64,
    pub unplanned: f64,
    pub planned: f64,
    pub running: f64,
    pub failure: f64,
    pub starved: f64,
    pub blocked: f64,
    pub stopped: f64,
}

/// What a report says of one machine and period. A figure whose inputs are missing is `None`.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Figures {
    pub(super) availability: Option<f64>,
    pub(super) performance: Option<f64>,
    pub(super) quality: Option<f64>,
    pub(super) oee: Option<f64>,
    pub(super) processed: Option<u64>,
    pub(super) defective: Option<u64>,
    pub(super) good: Option<u64>,
    pub(super) defective_approximate: bool,
    pub(super) processed_without_data: u64,
    pub(super) seconds: Seconds,
    pub(super) states: BTreeMap<State, f64>,
    pub(super) ws_states: BTreeMap<WsState, f64>,
    pub(super) failures: u64,
    pub(super) mtbf_seconds: Option<f64>,
    pub(super) mttr_seconds: Option<f64>,
    pub(super) faults: Vec<Ranked<Fault>>,
    pub(super) notes: Vec<String>,
    #[serde(skip)]
    too_fast: bool,
}

/// Whether more was counted than the design speed allows, even without the largest step of the counter.
fn is_too_fast(tally: &Tally) -> bool {
    let Some(running) = tally.rated_time.filter(|time| *time >= SHORTEST_RUN) else { return false };
    let limit = if running >= MINUTE { TOO_FAST } else { TOO_FAST_BRIEFLY };
    tally.ideal_time - tally.largest_burst > limit * running as f64
}

fn seconds(time: Micros) -> f64 {
    time as f64 / SECOND as f64
}

/// Rounded, since sums of shares are not exact.
fn tidy(ratio: f64) -> f64 {
    (ratio * 1e9).round() / 1e9
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

/// Seconds as hours, minutes and seconds: `1:02:03`.
pub fn clock(seconds: f64) -> String {
    let seconds = seconds.round() as u64;
    format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

impl Figures {
    /// `length` is that of the period, with or without data. `text` gives the text of a fault code.
    pub fn new(tally: &Tally, length: Micros, text: impl Fn(i32) -> String) -> Self {
        let time = |category| tally.time.get(&category).copied().unwrap_or(0);
        let data: Micros = tally.time.values().sum();
        // A period in which the clock was set back holds more time than its ends say.
        let length = length.max(data);
        let planned = data - time(Category::Unplanned);
        let running = time(Category::Running);
        let availability = ratio(running as f64, planned as f64);
        let performance = tally.rated_time.and_then(|rated| ratio(tally.ideal_time, rated as f64));
        let quality = tally.inspected.and_then(|(items, rejects)| ratio(items - rejects.min(items).max(0.0), items));
        // A machine that has all the inputs and made nothing has an OEE of 0, though no quality.
        let measured = tally.rated_time.is_some() && tally.inspected.is_some();
        let nothing_made = measured && (availability == Some(0.0) || performance == Some(0.0));
        let oee = if nothing_made { Some(0.0) } else { (|| Some(availability? * performance? * quality?))() };

        let [processed, defective, good] = tally.counts.items();
        let per_failure = |time| ratio(seconds(time), tally.failures as f64);
        let mut figures = Self {
            availability: availability.map(tidy),
            performance: performance.map(tidy),
            quality: quality.map(tidy),
            oee: oee.map(tidy),
            processed,
            defective,
            good,
            defective_approximate: tally.counts.rejects().is_some_and(|(_, approximate)| approximate),
            processed_without_data: tally.processed_without_data.round() as u64,
            seconds: Seconds {
                total: seconds(length),
                no_data: seconds(length - data),
                unplanned: seconds(time(Category::Unplanned)),
                planned: seconds(planned),
                running: seconds(running),
                failure: seconds(time(Category::Failure)),
                starved: seconds(time(Category::Starved)),
                blocked: seconds(time(Category::Blocked)),
                stopped: seconds(time(Category::Stopped)),
            },
            states: tally.states.iter().map(|(state, time)| (*state, seconds(*time))).collect(),
            ws_states: tally.ws_states.iter().map(|(state, time)| (*state, seconds(*time))).collect(),
            failures: tally.failures,
            mtbf_seconds: per_failure(running),
            mttr_seconds: per_failure(time(Category::Failure)),
            faults: tally.faults.ranked(|&code| Fault { code, text: code.map(&text).unwrap_or_default() }),
            notes: Vec::new(),
            too_fast: is_too_fast(tally),
        };
        figures.notes = figures.explain(tally);
        figures
    }

    /// Whether the performance is so high that the design speed, or what a count is worth, must be wrong.
    pub fn doubts_design_speed(&self) -> bool {
        self.too_fast
    }

    /// Adds a sentence to the notes.
    pub fn add_note(&mut self, note: String) {
        self.notes.push(note);
    }

    fn explain_performance(&self) -> Option<String> {
        let note = if self.too_fast {
            "Performance is above 100%, so the design speed is doubtful: check `design_speed` and `items_per_count`."
        } else if self.performance? > TOO_FAST {
            "Performance is above 100%, but the counter moves in steps that are large for this period."
        } else {
            return None;
        };
        Some(note.to_owned())
    }

    /// Says why the counts do not lead to the quality, or do not add up.
    fn explain_quality(&self) -> Option<String> {
        let quality = self.quality?;
        let processed = self.processed? as f64;
        let good = self.good? as f64;
        let missing = processed - good - self.defective? as f64;
        let tolerance = (COUNT_TOLERANCE * processed).max(1.5);
        if good - processed > tolerance {
            Some("More items are counted as good than as processed; quality is capped at 100%.".to_owned())
        } else if (good - quality * processed).abs() > tolerance {
            Some("Quality is of the items counted in planned time with data, so it differs from the counts.".to_owned())
        } else if missing > tolerance {
            Some(format!("{missing} processed items are neither good nor defective. They lower the quality."))
        } else if -missing > tolerance {
            Some(format!("Good and defective are {} more than processed. Quality goes by the good ones.", -missing))
        } else {
            None
        }
    }

    fn explain(&self, tally: &Tally) -> Vec<String> {
        let running = self.seconds.running > 0.0;
        let is_notable = |unrated: &f64| *unrated >= (0.1 * self.seconds.running).max(60.0);
        let without_mode = tally.time_without_mode;
        let notes = [
            (self.seconds.no_data >= 1.0)
                .then(|| format!("{} without data is left out of the ratios.", clock(self.seconds.no_data))),
            (self.processed_without_data > 0).then(|| {
                let items = self.processed_without_data;
                format!(
                    "{items} items were made while there was no data. They are in the counts, but not in the ratios."
                )
            }),
            (without_mode >= SECOND).then(|| {
                format!("The mode was unknown for {}; that time counts as planned.", clock(seconds(without_mode)))
            }),
            (running && tally.rated_time.is_none())
                .then(|| "Performance needs a processed count and a design speed.".to_owned()),
            tally.rated_time.map(|rated| self.seconds.running - seconds(rated)).filter(is_notable).map(|unrated| {
                format!("There are no counts for {} of the running time. Performance leaves it out.", clock(unrated))
            }),
            (running && tally.inspected.is_none())
                .then(|| "Quality needs a processed count, and a defective or a good count.".to_owned()),
            self.defective_approximate
                .then(|| "Defective is processed less good, which includes items still in the machine.".to_owned()),
            self.explain_quality(),
            self.explain_performance(),
        ];
        notes.into_iter().flatten().collect()
    }
}
