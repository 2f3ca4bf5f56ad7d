//! Scenarios, as a client sees them.

use super::*;

fn folder(events: &str) -> Folder {
    let folder = Folder::new();
    folder.write("scenario.toml", events);
    folder
}

fn simulate(keys: &str) -> Gateway {
    let args = ["simulate", "--listen", "127.0.0.1:0", "--no-faults", "--scenario", "scenario.toml"];
    start(folder(&format!("[[event]]\nmachine = 'filler'\n{keys}")), &args)
}

#[test]
fn a_failure_starves_and_blocks_the_neighbours_on_both_protocols() {
    let folder = folder("[[event]]\nmachine = 'labeller'\nkind = 'fault'\ncode = 32");
    let simulation = "[simulation]\nfaults = false\ntime_scale = 50\nscenario = 'scenario.toml'\n";
    folder.write("packgate.toml", format!("{HTTP}{simulation}{}", MACHINES.map(simulated).concat()));
    let gateway = Gateway::start_in(Arc::new(folder));
    let all = |name| MACHINES.map(|machine| gateway.metrics().of(machine, name).map(|value| value as u32));
    wait_eq(|| all("ws_state_code"), [16, 16, 1024, 8, 8, 8].map(Some));
    assert_eq!(all("packml_stop_reason_code"), [0, 0, 32, 0, 0, 0].map(Some));
}

#[test]
fn a_dropped_link_closes_the_connection_and_comes_back() {
    // Again and again, so that the test cannot come too late.
    let drops: Vec<_> = (1..60).map(|turn| format!("kind = 'drop_link'\nat = '{}s'\nfor = '1s'\n", 2 * turn)).collect();
    let simulator = simulate(&drops.join("[[event]]\nmachine = 'filler'\n"));
    let mut stream = connect(&simulator.address("filler"));
    wait_eq(|| ask_state(&mut stream), None);
    wait_eq(|| ask_state(&mut connect(&simulator.address("filler"))), Some(OPERATING));
}

#[test]
fn an_address_can_answer_and_not_be_ws() {
    let simulator = simulate("kind = 'not_ws'");
    assert_eq!(ask_state(&mut connect(&simulator.address("filler"))), Some(*b"HTTP/1.1"));
    assert_eq!(ask_state(&mut connect(&simulator.address("labeller"))), Some(OPERATING));
}

#[test]
fn a_bad_scenario_names_file_line_and_cause() {
    let folder = folder("\n[[event]]\nmachine = 'filler'\nkind = 'stuck'\ntag = 'WS_Tot_Botles'");
    for command in ["simulate", "demo"] {
        let output = folder.run(&[command, "--scenario", "scenario.toml"]);
        output.fails_with(&["scenario.toml:2", "did you mean \"WS_Tot_Bottles\"?"]);
    }
}

#[test]
fn the_doctor_names_each_quirk_of_the_shipped_scenario() {
    let scenario = crate::support::fixture("scenarios/quirky-devices.toml");
    let machines = MACHINES.map(simulated).concat().replace("timeout = '20s'", "");
    let gateway = Gateway::start(&format!("[simulation]\nfaults = false\nscenario = {scenario:?}\n{machines}"));
    for part in [
        "hangs up after each reply",
        "a reply is lost",
        "says that it is busy",
        "Fix: request_pause = ",
        "Fix: connect_pause = \"2s\"",
        "WS_Mach_Design_Spd: reading it gets no reply",
        "Fix: check_echo = false",
    ] {
        gateway.wait_for_log(part);
    }
}

#[test]
fn the_wrapper_can_speak_rtu_and_ignore_long_reads() {
    let event = |keys| format!("[[event]]\nmachine = 'wrapper'\n{keys}\n");
    let folder = folder(&(event("kind = 'rtu'") + &event("kind = 'short_reads'\nregisters = 2")));
    let wrapper = simulated("wrapper").replace("20s", "500ms") + "framing = 'rtu'\nretries = 1";
    folder.write("packgate.toml", format!("{HTTP}[simulation]\nfaults = false\nscenario = 'scenario.toml'\n{wrapper}"));
    let gateway = Gateway::start_in(Arc::new(folder));
    gateway.wait_for_log("Fix: max_read = 2");
    wait_eq(|| state(&gateway, "wrapper"), Some(6.0));
}
