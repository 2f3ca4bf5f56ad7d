//! Tests that need times of their own choosing. Those of the running gateway are in tests/e2e/history/.

mod format;
mod reports;
mod rescue;
mod simulation;
mod tracing;

use std::path::Path;
use std::sync::Arc;

use packgate_engine::{Memory, Target, Value};
use packgate_mappings::report::{CountSpan, HOUR, MINUTE, Micros, Period, SECOND};
use packgate_mappings::{Activity, Bad, Counts, Profile, StateTable};
use rusqlite::Connection;
use serde_json::{Value as Json, json};

use super::file::{self, micros, system_time};
use super::record::Recorder;
use super::store::{self, Batch, Begun, Ids, Row};
use super::upkeep::Upkeep;
use super::{Page, Reader, Scope};
use crate::app::config;
use crate::history::HistoryConfig;
use crate::runtime::{Config, Feed, Plant};

/// 2024-01-01T00:00:00Z.
const START: Micros = 1_704_067_200 * SECOND;

/// A line of these machines, led by `filler`.
fn config(machines: &[&str], more: &str) -> Config {
    let section = |name| {
        format!(
            "[[machine]]\nname = '{name}'\nline = 'line1'\naddress = '127.0.0.1:1'\ndescription = 'test-filler.xml'\n"
        )
    };
    let machines: String = machines.iter().map(section).collect();
    let text = format!("{machines}[[line]]\nname = 'line1'\nlead = 'filler'\n{more}");
    config::parse(&text, &Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/packgate.toml")).unwrap()
}

fn activity(ws_state: u32) -> Activity {
    let decoded = StateTable::default().decode(ws_state);
    Activity {
        state: decoded.state.packml(Profile::Opc40600),
        ws_state: Some(decoded.state),
        unit_mode: None,
        ws_mode: None,
        program: None,
        blocked: decoded.blocked,
        starved: decoded.starved,
    }
}

fn state(start: Micros, end: Micros, ws_state: u32, fault: Option<i32>) -> Row {
    Row::State(Begun { start, activity: activity(ws_state), fault }, Some(end))
}

fn empty() -> Connection {
    file::open_to_write(Path::new(":memory:")).unwrap()
}

/// Stores rows of the machines at these places, as if they had been recorded from [`START`] until `time`.
fn write(db: &Connection, config: &Config, time: Micros, rows: impl IntoIterator<Item = (usize, Row)>) {
    let rows = rows.into_iter().map(|(machine, row)| (config.machines[machine].clone(), row)).collect();
    store::write(db, &mut Ids::default(), &Batch { time, rows, wall: None }).unwrap();
    db.execute("UPDATE machines SET first_seen = ?1, merged = ?1", [START]).unwrap();
}

fn keep_up(db: &mut Connection, config: &Config) {
    let mut upkeep = Upkeep::new(config.history());
    let turns = (0..100_000).take_while(|_| upkeep.turn(db, config).map(|()| upkeep.is_busy()).unwrap());
    assert!(turns.count() < 100_000);
}

fn report(db: &Connection, config: &Config, query: &Json) -> Json {
    let [when, selection] = [query, query].map(Json::clone);
    let when = serde_json::from_value(when).unwrap();
    let selection = serde_json::from_value(selection).unwrap();
    json!(Reader::new(db).unwrap().report(config, &Scope::Line("line1".into()), &when, &selection).unwrap())
}

fn rows(db: &Connection, table: &str) -> i64 {
    db.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0)).unwrap()
}

/// Every 70 minutes for 40 days, the packer fails for 10 minutes, and the filler is blocked for the last 7 of them.
fn forty_days(config: &Config) -> Connection {
    let cycle = |start: Micros| {
        let at = |minute| start + minute * MINUTE;
        let made = |minute| {
            let counts = Counts::from_each([Some(18_900.0), Some(189.0), None]);
            let period = Period::new(at(minute), at(minute + 21));
            Row::Counts(CountSpan { period, counts, design_speed: Some(1000.0), gap: false })
        };
        [
            (0, state(at(0), at(63), 128, None)),
            (0, state(at(63), at(70), 16, None)),
            (0, made(0)),
            (0, made(21)),
            (0, made(42)),
            (1, state(at(0), at(60), 128, None)),
            (1, state(at(60), at(70), 1024, Some(17))),
        ]
    };
    let db = empty();
    let end = START + 40 * 24 * HOUR;
    write(&db, config, end, (START..end).step_by(70 * MINUTE as usize).flat_map(cycle));
    db
}

