// The line at a glance: its machines in flow order, their timelines, and the causes of lost time.

/** @import { View } from "./app.js" */
/** @import { Gateway, Machine, MachineReport, Report, Timelines } from "./types.js" */
import { logIn, send } from "./actions.js";
import { Feed, url } from "./api.js";
import { h, redraw } from "./dom.js";
import { between, count, percent } from "./format.js";
import { NO_HISTORY, figure, note, panel, pareto, route, searchBox, select } from "./parts.js";
import { defective, headline, machineReports } from "./reports.js";
import { chip, condition, reason, speed, symbol } from "./state.js";
import { timeline } from "./timeline.js";

/** Beyond this many machines each is a small tile, and only this many have a timeline. */
const MOST_CARDS = 24;
const MOST_CAUSES = 5;
/** @type {[minutes: string, text: string][]} */
const PERIODS = [
  ["shift", "This shift"],
  ["15", "Last 15 minutes"],
  ["60", "Last hour"],
  ["480", "Last 8 hours"],
  ["1440", "Last 24 hours"],
];

/**
 * @param {string | undefined} chosen a line, or all machines
 * @returns {View}
 */
export function lineView(chosen) {
  /** @type {Feed<Report>} */
  const report = new Feed();
  /** @type {Feed<Timelines>} */
  const states = new Feed();
  const choice = { period: localStorage.getItem("period") ?? "", search: "", condition: "", victim: "" };
  const set = (/** @type {keyof typeof choice} */ key) => (/** @type {string} */ value) => {
    choice[key] = value;
    localStorage.setItem("period", choice.period);
    redraw();
  };

  /** @type {(gateway: Gateway, machines: Machine[]) => ReturnType<View["draw"]>} */
  function draw(gateway, machines) {
    const all = inFlowOrder(gateway, machines);
    const line = all.length > 0 && all.every((machine) => machine.line === all[0].line) ? all[0].line : null;
    const many = all.length > MOST_CARDS;
    const shown = all.filter((machine) => !many || matches(machine, choice));
    const period = choice.period || (gateway.demo ? "15" : "shift");
    if (gateway.history) {
      const [query, pause] = [periodQuery(gateway, period), gateway.demo ? 2000 : 5000];
      const names = shown
        .slice(0, MOST_CARDS)
        .map(({ name }) => name)
        .join();
      const reportAddress = url(line === null ? ["report"] : ["lines", line, "report"], query);
      report.follow(`${period} ${line}`, reportAddress, many ? 30_000 : pause);
      if (names) states.follow(`${period} ${names}`, url(["states"], { ...query, machines: names }), pause);
    }
    const missing = (/** @type {Feed<unknown>} */ feed) =>
      note(gateway.history ? (feed.error ?? "Loading…") : NO_HISTORY);
    const partly = shown.length > MOST_CARDS && note(`The first ${MOST_CARDS}; search for others`);
    return [
      h(
        "div.heading",
        {},
        h("h1", {}, line ?? chosen ?? "All machines"),
        report.data?.lead && h("dl.figures", {}, headline(report.data)),
        h(
          "div.tools",
          {},
          faultButton(gateway, all, choice.victim, set("victim")),
          gateway.lines.length > 0 &&
            (line === null || chosen || gateway.lines.length > 1) &&
            lineChooser(gateway, chosen),
          gateway.history && select("Period", PERIODS, period, set("period")),
        ),
      ),
      many &&
        h(
          "div.filters",
          {},
          searchBox("Search machines", set("search")),
          census(all, choice.condition, set("condition")),
        ),
      h("div.groups", {}, groups(gateway, shown, line === null, machineReports(report.data))),
      h(
        "div.history",
        {},
        panel("states", "States", partly, shown.length > 0 && (states.data ? timeline(states.data) : missing(states))),
        panel(
          "causes",
          "Top causes of lost time",
          null,
          report.data ? pareto(losses(report.data), MOST_CAUSES) : missing(report),
        ),
      ),
    ];
  }
  return { section: "Line", address: () => url(["machines"], { line: chosen }), draw };
}

/**
 * @param {Gateway} gateway
 * @param {Machine[]} machines
 */
function inFlowOrder(gateway, machines) {
  const places = new Map(gateway.lines.flatMap((line) => line.machines).map((name, place) => [name, place]));
  const place = (/** @type {Machine} */ machine) => places.get(machine.name) ?? places.size;
  return machines.toSorted((a, b) => place(a) - place(b));
}

/**
 * @param {Machine} machine
 * @param {{search: string, condition: string}} choice
 */
function matches(machine, choice) {
  const found = `${machine.name} ${machine.line ?? ""}`.toLowerCase().includes(choice.search.trim().toLowerCase());
  return found && ["", condition(machine)[1]].includes(choice.condition);
}

/**
 * @param {Gateway} gateway
 * @param {string} period
 */
