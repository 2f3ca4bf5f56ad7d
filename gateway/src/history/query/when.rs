//! The period of a query, as people ask for it.

use chrono::{DateTime, NaiveDate, NaiveDateTime};
use packgate_mappings::report::{Calendar, Division, HOUR, Micros, Period, SECOND};
use serde::Deserialize;

use super::{Reader, refuse};
use crate::runtime::clock;

#[derive(Debug, Clone, Copy, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
enum Named {
    /// The shift that began last; without shifts, today
    Shift,
    /// The shift that ended last; without shifts, yesterday
    LastShift,
    Today,
    Yesterday,
}

#[derive(Debug, Clone, Default, Deserialize, clap::Args)]
pub(crate) struct When {
    /// The start: RFC 3339, or a local date or time such as 2026-03-01T06:00 [default: 24 hours before the end]
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// The end, which is not included [default: now]
    #[arg(long, value_name = "TIME")]
    to: Option<String>,
    /// A period by its name, in place of --from and --to
    #[arg(long, conflicts_with_all = ["from", "to"])]
    period: Option<Named>,
}

impl When {
    /// Whether it leaves the start to the default.
    pub(super) fn is_open(&self) -> bool {
        self.from.is_none() && self.period.is_none()
    }

    /// The future is cut off.
    pub(super) fn period(&self, reader: &Reader, calendar: Calendar) -> anyhow::Result<Period> {
        let now = reader.wall.present(reader.recorded, clock::system());
        let recorded = reader.wall.label_end(reader.recorded);
        // What a running gateway is about to commit is no gap.
        let now = if (now - recorded).abs() < 2 * SECOND { recorded } else { now };
        let time = |key, text: &Option<String>| text.as_deref().map(|text| parse(key, text, calendar)).transpose();
        let asked = match (self.period, time("from", &self.from)?, time("to", &self.to)?) {
            (Some(named), None, None) => named.period(calendar, now)?,
            (Some(_), ..) => return refuse("give either `period`, or `from` and `to`"),
            (None, Some(from), Some(to)) if to < from => return refuse("`to` is before `from`"),
            (None, from, to) => {
                let to = to.unwrap_or(now).min(now);
                Period::new(from.unwrap_or(to - 24 * HOUR), to)
            }
        };
        Ok(Period::new(asked.start, asked.end.min(now).max(asked.start)))
    }
}

impl Named {
    fn period(self, calendar: Calendar, now: Micros) -> anyhow::Result<Period> {
        let by_shift = matches!(self, Self::Shift | Self::LastShift) && !calendar.shifts.is_empty();
        let ended = matches!(self, Self::LastShift | Self::Yesterday);
        let week = Period::new(now - 8 * 24 * HOUR, now + 1);
        let periods = calendar.divide(week, if by_shift { Division::Shift } else { Division::Day });
        let last = periods.map(|(_, period)| period).filter(|period| !ended || period.end <= now).last();
        last.map_or_else(|| refuse("no shift is ever worked"), Ok)
    }
}

fn parse(key: &str, text: &str, calendar: Calendar) -> anyhow::Result<Micros> {
    // A "+" that was not escaped in a URL arrives as a space.
    let exact = DateTime::parse_from_rfc3339(text).or_else(|_| DateTime::parse_from_rfc3339(&text.replace(' ', "+")));
    let local = || {
        let text = text.replace(' ', "T");
        let time = text.parse().or_else(|_| NaiveDateTime::parse_from_str(&text, "%Y-%m-%dT%H:%M"));
        time.or_else(|_| text.parse::<NaiveDate>().map(Into::into)).ok().map(|time| calendar.moment(time))
    };
    match exact.ok().map(|time| time.timestamp_micros()).or_else(local) {
        Some(time) => Ok(time.max(0)),
        None => refuse(format!(
            "`{key}` is {text:?}, which is no time like 2026-03-01T06:00:00Z, 2026-03-01T06:00 or 2026-03-01"
        )),
    }
}
