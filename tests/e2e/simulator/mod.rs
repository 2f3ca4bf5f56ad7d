//! End-to-end tests: the simulator, on its own, inside the gateway and as the demo.

mod commands;
mod demo;
mod scenarios;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use crate::support::{Folder, Gateway, Machine, WAIT_LIMIT, packgate, wait_eq, wait_until};

const MACHINES: [&str; 6] = ["blow_moulder", "filler", "labeller", "packer", "palletiser", "wrapper"];
const HTTP: &str = "[http]\nlisten = '127.0.0.1:0'\n";

fn start(folder: Folder, args: &[&str]) -> Gateway {
    Gateway::spawn(folder.command(args), Arc::new(folder))
}

fn simulated(name: &str) -> String {
    format!("[[machine]]\nname = '{name}'\nsimulate = '{name}'\npoll = '100ms'\ntimeout = '20s'\n")
}

fn state(gateway: &Gateway, machine: &str) -> Option<f64> {
    gateway.metrics().of(machine, "packml_state_code")
}

fn connect(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    stream
}

/// Sends READ_SVALUE for the state, and returns the 8 bytes of the reply.
fn ask_state(stream: &mut TcpStream) -> Option<[u8; 8]> {
    let mut reply = [0; 8];
    stream.write_all(&[2, 0, 0x2c, 1, 0, 0, 0, 0]).and_then(|()| stream.read_exact(&mut reply)).ok().map(|()| reply)
}

const OPERATING: [u8; 8] = [0, 0, 0x2c, 1, 0x80, 0, 0, 0];

#[test]
fn simulate_writes_files_with_which_a_gateway_reads_the_whole_line() {
    let simulator = start(Folder::new(), &["simulate", "--listen", "127.0.0.1:0", "--no-faults", "--output", "."]);
    assert_eq!(ask_state(&mut connect(&simulator.address("filler"))), Some(OPERATING));

    let config = std::fs::read_to_string(simulator.folder.path().join("packgate.toml")).unwrap();
    simulator.folder.write("packgate.toml", config.replace("127.0.0.1:9850", "127.0.0.1:0"));
    let gateway = Gateway::start_in(simulator.folder.clone());
    for machine in MACHINES {
        wait_eq(|| state(&gateway, machine), Some(6.0));
        wait_until("production", || gateway.metrics().of(machine, "packml_processed_total") > Some(0.0));
    }
    assert_eq!(simulator.end("TERM").code, Some(0));
}

#[test]
fn simulate_leaves_a_file_of_the_users_alone() {
    let args = ["simulate", "filler", "--listen", "127.0.0.1:0", "--output", "."];
    let simulator = start(Folder::with_config("# mine"), &args);
    assert_eq!(std::fs::read_to_string(simulator.folder.path().join("packgate.toml")).unwrap(), "# mine");
    assert_eq!(simulator.stdout().lines().count(), 2);
}

#[test]
fn real_and_simulated_machines_share_one_configuration() {
    let real = Machine::filler();
    let gateway = Gateway::start(&format!(
        "{HTTP}[simulation]\nautostart = false\n{}{}",
        simulated("packer"),
        real.section("real")
    ));
    wait_eq(|| (state(&gateway, "packer"), state(&gateway, "real")), (Some(2.0), Some(6.0)));
}

#[test]
fn wrong_settings_are_refused_with_their_place() {
    for (config, parts) in [
        (simulated("filer"), ["packgate.toml:3", "did you mean \"filler\"?"]),
        (simulated("filler") + "protocol = 'opcua'", ["packgate.toml:6", "speaks ws"]),
        ("[simulation]\ntime_scale = 0".to_owned(), ["packgate.toml:2", "from 0.01 to 1000"]),
        ("[simulation]\nscenario = 'none.toml'".to_owned(), ["packgate.toml:2", "none.toml"]),
    ] {
        Folder::with_config(&config).run(&["run", "packgate.toml"]).fails_with(&parts);
    }
    assert_eq!(packgate(&["simulate", "--time-scale", "nan"]).code, Some(2));
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    packgate(&["simulate", "filler", "--listen", &address]).fails_with(&[&address, "--listen"]);
}
