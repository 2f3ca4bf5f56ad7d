"""HTTPS, with certificates from OpenSSL's command and Python's TLS as the client."""

import http.client
import json
import ssl
import subprocess

import pytest
from harness import USERS, WAIT_LIMIT, wait_for

CONFIG = f'[http]\nlisten = "127.0.0.1:0"\ncertificate = "web.pem"\nkey = "web.key"\n{USERS}'


def certify(folder, name="web", key="rsa:2048"):
    """Makes a certificate, and returns a client's context that trusts only it."""
    request = f"req -x509 -newkey {key} -nodes -days 1 -subj /CN=packgate -addext subjectAltName=IP:127.0.0.1"
    files = ["-out", f"{name}.pem", "-keyout", f"{name}.key"]
    subprocess.run(["openssl", *request.split(), *files], cwd=folder, check=True, capture_output=True)
    return ssl.create_default_context(cafile=folder / f"{name}.pem")


def ask(gateway, trust, method="GET", path="/healthz", body=None):
    connection = http.client.HTTPSConnection("127.0.0.1", gateway.port("web"), context=trust, timeout=WAIT_LIMIT)
    connection.request(method, path, body and json.dumps(body))
    return connection.getresponse()


def test_the_port_speaks_https_and_tells_a_plain_client_so(packgate, tmp_path):
    trust = certify(tmp_path)
    # As a Windows editor saves it.
    (tmp_path / "web.pem").write_text((tmp_path / "web.pem").read_text(), encoding="utf-8-sig", newline="\r\n")
    gateway = packgate(CONFIG)
    assert gateway.address("web").startswith("https://")
    login = ask(gateway, trust, "POST", "/api/v1/session", {"user": "viewer", "password": "secret"})
    assert login.status == 200 and "; Secure" in login.getheader("Set-Cookie")

    plain = http.client.HTTPConnection("127.0.0.1", gateway.port("web"), timeout=WAIT_LIMIT)
    plain.request("GET", "/metrics")
    refusal = plain.getresponse()
    assert (refusal.status, b"https://" in refusal.read()) == (400, True)


def test_a_reload_takes_a_renewed_certificate_and_keeps_the_old_one_if_the_key_does_not_fit(packgate, tmp_path):
    old = certify(tmp_path)
    gateway = packgate(CONFIG)
    certify(tmp_path, "other")
    (tmp_path / "other.key").replace(tmp_path / "web.key")
    gateway.reload(CONFIG)
    wait_for(lambda: "https" in json.load(ask(gateway, old))["faults"], "the fault")

    new = certify(tmp_path, key="ec -pkeyopt ec_paramgen_curve:P-256")
    gateway.reload(CONFIG)
    wait_for(lambda: "the fault has cleared" in gateway.log(), "the renewal")
    assert ask(gateway, new).status == 200
    with pytest.raises(ssl.SSLCertVerificationError):
        ask(gateway, old)
