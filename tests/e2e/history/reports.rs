//! Reports over HTTP and on the command line.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::*;
use crate::support::fixture;

/// A folder with the history of one hour, from 09:00 to 10:00 in Berlin, and no gateway.
fn stored_hour(report: &str) -> Folder {
    stored_hour_in("Europe/Berlin", report)
}

fn stored_hour_in(time_zone: &str, report: &str) -> Folder {
    let machine = "[[machine]]\nname = 'filler'\naddress = '127.0.0.1:1'\ndescription = 'filler.xml'";
    let folder =
        Folder::with_config(&format!("data_dir = 'data'\n{machine}\n[report]\ntime_zone = '{time_zone}'\n{report}"));
    folder.write("data/history.sqlite", "");
    open_file(&folder).execute_batch(&std::fs::read_to_string(fixture("history/version-1.sql")).unwrap()).unwrap();
    folder
}

fn report(folder: &Folder, arguments: &str) -> crate::support::Output {
    folder.run(&["report", "packgate.toml"].into_iter().chain(arguments.split_whitespace()).collect::<Vec<_>>())
}

#[test]
fn the_command_prints_a_table_json_and_csv_without_a_gateway() {
    let folder = stored_hour("");
    let print = |more| report(&folder, &format!("--from 2024-01-01T09:00 --to 2024-01-01T09:00:00Z {more}")).success();
    let table =
        print("").lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect::<String>();
    for line in [
        "From 2024-01-01 09:00:00 to 2024-01-01 10:00:00 (Europe/Berlin)\n",
        "filler 75.0% 90.0% 99.0% 66.8% 40500 405 1 0:45:00 0:15:00\n",
        "filler Held 0:15:00\n",
        "filler 17 Cap feed empty 1 0:15:00 100.0%\n",
    ] {
        assert!(table.contains(line), "{line:?} is not in:\n{table}");
    }
    assert_eq!(print("--format json").parse::<Value>().unwrap()["machines"][0]["oee"], 0.66825);
    assert!(
        print("--format csv")
            .contains("\r\n,filler,,2024-01-01T08:00:00Z,2024-01-01T09:00:00Z,0.75,0.9,0.99,0.66825,40500,405,")
    );
    assert!(print("--format csv --table faults").ends_with("\r\n,filler,17,Cap feed empty,1,900.0,1.0\r\n"));
}

#[test]
fn a_report_goes_by_shift_and_by_the_users_table() {
    let shifts = "[[report.shift]]\nname = 'early'\nstart = '06:00'\nend = '09:30'\n\
                  [[report.shift]]\nname = 'late'\nstart = 09:30:00\nend = '22:00'";
    let folder =
        stored_hour(&format!("unit_modes.4 = 'unplanned'\nws_states.EquipmentFailure = 'unplanned'\n{shifts}"));
    let day = |more| {
        let arguments = format!("--machine filler --json --from 2024-01-01 --to 2024-01-02 {more}");
        report(&folder, &arguments).success().parse::<Value>().unwrap()
    };
    let parts = &day("--by shift")["parts"];
    let found = ["label", "from", "processed", "availability"].map(|key| column(parts, key));
    let expected =
        json!([["early", "late"], ["2024-01-01T05:00:00Z", "2024-01-01T08:30:00Z"], [27_000, 13_500], [1.0, 1.0]]);
    assert_eq!(json!(found), expected);
    assert_eq!(day("--shift late")["processed"], 13_500);
    report(&folder, "--shift lat").fails_with(&["did you mean \"late\""]);
    report(&folder, "--by day --from 1970-01-01").fails_with(&["limit of 2000"]);
}

#[test]
fn bad_settings_name_their_line_and_cause() {
    let shift = |start| format!("[[report.shift]]\nname = 'a'\nend = '14:00'\nstart = '{start}'\n");
    for (text, parts) in [
        ("[report]\ntime_zone = 'Europe/Berlim'".to_owned(), [":2:", "Europe/Berlin"]),
        (shift("6 am"), [":4:", "time of day"]),
        (shift("06:00") + &shift("13:00"), [":8:", "overlaps"]),
        ("[report.states]\nHeld = 'planned'".to_owned(), [":2:", "a state is"]),
        ("[report.states]\nHeld = 'lost'".to_owned(), [":2:", "failure"]),
        ("[history]\nretension = '1d'".to_owned(), [":2:", "`retention`"]),
        (String::new(), ["packgate.toml", "no `data_dir`"]),
        ("data_dir = 'data'".to_owned(), ["history.sqlite", "does not exist yet"]),
    ] {
        report(&Folder::with_config(&text), "").fails_with(&parts);
    }
}

#[test]
fn a_report_over_a_few_seconds_has_exactly_their_counts() {
    let rig = Rig::start("");
    let times = [(11, 1), (200, 10), (13, 2)].map(|(made, rejected)| {
        let time = now();
        rig.settle();
        rig.count(BOTTLES, made);
        rig.count(REJECTS, rejected);
        rig.settle();
        time
    });
    let report = rig.get(&format!("/report?from={}&to={}", times[1], times[2]));
    let found = ["processed", "defective", "availability", "quality"].map(|key| &report[key]);
    assert_eq!(json!(found), json!([200, 10, 1.0, 0.95]), "{report}");
    let ideal = report["performance"].as_f64().unwrap() * report["seconds"]["running"].as_f64().unwrap();
    assert!((ideal - 200.0 / 15.0).abs() < 0.01, "{report}");
    let counts = column(&rig.get("/counts?step=6h"), "processed");
    assert_eq!(counts.as_array().unwrap().iter().filter_map(Value::as_u64).sum::<u64>(), 224);
}

