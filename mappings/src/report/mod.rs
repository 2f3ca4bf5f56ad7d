//! Production reports: from state intervals and counts to OEE, a Pareto of faults and the causes of line stops.
//!
//! A [`Tally`] holds the sums of a period, and the tallies of adjacent periods add up. [`Figures`] are the
//! ratios worked out from one.

mod bursts;
mod calendar;
mod figures;
mod losses;
mod records;
mod stops;
mod tally;
#[cfg(test)]
mod tests;
mod timeline;
mod trace;
mod wait;

pub use calendar::{Calendar, Division, Shift};
pub use figures::{Figures, Ranked, clock};
pub use losses::{Category, LossTable};
pub use records::{CountSpan, HOUR, Interval, MINUTE, Micros, Period, SECOND};
pub use tally::{Pareto, Tally};
pub use timeline::{Stretch, thin, with_gaps};
pub use trace::{Flow, Origin};
