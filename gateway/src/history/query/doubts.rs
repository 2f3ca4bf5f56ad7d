//! The notes of a report that say where its counts or its times may be wrong.

use std::collections::BTreeMap;

use packgate_engine::{ClockDoubt, DoubtKind, Piece};
use packgate_mappings::report::{Micros, Period, SECOND};
use serde::Deserialize;
use serde::de::IntoDeserializer;
use serde::de::value::{Error, StrDeserializer};

use super::Reader;
use crate::history::file::select;
use crate::runtime::clock;

/// A doubt that spans the end of a period is among the first that end after it, since each counter has one at a time.
const SPANNING: usize = 16;
/// Labels that are repeated for less than this are not worth a note.
const NOTABLE_REPEAT: Micros = 2 * SECOND;
/// Nor are items that may change the performance by less than this share.
const NOTABLE_SHARE: f64 = 0.01;

impl Reader<'_> {
    /// For the clock times of `periods`, in which `processed` items were counted.
    pub(super) fn doubts(
        &self,
        machine: &str,
        periods: impl Iterator<Item = Period>,
        processed: f64,
    ) -> rusqlite::Result<Vec<String>> {
        let id = self.id(machine)?;
        let mut notes = Vec::new();
        let mut doubts = BTreeMap::new();
        for period in periods {
            notes.extend(self.clock_notes(id, &self.wall.pieces(period))?);
            for steady in self.steady_periods(period) {
                let sql = format!(
                    "SELECT end_time, tag, kind, items FROM doubts WHERE machine = ?1 AND end_time >= ?2 AND end_time < ?3
                     AND (kind != 'early' OR start_time < ?2)
                     UNION ALL SELECT end_time, tag, kind, items FROM (SELECT * FROM doubts WHERE machine = ?1
                     AND end_time >= ?3 ORDER BY end_time LIMIT {SPANNING}) WHERE start_time < ?3"
                );
                let read = |row: &rusqlite::Row| {
                    Ok(((row.get::<_, String>(1)?, row.get::<_, String>(2)?, row.get::<_, Micros>(0)?), row.get(3)?))
                };
                doubts.extend(select::<(_, f64)>(self.db, &sql, [id, steady.start, steady.end], read)?);
            }
        }
        notes.sort();
        notes.dedup();
        let doubts: Vec<_> = doubts.into_iter().collect();
        for same in doubts.chunk_by(|(first, _), (next, _)| (&first.0, &first.1) == (&next.0, &next.1)) {
            let (tag, kind, _) = &same[0].0;
            notes.extend(counter_note(tag, kind, same.len(), same.iter().map(|(_, items)| items).sum(), processed));
        }
        Ok(notes)
    }

    fn clock_notes(&self, machine: i64, pieces: &[Piece]) -> rusqlite::Result<Vec<String>> {
        if pieces.len() < 2 && pieces.iter().all(|piece| piece.doubt.is_none()) {
            return Ok(Vec::new());
        }
        let mut notes = Vec::new();
        let mut labels = Vec::new();
        for piece in pieces {
            let Some(data) = self.data_within(machine, piece.steady)? else { continue };
            labels.push((data.start + piece.shift, data.end + piece.shift));
            notes.extend(piece.doubt.map(|doubt| match doubt {
                ClockDoubt::Estimated => {
                    "The computer's clock was wrong for some of this data, so it is an estimate that it belongs to this \
                     period. Its durations are right."
                        .to_owned()
                }
                ClockDoubt::Disputed(step) => format!(
                    "The computer's clock was set {} by {}, so the times of this data may be off by that. Its durations \
                     are right.",
                    if step > 0 { "forward" } else { "back" },
                    clock::spell_length(step),
                ),
            }));
        }
        labels.sort_unstable();
        if labels.windows(2).any(|pair| pair[0].1.min(pair[1].1) - pair[1].0 >= NOTABLE_REPEAT) {
            notes
                .push("The computer's clock was set back, so some of this period came twice. Both are counted.".into());
        }
        Ok(notes)
    }

    /// From a machine's first data in a period to its last.
    fn data_within(&self, machine: i64, period: Period) -> rusqlite::Result<Option<Period>> {
        let sql = "SELECT min(start_time), max(coalesce(end_time, ?4)) FROM states WHERE machine = ?1 AND start_time < ?3
                   AND start_time >= coalesce((SELECT max(start_time) FROM states WHERE machine = ?1 AND start_time <= ?2), 0)
                   AND coalesce(end_time, ?4) > ?2";
        let read = |row: &rusqlite::Row| Ok(row.get::<_, Option<Micros>>(0)?.zip(row.get(1)?));
        let found = select(self.db, sql, [machine, period.start, period.end, self.recorded], read)?.pop().flatten();
        Ok(found.map(|(start, end)| Period::new(start, end).within(period)))
    }
}

/// `None` if it is too small to matter beside the period's `processed` items.
fn counter_note(tag: &str, kind: &str, times: usize, items: f64, processed: f64) -> Option<String> {
    let name: StrDeserializer<Error> = kind.into_deserializer();
    let count = if items.round() == 1.0 { "1 item".to_owned() } else { format!("{items:.0} items") };
    let (what, effect) = match DoubtKind::deserialize(name) {
        Ok(DoubtKind::Jump) => ("jumped by more than the machine can have made", format!("Not counted: {count}")),
        Ok(DoubtKind::Burst) => ("rose by more than expected", format!("Counted, but perhaps not made: {count}")),
        Ok(DoubtKind::Excess | DoubtKind::Early) => {
            ("took back items that had been counted", "They are taken off the items that follow".to_owned())
        }
        Ok(DoubtKind::Reset) => (
            "seems to have been reset",
            "What it has shown since is counted; what was made just before is missing".into(),
        ),
        Ok(DoubtKind::Restored) => (
            "fell, as when a stored value is restored",
            format!("The fall of {count} is ignored. If it had another cause, the count is too high or too low"),
        ),
        Ok(DoubtKind::Wrap) => ("may have passed its top more or less often than is counted", "Check its count".into()),
        Ok(DoubtKind::BatchChange) => {
            ("could not be read while the batch changed", format!("Given to the new order: {count}"))
        }
        Ok(DoubtKind::Unplaced) if items <= NOTABLE_SHARE * processed => return None,
        Ok(DoubtKind::Unplaced) => (
            "does not tell which of its items were made while there was no data",
            format!("Performance may be off by up to {count}"),
        ),
        Ok(DoubtKind::Disputed) => {
            ("gave readings that disagree just before it was reset", format!("The count may be off by {count}"))
        }
        Ok(DoubtKind::Unproven) => {
            ("rose straight after its first reading, while the machine stood", format!("Perhaps not made: {count}"))
        }
        Ok(DoubtKind::HiddenReset) => (
            "may have been reset together with another counter while there was no data",
            format!("Perhaps missing: {count}"),
        ),
        Ok(DoubtKind::BatchReturn) => (
            "was read while the batch id went away and came back",
            "What was made in between is missing from that order".into(),
        ),
        Err(_) => ("did something unexpected", "Its count may be wrong".to_owned()),
    };
    let how_often = if times == 1 { String::new() } else { format!(" ({times} times)") };
    Some(format!("The counter {tag} {what}{how_often}. {effect}."))
}
