//! Reports over shifts, changed lines and renamed machines.

use packgate_engine::Rename;

use super::*;

/// Records a configuration, which holds from the last commit on.
fn configure(db: &Connection, config: &Arc<Config>, time: Micros) {
    write(db, config, time, [(0, Row::Config(config.clone()))]);
}

fn made(start: Micros, end: Micros, items: f64) -> Row {
    let counts = Counts::from_each([Some(items), Some(0.0), None]);
    Row::Counts(CountSpan { period: Period::new(start, end), counts, design_speed: Some(100.0), gap: false })
}

fn at(hour: i64) -> Micros {
    START + hour * HOUR
}

fn first_day(by: Option<&str>) -> Json {
    json!({ "from": "2024-01-01T00:00:00Z", "to": "2024-01-02T00:00:00Z", "by": by })
}

const SHIFTS: &str = "[report]\ntime_zone = 'UTC'\n\
    shift = [{ name = 'early', start = '06:00', end = '14:00' }, { name = 'late', start = '14:00', end = '22:00' }]";

#[test]
fn the_total_by_shift_covers_only_the_shifts() {
    let config = config(&["filler"], SHIFTS);
    let db = empty();
    let day = [state(at(0), at(6), 1, None), state(at(6), at(22), 128, None), state(at(22), at(24), 1, None)];
    write(&db, &config, at(24), day.map(|row| (0, row)));
    let whole = report(&db, &config, &first_day(None));
    assert_eq!(column(&whole["causes"], "seconds"), json!([8.0 * 3600.0]));
    let shifts = report(&db, &config, &first_day(Some("shift")));
    assert_eq!([&shifts["availability"], &shifts["seconds"]["total"]], [1.0, 16.0 * 3600.0]);
    assert_eq!([&shifts["causes"], &shifts["machines"][0]["availability"]], [&json!([]), &json!(1.0)]);
}

#[test]
fn a_line_tells_of_a_part_or_another_machine_that_is_too_fast() {
    let config = config(&["filler", "packer"], SHIFTS);
    let db = empty();
    let filler = [state(at(6), at(22), 128, None), made(at(6), at(14), 72_000.0), made(at(14), at(22), 9_000.0)];
    let packer = [state(at(6), at(22), 128, None), made(at(6), at(22), 200_000.0)];
    write(&db, &config, at(24), filler.map(|row| (0, row)).into_iter().chain(packer.map(|row| (1, row))));
    let found = report(&db, &config, &first_day(Some("shift")));
    let notes = found["notes"].to_string();
    assert!(notes.contains("in some parts (early)") && notes.contains("performance of packer"), "{notes}");
    assert!(found["parts"][0]["notes"].to_string().contains("design speed"));
    assert!(!found["parts"][1]["notes"].to_string().contains("design"));
}

#[test]
fn the_first_line_that_is_recorded_holds_for_the_past_and_for_its_stored_sums() {
    let first = Arc::new(config(&["filler", "packer"], ""));
    let query = json!({ "from": "2024-01-01T00:00:00Z", "to": "2024-02-01T00:00:00Z" });
    let mut db = forty_days(&first);
    let causes = report(&db, &first, &query)["causes"].clone();
    configure(&db, &first, at(40 * 24));
    keep_up(&mut db, &first);
    let changed = Arc::new(config(&["packer", "filler"], "buffer_delay = '1s'"));
    assert_eq!(report(&db, &changed, &query)["causes"], causes);
    configure(&db, &changed, at(41 * 24));
    keep_up(&mut db, &changed);
    assert_eq!(report(&db, &changed, &query)["causes"], causes);
}

#[test]
fn time_that_was_recorded_under_both_names_counts_once() {
    let both = config(&["old", "filler"], "");
    let mut db = empty();
    let old = [state(at(0), at(3), 128, None), state(at(3), at(4), 1, None), made(at(0), at(2), 100.0)];
    let new = [state(at(2), at(6), 128, None), made(at(2), at(6), 10.0)];
    write(&db, &both, at(24), old.map(|row| (0, row)).into_iter().chain(new.map(|row| (1, row))));
    keep_up(&mut db, &both);
    let mut joined = config(&["filler"], "");
    joined.renames.push(Rename { name: "filler".into(), formerly: vec!["old".into()], swapped_with: None });
    let joined = Arc::new(joined);
    configure(&db, &joined, at(24));
    let found = report(&db, &joined, &first_day(None));
    assert_eq!([&found["seconds"]["planned"], &found["availability"]], [6.0 * 3600.0, 1.0]);
    assert_eq!(found["processed"], 110);
}
