// The production report of the plant, a line or a machine, for a chosen period.

/** @import { View } from "./app.js" */
/** @import { Child } from "./dom.js" */
/** @import { Figures, Gateway, Machine, MachineReport, Report } from "./types.js" */
import { Feed, url } from "./api.js";
import { h, redraw } from "./dom.js";
import { count, duration, moment, percent, words } from "./format.js";
import { NO_HISTORY, bar, field, figure, note, panel, pareto, route, select, table } from "./parts.js";
import { chip } from "./state.js";

/** @type {[string, string][]} */
const PERIODS = [
  ["shift", "This shift"],
  ["last-shift", "Last shift"],
  ["today", "Today"],
  ["yesterday", "Yesterday"],
  ["7", "Last 7 days"],
  ["30", "Last 30 days"],
  ["custom", "From … to …"],
];
const SPLITS = ["shift", "day", "week", "month", "order"];
const USES_OF_TIME = ["running", "failure", "starved", "blocked", "stopped", "unplanned", "no_data"];
const MOST_LOSSES = 10;

/** Kept from one subject to the next. */
const choice = { period: "shift", from: "", to: "", by: "" };

/** @param {keyof typeof choice} key */
function set(key) {
  return (/** @type {string} */ value) => {
    choice[key] = value;
    redraw();
  };
}

/**
 * @param {string[]} path `lines` or `machines` and a name, or `plant`; if empty, the only line or else the plant
 * @returns {View}
 */
export function reportView(path) {
  /** @type {Feed<Report>} */
  const report = new Feed();

  /** @type {(gateway: Gateway, machines: Machine[]) => Child[]} */
  function draw(gateway, machines) {
    if (!gateway.history) return [panel("login", "Reports", null, note(NO_HISTORY))];
    const onlyLine = path.length === 0 && gateway.lines.length === 1 && machines.every(({ line }) => line !== null);
    const subject = onlyLine ? ["lines", gateway.lines[0].name] : path.length === 2 ? path : [];
    const period = periodQuery(gateway);
    const query = { ...period, by: choice.by };
    report.follow(JSON.stringify([subject, choice]), url([...subject, "report"], query), 15_000);
    /** @type {(name: string, last: string, query: object) => Child} */
    const download = (name, last, query) =>
      h(
        "a.button",
        { href: url([...subject, last], { ...query, format: "csv" }), download: true },
        `${words(name)} CSV`,
      );
    const lists = subject[0] === "machines" ? ["states", "alarms", "orders", "commands"] : [];
    const downloads = h(
      "div.tools",
      {},
      download("report", "report", query),
      (subject[0] === "machines" ? ["faults"] : ["faults", "causes"]).map((table) =>
        download(table, "report", { ...query, table }),
      ),
      lists.map((name) => download(name, name, period)),
    );
    return [
      h("div.filters", {}, choosers(gateway, machines, subject), downloads),
      ...(report.data ? sheet(report.data) : [note(report.error ?? "Loading…")]),
    ];
  }
  return { section: "Reports", address: () => url(["machines"]), draw };
}

/** @param {Gateway} gateway */
function periodQuery(gateway) {
  const { period, from, to } = choice;
  if (period === "custom") return { from, to };
  const days = Number(period);
  return days ? { from: new Date(Date.parse(gateway.time) - days * 86_400_000).toISOString() } : { period };
}

/**
 * @param {Gateway} gateway
 * @param {Machine[]} machines
 * @param {string[]} subject
 */
function choosers(gateway, machines, subject) {
  /** @type {(kind: string, prefix: string) => (named: {name: string}) => [string, string]} */
  const option =
    (kind, prefix) =>
    ({ name }) => [route("reports", kind, name), prefix + name];
  const plant = route("reports", "plant");
  const subjects = [...gateway.lines.map(option("lines", "Line ")), ...machines.map(option("machines", ""))];
  const current = subject.length > 0 ? route("reports", ...subject) : plant;
  const time = (/** @type {"from" | "to"} */ key) => {
    const onchange = (/** @type {{target: HTMLInputElement}} */ event) => set(key)(event.target.value);
    return (
      choice.period === "custom" &&
      field(words(key), h("input", { type: "datetime-local", value: choice[key], onchange }))
    );
  };
  /** @type {[string, string][]} */
  const splits = SPLITS.map((by) => [by, words(by)]);
  return [
    field(
      "Report on",
      select("Report on", [[plant, "All machines"], ...subjects], current, (to) => location.assign(to)),
    ),
    field("Period", select("Period", PERIODS, choice.period, set("period"))),
    time("from"),
    time("to"),
    field("Split by", select("Split by", [["", "Nothing"], ...splits], choice.by, set("by"))),
  ];
}

