//! An outcome tells the truth about what was sent, and why.

use serde_json::json;

use super::{COMMAND_REGISTER, LATCHES, OFFSET_TAG, STATE, STOP, STOP_TAG, ask_write, section_without_timeout, start};
use crate::modbus::client::Client;
use crate::support::{Answer, Hold, Machine, Pending, wait_eq};
use crate::ws_server::{OPEN_WS_SERVER, Pda};

#[test]
fn an_order_that_a_stop_cuts_short_is_unknown() {
    let machine = Machine::filler();
    let orders = "orders = {}\n[[recipe]]\nname = \"pils\"\nparameters = { EX_Offset = 5 }";
    let gateway = start(&format!("{}{LATCHES}{orders}", section_without_timeout(&machine, "filler")), "filler");
    let hold = Hold::default();
    let in_script = hold.clone();
    machine.script(move |request| {
        if request.command == 3 {
            in_script.wait_for_release();
        }
        Answer::Normal
    });

    let order = gateway.ask("filler/orders", &json!({ "id": "4711", "recipe": "pils" }));
    hold.wait_until_reached();
    Client::of(&gateway, 1).request(COMMAND_REGISTER, STOP.into());
    hold.release();
    assert_eq!(order.outcome(), "unknown");
    wait_eq(|| machine.get(STOP_TAG), 1);
    machine.wait_for_reads(STATE);
    assert_eq!(machine.writes(), [(OFFSET_TAG, 5), (STOP_TAG, 1)]);
}

#[test]
fn a_full_queue_is_busy_in_the_terms_of_each_protocol() {
    let machine = Machine::filler();
    let section = section_without_timeout(&machine, "filler");
    let gateway = start(&format!("{section}{LATCHES}{OPEN_WS_SERVER}tags.EX_Offset.register = 200"), "filler");
    let mut modbus = Client::of(&gateway, 1);
    let mut pda = Pda::of(&gateway, "filler");
    let hold = machine.hold_next_reply();
    let mut waiting: Vec<_> = (0..65).map(|_| ask_write(&gateway, "EX_Offset", 1)).collect();

    let over_http = Pending::first_answered(&mut waiting).response();
    let over_modbus = modbus.write(200, &[2]);
    let over_ws = pda.write(OFFSET_TAG, 3);
    assert_eq!((over_http.status, over_modbus, over_ws), (429, Err(6), Err(0xcccc)));
    assert_eq!(over_http.json()["outcome"], "busy");
    wait_eq(|| gateway.outcome_count("busy"), 3);

    hold.release();
    let done = waiting.into_iter().map(Pending::outcome).filter(|outcome| outcome == "done").count();
    assert_eq!(machine.writes(), vec![(OFFSET_TAG, 1); done]);
}
