"""A subscription that sends its own Publish requests, the parts of event filters, and a link that can be broken."""

import collections
import contextlib
import select
import socket
import socketserver
import threading
from collections.abc import AsyncIterator, Callable
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua.ua_binary import struct_from_binary
from harness import Gateway, until
from opcua_harness import anonymous, node_id, plain

SERVER = ua.NodeId(ua.ObjectIds.Server)


async def service(client: Client, name: str, *parameters: Any) -> Any:
    """Sends a request as it is. asyncua's own method may be missing, or start to publish."""
    request = getattr(ua, f"{name}Request")()
    request.Parameters = getattr(ua, f"{name}Parameters")(*parameters)
    response = struct_from_binary(getattr(ua, f"{name}Response"), await client.uaclient.session._send_request(request))
    response.ResponseHeader.ServiceResult.check()
    result = getattr(response, "Parameters", response)
    return result if name in ("CreateSubscription", "ModifySubscription", "SetTriggering") else result.Results


def names(statuses: Any) -> list[str]:
    return [status.name for status in statuses or []]


def field(path: str, kind: Any = ua.ObjectIds.BaseEventType) -> Any:
    """An event's field, such as `ActiveState/Id` or `2:Code`."""
    if path == "ConditionId":
        return ua.SimpleAttributeOperand(ua.NodeId(ua.ObjectIds.ConditionType), [], ua.AttributeIds.NodeId)
    steps = [ua.QualifiedName.from_string(step) for step in path.split("/")]
    return ua.SimpleAttributeOperand(ua.NodeId(kind) if isinstance(kind, int) else kind, steps, ua.AttributeIds.Value)


def element(operator: str, *operands: Any) -> Any:
    """An element of a where clause. What is no operand yet is taken as a literal."""
    given = [it if isinstance(it, ua.FilterOperand) else ua.LiteralOperand(ua.Variant(it)) for it in operands]
    return ua.ContentFilterElement(ua.FilterOperator[operator], given)


def event_filter(paths: list[str], *where: Any) -> Any:
    return ua.EventFilter([field(path) for path in paths], ua.ContentFilter(list(where)))


def by_name(paths: list[str], fields: list[Any]) -> dict[str, Any]:
    """An event, with localized texts as their text."""
    values = [it.Value.Text or "" if isinstance(it.Value, ua.LocalizedText) else it.Value for it in fields]
    return dict(zip(paths, values, strict=True))


