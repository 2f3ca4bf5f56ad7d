//! Whatever is damaged, the check finds it, and the rescue keeps the rest and makes no figure wrong.

use std::fs;
use std::path::PathBuf;

use super::*;
use crate::history::check;
use crate::history::guard::{Files, Guard, LOG, beside};
use crate::history::rescue::{self, Extent, Names};
use crate::history::writer::Writer;

const PAGE: usize = 4096;
const MINUTES: i64 = 1000;

/// A filler that ran at 90% for [`MINUTES`], with a row of states and one of counts for each, and 900 items in each.
struct Stored {
    folder: tempfile::TempDir,
    config: Config,
    bytes: Vec<u8>,
}

fn minute(minute: i64) -> [(usize, Row); 2] {
    let period = Period::new(START + minute * MINUTE, START + (minute + 1) * MINUTE);
    let counts = Counts::from_each([Some(900.0), Some(9.0), None]);
    let span = CountSpan { period, counts, design_speed: Some(1000.0), gap: false };
    [(0, state(period.start, period.end, 128, None)), (0, Row::Counts(span))]
}

impl Stored {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = config(&["filler"], "");
        let path = folder.path().join(file::NAME);
        let mut db = file::open_to_write(&path).unwrap();
        let end = START + MINUTES * MINUTE;
        let production = Counts::from_each([Some(900.0 * MINUTES as f64), Some(9.0 * MINUTES as f64), None]);
        let memory = Row::Memory(end, Box::new(Memory { production, ..Memory::default() }));
        db.execute_batch("BEGIN").unwrap();
        write(&db, &config, end, (0..MINUTES).flat_map(minute).chain([(0, memory)]));
        db.execute_batch("COMMIT").unwrap();
        keep_up(&mut db, &config);
        db.execute_batch("PRAGMA journal_mode = DELETE").unwrap();
        Self { bytes: fs::read(path).unwrap(), folder, config }
    }

    fn path(&self) -> PathBuf {
        self.folder.path().join(file::NAME)
    }

    /// The pages that an SQL condition on `dbstat` selects.
    fn pages(&self, condition: &str) -> Vec<usize> {
        fs::write(self.path(), &self.bytes).unwrap();
        let sql = format!("SELECT pageno FROM dbstat WHERE {condition} ORDER BY path");
        let db = Connection::open(self.path()).unwrap();
        file::select(&db, &sql, [], |row| Ok(row.get::<_, u32>(0)? as usize)).unwrap()
    }

    fn damage(&self, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.bytes.clone();
        change(&mut bytes);
        fs::write(self.path(), bytes).unwrap();
    }

    fn is_found_damaged(&self) -> bool {
        Guard::new(&self.path()).unwrap().fault().is_some()
    }

    /// Checks that each figure is right for the time that has data. Returns the minutes with data, and the items.
    #[track_caller]
    fn rescue(&self) -> (f64, f64) {
        let mut db = Connection::open_in_memory().unwrap();
        let files = Files::open(&self.path()).unwrap();
        rescue::rescue(&files.pages(), &Names::default(), &mut db, Extent::Everything).unwrap();
        check::everything(&db).unwrap();
        let found = report(&db, &self.config, &json!({ "from": "2024-01-01T00:00:00Z", "to": "2024-01-03T00:00:00Z" }));
        let number = |value: &Json| value.as_f64().unwrap_or(0.0);
        let minutes = number(&found["seconds"]["running"]) / 60.0;
        let items = number(&found["processed"]);
        assert_eq!(items - number(&found["processed_without_data"]), 900.0 * minutes, "{found}");
        assert!(minutes == 0.0 || found["oee"] == 0.891, "{found}");
        (minutes, items)
    }
}

fn page(bytes: &mut [u8], page: usize) -> &mut [u8] {
    &mut bytes[(page - 1) * PAGE..page * PAGE]
}

#[test]
fn any_one_page_costs_no_more_than_its_rows() {
    let stored = Stored::new();
    assert!(!stored.is_found_damaged());
    assert_eq!(stored.rescue(), (1000.0, 900_000.0));
    let mut random = fastrand::Rng::with_seed(1);
    for number in stored.pages("true") {
        let is_garbage = random.bool();
        stored.damage(|bytes| page(bytes, number).fill_with(|| if is_garbage { random.u8(..) } else { 0 }));
        assert!(stored.is_found_damaged(), "page {number}");
        let (minutes, items) = stored.rescue();
        assert!(minutes > 850.0 && items <= 900_000.0, "page {number}: {minutes} minutes, {items} items");
    }
}

#[test]
fn without_header_and_schema_no_row_is_lost() {
    let mut stored = Stored::new();
    for _ in 0..2 {
        for place in [0..16, 16..18, 18..19, 60..62, 68..72, 0..100, 0..2 * PAGE] {
            stored.damage(|bytes| bytes[place.clone()].fill(0x55));
            assert!(stored.is_found_damaged(), "{place:?}");
            assert_eq!(stored.rescue(), (1000.0, 900_000.0), "{place:?}");
        }
        // A restored backup has its tables at other places.
        stored.damage(|_| ());
        Connection::open(stored.path()).unwrap().execute_batch("VACUUM").unwrap();
        stored.bytes = fs::read(stored.path()).unwrap();
    }
}

