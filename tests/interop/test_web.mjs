// What a visitor does and sees in Chromium. test_web.py runs each scene: node test_web.mjs CHROMIUM SCENE URL

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { createInterface } from "node:readline";
import { isDeepStrictEqual } from "node:util";
import { chromium } from "playwright-core";

const WAIT_LIMIT = 90_000;
const [executablePath, scene, address] = process.argv.slice(2);
const input = createInterface({ input: process.stdin });
const replies = input[Symbol.asyncIterator]();

/** Has the Python side do something to the machine or the gateway, and returns its answer. */
async function outside(...call) {
  console.log(JSON.stringify(call));
  return JSON.parse((await replies.next()).value);
}

async function until(probe, expected) {
  const deadline = Date.now() + WAIT_LIMIT;
  while (!isDeepStrictEqual(await probe(), expected) && Date.now() < deadline) await page.waitForTimeout(100);
  assert.deepEqual(await probe(), expected);
}

const browser = await chromium.launch({ executablePath, args: ["--disable-background-networking"] });
const page = await browser.newPage({ viewport: { width: 1280, height: 800 }, hasTouch: true });
page.setDefaultTimeout(WAIT_LIMIT);
const complaints = [];
page.on("pageerror", (error) => complaints.push(error.stack));
page.on(
  "console",
  (message) => /Content Security Policy|Trusted/.test(message.text()) && complaints.push(message.text()),
);
page.on("request", (request) => request.url().startsWith(address) || complaints.push(`fetched ${request.url()}`));

const card = (name) => page.locator(`[data-machine="${name}"]`);
const panel = (name) => page.getByRole("region", { name, exact: true });
const dialog = page.getByRole("dialog");
const sees = (place, text) => place.getByText(text).first().waitFor();
const press = (place, name) => place.getByRole("button", { name, exact: true }).first().tap();
const outcome = (text) => sees(page.getByRole("status"), text);
const lit = () => page.locator(".diagram [aria-current]").allTextContents();
const offered = () => panel("Commands").locator("button:enabled").allTextContents();
const overflows = () => page.evaluate(() => document.documentElement.scrollWidth > innerWidth);

async function logIn(place, user, password = "secret") {
  await place.getByLabel("User").fill(user);
  await place.getByLabel("Password").fill(password);
  await press(place, "Log in");
}

async function confirm(place, button, fields = {}) {
  await press(place, button);
  for (const [label, value] of Object.entries(fields)) await dialog.getByLabel(label).fill(value);
  await press(dialog, "Confirm");
}

async function openAsOperator(hash) {
  await page.goto(address + hash);
  await press(page, "Log in");
  await logIn(dialog, "operator");
  await sees(page, "operator (operator)");
}

