// Each machine's states along one time axis.

/** @import { Shape } from "./dom.js" */
/** @import { Timelines } from "./types.js" */
import { h } from "./dom.js";
import { between, clock, words } from "./format.js";
import { route } from "./parts.js";
import { chip, symbol } from "./state.js";

/** Seconds between the marks of the axis. */
const STEPS = [5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14_400, 21_600];
const MOST_MARKS = 7;
/** The share of the axis from which a stretch has room for its symbol and its name, and a mark for its time. */
const [ROOM_FOR_SYMBOL, ROOM_FOR_NAME, ROOM_FOR_TIME] = [0.025, 0.12, 0.08];

/**
 * Thousands of stretches need not be described again each second.
 * @type {WeakMap<Timelines, Shape>}
 */
const drawn = new WeakMap();

/** @param {Timelines} timelines */
export function timeline(timelines) {
  const shape = drawn.get(timelines) ?? describe(timelines);
  drawn.set(timelines, shape);
  return shape;
}

/** @param {Timelines} timelines */
function describe({ from, to, machines }) {
  const [begin, finish] = [Date.parse(from), Date.parse(to)];
  const place = (/** @type {number} */ time) => (time - begin) / (finish - begin || 1);
  const stretch = (/** @type {Timelines["machines"][0]["states"][0]} */ { start, end, state, ws_state }) => {
    const left = place(Date.parse(start));
    const width = place(Date.parse(end)) - left;
    const name = ws_state && ws_state !== state ? `${state} (${words(ws_state)})` : words(state);
    const title = `${name}, ${clock(start)} to ${clock(end)}, ${between(start, end)}`;
    const label = width > 2 * ROOM_FOR_NAME && state !== "Execute" ? name : words(state);
    // The extra pixel closes the gaps that rounding would leave.
    const props = { "data-state": state, title, style: `left: ${left * 100}%; width: calc(${width * 100}% + 1px)` };
    return h("div", props, width > ROOM_FOR_SYMBOL && symbol(state), width > ROOM_FOR_NAME && label);
  };
  const rows = machines.flatMap(({ machine, states }) => [
    h("a", { href: route("machine", machine) }, machine),
    h("div.track", {}, states.map(stretch)),
  ]);
  const axis = marks(begin, finish)
    .filter(([time]) => place(time) < 1 - ROOM_FOR_TIME)
    .map(([time, label]) => h("span", { style: `left: ${place(time) * 100}%` }, label));
  const seen = new Set(machines.flatMap(({ states }) => states.map(({ state }) => state)));
  const legend = h(
    "div.legend",
    {},
    [...seen].sort().map((state) => chip(state)),
  );
  return h(
    "div.timeline",
    {},
    h("div.tracks", { style: `--rows: ${machines.length}` }, rows),
    h("div.axis", {}, axis),
    legend,
  );
}

/**
 * Round times of the local clock.
 * @param {number} begin
 * @param {number} finish
 * @returns {[time: number, label: string][]}
 */
function marks(begin, finish) {
  const step = 1000 * (STEPS.find((step) => (finish - begin) / step <= MOST_MARKS * 1000) ?? 86_400);
  const offset = new Date(begin).getTimezoneOffset() * 60_000;
  const first = Math.ceil((begin - offset) / step) * step + offset;
  const times = Array.from({ length: Math.floor((finish - first) / step) + 1 }, (_, index) => first + index * step);
  return times.map((time) => [time, clock(time).slice(0, step < 60_000 ? 8 : 5)]);
}
