//! `[history]` and `[report]`.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono_tz::Tz;
use packgate_engine::{Extensions, no_such};
use packgate_mappings::report::{Calendar, Category, LossTable, Shift};
use packgate_mappings::{Program, WsMode, WsState};
use packgate_protocols::packml::{State, UnitMode};
use serde::Deserialize;

use crate::runtime::Config;
use crate::settings::{Interval, Problem, Section};

const DAY: Duration = Duration::from_hours(24);

/// `[history]`.
#[derive(Clone, Copy, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    retention: Option<Interval>,
    tag_retention: Option<Interval>,
}

impl Settings {
    /// By default a year, and enough more to report on it.
    pub(super) fn retention(&self) -> Duration {
        Interval::or(self.retention, 400 * DAY)
    }

    pub(super) fn tag_retention(&self) -> Duration {
        Interval::or(self.tag_retention, self.retention().min(30 * DAY))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
struct Zone(Tz);

impl TryFrom<String> for Zone {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        name.parse().map(Self).map_err(|_| no_such("time zone", &name, chrono_tz::TZ_VARIANTS.map(Tz::name)))
    }
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct ReportSection {
    time_zone: Option<Zone>,
    shift: Vec<Shift>,
    unit_modes: BTreeMap<UnitMode, Category>,
    modes: BTreeMap<WsMode, Category>,
    programs: BTreeMap<Program, Category>,
    ws_states: BTreeMap<WsState, Category>,
    states: BTreeMap<State, Category>,
}

/// `[report]`.
#[derive(Deserialize)]
#[serde(from = "ReportSection")]
pub(crate) struct ReportSettings {
    zone: Tz,
    shifts: Vec<Shift>,
    pub(crate) losses: LossTable,
}

impl From<ReportSection> for ReportSettings {
    fn from(ReportSection { time_zone, shift, unit_modes, modes, programs, ws_states, states }: ReportSection) -> Self {
        let of_computer = || iana_time_zone::get_timezone().ok()?.parse().ok();
        Self {
            zone: time_zone.map(|zone| zone.0).or_else(of_computer).unwrap_or(Tz::UTC),
            shifts: shift,
            losses: LossTable { unit_modes, modes, programs, ws_states, states },
        }
    }
}

impl Default for ReportSettings {
    fn default() -> Self {
        ReportSection::default().into()
    }
}

impl ReportSettings {
    pub(crate) fn calendar(&self) -> Calendar<'_> {
        Calendar { zone: self.zone, shifts: &self.shifts }
    }
}

/// The history's sections of a configuration.
pub(crate) trait HistoryConfig {
    fn history(&self) -> Settings;

    fn report(&self) -> &ReportSettings;
}

impl HistoryConfig for Config {
    fn history(&self) -> Settings {
        self.sections.get().copied().unwrap_or_default()
    }

    fn report(&self) -> &ReportSettings {
        self.sections.get().expect("`read_settings` always puts it in")
    }
}

pub(crate) fn read_settings(file: &mut Section, into: &mut Extensions) -> Result<(), Problem> {
    into.insert(file.take::<Settings>("history")?.unwrap_or_default());
    into.insert(file.take::<ReportSettings>("report")?.unwrap_or_default());
    Ok(())
}

pub(crate) fn check(config: &Config, warnings: &mut Vec<Problem>) -> Result<(), Problem> {
    let ReportSettings { shifts, losses, .. } = config.report();
    for (position, shift) in shifts.iter().enumerate() {
        if let Some(other) = shifts[..position].iter().find(|other| other.overlaps(shift)) {
            let message = format!("the shift {:?} overlaps the shift {:?}", shift.name, other.name);
            return Err(Problem::at(&["report", "shift", &position.to_string(), "start"], message));
        }
    }
    let packml = losses.states.iter().map(|(state, category)| ("states", state.to_string(), category));
    let ws = losses.ws_states.iter().map(|(state, category)| ("ws_states", format!("{state:?}"), category));
    if let Some((table, state, _)) = packml.chain(ws).find(|row| *row.2 == Category::Planned) {
        let message = "a state is \"running\", \"failure\", \"starved\", \"blocked\", \"stopped\" or \"unplanned\"";
        return Err(Problem::at(&["report", table, &state], message));
    }
    if config.data_dir.is_none() {
        let message = "there is no `data_dir`, so no history is kept and this has no effect";
        let sections = ["history", "report"].into_iter().filter(|key| config.written.contains_key(*key));
        warnings.extend(sections.map(|key| Problem::at(&[key], message)));
        let recording = config.machines.iter().enumerate().filter(|(_, spec)| !spec.recorded.is_empty());
        warnings.extend(
            recording.map(|(position, spec)| Problem::at(&["record"], message).of_machine(position, &spec.name)),
        );
    }
    Ok(())
}
