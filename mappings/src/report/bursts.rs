//! Tells the steps of a counter that is updated now and then from production that is really too fast.

use super::{CountSpan, MINUTE, Micros, SECOND};

/// A span this long has been merged from many readings.
const MERGED: Micros = 30 * SECOND;
/// A span this long shows a rate, whatever lies beside it.
const STEADY: Micros = 2 * MINUTE;

/// How many of the items of `spans[index]` may have been made before it began, and counted in one step.
pub(super) fn burst(spans: &[CountSpan], index: usize) -> f64 {
    let span = &spans[index];
    let items = |span: &CountSpan| span.counts.total().unwrap_or(0.0);
    if span.period.length() < MERGED {
        return items(span);
    }
    let before = spans[..index].last().filter(|it| !it.gap && it.period.end == span.period.start);
    let after = spans.get(index + 1).filter(|it| !it.gap && it.period.start == span.period.end);
    if before.is_none() || span.period.length() >= STEADY {
        return 0.0;
    }
    let usual = before.into_iter().chain(after).map(items).fold(0.0, f64::max);
    (items(span) - usual).max(0.0)
}
