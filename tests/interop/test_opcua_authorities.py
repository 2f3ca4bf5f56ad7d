"""Certificate chains, trusted authorities and their revocation lists."""

from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.crypto import security_policies as policies
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature, encode_dss_signature
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID
from opcua_harness import SECURE, anonymous, logged_in, reads
from opcua_wire import DAY, Holder, Wire, certify, outcome, rsa_key, trust_file

UNTRUSTED = "closed BadCertificateUntrusted"
REVOKED = "closed BadCertificateRevoked"
ISSUER_REVOKED = "closed BadCertificateIssuerRevoked"
FOR_SERVERS = [ExtendedKeyUsageOID.SERVER_AUTH]
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551

ROOT = certify("root", is_authority=True)
MIDDLE = certify("middle", ROOT, is_authority=True)
NEAR, FAR = certify("near", ROOT), certify("far", MIDDLE)


@pytest.fixture
def gateway(packgate, machine):
    return packgate(SECURE + machine.section())


def visit(gateway, holder, *policy):
    with Wire(gateway, holder, *policy) as wire:
        return outcome(lambda: wire.log_in("viewer").read())


def trust_authorities(gateway, *authorities):
    assert not trust_file(gateway, b"".join(authority.pem for authority in authorities), "--authority")


def revoke(gateway, holder):
    assert gateway.run("trust", "packgate.toml", holder.thumbprint, "--revoke").stdout.startswith("refused")


def revocations(authority, *revoked, age=1, form=Encoding.DER, extension=None):
    """A list that was made `age` days ago, to last for five. By default it has no extensions."""
    made = datetime.now(UTC) - age * DAY
    builder = x509.CertificateRevocationListBuilder(authority.certificate.subject, made, made + 5 * DAY)
    for holder in revoked:
        entry = x509.RevokedCertificateBuilder(holder.certificate.serial_number, made)
        builder = builder.add_revoked_certificate(entry.build())
    if extension:
        builder = builder.add_extension(extension, critical=isinstance(extension, x509.DeltaCRLIndicator))
    return builder.sign(authority.key, hashes.SHA256()).public_bytes(form)


def test_a_certificate_that_is_trusted_by_itself_admits_no_other(gateway):
    assert not trust_file(gateway, ROOT.pem)
    assert visit(gateway, NEAR) == visit(gateway, NEAR.sending(ROOT)) == UNTRUSTED
    assert not trust_file(gateway, FAR.pem + MIDDLE.pem + ROOT.pem)
    assert visit(gateway, FAR) == visit(gateway, FAR.sending(MIDDLE, ROOT)) == "Good"
    assert visit(gateway, certify("far", MIDDLE).sending(MIDDLE, ROOT)) == UNTRUSTED
    assert visit(gateway, certify("forged", FAR).sending(FAR)) == UNTRUSTED
    assert "--authority" in trust_file(gateway, FAR.der, "--authority")

    for days in ((-9, -1), (1, 9)):
        untimely = certify("untimely", days=days)
        assert not trust_file(gateway, untimely.der)
        assert visit(gateway, untimely) == "closed BadCertificateTimeInvalid"
    small, large = (certify(f"{bits} bits", key=rsa_key("sized", bits)) for bits in (1024, 4096))
    assert not trust_file(gateway, small.der) + trust_file(gateway, large.der)
    assert visit(gateway, small) == "closed BadSecurityChecksFailed"
    for policy in ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"):
        assert visit(gateway, large, getattr(policies, f"SecurityPolicy{policy}")) == "Good"


