"""A gateway whose computer has a wrong clock, which libfaketime provides. The monotonic clock stays true."""

import glob
import json
import os
import threading
import time
import urllib.request
from datetime import UTC, datetime

import opcua_harness as opcua
import pytest
from harness import Gateway, until, wait_for

HOUR, YEAR = 3600, 365 * 86_400
STATE, FAULT, BOTTLES = 300, 10000, 50005
SINCE_2020 = "from=2020-01-01T00:00:00Z"


class Computer:
    """Runs gateways with a clock that is off by some seconds."""

    def __init__(self, folder, machine, monkeypatch):
        self.folder, self.monkeypatch, self.gateway = folder, monkeypatch, None
        outputs = '[http]\nlisten = "127.0.0.1:0"\n[opcua]\nlisten = "127.0.0.1:0"\nallow_insecure = true\n'
        (folder / "packgate.toml").write_text(f'data_dir = "data"\n{outputs}{machine.section()}')

    def set_clock(self, error):
        (self.folder / "clock.new").write_text(f"{int(error):+d}")
        os.replace(self.folder / "clock.new", self.folder / "clock")

    def start(self, error):
        self.stop()
        self.set_clock(error)
        with self.monkeypatch.context() as patch:
            patch.setenv("LD_PRELOAD", glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")[0])
            patch.setenv("FAKETIME_TIMESTAMP_FILE", str(self.folder / "clock"))
            patch.setenv("FAKETIME_NO_CACHE", "1")
            patch.setenv("DONT_FAKE_MONOTONIC", "1")
            self.gateway = Gateway(self.folder, "run", "packgate.toml")
        self.gateway.wait_ready()
        self.gateway.wait_online("filler")

    def stop(self):
        if self.gateway:
            assert self.gateway.stop() == 0, self.gateway.log()

    def get(self, path):
        with urllib.request.urlopen(f"http://127.0.0.1:{self.gateway.port('web')}/api/v1{path}") as reply:
            return json.load(reply)

    def report(self, query=""):
        return self.get(f"/machines/filler/report?{query}")

    def fault(self):
        return self.get("/gateway")["faults"].get("clock", "")

    def error(self):
        return datetime.fromisoformat(self.get("/gateway")["time"]).timestamp() - time.time()

    def correct_clock(self):
        self.set_clock(0)
        wait_for(lambda: abs(self.error()) < 5, "the right time")

    def run_for(self, seconds, kind="running"):
        before = self.report()["seconds"][kind]
        wait_for(lambda: self.report()["seconds"][kind] >= before + seconds, f"{seconds} s of {kind}")


@pytest.fixture
def computer(tmp_path, machine, monkeypatch):
    """Its machine makes 810 of 900 items a minute."""
    done, began = threading.Event(), time.monotonic()

    def count():
        while not done.wait(0.02):
            machine.values[BOTTLES] = int(13.5 * (time.monotonic() - began))

    machine.values[BOTTLES] = 0
    threading.Thread(target=count, daemon=True).start()
    computer = Computer(tmp_path, machine, monkeypatch)
    yield computer
    done.set()
    computer.stop()


def stamp():
    return datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")


@pytest.mark.parametrize("error", [HOUR, -14 * HOUR, 2 * YEAR, 60 - time.time()], ids=["+1h", "-14h", "+2y", "1970"])
def test_a_wrong_clock_that_is_corrected_changes_no_figure_and_moves_its_data_to_the_right_time(computer, error):
    computer.start(0)
    computer.run_for(2)
    first_run = f"{SINCE_2020}&to={stamp()}"
    before = computer.report(first_run)
    computer.stop()

    since, began = f"from={stamp()}", time.monotonic()
    computer.start(error)
    computer.run_for(4)
    computer.correct_clock()
    wait_for(lambda: "was set" in computer.fault(), "the fault")
    computer.run_for(4)

    report = computer.report(since)
    assert 8 <= report["seconds"]["running"] <= time.monotonic() - began
    assert report["oee"] == pytest.approx(0.9, abs=0.05)
    assert not [note for note in report["notes"] if "clock" in note or "counter" in note]
    assert computer.report(first_run)["seconds"] == before["seconds"]


@pytest.mark.parametrize(("error", "fault"), [(2 * YEAR, "the last run ended"), (60 - time.time(), "is not set")])
def test_a_run_with_a_clock_that_is_never_corrected_deletes_nothing_and_is_kept_with_a_note(computer, error, fault):
    computer.start(0)
    computer.run_for(2)
    computer.start(error)
    assert fault in wait_for(computer.fault, "the fault")
    computer.run_for(3)
    computer.start(0)
    computer.run_for(2)

    report = computer.report()
    assert report["seconds"]["running"] >= 7
    assert any("an estimate" in note for note in report["notes"]), report["notes"]
    assert abs(computer.error()) < 5


def test_a_stop_is_as_long_as_it_was_although_the_clock_is_set_forward_during_it(computer, machine):
    machine.values |= {STATE: 1024, FAULT: 17}
    began = time.monotonic()
    computer.start(-14 * HOUR)
    computer.run_for(1, "failure")
    computer.correct_clock()
    computer.run_for(1, "failure")
    assert 2 <= computer.report()["faults"][0]["seconds"] <= time.monotonic() - began
    raised = datetime.fromisoformat(computer.get("/machines/filler/alarms")[0]["start"]).timestamp()
    assert 0 < time.time() - raised <= time.monotonic() - began + 1


async def test_an_opc_ua_subscriber_gets_right_time_stamps_after_the_clock_is_set_back(computer):
    computer.start(HOUR)
    errors = []

    class Handler:
        def datachange_notification(self, _node, _value, data):
            if source := data.monitored_item.Value.SourceTimestamp:
                errors.append(round((source.replace(tzinfo=UTC).timestamp() - time.time()) / HOUR))

    async with opcua.anonymous(computer.gateway) as client:
        subscription = await client.create_subscription(50, Handler())
        await subscription.subscribe_data_change(opcua.node(client, "filler.WS_Tot_Bottles"))
        await until(lambda: errors[-1:], [1])
        computer.correct_clock()
        await until(lambda: errors[-3:], [0, 0, 0])