#[test]
fn stored_sums_give_the_same_report_and_are_not_used_for_other_settings() {
    let config = config(&["filler", "packer"], "");
    let query = json!({ "from": "2024-01-01T01:10:00Z", "to": "2024-02-05T01:10:00Z", "by": "week" });
    let mut db = forty_days(&config);
    let worked_out = report(&db, &config, &query);
    assert_eq!([&worked_out["oee"], &worked_out["processed"]], [&json!(0.8019), &json!(720 * 56_700)]);
    let cause = json!({ "machine": "packer", "code": 17, "text": "Cap feed empty", "count": 720, "seconds": 720.0 * 420.0, "share": 1.0 });
    assert_eq!(worked_out["causes"], json!([cause]));

    keep_up(&mut db, &config);
    assert_eq!(report(&db, &config, &query), worked_out);

    let changed = self::config(&["filler", "packer"], "[report.ws_states]\nTailback = 'unplanned'");
    assert_eq!(report(&db, &changed, &query)["availability"], 1.0);
    keep_up(&mut db, &changed);
    // Only the two ends of the period are still read from here.
    db.execute("DELETE FROM states WHERE start_time BETWEEN ? AND ?", [START + 48 * HOUR, START + 800 * HOUR]).unwrap();
    let summed = report(&db, &changed, &query);
    assert_eq!([&summed["availability"], &summed["seconds"]["no_data"]], [1.0, 0.0]);
}

#[test]
fn what_is_older_than_the_retention_is_deleted_and_reported_as_no_data() {
    let mut db = forty_days(&config(&["filler", "packer"], ""));
    keep_up(&mut db, &config(&["filler", "packer"], ""));
    let config = config(&["filler", "packer"], "[history]\nretention = '7d'\ntag_retention = '1d'");
    let sample =
        |day: i64, value| (0, Row::Sample { tag: 0, time: START + day * 24 * HOUR, value: Ok(Value::Unsigned(value)) });
    write(&db, &config, START + 40 * 24 * HOUR, [sample(1, 1), sample(38, 2)]);
    keep_up(&mut db, &config);
    assert_eq!([rows(&db, "states") / 4, rows(&db, "counts") / 3], [144; 2]);
    assert!(rows(&db, "summaries") <= 3 * 7 * 25);
    assert_eq!(rows(&db, "samples"), 1, "the value that still holds is kept");
    let found = report(&db, &config, &json!({ "from": "2024-01-01T00:00:00Z", "to": "2024-02-10T00:00:00Z" }));
    assert_eq!([&found["seconds"]["no_data"], &found["oee"]], [33.0 * 86_400.0, 0.8019]);
}

#[test]
fn older_counts_are_merged_by_the_minute_and_still_add_up() {
    let config = config(&["filler"], "");
    let mut db = empty();
    let second = |second: i64| {
        let counts = Counts::from_each([Some(if second < 600 { 15.0 } else { 0.0 }), None, None]);
        let period = Period::new(START + second * SECOND, START + (second + 1) * SECOND);
        (0, Row::Counts(CountSpan { period, counts, design_speed: Some(1000.0), gap: false }))
    };
    write(&db, &config, START + HOUR, (0..3600).map(second).chain([(0, state(START, START + HOUR, 128, None))]));
    keep_up(&mut db, &config);
    assert_eq!([rows(&db, "counts"), rows(&db, "new_counts")], [10 + 1 + 600, 0]);
    let processed = |from, to| report(&db, &config, &json!({ "from": from, "to": to }))["processed"].clone();
    assert_eq!(processed("2024-01-01T00:00:00Z", "2024-01-01T01:00:00Z"), 9000);
    assert_eq!(processed("2024-01-01T00:03:58Z", "2024-01-01T00:04:03Z"), 75);
}

