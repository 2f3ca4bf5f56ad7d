//! Refused requests cost little log, however many and however long they are.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use super::{COMMANDS, FILLER, start};
use crate::support::{Gateway, Machine, WAIT_LIMIT};

const FLOOD: usize = 200;

#[test]
fn each_kind_of_refusal_is_logged_briefly_and_within_its_own_ration() {
    let (_machine, gateway) = start("");
    let long = "a".repeat(20_000);
    let foreign_page = gateway.http().header("Origin", &format!("http://{long}"));
    let mut logins = Vec::new();
    for number in 0..FLOOD {
        assert_eq!(foreign_page.request("POST", &format!("/{long}"), "").status, 403);
        assert_eq!(gateway.http().header("Host", &format!("{number}{long:.200}")).get("/").status, 421);
        assert_eq!(gateway.http().request("POST", &format!("{FILLER}/fault"), "").status, 401);
        let stranger = gateway.http().login(&format!("{number}{long}"), "wrong");
        logins.push(stranger.send("POST", COMMANDS, r#"{"command": "stop"}"#));
    }
    assert!(logins.into_iter().all(|login| login.response().status == 401));
    let left_out = gateway.dropped("refusal_log");

    let log = gateway.end("TERM").stderr;
    let kinds = ["from another site", "does not know itself", "simulated fault", "login failed"];
    let counts = kinds.map(|kind| log.matches(kind).count());
    assert!(counts.iter().all(|count| (20..FLOOD / 2).contains(count)), "{counts:?}");
    assert_eq!(counts.iter().sum::<usize>() + left_out, kinds.len() * FLOOD);
    assert!(log.lines().all(|line| line.len() < 500), "{log}");
}

#[test]
fn garbage_on_any_port_is_not_logged() {
    let listen = "listen = \"127.0.0.1:0\"";
    let machine = Machine::filler().section("filler");
    let gateway = Gateway::start(&format!(
        "[http]\n{listen}\n[modbus]\n{listen}\n[opcua]\n{listen}\n{machine}ws_server.{listen}"
    ));
    for output in ["web", "modbus", "opcua", "ws:filler"] {
        let url = gateway.address(output);
        for byte in 0..FLOOD {
            let mut stream = TcpStream::connect(url.rsplit("//").next().unwrap().trim_end_matches('/')).unwrap();
            stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
            stream.write_all(&[byte as u8; 64]).unwrap();
            // The gateway may have reset the connection.
            let _ = stream.shutdown(Shutdown::Write);
            let _ = stream.read_to_end(&mut Vec::new());
        }
    }
    let log = gateway.end("TERM").stderr;
    assert!(log.lines().count() < 20, "{log}");
}
