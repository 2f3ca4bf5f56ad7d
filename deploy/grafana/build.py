"""Writes the dashboards in provisioning/dashboards/packgate. Run it in a checkout, after changing it or a colour.

The queries use the gateway's own metrics and no recording rule, so they work with any Prometheus that scrapes it.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import bargauge, common, dashboard, prometheus, stat, statetimeline, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import common as style
from grafana_foundation_sdk.models import dashboard as model

HERE = Path(__file__).resolve().parent
FOLDER = HERE / "provisioning/dashboards/packgate"

# The web page lists the states in the order of their numbers, and ends with NoData.
COLOURS: dict[str, str] = dict(
    re.findall(r'"(\w+)"\] \{ --state: (#\w+);', (HERE / "../../gateway/web/states.css").read_text())
)
STATES = {code: (name, colour) for code, (name, colour) in enumerate(COLOURS.items()) if name != "NoData"}
STATES[-1] = ("No data", COLOURS["NoData"])
GOOD, BAD, PLAIN = COLOURS["Execute"], COLOURS["Aborted"], COLOURS["Idle"]
# What the loss table counts time as, each in the colour of a typical state.
CATEGORIES = {
    "running": GOOD,
    "failure": BAD,
    "starved": COLOURS["Suspended"],
    "blocked": COLOURS["Suspended"],
    "stopped": COLOURS["Stopped"],
    "unplanned": PLAIN,
}

SOURCE = model.DataSourceRef("prometheus", "${datasource}")
CHOSEN = 'line=~"$line", machine=~"$machine"'
GATEWAY = 'instance=~"$instance"'
MACHINE = "{{machine}}"

Query = tuple[str, str]
"""An expression and its legend."""


def increase(metric: str, labels: str = CHOSEN, by: str = "line, machine") -> str:
    return f"sum by ({by}) (increase({metric}{{{labels}}}[$__range]))"


def rate(metric: str, labels: str = CHOSEN, by: str = "line, machine") -> str:
    return f"sum by ({by}) (rate({metric}{{{labels}}}[$__rate_interval]))"


def current(metric: str) -> str:
    return f"max by (line, machine) ({metric}{{{CHOSEN}}})"


def scrapes(metric: str) -> str:
    return f"sum by (line, machine) (count_over_time({metric}{{{CHOSEN}}}[$__range]))"


def seconds(counts_as: str, by: str = "line, machine") -> str:
    """The time whose category fits a matcher such as `!="unplanned"`."""
    return increase("packgate_report_seconds_total", f"{CHOSEN}, counts_as{counts_as}", by)


def processed(count: Callable[[str], str]) -> str:
    """Good plus defective for a machine without a processed counter."""
    return f"({count('packml_processed_total')} or {count('packml_good_total')} + {count('packml_defective_total')})"


def ratios() -> dict[str, str]:
    """As in deploy/prometheus/recording.rules.yml, which gives the reasons."""
    ideal, rated, inspected, good, defective = (
        f"packgate_report_{term}_total" for term in ("ideal_seconds", "rated_seconds", "inspected", "good", "defective")
    )
    running, planned = seconds('="running"'), seconds('!="unplanned"')
    availability = f"({running} / ({planned} > 0))"
    performance = f"({increase(ideal)} / ({increase(rated)} > 0))"
    good_share, defective_share = (
        f"{increase(part)} / ({increase(inspected)} > 0) and {scrapes(part)} >= {scrapes(inspected)}"
        for part in (good, defective)
    )
    quality = f"clamp({good_share} or 1 - {defective_share}, 0, 1)"
    has_inputs = f"{scrapes(inspected)} and {scrapes('packml_design_speed')}"
    made_nothing = f"({availability} == 0 or {performance} == 0) and {has_inputs}"
    oee = f"{availability} * {performance} * {quality} or ({made_nothing})"
    return {"OEE": oee, "Availability": availability, "Performance": performance, "Quality": quality}


STATE = f"{current('packml_state_code')} or {current('packgate_machine_up')} * 0 - 1"
RATIOS = ratios()


def panel(kind: Any, title: str, size: tuple[int, int], queries: list[Query], *, instant: bool) -> Any:
    """The panels' builders share these methods, but no base class."""
    kind.title(title).datasource(SOURCE).span(size[0]).height(size[1])
    for reference, (expression, legend) in zip("ABCDEFGH", queries, strict=False):
        query = prometheus.Dataquery().ref_id(reference).datasource(SOURCE).expr(expression).legend_format(legend)
        kind.with_target(query.instant() if instant else query.range())
    return kind


def fixed(colour: str) -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color(colour)


def named(values: dict[int, tuple[str, str]]) -> list[model.ValueMapping]:
    options = {str(value): model.ValueMappingResult(text, colour) for value, (text, colour) in values.items()}
    return [model.ValueMap(options)]


def legend(*, shown: bool = True) -> common.VizLegendOptions:
    listed = common.VizLegendOptions().display_mode(style.LegendDisplayMode.LIST)
    return listed.placement(style.LegendPlacement.BOTTOM).show_legend(shown)


def last() -> common.ReduceDataOptions:
    return common.ReduceDataOptions().calcs(["last"])


