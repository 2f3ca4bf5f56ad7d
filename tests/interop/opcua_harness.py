"""What the tests of the OPC UA server share: asyncua clients, and subscriptions that remember what they were sent."""

import contextlib
import re
from collections.abc import AsyncIterator, Awaitable
from pathlib import Path
from typing import Any

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.events import get_filter_from_event_type
from asyncua.common.node import Node
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors._base import UaStatusCodeError
from cryptography.x509.oid import ExtendedKeyUsageOID
from harness import USERS, WAIT_LIMIT, Gateway, until

SECURE = f'data_dir = "data"\n{USERS}\n[opcua]\nlisten = "127.0.0.1:0"\n'
"""The start of a configuration; further keys of [opcua] can follow."""
INSECURE = SECURE + "allow_insecure = true\n"
PACKML = "http://opcfoundation.org/UA/PackML/"
WEIHENSTEPHAN = "http://opcfoundation.org/UA/Weihenstephan/"
CLIENT_URI = "urn:packgate:test-client"


def anonymous(gateway: Gateway) -> Client:
    """A client for the unencrypted endpoint."""
    return Client(gateway.address("opcua"), timeout=WAIT_LIMIT, watchdog_intervall=WAIT_LIMIT)


async def client_certificate(folder: Path) -> tuple[Path, Path]:
    certificate, key = folder / "client.der", folder / "client.pem"
    if not certificate.exists():
        await setup_self_signed_certificate(
            key, certificate, CLIENT_URI, "localhost", [ExtendedKeyUsageOID.CLIENT_AUTH], {}
        )
    return certificate, key


async def encrypted(
    gateway: Gateway, user: str | None, password: str = "secret", policy: Any = SecurityPolicyBasic256Sha256
) -> Client:
    """A client that is not yet connected, and whose certificate nobody has trusted so far."""
    client = anonymous(gateway)
    client.application_uri = CLIENT_URI
    certificate, key = await client_certificate(gateway.folder)
    server = (gateway.folder / "data/pki/own/cert.der").read_bytes()
    await client.set_security(policy, certificate, key, server_certificate=server)
    if user:
        client.set_user(user)
        client.set_password(password)
    return client


async def trust(gateway: Gateway) -> None:
    certificate, _ = await client_certificate(gateway.folder)
    assert gateway.run("trust", "packgate.toml", str(certificate)).returncode == 0


def trust_as_logged(gateway: Gateway) -> None:
    """Runs the command that the log gives for the certificate last refused."""
    command = re.findall(r"`packgate (trust \S+ [0-9a-f]{40})`", gateway.log())[-1]
    assert gateway.run(*command.split()).stdout.startswith("trusted")


@contextlib.asynccontextmanager
async def logged_in(gateway: Gateway, user: str = "operator") -> AsyncIterator[Client]:
    await trust(gateway)
    async with await encrypted(gateway, user) as client:
        yield client


def node_id(path: str) -> ua.NodeId:
    return ua.NodeId(ua.String(path), ua.Int16(2))


def node(client: Client, path: str) -> Node:
    """The node with this string id in urn:packgate."""
    return client.get_node(node_id(path))


def plain(data: Any) -> Any:
    """A good value, with a localized text as its text; or the name of a bad status."""
    if not data.StatusCode.is_good():
        assert data.Value is None or data.Value.Value is None
        return data.StatusCode.name
    value = data.Value.Value
    return value.Text or "" if isinstance(value, ua.LocalizedText) else value


async def read(client: Client, path: str) -> Any:
    return plain(await node(client, path).read_data_value(raise_on_bad_status=False))


async def reads(client: Client, path: str, expected: Any) -> None:
    await until(lambda: read(client, path), expected)


async def counts(client: Client, machine: str) -> tuple[int, int]:
    """The machine's own count of processed items, and the gateway's total, which follows a few readings later."""
    [count] = await read(client, f"{machine}.PackML.Admin.ProdProcessedCount")
    return count.Count, count.AccCount


async def status(request: Awaitable[Any]) -> str:
    """The name of the status with which a request ends."""
    try:
        await request
    except UaStatusCodeError as error:
        return str(ua.StatusCode(error.code).name)
    return "Good"


async def write(client: Client, path: str, value: Any, kind: str) -> str:
    return await status(node(client, path).write_value(ua.Variant(value, ua.VariantType[kind])))


async def call(client: Client, path: str, *arguments: Any) -> str:
    """Calls the method with this id on its parent."""
    return await status(node(client, path.rsplit(".", 1)[0]).call_method(node_id(path), *arguments))


class Recorder:
    """Keeps every notification of a subscription."""

    def __init__(self) -> None:
        self.values: dict[str, list[Any]] = {}
        self.events: list[Any] = []

    def datachange_notification(self, source: Node, _value: Any, change: Any) -> None:
        self.values.setdefault(str(source.nodeid.Identifier), []).append(plain(change.monitored_item.Value))

    def event_notification(self, event: Any) -> None:
        self.events.append(event)

    async def sees(self, path: str, expected: Any) -> None:
        await until(lambda: self.values.get(path, ["nothing"])[-1], expected)

    async def hears(self, message: str) -> Any:
        """Waits for the event whose message starts like this, and returns it."""

        def found() -> list[Any]:
            return [event for event in self.events if event.Message.Text.startswith(message)]

        await until(lambda: bool(found()))
        return found()[-1]


async def subscribe(client: Client, *paths: str, sampling: float = 0) -> Recorder:
    recorder = Recorder()
    subscription = await client.create_subscription(50, recorder)
    nodes = [node(client, path) for path in paths]
    handles = await subscription.subscribe_data_change(nodes, queuesize=100, sampling_interval=ua.Double(sampling))
    assert all(isinstance(handle, int) for handle in handles)
    return recorder


async def listen(client: Client, source: Node, event_type: Any = ObjectIds.BaseEventType) -> Recorder:
    """Subscribes with an OfType filter, and selects the fields through the type itself, as stricter clients do."""
    kind = client.get_node(event_type)
    wanted = await get_filter_from_event_type([kind], where_clause_generation=False)
    for clause in wanted.SelectClauses:
        clause.TypeDefinitionId = kind.nodeid
    of_type = ua.ContentFilterElement(ua.FilterOperator.OfType, [ua.LiteralOperand(ua.Variant(kind.nodeid))])
    wanted.WhereClause.Elements.append(of_type)
    recorder = Recorder()
    subscription = await client.create_subscription(50, recorder)
    await subscription.subscribe_events(source, evfilter=wanted, queuesize=100)
    return recorder
