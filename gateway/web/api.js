// Talks to the gateway. Addresses are relative, so that the page also works below a proxy's path.

import { redraw } from "./dom.js";

/** An answer that is not a success. */
export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {string[]} segments
 * @param {Record<string, string | number | undefined>} query empty values are left out
 */
export function url(segments, query = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== "");
  const search = new URLSearchParams(given.map(([name, value]) => [name, String(value)]));
  return `api/v1/${segments.map(encodeURIComponent).join("/")}?${search}`;
}

/**
 * JavaScript's numbers round an integer of 16 digits or more, so a tag's value of that length is kept as text.
 * @param {string} json
 */
function parse(json) {
  return JSON.parse(json.replace(/"value":(-?\d{16,})(?=[,}])/g, '"value":"$1"'));
}

/**
 * Sends a request once. A verdict of the control gate is an answer, whatever its status.
 * @param {string} address
 * @param {{method?: string, body?: object, patience?: number}} options
 * @returns {Promise<any>}
 */
export async function request(address, { method = "GET", body, patience = 60_000 } = {}) {
  const response = await fetch(address, {
    method,
    headers: { "X-Requested-With": "packgate", "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(patience),
  });
  const answer = response.status === 204 ? {} : parse(await response.text());
  if (!response.ok && !answer.outcome) throw new Refusal(response.status, answer.error);
  return answer;
}

/** Asks the page to fetch its live data now, rather than at the next tick. */
export function refresh() {
  dispatchEvent(new Event("refresh"));
}

/**
 * Data from the history, which is fetched beside the live data so that a slow report never holds that up.
 * @template T
 */
export class Feed {
  /** @type {T | undefined} */
  data;
  /** @type {string | undefined} */
  error;
  #subject = "";
  #due = 0;

  /**
   * Fetches `address` if that is due.
   * @param {string} subject what is asked for; the data of another subject is forgotten at once
   * @param {string} address
   * @param {number} pause milliseconds from an answer to the next request
   */
  follow(subject, address, pause) {
    if (subject !== this.#subject)
      [this.#subject, this.#due, this.data, this.error] = [subject, 0, undefined, undefined];
    const began = performance.now();
    if (began < this.#due) return;
    this.#due = Infinity;
    /** @type {(data?: T, error?: string) => void} */
    const settle = (data, error) => {
      if (subject !== this.#subject) return;
      // What takes the gateway long is asked for less often.
      const [now, rest] = [performance.now(), error ? Math.min(pause, 5000) : pause];
      [this.data, this.error, this.#due] = [data, error, now + Math.max(rest, Math.min(10 * (now - began), 60_000))];
      redraw();
    };
    request(address).then(settle, (error) => settle(undefined, error.message));
  }
}
