// The frame of the page: chooses the view, keeps it fed, and says so when the gateway is lost.

/** @import { Child } from "./dom.js" */
/** @import { Gateway } from "./types.js" */
import { cancelQuestions, logIn, logOut, loginForm, outcomeList } from "./actions.js";
import { Refusal, request, url } from "./api.js";
import { h, patch } from "./dom.js";
import { clock } from "./format.js";
import { lineView } from "./line.js";
import { machineView } from "./machine.js";
import { note, panel, route } from "./parts.js";
import { reportView } from "./reports.js";

/**
 * @typedef {object} View
 * @property {string} section the entry of the menu that it belongs to
 * @property {() => string} address where its live data comes from
 * @property {(gateway: Gateway, data: any) => Child[]} draw
 */

const TICK = 1000;
/** Live data that takes longer than this is no longer live. */
const WAIT_LIMIT = 5000;
/** Described once, so that updates leave its complaint standing. */
const LOGIN = panel("login", "Log in", null, loginForm());

/** @type {View} */
let view;
/** @type {Gateway | undefined} */
let gateway;
/** @type {unknown} */
let data;
/** @type {Error | undefined} */
let failure;
let round = 0;
let timer = 0;

function choose() {
  const decode = (/** @type {string} */ text) => new URLSearchParams(`name=${text}`).get("name") ?? "";
  const [, kind, ...names] = location.hash.split("/").map(decode);
  if (kind === "machine" && names[0]) return machineView(names[0]);
  return kind === "reports" ? reportView(names) : lineView(kind === "line" ? names[0] : undefined);
}

function navigate() {
  [view, data] = [choose(), undefined];
  cancelQuestions();
  scrollTo(0, 0);
  draw();
  poll();
}

async function poll() {
  clearTimeout(timer);
  const own = ++round;
  const addresses = [url(["gateway"]), view.address()];
  const [about, live] = await Promise.allSettled(addresses.map((address) => request(address, { patience: WAIT_LIMIT })));
  if (own !== round) return;
  timer = setTimeout(poll, TICK);
  failure = [about, live].find((result) => result.status === "rejected")?.reason;
  if (about.status === "fulfilled" && !isLost()) {
    // A panel on a wall is never reloaded by anyone, and an upgrade brings a new page.
    if (gateway && gateway.version !== about.value.version) location.reload();
    gateway = about.value;
  }
  if (!failure && live.status === "fulfilled") data = live.value;
  if (isLost()) cancelQuestions();
  draw();
}

/** @param {number} status */
function refusedWith(status) {
  return failure instanceof Refusal && failure.status === status;
}

function isLost() {
  return failure !== undefined && !refusedWith(401) && !refusedWith(404);
}

function account() {
  if (!gateway || refusedWith(401)) return [];
  if (gateway.user) {
    return [h("span.who", {}, `${gateway.user} (${gateway.role})`), h("button", { onclick: logOut }, "Log out")];
  }
  return [gateway.demo ? h("span.who", {}, "Demo: simulated line") : h("button", { onclick: logIn }, "Log in")];
}

function masthead() {
  const entry = (/** @type {string} */ section, /** @type {string} */ href) =>
    h("a", { href, "aria-current": view.section === section && "page" }, section);
  return h(
    "header.masthead",
    {},
    h("a.brand", { href: route() }, h("img", { src: "assets/icon.svg", alt: "" }), "packgate"),
    h("nav", {}, entry("Line", route()), entry("Reports", route("reports"))),
    h("div.account", {}, account()),
    h("time", {}, gateway && !failure && clock(gateway.time)),
  );
}

function banners() {
  if (isLost()) {
    const since = gateway ? `Nothing below is current: the last data came at ${clock(gateway.time)}. ` : "";
    const why = failure instanceof Refusal ? `It says: ${failure.message}. ` : "";
    return [h("div.banner.lost", {}, h("b", {}, "Connection to the gateway lost"), `${since}${why}Trying again…`)];
  }
  const faults = Object.entries((!failure && gateway?.faults) || {});
  return faults.map(([part, text]) => h("div.banner", {}, h("b", {}, `Gateway fault (${part})`), text));
}

function content() {
  if (refusedWith(401)) return [LOGIN];
  if (refusedWith(404)) return [panel("login", "Not found", null, note(failure?.message))];
  return gateway && data ? view.draw(gateway, data) : [];
}

function draw() {
  const lost = isLost();
  document.title = lost ? "Connection lost · packgate" : "packgate";
  patch(/** @type {HTMLElement} */ (document.getElementById("app")), [
    masthead(),
    h("div.banners", { role: "alert" }, banners()),
    h("main", { key: view, inert: lost }, content()),
    outcomeList(),
  ]);
}

addEventListener("hashchange", navigate);
addEventListener("redraw", draw);
addEventListener("refresh", poll);
// Browsers slow down the timers of a hidden page, so what it holds when it comes back may be minutes old.
document.addEventListener("visibilitychange", () => document.hidden || poll());
navigate();