def figure(title: str, size: tuple[int, int], unit: str, *queries: Query) -> Any:
    """Asks only for the present: over a range, a machine that is down would keep showing its last value."""
    built = panel(stat.Panel(), title, size, list(queries), instant=True).unit(unit).no_value("no data")
    return built.reduce_options(last()).graph_mode(style.BigValueGraphMode.NONE).color_scheme(fixed(PLAIN))


def lamps(title: str, size: tuple[int, int], query: Query, values: dict[int, tuple[str, str]]) -> Any:
    built = figure(title, size, "none", query).mappings(named(values)).text_mode(style.BigValueTextMode.VALUE_AND_NAME)
    return built.color_mode(style.BigValueColorMode.BACKGROUND_SOLID)


def timeline(title: str, size: tuple[int, int], queries: list[Query], values: dict[int, tuple[str, str]]) -> Any:
    built = panel(statetimeline.Panel(), title, size, queries, instant=False).mappings(named(values))
    return built.color_scheme(fixed(COLOURS["NoData"])).merge_values(True).fill_opacity(100).legend(legend())


def graph(title: str, size: tuple[int, int], unit: str, *queries: Query) -> Any:
    built = panel(timeseries.Panel(), title, size, list(queries), instant=False).unit(unit).legend(legend())
    return built.color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC)).axis_soft_min(0)


def bars(title: str, size: tuple[int, int], unit: str, query: Query) -> Any:
    built = panel(bargauge.Panel(), title, size, [query], instant=True).unit(unit).min(0).reduce_options(last())
    built.orientation(style.VizOrientation.HORIZONTAL).display_mode(style.BarGaugeDisplayMode.BASIC)
    return built.color_scheme(fixed(PLAIN)).legend(legend(shown=False)).no_value("no data")


def coloured(built: Any, colours: dict[str, str]) -> Any:
    for name, colour in colours.items():
        built.override_by_name(name, [model.DynamicConfigValue("color", fixed(colour).build())])
    return built


def variable(label: str, series: str, *, several: bool = True) -> dashboard.QueryVariable:
    built = dashboard.QueryVariable(label).label(label.title()).datasource(SOURCE)
    built.query(f"label_values({series}, {label})").refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
    if several:
        # Unlike a list of all values, this also matches machines that have no line.
        built.multi(True).include_all(True).all_value(".*").current(model.VariableOption(True, "All", "$__all"))
    return built.sort(model.VariableSort.ALPHABETICAL_ASC)


def board(uid: str, title: str, panels: list[Any], *variables: dashboard.QueryVariable) -> dashboard.Dashboard:
    built = dashboard.Dashboard(title).uid(uid).tags(["packgate"]).time("now-8h", "now").refresh("30s")
    others = dashboard.DashboardLink("packgate").type(model.DashboardLinkType.DASHBOARDS).tags(["packgate"])
    built.link(others.keep_time(True)).tooltip(model.DashboardCursorSync.CROSSHAIR)
    source = dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus")
    built.with_variable(source.current(model.VariableOption(True, "packgate", "packgate")))
    for each in (variable("line", "packgate_machine_up"), *variables):
        built.with_variable(each)
    for number, each in enumerate(panels, 1):
        built.with_panel(each.id(number))
    return built


def machines(*, several: bool = True) -> dashboard.QueryVariable:
    return variable("machine", 'packgate_machine_up{line=~"$line"}', several=several)


def line_board() -> dashboard.Dashboard:
    address = "/d/packgate-machine?var-machine=${__field.labels.machine}&${line:queryparam}&${__url_time_range}"
    link = dashboard.DashboardLink("Open the machine").type(model.DashboardLinkType.LINK).url(address)
    lost = seconds('!~"running|unplanned"', by="counts_as"), "{{counts_as}}"
    panels = [
        lamps("State now", (24, 4), (STATE, MACHINE), STATES).data_links([link]),
        timeline("States", (24, 9), [(STATE, MACHINE)], STATES),
        *(bars(name, (6, 8), "percentunit", (ratio, MACHINE)).max(1).decimals(1) for name, ratio in RATIOS.items()),
        graph("Speed, items a minute", (12, 9), "none", (current("packml_current_speed"), MACHINE)),
        bars("Processed", (6, 9), "locale", (processed(increase), MACHINE)).decimals(0),
        coloured(bars("Planned time lost, all machines", (6, 9), "s", lost), CATEGORIES),
    ]
    return board("packgate-line", "packgate: line", panels, machines())