/**
 * OEE and its three factors.
 * @param {Partial<Figures>} figures
 */
export function headline({ oee, availability, performance, quality }) {
  const ratios = { OEE: oee, Availability: availability, Performance: performance, Quality: quality };
  return Object.entries(ratios).map(([label, ratio]) => figure(label, percent(ratio)));
}

/**
 * The reports of all machines within a report.
 * @param {Report | undefined} report
 * @returns {MachineReport[]}
 */
export function machineReports(report) {
  return [...(report?.lines ?? []).flatMap(machineReports), ...(report?.machines ?? [])];
}

/** @param {Partial<Figures>} figures */
export function defective({ defective, defective_approximate: approximate }) {
  return `${approximate ? "≈ " : ""}${count(defective)}`;
}

/** @param {Report} report */
function sheet(report) {
  const { seconds, states, faults, lead, causes = [], parts = [], notes = [], time_zone: zone } = report;
  const period = `${moment(report.from, zone)} to ${moment(report.to, zone)} (${zone})`;
  const name = h("div.name", {}, h("h1", {}, report.machine ?? report.line ?? "All machines"), note(period));
  const machines = machineReports(report);
  const byMachine = machines.map((one) =>
    row(h("a", { href: route("reports", "machines", one.machine) }, one.machine), one),
  );
  const counts = [
    figure("Processed", count(report.processed)),
    figure("Defective", defective(report)),
    figure("Failures", count(report.failures)),
    figure("MTBF", duration(report.mtbf_seconds)),
    figure("MTTR", duration(report.mttr_seconds)),
  ];
  const remarks = [...(lead ? [`The figures of the line are those of its lead machine, ${lead}.`] : []), ...notes];
  const longestFirst = Object.entries(states ?? {}).sort(([, a], [, b]) => b - a);
  return [
    h("div.heading", {}, name),
    seconds &&
      h("div.panel.totals", {}, h("dl.figures", {}, headline(report), counts), h("div", {}, remarks.map(note))),
    seconds &&
      h(
        "div.thirds",
        {},
        panel("use", "Use of time", null, shares(USES_OF_TIME.map((use) => [words(use), seconds[use]]))),
        panel("use", "Time per state", null, shares(longestFirst.map(([state, time]) => [chip(state), time]))),
        panel(
          "causes",
          lead ? "Who stopped the line" : "Faults",
          null,
          pareto(lead ? causes : (faults ?? []), MOST_LOSSES),
        ),
      ),
    parts.length > 0 &&
      panel(
        "parts",
        `By ${choice.by}`,
        null,
        table(
          columns(words(choice.by)),
          parts.map((part) => row(part.label, part)),
        ),
      ),
    machines.length > 0 && panel("parts", "Machines", null, table(columns("Machine"), byMachine)),
  ];
}

/** @param {[label: Child, seconds: number][]} times */
function shares(times) {
  const total = times.reduce((sum, [, seconds]) => sum + seconds, 0) || 1;
  const rows = times.map(([label, seconds]) => [
    label,
    bar(seconds / total),
    duration(seconds),
    percent(seconds / total),
  ]);
  return table(["", "", "Time>", "Share>"], rows);
}

/** @param {string} first */
function columns(first) {
  const titles = [
    "OEE",
    "Availability",
    "Performance",
    "Quality",
    "Processed",
    "Defective",
    "Failures",
    "MTBF",
    "MTTR",
    "No data",
  ];
  return [first, ...titles.map((title) => `${title}>`)];
}

/**
 * @param {Child} label
 * @param {Figures} figures
 */
function row(label, figures) {
  const ratios = [figures.oee, figures.availability, figures.performance, figures.quality].map(percent);
  const times = [figures.mtbf_seconds, figures.mttr_seconds, figures.seconds.no_data].map(duration);
  return [label, ...ratios, count(figures.processed), defective(figures), count(figures.failures), ...times];
}
