//! The mapping keys of a machine's configuration, from the wire to the metrics.

use super::{start, tag, wait_metric};
use crate::support::{Answer, Machine, wait_eq};

#[test]
fn states_follow_the_profile_and_the_corrections() {
    for (keys, failure) in [("", 11.0), ("profile = \"ws2005\"", 9.0)] {
        let machine = Machine::filler();
        let gateway = start(&machine, &format!("{keys}\n[machine.states]\n32768 = \"EquipmentFailure\""));
        for (value, state, starved, blocked) in [
            (24, 5.0, 1.0, 1.0),
            (1024, failure, 0.0, 0.0),
            (32, 5.0, 1.0, 0.0),
            (32768, failure, 0.0, 0.0),
            (1 << 25, 0.0, 0.0, 0.0),
        ] {
            machine.set(300, value);
            let seen = || {
                let metrics = gateway.metrics();
                ["ws_state_code", "packml_state_code", "packml_starved", "packml_blocked"]
                    .map(|name| metrics.of("filler", name))
            };
            wait_eq(seen, [value.into(), state, starved, blocked].map(Some));
        }
        gateway.wait_for_log("33554432 (0x2000000), which fits no table");
    }
}

#[test]
fn an_integer_speed_per_hour_is_bad_until_it_is_corrected() {
    let machine = Machine::filler();
    machine.set(401, 54_000);
    let gateway = start(&machine, "");
    wait_metric(&gateway, "packml_design_speed", 900.0);
    assert_eq!(
        (gateway.metrics().of("filler", "packml_current_speed"), tag(&gateway, "WS_Cur_Mach_Spd")),
        (None, None)
    );

    let gateway = start(&machine, "[machine.tags]\nWS_Cur_Mach_Spd = { type = \"Unsigned32\", unit = \"1/h\" }");
    wait_metric(&gateway, "packml_current_speed", 900.0);
    assert_eq!(tag(&gateway, "WS_Cur_Mach_Spd"), Some(54_000.0));
}

#[test]
fn totals_in_items_never_fall_through_a_wrap_a_reset_and_a_restart() {
    let machine = Machine::filler();
    machine.set(50005, u32::MAX - 5);
    let gateway = start(&machine, "items_per_count = 6\ndefective = \"none\"");
    for (counter, packs) in
        [(u32::MAX - 5, 0), (4, 10), (1004, 1010), (0, 1010), (1006, 1012), (2, 1014), (900_000, 1014), (900_001, 1015)]
    {
        machine.set(50005, counter);
        // A count is believed once it has been read for 0.8 s.
        (0..6).for_each(|_| machine.wait_for_reads(50005));
        let metrics = gateway.metrics();
        assert_eq!(metrics.get("ws_counted_total", &[("tag", "WS_Tot_Bottles")]), Some(packs.into()), "at {counter}");
        assert_eq!(metrics.of("filler", "packml_processed_total"), Some(f64::from(6 * packs)));
        assert_eq!(metrics.of("filler", "packml_defective_total"), None);
    }
    gateway.wait_for_log("the jump is not counted");
}

#[test]
fn with_a_good_counter_no_total_of_rejects_is_made_up() {
    let machine = Machine::filler();
    let gateway = start(&machine, "good = \"WS_Bottle_Type\"");
    wait_metric(&gateway, "packml_good_total", 0.0);
    wait_metric(&gateway, "packml_processed_total", 0.0);
    machine.set(50005, 41179);
    machine.set(30003, 8);
    wait_metric(&gateway, "packml_good_total", 7.0);
    wait_metric(&gateway, "packml_processed_total", 10.0);
    wait_metric(&gateway, "packml_defective_total", None);
}

#[test]
fn a_program_that_cannot_be_read_is_not_taken_for_production() {
    let machine = Machine::filler();
    machine.set(200, 8);
    let gateway = start(&machine, "");
    wait_metric(&gateway, "packml_unit_mode_code", 4.0);
    machine.script(|request| if request.tag == 200 { Answer::Status(0xdddd) } else { Answer::Normal });
    wait_metric(&gateway, "packml_unit_mode_code", None);
    // A machine that has never had a program has a mode all the same.
    wait_metric(&start(&machine, ""), "packml_unit_mode_code", 1.0);
}
