//! A period as an unbroken row of states, for lists and for drawing.

use packgate_protocols::packml::State;

use super::{Interval, Micros, Period};
use crate::WsState;

/// A part of a timeline, and the interval that fills it; `None` for no data.
pub type Stretch<'a> = (Period, Option<&'a Interval>);

/// The intervals cut to `period`, and the gaps between them.
pub fn with_gaps(intervals: &[Interval], period: Period) -> Vec<Stretch<'_>> {
    let mut stretches = Vec::new();
    let mut reached = period.start;
    for interval in intervals {
        let inside = interval.period.within(period);
        if !inside.is_empty() {
            stretches.extend([(Period::new(reached, inside.start), None), (inside, Some(interval))]);
            reached = reached.max(inside.end);
        }
    }
    stretches.push((Period::new(reached, period.end), None));
    stretches.retain(|(period, _)| !period.is_empty());
    stretches
}

fn look(interval: Option<&Interval>) -> Option<(State, Option<WsState>)> {
    interval.map(|it| (it.activity.state, it.activity.ws_state))
}

/// Joins neighbours in the same state, and each run of stretches shorter than `grain` into pieces of about
/// that length, which get the state that fills most of them.
pub fn thin<'a>(stretches: &[Stretch<'a>], grain: Micros) -> Vec<Stretch<'a>> {
    let mut thinned = Vec::<Stretch>::new();
    let mut rest = stretches;
    while let Some((first, _)) = rest.first() {
        let short = |(period, _): &&Stretch| period.length() < grain && period.start - first.start < grain;
        let (piece, after) = rest.split_at(rest.iter().take_while(short).count().max(1));
        let mut times: Vec<(Option<&Interval>, Micros)> = Vec::new();
        for (period, interval) in piece {
            match times.iter_mut().find(|(known, _)| look(*known) == look(*interval)) {
                Some((_, time)) => *time += period.length(),
                None => times.push((*interval, period.length())),
            }
        }
        let longest = times.into_iter().max_by_key(|(_, time)| *time).and_then(|(interval, _)| interval);
        let end = piece[piece.len() - 1].0.end;
        match thinned.last_mut() {
            Some((period, last)) if look(*last) == look(longest) => period.end = end,
            _ => thinned.push((Period::new(first.start, end), longest)),
        }
        rest = after;
    }
    thinned
}
