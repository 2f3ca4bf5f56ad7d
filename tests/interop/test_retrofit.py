"""Follows docs/retrofit.md as it is written, with pymodbus on both sides. Only the addresses are replaced."""

import os
import re
import shutil
import subprocess

import pytest
from harness import BINARY, FIXTURES, ROOT, WAIT_LIMIT, free_port, real, until
from modbus_harness import DISCRETE, HOLDING, INPUT, ModbusMachine, modbus_client, read_value, read_ws, request

RESET, START, STOP, HOLD, UNHOLD, SUSPEND, ABORT, CLEAR = 1, 2, 3, 4, 5, 6, 8, 9
STOPPED, IDLE, SUSPENDED, EXECUTE, ABORTED, HELD = 2, 4, 5, 6, 9, 11
DONE, WRONG_STATE, NOT_SUPPORTED, OUT_OF_RANGE = 2, 4, 5, 6
STATE, RESULT, COUNT = 6, 112, 114


class Guide:
    """One numbered section of the guide, for a machine on loopback."""

    def __init__(self, number, machine):
        self.modbus, self.ws = free_port(), free_port()
        text = re.split(r"^## \d\. ", (ROOT / "docs/retrofit.md").read_text(), flags=re.M)[number]
        places = {"5020": str(self.modbus), "50001": str(self.ws), "192.0.2.1": "127.0.0.1", "192.0.2.20": "127.0.0.1"}
        found = r"192\.0\.2\.1\d:\d+|192\.0\.2\.\d+|\b5020\b|\b50001\b"
        self.text = re.sub(found, lambda match: places.get(match[0], machine.address), text)
        (self.config,) = self.blocks("toml")

    def blocks(self, language):
        return re.findall(f"```{language}\n(.*?)```", self.text, flags=re.S)

    async def follow(self, folder):
        """Runs each command. One that is shown with output only reads, and is repeated until it gives that."""
        environment = os.environ | {"PATH": f"{BINARY.parent}{os.pathsep}{os.environ['PATH']}"}
        steps = "".join(self.blocks("console")).split("$ ")[1:]
        assert steps
        for command, *shown in map(str.splitlines, steps):

            def run(command=command):
                patient = command.replace("mbpoll", "mbpoll -o 10")
                options = {"cwd": folder, "env": environment, "capture_output": True, "text": True}
                return subprocess.run(patient, shell=True, timeout=WAIT_LIMIT, **options)

            def output(run=run):
                return [line.split() for line in run().stdout.splitlines() if line and not line.startswith("--")]

            if shown:
                await until(output, [line.split() for line in shown])
            else:
                done = run()
                assert done.returncode == 0 and "warning" not in (done.stdout + done.stderr).lower(), done


@pytest.fixture
def plc():
    with ModbusMachine() as machine:
        yield machine


@pytest.fixture
def filler(packgate, machine, tmp_path):
    """The first section's gateway, in front of a stopped WS machine that obeys."""
    effects = {(5001, 1): 128, (5002, 1): 1, (5003, 1): 32768, (5003, 4): 16384, (5003, 5): 128, (5003, 8): 4096}
    effects[5003, 9] = 1
    machine.values[300] = 1
    machine.on_write = lambda *write: machine.values.update({300: effects.get(write, machine.values[300])})
    (tmp_path / "filler").mkdir()
    shutil.copy(FIXTURES / "test-filler.xml", tmp_path / "filler/PDACONF.XML")
    guide = Guide(1, machine)
    start(packgate, guide, "filler")
    return guide


def start(packgate, guide, name):
    # A busy test computer must not pass for a lost machine.
    gateway = packgate(guide.config.replace("[[machine]]\n", '[[machine]]\ntimeout = "10s"\n'))
    gateway.wait_online(name)
    return gateway


async def test_the_guide_brings_a_ws_machine_into_a_packml_line(filler, machine, tmp_path):
    await filler.follow(tmp_path)
    await until(lambda: machine.writes, [(5003, 1), (5003, 0)])
    assert "filler,1,6,7,40007,2,StateCurrent" in (tmp_path / "map.csv").read_text()
    assert read_ws(filler.ws, 300) == 32768


async def test_pymodbus_takes_a_ws_machine_through_execute_held_and_aborted_and_back(filler, machine):
    walk = [(RESET, IDLE), (START, EXECUTE), (HOLD, HELD), (UNHOLD, EXECUTE), (ABORT, ABORTED), (CLEAR, STOPPED)]
    with modbus_client(filler.modbus) as client:
        await until(lambda: read_value(client, STATE), STOPPED)
        for count, (command, state) in enumerate(walk, 1):
            request(client, 100, command)
            await until(lambda: read_value(client, RESULT), DONE)
            assert (read_value(client, STATE), read_value(client, COUNT)) == (state, count)
    pulses = [(5003, 1), (5001, 1), (5003, 4), (5003, 5), (5003, 8), (5003, 9)]
    await until(lambda: machine.writes, [write for tag, value in pulses for write in [(tag, value), (tag, 0)]])


