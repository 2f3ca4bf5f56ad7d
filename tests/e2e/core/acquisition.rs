//! Polling, timeouts and reconnecting.

use std::net::TcpListener;
use std::time::Duration;

use super::{HTTP, config, start, tag, wait_metric};
use crate::support::{Answer, Gateway, Machine, frame, wait_eq, wait_until};

fn with_timeout(machine: &Machine, timeout: &str, more: &str) -> Gateway {
    Gateway::start(&config(machine, more).replace("timeout = \"5s\"", &format!("timeout = {timeout:?}")))
}

#[test]
fn it_starts_with_every_machine_off_and_picks_them_up_later() {
    let machine = Machine::filler();
    machine.power(false);
    let gateway = Gateway::start(&config(&machine, "[[machine]]\nname = \"nobody\"\naddress = \"127.0.0.1:1\""));
    gateway.wait_for_log("down machine=\"nobody\"");
    gateway.wait_for_log("down machine=\"filler\"");
    assert_eq!(gateway.metrics().all("packgate_machine_up", &[]), [0.0, 0.0]);
    assert_eq!(gateway.metrics().of("filler", "packml_state_code"), None);
    machine.power(true);
    wait_metric(&gateway, "packml_state_code", 6.0);
    assert_eq!(gateway.end("TERM").code, Some(0));
}

#[test]
fn a_lost_machine_has_no_current_values_and_keeps_its_totals() {
    let machine = Machine::filler();
    let gateway = start(&machine, "design_speed = 900");
    wait_metric(&gateway, "packml_processed_total", 0.0);
    machine.set(50005, 41179);
    wait_metric(&gateway, "packml_processed_total", 10.0);
    machine.power(false);
    wait_metric(&gateway, "packgate_machine_up", 0.0);
    let metrics = gateway.metrics();
    for current in ["packml_state_code", "packml_current_speed", "packml_design_speed", "ws_tag_value"] {
        assert_eq!(metrics.of("filler", current), None, "{current}");
    }
    assert_eq!(metrics.of("filler", "packml_processed_total"), Some(10.0));
    machine.set(50005, 41184);
    machine.power(true);
    wait_metric(&gateway, "packml_processed_total", 15.0);
}

#[test]
fn one_refused_tag_is_bad_alone_whatever_the_status() {
    let machine = Machine::filler();
    let gateway = start(&machine, "");
    for status in [0x8888, 0x9999, 0xaaaa, 0xbbbb, 0xcccc, 0xdddd, 0xeeee] {
        machine.script(|_| Answer::Normal);
        wait_eq(|| tag(&gateway, "WS_Temp_Product"), Some(4.5));
        machine.script(move |request| if request.tag == 40081 { Answer::Status(status) } else { Answer::Normal });
        wait_eq(|| tag(&gateway, "WS_Temp_Product"), None);
        assert_eq!(tag(&gateway, "WS_Tot_Bottles"), Some(41169.0));
    }
    assert_eq!(machine.connections(), 1);
}

#[test]
fn a_late_reply_is_never_credited_to_a_later_request() {
    let machine = Machine::filler();
    let gateway = with_timeout(&machine, "300ms", "");
    gateway.wait_online("filler");
    // An error reply names no tag, so only a new connection keeps it from the next request.
    let mut late = true;
    machine.script(move |request| {
        if request.tag != 40081 || !std::mem::take(&mut late) {
            return Answer::Normal;
        }
        std::thread::sleep(Duration::from_millis(600));
        Answer::Status(0xcccc)
    });
    gateway.wait_for_log("no reply within");
    wait_until("a new connection", || machine.connections() >= 2);
    wait_eq(|| (tag(&gateway, "WS_Temp_Product"), tag(&gateway, "WS_Tot_Bottles")), (Some(4.5), Some(41169.0)));
    let metrics = gateway.metrics();
    assert_eq!(metrics.get("packgate_errors_total", &[("cause", "refused")]), Some(0.0));
    assert!(metrics.of("filler", "packgate_reconnects_total") >= Some(1.0));
}

