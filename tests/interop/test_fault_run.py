"""Three machines behind faulty links, while clients read every output and write through each.

A longer run: FAULT_RUN_SECONDS=3600 FAULT_RUN_SEED=7 pytest -s tests/interop/test_fault_run.py
The seed fixes the proxies' choices; which bytes they hit also depends on timing.
"""

import asyncio
import base64
import collections
import contextlib
import itertools
import json
import os
import random
import re
import struct
import time
import urllib.error
import urllib.request

import opcua_harness as opcua
from fault_proxy import FaultProxy
from harness import FIXTURES, WAIT_LIMIT, WsMachine, until
from pymodbus.client import AsyncModbusTcpClient

SECONDS = float(os.environ.get("FAULT_RUN_SECONDS", 20))
SEED = int(os.environ.get("FAULT_RUN_SEED", 1))
TIMEOUT = 0.5

# Each of these holds its own number in the high half and the machine's epoch in the low half.
MARKED = {5001: "EX_Start", 5002: "EX_Stop", 5003: "EX_Command", 5004: "EX_Mode", 30003: "WS_Bottle_Type"}
WRITTEN, COUNTER = 5010, 50005
NAMES = MARKED | {WRITTEN: "EX_Offset", COUNTER: "WS_Tot_Bottles", 300: "WS_Cur_State"}
PINNED = {tag: 2000 + 2 * place for place, tag in enumerate([*MARKED, WRITTEN])}
# Far apart, so that each is a request of the same shape, which a reply to another would fit.
SOURCE_REGISTERS = {200 * place: tag for place, tag in enumerate(NAMES)}
KINDS = {"single": "", "pipelined": "pipeline = 6", "registers": 'protocol = "modbus"'}