function periodQuery(gateway, period) {
  if (period === "shift") return { period };
  // The demo has no past, and its first minute should fill the timeline.
  const from = Math.max(
    Date.parse(gateway.time) - Number(period) * 60_000,
    gateway.demo ? Date.parse(gateway.started) : 0,
  );
  return { from: new Date(from).toISOString() };
}

/**
 * What stopped each line's lead machine; where there is no lead, the machines' own faults.
 * @param {Report} report
 * @returns {import("./types.js").Loss[]}
 */
function losses(report) {
  if (report.lead) return report.causes ?? [];
  const own = (report.machines ?? []).flatMap(({ machine, faults }) => faults.map((fault) => ({ ...fault, machine })));
  return [...(report.lines ?? []).flatMap(losses), ...own];
}

/**
 * @param {Gateway} gateway
 * @param {string | undefined} chosen
 */
function lineChooser(gateway, chosen) {
  /** @type {[string, string][]} */
  const lines = gateway.lines.map(({ name }) => [name, name]);
  const go = (/** @type {string} */ name) => location.assign(name ? route("line", name) : route());
  return select("Line", [["", "All machines"], ...lines], chosen ?? "", go);
}

/**
 * @param {Gateway} gateway
 * @param {Machine[]} machines
 * @param {string} chosen
 * @param {(name: string) => void} choose
 */
function faultButton(gateway, machines, chosen, choose) {
  const names = machines.filter((machine) => machine.simulated).map(({ name }) => name);
  // A fault in the middle spreads both ways.
  const victim = chosen || names[Math.floor(names.length / 2)];
  const onclick = async () => {
    if (gateway.role || (await logIn())) await send(`Fault on ${victim}`, url(["machines", victim, "fault"]), {});
  };
  const chooser = select(
    "Machine for the fault",
    names.map((name) => [name, name]),
    victim,
    choose,
  );
  return names.length > 0 && h("div.joined", {}, h("button.primary", { onclick }, "Cause a fault"), chooser);
}

/**
 * How many machines are in each condition. Pressing one shows only those.
 * @param {Machine[]} machines
 * @param {string} chosen
 * @param {(label: string) => void} choose
 */
function census(machines, chosen, choose) {
  const conditions = machines.map(condition);
  const states = new Map(conditions.map(([state, label]) => [label, state]));
  if (chosen && !states.has(chosen)) states.set(chosen, "NoData");
  return [...states].sort().map(([label, state]) => {
    const props = { "aria-pressed": String(label === chosen), onclick: () => choose(label === chosen ? "" : label) };
    return h("button", props, chip(state, label), count(conditions.filter(([, other]) => other === label).length));
  });
}

/**
 * @param {Gateway} gateway
 * @param {Machine[]} machines
 * @param {boolean} titled
 * @param {MachineReport[]} reports
 */
function groups(gateway, machines, titled, reports) {
  const figures = new Map(reports.map((report) => [report.machine, report]));
  const leads = new Set(gateway.lines.map(({ lead }) => lead));
  const lines = [...new Set(machines.map(({ line }) => line))];
  const group = (/** @type {string | null} */ line) => {
    const own = machines.filter((machine) => machine.line === line);
    const cards = () =>
      own.map((machine) => card(gateway, machine, leads.has(machine.name), figures.get(machine.name)));
    const title = line === null ? lines.length > 1 && "On no line" : h("a", { href: route("line", line) }, line);
    return h(
      "section",
      {},
      titled && title && h("h2", {}, title),
      machines.length > MOST_CARDS
        ? h("div.tiles", {}, own.map(tile))
        : h("div.cards", { class: line !== null && "flow" }, cards()),
    );
  };
  return lines.length > 0 ? lines.map(group) : [note("No machines to show.")];
}

/** @param {Machine} machine */
function link(machine) {
  const href = route("machine", machine.name);
  return { href, "data-machine": machine.name, "data-state": condition(machine)[0], class: !machine.online && "down" };
}

/**
 * @param {Gateway} gateway
 * @param {Machine} machine
 * @param {boolean} lead
 * @param {MachineReport | undefined} figures
 */
function card(gateway, machine, lead, figures) {
  const [state, label] = condition(machine);
  const counts = gateway.history ? figures : machine;
  return h(
    "a.card",
    link(machine),
    h("h3", {}, h("span", {}, machine.name), lead && h("small", {}, "lead")),
    h(
      "div.state",
      {},
      symbol(state),
      h("b", {}, label),
      h("small", {}, between(machine.state_since ?? machine.since, gateway.time)),
    ),
    h("p.reason", { title: reason(machine) }, reason(machine)),
    speed(machine),
    h(
      "dl",
      {},
      figure("Processed", count(counts?.processed)),
      figure("Defective", defective(counts ?? {})),
      figure("OEE", percent(figures?.oee)),
    ),
  );
}

/** @param {Machine} machine */
function tile(machine) {
  const detail = machine.state === "Execute" ? `${count(machine.current_speed)}/min` : reason(machine);
  return h("a.tile", link(machine), h("b", {}, machine.name), chip(...condition(machine)), h("small", {}, detail));
}
