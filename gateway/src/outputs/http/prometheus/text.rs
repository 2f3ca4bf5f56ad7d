//! Writes the Prometheus text format without allocating.

use packgate_engine::Value;

pub(super) fn header(out: &mut Vec<u8>, name: &str, kind: &str, help: &str) {
    for part in ["# HELP ", name, " ", help, "\n# TYPE ", name, " ", kind, "\n"] {
        out.extend_from_slice(part.as_bytes());
    }
}

/// The labels that every series of a machine starts with, from the opening brace on.
pub(super) fn machine_labels(machine: &str, line: Option<&str>) -> Vec<u8> {
    let mut labels = Vec::new();
    label(&mut labels, b'{', "machine", machine);
    line.inspect(|line| label(&mut labels, b',', "line", line));
    labels
}

fn label(out: &mut Vec<u8>, separator: u8, name: &str, value: &str) {
    out.push(separator);
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b"=\"");
    // No early exit, so that the compiler checks many bytes at once.
    if value.bytes().fold(false, |found, byte| found | matches!(byte, b'\\' | b'"' | b'\n')) {
        out.extend_from_slice(value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n").as_bytes());
    } else {
        out.extend_from_slice(value.as_bytes());
    }
    out.push(b'"');
}

/// Writes the series of one machine in one family.
pub(super) struct Series<'a> {
    out: &'a mut Vec<u8>,
    name: &'a str,
    machine: &'a [u8],
}

impl<'a> Series<'a> {
    pub(super) fn new(out: &'a mut Vec<u8>, name: &'a str, machine: &'a [u8]) -> Self {
        Self { out, name, machine }
    }

    /// The machine's only series, which is absent while its value is unknown.
    pub(super) fn single(&mut self, value: Option<impl Into<f64>>) {
        value.into_iter().for_each(|value| self.labelled(&[], value.into()));
    }

    pub(super) fn count(&mut self, count: u64) {
        self.labelled(&[], count as f64);
    }

    pub(super) fn labelled(&mut self, labels: &[(&str, &str)], value: f64) {
        self.suffixed("", labels, value);
    }

    /// A part of a histogram.
    pub(super) fn suffixed(&mut self, suffix: &str, labels: &[(&str, &str)], value: f64) {
        let whole = value as i64;
        if whole as f64 == value {
            self.line(suffix, labels, whole);
        } else if value.is_finite() {
            self.line(suffix, labels, value);
        }
    }

    /// A Real is written with its own precision: 0.1, not 0.10000000149011612.
    pub(super) fn tag(&mut self, name: &str, value: &Value) {
        let labels = [("tag", name)];
        match *value {
            Value::Real(value) if value.is_finite() && value as i32 as f32 != value => self.line("", &labels, value),
            Value::Real(value) => self.labelled(&labels, value.into()),
            ref other => other.number().into_iter().for_each(|number| self.line("", &labels, number)),
        }
    }

    fn line(&mut self, suffix: &str, labels: &[(&str, &str)], number: impl serde::Serialize) {
        self.out.extend_from_slice(self.name.as_bytes());
        self.out.extend_from_slice(suffix.as_bytes());
        self.out.extend_from_slice(self.machine);
        labels.iter().for_each(|(name, value)| label(self.out, b',', name, value));
        self.out.extend_from_slice(b"} ");
        // JSON's numbers are valid here, and its writer is several times faster than `write!`.
        serde_json::to_writer(&mut *self.out, &number).expect("a number can be written to memory");
        self.out.push(b'\n');
    }
}
