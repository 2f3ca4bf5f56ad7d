"""An OPC UA client that takes each step by itself, so that a test can take a wrong one; and certificates for it.

asyncua encodes the messages and secures the frames.
"""

import copy
import functools
import os
import socket
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Self

from asyncua import ua
from asyncua.common.connection import MessageChunk
from asyncua.common.utils import Buffer
from asyncua.crypto import security_policies as policies
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary, struct_to_binary
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from harness import WAIT_LIMIT, Gateway
from opcua_harness import CLIENT_URI, node_id

DAY = timedelta(days=1)
FRAME = 65535


@functools.cache
def rsa_key(_name: str, bits: int = 2048) -> rsa.RSAPrivateKey:
    """The same key for the same name, since making one is slow."""
    return rsa.generate_private_key(65537, bits)


@dataclass
class Holder:
    """A certificate, its key, and the issuers that are sent after it."""

    certificate: x509.Certificate
    key: Any
    issuers: Sequence["Holder"] = ()

    @property
    def der(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.DER)

    @property
    def pem(self) -> bytes:
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    @property
    def chain(self) -> bytes:
        return self.der + b"".join(issuer.der for issuer in self.issuers)

    @property
    def thumbprint(self) -> str:
        return self.certificate.fingerprint(hashes.SHA1()).hex()

    def sending(self, *issuers: "Holder") -> "Holder":
        return Holder(self.certificate, self.key, issuers)


def certify(
    name: str,
    issuer: Holder | None = None,
    *,
    is_authority: bool = False,
    key: Any = None,
    days: tuple[int, int] = (-2, 30),
    uses: Sequence[x509.ObjectIdentifier] = (ExtendedKeyUsageOID.CLIENT_AUTH,),
) -> Holder:
    """Self-signed without an issuer. `days` are its first and last, from now. Clients share a key by default."""
    key = key or rsa_key(name if is_authority else "client")
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    first, last = (datetime.now(UTC) + day * DAY for day in days)
    issuer_name = issuer.certificate.subject if issuer else subject
    builder = x509.CertificateBuilder(issuer_name, subject, key.public_key(), x509.random_serial_number(), first, last)
    builder = builder.add_extension(x509.BasicConstraints(is_authority, None), critical=True)
    if not is_authority:
        names = [x509.UniformResourceIdentifier(CLIENT_URI), x509.DNSName("localhost")]
        builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
        builder = builder.add_extension(x509.ExtendedKeyUsage(uses), critical=False)
    return Holder(builder.sign(issuer.key if issuer else key, hashes.SHA256()), key)


def trust_file(gateway: Gateway, contents: bytes, *options: str) -> str:
    """Runs `packgate trust` on a file, and returns its complaint: nothing if it has worked."""
    (gateway.folder / "given").write_bytes(contents)
    result = gateway.run("trust", "packgate.toml", "given", *options)
    assert (result.returncode == 0) == bool(result.stdout), result
    return result.stderr if result.returncode else ""


def trusted(gateway: Gateway, name: str) -> Holder:
    holder = certify(name)
    assert not trust_file(gateway, holder.der)
    return holder


class Refused(Exception):
    """A fault by the name of its status. If the connection has ended, the name follows the word "closed"."""


def outcome(step: Any, *arguments: Any, **options: Any) -> str:
    """Takes a step, and returns "Good" or how it was refused."""
    try:
        step(*arguments, **options)
    except Refused as refusal:
        return str(refusal)
    return "Good"


def request(service: str, **fields: Any) -> Any:
    made = getattr(ua, service + "Request")()
    holder = getattr(made, "Parameters", made)
    for name, value in fields.items():
        assert hasattr(holder, name), name
        setattr(holder, name, value)
    return made


def value_of(node: str | int, attribute: int = 13) -> Any:
    """A node is a path in urn:packgate, or the number of a standard one."""
    return ua.ReadValueId(node_id(node) if isinstance(node, str) else ua.NodeId(node), attribute)


def item(node: str | int, queue: int = 1, attribute: int = 13, wanted: Any = None) -> Any:
    parameters = ua.MonitoringParameters(ClientHandle=1, QueueSize=queue, Filter=wanted, DiscardOldest=True)
    return ua.MonitoredItemCreateRequest(value_of(node, attribute), ua.MonitoringMode.Reporting, parameters)