def test_an_authority_admits_what_it_has_issued_to_clients(gateway):
    trust_authorities(gateway, ROOT)
    for holder in (NEAR, NEAR.sending(ROOT), FAR.sending(MIDDLE), FAR.sending(ROOT, MIDDLE)):
        assert visit(gateway, holder) == "Good"
    namesake = certify("root", is_authority=True, key=rsa_key("forger"))
    strangers = [FAR, ROOT, MIDDLE, certify("forged", namesake).sending(namesake), certify("stranger").sending(ROOT)]
    strangers += [certify("forged", NEAR).sending(NEAR), certify("server", ROOT, uses=FOR_SERVERS)]
    assert [visit(gateway, holder) for holder in strangers] == [UNTRUSTED] * len(strangers)
    trust_authorities(gateway, MIDDLE)
    assert visit(gateway, FAR) == "Good"

    another = ua.ApplicationDescription(ApplicationUri="urn:another")
    assert outcome(Wire(gateway, NEAR).open().create, ClientDescription=another) == "BadCertificateUriInvalid"

    assert visit(gateway, certify("expired", ROOT, days=(-2, -1))) == "closed BadCertificateTimeInvalid"
    old_root, old_middle = (
        certify(name, issuer, is_authority=True, key=rsa_key("old"), days=(-9, -1))
        for name, issuer in (("old root", None), ("old middle", ROOT))
    )
    trust_authorities(gateway, old_root)
    for old in (old_root, old_middle):
        assert visit(gateway, certify("late", old).sending(old)) == "closed BadCertificateIssuerTimeInvalid"

    curved = certify("curved", is_authority=True, key=ec.generate_private_key(ec.SECP256R1()))
    trust_authorities(gateway, curved)
    assert visit(gateway, certify("client", curved)) == "Good"


def test_a_list_revokes_certificates_and_authorities_in_between(gateway):
    assert "--authority" in trust_file(gateway, revocations(ROOT, NEAR))
    trust_authorities(gateway, ROOT)
    sibling, far = certify("sibling", ROOT), FAR.sending(MIDDLE)
    connected = Wire(gateway, NEAR).log_in("viewer")

    assert not trust_file(gateway, revocations(ROOT, NEAR, FAR, age=9))
    assert "a newer one is due" in gateway.run("trust", "packgate.toml").stdout
    assert [visit(gateway, holder) for holder in (NEAR, sibling, far)] == [REVOKED, "Good", "Good"]
    assert outcome(connected.create) == "BadCertificateRevoked"
    assert outcome(connected.renew) == REVOKED
    assert not trust_file(gateway, NEAR.der)
    assert visit(gateway, NEAR) == REVOKED

    assert "newer" in trust_file(gateway, revocations(ROOT, age=10))
    assert "no trusted authority" in trust_file(gateway, revocations(Holder(ROOT.certificate, rsa_key("forger"))))
    assert "delta" in trust_file(gateway, revocations(ROOT, extension=x509.DeltaCRLIndicator(1)))
    assert trust_file(gateway, revocations(ROOT)[:-9])
    assert visit(gateway, NEAR) == REVOKED

    assert not trust_file(gateway, revocations(ROOT, MIDDLE, age=2, form=Encoding.PEM, extension=x509.CRLNumber(2)))
    assert [visit(gateway, holder) for holder in (NEAR, sibling, far)] == ["Good", "Good", ISSUER_REVOKED]
    trust_authorities(gateway, MIDDLE)
    assert visit(gateway, FAR) == ISSUER_REVOKED
    assert not trust_file(gateway, revocations(ROOT)) + trust_file(gateway, revocations(MIDDLE, FAR))
    assert [visit(gateway, holder) for holder in (FAR, certify("cousin", MIDDLE))] == [REVOKED, "Good"]

    damaged = gateway.folder / "data/pki/crl/damaged.crl"
    for contents in (b"", revocations(ROOT)[:-9]):
        damaged.write_bytes(contents)
        assert [visit(gateway, holder) for holder in (sibling, NEAR)] == [
            "closed BadCertificateRevocationUnknown",
            "Good",
        ]
    damaged.unlink()
    assert visit(gateway, sibling) == "Good"


def test_a_listed_certificate_is_refused_even_if_its_authority_would_not_admit_it(gateway):
    for_servers = certify("server", ROOT, uses=FOR_SERVERS)
    trust_authorities(gateway, ROOT)
    assert not trust_file(gateway, for_servers.der)
    assert visit(gateway, for_servers) == "Good"
    assert not trust_file(gateway, revocations(ROOT, for_servers))
    assert visit(gateway, for_servers) == REVOKED


