"""A serial line of two pseudo-terminals, with units that pymodbus serves on its far end."""

import asyncio
import os
import select
import threading
import tty
from collections.abc import Callable
from pathlib import Path

from harness import WAIT_LIMIT, free_port
from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

EXECUTE = 6


class Units:
    """Units 1 and 2 in Execute. Each further holding register has its address plus a thousand times the unit."""

    def __init__(self, port: str | None = None) -> None:
        """On a serial `port`, or else with RTU frames over TCP at `address`."""
        self._tcp_port = free_port()
        self.address = f"127.0.0.1:{self._tcp_port}"
        self._loop = asyncio.new_event_loop()
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        asyncio.run_coroutine_threadsafe(self._start(port), self._loop).result(WAIT_LIMIT)

    async def _start(self, port: str | None) -> None:
        def device(unit: int) -> SimDevice:
            values = [EXECUTE, *range(1000 * unit + 1, 1000 * unit + 200)]
            return SimDevice(unit, simdata=[SimData(0, values=values, datatype=DataType.REGISTERS)])

        devices = [device(1), device(2)]
        self._server: ModbusSerialServer | ModbusTcpServer
        if port:
            self._server = ModbusSerialServer(devices, port=port, baudrate=19200, ignore_missing_devices=True)
        else:
            self._server = ModbusTcpServer(devices, framer=FramerType.RTU, address=("127.0.0.1", self._tcp_port))
        await self._server.serve_forever(background=True)

    def stop(self) -> None:
        shutdown = self._server.shutdown()  # type: ignore[no-untyped-call]
        asyncio.run_coroutine_threadsafe(shutdown, self._loop).result(WAIT_LIMIT)
        self._loop.call_soon_threadsafe(self._loop.stop)


class Line:
    """The gateway's end appears at `path`, as an adapter's does while it is plugged in."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.requests: list[bytes] = []
        self.on_request: Callable[[bytes], bytes] = lambda frame: frame
        """Gives what reaches the units."""
        self.on_reply: Callable[[bytes], bytes] = lambda frame: frame
        """Gives what reaches the gateway. While it waits, the units get no further request."""
        self.hears_itself = False
        self.before_echo = b""
        self._far, self._far_port = os.openpty()
        tty.setraw(self._far_port)
        self._units = Units(os.ttyname(self._far_port))
        self._unplugged = threading.Event()
        self.plug_in()

    def plug_in(self) -> None:
        near, port = os.openpty()
        tty.setraw(port)
        self.path.symlink_to(os.ttyname(port))
        self._unplugged.clear()
        self._relay = threading.Thread(target=self._pass_on, args=(near, port), daemon=True)
        self._relay.start()

    def unplug(self) -> None:
        self.path.unlink(missing_ok=True)
        self._unplugged.set()
        self._relay.join(WAIT_LIMIT)

    def stop(self) -> None:
        self.unplug()
        self._units.stop()
        os.close(self._far)
        os.close(self._far_port)

    def _pass_on(self, near: int, port: int) -> None:
        unread = b""
        while not self._unplugged.is_set():
            if len(unread) < 8 and select.select([near], [], [], 0.05)[0]:
                unread += os.read(near, 4096)
            if len(unread) >= 8:
                # Reads and single writes have eight bytes.
                request, unread = unread[:8], unread[8:]
                self.requests.append(request)
                os.write(near, (self.before_echo + request) * self.hears_itself)
                if os.write(self._far, self.on_request(request)) and request[0] in (1, 2):
                    select.select([self._far], [], [], WAIT_LIMIT)
                    os.write(near, self.on_reply(os.read(self._far, 4096)))
        os.close(near)
        os.close(port)
