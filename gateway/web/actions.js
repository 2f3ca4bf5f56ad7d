// Acting: the login, the confirmation before each action, and its outcome.

/** @import { Child } from "./dom.js" */
/** @import { Gateway, Verdict } from "./types.js" */
import { Refusal, refresh, request, url } from "./api.js";
import { h, patch, redraw } from "./dom.js";
import { words } from "./format.js";
import { field, form, note } from "./parts.js";

/** A question that was left standing must not be confirmed by somebody who comes by later. */
const QUESTION_LASTS = 60_000;
const SUCCESS_SHOWS = 8000;
const MOST_OUTCOMES = 4;

/** @type {(Verdict & {what: string})[]} */
let outcomes = [];

/**
 * Shows a dialog until it is answered.
 * @template T
 * @param {string} title
 * @param {(answer: (value?: T) => void) => Child[]} content
 * @returns {Promise<T | undefined>} undefined if it was cancelled
 */
function ask(title, content) {
  return new Promise((resolve) => {
    const dialog = document.body.appendChild(document.createElement("dialog"));
    const answer = (/** @type {T | undefined} */ value) => {
      resolve(value);
      dialog.close();
    };
    const expiry = setTimeout(answer, QUESTION_LASTS);
    dialog.ariaLabel = title;
    dialog.onclose = () => {
      resolve(undefined);
      clearTimeout(expiry);
      dialog.remove();
    };
    patch(dialog, [h("h2", {}, title), ...content(answer)]);
    dialog.showModal();
  });
}

/** Withdraws any open question, since what it was about is no longer known. */
export function cancelQuestions() {
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
}

/**
 * @param {string} proceed
 * @param {(() => void) | undefined} cancel
 */
function buttons(proceed, cancel) {
  const back = cancel && h("button", { type: "button", onclick: () => cancel() }, "Cancel");
  return h("div.buttons", {}, back, h("button.primary", {}, proceed));
}

/**
 * @param {(loggedIn?: boolean) => void} [close] closes the dialog that the form is in
 */
export function loginForm(close) {
  /** @type {(body: Record<string, string>, element: HTMLFormElement) => Promise<void>} */
  const submit = async (body, element) => {
    const complaint = /** @type {HTMLElement} */ (element.querySelector("[role=alert]"));
    patch(complaint, []);
    try {
      await request(url(["session"]), { method: "POST", body });
      refresh();
      close?.(true);
    } catch (error) {
      patch(complaint, [`Not logged in: ${error instanceof Refusal ? error.message : "the gateway does not answer"}`]);
    }
  };
  return form(
    submit,
    field("User", h("input", { name: "user", required: true, autocomplete: "username", autocapitalize: "none" })),
    field("Password", h("input", { name: "password", type: "password", autocomplete: "current-password" })),
    h("p.complaint", { role: "alert" }),
    buttons("Log in", close),
  );
}

/** @returns {Promise<boolean | undefined>} */
export function logIn() {
  return ask("Log in", (answer) => [loginForm(answer)]);
}

export async function logOut() {
  await request(url(["session"]), { method: "DELETE" }).finally(refresh);
}

/**
 * @typedef {object} Action
 * @property {string} machine
 * @property {string} what in words, such as "Stop"
 * @property {object | ((values: Record<string, string>) => object)} body
 * @property {string} [route] below the machine; `commands` unless given
 * @property {boolean} [moves] whether anything is sent to the machine
 * @property {Child[]} [fields] asked for in the confirmation, and given to `body`
 */

/**
 * Asks for a login if there is none, then for confirmation, and then sends the action once.
 * @param {Gateway} gateway
 * @param {Action} action
 */
export async function act(gateway, { machine, what, body, route = "commands", moves = true, fields = [] }) {
  if (!gateway.role && !(await logIn())) return;
  /** @type {Record<string, string> | undefined} */
  const values = await ask(`${what} on ${machine}?`, (answer) => [
    form(
      answer,
      fields,
      moves && note("The machine may move. Make sure that this is safe."),
      buttons("Confirm", answer),
    ),
  ]);
  if (!values) return;
  const address = url(["machines", machine, route], { wait: "true" });
  await send(`${what} on ${machine}`, address, typeof body === "function" ? body(values) : body);
}

/**
 * Sends an action, and shows how it goes.
 * @param {string} what
 * @param {string} address
 * @param {object} body
 */
export async function send(what, address, body) {
  const entry = { what, outcome: "in_progress", reason: "" };
  outcomes = [...outcomes, entry].slice(-MOST_OUTCOMES);
  redraw();
  const failed = (/** @type {Error} */ error) =>
    error instanceof Refusal
      ? { outcome: "refused", reason: error.message }
      : { outcome: "unknown", reason: "no answer came from the gateway, so look at the machine" };
  Object.assign(entry, await request(address, { method: "POST", body, patience: 600_000 }).catch(failed));
  // Anything but success stays until it has been seen.
  if (entry.outcome === "done") setTimeout(dismiss, SUCCESS_SHOWS, entry);
  refresh();
  redraw();
}

/** @param {Verdict} entry */
function dismiss(entry) {
  outcomes = outcomes.filter((other) => other !== entry);
  redraw();
}

export function outcomeList() {
  const show = (/** @type {(typeof outcomes)[number]} */ entry) =>
    h(
      "div.outcome",
      { "data-outcome": entry.outcome },
      h("p", {}, h("b", {}, `${entry.what}: ${words(entry.outcome).toLowerCase()}`), h("small", {}, entry.reason)),
      h("button", { "aria-label": "Dismiss", onclick: () => dismiss(entry) }, "×"),
    );
  return h("div.outcomes", { role: "status" }, outcomes.map(show));
}
