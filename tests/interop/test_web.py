"""The web page in Chromium. The scenes are in test_web.mjs; this sets each up and steers the machine for it."""

import asyncio
import json
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from asyncua import ua
from harness import USERS
from opcua_machine import new_server

BINDINGS = """
writable = ["EX_Offset"]
tags.WS_Set_Mach_Spd = { min = 0, max = 1000 }
orders = { timeout = "2m" }
command_timeout = "2m"
[machine.commands]
start = { tag = "EX_Start", value = 1, latch = true, from = ["Stopped"] }
stop = { tag = "EX_Stop", value = 1, latch = true }
speed = { tag = "WS_Set_Mach_Spd" }
unit_mode = { tag = "EX_Mode", values = { 1 = 10, 3 = 30 } }
"""
HTTP = 'data_dir = "data"\n[http]\nlisten = "127.0.0.1:0"\n'


@pytest.fixture
def play(machine):
    def run(scene, gateway):
        calls = {
            "set": lambda values: machine.values.update({int(tag): value for tag, value in values.items()}),
            "writes": lambda: machine.writes,
            "power": lambda on: setattr(machine, "on", on),
            "signal": lambda name: gateway.process.send_signal(signal.Signals[name]),
        }
        chromium = shutil.which("chromium")
        assert chromium, "chromium is not on PATH"
        command = ["node", Path(__file__).with_suffix(".mjs"), chromium, scene, gateway.address("web")]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as node:
            for name, *arguments in map(json.loads, node.stdout):
                print(json.dumps(calls[name](*arguments)), file=node.stdin, flush=True)
        gateway.process.send_signal(signal.SIGCONT)
        assert node.returncode == 0

    return run


@pytest.fixture
def dead_address():
    """A port that refuses connections, and that nobody else can take."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def filler(packgate, machine):
    return lambda more="": packgate(HTTP + more + USERS + machine.section() + BINDINGS)


def test_a_state_change_shows_live_and_text_from_a_machine_stays_text(play, filler):
    play("stateChange", filler('[modbus]\nlisten = "127.0.0.1:0"\n[opcua]\nlisten = "127.0.0.1:0"\n'))


def test_a_command_needs_a_login_and_a_confirmation_and_shows_its_outcome(play, filler):
    play("command", filler())


async def test_a_64_bit_integer_is_shown_and_written_with_all_its_digits(play, packgate):
    server = await new_server()
    energy = await server.nodes.objects.add_variable("ns=1;s=E", "E", ua.Variant(2**64 - 1, ua.VariantType.UInt64))
    lamp = await server.nodes.objects.add_variable("ns=1;s=L", "L", False)
    await energy.set_writable()
    await lamp.set_writable()
    config = f"""{HTTP}{USERS}
[[machine]]
name = "meter"
protocol = "opcua"
address = "{server.endpoint.geturl()}"
timeout = "20s"
writable = ["energy", "lamp"]
opcua.security = "none"
opcua.nodes.energy = {{ node = "ns=1;s=E", type = "Unsigned64", access = "RW" }}
opcua.nodes.lamp = {{ node = "ns=1;s=L", type = "Boolean", access = "RW" }}
"""
    async with server:
        await asyncio.to_thread(play, "longValues", packgate(config))
        assert await energy.read_value() == 2**53 + 1
        assert await lamp.read_value() is True


def test_an_operator_requests_orders_acknowledges_an_alarm_and_resets_the_times(play, filler):
    play("paperwork", filler())


def test_a_viewer_logs_in_to_look_and_is_refused_a_command(play, filler, machine):
    play("viewer", filler("login_to_view = true\n"))
    assert machine.writes == []


def test_a_logout_ends_the_rights_of_a_password_that_the_browser_remembers(play, filler, machine):
    play("rememberedPassword", filler("login_to_view = true\n"))
    assert machine.writes == []


def test_a_machine_that_is_down_shows_no_state_and_offers_no_command(play, filler):
    play("machineDown", filler())


def test_a_page_that_has_lost_the_gateway_says_so_and_recovers(play, filler, machine):
    play("gatewayLost", filler())
    assert machine.writes == []


def test_a_report_is_shown_for_a_chosen_period_and_downloaded_as_csv(play, filler):
    play("reports", filler())


def test_in_the_demo_a_caused_fault_spreads_and_buttons_need_no_login(play, packgate):
    play("demo", packgate(args=["demo", "--free-ports", "--no-faults"]))


def test_the_page_is_usable_with_500_machines_and_5000_tags_on_one(play, packgate, machine, dead_address, tmp_path):
    tags = {tag: f"EX_{tag}" for tag in range(40_000, 44_999)} | {300: "WS_Cur_State"}
    machine.values |= {tag: tag for tag in tags if tag != 300}
    rows = "".join(f"{tag},{name},Unsigned32\n" for tag, name in tags.items())
    (tmp_path / "big.csv").write_text(f"Tag Number,Tag Name,Data Type\n{rows}")
    big = f'name = "big"\naddress = "{machine.address}"\ndescription = "big.csv"\n'
    big += 'poll = "5s"\ntimeout = "30s"\npipeline = 32'
    off = f'address = "{dead_address}"\nreconnect = "1m"\nreconnect_max = "1m"'
    sections = [big, *(f'name = "m{number}"\nline = "line{number // 25}"\n{off}' for number in range(499))]
    play("large", packgate(HTTP + "".join(f"[[machine]]\n{section}\n" for section in sections)))