#[test]
fn pages_of_any_size_give_every_change_once_in_both_directions() {
    let config = config(&["filler"], "");
    let db = empty();
    let sample = |time, value| (0, Row::Sample { tag: 0, time, value });
    let states = [state(10, 20, 128, None), state(20, 30, 1, None), state(40, 50, 128, None), state(60, 70, 8, None)];
    write(
        &db,
        &config,
        100,
        states.map(|row| (0, row)).into_iter().chain([sample(10, Ok(Value::Unsigned(7))), sample(20, Err(Bad::Down))]),
    );
    store::file_new_rows(&db).unwrap();
    write(&db, &config, 100, [sample(30, Ok(Value::Unsigned(8)))]);
    let reader = Reader::new(&db).unwrap();
    let spec = &config.machines[0];
    let changes = |page| {
        let changes = reader.state_changes(spec, page).unwrap().into_iter();
        changes.map(|it| (micros(it.time), it.activity.map(|it| it.state.code().into()))).collect::<Vec<_>>()
    };
    let samples = |page| {
        let samples = reader.samples(spec, 0, page).unwrap().into_iter();
        samples.map(|it| (micros(it.time), it.to_i64().good())).collect::<Vec<_>>()
    };
    let check = |read: &dyn Fn(Page) -> Vec<(Micros, Option<i64>)>, expected: &[(Micros, Option<i64>)]| {
        for (limit, backward) in (1..5).flat_map(|limit| [(limit, false), (limit, true)]) {
            let mut page = Page { from: system_time(11), to: system_time(70), limit, backward };
            let mut found = Vec::new();
            for _ in 0..=expected.len() / limit {
                found.extend(read(page));
                let last = found[found.len() - 1].0;
                if backward { page.to = system_time(last) } else { page.from = system_time(last + 1) }
            }
            if backward {
                found.reverse();
            }
            assert_eq!(found, expected, "{limit} at a time, backward: {backward}");
        }
    };
    check(&changes, &[(20, Some(2)), (30, None), (40, Some(6)), (50, None), (60, Some(5))]);
    check(&samples, &[(20, None), (30, Some(8))]);
}

#[test]
fn after_lost_events_the_snapshots_put_states_and_alarms_right() {
    let config = Arc::new(config(&["filler"], ""));
    let db = empty();
    let plant = Plant::new(config.clone());
    let machine = plant.new_machine(config.machines[0].clone(), Memory::default());
    plant.replace(config.clone(), vec![machine.clone()]);
    let mut recorder = Recorder::new(Default::default());
    let mut feed = Feed::new(machine.clone());
    // Equipment Failure, then Emergency Stop.
    for (state, code) in [(1024, 17), (4096, 18)] {
        for (name, value) in [("WS_Cur_State", state), ("WS_Not_Of_Fail_Code", code)] {
            feed.set(Target::Point(machine.spec.index.name(name).unwrap()), Ok(Value::Unsigned(value)));
        }
        feed.commit();
        for missed in [true, false] {
            recorder.sample(&plant.machines(), Vec::new(), missed);
            store::write(&db, &mut Ids::default(), &recorder.batch().0).unwrap();
        }
    }
    let reader = Reader::new(&db).unwrap();
    let list = reader.list(&config, &machine.spec, &Default::default(), None).unwrap();
    let states = json!(list.states().unwrap());
    let alarms = json!(list.alarms().unwrap());
    assert_eq!(column(&states, "state"), json!(["Held", "NoData", "Aborted"]));
    assert_eq!(column(&states, "fault"), json!([17, null, 18]));
    assert_eq!(column(&alarms, "code"), json!([18, 17]));
    assert!(alarms[0]["end"].is_null() && alarms[1]["end"].is_string(), "{alarms}");
}

fn column(rows: &Json, key: &str) -> Json {
    rows.as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}