const scenes = {
  async stateChange() {
    await page.goto(address);
    await sees(card("filler"), "Execute");
    await sees(card("filler"), "850of 900/min");
    await page.getByLabel("Period").selectOption("Last 15 minutes");
    await outside("set", { 300: 1024, 10000: 18 });
    await sees(card("filler"), "Held");
    await sees(card("filler"), '=Door <b>"open"</b>, left');
    await panel("States").locator('.track [data-state="Held"]').first().waitFor();
    await sees(panel("Top causes of lost time"), '=Door <b>"open"</b>, left');

    await outside("set", { 5020: '<img src="x"> Pils' });
    await card("filler").tap();
    await until(lit, ["Held"]);
    await sees(panel("PackML state"), "Equipment failure (1024)");
    await sees(panel("Alarms"), '=Door <b>"open"</b>, left');
    await sees(panel("Tags"), '<img src="x"> Pils');
    assert.equal(await page.locator("main img, main b:text-is('\"open\"')").count(), 0);
    await panel("Tags").getByLabel("Search tags").fill("temp");
    const cells = async () => (await panel("Tags").locator("tbody td").allTextContents()).toSpliced(5, 1);
    await until(cells, [
      "40081",
      "WS_Temp_Product",
      "4.5",
      "°C",
      "good",
      "1076",
      "nsu=urn:packgate;s=filler.WS_Temp_Product",
      "",
    ]);
    await outside("set", { 40081: 7, 300: 1024 + 2 ** 30 });
    await sees(panel("Tags"), "implausible");
    await sees(panel("Link and diagnostics"), "WS_Cur_State");
  },

  async command() {
    await page.goto(`${address}#/machine/filler`);
    await until(offered, ["Stop", "Change…"]);
    await press(page, "Stop");
    await logIn(dialog, "operator");
    await sees(dialog, "Stop on filler?");
    await press(dialog, "Cancel");
    await sees(page, "operator (operator)");
    assert.deepEqual(await outside("writes"), []);

    await confirm(page, "Stop");
    await outcome("Stop on filler: in progress");
    await until(() => outside("writes"), [[5002, 1]]);
    assert.deepEqual(await lit(), ["Execute"]);
    await outside("set", { 300: 1 });
    await outcome("Stop on filler: done");
    await until(lit, ["Stopped"]);
    await until(offered, ["Start", "Stop", "Manual", "Change…"]);

    await confirm(page, "Change…", { "Items a minute": "5000" });
    await outcome("above the maximum of 1000");
    await confirm(page, "Manual");
    await outside("set", { 100: 2 });
    await outcome("Unit mode Manual on filler: done");
    await confirm(panel("Tags"), "Write…", { Value: "12" });
    await outcome("Write EX_Offset on filler: done");
    assert.deepEqual(await outside("writes"), [
      [5002, 1],
      [5004, 30],
      [5010, 12],
    ]);
  },

  async longValues() {
    await openAsOperator("#/machine/meter");
    const shown = () => panel("Tags").locator("tbody b").allTextContents();
    const row = (name) => panel("Tags").getByRole("row").filter({ hasText: name });
    await until(shown, ["18446744073709551615", "false"]);
    await confirm(row("energy"), "Write…", { Value: "9007199254740993" });
    await outcome("Write energy on meter: done");
    await press(row("lamp"), "Write…");
    await dialog.getByLabel("Value").selectOption("true");
    await press(dialog, "Confirm");
    await until(shown, ["9007199254740993", "true"]);
  },

  async paperwork() {
    await openAsOperator("#/machine/filler");
    for (const id of [41, 42]) {
      await confirm(page, "Request an order…", { "Order id": String(id), "Target quantity": "5000" });
      await sees(panel("Orders"), `Request (requested): ${id}`);
      await outside("set", { 63: id });
      await sees(panel("Orders"), `Current: ${id}`);
    }
    await sees(panel("Orders"), "Previous: 41");

    await outside("set", { 300: 1024, 10000: 17 });
    await confirm(panel("Alarms"), "Acknowledge");
    await sees(panel("Alarms"), "Acknowledged");
    await outside("set", { 300: 1, 10000: 0 });
    await sees(panel("Alarms"), "Past");
    const timed = () => panel("Mode and state times").locator(".chip").allTextContents();
    await until(timed, ["Stopped", "Execute", "Held"]);
    await confirm(page, "Reset all");
    await until(timed, ["Stopped"]);
  },

  async viewer() {
    await page.goto(`${address}#/machine/filler`);
    await logIn(page, "viewer", "wrong");
    await sees(page, "the user name or the password is wrong");
    assert.equal(await page.getByText("Execute").count(), 0);
    await logIn(page, "viewer");
    await confirm(page, "Stop");
    await outcome("Stop on filler: not allowed");
    await outcome("this needs an operator");
    await press(page, "Log out");
    await page.getByLabel("Password").waitFor();
  },

  async rememberedPassword() {
    // A password in the address is remembered like one from the browser's own login box.
    const withPassword = address.replace("//", "//operator:secret@");
    assert.equal((await page.goto(`${withPassword}metrics`)).status(), 200);
    // That address counts as a foreign one.
    complaints.length = 0;
    await page.goto(`${address}#/machine/filler`);
    await sees(page, "operator (operator)");
    await press(page, "Log out");
    await page.getByLabel("Password").waitFor();
    assert.equal(await page.evaluate(async () => (await fetch("metrics")).status), 401);
    await logIn(page, "viewer");
    await sees(page, "viewer (viewer)");
    await confirm(page, "Stop");
    await outcome("Stop on filler: not allowed");
  },

  async machineDown() {
    await page.goto(address);
    await sees(card("filler"), "Execute");
    await outside("power", false);
    await sees(card("filler"), "Down");
    assert.doesNotMatch(await card("filler").textContent(), /Execute|850/);
    await card("filler").tap();
    await sees(page, "No data: ");
    assert.deepEqual([await lit(), await offered()], [[], []]);
    await outside("power", true);
    await until(lit, ["Execute"]);
  },

  async gatewayLost() {
    const lost = page.getByRole("alert").getByText("Connection to the gateway lost");
    await openAsOperator("#/machine/filler");
    await press(page, "Stop");
    await dialog.waitFor();
    // Frozen, it still takes connections, as a gateway behind a pulled cable seems to.
    await outside("signal", "SIGSTOP");
    await lost.waitFor();
    await page.locator("main[inert]").waitFor();
    await dialog.waitFor({ state: "detached" });
    await outside("signal", "SIGCONT");
    await lost.waitFor({ state: "detached" });
    await until(offered, ["Stop", "Change…"]);
    await outside("signal", "SIGTERM");
    await lost.waitFor();
    assert.match(await page.title(), /^Connection lost/);
  },

  async demo() {
    await page.goto(address);
    const names = () => page.locator(".card h3 span").allTextContents();
    await until(names, ["blow_moulder", "filler", "labeller", "packer", "palletiser", "wrapper"]);
    await sees(card("labeller"), "Execute");
    await page.getByLabel("Machine for the fault").selectOption("labeller");
    await press(page, "Cause a fault");
    await Promise.all([
      sees(card("labeller"), "Held"),
      sees(card("filler"), "Blocked"),
      sees(card("packer"), "Starved"),
    ]);
    await sees(panel("Top causes of lost time"), "labeller");
    await sees(card("filler"), /OEE\d+\.\d%/);
    await card("filler").tap();
    await confirm(page, "Stop");
    await outcome("Stop on filler: done");

    for (const [width, height] of [
      [1920, 1080],
      [1280, 800],
      [800, 1280],
    ]) {
      await page.setViewportSize({ width, height });
      for (const [hash, last] of [
        ["#/", ".track"],
        ["#/machine/filler", ".tags td"],
        ["#/reports", ".parts td"],
      ]) {
        await page.goto(address + hash);
        await page.locator(last).first().waitFor();
        assert.equal(await overflows(), false, `${hash} is wider than ${width}`);
      }
    }
  },

  async reports() {
    await page.goto(address);
    await page.getByLabel("Period").selectOption("Last hour");
    await sees(card("filler"), "Processed0");
    await outside("set", { 300: 1024, 10000: 17, 50005: 41169 + 7 });
    await sees(card("filler"), "Processed7");
    await page.getByRole("link", { name: "Reports" }).tap();
    await panel("Machines").getByRole("link", { name: "filler" }).tap();
    await page.getByLabel("Period", { exact: true }).selectOption("Last 7 days");
    await sees(page.locator(".totals"), "Processed7");
    await sees(panel("Faults"), "Cap feed empty");
    const [download] = await Promise.all([page.waitForEvent("download"), page.getByText("Report CSV").tap()]);
    assert.match(await readFile(await download.path(), "utf8"), /oee[^]*filler/i);

    await page.getByLabel("Period", { exact: true }).selectOption("custom");
    await page.getByLabel("From", { exact: true }).fill("2020-03-01T06:00");
    await page.getByLabel("To", { exact: true }).fill("2020-03-01T14:00");
    await sees(page, "2020-03-01 06:00:00 to 2020-03-01 14:00:00");
    await sees(page.locator(".totals"), "OEE–");
  },

  async large() {
    await page.goto(address);
    await until(() => page.locator(".tile").count(), 500);
    await press(page, "Down 499");
    await until(() => page.locator(".tile").count(), 499);
    await press(page, "Down 499");
    await page.getByLabel("Search machines").pressSequentially("big", { delay: 600 });
    await until(() => page.locator("[data-machine]").count(), 1);
    await card("big").tap();
    await sees(panel("Tags"), /1 to 50 of 5\s000/);
    await press(panel("Tags"), "Next");
    await sees(panel("Tags"), "51 to 100 of");
    await panel("Tags").getByLabel("Search tags").fill("ex_44998");
    await until(() => panel("Tags").locator("tbody b").allTextContents(), ["44998"]);
  },
};

try {
  await scenes[scene]();
  assert.deepEqual(complaints, []);
} catch (error) {
  console.error(complaints, (await page.locator("body").innerText()).slice(0, 3000));
  throw error;
} finally {
  input.close();
  await browser.close();
}