def hello(buffer: int = FRAME, message: int = 0, chunks: int = 0) -> bytes:
    url = b"opc.tcp://127.0.0.1"
    return b"HELF" + struct.pack("<7I", 32 + len(url), 0, buffer, buffer, message, chunks, len(url)) + url


@dataclass
class Session:
    token: Any
    nonce: bytes
    """The server's newest."""


class Wire:
    """One connection. Without a holder it has no security."""

    def __init__(
        self, gateway: Gateway, holder: Holder | None = None, policy: Any = policies.SecurityPolicyBasic256Sha256
    ) -> None:
        self.holder = holder
        self.policy = policies.SecurityPolicyNone()
        if holder:
            kept = (gateway.folder / "data/pki/own/cert.der").read_bytes()
            leaf = x509.load_der_x509_certificate(kept[: 4 + int.from_bytes(kept[2:4])])
            issuers = [issuer.certificate for issuer in holder.issuers]
            mode = ua.MessageSecurityMode.SignAndEncrypt
            self.policy = policy(leaf, holder.certificate, holder.key, mode, host_cert_chain=issuers)
            self._server_key = leaf.public_key()
        self.socket = socket.create_connection(("127.0.0.1", gateway.port("opcua")), WAIT_LIMIT)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._incoming = self.socket.makefile("rb")
        self.channel = self.token = self.sequence = self.request_id = 0
        self.keys: dict[int, Any] = {}
        """A policy for each token."""
        self.session = Session(ua.NodeId(), b"")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._incoming.close()
        self.socket.close()

    def send(self, frames: bytes) -> None:
        try:
            self.socket.sendall(frames)
        except ConnectionError:
            pass  # The next read tells why.

    def next_frame(self) -> bytes:
        try:
            head = self._incoming.read(8)
            frame = head + self._incoming.read(max(int.from_bytes(head[4:], "little") - 8, 0))
        except ConnectionError:
            frame = b""
        if frame.startswith(b"ERRF"):
            raise Refused("closed " + ua.StatusCode(int.from_bytes(frame[8:12], "little")).name)
        if not frame:
            raise Refused("closed")
        return frame

    def frames(self, body: bytes, kind: Any = ua.MessageType.SecureMessage) -> bytes:
        """A message as it would be sent next."""
        self.request_id += 1
        policy = self.policy if kind == ua.MessageType.SecureOpen else self.keys[self.token]
        chunks = MessageChunk.message_to_chunks(policy, body, FRAME, kind, self.channel, self.request_id, self.token)
        for chunk in chunks:
            self.sequence += 1
            chunk.SequenceHeader.SequenceNumber = self.sequence
        return b"".join(chunk.to_binary() for chunk in chunks)

    def encode(self, message: Any) -> bytes:
        message.RequestHeader.AuthenticationToken = self.session.token
        return bytes(struct_to_binary(message))

    def next_message(self) -> tuple[int, bytes]:
        """The id of the request that it answers, and its body."""
        body = b""
        for _ in range(4096):
            frame = self.next_frame()
            policy = self.policy if frame.startswith(b"OPN") else self.keys[int.from_bytes(frame[12:16], "little")]
            chunk = MessageChunk.from_binary(policy, Buffer(frame))
            body += chunk.Body
            if frame[3:4] == b"F":
                return chunk.SequenceHeader.RequestId, body
        raise AssertionError("a reply has no end")

    def reply(self, service: str) -> Any:
        """The parameters of the next reply."""
        body = self.next_message()[1]
        if (status := status_of(body)) != "Good":
            raise Refused(status)
        response = struct_from_binary(getattr(ua, service + "Response"), Buffer(body))
        return getattr(response, "Parameters", response)

    def ask(self, service: str, **fields: Any) -> Any:
        self.send(self.frames(self.encode(request(service, **fields))))
        return self.reply(service)

    def opening(self, nonce: bytes, lifetime: int = 3_600_000) -> bytes:
        """The body of a request for the first token, or for the next."""
        kind = ua.SecurityTokenRequestType(bool(self.keys))
        fields = {"SecurityMode": self.policy.Mode, "ClientNonce": nonce, "RequestedLifetime": lifetime}
        return bytes(struct_to_binary(request("OpenSecureChannel", RequestType=kind, **fields)))

    def renew(self, lifetime: int = 3_600_000, nonce: bytes | None = None) -> None:
        nonce = nonce or os.urandom(32)
        self.send(self.frames(self.opening(nonce, lifetime), ua.MessageType.SecureOpen))
        opened = self.reply("OpenSecureChannel")
        self.channel, self.token = opened.SecurityToken.ChannelId, opened.SecurityToken.TokenId
        keys = self.keys[self.token] = copy.copy(self.policy)
        if self.holder:
            keys.symmetric_cryptography = policies.Cryptography(keys.Mode)
            keys.make_local_symmetric_key(opened.ServerNonce, nonce)
            keys.make_remote_symmetric_key(nonce, opened.ServerNonce, lifetime)

    def open(self, greeting: bytes = hello()) -> Self:
        self.send(greeting)
        assert self.next_frame().startswith(b"ACKF")
        self.renew()
        return self

    def creation(self, **fields: Any) -> dict[str, Any]:
        """The fields of a CreateSession."""
        return {
            "ClientDescription": ua.ApplicationDescription(ApplicationUri=CLIENT_URI),
            "ClientNonce": os.urandom(32),
            "ClientCertificate": self.holder and self.holder.chain,
            "RequestedSessionTimeout": 300_000,
        } | fields

    def create(self, **fields: Any) -> Any:
        fields = self.creation(**fields)
        created = self.ask("CreateSession", **fields)
        if self.holder:
            signed = self.holder.der + fields["ClientNonce"]
            self.policy.asymmetric_cryptography.verify(signed, created.ServerSignature.Signature)
        self.session = Session(created.AuthenticationToken, created.ServerNonce)
        return created

    def signature(self, nonce: bytes, certificate: bytes | None = None) -> bytes:
        signed = (certificate or self.policy.peer_certificate or b"") + nonce
        return bytes(self.policy.asymmetric_cryptography.signature(signed))

    def password(self, user: str, nonce: bytes | None = None, cipher: Any = None) -> Any:
        """The login of a test user, encrypted as the policy `cipher` does it."""
        cipher = cipher or self.policy
        secret = b"secret" + (nonce or self.session.nonce)
        encrypted = cipher.encrypt_asymmetric(self._server_key, struct.pack("<I", len(secret)) + secret)
        name = "userpass_rsa_oaep_sha256" if self.policy.URI.endswith("RsaPss") else "userpass_rsa_oaep"
        return ua.UserNameIdentityToken(name, user, encrypted, cipher.AsymmetricEncryptionURI)

    def activate(self, user: str | None = None, login: Any = None, signature: bytes | None = None) -> None:
        login = login or (self.password(user) if user else ua.AnonymousIdentityToken("anonymous"))
        signature = self.signature(self.session.nonce) if signature is None else signature
        signed = ua.SignatureData(self.policy.AsymmetricSignatureURI, signature)
        self.session.nonce = self.ask("ActivateSession", ClientSignature=signed, UserIdentityToken=login).ServerNonce

    def log_in(self, user: str | None = None) -> Self:
        """Makes a session, after a channel if there is none."""
        if not self.keys:
            self.open()
        self.create()
        self.activate(user)
        return self

    def read(self) -> None:
        [state] = self.ask("Read", NodesToRead=[value_of(ua.ObjectIds.Server_ServerStatus_State)]).Results
        assert state.Value.Value == ua.ServerState.Running

    def subscribe(self, interval: float = 50) -> int:
        terms = {"RequestedPublishingInterval": interval, "RequestedLifetimeCount": 100_000, "PublishingEnabled": True}
        return int(self.ask("CreateSubscription", **terms).SubscriptionId)

    def monitor(self, subscription: int, *items: Any) -> list[Any]:
        return list(self.ask("CreateMonitoredItems", SubscriptionId=subscription, ItemsToCreate=list(items)).Results)


def status_of(reply: bytes) -> str:
    """The name of the service result in the body of a reply."""
    rest = Buffer(reply)
    nodeid_from_binary(rest)
    return str(struct_from_binary(ua.ResponseHeader, rest).ServiceResult.name)
