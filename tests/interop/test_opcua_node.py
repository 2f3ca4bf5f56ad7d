"""The same server as node-opcua sees it. The client is opcua_client.js."""

import asyncio
import contextlib
import json
import subprocess
from pathlib import Path

import pytest
from harness import WAIT_LIMIT, wait_for
from opcua_harness import INSECURE, SECURE, anonymous, reads, trust_as_logged
from opcua_subscriber import Link


class NodeClient:
    def __init__(self, gateway, scenario, *login, url=None):
        self.output = gateway.folder / f"node-{scenario}.txt"
        script = Path(__file__).with_name("opcua_client.js")
        command = ["node", script, scenario, url or gateway.address("opcua"), gateway.folder, *login]
        with self.output.open("w") as output:
            self.process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, stderr=subprocess.STDOUT)

    def results(self):
        lines = self.output.read_text().split("\n")[:-1]
        return [json.loads(line.removeprefix("RESULT ")) for line in lines if line.startswith("RESULT ")]

    def of(self, key):
        return [result[key] for result in self.results() if isinstance(result, dict) and key in result]

    def counts(self):
        return [result for result in self.results() if isinstance(result, int)]

    def ask(self, line):
        """Sends a line, and returns the next text that the client prints."""
        before = len(self.results())
        self.process.stdin.write(f"{line}\n".encode())
        self.process.stdin.flush()
        return wait_for(lambda: [it for it in self.results()[before:] if isinstance(it, str)], f"the answer to {line}")[
            0
        ]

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
    started = packgate(f'{INSECURE}allow_anonymous = true\n{machine.section()}writable = ["WS_Set_Mach_Spd"]\n')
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


def test_node_opcua_gets_every_change_and_event_across_a_hundred_token_renewals(
    gateway, packgate, machine, monkeypatch
):
    monkeypatch.setenv("RENEW_EVERY_MS", "100")
    gateway.stop()
    gateway, states = packgate(f'{SECURE}token_lifetime = "3s"\n{machine.section()}'), []
    with NodeClient(gateway, "count", "viewer", "secret") as client:
        wait_for(lambda: "subscribed" in client.results() and client.counts(), "the subscription")
        for value in range(41170, 44170):
            code, state = (128, 6) if value % 2 else (1, 2)
            machine.values |= {50005: value, 300: code}
            states.append(state)
            wait_for(lambda value=value: value in client.counts() and len(client.of("state")) >= len(states), "both")
            if client.results().count("renewed") >= 100:
                break
    assert client.results().count("renewed") >= 100
    assert (client.counts(), client.of("state")) == (list(range(41169, value + 1)), states)


@pytest.mark.parametrize("fault", ["cut", "silence"])
def test_node_opcua_loses_no_change_or_event_when_its_link_breaks(gateway, machine, fault):
    with (
        contextlib.closing(Link(gateway.port("opcua"))) as link,
        NodeClient(gateway, "count", "viewer", "secret", url=link.url) as client,
    ):
        wait_for(lambda: "subscribed" in client.results() and client.counts(), "the subscription")
        getattr(link, fault)()
        # More messages than there are Publish requests waiting, so some are lost on the way and some are queued.
        asyncio.run(steps(gateway, machine, range(41170, 41182)))
        # On its default settings node-opcua goes on waiting on a silent link.
        link.give_up()
        wait_for(lambda: "reconnected" in client.results() and 41181 in client.counts(), "the last value")
        wait_for(lambda: len(client.of("state")) >= 12, "the last event")
    assert (client.counts(), client.of("state")) == (list(range(41169, 41182)), [2, 6] * 6)


async def steps(gateway, machine, values):
    async with anonymous(gateway) as witness:
        for value in values:
            code = 128 if value % 2 else 1
            machine.values |= {50005: value, 300: code}
            await reads(witness, "filler.WS_Tot_Bottles", value)
            await reads(witness, "filler.WS_Cur_State.Value", code)


def test_node_opcua_keeps_its_alarm_list_and_acknowledges_also_over_a_restart(gateway, packgate, machine):
    machine.values[10000] = 17
    with (
        contextlib.closing(Link(gateway.port("opcua"))) as link,
        NodeClient(gateway, "alarms", "operator", "secret", url=link.url) as client,
    ):

        def shows(rows):
            """Each row is whether the alarm is active, whether it is acknowledged, and its comment."""
            wait_for(lambda: client.of("alarms")[-1:] == [rows], str(rows))

        shows({"Fault 17": [True, False, ""]})
        machine.values[20000] = 17
        shows({"Fault 17": [True, False, ""], "Warning 17": [True, False, ""]})
        assert client.ask("Fault 17") == "Good"
        shows({"Fault 17": [True, True, "Seen"], "Warning 17": [True, False, ""]})
        link.cut()
        machine.values |= {10000: 18, 20000: 0}
        shows({"Fault 18": [True, False, ""], "Warning 17": [False, False, ""]})
        assert client.ask("all") == "all"
        shows({"Fault 18": [True, True, "All seen"]})
        # The fault goes and another comes while the gateway is off.
        gateway.stop()
        machine.values[10000] = 19
        gateway = packgate()
        link.port = gateway.port("opcua")
        wait_for(lambda: len(client.of("reconnected")) >= 2, "the second reconnect")
        # node-opcua asks for no refresh after a reconnect, and a refresh takes nothing off its list.
        assert client.ask("again") == "again"
        shows({"Fault 19": [True, False, ""]})
        assert client.ask("Fault 19") == "Good"
    assert [message[:8] for message in run(gateway, "history")] == ["Fault 17", "Fault 18", "Fault 19"]
    assert machine.writes == []