#[test]
fn a_half_open_socket_is_noticed_by_the_heartbeat_and_replaced() {
    let machine = Machine::filler();
    let slow = config(&machine, "state_poll = \"1h\"\nheartbeat = \"50ms\"")
        .replace("100ms", "1h")
        .replace("\"5s\"", "\"1s\"");
    let gateway = Gateway::start(&slow);
    gateway.wait_online("filler");
    wait_until("a NOOP", || machine.requests().iter().any(|request| request.command == 1));
    machine.script(|_| Answer::Silence);
    wait_metric(&gateway, "packgate_machine_up", 0.0);
    machine.set(300, 1);
    machine.script(|_| Answer::Normal);
    wait_metric(&gateway, "packml_state_code", 2.0);
    wait_eq(|| machine.open_connections(), 1);
}

#[test]
fn garbage_costs_only_that_connection() {
    let machine = Machine::filler();
    let healthy = Machine::filler();
    let gateway =
        start(&machine, &format!("reconnect = \"5ms\"\nreconnect_max = \"20ms\"\n{}", healthy.section("healthy")));
    let huge_string = frame(0, 5020, u32::MAX);
    for garbage in [
        b"HTTP/1.1 400 Bad Request\r\n\r\n".to_vec(),
        frame(0, 999, 1),
        [frame(0, 5020, 0), frame(0, 5020, 0)].concat(),
        huge_string,
    ] {
        machine.wait_for_reads(5020);
        let before = machine.connections();
        let mut garbage = Some(garbage);
        machine.script(move |request| garbage.take_if(|_| request.tag == 5020).map_or(Answer::Normal, Answer::Bytes));
        wait_until("a new connection", || machine.connections() > before);
    }
    wait_metric(&gateway, "packml_state_code", 6.0);
    assert_eq!(healthy.connections(), 1);
}

#[test]
fn dead_machines_do_not_hold_up_a_healthy_one() {
    // These accept connections and never answer, within a timeout that outlasts the test.
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let dead = |n| {
        format!("[[machine]]\nname = \"dead{n}\"\naddress = \"{}\"\ntimeout = \"1h\"\n", silent.local_addr().unwrap())
    };
    let machine = Machine::filler();
    let gateway =
        Gateway::start(&format!("{HTTP}{}{}", (0..20).map(dead).collect::<String>(), machine.section("filler")));
    wait_metric(&gateway, "packml_state_code", 6.0);
    machine.set(300, 1);
    wait_metric(&gateway, "packml_state_code", 2.0);
}

#[test]
fn the_state_is_read_between_the_other_tags_of_a_slow_machine() {
    let machine = Machine::new((1000..1500).map(|tag| (tag, 1)).chain([(100, 8), (200, 1), (300, 128), (10000, 0)]));
    machine.script(|_| Answer::Late(Duration::from_millis(10)));
    let tags: String =
        (1000..1500).map(|tag| format!("T{tag} = {{ number = {tag}, type = \"Unsigned32\" }}\n")).collect();
    let gateway = Gateway::start(&format!(
        "{HTTP}[[machine]]\nname = \"filler\"\naddress = \"{}\"\ntimeout = \"5s\"\n[machine.tags]\n{tags}",
        machine.address
    ));
    wait_eq(|| tag(&gateway, "T1499"), Some(1.0));
    // A request takes at least 10 ms, so `state_poll` holds about ten; a busy computer makes them fewer.
    let requests = machine.requests();
    let longest = requests.split(|request| request.tag == 300).map(<[_]>::len).max().unwrap();
    assert!(longest <= 14, "{longest} requests between two of the state");
    assert_eq!(tag(&gateway, "T1000"), Some(1.0), "a value is stale only after three of its real cycles");
    wait_until("the overrun to be counted", || gateway.metrics().of("filler", "packgate_overruns_total") >= Some(1.0));
}

#[test]
fn health_comes_from_the_age_of_data_when_polling_stalls() {
    let machine = Machine::filler();
    let gateway = with_timeout(&machine, "1h", "stale_after = \"500ms\"");
    wait_metric(&gateway, "packgate_machine_up", 1.0);
    machine.script(|_| Answer::Silence);
    wait_metric(&gateway, "packgate_machine_up", 0.0);
    assert_eq!((tag(&gateway, "WS_Cur_State"), machine.connections()), (None, 1));
    assert!(gateway.metrics().of("filler", "packgate_data_age_seconds") >= Some(0.5));
}

