// A machine's orders, alarms, times and link.

/** @import { Offer } from "./machine.js" */
/** @import { Alarm, Detail, Order, Timer } from "./types.js" */
import { h } from "./dom.js";
import { UNKNOWN, brief, count, duration, moment, words } from "./format.js";
import { bar, field, figure, note, panel, table } from "./parts.js";
import { chip } from "./state.js";

const NOT_KNOWN = "Not known while the machine is down.";

/**
 * @param {Detail} machine
 * @param {Offer} offer
 */
export function orderPanel({ control, orders, online }, offer) {
  const number = (/** @type {string} */ name) => h("input", { name, type: "number", min: 0, max: 2 ** 32 - 1 });
  const recipes = control.recipes.map(({ name }) => h("option", { value: name }, name));
  const request = offer("Request an order…", online, {
    what: "Request an order",
    route: "orders",
    fields: [
      field("Order id", h("input", { name: "id", required: true, autocomplete: "off" })),
      recipes.length > 0
        ? field("Recipe", h("select", { name: "recipe" }, h("option", { value: "" }, "None"), recipes))
        : field("Product number", number("product")),
      field("Target quantity", number("target")),
    ],
    body: (/** @type {Record<string, string>} */ { id, recipe, product, target }) => ({
      id,
      recipe: recipe || null,
      product: product ? Number(product) : null,
      target: target ? Number(target) : null,
    }),
  });
  return panel(
    "orders",
    "Orders",
    control.orders && request,
    orders.requested && order(`Request (${words(orders.requested.status).toLowerCase()})`, orders.requested),
    orders.active ? order("Current", orders.active) : note(online ? "No current order." : NOT_KNOWN),
    orders.previous && order("Previous", orders.previous),
  );
}

/**
 * @param {string} role
 * @param {Order} order
 */
function order(role, { id, recipe, product, target, start, end, produced, good, rejected }) {
  const details = [
    recipe ?? (product !== null && `product ${product}`),
    start && `from ${moment(start)}`,
    start && end && `to ${moment(end)}`,
  ];
  const counts = { Target: target, Produced: produced, Good: good, Rejected: rejected };
  return h(
    "article.order",
    {},
    h("h3", {}, `${role}: `, h("b", {}, id)),
    note(details.filter(Boolean).join(" · ")),
    h(
      "dl.figures",
      {},
      Object.entries(counts).map(([label, value]) => figure(label, count(value))),
    ),
    target && start ? bar((good ?? produced ?? 0) / target) : null,
  );
}

/**
 * @param {Detail} machine
 * @param {Offer} offer
 */
export function alarmPanel({ alarms, online }, offer) {
  const row = (/** @type {Alarm} */ { severity, code, text, raised, active, acknowledged }) => {
    const standing = active === null ? "Unknown" : active ? "Active" : "Past";
    const action = { what: `Acknowledge ${severity} ${code}`, body: { command: "acknowledge", code }, moves: false };
    return [
      h("span.flag", { class: active && severity }, standing),
      [text || `${words(severity)} ${code}`, h("small", {}, `${words(severity)} ${code} · ${moment(raised)}`)],
      acknowledged ? ["Acknowledged", h("small", {}, moment(acknowledged))] : offer("Acknowledge", true, action),
    ];
  };
  const all = { what: "Acknowledge all alarms", body: { command: "acknowledge" }, moves: false };
  return panel(
    "alarms",
    "Alarms",
    offer(
      "Acknowledge all",
      alarms.some((alarm) => !alarm.acknowledged),
      all,
    ),
    alarms.length > 0 ? table(["Status", "Alarm", ">"], alarms.map(row)) : note(online ? "No alarms." : NOT_KNOWN),
  );
}

/**
 * @param {Detail} machine
 * @param {Offer} offer
 */
export function timePanel({ times }, offer) {
  const row = (/** @type {Timer} */ { mode, state, current, cumulative }) => [
    state ? chip(state) : h("b", {}, mode ?? "Mode unknown"),
    duration(current),
    duration(cumulative),
  ];
  const timers = times.modes.flatMap((timer) => [timer, ...times.states.filter(({ mode }) => mode === timer.mode)]);
  /** @type {(label: string, what: string, scope: string) => ReturnType<Offer>} */
  const reset = (label, what, scope) =>
    offer(label, true, { what, body: { command: "reset_times", scope }, moves: false });
  return panel(
    "times",
    "Mode and state times",
    [
      reset("Reset this mode", "Reset the times of the current mode", "current_mode"),
      reset("Reset all", "Reset all times", "all"),
    ],
    table(["Mode and state", "Current or last>", "Cumulative>"], timers.map(row)),
    note(`${duration(times.since_reset)} with data since the last reset`),
  );
}

/** @param {Detail} machine */
export function linkPanel({ link, findings, data_age: age, modbus_unit: unit }) {
  const errors = Object.entries(link.errors).filter(([, amount]) => amount > 0);
  const warning = (/** @type {Detail["findings"][0]} */ { tag, evidence, fix }) =>
    h("div.finding", {}, h("b", {}, tag ? `${tag}: ` : ""), evidence, h("code", {}, fix));
  return panel(
    "link",
    "Link and diagnostics",
    note(`${link.protocol} · ${link.address}`),
    h(
      "dl.figures",
      {},
      figure("Age of data", brief(age)),
      figure("Mean reply time", brief(link.mean_latency)),
      figure("Last cycle", brief(link.cycle)),
      figure("Poll period", brief(link.poll)),
      figure("Overruns", count(link.overruns)),
      figure("Reconnects", count(link.reconnects)),
      figure("Errors", errors.map(([cause, amount]) => `${count(amount)} ${cause}`).join(", ") || "0"),
      figure("Served as Modbus unit", unit ?? UNKNOWN),
    ),
    findings.length > 0 ? findings.map(warning) : note("No diagnostic warnings."),
  );
}
