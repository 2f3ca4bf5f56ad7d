//! WS machines that lose replies, hang up, need pauses, or ignore some of their tags.

use std::time::{Duration, Instant};

use serde_json::json;

use super::{HTTP, config, start, tag, wait_metric};
use crate::support::{Answer, Folder, Gateway, Machine, wait_eq, wait_until};

const STOP: &str = "commands.stop = { tag = \"EX_Stop\", value = 1, latch = true }\nwritable = [\"EX_Offset\"]\n";

fn with_short_timeout(machine: &Machine, more: &str) -> Gateway {
    Gateway::start(&config(machine, more).replace("timeout = \"5s\"", "timeout = \"700ms\""))
}

/// Waits for a condition, and fails if the state or the counter is ever missing meanwhile.
#[track_caller]
fn flows_until(gateway: &Gateway, what: &str, mut holds: impl FnMut() -> bool) {
    wait_eq(|| tag(gateway, "WS_Tot_Bottles"), Some(41169.0));
    wait_until(what, || {
        assert_eq!([tag(gateway, "WS_Cur_State"), tag(gateway, "WS_Tot_Bottles")], [Some(128.0), Some(41169.0)]);
        holds()
    });
}

fn offset_write(gateway: &Gateway) -> String {
    gateway.ask("filler/commands", &json!({ "command": "write", "tag": "EX_Offset", "value": 5 })).outcome()
}

#[test]
fn a_lost_busy_or_garbled_reply_is_asked_for_again_and_nothing_turns_bad() {
    let faults: [fn() -> Answer; 4] =
        [|| Answer::Silence, || Answer::Close, || Answer::Status(0xcccc), || Answer::Bytes(vec![0x55; 8])];
    for pipeline in [1, 8] {
        let machine = Machine::filler();
        let gateway = with_short_timeout(&machine, &format!("pipeline = {pipeline}"));
        gateway.wait_online("filler");
        machine.wait_for_reads(50005);
        for (fault, victim) in faults.into_iter().flat_map(|fault| [(fault, 300), (fault, 50005)]) {
            let mut once = Some(fault());
            machine.script(move |request| once.take_if(|_| request.tag == victim).unwrap_or(Answer::Normal));
            let reads = || machine.requests().iter().filter(|request| request.tag == victim).count();
            let before = reads();
            flows_until(&gateway, "further reads", || reads() >= before + 4);
        }
        assert!(!gateway.log().contains("down machine"), "{}", gateway.log());
        gateway.wait_for_log("now and then a reply is lost");
        gateway.wait_for_log("says that it is busy");
    }
}

#[test]
fn tags_that_are_ignored_or_break_the_link_are_bad_alone_and_come_back() {
    let machine = Machine::filler();
    machine.script(|request| match request.tag {
        401 | 40081 => Answer::Close,
        403 | 5020 => Answer::Silence,
        _ => Answer::Normal,
    });
    let gateway = with_short_timeout(&machine, "");
    let told = ["WS_Temp_Product: reading it breaks the link", "EX_Product: reading it gets no reply"];
    flows_until(&gateway, "the findings", || told.iter().all(|part| gateway.log().contains(part)));
    assert_eq!([tag(&gateway, "WS_Temp_Product"), tag(&gateway, "WS_Tot_Rej")], [None, Some(12.0)]);

    machine.script(|_| Answer::Normal);
    flows_until(&gateway, "the tag", || tag(&gateway, "WS_Temp_Product") == Some(4.5));
    assert!(!gateway.log().contains("down machine") && !gateway.log().contains("never answered in WS"));
}

#[test]
fn a_machine_that_ignores_the_first_tag_that_is_asked_comes_up_and_is_not_called_not_ws() {
    let machine = Machine::filler();
    machine.script(|request| if request.tag == 100 { Answer::Silence } else { Answer::Normal });
    let gateway = with_short_timeout(&machine, "");
    gateway.wait_for_log("WS_Cur_Mode: reading it gets no reply");
    wait_eq(|| tag(&gateway, "WS_Cur_State"), Some(128.0));
    assert!(!gateway.log().contains("never answered in WS"));
}

#[test]
fn a_machine_that_hangs_up_after_each_reply_is_read_and_takes_a_write_once() {
    for pipeline in [1, 8] {
        let machine = Machine::filler();
        machine.script(|_| Answer::HangUp);
        let gateway = start(&machine, &format!("{STOP}pipeline = {pipeline}"));
        flows_until(&gateway, "the finding", || gateway.log().contains("hangs up after each reply"));
        assert_eq!(offset_write(&gateway), "done");
        assert_eq!(machine.writes(), [(5010, 5)]);
        assert!(!gateway.log().contains("down machine"));
        assert!(gateway.metrics().of("filler", "packgate_reconnects_total") < Some(20.0), "they are no faults");
    }
}

