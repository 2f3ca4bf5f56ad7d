//! Orders from the request to the history.

use std::time::Duration;

use super::*;
use crate::support::{Answer, Response};

const SET_BATCH: u16 = 61;

fn start(timeout: &str) -> Rig {
    Rig::start(&format!(
        "[machine.orders]\nproduct = 'WS_Bottle_Type'\nquantity = 'EX_Command'\nparameters = ['WS_Set_Mach_Spd']\n\
         timeout = '{timeout}'\n[[recipe]]\nname = 'pils'\nproduct = 4\nparameters = {{ WS_Set_Mach_Spd = 750 }}"
    ))
}

fn request(http: &Http, order: &Value) -> Response {
    http.post("/api/v1/machines/filler/orders", order)
}

/// The id, status and produced count of each order, newest first.
fn orders(rig: &Rig) -> Value {
    let orders = rig.get("/orders");
    orders.as_array().unwrap().iter().map(|it| json!([it["id"], it["status"], it["produced"]])).collect()
}

/// The ids of the requested, active and previous order.
fn published(rig: &Rig) -> Value {
    let machine = rig.get("");
    json!(["requested", "active", "previous"].map(|key| &machine["orders"][key]["id"]))
}

#[test]
fn an_order_writes_its_recipe_and_is_active_once_the_machine_confirms_it() {
    let rig = start("5m");
    let id = (5u64 << 32 | 4711).to_string();
    assert_eq!(request(&rig.operator(), &json!({ "id": id, "recipe": "pils", "target": 5000 })).status, 202);
    assert_eq!(rig.machine.writes(), [(402, 750f32.to_bits()), (30003, 4), (5003, 5000), (62, 5), (SET_BATCH, 4711)]);
    rig.count(BOTTLES, 9);
    rig.settle();
    assert_eq!((orders(&rig), published(&rig)), (json!([[id, "requested", null]]), json!([id, null, null])));

    rig.machine.set(64, 5);
    rig.machine.set(CURRENT_BATCH, 4711);
    wait_eq(|| published(&rig), json!([null, id, null]));
    rig.count(BOTTLES, 100);
    rig.count(REJECTS, 3);
    rig.settle();
    let order = &rig.get("/orders")[0];
    let details =
        ["status", "product", "recipe", "target", "produced", "good", "rejected", "end"].map(|key| &order[key]);
    assert_eq!(json!(details), json!(["active", 4, "pils", 5000, 100, 97, 3, null]));
    assert_eq!(column(&rig.get("/commands"), "outcome"), json!(["done"]));
    let report = rig.get(&format!("/report?order={id}"));
    assert_eq!(
        [&report["from"], &report["processed"], &report["quality"]],
        [&order["start"], &json!(100), &json!(0.97)]
    );
}

#[test]
fn an_order_that_the_gate_turns_down_reaches_neither_the_machine_nor_the_list() {
    let rig = start("5m");
    assert_eq!(request(&rig.gateway.http().login("viewer", "secret"), &json!({ "id": "1" })).status, 403);
    for order in [
        json!({ "id": "1", "recipe": "stout" }),
        json!({ "id": "A-1" }),
        json!({ "id": "1", "recipe": "pils", "product": 5 }),
    ] {
        assert_eq!(request(&rig.operator(), &order).status, 422, "{order}");
    }
    assert_eq!((rig.machine.writes(), orders(&rig)), (vec![], json!([])));
    assert_eq!(rig.get("/commands").as_array().unwrap().len(), 4);
}

#[test]
fn an_order_whose_parameter_the_machine_refuses_ends_refused_and_its_id_is_not_written() {
    let rig = start("5m");
    rig.machine.script(|request| {
        if (request.command, request.tag) == (3, 30003) { Answer::Status(0xbbbb) } else { Answer::Normal }
    });
    assert_eq!(request(&rig.operator(), &json!({ "id": "12", "product": 4 })).json()["outcome"], "refused");
    assert_eq!((orders(&rig), rig.machine.get(SET_BATCH)), (json!([["12", "refused", null]]), 0));
}

