"""The Modbus server, as pymodbus and mbpoll see it."""

import csv
import io
import math
import subprocess

import pytest
from harness import WAIT_LIMIT, real, until
from modbus_harness import modbus_client, read_value

SERVER = '[modbus]\nlisten = "127.0.0.1:0"\nwrite_from = ["127.0.0.1"]\n'
WRITABLE = """modbus_unit = 1
writable = ["WS_Set_Mach_Spd"]
tags.WS_Set_Mach_Spd = { register = 200, max = 1000 }
"""


def mbpoll(gateway, *options, values=()):
    command = ["mbpoll", "-1", "-o", "10", "-p", str(gateway.port("modbus")), *options, "127.0.0.1", *values]
    done = subprocess.run(command, capture_output=True, text=True, timeout=WAIT_LIMIT)
    return [line.split()[1] for line in done.stdout.splitlines() if line.startswith("[")] or done.stderr.strip()


@pytest.mark.parametrize(("order", "word_order"), [("ABCD", "big"), ("CDAB", "little")])
async def test_pymodbus_reads_every_tag_by_the_exported_map(packgate, machine, order, word_order):
    gateway = packgate(f'{SERVER}byte_order = "{order}"\n{machine.section()}')
    rows = list(csv.DictReader(io.StringIO(gateway.run("export", "modbus-map", "packgate.toml").stdout)))
    with modbus_client(gateway.port("modbus")) as client:
        await until(lambda: client.read_discrete_inputs(int(rows[-1]["address"])).bits[:1], [True])
        types = {"u32": client.DATATYPE.UINT32, "i32": client.DATATYPE.INT32, "f32": client.DATATYPE.FLOAT32}

        def read(row):
            words = client.read_input_registers(int(row["address"]), count=int(row["registers"])).registers
            if row["type"] == "utf16":
                return "".join(map(chr, words)).rstrip("\0")
            return client.convert_from_registers(words, types[row["type"]], word_order)

        values = {row["name"]: read(row) for row in rows}
    expected = {"TestPattern": 0x01020304, "StateCurrent": 6, "CurMachSpeed": 850.0, "ValidityBits": 0x7FF}
    expected |= {"EX_Offset": -7, "EX_Product": "Pils", "WS_Temp_Product": 4.5, "WS_Tot_Bottles": 41169}
    assert len(values) == 24 + len(machine.values)
    assert {name: values[name] for name in expected} == expected


async def test_pymodbus_sees_a_bad_value_and_a_lost_machine(packgate, machine):
    machine.values[401] = 990
    with modbus_client(packgate(SERVER + machine.section()).port("modbus")) as client:
        await until(lambda: read_value(client, 30), 0x7FF - (1 << 5))
        words = client.read_holding_registers(16, count=2).registers
        assert math.isnan(client.convert_from_registers(words, client.DATATYPE.FLOAT32))
        assert client.read_discrete_inputs(14, count=6).bits[:6] == [True, True, False, False, True, True]
        assert client.read_holding_registers(0, count=2, device_id=2).exception_code == 0x0A
        machine.on = False
        await until(lambda: read_value(client, 2), 0)
        assert client.read_holding_registers(6, count=2).exception_code == 0x0B


async def test_pymodbus_writes_a_pinned_tag_and_is_refused_without_a_byte_to_the_machine(packgate, machine):
    with modbus_client(packgate(SERVER + machine.section() + WRITABLE).port("modbus")) as client:
        await until(lambda: read_value(client, 6), 6)
        too_fast, speed = (client.convert_to_registers(speed, client.DATATYPE.FLOAT32) for speed in (1001.0, 750.0))
        assert client.write_registers(200, too_fast).exception_code == 3
        assert client.write_register(200, speed[0]).exception_code == 2
        assert client.write_registers(1000, speed).exception_code == 2
        assert client.write_coil(200, True).exception_code == 1
        reply = client.readwrite_registers(read_address=200, read_count=2, write_address=200, values=speed)
        assert reply.registers == speed
    assert machine.writes == [(402, real(750))]


async def test_mbpoll_reads_and_writes_in_both_address_styles(packgate, machine):
    gateway = packgate(f'{SERVER}byte_order = "CDAB"\n{machine.section()}{WRITABLE}')
    await until(lambda: mbpoll(gateway, "-0", "-t", "3:float", "-r", "16", "-c", "3"), ["850", "900", "900"])
    assert mbpoll(gateway, "-t", "4:int", "-r", "7", "-c", "3") == ["6", "1", "128"]
    assert mbpoll(gateway, "-0", "-t", "1", "-r", "6") == ["1"]
    assert "Illegal data address" in mbpoll(gateway, "-0", "-r", "32")
    assert "Illegal data value" in mbpoll(gateway, "-0", "-t", "4:float", "-r", "200", values=["2000"])
    mbpoll(gateway, "-0", "-t", "4:float", "-r", "200", values=["640.5"])
    assert machine.writes == [(402, real(640.5))]