async def test_no_byte_of_a_refused_command_reaches_the_machine(filler, machine):
    refusals = [(100, START, WRONG_STATE), (100, SUSPEND, NOT_SUPPORTED), (100, 11, OUT_OF_RANGE)]
    refusals += [(104, 1, NOT_SUPPORTED), (108, real(1001), OUT_OF_RANGE)]
    with modbus_client(filler.modbus) as client:
        await until(lambda: read_value(client, STATE), STOPPED)
        for address, value, result in refusals:
            request(client, address, value)
            assert read_value(client, RESULT) == result
        request(client, 108, real(800))
        await until(lambda: read_value(client, RESULT), DONE)
    assert machine.writes == [(402, real(800))]


async def test_the_guide_brings_a_signals_only_machine_into_a_packml_line(packgate, plc, tmp_path):
    plc.on_write = lambda coil, closed: closed and plc.set(DISCRETE, 0, coil == 0)
    guide = Guide(2, plc)
    start(packgate, guide, "capper")
    await guide.follow(tmp_path)
    await until(lambda: plc.writes, [(5, 0, [1]), (5, 0, [0])])

    plc.set(INPUT, 0, 65535)
    with modbus_client(guide.modbus) as client:
        await until(lambda: read_value(client, 22), 65535)
        for signals, expected in [
            ((1, 0, 1, 0), [SUSPENDED, 8, 0, 1]),
            ((1, 0, 1, 1), [SUSPENDED, 16, 1, 0]),
            ((1, 1, 1, 1), [HELD, 1024, 0, 0]),
            ((0, 0, 1, 0), [STOPPED, 1, 0, 0]),
        ]:
            plc.set(DISCRETE, 0, *signals)
            await until(lambda: [read_value(client, address) for address in (STATE, 10, 12, 14)], expected)


async def test_the_guide_brings_a_packml_machine_into_a_pda_system(packgate, plc, tmp_path):
    plc.set(HOLDING, 0, EXECUTE, 1, 0, 0, 0x4270, 0, 0, 41169, 0, 12)
    guide = Guide(3, plc)
    gateway = start(packgate, guide, "packer")
    await guide.follow(tmp_path)
    assert [read_ws(guide.ws, tag) for tag in (100, 200, 401, 50240)] == [8, 1, real(60), 12]

    exported = (tmp_path / "PDACONF.XML").read_text()
    numbers = [int(number) for number in re.findall(r'<Tag number="(\d+)"', exported)]
    assert numbers == [100, 200, 300, 401, 10000, 50220, 50240]
    assert "Carton magazine empty" in exported and f'port="{guide.ws}"' in exported
    assert gateway.run("check", "PDACONF.XML").returncode == 0
    assert plc.writes == []


async def test_a_pymodbus_machine_is_read_over_ws_in_all_17_states(packgate, plc):
    guide = Guide(3, plc)
    start(packgate, guide, "packer")
    by_name = [1048576, 1, 2, 32768, 4, 128, 256, 512, 1024, 8192, 16384, 65536, 131072, 262144, 524288, 256, 1]
    cases = [((state, 0, 0), ws_state) for state, ws_state in enumerate(by_name, 1)]
    assert len(cases) == 17
    cases += [((SUSPENDED, 1, 0), 8), ((SUSPENDED, 3, 0), 16), ((HELD, 0, 17), 1024), ((ABORTED, 0, 1), 4096)]
    for (state, interlocks, reason), ws_state in cases:
        plc.set(HOLDING, 0, state, 1, interlocks, reason)
        await until(lambda: (read_ws(guide.ws, 300), read_ws(guide.ws, 10000)), (ws_state, reason))


async def test_commands_reach_a_pymodbus_packml_machine_by_its_handshake(packgate, plc):
    handshake = """
    [machine.registers]
    StateCurrent = { address = 0 }
    UnitModeCurrent = { address = 1 }
    CntrlCmd = { address = 10 }
    CmdChangeRequest = { address = 11 }
    UnitMode = { address = 12 }
    UnitModeChangeRequest = { address = 13, bit = 2 }
    """

    def obey(address, value):
        if (address, value) == (11, 1):
            command = next(values[0] for _, at, values in reversed(plc.writes) if at == 10)
            plc.set(HOLDING, 0, {RESET: IDLE, START: EXECUTE, STOP: STOPPED}[command])
        elif address == 13 and value & 4:
            plc.set(HOLDING, 1, 3)

    plc.on_write = obey
    plc.set(HOLDING, 0, STOPPED, 1)
    plc.set(HOLDING, 13, 0x8001)
    server = '[modbus]\nlisten = "127.0.0.1:0"\nwrite_from = ["127.0.0.1"]\n'
    machine = f'name = "packer"\nprotocol = "modbus"\naddress = "{plc.address}"\ntimeout = "10s"\nmodbus_unit = 1'
    with modbus_client(packgate(f"{server}[[machine]]\n{machine}{handshake}").port("modbus")) as client:
        await until(lambda: read_value(client, STATE), STOPPED)
        for address, value, result in [
            (100, START, WRONG_STATE),
            (104, 3, DONE),
            (100, RESET, DONE),
            (100, START, DONE),
        ]:
            request(client, address, value)
            await until(lambda: read_value(client, RESULT), result)
        assert (read_value(client, STATE), read_value(client, 8)) == (EXECUTE, 3)
    expected = [(6, 12, [3]), (22, 13, [0x8005]), (22, 13, [0x8001])]
    expected += [write for command in (RESET, START) for write in [(6, 10, [command]), (6, 11, [1]), (6, 11, [0])]]
    await until(lambda: plc.writes, expected)
