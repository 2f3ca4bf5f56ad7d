"""Endpoints, certificates and logins, as asyncua meets them."""

import stat
import time

import pytest
from asyncua import ua
from asyncua.crypto import security_policies as policies
from cryptography import x509
from opcua_harness import (
    INSECURE,
    SECURE,
    anonymous,
    encrypted,
    logged_in,
    reads,
    status,
    trust,
    trust_as_logged,
    write,
)


async def visit(client):
    async with client:
        await reads(client, "filler.WS_Tot_Bottles", 41169)


def names_in(gateway):
    der = (gateway.folder / "data/pki/own/cert.der").read_bytes()
    names = x509.load_der_x509_certificate(der).extensions.get_extension_for_class(x509.SubjectAlternativeName)
    return der, [str(name.value) for name in names.value]


async def test_by_default_only_signed_and_encrypted_endpoints_with_a_user_are_offered(packgate, machine):
    gateway = packgate(SECURE + machine.section())
    endpoints = await anonymous(gateway).connect_and_get_server_endpoints()
    offered = sorted(endpoint.SecurityPolicyUri.split("#")[1] for endpoint in endpoints)
    assert offered == ["Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss", "Basic256Sha256"]
    for endpoint in endpoints:
        assert endpoint.SecurityMode == ua.MessageSecurityMode.SignAndEncrypt
        assert [token.TokenType for token in endpoint.UserIdentityTokens] == [ua.UserTokenType.UserName]
    assert await status(visit(anonymous(gateway))) == "BadSecurityPolicyRejected"
    await trust(gateway)
    assert await status(visit(await encrypted(gateway, None))) in (
        "BadIdentityTokenRejected",
        "BadIdentityTokenInvalid",
    )
    deprecated = await encrypted(gateway, "operator", policy=policies.SecurityPolicyBasic128Rsa15)
    assert await status(visit(deprecated)) == "BadSecurityPolicyRejected"


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
async def test_each_policy_carries_a_session(packgate, machine, policy):
    gateway = packgate(SECURE + machine.section())
    await trust(gateway)
    client = await encrypted(gateway, "viewer", policy=getattr(policies, f"SecurityPolicy{policy}"))
    assert await status(visit(client)) == "Good"


async def test_an_unknown_certificate_is_refused_until_the_logged_command_trusts_it(packgate, machine):
    gateway = packgate(SECURE + machine.section())
    for _ in range(2):
        assert await status(visit(await encrypted(gateway, "operator"))) == "BadCertificateUntrusted"
    assert gateway.log().count("packgate trust") == 1
    standing, thumbprint, *_ = gateway.run("trust", "packgate.toml").stdout.split()
    assert standing == "refused"
    trust_as_logged(gateway)
    assert await status(visit(await encrypted(gateway, "operator"))) == "Good"
    assert gateway.run("trust", "packgate.toml", thumbprint, "--revoke").returncode == 0
    assert await status(visit(await encrypted(gateway, "operator"))) == "BadCertificateUntrusted"


async def test_a_wrong_password_is_refused_slowly_and_logged(packgate, machine):
    gateway = packgate(SECURE + machine.section())
    await trust(gateway)
    for user in ("operator", "nobody"):
        client, began = await encrypted(gateway, user, "guess"), time.monotonic()
        assert await status(visit(client)) == "BadUserAccessDenied"
        assert time.monotonic() - began >= 1
    assert gateway.log().count("login failed") == 2
    assert "guess" not in gateway.log()
    async with logged_in(gateway) as client:
        await reads(client, "filler.Online", True)


async def test_anonymous_access_is_opt_in_and_read_only(packgate, machine):
    gateway = packgate(f'{SECURE}allow_anonymous = true\n{machine.section()}writable = ["WS_Set_Mach_Spd"]\n')
    await trust(gateway)
    async with await encrypted(gateway, None) as client:
        await reads(client, "filler.WS_Set_Mach_Spd", 900)
        assert await write(client, "filler.WS_Set_Mach_Spd", 1, "Float") == "BadUserAccessDenied"
    assert machine.writes == []


async def test_the_unencrypted_endpoint_takes_no_password(packgate, machine):
    client = anonymous(packgate(INSECURE + machine.section()))
    client.set_user("operator")
    client.set_password("secret")
    assert await status(visit(client)) == "BadIdentityTokenRejected"


async def test_the_advertised_address_is_its_own_setting(packgate, machine):
    gateway = packgate(f'{INSECURE}advertise = "gateway.example:14840"\n{machine.section()}')
    endpoints = await anonymous(gateway).connect_and_get_server_endpoints()
    urls = {url for endpoint in endpoints for url in [endpoint.EndpointUrl, *endpoint.Server.DiscoveryUrls]}
    assert urls == {"opc.tcp://gateway.example:14840"}
    assert {"gateway.example", endpoints[0].Server.ApplicationUri} <= set(names_in(gateway)[1])
    assert await status(visit(anonymous(gateway))) == "Good"


def test_the_certificate_persists_and_carries_the_configured_names(packgate, machine):
    def started_with(*hostnames):
        gateway = packgate(f"{SECURE}hostnames = {list(hostnames)}\n{machine.section()}")
        gateway.stop()
        assert stat.S_IMODE((gateway.folder / "data/pki/private/private.pem").stat().st_mode) == 0o600
        return names_in(gateway)

    first, names = started_with("line1.example", "192.0.2.7")
    assert {"line1.example", "192.0.2.7", "127.0.0.1"} <= set(names)
    assert started_with("LINE1.example")[0] == first
    assert started_with("line2.example")[1] == [*names, "line2.example"]