class Subscriber:
    """The only subscription of its session. Nothing arrives unless the test asks for it."""

    def __init__(self, client: Client, revised: Any) -> None:
        self.client, self.revised, self.id = client, revised, revised.SubscriptionId
        self.items: dict[str, Any] = {}
        """The result of creating each item, under the name that the test gave it."""
        self.got: dict[str, list[Any]] = collections.defaultdict(list)
        """The data values, or the lists of event fields, of each item."""
        self.statuses: list[str] = []
        self._acks: list[Any] = []

    @classmethod
    async def create(
        cls, client: Client, interval: float = 50, lifetime: int = 6000, keep_alive: int = 1, most: int = 0
    ) -> "Subscriber":
        return cls(client, await service(client, "CreateSubscription", interval, lifetime, keep_alive, most, True, 0))

    async def add(
        self,
        name: str,
        target: Any,
        wanted: Any = None,
        *,
        mode: str = "Reporting",
        queue: int = 100,
        sampling: float = 0,
        discard_oldest: bool = True,
        index_range: str | None = None,
    ) -> str:
        """Creates an item for a value, or for events if `wanted` is an event filter, and returns the status."""
        attribute = ua.AttributeIds.EventNotifier if isinstance(wanted, ua.EventFilter) else ua.AttributeIds.Value
        source = ua.ReadValueId(node_id(target) if isinstance(target, str) else target, attribute, index_range)
        parameters = ua.MonitoringParameters(len(self.items), sampling, wanted, queue, discard_oldest)
        item = ua.MonitoredItemCreateRequest(source, ua.MonitoringMode[mode], parameters)
        assert name not in self.items
        [self.items[name]] = await self.ask("CreateMonitoredItems", ua.TimestampsToReturn.Both, [item])
        return str(self.items[name].StatusCode.name)

    async def ask(self, name: str, *parameters: Any) -> Any:
        """Calls a service whose first parameter is the subscription."""
        return await service(self.client, name, self.id, *parameters)

    def ids(self, *items: str) -> list[int]:
        return [self.items[name].MonitoredItemId for name in items]

    async def set_mode(self, mode: str, *items: str) -> None:
        assert set(names(await self.ask("SetMonitoringMode", ua.MonitoringMode[mode], self.ids(*items)))) == {"Good"}

    async def publish(self, acknowledge: bool = True) -> Any:
        acks, self._acks = self._acks, []
        result = (await self.client.uaclient.publish(acks)).Parameters
        message = result.NotificationMessage
        if message.NotificationData and acknowledge:
            self._acks.append(ua.SubscriptionAcknowledgement(self.id, message.SequenceNumber))
        self.take(message)
        return result

    def take(self, message: Any) -> None:
        items = list(self.items)
        for data in message.NotificationData or []:
            for change in getattr(data, "MonitoredItems", []):
                self.got[items[change.ClientHandle]].append(change.Value)
            for event in getattr(data, "Events", []):
                self.got[items[event.ClientHandle]].append(event.EventFields)
            if isinstance(data, ua.StatusChangeNotification):
                self.statuses.append(data.Status.name)

    async def publish_until(self, probe: Callable[[], Any], expected: Any = True) -> None:
        async def published() -> Any:
            if probe() != expected:
                await self.publish()
            return probe()

        await until(published, expected)

    async def drain(self) -> None:
        """Publishes until two keep-alives in a row show that nothing is left."""
        quiet: list[bool] = []

        async def is_quiet() -> bool:
            quiet.append(not (await self.publish()).NotificationMessage.NotificationData)
            return quiet[-2:] == [True, True]

        await until(is_quiet)

    def values(self, name: str) -> list[Any]:
        return [plain(data) for data in self.got[name]]

    async def sees(self, name: str, expected: Any) -> None:
        await self.publish_until(lambda: self.values(name)[-1:], [expected])


@contextlib.asynccontextmanager
async def subscriber(gateway: Gateway, **settings: Any) -> AsyncIterator[Subscriber]:
    async with anonymous(gateway) as client:
        yield await Subscriber.create(client, **settings)


class Link:
    """A loopback proxy to `port`. Its open connections can be cut or silenced; new ones work."""

    def __init__(self, port: int) -> None:
        self.port = port
        self._states: dict[socket.socket, str] = {}
        carry = self._carry

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                carry(self.request)

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.url = f"opc.tcp://127.0.0.1:{self._server.server_address[1]}"
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def cut(self) -> None:
        self._states.update(dict.fromkeys(list(self._states), "cut"))

    def silence(self) -> None:
        """Drops all bytes, and does not even tell the server when the client gives up."""
        self._states.update({client: "silent" for client, state in list(self._states.items()) if state == "open"})

    def give_up(self) -> None:
        """Ends the client's half of each silenced connection, as its TCP does in the end."""
        for client in [client for client, state in list(self._states.items()) if state == "silent"]:
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.cut()
        self._server.shutdown()
        self._server.server_close()

    def _carry(self, client: socket.socket) -> None:
        self._states[client] = "open"
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.port)) as server:
            ends = [client, server]
            for end in ends:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while ends and self._states[client] != "cut":
                for source in select.select(ends, [], [], 0.02)[0]:
                    data = b""
                    with contextlib.suppress(ConnectionError):
                        data = source.recv(65536)
                    if self._states[client] == "silent":
                        ends = ends if data else [end for end in ends if end is not source]
                    elif data:
                        (server if source is client else client).sendall(data)
                    else:
                        return
