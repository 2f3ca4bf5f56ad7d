// Building blocks that all views share.

/** @import { Child } from "./dom.js" */
/** @import { Loss } from "./types.js" */
import { h } from "./dom.js";
import { duration, plural } from "./format.js";

/** @param {...string} segments */
export function route(...segments) {
  return `#/${segments.map(encodeURIComponent).join("/")}`;
}

/**
 * @param {string} name a class for the layout
 * @param {string} title
 * @param {Child | Child[]} tools shown beside the title
 * @param {...(Child | Child[])} content
 */
export function panel(name, title, tools, ...content) {
  const head = h("header", {}, h("h2", {}, title), h("div.tools", {}, tools));
  return h(`section.panel.${name}`, { "aria-label": title }, head, ...content);
}

/** @param {Child} text */
export function note(text) {
  return h("p.note", {}, text);
}

/**
 * @param {string} label
 * @param {Child} value
 */
export function figure(label, value) {
  return h("div.figure", {}, h("dt", {}, label), h("dd", {}, value));
}

/** @param {number} ratio */
export function bar(ratio) {
  return h("div.bar", {}, h("div", { style: `width: ${Math.min(Math.max(ratio, 0), 1) * 100}%` }));
}

/**
 * @param {string[]} columns their titles; one that ends in `>` holds numbers, and is set to the right
 * @param {(Child | Child[])[][]} rows
 */
export function table(columns, rows) {
  const align = columns.map((title) => ({ class: title.endsWith(">") && "number" }));
  const head = h(
    "tr",
    {},
    columns.map((title, column) => h("th", align[column], title.replace(/>$/, ""))),
  );
  const body = rows.map((cells) =>
    h(
      "tr",
      {},
      cells.map((cell, column) => h("td", align[column], cell)),
    ),
  );
  return h("div.scroll", {}, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

/**
 * @param {string} label
 * @param {[value: string, text: string][]} options
 * @param {string} value
 * @param {(value: string) => void} choose
 */
export function select(label, options, value, choose) {
  const onchange = (/** @type {{target: HTMLSelectElement}} */ event) => choose(event.target.value);
  const choices = options.map(([value, text]) => h("option", { value }, text));
  return h("select", { "aria-label": label, value, onchange }, choices);
}

/**
 * @param {string} label
 * @param {(text: string) => void} search
 */
export function searchBox(label, search) {
  const oninput = (/** @type {{target: HTMLInputElement}} */ event) => search(event.target.value);
  return h("input", { type: "search", placeholder: label, "aria-label": label, oninput });
}

/**
 * @param {string} label
 * @param {Child} control
 */
export function field(label, control) {
  return h("label.field", {}, h("span", {}, label), control);
}

/**
 * @param {(values: Record<string, string>, form: HTMLFormElement) => void} submit
 * @param {...(Child | Child[])} content
 */
export function form(submit, ...content) {
  const onsubmit = (/** @type {SubmitEvent & {target: HTMLFormElement}} */ event) => {
    event.preventDefault();
    submit(/** @type {Record<string, string>} */ (Object.fromEntries(new FormData(event.target))), event.target);
  };
  return h("form", { onsubmit }, ...content);
}

/**
 * Causes of lost time as bars, the longest first.
 * @param {Loss[]} losses
 * @param {number} most how many are shown
 */
export function pareto(losses, most) {
  const longest = losses.toSorted((a, b) => b.seconds - a.seconds).slice(0, most);
  const row = (/** @type {Loss} */ loss) => {
    const what = loss.machine === null ? "Unknown cause" : loss.text || `Fault ${loss.code ?? "without a code"}`;
    const where = [loss.machine, loss.code && `code ${loss.code}`, plural(loss.count, "stop")];
    return h(
      "li",
      {},
      h("span.what", {}, what, h("small", {}, where.filter(Boolean).join(" · "))),
      h("b", {}, duration(loss.seconds)),
      bar(loss.seconds / longest[0].seconds),
    );
  };
  return longest.length > 0 ? h("ol.pareto", {}, longest.map(row)) : note("None in this period.");
}

export const NO_HISTORY = "The gateway keeps no history. Set data_dir in its configuration.";