def test_an_issued_certificate_and_an_authority_can_lose_their_trust(gateway):
    trust_authorities(gateway, ROOT)
    sibling = certify("sibling", ROOT)
    assert visit(gateway, NEAR) == "Good"
    assert f"issued  {NEAR.thumbprint}" in gateway.run("trust", "packgate.toml").stdout
    revoke(gateway, NEAR)
    assert [visit(gateway, holder) for holder in (NEAR, NEAR.sending(ROOT), sibling)] == [UNTRUSTED, UNTRUSTED, "Good"]
    assert gateway.run("trust", "packgate.toml", NEAR.thumbprint).returncode == 0
    revoke(gateway, ROOT)
    assert [visit(gateway, holder) for holder in (NEAR, sibling.sending(ROOT))] == ["Good", UNTRUSTED]
    trust_authorities(gateway, ROOT)
    assert visit(gateway, sibling) == "Good"


def test_a_distrusted_certificate_stays_out_with_its_other_signature(gateway):
    """Where (r, s) is an ECDSA signature, (r, -s) is one too, and gives the certificate another thumbprint."""

    def value(tag, contents):
        length = len(contents).to_bytes(1 + (len(contents) > 255))
        return bytes([tag, *[0x80 + len(length)] * (len(contents) > 127)]) + length + contents

    curved = certify("curved", is_authority=True, key=ec.generate_private_key(ec.SECP256R1()))
    client = certify("client", curved)
    r, s = decode_dss_signature(client.certificate.signature)
    unsigned = client.der[4 : -len(client.certificate.signature) - 3]
    der = value(0x30, unsigned + value(3, b"\0" + encode_dss_signature(r, P256_ORDER - s)))
    twin = Holder(x509.load_der_x509_certificate(der), client.key)
    trust_authorities(gateway, curved)
    assert visit(gateway, client) == visit(gateway, twin) == "Good"
    revoke(gateway, client)
    assert visit(gateway, client) == visit(gateway, twin) == UNTRUSTED


def test_an_authority_in_between_can_lose_its_trust(gateway):
    trust_authorities(gateway, MIDDLE, ROOT)
    assert visit(gateway, FAR.sending(MIDDLE)) == "Good"
    revoke(gateway, MIDDLE)
    assert visit(gateway, NEAR) == "Good"
    assert visit(gateway, FAR.sending(MIDDLE)) in (UNTRUSTED, ISSUER_REVOKED)


def test_distrusting_a_root_lets_in_nobody_whom_it_had_revoked(gateway):
    trust_authorities(gateway, MIDDLE, ROOT)
    assert not trust_file(gateway, revocations(ROOT, MIDDLE))
    assert visit(gateway, FAR) == ISSUER_REVOKED
    revoke(gateway, ROOT)
    assert visit(gateway, FAR) in (UNTRUSTED, ISSUER_REVOKED)


@pytest.mark.parametrize(("form", "bits"), [("der", 2048), ("pem", 4096)])
async def test_the_servers_own_certificate_can_be_a_chain(packgate, machine, tmp_path, form, bits):
    own = certify("gateway", MIDDLE, key=rsa_key("sized", bits), uses=FOR_SERVERS).sending(MIDDLE, ROOT)
    kept = b"".join(getattr(holder, form) for holder in (own, MIDDLE, ROOT))
    key = own.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    certificate = tmp_path / "data/pki/own/cert.der"
    for path, contents in ((certificate, kept), (tmp_path / "data/pki/private/private.pem", key)):
        path.parent.mkdir(parents=True)
        path.write_bytes(contents)
    gateway = packgate(SECURE + machine.section())
    assert certificate.read_bytes() == kept
    endpoints = await anonymous(gateway).connect_and_get_server_endpoints()
    assert {endpoint.ServerCertificate for endpoint in endpoints} == {own.chain}

    # The clients of these tests take the server's certificate from this file.
    certificate.write_bytes(own.der)
    trust_authorities(gateway, ROOT)
    wire = Wire(gateway, FAR.sending(MIDDLE)).open()
    assert wire.create().ServerCertificate == own.chain
    signed = {part: wire.signature(wire.session.nonce, part) for part in (MIDDLE.der, own.chain)}
    assert outcome(wire.activate, "viewer", signature=signed[MIDDLE.der]) == "BadApplicationSignatureInvalid"
    wire.activate("viewer", signature=signed[own.chain])
    wire.read()
    async with logged_in(gateway) as client:
        await reads(client, "filler.WS_Tot_Bottles", 41169)