#[test]
fn a_machine_that_refuses_everything_is_not_up() {
    let machine = Machine::filler();
    let gateway = with_timeout(&machine, "1s", "");
    wait_metric(&gateway, "packgate_machine_up", 1.0);
    machine.script(|_| Answer::Status(0xcccc));
    wait_metric(&gateway, "packgate_machine_up", 0.0);
    machine.script(|_| Answer::Normal);
    wait_metric(&gateway, "packgate_machine_up", 1.0);
}

#[test]
fn without_a_description_a_machine_has_the_standard_data_points_that_it_answers() {
    let machine = Machine::new([(300, 8), (50220, 100), (50240, 3), (50011, 999)]);
    // READ_STRING is optional, and this machine hangs up on it.
    machine.script(|request| if request.command == 8 { Answer::Close } else { Answer::Normal });
    let keys = "poll = \"50ms\"\ntimeout = \"5s\"\nreconnect = \"5ms\"\nreconnect_max = \"10ms\"";
    let gateway =
        Gateway::start(&format!("{HTTP}[[machine]]\nname = \"filler\"\naddress = \"{}\"\n{keys}", machine.address));
    wait_metric(&gateway, "packml_defective_total", 0.0);
    machine.set(50220, 124);
    machine.set(50240, 5);
    wait_metric(&gateway, "packml_defective_total", 2.0);
    wait_metric(&gateway, "packml_processed_total", 24.0);
    let metrics = gateway.metrics();
    assert_eq!(metrics.all("ws_tag_value", &[]).len(), 4);
    assert_eq!(
        (metrics.of("filler", "packml_starved"), metrics.of("filler", "packml_unit_mode_code")),
        (Some(1.0), None)
    );
    assert!(machine.writes().is_empty());
}

#[test]
fn one_request_is_in_flight_unless_pipeline_says_more() {
    for (keys, expected) in [("", 1), ("pipeline = 3", 3)] {
        let machine = Machine::filler();
        machine.script(|_| Answer::Silence);
        let gateway = with_timeout(&machine, "200ms", &format!("reconnect = \"1h\"\n{keys}"));
        gateway.wait_for_log("no reply within");
        wait_eq(|| machine.open_connections(), 0);
        wait_eq(|| machine.requests().len(), expected);
    }
    let machine = Machine::filler();
    let gateway = start(&machine, "pipeline = 8");
    wait_eq(
        || ["EX_Offset", "WS_Temp_Product", "WS_Tot_Rej"].map(|name| tag(&gateway, name)),
        [-7.0, 4.5, 12.0].map(Some),
    );
}

#[test]
fn memory_and_descriptors_stay_flat_over_1000_reconnects() {
    let machine = Machine::filler();
    machine.script(|_| Answer::Close);
    let gateway = Gateway::start(&config(&machine, "reconnect = \"1ms\"\nreconnect_max = \"1ms\""));
    let measure = |connections| {
        // In steps, so that a busy computer has its full patience for each.
        (100..=connections).step_by(100).for_each(|step| wait_until("reconnects", || machine.connections() >= step));
        let status = std::fs::read_to_string(format!("/proc/{}/status", gateway.pid())).unwrap();
        let kib: i64 = status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
        (kib, std::fs::read_dir(format!("/proc/{}/fd", gateway.pid())).unwrap().count())
    };
    let before = measure(200);
    let after = measure(1200);
    assert!(after.0 - before.0 < 512 && after.1 <= before.1 + 2, "KiB and descriptors: {before:?}, then {after:?}");
}

#[test]
fn fewer_requests_are_in_flight_while_the_machine_is_slow() {
    let machine = Machine::filler();
    let _gateway = start(&machine, "pipeline = 8\nstate_poll = \"40ms\"");
    let largest_recent_batch = || {
        let requests = machine.requests();
        requests.iter().rev().take(30).map(|request| request.frames_behind + 1).max()
    };
    wait_eq(largest_recent_batch, Some(8));
    // Even one reply takes more than half of `state_poll`.
    machine.script(|_| Answer::Late(Duration::from_millis(25)));
    wait_eq(largest_recent_batch, Some(1));
    machine.script(|_| Answer::Normal);
    wait_eq(largest_recent_batch, Some(8));
    assert_eq!(machine.connections(), 1);
}
