//! A WS machine that refuses a text without reading it, and so takes the text for further requests.

use super::{LATCHES, START_TAG, STATE, STOP_TAG, ask_write, start};
use crate::support::{Gateway, Machine, frame, wait_eq};
use crate::ws_server::{OPEN_WS_SERVER, Pda};

const PRODUCT_TAG: u16 = 5020;

fn filler_that_refuses_texts() -> (Machine, Gateway) {
    let machine = Machine::filler();
    machine.refuse_texts_unread();
    // If the gateway took the refusal for a lost link, the machine would be down for seconds.
    let keys = format!("{LATCHES}{OPEN_WS_SERVER}reconnect = \"5s\"");
    let gateway = start(&(machine.section("filler") + &keys), "filler");
    (machine, gateway)
}

#[test]
fn a_text_that_could_pass_for_a_frame_is_never_sent() {
    let (machine, gateway) = filler_that_refuses_texts();
    let write_start = frame(3, START_TAG, 1);
    let units: Vec<_> = write_start.as_chunks().0.iter().copied().map(u16::from_le_bytes).collect();
    let as_text = String::from_utf16(&units).unwrap();
    let mut pda = Pda::of(&gateway, "filler");
    for text in [as_text.clone(), format!("Pils{as_text}")] {
        assert_eq!(ask_write(&gateway, "EX_Product", text.as_str()).outcome(), "out_of_range");
        assert_eq!(pda.write_text(PRODUCT_TAG, &text), Err(0xdddd));
    }
    machine.wait_for_reads(STATE);
    assert_eq!(machine.writes(), []);
}

#[test]
fn a_stop_just_after_a_refused_text_reaches_the_machine() {
    let (machine, gateway) = filler_that_refuses_texts();
    assert_eq!(ask_write(&gateway, "EX_Product", "Lager").outcome(), "refused");
    assert_eq!(gateway.metrics().of("filler", "packgate_machine_up"), Some(1.0));
    assert_eq!(gateway.command("filler", "stop"), "in_progress");
    assert_eq!(machine.get(STOP_TAG), 1);
    wait_eq(|| machine.open_connections(), 1);
    assert_eq!(machine.connections(), 2, "the Stop must not follow the text on the same connection");
}