def machine_board() -> dashboard.Dashboard:
    speeds = [(current(f"packml_{name}_speed"), name) for name in ("current", "set", "design")]
    waits = [(current(f"packml_{name}"), name) for name in ("starved", "blocked")]
    counts = [(f"60 * {processed(rate)}", "processed"), (f"60 * {rate('packml_defective_total')}", "defective")]
    per_category = increase("packgate_report_seconds_total", by="counts_as"), "{{counts_as}}"
    per_state = increase("packml_state_seconds_total", by="state")
    panels = [
        lamps("State now", (5, 4), (STATE, MACHINE), STATES),
        figure("Stop reason", (3, 4), "none", (current("packml_stop_reason_code"), MACHINE)),
        *(figure(name, (4, 4), "percentunit", (ratio, MACHINE)).decimals(1) for name, ratio in RATIOS.items()),
        timeline("States", (24, 5), [(STATE, MACHINE)], STATES),
        timeline("Waiting", (24, 5), waits, {0: ("no", COLOURS["Stopped"]), 1: ("yes", COLOURS["Suspended"])}),
        graph("Speed, items a minute", (12, 8), "none", *speeds),
        graph("Counted, items a minute", (12, 8), "none", *counts),
        coloured(bars("Time by the loss table", (8, 9), "s", per_category), CATEGORIES),
        coloured(bars("Time per state", (8, 9), "s", (f"{per_state} > 0", "{{state}}")), dict(STATES.values())),
        bars("Time per WS state", (8, 9), "s", (f"{increase('ws_state_seconds_total', by='state')} > 0", "{{state}}")),
        graph("Tags", (24, 9), "none", (f'ws_tag_value{{{CHOSEN}, tag=~"$tag"}}', "{{tag}}")),
    ]
    tag = variable("tag", f"ws_tag_value{{{CHOSEN}}}", several=False).multi(True)
    return board("packgate-machine", "packgate: machine", panels, machines(several=False), tag)


def health_board() -> dashboard.Dashboard:
    def own(metric: str, label: str) -> Query:
        return increase(metric, GATEWAY, label), f"{{{{{label}}}}}"

    def process(expression: str) -> Query:
        # Other programs have these metrics too.
        return f"{expression} and on (job, instance) packgate_build_info", "{{instance}}"

    buckets = rate("packgate_request_duration_seconds_bucket", by="line, machine, le")
    faults = f"max by (part) (packgate_fault{{{GATEWAY}}})", "{{part}}"
    links = [(current("packgate_machine_up"), MACHINE)]
    panels = [
        figure("Machines down", (4, 4), "none", (f"sum(1 - packgate_machine_up{{{CHOSEN}}})", "down")),
        figure("Diagnostic warnings", (4, 4), "none", (f"sum(packgate_findings{{{CHOSEN}}})", "warnings")),
        figure("Task restarts", (4, 4), "none", (f"sum({increase('packgate_task_restarts_total')})", "")).decimals(0),
        lamps("Faults", (8, 4), faults, {0: ("ok", GOOD), 1: ("fault", BAD)}),
        figure(
            "Version", (4, 4), "none", (f"count by (version) (packgate_build_info{{{GATEWAY}}})", "{{version}}")
        ).text_mode(style.BigValueTextMode.NAME),
        timeline("Links", (24, 7), links, {0: ("down", BAD), 1: ("up", GOOD)}),
        graph("Age of data", (8, 8), "s", (current("packgate_data_age_seconds"), MACHINE)),
        graph("Reply time, 99th percentile", (8, 8), "s", (f"histogram_quantile(0.99, {buckets})", MACHINE)),
        graph("Cycle through all tags", (8, 8), "s", (current("packgate_cycle_duration_seconds"), MACHINE)),
        graph("Errors a minute", (8, 8), "none", (f"60 * {rate('packgate_errors_total', by='cause')}", "{{cause}}")),
        graph("Reconnects a minute", (8, 8), "none", (f"60 * {rate('packgate_reconnects_total')}", MACHINE)),
        graph("Overruns a minute", (8, 8), "none", (f"60 * {rate('packgate_overruns_total')}", MACHINE)),
        bars("Commands", (8, 8), "none", own("packgate_commands_total", "outcome")).decimals(0),
        bars("Dropped by full queues", (8, 8), "none", own("packgate_dropped_total", "queue")).decimals(0),
        bars("Refused connections", (8, 8), "none", own("packgate_refused_connections_total", "output")).decimals(0),
        graph("Values a second", (8, 8), "none", (rate("packgate_values_total", by="instance"), "{{instance}}")),
        graph("CPU", (8, 8), "percentunit", process(f"rate(process_cpu_seconds_total{{{GATEWAY}}}[$__rate_interval])")),
        graph("Memory", (8, 8), "bytes", process(f"process_resident_memory_bytes{{{GATEWAY}}}")),
    ]
    gateways = variable("instance", "packgate_build_info")
    return board("packgate-health", "packgate: gateway health", panels, machines(), gateways)


def files() -> dict[Path, str]:
    """Each dashboard's file and text."""
    boards = {"line": line_board(), "machine": machine_board(), "health": health_board()}
    return {FOLDER / f"{name}.json": compact(built.build()) for name, built in boards.items()}


def compact(built: model.Dashboard) -> str:
    """JSON with one line for each panel, which keeps the files short and their differences readable."""
    data = json.loads(JSONEncoder().encode(built))
    panels = ",\n".join(f"    {json.dumps(each)}" for each in data.pop("panels"))
    rest = "".join(f"  {json.dumps(key)}: {json.dumps(value)},\n" for key, value in data.items())
    return f'{{\n{rest}  "panels": [\n{panels}\n  ]\n}}\n'


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
