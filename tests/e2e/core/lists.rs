//! READ_LIST is opt-in, and checked before it is believed.

use super::{start, tag};
use crate::support::{Answer, Gateway, Machine, frame, wait_eq, wait_until};

fn count(machine: &Machine, command: u16, tag: u16) -> usize {
    machine.requests().iter().filter(|request| (request.command, request.tag) == (command, tag)).count()
}

fn assert_follows(machine: &Machine, gateway: &Gateway) {
    machine.set(50005, 41200);
    wait_eq(|| (tag(gateway, "WS_Tot_Bottles"), tag(gateway, "WS_Temp_Product")), (Some(41200.0), Some(4.5)));
}

#[test]
fn lists_are_read_only_on_request_and_then_replace_single_reads() {
    let machine = Machine::filler();
    machine.set_list(60001, &[401, 40081, 50005]);
    let gateway = start(&machine, "");
    machine.wait_for_reads(50005);
    assert_eq!(count(&machine, 4, 60001), 0);
    drop(gateway);

    let gateway = start(&machine, "lists = true");
    wait_until("list reads", || count(&machine, 4, 60001) >= 4);
    let singles = count(&machine, 2, 50005);
    assert_follows(&machine, &gateway);
    assert_eq!(count(&machine, 2, 50005), singles);

    machine.script(|request| if request.command == 4 { Answer::Status(0xeeee) } else { Answer::Normal });
    gateway.wait_for_log("falling back to single reads");
    wait_until("single reads", || count(&machine, 2, 50005) > singles);
}

#[test]
fn a_list_that_fails_its_check_gives_way_to_single_reads_with_a_warning() {
    let faults: [fn(&Machine); 5] = [
        |_| {},
        |machine| machine.set_list(60001, &[401, 50005, 40081]),
        |machine| machine.set_list(60001, &[401, 40081]),
        |machine| machine.script(|request| if request.command == 4 { Answer::Close } else { Answer::Normal }),
        |machine| {
            let longer_than_it_says = [frame(0, 60001, 1), frame(1, 2, 3), frame(4, 5, 6)].concat();
            machine.script(move |request| {
                if request.command == 4 { Answer::Bytes(longer_than_it_says.clone()) } else { Answer::Normal }
            });
        },
    ];
    for fault in faults {
        let machine = Machine::filler();
        fault(&machine);
        let gateway = start(&machine, "lists = true");
        gateway.wait_for_log("falling back to single reads");
        assert_follows(&machine, &gateway);
        assert!(count(&machine, 4, 60001) <= 2);
    }
}

#[test]
fn a_running_counter_in_the_wrong_place_of_a_list_is_found_out() {
    let machine = Machine::filler();
    machine.set_list(60001, &[401, 40081, 50011]);
    let running = machine.clone();
    machine.script(move |_| {
        running.set(50005, running.get(50005) + 1);
        Answer::Normal
    });
    start(&machine, "lists = true").wait_for_log("for the counter 50005");
}