#[test]
fn an_order_that_the_machine_does_not_confirm_times_out_and_is_followed_if_it_comes_late() {
    let rig = start("1s");
    request(&rig.operator(), &json!({ "id": "12", "recipe": "pils" }));
    wait_eq(|| orders(&rig), json!([["12", "timed_out", null]]));
    rig.machine.set(CURRENT_BATCH, 12);
    wait_eq(|| orders(&rig), json!([["12", "active", 0]]));
    assert_eq!(rig.get("/orders")[0]["recipe"], "pils");
}

#[test]
fn batches_changed_at_the_machine_are_followed_and_reported_one_by_one() {
    let rig = Rig::start("");
    for (batch, made) in [(7, 30), (8, 50), (0, 4)] {
        rig.machine.set(CURRENT_BATCH, batch);
        rig.settle();
        rig.count(BOTTLES, made);
        rig.settle();
    }
    assert_eq!(orders(&rig), json!([["8", "finished", 50], ["7", "finished", 30]]));
    let report = rig.get("/report?by=order");
    assert_eq!(json!(["label", "processed"].map(|key| column(&report["parts"], key))), json!([["7", "8"], [30, 50]]));
    assert_eq!(report["processed"], 84);
    assert_eq!(rig.gateway.http().get("/api/v1/machines/filler/report?order=9").status, 400);
}

#[test]
fn after_a_restart_orders_are_brought_in_line_with_the_machine_and_nothing_is_written_again() {
    let rig = start("5m");
    rig.machine.set(CURRENT_BATCH, 7);
    rig.settle();
    rig.count(BOTTLES, 30);
    rig.settle();
    let rig = rig.restart("KILL", |machine| machine.set(BOTTLES, machine.get(BOTTLES) + 20));
    assert_eq!(orders(&rig), json!([["7", "active", 50]]));

    assert_eq!(request(&rig.operator(), &json!({ "id": "8", "recipe": "pils" })).status, 202);
    rig.settle();
    let writes = rig.machine.writes();
    let rig = rig.restart("KILL", |machine| machine.set(CURRENT_BATCH, 8));
    assert_eq!(orders(&rig), json!([["8", "active", 0], ["7", "finished", 50]]));
    assert_eq!((published(&rig), &rig.get("/orders")[0]["recipe"]), (json!([null, "8", "7"]), &json!("pils")));

    let rig = rig.restart("TERM", |machine| machine.set(CURRENT_BATCH, 9));
    assert_eq!(published(&rig), json!([null, "9", "8"]));
    assert_eq!(rig.machine.writes(), writes);
}

#[test]
fn the_state_is_still_polled_while_a_long_recipe_is_written() {
    let tags = ["EX_Start", "EX_Stop", "EX_Command", "EX_Mode", "EX_Offset", "WS_Bottle_Type", "WS_Set_Mach_Spd"];
    let values = tags.map(|tag| format!("{tag} = 1")).join(", ");
    let rig = Rig::start(&format!(
        "state_poll = '50ms'\norders.parameters = {tags:?}\n[[recipe]]\nname = 'long'\nparameters = {{ {values} }}"
    ));
    // Each write takes so long that the next poll is due after it.
    let slow = Duration::from_millis(110);
    rig.machine.script(move |request| if request.command == 3 { Answer::Late(slow) } else { Answer::Normal });
    assert_eq!(request(&rig.operator(), &json!({ "id": "4711", "recipe": "long" })).status, 202);

    let requests = rig.machine.requests();
    let first_write = requests.iter().position(|request| request.command == 3).unwrap();
    let last_write = requests.iter().rposition(|request| request.command == 3).unwrap();
    let meanwhile: Vec<_> = requests[first_write..last_write].iter().map(|request| request.tag).collect();
    assert!(meanwhile.contains(&STATE), "{meanwhile:?}");
    assert_eq!(rig.machine.writes().len(), tags.len() + 2);
}
