//! Shifts, days, weeks and months in a time zone.

use chrono::{DateTime, Datelike, Days, Months, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, TimeZone, Weekday};
use chrono_tz::Tz;
use serde::Deserialize;

use super::{Micros, Period};

/// A time on the wall clock, written `"06:00"`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "toml::Value")]
struct TimeOfDay(NaiveTime);

impl TryFrom<toml::Value> for TimeOfDay {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let time = if text == "24:00" { Ok(NaiveTime::MIN) } else { text.parse() };
        time.map(Self).map_err(|_| format!("{value} is not a time of day like \"06:00\""))
    }
}

/// A shift. One that does not end after its start ends on the next day.
#[derive(Debug, Clone, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Shift {
    /// Several shifts may share it, such as the early shifts of weekdays and of Saturdays.
    pub name: String,
    start: TimeOfDay,
    end: TimeOfDay,
    /// The days on which it starts; all if not given.
    days: Option<Vec<Weekday>>,
}

impl Shift {
    fn on(&self, day: NaiveDate) -> Option<(NaiveDateTime, NaiveDateTime)> {
        let last_day = if self.end.0 > self.start.0 { day } else { day.succ_opt()? };
        let worked = self.days.as_ref().is_none_or(|days| days.contains(&day.weekday()));
        worked.then(|| (day.and_time(self.start.0), last_day.and_time(self.end.0)))
    }

    /// Whether both are ever worked at once.
    pub fn overlaps(&self, other: &Self) -> bool {
        // Any eight days hold every pair of neighbouring weekdays.
        let days = || NaiveDate::default().iter_days().take(8);
        let mut mine = days().filter_map(|day| self.on(day));
        mine.any(|(start, end)| days().filter_map(|day| other.on(day)).any(|it| it.0 < end && start < it.1))
    }
}

/// What a period can be divided into.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Division {
    /// The configured shifts.
    Shift,
    /// From midnight to midnight.
    Day,
    /// From Monday to Sunday.
    Week,
    /// Calendar months.
    Month,
}

/// A plant's time zone and shifts.
#[derive(Debug, Clone, Copy)]
pub struct Calendar<'a> {
    /// The zone of its wall clocks.
    pub zone: Tz,
    /// They do not overlap.
    pub shifts: &'a [Shift],
}

impl Calendar<'_> {
    /// The moment when the wall clock first shows this time, or jumps past it.
    pub fn moment(&self, local: NaiveDateTime) -> Micros {
        let later = (0..=48 * 60).filter_map(|minutes| local.checked_add_signed(TimeDelta::minutes(minutes)));
        let moment = later.into_iter().find_map(|local| self.zone.from_local_datetime(&local).earliest());
        moment.map_or(Micros::MAX, |moment| moment.timestamp_micros())
    }

    /// A moment on the wall clock.
    pub fn local(&self, time: Micros) -> DateTime<Tz> {
        DateTime::from_timestamp_micros(time).unwrap_or_default().with_timezone(&self.zone)
    }

    /// The whole shifts, days, weeks or months that reach into `period`, in order, each with its name.
    pub fn divide(&self, period: Period, division: Division) -> impl Iterator<Item = (String, Period)> {
        let first = self.local(period.start).date_naive();
        let first =
            first.checked_sub_days(Days::new(if division == Division::Shift { 1 } else { 31 })).unwrap_or(first);
        let last = self.local(period.end).date_naive();
        let days = first.iter_days().take_while(move |day| *day <= last);
        days.flat_map(move |day| self.beginning_on(day, division)).filter(move |(_, it)| !it.within(period).is_empty())
    }

    fn beginning_on(&self, day: NaiveDate, division: Division) -> Vec<(String, Period)> {
        let period = |(start, end)| Period::new(self.moment(start), self.moment(end));
        let (format, next) = match division {
            Division::Shift => {
                let shifts = self.shifts.iter().filter_map(|shift| Some((shift.name.clone(), period(shift.on(day)?))));
                let mut shifts: Vec<_> = shifts.collect();
                shifts.sort_by_key(|(_, period)| period.start);
                return shifts;
            }
            Division::Day => ("%Y-%m-%d", day.succ_opt()),
            Division::Week if day.weekday() == Weekday::Mon => ("%G-W%V", day.checked_add_days(Days::new(7))),
            Division::Month if day.day() == 1 => ("%Y-%m", day.checked_add_months(Months::new(1))),
            Division::Week | Division::Month => return Vec::new(),
        };
        next.map(|next| (day.format(format).to_string(), period((day.into(), next.into())))).into_iter().collect()
    }
}
