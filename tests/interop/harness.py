"""What the interop tests share: the gateway as a process, and a WS machine written from the wire format."""

import asyncio
import inspect
import os
import signal
import socket
import socketserver
import struct
import subprocess
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "fixtures"
BINARY = Path(os.environ.get("PACKGATE", ROOT / "target/debug/packgate"))
NODE_MODULES = ROOT / "node_modules"
USERS = (FIXTURES / "test-users.toml").read_text()
WAIT_LIMIT = 60.0
"""Seconds; far longer than anything should take, since the tests share a busy computer."""


def wait_for(probe: Callable[[], Any], what: str = "a condition") -> Any:
    """Waits until `probe` gives something true, and returns it."""
    deadline = time.monotonic() + WAIT_LIMIT
    while not (found := probe()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


async def until(probe: Callable[[], Any], expected: Any = True) -> None:
    """Waits until `probe`, which may be asynchronous, gives `expected`."""
    deadline = time.monotonic() + WAIT_LIMIT
    while True:
        found = probe()
        found = await found if inspect.isawaitable(found) else found
        if found == expected:
            return
        assert time.monotonic() < deadline, f"{found!r} never became {expected!r}"
        await asyncio.sleep(0.02)


def free_port() -> int:
    """For outside programs that cannot listen on port 0."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def real(value: float) -> int:
    """The 32 bits of a Real."""
    return int(struct.unpack("<I", struct.pack("<f", value))[0])


class Gateway:
    """A running `packgate`, started with `args` in `folder`."""

    def __init__(self, folder: Path, *args: str) -> None:
        self.folder = folder
        self._out, self._err = folder / "stdout.txt", folder / "stderr.txt"
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = subprocess.Popen([BINARY, *args], cwd=folder, stdout=out, stderr=err)

    def wait_ready(self) -> None:
        wait_for(lambda: self.process.poll() is not None or "ready" in self._out.read_text().splitlines(), "ready")
        assert self.process.poll() is None, self.log()

    def address(self, name: str) -> str:
        """The address printed after `web`, `metrics`, `opcua`, `modbus` or `ws:MACHINE`."""
        return next(line.split()[1] for line in self._out.read_text().splitlines() if line.startswith(name + " "))

    def port(self, name: str) -> int:
        return int(self.address(name).rsplit(":", 1)[1].split("/")[0])

    def log(self) -> str:
        return self._err.read_text()

    def wait_online(self, machine: str) -> None:
        wait_for(lambda: f'online machine="{machine}"' in self.log(), f"{machine} to be online")

    def reload(self, config: str) -> None:
        before = self.log().count("reloaded")
        (self.folder / "packgate.toml").write_text(config)
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log().count("reloaded") > before, "the reload")

    def run(self, *args: str) -> subprocess.CompletedProcess[str]:
        """Runs another `packgate` command in its folder."""
        return subprocess.run([BINARY, *args], cwd=self.folder, capture_output=True, text=True, timeout=WAIT_LIMIT)

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.process.wait(WAIT_LIMIT)
        finally:
            self.process.kill()


class WsMachine:
    """A filler in Execute with the tags of fixtures/test-filler.xml. Change `values` to steer it."""

    def __init__(self) -> None:
        self.values: dict[int, int | str] = dict.fromkeys([61, 62, 63, 64, 5001, 5002, 5003, 5004, 10000, 20000], 0)
        self.values |= {100: 8, 200: 1, 300: 128, 401: real(850), 402: real(900), 403: real(900), 30003: 1}
        self.values |= {5010: 2**32 - 7, 5020: "Pils", 40081: real(4.5), 50005: 41169, 50011: 12}
        self.writes: list[tuple[int, int | str]] = []
        """Every request that is not a read or a NOOP."""
        self.on_write: Callable[[int, int | str], int | None] = lambda _tag, _value: None
        """Called before a write takes effect; a status that it returns refuses the write."""
        self.on = True
        """While false, it closes every connection at its next request."""
        serve = self._serve

        class Handler(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self) -> None:
                serve(self)

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self._server.socket.listen(1024)
        self.address = f"127.0.0.1:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def section(self, name: str = "filler") -> str:
        """The start of a [[machine]] section for it, quick to poll and slow to time out."""
        keys = {"name": name, "address": self.address, "description": FIXTURES / "test-filler.xml"}
        keys |= {"poll": "100ms", "timeout": "10s"}
        return "[[machine]]\n" + "".join(f'{key} = "{value}"\n' for key, value in keys.items())

    def stop(self) -> None:
        self.on = False
        self._server.shutdown()
        self._server.server_close()

    def _serve(self, client: socketserver.StreamRequestHandler) -> None:
        try:
            while len(head := client.rfile.read(8)) == 8 and self.on:
                command, tag, value = struct.unpack("<HHI", head)
                if command == 9:
                    value = client.rfile.read(-(-value // 4) * 8)[: 2 * value].decode("utf-16-le")
                client.wfile.write(self._answer(command, tag, value))
        except ConnectionError:
            pass

    def _answer(self, command: int, tag: int, value: int | str) -> bytes:
        held, status = self.values.get(tag), 0xDDDD
        if command == 1:
            status = 0xFFFF
        elif command == 2 and isinstance(held, int):
            return struct.pack("<HHI", 0, tag, held)
        elif command == 8 and isinstance(held, str):
            text = held.encode("utf-16-le")
            return struct.pack("<HHI", 0, tag, len(text) // 2) + text + bytes(-len(text) % 8)
        elif command == 4:
            status = 0xAAAA
        elif command not in (2, 8):
            self.writes.append((tag, value))
            if held is not None and not (status := self.on_write(tag, value) or 0):
                self.values[tag] = value
                return struct.pack("<HHI", 0, tag, 0)
        return struct.pack("<HHI", status, 0, 0)
