// How a machine's condition is shown: always a colour, a symbol and a word together.

/** @import { Machine } from "./types.js" */
import { h } from "./dom.js";
import { bar } from "./parts.js";
import { count, words } from "./format.js";

/** @type {Record<string, string>} */
const SYMBOLS = {
  Execute: "M4 2l10 6-10 6z",
  Held: "M3 2h4v12H3zm6 0h4v12H9z",
  Suspended: "M3 1h10v3L9.5 8 13 12v3H3v-3l3.5-4L3 4z",
  Stopped: "M2.5 2.5h11v11h-11z",
  Idle: "M8 1a7 7 0 100 14A7 7 0 008 1zm0 3a4 4 0 110 8 4 4 0 010-8z",
  Aborted: "M4 1.5l4 4 4-4L14.5 4l-4 4 4 4-2.5 2.5-4-4-4 4L1.5 12l4-4-4-4z",
  Complete: "M1 9l2.2-2.2L6 9.6 12.8 2.8 15 5l-9 9z",
  Undefined: "M2 6.5h12v3H2z",
  NoData: "M8 1a7 7 0 100 14A7 7 0 008 1zM3.8 10.7a5 5 0 016.9-6.9zm1.5 1.5l6.9-6.9a5 5 0 01-6.9 6.9z",
};
const ACTING = "M1 2l7 6-7 6zm7 0l7 6-7 6z";

/** @param {string} state */
export function symbol(state) {
  return h("svg.symbol", { viewBox: "0 0 16 16", "aria-hidden": "true" }, h("path", { d: SYMBOLS[state] ?? ACTING }));
}

/**
 * @param {string} state
 * @param {string} [label]
 */
export function chip(state, label = state === "NoData" ? "No data" : state) {
  return h("span.chip", { "data-state": state }, symbol(state), label);
}

/**
 * The state that gives the colour, and the word for it.
 * @param {Machine} machine
 * @returns {[state: string, label: string]}
 */
export function condition(machine) {
  if (machine.state) return [machine.state, machine.state];
  return ["NoData", machine.online ? "No state" : "Down"];
}

/**
 * Why the machine is as it is.
 * @param {Machine} machine
 */
export function reason(machine) {
  if (!machine.online) return `No data: ${machine.why_down ?? "connecting"}`;
  if (machine.stop_reason) return machine.stop_reason_text ?? `Fault ${machine.stop_reason}`;
  if (machine.blocked) return "Blocked by downstream";
  if (machine.starved) return "Starved by upstream";
  if (machine.warning) return `Warning: ${machine.warning_text ?? machine.warning}`;
  return machine.ws_state && machine.ws_state !== machine.state ? words(machine.ws_state) : "";
}

/**
 * The current speed against the design speed.
 * @param {Machine} machine
 */
export function speed({ current_speed: current, design_speed: design }) {
  const scale = design === null ? "/min" : `of ${count(design)}/min`;
  const ratio = current !== null && design ? current / design : 0;
  return h("div.speed", {}, h("b", {}, count(current)), h("small", {}, scale), bar(ratio));
}
