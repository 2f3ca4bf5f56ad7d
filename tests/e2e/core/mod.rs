//! Configuration, acquisition, translation, the control gate and reloading.

mod acquisition;
mod configuration;
mod control;
mod limits;
mod lists;
mod quirks;
mod reload;
mod translation;

use crate::support::{Gateway, Machine, USERS, wait_eq};

const HTTP: &str = "[http]\nlisten = \"127.0.0.1:0\"\n";

/// A configuration with one machine, `filler`; `more` continues its section.
fn config(machine: &Machine, more: &str) -> String {
    format!("{HTTP}{USERS}{}{more}\n", machine.section("filler"))
}

/// Runs [`config`], and waits until the machine is online.
fn start(machine: &Machine, more: &str) -> Gateway {
    let gateway = Gateway::start(&config(machine, more));
    gateway.wait_online("filler");
    gateway
}

/// Waits until a metric of `filler` has a value, or is absent.
#[track_caller]
fn wait_metric(gateway: &Gateway, name: &str, expected: impl Into<Option<f64>>) {
    wait_eq(|| gateway.metrics().of("filler", name), expected.into());
}

fn tag(gateway: &Gateway, name: &str) -> Option<f64> {
    gateway.metrics().get("ws_tag_value", &[("machine", "filler"), ("tag", name)])
}
