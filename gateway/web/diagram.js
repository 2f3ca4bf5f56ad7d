// The PackML state model, with the current state lit.

import { h } from "./dom.js";

/** Where the states stand, as the standard draws them. */
const GRID = [
  ["", "Unholding", "Held", "Holding", ""],
  ["Idle", "Starting", "Execute", "Completing", "Complete"],
  ["Resetting", "Unsuspending", "Suspended", "Suspending", ""],
  ["Stopped", "Stopping", "Clearing", "Aborted", "Aborting"],
];
const [COLUMNS, ROWS] = [
  [20, 200, 380, 560, 740],
  [22, 110, 198, 312],
];
const [WIDTH, HEIGHT] = [128, 44];

/**
 * Each arrow's path; then its command and where that is written. An arrow without one is "state complete".
 * @type {([path: string] | [path: string, command: string, x: number, y: number])[]}
 */
const ARROWS = [
  ["M148 132h50", "Start", 173, 123],
  ["M328 132h50"],
  ["M508 132h50"],
  ["M688 132h50"],
  ["M480 110V88h144V68", "Hold", 552, 82],
  ["M560 44h-50"],
  ["M380 44h-50", "Unhold", 355, 35],
  ["M264 66v22h144v20"],
  ["M480 154v22h144v20", "Suspend", 552, 191],
  ["M560 220h-50"],
  ["M380 220h-50", "Unsuspend", 354, 194],
  ["M264 198v-22h144v-20"],
  ["M804 154v110H116v-20", "Reset", 826, 212],
  ["M84 198v-42"],
  ["M52 312v-68", "Reset", 76, 298],
  ["M264 276v34", "Stop", 284, 298],
  ["M200 334h-50"],
  ["M444 356v16H84v-14"],
  ["M560 334h-50", "Clear", 538, 325],
  ["M740 334h-50"],
  ["M804 284v26", "Abort", 826, 303],
];

/** Stop is taken anywhere within the inner area, and Abort within the outer. */
const BACKGROUND = h(
  "g",
  {},
  h(
    "marker",
    { id: "head", viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: 6, markerHeight: 6, orient: "auto" },
    h("path", { d: "M0 0l8 4-8 4z" }),
  ),
  h("path.area", { d: "M1 1h886v283H518v100H1z" }),
  h("path.area", { d: "M9 9h870v267H9z" }),
  ARROWS.map(([d]) => h("path.arrow", { d, "marker-end": "url(#head)" })),
  ARROWS.map(([, command, x, y]) => command && h("text.command", { x, y }, command)),
);

/**
 * @param {string | null} current
 * @param {string | null} requested where a command is taking the machine
 */
export function diagram(current, requested) {
  /** @type {(state: string, x: number, y: number) => import("./dom.js").Shape} */
  const box = (state, x, y) =>
    h(
      "g",
      { "data-state": state, "aria-current": state === current && "true", class: state === requested && "requested" },
      // Acting states are round.
      h("rect", { x, y, width: WIDTH, height: HEIGHT, rx: state.endsWith("ing") ? HEIGHT / 2 : 5 }),
      h("text", { x: x + WIDTH / 2, y: y + HEIGHT / 2 }, state),
    );
  const boxes = GRID.flatMap((states, row) =>
    states.map((state, column) => state && box(state, COLUMNS[column], ROWS[row])),
  );
  const label = `PackML state model; the current state is ${current ?? "unknown"}`;
  return h("svg.diagram", { viewBox: "0 0 888 385", role: "img", "aria-label": label }, BACKGROUND, boxes);
}
