"""The shipped rules and dashboards, on a real Prometheus, give the figures of the gateway's own report."""

import itertools
import json
import threading
import time

import pytest
from harness import FIXTURES, WsMachine, free_port, real, wait_for
from prometheus_harness import DASHBOARDS, fetch, fill, running_prometheus

PROGRAM, STATE, DESIGN_SPEED, BOTTLES, GOOD, REJECTS = 200, 300, 403, 50005, 50006, 50011
PRODUCTION, CLEAN, CHANGEOVER = 1, 8, 16
LACK, OPERATING, FAILURE = 8, 128, 1024
# Each row differs from the built-in table.
LOSSES = '[report]\nprograms = { Changeover = "unplanned", Clean = "stopped" }\nws_states = { Lack = "unplanned" }\n'
RATIOS = {"oee": "OEE", "availability": "Availability", "performance": "Performance", "quality": "Quality"}
MACHINES = ("with_rejects", "with_good")
ONE_POINT = 0.01


class Filler(WsMachine):
    """Makes 100 bottles a second while it operates, whether or not it answers. It has both counters of quality."""

    def __init__(self):
        super().__init__()
        self.on = False
        self.made, self.defective, self.defective_share = 0.0, 0.0, 0.1
        self.values |= {STATE: LACK, DESIGN_SPEED: real(7500), BOTTLES: 0, GOOD: 0, REJECTS: 0}
        self._ended = threading.Event()
        threading.Thread(target=self._work, daemon=True).start()

    def _work(self):
        last = time.monotonic()
        while not self._ended.wait(0.01):
            before, last = last, time.monotonic()
            items = 100 * (last - before) * (self.values[STATE] == OPERATING)
            self.made += items
            self.defective += items * self.defective_share
            good = self.made - self.defective
            self.values.update({BOTTLES: int(self.made), GOOD: int(good), REJECTS: int(self.defective)})

    def stop(self):
        self._ended.set()
        super().stop()


class Plant:
    """One filler that the gateway reads as two machines, each with one of its counters of quality."""

    def __init__(self, filler, port, ask):
        self.filler, self.port, self.ask = filler, port, ask

    def query(self, expression):
        found = self.ask("query", query=expression)["result"]
        return {series["metric"].get("machine"): float(series["value"][1]) for series in found}

    def report(self, machine):
        return json.loads(fetch(f"http://127.0.0.1:{self.port}/api/v1/machines/{machine}/report"))

    def wait_for_all(self, expression):
        wait_for(lambda: set(self.query(expression)) == set(MACHINES), expression)

    def spend(self, seconds, counts_as, state=OPERATING, program=PRODUCTION):
        """Stays in a state until Prometheus has this many more seconds of it."""
        series = f'max_over_time(packgate_report_seconds_total{{counts_as="{counts_as}"}}[1h])'
        before = max(self.query(series).values())
        self.filler.values.update({STATE: state, PROGRAM: program})
        self.wait_for_all(f"{series} > {before + seconds}")

    def make_unseen(self, items):
        """Makes items, half of them defective, which would spoil any ratio that took them in."""
        enough, self.filler.defective_share = self.filler.made + items, 0.5
        wait_for(lambda: self.filler.made > enough, "the unseen items")
        self.filler.defective_share = 0.1

    def differences(self):
        """Of each ratio, by rule and by panel, from the report's. A missing one differs by 1."""
        reports, found = {machine: self.report(machine) for machine in MACHINES}, {}
        for key, title in RATIOS.items():
            expressions = {"rule": f"machine:packml_{key}:ratio1h"}
            for path in DASHBOARDS:
                for panel in (each for each in json.loads(path.read_text())["panels"] if each["title"] == title):
                    values = {"__range": "8h", "line": ".*", "machine": ".*"}
                    expressions[path.stem] = fill(panel["targets"][0]["expr"], values)
            assert set(expressions) == {"rule", "line", "machine"}
            for source, expression in expressions.items():
                ratios = self.query(expression)
                for machine, report in reports.items():
                    found[machine, key, source] = ratios[machine] - report[key] if machine in ratios else 1
        return found

    def compare(self, after):
        """Rests in unplanned time, where no ratio moves, until the rules have taken in all that went before."""
        self.spend(2, "unplanned", LACK)
        rested = time.time()
        self.wait_for_all(f"timestamp(machine:packml_availability:ratio1h) > {rested}")
        differences = self.differences()
        worst = max(differences, key=lambda key: abs(differences[key]))
        print(f"after {after}: at most {100 * differences[worst]:+.3f} points, in {worst}")
        assert abs(differences[worst]) < ONE_POINT, f"after {after}: {differences}"


