//! Every stated limit, tried on a process whose memory and processor time are capped.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;

use super::{config, tag, wait_metric};
use crate::support::{Answer, Folder, Gateway, Machine, WAIT_LIMIT, frame, wait_eq, wait_until};

/// `packgate` with 300 MiB of data and 20 s of processor time. Beyond either, a signal ends it.
fn capped(folder: &Folder, args: &[&str]) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", "ulimit -d 307200 && ulimit -t 20 && exec \"$@\"", "sh", env!("CARGO_BIN_EXE_packgate")]);
    // Thread stacks count as data, so the cap must not depend on the number of cores.
    command.args(args).current_dir(folder.path()).env("TOKIO_WORKER_THREADS", "2");
    command
}

fn start(config: &str) -> Gateway {
    let folder = Arc::new(Folder::with_config(config));
    Gateway::spawn(capped(&folder, &["run", "packgate.toml"]), folder)
}

fn connect(gateway: &Gateway, output: &str) -> TcpStream {
    let address = gateway.address(output);
    let stream = TcpStream::connect(address.rsplit("//").next().unwrap().trim_end_matches('/')).unwrap();
    stream.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    stream
}

#[test]
fn files_beyond_a_limit_are_refused_by_its_name() {
    let tag = r#"<Tag number="1" name="WS_A" type="Real"/>"#;
    let nested = |levels: usize| format!("{}{tag}{}", "<a>".repeat(levels - 1), "</a>".repeat(levels - 1));
    let laughs: String = (1..30).map(|n| format!("<!ENTITY e{n} \"&e{0};&e{0};&e{0};\">", n - 1)).collect();
    let machines = |count| {
        (0..count)
            .map(|n| format!("[[machine]]\nname = \"m{n}\"\naddress = \"127.0.0.1:{}\"\n", n + 1))
            .collect::<String>()
    };
    let padded = |size: usize| format!("<a>{tag}</a>{}", " ".repeat(size - tag.len() - 7));
    let members = |count| {
        let tags: String = (0..count).map(|n| format!(r#"<Tag number="{n}" name="T{n}" type="Real"/>"#)).collect();
        let members: String = (0..count).map(|n| format!(r#"<Member number="{n}"/>"#)).collect();
        format!(r#"<PDAConf><Tags>{tags}</Tags><Lists><List number="60001">{members}</List></Lists></PDAConf>"#)
    };
    for (name, content, refusal) in [
        ("a.xml", padded(16 << 20), None),
        ("a.xml", padded((16 << 20) + 1), Some("16 MiB")),
        ("a.xml", nested(64), None),
        ("a.xml", nested(65), Some("64 levels")),
        ("a.xml", nested(2_000_000), Some("64 levels")),
        ("a.xml", format!("<!DOCTYPE a [<!ENTITY e0 \"ha\">{laughs}]><a>&e29;{tag}</a>"), Some("entit")),
        ("a.xml", members(4096), None),
        ("a.xml", members(4097), Some("4096")),
        ("a.toml", machines(2000), None),
        ("a.toml", machines(2001), Some("2000 machines")),
        ("a.toml", format!("a = {}", "[".repeat(1_000_000)), Some("a.toml:1")),
    ] {
        let folder = Folder::new();
        folder.write(name, &content);
        let output = capped(&folder, &["check", name]).output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr).replace(',', "");
        assert_eq!(output.status.code(), Some(refusal.is_some().into()), "{content:.80}: {stderr}");
        assert!(stderr.contains(refusal.unwrap_or_default()), "{stderr}");
    }
    let endless = capped(&Folder::new(), &["check", "/dev/zero"]).output().unwrap();
    assert!(String::from_utf8_lossy(&endless.stderr).contains("16 MiB"), "{endless:?}");
}

#[test]
fn a_string_or_list_beyond_the_limit_costs_only_that_connection() {
    let machine = Machine::filler();
    machine.set_text(5020, &"ä".repeat(4096));
    machine
        .script(|request| if request.command == 4 { Answer::Bytes(frame(0, 60001, u32::MAX)) } else { Answer::Normal });
    let gateway = start(&config(&machine, "lists = true\nws_server = { listen = \"127.0.0.1:0\" }"));
    wait_until("the list's limit in the log", || {
        gateway.log().lines().any(|line| line.contains("list 60001") && line.contains("4096"))
    });
    wait_until("the longest string", || gateway.http().get("/api/v1/machines/filler").body.contains(&"ä".repeat(4096)));

    machine.set_text(5020, &"ä".repeat(4097));
    gateway.wait_for_log("4097");
    machine.set_text(5020, "");
    wait_eq(|| tag(&gateway, "WS_Tot_Bottles"), Some(41169.0));

    let mut client = connect(&gateway, "ws:filler");
    let mut reply = Vec::new();
    client.write_all(&frame(9, 5020, u32::MAX)).unwrap();
    client.read_to_end(&mut reply).unwrap();
    assert_eq!(reply, frame(0x9999, 0, 0));
}

#[test]
fn an_http_body_beyond_the_limit_is_refused() {
    let gateway = start(&config(&Machine::filler(), ""));
    let post = |size: usize| {
        let body = format!("{}{}", " ".repeat(size - 18), r#"{"command":"stop"}"#);
        gateway.http().login("operator", "secret").request("POST", "/api/v1/machines/filler/commands", &body)
    };
    assert_eq!(post(65_536).json()["outcome"], "not_supported");
    let refused = post(65_537);
    assert!(refused.status == 413 && refused.body.contains("64 KiB"), "{refused:?}");
}

#[test]
fn each_listener_holds_256_clients_at_most_and_polling_goes_on() {
    for output in ["modbus", "ws:filler", "opcua", "web"] {
        let machine = Machine::filler();
        let listen = "listen = \"127.0.0.1:0\"";
        let opcua = if output == "opcua" { format!("[opcua]\n{listen}") } else { String::new() };
        let gateway = start(&config(&machine, &format!("ws_server = {{ {listen} }}\n[modbus]\n{listen}\n{opcua}")));
        gateway.wait_online("filler");
        let _idle: Vec<_> = (0..256).map(|_| connect(&gateway, output)).collect();
        assert!(!gateway.log().contains("the limit is 256 connections"), "{output}");
        let mut newest = connect(&gateway, output);
        if output == "web" {
            // HTTP has an idle client make room instead.
            newest.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
            assert_eq!(newest.read(&mut [0]).unwrap(), 1);
        } else {
            assert_eq!(newest.read(&mut [0]).unwrap_or(0), 0, "{output}");
        }
        gateway.wait_for_log("the limit is 256 connections");
        machine.set(300, 1);
        machine.wait_for_reads(300);

        wait_metric(&gateway, "packml_state_code", 2.0);
        assert_eq!(machine.connections(), 1);
    }
}

#[test]
fn five_hundred_machines_run() {
    let machine = Machine::filler();
    let sections: String = (1..500)
        .map(|n| machine.section(&format!("m{n}")).replace("100ms", "10s") + "state_poll = \"10s\"\n")
        .collect();
    let gateway = Gateway::start(&config(&machine, &sections).replace("\"5s\"", "\"30s\""));
    wait_eq(|| gateway.metrics().all("packml_state_code", &[]), vec![6.0; 500]);
}
