// Calls to the public API, and what they show of the server: its clock, and
// whether it is there.

import { $ } from "./dom.js";
import { parse } from "./json.js";
import { forget, session } from "./session.js";

/**
 * @typedef {object} Answer
 * @property {number} status 0 if none came
 * @property {boolean} ok
 * @property {Headers} headers
 * @property {string} text
 * @property {any} json
 * @property {Blob} [file] in place of text, for a success that was asked for as a file
 */

/**
 * @typedef {object} Options
 * @property {string} [method]
 * @property {string} [key]
 * @property {string} [body]
 * @property {AbortSignal} [signal]
 * @property {number} [waitSeconds] how long the server was asked to hold its answer
 * @property {boolean} [file] read the answer as a file, however long that takes
 * @property {boolean} [hangUp] abandon the request as its answer begins, unread
 */

/**
 * @typedef {object} Item an order or a withdrawal
 * @property {string} id
 * @property {string} status
 * @property {string} created_at
 * @property {string} currency
 * @property {string} [client_id]
 * @property {string} [client_order_id]
 * @property {string} [instrument]
 * @property {string} [side]
 * @property {string} [amount]
 * @property {string} [quantity]
 * @property {string} [limit_price]
 * @property {string} [reason]
 * @property {string} [metadata] as JSON
 * @property {string} [taken_at] at an office, when the box took it
 * @property {string} [cancel_requested_at]
 * @property {string} [duplicate_of] the original's id
 * @property {boolean} [decided_by_office] on a box
 */

const TIMEOUT_MS = 15_000;
export const RETRY_MS = 1000;

/** @type {Answer} */
const NO_ANSWER = { status: 0, ok: false, headers: new Headers(), text: "", json: undefined };

let clockOffset = 0;

/** The server's time in milliseconds, whatever the browser's clock says. */
export const serverNow = () => performance.now() + clockOffset;

/**
 * A Date header has whole seconds, so each gives a range for the offset. The
 * estimate moves only as far as it must to be inside.
 * @param {Headers} headers
 * @param {number} sentAt
 */
function setClock(headers, sentAt) {
  const date = Date.parse(headers.get("Date") ?? "");
  if (date) clockOffset = Math.min(Math.max(clockOffset, date - performance.now()), date + 1000 - sentAt);
}

/** Whether a header can carry the text. @param {string} text */
export const isPrintable = (text) => /^[ -~]*$/.test(text);

/**
 * Sends one request. It does not throw: a failure is an answer with status 0.
 * @param {string} token
 * @param {string} path relative, so that the page works behind a prefix
 * @param {Options} [options]
 * @returns {Promise<Answer>}
 */
export async function request(token, path, { method, key, body, signal, waitSeconds = 0, file, hangUp } = {}) {
  if (!isPrintable(token)) return { ...NO_ANSWER, status: 401 };
  const headers = new Headers({ Authorization: `Bearer ${token}` });
  if (key !== undefined) headers.set("Idempotency-Key", key);
  if (body !== undefined) headers.set("Content-Type", "application/json");
  const line = new AbortController();
  const timeout = file ? [] : [AbortSignal.timeout(TIMEOUT_MS + waitSeconds * 1000)];
  const sentAt = performance.now();
  try {
    const response = await fetch(path, {
      method, headers, body, cache: "no-store", credentials: "omit", redirect: "error",
      signal: AbortSignal.any([line.signal, ...timeout, ...(signal ? [signal] : [])]),
    });
    if (hangUp) {
      line.abort();
      return NO_ANSWER;
    }
    setClock(response.headers, sentAt);
    if (file && response.ok) return { ...NO_ANSWER, status: response.status, ok: true, file: await response.blob() };
    const text = await response.text();
    const json = response.headers.get("Content-Type")?.includes("json") ? parse(text) : undefined;
    $("away").hidden = response.status < 500 || Boolean(json?.code); // a 5xx without a code is a proxy's
    return { status: response.status, ok: response.ok, headers: response.headers, text, json };
  } catch {
    if (!signal?.aborted) $("away").hidden = false;
    return NO_ANSWER;
  }
}

/**
 * Sends one request in a role, and drops the token if the server refuses it.
 * @param {import("./session.js").Role} role
 * @param {string} path
 * @param {Options} [options]
 */
export async function call(role, path, options) {
  const token = session[role] ?? "";
  const answer = await request(token, path, options);
  if (token && token === session[role]) {
    const whose = role === "operator" ? "operator's" : "client's";
    if (answer.status === 401) forget(role, `The server does not know the ${whose} token. It is wrong, or has been revoked.`);
    if (answer.json?.code === "forbidden") forget(role, `The ${whose} token in the link is for another role.`);
  }
  return answer;
}

/** Whether the request may or may not have been carried out. @param {Answer} answer */
export const isUnsure = (answer) => answer.status === 0 || answer.status >= 500;

/**
 * Calls until the answer is certain, three times at most. It is for requests
 * that are safe to repeat.
 * @type {typeof call}
 */
export async function insist(role, path, options) {
  let answer = await call(role, path, options);
  for (let retry = 1; retry < 3 && isUnsure(answer); retry++) {
    await pause((retry * RETRY_MS) / 4);
    answer = await call(role, path, options);
  }
  return answer;
}

/** What went wrong, as a sentence. @param {Answer} answer */
export function trouble(answer) {
  if (answer.status === 0) return "The server did not answer.";
  return `${answer.json?.detail ?? `The server answered ${answer.status}`}.`;
}

/**
 * Waits, but no longer than signal lasts.
 * @param {number} ms
 * @param {AbortSignal} [signal]
 * @returns {Promise<unknown>}
 */
export function pause(ms, signal) {
  return new Promise((resolve) => {
    const end = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      resolve(undefined);
    };
    const timer = setTimeout(end, signal?.aborted ? 0 : ms);
    signal?.addEventListener("abort", end);
  });
}

/**
 * Repeats a step until signal ends, and sooner while the server is away.
 * @param {number} ms
 * @param {AbortSignal} signal
 * @param {() => unknown} step
 */
export async function every(ms, signal, step) {
  while (!signal.aborted) {
    await step();
    await pause($("away").hidden ? ms : Math.min(ms, RETRY_MS), signal);
  }
}

/** A new idempotency key. crypto.randomUUID is missing on plain HTTP. */
export function newKey() {
  return [...crypto.getRandomValues(new Uint8Array(8))].map((byte) => byte.toString(16).padStart(2, "0")).join("");
}
