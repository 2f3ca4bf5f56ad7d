//! Several Modbus units behind one address.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::{COMMAND_REGISTER, STOP, start};
use crate::modbus::client::Client;
use crate::modbus::device::{Answer, Device, HOLDING};
use crate::support::{Gateway, Hold, wait_eq, wait_until};

/// The units beside unit 1, which is the one that gets the Stop.
const OTHERS: RangeInclusive<u8> = 2..=7;
const KEYS: &str = r#"registers.StateCurrent = { address = 0 }
registers.stop_request = { address = 1 }
commands.stop = { tag = "stop_request", value = 1, pulse = "60s" }
"#;

fn start_units(own_timeout: &str, others_timeout: &str) -> (Device, Gateway) {
    let device = Device::new(&[6, 0]);
    let mut sections = device.section("unit1", 1, own_timeout) + KEYS;
    for unit in OTHERS {
        device.set_in(unit, HOLDING, 0, &[6, 0]);
        sections += &device.section(&format!("unit{unit}"), unit, others_timeout);
        sections += KEYS;
    }
    let gateway = start(&sections, "unit1");
    OTHERS.for_each(|unit| gateway.wait_up(&format!("unit{unit}"), true));
    (device, gateway)
}

#[test]
fn a_stop_waits_only_for_the_request_under_way() {
    let (device, gateway) = start_units("1h", "1h");
    let hold = Hold::default();
    let in_script = hold.clone();
    device.script(move |request| {
        if request.unit == 2 {
            in_script.wait_for_release();
        }
        Answer::Normal
    });
    hold.wait_until_reached();
    // A unit whose data is several polls old is waiting for the connection.
    for unit in OTHERS {
        let mut client = Client::of(&gateway, unit);
        wait_until("a poll to be overdue", || client.value(4).unwrap() > 500);
    }

    let before = device.requests().len();
    Client::of(&gateway, 1).request(COMMAND_REGISTER, STOP.into());
    hold.release();
    wait_eq(|| device.get(HOLDING, 1), 1);
    let requests = device.requests().into_iter().skip(before);
    let ahead_of_stop: Vec<_> = requests.take_while(|request| request.function == HOLDING).map(|it| it.unit).collect();
    assert!(ahead_of_stop.iter().all(|unit| *unit == 1), "these units were read first: {ahead_of_stop:?}");
}

#[test]
fn a_unit_that_only_waits_for_silent_ones_stays_up_and_takes_a_stop() {
    // Together, the timeouts of the others are more than four times its own.
    let (device, gateway) = start_units("1500ms", "1200ms");
    let asked_in_vain = Arc::new(Mutex::new(BTreeSet::new()));
    let in_script = asked_in_vain.clone();
    let mut others_are_silent = false;
    device.script(move |request| match (request.unit, others_are_silent) {
        // During one late reply, all the others line up for the connection.
        (1, false) => {
            others_are_silent = true;
            Answer::Late(Duration::from_millis(250))
        }
        (1, true) | (_, false) => Answer::Normal,
        (unit, true) => {
            in_script.lock().insert(unit);
            Answer::Silence
        }
    });
    let mut client = Client::of(&gateway, 1);
    wait_until("a request to each silent unit", || {
        assert_eq!(client.value(2), Ok(1), "unit 1 is shown as down");
        asked_in_vain.lock().len() == OTHERS.len()
    });
    assert_eq!(gateway.command("unit1", "stop"), "in_progress");
    assert_eq!(device.get(HOLDING, 1), 1);
}
