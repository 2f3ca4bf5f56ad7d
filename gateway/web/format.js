// Numbers, times and names for people. What is not known is a dash, never 0.

/** @typedef {number | null | undefined} Amount */

export const UNKNOWN = "–";

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

/**
 * Thousands are set off by a narrow space, which reads the same in every country.
 * @param {Amount} value
 */
export function count(value) {
  return typeof value === "number" ? WHOLE.format(value).replaceAll(",", "\u202f") : UNKNOWN;
}

/** @param {Amount} ratio */
export function percent(ratio) {
  return typeof ratio === "number" ? `${(ratio * 100).toFixed(1)}%` : UNKNOWN;
}

/** @param {Amount} seconds */
export function duration(seconds) {
  if (typeof seconds !== "number") return UNKNOWN;
  if (seconds > 0 && seconds < 0.5) return "< 1 s";
  const whole = Math.max(0, Math.round(seconds));
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  if (hours >= 100) return `${count(hours)} h`;
  if (hours > 0) return `${hours} h ${minutes} min`;
  return minutes > 0 ? `${minutes} min ${whole % 60} s` : `${whole} s`;
}

/** @param {Amount} seconds */
export function brief(seconds) {
  if (typeof seconds !== "number") return UNKNOWN;
  if (seconds < 1) return `${(seconds * 1000).toFixed(seconds < 0.01 ? 1 : 0)} ms`;
  return seconds < 60 ? `${seconds.toFixed(1)} s` : duration(seconds);
}

/**
 * Both times come from the gateway, so a panel's wrong clock does not matter.
 * @param {string} from
 * @param {string} to
 */
export function between(from, to) {
  return duration((Date.parse(to) - Date.parse(from)) / 1000);
}

/** @param {string | number} time */
export function clock(time) {
  return new Date(time).toTimeString().slice(0, 8);
}

/** @type {Map<string | undefined, Intl.DateTimeFormat>} */
const calendars = new Map();

/**
 * As `2026-03-01 06:00:00`, which is how Swedish writes it.
 * @param {string | null | undefined} time
 * @param {string} [timeZone] the browser's unless given
 */
export function moment(time, timeZone) {
  const calendar =
    calendars.get(timeZone) ?? new Intl.DateTimeFormat("sv", { dateStyle: "short", timeStyle: "medium", timeZone });
  calendars.set(timeZone, calendar);
  return time ? calendar.format(new Date(time)) : UNKNOWN;
}

/**
 * `EquipmentFailure` or `timed_out` as ordinary words.
 * @param {string | null | undefined} name
 */
export function words(name) {
  const spaced = name?.replace(/(?<=[a-z])(?=[A-Z])|_/g, " ").toLowerCase();
  return spaced ? spaced[0].toUpperCase() + spaced.slice(1) : UNKNOWN;
}

/**
 * @param {number} amount
 * @param {string} noun
 */
export function plural(amount, noun) {
  return `${count(amount)} ${noun}${amount === 1 ? "" : "s"}`;
}