#[test]
fn a_line_report_names_the_machine_and_fault_that_stopped_the_lead() {
    let packer = Machine::filler();
    let line = "[[line]]\nname = 'line1'\nlead = 'filler'";
    let rig = Rig::start(&format!("line = 'line1'\n{}line = 'line1'\n{line}", packer.section("packer")));
    packer.set(FAULT, 17);
    packer.set(STATE, 1024);
    packer.wait_for_reads(REJECTS);
    rig.enter(16, 0, "Suspended");

    let get = |path| rig.gateway.http().get(path).json();
    let report = get("/api/v1/lines/line1/report");
    let cause = ["machine", "code", "text", "count", "share"].map(|key| &report["causes"][0][key]);
    assert_eq!(json!(cause), json!(["packer", 17, "Cap feed empty", 1, 1.0]));
    assert_eq!(report["availability"], report["machines"][0]["availability"]);
    assert_eq!(column(&get("/api/v1/report?period=today")["lines"], "line"), json!(["line1"]));
    let timelines = get("/api/v1/lines/line1/states?width=1");
    assert_eq!(column(&timelines["machines"], "machine"), json!(["filler", "packer"]));
    assert_eq!(column(&timelines["machines"][0]["states"], "state"), json!(["NoData"]));
}

#[test]
fn a_query_that_makes_no_sense_is_told_why() {
    let rig = Rig::start("");
    for (path, status, reason) in [
        ("machines/filler/states?from=noon", 400, "`from` is \"noon\""),
        ("machines/filler/report?from=2024-01-02&to=2024-01-01", 400, "before"),
        ("machines/filler/report?by=shift", 400, "no shifts"),
        ("machines/filler/orders?format=xml", 400, "csv"),
        ("machines/filler/counts?step=1s", 400, "limit of 10000"),
        ("machines/filer/alarms", 404, "filler"),
        ("lines/line1/report", 404, "no line"),
    ] {
        let response = rig.gateway.http().get(&format!("/api/v1/{path}"));
        assert!(
            response.status == status && response.json()["error"].as_str().unwrap().contains(reason),
            "{response:?}"
        );
    }
    let future = rig.get("/report?from=2999-01-01T00:00:00+01:00");
    assert_eq!(json!([future["oee"], future["processed"], future["seconds"]["total"]]), json!([null, null, 0.0]));
}

#[test]
fn weeks_and_months_begin_at_local_midnight() {
    let folder = stored_hour("");
    for (by, second) in [("week", "2024-01-07T23:00:00Z"), ("month", "2024-01-31T23:00:00Z")] {
        let arguments = format!("--machine filler --json --from 2024-01-01 --to 2024-03-01 --by {by}");
        let parts = &report(&folder, &arguments).success().parse::<Value>().unwrap()["parts"];
        assert_eq!((&parts[0]["processed"], &parts[1]["from"]), (&json!(40_500), &json!(second)));
    }
}

/// A time zone in which it is now between 12:00 and 13:00, so that no day and no shift ends during a test.
struct Noon {
    time_zone: String,
    midnight: SystemTime,
}

impl Noon {
    fn now() -> Self {
        let hours = UNIX_EPOCH.elapsed().unwrap().as_secs() / 3600;
        // In these names the sign is the other way round: Etc/GMT-2 is two hours ahead of UTC.
        let behind_utc = (hours % 24).cast_signed() - 12;
        Self { time_zone: format!("Etc/GMT{behind_utc:+}"), midnight: UNIX_EPOCH + Duration::from_hours(hours - 12) }
    }

    /// The start and end of a named period, in hours from today's local midnight.
    fn period(&self, shifts: &str, name: &str) -> [f64; 2] {
        let folder = stored_hour_in(&self.time_zone, shifts);
        let printed = report(&folder, &format!("--machine filler --json --period {name}")).success();
        let printed: Value = printed.parse().unwrap();
        let seconds = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap().as_secs_f64();
        ["from", "to"].map(|key| {
            let time = humantime::parse_rfc3339(printed[key].as_str().unwrap()).unwrap();
            (seconds(time) - seconds(self.midnight)) / 3600.0
        })
    }
}

fn shift(name: &str, start: &str, end: &str) -> String {
    format!("[[report.shift]]\nname = '{name}'\nstart = '{start}'\nend = '{end}'\n")
}

#[test]
fn yesterday_goes_from_one_local_midnight_to_the_next() {
    assert_eq!(Noon::now().period("", "yesterday"), [-24.0, 0.0]);
}

#[test]
fn the_last_shift_is_the_one_that_ended_last() {
    let noon = Noon::now();
    let night = shift("night", "22:00", "06:00");
    let running = night.clone() + &shift("day", "06:00", "18:00");
    assert_eq!(noon.period(&running, "last-shift"), [-2.0, 6.0]);
    let ended = night + &shift("early", "06:00", "10:30");
    assert_eq!(noon.period(&ended, "last-shift"), [6.0, 10.5]);
    assert_eq!(noon.period("", "last-shift"), [-24.0, 0.0], "without shifts it is yesterday");
}