#[test]
fn counts_whose_states_are_lost_stay_in_the_counts() {
    let stored = Stored::new();
    let number = stored.pages("name = 'states' AND pagetype = 'leaf'")[2];
    stored.damage(|bytes| page(bytes, number).fill(0));
    let (minutes, items) = stored.rescue();
    assert!(minutes < 1000.0);
    assert_eq!(items, 900_000.0);
}

#[test]
fn a_file_that_is_cut_short_or_strewn_with_garbage_gives_no_wrong_figure() {
    let stored = Stored::new();
    for length in (0..stored.bytes.len()).step_by(5 * PAGE + 700) {
        stored.damage(|bytes| bytes.truncate(length));
        assert!(stored.is_found_damaged(), "{length}");
        stored.rescue();
    }
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..20 {
        stored.damage(|bytes| {
            for _ in 0..4 {
                let start = random.usize(..bytes.len() - 1000);
                bytes[start..start + 1000].fill_with(|| random.u8(..));
            }
        });
        stored.rescue();
    }
}

#[test]
fn commits_beyond_a_damaged_frame_of_the_log_are_kept() {
    let stored = Stored::new();
    let db = file::open_to_write(&stored.path()).unwrap();
    for next in MINUTES..MINUTES + 10 {
        write(&db, &stored.config, START + (next + 1) * MINUTE, minute(next));
    }
    drop(db);
    let log = beside(&stored.path(), LOG);
    let whole = fs::read(&log).unwrap();
    for place in [0..32, 5 * PAGE..5 * PAGE + 100, 3 * PAGE..8 * PAGE] {
        let mut bytes = whole.clone();
        bytes[place.clone()].fill(0x55);
        fs::write(&log, bytes).unwrap();
        assert!(stored.is_found_damaged(), "{place:?}");
        assert_eq!(stored.rescue(), (1010.0, 909_000.0), "{place:?}");
    }
    fs::write(&log, &whole[..whole.len() / 2]).unwrap();
    assert!(stored.is_found_damaged());
    assert!(stored.rescue().0 > 1000.0);

    // A power cut may tear the last commit, before the index knows of it.
    fs::remove_file(beside(&stored.path(), "-shm")).unwrap();
    fs::write(&log, &whole[..whole.len() - 100]).unwrap();
    assert!(!stored.is_found_damaged());
}

#[test]
fn a_page_whose_newest_version_is_damaged_keeps_its_earlier_rows() {
    let stored = Stored::new();
    let db = file::open_to_write(&stored.path()).unwrap();
    let [state, _] = minute(MINUTES);
    write(&db, &stored.config, START + (MINUTES + 1) * MINUTE, [state]);
    write(&db, &stored.config, START + (MINUTES + 2) * MINUTE, []);
    drop(db);
    let log = beside(&stored.path(), LOG);
    let mut bytes = fs::read(&log).unwrap();
    // The first frame holds the last page of the states.
    bytes[1000..1100].fill(0x55);
    fs::write(&log, bytes).unwrap();
    assert!(stored.is_found_damaged());
    assert_eq!(stored.rescue(), (1000.0, 900_000.0));
}

#[test]
fn a_damaged_file_of_format_1_starts_with_its_totals_and_times() {
    for sql in [
        "DROP TABLE marks",
        "DELETE FROM marks",
        "DROP TABLE alarms",
        "UPDATE progress SET rises = '[1,'",
        "DROP TABLE progress",
        "INSERT INTO summaries VALUES (1, 1, 0, '{')",
    ] {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(file::NAME);
        let db = Connection::open(&path).unwrap();
        db.execute_batch(include_str!("../../../../fixtures/history/version-1.sql")).unwrap();
        db.execute_batch(sql).unwrap();
        drop(db);
        let before = fs::read(&path).unwrap();
        let (writer, memories) = Writer::open(&path, config(&["filler"], "").history()).unwrap();
        assert!(writer.status().borrow().fault.is_some(), "{sql}");
        assert_eq!(memories["filler"].production.processed, Some(40_500.0), "{sql}");
        assert_eq!(memories["filler"].times.packml.since_reset().as_secs(), 3600, "{sql}");
        assert!(fs::read(&path).unwrap() == before, "{sql}");
    }
}

#[test]
fn a_swap_that_was_cut_off_is_finished_and_overwrites_nothing() {
    for old_files in [["history.sqlite", "history.sqlite-wal"], ["history.sqlite", "history-old-2.sqlite-wal"]] {
        let stored = Stored::new();
        let at = |name| stored.folder.path().join(name);
        fs::write(at("history-old-1.sqlite"), "earlier").unwrap();
        fs::write(at("history-old-2.sqlite.successor"), &stored.bytes).unwrap();
        old_files.into_iter().for_each(|name| fs::write(at(name), "damaged").unwrap());
        assert!(!stored.is_found_damaged());
        let kept = ["history-old-1.sqlite", "history-old-2.sqlite", "history-old-2.sqlite-wal"];
        assert_eq!(kept.map(|name| fs::read_to_string(at(name)).unwrap()), ["earlier", "damaged", "damaged"]);
    }
}
