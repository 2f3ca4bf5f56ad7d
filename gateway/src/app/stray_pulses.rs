//! Takes back pulses at places that the configuration no longer has, by the section that it had for them.

use std::sync::Arc;

use anyhow::Context as _;
use packgate_engine::{Endpoint, Memory, Spec};

use super::config;
use crate::runtime::{Config, Machine, PastSection, Plant};

/// Notes, for each machine that sends pulses, what is needed to reach it once the file has changed.
pub(super) fn note_sections(text: &str, machines: &mut [Arc<Spec>]) {
    let sends_pulses = |spec: &Spec| matches!(spec.endpoint, Endpoint::Address(_)) && !spec.control.pulses().is_empty();
    if !machines.iter().any(|spec| sends_pulses(spec)) {
        return;
    }
    let mut file: toml::Table = text.parse().unwrap_or_default();
    let Some(toml::Value::Array(sections)) = file.remove("machine") else { return };
    for (spec, mut section) in machines.iter_mut().zip(sections) {
        if let Some(spec) = Arc::get_mut(spec).filter(|spec| sends_pulses(spec)) {
            remove_passwords(&mut section);
            let text = toml::Table::from_iter([("machine".to_owned(), vec![section].into())]).to_string();
            spec.extensions.insert(PastSection(text.into()));
        }
    }
}

fn remove_passwords(value: &mut toml::Value) {
    if let toml::Value::Table(table) = value {
        table.retain(|key, value| key != "password" || !value.is_str());
        table.iter_mut().for_each(|(_, value)| remove_passwords(value));
    }
}

/// A machine that is retired from the start, so that its task only ends pulses. No output sees it.
pub(super) fn retired_machine(section: &PastSection, current: &Config) -> anyhow::Result<Arc<Machine>> {
    let config = Arc::new(config::parse(&section.0, &current.path)?);
    let spec = config.machines.first().context("it has no [[machine]]")?.clone();
    let machine = Plant::new(config).new_machine(spec, Memory::default());
    machine.retire();
    Ok(machine)
}
