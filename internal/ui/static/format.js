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

/** @param {string} time RFC 3339, in UTC */
export const fullTime = (time) => time.replace("T", " ").replace("Z", " UTC");

/** The time of day if it is today's, and else the date. @param {string} time RFC 3339, in UTC */
export function shortTime(time) {
  const day = time.slice(0, 10);
  return new Date(serverNow()).toISOString().startsWith(day) ? time.slice(11, 19) : day;
}
