"""How the OPC UA source gets into a server, and that it leaves no session behind."""

import asyncio
import copy
import datetime
import os

import pytest
from asyncua import ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_session import InternalSession
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding
from harness import until
from opcua_machine import new_server
from opcua_quirks import OPEN, SILENCE, Packer, config, running_plc

PASSWORD = 'user = "gateway"\npassword = "s3cret"\n'
POLICY = "http://opcfoundation.org/UA/SecurityPolicy#"


class Users:
    def __init__(self):
        self.passwords = []

    def get_user(self, _server, username=None, password=None, certificate=None):
        self.passwords.append(password)
        return User(role=UserRole.User) if password in (None, "s3cret") else None


async def closes_each_session(quirks):
    await until(lambda: quirks.count("CloseSession") >= 3)
    assert quirks.count("CreateSession") - quirks.count("CloseSession") <= 1


@pytest.mark.parametrize("cause", ["not running", "wrong password", "no machine", "no namespace", "no reply"])
async def test_a_session_that_leads_nowhere_is_closed(packgate, cause):
    async with running_plc() as plc:
        plc.server.iserver.set_user_manager(Users())
        text = plc.config()
        if cause == "not running":
            await plc.server.get_node(ua.ObjectIds.Server_ServerStatus_State).write_value(3, ua.VariantType.Int32)
        elif cause == "wrong password":
            text = plc.config(login=OPEN + PASSWORD.replace("s3cret", "guess"))
        elif cause == "no machine":
            text = config(plc.address)
        elif cause == "no namespace":
            text = plc.config('oven = "nsu=urn:other;i=1"')
        else:
            text = plc.config(keys="retries = 0", timeout="300ms")
            plc.quirks.before["Read"] = lambda _: SILENCE
        packer = Packer(packgate(text))
        await closes_each_session(plc.quirks)
        assert not packer.get()["online"]


async def test_a_reload_and_a_shutdown_close_the_session(packgate):
    async with running_plc() as plc:
        packer = Packer(packgate(plc.config()))
        await packer.has("state", "Execute")
        await asyncio.to_thread(packer.gateway.reload, plc.config(keys="retries = 1"))
        await packer.has("state", "Execute")
        assert (plc.quirks.count("CreateSession"), plc.quirks.count("CloseSession")) == (2, 1)
        await asyncio.to_thread(packer.gateway.stop)
        assert plc.quirks.count("CloseSession") == 2


@pytest.mark.parametrize("service", ["CreateSession", "ActivateSession", "Read", "CreateMonitoredItems"])
async def test_a_shutdown_in_the_middle_of_connecting_closes_the_session(packgate, service):
    async with running_plc() as plc:

        async def shut_down(_):
            gateway.process.terminate()
            await asyncio.sleep(1)

        plc.quirks.before[service] = shut_down
        gateway = packgate(plc.config())
        await until(gateway.process.poll, 0)
        assert plc.quirks.count("CloseSession") == plc.quirks.count("CreateSession") == 1


@pytest.mark.parametrize("tokens", ["numbers", "random", "numbers after a restart"])
async def test_a_session_that_was_lost_with_its_connection_is_closed_from_the_next(packgate, monkeypatch, tokens):
    initialize = InternalSession.__init__

    def with_random_token(session, *arguments, **named):
        initialize(session, *arguments, **named)
        if session.external:
            session.iserver.unregister_external_session(session)
            session.auth_token = ua.NodeId(os.urandom(32), 0, ua.NodeIdType.ByteString)
            session.iserver.register_external_session(session)

    if tokens == "random":
        monkeypatch.setattr(InternalSession, "__init__", with_random_token)
    async with running_plc() as plc:
        packer = Packer(packgate(plc.config()))
        await packer.has("state", "Execute")
        has_restarted = tokens == "numbers after a restart"
        if has_restarted:
            start_time = plc.server.get_node(ua.ObjectIds.Server_ServerStatus_StartTime)
            await start_time.write_value(datetime.datetime(2001, 1, 1), ua.VariantType.DateTime)
        plc.quirks.connections[-1].close()
        await until(lambda: packer.gateway.log().count("online"), 2)
        # After a restart, the old number may belong to the session of another client.
        assert plc.quirks.open_sessions() == (2 if has_restarted else 1)


