use std::io::{Read, Write};
use std::net::TcpStream;

use super::{COMMANDS, start};
use crate::support::{Gateway, WAIT_LIMIT, wait_until};

/// Connects and sends the start of a request.
fn begin(gateway: &Gateway, text: &str) -> TcpStream {
    let mut stream = TcpStream::connect(gateway.http().address).unwrap();
    stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    // The gateway may refuse before it has read everything.
    let _ = stream.write_all(text.as_bytes());
    stream
}

/// What comes until the gateway closes the connection.
#[track_caller]
fn rest(mut stream: TcpStream) -> String {
    let mut answer = Vec::new();
    if let Err(error) = stream.read_to_end(&mut answer) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset, "the connection stayed open");
    }
    String::from_utf8_lossy(&answer).into_owned()
}

#[test]
fn a_body_past_64_kib_is_refused_with_the_limit_before_it_is_read() {
    let (machine, gateway) = start("");
    let padded = |length: usize| format!("{:length$}", r#"{"command": "hold"}"#);
    let send = |body: String| gateway.http().login("operator", "secret").request("POST", COMMANDS, &body);
    assert_eq!(send(padded(65_535) + " ").status, 422);
    let announced = format!("POST {COMMANDS} HTTP/1.1\r\nContent-Length: 65537\r\n\r\n");
    let chunked =
        format!("POST {COMMANDS} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n10001\r\n{}  ", padded(65_535));
    for request in [announced, chunked] {
        let answer = rest(begin(&gateway, &request));
        assert!(answer.starts_with("HTTP/1.1 413") && answer.contains("limit of 64 KiB"), "{answer}");
    }
    assert_eq!(machine.writes(), []);
}

#[test]
fn idle_and_slow_clients_give_way_at_the_limit_and_are_counted() {
    let (_machine, gateway) = start("max_connections = 4");
    let starts = ["", "GET /healthz HTTP/1.1\r\nHo", "POST /api/v1/session HTTP/1.1\r\nContent-Length: 9\r\n\r\n{"];
    let mut idle: Vec<_> = starts.iter().cycle().take(12).map(|text| begin(&gateway, text)).collect();
    assert_eq!(gateway.metrics().get("packgate_refused_connections_total", &[("output", "http")]), Some(9.0));
    assert_eq!(rest(idle.remove(0)), "");
    gateway.wait_for_log("the limit is 4 connections (http.max_connections)");
}

#[test]
fn a_client_that_waits_for_a_command_keeps_its_place_and_the_next_is_told_the_limit() {
    let (machine, gateway) = start("max_connections = 1");
    let operator = gateway.http().login("operator", "secret");
    let waiting =
        std::thread::spawn(move || operator.request("POST", &format!("{COMMANDS}?wait=true"), r#"{"command":"stop"}"#));
    wait_until("the write", || !machine.writes().is_empty());
    let refusal = gateway.http().get("/healthz");
    assert_eq!((refusal.status, refusal.body.contains("http.max_connections")), (503, true), "{refusal:?}");
    machine.set(300, 1);
    assert_eq!(waiting.join().unwrap().json()["outcome"], "done");
}

#[test]
fn a_connection_that_goes_quiet_is_closed() {
    let (_machine, gateway) = start("");
    let requests = ["", "GET /healthz HTTP/1.1\r\n\r\n", "POST /api/v1/session HTTP/1.1\r\nContent-Length: 9\r\n\r\n{"];
    let [_, kept_alive, unfinished] = requests.map(|text| begin(&gateway, text)).map(rest);
    assert!(kept_alive.starts_with("HTTP/1.1 200") && unfinished.starts_with("HTTP/1.1 408"), "{unfinished}");
}

#[test]
fn garbage_costs_only_its_connection() {
    let (_machine, gateway) = start("");
    assert!(rest(begin(&gateway, "\0\u{1}\u{2} no\r\n\r\n")).starts_with("HTTP/1.1 400"));
    let endless = rest(begin(&gateway, &format!("GET / HTTP/1.1\r\nCookie: {}", "a".repeat(200_000))));
    assert!(!endless.contains("200 OK"), "{endless}");
    assert_eq!(gateway.http().get("/healthz").status, 200);
}
