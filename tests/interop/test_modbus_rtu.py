"""Modbus RTU against pymodbus: on a serial line of pseudo-terminals, and over TCP."""

import itertools
import json
import time
import urllib.request

import pytest
from harness import WAIT_LIMIT, wait_for
from serial_harness import Line, Units

HTTP = 'data_dir = "data"\n[http]\nlisten = "127.0.0.1:0"\n'
SERIAL = 'serial = { baud = 19200, parity = "even", stop_bits = 1 }'
ADDRESSES = (20, 40, 60)
"""Far enough apart for a read each, so that all replies have the same length."""


@pytest.fixture
def line(tmp_path):
    made = Line(tmp_path / "ttyUSB0")
    yield made
    made.stop()


def section(address, unit, keys=SERIAL):
    registers = "".join(f"registers.v{at}.address = {at}\n" for at in ADDRESSES)
    return (
        f'[[machine]]\nname = "u{unit}"\nprotocol = "modbus"\naddress = "{address}"\nunit = {unit}\n{keys}\n'
        f'poll = "100ms"\ntimeout = "500ms"\nwritable = ["v20"]\nregisters.StateCurrent.address = 0\n{registers}'
    )


def get(gateway, route):
    url = f"http://127.0.0.1:{gateway.port('web')}/api/v1/machines/{route}"
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=WAIT_LIMIT) as reply:
        return json.load(reply)


def look(gateway, unit):
    machine = get(gateway, f"u{unit}")
    values = {tag["name"]: tag["value"] for tag in machine["tags"]}
    return [machine["state"], *(values[f"v{at}"] for at in ADDRESSES)]


def truth(unit):
    return ["Execute", *(1000 * unit + at for at in ADDRESSES)]


def wait_right(gateway, *units):
    wait_for(lambda: all(look(gateway, unit) == truth(unit) for unit in units), "all values")


def stays_right(gateway, line, units, requests):
    wait_right(gateway, *units)
    for _ in range(requests // 10):
        enough = len(line.requests) + 10

        def is_done(enough=enough):
            assert [look(gateway, unit) for unit in units] == [truth(unit) for unit in units]
            return len(line.requests) >= enough

        wait_for(is_done, "more requests")
    assert not any(f'down machine="u{unit}"' in gateway.log() for unit in units)


def every(count, spoil):
    numbers = itertools.count(1)
    return lambda frame: frame if next(numbers) % count else spoil(frame)


def late(seconds):
    return lambda frame: time.sleep(seconds) or frame


def test_units_share_a_line_and_a_missing_one_is_down_alone(packgate, line):
    gateway = packgate(HTTP + "".join(section(line.path, unit) for unit in (1, 2, 3)))
    gateway.wait_online("u1")
    wait_for(lambda: "no reply from unit 3" in gateway.log(), "unit 3 to be down")
    stays_right(gateway, line, (1, 2), 100)
    assert gateway.run("write", "packgate.toml", "u2", "v20", "777", "--yes").returncode == 0
    assert [request[:6].hex() for request in line.requests if request[1] != 3] == ["020600140309"]
    wait_for(lambda: look(gateway, 2)[1] == 777, "the written value")
    assert look(gateway, 1) == truth(1)


def test_a_port_may_be_missing_at_the_start_and_be_unplugged(packgate, line):
    line.unplug()
    gateway = packgate(HTTP + section(line.path, 1) + section(line.path, 2))
    for _ in range(2):
        wait_for(
            lambda: all("plugged in" in (get(gateway, name)["why_down"] or "") for name in ("u1", "u2")), "both down"
        )
        assert look(gateway, 1) == [None] * 4
        line.plug_in()
        wait_right(gateway, 1, 2)
        line.unplug()


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda _frame: b"", id="lost"),
        pytest.param(lambda frame: frame[:4] + bytes([frame[4] ^ 1]) + frame[5:], id="changed"),
        pytest.param(lambda frame: frame[:4], id="cut"),
        pytest.param(lambda frame: b"\0\xff" + frame + b"\0", id="noise"),
        pytest.param(lambda frame: frame + frame, id="twice"),
        pytest.param(late(0.6), id="late"),
        pytest.param(late(1.0), id="later"),
    ],
)
def test_a_bad_reply_gives_no_wrong_value_and_no_gap(packgate, line, spoil):
    line.on_reply = every(23, spoil)
    gateway = packgate(HTTP + section(line.path, 1))
    stays_right(gateway, line, (1,), 120)
    assert [row["state"] for row in get(gateway, "u1/states")][-2:] in (["Execute"], ["NoData", "Execute"])


