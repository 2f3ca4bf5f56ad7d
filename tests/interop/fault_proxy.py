"""A loopback proxy that delays, splits, cuts and silences a link, as its seeded generator decides."""

import asyncio
import collections
import contextlib
import random


class FaultProxy:
    def __init__(self, port: int, rng: random.Random, timeout: float) -> None:
        """Passes connections on to `port`. Some of its delays outlast `timeout`."""
        self.faulty = True
        self.faults: collections.Counter[str] = collections.Counter()
        self._port, self._rng, self._timeout = port, rng, timeout
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._clients: set[asyncio.StreamReader] = set()

    async def start(self) -> str:
        self._server = await asyncio.start_server(self._join, "127.0.0.1", 0)
        return f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    def silence(self) -> set[asyncio.StreamReader]:
        """Holds back all bytes, and returns the connections that were open."""
        self.faults["silence"] += 1
        self._flowing.clear()
        return set(self._clients)

    def is_open(self, connections: set[asyncio.StreamReader]) -> bool:
        """Whether the client still keeps any of these open."""
        return bool(connections & self._clients)

    def release(self) -> None:
        """Delivers what was held back, however late that is."""
        self._flowing.set()

    async def _join(self, client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        self._clients.add(client)
        machine, to_machine = await asyncio.open_connection("127.0.0.1", self._port)
        with contextlib.closing(to_client), contextlib.closing(to_machine):
            await asyncio.gather(
                self._carry(client, to_machine, to_client), self._carry(machine, to_client, to_machine)
            )

    async def _carry(
        self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, back: asyncio.StreamWriter
    ) -> None:
        # Reading goes on while delivery waits, so that the end of a silenced connection is noticed.
        chunks: asyncio.Queue[bytes] = asyncio.Queue()
        delivery = asyncio.create_task(self._deliver(chunks, sink, back))
        with contextlib.suppress(ConnectionError):
            while chunk := await source.read(4096):
                chunks.put_nowait(chunk)
        self._clients.discard(source)
        chunks.put_nowait(b"")
        await delivery

    async def _deliver(
        self, chunks: asyncio.Queue[bytes], sink: asyncio.StreamWriter, back: asyncio.StreamWriter
    ) -> None:
        while chunk := await chunks.get():
            kinds, weights = ["none", "split", "delay", "late", "cut"], [960, 25, 10, 1, 4]
            fault = self._rng.choices(kinds, weights)[0] if self.faulty else "none"
            self.faults[fault] += 1
            at = self._rng.randrange(len(chunk)) if fault in ("split", "cut") else 0
            pause = {"split": 0.002, "delay": self._timeout / 10, "late": self._timeout * 1.2}.get(fault, 0)
            await self._send(sink, chunk[:at])
            if fault == "cut":
                back.close()
                break
            await asyncio.sleep(pause)
            await self._send(sink, chunk[at:])
        sink.close()

    async def _send(self, sink: asyncio.StreamWriter, data: bytes) -> None:
        await self._flowing.wait()
        if data and not sink.is_closing():
            sink.write(data)