#[test]
fn no_request_comes_within_a_pause() {
    let machine = Machine::filler();
    let (send, times) = std::sync::mpsc::channel();
    machine.script(move |_| send.send(Instant::now()).map_or(Answer::Normal, |()| Answer::Normal));
    let began = Instant::now();
    let gateway = start(&machine, &format!("{STOP}request_pause = '30ms'\nconnect_pause = '600ms'\npipeline = 8"));
    assert_eq!(offset_write(&gateway), "done");
    let times: Vec<_> = times.try_iter().collect();
    assert!(times[0] >= began + Duration::from_millis(600));
    assert!(times.array_windows().all(|[first, next]| *next - *first >= Duration::from_millis(30)));
}

#[test]
fn a_write_whose_reply_is_lost_is_not_sent_again_and_the_machine_stays_up() {
    let machine = Machine::filler();
    let gateway = with_short_timeout(&machine, STOP);
    gateway.wait_online("filler");
    machine.script(|request| if request.command == 3 { Answer::Silence } else { Answer::Normal });
    assert_eq!(offset_write(&gateway), "unknown");
    flows_until(&gateway, "the written value", || tag(&gateway, "EX_Offset") == Some(5.0));
    assert_eq!(machine.writes(), [(5010, 5)]);
    assert!(!gateway.log().contains("down machine"));
}

#[test]
fn a_lost_read_back_is_asked_for_again() {
    let machine = Machine::filler();
    let gateway = with_short_timeout(&machine, STOP);
    gateway.wait_online("filler");
    let mut follows_write = false;
    machine.script(move |request| match std::mem::replace(&mut follows_write, request.command == 3) {
        true => Answer::Silence,
        false => Answer::Normal,
    });
    assert_eq!(offset_write(&gateway), "done");
    assert_eq!(machine.writes(), [(5010, 5)]);
}

#[test]
fn while_a_machine_misses_its_reads_only_a_stop_is_sent() {
    let machine = Machine::filler();
    let gateway = with_short_timeout(&machine, &format!("{STOP}retries = 10"));
    gateway.wait_online("filler");
    let before = machine.connections();
    machine.script(|request| if request.command == 3 { Answer::Normal } else { Answer::Silence });
    wait_until("a miss", || machine.connections() > before);
    let write = gateway.ask("filler/commands", &json!({ "command": "write", "tag": "EX_Offset", "value": 5 }));
    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    assert_ne!(write.outcome(), "done");
    assert_eq!(machine.writes(), [(5002, 1)]);
}

#[test]
fn on_a_slow_machine_counters_and_changing_values_are_read_more_often_than_settings() {
    let machine = Machine::new((1000..1300).map(|tag| (tag, 1)).chain([(300, 128), (50005, 0)]));
    let changing = machine.clone();
    machine.script(move |_| {
        changing.set(1200, changing.get(1200) + 1);
        Answer::Late(Duration::from_millis(5))
    });
    let tags: String =
        (1000..1300).map(|tag| format!("T{tag} = {{ number = {tag}, type = 'Unsigned32' }}\n")).collect();
    let section =
        format!("[[machine]]\nname = 'filler'\naddress = '{}'\ntimeout = '5s'\npoll = '200ms'\n", machine.address);
    let gateway = Gateway::start(&format!("{HTTP}{section}[machine.tags]\n{tags}"));
    let reads = |tag| machine.requests().iter().filter(|request| request.tag == tag).count();
    (1..=4).for_each(|count| wait_until("one more cycle", || reads(1299) >= count));
    assert!(reads(50005) >= 4 * reads(1100) && reads(1200) >= 2 * reads(1100));
    gateway.wait_for_log("[machine.tags] WS_Tot_Bottles = { poll = \"200ms\" }");
}

#[test]
fn a_tag_with_a_poll_of_its_own_keeps_it_and_does_not_turn_stale() {
    let machine = Machine::filler();
    let gateway = start(&machine, "stale_after = '1s'\n[machine.tags]\nEX_Offset = { poll = '1h' }");
    (0..8).for_each(|_| machine.wait_for_reads(50005));
    wait_metric(&gateway, "packgate_machine_up", 1.0);
    assert_eq!(machine.requests().iter().filter(|request| request.tag == 5010).count(), 1);
    assert_eq!(tag(&gateway, "EX_Offset"), Some(-7.0));
}

#[test]
fn bad_polling_keys_are_refused_with_their_line() {
    for (keys, cause) in [
        ("retries = 11", "from 0 to 10"),
        ("request_pause = '1m'", "at most 5s"),
        ("connect_pause = 1", "not a length of time"),
        ("tags.WS_Cur_State.poll = '1s'", "`state_poll`"),
    ] {
        let folder = Folder::with_config(&(Machine::filler().section("filler") + keys));
        folder.run(&["check", "packgate.toml"]).fails_with(&["packgate.toml:7", cause]);
    }
}