def test_replies_so_late_that_the_unit_is_down_are_credited_to_no_other_register(packgate, line):
    line.on_reply = every(17, late(3))
    gateway = packgate(HTTP + section(line.path, 1))

    def has_been_down_thrice():
        assert all(seen in (None, true) for seen, true in zip(look(gateway, 1), truth(1), strict=True))
        return gateway.log().count("online machine") > 3

    wait_for(has_been_down_thrice, "three outages")


def test_every_seventh_reply_may_be_lost(packgate, line):
    line.on_reply = every(7, lambda _frame: b"")
    stays_right(packgate(HTTP + section(line.path, 1)), line, (1,), 60)


def test_a_late_reply_is_not_another_units_with_check_echo_off(packgate, line):
    held, own_replies = [], itertools.count(1)

    def hold_back(frame):
        # Counting the other unit's too could make each try of one read late, which rightly turns it bad.
        if frame[0] == 2 and next(own_replies) % 7 == 0:
            held.append(frame)
            return b""
        return (held.pop() if held else b"") + frame

    line.on_reply = hold_back
    gateway = packgate(HTTP + "".join(section(line.path, unit, SERIAL + "\ncheck_echo = false") for unit in (1, 2)))
    stays_right(gateway, line, (1, 2), 120)


def test_a_unit_that_needs_a_pause_is_read_and_the_pause_is_named(packgate, line):
    replied = [0.0]
    line.on_request = lambda frame: frame if time.monotonic() > replied[0] + 0.05 else b""
    line.on_reply = lambda frame: replied.insert(0, time.monotonic()) or frame
    gateway = packgate(HTTP + section(line.path, 1))
    wait_for(lambda: "Fix: request_pause" in gateway.log(), "the advice")
    wait_right(gateway, 1)


def test_a_port_under_two_names_is_not_called_unplugged(packgate, line):
    gateway = packgate(HTTP + section(line.path, 1) + section(line.path.resolve(), 2))
    wait_for(lambda: "names it by another `address`" in gateway.log(), "the advice")


@pytest.mark.parametrize("stray", [b"", b"\0"], ids=["clean", "stray_byte"])
def test_an_adapter_that_hears_itself_confirms_no_write(packgate, line, stray):
    line.hears_itself = True
    line.before_echo = stray
    line.on_request = lambda frame: frame if frame[1] == 3 else b""
    gateway = packgate(HTTP + section(line.path, 1))
    stays_right(gateway, line, (1,), 30)
    written = gateway.run("write", "packgate.toml", "u1", "v20", "777", "--yes")
    assert "its reply was lost" in written.stdout + written.stderr
    assert sum(request[1] == 6 for request in line.requests) == 1


def test_rtu_over_tcp_is_read_and_suggested(packgate, tmp_path):
    units = Units()
    try:
        wait_right(packgate(HTTP + "".join(section(units.address, unit, 'framing = "rtu"') for unit in (1, 2))), 1, 2)
        wrong = packgate(HTTP + section(units.address, 1, ""), folder=tmp_path / "wrong")
        wait_for(lambda: 'needs framing = "rtu"' in wrong.log(), "the advice")
    finally:
        units.stop()
