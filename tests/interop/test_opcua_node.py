"""The same server as node-opcua sees it. The client is opcua_client.js."""

import json
import subprocess
from pathlib import Path

import pytest
from harness import WAIT_LIMIT, wait_for
from opcua_harness import SECURE, trust_as_logged


class NodeClient:
    def __init__(self, gateway, scenario, *login):
        self.output = gateway.folder / "node.txt"
        script = Path(__file__).with_name("opcua_client.js")
        command = ["node", script, scenario, gateway.address("opcua"), gateway.folder, *login]
        with self.output.open("w") as output:
            self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, stderr=subprocess.STDOUT)

    def results(self):
        lines = self.output.read_text().split("\n")[:-1]
        return [json.loads(line.removeprefix("RESULT ")) for line in lines if line.startswith("RESULT ")]

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        try:
            self.process.communicate(timeout=3 * WAIT_LIMIT)
        finally:
            self.process.kill()
            print(self.output.read_text()[-3000:])


def run(gateway, scenario, *login):
    with NodeClient(gateway, scenario, *login) as client:
        pass
    [result] = client.results()
    return result


@pytest.fixture
def gateway(packgate, machine):
    """A gateway that has refused node-opcua's certificate once, and then been told to trust it."""
    started = packgate(f'{SECURE}allow_anonymous = true\n{machine.section()}writable = ["WS_Set_Mach_Spd"]\n')
    assert "error" in run(started, "write", "operator", "secret")
    trust_as_logged(started)
    return started


def test_node_opcua_finds_both_types_with_every_mandatory_child(gateway):
    report = run(gateway, "walk", "viewer", "secret")
    assert report.pop("checked") > 60
    assert report == {"machines": ["filler", "filler"], "missing": [], "count": 41169}


def test_node_opcua_is_refused_with_a_wrong_password_and_as_an_anonymous_writer(gateway, machine):
    assert "BadUserAccessDenied" in run(gateway, "write", "operator", "guess")["error"]
    assert run(gateway, "write") == "BadUserAccessDenied"
    assert machine.writes == []
    assert run(gateway, "write", "operator", "secret") == "Good"
    assert len(machine.writes) == 1


def test_node_opcua_follows_a_fault_through_the_nested_states(gateway, machine):
    off = "BadStateNotActive"
    with NodeClient(gateway, "follow", "viewer", "secret") as client:
        for code, states in [
            (128, ["Cleared", "Running", "Execute", off]),
            (1024, ["Cleared", "Running", "Held", "EquipmentFailure"]),
            (4096, ["Aborted", off, off, off]),
            (1, ["Cleared", "Stopped", off, off]),
        ]:
            machine.values[300] = code
            wait_for(lambda states=states: client.results()[-1:] == [states], str(states))


def test_node_opcua_gets_every_change_across_ten_token_renewals(gateway, machine):
    with NodeClient(gateway, "count", "viewer", "secret") as client:
        for value in range(41169, 42169):
            machine.values[50005] = value
            wait_for(lambda value=value: value in client.results(), f"the value {value}")
            if client.results().count("renewed") >= 10:
                break
    assert client.results().count("renewed") >= 10
    values = [result for result in client.results() if isinstance(result, int)]
    assert list(dict.fromkeys(values)) == list(range(41169, value + 1))