@pytest.fixture
def filler():
    machine = Filler()
    yield machine
    machine.stop()


def test_rules_and_dashboards_agree_with_the_report_and_no_total_falls(packgate, filler, tmp_path):
    description = FIXTURES / "test-filler.xml"
    with_good = description.read_text().replace('"50011" name="WS_Tot_Rej"', f'"{GOOD}" name="WS_Good_Bottles"')
    (tmp_path / "good.xml").write_text(with_good)
    sections = [filler.section("with_rejects"), filler.section("with_good").replace(str(description), "good.xml")]
    port = free_port()
    config = f'data_dir = "data"\n[http]\nlisten = "127.0.0.1:{port}"\n{LOSSES}'
    # At each gap the two may differ by a reading, which has to be small beside a run this short.
    config += "".join(f'{section}reconnect_max = "500ms"\n' for section in sections).replace('"100ms"', '"40ms"')
    gateway = packgate(config)

    with running_prometheus(tmp_path / "prometheus", port, "500ms") as ask:
        plant = Plant(filler, port, ask)
        # The series of items begin inside the rules' hour, and later than those of time.
        plant.wait_for_all("packgate_machine_up == 0")
        filler.on = True
        plant.wait_for_all("packgate_report_inspected_total")
        assert set(plant.query("packgate_report_good_total")) == {"with_good"}
        assert set(plant.query("packgate_report_defective_total")) == {"with_rejects"}

        plant.spend(2, "failure", FAILURE)
        plant.wait_for_all("machine:packml_oee:ratio1h == 0")
        assert [plant.report(machine)["oee"] for machine in MACHINES] == [0, 0]
        plant.spend(10, "running")
        plant.compare("a failure and a run")

        plant.spend(2, "running")
        filler.on = False
        plant.wait_for_all("packgate_machine_up == 0")
        plant.make_unseen(400)
        filler.on = True
        plant.spend(3, "running")
        plant.compare("an outage")

        plant.spend(2, "running")
        gateway.process.kill()
        gateway.process.wait()
        plant.make_unseen(300)
        packgate(config)
        plant.spend(3, "running")
        plant.compare("a kill")

        plant.spend(2, "running")
        filler.values[DESIGN_SPEED] = real(15000)
        plant.spend(4, "running")
        plant.compare("a change of design speed")

        plant.spend(3, "unplanned", OPERATING, CHANGEOVER)
        plant.spend(2, "running")
        plant.spend(2, "stopped", OPERATING, CLEAN)
        plant.compare("items in unplanned and in stopped time")

        for report in map(plant.report, MACHINES):
            assert report["processed_without_data"] >= 700 and report["seconds"]["unplanned"] > 10
            assert all(0 < report[key] < 1 for key in RATIOS), report

        totals = ask("query", query='{__name__=~"(packml|ws|packgate_report)_.*_total"}[1h]')["result"]
        assert len(totals) > 60
        for series in totals:
            values = [float(value) for _, value in series["values"]]
            assert all(earlier <= later for earlier, later in itertools.pairwise(values)), series
        fired = ask("query", query='count_over_time(ALERTS{alertstate="firing"}[1h])')["result"]
        # In its outages the filler takes each connection and closes it, which these two rightly tell.
        assert {series["metric"]["alertname"] for series in fired} <= {"MachineLinkUnstable", "MachineHasFindings"}