async def test_a_server_with_no_session_left_is_named(packgate):
    async with running_plc() as plc:
        plc.quirks.before["CreateSession"] = lambda _: ua.StatusCodes.BadTooManySessions
        packer = Packer(packgate(plc.config()))
        await packer.finds("too_many_sessions")
        plc.quirks.before.clear()
        await packer.has("state", "Execute")
        assert packer.findings() == {}


def certificate(name, key, issuer, issuer_key):
    def named(text):
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

    builder = x509.CertificateBuilder().subject_name(named(name)).issuer_name(named(issuer))
    builder = builder.public_key(key.public_key()).serial_number(x509.random_serial_number())
    builder = builder.not_valid_before(datetime.datetime(2020, 1, 1)).not_valid_after(datetime.datetime(2090, 1, 1))
    return builder.sign(issuer_key, hashes.SHA256())


async def certified_server(policies, key_size=2048):
    """A server with a certificate from an authority, and the two certificates."""
    authority_key = rsa.generate_private_key(65537, 2048)
    key = rsa.generate_private_key(65537, key_size)
    server = await new_server()
    server.iserver.certificate = certificate("PLC", key, "Authority", authority_key)
    server.iserver.private_key = key
    server.iserver.set_user_manager(Users())
    server.set_security_policy([ua.SecurityPolicyType[policy] for policy in policies])
    return server, server.iserver.certificate, certificate("Authority", authority_key, "Authority", authority_key)


def send_chain(plc, leaf, authority):
    """In the endpoints, in the reply to CreateSession, and in the header of the reply to OpenSecureChannel."""
    chain = leaf.public_bytes(Encoding.DER) + authority.public_bytes(Encoding.DER)
    for endpoint in plc.server.iserver.endpoints:
        endpoint.ServerCertificate = chain
    for policy in plc.server._policies:
        policy.certificate_chain = [authority]
    plc.quirks.after["CreateSession"] = lambda response: setattr(response.Parameters, "ServerCertificate", chain)


@pytest.mark.parametrize(
    ("security", "policy", "key_size", "pin"),
    [
        ("encrypt", "Basic256Sha256_SignAndEncrypt", 2048, "thumbprint"),
        ("encrypt", "Aes256Sha256RsaPss_SignAndEncrypt", 4096, "chain.pem"),
        ("sign", "Aes128Sha256RsaOaep_Sign", 2048, "chain.der"),
        ("none", "Basic256Sha256_SignAndEncrypt", 2048, None),
    ],
)
async def test_of_a_certificate_chain_the_first_counts(packgate, tmp_path, security, policy, key_size, pin):
    server, leaf, authority = await certified_server(["NoSecurity", policy], key_size)
    for name, encoding in [("chain.pem", Encoding.PEM), ("chain.der", Encoding.DER)]:
        (tmp_path / name).write_bytes(leaf.public_bytes(encoding) + authority.public_bytes(encoding))
    pin = leaf.fingerprint(hashes.SHA1()).hex() if pin == "thumbprint" else pin
    login = f'security = "{security}"\n{PASSWORD}' + (f'server_certificate = "{pin}"\n' if pin else "")
    async with running_plc(server) as plc:
        send_chain(plc, leaf, authority)
        packer = Packer(packgate(plc.config(login=login)))
        await packer.has("state", "Execute")
        assert set(packer.findings()) == {("certificate_chain", None)}
        assert server.iserver.user_manager.passwords == ["s3cret"]


async def test_a_trusted_certificate_further_down_a_chain_counts_for_nothing(packgate):
    server, leaf, authority = await certified_server(["Basic256Sha256_SignAndEncrypt"])
    login = f'{PASSWORD}server_certificate = "{authority.fingerprint(hashes.SHA1()).hex()}"\n'
    async with running_plc(server) as plc:
        send_chain(plc, leaf, authority)
        packer = Packer(packgate(plc.config(login=login)))
        await until(lambda: leaf.fingerprint(hashes.SHA1()).hex() in (packer.get()["why_down"] or ""))
        assert plc.quirks.count("CreateSession") == 0


