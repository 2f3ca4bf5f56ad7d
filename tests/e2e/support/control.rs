//! Asks the control gate over HTTP, and finds out how attempts have ended.

use serde_json::{Value, json};

use super::{Gateway, Pending, wait_eq, wait_for};

/// Top-level keys for the command log and the HTTP port that serves it.
pub(crate) const COMMAND_LOG: &str = "data_dir = \"data\"\nhttp.listen = \"127.0.0.1:0\"\n";

impl Gateway {
    /// Sends an operator's request to a route below `/api/v1/machines`, and does not wait for the reply.
    pub(crate) fn ask(&self, route: &str, body: &Value) -> Pending {
        let operator = self.http().login("operator", "secret");
        operator.send("POST", &format!("/api/v1/machines/{route}"), &body.to_string())
    }

    /// Asks for a state command, and does not wait for the reply.
    pub(crate) fn ask_command(&self, machine: &str, command: &str) -> Pending {
        self.ask(&format!("{machine}/commands"), &json!({ "command": command }))
    }

    /// Gives a state command, and returns its outcome once the machine has taken it or it has ended.
    #[track_caller]
    pub(crate) fn command(&self, machine: &str, command: &str) -> String {
        self.ask_command(machine, command).outcome()
    }

    /// Gives a state command, and returns its outcome once it has ended.
    #[track_caller]
    pub(crate) fn command_to_end(&self, machine: &str, command: &str) -> String {
        self.ask(&format!("{machine}/commands?wait=true"), &json!({ "command": command })).outcome()
    }

    /// How many attempts have ended with this outcome.
    pub(crate) fn outcome_count(&self, outcome: &str) -> usize {
        let count = self.metrics().get("packgate_commands_total", &[("outcome", outcome)]);
        count.unwrap_or_else(|| panic!("the outcome {outcome} is not counted")) as usize
    }

    /// Waits until a machine's command log has a row with all of these fields, and returns it. Needs [`COMMAND_LOG`].
    #[track_caller]
    pub(crate) fn wait_for_attempt(&self, machine: &str, fields: &Value) -> Value {
        let fits = |row: &&Value| fields.as_object().unwrap().iter().all(|(key, value)| row[key] == *value);
        wait_for(&format!("an attempt with {fields}"), || {
            let rows = self.http().get(&format!("/api/v1/machines/{machine}/commands")).json();
            rows.as_array()?.iter().find(fits).cloned()
        })
    }

    /// Waits until the metrics show a machine as up, or as down.
    #[track_caller]
    pub(crate) fn wait_up(&self, machine: &str, up: bool) {
        wait_eq(|| self.metrics().of(machine, "packgate_machine_up"), Some(f64::from(up)));
    }
}
