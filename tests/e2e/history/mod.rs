//! The history, orders and reports of a running gateway.

mod backup;
mod changes;
mod counters;
mod damage;
mod disk;
mod orders;
mod recording;
mod reports;
mod totals;

use std::cell::Cell;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::support::{Answer, Folder, Gateway, Http, Machine, USERS, wait_eq};

const CURRENT_BATCH: u16 = 63;
const STATE: u16 = 300;
const FAULT: u16 = 10000;
const BOTTLES: u16 = 50005;
const REJECTS: u16 = 50011;

/// A gateway that keeps the history of one machine, `filler`.
struct Rig {
    gateway: Gateway,
    machine: Machine,
    /// The counters and the batch as they were when the gateway last had time to believe them.
    settled: Cell<Option<[u32; 3]>>,
}

/// `more` goes on with the machine's section.
fn config(machine: &Machine, more: &str) -> String {
    let section = machine.section("filler");
    format!("data_dir = 'data'\n[http]\nlisten = '127.0.0.1:0'\n{USERS}\n{section}reconnect_max = '500ms'\n{more}")
}

fn column(rows: &Value, key: &str) -> Value {
    rows.as_array().unwrap_or_else(|| panic!("no list: {rows}")).iter().map(|row| row[key].clone()).collect()
}

fn now() -> String {
    humantime::format_rfc3339_micros(std::time::SystemTime::now()).to_string()
}

fn open_file(folder: &Folder) -> rusqlite::Connection {
    rusqlite::Connection::open(folder.path().join("data/history.sqlite")).unwrap()
}

impl Rig {
    fn start(more: &str) -> Self {
        let machine = Machine::filler();
        let folder = Arc::new(Folder::with_config(&config(&machine, more)));
        Self::around(Gateway::start_in(folder), machine)
    }

    /// Waits until the machine's counters have been read.
    fn around(gateway: Gateway, machine: Machine) -> Self {
        let rig = Self { gateway, machine, settled: Cell::new(None) };
        rig.gateway.wait_online("filler");
        rig.settle();
        rig
    }

    /// Waits until the gateway has published what the machine holds now, and has had a look at it for the history.
    fn settle(&self) {
        let values = Some([BOTTLES, REJECTS, CURRENT_BATCH].map(|tag| self.machine.get(tag)));
        if self.settled.replace(values) != values {
            // A count or a batch is believed once it has been read for 0.8 s, which is fewer than ten readings.
            (0..5).for_each(|_| self.machine.wait_for_reads(REJECTS));
        }
        for _ in 0..2 {
            self.machine.wait_for_reads(REJECTS);
            self.get("/alarms");
        }
    }

    /// Ends the gateway with a signal, and starts another.
    fn restart(self, signal: &str, meanwhile: impl FnOnce(&Machine)) -> Self {
        let folder = self.gateway.folder.clone();
        self.gateway.end(signal);
        meanwhile(&self.machine);
        Self::around(Gateway::start_in(folder), self.machine)
    }

    fn get(&self, path: &str) -> Value {
        self.gateway.http().get(&format!("/api/v1/machines/filler{path}")).json()
    }

    fn operator(&self) -> Http {
        self.gateway.http().login("operator", "secret")
    }

    fn command(&self, body: &Value) -> u16 {
        self.operator().post("/api/v1/machines/filler/commands", body).status
    }

    fn count(&self, tag: u16, more: u32) {
        self.machine.set(tag, self.machine.get(tag) + more);
    }

    fn total(&self) -> Option<f64> {
        self.gateway.metrics().of("filler", "packml_processed_total")
    }

    /// The states so far, each once however often its mode or program changed.
    fn states(&self) -> Value {
        let mut states = column(&self.get("/states"), "state").as_array().unwrap().clone();
        states.dedup();
        states.into()
    }

    /// Sets the machine's state and fault code, and waits until that is in the history.
    fn enter(&self, ws_state: u32, fault: u32, name: &str) {
        self.machine.set(FAULT, fault);
        self.machine.set(STATE, ws_state);
        wait_eq(|| self.states().as_array().unwrap().last().cloned(), Some(json!(name)));
        self.settle();
    }
}
