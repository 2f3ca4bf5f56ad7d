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
      tag.number,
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
  return type === "Hex32" && value !== null ? `0x${value.toString(16).toUpperCase()}` : (value ?? UNKNOWN);
}

/** @param {Tag} tag */
function write({ name, type, unit }) {
  const text = type === "String16";
  const input = h("input", {
    name: "given",
    autocomplete: "off",
    ...(!text && { type: "number", step: "any", required: true }),
  });
  return {
    what: `Write ${name}`,
    fields: [field(unit ? `Value in ${unit}` : "Value", input)],
    body: (/** @type {Record<string, string>} */ { given }) => ({
      command: "write",
      tag: name,
      value: text ? given : Number(given),
    }),
  };
}
