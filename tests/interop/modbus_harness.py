"""What the Modbus tests share: a machine served by pymodbus, and a WS client written from the wire format."""

import asyncio
import socket
import struct
import threading
from collections.abc import Callable

from harness import WAIT_LIMIT, free_port
from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

COILS, DISCRETE, HOLDING, INPUT = 1, 2, 3, 4
"""The tables, by the function that reads them."""


class ModbusMachine:
    """Unit 1, with 32 addresses in each table. Use it in a `with` block."""

    def __init__(self) -> None:
        self.writes: list[tuple[int, int, list[int]]] = []
        """The function, address and values of every write that a client has made."""
        self.on_write: Callable[[int, int], None] = lambda _address, _value: None
        """Called in a thread of its own with the first value of each such write."""
        self._port = free_port()
        self.address = f"127.0.0.1:{self._port}"
        self._loop = asyncio.new_event_loop()

    def __enter__(self) -> "ModbusMachine":
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        asyncio.run_coroutine_threadsafe(self._start(), self._loop).result(WAIT_LIMIT)
        return self

    def __exit__(self, *_: object) -> None:
        shutdown = self._server.shutdown()  # type: ignore[no-untyped-call]
        asyncio.run_coroutine_threadsafe(shutdown, self._loop).result(WAIT_LIMIT)
        self._loop.call_soon_threadsafe(self._loop.stop)

    def set(self, table: int, address: int, *values: int) -> None:
        stored = [bool(value) for value in values] if table < HOLDING else list(values)
        asyncio.run_coroutine_threadsafe(self._server.async_setValues(1, table, address, stored), self._loop).result()

    async def _start(self) -> None:
        bits = [SimData(0, values=[False] * 32, datatype=DataType.BITS)]
        registers = [SimData(0, count=32, values=0, datatype=DataType.REGISTERS)]
        device = SimDevice(1, simdata=(bits, bits, registers, registers), action=self._note)
        self._server = ModbusTcpServer(device, address=("127.0.0.1", self._port))
        await self._server.serve_forever(background=True)

    async def _note(
        self,
        function: int,
        _start: int,
        address: int,
        _count: int,
        _held: list[int],
        values: list[int] | list[bool] | None,
    ) -> None:
        if values and function > INPUT:
            self.writes.append((function, address, [int(value) for value in values]))
            self._loop.run_in_executor(None, self.on_write, address, int(values[0]))


def modbus_client(port: int) -> ModbusTcpClient:
    return ModbusTcpClient("127.0.0.1", port=port, timeout=WAIT_LIMIT, retries=0)


def read_value(client: ModbusTcpClient, address: int) -> int | None:
    """A 32-bit integer of unit 1, high word first; None for an exception."""
    reply = client.read_holding_registers(address, count=2)
    return None if reply.isError() else int(reply.registers[0] << 16 | reply.registers[1])


def request(client: ModbusTcpClient, address: int, value: int) -> None:
    """Writes a value of the command block with its change request at 0, and then at 1."""
    for level in (0, 1):
        assert not client.write_registers(address, [value >> 16, value & 0xFFFF, 0, level]).isError()


def read_ws(port: int, tag: int) -> int | str:
    """The 32 bits of a tag, or the status that refuses it, in hexadecimal."""
    with socket.create_connection(("127.0.0.1", port), WAIT_LIMIT) as connection:
        connection.sendall(struct.pack("<HHI", 2, tag, 0))
        status, _, value = struct.unpack("<HHI", connection.makefile("rb").read(8))
    return f"{status:04X}" if status else int(value)
