// A machine's tags. The gateway searches and pages them, so their number does not matter here.

/** @import { Offer } from "./machine.js" */
/** @import { Detail, Tag } from "./types.js" */
import { refresh } from "./api.js";
import { h } from "./dom.js";
import { UNKNOWN, brief, count } from "./format.js";
import { field, note, panel, searchBox, table } from "./parts.js";

const PAGE = 50;
const COLUMNS = ["Number>", "Tag", "Value>", "Unit", "Quality", "Age>", "Modbus address>", "OPC UA node id", ">"];

export class TagList {
  #search = "";
  #offset = 0;

  query() {
    return { search: this.#search, offset: this.#offset, limit: PAGE };
  }

  /**
   * @param {string} search
   * @param {number} offset
   */
  #show(search, offset) {
    [this.#search, this.#offset] = [search, Math.max(offset, 0)];
    refresh();
  }

  /**
   * @param {Detail} machine
   * @param {Offer} offer
   */
  panel({ tags, tag_count: total, online }, offer) {
    /** @type {(label: string, step: number, disabled: boolean) => ReturnType<Offer>} */
    const turn = (label, step, disabled) =>
      h("button", { disabled, onclick: () => this.#show(this.#search, this.#offset + step) }, label);
    const last = Math.min(this.#offset + PAGE, total);
    const tools = [
      note(`${count(Math.min(this.#offset + 1, last))} to ${count(last)} of ${count(total)}`),
      turn("Previous", -PAGE, this.#offset === 0),
      turn("Next", PAGE, last >= total),
      searchBox("Search tags", (search) => this.#show(search, 0)),
    ];
    const rows = tags.map((tag) => [
      tag.number ?? UNKNOWN,
      [tag.name, h("small", {}, tag.description)],
      [h("b", {}, value(tag)), h("small", {}, tag.text)],
      tag.unit,
      h("span.flag", { class: !["good", "absent"].includes(tag.quality) && "warning" }, tag.quality),
      brief(tag.age),
      tag.modbus_address ?? UNKNOWN,
      h("code", {}, tag.node_id ?? UNKNOWN),
      tag.writable && offer("Write…", online, write(tag)),
    ]);
    return panel("tags", "Tags", tools, table(COLUMNS, rows));
  }
}

/** @param {Tag} tag */
function value({ value, type }) {
  if (value === null) return UNKNOWN;
  return type === "Hex32" ? `0x${value.toString(16).toUpperCase()}` : String(value);
}

/**
 * How a value of a type is entered, and how the entry becomes the `value` of a write.
 * @param {string} type
 * @returns {{control: ReturnType<typeof h>, convert: (given: string) => string | number | boolean}}
 */
function entry(type) {
  const input = (/** @type {object} */ props) => h("input", { name: "given", autocomplete: "off", ...props });
  switch (type) {
    case "String16":
      return { control: input({}), convert: String };
    case "Boolean": {
      const choices = ["", "false", "true"].map((choice) => h("option", { value: choice }, choice));
      const control = h("select", { name: "given", required: true }, choices);
      return { control, convert: (given) => given === "true" };
    }
    // The digits travel as text, since a number would round them.
    case "Unsigned64":
    case "Signed64":
      return { control: input({ pattern: "-?[0-9]+", required: true }), convert: String };
    default:
      return { control: input({ type: "number", step: "any", required: true }), convert: Number };
  }
}

/** @param {Tag} tag */
function write({ name, type, unit }) {
  const { control, convert } = entry(type);
  return {
    what: `Write ${name}`,
    fields: [field(unit ? `Value in ${unit}` : "Value", control)],
    body: (/** @type {Record<string, string>} */ { given }) => ({ command: "write", tag: name, value: convert(given) }),
  };
}
