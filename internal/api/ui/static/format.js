// Values as people read them. Amounts are never turned into numbers.

import { serverNow } from "./api.js";

/** @typedef {import("./api.js").Item} Item */

/** @param {number} n */
export const count = (n) => n.toLocaleString("en");

/**
 * @param {number} n
 * @param {string} noun
 */
export const plural = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

/** @param {string} word */
export const capital = (word) => word.charAt(0).toUpperCase() + word.slice(1);

/** The end of an id: the start is a time, which neighbours share. @param {string} id */
export const shortId = (id) => `…${id.slice(-8)}`;

/** @param {Item} item */
export const size = (item) => (item.quantity ? `${item.quantity} ${item.quantity === "1" ? "unit" : "units"}` : `${item.amount} ${item.currency}`);

/** @param {Item} item */
export const what = (item) => (item.side ? `${capital(item.side)} ${item.instrument}` : "Withdrawal");

/** @param {number} ms */
export function duration(ms) {
  const s = Math.max(0, Math.ceil(ms / 1000));
  if (s < 120) return `${s} s`;
  if (s < 7200) return `${Math.floor(s / 60)} min`;
  if (s < 172800) return `${Math.floor(s / 3600)} h ${Math.floor(s / 60) % 60} min`;
  return `${Math.floor(s / 86400)} days`;
}

/** @param {number} n */
export const bytes = (n) => (n < 2 ** 30 ? `${Math.ceil(n / 2 ** 20)} MiB` : `${(n / 2 ** 30).toFixed(1)} GiB`);

/** @param {string} time RFC 3339, in UTC */
export const fullTime = (time) => time.replace("T", " ").replace("Z", " UTC");

/** @param {number} n */
const two = (n) => String(n).padStart(2, "0");

/** The day in the viewer's zone, as YYYY-MM-DD. @param {Date} date */
export const localDay = (date) => `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}`;

/** A time in the viewer's zone, with its date unless that is today. @param {string} time RFC 3339 */
export function shortTime(time) {
  const date = new Date(time);
  const minute = `${two(date.getHours())}:${two(date.getMinutes())}`;
  return localDay(date) === localDay(new Date(serverNow())) ? `${minute}:${two(date.getSeconds())}` : `${localDay(date)} ${minute}`;
}