class Station:
    """A machine, the proxy in front of it, and the truth about both."""

    def __init__(self, name, unit):
        self.name, self.unit, self.machine = name, unit, WsMachine()
        self.epoch = self.made = 0
        self.machine.values[COUNTER] = 2**32 - 500
        self.mark()

    def mark(self):
        self.epoch += 1
        self.machine.values |= {tag: tag << 16 | self.epoch for tag in MARKED}

    async def section(self):
        port, keys = int(self.machine.address.split(":")[1]), [KINDS[self.name]]
        if self.name == "registers":
            self.server = await asyncio.start_server(self.serve_modbus, "127.0.0.1", 0)
            port = self.server.sockets[0].getsockname()[1]
            for address, tag in SOURCE_REGISTERS.items():
                keys.append(f'registers.{NAMES[tag]} = {{ address = {address}, type = "u32" }}')
        self.proxy = FaultProxy(port, random.Random(f"{SEED} {self.name}"), TIMEOUT)
        keys += [f"tags.{NAMES[tag]}.register = {register}" for tag, register in PINNED.items()]
        return f"""
            [[machine]]
            name = "{self.name}"
            address = "{await self.proxy.start()}"
            description = "{FIXTURES / "test-filler.xml"}"
            poll = "200ms"
            timeout = "{TIMEOUT}s"
            reconnect = "20ms"
            reconnect_max = "100ms"
            design_speed = 100000
            modbus_unit = {self.unit}
            writable = ["EX_Offset"]
            ws_server = {{ listen = "127.0.0.1:0", write_from = ["127.0.0.1"] }}
            """ + "\n".join(keys)

    async def serve_modbus(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while head := await reader.readexactly(7):
                pdu = await reader.readexactly(int.from_bytes(head[4:6]) - 1)
                tag = SOURCE_REGISTERS[int.from_bytes(pdu[1:3])]
                if pdu[0] == 16:
                    self.machine.values[tag] = int.from_bytes(pdu[6:])
                    self.machine.writes.append((tag, self.machine.values[tag]))
                reply = pdu[:5] if pdu[0] == 16 else struct.pack(">BBI", 3, 4, self.machine.values[tag])
                writer.write(head[:4] + struct.pack(">HB", len(reply) + 1, head[6]) + reply)


class Clients:
    """For each output, `read_…` gives the good marked values, and `write_…` gives "done", "unsent" or "unknown"."""

    def __init__(self, gateway, modbus, operator):
        self.gateway, self.modbus, self.operator = gateway, modbus, operator

    async def http(self, path, body=None):
        request = urllib.request.Request(
            self.gateway.address("web").rstrip("/") + path, body and json.dumps(body).encode()
        )
        request.add_header("Authorization", "Basic " + base64.b64encode(b"operator:secret").decode())
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            return await asyncio.to_thread(lambda: opener.open(request, timeout=WAIT_LIMIT).read().decode())
        except urllib.error.HTTPError as refusal:
            return refusal.read().decode()

    async def metric(self, station, name):
        found = re.search(rf'^{name}{{machine="{station.name}"}} (.*)$', await self.http("/metrics"), re.M)
        return found and float(found[1])

    async def read_prometheus(self, station):
        pattern = rf'^ws_tag_value{{machine="{station.name}",tag="(\w+)"}} (.*)$'
        values = dict(re.findall(pattern, await self.http("/metrics"), re.M))
        return {tag: int(float(values[name])) for tag, name in MARKED.items() if name in values}

    async def read_http(self, station):
        tags = json.loads(await self.http(f"/api/v1/machines/{station.name}"))["tags"]
        return {tag["number"]: tag["value"] for tag in tags if tag["number"] in MARKED and tag["quality"] == "good"}

    async def write_http(self, station, value):
        body = {"command": "write", "tag": "EX_Offset", "value": value}
        outcome = json.loads(await self.http(f"/api/v1/machines/{station.name}/commands", body))["outcome"]
        return {"done": "done", "machine_down": "unsent"}.get(outcome, "unknown")

    async def read_modbus(self, station):
        reply = await self.modbus.read_holding_registers(2000, count=2 * len(MARKED), device_id=station.unit)
        words = [] if reply.isError() else reply.registers
        values = (high << 16 | low for high, low in zip(words[::2], words[1::2], strict=True))
        # An integer that is not valid reads 0, which no marked value is.
        return {tag: value for tag, value in zip(MARKED, values, strict=False) if value}

    async def write_modbus(self, station, value):
        reply = await self.modbus.write_registers(PINNED[WRITTEN], list(divmod(value, 1 << 16)), device_id=station.unit)
        return {0x0B: "unsent"}.get(reply.exception_code, "unknown") if reply.isError() else "done"

    async def ws(self, station, requests):
        reader, writer = await asyncio.open_connection("127.0.0.1", self.gateway.port(f"ws:{station.name}"))
        with contextlib.closing(writer):
            writer.write(b"".join(struct.pack("<HHI", *request) for request in requests))
            return list(struct.iter_unpack("<HHI", await reader.readexactly(8 * len(requests))))

    async def read_ws(self, station):
        replies = await self.ws(station, [(2, tag, 0) for tag in MARKED])
        return {tag: value for tag, (status, _, value) in zip(MARKED, replies, strict=True) if status == 0}

    async def write_ws(self, station, value):
        try:
            return "unsent" if (await self.ws(station, [(3, WRITTEN, value)]))[0][0] else "done"
        except asyncio.IncompleteReadError:
            return "unknown"

    async def read_opcua(self, station):
        values = {tag: await opcua.read(self.operator, f"{station.name}.{name}") for tag, name in MARKED.items()}
        return {tag: value for tag, value in values.items() if isinstance(value, int)}

    async def write_opcua(self, station, value):
        status = await opcua.write(self.operator, f"{station.name}.EX_Offset", value, "Int32")
        return {"Good": "done", "BadNoCommunication": "unsent"}.get(status, "unknown")


async def run(stations, clients, subscriber):
    end, numbers, tally, outcomes = time.monotonic() + SECONDS, itertools.count(1), collections.Counter(), {}

    async def repeat(step, pause, *arguments):
        while time.monotonic() < end:
            await step(*arguments)
            await asyncio.sleep(pause)

    async def produce(station):
        station.made += 7
        station.machine.values[COUNTER] = (station.machine.values[COUNTER] + 7) % 2**32

    async def read(station, output):
        epoch = station.epoch
        for tag, value in (await getattr(clients, f"read_{output}")(station)).items():
            assert value >> 16 == tag, f"{output}: the value of {value >> 16} under {tag} of {station.name}"
            assert value & 0xFFFF >= epoch, f"{output}: {tag} of {station.name} is from before it was lost"
            tally[f"good values from {output}"] += 1

    async def write(station, output):
        value = next(numbers)
        outcome = await getattr(clients, f"write_{output}")(station, value)
        outcomes[station, value] = outcome
        tally[f"writes {outcome}"] += 1

    async def silence(station):
        connections = station.proxy.silence()
        await until(lambda: station.proxy.is_open(connections), False)
        await until(lambda: clients.metric(station, "packgate_machine_up"), 0)
        station.mark()
        await until(lambda: isinstance(subscriber.values[f"{station.name}.EX_Start"][-1], str))
        await asyncio.sleep(0.3)
        station.proxy.release()

    async with asyncio.TaskGroup() as group:
        for station in stations:
            group.create_task(repeat(produce, 0.05, station))
            group.create_task(repeat(silence, 3, station))
            for output in ("prometheus", "http", "modbus", "ws", "opcua"):
                group.create_task(repeat(read, 0.15, station, output))
            for output in ("http", "modbus", "ws", "opcua"):
                group.create_task(repeat(write, 0.3, station, output))
    return tally, outcomes


async def main(packgate, stations):
    config = f'{opcua.SECURE}[http]\nlisten = "127.0.0.1:0"\n'
    config += '[modbus]\nlisten = "127.0.0.1:0"\nwrite_from = ["127.0.0.1"]\n'
    gateway = packgate(config + "".join([await station.section() for station in stations]))
    modbus = AsyncModbusTcpClient("127.0.0.1", port=gateway.port("modbus"), timeout=WAIT_LIMIT, retries=0)
    async with modbus, opcua.logged_in(gateway) as operator:
        clients = Clients(gateway, modbus, operator)
        paths = {f"{station.name}.{name}": tag for station in stations for tag, name in MARKED.items()}
        subscriber = await opcua.subscribe(operator, *paths)
        for station in stations:
            await until(lambda station=station: clients.metric(station, "packml_processed_total"), 0)
        await until(lambda: len(subscriber.values), len(paths))

        tally, outcomes = await run(stations, clients, subscriber)

        for station in stations:
            station.proxy.faulty = False
            await until(lambda station=station: clients.metric(station, "packml_processed_total"), station.made)
            await subscriber.sees(f"{station.name}.EX_Start", station.machine.values[5001])
            tally += station.proxy.faults

    for path, tag in paths.items():
        values = [value for value in subscriber.values[path] if isinstance(value, int)]
        assert {value >> 16 for value in values} == {tag} and values == sorted(values), path
    arrived = collections.Counter((station, value) for station in stations for _, value in station.machine.writes)
    assert set(arrived) <= set(outcomes), "a write that nobody asked for"
    for write, outcome in outcomes.items():
        assert arrived[write] in {"done": [1], "unsent": [0], "unknown": [0, 1]}[outcome], (write, outcome)

    print(f"seed {SEED}, {SECONDS:g} s:", dict(sorted(tally.items())))
    assert sum(name.startswith("good values") for name in tally) == 5
    assert all(tally[name] for name in ("split", "delay", "cut", "silence", "writes done", "writes unsent"))


def test_no_wrong_tag_stale_value_lost_count_or_double_write_on_faulty_links(packgate):
    stations = [Station(name, unit) for unit, name in enumerate(KINDS, 1)]
    try:
        asyncio.run(asyncio.wait_for(main(packgate, stations), SECONDS + 5 * WAIT_LIMIT))
    finally:
        for station in stations:
            station.machine.stop()
