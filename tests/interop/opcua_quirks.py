"""An asyncua server that plays the quirks of small PLCs, and a view of the gateway that reads it."""

import asyncio
import collections
import contextlib
import copy
import json
import re
import urllib.request
from collections.abc import AsyncIterator, Callable
from typing import Any

from asyncua import Server, ua
from asyncua.ua.ua_binary import struct_from_binary
from harness import WAIT_LIMIT, Gateway, until
from opcua_machine import new_server

URI = "urn:example:plc"
OPEN = 'security = "none"\n'
SERVICES = {
    "Read": ua.ReadParameters,
    "Write": ua.WriteParameters,
    "Browse": ua.BrowseParameters,
    "BrowseNext": ua.BrowseNextParameters,
    "CreateSubscription": ua.CreateSubscriptionParameters,
    "CreateMonitoredItems": ua.CreateMonitoredItemsParameters,
    "Publish": None,
    "Republish": None,
    "CreateSession": None,
    "ActivateSession": ua.ActivateSessionParameters,
    "CloseSession": None,
}
BY_ENCODING = {getattr(ua.ObjectIds, f"{name}Request_Encoding_DefaultBinary"): name for name in SERVICES}
SILENCE = "silence"
HANG_UP = "hang up"


class Quirks:
    """Stands between a running asyncua server and the requests that come through `listen`."""

    def __init__(self, server: Server) -> None:
        self.server = server
        self.before: dict[str, Callable[[Any], Any]] = {}
        """By service. Gets the parameters; may return a status for a fault, a whole response, SILENCE or HANG_UP."""
        self.after: dict[str, Callable[[Any], Any]] = {}
        """By service. May change the response, or return SILENCE to lose it."""
        self.requests: dict[str, list[Any]] = collections.defaultdict(list)
        self.connections: list[Any] = []
        make_protocol = server.bserver._make_protocol

        def watched_protocol() -> Any:
            protocol = make_protocol()
            connection_made = protocol.connection_made

            def watch(transport: Any) -> None:
                connection_made(transport)
                self.connections.append(transport)
                self._watch(protocol.processor, transport)

            protocol.connection_made = watch
            return protocol

        self._factory = watched_protocol

    async def listen(self) -> Any:
        return await asyncio.get_running_loop().create_server(self._factory, "127.0.0.1", 0)

    def _watch(self, processor: Any, transport: Any) -> None:
        process = processor._process_message
        send = processor.send_response

        async def process_with_quirks(encoding: Any, header: Any, sequence: Any, body: Any) -> Any:
            service = BY_ENCODING.get(encoding.Identifier, "")
            kind = SERVICES.get(service)
            parameters = kind and struct_from_binary(kind, copy.copy(body))
            self.requests[service].append(parameters)
            outcome = self.before[service](parameters) if service in self.before else None
            if asyncio.iscoroutine(outcome):
                outcome = await outcome
            if outcome is None:
                return await process(encoding, header, sequence, body)
            if isinstance(outcome, int):
                raise ua.UaStatusCodeError(outcome)
            if outcome is HANG_UP:
                transport.close()
            elif outcome is not SILENCE:
                send(header.RequestHandle, sequence, outcome)
            return True

        def send_with_quirks(handle: Any, sequence: Any, response: Any, *rest: Any) -> None:
            change = self.after.get(type(response).__name__.removesuffix("Response"))
            if not change or change(response) is not SILENCE:
                send(handle, sequence, response, *rest)

        processor._process_message = process_with_quirks
        processor.send_response = send_with_quirks

    def count(self, service: str) -> int:
        return len(self.requests[service])

    def reads_of(self, name: str) -> int:
        return sum(name in names_in(read) for read in self.requests["Read"])

    def hang_up(self) -> None:
        for connection in self.connections:
            connection.close()

    def open_sessions(self) -> int:
        return len(self.server.iserver._external_sessions)

    def give_no_subscription(self) -> None:
        self.before["CreateSubscription"] = lambda _: ua.StatusCodes.BadTooManySubscriptions

    async def state_limit(self, name: str, limit: int) -> None:
        node = self.server.get_node(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{name}"))
        await node.write_value(limit, ua.VariantType.UInt32)


def names_in(read: Any) -> list[Any]:
    return [node.NodeId.Identifier for node in read.NodesToRead]


@contextlib.asynccontextmanager
async def with_quirks(server: Server) -> AsyncIterator[tuple[Quirks, str]]:
    """The quirks of a running server, and the address at which it has them."""
    quirks = Quirks(server)
    listener = await quirks.listen()
    with contextlib.closing(listener):
        yield quirks, f"opc.tcp://127.0.0.1:{listener.sockets[0].getsockname()[1]}"


class Plc:
    """A server in Execute, with string node ids in the namespace URI."""

    def __init__(self, server: Server, quirks: Quirks, address: str, namespace: int) -> None:
        self.server = server
        self.quirks = quirks
        self.address = address
        self.namespace = namespace

    def node(self, name: str) -> Any:
        return self.server.get_node(ua.NodeId(name, self.namespace))

    async def add(self, name: str, value: Any, kind: str = "Double") -> None:
        variant = ua.Variant(value, ua.VariantType[kind])
        node = await self.server.nodes.objects.add_variable(ua.NodeId(name, self.namespace), name, variant)
        await node.set_writable()

    async def add_many(self, count: int) -> str:
        """Adds v0, v1 and so on, which hold their numbers, and returns their entries of `nodes`."""
        for number in range(count):
            await self.add(f"v{number}", float(number))
        return "".join(f'v{number} = "{named(f"v{number}")}"\n' for number in range(count))

    async def set(self, name: str, value: Any, kind: str = "Double") -> None:
        await self.node(name).write_value(ua.Variant(value, ua.VariantType[kind]))

    async def set_namespaces(self, *uris: str) -> None:
        """Those from index 2 on. The nodes stay at their indexes."""
        fixed = (await self.server.get_namespace_array())[:2]
        await self.server.nodes.namespace_array.write_value([*fixed, *uris])

    def config(self, nodes: str = "", keys: str = "", login: str = OPEN, timeout: str = "20s") -> str:
        listed = f'[machine.opcua.nodes]\nStateCurrent = "{named("State")}"\n{nodes}'
        return config(self.address, login + listed, keys, timeout)


def named(name: str) -> str:
    return f"nsu={URI};s={name}"


def config(address: str, opcua: str = OPEN, keys: str = "", timeout: str = "20s") -> str:
    """A gateway with the machine `packer`."""
    return (
        f'[http]\nlisten = "127.0.0.1:0"\n[[machine]]\nname = "packer"\nprotocol = "opcua"\naddress = "{address}"\n'
        f'poll = "200ms"\ntimeout = "{timeout}"\nreconnect_max = "500ms"\n{keys}\n[machine.opcua]\n{opcua}\n'
    )


@contextlib.asynccontextmanager
async def running_plc(server: Server | None = None) -> AsyncIterator[Plc]:
    server = server or await new_server()
    namespace = await server.register_namespace(URI)
    async with server, with_quirks(server) as (quirks, address):
        plc = Plc(server, quirks, address, namespace)
        await plc.add("State", 6, "Int32")
        yield plc


class Packer:
    """The machine `packer`, as the gateway's HTTP API shows it."""

    def __init__(self, gateway: Gateway) -> None:
        self.gateway = gateway

    def get(self) -> Any:
        address = f"http://127.0.0.1:{self.gateway.port('web')}/api/v1/machines/packer?limit=1000"
        with urllib.request.urlopen(address, timeout=WAIT_LIMIT) as reply:
            return json.load(reply)

    def tags(self) -> dict[str, Any]:
        """The value of each good tag, and the quality of the others."""
        return {tag["name"]: tag["value"] if tag["quality"] == "good" else tag["quality"] for tag in self.get()["tags"]}

    def totals(self) -> dict[str, float]:
        """Of each counter, by its tag."""
        with urllib.request.urlopen(
            f"http://127.0.0.1:{self.gateway.port('web')}/metrics", timeout=WAIT_LIMIT
        ) as reply:
            found = re.findall(r'^ws_counted_total\{.*tag="(\w+)".*\} (\S+)$', reply.read().decode(), re.MULTILINE)
        return {tag: float(total) for tag, total in found}

    def findings(self) -> dict[tuple[str, str | None], str]:
        return {(it["kind"], it["tag"]): f"{it['evidence']}. {it['fix']}" for it in self.get()["findings"]}

    async def has(self, field: str, expected: Any) -> None:
        await until(lambda: self.get()[field], expected)

    async def shows(self, **expected: Any) -> None:
        await until(lambda: {name: value for name, value in self.tags().items() if name in expected}, expected)

    async def finds(self, kind: str, tag: str | None = None) -> str:
        await until(lambda: (kind, tag) in self.findings())
        return self.findings()[kind, tag]

    async def loses(self, kind: str, tag: str | None = None) -> None:
        await until(lambda: (kind, tag) in self.findings(), False)

    async def write(self, tag: str, value: str) -> Any:
        return await asyncio.to_thread(self.gateway.run, "write", "packgate.toml", "packer", tag, value, "--yes")
