//! Files of every released format must open.

use std::path::PathBuf;

use super::*;
use crate::history::writer::Writer;

/// Whether everything in `stored` is in `read` too. A later version may add to it.
fn holds(read: &Json, stored: &Json) -> bool {
    match stored {
        Json::Object(fields) => fields.iter().all(|(key, value)| read.get(key).is_some_and(|read| holds(read, value))),
        Json::Array(items) => items.iter().enumerate().all(|(index, item)| holds(&read[index], item)),
        value => read == value,
    }
}

/// Makes a file from a fixture, and checks that nothing in its memory is lost by reading it.
fn restore(folder: &Path, fixture: &str) -> PathBuf {
    let path = folder.join(file::NAME);
    let db = Connection::open(&path).unwrap();
    db.execute_batch(fixture).unwrap();
    let stored: String = db.query_row("SELECT json FROM memories", [], |row| row.get(0)).unwrap();
    let read = json!(serde_json::from_str::<Memory>(&stored).unwrap());
    assert!(holds(&read, &stored.parse().unwrap()), "{read}");
    path
}

#[test]
fn a_file_of_version_1_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let config = config(&["filler"], "");
    let path = restore(folder.path(), include_str!("../../../../fixtures/history/version-1.sql"));

    let (_writer, memories) = Writer::open(&path, config.history()).unwrap();
    let memory = &memories["filler"];
    assert_eq!(memory.production.items(), [40_500, 405, 40_095].map(Some));
    assert_eq!(memory.counters.values().map(|it| it.total().unwrap()).collect::<Vec<_>>(), [40_500.0, 405.0]);
    assert_eq!(memory.times.packml.since_reset().as_secs(), 3600);

    let db = file::open_to_read(&path).unwrap();
    let spec = &config.machines[0];
    let hour = json!({ "from": "2024-01-01T08:00:00Z", "to": "2024-01-01T09:00:00Z" });
    let figures = report(&db, &config, &hour);
    assert_eq!(["availability", "performance", "quality", "oee"].map(|key| &figures[key]), [0.75, 0.9, 0.99, 0.66825]);

    let reader = Reader::new(&db).unwrap();
    let when = json!({ "from": hour["from"], "to": "2024-01-02T00:00:00Z" });
    let list = reader.list(&config, spec, &serde_json::from_value(when).unwrap(), None).unwrap();
    let values = |name| json!(list.values(spec.index.name(name).unwrap()).unwrap());
    for (rows, key, expected) in [
        (json!(list.states().unwrap()), "ws_state", json!(["Operating", "EquipmentFailure", "Operating", null])),
        (json!(list.states().unwrap()), "program", json!(["Production", "Production", "Production", null])),
        (json!(list.alarms().unwrap()), "text", json!(["Caps low", "Cap feed empty"])),
        (json!(list.alarms().unwrap()), "acknowledged", json!([null, "2024-01-01T08:31:00Z"])),
        (json!(list.orders().unwrap()), "status", json!(["timed_out", "active", "finished"])),
        (json!(list.orders().unwrap()), "produced", json!([null, 13_500, 27_000])),
        (json!(list.commands().unwrap()), "outcome", json!(["unknown", "done"])),
        (values("WS_Temp_Product"), "value", json!([4.5, null, 5.25, null])),
        (values("WS_Temp_Product"), "quality", json!(["good", "refused", "good", "down"])),
        (values("EX_Product"), "value", json!(["Pils", null])),
    ] {
        assert_eq!(column(&rows, key), expected);
    }
}

#[test]
fn a_file_of_version_2_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    let config = config(&["filler"], "");
    let path = restore(folder.path(), include_str!("../../../../fixtures/history/version-2.sql"));

    let (_writer, memories) = Writer::open(&path, config.history()).unwrap();
    let memory = &memories["filler"];
    assert_eq!(memory.production.items(), [40, 3, 37].map(Some));
    assert_eq!(memory.counters["WS_Tot_Bottles"].total(), Some(40.0));
    assert_eq!([memory.terms.inspected, memory.terms.defective], [40.0, 3.0]);
    assert_eq!(memory.times.total.since_reset().as_millis(), 11_480);

    let db = file::open_to_read(&path).unwrap();
    let minute = json!({ "from": "2025-01-01T08:00:00Z", "to": "2025-01-01T08:01:00Z" });
    let figures = report(&db, &config, &minute);
    assert_eq!([&figures["processed"], &figures["quality"]], [40.0, 0.925]);
    assert!(figures["notes"].to_string().contains("Not counted: 5000 items"), "{figures}");

    let reader = Reader::new(&db).unwrap();
    let list = reader.list(&config, &config.machines[0], &serde_json::from_value(minute).unwrap(), None).unwrap();
    assert_eq!(column(&json!(list.alarms().unwrap()), "start"), json!(["2025-01-01T08:00:05.200893Z"]));
    assert_eq!(column(&json!(list.orders().unwrap()), "produced"), json!([40]));
}
