use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::json;

use super::{COMMANDS, config, start};
use crate::support::{Folder, Gateway, Machine, Metrics, wait_eq, wait_for};

/// Every series without its value.
fn series(metrics: &Metrics) -> Vec<String> {
    let lines = metrics.0.lines().filter(|line| !line.starts_with('#'));
    lines.map(|line| line.rsplit_once(' ').unwrap().0.to_owned()).collect()
}

#[test]
fn a_scrape_holds_state_speed_counts_times_and_every_numeric_tag() {
    let (machine, gateway) = start("");
    machine.set(40081, 0.1f32.to_bits());
    machine.set(50005, 41179);
    machine.set(300, 8);
    let expected = [
        ("packgate_machine_up", None, 1.0),
        ("packml_state_code", None, 5.0),
        ("packml_state", Some(("state", "Suspended")), 1.0),
        ("packml_state", Some(("state", "Execute")), 0.0),
        ("packml_unit_mode_code", None, 1.0),
        ("ws_state_code", None, 8.0),
        ("packml_starved", None, 1.0),
        ("packml_blocked", None, 0.0),
        ("packml_current_speed", None, 850.0),
        ("packml_design_speed", None, 900.0),
        ("packml_processed_total", None, 10.0),
        ("packml_defective_total", None, 0.0),
        ("ws_counted_total", Some(("tag", "WS_Tot_Bottles")), 10.0),
        ("ws_tag_value", Some(("tag", "WS_Temp_Product")), 0.1),
        ("ws_tag_value", Some(("tag", "EX_Offset")), -7.0),
    ];
    for (name, label, value) in expected {
        wait_eq(|| (name, gateway.metrics().get(name, label.as_slice())), (name, Some(value)));
    }
    let metrics = gateway.metrics();
    assert_eq!(metrics.all("ws_tag_value", &[("machine", "filler")]).len(), 21);
    assert!(metrics.get("packml_state_seconds_total", &[("mode", "Production"), ("state", "Execute")]) > Some(0.0));
    assert!(metrics.get("ws_state_seconds_total", &[("state", "Operating")]) > Some(0.0));
    let requests = metrics.get("packgate_request_duration_seconds_bucket", &[("le", "+Inf")]);
    assert!(requests > Some(0.0) && requests == metrics.of("filler", "packgate_request_duration_seconds_count"));
    assert!(metrics.get("process_resident_memory_bytes", &[]) > Some(1e6));
}

#[test]
fn a_dead_machines_values_are_absent_and_its_totals_stay() {
    let (machine, gateway) = start("");
    machine.power(false);
    let metrics =
        wait_for("the loss", || Some(gateway.metrics()).filter(|it| it.all("packgate_machine_up", &[]) == [0.0]));
    let names = series(&metrics).into_iter().filter_map(|series| Some(series.split_once('{')?.0.to_owned()));
    let left: BTreeSet<_> = names.filter(|name| !name.starts_with("packgate_")).collect();
    let totals = ["packml_defective", "packml_processed", "packml_state_seconds", "ws_counted", "ws_state_seconds"];
    assert_eq!(left, totals.map(|name| format!("{name}_total")).into());
    assert!(metrics.all("packgate_errors_total", &[]).iter().sum::<f64>() > 0.0);
}

#[test]
fn nothing_that_a_machine_sends_becomes_a_label_or_adds_a_series() {
    let (machine, gateway) = start("");
    let before = series(&gateway.metrics());
    for (code, state) in [(17, 1024), (18, 8), (99_999, 4096)] {
        machine.set_text(5020, &format!("product \"{code}\""));
        [(10000, code), (20000, code), (63, code), (300, state)]
            .into_iter()
            .for_each(|(tag, value)| machine.set(tag, value));
        machine.wait_for_reads(5020);
        wait_eq(|| gateway.metrics().of("filler", "ws_state_code"), Some(state.into()));
    }
    assert_eq!(series(&gateway.metrics()), before);
}

#[test]
fn commands_faults_and_removed_machines_show_in_the_gateways_own_metrics() {
    let (machine, gateway) = start("");
    gateway.http().post(COMMANDS, &json!({"command": "stop"}));
    gateway.http().login("operator", "secret").post(COMMANDS, &json!({"command": "speed", "value": 1}));
    let commands = |outcome| gateway.metrics().get("packgate_commands_total", &[("outcome", outcome)]).unwrap();
    wait_eq(|| ["not_allowed", "done", "refused"].map(commands), [1.0, 1.0, 0.0]);

    let fault = || gateway.metrics().get("packgate_fault", &[("part", "reload")]);
    assert_eq!(fault(), Some(0.0));
    gateway.reload("nonsense");
    wait_eq(fault, Some(1.0));
    assert_eq!(gateway.http().get("/healthz").json()["status"], "degraded");
    gateway.reload(&config(&machine, "").replace("name = \"filler\"", "name = \"rinser\""));
    wait_eq(fault, Some(0.0));
    assert!(!gateway.metrics().0.contains("filler") && gateway.metrics().0.contains("rinser"));
}

#[test]
fn a_scrape_of_many_chunks_has_each_series_once_with_its_line() {
    let machine = Machine::new((40_000..41_000).map(|tag| (tag, u32::from(tag))));
    let rows: String = (40_000..41_000).map(|tag| format!("{tag},EX_{tag},Unsigned32\n")).collect();
    let section = |name| machine.section(name).replace("filler.xml", "tags.csv").replace("100ms", "2s");
    let sections = ["a", "b", "c"].map(|name| section(name) + "line = 'hall \"7\" \\ east'\npipeline = 32\n").concat();
    let folder = Folder::with_config(&format!("[http]\nlisten = \"127.0.0.1:0\"\n{sections}"));
    folder.write("tags.csv", format!("Tag Number,Tag Name,Data Type\n{rows}"));
    let gateway = Gateway::start_in(Arc::new(folder));
    let complete = |metrics: &Metrics| metrics.all("ws_tag_value", &[("line", "hall \"7\" \\ east")]).len() == 3000;
    let metrics = wait_for("every tag", || Some(gateway.metrics()).filter(complete));
    assert_eq!(series(&metrics).len(), BTreeSet::from_iter(series(&metrics)).len());
    assert_eq!(metrics.get("ws_tag_value", &[("machine", "c"), ("tag", "EX_40999")]), Some(40999.0));
}