@pytest.mark.parametrize(
    ("security", "kind", "offered", "expected"),
    [
        ("none", "UserName", ["ECC_nistP256", "None", "Basic256Sha256"], "Basic256Sha256"),
        ("none", "UserName", ["Basic128Rsa15", "None"], "Basic128Rsa15"),
        ("none", "UserName", ["ECC_nistP256"], None),
        ("none", "Anonymous", ["ECC_nistP256", "None"], "None"),
        ("sign", "UserName", ["None", "Basic256Sha256"], "Basic256Sha256"),
        ("sign", "UserName", ["ECC_nistP256", "None"], None),
    ],
)
async def test_the_best_usable_login_policy_is_taken(packgate, monkeypatch, security, kind, offered, expected):
    server, leaf, _ = await certified_server(["NoSecurity", "Basic256Sha256_Sign"])
    tokens = []
    activate = InternalSession.activate_session

    def note_token(session, parameters, *rest):
        tokens.append(parameters.UserIdentityToken)
        return activate(session, parameters, *rest)

    monkeypatch.setattr(InternalSession, "activate_session", note_token)
    login = f'security = "{security}"\n' + (PASSWORD if kind == "UserName" else "")
    if security == "sign":
        login += f'server_certificate = "{leaf.fingerprint(hashes.SHA1()).hex()}"\n'
    async with running_plc(server) as plc:
        for endpoint in server.iserver.endpoints:
            endpoint.UserIdentityTokens = [
                ua.UserTokenPolicy(name, ua.UserTokenType[kind], SecurityPolicyUri=POLICY + name) for name in offered
            ]
        packer = Packer(packgate(plc.config(login=login)))
        if expected is None:
            await until(lambda: "no login policy" in (packer.get()["why_down"] or ""))
            assert tokens == []
            return
        await packer.has("state", "Execute")
        assert [token.PolicyId for token in tokens] == [expected]
        assert b"s3cret" not in getattr(tokens[0], "Password", b"")
        if kind == "UserName" and offered[0] != expected:
            assert offered[0] in await packer.finds("login_policy")


def offer(endpoints, *names):
    for endpoint in endpoints:
        endpoint.UserIdentityTokens = [
            ua.UserTokenPolicy(name, ua.UserTokenType.UserName, SecurityPolicyUri=POLICY + name) for name in names
        ]


async def test_a_plain_password_in_an_encrypted_channel_needs_no_fix(packgate):
    server, leaf, _ = await certified_server(["Basic256Sha256_SignAndEncrypt"])
    login = f'{PASSWORD}server_certificate = "{leaf.fingerprint(hashes.SHA1()).hex()}"\n'
    async with running_plc(server) as plc:
        offer(server.iserver.endpoints, "ECC_nistP256", "None")
        packer = Packer(packgate(plc.config(login=login)))
        await packer.has("state", "Execute")
        assert "the encrypted channel protects" in await packer.finds("login_policy")


async def test_the_login_policies_of_other_transports_are_passed_over(packgate):
    server, _, _ = await certified_server(["NoSecurity"])
    async with running_plc(server) as plc:
        https = copy.deepcopy(server.iserver.endpoints[0])
        https.EndpointUrl = "https://127.0.0.1:1/"
        https.TransportProfileUri = "http://opcfoundation.org/UA-Profile/Transport/https-uabinary"
        offer([https], "Aes128_Sha256_RsaOaep")
        offer(server.iserver.endpoints, "Basic256Sha256")
        server.iserver.endpoints.insert(0, https)
        packer = Packer(packgate(plc.config(login=OPEN + PASSWORD)))
        await packer.has("state", "Execute")
        assert [it.UserIdentityToken.PolicyId for it in plc.quirks.requests["ActivateSession"]] == ["Basic256Sha256"]


async def test_without_a_certificate_the_password_goes_plain_only_if_the_server_offers_that(packgate):
    async with running_plc() as plc:
        plc.server.iserver.set_user_manager(Users())
        offer(plc.server.iserver.endpoints, "Basic256Sha256")
        packer = Packer(packgate(plc.config(login=OPEN + PASSWORD)))
        await until(lambda: "`user`" in (packer.get()["why_down"] or ""))
        assert plc.quirks.count("ActivateSession") == 0

        offer(plc.server.iserver.endpoints, "Basic256Sha256", "None")
        await packer.has("state", "Execute")
        assert "sent plain" in await packer.finds("login_policy")
