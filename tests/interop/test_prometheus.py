"""The metrics, the rules and the Grafana dashboards, checked with Prometheus's own programs."""

import json
import re
import runpy
import subprocess
import time

import pytest
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models import dashboard, prometheus
from harness import ROOT, wait_for
from prometheus_harness import DASHBOARDS, RULES, fetch, fill, running_prometheus


def promtool(*args, text=None):
    result = subprocess.run(["promtool", *args], input=text, cwd=RULES, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout + result.stderr


def test_promtool_accepts_the_metrics_of_machines_that_are_oddly_named_up_and_down(packgate, machine):
    odd = "line = 'Süd \"2\" \\'\n[machine.tags]\n'EX \"odd\" \\ °' = { number = 5001, type = 'Unsigned32' }\n"
    odd_one = machine.section("Füller 2").replace("description", "# description") + odd
    gateway = packgate(f'[http]\nlisten = "127.0.0.1:0"\n{machine.section()}{odd_one}')
    wait_for(
        lambda: r'line="Süd \"2\" \\",tag="EX \"odd\" \\ °"} 0' in fetch(gateway.address("metrics")), "the odd tag"
    )
    promtool("check", "metrics", text=fetch(gateway.address("metrics")))
    machine.on = False
    wait_for(lambda: 'packgate_machine_up{machine="filler"} 0' in fetch(gateway.address("metrics")), "the loss")
    promtool("check", "metrics", text=fetch(gateway.address("metrics")))


def test_the_manual_names_every_metric(packgate, machine):
    gateway = packgate(f'[http]\nlisten = "127.0.0.1:0"\n{machine.section()}')
    served = set(re.findall(r"^# TYPE (\w+)", fetch(gateway.address("metrics")), re.MULTILINE))
    documented = set(re.findall(r"`((?:packgate|packml|ws|process)_\w+)", (ROOT / "docs/prometheus.md").read_text()))
    assert served == documented


def test_the_configuration_and_the_rules_pass_promtool():
    promtool("check", "config", "prometheus.yml")
    promtool("test", "rules", "rules.test.yml")


def test_the_dashboards_are_what_their_source_and_the_pages_colours_give():
    built = runpy.run_path(str(ROOT / "deploy/grafana/build.py"))["files"]()
    assert {path: path.read_text() for path in DASHBOARDS} == built, "run deploy/grafana/build.py"


@pytest.mark.parametrize("path", DASHBOARDS, ids=lambda path: path.stem)
def test_a_dashboard_passes_through_grafanas_model_unchanged(path):
    register_default_plugins()
    written = json.loads(path.read_text())
    model = dashboard.Dashboard.from_json(written)
    assert json.loads(JSONEncoder().encode(model)) == written
    assert {"line", "machine"} <= {variable.name for variable in model.templating.list_val}
    cells = []
    for panel in model.panels:
        assert not isinstance(panel.options, dict), f"{panel.type_val} is no known kind of panel"
        assert panel.targets and all(isinstance(target, prometheus.Dataquery) for target in panel.targets)
        place = panel.grid_pos
        cells += [(place.x + x, place.y + y) for x in range(place.w) for y in range(place.h)]
    assert len(cells) == len(set(cells)) and max(cells)[0] == 23, "panels overlap or leave the grid"


@pytest.fixture
def scraping(packgate, tmp_path):
    """Asks a Prometheus that runs the shipped configuration, sped up, against the demo."""
    demo = packgate(args=["demo", "--free-ports"])
    with running_prometheus(tmp_path / "prometheus", demo.port("web"), "2s") as ask:
        wait_for(lambda: ask("query", query="packml_state_code")["result"], "the first scrape")
        yield ask


def test_every_panel_and_recording_rule_gets_data_from_a_prometheus_that_scrapes_the_demo(scraping):
    def has_data(expression, instant):
        if instant:
            points = [series["value"] for series in scraping("query", query=expression)["result"]]
        else:
            result = scraping("query_range", query=expression, start=time.time() - 60, end=time.time(), step=2)[
                "result"
            ]
            points = [point for series in result for point in series["values"]]
        return any(value not in ("NaN", "+Inf") for _, value in points)

    queries = [(rule, True) for rule in re.findall(r"record: (\S+)", (RULES / "recording.rules.yml").read_text())]
    for board in (json.loads(path.read_text()) for path in DASHBOARDS):
        # Once as the dashboard opens, and once with a value chosen for every variable.
        for chosen in (False, True):
            values = {"__range": "8h", "__rate_interval": "1m"}
            for variable in (each for each in board["templating"]["list"] if each["type"] == "query"):
                series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", fill(variable["query"], values)).groups()
                offered = scraping(f"label/{label}/values", **{"match[]": series})
                values[variable["name"]] = offered[0] if chosen else variable.get("allValue", offered[0])
            targets = [target for panel in board["panels"] for target in panel["targets"]]
            queries += [(fill(target["expr"], values), target["instant"]) for target in targets]
    assert len(queries) > 80
    for query in queries:
        wait_for(lambda query=query: has_data(*query), f"data from {query[0]}")

    # The dashboards name each state's number as the gateway does.
    names = json.loads(DASHBOARDS[0].with_name("line.json").read_text())["panels"][0]["fieldConfig"]["defaults"][
        "mappings"
    ][0]["options"]
    served = scraping("query", query="(packml_state == 1) * ignoring (state) group_left packml_state_code")["result"]
    assert served and all(names[series["value"][1]]["text"] == series["metric"]["state"] for series in served)
