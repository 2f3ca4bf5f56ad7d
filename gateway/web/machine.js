// One machine: its state and commands, with orders, alarms, times, link and tags below.

/** @import { Action } from "./actions.js" */
/** @import { View } from "./app.js" */
/** @import { Detail, Gateway } from "./types.js" */
import { act } from "./actions.js";
import { url } from "./api.js";
import { diagram } from "./diagram.js";
import { h } from "./dom.js";
import { UNKNOWN, between, count, words } from "./format.js";
import { alarmPanel, linkPanel, orderPanel, timePanel } from "./panels.js";
import { field, figure, note, panel, route } from "./parts.js";
import { condition, reason, speed, symbol } from "./state.js";
import { TagList } from "./tags.js";

/**
 * Makes a button for an action on this machine.
 * @typedef {(label: string, enabled: boolean, action: Omit<Action, "machine">) => import("./dom.js").Shape} Offer
 */

/**
 * @param {string} name
 * @returns {View}
 */
export function machineView(name) {
  const tags = new TagList();

  /** @type {(gateway: Gateway, machine: Detail) => ReturnType<View["draw"]>} */
  function draw(gateway, machine) {
    /** @type {Offer} */
    const offer = (label, enabled, action) => {
      const onclick = () => act(gateway, { ...action, machine: name });
      return h("button", { disabled: !enabled || machine.control.read_only, "data-label": label, onclick }, label);
    };
    return [
      heading(gateway, machine),
      h(
        "div.machine",
        {},
        statePanel(machine),
        commandPanel(gateway, machine, offer),
        orderPanel(machine, offer),
        alarmPanel(machine, offer),
        timePanel(machine, offer),
        linkPanel(machine),
        tags.panel(machine, offer),
      ),
    ];
  }
  return { section: "Line", address: () => url(["machines", name], tags.query()), draw };
}

/**
 * @param {Gateway} gateway
 * @param {Detail} machine
 */
function heading(gateway, machine) {
  const [state, label] = condition(machine);
  const { name, manufacturer, serial } = machine.identity;
  const back = h(
    "a",
    { href: machine.line ? route("line", machine.line) : route() },
    `‹ ${machine.line ?? "All machines"}`,
  );
  const since = between(machine.state_since ?? machine.since, gateway.time);
  return h(
    "div.heading.subject",
    { "data-state": state, class: !machine.online && "down" },
    h("div.name", {}, back, h("h1", {}, machine.name), note([name, manufacturer, serial].filter(Boolean).join(" · "))),
    h(
      "div.now",
      {},
      h("div.state", {}, symbol(state), h("b", {}, label), h("small", {}, since)),
      h("p.reason", {}, reason(machine)),
    ),
    speed(machine),
    h(
      "dl.figures",
      {},
      figure("Processed, total", count(machine.processed)),
      figure("Defective, total", count(machine.defective)),
    ),
    gateway.history && h("a.button", { href: route("reports", "machines", machine.name) }, "Report"),
  );
}

/** @param {Detail} machine */
function statePanel(machine) {
  const code = machine.ws_state_code === null ? "" : ` (${machine.ws_state_code})`;
  return panel(
    "model",
    "PackML state",
    machine.state_requested && note(`On its way to ${machine.state_requested}`),
    diagram(machine.state, machine.state_requested),
    h(
      "dl.figures",
      {},
      figure("WS state", words(machine.ws_state) + code),
      figure("WS mode", words(machine.ws_mode)),
      figure("WS program", words(machine.program)),
      figure("Unit mode", machine.unit_mode ?? UNKNOWN),
    ),
  );
}

/**
 * Buttons keep their places whatever the state, so that none slides under a finger.
 * @param {Gateway} gateway
 * @param {Detail} machine
 * @param {Offer} offer
 */
function commandPanel(gateway, machine, offer) {
  const { commands, unit_modes: modes, read_only: readOnly } = machine.control;
  const states = commands.map(({ command, allowed }) =>
    offer(words(command), allowed, { what: words(command), body: { command } }),
  );
  const modeButtons = modes.map(({ value, name, allowed }) => {
    const current = value === machine.unit_mode_code;
    const button = offer(name, allowed && !current, {
      what: `Unit mode ${name}`,
      body: { command: "unit_mode", value },
    });
    return { ...button, props: { ...button.props, "aria-pressed": String(current) } };
  });
  const speedButton = offer("Change…", machine.online, {
    what: "Set the speed",
    fields: [
      field("Items a minute", h("input", { name: "speed", type: "number", min: 0, step: "any", required: true })),
    ],
    body: (/** @type {Record<string, string>} */ { speed }) => ({ command: "speed", value: Number(speed) }),
  });
  const hint = readOnly ? "The configuration says read_only" : gateway.role !== "operator" && "Needs an operator";
  return panel(
    "commands",
    "Commands",
    hint && note(hint),
    states.length > 0 ? h("div.keys", {}, states) : note("No commands are bound for this machine."),
    modes.length > 0 && h("div", {}, h("h3", {}, "Unit mode"), h("div.keys", {}, modeButtons)),
    machine.control.speed &&
      h("div.setting", {}, h("dl", {}, figure("Set speed", `${count(machine.set_speed)}/min`)), speedButton),
  );
}
